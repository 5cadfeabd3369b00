"""Add one snapshot to the model: lines 5 to 9 of Algorithm 1."""

from dataclasses import replace
from typing import TYPE_CHECKING

import numpy as np

from firedrake_roc.offline import methods
from firedrake_roc.offline.basis import field_products, project
from firedrake_roc.offline.goal import AT_NOISE, IN_SPAN, Goal
from firedrake_roc.offline.scaling import Scaling
from firedrake_roc.offline.state import Status
from firedrake_roc.offline.steady.calibration import calibrated, with_estimate
from firedrake_roc.offline.steady.choice import by_best_method
from firedrake_roc.offline.steady.trials import trial_at
from firedrake_roc.offline.workspace import Enrichment
from firedrake_roc.online.data import Stage
from firedrake_roc.online.engine import Moment, Sweep
from firedrake_roc.truth.continuation import Snapshot

if TYPE_CHECKING:
    from firedrake_roc.offline.steady.workspace import SteadyWorkspace


def _grown(array: np.ndarray, *more: int) -> np.ndarray:
    return np.pad(array, [(0, count) for count in more])


def enrich(work: "SteadyWorkspace", index: int, snapshot: Snapshot, goal: Goal) -> Enrichment:
    """Return the result of adding the snapshot of a training point, with a new sweep."""
    state, dofs, n, (equation,) = work.state, work.dofs, work.state.size, work.equations
    left_out = replace(state, status=state.status_with(index, Status.REDUNDANT))
    magnitudes = np.maximum(state.magnitudes, dofs.maxima(snapshot.vector))
    if not magnitudes.any():
        return Enrichment(work.having(state=left_out), IN_SPAN, 0.0, 0.0)
    if n == 0:
        dofs.write(snapshot.vector, equation.problem.u)
        work = work.having(scalings=(Scaling(equation, snapshot.mu),))
    scales = work.scales_for(magnitudes)
    weights = work.scalings[0].row_weights(scales)
    projection, remainder = project(dofs, work.basis, state.gram, scales, snapshot.vector)
    projection_error = float((dofs.maxima(remainder) / scales).max())
    noise = dofs.norm(weights * snapshot.residual)

    # Without a reduced solution to be had, any state off the solution shows which rows respond.
    predicted = n > 0 and bool(state.sweep.finite[index])
    sweep, place = state.sweep, index
    if predicted and projection_error < 100 * work.sweep_tolerance():
        # The sweep stopped short of what the basis can do here.
        engine = work.engine(tolerance=max(projection_error / 100, 1e-14))
        records = engine.sweep(snapshot.mu[None], sweep.coefficients[index])
        if (exact := Sweep.from_records(engine.layout, records)).finite[0]:
            sweep, place = exact, 0
    prediction = sweep.coefficients[place] if predicted else projection
    residual = equation.residual(work.field(prediction) if n else snapshot.vector / 2, snapshot.mu)
    error, trials = np.inf if n else 1.0, state.trials
    if predicted:
        methods.check_sampling(work, Moment(0, snapshot.mu, prediction[None]), residual)
        trials += (trial_at(work, sweep, place, snapshot.vector, residual),)
        error = float((trials[-1].errors * work.scales / scales).max())

    inherited = np.linalg.solve(state.coordinates.T, prediction) * state.noise
    at_noise = dofs.norm(weights * residual) <= 2 * np.hypot(np.linalg.norm(inherited), noise)
    if projection_error < 1e-13 or (predicted and at_noise):
        reason = IN_SPAN if projection_error < 1e-13 else AT_NOISE
        left_out = calibrated(replace(left_out, trials=trials))
        return Enrichment(work.having(state=left_out), reason, error, projection_error)

    length = np.sqrt(scales**-2.0 @ field_products(dofs, remainder[None], remainder))[0]
    work.store.put(n, remainder / length)
    basis, (sampling,) = work.store.array[: n + 1], state.samplings
    rows = work.chooser.choose(
        state, snapshot.mu, basis, scales, residual, weights, goal.over_collocate
    )

    coordinates, predictions = _grown(state.coordinates, 1, 1), _grown(state.predictions, 1, 1)
    coordinates[n], predictions[n, :n] = [*projection, length], prediction
    gram = _grown(state.gram, 0, 1, 1)
    gram[:, n] = gram[:, :, n] = field_products(dofs, basis, basis[n])
    peaks = np.vstack([state.peaks, dofs.maxima(basis[n])])
    flags = sampling.from_residual + (False, True)[: len(rows)]
    state = replace(
        state.with_sampling(0, rows=(*sampling.rows, *rows), from_residual=flags),
        status=state.status_with(index, Status.CHOSEN),
        unseen=np.zeros_like(state.unseen),
        chosen=(*state.chosen, index),
        coordinates=coordinates,
        predictions=predictions,
        noise=np.append(state.noise, noise),
        gram=gram,
        peaks=peaks,
        magnitudes=magnitudes,
        stages=(*state.stages, Stage((), (peaks / scales).max(axis=1), scales, scales, 0.0)),
        trials=trials,
    )
    work = methods.sampled(work.having(state=state, vectors=basis), 0)
    work.state = state.with_stage(weights=(methods.row_weights(work, 0, work.snapshot_moments()),))
    errors = [(step.error, step.projection_error) for step in state.history]
    work = by_best_method(work, goal, [*errors, (error, projection_error)])
    if not work.space.free.any():  # the one solution is known, as well as the solver found it
        work.state = with_estimate(work.state, factor=0 * scales, floor=0 * scales + noise + 1e-13)
    return Enrichment(work, None, error, projection_error, tuple(rows))
