"""What one call of ``train`` is asked for, and the reasons for which it can stop."""

import numbers
from dataclasses import dataclass
from typing import Any

import numpy as np

from firedrake_roc.backend.numbers import positive_integer

REACHED_TOL = "the estimated error is below tol"
REACHED_SIZE = "the basis has reached max_size"
EXHAUSTED = "every training parameter has been used"
IN_SPAN = "the basis already spans the solutions, a family of low rank"
AT_NOISE = "the errors have reached the noise floor of the truth solver"

_CHOICES = {"indicator": ("l1", "r2", "residual"), "method": ("auto", "collocation", "projection")}


@dataclass(frozen=True)
class Goal:
    """The arguments of `ROCReducer.train`, with their defaults filled in."""

    max_size: int
    tol: float = 0.0
    indicator: str = "r2"
    method: str = "auto"
    seed: int = 0
    over_collocate: bool = True

    @classmethod
    def checked(cls, max_size: Any, tol: Any, indicator: Any, method: Any, seed: Any) -> "Goal":
        """Check the user's arguments."""
        if tol is None:
            tol = 1e-6 if max_size is None else 0
        if not (isinstance(tol, numbers.Real) and 0 <= float(tol) < np.inf):
            raise ValueError(f"tol must be a finite relative error of at least 0, not {tol!r}.")
        for (name, choices), value in zip(_CHOICES.items(), (indicator, method)):
            if not isinstance(value, str) or value not in choices:
                raise ValueError(f"{name} must be one of {list(choices)}, not {value!r}.")
        if not (isinstance(seed, numbers.Integral) and int(seed) >= 0):
            raise ValueError(f"seed must be an integer of at least 0, not {seed!r}.")
        size = positive_integer(100 if max_size is None else max_size, "max_size")
        return cls(size, float(tol), indicator, method, int(seed))
