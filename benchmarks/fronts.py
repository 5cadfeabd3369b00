"""Moving features, which take several bases."""

from functools import partial

import numpy as np
from firedrake import *
from functions import field_errors, plain_run
from helpers import Truths, random_points
from scripts import Script, unknown
from timing import seconds, side_by_side

from firedrake_roc import Parameter, ROCReducer

POINTS, MOST_BASES = 20, 32
# By dimension: cells a side, steps, viscosity and tol.
FRONTS = {1: (400, 200, 2e-3, 2e-3), 2: (64, 100, 1 / 128, 1e-2)}


def _summary(reducer, training, errors, estimates, gain):
    model, ratios = reducer.model, np.divide(estimates, errors)
    sizes = len(reducer.history), model.num_bases, model.size
    return *sizes, training, max(errors), np.mean(ratios >= 1), np.median(ratios), gain


def front(dimension):
    """Burgers' equation, with the speed as its parameter."""
    cells, steps, viscosity, tol = FRONTS[dimension]
    V, u, v = unknown(UnitIntervalMesh(cells) if dimension == 1 else UnitSquareMesh(cells, cells))
    old, speed, x = Function(V), Constant(1.0), SpatialCoordinate(V.mesh())
    wind = speed * as_vector([1, 0.5][:dimension])
    F = (steps * (u - old) + u * dot(wind, grad(u))) * v + viscosity * inner(grad(u), grad(v))
    start = (1 - tanh((sqrt(dot(x, x)) - 0.125 * dimension) / (4 * viscosity))) / 2
    inflow = DirichletBC(V, start, (1, 3)[:dimension])
    solver = NonlinearVariationalSolver(NonlinearVariationalProblem(F * dx, u, inflow))

    def simulate():
        u.assign(old.interpolate(start))
        yield
        for _ in range(steps):
            solver.solve()
            old.assign(u)
            yield

    parameters = {"speed": Parameter(speed, 1, 1.6)}
    reducer, points = ROCReducer(simulate, parameters), random_points(parameters, POINTS)
    options = {"tol": tol, "max_size": 20, "max_bases": MOST_BASES, "progress": False}
    training, batch = seconds(partial(reducer.train, **options)), reducer.model.solve(points)
    errors = [
        field_errors(reducer, batch[k], [old], plain_run(simulate, parameters, mu, [old])[0])[0]
        for k, mu in enumerate(points)
    ]
    actions = {"truth": lambda: [*simulate()], "online": partial(reducer.model.solve, points[-1])}
    times = side_by_side(actions, 3)
    gain = times["truth"] / times["online"]
    return _summary(reducer, training, errors, batch.error_estimate, gain)


def source():
    """Poisson's equation, with a Gaussian of width 0.05 anywhere in the unit square."""
    V, u, v = unknown(UnitSquareMesh(48, 48))
    centre = Constant([0.5, 0.5])
    offset = (SpatialCoordinate(V.mesh()) - centre) / 0.05
    F = (inner(grad(u), grad(v)) - exp(-dot(offset, offset)) * v) * dx(degree=4)
    script = Script(F, u, [DirichletBC(V, 0, "on_boundary")], {"centre": Parameter(centre, 0, 1)})
    reducer, points = script.reducer(), random_points(script.parameters, 5 * POINTS)
    options = {"tol": 5e-2, "max_size": 30, "max_bases": MOST_BASES, "progress": False}
    training, truths = seconds(partial(reducer.train, **options)), Truths(script, points)
    gain = min(step.truth_time for step in reducer.history) * len(points)
    gain /= side_by_side({0: partial(reducer.model.solve, points)})[0]
    errors, estimates = truths.errors(reducer)[:, 0], truths.estimates(reducer.model)
    return _summary(reducer, training, errors, estimates, gain)
