"""Functions of plain numbers on a mesh so small that a model of them is exact, and its check."""

import inspect

import numpy as np
from firedrake import *

from firedrake_roc import ROCReducer

RANGES = {"k": (0.5, 2), "a": (0.2, 1)}
POINT = {"k": 1.3, "a": 0.45}


class Bar:
    """Heat in a bar, made anew in each run."""

    def __init__(self, mesh=None):
        self.mesh = mesh or UnitIntervalMesh(6)
        self.V = FunctionSpace(self.mesh, "CG", 1)
        self.u, self.old = Function(self.V, name="u"), Function(self.V, name="old")
        self.v, self.x = TestFunction(self.V), SpatialCoordinate(self.mesh)[0]

    def solve(self, k, load, wall=0, cubic=0):
        u, v = self.u, self.v
        F = (k * inner(grad(u), grad(v)) + (u + cubic * u**3 - load) * v) * dx
        solve(F == 0, u, DirichletBC(self.V, wall, 1))
        return u

    def step(self, k, load):
        self.solve(k, load + self.old, cubic=1)
        self.old.assign(self.u)


def flat(result):
    """Return all values of a Function, from all ranks, or those of some numbers."""
    if not isinstance(result, Function):
        return np.ravel(result).astype(float)
    return np.concatenate([by_position(part).ravel() for part in result.subfunctions])


def by_position(function):
    """Return a Function's values in an order that is the same for each partition of its mesh."""
    mesh, element = function.function_space().mesh(), function.ufl_element()
    scalar = element.sub_elements[0] if element.sub_elements else element
    nodes = Function(VectorFunctionSpace(mesh, scalar)).interpolate(SpatialCoordinate(mesh))
    points, values = (np.concatenate(f.comm.allgather(f.dat.data_ro)) for f in (nodes, function))
    return values[np.lexsort(points.reshape(len(points), -1).round(9).T)]


def trained(function, ranges=RANGES, **options):
    reducer = ROCReducer(function, ranges, **options)
    reducer.train(12, max_size=20, progress=False)
    return reducer


def check_exact(function, ranges=RANGES, point=POINT, tol=1e-6):
    """Compare each result in a function's mapping with the model's, at each step if it yields."""
    reducer = trained(function, ranges)
    solution, returned = reducer.model.solve(point), function(**point)
    yields = inspect.isgenerator(returned)
    for step, results in enumerate(returned if yields else [returned]):
        for name, expected in results.items():
            if isinstance(expected, Function):
                found = reducer.reconstruct(solution, step, name)
            else:
                found = solution.outputs[name][step] if yields else solution.outputs[name]
                assert np.shape(found) == np.shape(expected), name
            ours, theirs = flat(found), flat(expected)
            assert np.abs(ours - theirs).max() <= tol * max(np.abs(theirs).max(), 1e-3), name
    return reducer
