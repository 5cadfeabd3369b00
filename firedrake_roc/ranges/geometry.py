"""Distances and subsets in the unit cube of parameters."""

import numpy as np

from firedrake_roc.backend.numbers import TIE
from firedrake_roc.ranges.neighbours import nearest


def first_largest(scores: np.ndarray) -> int:
    """Return the first index whose score ties with the largest."""
    return int(np.flatnonzero(scores >= (1 - TIE) * scores.max())[0])


def distance_to(points: np.ndarray, others: np.ndarray) -> np.ndarray:
    """Return each point's distance from the nearest of `others`."""
    return nearest(points, others)[0][:, 0] if len(others) else np.full(len(points), np.inf)


def spread_out(points: np.ndarray, taken: np.ndarray, count: int) -> list[int]:
    """Return up to `count` indices, each of the point farthest from all taken so far."""
    distance = distance_to(points, taken)
    found: list[int] = []
    while len(found) < count and distance.max(initial=0) > 0:
        found.append(first_largest(distance))
        np.minimum(distance, np.linalg.norm(points - points[found[-1]], axis=1), out=distance)
    return found


def between(points: np.ndarray, count: int) -> np.ndarray:
    """Return points that lie between neighbours, and so stand for unseen parameters."""
    rng = np.random.default_rng(0)
    neighbours = min(len(points), 2 * points.shape[1] + 3)
    if neighbours < 2:
        return points[:0]
    origins = points[rng.integers(len(points), size=count)]
    near = nearest(origins, points, neighbours)[1][:, 1:]
    ends = points[near[np.arange(count), rng.integers(neighbours - 1, size=count)]]
    return origins + rng.uniform(0.3, 0.7, (count, 1)) * (ends - origins)


def covered_range(points: np.ndarray) -> np.ndarray:
    """Return the points' bounding box, widened inside the cube by their spacing on each axis."""
    low, high = points.min(axis=0), points.max(axis=0)
    gap = np.diff(np.sort(points, axis=0), axis=0).max(axis=0, initial=0)
    return np.array(
        [np.minimum(low, (low - gap).clip(0)), np.maximum(high, (high + gap).clip(max=1))]
    )
