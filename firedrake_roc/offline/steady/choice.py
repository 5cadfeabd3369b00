"""When a steady problem changes from collocation to projection, and what follows from it."""

from contextlib import suppress
from dataclasses import replace
from functools import partial
from typing import TYPE_CHECKING

import numpy as np

from firedrake_roc.offline import methods
from firedrake_roc.offline.goal import Goal
from firedrake_roc.offline.state import Tests
from firedrake_roc.offline.steady.calibration import calibrated
from firedrake_roc.offline.steady.trials import replayed
from firedrake_roc.online.engine import Moment
from firedrake_roc.ranges.geometry import between
from firedrake_roc.ranges.neighbours import nearest
from firedrake_roc.truth.adjoint import NoAdjointError

if TYPE_CHECKING:
    from firedrake_roc.offline.steady.workspace import SteadyWorkspace

# Collocation is given up when the last three errors, in the geometric mean, are this many times
# those of the basis, or when the last one alone is the second number times. The worst error over
# the range is then about ten times too large. The first few steps have too few rows to tell.
_EXCESS, _SPIKE, _FIRST_JUDGED = 5.5, 20.0, 3
# On finite differences the worst is nearer to the mean, and projection costs much more.
_NODAL_PATIENCE = 1.6
# The rule may cost this share of the last projection error, which is that of a smaller basis,
# or less where each vector gains much.
_RULE_SHARE = 1 / 10
# A rougher rule saves few cells, and a finer one is below the truth solver's noise.
_RULE_LIMITS = 1e-11, 1e-3


def falls_short(errors: list[tuple[float, float]], patience: float) -> bool:
    """Return whether collocation is far worse than its basis, from each step's two errors."""
    ratios = [min(error / level / patience, 1e3) for error, level in errors[_FIRST_JUDGED:]][-3:]
    return bool(ratios) and bool(ratios[-1] > _SPIKE or np.prod(ratios) > _EXCESS**3)


def _samples(work: "SteadyWorkspace", guesses: np.ndarray, count: int) -> list[Moment]:
    """Return the snapshots, and then reduced solutions that are spread over the range."""
    state, space = work.state, work.space
    moments, spread = work.snapshot_moments(), work.spread_points(count - state.size)
    unit = space.to_unit(state.training_set[[*state.chosen, *spread]])
    rows = np.vstack([state.coordinates, guesses[spread]])
    moments += [Moment(0, state.training_set[k], guesses[k][None]) for k in spread]
    # A small training set is filled in, so that the rule holds between its points too.
    extra = between(unit, max(0, count - len(moments)))
    distances, near = nearest(extra, unit, 2)
    for point, weights, pair in zip(extra, 1 / (distances + 1e-12), near):
        moments.append(
            Moment(0, space.from_unit(point), (weights @ rows[pair] / weights.sum())[None])
        )
    return moments


def reduced_anew(
    work: "SteadyWorkspace",
    projects: bool,
    projection_errors: list[float],
    tests: Tests = Tests.NONE,
) -> "SteadyWorkspace":
    """Return the workspace under a method, swept and calibrated. Its rows must be sampled."""
    state, changes = work.state, projects != work.state.is_projected or bool(tests)
    guesses = np.full((len(state.training_set), state.size), np.nan)
    if len(state.sweep.r2):
        known = state.sweep.coefficients[state.sweep.finite]
        guesses[state.sweep.finite] = np.pad(known, [(0, 0), (0, state.size - known.shape[1])])
    guesses[list(state.chosen)] = state.coordinates
    if changes:
        middle = np.linalg.norm(work.space.to_unit(state.snapshot_parameters) - 0.5, axis=1)
        work = methods.unprojected(
            work.having(state=replace(state, pivot=int(middle.round(9).argmin()))), 0
        )
        work.state = work.state.with_sampling(0, tests=tests)
    if projects:
        level = min(projection_errors[-2:])
        recent = projection_errors[-4:]
        decay = (level / max(recent)) ** (1 / max(1, len(recent) - 1))
        tol = float(np.clip(level * min(_RULE_SHARE, decay**2 / 3), *_RULE_LIMITS))
        # Collocation's solutions may be far off, so a second fit starts from the first one's.
        for _ in range(1 + changes):
            starts = np.where(
                np.isfinite(guesses), guesses, work.nearest_coordinates(state.training_set)
            )
            work = methods.projected(work, 0, partial(_samples, work, starts), level, tol)
            work = methods.guarded(work)
            work.state = replace(work.state, sweep=work.sweep(state.training_set, guesses))
            guesses = work.state.sweep.coefficients
    else:
        work = methods.guarded(work)
        work = work.having(state=replace(work.state, sweep=work.sweep(state.training_set, guesses)))
    if changes:
        work.state = replace(work.state, trials=replayed(work))
    return work.having(state=calibrated(work.state))


def by_best_method(
    work: "SteadyWorkspace", goal: Goal, errors: list[tuple[float, float]]
) -> "SteadyWorkspace":
    """Return `reduced_anew`, given the error and the projection error that each step met."""
    projects, levels = methods.must_project(work, goal), [level for _, level in errors]
    patience = _NODAL_PATIENCE if work.equations[0].is_finite_difference else 1
    if not projects and goal.method == "auto" and falls_short(errors, patience):
        with suppress(NoAdjointError):
            rival = reduced_anew(work, True, levels)
            # Test functions from one parameter can fail at far ones, so see that they do better.
            theirs = [trial.errors.max() for trial in rival.state.trials[-3:]]
            if theirs and np.prod(theirs) < np.prod([e for e, _ in errors[-len(theirs) :]]):
                return rival
    return reduced_anew(work, projects, levels)
