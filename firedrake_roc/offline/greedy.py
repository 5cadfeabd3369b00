"""Algorithm 1 of the paper: the greedy loop."""

from collections.abc import Iterator
from dataclasses import dataclass, replace
from time import perf_counter
from typing import Any

import firedrake as fd
import numpy as np

from firedrake_roc.offline import indicators
from firedrake_roc.offline.goal import EXHAUSTED, REACHED_TOL, Goal
from firedrake_roc.offline.state import Status, Step
from firedrake_roc.offline.workspace import Enrichment, Workspace
from firedrake_roc.ranges.geometry import distance_to, first_largest

# So many failures before any success mean a faulty set-up, not bad luck.
_MOST_EARLY_FAILURES = 12
# The full residual chose all but the first of these, so more would add nothing either.
_MOST_REDUNDANT_IN_A_ROW = 6
# A failed solve is worth repeating once a snapshot has come this much nearer to it.
_NEARER = 0.7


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
    allowed
        Which training points the truth is known at, if not all.
    supervised
        Whether full residuals take over, and may stop the loop, when a snapshot adds nothing.
    stop_reason
        Why the loop ended, once it has.
    """

    work: Workspace
    truth: Any
    goal: Goal
    indicator: indicators.Indicator
    allowed: np.ndarray | None = None
    supervised: bool = True
    stop_reason: str = ""

    def run(self) -> Iterator[Step | Skipped]:
        """Yield the outcome of each truth solve, with the workspace consistent at that time."""
        work, goal, self._clock = self.work, self.goal, perf_counter()
        redundant: list[Enrichment] = []
        while True:
            # The sampled rows can miss an error, so full residuals must agree before we stop.
            check, retry = None, self._retry()
            if work.state.size and (redundant or self._seems_below(goal.tol)):
                check = work.audit(goal.tol, self.truth)
            if (
                check
                and check.error <= goal.tol
                and self._has_seen(100 * goal.tol)
                and retry is None
            ):
                return self._stop(REACHED_TOL)
            if reason := work.is_full(goal) or self._gives_up(redundant):
                return self._stop(reason)

            worst = check.worst if check else None
            index, score = self._choose(worst) if retry is None else (retry, np.nan)
            if index is None:
                return self._stop(EXHAUSTED)
            mu = work.state.training_set[index]
            try:
                result, seconds = work.learn(self.truth, index, goal)
            except fd.ConvergenceError as error:
                self._note_failure(index, error)
                yield Skipped(mu, str(error), failed=True)
                continue

            if result.redundant:
                work.state = result.work.state
                redundant += [replace(result, work=work)] * (
                    self.supervised and work.state.size > 0
                )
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
    def _gives_up(redundant: list[Enrichment]) -> str | None:
        """After the first redundant snapshot, the full residual chose: so nothing is left."""
        solved = (
            len(redundant) >= 2
            and redundant[-1].error < 1e3 * redundant[-1].projection_error + 1e-9
        )
        is_stuck = solved or len(redundant) >= _MOST_REDUNDANT_IN_A_ROW
        return redundant[-1].redundant if is_stuck else None

    def _distances(self) -> np.ndarray:
        state, unit = self.work.state, self.work.space.to_unit
        return distance_to(unit(state.training_set), unit(state.snapshot_parameters))

    def _retry(self) -> int | None:
        """Return the failed point that a snapshot has come nearest to, if it is worth a new try."""
        state = self.work.state
        failed = state.status == Status.FAILED
        if not failed.any() or self.allowed is not None:
            return None
        distances = self._distances()
        worth = np.flatnonzero(failed & (distances < _NEARER * state.reach))
        return int(worth[distances[worth].argmin()]) if len(worth) else None

    def _choose(self, preferred: int | None) -> tuple[int | None, float]:
        """Return the next training point, and its indicator."""
        work, state = self.work, self.work.state
        unit, is_open = work.space.to_unit(state.training_set), state.status == Status.OPEN
        usable = is_open if self.allowed is None else is_open & self.allowed
        if state.size == 0:
            shuffled = np.random.default_rng(self.goal.seed).permutation(len(unit))
            return next((int(i) for i in shuffled if usable[i]), None), np.nan
        candidates = np.flatnonzero(usable & work.solvable())
        if preferred is not None and usable[preferred]:
            candidates = np.array([preferred])
        if len(candidates) == 0:
            return None, np.nan
        scores = self.indicator(work, candidates)
        # Distance decides where the scores cannot: among the points whose reduced solve broke
        # down, and among all while there are no spare rows for R2 to see a residual in.
        lost = ~(state.sweep.finite[candidates] & np.isfinite(scores))
        if self.indicator is indicators.r2 and len(state.chosen) == 1:
            lost[:] = True
        distances = distance_to(unit[candidates], unit[~is_open])
        merit = distances * lost if lost.any() else scores * distances**work.novelty_power
        best = first_largest(merit)
        return int(candidates[best]), float(scores[best])

    def _note_failure(self, index: int, error: Exception) -> None:
        state, reach = self.work.state, self.work.state.reach.copy()
        # A loop starts from its initial state, whatever else is known.
        reach[index] = 0 if self.work.script.steps else self._distances()[index]
        state = replace(state, status=state.status_with(index, Status.FAILED), reach=reach)
        self.work.state, failures = state, np.count_nonzero(state.status == Status.FAILED)
        if state.size == 0 and failures >= min(_MOST_EARLY_FAILURES, len(state.status)):
            raise fd.ConvergenceError(
                f"The truth solve failed at all {failures} training parameters tried. Check that "
                "the solver converges from the present u, or narrow the ranges. At "
                f"{self.work.space.describe(state.training_set[index])}: {error}"
            )

    def _adopt(self, result: Enrichment, index: int, score: float, truth_time: float) -> Step:
        work, before, state = self.work, self.work.state, result.work.state
        step = Step(
            size=state.size,
            parameter=work.space.as_mapping(state.training_set[index]),
            points=work.equations[-1].dofs.positions(result.rows),
            indicator=score,
            error_estimate=float(before.sweep.estimate[index]) if before.size else np.inf,
            error=result.error,
            projection_error=result.projection_error,
            truth_time=truth_time,
            total_time=perf_counter() - self._clock,
        )
        self._clock = perf_counter()
        work.adopt(result.work.having(state=replace(state, history=(*state.history, step))))
        return step
