"""The paper's Poisson-Boltzmann problem as a function of plain numbers, beside its solver."""

from functools import partial

import numpy as np
from firedrake import *
from timing import one_by_one, seconds, side_by_side

from firedrake_roc import ROCReducer, problems
from firedrake_roc.finite_difference import grid, vertex_measure
from firedrake_roc.problems.paper import fixed_charge


def poisson_boltzmann(K):
    """Return for each form the error, the time of a solve in a batch and alone, and of training."""
    example = problems.poisson_boltzmann(K)

    def simulate(sqrt_D, V):
        mesh = grid(K, [(-1, 1), (-1, 1)])
        space, dx = FunctionSpace(mesh, "Q", 1), vertex_measure(mesh)
        u, v = Function(space), TestFunction(space)
        F = (sqrt_D**2 * inner(grad(u), grad(v)) + (sinh(u) + fixed_charge(space)) * v) * dx
        bcs = [DirichletBC(space, 0, 1), DirichletBC(space, V, 2)]
        solve(F == 0, u, bcs, solver_parameters=example.solver_parameters)
        return u

    reducers = {
        "function": ROCReducer(simulate, {"sqrt_D": (0.08, 0.4), "V": (0, 5)}),
        "solver": example.reducer(),
    }
    options, points = dict(max_size=example.size, progress=False), np.tile(example.test_set, (5, 1))
    training = {
        k: seconds(partial(r.train, example.training_set, **options)) for k, r in reducers.items()
    }
    batch = side_by_side({k: partial(r.model.solve, points) for k, r in reducers.items()}, 30)
    alone = side_by_side({k: one_by_one(r.model.solve, points) for k, r in reducers.items()}, 30)
    return {
        k: (
            r.validate(example.test_set[::13])[-1],
            batch[k] / len(points),
            alone[k] / len(points),
            training[k],
        )
        for k, r in reducers.items()
    }
