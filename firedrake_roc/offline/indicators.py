"""The greedy indicators. Each scores the given training points, and the largest score wins."""

from collections.abc import Callable

import numpy as np

from firedrake_roc.offline.workspace import Workspace

Indicator = Callable[[Workspace, np.ndarray], np.ndarray]


def l1(work: Workspace, indices: np.ndarray) -> np.ndarray:
    """Return the L1 norm of the coefficients in the basis of snapshots, where each scores 1."""
    return work.l1_norms(indices)


def _scaled(work: Workspace, indices: np.ndarray, residuals: np.ndarray) -> np.ndarray:
    """Divide by the scale. Where a loop's initial state is the larger error, raise the score."""
    sweep = work.state.sweep
    with np.errstate(divide="ignore", invalid="ignore"):
        later = work.state.stages[-1].factor.max() * sweep.indicator[indices]
        excess = np.nan_to_num(sweep.start[indices] / later, nan=1, posinf=1).clip(min=1)
        return excess * residuals / sweep.scale[indices]


def r2(work: Workspace, indices: np.ndarray) -> np.ndarray:
    """Return the largest residual at the sampled rows, over the scale at its parameter."""
    return _scaled(work, indices, work.state.sweep.r2[indices])


def residual(work: Workspace, indices: np.ndarray) -> np.ndarray:
    """Return the Euclidean norm of the residual on the whole mesh, scaled as in `r2`."""
    points, coefficients = work.state.training_set[indices], work.state.sweep.coefficients[indices]
    return _scaled(work, indices, work.full_residuals(points, coefficients))


INDICATORS: dict[str, Indicator] = {"l1": l1, "r2": r2, "residual": residual}
