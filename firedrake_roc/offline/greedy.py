"""Algorithm 1 of the paper: the greedy loop."""

from collections.abc import Callable, Iterator
from dataclasses import dataclass, replace
from time import perf_counter

import firedrake as fd
import numpy as np

from firedrake_roc.offline import indicators
from firedrake_roc.offline.audit import audit
from firedrake_roc.offline.enrichment import Enrichment, enrich
from firedrake_roc.offline.state import Status, Step
from firedrake_roc.offline.workspace import Workspace
from firedrake_roc.ranges.geometry import distance_to, first_largest
from firedrake_roc.truth.continuation import Snapshot

REACHED_TOL = "the estimated error is below tol"
REACHED_SIZE = "the basis has reached max_size"
EXHAUSTED = "every training parameter has been used"

# So many failures before any success mean a faulty set-up, not bad luck.
_MOST_EARLY_FAILURES = 12
# The full residual chose all but the first of these, so more would add nothing either.
_MOST_REDUNDANT_IN_A_ROW = 6

Truth = Callable[[np.ndarray, np.ndarray | None, bool, Snapshot | None], Snapshot]


@dataclass(frozen=True)
class Skipped:
    """A training parameter that gave no basis vector."""

    mu: np.ndarray
    reason: str
    failed: bool


@dataclass
class Greedy:
    """Extends a workspace's basis. Iterating over `run` does the work.

    Attributes
    ----------
    supervised
        Whether full residuals take over, and may stop the loop, when a snapshot adds nothing.
    stop_reason
        Why the loop ended, once it has.
    """

    work: Workspace
    truth: Truth
    indicator: indicators.Indicator
    seed: int
    over_collocate: bool = True
    supervised: bool = True
    stop_reason: str = ""

    def run(self, max_size: int, tol: float) -> Iterator[Step | Skipped]:
        """Yield the outcome of each truth solve, with the workspace consistent at that time."""
        work, self._clock = self.work, perf_counter()
        redundant: list[Enrichment] = []
        while True:
            # The sampled rows can miss an error, so full residuals must agree before we stop.
            check = None
            if work.state.size and (redundant or self._seems_below(tol)):
                check = audit(work, tol)
            if check and check.error <= tol and self._has_seen(100 * tol):
                return self._stop(REACHED_TOL)
            if work.state.size >= max_size:
                return self._stop(REACHED_SIZE)
            if self._gives_up(redundant):
                return self._stop(str(redundant[-1].redundant))

            index, score = self._choose(check and check.worst)
            if index is None:
                return self._stop(EXHAUSTED)
            mu = work.state.training_set[index]
            try:
                snapshot, seconds = self._solve(index)
            except fd.ConvergenceError as error:
                self._note_failure(index, error)
                yield Skipped(mu, str(error), failed=True)
                continue

            result = enrich(work, index, snapshot, self.over_collocate)
            if result.redundant:
                work.state = result.state
                redundant += [result] * (self.supervised and work.state.size > 0)
                yield Skipped(mu, result.redundant, failed=False)
            else:
                redundant = []
                yield self._adopt(result, index, score, seconds)

    def _stop(self, reason: str) -> None:
        self.stop_reason = reason

    def _seems_below(self, tol: float) -> bool:
        estimates = self.work.state.sweep.estimate[self.work.solvable()]
        return tol > 0 and bool((estimates <= tol).all()) and self._has_seen(100 * tol)

    def _has_seen(self, error: float) -> bool:
        """Return whether the last true error was this small. A sudden drop needs one more solve."""
        return any(trial.errors.max() <= error for trial in self.work.state.trials[-1:])

    @staticmethod
    def _gives_up(redundant: list[Enrichment]) -> bool:
        """After the first redundant snapshot, the full residual chose: so nothing is left."""
        solved = (
            len(redundant) >= 2
            and redundant[-1].error < 1e3 * redundant[-1].projection_error + 1e-9
        )
        return solved or len(redundant) >= _MOST_REDUNDANT_IN_A_ROW

    def _choose(self, preferred: int | None) -> tuple[int | None, float]:
        """Return the next training point, and its indicator."""
        work, state = self.work, self.work.state
        unit, is_open = work.space.to_unit(state.training_set), state.status == Status.OPEN
        if state.size == 0:
            shuffled = np.random.default_rng(self.seed).permutation(len(unit))
            return next((int(i) for i in shuffled if is_open[i]), None), np.nan
        candidates = np.flatnonzero(is_open & work.solvable())
        if preferred is not None:
            candidates = np.array([preferred])
        if len(candidates) == 0:
            return None, np.nan
        scores = self.indicator(work, candidates)
        # Distance decides where the scores cannot: among the points whose reduced solve broke
        # down, and among all while there are no spare rows for R2 to see a residual in.
        lost = ~(state.sweep.finite[candidates] & np.isfinite(scores))
        if self.indicator is indicators.r2 and len(state.rows) <= state.size:
            lost[:] = True
        merit = distance_to(unit[candidates], unit[~is_open]) * lost if lost.any() else scores
        best = first_largest(merit)
        return int(candidates[best]), float(scores[best])

    def _solve(self, index: int) -> tuple[Snapshot, float]:
        work, state, start = self.work, self.work.state, perf_counter()
        mu, guess, trusted, known = state.training_set[index], None, False, None
        if state.size:
            known = work.nearest_snapshot(mu)
            finite = state.sweep.finite[index]
            guess = work.field(state.sweep.coefficients[index]) if finite else known.vector
            trusted = bool(finite and state.sweep.estimate[index] < 1)
        return self.truth(mu, guess, trusted, known), perf_counter() - start

    def _note_failure(self, index: int, error: Exception) -> None:
        state = self.work.state
        self.work.state = state = replace(state, status=state.status_with(index, Status.FAILED))
        failures = np.count_nonzero(state.status == Status.FAILED)
        if state.size == 0 and failures >= min(_MOST_EARLY_FAILURES, len(state.status)):
            raise fd.ConvergenceError(
                f"The truth solve failed at all {failures} training parameters tried. Check that "
                "the solver converges from the present u, or narrow the ranges. At "
                f"{self.work.space.describe(state.training_set[index])}: {error}"
            )

    def _adopt(self, result: Enrichment, index: int, score: float, truth_time: float) -> Step:
        work, before, state = self.work, self.work.state, result.state
        if before.size == 0:
            # Continuation from this snapshot may reach what a cold start could not.
            failed = state.status == Status.FAILED
            state = replace(state, status=state.status_with(failed, Status.OPEN))
        step = Step(
            size=state.size,
            parameter=work.space.as_mapping(state.training_set[index]),
            points=work.dofs.positions(state.rows[len(before.rows) :]),
            indicator=score,
            error_estimate=float(before.sweep.estimate[index]) if before.size else np.inf,
            error=result.error,
            projection_error=result.projection_error,
            truth_time=truth_time,
            total_time=perf_counter() - self._clock,
        )
        self._clock = perf_counter()
        work.system, work.state = result.system, replace(state, history=(*state.history, step))
        return step
