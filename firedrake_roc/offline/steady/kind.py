"""A steady problem: the basis grows by one snapshot at a time, as in Algorithm 1."""

from collections.abc import Iterator
from dataclasses import replace
from functools import partial
from typing import Any

import numpy as np
from scipy.linalg import solve_triangular

from firedrake_roc.offline.goal import REACHED_SIZE, Goal
from firedrake_roc.offline.kind import Growth
from firedrake_roc.offline.steady import step
from firedrake_roc.offline.steady.branches import sweep_on_branch
from firedrake_roc.offline.steady.snapshots import (
    error_level,
    error_sample,
    field_of,
    known_solutions,
    nearest_snapshots,
    solved_from,
    sweep_tolerance,
)
from firedrake_roc.offline.tuning import FAR, HIGH, ROUND_OFF, SAMPLES
from firedrake_roc.online.engine import Moment, Sweep
from firedrake_roc.ranges.geometry import between
from firedrake_roc.ranges.neighbours import nearest
from firedrake_roc.reduction import engines, methods
from firedrake_roc.reduction.scaling import Scaling
from firedrake_roc.reduction.state import ErrorSample, State, TestSpace
from firedrake_roc.reduction.workspace import ShelvedProjection, Workspace
from firedrake_roc.script.staleness import Watch
from firedrake_roc.truth.calls import CallSolver
from firedrake_roc.truth.runs import Pass
from firedrake_roc.truth.solver import TruthSolver

# The rule may cost this share of the last projection error, which is that of a smaller basis,
# or less where each vector gains much.
_RULE_SHARE = 1 / 10
# A rougher rule saves few cells, and a finer one is below the truth solver's noise.
_RULE_LIMITS = 1e-11, 1e-3
# The loosest stopping tolerance: first differences then still agree with the gradients.
# `estimate.py` tightens it for accurate fields and outputs.
_SMOOTH = 1e-8


def _rule_samples(work: Workspace, guesses: np.ndarray, count: int) -> list[Moment]:
    """Return the snapshots, and then reduced solutions that are spread over the range."""
    state, training = work.state, work.state.training
    spread = training.spread(np.isfinite(guesses).all(axis=1), count - state.size)
    moments = known_solutions(state) + [
        Moment(0, training.points[k], guesses[k][None]) for k in spread
    ]
    unit, states = training.unit[[*training.chosen, *spread]], np.array([m.state for m in moments])
    # A small training set is filled in, so that the rule holds between its points too.
    extra = between(unit, max(0, count - len(moments)))
    distances, near = nearest(extra, unit, 2)
    for point, weights, pair in zip(extra, 1 / (distances + 1e-12), near):
        moments.append(Moment(0, work.space.from_unit(point), np.average(states[pair], 0, weights)))
    return moments


def _guesses(state: State) -> np.ndarray:
    """Return the last sweep's coefficients in the present basis, or NaN where there are none."""
    guesses = np.full((len(state.training.points), state.size), np.nan)
    if len(state.sweep.r2):
        known = state.sweep.coefficients[state.sweep.finite]
        guesses[state.sweep.finite] = np.pad(known, [(0, 0), (0, state.size - known.shape[1])])
    guesses[list(state.training.chosen)] = state.coordinates[:, 0]
    return guesses


def _switched(work: Workspace, space: TestSpace) -> Workspace:
    """Return the workspace set to another test space, with what is shelved of that space."""
    (sampling,), (tests,), shelved = work.state.samplings, work.test_functions, work.shelved
    work = methods.with_space(work, 0, space).having(shelved=None)
    if not space:
        return work.having(shelved=ShelvedProjection(sampling.test_space, tests, sampling.rule))
    # Collocation has left its tight stopping tolerances in the smaller models.
    truncations = tuple(replace(each, tolerance=_SMOOTH) for each in work.state.truncations)
    work = work.with_state(truncations=truncations)
    if shelved and shelved.test_space == space:
        state = work.state.with_sampling(0, rule=shelved.rule)
        return work.having(state=state, test_functions=(shelved.test_functions,))
    training = work.state.training
    middle = np.linalg.norm(training.unit[list(training.chosen)] - 0.5, axis=1).round(9).argmin()
    work = work.with_state(linearised_at=int(middle))
    return work.having(linearisations=(known_solutions(work.state)[middle],))


def _projected(work: Workspace, guesses: np.ndarray) -> Workspace:
    """Project the equation, with a quadrature rule that holds near some reduced solutions."""
    state = work.state
    first = float(work.space.free.any())  # or else one snapshot is all that there is
    recent = [first, *(sample.projection_errors.max() for sample in state.samples)][-4:]
    level = max(min(recent[-2:]), ROUND_OFF)
    decay = (level / max(level, *recent)) ** (1 / max(1, len(recent) - 1))
    tol = float(np.clip(level * min(_RULE_SHARE, decay**2 / 3), *_RULE_LIMITS))
    if state.size == 1:
        guesses = state.coordinates[nearest_snapshots(work, state.training.points), 0]
    return methods.projected(work, 0, partial(_rule_samples, work, guesses), level, tol)


def _have_moved(state: State, guesses: np.ndarray) -> bool:
    """Return whether many of a sweep's solutions lie far from the guesses that it began with."""
    gaps = (state.sweep.coefficients - guesses)[state.sweep.finite]
    distances = np.linalg.norm(gaps * state.truncations[-1].amplitude, axis=1)
    return bool(np.count_nonzero(~(distances < 1 / FAR)) > (1 - HIGH) * len(distances))


class Steady:
    """The `Kind` of a steady problem, which describes these methods."""

    interpolates = True

    def __init__(self, watch: Watch) -> None:
        self._watch = watch

    def truth(self, work: Workspace) -> TruthSolver:
        return (CallSolver if work.script.plain else TruthSolver)(work.equations[0], self._watch)

    def solve(self, work: Workspace, truth: Any, mu: np.ndarray) -> Iterator[Pass]:
        start = nearest(work.space.to_unit(mu[None]), work.state.training.unit)[1][:, 0]
        sweep = self.sweep(work, mu[None], work.state.sweep.coefficients[start])
        vector = solved_from(work, truth, mu, sweep).vector
        yield Pass(0, [vector], work.dofs.maxima(vector))

    def grown(self, work: Workspace, truth: Any, index: int, goal: Goal, tol: float) -> Growth:
        return step.grown(work, truth, index, goal)

    def resized(self, work: Workspace, goal: Goal, tol: float | None) -> None:
        return None

    def is_full(self, work: Workspace, goal: Goal) -> str | None:
        return REACHED_SIZE if work.state.size >= goal.max_size else None

    def reduced(self, work: Workspace, spaces: tuple[TestSpace, ...]) -> Workspace:
        (space,), guesses, level = spaces, _guesses(work.state), error_level(work.state)
        if is_new := space != work.state.samplings[0].test_space:
            work = _switched(work, space)
        # Rough collocation converges only linearly, and must go further to be smooth in mu.
        smooth = _SMOOTH if space else ROUND_OFF / max(level, 1e-4)
        tolerance = max(min(level / 30, smooth), ROUND_OFF)
        work = self._swept(
            work.having(state=work.state.with_truncation(tolerance=tolerance)), guesses
        )
        if not is_new:
            return work
        # The rule was fitted near another method's solutions, which may have been far off.
        if work.state.samplings[0].rule and _have_moved(work.state, guesses):
            work = self._swept(work, work.state.sweep.coefficients)
        return work.with_state(samples=self._met_again(work))

    def _swept(self, work: Workspace, guesses: np.ndarray) -> Workspace:
        """Return the workspace with its equation reduced, and solved on the training set."""
        work = methods.guarded(_projected(work, guesses) if work.state.is_projected else work)
        return work.with_state(sweep=self.sweep(work, work.state.training.points, guesses))

    def _met_again(self, work: Workspace) -> tuple[ErrorSample, ...]:
        """Return the samples that the last steps would have met under the present method."""
        state, samples = work.state, []
        for size in range(max(1, state.size - SAMPLES), state.size):
            mu, known = state.training.snapshots[size], state.coordinates[size, 0]
            engine = engines.sweeper(work, sweep_tolerance(state), size)
            sweep = Sweep.from_records(engine.layout, engine.sweep(mu[None], known[:size]))
            residual = work.residual(Moment(0, mu, np.nan_to_num(sweep.coefficients)))
            best = state.peaks[size] * abs(known[size]) / work.scales
            samples.append(error_sample(work, sweep, field_of(work, known), best, residual))
        return (*samples, *(s for s in state.samples if s.size == state.size))

    def resumed(self, work: Workspace) -> Workspace:
        (store, chooser), state, (equation,) = step.stores(work), work.state, work.equations
        store.array, snapshots = work.vectors, known_solutions(state)
        work.visit(snapshots[0])
        scalings = (Scaling(equation, snapshots[0].values),)
        linearisations = (snapshots[state.linearised_at],)
        work = work.having(scalings=scalings, linearisations=linearisations)
        work = work if state.bases else methods.rebuilt(work)
        weights, rows = work.row_weights(), state.samplings[0].point_set(from_residual=True)
        for count, (c, known) in enumerate(zip(state.predictions[1:][: len(rows)], snapshots[1:])):
            chooser.eliminate(
                rows[:count], equation.residual(field_of(work, c), known.values), weights
            )
        return work

    def sweep(self, work: Workspace, points: np.ndarray, guesses: np.ndarray) -> Sweep:
        state, near = work.state, nearest_snapshots(work, points)
        engine = engines.sweeper(work, sweep_tolerance(state))
        snapshots = state.coordinates[near, 0]
        # Branches are told apart by Jacobians, and the wide basis of several has none.
        has_branches = not (work.equations[0].linear or state.bases)
        origins = state.training.snapshots[near] if has_branches else None
        return sweep_on_branch(work.comm, engine, work.space, points, guesses, snapshots, origins)

    def l1_norms(self, work: Workspace, coefficients: np.ndarray) -> np.ndarray:
        snapshots = work.state.coordinates[:, 0].T
        return np.abs(solve_triangular(snapshots, coefficients.T, check_finite=False)).sum(axis=0)

    def solves(self, work: Workspace, mu: np.ndarray, coefficients: np.ndarray) -> list[Moment]:
        return [Moment(0, mu, coefficients[None])]
