"""Turn residuals into error estimates, from the true errors that greedy steps give for free.

The estimate is a product of two ratios and the sampled residual. The ratio of error to full
residual is steady from step to step, and comes from the latest trials. The ratio of full to
sampled residual depends on the rows, and comes from an audit of the present model. A few
true errors of that model then correct the product.
"""

from dataclasses import replace
from typing import Any

import numpy as np

from firedrake_roc.offline.state import State, Status, Trial

# Fewer trials scatter too much, and older ones describe a much smaller model.
TRIALS = 6
# With this, the estimate lies between 1 and 10 times the error on the widest range of problems.
_MARGIN = 4.4
# Errors scatter by up to five times about their usual ratio to the estimate. It is put this far
# above a few true ones in the mean, and this far above each.
_ABOVE_MEAN, _ABOVE_ALL = 5.2, 1.8
_ROUGH = 0.1  # an error this large no longer grows with the residual
_SMOOTH = 1e-8  # a solve this exact has differences that agree with its gradients
_ROUND_OFF = 1e-13  # what a sum of a hundred basis vectors can be off by


def gmean(values: np.ndarray) -> np.ndarray:
    """Return the geometric mean of each column."""
    return np.exp(np.log(values).mean(axis=0))


def error_level(state: State) -> float:
    """Return the smallest of the latest true errors."""
    return min((trial.errors.max() for trial in state.trials[-3:]), default=1.0)


def typical_scale(state: State) -> float:
    """Return the median scale of the residuals, which drifts as the basis grows."""
    values = state.sweep.scale[list(state.chosen)]
    return float(np.median(values[values > 0])) if (values > 0).any() else 1.0


def _recent(state: State) -> list[Trial]:
    trials = [t for t in state.trials if t.errors.max() > _ROUND_OFF and 0 < t.full < np.inf]
    # The first trial is at the farthest point, of a model that cannot follow it at all.
    return (trials[1:] or trials)[-TRIALS:]


def error_ratio(state: State) -> np.ndarray:
    """Return, for each field, what multiplies a full residual over its scale."""
    ratios = [trial.errors / (trial.full * trial.scale) for trial in _recent(state)]
    if not ratios:
        return np.full(len(state.magnitudes), 1e3)
    typical = gmean(np.maximum(ratios, 1e-300))
    # Few trials say little, and a field that is only sometimes wrong has a misleading mean.
    typical = np.maximum(typical, np.max(ratios, axis=0) / _MARGIN)
    return _MARGIN * np.sqrt(TRIALS / len(ratios)) * typical * typical_scale(state) * state.bias


def coverage(full: np.ndarray, sampled: np.ndarray) -> float:
    """Return the usual ratio of full to sampled residual.

    Points where the rows are blind are far above it, and are left to `State.unseen`.
    """
    usable = np.isfinite(full) & np.isfinite(sampled) & (sampled > 1e-6 * full)
    if not usable.any():
        return 1.0
    low, middle = np.quantile(full[usable] / sampled[usable], [0.2, 0.5])
    return float(min(middle, 3 * low))


def usual_residual(state: State) -> float:
    """Return the median sampled residual. A smaller one is luck more often than a smaller error."""
    values = state.sweep.indicator[state.sweep.finite & (state.status == Status.OPEN)]
    return float(np.median(values[np.isfinite(values)])) if np.isfinite(values).any() else 0.0


def field_estimates(state: State) -> np.ndarray:
    """Return the (T, fields) estimates on the training set, without what only an audit sees."""
    stage = state.stages[-1]
    with np.errstate(invalid="ignore"):
        return np.maximum(stage.factor * state.sweep.indicator[:, None], stage.floor)


def with_estimate(state: State, **changes: Any) -> State:
    """Return the state with its last stage changed, and the training set's estimates too."""
    state = state.with_stage(**changes)
    return replace(state, sweep=replace(state.sweep, estimate=field_estimates(state).max(axis=1)))


def corrected(state: State, errors: np.ndarray, estimates: np.ndarray) -> State:
    """Return the state with its estimate scaled to fit (count, fields) true errors."""
    stage, ratios = state.stages[-1], errors.clip(min=_ROUND_OFF) / estimates
    change = np.maximum(_ABOVE_MEAN * gmean(ratios), _ABOVE_ALL * ratios.max(axis=0))
    # Collocation's residual is as good a guide as a few errors are, unless the model is rough.
    if not state.is_projected and errors.max() < _ROUGH:
        change = np.maximum(change, np.sqrt(change))
    state = replace(state, unseen=change * state.unseen, bias=(change * state.bias).clip(min=1))
    return with_estimate(state, factor=change * stage.factor, floor=change * stage.floor)


def calibrated(state: State, ratio: float | None = None) -> State:
    """Return the state with its last estimate fitted, to an audit's `coverage` if given."""
    recent = _recent(state)
    if ratio is None:
        # The trials were made with other rows, so allow for that.
        ratio = 1.3 * coverage(*np.array([[t.full, t.sampled] for t in recent]).reshape(-1, 2).T)
    factor = error_ratio(state) * ratio

    # Snapshots that were tried but added nothing show the error that no residual explains.
    direct = [trial.errors for trial in state.trials if trial.size == state.size]
    floor = 2 * np.max([np.full_like(factor, _ROUND_OFF), *direct], axis=0)
    floor = np.maximum(floor, factor * usual_residual(state))
    # So few ratios can be wrong by any factor. With no more rows than unknowns, the sampled
    # residual is zero and tells nothing.
    if (len(recent) < 3 or len(state.samplings[0].rows) <= state.size) and not direct:
        floor[:] = np.inf
    level = error_level(state)
    # Rough collocation converges only linearly, and must go further to be smooth in the parameters.
    smooth = _SMOOTH if state.is_projected else 1e-13 / max(level, 1e-4)
    tolerance = max(min(level / 30, smooth), _ROUND_OFF)
    return with_estimate(state, factor=factor, floor=floor, tolerance=tolerance)
