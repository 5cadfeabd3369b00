"""Turn residuals into error estimates, from the true errors that greedy steps give for free.

The estimate is a product of two ratios and the sampled residual. The ratio of error to full
residual is steady from step to step, and comes from the latest trials. The ratio of full to
sampled residual depends on the rows, and comes from an audit of the present model.
"""

from dataclasses import replace

import numpy as np

from firedrake_roc.offline.state import State, Trial

# Fewer trials scatter too much, and older ones describe a much smaller model.
TRIALS = 6
# With this, the estimate lies between 1 and 10 times the error on the widest range of problems.
_MARGIN = 4.4
_ROUND_OFF = 1e-13  # what a sum of a hundred basis vectors can be off by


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
    typical = np.exp(np.log(np.maximum(ratios, 1e-300)).mean(axis=0))
    # Few trials say little, and a field that is only sometimes wrong has a misleading mean.
    typical = np.maximum(typical, np.max(ratios, axis=0) / _MARGIN)
    return _MARGIN * np.sqrt(TRIALS / len(ratios)) * typical * typical_scale(state)


def coverage(full: np.ndarray, sampled: np.ndarray) -> float:
    """Return the usual ratio of full to sampled residual.

    Points where the rows are blind are far above it, and are left to `State.unseen`.
    """
    usable = np.isfinite(full) & np.isfinite(sampled) & (sampled > 1e-6 * full)
    if not usable.any():
        return 1.0
    low, middle = np.quantile(full[usable] / sampled[usable], [0.2, 0.5])
    return float(min(middle, 3 * low))


def calibrated(state: State, ratio: float | None = None) -> State:
    """Return the state with its last estimate fitted, to an audit's `coverage` if given."""
    stage, recent = state.stages[-1], _recent(state)
    if ratio is None:
        # The trials were made with other rows, so allow for that.
        ratio = 1.3 * coverage(*np.array([[t.full, t.sampled] for t in recent]).reshape(-1, 2).T)
    factor = error_ratio(state) * ratio

    # Snapshots that were tried but added nothing show the error that no residual explains.
    direct = [trial.errors for trial in state.trials if trial.size == state.size]
    floor = 2 * np.max([np.full_like(factor, _ROUND_OFF), *direct], axis=0)
    # So few ratios can be wrong by any factor. With no more rows than unknowns, the sampled
    # residual is zero and tells nothing.
    if (len(recent) < 3 or len(state.samplings[0].rows) <= state.size) and not direct:
        floor[:] = np.inf
    level = error_level(state)
    # A rough model converges only linearly, and must go further to be smooth in the parameters.
    tolerance = float(np.clip(min(level / 30, 1e-13 / max(level, 1e-4)), _ROUND_OFF, None))
    stage = replace(stage, factor=factor, floor=floor, tolerance=tolerance)
    with np.errstate(invalid="ignore"):
        estimate = np.maximum(factor * state.sweep.indicator[:, None], floor).max(axis=1)
    sweep = replace(state.sweep, estimate=estimate)
    return replace(state, stages=(*state.stages[:-1], stage), sweep=sweep)
