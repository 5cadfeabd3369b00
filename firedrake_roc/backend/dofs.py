"""Distributed vectors as flat NumPy arrays, and names for their entries."""

from collections.abc import Iterable, Iterator, Sequence
from contextlib import contextmanager
from functools import cached_property
from typing import Any

import firedrake as fd
import numpy as np
from mpi4py import MPI

from firedrake_roc.backend.arrays import owned, with_halo, writable
from firedrake_roc.backend.elements import is_real, node_keys, node_positions, ordering
from firedrake_roc.backend.numbers import TIE
from firedrake_roc.backend.parallel import reduced


def argmax(comm: MPI.Comm, scores: np.ndarray, order: np.ndarray) -> tuple[int, int] | None:
    """Return the rank and index of the largest score, or None if no score is positive.

    Ties go to the smallest `order`.
    """
    best = comm.allreduce(scores.max(initial=0.0), MPI.MAX)
    if not best > 0:
        return None
    tied = np.flatnonzero(scores >= (1 - TIE) * best)
    index = int(tied[order[tied].argmin()]) if len(tied) else -1
    _, rank, index = min(comm.allgather((order[index] if len(tied) else np.inf, comm.rank, index)))
    return rank, index


class Dofs:
    """The layout of a vector: each rank's owned values, field after field.

    A *row* is the global number of an entry. It depends on the partition, so files hold keys.
    """

    def __init__(self, fields: Iterable[Any]) -> None:
        self.fields = list(fields)
        self.comm = self.fields[0].mesh().comm
        self._scratch = [fd.Function(space) for space in self.fields]
        ends = np.cumsum([0] + [self._share(part).size for part in self._scratch])
        self.slices = [slice(int(a), int(b)) for a, b in zip(ends, ends[1:])]
        self.size = int(ends[-1])
        self.offsets = np.cumsum([0, *self.comm.allgather(self.size)])
        self.offset, self.total = int(self.offsets[self.comm.rank]), int(self.offsets[-1])
        self.counts = reduced(self.comm, np.diff(ends))

    def _share(self, part: Any) -> np.ndarray:
        """Return the values that this rank owns. Those of an "R" field are rank 0's."""
        values = owned(part).reshape(-1)
        return values[:0] if self.comm.rank and is_real(part.function_space()) else values

    def read(self, function: Any) -> np.ndarray:
        """Return a copy of the values of a Function, a Cofunction, or a sequence of fields."""
        return np.concatenate([*map(self._share, getattr(function, "subfunctions", function))])

    @contextmanager
    def writing(self, part: fd.Function) -> Iterator[np.ndarray]:
        """Yield a field's owned values, flat and ready to be overwritten. It is collective."""
        values, shared = writable(part).reshape(-1), is_real(part.function_space())
        yield values[:0] if shared and self.comm.rank else values
        if shared:
            self.comm.Bcast(values)

    def write(self, vector: np.ndarray, function: Any) -> None:
        """Overwrite the values of a Function, or of a sequence of fields."""
        for part, where in zip(getattr(function, "subfunctions", function), self.slices):
            with self.writing(part) as values:
                values[:] = vector[where]

    def spread(self, per_field: np.ndarray) -> np.ndarray:
        """Return a vector with one value in each field."""
        return np.repeat(per_field, [where.stop - where.start for where in self.slices])

    def largest(self, values: Any) -> np.ndarray:
        """Return the largest of each value over the ranks. NaN counts as infinite."""
        return reduced(self.comm, np.where(np.isnan(values), np.inf, values), MPI.MAX)

    def maxima(self, vector: np.ndarray) -> np.ndarray:
        """Return the largest magnitude in each field."""
        return self.largest([np.abs(vector[where]).max(initial=0) for where in self.slices])

    def norm(self, vector: np.ndarray) -> float:
        """Return the Euclidean norm."""
        with np.errstate(over="ignore", invalid="ignore"):
            return float(np.sqrt(reduced(self.comm, vector @ vector)))

    def owned(self, rows: Any) -> tuple[np.ndarray, np.ndarray]:
        """Return which of the rows this rank owns, and their local indices."""
        local = np.asarray(rows, dtype=int) - self.offset
        mine = (local >= 0) & (local < self.size)
        return mine, local[mine]

    def take(self, vectors: np.ndarray, rows: Any) -> np.ndarray:
        """Return, on every rank, the given rows along the last axis."""
        mine, local = self.owned(rows)
        values = np.zeros((*vectors.shape[:-1], len(mine)))
        values[..., mine] = vectors[..., local]
        return reduced(self.comm, values)

    def with_halo(self, vector: np.ndarray, field: int) -> np.ndarray:
        """Return a field's values at all local nodes, one node a row, until the next call."""
        with self.writing(self._scratch[field]) as values:
            values[:] = vector[self.slices[field]]
        return with_halo(self._scratch[field])

    @cached_property
    def node_rows(self) -> list[np.ndarray]:
        """For each field, the rows of all local nodes."""
        rows = np.arange(self.size) + self.offset
        return [self.with_halo(rows, field).astype(np.int64) for field in range(len(self.fields))]

    @cached_property
    def keys(self) -> list[np.ndarray]:
        """For each field, the keys of the owned nodes."""
        return [node_keys(space) for space in self.fields]

    @cached_property
    def order(self) -> np.ndarray:
        """Numbers that order the owned rows, however the mesh is partitioned."""
        return np.concatenate(
            [
                (ordering(keys)[:, None] + 100 * field + 1e-7 * np.arange(space.block_size)).ravel()
                for field, (space, keys) in enumerate(zip(self.fields, self.keys))
            ]
        )

    def argmax(self, scores: np.ndarray) -> int | None:
        """Return the row with the largest score, or None if no score is positive."""
        found = argmax(self.comm, scores, self.order)
        return found and int(self.offsets[found[0]] + found[1])

    def locate(self, row: int) -> tuple[int, int, int] | None:
        """Return the field, owned node and component of a row, or None on other ranks."""
        for field, where in enumerate(self.slices):
            if where.start <= row - self.offset < where.stop:
                place = row - self.offset - where.start
                node, component = divmod(place, self.fields[field].block_size)
                return field, node, component
        return None

    @cached_property
    def _positions(self) -> list[np.ndarray]:
        return [node_positions(space, keys) for space, keys in zip(self.fields, self.keys)]

    def positions(self, rows: Sequence[int]) -> np.ndarray:
        """Return where rows are: at their node, or else the centre of their basis function."""
        points = np.zeros((len(rows), self._positions[0].shape[1]))
        for point, found in zip(points, map(self.locate, rows)):
            if found:
                point[:] = self._positions[found[0]][found[1]]
        return reduced(self.comm, points)


class LocalValues:
    """The values of some vectors at any of the rows that this rank's cells touch.

    Making it is collective, and using it is not.
    """

    def __init__(self, dofs: Dofs, vectors: np.ndarray) -> None:
        self._dofs, self._vectors = dofs, vectors
        rows, values = [np.zeros(0, dtype=int)], [np.zeros((len(vectors), 0))]
        for field, local in enumerate(dofs.node_rows if dofs.comm.size > 1 else ()):
            halo = ~dofs.owned(local.ravel())[0]
            rows.append(local.ravel()[halo])
            values.append(np.array([dofs.with_halo(v, field).ravel()[halo] for v in vectors]))
        order = np.argsort(np.concatenate(rows))
        self._rows, self._halo = np.concatenate(rows)[order], np.hstack(values)[:, order]

    def __call__(self, rows: np.ndarray) -> np.ndarray:
        """Return an array like `rows` for each vector."""
        if not len(self._rows):
            return self._vectors.take(rows - self._dofs.offset, axis=1)
        mine, local = self._dofs.owned(rows)
        values = np.empty((len(self._vectors), *rows.shape))
        values[:, mine] = self._vectors[:, local]
        values[:, ~mine] = self._halo[:, np.searchsorted(self._rows, rows[~mine])]
        return values


def new_function(like: fd.Function) -> fd.Function:
    """Return a new Function, and free the dead ones, which under MPI PETSc does only when asked."""
    space = like.function_space()
    if space.comm.size > 1:
        fd.PETSc.garbage_cleanup(space.comm)
    return fd.Function(space if space.index is None else space.collapse(), name=like.name())
