"""Recover (sqrt(D), V) of the Poisson-Boltzmann problem from four noisy measurements, then
propagate their uncertainty to the total charge with 100,000 samples.
"""

from time import perf_counter

import matplotlib.pyplot as plt
import numpy as np
from firedrake import *
from scipy.optimize import least_squares

from firedrake_roc import PointValue
from firedrake_roc.problems import poisson_boltzmann

example = poisson_boltzmann(PETSc.Options().getInt("cells", 100))
u = example.problem.u
places = [(0.95, 0.0), (0.8, 0.5), (0.6, -0.5), (0.2, -0.1)]
sensors = {f"sensor {k}": PointValue(u, place) for k, place in enumerate(places)}
reducer = example.reducer(outputs=sensors | {"charge": sinh(u) * dx})
model = reducer.train(tol=1e-5)

# The measurements come from a truth solve, not from the model that is fitted to them.
actual, noise, rng = np.array([0.23, 3.1]), 0.01, np.random.default_rng(0)
example.reset(actual)
example.solver().solve()
exact = PointEvaluator(u.function_space().mesh(), places).evaluate(u)
measured = exact + noise * rng.standard_normal(len(places))


def misfit(mu):
    outputs = model.solve(mu).outputs
    return ([outputs[name] for name in sensors] - measured) / noise


def jacobian(mu):
    gradients = model.solve(mu, gradients=True).gradients
    return np.array([gradients[name] for name in sensors]) / noise


fit = least_squares(misfit, [0.12, 1.0], jacobian, bounds=([0.08, 0], [0.4, 5]))
covariance = np.linalg.inv(fit.jac.T @ fit.jac)
for name, value, variance in zip(example.parameters, fit.x, np.diag(covariance)):
    PETSc.Sys.Print(f"{name}: {value:.4f} +- {variance**0.5:.4f}")

samples = rng.multivariate_normal(fit.x, covariance, 100_000)
start = perf_counter()
charge = model.solve(samples).outputs["charge"]
PETSc.Sys.Print(f"100,000 solves took {perf_counter() - start:.1f} seconds")
true_charge = assemble(sinh(u) * dx)
PETSc.Sys.Print(f"charge: {charge.mean():.4f} +- {charge.std():.4f}  truth: {true_charge:.4f}")

if COMM_WORLD.rank == 0:
    _, (left, right) = plt.subplots(1, 2, figsize=(9, 3.6), layout="constrained")
    left.hexbin(*samples.T, gridsize=50, cmap="Blues", mincnt=1)
    left.plot(*actual, "r+", markersize=12, label="true value")
    left.set(xlabel="sqrt(D)", ylabel="V", title="parameters, given the measurements")
    left.legend()
    right.hist(charge, bins=80, density=True)
    right.axvline(true_charge, color="r")
    right.set(xlabel="charge", ylabel="density", title="propagated to the charge")
    plt.savefig("calibration.png", dpi=90)
