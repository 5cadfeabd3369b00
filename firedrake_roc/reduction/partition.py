"""Group the known solutions, and find the POD of each group within the basis of them all.

A loop's are grouped by their states, and steady ones by their parameters. All of it is done on
coordinates, so it costs nothing of the mesh's size.
"""

import warnings
from dataclasses import dataclass
from functools import cached_property

import numpy as np
from scipy.cluster.vq import kmeans2
from scipy.ndimage import binary_dilation
from scipy.spatial.distance import cdist

from firedrake_roc.ranges.geometry import spread_out
from firedrake_roc.reduction.workspace import Workspace

# A basis also holds the states that are so many steps from its own, or this much farther from its
# centre than from theirs. A run that is between the known ones changes basis early or late.
_OVERLAP_STEPS, _OVERLAP = 2, 1.15
# What those count next to its own, where they cannot all be fitted.
_OUTSIDE = 0.2
# States below this share of the largest have no direction to speak of, and are grouped as zero is.
_SMALL = 0.1


def _states(work: Workspace) -> np.ndarray:
    """Return a loop's states by run and step: the watched slots in their units, and a constant."""
    state, runs, steps = work.state, len(work.state.coordinates), work.script.steps + 1
    states = np.zeros((runs, steps, len(work.units), state.size))
    states[:, :, work.schedule.watched] = state.coordinates[:, work.schedule.ends, : state.size]
    flat = (states / work.units[:, None]).reshape(runs, steps, -1)
    return np.dstack([flat, np.full((runs, steps), _SMALL * np.linalg.norm(flat, axis=2).max())])


def _directions(vectors: np.ndarray) -> np.ndarray:
    return vectors / np.linalg.norm(vectors, axis=-1, keepdims=True).clip(min=1e-300)


def _places(work: Workspace) -> np.ndarray:
    """Return what is grouped, by run and step: the parameters, or the directions of states.

    A basis serves all multiples of a state alike.
    """
    training = work.state.training
    if work.script.steps:
        return _directions(_states(work))
    return training.unit[list(training.chosen), None]


def scores(work: Workspace, centres: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    """Return a function of a loop's state for each centre, which is least for the nearest.

    They are affine: these are their slopes, by slot, and their values at zero.
    """
    shape = len(centres), len(work.units), work.state.size
    if not work.script.steps:
        return np.zeros(shape), np.zeros(len(centres))
    slopes = centres[:, :-1].reshape(shape) / work.units[:, None]
    return -slopes, -centres[:, -1] * _states(work)[0, 0, -1]


def first_bases(work: Workspace, centres: np.ndarray, points: np.ndarray) -> np.ndarray:
    """Return the basis in which a solve begins at each of some training points."""
    unit, p = work.space.to_unit(points), work.space.parameters.dimension
    if work.script.steps:
        runs = work.state.training.unit[list(work.state.training.chosen)]
        nearest_runs = cdist(unit[:, :p], runs[:, :p]).argmin(axis=1)
        unit = _places(work)[nearest_runs, work.schedule.opening[-1]]
    return cdist(unit, centres).round(12).argmin(axis=1)


@dataclass(frozen=True)
class Group:
    """Some known solutions, and their POD."""

    centre: np.ndarray
    members: np.ndarray  # a run and a step in each row
    frames: np.ndarray  # (groups of slots, n, N)
    levels: np.ndarray  # about the largest error of its own members, for each size from 0 to n


@dataclass(frozen=True)
class Partitioner:
    """Splits a workspace's known solutions among bases of up to `size` vectors."""

    work: Workspace
    size: int

    @cached_property
    def _places(self) -> np.ndarray:
        return _places(self.work)

    def _centres(self, count: int) -> np.ndarray:
        training = self.work.state.training
        points = self._places.reshape(-1, self._places.shape[2])
        points = points if self.work.script.steps else training.unit[training.solvable]
        starts = points[spread_out(points, points.mean(axis=0, keepdims=True), count) or [0]]
        with warnings.catch_warnings(action="ignore"):  # of empty clusters, which are dropped
            centres, labels = kmeans2(points, starts, iter=20, minit="matrix")
        return (_directions(centres) if self.work.script.steps else centres)[np.unique(labels)]

    def _memberships(self, centres: np.ndarray) -> list[tuple[np.ndarray, np.ndarray]]:
        """Return which steps of which runs each basis serves, and which it holds."""
        runs, steps, _ = self._places.shape
        distances = cdist(centres, self._places.reshape(runs * steps, -1)).reshape(-1, runs, steps)
        labels, found = distances.round(12).argmin(axis=0), []
        if steps == 1:
            for k, own in enumerate(labels == k for k in range(len(centres))):
                count = max(self.size, 2 * own.sum())
                near = np.argsort(distances[k, :, 0].round(12), kind="stable")[:count]
                found.append((own, own | np.isin(range(runs), near)[:, None]))
            return found
        # A pass is made in the basis of the state that it finds, and the first passes share one.
        labels = labels[:, np.maximum(np.arange(steps) - 1, self.work.schedule.opening[-1])]
        for k in range(len(centres)):
            near = (labels == k) | (distances[k] <= _OVERLAP * distances.min(axis=0))
            found.append((labels == k, binary_dilation(near, np.ones((1, 2 * _OVERLAP_STEPS + 1)))))
        return found

    def _vectors(self, steps: np.ndarray) -> np.ndarray:
        """Return which recorded vectors some steps of each run rest on."""
        schedule = self.work.schedule
        found = steps[:, schedule.steps]
        runs, which = np.nonzero(steps)
        found[runs[:, None], schedule.held[which]] = True
        return found

    def _group(self, centre: np.ndarray, own: np.ndarray, held: np.ndarray) -> Group:
        work, schedule = self.work, self.work.schedule
        coordinates, layout = work.state.coordinates[..., : work.state.size], work.script.layout
        inside, near = self._vectors(own), self._vectors(held)
        weights = np.where(inside, 1, _OUTSIDE) * work.recorded_weights
        frames = np.zeros((len(layout.groups), self.size, work.state.size))
        levels = np.zeros(self.size + 1)
        for group, fields in enumerate(layout.groups):
            peaks = (work.state.peaks / work.scales)[: work.state.size, fields].max(axis=1)
            rank, mine = int(np.count_nonzero(peaks)), schedule.groups == group
            table = coordinates[near & mine, :rank] * weights[near & mine, None]
            # The leading modes of the whole fill up a basis that has too few members.
            table = np.vstack([table, 1e-10 * np.eye(rank)[: self.size]])
            axes = np.linalg.svd(table, full_matrices=False)[2][: self.size] if rank else table[:0]
            axes *= np.sign(axes @ np.cos(np.arange(rank) ** 1.5) + 1e-300)[:, None]
            frames[group, : len(axes), :rank] = axes
            counted = inside & mine & np.isin(schedule.slots, schedule.watched)
            rest = (coordinates / work.units[schedule.slots, None])[counted]
            for n, axis in enumerate([np.zeros(work.state.size), *frames[group]]):
                rest = rest - np.outer(rest @ axis, axis)
                levels[n] = max(levels[n], np.linalg.norm(rest * peaks, axis=1).max(initial=0))
        return Group(centre, np.argwhere(held), frames, levels)

    def split(self, count: int) -> list[Group]:
        """Return up to so many groups."""
        centres = self._centres(count)
        return [self._group(c, *pair) for c, pair in zip(centres, self._memberships(centres))]
