"""Nearest neighbours among parameter values."""

import numpy as np
from scipy.spatial.distance import cdist


def nearest(
    points: np.ndarray, others: np.ndarray, count: int = 1
) -> tuple[np.ndarray, np.ndarray]:
    """Return the distances and indices of up to `count` nearest `others`, one point a row.

    One of the two sets is always small. Comparing all pairs is then fast enough, breaks ties by
    index, and avoids SciPy's balanced KDTree, which overflows the stack on some tensor grids.
    """
    shape = len(points), min(count, len(others))
    distances, indices = np.empty(shape), np.empty(shape, dtype=int)
    step = max(1, 2**18 // len(others))
    for start in range(0, len(points), step):
        part = slice(start, start + step)
        table = cdist(points[part], others).round(12)
        if count == 1:
            indices[part, 0] = table.argmin(axis=1)
        else:
            indices[part] = table.argsort(axis=1, kind="stable")[:, :count]
        distances[part] = np.take_along_axis(table, indices[part], axis=1)
    return distances, indices
