"""The trained model that users solve with."""

import ctypes
import operator
import os
import struct
import warnings
from typing import Any

import numpy as np

from firedrake_roc.backend.numbers import positive_integer
from firedrake_roc.exceptions import ReducedSolveError, ROCWarning
from firedrake_roc.online.compiler import Kernels
from firedrake_roc.online.data import ModelData
from firedrake_roc.online.engine import FAILED, NO_MEMORY, NOT_FINITE, OUTSIDE, Engine
from firedrake_roc.online.export import write_export
from firedrake_roc.online.solution import ReducedSolution
from firedrake_roc.ranges.reading import parse


class ReducedModel:
    """A reduced model, as `ROCReducer.train` returns it.

    It holds nothing of the mesh's size, and needs neither Firedrake nor MPI.
    It never changes, any thread may use it, and it can be pickled.

    Examples
    --------
    >>> model.solve({"sqrt_D": 0.15, "V": 3.85}).error_estimate  # doctest: +SKIP
    >>> model.solve(samples, threads=2).outputs["charge"]  # doctest: +SKIP
    """

    def __init__(self, data: ModelData, kernels: Kernels) -> None:
        self._data, self._kernels = data, kernels
        self._engine = Engine(data, kernels)
        self._layout = layout = self._engine.layout
        self._records = [ctypes.c_double * n for n in (layout.plain_width, layout.gradient_width)]
        self._pack = struct.Struct(f"{layout.parameters}d").pack
        self._scalar_names = () if any(data.space.shapes) else data.space.names

    def __reduce__(self) -> tuple:
        return ReducedModel, (self._data, self._kernels)

    def __repr__(self) -> str:
        return f"ReducedModel(size={self.size}, num_points={self.num_points})"

    @property
    def size(self) -> int:
        """The number N of basis vectors."""
        return self._layout.size

    @property
    def num_points(self) -> int:
        """The number M of collocation points."""
        return self._engine.rows

    def solve(self, mu: Any, *, gradients: bool = False, threads: int = 1) -> ReducedSolution:
        """Solve the reduced equations at one parameter value, or at a batch.

        Parameters
        ----------
        mu
            A mapping from names to values, or a sequence in declaration order.
            For a batch, a (count, p) array or a list of mappings.
        gradients
            Whether to differentiate the outputs and coefficients too.
        threads
            How many threads share a batch.

        Returns
        -------
        ReducedSolution
            For a batch, each attribute has a leading axis.

        Raises
        ------
        ReducedSolveError
            If a single solve fails. A batch marks its failures and warns once.
        """
        mode = 1 if gradients else 0
        # Plain numbers go straight to C: general parsing would cost as much as the solve.
        try:
            kind = type(mu)
            if kind is dict and len(mu) == len(self._scalar_names):
                values = [mu[name] for name in self._scalar_names]
            elif kind is np.ndarray and mu.ndim == 1:
                values = mu.tolist()
            else:
                values = list(mu) if kind is list or kind is tuple else []
            for value in values:
                if not isinstance(value, (float, int)):
                    raise TypeError
            packed = self._pack(*values)
        except (KeyError, TypeError, struct.error):
            parsed = parse(self._data.space, mu)
            if parsed.ndim == 2:
                return self._solve_batch(parsed, mode, threads)
            values, packed = parsed.tolist(), parsed.tobytes()
        record = self._records[mode]()
        status = self._engine.call(1, packed, record, mode)
        if status:
            self._report(status, parse(self._data.space, values))
        return ReducedSolution(self._layout, values, record)

    def _report(self, status: int, mu: np.ndarray) -> None:
        assert not status & NOT_FINITE, "parsing refuses these"
        if status & NO_MEMORY:
            raise MemoryError("The online solver could not allocate its workspace.")
        outside = self._outside(mu[None]) if status & OUTSIDE else ""
        if status & FAILED:
            raise ReducedSolveError(
                f"The reduced solve did not converge at {self._data.space.describe(mu)}. "
                + (outside or "Check that the problem has a solution there, and train further.")
            )
        warnings.warn(outside, ROCWarning, stacklevel=3)

    def _outside(self, mu: np.ndarray) -> str:
        (low, high), (least, most) = self._data.trained_range, self._data.accepted_range
        beyond = np.flatnonzero((mu.min(axis=0) < least) | (mu.max(axis=0) > most))
        labels = self._data.space.labels
        ranges = ", ".join(f"{labels[k]} in [{low[k]:g}, {high[k]:g}]" for k in beyond)
        return (
            f"A parameter lies outside the trained range ({ranges}), where neither the solution "
            "nor its error estimate can be trusted. Train on a wider range."
        )

    def _solve_batch(self, mu: np.ndarray, mode: int, threads: int) -> ReducedSolution:
        records = np.empty((len(mu), ctypes.sizeof(self._records[mode]) // 8))
        status = self._engine.run(mu, records, mode, positive_integer(threads, "threads"))
        solution = ReducedSolution(self._layout, mu, records)
        messages = [self._outside(mu)] if status & OUTSIDE else []
        if status & FAILED:
            failed = np.flatnonzero(~solution.converged)
            messages.append(
                f"{len(failed)} of {len(mu)} reduced solves did not converge, the first at "
                f"{self._data.space.describe(mu[failed[0]])}. Their results are NaN: "
                "select the others with `converged`."
            )
        if messages:
            warnings.warn(" ".join(messages), ROCWarning, stacklevel=3)
        return solution

    def truncate(self, n: int) -> "ReducedModel":
        """Return the model as it stood with `n` basis vectors."""
        if not 1 <= operator.index(n) <= self.size:
            raise ValueError(f"Cannot truncate to n={n}: choose n from 1 to {self.size}.")
        return ReducedModel(self._data.truncated(n), self._kernels)

    def export(self, directory: str | os.PathLike, *, name: str = "roc_model") -> None:
        """Write a stand-alone copy, in C and in Python.

        Parameters
        ----------
        directory
            Receives ``<name>.c``, ``<name>.h`` and ``<name>.py``. It is made if need be.
        name
            A C identifier, which also starts each public name in the header.
        """
        write_export(self._data, self._kernels, self._engine, directory, name)
