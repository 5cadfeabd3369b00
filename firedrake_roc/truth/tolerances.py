"""Tolerances under which a warm start ends as accurate as a cold one."""

from collections.abc import Iterator
from contextlib import ExitStack, contextmanager
from typing import Any

import firedrake as fd
import numpy as np

from firedrake_roc.backend.solvers import forget_jacobian, has_linear_solver

# The default snes_rtol suits a cold start only because Newton overshoots it, by about this much.
_OVERSHOOT = 100
# A snapshot must be this far ahead of its guess, or it adds only noise.
_GAIN = 100


def _tune_linear_solver(snes: Any, aim: float, cold: float, warm: float, undo: ExitStack) -> None:
    linear_atol, first_rtol = snes.ksp.atol, snes.getParamsEW()["rtol_0"]
    undo.callback(setattr, snes.ksp, "atol", linear_atol)
    undo.callback(snes.setParamsEW, rtol_0=first_rtol)
    if snes.ksp.getNormType() == fd.PETSc.KSP.NormType.UNPRECONDITIONED:
        snes.ksp.atol = max(linear_atol, aim / 2)
    if warm > 0:
        # So close to the solution the problem is all but linear: one step can do.
        snes.setParamsEW(rtol_0=min(first_rtol, max(aim / warm / 5, warm / cold, 1e-6)))


@contextmanager
def _forcing_a_step(solver: Any) -> Iterator[ExitStack]:
    """Make the solver take at least one step with a new Jacobian, and put its settings back."""
    snes, forced = solver.snes, str(solver.parameters.get("snes_force_iteration", False)).lower()
    with ExitStack() as undo:
        undo.callback(forget_jacobian, solver)
        undo.callback(snes.setTolerances, *snes.getTolerances())
        undo.callback(snes.setForceIteration, forced not in ("false", "0", "no"))
        snes.setForceIteration(True)
        forget_jacobian(solver)
        yield undo


@contextmanager
def one_step(solver: Any) -> Iterator[None]:
    """Make the solver stop after its first step."""
    with _forcing_a_step(solver):
        solver.snes.setTolerances(atol=1e300)
        yield


@contextmanager
def aiming_at(solver: Any, cold_residual: float, warm_residual: float) -> Iterator[float]:
    """Make ``snes_rtol`` relative to a cold start, and yield the residual that meets it."""
    snes = solver.snes
    rtol, atol, _, _ = snes.getTolerances()
    with _forcing_a_step(solver) as undo:
        is_newton = has_linear_solver(solver)
        if np.isfinite(cold_residual):
            is_default = is_newton and "snes_rtol" not in solver.parameters
            aim = cold_residual * rtol / (_OVERSHOOT if is_default else 1)
            aim = max(atol, min(aim, max(warm_residual / _GAIN, 1e-13 * cold_residual)))
            # With a left preconditioner, SNES measures another residual than ours.
            if not (snes.hasNPC() and snes.getNPCSide() == fd.PETSc.PC.Side.LEFT):
                snes.setTolerances(0.0, aim)
            if is_newton:
                _tune_linear_solver(snes, aim, cold_residual, warm_residual, undo)
        yield float(np.fmax(atol, rtol * cold_residual))
