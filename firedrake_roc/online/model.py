"""The trained model that users solve with."""

import ctypes
import operator
import os
import struct
from functools import partial
from typing import Any

import numpy as np

from firedrake_roc.backend.numbers import positive_integer
from firedrake_roc.online.adjoint import NOT_SMOOTH, Gradient, swept_back
from firedrake_roc.online.compiler import Kernels
from firedrake_roc.online.data import ModelData
from firedrake_roc.online.engine import Engine
from firedrake_roc.online.export import write_export
from firedrake_roc.online.fmu import write_fmu
from firedrake_roc.online.reports import report, report_gradient
from firedrake_roc.online.runs import Runs
from firedrake_roc.online.solution import ReducedSolution, StateWeights
from firedrake_roc.online.steps import refuse_if_steady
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
        self._records = [ctypes.c_double * n for n in map(layout.width, (False, True))]
        self._pack = struct.Struct(f"{layout.parameters}d").pack
        self._space = space = data.space.parameters
        self._scalar_names = () if any(space.shapes) else space.names
        self._runs = Runs(data, self._engine) if layout.steps else None
        self._has_inputs = bool(data.plan.inputs)

    def __reduce__(self) -> tuple:
        return ReducedModel, (self._data, self._kernels)

    def __repr__(self) -> str:
        sizes = f"size={self.size}, num_points={self.num_points}"
        sizes += f", num_bases={self.num_bases}" * (self.num_bases > 1)
        return f"ReducedModel({sizes}, method={self.method!r})"

    @property
    def size(self) -> int:
        """The number N of basis vectors, in the largest basis if there are several."""
        return self._layout.size

    @property
    def num_bases(self) -> int:
        """How many bases the model chooses among."""
        return self._layout.bases

    @property
    def num_points(self) -> int:
        """How much of the mesh is sampled: M rows, or the cells and facets of a projection."""
        return self._data.num_points

    @property
    def method(self) -> str:
        """``"collocation"`` or ``"projection"``."""
        return self._data.method

    def solve(
        self,
        mu: Any,
        *,
        gradients: bool = False,
        threads: int = 1,
        record: Any = None,
        inputs: Any = None,
        steps: int | None = None,
        start: ReducedSolution | None = None,
    ) -> ReducedSolution:
        """Solve the reduced equations at one parameter value, or at a batch.

        Parameters
        ----------
        mu
            A mapping from names to values, or a sequence in declaration order.
            For a batch, a (count, p) array, a list of mappings, or a table with named columns.
        gradients
            Whether to differentiate the outputs and coefficients too.
        threads
            How many threads share a batch.
        record
            For a time loop, a slice or a list of the steps to keep. The default is all.
        inputs
            For a loop with inputs, a mapping or a table with each one's value in each pass. That
            sets the number of passes. For a batch, a list of those, or arrays with a leading axis.
        steps
            The number of passes of a loop without inputs. The default is the loop's own.
        start
            An earlier solution of this model, or a batch. The run goes on from its last state and
            clocks, which are its step 0. So do its estimate, and its gradients if it has them.

        Returns
        -------
        ReducedSolution
            For a batch, each attribute has a leading axis.

        Raises
        ------
        ReducedSolveError
            If a single solve fails. A batch marks its failures and warns once.

        Warns
        -----
        ROCWarning
            If a parameter or an input is outside its range, or the state leaves what training saw.
        """
        mode = 1 if gradients else 0
        is_plain = record is inputs is steps is start is None and not self._has_inputs
        # Plain numbers go straight to C: general parsing would cost as much as the solve.
        try:
            kind = type(mu)
            if kind is dict and len(mu) == len(self._scalar_names):
                values = [mu[name] for name in self._scalar_names]
            elif kind is np.ndarray and mu.ndim == 1:
                values = mu.tolist()
            else:
                values = list(mu) if kind is list or kind is tuple else [None]
            for value in values:
                if not isinstance(value, (float, int)):
                    raise TypeError
            packed = self._pack(*values)
        except (KeyError, TypeError, struct.error):
            parsed = parse(self._space, mu)
            if parsed.ndim == 2:
                return self._solve_any(parsed, mode, threads, record, inputs, steps, start)
            values, packed = parsed.tolist(), parsed.tobytes()
        if is_plain:
            results = self._records[mode]()
            if not self._engine.call(1, packed, results, mode):
                return ReducedSolution(self._layout, values, results)
        elif self._runs:
            if found := self._runs.quickly(values, packed, mode, record, inputs, steps, start):
                return found
        return self._solve_any(parse(self._space, values), mode, 1, record, inputs, steps, start)

    def _solve_any(
        self,
        mu: np.ndarray,
        mode: int,
        threads: int,
        record: Any,
        inputs: Any,
        steps: Any,
        start: Any,
    ) -> ReducedSolution:
        """Solve from arguments of any form, and raise or warn as the status calls for."""
        threads = positive_integer(threads, "threads")
        if self._runs:
            solution, status, signals = self._runs.solve(
                mu, mode, threads, record, inputs, steps, start
            )
        else:
            refuse_if_steady(record=record, inputs=inputs, steps=steps, start=start)
            points, signals = np.atleast_2d(mu), []
            records = np.empty((len(points), self._layout.width(bool(mode))))
            status = self._engine.run(points, records, mode, threads)
            solution = ReducedSolution(self._layout, points, records)
            solution = solution if mu.ndim == 2 else solution[0]
        if status:
            report(self._data, solution, status, signals)
        return solution

    def adjoint(self, solution: ReducedSolution, weights: Any) -> Gradient:
        """Return the gradient of a weighted sum of outputs, by one backward sweep.

        It costs a few solves, however many parameters and input values there are.

        Parameters
        ----------
        solution
            A result of `solve`, or a batch. A loop's must hold all steps up to the last that has a
            weight. Its ``start`` counts as fixed, unless that has gradients.
        weights
            For some outputs by name, a number or an array. The sum is that of
            ``weights[name] * solution.outputs[name]``, over the names and the steps.

        Returns
        -------
        Gradient
            With ``parameters``, of shape (p,), and ``inputs[name]``, a value for each pass.
            For a batch they have a leading axis, and are NaN where the solve failed.

        Raises
        ------
        ValueError
            If the solution is another model's or lacks a step, or the weights do not fit.
        ReducedSolveError
            If the gradient of a single solution is not finite.

        Examples
        --------
        >>> misfit = solution.outputs["sensor"] - measured  # doctest: +SKIP
        >>> model.adjoint(solution, {"sensor": 2 * misfit}).parameters  # doctest: +SKIP
        """
        return self._adjoint(solution, weights, None)

    def _adjoint_of_piece(
        self, solution: ReducedSolution, weights: Any, last: StateWeights
    ) -> tuple[Gradient, StateWeights]:
        """Do the same for one run, with weights on its last state. Return those on its start."""
        bases, states = self._data.bases, np.atleast_2d(solution._states)
        own = (
            bases.restricted(last.coefficients, int(states[-1, -1])) if bases else last.coefficients
        )
        ends = np.append(last.clocks, own)
        gradient = self._adjoint(solution, weights, ends)
        clocks, first = np.split(ends, [len(last.clocks)])
        if bases:
            first = bases.lifted(np.append(first, states[0, -1])[None])
        return gradient, StateWeights(clocks, first.reshape(last.coefficients.shape))

    def _adjoint(self, solution: Any, weights: Any, ends: np.ndarray | None) -> Gradient:
        if not isinstance(solution, ReducedSolution):
            raise TypeError(f"adjoint takes the result of a solve, not {solution!r:.80}.")
        layout, names = solution._layout, self._layout.output_names
        if (layout.identity, layout.output_names) != (self._layout.identity, names):
            raise ValueError(
                "This solution is of another basis, size or problem. Give it to the model that "
                "made it."
            )
        inputs, call = self._data.space.inputs, partial(self._engine.sweep_back, ends)
        shapes, run = inputs.named_shapes, (layout.frames, layout.steps)
        gradient, status = swept_back(
            call, solution, weights, self._data.output_shapes, shapes, (*run, *solution._origin)
        )
        if status & NOT_SMOOTH:
            report_gradient(self._data, solution)
        return gradient

    def truncate(self, n: int) -> "ReducedModel":
        """Return the model of the first basis vectors.

        Parameters
        ----------
        n
            How many, from 1 to `size`.

        Returns
        -------
        ReducedModel
            With error estimates of its own.
        """
        if self.num_bases > 1:
            raise NotImplementedError(
                "truncate does not support a model of several bases. Train with a smaller max_size."
            )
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

    def export_fmu(self, path: str | os.PathLike, *, step_size: float | None = None) -> None:
        """Write a unit for co-simulation by FMI 2.0, with its source and this platform's binary.

        It has the parameters, the inputs, the outputs and their error estimates.

        Parameters
        ----------
        path
            The file, such as ``plant.fmu``. Its stem names the model.
        step_size
            The time that one pass of a loop stands for. The default is 1. A communication step
            must be a whole number of passes.
        """
        write_fmu(self._data, self._kernels, self._engine, path, step_size)
