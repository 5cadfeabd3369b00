"""Read the parameter values that users pass, in any of their forms."""

import numbers
from collections.abc import Mapping
from typing import Any

import numpy as np

from firedrake_roc.backend.numbers import real_array
from firedrake_roc.ranges.space import ParameterSpace


def _flatten(space: ParameterSpace, values: Mapping) -> np.ndarray:
    unknown = [name for name in values if name not in space.names]
    missing = [name for name in space.names if name not in values]
    if unknown or missing:
        faults = [f"unknown names {unknown}"] * bool(unknown)
        faults += [f"no value for {missing}"] * bool(missing)
        raise ValueError(f"mu has {' and '.join(faults)}. Give exactly {list(space.names)}.")
    parts = [real_array(values[name], f"The value of {name!r}") for name in space.names]
    for name, shape, part in zip(space.names, space.shapes, parts):
        if part.shape != shape:
            raise ValueError(
                f"The value of {name!r} has shape {part.shape}, but must have shape {shape}. "
                "For a batch, pass a (count, p) array or a list of mappings."
            )
    return np.concatenate([part.ravel() for part in parts])


def _is_one_value_each(space: ParameterSpace, mu: Any) -> bool:
    try:
        return any(space.shapes) and tuple(map(np.shape, mu)) == space.shapes
    except (TypeError, ValueError):
        return False


def parse(space: ParameterSpace, mu: Any) -> np.ndarray:
    """Return user input as a point, or as a (count, p) array of points."""
    p = space.dimension
    if isinstance(mu, Mapping):
        points = _flatten(space, mu)
    elif not isinstance(mu, (list, tuple)):
        points = np.array(real_array(mu, "mu"), ndmin=1)
    elif len(mu) == len(space.names) > 1 and _is_one_value_each(space, mu):
        points = _flatten(space, dict(zip(space.names, mu)))
    elif mu and (isinstance(mu[0], Mapping) or _is_one_value_each(space, mu[0])):
        rows = [parse(space, entry).ravel() for entry in mu]
        points = real_array(rows, "mu")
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
    if not isinstance(points, (Mapping, np.ndarray)) and np.iterable(points):
        points = np.asarray(points) if hasattr(points, "__array__") else list(points)
    parsed = np.atleast_2d(parse(space, points))
    if len(parsed) == 0:
        raise ValueError(f"The {what} is empty. Give at least one point, or a count.")
    for k in np.flatnonzero(space.log & (parsed.min(axis=0) <= 0)):
        raise ValueError(f"{space.labels[k]!r} has log=True, so the {what} must be positive.")
    return parsed
