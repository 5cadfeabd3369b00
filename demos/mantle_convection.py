"""Convection in a box, by G-ADOPT's own solvers, at any Rayleigh number.

An ordinary G-ADOPT script, indented into a function. See docs/installation.md for the package. The
lines marked ROC are all that was added.
"""

import os
from functools import partial
from time import perf_counter
from timeit import timeit

os.environ.setdefault("GADOPT_LOGLEVEL", "ERROR")

import matplotlib.pyplot as plt
import numpy as np
from gadopt import *

from firedrake_roc import ROCReducer  # ROC

options = PETSc.Options()
cells, steady_state_tolerance = options.getInt("cells", 16), 1e-9


def simulate(Ra):
    mesh = UnitSquareMesh(cells, cells, quadrilateral=True)
    mesh.cartesian = True
    left, right, bottom, top = 1, 2, 3, 4
    x, y = SpatialCoordinate(mesh)
    V = VectorFunctionSpace(mesh, "CG", 2)
    Z = V * FunctionSpace(mesh, "CG", 1)
    z, T = Function(Z, name="flow"), Function(FunctionSpace(mesh, "CG", 2), name="temperature")
    T.interpolate(1 - y + 0.05 * cos(pi * x) * sin(pi * y))

    physics, constant = BoussinesqApproximation(Ra), create_stokes_nullspace(Z)
    free_slip = {left: {"ux": 0}, right: {"ux": 0}, bottom: {"uy": 0}, top: {"uy": 0}}
    stokes = StokesSolver(
        z, physics, T, bcs=free_slip, nullspace=constant, transpose_nullspace=constant
    )
    heated = {bottom: {"T": 1.0}, top: {"T": 0.0}}
    u, delta_t = split(z)[0], Constant(1e-6)
    adaptor = TimestepAdaptor(delta_t, u, V, maximum_timestep=0.1, increase_tolerance=1.5)
    energy = EnergySolver(T, u, physics, delta_t, ImplicitMidpoint, bcs=heated)
    diagnostics = GeodynamicalDiagnostics(z, T, bottom, top)

    time, times, nusselt = 0.0, [], []
    for _ in range(20000):
        time += adaptor.update_timestep()
        stokes.solve()
        energy.solve()
        times.append(time)
        nusselt.append(diagnostics.Nu_top())
        maxchange = sqrt(assemble((T - energy.T_old) ** 2 * dx))
        if maxchange < steady_state_tolerance:
            break
    return {"times": times, "Nu": nusselt, "T": T}


reducer = ROCReducer(simulate, {"Ra": (5e3, 1.5e4)})  # ROC
model = reducer.train(tol=1e-3)  # ROC

_, ax = plt.subplots(figsize=(5, 3.2), layout="constrained")
for value in (6e3, 1.3e4):
    run = model.solve([value])  # ROC
    online = timeit(partial(model.solve, [value]), number=10) / 10

    start = perf_counter()
    results = simulate(value)
    speed_up, truth = (perf_counter() - start) / online, np.array(results["Nu"])
    gap = abs(run.outputs["Nu"][-1] / truth[-1] - 1)
    T = reducer.reconstruct(run, function="T")  # ROC
    error = np.abs(T.dat.data_ro - results["T"].dat.data_ro).max()
    print(f"Ra {value:g}  steps: {len(run.outputs['Nu'])} for {len(truth)}", end="  ")
    print(f"Nu: {run.outputs['Nu'][-1]:.4f}  off by: {gap:.1e}", end="  ")
    print(f"error: {error:.1e}  estimate: {run.error_estimate:.1e}  speed-up: {speed_up:.0f}")
    ax.plot(results["times"][::8], truth[::8], "k.", label="G-ADOPT" if value < 1e4 else None)

rayleigh = np.linspace(5e3, 1.5e4, 11)
curves = model.solve(rayleigh).outputs  # ROC
for value, times, curve in zip(rayleigh, curves["times"], curves["Nu"]):
    ax.plot(times, curve, color=plt.cm.plasma((value - 5e3) / 1.1e4), zorder=1)
colours = plt.cm.ScalarMappable(plt.Normalize(5e3, 1.6e4), "plasma")
plt.colorbar(colours, ax=ax, label="Rayleigh number")
ax.set(xlabel="time", ylabel="Nusselt number")
ax.legend()
plt.savefig("mantle_convection.png", dpi=90)
