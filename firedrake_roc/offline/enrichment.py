"""Add one snapshot to the model: lines 5 to 9 of Algorithm 1."""

from dataclasses import dataclass, replace

import numpy as np

from firedrake_roc.offline.basis import field_products, project
from firedrake_roc.offline.calibration import calibrated, typical_scale
from firedrake_roc.offline.scaling import Scaling
from firedrake_roc.offline.state import State, Status, Trial
from firedrake_roc.offline.workspace import Workspace
from firedrake_roc.online.data import Stage, System
from firedrake_roc.ranges.samples import distinct
from firedrake_roc.truth.continuation import Snapshot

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
    for count, (prediction, mu) in enumerate(
        zip(state.predictions[1:][: len(rows)], parameters[1:])
    ):
        residual = work.equations.residual(work.field(prediction), mu)
        work.chooser.eliminate(rows[:count], residual, weights)


def _trial(work: Workspace, index: int, snapshot: Snapshot, residual: np.ndarray) -> Trial:
    """Measure the present model against a snapshot that it has not seen."""
    state, scales = work.state, work.scales
    errors = work.errors(state.sweep.coefficients[index][None], snapshot.vector)[0] / scales
    full = work.dofs.norm(work.scaling.row_weights(scales) * residual)
    with np.errstate(divide="ignore", invalid="ignore"):
        full /= state.sweep.scale[index]
    return Trial(state.size, errors, state.sweep.indicator[index], full, typical_scale(state))


def _equilibrated(work: Workspace, state: State, system: System) -> State:
    """Even out the rows' responses to the basis, or those in a layer would rule the fit."""
    engine, stage = work.engine(state, system), state.stages[-1]
    pairs = zip(state.snapshot_parameters, state.coordinates)
    jacobians = np.array([engine.inspect(mu, c).jacobian for mu, c in pairs])
    responses = np.sqrt((jacobians**2).mean(axis=(0, 2)))
    inside = ~work.equations.are_constrained(state.rows) & (responses > 0) & np.isfinite(responses)
    weights = stage.weights.copy()
    if inside.any():
        weights[inside] *= np.clip(np.median(responses[inside]) / responses[inside], 0.1, 10)
    return replace(state, stages=(*state.stages[:-1], replace(stage, weights=weights)))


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
    predicted = n > 0 and bool(state.sweep.finite[index])
    prediction = state.sweep.coefficients[index] if predicted else projection
    residual = work.equations.residual(
        work.field(prediction) if n else snapshot.vector / 2, snapshot.mu
    )
    error, trials = np.inf if n else 1.0, state.trials
    if predicted:
        _check_sampling(work, prediction, snapshot.mu, residual)
        trials += (_trial(work, index, snapshot, residual),)
        error = float((trials[-1].errors * work.scales / scales).max())

    inherited = np.linalg.solve(state.coordinates.T, prediction) * state.noise
    at_noise = dofs.norm(weights * residual) <= 2 * np.hypot(np.linalg.norm(inherited), noise)
    if projection_error < 1e-13 or (predicted and at_noise):
        reason = IN_SPAN if projection_error < 1e-13 else AT_NOISE
        left_out = calibrated(replace(left_out, trials=trials))
        return Enrichment(left_out, work.system, reason, error, projection_error)

    length = np.sqrt(scales**-2.0 @ field_products(dofs, remainder[None], remainder))[0]
    work.vectors.put(n, remainder / length)
    basis = work.vectors.array[: n + 1]
    rows = work.chooser.choose(state, snapshot.mu, basis, scales, residual, weights, over_collocate)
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
        trials=trials,
    )
    system = work.equations.sample(basis, all_rows)
    state = _equilibrated(work, state, system)

    guesses = np.full((len(state.training_set), n + 1), np.nan)
    if n:
        guesses[state.sweep.finite] = _grown(state.sweep.coefficients[state.sweep.finite], 0, 1)
    guesses[list(state.chosen)] = coordinates
    state = replace(state, sweep=work.sweep(state, system, state.training_set, guesses))
    return Enrichment(calibrated(state), system, None, error, projection_error)


def _check_sampling(work: Workspace, c: np.ndarray, mu: np.ndarray, residual: np.ndarray) -> None:
    """Guard the invariant that all else rests on: sampled rows equal assembled ones."""
    state = work.state
    sampled = work.engine(state, work.system).inspect(mu, c).residual
    assembled = state.stages[-1].weights * work.dofs.take(residual, state.rows)
    size = max(1.0, np.abs(c) @ state.stages[-1].amplitude, np.abs(assembled).max())
    if np.abs(sampled - assembled).max() > 1e-7 * size:
        raise RuntimeError(
            "The sampled residual differs from the assembled one at "
            f"{work.space.describe(mu)}, so the model would be wrong. Give each measure a "
            "quadrature degree, as in dx(degree=4). If that does not help, please report the form."
        )
