"""Truth solves of a function of plain numbers that comes to one steady solve."""

import firedrake as fd
import numpy as np

from firedrake_roc.truth.continuation import Snapshot
from firedrake_roc.truth.solver import TruthSolver

# A solution is taken as it is, if it leaves this share of the residual of a cold start.
_SOLVED = 1e-11
# Solving on may change a field by this share, as after an iterative solver's loose tolerance.
_MOST_CHANGE = 1e-2
_NOISE = 1e-6  # a field so small next to the largest may be


class CallSolver(TruthSolver):
    """Calls the function, which finds its own branch, and refines its solution."""

    def root(self, points: np.ndarray) -> None:
        """Return None: there is no branch to keep to."""

    @fd.PETSc.Log.EventDecorator("ROCTruthSolve")
    def solve(
        self,
        mu: np.ndarray,
        guess: np.ndarray | None = None,
        trusted: bool = True,
        known: Snapshot | None = None,
    ) -> Snapshot:
        """Return the function's solution at a parameter. It has no use for the other arguments."""
        plain, dofs, cold_residual = self._script.plain, self._dofs, self.cold_residual(mu)
        assert plain and plain.only_solve
        self._script.assign(mu)
        plain.solve_steady()
        own = dofs.read(self._problem.u)
        if not np.isfinite(sizes := dofs.maxima(own)).all():
            raise fd.ConvergenceError("The solution is not finite.")
        snapshot, _ = self.snapshot(mu)
        if not dofs.norm(snapshot.residual) <= _SOLVED * cold_residual:
            snapshot = self._solve_from(mu, snapshot.vector, cold_residual)
        changes = dofs.maxima(snapshot.vector - own)
        if (changes > _MOST_CHANGE * np.maximum(sizes, _NOISE * sizes.max())).any():
            raise RuntimeError(
                f"The solve in {plain.only_solve.place} left values of up to {sizes.max():.1e}, "
                f"{changes.max():.1e} from a solution of its form, so that does not describe "
                "what it computes. Check for loose tolerances, an inexact preconditioner with "
                "preonly, and callbacks."
            )
        return snapshot
