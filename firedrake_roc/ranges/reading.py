"""Read the parameter values that users pass, in any of their forms."""

import numbers
import warnings
from typing import Any

import numpy as np

from firedrake_roc.backend.numbers import real_array
from firedrake_roc.exceptions import ROCWarning
from firedrake_roc.ranges.signals import with_levels
from firedrake_roc.ranges.space import ParameterSpace
from firedrake_roc.ranges.tables import by_name, signals_by_name


def _warn(text: str) -> None:
    warnings.warn(text, ROCWarning, stacklevel=6)


def _is_one_value_each(space: ParameterSpace, mu: Any) -> bool:
    try:
        return any(space.shapes) and tuple(map(np.shape, mu)) == space.shapes
    except (TypeError, ValueError):
        return False


def parse(space: ParameterSpace, mu: Any) -> np.ndarray:
    """Return user input as a point, or as a (count, p) array of points."""
    if not (p := space.dimension):
        rows = (
            [[] if isinstance(row, dict) and not row else row for row in mu]
            if type(mu) is list
            else mu
        )
        empty = np.asarray([] if mu is None or (isinstance(mu, dict) and not mu) else rows)
        if empty.size:
            raise ValueError(f"There are no parameters, so mu must be empty, not {mu!r:.80}.")
        return np.zeros(empty.shape if empty.ndim == 2 else 0)
    points = by_name(mu, space.named_shapes, _warn)
    if points is not None:
        pass
    elif not isinstance(mu, (list, tuple)):
        points = np.array(real_array(mu, "mu"), ndmin=1)
    elif len(mu) == len(space.names) > 1 and _is_one_value_each(space, mu):
        points = parse(space, dict(zip(space.names, mu)))
    elif mu and _is_one_value_each(space, mu[0]):
        points = real_array([parse(space, entry).ravel() for entry in mu], "mu")
    else:
        points = real_array(mu, "mu")
    if points.ndim == 1 and len(points) != p and (p == 1 or len(points) == 0):
        points = points.reshape(-1, p)
    if points.ndim > 2 or points.shape[-1] != p:
        raise ValueError(
            f"mu has shape {points.shape}, but must have shape ({p},) or (count, {p}), "
            f"in the order {', '.join(space.labels)}."
        )
    if not np.isfinite(points).all():
        bad = np.argwhere(~np.isfinite(points))[0]
        where = f" in row {bad[0]}" if points.ndim == 2 else ""
        raise ValueError(
            f"Parameter {space.labels[bad[-1]]!r} is {points[tuple(bad)]}{where}. "
            "Give finite values, not NaN or infinity."
        )
    return points


def parse_set(space: ParameterSpace, points: Any, what: str, seed: int = 0) -> np.ndarray:
    """Return a training or test set, given as points or as a count, as a (count, p) array."""
    if isinstance(points, numbers.Integral):
        if int(points) < 1:
            raise ValueError(f"The {what} is empty. Give a count of at least 1.")
        return space.sample(int(points), seed)
    if isinstance(points, numbers.Real):
        raise ValueError(f"The {what} must be an integer count or points, not {points!r}.")
    if np.iterable(points) and not any(
        hasattr(points, a) for a in ("__array__", "keys", "_fields")
    ):
        points = list(points)
    whole, space = space, space.parameters
    parsed = np.atleast_2d(parse(space, points))
    if len(parsed) == 0:
        raise ValueError(f"The {what} is empty. Give at least one point, or a count.")
    for k in np.flatnonzero(space.log & (parsed.min(axis=0) <= 0)):
        raise ValueError(f"{space.labels[k]!r} has log=True, so the {what} must be positive.")
    return with_levels(whole, parsed, seed)


def read_signals(space: ParameterSpace, given: Any, steps: int) -> np.ndarray:
    """Return the signals that ``train`` is given, by run, pass and input, in runs of one length."""
    inputs, runs = space.inputs, []
    if not inputs.names:
        raise ValueError("train was given inputs, but the reducer has none. Declare them there.")
    for each in given if isinstance(given, (list, tuple)) else [given]:
        found = signals_by_name(each, inputs.named_shapes, space.parameters.names)
        if any(signal.ndim != 2 or not len(signal) for signal in found):
            raise ValueError("Each of train's inputs must have a value for each of some passes.")
        signal = np.hstack(found)
        runs += list(np.resize(signal, (-(-len(signal) // steps), steps, inputs.dimension)))
    if not runs:
        raise ValueError("train's list of inputs is empty. Give a signal, or leave it out.")
    return np.array(runs)
