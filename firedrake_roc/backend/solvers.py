"""The insides of Firedrake's variational solvers."""

from typing import Any

import firedrake as fd


def problem_of(given: Any) -> fd.NonlinearVariationalProblem:
    """Return a problem itself, or the problem that a solver was made for."""
    if isinstance(given, fd.NonlinearVariationalSolver):
        return given._problem
    if not isinstance(given, fd.NonlinearVariationalProblem):
        raise TypeError(
            f"ROCReducer takes a variational problem or solver, not a {type(given).__name__}. "
            "For solve(F == 0, u, bcs), pass NonlinearVariationalProblem(F, u, bcs)."
        )
    return given


def forget_jacobian(solver: Any) -> None:
    """Make the solver assemble again, even with ``constant_jacobian=True``."""
    solver._ctx._jacobian_assembled = False


def remove_nullspace(solver: Any, u: fd.Function) -> None:
    """Remove from `u` the nullspace that the solver was given."""
    nullspace = solver._ctx._nullspace
    if isinstance(nullspace, fd.VectorSpaceBasis):
        nullspace.orthogonalize(u)
    elif nullspace is not None:
        for basis, part in zip(nullspace, u.subfunctions):
            if isinstance(basis, fd.VectorSpaceBasis):
                basis.orthogonalize(part)


def release_solver(solver: Any) -> None:
    """Replace the work vector, which PETSc leaves locked when a callback raises."""
    solver._work = solver._work.duplicate()
