"""Reach a parameter in short steps from one that is solved."""

from collections.abc import Callable
from dataclasses import dataclass

import firedrake as fd
import numpy as np

from firedrake_roc.ranges.space import ParameterSpace

# Past a fold every solve fails, and failing is slow, so the search is bounded in two ways.
_MOST_SOLVES, _SHORTEST_STRIDE = 12, 1 / 20


@dataclass(frozen=True)
class Snapshot:
    """A truth solution, and the residual that the solver left."""

    mu: np.ndarray
    vector: np.ndarray
    residual: np.ndarray | None = None


def follow(
    space: ParameterSpace,
    known: Snapshot,
    mu: np.ndarray,
    attempt: Callable[[np.ndarray, np.ndarray], Snapshot],
) -> Snapshot | None:
    """Return the solution at mu, by calls of ``attempt(point, guess)``, or None."""
    origin, goal = space.to_unit(known.mu), space.to_unit(mu)
    reached, stride = 0.0, 0.5
    for _ in range(_MOST_SOLVES):
        t = min(1.0, reached + stride)
        point = mu if t == 1 else space.from_unit(origin + t * (goal - origin))
        try:
            known = attempt(point, known.vector)
        except fd.ConvergenceError:
            stride = (t - reached) / 2
            if stride < _SHORTEST_STRIDE:
                break
            continue
        if t == 1:
            return known
        reached = t
    return None
