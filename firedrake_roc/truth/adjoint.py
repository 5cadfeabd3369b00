"""Solves with the transposed Jacobian, by the user's own linear solver."""

from typing import Any

import firedrake as fd
import numpy as np
import ufl
from ufl.algorithms import expand_derivatives

from firedrake_roc.backend.conditions import homogeneous
from firedrake_roc.backend.elements import is_real
from firedrake_roc.backend.forms import assembler
from firedrake_roc.backend.solvers import (
    application_context,
    forget_jacobian,
    has_linear_solver,
    nullspaces,
    problem_of,
    remove_nullspace,
    run_solver,
)
from firedrake_roc.sampling.equation import Equation

# A test function needs only two digits, but in the true residual, which a preconditioned norm
# can hide.
_ENOUGH, _RTOL = 1e-2, 1e-8
_DIRECT = {"ksp_type": "preonly", "pc_type": "lu", "pc_factor_mat_solver_type": "mumps"}
# Finds the null pivots of a singular matrix, and leaves room for those of a saddle point.
_MUMPS = {"mat_mumps_icntl_24": 1, "mat_mumps_icntl_14": 400}


def _linear_part(parameters: dict) -> dict:
    """Return the user's options for the linear solver, less those that print."""
    kept = {
        key: value
        for key, value in parameters.items()
        if not (key.startswith(("snes", "npc")) or key.endswith(("monitor", "_reason", "_view")))
    }
    return kept | {"ksp_rtol": _RTOL, "ksp_atol": 0}


def _direct(space: Any) -> dict:
    """Return options that need to know nothing of the problem."""
    reals = [str(k) for k, field in enumerate(space) if is_real(field)]
    if not reals:
        return _DIRECT | _MUMPS | {"mat_type": "aij"}
    # "R" blocks cannot be part of one matrix.
    assembled = {"pc_python_type": "firedrake.AssembledPC", "assembled": _DIRECT | _MUMPS}
    return {
        "mat_type": "matfree",
        "ksp_type": "fgmres",
        "ksp_rtol": _RTOL,
        "pc_type": "fieldsplit",
        "pc_fieldsplit_type": "schur",
        "pc_fieldsplit_0_fields": ",".join(
            k for k in map(str, range(len(space))) if k not in reals
        ),
        "pc_fieldsplit_1_fields": ",".join(reals),
        "fieldsplit_0": assembled | {"ksp_type": "preonly", "pc_type": "python"},
        "fieldsplit_1": {"ksp_type": "gmres", "pc_type": "none"},
    }


class NoAdjointError(RuntimeError):
    """The transposed Jacobian could not be inverted."""


class AdjointSolver:
    """Inverts the transpose of all rows, those of u - g included, at the script's present state."""

    def __init__(self, equation: Equation) -> None:
        self._equation, problem = equation, equation.problem
        self._given, space = problem_of(problem.solver), problem.u.function_space()
        self._form = fd.adjoint(expand_derivatives(fd.derivative(problem.form, problem.u)))
        self._z, self._load = fd.Function(space), fd.Cofunction(space.dual())
        self._applied = fd.Cofunction(space.dual())
        self._product = assembler(fd.action(self._form, self._z), problem.compiler_parameters)
        self._bcs = [homogeneous(bc, space) for bc in self._given.bcs]
        self._solver: Any = None
        self._choices = [False, True] if has_linear_solver(problem.solver) else [False]

    def _make(self, as_user: bool) -> Any:
        problem, given = self._equation.problem, self._given
        options: dict[str, Any] = {}
        parameters, preconditioner = _direct(self._z.function_space()), None
        if as_user:
            parameters = _linear_part(problem.solver.parameters)
            options["appctx"] = application_context(problem.solver)
            if isinstance(given.Jp, ufl.Form) and not given.restrict:
                preconditioner = fd.adjoint(given.Jp)
        if not given.restrict:
            right, left, options["near_nullspace"] = nullspaces(problem.solver)
            options |= {"nullspace": right if left is None else left, "transpose_nullspace": right}
        transposed = fd.LinearVariationalProblem(
            self._form, self._load, self._z, self._bcs, preconditioner,
            problem.compiler_parameters, constant_jacobian=True,
        )  # fmt: skip
        return fd.LinearVariationalSolver(transposed, solver_parameters=parameters, **options)

    def forget(self) -> None:
        """Assemble again at the next solve, since the state will be another."""
        if self._solver is not None:
            forget_jacobian(self._solver)

    def _attempt(self, load: np.ndarray) -> np.ndarray:
        dofs, free = self._equation.dofs, self._equation.free
        dofs.write(load * free, self._load)
        self._z.zero()
        with fd.PETSc.Log.Event("ROCAdjoint"):
            run_solver(self._solver)
        z = dofs.read(self._z) * free
        dofs.write(z, self._z)
        rest = load - dofs.read(self._product(tensor=self._applied))
        if not dofs.norm(rest * free) <= _ENOUGH * dofs.norm(load):
            raise fd.ConvergenceError("Its residual stayed large.")
        return np.where(free, z, rest)

    def solve(self, load: np.ndarray) -> np.ndarray:
        """Return z. If the user's solver cannot find it, a direct one takes over."""
        dofs = self._equation.dofs
        # Only loads that are orthogonal to the nullspace have a solution.
        dofs.write(load, self._z)
        remove_nullspace(self._equation.problem.solver, self._z)
        size = dofs.norm(load := dofs.read(self._z))
        while size:
            try:
                self._solver = self._solver or self._make(self._choices[-1])
                return size * self._attempt(load / size)
            except Exception as error:  # a preconditioner may object to the new form in any way
                self._solver = None
                if len(self._choices) == 1:
                    raise NoAdjointError(
                        "Projection needs solves with the transposed Jacobian, and neither your "
                        f"linear solver nor a direct one managed them. {error} If the Jacobian is "
                        "singular, pass its nullspace. Or train with method='collocation'."
                    ) from error
                self._choices.pop()
        return load
