"""Calls into the compiled solver."""

import ctypes
from concurrent.futures import ThreadPoolExecutor
from dataclasses import dataclass
from functools import partial, reduce
from operator import or_

import numpy as np

from firedrake_roc.online.compiler import Kernels, load_driver
from firedrake_roc.online.data import ModelData
from firedrake_roc.online.packing import pack, round_up
from firedrake_roc.online.solution import CONVERGED, ESTIMATE, Layout

# The modes and status bits of ``c/driver.c``.
PLAIN, WITH_GRADIENTS, SWEEP = range(3)
FAILED, OUTSIDE, NOT_FINITE, NO_MEMORY = 1, 2, 4, 8

# Short calls keep the threads evenly loaded, and let Ctrl-C through.
_CHUNK = 512


@dataclass(frozen=True)
class Sweep:
    """The last iterates at many parameters, converged or not, and what training asks of them."""

    coefficients: np.ndarray
    converged: np.ndarray
    estimate: np.ndarray
    r2: np.ndarray  # the largest sampled residual
    indicator: np.ndarray  # its Euclidean norm, over the scale
    scale: np.ndarray  # makes residuals at different parameters comparable

    @property
    def finite(self) -> np.ndarray:
        """Where there is an iterate to measure. One that is still creeping is as good as any."""
        return np.isfinite(self.r2)

    @classmethod
    def from_records(cls, layout: Layout, records: np.ndarray) -> "Sweep":
        """Read the records that the solver writes in its sweep mode."""
        coefficients, measures = records[:, layout.coefficients], records[:, -3:].T
        return cls(coefficients, records[:, CONVERGED] > 0, records[:, ESTIMATE], *measures)


@dataclass(frozen=True)
class Inspection:
    """The weighted reduced system at one state, and the guess that a solve would start from."""

    residual: np.ndarray
    jacobian: np.ndarray
    guess: np.ndarray


class Engine:
    """A packed model, bound to the compiled solver. It checks no input."""

    def __init__(self, data: ModelData, kernels: Kernels) -> None:
        stage = data.stages[-1]
        self.rows = len(stage.weights)
        sizes = data.space.dimension, len(stage.factor), len(data.stages)
        self.layout = Layout(*sizes, data.output_names, stage.lineage)
        self.ints, self.reals = pack(data)
        self._kernels = kernels
        self._packed = (ctypes.c_void_p * 3)(
            kernels.address, self.ints.ctypes.data, self.reals.ctypes.data
        )
        self._driver = load_driver()
        self.call = partial(self._driver.roc_solve, ctypes.addressof(self._packed))

    def run(self, mu: np.ndarray, records: np.ndarray, mode: int, threads: int = 1) -> int:
        """Fill one record for each row of `mu`, and return the union of the status bits."""

        def run_chunk(start: int) -> int:
            part = np.ascontiguousarray(mu[start : start + _CHUNK], dtype=float)
            return self.call(len(part), part.ctypes.data, records[start:].ctypes.data, mode)

        starts = range(0, len(mu), _CHUNK)
        if threads == 1:
            status = reduce(or_, map(run_chunk, starts), 0)
        else:
            with ThreadPoolExecutor(threads) as pool:
                status = reduce(or_, pool.map(run_chunk, starts), 0)
        if status & NO_MEMORY:
            raise MemoryError("The online solver could not allocate its workspace.")
        return status

    def coefficients(self, mu: np.ndarray) -> np.ndarray:
        """Solve as users do, and return the coefficients, which are NaN where it fails."""
        records = np.empty((len(mu), self.layout.plain_width))
        self.run(mu, records, PLAIN)
        return records[:, self.layout.coefficients]

    def sweep(self, mu: np.ndarray, guesses: np.ndarray) -> np.ndarray:
        """Iterate from the given guesses, and return records for `Sweep.from_records`."""
        records = np.empty((len(mu), self.layout.sweep_width))
        records[:, self.layout.coefficients] = guesses
        self.run(mu, records, SWEEP)
        return records

    def inspect(self, mu: np.ndarray, coefficients: np.ndarray) -> Inspection:
        """Evaluate the reduced system without solving it."""
        size, rows = self.layout.size, round_up(self.rows, 4)
        inputs = [np.ascontiguousarray(a, dtype=float) for a in (mu, coefficients)]
        results = np.empty(rows), np.empty((rows, round_up(size, 8))), np.empty(size)
        if self._driver.roc_inspect(self._packed, *(a.ctypes.data for a in (*inputs, *results))):
            raise MemoryError("The online solver could not allocate its workspace.")
        return Inspection(results[0][: self.rows], results[1][: self.rows, :size], results[2])
