"""Check the online estimate against full residuals, which see what the sampled rows miss."""

from dataclasses import dataclass, replace

import firedrake as fd
import numpy as np
from scipy.spatial import KDTree

from firedrake_roc.offline.calibration import full_ratios
from firedrake_roc.offline.geometry import between, first_largest, spread_out
from firedrake_roc.offline.state import Status
from firedrake_roc.offline.workspace import Workspace

# How many training points, and points between them, a look takes in.
_QUICK, _THOROUGH = (16, 8), (512, 128)


@dataclass(frozen=True)
class Audit:
    """What the full residuals showed."""

    error: float  # a safe estimate of the largest error
    worst: int | None  # the open training point that most needs a snapshot
    blind: bool  # whether the online estimate falls short at several points
    unseen: np.ndarray  # for `State.unseen`


def _look(work: Workspace, counts: tuple[int, int]) -> Audit:
    state, space = work.state, work.space
    unit, solvable = space.to_unit(state.training_set), work.solvable()
    candidates = np.flatnonzero(solvable & (state.status == Status.OPEN))
    solved = unit[solvable & (state.status != Status.OPEN)]
    spread = candidates[spread_out(unit[candidates], solved, counts[0])]
    suspects = candidates[np.argsort(-state.sweep.estimate[candidates], kind="stable")[:2]]
    trained = np.unique(np.concatenate([spread, suspects]))
    places = np.concatenate([unit[trained], between(unit[solvable], counts[1])])
    if len(places) == 0:
        return Audit(float(state.sweep.estimate[solvable].max()), None, False, state.unseen)
    points = np.concatenate([state.training_set[trained], space.from_unit(places[len(trained) :])])
    nearest = np.flatnonzero(solvable)[KDTree(unit[solvable]).query(places)[1]]
    sweep = work.sweep(state, work.system, points, state.sweep.coefficients[nearest])

    stage, (likely, safe) = state.stages[-1], full_ratios(state)
    with np.errstate(all="ignore"):
        full = work.full_residuals(points, sweep.coefficients) / sweep.sensitivity
    full = np.where(sweep.converged & np.isfinite(full), full, np.inf)[:, None]
    online = np.fmax(stage.factor * sweep.indicator[:, None], stage.floor)
    missed = sweep.converged[:, None] & (likely * full > online)
    blind = missed.any(axis=1).mean() > 0.1 or (missed & (likely * full > 5 * online)).any()

    # What the rows miss at one point, they may miss anywhere up to the next points looked at.
    neighbours = min(len(places), 2 * space.dimension + 3)
    _, near = KDTree(places).query(unit, k=range(1, neighbours + 1))
    unseen = np.where(missed, likely * full, 0)[near].max(axis=1)
    worst = int(trained[first_largest(full[: len(trained), 0])]) if len(trained) else None
    return Audit(float(np.fmax(safe * full, online).max()), worst, bool(blind), unseen)


@fd.PETSc.Log.EventDecorator("ROCAudit")
def audit(work: Workspace, tol: float | None = None) -> Audit:
    """Assemble full residuals at a few parameters, and at many if that is called for.

    With `tol`, the aim is to confirm it, and one counter-example ends the search. Without, it is
    to complete the model's estimate. What was found goes into the workspace's state.
    """
    result = _look(work, _QUICK)
    if result.blind if tol is None else result.error <= tol:
        result = _look(work, _THOROUGH)
    work.state = replace(work.state, unseen=result.unseen)
    return result
