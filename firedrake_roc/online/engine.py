"""Calls into the compiled solver."""

import copy
import ctypes
import hashlib
from collections.abc import Sequence
from concurrent.futures import ThreadPoolExecutor
from dataclasses import dataclass, replace
from functools import partial, reduce
from operator import or_
from typing import Any

import numpy as np

from firedrake_roc.online.compiler import Kernels, load_driver
from firedrake_roc.online.data import ModelData
from firedrake_roc.online.packing import pack
from firedrake_roc.online.plan import Instruction
from firedrake_roc.online.records import place_of, round_up
from firedrake_roc.online.solution import CONVERGED, ESTIMATE, Layout, Origin
from firedrake_roc.online.starts import Inverses
from firedrake_roc.ranges.geometry import spread_out
from firedrake_roc.ranges.neighbours import nearest

# The modes and status bits of ``c/driver.c``.
PLAIN, WITH_GRADIENTS, SWEEP = range(3)
FAILED, OUTSIDE, NOT_FINITE, NO_MEMORY, INVERTED = 1, 2, 4, 8, 16
INPUT_OUTSIDE, STATE_OUTSIDE = 128, 256
NEW_WAY, ENDLESS, FIRST_BLOCK_BIT = 8192, 16384, 16

# Solves or time steps in one call. Short calls load threads evenly, and let Ctrl-C through.
_CHUNK = 512
# More would hardly lie nearer, or would not stay in cache.
_MOST_INVERSES, _INVERSE_ENTRIES = 256, 2**16


@dataclass(frozen=True)
class Sweep:
    """The results at many parameters, converged or not, and what training asks of them."""

    coefficients: np.ndarray  # of each basis vector, the largest in magnitude over the steps
    converged: np.ndarray
    estimate: np.ndarray
    r2: np.ndarray  # the largest sampled residual
    residual: np.ndarray  # its Euclidean norm, over the scale
    scale: np.ndarray  # makes residuals at different parameters comparable
    start: np.ndarray  # an estimate of the error in a loop's initial state

    @property
    def finite(self) -> np.ndarray:
        """Where there is a result to measure."""
        return np.isfinite(self.r2)

    def __getitem__(self, which: Any) -> "Sweep":
        return Sweep(*(array[which] for array in vars(self).values()))

    @classmethod
    def from_records(cls, layout: Layout, records: np.ndarray) -> "Sweep":
        """Read the records that the solver writes in its sweep mode."""
        coefficients, measures = records[:, layout.swept], records[:, -4:].T
        return cls(coefficients, records[:, CONVERGED] > 0, records[:, ESTIMATE], *measures)


@dataclass(frozen=True)
class Moment:
    """Where a run stands just after an equation was solved, or at the end of a pass."""

    equation: int
    values: np.ndarray  # the parameters, then the clocks
    state: np.ndarray  # (slots, N)
    step: int = 0


@dataclass(frozen=True)
class Trace:
    """Where a run stands as a pass begins, and after each instruction. It is NaN past a failure."""

    step: int
    instructions: tuple[Instruction, ...]
    values: np.ndarray
    states: np.ndarray

    def after(self, count: int) -> Moment:
        """Return the moment after so many instructions, or for -1 after all."""
        return Moment(0, self.values[count], self.states[count], self.step)

    @property
    def solves(self) -> list[Moment]:
        """The moments after the solves that succeeded."""
        found = zip((each.equation for each in self.instructions), self.values[1:], self.states[1:])
        solves = (Moment(number, v, c, self.step) for number, v, c in found if number is not None)
        return [moment for moment in solves if np.isfinite(moment.state).all()]


@dataclass(frozen=True)
class Inspection:
    """An equation's weighted system at some moments, and where steady solves would start."""

    residual: np.ndarray
    jacobian: np.ndarray
    guess: np.ndarray


def _contiguous(array: np.ndarray | None) -> np.ndarray | None:
    return None if array is None else np.ascontiguousarray(array, dtype=float)


def _address(array: np.ndarray | None) -> int | None:
    return None if array is None else array.ctypes.data


def check_memory(status: int) -> None:
    """Raise if the solver ran out of memory."""
    if status & NO_MEMORY:
        raise MemoryError("The online solver could not allocate its workspace.")


class Engine:
    """A packed model, bound to the compiled solver. It checks no input."""

    def __init__(self, data: ModelData, kernels: Kernels, all_rows: bool = False) -> None:
        top, steps = data.truncations[-1], data.steps
        sizes = data.space.parameters.dimension, len(top.factor), data.size, len(data.widths)
        lineage = top.lineage
        if data.bases:
            lineage = hashlib.sha256(lineage + data.bases.frames.tobytes()).digest()
        frames = range(steps + 1) if steps else None
        spans, factors = (len(data.each), len(data.truncations)), data.output_factors
        self.layout = Layout(*sizes, data.output_names, factors, lineage, frames, steps, *spans)
        if any(data.output_shapes.values()):
            self.layout = replace(
                self.layout, output_shapes=data.output_shapes, growing=data.growing
            )
        self.ints, self.reals = pack(data, all_rows)
        self._data, self._kernels, self._driver = data, kernels, load_driver()
        self._bind(None)
        if not all_rows and (inverses := self._inverses()):
            self.ints, self.reals = pack(data, inverses=inverses)
            self._bind(None)
        memory = self.open()
        self.ints[place_of("Model", "room")] = self._driver.roc_room(memory)
        plain, whole = (steps and self._driver.roc_carry_size(memory, k) for k in (0, 1))
        carries = plain, whole
        self.close(memory)
        passes = (data.plan.packed[name].tobytes() for name in ("instructions", "order"))
        identity = hashlib.sha256(b"".join([lineage, *passes, repr((carries, sizes)).encode()]))
        self.layout = replace(self.layout, carries=carries, identity=identity.digest())

    def _inverses(self) -> Inverses | None:
        """Return what spares a steady, nonlinear projection its Jacobians."""
        data, size, anchors = self._data, self.layout.size, self._data.anchors
        (equation, *_), unit = data.equations, data.space.to_unit(anchors.points)
        if data.plan.passes or data.bases:
            return None
        if equation.linear or not equation.projection or len(unit) <= size:
            return None
        kept = [0, *spread_out(unit, unit[:1], min(_MOST_INVERSES, _INVERSE_ENTRIES // size**2))]
        points, states = anchors.points[kept], anchors.coefficients[kept]
        scales = Sweep.from_records(self.layout, self.sweep(points, states)).scale
        jacobians = np.nan_to_num(self.inspect(points, states).jacobian, nan=0, posinf=0, neginf=0)
        # NaN makes the solver go back to Newton's method.
        sound = (np.linalg.cond(jacobians) < 1e12) & (scales > 0)
        matrices = np.full_like(jacobians, np.nan)
        matrices[sound] = np.linalg.inv(jacobians[sound])
        return Inverses(nearest(unit, unit[kept])[1][:, 0], matrices, scales**2)

    def _bind(self, recorded: np.ndarray | None) -> None:
        self._recorded = recorded
        pointers = [a if a is None else a.ctypes.data for a in (self.ints, self.reals, recorded)]
        steps = self.layout.steps, bool(self._data.steps)
        self._packed = (ctypes.c_void_p * 6)(self._kernels.address, *pointers, *map(int, steps))
        self.call = partial(self._driver.roc_solve, ctypes.addressof(self._packed))
        self.call_in = partial(self._driver.roc_run, ctypes.addressof(self._packed))

    def open(self) -> int:
        """Return the address of memory for runs, which the caller closes."""
        memory = self._driver.roc_open(self._packed)
        check_memory(0 if memory else NO_MEMORY)
        return memory

    def close(self, memory: int) -> None:
        """Free what `open` gave."""
        self._driver.roc_close(memory)

    def running(self, steps: int, kept: np.ndarray | None) -> "Engine":
        """Return an engine that makes so many passes of a loop, and keeps some steps or all."""
        engine, frames = copy.copy(self), range(steps + 1) if kept is None else tuple(kept.tolist())
        engine.layout, recorded = replace(self.layout, frames=frames, steps=steps), None
        if kept is not None:
            order = np.argsort(kept, kind="stable")
            recorded = np.append(len(kept), np.column_stack([kept[order], order])).astype(np.intc)
        engine._bind(recorded)
        return engine

    def run(
        self,
        mu: np.ndarray,
        records: np.ndarray,
        mode: int,
        threads: int = 1,
        signals: Sequence[np.ndarray] = (),
        carries: np.ndarray | None = None,
    ) -> int:
        """Fill one record for each row of `mu`, and return the union of the status bits.

        A loop's `signals` are by run, pass and component, and its `carries` by run.
        """
        chunk = max(1, _CHUNK // (1 + self.layout.steps))
        size = 0 if carries is None else carries.shape[1]

        def run_chunk(start: int) -> int:
            rows = slice(start, start + chunk)
            inputs = np.concatenate([s[rows] for s in signals], axis=2) if signals else None
            arrays = [
                _contiguous(a)
                for a in (mu[rows], inputs, carries if carries is None else carries[rows])
            ]
            pointers = (*map(_address, arrays), size, records[start:].ctypes.data)
            return self.call_in(None, len(mu[rows]), *pointers, mode)

        starts = range(0, len(mu), chunk)
        if threads == 1:
            status = reduce(or_, map(run_chunk, starts), 0)
        else:
            with ThreadPoolExecutor(threads) as pool:
                status = reduce(or_, pool.map(run_chunk, starts), 0)
        check_memory(status)
        return status

    def sweep_back(self, ends: np.ndarray | None, *arguments: Any) -> int:
        """Call ``roc_adjoint``. It overwrites `ends`, which ``c/adjoint.h`` describes."""
        head = self._packed, self._kernels.pullbacks
        status = self._driver.roc_adjoint(*head, *arguments[:-2], _address(ends), *arguments[-2:])
        check_memory(status)
        return status

    def _apart(self, points: np.ndarray) -> tuple[np.ndarray, list[np.ndarray]]:
        """Return the parameters of some training points, and their signals."""
        space, signals = self._data.space, self._data.signals
        if signals is None or not space.num_inputs:
            return points, []
        values = [signals.at(space, point) for point in points]
        shape = len(points), *signals.values.shape[1:]
        return points[:, : self.layout.parameters], [np.reshape(values, shape)]

    def frames(self, points: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
        """Solve as users do. Return the coefficients, by slot, and the outputs, or NaN."""
        mu, signals = self._apart(points)
        records = np.empty((len(points), self.layout.width(False)))
        self.run(mu, records, PLAIN, 1, signals)
        states, outputs = np.split(self.layout.unfolded(records), [self.layout.state], axis=-1)
        return self._data.lifted(states), outputs

    def coefficients(self, mu: np.ndarray) -> np.ndarray:
        """Return the coefficients of `frames`, with the slots one after another."""
        states = self.frames(mu)[0]
        return states.reshape(*states.shape[:-2], self.layout.slots * self.layout.span)

    def sweep(self, mu: np.ndarray, guesses: np.ndarray | float = 0.0) -> np.ndarray:
        """Solve, a steady problem from the given guesses. `Sweep.from_records` reads the result."""
        records = np.empty((len(mu), self.layout.sweep_width))
        records[:, self.layout.swept] = guesses
        mu, signals = self._apart(mu)
        self.run(mu, records, SWEEP, 1, signals)
        return records

    def inspect(self, values: np.ndarray, states: np.ndarray, equation: int = 0) -> Inspection:
        """Evaluate an equation without solving it, at one moment or at one for each row."""
        data, size, reduced = self._data, self.layout.size, self._data.equations[equation]
        columns = int(np.minimum(data.widths, size)[list(reduced.unknown)].sum())
        rows = len(data.truncations[-1].weights[equation])
        if projection := reduced.projection:
            rows = size * len(reduced.unknown) if projection.reference is None else columns
        lead, height = np.shape(values)[:-1], round_up(rows, 4)
        moments = np.concatenate([values, np.reshape(states, (*lead, -1))], axis=-1, dtype=float)
        shapes = (height,), (height, round_up(columns, 8)), (round_up(size, 8),)
        residual, jacobian, guess = (np.empty((*lead, *shape)) for shape in shapes)
        moments = np.ascontiguousarray(moments)
        pointers = (a.ctypes.data for a in (moments, residual, jacobian, guess))
        count = int(np.prod(lead))
        check_memory(self._driver.roc_inspect(self._packed, equation, count, *pointers))
        return Inspection(residual[..., :rows], jacobian[..., :rows, :columns], guess[..., :size])

    def trace(
        self, point: np.ndarray, steps: np.ndarray, guide: np.ndarray | None = None
    ) -> list[Trace]:
        """Run a loop at a training point, and return the passes that lead to some ascending steps.

        A `guide` has a row of coefficients for each slot of each solve, to take its place.
        """
        mu, signals = self._apart(point[None])
        return self.retrace(mu[0], Origin(None, *signals), steps, guide)

    def retrace(
        self, mu: np.ndarray, origin: Origin, steps: np.ndarray, guide: np.ndarray | None = None
    ) -> list[Trace]:
        """Do the same for a user's run. The steps count from its start, and the traces' do not."""
        layout, plan = self.layout, self._data.plan
        carry, inputs = (np.frombuffer(a) if isinstance(a, bytes) else a for a in origin)
        steps, done = np.ascontiguousarray(steps, np.intc), 0 if carry is None else int(carry[0])
        passes = [
            plan.instructions_at(done + step) if step or carry is None else ()
            for step in steps.tolist()
        ]
        starts = np.cumsum([0, *(len(instructions) + 1 for instructions in passes)])
        moving = layout.parameters + len(plan.inputs) + len(plan.clocks)
        out = np.full((starts[-1], moving + layout.slots * layout.span), np.nan)
        arrays = [*map(_contiguous, (mu, inputs, carry, guide))]
        status = self._driver.roc_trace(
            self._packed, *map(_address, arrays), len(steps), steps.ctypes.data, out.ctypes.data
        )
        check_memory(status)
        values, states = out[:, :moving], out[:, moving:].reshape(-1, layout.slots, layout.span)
        return [
            Trace(done + step, instructions, values[a:b], states[a:b])
            for step, instructions, a, b in zip(steps.tolist(), passes, starts, starts[1:])
        ]
