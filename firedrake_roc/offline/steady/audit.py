"""Check the online estimate against full residuals, which see what the sampled rows miss."""

from dataclasses import replace

import firedrake as fd
import numpy as np

from firedrake_roc.offline.state import Status
from firedrake_roc.offline.steady.calibration import calibrated, coverage, error_ratio
from firedrake_roc.offline.workspace import Audit, Workspace
from firedrake_roc.online.engine import Engine
from firedrake_roc.ranges.geometry import between, first_largest, spread_out
from firedrake_roc.ranges.neighbours import nearest

# How many training points, and points between them, a look takes in. The quick look costs
# less than a truth solve; the thorough one is dense enough to meet a narrow moving source.
_QUICK, _THOROUGH = (12, 12), (512, 128)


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
        return Audit(state, float(state.sweep.estimate[solvable].max()), None, False)
    points = np.concatenate([state.training_set[trained], space.from_unit(places[len(trained) :])])
    # From the online solver's own answers, since those are what the estimate must cover.
    answers = Engine(work.model_data(), work.compiled.kernels).coefficients(points)
    sweep = work.sweep(points, answers)

    with np.errstate(all="ignore"):
        full = work.full_residuals(points, sweep.coefficients) / sweep.scale
    full = np.where(sweep.finite & np.isfinite(full), full, np.inf)
    ratio = coverage(full, sweep.indicator)
    state = calibrated(state, ratio)
    estimate, floor = error_ratio(state) * full[:, None], state.stages[-1].floor
    missed = sweep.finite & (full > 3 * ratio * sweep.indicator)
    missed = missed[:, None] & (estimate > floor) if np.isfinite(floor).all() else missed[:, None]

    # What the rows miss at one point, they may miss anywhere up to the next points looked at.
    _, near = nearest(unit, places, 2 * space.dimension + 3)
    state = replace(state, unseen=np.where(missed, estimate, 0)[near].max(axis=1))
    worst = int(trained[first_largest(full[: len(trained)])]) if len(trained) else None
    error = np.max([estimate.max(), state.sweep.estimate[solvable].max()])
    return Audit(state, float(np.nan_to_num(error, nan=np.inf)), worst, bool(missed.any()))


@fd.PETSc.Log.EventDecorator("ROCAudit")
def audit(work: Workspace, tol: float | None = None) -> Audit:
    """Assemble full residuals at a few parameters, and at many if that is called for.

    With `tol`, the aim is to confirm it, and one counter-example ends the search. Without, it is
    to complete the model's estimate. What was found goes into the workspace's state.
    """
    result = _look(work, _QUICK)
    if result.blind if tol is None else result.error <= tol:
        result = _look(work, _THOROUGH)
    work.state = result.state
    return result
