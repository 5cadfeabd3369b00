"""The POD of a stream of vectors, which is never held whole."""

from collections.abc import Callable
from typing import Any

import numpy as np
import scipy.linalg

# Vectors gathered before they are compressed. More would save time, and cost memory.
BATCH = 32
# Modes weaker than this, next to the strongest, are round-off.
_WEAKEST = 1e-13


def tall_svd(comm: Any, block: np.ndarray, mixer: Any) -> tuple[np.ndarray, ...]:
    """Factorise distributed rows, and then take the SVD of the combinations ``mixer @ block``.

    Returns
    -------
    modes, strengths, coordinates
        Orthonormal rows, their singular values, and each row of `block` in terms of them.
        Unlike a Gram matrix, QR resolves singular values down to round-off.
    """
    q, r = np.zeros((0, 0)), np.zeros((0, len(block)))
    if block.size:
        q, r = scipy.linalg.qr(block.T, mode="economic", overwrite_a=True, check_finite=False)
    triangles = comm.allgather(r)
    outer, triangle = np.linalg.qr(np.vstack(triangles))
    _, strengths, axes = comm.bcast(np.linalg.svd(mixer @ triangle.T, full_matrices=False))
    axes = axes[: np.count_nonzero(strengths > _WEAKEST * strengths.max(initial=0))]
    start = sum(map(len, triangles[: comm.rank]))
    modes = axes @ outer[start : start + len(r)].T @ q.T
    return modes.reshape(len(axes), block.shape[1]), strengths[: len(axes)], triangle.T @ axes.T


class IncrementalPOD:
    """An incremental SVD in batches, which keeps the coordinates of all that it is given.

    Parameters
    ----------
    comm
        The ranks that share each vector.
    modes, strengths
        Those of earlier runs, one a row.
    kept
        Returns how many modes to keep, given their strengths.

    Attributes
    ----------
    lost
        The largest norm of what that has left out of a vector.
    """

    def __init__(
        self, comm: Any, modes: np.ndarray, strengths: np.ndarray, kept: Callable[[np.ndarray], int]
    ) -> None:
        self._comm, self.modes, self._strengths, self._kept = comm, modes, strengths, kept
        self._waiting: list[np.ndarray] = []
        self.lost = 0.0
        # For each batch: the modes before it, and its own vectors, in the modes after it.
        self._batches: list[tuple[np.ndarray, np.ndarray]] = []

    @property
    def is_due(self) -> bool:
        """Whether a batch is full."""
        return len(self._waiting) >= BATCH

    def add(self, vector: np.ndarray) -> None:
        """Take a vector, which must not change until it is compressed."""
        self._waiting.append(vector)

    def compress(self, weights: np.ndarray, units: float) -> None:
        """Fold in the added vectors, with a weight each. Modes times `units` are orthonormal."""
        known, block = len(self.modes), np.vstack([self.modes, *self._waiting])
        mixer, self._waiting = np.diag([*self._strengths, *weights]), []
        block *= units
        modes, strengths, coordinates = tall_svd(self._comm, block, mixer)
        count = self._kept(strengths)
        self.modes, self._strengths = modes[:count] / units, strengths[:count]
        left_out = np.linalg.norm(coordinates[known:, count:], axis=1)
        self.lost = max(self.lost, float(left_out.max(initial=0)))
        self._batches.append((coordinates[:known, :count], coordinates[known:, :count]))

    def coordinates(self) -> tuple[np.ndarray, np.ndarray]:
        """Return those of the first modes, and those of all vectors, in the present modes."""
        onward, parts = np.eye(len(self.modes)), []
        for before, own in self._batches[::-1]:
            parts.append(own @ onward)
            onward = before @ onward
        return onward, np.vstack(parts[::-1])
