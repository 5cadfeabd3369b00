"""Flatten a model into the two arrays that ``c/model.h`` reads, in the same order."""

import numpy as np
from numpy.typing import ArrayLike

from firedrake_roc.online.data import ModelData, System
from firedrake_roc.online.starts import fit_locally


def round_up(count: int, multiple: int) -> int:
    """Return the first multiple of `multiple` that is at least `count`."""
    return -(-count // multiple) * multiple


def _padded(array: np.ndarray, *shape: int) -> np.ndarray:
    out = np.zeros(shape)
    out[tuple(slice(length) for length in array.shape)] = array
    return out


class _Writer:
    def __init__(self) -> None:
        self._ints: list[np.ndarray] = []
        self._reals: list[np.ndarray] = []

    def ints(self, *arrays: ArrayLike) -> None:
        self._ints += [np.ravel(array).astype(np.intc) for array in arrays]

    def reals(self, *arrays: ArrayLike) -> None:
        self._reals += [_padded(flat, round_up(flat.size, 4)) for flat in map(np.ravel, arrays)]

    def system(self, system: System, ld: int) -> None:
        rows, dofs = round_up(system.rows, 4), round_up(len(system.basis), 4)
        self.ints([rows, len(system.matrices), len(system.vectors), dofs, len(system.blocks)])
        self.ints(list(system.matrices), list(system.vectors))
        self.reals(
            [_padded(matrix, rows, ld) for matrix in system.matrices.values()],
            [_padded(vector, rows) for vector in system.vectors.values()],
            _padded(system.basis, dofs, ld),
        )
        for b in system.blocks:
            self.ints([b.term, *b.dofs.shape, b.fixed.shape[1], b.outputs, len(b.source)])
            self.ints(b.dofs, b.source, b.target)
            self.reals(b.fixed, b.weight)

    def arrays(self) -> tuple[np.ndarray, np.ndarray]:
        # Aligned, so that no vector load straddles two cache lines.
        total = sum(map(len, self._reals))
        memory = np.empty(total + 8)
        start = -memory.ctypes.data % 64 // 8
        reals = np.concatenate(self._reals, out=memory[start : start + total])
        return np.concatenate(self._ints), reals


def pack(data: ModelData) -> tuple[np.ndarray, np.ndarray]:
    """Return the model's integers and its reals."""
    space, stage, anchors = data.space, data.stages[-1], data.anchors
    size, count = len(data.stages), len(anchors.points)
    ld = round_up(size, 8)
    equations = data.equations.leading(size, stage.weights)
    functionals = data.functionals.leading(size, np.ones(data.functionals.rows))
    blocks = equations.blocks + functionals.blocks
    scratch = max([512] + [b.outputs * max(b.dofs.shape[1], 1) for b in blocks])
    points = space.to_unit(anchors.points)
    fits = fit_locally(points, anchors.coefficients, anchors.degree)

    out = _Writer()
    out.ints([space.dimension, size, ld, len(stage.factor), functionals.rows, data.num_thetas])
    out.ints([len(data.constants), scratch, count, len(fits.parent)])
    out.ints(space.log, fits.parent, fits.axis)
    out.reals(stage.tolerance, data.constants, space.origin, space.stretch, *data.accepted_range)
    out.reals(stage.amplitude, stage.factor, stage.floor)
    out.reals(_padded(points.T, space.dimension, round_up(count, 4)), fits.radius, anchors.floor)
    out.reals(_padded(fits.coefficients, count, len(fits.parent), ld))
    out.system(equations, ld)
    out.system(functionals, ld)
    return out.arrays()
