"""Algorithm 1 of the paper: the greedy loop. On a time loop it is POD-greedy.

Each step ends with line 4, the sweep of the new model over the training set. The next begins with
line 5, where `_choose` takes the worst point, and `Kind.grown` goes on from there.

A steady model that is to be projected is *provisional* while the search collocates. A *check*
projects it, holds solutions out to calibrate its estimate, and audits that.
"""

from collections.abc import Callable, Iterable, Iterator
from contextlib import suppress
from dataclasses import dataclass, field
from time import perf_counter
from typing import Any

import firedrake as fd
import numpy as np

from firedrake_roc.backend import progress
from firedrake_roc.offline import choice, estimate
from firedrake_roc.offline.audit import audit, full_residuals
from firedrake_roc.offline.errors import Errors, unseen_points
from firedrake_roc.offline.goal import AT_NOISE, EXHAUSTED, REACHED_TOL, Goal
from firedrake_roc.offline.kind import Growth, Kind
from firedrake_roc.offline.output_errors import OutputErrors
from firedrake_roc.offline.tuning import (
    AIM,
    EARLY_FAILURES,
    FAR,
    MARGIN,
    NOISE,
    POOL,
    RECENT,
    SAMPLES,
)
from firedrake_roc.online.engine import Sweep
from firedrake_roc.ranges.geometry import distance_to, first_largest
from firedrake_roc.reduction.functionals import with_functionals
from firedrake_roc.reduction.state import State, Step
from firedrake_roc.reduction.training_set import Status
from firedrake_roc.reduction.workspace import Workspace

Indicator = Callable[[Kind, Workspace, np.ndarray, Sweep], np.ndarray]

# Each scores some points from the sweep's results there, and the largest score wins.
INDICATORS: dict[str, Indicator] = {
    "l1": lambda kind, work, _, sweep: kind.l1_norms(work, sweep.coefficients),
    "r2": lambda kind, work, _, sweep: sweep.r2 / sweep.scale,
    "residual": full_residuals,
}


@dataclass(frozen=True)
class Skipped:
    """A training parameter that gave no basis vector."""

    mu: np.ndarray
    reason: str
    failed: bool


@dataclass
class Greedy:
    """Extends a basis. Iterating over `run` does the work.

    Attributes
    ----------
    work
        The model so far. It is whole at any time.
    allowed
        Which training points the truth is known at, if not all.
    required
        Training points that are solved before any is chosen.
    supervised
        Whether the estimate is kept, and may stop the loop or choose for it.
    stop_reason, audited
        Why the loop ended, once it has, and the largest error that the last audit estimated.
    truth_seconds
        The time of each truth solve that has converged.
    """

    kind: Kind
    work: Workspace
    truth: Any
    goal: Goal
    indicator: Indicator
    allowed: np.ndarray | None = None
    required: Iterable[np.ndarray] = ()
    supervised: bool = True
    stop_reason: str = ""
    audited: float = np.inf
    truth_seconds: list[float] = field(default_factory=list)
    _due_below: float = field(init=False)  # the basis's error at which to make the next check
    _clock: float = field(init=False)  # when the present step began

    def run(self) -> Iterator[Step | Skipped]:
        """Yield the outcome of each truth solve."""
        misses: list[tuple[str, float]] = []  # why the last snapshots were left out, and the errors
        self._clock = perf_counter()
        self._due_below = (1 / FAR if self.goal.output_tols else self.goal.tol) / MARGIN
        self._revise(None)
        for required in self.work.state.training.open_among(self.required):
            yield self._step(required, np.nan, [])
        while True:
            retry = self.work.state.training.retry() if self.allowed is None else None
            worst = None
            if retry is None and (self._meets_tol() or self._is_due()):
                worst = self._check()
                if self._is_confirmed():
                    return self._stop(REACHED_TOL)
            if reason := self.kind.is_full(self.work, self.goal) or _gives_up(misses):
                return self._stop(reason)
            if misses:  # the indicator is at a loss, so full residuals choose
                worst = audit(self.kind, self.work, 0).worst
            index, score = self._choose(worst) if retry is None else (retry, np.nan)
            if index is None:
                self._revise(self.tol)
                return self._stop(EXHAUSTED)
            yield self._step(index, score, misses)

    def _step(self, index: int, score: float, misses: list[tuple[str, float]]) -> Step | Skipped:
        """Make the truth solve at a training point, and keep `misses` up to date."""
        mu = self.work.state.training.points[index]
        self._plan_check()
        try:
            growth = self.kind.grown(self._bare, self.truth, index, self.goal, self.tol)
        except fd.ConvergenceError as error:
            self._note_failure(index, error)
            return Skipped(mu, str(error), failed=True)
        self.truth_seconds.append(growth.seconds)
        with progress.despite_earlier_interrupt():
            self._adopt(growth, index, score)
        if not growth.redundant:
            misses.clear()
            return self.work.state.history[-1]
        if self.supervised and growth.sample:
            misses.append((growth.redundant, growth.sample.errors.max()))
        return Skipped(mu, growth.redundant, failed=False)

    @property
    def tol(self) -> float:
        """The fields' error at which the goal is met, or 0 if that is not known or asked for.

        Tolerances of outputs give one only while the model has its outputs.
        """
        if not (self.goal.output_tols and self.work.functionals):
            return self.goal.tol
        factors = self.work.output_factors
        # The errors of a rougher model say little of its outputs'.
        return min(1 / FAR, *(tol / factors[name] for name, tol in self.goal.output_tols.items()))

    @property
    def _bare(self) -> Workspace:
        """The workspace without its outputs, which hold for one basis alone."""
        return self.work.having(functionals=None)

    def _meets_tol(self) -> bool:
        state = self.work.state
        return bool(state.size and 0 < self.tol and estimate.largest_estimate(state) <= self.tol)

    def _is_confirmed(self) -> bool:
        return self._meets_tol() and self.audited <= self.tol

    def _is_due(self) -> bool:
        """Return whether a provisional model's basis is so good that a projection may meet tol."""
        state = self.work.state
        return state.is_provisional and _basis_error(state) <= self._due_below

    def _plan_check(self) -> None:
        """After a check, note how small the basis's error must become for tol to be met."""
        state = self.work.state
        if state.size and self.tol and not state.is_provisional:
            audited = self.audited if np.isfinite(self.audited) else 0
            error = max(estimate.largest_estimate(state), audited, self.tol)
            self._due_below = _basis_error(state) * max(AIM * self.tol / error, 1 / FAR)

    def _stop(self, reason: str) -> None:
        if reason != REACHED_TOL and self.work.state.size and self.supervised:
            self._calibrate()
            # The warning of a missed tol quotes the audit, so that one is not cut short.
            self._audit(np.inf if self.tol else None)
            if self._is_confirmed():  # the last solves have shown more than was known before
                reason = REACHED_TOL
        self.stop_reason = reason

    def _with_field_estimates(self, work: Workspace, pool: Sweep | None = None) -> Workspace:
        """Return a new model with the estimate of its fields, which no audit has seen."""
        work = work.with_state(local_floors=np.zeros_like(work.state.local_floors))
        sizes, self.audited = range(work.state.size, work.state.size + 1), np.inf
        errors = Errors(work.having(functionals=None), self.kind.interpolates)
        return errors.work.having(state=estimate.for_fields(errors, sizes, pool))

    def _estimated(self, work: Workspace, pool: Sweep | None = None) -> Workspace:
        """Return a new model with its estimate, and with its outputs if the goal names them."""
        work = self._with_field_estimates(work, pool)
        sizes = range(work.state.size, work.state.size + 1)
        if not self.goal.output_tols or work.state.is_provisional:
            return work
        work = with_functionals(work.with_state(output_tols=self.goal.output_tols), warn=False)
        errors = OutputErrors(work, self.kind.interpolates)
        return work.having(state=estimate.for_outputs(errors, work.state, sizes))

    def _revise(self, tol: float | None) -> None:
        """Make the model what the goal wants, as far as that takes no truth solve."""
        if (work := self._bare).state.size:
            resized = self.kind.resized(work, self.goal, tol)
            keep = choice.is_allowed(work, self.goal)
            if resized or not keep:
                work = choice.reduced(self.kind, resized or work, self.goal, keep)
            if resized or not keep or self.goal.output_tols:
                self.work = self._estimated(work)

    def _hold_out(self) -> None:
        """Make enough truth solutions that the basis has not seen.

        On finite differences the errors of the greedy steps serve, and spare those solves.
        """
        work, state = self.work, self.work.state
        count = SAMPLES * self.kind.interpolates - len(work.held_out)
        if choice.is_finite_difference(work) and np.isfinite(state.truncations[-1].floor).all():
            count -= len(estimate.greedy_samples(state, state.size))
        is_open = state.training.status == Status.OPEN
        candidates = None if self.allowed is None else state.training.points[self.allowed & is_open]
        for mu in unseen_points(work, count, candidates) if count > 0 else ():
            progress.tick("solving to check the estimate")
            start = perf_counter()
            with suppress(fd.ConvergenceError):
                (vector,) = next(self.kind.solve(work, self.truth, mu)).state
                work = work.with_state(held_points=np.vstack([work.state.held_points, mu]))
                self.work = work = work.having(held_out=np.vstack([work.held_out, vector]))
                self.truth_seconds.append(perf_counter() - start)
                progress.say(f"{'-':>4} held out {work.space.describe(mu)}, to check the estimate")

    def project(self) -> None:
        """Project the model, if it is provisional."""
        if self.work.state.is_provisional:
            self.work = self._with_field_estimates(
                choice.projected(self.kind, self._bare, self.goal)
            )

    def _check(self) -> int | None:
        """Find out whether the model meets tol. Return the point that an audit blames, if any."""
        self._calibrate()
        return self._audit(self.tol) if self._meets_tol() else None

    def _calibrate(self) -> None:
        """Give the model its best method, and an estimate that rests on held-out solutions."""
        self.project()
        self._hold_out()
        self.work = self._estimated(choice.best(self.kind, self.work, self.goal, is_final=True))

    def _audit(self, tol: float | None) -> int | None:
        """Raise the estimate where full residuals call for it. Return the point that they blame."""
        found = audit(self.kind, self.work, tol)
        self.work, self.audited = self.work.with_state(local_floors=found.local_floors), found.error
        return found.worst

    def _choose(self, preferred: int | None) -> tuple[int | None, float]:
        """Return the next training point, and its indicator."""
        state, training = self.work.state, self.work.state.training
        is_open = training.status == Status.OPEN
        usable = is_open if self.allowed is None else is_open & self.allowed
        if state.size == 0:
            shuffled = np.random.default_rng(self.goal.seed).permutation(len(usable))
            return next((int(i) for i in shuffled if usable[i]), None), np.nan
        candidates = np.flatnonzero(usable & training.solvable)
        if preferred is not None and usable[preferred]:
            candidates = np.array([preferred])
        if len(candidates) == 0:
            return None, np.nan
        sweep = state.sweep[candidates]
        with np.errstate(divide="ignore", invalid="ignore"):
            scores = self.indicator(self.kind, self.work, training.points[candidates], sweep)
            # A loop's initial state may be the larger error.
            later = state.truncations[-1].factor.max() * sweep.residual
            scores = scores * np.nan_to_num(sweep.start / later, nan=1, posinf=1).clip(min=1)
        # Distance decides where the scores cannot: among the points whose reduced solve broke
        # down, and among all while there are no spare rows for R2 to see a residual in.
        lost = ~(sweep.finite & np.isfinite(scores))
        lost |= self.indicator is INDICATORS["r2"] and len(training.chosen) == 1
        distances = distance_to(training.unit[candidates], training.unit[~is_open])
        # A POD leaves errors at the runs that it knows, and a run next to one would add nothing.
        if self.kind.interpolates:
            novelty = distances if state.bases else 1
        else:
            novelty = np.sqrt(distances)
        best = first_largest(distances * lost if lost.any() else scores * novelty)
        return int(candidates[best]), float(scores[best])

    def _note_failure(self, index: int, error: Exception) -> None:
        # A loop starts from its initial state, whatever else is known, so it would fail again.
        training = self.work.state.training.marked(index, Status.FAILED, not self.work.script.loop)
        self.work = self.work.with_state(training=training)
        failures = np.count_nonzero(training.status == Status.FAILED)
        if not training.chosen and failures >= min(EARLY_FAILURES, len(training.points)):
            raise fd.ConvergenceError(
                f"The truth solve failed at all {failures} training parameters tried. Check that "
                "the solver converges from the present u, or narrow the ranges. At "
                f"{training.space.describe(training.points[index])}: {error}"
            )

    def _adopt(self, growth: Growth, index: int, score: float) -> None:
        """Reduce the equations on the new basis, and make that the model."""
        before, work, sample = self.work.state, growth.work, growth.sample
        work = work.with_state(samples=work.state.samples + ((sample,) if sample else ()))
        if work.state.size and (sample or not before.size):
            work = choice.for_search(self.kind, work, self.goal, keep=before.size > 0)
            # Whenever the size has doubled, so that comparisons take a bounded share of the time.
            if work.state.size.bit_length() > max(before.size, SAMPLES).bit_length():
                work = choice.best(self.kind, work, self.goal, is_final=False)
            # Between stops, a large training set's own results serve as the pool.
            training = work.state.training
            unused = np.flatnonzero(training.solvable & (training.status == Status.OPEN))
            is_pool = self.kind.interpolates and len(unused) >= POOL
            work = self._estimated(work, work.state.sweep[unused] if is_pool else None)
        if not growth.redundant:
            known = len(before.samplings[-1].rows) * self.kind.interpolates
            step = Step(
                size=work.state.size,
                parameter=work.space.parameters.as_mapping(before.training.points[index]),
                points=work.equations[-1].dofs.positions(work.state.samplings[-1].rows[known:]),
                indicator=score,
                error_estimate=float(before.sweep.estimate[index]) if before.size else np.inf,
                error=float(sample.errors.max()) if sample else 1.0,
                projection_error=float(sample.projection_errors.max()) if sample else 1.0,
                truth_time=growth.seconds,
                total_time=perf_counter() - self._clock,
            )
            work, self._clock = work.with_state(history=(*before.history, step)), perf_counter()
        self.work = work


def _basis_error(state: State) -> float:
    """Return about how well the basis holds the solutions, from the last snapshots that it met."""
    return max((sample.projection_errors.max() for sample in state.samples[-RECENT:]), default=1.0)


def _gives_up(misses: list[tuple[str, float]]) -> str | None:
    """Return why to stop, if the last snapshots added nothing and no others would.

    After the first of them the full residual chose, so one that the model met leaves none worse.
    """
    if len(misses) < 2:
        return None
    reason, error = misses[-1]
    return reason if reason == AT_NOISE or error <= NOISE or len(misses) >= SAMPLES else None
