"""Add one snapshot to the model: lines 5 to 9 of Algorithm 1."""

from dataclasses import dataclass, replace

import numpy as np

from firedrake_roc.offline.basis import field_products, project
from firedrake_roc.offline.calibration import LOOK_BACK, calibrated
from firedrake_roc.offline.scaling import Scaling
from firedrake_roc.offline.state import State, Status, Trial
from firedrake_roc.offline.workspace import Workspace
from firedrake_roc.online.data import Stage, System
from firedrake_roc.online.engine import Sweep
from firedrake_roc.parameters import distinct
from firedrake_roc.truth import Snapshot

IN_SPAN = "the basis already spans the solutions, a family of low rank"
AT_NOISE = "the errors have reached the noise floor of the truth solver"


@dataclass(frozen=True)
class Enrichment:
    """The state that a snapshot leads to. It has no effect until the workspace adopts it."""

    state: State
    system: System
    redundant: str | None  # why the snapshot was left out, if it was
    error: float
    projection_error: float


def _grown(array: np.ndarray, *more: int) -> np.ndarray:
    return np.pad(array, [(0, count) for count in more])


def add_training_points(work: Workspace, points: np.ndarray) -> None:
    """Extend the training set by those of the points that are new."""
    state = work.state
    points = distinct(np.concatenate([state.training_set, points]))
    if not (added := len(points) - len(state.training_set)):
        return
    state = replace(
        state,
        training_set=points,
        status=_grown(state.status, added),
        unseen=_grown(state.unseen, added, 0),
    )
    if state.size:
        guesses = np.concatenate([state.sweep.coefficients, np.full((added, state.size), np.nan)])
        state = replace(state, sweep=work.sweep(state, work.system, points, guesses))
    work.state = state


def resume(work: Workspace) -> None:
    """Rebuild all that follows from the state and the basis, which are what a file holds."""
    state, parameters = work.state, work.state.snapshot_parameters
    work.scaling = Scaling(work.equations, work.field(state.coordinates[0]), parameters[0])
    work.system = work.equations.sample(work.basis, list(state.rows))
    weights, rows = work.scaling.row_weights(work.scales), state.point_set(from_residual=True)
    for count, (prediction, mu) in enumerate(zip(state.predictions[1:][: len(rows)], parameters[1:])):
        residual = work.equations.residual(work.field(prediction), mu)
        work.chooser.eliminate(rows[:count], residual, weights)


def _trials(
    work: Workspace, snapshot: Snapshot, projection: np.ndarray, scales: np.ndarray
) -> list[Trial]:
    """Measure the models of the last few smaller sizes against a snapshot that they have not seen."""
    sizes = range(max(1, work.state.size - LOOK_BACK + 1), work.state.size)
    coefficients, results = np.zeros((len(sizes), work.state.size)), []
    for row, size in zip(coefficients, sizes):
        engine = work.engine(work.state, work.system, size)
        records = engine.sweep(snapshot.mu[None], projection[:size])
        results.append(Sweep.from_records(engine.layout, records))
        row[:size] = results[-1].coefficients[0]
    errors = work.errors(coefficients, snapshot.vector) / scales
    return [
        Trial(size, error, float(result.indicator[0]), np.nan)
        for size, error, result in zip(sizes, errors, results)
        if result.converged[0] and np.isfinite(error).all()
    ]


def enrich(
    work: Workspace, index: int, snapshot: Snapshot, over_collocate: bool = True
) -> Enrichment:
    """Return the result of adding the snapshot of a training point, with a new sweep."""
    state, dofs, n = work.state, work.dofs, work.state.size
    left_out = replace(state, status=state.status_with(index, Status.REDUNDANT))
    magnitudes = np.maximum(state.magnitudes, dofs.maxima(snapshot.vector))
    if not magnitudes.any():
        return Enrichment(left_out, work.system, IN_SPAN, 0.0, 0.0)
    if n == 0:
        work.scaling = Scaling(work.equations, snapshot.vector, snapshot.mu)
    scales = work.scaling.field_scales(magnitudes)
    weights = work.scaling.row_weights(scales)
    projection, remainder = project(dofs, work.basis, state.gram, scales, snapshot.vector)
    projection_error = float((dofs.maxima(remainder) / scales).max())
    noise = dofs.norm(weights * snapshot.residual)

    # Without a reduced solution to be had, any state off the solution shows which rows respond.
    predicted = n > 0 and bool(state.sweep.converged[index])
    prediction = state.sweep.coefficients[index] if predicted else projection
    residual = work.equations.residual(work.field(prediction) if n else snapshot.vector / 2, snapshot.mu)
    errors = work.errors(prediction[None], snapshot.vector)[0] / scales if n else np.ones(1)
    misfit, trials = dofs.norm(weights * residual), []
    if predicted:
        _check_sampling(work, prediction, snapshot.mu, residual)
        # In the units of the present stage, whose weights predate this snapshot.
        before = dofs.norm(work.scaling.row_weights(work.scales) * residual)
        with np.errstate(divide="ignore", invalid="ignore"):
            full = before / state.sweep.sensitivity[index]
        trials = [Trial(n, errors * scales / work.scales, state.sweep.indicator[index], full)]

    inherited = np.linalg.solve(state.coordinates.T, prediction) * state.noise
    at_noise = predicted and misfit <= 2 * np.hypot(np.linalg.norm(inherited), noise)
    if projection_error < 1e-13 or at_noise:
        left_out = calibrated(replace(left_out, trials=(*state.trials, *trials)))
        reason = IN_SPAN if projection_error < 1e-13 else AT_NOISE
        return Enrichment(left_out, work.system, reason, float(errors.max()), projection_error)
    trials = _trials(work, snapshot, projection, work.scales) + trials if n else []

    length = np.sqrt(scales**-2.0 @ field_products(dofs, remainder[None], remainder))[0]
    work.vectors.put(n, remainder / length)
    basis = work.vectors.array[: n + 1]
    rows = work.chooser.choose(state, basis, scales, residual, weights, over_collocate)
    all_rows = [*state.rows, *rows]

    coordinates, predictions = _grown(state.coordinates, 1, 1), _grown(state.predictions, 1, 1)
    coordinates[n], predictions[n, :n] = [*projection, length], prediction
    gram = _grown(state.gram, 0, 1, 1)
    gram[:, n] = gram[:, :, n] = field_products(dofs, basis, basis[n])
    peaks = np.vstack([state.peaks, dofs.maxima(basis[n])])
    stage = Stage(dofs.take(weights, all_rows), (peaks / scales).max(axis=1), scales, scales, 0.0)
    state = replace(
        state,
        status=state.status_with(index, Status.CHOSEN),
        unseen=np.zeros_like(state.unseen),
        chosen=(*state.chosen, index),
        coordinates=coordinates,
        predictions=predictions,
        noise=np.append(state.noise, noise),
        gram=gram,
        peaks=peaks,
        magnitudes=magnitudes,
        rows=tuple(all_rows),
        from_residual=state.from_residual + (False, True)[: len(rows)],
        stages=(*state.stages, stage),
        trials=(*state.trials, *trials),
    )
    state, system = calibrated(state), work.equations.sample(basis, all_rows)

    guesses = np.full((len(state.training_set), n + 1), np.nan)
    if n:
        converged = state.sweep.converged
        guesses[converged] = _grown(state.sweep.coefficients[converged], 0, 1)
    guesses[list(state.chosen)] = coordinates
    state = replace(state, sweep=work.sweep(state, system, state.training_set, guesses))
    return Enrichment(state, system, None, float(errors.max()), projection_error)


def _check_sampling(
    work: Workspace, c: np.ndarray, mu: np.ndarray, residual: np.ndarray
) -> None:
    """Guard the invariant that all else rests on: sampled rows equal assembled ones."""
    state = work.state
    sampled = work.engine(state, work.system, state.size).inspect(mu, c).residual
    assembled = state.stages[-1].weights * work.dofs.take(residual, state.rows)
    size = max(1.0, np.abs(c) @ state.stages[-1].amplitude, np.abs(assembled).max())
    if np.abs(sampled - assembled).max() > 1e-7 * size:
        raise RuntimeError(
            "The sampled residual differs from the assembled one at "
            f"{work.space.describe(mu)}, so the model would be wrong. Give each measure an explicit "
            "quadrature degree, as in dx(degree=4). If that does not help, please report the form."
        )
