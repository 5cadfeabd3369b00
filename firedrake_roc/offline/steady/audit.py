"""Check the online estimate against full residuals, and against a few true errors."""

from contextlib import suppress
from dataclasses import replace
from typing import TYPE_CHECKING, Any

import firedrake as fd
import numpy as np

from firedrake_roc.offline.state import Status, Tests
from firedrake_roc.offline.steady.calibration import (
    calibrated,
    corrected,
    coverage,
    error_ratio,
    field_estimates,
    usual_residual,
)
from firedrake_roc.offline.steady.choice import reduced_anew
from firedrake_roc.offline.workspace import Audit, Workspace
from firedrake_roc.ranges.geometry import between, first_largest, spread_out
from firedrake_roc.ranges.neighbours import nearest
from firedrake_roc.truth.adjoint import NoAdjointError
from firedrake_roc.truth.continuation import Snapshot
from firedrake_roc.truth.supplied import Supplied

if TYPE_CHECKING:
    from firedrake_roc.offline.steady.workspace import SteadyWorkspace

# How many training points, and points between them, a look takes in. The quick look costs
# less than a truth solve; the thorough one is dense enough to meet a narrow moving source.
_QUICK, _THOROUGH = (12, 12), (512, 128)
# Truth solves that fix the level of the estimate to within about a third: one for three snapshots,
# between these counts. And the points that they are picked from.
_CHECKS, _POOL = (4, 6), 64


def _look(work: "SteadyWorkspace", counts: tuple[int, int]) -> Audit:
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
    answers = work.online(points).coefficients
    sweep = work.sweep(points, answers)

    with np.errstate(all="ignore"):
        full = work.full_residuals(points, sweep.coefficients) / sweep.scale
    full = np.where(sweep.finite & np.isfinite(full), full, np.inf)
    ratio = coverage(full, sweep.indicator)
    state = calibrated(state, ratio)
    estimate, floor = error_ratio(state) * full[:, None], state.stages[-1].floor
    missed = sweep.finite & (full > 3 * ratio * sweep.indicator.clip(min=usual_residual(state)))
    missed = missed[:, None] & (estimate > floor) if np.isfinite(floor).all() else missed[:, None]

    # What the rows miss at one point, they may miss anywhere up to the next points looked at.
    _, near = nearest(unit, places, 2 * space.dimension + 3)
    state = replace(state, unseen=np.where(missed, estimate, 0)[near].max(axis=1))
    worst = int(trained[first_largest(full[: len(trained)])]) if len(trained) else None
    error = np.max([estimate.max(), state.sweep.estimate[solvable].max()])
    return Audit(state, float(np.nan_to_num(error, nan=np.inf)), worst, bool(missed.any()))


def _needs_checks(work: Workspace) -> bool:
    """Return whether truth solves would improve the estimate.

    The rows of a finite difference scheme are a good guide without them. A snapshot that added
    nothing has shown the error already.
    """
    state = work.state
    if work.equations[0].is_finite_difference and not state.is_projected:
        return False
    return np.isfinite(state.stages[-1].floor).all() and state.trials[-1].size < state.size


def _shrinkage(work: "SteadyWorkspace") -> np.ndarray:
    """Return how much smaller each field is on a random test set than at the range's corners.

    Errors on such a set are relative to its own largest values, so they are that much larger.
    """
    low, high = work.space.to_unit(work.model_data().trained_range)
    unit = np.random.default_rng(0).uniform(low, high, (_POOL // 2, len(low)))
    coefficients = np.nan_to_num(work.online(work.space.from_unit(unit)).coefficients)
    largest = work.errors(coefficients, np.zeros(work.dofs.size)).max(axis=0)
    return np.clip(work.state.magnitudes / largest.clip(min=1e-300), 1, 2.5)


def _true_solutions(work: "SteadyWorkspace", truth: Any) -> list[Snapshot]:
    """Solve in full at a few unseen points, where the estimate is low, middling and high."""
    state, space, found = work.state, work.space, []
    points = state.training_set[work.solvable() & (state.status == Status.OPEN)]
    if isinstance(truth, Supplied):
        points = points[truth.holds(points)] if len(points) else points
    elif len(points) < _POOL // 2:
        points = space.from_unit(between(space.to_unit(state.training_set[work.solvable()]), _POOL))
    batch = work.online(np.random.default_rng(0).permutation(points)[:_POOL])
    order = [k for k in batch.error_estimate.argsort(kind="stable") if batch.converged[k]]
    for group in filter(len, np.array_split(order, np.clip(state.size // 3, *_CHECKS))):
        solution = batch[group[len(group) // 2]]
        mu, guess = solution.parameters, work.field(solution.coefficients)
        with suppress(fd.ConvergenceError):
            found.append(truth.solve(mu, guess, True, work.nearest_snapshot(mu)))
    return found


def _measured(work: "SteadyWorkspace", truths: list[Snapshot]) -> tuple[np.ndarray, np.ndarray]:
    """Return the (count, fields) errors and estimates of the online model at true solutions."""
    batch = work.online(np.array([snapshot.mu for snapshot in truths]))
    errors = [work.errors(c[None], s.vector)[0] for c, s in zip(batch.coefficients, truths)]
    return errors / work.scales, batch.field_error_estimates


def _takes_adjoint_tests(work: "SteadyWorkspace", truths: list[Snapshot]) -> bool:
    """Replace Galerkin's tests on a linear problem, if others do better.

    Galerkin is best in the energy, which in bending is far from best at the nodes.
    """
    if work.state.samplings[0].tests != Tests.GALERKIN or not work.equations[0].linear:
        return False
    levels = [step.projection_error for step in work.state.history]
    try:
        rival = reduced_anew(work, True, levels, Tests.ADJOINT)
    except NoAdjointError:
        return False
    ours, theirs = (np.linalg.norm(_measured(each, truths)[0]) for each in (work, rival))
    if is_better := theirs < ours:
        work.adopt(rival)
    return bool(is_better)


def _looked_at(work: "SteadyWorkspace", tol: float | None) -> Audit:
    result = _look(work, _QUICK)
    if result.blind if tol is None else result.error <= tol:
        result = _look(work, _THOROUGH)
    work.state = result.state
    return result


@fd.PETSc.Log.EventDecorator("ROCAudit")
def audit(work: "SteadyWorkspace", tol: float | None, truth: Any) -> Audit:
    """Assemble full residuals at a few parameters, and at many if that is called for.

    With `tol`, the aim is to confirm it, and one counter-example ends the search. Without, it is
    to complete the model's estimate. What was found goes into the workspace's state.
    """
    result = _looked_at(work, tol)
    if not (truth and (tol is None or result.error <= tol) and _needs_checks(work)):
        return result
    if len(truths := _true_solutions(work, truth)) < 2:
        return result
    if _takes_adjoint_tests(work, truths):
        result = _looked_at(work, tol)
    errors, estimates = _measured(work, truths)
    if np.isfinite(errors + estimates).all():
        work.state = corrected(work.state, errors * _shrinkage(work), estimates)
    largest = np.maximum(field_estimates(work.state), work.state.unseen)[work.solvable()].max()
    return replace(result, state=work.state, error=float(np.nan_to_num(largest, nan=np.inf)))
