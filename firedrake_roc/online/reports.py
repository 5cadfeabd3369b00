"""What a solve's status means, in words."""

import warnings

import numpy as np

from firedrake_roc.exceptions import ReducedSolveError, ROCWarning
from firedrake_roc.online.adjoint import WHY_NOT_FINITE
from firedrake_roc.online.data import ModelData
from firedrake_roc.online.engine import (
    ENDLESS,
    FAILED,
    FIRST_BLOCK_BIT,
    INPUT_OUTSIDE,
    INVERTED,
    NEW_WAY,
    OUTSIDE,
    STATE_OUTSIDE,
)
from firedrake_roc.online.solution import ReducedSolution
from firedrake_roc.ranges.space import listed


def _beyond(data: ModelData, least: list, most: list, first: int) -> str:
    """Return the ranges that some values have left. They belong to the entries from `first` on."""
    (low, high), (below, above) = data.trained_range, data.accepted_range
    left = (k for k, (a, b) in enumerate(zip(least, most), first) if a < below[k] or b > above[k])
    return listed([f"{data.space.labels[k]} in [{low[k]:g}, {high[k]:g}]" for k in left])


def _departures(data: ModelData, mu: np.ndarray, status: int, signals: list) -> list[str]:
    found = []
    if status & OUTSIDE:
        ranges = _beyond(data, mu.min(axis=0), mu.max(axis=0), 0)
        found.append(
            f"A parameter lies outside the trained range ({ranges}), where neither the solution "
            "nor its error estimate can be trusted. Train on a wider range."
        )
    if status & INPUT_OUTSIDE:
        columns = [signal[..., k] for signal in signals for k in range(signal.shape[-1])]
        least, most = (
            [c.min(initial=np.inf) for c in columns],
            [c.max(initial=-np.inf) for c in columns],
        )
        ranges = _beyond(data, least, most, mu.shape[1]) or "in an earlier piece of this run"
        found.append(
            f"An input has left its range ({ranges}). The error estimate has risen for that, but "
            "is no longer calibrated. Train on a wider range."
        )
    if status & STATE_OUTSIDE:
        found.append(
            "The state has left what training saw. The error estimate has risen for that, but is "
            "no longer calibrated. Train on a loop of more steps, or with such inputs."
        )
    return found


def _failure(data: ModelData, solution: ReducedSolution, is_inverted: bool, status: int) -> str:
    where, plan = data.space.describe(solution.parameters) or "these inputs", data.plan
    if status & (NEW_WAY | ENDLESS):
        place, step = plan.place_of(status >> FIRST_BLOCK_BIT), solution.iterations
        if status & NEW_WAY:
            return (
                f"At {where}, in step {step}, the test in {place} led where no truth run has gone."
            )
        return (
            f"At {where}, in step {step}, the loop that {place} tests has reached its limit: "
            f"{plan.steps} steps, each of {plan.most_visits} blocks of lines."
        )
    if is_inverted:
        return f"The shape at {where} inverts a cell. Narrow the range, or change the map."
    if data.plan.steps:
        step = solution.iterations
        return f"The reduced run blew up or did not converge in step {step}, at {where}."
    return f"The reduced solve did not converge at {where}."


def report(data: ModelData, solution: ReducedSolution, status: int, signals: list) -> None:
    """Raise if one solve has failed. Warn of the rest, and of a batch's failures."""
    messages = _departures(data, np.atleast_2d(solution.parameters), status, signals)
    if status & FAILED and solution.parameters.ndim == 1:
        advice = "Check that the problem has a solution there, and train further."
        advice = " ".join(messages) or advice * (not status & INVERTED)
        failure = _failure(data, solution, bool(status & INVERTED), status)
        raise ReducedSolveError(f"{failure} {advice}".strip())
    if status & FAILED:
        failed = np.flatnonzero(~solution.converged)
        # An inverted shape fails before the first iteration.
        is_inverted = bool(status & INVERTED) and not solution.iterations[failed[0]]
        messages.append(
            f"{len(failed)} of {len(solution.converged)} reduced solves did not converge. Their "
            "results are NaN: select the others with `converged`. The first: "
            + _failure(data, solution[failed[0]], is_inverted, status * (len(failed) == 1))
        )
    if messages:
        warnings.warn(" ".join(messages), ROCWarning, stacklevel=4)


def report_gradient(data: ModelData, solution: ReducedSolution) -> None:
    """Raise for one gradient that is not finite, and warn for a batch."""
    if solution.parameters.ndim == 1:
        where = data.space.describe(solution.parameters) or "these inputs"
        raise ReducedSolveError(f"The gradient at {where} is not finite. {WHY_NOT_FINITE}")
    warnings.warn(f"Some gradients are NaN. {WHY_NOT_FINITE}", ROCWarning, stacklevel=4)
