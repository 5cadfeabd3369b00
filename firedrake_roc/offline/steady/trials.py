"""Errors that cost no truth solve: those of smaller models, measured by the later snapshots."""

from dataclasses import replace
from typing import TYPE_CHECKING

import numpy as np

from firedrake_roc.offline.state import State, Trial
from firedrake_roc.offline.steady.calibration import TRIALS, field_estimates, typical_scale
from firedrake_roc.online.engine import Sweep

if TYPE_CHECKING:
    from firedrake_roc.offline.steady.workspace import SteadyWorkspace

# A smaller model is measured at so many points. Its estimate covers this share of them, times
# the margin.
_POINTS, _COVERED, _MARGIN = 64, 0.95, 3.0


def trial_at(
    work: "SteadyWorkspace", sweep: Sweep, index: int, truth: np.ndarray, residual: np.ndarray
) -> Trial:
    """Measure one result of a sweep against a snapshot that the model had not seen."""
    coefficients = sweep.coefficients[index]
    errors = work.errors(coefficients[None], truth)[0] / work.scales
    with np.errstate(divide="ignore", invalid="ignore"):
        full = work.dofs.norm(work.row_weights() * residual) / sweep.scale[index]
    return Trial(len(coefficients), errors, sweep.indicator[index], full, typical_scale(work.state))


def _of_size(work: "SteadyWorkspace", size: int, points: np.ndarray, starts: np.ndarray) -> Sweep:
    engine = work.engine(size)
    return Sweep.from_records(engine.layout, engine.sweep(points, starts[:, :size]))


def replayed(work: "SteadyWorkspace") -> tuple[Trial, ...]:
    """Return the trials that the last steps would have given under the present method."""
    state, trials = work.state, []
    for size in range(max(1, state.size - TRIALS - 1), state.size):
        sweep = _of_size(work, size, state.snapshot_parameters[[size]], state.coordinates[[size]])
        if sweep.finite[0]:
            field, mu = work.field(sweep.coefficients[0]), state.snapshot_parameters[size]
            residual = work.equations[0].residual(field, mu)
            trials.append(trial_at(work, sweep, 0, work.field(state.coordinates[size]), residual))
    return tuple(trials)


def with_truncations_calibrated(work: "SteadyWorkspace") -> State:
    """Return the state with the estimate of each smaller model fitted to its distance from this."""
    state, stages, good = work.state, list(work.state.stages), work.anchor_indices()
    some = np.random.default_rng(0).permutation(good)[:_POINTS]
    points, whole = state.training_set[some], np.nan_to_num(state.sweep.coefficients[some])
    own = np.maximum(field_estimates(state)[some], state.unseen[some]) / 2
    for n in range(1, state.size):
        sweep = _of_size(work, n, points, whole)
        gaps = np.pad(sweep.coefficients, [(0, 0), (0, state.size - n)]) - whole
        errors = np.sqrt(gaps**2 @ (state.peaks / work.scales) ** 2) + own
        sampled = np.nan_to_num(sweep.indicator, nan=0, posinf=0)
        typical = np.median(sampled)
        with np.errstate(divide="ignore", invalid="ignore"):
            ratios = np.nan_to_num(errors / sampled.clip(min=typical)[:, None], nan=np.inf)
        factor = _MARGIN * np.quantile(ratios.clip(max=1e200), _COVERED, axis=0, method="higher")
        floor = factor * typical
        if factor.max() >= 1e200 or len(stages[n - 1].weights[0]) <= n:
            factor, floor = np.ones_like(factor), floor + np.inf
        stages[n - 1] = replace(stages[n - 1], factor=factor, floor=floor)
    return replace(state, stages=tuple(stages))
