"""The declaration of a parameter: a Constant with its range, or the range of a plain number."""

from dataclasses import KW_ONLY, dataclass
from typing import Any

import numpy as np
from numpy.typing import ArrayLike

from firedrake_roc.backend.arrays import holds_values
from firedrake_roc.backend.numbers import real_array


def _check_ends(declared: Any, shown: str) -> None:
    low, high = declared._ends()
    if not (np.isfinite(low) & np.isfinite(high) & (low <= high)).all():
        raise ValueError(f"{shown} must be finite, with low <= high in every component.")
    if declared.log and (low <= 0).any():
        raise ValueError(f"{shown} must be positive for log=True.")


@dataclass(frozen=True, eq=False)
class Range:
    """The range of a plain number, or of a NumPy array, that a function takes by keyword.

    A pair ``(low, high)`` is short for it.

    Parameters
    ----------
    low, high
        The ends: numbers, or arrays, whose shape the function's argument then has. Where they are
        equal, that component is fixed.
    log
        Whether sampling and distances are logarithmic.

    Examples
    --------
    >>> Range(1e9, 1e11, log=True).low
    1000000000.0
    """

    low: ArrayLike
    high: ArrayLike
    _: KW_ONLY
    log: bool = False

    def __post_init__(self) -> None:
        _check_ends(self, f"The range [{self.low!s}, {self.high!s}]")

    def _ends(self) -> np.ndarray:
        ends = [real_array(end, "The ends of a range") for end in (self.low, self.high)]
        if ends[0].shape != ends[1].shape and ends[0].ndim and ends[1].ndim:
            raise ValueError(
                f"The ends of the range [{self.low!s}, {self.high!s}] differ in shape."
            )
        return np.array(np.broadcast_arrays(*ends))


@dataclass(frozen=True, eq=False)
class Parameter:
    """A coefficient of the form, and the range over which it varies.

    Parameters
    ----------
    coefficient
        A ``Constant``, or a ``Function`` in the "R" space, of any shape.
    low, high
        The ends of the range: numbers, or arrays of the coefficient's shape. Where they are
        equal, that component is fixed.
    log
        Whether sampling and distances are logarithmic.

    Examples
    --------
    >>> from firedrake import Constant
    >>> Parameter(Constant(1.0), 0.01, 100, log=True).high
    100
    """

    coefficient: Any
    low: ArrayLike
    high: ArrayLike
    _: KW_ONLY
    log: bool = False

    def __post_init__(self) -> None:
        element = getattr(self.coefficient, "ufl_element", None)
        is_data = holds_values(self.coefficient)
        if not is_data or (element is not None and element().family() != "Real"):
            raise TypeError(
                "A Parameter's coefficient must be a Constant or a Function in the 'R' space, "
                f"not {self.coefficient!r:.80}. Write the form in terms of one, and pass that."
            )
        _check_ends(self, f"The range [{self.low!s}, {self.high!s}] of a Parameter")

    def _ends(self) -> np.ndarray:
        shape = self.coefficient.ufl_shape
        ends = [real_array(end, "The ends of a range") for end in (self.low, self.high)]
        if any(end.shape not in ((), shape) for end in ends):
            raise ValueError(
                f"The range [{self.low!s}, {self.high!s}] does not fit a coefficient of shape "
                f"{shape}. Give numbers, or arrays of that shape."
            )
        return np.array([np.broadcast_to(end, shape).ravel() for end in ends])
