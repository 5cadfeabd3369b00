"""True errors that cost no truth solve: those of smaller models, at the later snapshots."""

from dataclasses import replace
from typing import TYPE_CHECKING

import numpy as np

from firedrake_roc.offline.state import State, Trial
from firedrake_roc.offline.steady.calibration import TRIALS, typical_scale
from firedrake_roc.online.engine import Sweep

if TYPE_CHECKING:
    from firedrake_roc.offline.steady.workspace import SteadyWorkspace

# How many later snapshots a smaller model is measured at. The greedy chose the next few where it
# was worst.
_LATER = 5
# What their largest ratio of error to sampled residual is multiplied by, and their largest error.
_MARGIN, _FLOOR = 2.0, 0.3


def trial_at(
    work: "SteadyWorkspace", sweep: Sweep, index: int, truth: np.ndarray, residual: np.ndarray
) -> Trial:
    """Measure one result of a sweep against a snapshot that the model had not seen."""
    coefficients = sweep.coefficients[index]
    errors = work.errors(coefficients[None], truth)[0] / work.scales
    with np.errstate(divide="ignore", invalid="ignore"):
        full = work.dofs.norm(work.row_weights() * residual) / sweep.scale[index]
    return Trial(len(coefficients), errors, sweep.indicator[index], full, typical_scale(work.state))


def _at_later_snapshots(work: "SteadyWorkspace", size: int, count: int) -> Sweep:
    state, engine, later = work.state, work.engine(size), slice(size, size + count)
    records = engine.sweep(state.snapshot_parameters[later], state.coordinates[later, :size])
    return Sweep.from_records(engine.layout, records)


def replayed(work: "SteadyWorkspace") -> tuple[Trial, ...]:
    """Return the trials that the last steps would have given under the present method."""
    state, trials = work.state, []
    for size in range(max(1, state.size - TRIALS - 1), state.size):
        if (sweep := _at_later_snapshots(work, size, 1)).finite[0]:
            field, mu = work.field(sweep.coefficients[0]), state.snapshot_parameters[size]
            residual = work.equations[0].residual(field, mu)
            trials.append(trial_at(work, sweep, 0, work.field(state.coordinates[size]), residual))
    return tuple(trials)


def with_truncations_calibrated(work: "SteadyWorkspace") -> State:
    """Return the state with the estimates of all smaller sizes fitted to their true errors."""
    state, stages = work.state, list(work.state.stages)
    sweeps = [_at_later_snapshots(work, size, _LATER) for size in range(1, state.size)]
    gaps = [
        np.pad(np.nan_to_num(c), (0, state.size - size)) - state.coordinates[size + k]
        for size, sweep in enumerate(sweeps, 1)
        for k, c in enumerate(sweep.coefficients)
    ]
    found = work.errors(np.reshape(gaps, (-1, state.size)), np.zeros(work.dofs.size)) / work.scales
    larger = stages[-1]
    shares = np.split(found, np.cumsum([len(sweep.r2) for sweep in sweeps]))
    for n, (sweep, errors) in list(enumerate(zip(sweeps, shares)))[::-1]:
        with np.errstate(divide="ignore", invalid="ignore"):
            ratios = np.nan_to_num(errors / sweep.indicator[:, None], nan=0, posinf=0)
        factor, floor = _MARGIN * ratios.max(axis=0), _FLOOR * errors.max(axis=0)
        if len(errors) < _LATER:
            factor, floor = np.maximum(factor, larger.factor), np.maximum(floor, larger.floor)
        if not sweep.finite.all() or len(stages[n].weights[0]) <= n + 1:
            floor = floor + np.inf
        larger = stages[n] = replace(stages[n], factor=factor, floor=floor)
    return replace(state, stages=tuple(stages))
