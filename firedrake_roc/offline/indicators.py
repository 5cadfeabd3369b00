"""The greedy indicators. Each scores the given training points, and the largest score wins."""

from collections.abc import Callable

import numpy as np
from scipy.linalg import solve_triangular

from firedrake_roc.offline.workspace import Workspace

Indicator = Callable[[Workspace, np.ndarray], np.ndarray]


def l1(work: Workspace, indices: np.ndarray) -> np.ndarray:
    """Return the L1 norm of the coefficients in the basis of snapshots, where each scores 1."""
    coefficients = work.state.sweep.coefficients[indices].T
    weights = solve_triangular(work.state.coordinates.T, coefficients, check_finite=False)
    return np.abs(weights).sum(axis=0)


def r2(work: Workspace, indices: np.ndarray) -> np.ndarray:
    """Return the largest residual at the collocation points, over the scale at its parameter."""
    sweep = work.state.sweep
    with np.errstate(divide="ignore", invalid="ignore"):
        return sweep.r2[indices] / sweep.scale[indices]


def residual(work: Workspace, indices: np.ndarray) -> np.ndarray:
    """Return the Euclidean norm of the residual on the whole mesh, scaled as in `r2`."""
    points, sweep = work.state.training_set[indices], work.state.sweep
    with np.errstate(divide="ignore", invalid="ignore"):
        norms = work.full_residuals(points, sweep.coefficients[indices])
        return norms / sweep.scale[indices]


INDICATORS: dict[str, Indicator] = {"l1": l1, "r2": r2, "residual": residual}
