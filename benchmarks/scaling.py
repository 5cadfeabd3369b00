"""How the costs of projection, shapes and time loops grow with the mesh and the steps."""

from contextlib import closing, suppress
from functools import partial

import numpy as np
from firedrake import ConvergenceError, NonlinearVariationalSolver
from helpers import Runs, random_points
from suite import loops, shapes, steady
from timing import forget_peak, peak_bytes, seconds, side_by_side

from firedrake_roc.backend.solvers import problem_of


def refinement(name, grids, size):
    """Return the mesh's cells, the sampled cells and the online time, for each mesh."""
    found, actions = {}, {}
    for n in grids:
        script = (getattr(steady, name, None) or getattr(shapes, name))(n)
        model = script.reducer().train(max_size=size, method="projection", progress=False)
        actions[n] = partial(model.solve, random_points(script.parameters, 500))
        found[n] = script.u.function_space()[0].mesh().num_cells(), model.num_points
    return [(*found[n], time / 500) for n, time in side_by_side(actions).items()]


def cantilever(n, method):
    """Return the cost of training the rubber cantilever, and of solving it either way."""
    steady.rubber_cantilever(1).reducer().train(8, max_size=5, method=method, progress=False)
    script = steady.rubber_cantilever(n)
    reducer, points = script.reducer(), random_points(script.parameters, 500)
    forget_peak()
    training = seconds(lambda: reducer.train(max_size=10, method=method, progress=False))
    memory, solver = peak_bytes(), reducer._given._source.primitives.operations[0].solver
    script.assign(points[0])
    return {
        "unknowns": script.u.function_space().dim(),
        "training": training,
        "memory": memory,
        "truth": seconds(solver.solve),
        "online": side_by_side({0: partial(reducer.model.solve, points)}, 3)[0] / len(points),
    }


def careful_run(loop, mu):
    """Return the seconds of a loop with the best of three ages at which factors are renewed."""
    times = []
    for lag in (-2, 10, 1):  # -2 keeps the first for good
        options = {"snes_lag_jacobian": lag, "snes_lag_jacobian_persists": True}
        body = [
            entry
            if isinstance(entry, tuple)
            else NonlinearVariationalSolver(
                problem_of(entry),
                solver_parameters=options | {"snes_type": entry.snes.getType()},
            )
            for entry in loop.body
        ]

        def run(body=body):
            for _ in range(loop.steps):
                for entry in body:
                    entry[0].assign(entry[1]) if isinstance(entry, tuple) else entry.solve()

        with closing(loop.run(mu)) as steps, suppress(ConvergenceError):
            next(steps)
            times.append(seconds(run))
    return min(times)


def loop_speed(name, grids, steps):
    """Return the times of a loop that is trained to 1e-3 and its error, for each mesh."""
    results, actions = {}, {}
    for n in grids:
        loop = getattr(loops, name)(n, steps)
        reducer, points = loop.reducer(), random_points(loop.parameters, 20)
        training = seconds(partial(reducer.train, tol=1e-3, progress=False))
        actions[n] = partial(reducer.model.solve, points)
        run = Runs(loop, points[:1])
        results[n] = {
            "unknowns": loop.solution.function_space().dim(),
            "size": reducer.model.size,
            "training": training,
            "truth": careful_run(loop, points[0]),
            "error": run.errors(reducer).max(),
        }
    times = side_by_side(actions, 5)
    return [results[n] | {"online": times[n] / len(points)} for n in grids]


def loop_length(n, steps):
    """Return the time and the peak memory of training on the same four runs."""
    loops.heat(4, 4).reducer().train(4, max_size=4, progress=False)
    loop = loops.heat(n, steps)
    points = np.array([[0.1, 1, 0], [10, 3, 1], [0.1, 3, 1], [1, 2, 0.5]])
    forget_peak()
    time = seconds(partial(loop.reducer().train, points, max_size=20, progress=False))
    return time, peak_bytes()
