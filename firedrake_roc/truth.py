"""Truth solves with the user's SNES: warm starts, and recovery from divergence."""

from collections.abc import Iterator
from contextlib import contextmanager
from dataclasses import dataclass
from typing import Any

import firedrake as fd
import numpy as np
from pyadjoint import stop_annotating

from firedrake_roc import adapter
from firedrake_roc.collocation.equations import Equations
from firedrake_roc.staleness import Watch

_CONTINUATION_SOLVES = 12
_PETSC_NOT_CONVERGED = 91
_NO_BOUNDS = (
    "ROCReducer does not support bounds (snes_type vinewtonrsls or vinewtonssls), since the "
    "residual is not zero where they are active. Use a penalty term instead."
)


@dataclass(frozen=True)
class Snapshot:
    """A truth solution, and the residual that the solver left."""

    mu: np.ndarray
    vector: np.ndarray
    residual: np.ndarray | None = None


def make_solver(given: Any, parameters: Any, options: dict) -> fd.NonlinearVariationalSolver:
    """Return the user's solver, or a new one for the user's problem."""
    options = options | ({} if parameters is None else {"solver_parameters": parameters})
    if "bounds" in options:
        raise NotImplementedError(_NO_BOUNDS)
    if isinstance(given, fd.NonlinearVariationalSolver):
        if options:
            raise TypeError(
                f"A solver is used as configured, so {', '.join(options)} would be ignored. "
                "Pass that to the solver, or pass the problem in its place."
            )
        solver = given
    else:
        linear = isinstance(given, fd.LinearVariationalProblem)
        kind = fd.LinearVariationalSolver if linear else fd.NonlinearVariationalSolver
        with stop_annotating():
            solver = kind(given, **options)
    if solver.snes.getType().startswith("vi"):
        raise NotImplementedError(_NO_BOUNDS)
    return solver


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

    @contextmanager
    def _aiming_at(self, cold_residual: float, warm_residual: float) -> Iterator[float]:
        """Make ``snes_rtol`` relative to a cold start, and yield the residual that meets it."""
        snes = self._solver.snes
        (rtol, atol, stol, max_it), forcing = snes.getTolerances(), snes.getParamsEW()
        linear_atol = snes.ksp.atol
        if np.isfinite(cold_residual):
            # The default tolerance suits a cold start only because Newton overshoots it.
            aim = cold_residual * rtol / (1 if "snes_rtol" in self._solver.parameters else 100)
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
        adapter.forget_jacobian(self._solver)
        try:
            yield float(np.fmax(atol, rtol * cold_residual))
        finally:
            snes.setTolerances(rtol, atol, stol, max_it)
            snes.setParamsEW(rtol_0=forcing["rtol_0"])
            snes.ksp.atol = linear_atol
            forced = self._solver.parameters.get("snes_force_iteration", False)
            snes.setForceIteration(str(forced).lower() not in ("false", "0", "no"))
            adapter.forget_jacobian(self._solver)

    def _run_solver(self) -> None:
        """Solve, and raise what went wrong rather than PETSc's wrapping of it."""
        try:
            self._solver.solve()
        except fd.PETSc.Error as error:
            adapter.release_solver(self._solver)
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
        with self._aiming_at(cold_residual, warm_residual) as target:
            try:
                self._run_solver()
            except fd.ConvergenceError as error:
                failure = fd.ConvergenceError(" ".join(str(error).split()))
        if changed := self._watch.changed():
            raise RuntimeError(
                f"The truth solve changed {' and '.join(changed)}, probably in a callback, so the "
                "form alone does not define the problem. Write that dependence in UFL."
            )
        adapter.remove_nullspace(self._solver, problem.u)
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
        if known is not None and (found := self._continue(known, mu)):
            return found
        raise fd.ConvergenceError(reason)

    def _continue(self, known: Snapshot, mu: np.ndarray) -> Snapshot | None:
        space = self._problem.space
        origin, goal = space.to_unit(known.mu), space.to_unit(mu)
        reached, stride = 0.0, 0.5
        for _ in range(_CONTINUATION_SOLVES):
            t = min(1.0, reached + stride)
            point = mu if t == 1 else space.from_unit(origin + t * (goal - origin))
            try:
                known = self._attempt(point, known.vector, self._cold_residual(point))
            except fd.ConvergenceError:
                stride = (t - reached) / 2
                if stride < 1 / 20:
                    break
                continue
            if t == 1:
                return known
            reached = t
        return None
