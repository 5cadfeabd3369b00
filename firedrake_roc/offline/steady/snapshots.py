"""A steady problem's truth solutions: how a reduced one leads to them, and how the two compare."""

from typing import Any

import numpy as np

from firedrake_roc.offline.errors import nodal_errors
from firedrake_roc.online.engine import Moment, Sweep
from firedrake_roc.ranges.neighbours import nearest
from firedrake_roc.reduction.state import ErrorSample, State
from firedrake_roc.reduction.workspace import Workspace
from firedrake_roc.truth.continuation import Snapshot


def error_level(state: State) -> float:
    """Return the smallest of the latest true errors."""
    return min([1.0, *(sample.errors.max() for sample in state.samples[-3:])])


def sweep_tolerance(state: State) -> float:
    """Return how exactly a sweep must solve, to compare parameters."""
    return float(np.clip(1e-4 * error_level(state), 1e-14, 1e-6))


def field_of(work: Workspace, coefficients: np.ndarray) -> np.ndarray:
    """Return the combination of the leading basis vectors."""
    return coefficients @ work.vectors[: len(coefficients)]


def known_solutions(state: State) -> list[Moment]:
    """Return the snapshots, each as its parameters and its coordinates in the basis."""
    return [Moment(0, mu, c) for mu, c in zip(state.training.snapshots, state.coordinates)]


def nearest_snapshots(work: Workspace, points: np.ndarray) -> np.ndarray:
    """Return the number of the snapshot that is nearest to each point."""
    training = work.state.training
    return nearest(work.space.to_unit(points), training.unit[list(training.chosen)])[1][:, 0]


def solved_from(work: Workspace, truth: Any, mu: np.ndarray, solution: Sweep) -> Snapshot:
    """Solve in full, from one reduced solution. If that has failed, the nearest snapshot serves."""
    (k,), state, (finite,) = nearest_snapshots(work, mu[None]), work.state, solution.finite
    known = Snapshot(state.training.snapshots[k], field_of(work, state.coordinates[k, 0]))
    guess = field_of(work, solution.coefficients[0]) if finite else known.vector
    trusted = bool(finite and min(solution.estimate[0], 3 * error_level(state)) < 1)
    return truth.solve(mu, guess, trusted, known)


def error_sample(
    work: Workspace,
    solution: Sweep,
    snapshot: np.ndarray,
    projection_errors: np.ndarray,
    residual: np.ndarray,
) -> ErrorSample:
    """Compare one reduced solution with its snapshot, given its residual at all rows."""
    (errors,) = nodal_errors(work, solution.coefficients[:, None, None], snapshot[None])
    with np.errstate(divide="ignore", invalid="ignore"):
        full = work.dofs.norm(work.row_weights() * residual) / solution.scale[0]
    size = solution.coefficients.shape[1]
    return ErrorSample(size, errors, projection_errors, solution.residual[0], full)
