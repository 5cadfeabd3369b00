"""The training parameters, and what became of each."""

from collections.abc import Iterable
from dataclasses import dataclass, replace
from enum import IntEnum
from functools import cached_property

import numpy as np

from firedrake_roc.ranges.geometry import distance_to, spread_out
from firedrake_roc.ranges.samples import distinct
from firedrake_roc.ranges.space import ParameterSpace

# A failed solve is worth repeating once a snapshot has come this much nearer to it.
_NEARER = 0.7


class Status(IntEnum):
    """What became of a training parameter."""

    OPEN = 0
    CHOSEN = 1
    REDUNDANT = 2  # solved, but its snapshot added nothing
    FAILED = 3


@dataclass(frozen=True, eq=False)
class TrainingSet:
    """T points, and the indices of those whose solutions are in the basis, in order."""

    space: ParameterSpace
    points: np.ndarray
    status: np.ndarray
    reach: np.ndarray  # how far the nearest snapshot was when a truth solve failed
    chosen: tuple[int, ...] = ()
    supplied: bool = False  # whether the set was only made to surround the user's own snapshots

    @classmethod
    def empty(cls, space: ParameterSpace) -> "TrainingSet":
        """Return a set without points."""
        return cls(space, np.zeros((0, space.dimension)), np.zeros(0, dtype=int), np.zeros(0))

    @cached_property
    def unit(self) -> np.ndarray:
        """The points in the unit cube, where distances are measured."""
        return self.space.to_unit(self.points)

    @property
    def snapshots(self) -> np.ndarray:
        """The chosen parameters, one a row."""
        return self.points[list(self.chosen)]

    @cached_property
    def solvable(self) -> np.ndarray:
        """Which points are nearer to a solved point than to a failed one.

        Beyond a fold every solve fails, and failing is slow, so the rest are not tried.
        """
        if not (failed := self.status == Status.FAILED).any():
            return ~failed
        solved = np.isin(self.status, (Status.CHOSEN, Status.REDUNDANT))
        return distance_to(self.unit, self.unit[solved]) <= distance_to(
            self.unit, self.unit[failed]
        )

    def extended(self, points: np.ndarray) -> "TrainingSet":
        """Return the set with those of the points that are new."""
        points = distinct(np.concatenate([self.points, points]))
        status, reach = (np.pad(a, (0, len(points) - len(a))) for a in (self.status, self.reach))
        return replace(self, points=points, status=status, reach=reach)

    def open_among(self, points: Iterable[np.ndarray]) -> list[int]:
        """Return the indices of those of some of the points that have not been solved."""
        indices = (int((self.points == point).all(axis=1).argmax()) for point in points)
        return [index for index in indices if self.status[index] == Status.OPEN]

    def marked(self, index: int, status: Status, may_retry: bool = False) -> "TrainingSet":
        """Return the set with the outcome of a truth solve."""
        statuses, reach = self.status.copy(), self.reach.copy()
        statuses[index], reach[index] = status, self._distances()[index] if may_retry else 0
        chosen = self.chosen + (index,) * (status == Status.CHOSEN)
        return replace(self, status=statuses, reach=reach, chosen=chosen)

    def _distances(self) -> np.ndarray:
        return distance_to(self.unit, self.unit[list(self.chosen)])

    def retry(self) -> int | None:
        """Return the failed point that a snapshot has come nearest to, if it is worth a new try."""
        if not (failed := self.status == Status.FAILED).any():
            return None
        distances = self._distances()
        worth = np.flatnonzero(failed & (distances < _NEARER * self.reach))
        return int(worth[distances[worth].argmin()]) if len(worth) else None

    def spread(self, usable: np.ndarray, count: int) -> np.ndarray:
        """Return the indices of usable points that are far from each other and the snapshots."""
        indices = np.flatnonzero(usable & self.solvable)
        return indices[spread_out(self.unit[indices], self.unit[list(self.chosen)], count)]
