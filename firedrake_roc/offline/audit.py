"""The audit: full residuals, which find the narrow features that the sampled rows miss."""

from dataclasses import dataclass, replace

import firedrake as fd
import numpy as np

from firedrake_roc.backend import progress
from firedrake_roc.offline.errors import Errors
from firedrake_roc.offline.estimate import estimates, greedy_samples, largest_estimate
from firedrake_roc.offline.kind import Kind
from firedrake_roc.offline.tuning import MARGIN, QUICK_AUDIT, SAMPLES, THOROUGH_AUDIT
from firedrake_roc.online.engine import Sweep
from firedrake_roc.ranges.geometry import between, first_largest
from firedrake_roc.ranges.neighbours import nearest
from firedrake_roc.reduction.training_set import Status
from firedrake_roc.reduction.workspace import Workspace


def full_residuals(kind: Kind, work: Workspace, points: np.ndarray, sweep: Sweep) -> np.ndarray:
    """Return the norm of all weighted rows at each reduced solution, over its scale."""
    weights = [work.row_weights(k) for k in range(len(work.equations))]
    norms: list[float] = []
    with np.errstate(all="ignore"):
        for mu, coefficients in zip(points, sweep.coefficients):
            progress.tick(f"whole residual {len(norms) + 1} of {len(points)}")
            moments = kind.solves(work, mu, coefficients)
            squares = [work.dofs.norm(weights[m.equation] * work.residual(m)) ** 2 for m in moments]
            norms.append(np.sqrt(np.mean(squares)) if squares else np.inf)
        return np.nan_to_num(np.array(norms) / sweep.scale, nan=np.inf, posinf=np.inf)


@dataclass(frozen=True)
class Audit:
    """What full residuals say of the estimate."""

    local_floors: np.ndarray  # for the state
    error: float  # an estimate of the largest error, between the training points too
    worst: int | None  # the open training point that most needs a snapshot


def _look(kind: Kind, work: Workspace, count: int) -> Audit:
    state, training, space = work.state, work.state.training, work.space
    is_open, known = training.status == Status.OPEN, 3 * count // 4
    suspects = np.flatnonzero(is_open & training.solvable)
    worst = suspects[np.argsort(-state.sweep.estimate[suspects], kind="stable")[:1]]
    trained = np.union1d(training.spread(is_open, known), worst)
    others = space.from_unit(between(training.unit[training.solvable], count - known))
    points = np.vstack([training.points[trained], others, state.held_points])
    if not (kind.interpolates and len(points)):
        error = largest_estimate(state)
        # A loop's known runs say little of those between them, so most points must be others.
        if len(others) and is_open.mean() < 1 / 2:
            error = max(error, estimates(state, kind.sweep(work, others, np.zeros(0))).max())
        return Audit(0 * state.local_floors, error, None)
    starts = state.sweep.coefficients[nearest(space.to_unit(points), training.unit)[1][:, 0]]
    sweep = kind.sweep(work, points, starts)
    full, ours = full_residuals(kind, work, points, sweep), estimates(state, sweep)
    # The held-out solutions come last, among the points and among the samples.
    held = zip(Errors(work, True).samples(state.size)[::-1], full[::-1])
    samples = [replace(sample, full_residual=residual) for sample, residual in held]
    samples = (samples + greedy_samples(state, state.size))[:SAMPLES]
    ratios = [s.errors / s.full_residual for s in samples if 0 < s.full_residual < np.inf]
    with np.errstate(invalid="ignore"):
        likely = np.median(ratios or [0 * ours[0]], axis=0) * full[:, None]
    missed = np.where(sweep.finite[:, None] & (likely > ours), MARGIN * likely, 0)
    # What the rows miss at one point, they may miss anywhere up to the next points looked at.
    _, near = nearest(training.unit, space.to_unit(points), 2 * space.dimension + 3)
    floors = missed[near].max(axis=1)
    error = max(largest_estimate(replace(state, local_floors=floors)), ours.max(), missed.max())
    blamed = int(trained[first_largest(full[: len(trained)])]) if len(trained) else None
    return Audit(floors, error, blamed)


@fd.PETSc.Log.EventDecorator("ROCAudit")
def audit(kind: Kind, work: Workspace, tol: float | None) -> Audit:
    """Look for errors that the sampled rows miss, at a few parameters and if need be at many.

    With `tol`, the aim is to confirm it, and one counter-example ends the search: so 0 asks for the
    quick look alone, and infinity for both. Without, it is to complete the model's estimate.
    """
    quick = _look(kind, work, QUICK_AUDIT)
    goes_on = quick.local_floors.any() if tol is None else quick.error <= tol
    return _look(kind, work, THOROUGH_AUDIT) if goes_on else quick
