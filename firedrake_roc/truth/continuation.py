"""Stay on one branch of solutions, and reach a parameter in short steps along it."""

from collections.abc import Callable
from dataclasses import dataclass

import firedrake as fd
import numpy as np

from firedrake_roc.backend.parallel import reduced
from firedrake_roc.ranges.space import ParameterSpace
from firedrake_roc.sampling.equation import Equation

# Past a fold every solve fails, and failing is slow, so the search is bounded in two ways.
_MOST_SOLVES, _SHORTEST_STRIDE = 24, 1 / 50
_DIFFERENCE = 1e-5  # far above the solver's noise in the residual's change, far below curvature


@dataclass(frozen=True)
class Snapshot:
    """A truth solution, and the residual that the solver left."""

    mu: np.ndarray
    vector: np.ndarray
    residual: np.ndarray | None = None


def on_one_branch(equation: Equation, a: Snapshot, b: Snapshot) -> bool:
    """Return whether the stiffness along the line from one solution to another keeps its sign.

    Between two branches lie states at which the Jacobian is singular, and the line finds them
    along its own direction. A long line can meet some on one branch too; shorter ones do not.
    """
    space, comm, way = equation.script.space, equation.dofs.comm, b.vector - a.vector
    ends, signs = space.to_unit(np.array([a.mu, b.mu])), set()
    for t in (0, 1, 1 / 3, 2 / 3):
        mu, here = space.from_unit(ends[0] + t * (ends[1] - ends[0])), a.vector + t * way
        change = equation.interior(here + _DIFFERENCE * way, mu) - equation.interior(here, mu)
        # NaN, outside the form's domain, says nothing.
        signs.add(np.sign(np.nan_to_num(reduced(comm, way @ change))).item())
    return not signs >= {-1, 1}


def follow(
    space: ParameterSpace,
    known: Snapshot,
    mu: np.ndarray,
    attempt: Callable[[np.ndarray, np.ndarray, Snapshot], Snapshot],
) -> Snapshot:
    """Return the solution at mu, by calls of ``attempt(point, guess, last)``, or raise."""
    origin, goal = space.to_unit(known.mu), space.to_unit(mu)
    reached, stride, slope = 0.0, 0.5, 0 * known.vector
    for _ in range(_MOST_SOLVES):
        t = min(1.0, reached + stride)
        point = mu if t == 1 else space.from_unit(origin + t * (goal - origin))
        try:
            found = attempt(point, known.vector + (t - reached) * slope, known)
        except fd.ConvergenceError:
            stride = (t - reached) / 2
            if stride < _SHORTEST_STRIDE:
                break
            continue
        if t == 1:
            return found
        slope = (found.vector - known.vector) / (t - reached)
        known, reached, stride = found, t, 1.5 * stride
    raise fd.ConvergenceError(f"The branch could be followed only to {space.describe(known.mu)}.")
