"""Stay on one branch of solutions, and reach a parameter in short steps along it."""

from collections.abc import Callable, Iterator
from contextlib import suppress
from dataclasses import dataclass, field
from typing import Any

import firedrake as fd
import numpy as np

from firedrake_roc.backend.dofs import Dofs
from firedrake_roc.backend.parallel import reduced
from firedrake_roc.sampling.equation import Equation

# Past a fold every solve fails, and failing is slow, so the search is bounded in two ways.
_MOST_SOLVES, _SHORTEST_STRIDE = 24, 1 / 50
# A branch that turns back is followed for so many arcs, each with so many corrections, and until
# a field has changed by this share of its size.
_MOST_ARCS, _CORRECTIONS, _WIDEST_FOLD = 30, 4, 0.35
_NUDGE = 1e-4  # of the way: above an iterative solver's noise
_DIFFERENCE = 1e-5  # far above the solver's noise in the residual's change, far below curvature

Point = tuple[float, np.ndarray]  # a share of the way, and the solution there


@dataclass(frozen=True)
class Snapshot:
    """A truth solution, and the residual that the solver left."""

    mu: np.ndarray
    vector: np.ndarray
    residual: Any = None  # None where it is not known
    precision: float = 0.0  # of its storage, if that and not the solver explains the residual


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


def _around_folds(
    dofs: Dofs, path: list[Point], newton: Callable[[float, np.ndarray], np.ndarray]
) -> Iterator[Point]:
    """Yield points that go on from two others, by pseudo-arclength, while they stay near them.

    ``newton(t, u)`` is one step of Newton's method. Two of them give its derivative along t too.
    """
    (before, earlier), (t, here) = path
    start, stretch = here, 0.5
    units = dofs.spread(1 / dofs.maxima(start).clip(min=1e-300))
    for _ in range(_MOST_ARCS):
        way = units**2 * (here - earlier)
        s, u = t + stretch * (t - before), here + stretch * (here - earlier)
        for _ in range(_CORRECTIONS):
            moved = newton(s, u)
            slope = (newton(s + _NUDGE, u) - moved) / _NUDGE
            off, rate = reduced(dofs.comm, [way @ (moved - u), way @ slope])
            shift = -off / rate if rate else np.inf
            if not abs(shift) < 1:
                change = np.inf
                break
            change = dofs.norm(units * (moved + shift * slope - u))
            s, u = s + shift, moved + shift * slope
            if (change := change / (stretch * dofs.norm(units * (here - earlier)))) < 1e-2:
                break
        if not change < 1e-2:
            stretch /= 2
            continue
        if dofs.maxima(units * (u - start)).max() > _WIDEST_FOLD:
            return
        before, earlier, t, here, stretch = t, here, s, u, 1.3
        yield t, here


@dataclass
class Continuation:
    """Reaches a parameter from a known solution.

    Attributes
    ----------
    attempt
        Solves at a point from a guess, on the branch of a last solution, or raises.
    newton
        Returns one step of Newton's method at a point from a guess, if the solver takes such steps.
    folds
        The parameters at which the branch turned back, and soon forward again.
    """

    equation: Equation
    attempt: Callable[[np.ndarray, np.ndarray, Snapshot], Snapshot]
    newton: Callable[[np.ndarray, np.ndarray], np.ndarray] | None
    folds: list[np.ndarray] = field(default_factory=list)

    def _beyond(self, path: list[Point], at: Callable[[float], np.ndarray]) -> list[Point]:
        """Return two points past a small double fold at the end of a path, or none."""
        newton, end = self.newton, min(1, path[-1][0] + 2 * _SHORTEST_STRIDE)
        if newton is None or len(path) < 2:
            return []
        with suppress(fd.ConvergenceError):
            for point in _around_folds(self.equation.dofs, path, lambda t, u: newton(at(t), u)):
                if point[0] < path[-1][0] and not self.folds:
                    self.folds.append(at(path[-1][0]))
                path = [path[-1], point]
                if point[0] >= end:
                    return path
        return []

    def follow(self, known: Snapshot, mu: np.ndarray) -> Snapshot:
        """Return the solution at mu, or raise."""
        space = self.equation.script.space
        origin, goal = space.to_unit(known.mu), space.to_unit(mu)

        def at(t: float) -> np.ndarray:
            return mu if t == 1 else space.from_unit(origin + t * (goal - origin))

        path, stride, has_stalled = [(0.0, known.vector)], 0.5, False
        for _ in range(_MOST_SOLVES):
            (before, earlier), (reached, here) = path[0], path[-1]
            t = min(1.0, reached + stride)
            guess = here + (t - reached) / (reached - before or 1) * (here - earlier)
            try:
                found = self.attempt(at(t), guess, Snapshot(at(reached), here))
            except fd.ConvergenceError:
                if (stride := (t - reached) / 2) >= _SHORTEST_STRIDE:
                    continue
                folds = len(self.folds)
                if has_stalled or not (beyond := self._beyond(path, at)):
                    del self.folds[folds:]
                    break
                path, stride, has_stalled = beyond, 4 * _SHORTEST_STRIDE, True
                continue
            if t == 1:
                return found
            path, stride = [path[-1], (t, found.vector)], 1.5 * stride
        end = space.describe(at(path[-1][0]))
        raise fd.ConvergenceError(f"The branch could be followed only to {end}.")
