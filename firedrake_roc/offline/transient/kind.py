"""A time loop: the basis is the POD of all runs so far, and the model is built anew on each."""

from collections.abc import Iterator
from dataclasses import replace
from typing import Any

import numpy as np

from firedrake_roc.backend.parallel import shared_out
from firedrake_roc.offline.errors import nodal_errors, watched_states
from firedrake_roc.offline.goal import IN_SPAN, REACHED_SIZE, Goal
from firedrake_roc.offline.kind import Growth
from firedrake_roc.offline.reducing import Samplers, reduced_anew
from firedrake_roc.offline.transient import moments
from firedrake_roc.offline.transient.recording import record
from firedrake_roc.offline.tuning import NEAR, NOISE, SAMPLES
from firedrake_roc.online.data import Truncation
from firedrake_roc.online.engine import Engine, Moment, Sweep
from firedrake_roc.reduction import engines, methods
from firedrake_roc.reduction.nodes import rows_of
from firedrake_roc.reduction.scaling import Scaling
from firedrake_roc.reduction.state import ErrorSample, TestSpace
from firedrake_roc.reduction.training_set import Status
from firedrake_roc.reduction.workspace import Workspace
from firedrake_roc.script.staleness import Watch
from firedrake_roc.truth.runs import Pass, TruthRunner

# The basis grows until it fits the known runs this much better than it fitted the new one.
_GAIN = 30
# And no further than this far below tol, since the estimate and the model both lie above it.
HEADROOM = 20
# Small enough for differences of the model to be smooth.
NEWTON_TOLERANCE = 1e-10
# Reduced runs at other parameters that the rule is fitted to as well, and the steps of each.
_OTHER_RUNS, _OTHER_STEPS = 12, 8


def _known_states(work: Workspace) -> np.ndarray:
    """Return the coordinates of each watched slot at each known step, in its own unit."""
    states = work.state.coordinates[:, work.schedule.ends] / work.units[work.schedule.watched, None]
    return states.reshape(-1, states.shape[-1])


def levels_of(work: Workspace) -> np.ndarray:
    """Return about the largest error of the known runs' projections, for each size from 0 to R."""
    squares = (_known_states(work) * (work.state.peaks / work.scales).max(axis=1)) ** 2
    return np.append(np.sqrt(np.cumsum(squares[:, ::-1], axis=1).max(axis=0)[::-1]), 0)


def _size_for(work: Workspace, goal: Goal, target: float, least: int) -> int:
    """Return the smallest size, of at least `least`, that fits the known runs to a target."""
    size = int(np.argmax(levels_of(work) <= target))
    return max(1, min(max(size, least), max(goal.max_size, work.state.size), len(work.vectors)))


def _sweeper(work: Workspace) -> Engine:
    tolerance = 1e-2 * levels_of(work)[work.state.size] / max(1, work.script.steps)
    return engines.sweeper(work, float(np.clip(tolerance, 1e-11, 1e-7)))


def _linearised(work: Workspace) -> Workspace:
    """Return the workspace with its equations' rows measured in the middle of the first run."""
    plan, scalings = work.compiled.plan, []
    work = work.having(readings=tuple(rows_of(work, read) for read in work.compiled.readings))
    early = work.schedule.opening
    steps = np.union1d(early, np.clip((plan.steps + 1) // 2, len(early), plan.steps))
    steps = work.schedule.with_all_equations(steps)
    found = {m.equation: m for solves in moments.known_solves(work, 0, steps) for m in solves}
    linearisations = tuple(found[number] for number in range(len(work.equations)))
    for equation, moment in zip(work.equations, linearisations):
        work.visit(moment)
        scalings.append(Scaling(equation, moment.values))
    return work.having(scalings=tuple(scalings), linearisations=linearisations)


def of_size(work: Workspace, size: int) -> Workspace:
    """Return the workspace with the leading modes as its basis."""
    relative = work.state.peaks / work.scales
    truncations = [Truncation.uncalibrated(relative[:n]) for n in range(1, size + 1)]
    truncations = [replace(t, tolerance=NEWTON_TOLERANCE, units=work.units) for t in truncations]
    tests = tuple(each[:0] for each in work.test_functions)
    return _linearised(work.with_state(truncations=tuple(truncations)).having(test_functions=tests))


def _sample(old: Workspace, work: Workspace, index: int, rotations: np.ndarray) -> ErrorSample:
    """Measure the old model, and its basis, against the run that they had not seen."""
    run, mu = work.state.coordinates[-1][work.schedule.ends], old.state.training.points[[index]]
    predicted, gaps = watched_states(old, _sweeper(old).coefficients(mu))[0], np.array([run, run])
    for k, slot in enumerate(work.schedule.watched):
        rotation = rotations[work.script.layout.slots[slot].group]
        gaps[0, :, k] -= predicted[:, k] @ rotation
        gaps[1, :, k] -= run[:, k] @ np.linalg.pinv(rotation, rcond=1e-10) @ rotation
    errors, best = nodal_errors(work, gaps)
    return ErrorSample(old.state.size, errors, best, old.state.sweep.residual[index])


def target_after(sample: ErrorSample | None, tol: float) -> float:
    """Return how well the known runs are to be fitted, given the errors at the last one."""
    return max((sample.projection_errors.max() if sample else 1) / _GAIN, tol / HEADROOM)


class Transient:
    """The `Kind` of a time loop, which describes these methods."""

    interpolates = False

    def __init__(self, watch: Watch) -> None:
        self._watch = watch

    def truth(self, work: Workspace) -> TruthRunner:
        return TruthRunner(work.compiled, self._watch)

    def solve(self, work: Workspace, truth: Any, mu: np.ndarray) -> Iterator[Pass]:
        return truth.run(mu, work.signals_at(mu))

    def grown(self, work: Workspace, truth: Any, index: int, goal: Goal, tol: float) -> Growth:
        old, training, n = work, work.state.training, work.state.size
        work, rotations, seconds = record(work, truth, training.points[index], goal)
        if not len(work.vectors):
            training = training.marked(index, Status.REDUNDANT)
            return Growth(old.with_state(training=training), None, seconds, IN_SPAN)
        work, sample = work.with_state(training=training.marked(index, Status.CHOSEN)), None
        if work.script.inputs:  # a file must not depend on how signals are generated
            point = training.points[[index]]
            fixed = work.state.signals.with_fixed(point, work.signals_at(point[0])[None])
            work = work.with_state(signals=fixed)
        if n:
            sample = _sample(old, work, index, rotations[:, :n])
            onto = rotations[[slot.group for slot in work.script.layout.slots], :n]
            points, engine = moments.spread_points(old, _OTHER_RUNS), _sweeper(old)
            visited = moments.rare_moments(old, engine, _OTHER_RUNS * _OTHER_STEPS)
            if work.script.steps:
                visited += moments.reduced_moments(old, engine, points, _OTHER_STEPS)
            turned = (replace(m, state=np.einsum("sn,snr->sr", m.state, onto)) for m in visited)
            work = work.having(visited=tuple(turned))
        size = _size_for(work, goal, target_after(sample, tol), n + 2)
        return Growth(of_size(work, size), sample, seconds)

    def resized(self, work: Workspace, goal: Goal, tol: float | None) -> Workspace | None:
        state = work.state
        # With no run left to make, the spare modes are all that there is to add.
        size = state.size if tol is None else _size_for(work, goal, tol / HEADROOM, state.size)
        # A model from format version 2 was fitted to the largest slot of each field.
        drift = (work.units / state.truncations[-1].units)[work.schedule.watched]
        if size == state.size and np.maximum(drift, 1 / drift).max() < NEAR:
            return None
        history = (*state.history[:-1], replace(state.history[-1], size=size))
        return of_size(work.with_state(history=history), size)

    def is_full(self, work: Workspace, goal: Goal) -> str | None:
        state, runs = work.state, len(work.state.history)
        # Fewer runs cannot have tried both ends of each parameter.
        if runs < 2 + np.clip(2 * work.space.free.sum(), 1, SAMPLES):
            return None
        missed = state.history[-1].projection_error
        if state.size < goal.max_size:
            return IN_SPAN if state.size == len(work.vectors) and missed < NOISE else None
        known = state.coordinates[:, work.schedule.ends] * (
            np.arange(len(work.vectors)) >= state.size
        )
        is_settled = missed <= NEAR * nodal_errors(work, known).max() + NOISE
        # Where every run brings something new, as a travelling wave does, it never settles.
        return REACHED_SIZE if is_settled or runs > (SAMPLES + goal.max_size) // 2 else None

    def reduced(self, work: Workspace, spaces: tuple[TestSpace, ...]) -> Workspace:
        samplers = Samplers(moments.known_moments, moments.row_samples, moments.rule_samples)
        work = reduced_anew(work, spaces, samplers, max(levels_of(work)[work.state.size], NOISE))
        return work.with_state(sweep=self.sweep(work, work.state.training.points, np.zeros(0)))

    def resumed(self, work: Workspace) -> Workspace:
        return _linearised(work) if work.state.bases else methods.rebuilt(_linearised(work))

    def sweep(self, work: Workspace, points: np.ndarray, guesses: np.ndarray) -> Sweep:
        engine = _sweeper(work)
        records = shared_out(work.comm, len(points), lambda mine: engine.sweep(points[mine]))
        return Sweep.from_records(engine.layout, records)

    def l1_norms(self, work: Workspace, coefficients: np.ndarray) -> np.ndarray:
        known = np.abs(_known_states(work)[:, : work.state.size]).max(axis=0)
        return (np.abs(coefficients) / known.clip(min=1e-14)).mean(axis=1)

    def solves(self, work: Workspace, mu: np.ndarray, coefficients: np.ndarray) -> list[Moment]:
        return moments.reduced_moments(work, _sweeper(work), mu[None], _OTHER_STEPS)
