"""Turn residuals into error estimates, from the true errors that greedy steps give for free."""

from dataclasses import replace

import numpy as np

from firedrake_roc.offline.state import State, Trial

# Each new snapshot tests the models of this many earlier sizes.
LOOK_BACK = 8

_ROUND_OFF = 1e-13
# Error per unit of residual, before any trial has measured it.
_CAUTIOUS_RATIO = 1e3


def _ratios(trials: list[Trial], residuals: list[float]) -> np.ndarray:
    pairs = zip(trials, residuals)
    return np.array([t.errors / r for t, r in pairs if 0 < r < np.inf and t.errors.max() > _ROUND_OFF])


def _margin(count: int) -> float:
    """Return a safety factor, which is wide while there are few trials."""
    return 1.5 + 8 / count


def full_ratios(state: State) -> tuple[np.ndarray, np.ndarray]:
    """Return a likely and a safe ratio of each field's error to the full residual."""
    recent = [trial for trial in state.trials if np.isfinite(trial.full)][-6:]
    ratios = _ratios(recent, [trial.full for trial in recent])
    if len(ratios) == 0:
        ratios = np.full((1, len(state.magnitudes)), _CAUTIOUS_RATIO)
    return 2 * np.median(ratios, axis=0), (1.5 + 3 / len(ratios)) * ratios.max(axis=0)


def calibrated(state: State) -> State:
    """Return the state with the estimate of its last stage fitted to the trials."""
    size, stage = state.size, state.stages[-1]
    spare = [len(s.weights) - n for n, s in enumerate(state.stages, 1)]
    recent = [t for t in state.trials if t.size >= size - LOOK_BACK]
    # With no more rows than unknowns, the sampled residual is zero and tells nothing.
    usable = [t for t in recent if spare[t.size - 1] > 0 and 2 * t.size >= size - 1]
    ratios = _ratios(usable, [trial.sampled for trial in usable])
    factor = np.full(len(state.magnitudes), _CAUTIOUS_RATIO)
    if len(ratios):
        factor = _margin(len(ratios)) * np.quantile(ratios, 0.9, axis=0)

    # Snapshots that were tried but added nothing show the error that no residual explains.
    direct = [trial.errors for trial in recent if trial.size == size]
    floor = 2 * np.max([np.full_like(factor, _ROUND_OFF), *direct], axis=0)
    if spare[-1] <= 0 and not direct:
        floor[:] = np.inf
    level = min((trial.errors.max() for trial in recent), default=1.0)
    tolerance = float(np.clip(level / 30, _ROUND_OFF, 1e-9))
    stage = replace(stage, factor=factor, floor=floor, tolerance=tolerance)
    return replace(state, stages=(*state.stages[:-1], stage))
