"""Read parameter values by name from whatever carries names.

Exported modules hold a copy of what follows the imports, so it uses NumPy alone.
"""

from collections.abc import Callable, Mapping
from typing import Any

import numpy as np

Shapes = Mapping[str, tuple[int, ...]]


def scalar_labels(name: str, shape: tuple[int, ...]) -> list[str]:
    """Return a name for each component, such as ``centre[1]``."""
    return [f"{name}{list(index) if index else ''}" for index in np.ndindex(shape)]


def _columns(table: Any) -> tuple[list, Callable[[Any], Any]] | None:
    """Return the labels of a table or a row, and how to look one up."""
    if isinstance(table, tuple) and hasattr(table, "_fields"):
        return list(table._fields), lambda label: getattr(table, label)
    labels = getattr(getattr(table, "dtype", None), "names", None)
    for attribute in ("column_names", "keys", "columns"):
        labels = getattr(table, attribute, None) if labels is None else labels
    if labels is None:
        return None
    return list(labels() if callable(labels) else labels), table.__getitem__


def _numbers(value: Any, name: str) -> np.ndarray:
    try:
        if hasattr(value, "ufl_shape"):  # a Constant
            entries = [float(value[i] if i else value) for i in np.ndindex(value.ufl_shape)]
            return np.reshape(entries, value.ufl_shape)
        array = np.asarray(value)
        if array.dtype.kind == "O" and array.ndim:  # a column of arrays, or of Constants
            return np.array([_numbers(entry, name) for entry in array])
        if array.dtype.kind in "iufbO":
            return array.astype(float)
    except (TypeError, ValueError):
        pass
    raise ValueError(f"The value of {name!r} must be real numbers, not {value!r:.200}.")


def _named(labels: list, look_up: Callable[[Any], Any], shapes: Shapes) -> np.ndarray | None:
    """Return the point or points, or None if a parameter is missing."""
    wanted: dict = {}
    for name, shape in shapes.items():
        wanted |= {name: shape} if name in labels else dict.fromkeys(scalar_labels(name, shape), ())
    if any(name not in labels for name in wanted):
        return None
    parts: list[np.ndarray] = []
    for name, shape in wanted.items():
        part = _numbers(look_up(name), name)
        lead = parts[0].shape[:-1] if parts else part.shape[: part.ndim > len(shape)]
        if part.shape != (*lead, *shape) or labels.count(name) > 1:
            raise ValueError(
                f"The value of {name!r} has shape {part.shape}, but must have shape "
                f"{(*lead, *shape)}. In a table, all columns have one length and their own name."
            )
        parts.append(part.reshape(*lead, int(np.prod(shape))))
    return np.concatenate(parts, axis=-1)


def _read(mu: Any, shapes: Shapes, warn: Callable[[str], None], alone: bool) -> np.ndarray | None:
    if (found := _columns(mu)) is None:
        return None
    (labels, look_up), order = found, [n for item in shapes.items() for n in scalar_labels(*item)]
    points = _named(labels, look_up, shapes)
    if isinstance(mu, Mapping):
        unknown = [label for label in labels if label not in (*shapes, *order)]
        # A table may have more columns, but in a single value a stray name is a mistake.
        if points is None or (unknown and alone and points.ndim == 1):
            missing = [name for name in shapes if name not in labels] * (points is None)
            faults = [f"unknown names {unknown}"] * bool(unknown)
            faults += [f"no value for {missing}"] * bool(missing)
            raise ValueError(f"mu has {' and '.join(faults)}. Give exactly {list(shapes)}.")
    if points is not None:
        return points
    for place, label in enumerate(labels):
        if label in order and order.index(label) != place:
            raise ValueError(
                f"mu has the labels {labels}, with {label!r} in another parameter's place. "
                f"Label a column for each of {order}."
            )
    is_column = len(order) == 1 and np.ndim(mu) == 1 and not hasattr(mu, "_fields")
    if labels != list(range(len(labels))) and not (is_column and len(labels) > 1):
        warn(f"mu has the labels {labels!s:.200}, not {order}, and is read in that order.")
    if getattr(getattr(mu, "dtype", None), "names", None):
        return np.stack([_numbers(look_up(label), label) for label in labels], axis=-1)
    return None


def by_name(mu: Any, shapes: Shapes, warn: Callable[[str], None]) -> np.ndarray | None:
    """Return the point or points of a labelled row, table or list of rows, or None if unlabelled.

    Extra columns are ignored. Labels that are not the parameters' names leave it positional.
    """
    if type(mu) not in (list, tuple) or not mu or _columns(mu[0]) is None:
        return _read(mu, shapes, warn, alone=True)
    said: list[str] = []
    rows = [_read(row, shapes, said.append, alone=False) for row in mu]
    for text in said[:1]:
        warn(text)
    points = [_numbers(row, "mu") if read is None else read for row, read in zip(mu, rows)]
    if len({point.shape for point in points}) > 1:
        raise ValueError("The rows of mu differ in length. Give a value for each parameter.")
    return np.array(points)
