"""What training costs, next to the truth solves that it makes, with well-chosen solvers."""

from functools import partial

import numpy as np
from firedrake import *
from helpers import random_points
from timing import forget_peak, peak_bytes, seconds

from firedrake_roc import Parameter, ROCReducer

MULTIGRID = {"ksp_type": "gmres", "ksp_rtol": 1e-6, "pc_type": "gamg"}


def hot_block(n):
    """Nonlinear heat in a cube of two materials, with a Robin wall."""
    mesh = UnitCubeMesh(n, n, n)
    V, (x, y, z) = FunctionSpace(mesh, "CG", 1), SpatialCoordinate(mesh)
    u, v = Function(V), TestFunction(V)
    contrast, biot, power = Constant(1), Constant(1), Constant(10)
    is_core = Function(FunctionSpace(mesh, "DG", 0))
    is_core.interpolate(conditional((x - 0.4) ** 2 + (y - 0.5) ** 2 + (z - 0.6) ** 2 < 0.1, 1, 0))
    k = (1 + (contrast - 1) * is_core) * (1 + u**2)
    F = (k * inner(grad(u), grad(v)) - power * is_core * v) * dx + biot * u * v * ds(2)
    problem = NonlinearVariationalProblem(F, u, DirichletBC(V, 0, 1))
    solver = NonlinearVariationalSolver(problem, solver_parameters=MULTIGRID)
    parameters = {
        "contrast": Parameter(contrast, 0.1, 10, log=True),
        "biot": Parameter(biot, 0.1, 10, log=True),
        "power": Parameter(power, 5, 50),
    }
    return V, ROCReducer(solver, parameters), parameters, lambda: (u.assign(0), solver.solve())


def cavity(n):
    """A lid-driven cavity on Taylor-Hood elements."""
    mesh = UnitSquareMesh(n, n)
    Z = VectorFunctionSpace(mesh, "CG", 2) * FunctionSpace(mesh, "CG", 1)
    z, (v, q), x = Function(Z), TestFunctions(Z), SpatialCoordinate(mesh)[0]
    (u, p), Re, skew = split(z), Constant(100), Constant(0)
    F = (inner(grad(u), grad(v)) / Re + inner(grad(u) * u, v) - p * div(v) - div(u) * q) * dx
    lid = as_vector([4 * x * (1 - x) * (1 + skew * (2 * x - 1)), 0])
    bcs = [DirichletBC(Z.sub(0), lid, 4), DirichletBC(Z.sub(0), 0, (1, 2, 3))]
    constants = MixedVectorSpaceBasis(Z, [Z.sub(0), VectorSpaceBasis(constant=True, comm=Z.comm)])
    solver = NonlinearVariationalSolver(
        NonlinearVariationalProblem(F, z, bcs),
        nullspace=constants,
        solver_parameters={"mat_type": "aij", "mat_mumps_icntl_24": 1},
    )
    parameters = {"Re": Parameter(Re, 10, 400), "skew": Parameter(skew, -0.5, 0.5)}
    return Z, ROCReducer(solver, parameters), parameters, lambda: (z.assign(0), solver.solve())


def heating(n):
    """Forty steps of a plate that conducts better as it warms."""
    mesh = UnitSquareMesh(n, n)
    V, (x, y) = FunctionSpace(mesh, "CG", 1), SpatialCoordinate(mesh)
    u, old, v, k, power = Function(V), Function(V), TestFunction(V), Constant(0.3), Constant(10)
    source = power * exp(-30 * ((x - 0.4) ** 2 + (y - 0.6) ** 2))
    F = ((u - old) / 0.02 * v + k * exp(u / 2) * inner(grad(u), grad(v)) - source * v) * dx
    problem = NonlinearVariationalProblem(F, u, DirichletBC(V, 0, 1))
    solver = NonlinearVariationalSolver(problem, solver_parameters=MULTIGRID)

    def simulate():
        u.assign(0), old.assign(0)
        yield
        for _ in range(40):
            solver.solve()
            old.assign(u)
            yield

    parameters = {"k": Parameter(k, 0.1, 1, log=True), "power": Parameter(power, 5, 20)}
    return V, ROCReducer(simulate, parameters), parameters, lambda: list(simulate())


def mean_seconds(script, parameters, count=4):
    """Return what the script takes at random parameters."""
    times = []
    for point in random_points(parameters, count):
        for parameter, value in zip(parameters.values(), point):
            parameter.coefficient.assign(value)
        times.append(seconds(script))
    return np.mean(times)


def cost(name, n):
    """Return the seconds of making a reducer and training it to 1e-3, and of the solver."""
    make = globals()[name]
    make(4)[1].train(8, max_size=8, progress=False)  # compiles the kernels
    PETSc.Log.begin()
    made = []
    forget_peak()
    total = seconds(lambda: made.extend(make(n)))
    space, reducer, parameters, script = made
    total += seconds(partial(reducer.train, tol=1e-3, progress=False))
    in_snes, in_ours = (
        PETSc.Log.Event(e).getPerfInfo()["time"] for e in ("SNESSolve", "ROCAdjoint")
    )
    solving, memory = in_snes - in_ours, peak_bytes()
    return {
        "unknowns": space.dim(),
        "size": reducer.model.size,
        "training": total,
        "solver": solving,
        "script": mean_seconds(script, parameters),
        "memory": memory,
        "error": reducer.validate(random_points(parameters, 4))[-1],
    }
