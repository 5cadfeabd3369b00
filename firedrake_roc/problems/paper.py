"""The forms, parameter sets and truth solvers of the paper's section 4."""

from itertools import product
from typing import Any

import firedrake as fd
import numpy as np

from firedrake_roc.finite_difference import central_gradient, grid, magnitude, vertex_measure
from firedrake_roc.parameters import Parameter
from firedrake_roc.problems.example import Example

_SQUARE = [(-1, 1), (-1, 1)]

# The fastest set-ups that we found; docs/performance.md lists the others tried.
# Each snes_rtol leaves an error at least ten times below that of the reduced model.
_NEWTON = {"snes_max_it": 100, "snes_lag_preconditioner": 100, "ksp_norm_type": "unpreconditioned"}
_INEXACT = {"snes_ksp_ew": None, "snes_ksp_ew_rtol0": 0.01, "snes_ksp_ew_rtolmax": 0.03}
_MULTIGRID = {
    "pc_type": "gamg",
    # Drops the zeros that the vertex rule and the Dirichlet rows leave in the matrix.
    "pc_gamg_threshold": 0.0,
    "mg_levels_ksp_type": "richardson",
    "mg_levels_ksp_max_it": 1,
    "mg_levels_pc_type": "sor",
}


def _steps(start: float, step: float, stop: float) -> np.ndarray:
    """Return the paper's ``start:step:stop``."""
    return np.minimum(start + step * np.arange(int((stop - start) / step + 1e-9) + 1), stop)


def _tensor(*axes: tuple[float, float, float]) -> np.ndarray:
    return np.array(list(product(*(_steps(*axis) for axis in axes))))


def _wave(space: Any) -> fd.Function:
    x, y = fd.SpatialCoordinate(space.mesh())
    wave = 100 * fd.sin(2 * fd.pi * x) * fd.cos(2 * fd.pi * y)
    return fd.Function(space, name="f").interpolate(wave)


def fixed_charge(space: Any) -> fd.Function:
    """Return the source g of the Poisson-Boltzmann equation."""
    x, y = fd.SpatialCoordinate(space.mesh())
    return fd.Function(space, name="g").interpolate(fd.exp(-50 * ((x - 0.2) ** 2 + (y + 0.1) ** 2)))


def poisson_boltzmann(intervals: int, *, comm: Any = fd.COMM_WORLD) -> Example:
    """Return D Δu = sinh(u) + g, with u = 0 on the left, u = V on the right and no flux elsewhere.

    Parameters
    ----------
    intervals
        The number K of intervals a side.
    comm
        The mesh's communicator.
    """
    mesh = grid(intervals, _SQUARE, comm=comm)
    space, dx = fd.FunctionSpace(mesh, "Q", 1), vertex_measure(mesh)
    u, v = fd.Function(space, name="u"), fd.TestFunction(space)
    sqrt_D, V = fd.Constant(0.15, name="sqrt_D"), fd.Constant(3.85, name="V")
    g = fixed_charge(space)
    F = (sqrt_D**2 * fd.inner(fd.grad(u), fd.grad(v)) + (fd.sinh(u) + g) * v) * dx
    bcs = [fd.DirichletBC(space, 0, 1), fd.DirichletBC(space, V, 2)]
    return Example(
        fd.NonlinearVariationalProblem(F, u, bcs),
        {"sqrt_D": Parameter(sqrt_D, 0.08, 0.4), "V": Parameter(V, 0, 5)},
        _NEWTON | _INEXACT | _MULTIGRID | {"ksp_type": "cg", "snes_rtol": 1e-10},
        training_set=_tensor((0.08, 0.02, 0.4), (0, 0.25, 5)),
        test_set=_tensor((0.085, 0.01, 0.395), (0.4, 0.5, 4.4)),
        timing_set=_tensor((0.09, 0.01, 0.31), (0.7, 0.2, 1.5)),
        size=30,
    )


def cubic_reaction_diffusion(intervals: int, *, comm: Any = fd.COMM_WORLD) -> Example:
    """Return -μ₂ Δu + u (u - μ₁)² = f, with u = 0 on the boundary.

    Parameters
    ----------
    intervals
        The number K of intervals a side.
    comm
        The mesh's communicator.
    """
    mesh = grid(intervals, _SQUARE, comm=comm)
    space, dx = fd.FunctionSpace(mesh, "Q", 1), vertex_measure(mesh)
    u, v = fd.Function(space, name="u"), fd.TestFunction(space)
    mu_1, mu_2 = fd.Constant(2.6, name="mu_1"), fd.Constant(1.1, name="mu_2")
    F = (mu_2 * fd.inner(fd.grad(u), fd.grad(v)) + (u * (u - mu_1) ** 2 - _wave(space)) * v) * dx
    h, k = 4.8 / 127, 1.8 / 63
    return Example(
        fd.NonlinearVariationalProblem(F, u, fd.DirichletBC(space, 0, "on_boundary")),
        {"mu_1": Parameter(mu_1, 0.2, 5), "mu_2": Parameter(mu_2, 0.2, 2)},
        _NEWTON | _INEXACT | _MULTIGRID | {"ksp_type": "fgmres", "snes_rtol": 1e-7},
        training_set=_tensor((0.2, 4 * h, 5), (0.2, 4 * k, 2)),
        test_set=_tensor((0.2 + 2 * h, 4 * h, 5 - 2 * h), (0.2 + 2 * k, 4 * k, 2 - 2 * k)),
        timing_set=_tensor((0.2 + 3 * h, 4 * h, 5 - 3 * h), (0.2 + 3 * k, 2 * k, 2 - 3 * k)),
        size=40,
    )


def convection_diffusion(intervals: int, *, comm: Any = fd.COMM_WORLD) -> Example:
    """Return -μ₂ Δu + u (|∇u| + μ₁)^1.5 = f, with u = 0 on the boundary.

    The solution has two fields: u, and its central difference gradient.

    Parameters
    ----------
    intervals
        The number K of intervals a side.
    comm
        The mesh's communicator.
    """
    mesh = grid(intervals, _SQUARE, comm=comm)
    scalars, dx = fd.FunctionSpace(mesh, "Q", 1), vertex_measure(mesh)
    space = scalars * fd.VectorFunctionSpace(mesh, "Q", 1)
    solution = fd.Function(space, name="u")
    (u, g), (v, w) = fd.split(solution), fd.TestFunctions(space)
    mu_1, mu_2 = fd.Constant(32.0, name="mu_1"), fd.Constant(3.0, name="mu_2")
    reaction = u * (magnitude(g) + mu_1) ** 1.5 - _wave(scalars)
    F = (mu_2 * fd.inner(fd.grad(u), fd.grad(v)) + reaction * v) * dx + central_gradient(u, g, w)
    fieldsplit = {
        "snes_rtol": 1e-9,
        "snes_lag_jacobian": 3,
        "ksp_rtol": 0.01,
        "mat_type": "nest",
        "ksp_type": "fgmres",
        "pc_type": "fieldsplit",
        "pc_fieldsplit_type": "multiplicative",
        "fieldsplit_ksp_type": "preonly",
        "fieldsplit_0": _MULTIGRID,
        "fieldsplit_1_pc_type": "jacobi",
    }
    h, k = 32 / 255, 4 / 31
    return Example(
        fd.NonlinearVariationalProblem(F, solution, fd.DirichletBC(space[0], 0, "on_boundary")),
        {"mu_1": Parameter(mu_1, 1, 33), "mu_2": Parameter(mu_2, 1, 5)},
        _NEWTON | fieldsplit,
        training_set=_tensor((1, 3 * h, 33), (1, 3 * k, 5)),
        test_set=_tensor((1 + 2 * h, 3 * h, 33 - 2 * h), (1 + 2 * k, 3 * k, 5 - 2 * k)),
        timing_set=_tensor((1, 1, 33), (1, 0.25, 5)),
        size=20,
    )
