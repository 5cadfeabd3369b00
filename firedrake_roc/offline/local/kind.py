"""Local bases for either kind of problem, after Amsallem, Zahr and Farhat.

Truth solves go on growing one wide basis. The equations are reduced on small PODs within it.
"""

from collections.abc import Iterator
from dataclasses import replace
from typing import Any

import numpy as np

from firedrake_roc.offline.goal import IN_SPAN, REACHED_BASES, REACHED_SIZE, Goal
from firedrake_roc.offline.kind import Growth, Kind
from firedrake_roc.offline.local.moments import LocalMoments
from firedrake_roc.offline.reducing import reduced_anew
from firedrake_roc.offline.transient.kind import (
    HEADROOM,
    NEWTON_TOLERANCE,
    levels_of,
    of_size,
    target_after,
)
from firedrake_roc.offline.transient.recording import most_modes
from firedrake_roc.offline.tuning import FAR, NEAR, NOISE, SAMPLES
from firedrake_roc.online.engine import Moment, Sweep
from firedrake_roc.reduction import local
from firedrake_roc.reduction.partition import Group, Partitioner, first_bases
from firedrake_roc.reduction.state import LocalBasis, Sampling, TestSpace
from firedrake_roc.reduction.training_set import Status
from firedrake_roc.reduction.workspace import Workspace
from firedrake_roc.truth.runs import Pass

_MORE = 1.3  # the factor by which the number of bases grows at a time
_SLACK = 0.2  # the share of a steady basis's members that may wait for it to be reduced again


def _level(work: Workspace) -> float:
    """Return about the largest error of the known solutions, each in its own basis."""
    return max(basis.level for basis in work.state.bases)


def _groups(work: Workspace, goal: Goal, target: float) -> tuple[list[Group], int]:
    """Return the fewest groups that fit the known solutions to a target, and their least size."""
    count, size = max(2, len(work.state.bases)), work.state.model_size if work.state.bases else 1
    partitioner = Partitioner(work, min(max(goal.max_size, size), work.state.size))
    while True:
        groups = partitioner.split(count)
        levels = np.max([group.levels for group in groups], axis=0)
        if levels[-1] <= target or count >= goal.max_bases:
            break
        count = min(goal.max_bases, int(np.ceil(_MORE * count)))
    # A steady basis must hold its neighbours too, since its own members are few.
    is_smaller = levels[-1] <= target and work.script.steps
    return groups, max(size, int(np.argmax(levels <= target))) if is_smaller else len(levels) - 1


def _is_alike(before: LocalBasis, now: LocalBasis, slack: float) -> bool:
    """Return whether a steady basis has all but a share of the members that it should have."""
    if before.size != now.size or not np.array_equal(before.centre, now.centre):
        return False
    if (now.magnitudes > (1 + slack) * before.magnitudes).any():
        return False
    return np.isin(now.members[:, 0], before.members[:, 0], invert=True).mean() <= slack


def _partitioned(work: Workspace, goal: Goal, target: float, slack: float = _SLACK) -> Workspace:
    """Return the workspace with new local bases. Steady ones that hardly change are kept."""
    if work.script.loop:
        work = of_size(work, max(work.state.size, int(np.argmax(levels_of(work) <= target / FAR))))
    groups, size = work.comm.bcast(_groups(work, goal, target))
    fresh = tuple(Sampling(test_space=each.test_space) for each in work.state.samplings)
    magnitudes = work.state.magnitudes
    bases = [
        LocalBasis(g.frames[:, :size], g.centre, g.members, g.levels[size], magnitudes, fresh)
        for g in groups
    ]
    models: list[Any] = [None] * len(bases)
    # A steady basis only gains vectors, while a POD turns with each run.
    for k, (before, model) in enumerate(zip(work.state.bases[: len(bases)], work.local)):
        if not work.script.loop and _is_alike(before, bases[k], slack):
            grown = [(0, 0), (0, 0), (0, work.state.size - before.frames.shape[2])]
            bases[k], models[k] = replace(before, frames=np.pad(before.frames, grown)), model
    work = local.without_equations(work.with_state(bases=tuple(bases)))
    state = work.state.with_truncation(tolerance=NEWTON_TOLERANCE)
    return work.having(state=state, local=tuple(models))


def _is_hopeless(work: Workspace, goal: Goal, error: float) -> bool:
    """Return whether one basis of the largest size misses a loop's known runs by some error."""
    levels = levels_of(work) if work.script.loop else np.zeros(1)
    return levels[min(max(goal.max_size, work.state.size), len(levels) - 1)] > error


def _without_ratios(samples: tuple) -> tuple:
    """Return samples of one basis as ones from which the estimate of several learns nothing."""
    return tuple(replace(sample, residual=0.0) for sample in samples)


def with_whole_runs(work: Workspace, goal: Goal) -> Workspace:
    """Return the workspace, or an empty one if it has kept too little of its runs for the goal."""
    state, target = work.state, max(goal.tol, NOISE) / HEADROOM
    is_cut = state.lost > target and len(work.vectors) < most_modes(work, goal)
    if state.bases or goal.max_bases == 1 or not (is_cut and _is_hopeless(work, goal, target)):
        return work
    status, empty = state.training.status.copy(), Workspace.empty(work.compiled)
    status[status == Status.CHOSEN] = Status.OPEN
    training = replace(state.training, status=status, chosen=())
    return empty.with_state(
        training=training, signals=state.signals, local_floors=state.local_floors
    )


class Local:
    """A `Kind`, which describes these methods, that lets another one have several bases."""

    def __init__(self, kind: Kind) -> None:
        self._kind, self.interpolates = kind, kind.interpolates

    def truth(self, work: Workspace) -> Any:
        return self._kind.truth(work)

    def solve(self, work: Workspace, truth: Any, mu: np.ndarray) -> Iterator[Pass]:
        return self._kind.solve(work, truth, mu)

    def grown(self, work: Workspace, truth: Any, index: int, goal: Goal, tol: float) -> Growth:
        is_full = bool(work.state.size) and self._kind.is_full(work, goal) == REACHED_SIZE
        growth = self._kind.grown(work, truth, index, goal, tol)
        new, sample = growth.work, growth.sample
        target = tol / HEADROOM or target_after(sample, 0)
        if growth.redundant or (goal.max_bases == 1 and not work.state.bases):
            return growth
        if work.state.bases:
            # If the bases are why the estimate misses tol, no further run would help.
            is_seen = work.script.loop and sample and sample.errors.max() < FAR * _level(work)
            target = min(target, _level(work) / NEAR) if is_seen else target
            return replace(growth, work=_partitioned(new, goal, target))
        if not (is_full or _is_hopeless(new, goal, tol or target)):
            return growth
        new = _partitioned(new.with_state(samples=_without_ratios(new.state.samples)), goal, target)
        return replace(growth, work=new, sample=sample and _without_ratios((sample,))[0])

    def resized(self, work: Workspace, goal: Goal, tol: float | None) -> Workspace | None:
        target, bases = (goal.tol if tol is None else tol) / HEADROOM, work.state.bases
        if bases:
            has_room = len(bases) < goal.max_bases or bases[0].size < goal.max_size
            is_due = (has_room and _level(work) > target) or (self.interpolates and tol is not None)
            return _partitioned(work, goal, target, 0) if is_due else None
        if tol is None or goal.max_bases == 1 or not _is_hopeless(work, goal, target):
            return self._kind.resized(work, goal, tol)
        work = work.with_state(samples=_without_ratios(work.state.samples))
        return _partitioned(work, goal, target)

    def is_full(self, work: Workspace, goal: Goal) -> str | None:
        state = work.state
        if not state.bases:
            reason = self._kind.is_full(work, goal)
            return None if reason == REACHED_SIZE and goal.max_bases > 1 else reason
        count = SAMPLES if self.interpolates else 2  # a run shows many states
        unseen = [sample for sample in state.samples if sample.residual][-count:]
        if len(unseen) < count:
            return None
        missed, size = max(sample.errors.max() for sample in unseen), state.model_size
        if max(missed, _level(work)) < NOISE:
            return IN_SPAN
        may_split = _MORE * len(state.bases) < goal.max_bases
        may_grow = size < min(goal.max_size, state.size)
        is_settled = missed <= FAR * _level(work) and not (may_split or may_grow)
        is_spent = len(state.history) > 2 * size * len(state.bases)
        return REACHED_BASES if is_settled or is_spent else None

    def reduced(self, work: Workspace, spaces: tuple[TestSpace, ...]) -> Workspace:
        if not work.state.bases:
            return self._kind.reduced(work, spaces)
        state, bases, models = work.state, list(work.state.bases), list(work.local)
        for number, space in enumerate((TestSpace.NODAL,) * work.script.first + spaces):
            if space != state.samplings[number].test_space:
                state, models = state.with_sampling(number, test_space=space), [None] * len(models)
        work, points = work.having(state=state), state.training.points
        served = first_bases(work, np.array([basis.centre for basis in bases]), points)
        # Between the known solutions, the error is larger than at them.
        unseen = [sample.errors.max() for sample in state.samples[-1:] if self.interpolates]
        level = max(_level(work), NOISE, *unseen)
        for k in (k for k, model in enumerate(models) if model is None):
            moments = LocalMoments(work, bases[k], served == k)
            basis = replace(bases[k], linearisations=moments.linearisations)
            own = reduced_anew(local.workspace_of(work, basis), spaces, moments.samplers, level)
            bases[k], models[k] = local.finished(basis, own)
        work = work.with_state(bases=tuple(bases)).having(local=tuple(models))
        guesses, known = np.full((len(points), state.size), np.nan), state.sweep.coefficients
        if self.interpolates:
            guesses = np.pad(known, [(0, 0), (0, state.size - known.shape[1])])
        return work.with_state(sweep=self.sweep(work, points, guesses))

    def resumed(self, work: Workspace) -> Workspace:
        return self._kind.resumed(work)

    def sweep(self, work: Workspace, points: np.ndarray, guesses: np.ndarray) -> Sweep:
        return self._kind.sweep(work, points, guesses)

    def l1_norms(self, work: Workspace, coefficients: np.ndarray) -> np.ndarray:
        return self._kind.l1_norms(work, coefficients)

    def solves(self, work: Workspace, mu: np.ndarray, coefficients: np.ndarray) -> list[Moment]:
        return self._kind.solves(work, mu, coefficients)
