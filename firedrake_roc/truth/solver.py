"""Truth solves with the user's SNES: warm starts, and recovery from divergence."""

import firedrake as fd
import numpy as np

from firedrake_roc.backend.solvers import release_solver, remove_nullspace
from firedrake_roc.sampling.equations import Equations
from firedrake_roc.statement.staleness import Watch
from firedrake_roc.truth.continuation import Snapshot, follow
from firedrake_roc.truth.tolerances import aiming_at

_PETSC_NOT_CONVERGED = 91


class TruthSolver:
    """Solves the full problem. The caller must have borrowed u and the parameters.

    A cold start is the value that u has when this is made.
    """

    def __init__(
        self, equations: Equations, solver: fd.NonlinearVariationalSolver, watch: Watch
    ) -> None:
        self._equations, self._solver, self._watch = equations, solver, watch
        self._problem, self._dofs = equations.problem, equations.dofs
        cold = self._dofs.read(self._problem.u)
        self._cold = cold if self._dofs.maxima(cold).any() else 0.0
        self._largest_residual = 0.0

    def _constrained(self, guess: np.ndarray | float, mu: np.ndarray) -> np.ndarray:
        vector = np.zeros(self._dofs.size) + guess
        vector[self._equations.dirichlet.indices] = self._equations.boundary_values(mu)
        return vector

    def _residual_at(self, guess: np.ndarray | float, mu: np.ndarray) -> float:
        return self._dofs.norm(self._equations.residual(self._constrained(guess, mu), mu))

    def _cold_residual(self, mu: np.ndarray) -> float:
        """Return the first residual of a cold start."""
        norm = self._residual_at(self._cold, mu)
        # u may already hold a solution, so measure away from it too, where the form is defined.
        for factor in (0.0, 1.1) if norm and np.ndim(self._cold) else ():
            if np.isfinite(away := self._residual_at(factor * self._cold, mu)):
                return float(np.fmax(norm, away))
        return norm

    def _run_solver(self) -> None:
        """Solve, and raise what went wrong rather than PETSc's wrapping of it."""
        try:
            self._solver.solve()
        except fd.PETSc.Error as error:
            release_solver(self._solver)
            # This is how snes_error_if_not_converged reports divergence.
            if error.ierr == _PETSC_NOT_CONVERGED:
                raise fd.ConvergenceError("PETSc did not converge.") from None
            raise (error.__cause__ or error) from None

    def _attempt(
        self, mu: np.ndarray, guess: np.ndarray | float, cold_residual: float, again: bool = True
    ) -> Snapshot:
        problem, snes, failure = self._problem, self._solver.snes, None
        # This also sets u and the parameters.
        warm_residual = self._residual_at(guess, mu)
        with aiming_at(self._solver, cold_residual, warm_residual) as target:
            try:
                self._run_solver()
            except fd.ConvergenceError as error:
                failure = fd.ConvergenceError(" ".join(str(error).split()))
        if changed := self._watch.changed():
            raise RuntimeError(
                f"The truth solve changed {' and '.join(changed)}, probably in a callback, so the "
                "form alone does not define the problem. Write that dependence in UFL."
            )
        remove_nullspace(self._solver, problem.u)
        returned = self._dofs.read(problem.u)
        vector = self._constrained(returned, mu)
        residual = self._equations.residual(vector, mu)
        norm = self._dofs.norm(residual)
        if failure and not norm <= target:
            raise failure
        # Algebraic multigrid can move Dirichlet values, by a fraction of the way that u went.
        if again and norm > target and self._dofs.maxima(vector - returned).any():
            return self._attempt(mu, vector, cold_residual, again=False)
        # SNES also reports success when it stalls, or after one step of ksponly.
        slack = max(1e-3, 10 * snes.ksp.rtol) * self._largest_residual
        if not np.isfinite(norm) or (slack and norm > max(10 * target, slack)):
            raise fd.ConvergenceError(
                f"The solver stopped at a residual of {norm:.1e}, where a cold start has "
                f"{cold_residual:.1e}. Check snes_type, snes_stol and any callbacks."
            )
        return Snapshot(mu, vector, residual)

    @fd.PETSc.Log.EventDecorator("ROCTruthSolve")
    def solve(
        self,
        mu: np.ndarray,
        guess: np.ndarray | None = None,
        trusted: bool = True,
        known: Snapshot | None = None,
    ) -> Snapshot:
        """Solve from a guess, else from a cold start, else by continuation.

        Parameters
        ----------
        mu
            The parameter.
        guess
            A reduced prediction.
        trusted
            If not, the cold start goes first, since a poor guess may lead to another branch.
        known
            A solution from which continuation can set out.

        Raises
        ------
        firedrake.ConvergenceError
            If all of these fail.
        """
        cold_residual = self._cold_residual(mu)
        if cold_residual == 0:
            return Snapshot(mu, self._constrained(self._cold, mu), np.zeros(self._dofs.size))
        self._largest_residual = float(np.fmax(self._largest_residual, cold_residual))
        starts = [self._cold] if guess is None else [guess, self._cold]
        for start in starts if trusted else starts[::-1]:
            try:
                return self._attempt(mu, start, cold_residual)
            except fd.ConvergenceError as error:
                reason = str(error)

        def attempt(point: np.ndarray, start: np.ndarray) -> Snapshot:
            return self._attempt(point, start, self._cold_residual(point))

        if known is not None and (found := follow(self._problem.space, known, mu, attempt)):
            return found
        raise fd.ConvergenceError(reason)
