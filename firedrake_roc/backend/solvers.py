"""The insides of Firedrake's variational solvers."""

import copy
import ctypes
import functools
from collections.abc import Callable, Iterator
from contextlib import contextmanager, suppress
from typing import Any

import firedrake as fd
import numpy as np
import ufl

_NOT_CONVERGED = 91  # PETSc's error code
_NEVER_AGAIN, _ONCE_MORE = -1, -2  # its lags


def problem_of(given: Any) -> fd.NonlinearVariationalProblem:
    """Return a problem itself, or the problem that a solver was made for."""
    if isinstance(given, fd.NonlinearVariationalSolver):
        return given._problem
    if not isinstance(given, fd.NonlinearVariationalProblem):
        raise TypeError(
            "ROCReducer takes a variational problem or solver, a function or a TimeLoop, not a "
            f"{type(given).__name__}. For solve(F == 0, u, bcs), pass "
            "NonlinearVariationalProblem(F, u, bcs)."
        )
    return given


def solver_like(solver: Any, **changes: Any) -> fd.NonlinearVariationalSolver:
    """Return a new solver with the same options, for a problem with other F, J, Jp, u or bcs."""
    problem = copy.copy(solver._problem)
    if "u" in changes and not problem.restrict:
        changes["u_restrict"] = changes["u"]
    vars(problem).update(changes)
    vars(problem).pop("dm", None)
    right, left, near = nullspaces(solver)
    return fd.NonlinearVariationalSolver(
        problem, solver_parameters=dict(solver.parameters), appctx=application_context(solver),
        nullspace=right, transpose_nullspace=left, near_nullspace=near,
        pre_apply_bcs=applies_conditions_first(solver),
    )  # fmt: skip


def scheme_of(solver: Any) -> tuple:
    """Return what tells two solvers of the same forms apart, if their results may differ."""
    problem, has_nullspace = solver._problem, nullspaces(solver)[0] is not None
    options = str(problem.form_compiler_parameters or {}), applies_conditions_first(solver)
    return type(problem), bool(problem.restrict), solver.snes.getType(), has_nullspace, *options


def assembled_matrix(solver: Any) -> Any:
    """Return the matrix that a solver was given in place of a form, if it holds numbers."""
    matrix = solver._problem.J
    is_frozen = isinstance(matrix, ufl.Matrix) and not isinstance(matrix, fd.matrix.ImplicitMatrix)
    return matrix if is_frozen else None


def kept_entries(matrix: Any) -> Callable[[], None]:
    """Return a function that gives an assembled matrix its present entries again."""
    try:
        saved = matrix.petscmat.duplicate(copy=True)
    except fd.PETSc.Error:  # it has no entries yet, or has Python blocks that hold none
        return lambda: None

    def restore() -> None:
        saved.copy(matrix.petscmat)
        saved.destroy()

    return restore


@functools.cache
def _petsc() -> ctypes.CDLL:
    """Return the library itself, since petsc4py does not wrap the lags of a SNES."""
    return ctypes.CDLL(fd.PETSc.__file__)


def _rewind_lags(snes: Any, persist: bool) -> None:
    integer, handle = np.ctypeslib.as_ctypes_type(fd.PETSc.IntType), ctypes.c_void_p(snes.handle)
    for what in ("Jacobian", "Preconditioner"):
        lag = integer()
        getattr(_petsc(), f"SNESGetLag{what}")(handle, ctypes.byref(lag))
        if lag.value == _NEVER_AGAIN:
            getattr(_petsc(), f"SNESSetLag{what}")(handle, integer(_ONCE_MORE))
        elif lag.value > 1 and persist:
            snes.reset()  # nothing else restarts the count that runs on from solve to solve
    if snes.hasNPC():
        _rewind_lags(snes.getNPC(), persist)


def forget_jacobian(solver: Any) -> None:
    """Make the solver assemble again, whatever ``constant_jacobian`` or a lag would have it do."""
    solver._ctx._jacobian_assembled = False
    _rewind_lags(solver.snes, any(key.endswith("_persists") for key in solver.parameters))


@contextmanager
def intercepted(solver: Any, hook: Callable[[Any, Callable[[], Any]], None]) -> Iterator[None]:
    """Hand each call of this one solver's ``solve`` to a hook, with the solver and that call."""
    own, solve = vars(solver).get("solve"), solver.solve
    solver.solve = lambda *a, **k: hook(solver, functools.partial(solve, *a, **k))
    try:
        yield
    finally:
        del solver.solve
        if own is not None:
            solver.solve = own


def remove_nullspace(solver: Any, u: fd.Function) -> None:
    """Remove from `u` the nullspace that the solver was given."""
    nullspace = solver._ctx._nullspace
    if isinstance(nullspace, fd.VectorSpaceBasis):
        nullspace.orthogonalize(u)
    elif nullspace is not None:
        for basis, part in zip(nullspace, u.subfunctions):
            if isinstance(basis, fd.VectorSpaceBasis):
                basis.orthogonalize(part)


def nullspaces(solver: Any) -> tuple[Any, Any, Any]:
    """Return the solver's nullspace, that of the transpose, and the near nullspace."""
    return solver._ctx._nullspace, solver._ctx._nullspace_T, solver._ctx._near_nullspace


def application_context(solver: Any) -> dict:
    """Return the ``appctx`` that the user gave, without what Firedrake adds to it."""
    added = ("state", "form_compiler_parameters")
    return {key: value for key, value in solver._ctx.appctx.items() if key not in added}


def applies_conditions_first(solver: Any) -> bool:
    """Return the solver's ``pre_apply_bcs``."""
    return solver._ctx.pre_apply_bcs


def has_linear_solver(solver: Any) -> bool:
    """Return whether the SNES solves linear systems. The others have a KSP too, but unset."""
    return solver.snes.getType().startswith(("newton", "ksp"))


def absolute_tolerance(solver: Any) -> float:
    """Return the residual below which the solver does nothing."""
    return max(solver.snes.atol, solver.snes.ksp.atol if has_linear_solver(solver) else 0)


def _inner_preconditioners(pc: Any) -> list | None:
    """Return those that a preconditioner is made of, or None if it is not made of others."""
    kind = pc.getType()
    if kind == "python":
        held = vars(pc.getPythonContext()).values()
        parts = [part for part in held if isinstance(part, (fd.PETSc.PC, fd.PETSc.KSP))]
    elif kind == "fieldsplit":
        parts = pc.getFieldSplitSubKSP()
    elif kind == "mg":
        parts = [pc.getMGSmoother(level) for level in range(pc.getMGLevels())]
    else:
        return None
    return [part.pc if isinstance(part, fd.PETSc.KSP) else part for part in parts]


def _forget_factors(pc: Any) -> None:
    """Drop the factors within a preconditioner. PETSc would go on with MUMPS's if they failed."""
    with suppress(fd.PETSc.Error):  # a part that the solve never reached has none
        if (inner := _inner_preconditioners(pc)) is None:
            operators = pc.getOperators()
            pc.reset()
            pc.setOperators(*operators)
        for part in inner or ():
            _forget_factors(part)
        pc.setFailedReason(pc.FailedReason.NOERROR)


def _make_reusable(solver: Any) -> None:
    """Mend a solver that has failed, and the kinds of solver that Firedrake can use only once."""
    snes = solver.snes
    if snes.getConvergedReason() == snes.ConvergedReason.DIVERGED_LINEAR_SOLVE:
        _forget_factors(snes.ksp.pc)
        forget_jacobian(solver)
        snes.setConvergedReason(snes.ConvergedReason.ITERATING)
    kinds = {snes.getType(), snes.hasNPC() and snes.getNPC().getType()}
    # An old history would move the Dirichlet values, and Hiptmair's levels cannot be updated.
    if "qn" in kinds or any(str(v).endswith(".HiptmairPC") for v in solver.parameters.values()):
        snes.reset()
    if "fas" in kinds:  # its levels point to callbacks that the next solve would free
        kept = vars(solver).setdefault("_kept_callbacks", [])
        kept += snes.getFunction()[1], snes.getJacobian()[2]


def run_solver(solver: Any, solve: Callable[[], Any] | None = None) -> None:
    """Solve, raise what went wrong rather than PETSc's wrapping of it, and stay usable."""
    _make_reusable(solver)
    # A deflating solver would avoid each solution that it has found for us.
    roots = getattr(solver._ctx.appctx.get("deflation"), "roots", [])
    known = len(roots)
    try:
        (solve or solver.solve)()
    except fd.ConvergenceError:
        raise
    except BaseException as error:
        _recover(solver)
        if not isinstance(error, fd.PETSc.Error):
            raise
        # This is how snes_error_if_not_converged reports divergence.
        if error.ierr == _NOT_CONVERGED:
            raise fd.ConvergenceError("PETSc did not converge.") from None
        cause: BaseException = error
        while isinstance(cause, fd.PETSc.Error) and cause.__cause__:
            cause = cause.__cause__
        raise cause from None
    finally:
        del roots[known:]
        _make_reusable(solver)


def _recover(solver: Any) -> None:
    """Undo what a solve that was cut short leaves: locked vectors, and a half-made Jacobian."""
    solver._work = solver._work.duplicate()
    solver.snes.reset()
    forget_jacobian(solver)
