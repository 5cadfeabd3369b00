"""Distributed vectors as flat NumPy arrays, and names for their entries."""

from collections.abc import Sequence
from functools import cached_property
from typing import Any

import firedrake as fd
import numpy as np
from mpi4py import MPI

from firedrake_roc.backend.numbers import TIE
from firedrake_roc.backend.parallel import reduced


def is_pointwise(space: Any) -> bool:
    """Return whether the space's degrees of freedom are values at points."""
    element = space.ufl_element()
    families = ("Lagrange", "Discontinuous Lagrange", "Q", "DQ")
    return element.family() in families and "integral" not in (element.variant() or "")


def node_keys(space: Any) -> np.ndarray:
    """Return a row for each owned node that tells it apart, however the mesh is partitioned.

    It holds the centre and the spread of the squared basis function. Unlike a node's position,
    these exist for any element, and differ between the sides of a discontinuity or a seam.
    """
    mesh = space.mesh()
    x, dimension = fd.SpatialCoordinate(mesh), mesh.geometric_dimension
    corners = mesh.coordinates.dat.data_ro.reshape(-1, dimension)
    low = reduced(mesh.comm, corners.min(axis=0, initial=np.inf), MPI.MIN)
    high = reduced(mesh.comm, corners.max(axis=0, initial=-np.inf), MPI.MAX)
    y = (x - fd.Constant(low)) / fd.Constant((high - low).max())
    moments = fd.as_vector([1, *y, fd.dot(y, y)])
    selector = fd.Constant(np.zeros(dimension + 2))
    square = fd.inner(fd.TrialFunction(space), fd.TestFunction(space))
    form = fd.dot(selector, moments) * square * fd.dx(mesh)
    columns = []
    for unit in np.eye(dimension + 2):
        selector.assign(unit)
        values = fd.assemble(form, diagonal=True).dat.data_ro
        columns.append(values.reshape(-1, space.block_size)[:, 0])
    return np.stack(columns[1:], axis=1) / columns[0][:, None]


def ordering(keys: np.ndarray) -> np.ndarray:
    """Return numbers that order the rows of `keys`, and that no symmetry of a mesh makes equal."""
    return keys @ np.sqrt([2, 3, 5, 7, 11])[: keys.shape[1]]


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

    def __init__(self, space: Any) -> None:
        self.fields = list(space)
        self.comm = self.fields[0].mesh().comm
        ends = np.cumsum([0] + [part.dat.data_ro.size for part in fd.Function(space).subfunctions])
        self.slices = [slice(int(a), int(b)) for a, b in zip(ends, ends[1:])]
        self.size = int(ends[-1])
        self.offsets = np.cumsum([0, *self.comm.allgather(self.size)])
        self.offset = int(self.offsets[self.comm.rank])
        self.counts = reduced(self.comm, np.diff(ends))

    def read(self, function: Any) -> np.ndarray:
        """Return a copy of a Function's or Cofunction's values."""
        return np.concatenate([part.dat.data_ro.ravel() for part in function.subfunctions])

    def views(self, function: fd.Function) -> list[np.ndarray]:
        """Return each field's values, flat and ready to be overwritten."""
        return [part.dat.data_wo.reshape(-1) for part in function.subfunctions]

    def write(self, vector: np.ndarray, function: fd.Function) -> None:
        """Overwrite a Function's values."""
        for view, where in zip(self.views(function), self.slices):
            view[:] = vector[where]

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
        """Return a field's values at all local nodes, one node a row."""
        function = self._scratch[field]
        function.dat.data_wo.reshape(-1)[:] = vector[self.slices[field]]
        return function.dat.data_ro_with_halos.reshape(-1, self.fields[field].block_size).copy()

    @cached_property
    def _scratch(self) -> list[fd.Function]:
        return [fd.Function(space) for space in self.fields]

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
    def _order(self) -> np.ndarray:
        return np.concatenate(
            [
                (ordering(keys)[:, None] + 100 * field + 1e-7 * np.arange(space.block_size)).ravel()
                for field, (space, keys) in enumerate(zip(self.fields, self.keys))
            ]
        )

    def argmax(self, scores: np.ndarray) -> int | None:
        """Return the row with the largest score, or None if no score is positive."""
        found = argmax(self.comm, scores, self._order)
        return found and int(self.offsets[found[0]] + found[1])

    def locate(self, row: int) -> tuple[int, int, int] | None:
        """Return the field, owned node and component of a row, or None on other ranks."""
        for field, where in enumerate(self.slices):
            if where.start <= row - self.offset < where.stop:
                return field, *divmod(
                    row - self.offset - where.start, self.fields[field].block_size
                )
        return None

    @cached_property
    def _positions(self) -> list[np.ndarray]:
        positions = []
        for space in self.fields:
            mesh, element = space.mesh(), space.ufl_element()
            x = fd.SpatialCoordinate(mesh)
            if is_pointwise(space) and not space.boundary_set:
                scalar = element.sub_elements[0] if element.sub_elements else element
                points = fd.Function(fd.VectorFunctionSpace(mesh, scalar)).interpolate(x)
                positions.append(points.dat.data_ro.reshape(-1, len(x)))
                continue
            square = fd.inner(fd.TrialFunction(space), fd.TestFunction(space))
            moments = [fd.assemble(w * square * fd.dx, diagonal=True) for w in (1, *x)]
            mass, *first = (m.dat.data_ro.reshape(-1, space.block_size)[:, 0] for m in moments)
            positions.append(np.stack(first, axis=1) / mass[:, None])
        return positions

    def positions(self, rows: Sequence[int]) -> np.ndarray:
        """Return where rows are: at their node, or else the centre of their basis function."""
        points = np.zeros((len(rows), self._positions[0].shape[1]))
        for point, found in zip(points, map(self.locate, rows)):
            if found:
                point[:] = self._positions[found[0]][found[1]]
        return reduced(self.comm, points)
