"""One greedy step of a steady problem: lines 5 to 9 of the paper's Algorithm 1.

`greedy.py` has swept the training set, in line 4, and chosen the parameter. The first step, from an
empty basis, is lines 1 and 2. Unlike the paper's, the basis is orthogonal, so the eliminations of
lines 6 and 8 serve only to choose points, in `reduction/points.py`. docs/paper.md says why.
"""

from dataclasses import dataclass, replace
from time import perf_counter
from typing import Any

import numpy as np

from firedrake_roc.offline.goal import AT_NOISE, IN_SPAN, Goal
from firedrake_roc.offline.kind import Growth
from firedrake_roc.offline.steady.snapshots import (
    error_sample,
    field_of,
    known_solutions,
    solved_from,
    sweep_tolerance,
)
from firedrake_roc.offline.tuning import NEAR, ROUND_OFF, SAMPLES, STOPPING_SHARE
from firedrake_roc.online.data import Truncation
from firedrake_roc.online.engine import Moment, Sweep
from firedrake_roc.reduction import engines, methods
from firedrake_roc.reduction.basis import VectorStore, field_products, project
from firedrake_roc.reduction.points import PointChooser
from firedrake_roc.reduction.scaling import Scaling
from firedrake_roc.reduction.state import ErrorSample
from firedrake_roc.reduction.training_set import Status
from firedrake_roc.reduction.workspace import Workspace
from firedrake_roc.truth.continuation import Snapshot


@dataclass(frozen=True)
class _Split:
    """A snapshot, as its projection on the basis and a remainder."""

    coefficients: np.ndarray
    remainder: np.ndarray
    errors: np.ndarray  # the remainder's relative size, in each field


@dataclass(frozen=True)
class _Prediction:
    """The reduced solution at the new parameter, from the model that has not seen its snapshot."""

    coefficients: np.ndarray
    residual: np.ndarray  # at all rows
    is_solved: bool  # or else it is only some state off the solution, to show which rows respond
    sample: ErrorSample | None


def grown(before: Workspace, truth: Any, index: int, goal: Goal) -> Growth:
    """Solve in full at a training point, and add a basis vector and two collocation points."""
    mu, start = before.state.training.points[index], perf_counter()
    snapshot = _truth_solution(before, truth, index)  # line 5
    seconds = perf_counter() - start
    # If the snapshot is left out, the old model stays, with its own scales.
    left_out = _marked(before, index, Status.REDUNDANT)
    if not (before.state.size or before.dofs.maxima(snapshot.vector).any()):
        return Growth(left_out, None, seconds, IN_SPAN)

    work = _rescaled(before, mu, snapshot.vector)
    split = _orthogonalised(work, snapshot.vector)  # line 6
    prediction = _predicted(before, work, index, snapshot.vector, split)  # the residual of line 8
    noise = _noise_levels(before, work, snapshot)
    if reason := _why_redundant(work, snapshot, split, prediction, noise):
        left_out = _with_held_out(left_out, mu, snapshot.vector)
        return Growth(left_out, prediction.sample, seconds, reason)

    work = _without_held_out(_marked(work, index, Status.CHOSEN), mu)
    basis, length = _longer_basis(work, split.remainder)  # the normalisation of line 7
    work = _with_new_rows(work, basis, prediction, goal)  # the points of lines 7 and 8
    work = _with_basis(work, basis, np.append(split.coefficients, length))  # line 9
    return Growth(work.with_state(noise=noise), prediction.sample, seconds)


def stores(work: Workspace) -> tuple[VectorStore, PointChooser]:
    """Return room for the basis and the residuals. A step writes only beyond what is in use."""
    if "stores" not in work.cache:
        work.cache["stores"] = VectorStore(work.dofs.size), PointChooser(work.equations[0])
    return work.cache["stores"]


def _marked(work: Workspace, index: int, status: Status) -> Workspace:
    return work.with_state(training=work.state.training.marked(index, status))


def _truth_solution(work: Workspace, truth: Any, index: int) -> Snapshot:
    """Solve from the reduced solution, or at first from the root that the user's guess leads to."""
    points = work.state.training.points
    if work.state.size:
        return solved_from(work, truth, points[index], work.state.sweep[[index]])
    root = truth.root(points)
    guess = None if root is None else root.vector
    return truth.solve(points[index], guess, trusted=False, known=root)


def _rescaled(work: Workspace, mu: np.ndarray, snapshot: np.ndarray) -> Workspace:
    """Return the workspace with scales that cover a new snapshot. The first weighs the rows too."""
    dofs, (equation,) = work.dofs, work.equations
    magnitudes = np.maximum(work.state.magnitudes, dofs.maxima(snapshot))
    work = work.with_state(magnitudes=magnitudes, sizes=magnitudes)
    if work.state.size:
        return work
    dofs.write(snapshot, equation.problem.u)
    work = work.having(scalings=(Scaling(equation, mu),))
    return work.with_state(gram=np.zeros((len(dofs.fields), 0, 0)), coordinates=np.zeros((0, 1, 0)))


def _orthogonalised(work: Workspace, snapshot: np.ndarray) -> _Split:
    coefficients, remainder = project(work.dofs, work.basis, work.state.gram, work.scales, snapshot)
    return _Split(coefficients, remainder, work.dofs.maxima(remainder) / work.scales)


def _reduced_solution(work: Workspace, index: int, least_error: float) -> Sweep:
    """Return the sweep's result at a training point, or a finer one if the basis allows better."""
    swept = work.state.sweep[[index]]
    if not swept.finite[0] or least_error * STOPPING_SHARE >= sweep_tolerance(work.state):
        return swept
    engine = engines.sweeper(work, max(least_error * STOPPING_SHARE, 1e-14))
    records = engine.sweep(work.state.training.points[[index]], swept.coefficients)
    finer = Sweep.from_records(engine.layout, records)
    return finer if finer.finite[0] else swept


def _predicted(
    before: Workspace, work: Workspace, index: int, snapshot: np.ndarray, split: _Split
) -> _Prediction:
    """Return what the model `before` makes of a snapshot, measured on the scales of `work`."""
    mu, (equation,) = work.state.training.points[index], work.equations
    if not before.state.size:  # there is no model yet, so half the snapshot stands in
        return _Prediction(split.coefficients, equation.residual(snapshot / 2, mu), False, None)
    solution = _reduced_solution(before, index, split.errors.max())
    is_solved = bool(solution.finite[0])
    coefficients = solution.coefficients[0] if is_solved else split.coefficients
    residual = equation.residual(field_of(work, coefficients), mu)
    sample = error_sample(work, solution, snapshot, split.errors, residual)
    if is_solved and not work.state.bases:
        methods.check_sampling(before, Moment(0, mu, coefficients[None]), residual)
    return _Prediction(coefficients, residual, is_solved, sample)


def _noise_levels(before: Workspace, work: Workspace, snapshot: Snapshot) -> np.ndarray:
    """Return the weighted residual that the solver left in each snapshot, the new one last."""
    norm, weights, known = work.dofs.norm, work.row_weights(), before.state.noise
    if before.state.size:  # the weights shrink as larger solutions are met
        known = known * (norm(weights) / norm(before.row_weights()))
    return np.append(known, norm(weights * snapshot.residual))


def _why_redundant(
    work: Workspace, snapshot: Snapshot, split: _Split, prediction: _Prediction, noise: np.ndarray
) -> str | None:
    """Return why a snapshot would add nothing to the basis, if it would not."""
    if split.errors.max() < ROUND_OFF:
        return IN_SPAN
    if not prediction.is_solved:
        return None
    # The prediction is a combination of snapshots, and so holds this share of the noise of each.
    shares = np.linalg.solve(work.state.coordinates[:, 0].T, prediction.coefficients)
    shares = np.append(shares, 1)
    if snapshot.precision:  # rounding is rough, so its residual would hide far larger errors
        is_noise = split.errors.max() <= snapshot.precision * np.linalg.norm(shares)
    else:
        residual = work.dofs.norm(work.row_weights() * prediction.residual)
        is_noise = residual <= NEAR * np.linalg.norm(shares * noise)
    return AT_NOISE if is_noise else None


def _without_held_out(work: Workspace, mu: np.ndarray) -> Workspace:
    others = ~(work.state.held_points == mu).all(axis=1)
    work = work.with_state(held_points=work.state.held_points[others])
    return work.having(held_out=work.held_out[others])


def _with_held_out(work: Workspace, mu: np.ndarray, snapshot: np.ndarray) -> Workspace:
    """Keep a snapshot that the basis has not seen, to measure errors on."""
    work = _without_held_out(work, mu)
    work = work.with_state(held_points=np.vstack([work.state.held_points, mu])[-SAMPLES:])
    return work.having(held_out=np.vstack([work.held_out, snapshot])[-SAMPLES:])


def _longer_basis(work: Workspace, remainder: np.ndarray) -> tuple[np.ndarray, float]:
    """Return the basis with a normalised remainder as its last vector, and the remainder's norm."""
    store, size = stores(work)[0], work.state.size
    length = np.sqrt(work.scales**-2.0 @ field_products(work.dofs, remainder[None], remainder))[0]
    store.put(size, remainder / length)
    return store.array[: size + 1], length


def _with_new_rows(
    work: Workspace, basis: np.ndarray, prediction: _Prediction, goal: Goal
) -> Workspace:
    """Add a collocation point from the last basis vector, and one from the predicted residual."""
    state, (sampling,), chooser = work.state, work.state.samplings, stores(work)[1]
    rows = []
    if not state.bases:  # each of several bases chooses its own
        weights = work.row_weights()
        rows = chooser.choose(
            state, basis, work.scales, prediction.residual, weights, goal.over_collocate
        )
    flags = sampling.from_residual + tuple(k == 1 for k in range(len(rows)))
    state = state.with_sampling(0, rows=(*sampling.rows, *rows), from_residual=flags)
    # A loaded model forms its residuals again from these.
    predictions = np.pad(np.vstack([state.predictions, prediction.coefficients]), [(0, 0), (0, 1)])
    return work.having(state=replace(state, predictions=predictions))


def _with_basis(work: Workspace, basis: np.ndarray, latest: np.ndarray) -> Workspace:
    """Sample the equation on a longer basis, given the latest snapshot's coordinates."""
    state, dofs = work.state, work.dofs
    coordinates = np.pad(state.coordinates, [(0, 1), (0, 0), (0, 1)])
    coordinates[-1, 0] = latest
    gram = np.pad(state.gram, [(0, 0), (0, 1), (0, 1)])
    gram[:, -1] = gram[:, :, -1] = field_products(dofs, basis, basis[-1])
    peaks = np.vstack([state.peaks, dofs.maxima(basis[-1])])
    truncations = *state.truncations, Truncation.uncalibrated(peaks / work.scales)
    state = replace(state, coordinates=coordinates, gram=gram, peaks=peaks, truncations=truncations)
    work = methods.sampled(work.having(state=state, vectors=basis), 0)
    solutions = known_solutions(state)
    state = state.with_truncation(weights=(methods.row_weights(work, 0, solutions),))
    return work.having(state=state, linearisations=(solutions[state.linearised_at],))
