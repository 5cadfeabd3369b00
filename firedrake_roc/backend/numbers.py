"""Checks of the numbers that users pass, and when two numbers count as equal."""

import numbers
from typing import Any

import numpy as np

from firedrake_roc.backend.arrays import holds_values, owned

# Scores this close count as equal, so round-off and the partition do not decide a choice.
TIE = 1e-4


def positive_integer(value: Any, name: str) -> int:
    """Return `value` as an int, or raise an error that names it."""
    if isinstance(value, bool) or not isinstance(value, numbers.Integral) or int(value) < 1:
        raise ValueError(f"{name} must be a positive integer, not {value!r}.")
    return int(value)


def real_array(value: Any, what: str) -> np.ndarray:
    """Return numbers, or the values of a Constant, as an array of floats."""
    if holds_values(value):
        return np.array(owned(value), dtype=float).reshape(value.ufl_shape)
    try:
        array = np.asarray(value)
        if array.dtype.kind in "iufb":
            return array.astype(float, copy=False)
        if array.dtype.kind == "O":
            return np.array([float(entry) for entry in array.flat]).reshape(array.shape)
    except (TypeError, ValueError):
        pass
    raise ValueError(f"{what} must be real numbers in a regular shape, not {value!r:.200}.")
