"""Tolerances under which a warm start ends as accurate as a cold one."""

from collections.abc import Iterator
from contextlib import contextmanager
from typing import Any

import firedrake as fd
import numpy as np

from firedrake_roc.backend.solvers import forget_jacobian


@contextmanager
def aiming_at(solver: Any, cold_residual: float, warm_residual: float) -> Iterator[float]:
    """Make ``snes_rtol`` relative to a cold start, and yield the residual that meets it."""
    snes = solver.snes
    (rtol, atol, stol, max_it), forcing = snes.getTolerances(), snes.getParamsEW()
    linear_atol = snes.ksp.atol
    if np.isfinite(cold_residual):
        # The default tolerance suits a cold start only because Newton overshoots it.
        aim = cold_residual * rtol / (1 if "snes_rtol" in solver.parameters else 100)
        # A snapshot must also be well ahead of the guess, or it adds only noise.
        aim = max(atol, min(aim, max(warm_residual / 100, 1e-13 * cold_residual)))
        snes.setTolerances(0.0, aim)
        if snes.ksp.getNormType() == fd.PETSc.KSP.NormType.UNPRECONDITIONED:
            snes.ksp.atol = max(linear_atol, aim / 2)
        if warm_residual > 0:
            # So close to the solution the problem is all but linear: one step can do.
            first = max(aim / warm_residual / 5, warm_residual / cold_residual, 1e-6)
            snes.setParamsEW(rtol_0=min(forcing["rtol_0"], first))
    snes.setForceIteration(True)
    forget_jacobian(solver)
    try:
        yield float(np.fmax(atol, rtol * cold_residual))
    finally:
        snes.setTolerances(rtol, atol, stol, max_it)
        snes.setParamsEW(rtol_0=forcing["rtol_0"])
        snes.ksp.atol = linear_atol
        forced = solver.parameters.get("snes_force_iteration", False)
        snes.setForceIteration(str(forced).lower() not in ("false", "0", "no"))
        forget_jacobian(solver)
