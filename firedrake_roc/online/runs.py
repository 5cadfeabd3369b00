"""Runs of a loop with inputs, for any number of steps, or from where an earlier one ended."""

import ctypes
import struct
import threading
import weakref
from collections.abc import Iterator
from functools import lru_cache
from typing import Any, NamedTuple

import numpy as np

from firedrake_roc.online.data import ModelData
from firedrake_roc.online.engine import Engine
from firedrake_roc.online.solution import (
    CONVERGED,
    ESTIMATE,
    HEADER,
    ITERATIONS,
    Origin,
    ReducedSolution,
)
from firedrake_roc.online.steps import (
    PROGRESS,
    check_continuation,
    common_count,
    number_of_steps,
    recorded_steps,
)
from firedrake_roc.ranges.tables import signals_by_name

# Passes in one call. Their inputs are copied, so this bounds the memory, and lets Ctrl-C through.
_PIECE = 4096
# Each run keeps so many input values, or as many as its results, for `reconstruct` and `adjoint`.
_KEPT_INPUTS = 2**18
_SHORT = 64  # passes, up to which plain Python reads the inputs faster than NumPy does


class Outcome(NamedTuple):
    """A solution, with what is needed to say what went wrong."""

    solution: ReducedSolution
    status: int
    signals: list[np.ndarray]


def _pieces(steps: int, frames: Any) -> Iterator[tuple[int, int, np.ndarray | None, Any]]:
    """Cut a long run into pieces, given its recorded steps.

    Yield each piece's first step, its number of passes, the steps that it keeps (None for all), and
    their places among the run's frames.
    """
    wanted = np.zeros(0, dtype=int) if isinstance(frames, range) else np.array(frames)
    order = np.argsort(wanted, kind="stable")
    ascending = wanted[order]
    for done in range(0, steps, _PIECE):
        end = min(done + _PIECE, steps)
        if isinstance(frames, range):
            yield done, end - done, None, slice(done, end + 1)
        else:
            mine = slice(*np.searchsorted(ascending, [done, end + 1]))
            yield done, end - done, ascending[mine] - done, order[mine]


class _Memory:
    """One thread's memory for runs, in which the factors of the last one stay."""

    def __init__(self, engine: Engine) -> None:
        self.address = engine.open()
        weakref.finalize(self, engine.close, self.address)


class Runs:
    """Makes the runs of one model. Any thread may use it."""

    def __init__(self, data: ModelData, engine: Engine) -> None:
        self._data, self._engine, self._threads = data, engine, threading.local()
        inputs = data.space.inputs
        self._shapes = inputs.named_shapes
        self._is_plain = not any(inputs.shapes)
        self._short = lru_cache(32)(self._for_short_runs)

    def _for_short_runs(self, steps: int, record: tuple | None, gradients: int) -> tuple:
        kept = None if record is None else recorded_steps(list(record), steps)
        engine, count = self._engine.running(steps, kept), steps * len(self._shapes)
        records = ctypes.c_double * engine.layout.width(bool(gradients))
        return engine, records, struct.Struct(f"{count}d").pack

    def quickly(
        self, mu: list, packed: bytes, mode: int, record: Any, inputs: Any, steps: Any, start: Any
    ) -> ReducedSolution | None:
        """Make a short run from plain arguments, as a controller does. Return None for any other.

        What goes wrong is left to `solve` too, which names the cause.
        """
        try:
            columns = [inputs[name] for name in self._shapes]
            count = len(columns[0]) if columns else steps
            is_plain = len(inputs or ()) == len(columns) and steps in (None, count)
            if not (self._is_plain and is_plain and type(count) is int and 0 <= count <= _SHORT):
                return None
            columns = [c.tolist() if type(c) is np.ndarray and c.ndim == 1 else c for c in columns]
            if any(type(column) is not list or len(column) != count for column in columns):
                return None
            if record is not None and not (type(record) is list and type(record[0]) is int):
                return None
            engine, make, pack = self._short(count, None if record is None else tuple(record), mode)
            values = [value for row in zip(*columns) for value in row]
            if not all(type(value) is float or isinstance(value, (float, int)) for value in values):
                return None
            signals = pack(*values)
            is_ours = start is None or start._layout.identity == engine.layout.identity
            carry = None if start is None else start._carry_bytes()
        except (AttributeError, LookupError, TypeError, ValueError, struct.error):
            return None
        if carry and self._data.plan.prepared and not carry.startswith(packed, 8 * PROGRESS):
            return None
        if not hasattr(self._threads, "memory"):
            self._threads.memory = _Memory(self._engine)
        results, size = make(), len(carry or b"") // 8
        memory = self._threads.memory.address
        if not is_ours or engine.call_in(memory, 1, packed, signals, carry, size, results, mode):
            return None
        return ReducedSolution(engine.layout, mu, results, Origin(carry, signals))

    def _carries(self, start: Any) -> np.ndarray | None:
        if start is None:
            return None
        if not isinstance(start, ReducedSolution):
            raise TypeError(f"start must be an earlier result of solve, not {start!r:.80}.")
        if start._layout.identity != self._engine.layout.identity:
            raise ValueError(
                "start is a solution of another basis, size or loop. Go on with the model that "
                "made it."
            )
        if start.parameters.ndim == 1 and not start.converged:
            raise ValueError("start is a run that failed, so there is no state to go on from.")
        return start._carry()

    def solve(
        self,
        mu: np.ndarray,
        mode: int,
        threads: int,
        record: Any,
        inputs: Any,
        steps: Any,
        start: Any,
    ) -> Outcome:
        """Make one run or a batch. `mu` has been read, and the rest are the user's arguments."""
        data = self._data
        signals = signals_by_name(inputs, self._shapes, data.space.parameters.names)
        steps, carries = number_of_steps(signals, steps, data.plan.steps), self._carries(start)
        count, plan = common_count(mu, signals, carries), data.plan
        check_continuation(mu, carries, steps, (plan.steps, plan.ending, plan.prepared))

        def rows(array: np.ndarray, axes: int = 1) -> np.ndarray:
            return np.broadcast_to(array, (1 if count is None else count, *array.shape[-axes:]))

        kept = None if record is None else recorded_steps(record, steps)
        engine, each = self._engine.running(steps, kept), [rows(signal, 2) for signal in signals]
        records = np.empty((len(rows(mu)), engine.layout.width(bool(mode))))
        starts = None if carries is None else rows(carries)
        if steps <= _PIECE:
            status = engine.run(rows(mu), records, mode, threads, each, starts)
        else:
            status = self._in_pieces(engine, rows(mu), records, mode, threads, each, starts)
        copies, values = None, steps * data.space.inputs.dimension
        if signals and values <= max(_KEPT_INPUTS, records.shape[1]):
            # Signals that all runs share are kept once.
            is_shared = all(signal.ndim == 2 for signal in signals)
            copies = rows(np.concatenate(signals if is_shared else each, axis=-1), 2)
        solution = ReducedSolution(engine.layout, rows(mu), records, Origin(starts, copies))
        return Outcome(solution[0] if count is None else solution, status, signals)

    def _in_pieces(
        self,
        whole: Engine,
        mu: np.ndarray,
        records: np.ndarray,
        mode: int,
        threads: int,
        signals: list[np.ndarray],
        carries: np.ndarray | None,
    ) -> int:
        layout, status = whole.layout, 0
        frames, first = layout.unfolded(records), HEADER + layout.fields
        records[:, CONVERGED], records[:, ITERATIONS] = 1, 0
        for done, steps, kept, places in _pieces(layout.steps, layout.frames):
            engine = self._engine.running(steps, kept)
            piece = np.empty((len(mu), engine.layout.width(bool(mode))))
            parts = [signal[:, done : done + steps] for signal in signals]
            status |= engine.run(mu, piece, mode, threads, parts, carries)
            was_sound, is_sound = records[:, CONVERGED] > 0, piece[:, CONVERGED] > 0
            counted = piece[:, ITERATIONS] + np.where(is_sound, records[:, ITERATIONS], done)
            records[was_sound, ITERATIONS] = counted[was_sound]
            records[:, CONVERGED], records[:, ESTIMATE:first] = is_sound, piece[:, ESTIMATE:first]
            if kept is None or len(kept):
                frames[:, places] = engine.layout.unfolded(piece)
            carries = engine.layout.carry_of(piece)
        layout.carry_of(records)[:] = carries
        records[records[:, CONVERGED] == 0, ESTIMATE:] = np.nan
        return status
