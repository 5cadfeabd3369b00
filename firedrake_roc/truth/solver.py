"""Steady truth solves with the user's SNES: warm starts, and recovery from divergence."""

import firedrake as fd
import numpy as np

from firedrake_roc.backend.solvers import (
    applies_conditions_first,
    has_linear_solver,
    remove_nullspace,
    run_solver,
)
from firedrake_roc.sampling.equation import Equation
from firedrake_roc.script.staleness import Watch
from firedrake_roc.truth.continuation import Continuation, Snapshot, on_one_branch
from firedrake_roc.truth.tolerances import aiming_at, one_step

# A solution cannot have hopped to another branch if it is this near to its guess, and this near
# to a snapshot: zero and mirror images are farther.
_NEAR_GUESS, _NEAR_SNAPSHOT = 0.02, 0.5
# How many training points may stand in for present parameters at which the solver fails.
_MOST_ROOTS = 12


class TruthSolver:
    """Solves the full problem. The caller must have borrowed the script's state.

    A cold start is the value that u has when this is made. The branch is the one that the solver
    finds from there, at the parameters of that time.
    """

    def __init__(self, equation: Equation, watch: Watch) -> None:
        self._equation, self._watch, self._dofs = equation, watch, equation.dofs
        self._problem, self._script = equation.problem, equation.script
        self._solver, self._present = self._problem.solver, self._script.present_parameters()
        cold = self._dofs.read(self._problem.u)
        self._cold = cold if self._dofs.maxima(cold).any() else 0.0
        self._largest_residual = 0.0
        self._root: Snapshot | None = None
        newton = self._newton if has_linear_solver(self._solver) else None
        self.continuation = Continuation(equation, self._continue, newton)

    def constrained(self, guess: np.ndarray | float, mu: np.ndarray) -> np.ndarray:
        """Return a vector with the Dirichlet values put in."""
        vector = np.zeros(self._dofs.size) + guess
        vector[self._equation.dirichlet.indices] = self._equation.boundary_values(mu)
        return vector

    def _residual_at(self, guess: np.ndarray | float, mu: np.ndarray) -> float:
        return self._dofs.norm(self._equation.residual(self.constrained(guess, mu), mu))

    def cold_residual(self, mu: np.ndarray) -> float:
        """Return the first residual of a cold start."""
        if self._script.shape:
            self._script.assign(mu)
            self._script.shape.check(self._script.space.describe(mu))
        norm = self._residual_at(self._cold, mu)
        # u may already hold a solution, so measure away from it too, where the form is defined.
        for factor in (0.0, 1.1) if norm and np.ndim(self._cold) else ():
            if np.isfinite(away := self._residual_at(factor * self._cold, mu)):
                return float(np.fmax(norm, away))
        return norm

    def snapshot(self, mu: np.ndarray) -> tuple[Snapshot, np.ndarray]:
        """Return the present u as a snapshot, and how far its Dirichlet values were off."""
        remove_nullspace(self._solver, self._problem.u)
        returned = self._dofs.read(self._problem.u)
        vector = self.constrained(returned, mu)
        snapshot = Snapshot(mu, vector, self._equation.residual(vector, mu))
        return snapshot, self._dofs.maxima(vector - returned)

    def _attempt(
        self, mu: np.ndarray, guess: np.ndarray | float, cold_residual: float, again: bool = True
    ) -> Snapshot:
        problem, failure = self._problem, None
        if problem.previous is not None:
            guess = self._dofs.read(problem.previous)
        # This also sets u and the parameters.
        warm_residual = self._residual_at(guess, mu)
        if not applies_conditions_first(self._solver):
            self._dofs.write(np.zeros(self._dofs.size) + guess, problem.u)
        with aiming_at(self._solver, cold_residual, warm_residual) as target:
            try:
                run_solver(self._solver)
            except fd.ConvergenceError as error:
                failure = fd.ConvergenceError(" ".join(str(error).split()))
        self._watch.check_after_solve()
        snapshot, moved = self.snapshot(mu)
        norm = self._dofs.norm(snapshot.residual)
        if failure and not norm <= target:
            raise failure
        # Algebraic multigrid can move Dirichlet values, by a fraction of the way that u went.
        if again and norm > target and moved.any():
            return self._attempt(mu, snapshot.vector, cold_residual, again=False)
        # SNES also reports success when it stalls, or after one step of ksponly.
        linear_rtol = self._solver.snes.ksp.rtol if has_linear_solver(self._solver) else 0
        slack = max(1e-3, 10 * linear_rtol) * self._largest_residual
        if not np.isfinite(norm) or (slack and norm > max(10 * target, slack)):
            raise fd.ConvergenceError(
                f"The solver stopped at a residual of {norm:.1e}, where a cold start has "
                f"{cold_residual:.1e}. Check snes_type, snes_stol and any callbacks."
            )
        return snapshot

    def _solve_from(
        self, mu: np.ndarray, guess: np.ndarray | float, cold_residual: float
    ) -> Snapshot:
        if cold_residual == 0 and guess is self._cold:
            return Snapshot(mu, self.constrained(self._cold, mu), np.zeros(self._dofs.size))
        self._largest_residual = float(np.fmax(self._largest_residual, cold_residual))
        return self._attempt(mu, guess, cold_residual or self._largest_residual)

    def _on_branch(
        self, found: Snapshot, guess: np.ndarray | float, known: Snapshot | None
    ) -> Snapshot:
        """Return the solution, unless it may lie on another branch than the known one."""
        if known is None or self._equation.linear:
            return found
        maxima = self._dofs.maxima
        size = np.maximum(maxima(found.vector), maxima(known.vector))
        is_near = (maxima(found.vector - guess) <= _NEAR_GUESS * size).all()
        if is_near and (maxima(found.vector - known.vector) <= _NEAR_SNAPSHOT * size).all():
            return found
        if not on_one_branch(self._equation, known, found):
            raise fd.ConvergenceError("The solver converged to another branch.")
        return found

    def _continue(self, mu: np.ndarray, guess: np.ndarray, last: Snapshot) -> Snapshot:
        return self._on_branch(self._solve_from(mu, guess, self.cold_residual(mu)), guess, last)

    def _newton(self, mu: np.ndarray, guess: np.ndarray) -> np.ndarray:
        self._residual_at(guess, mu)
        with one_step(self._solver):
            run_solver(self._solver)
        remove_nullspace(self._solver, self._problem.u)
        return self._dofs.read(self._problem.u)

    def root(self, points: np.ndarray) -> Snapshot | None:
        """Return the script's own solution at the present parameters, or the nearest that have one.

        Without it, the first snapshot's random parameter would choose the branch.
        """
        if self._root is None and not self._equation.linear and len(points):
            space = self._script.space
            present = np.clip(np.nan_to_num(self._present), space.low, space.high)
            distances = np.linalg.norm(space.to_unit(points) - space.to_unit(present), axis=1)
            ranks = np.unique(np.geomspace(1, len(points), _MOST_ROOTS).astype(int)) - 1
            for mu in (present, *points[np.argsort(distances, kind="stable")[ranks]]):
                try:
                    self._root = self._solve_from(mu, self._cold, self.cold_residual(mu))
                    break
                except fd.ConvergenceError:
                    continue
        return self._root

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
            If not, the cold start goes first, since a poor guess may be slower.
        known
            A solution on the branch, from which continuation can set out.

        Raises
        ------
        firedrake.ConvergenceError
            If all of these fail, or leave the branch.
        """
        if known is not None and known.residual is not None and np.array_equal(known.mu, mu):
            return known
        cold_residual = self.cold_residual(mu)
        starts = [self._cold] if guess is None else [guess, self._cold]
        for start in starts if trusted and cold_residual else starts[::-1]:
            try:
                return self._on_branch(self._solve_from(mu, start, cold_residual), start, known)
            except fd.ConvergenceError as error:
                reason = str(error)
        if known is None or self._equation.linear:
            raise fd.ConvergenceError(reason)
        try:
            return self.continuation.follow(known, mu)
        except fd.ConvergenceError as error:
            raise fd.ConvergenceError(f"{reason} {error}") from None
