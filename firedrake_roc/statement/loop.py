"""A time loop's body, and the values that its runs start from."""

from collections.abc import Iterable, Mapping, Sequence
from dataclasses import dataclass, field, replace
from itertools import cycle
from typing import Any

import firedrake as fd
import numpy as np
import ufl

from firedrake_roc.backend.arrays import digest, owned, storage_of, whole_storage_of
from firedrake_roc.online.data import phase_of
from firedrake_roc.statement.arrays import as_expression
from firedrake_roc.statement.entries import Entry, read_entry
from firedrake_roc.statement.expressions import is_uniform, label, once_each
from firedrake_roc.statement.lines import Interpolation, Line, SetClock, Solve, read_by, written_by


def _storage(items: Iterable) -> set[int]:
    """Return what identifies the values of some Constants and Functions, whatever views them."""
    return {whole_storage_of(part) for item in items for part in item.subfunctions}


@dataclass(frozen=True, eq=False)
class Loop:
    """The entries of a `TimeLoop` or of a function, and what they found."""

    entries: tuple[Entry, ...]
    bounds: tuple[int, ...]  # of the entries' phases, as for `phase_of`
    steps: int
    initial: tuple[tuple[fd.Function, Any], ...]
    changed: tuple  # the fields and Constants that the entries or `initial` change
    start: dict[int, np.ndarray]  # their values, by storage
    hidden: dict[int, fd.Function]  # for what the user does not see, the field that measures it
    read: tuple[tuple[Any, bytes], ...]  # all else that they read, each with its digest
    held: dict[int, np.ndarray]  # the values of the Constants among those, by storage
    is_recorded: bool = False  # from a function, so that no line can have been left out
    left: dict[int, bytes] = field(default_factory=dict)  # digests of what reducer.solve wrote

    @property
    def lines(self) -> list[Line]:
        """The lines of all phases."""
        return [line for entry in self.entries for line in entry.lines]

    @property
    def functions(self) -> list[fd.Function]:
        """The user's Functions that the entries solve for or assign, in order."""
        return [
            entry.target
            for entry in self.entries
            if isinstance(entry.target, fd.Function)
            and (entry.solver or entry.stepper or not is_uniform(entry.target))
        ]

    @property
    def table(self) -> str:
        """What the repeating pass sets from a table, if anything. Then no run can be longer."""
        entries = (self.entries[k] for k in phase_of(self.bounds, self.steps)) if self.steps else ()
        tables = (entry for entry in entries if entry.is_table)
        return next((f"{label(e.target)}, in {e.name.split(',')[0]}," for e in tables), "")

    def prepared_from(self, parameters: list, moves: bool) -> str:
        """Name a value that the first passes compute from the parameters, for all later ones."""
        first, varying, found = self.bounds[-2], _storage(parameters), []
        later = [line for entry in self.entries[first:] for line in entry.lines]
        for entry, line in ((e, line) for e in self.entries[:first] for line in e.lines):
            if varying & _storage(read_by(line)) or (
                moves and isinstance(line, (Solve, Interpolation))
            ):
                varying |= _storage(written_by(line))
                found.append((entry.target, _storage(written_by(line))))
        kept = _storage(item for line in later for item in read_by(line))
        kept -= _storage(item for line in later for item in written_by(line))
        return next((label(target) for target, own in found if own & kept), "")

    def reads_the_time(self, measured: list) -> bool:
        """Return whether a field or an output follows from a Constant that counts the passes.

        Such a Constant is set from a table, or from its own earlier value. `measured` are the
        Constants and Functions that the outputs read.
        """
        lines = [line for entry in self.entries[self.bounds[1] :] for line in entry.lines]
        clocks = once_each(line for line in lines if isinstance(line, SetClock))

        def following(sources: set[int]) -> set[int]:
            found: set[int] = set()
            while True:
                readers = (line for line in clocks if _storage(read_by(line)) & (sources | found))
                if (more := _storage(line.target for line in readers)) == found:
                    return found
                found = more

        counters = _storage(line.target for line in clocks if line.is_table)
        counters |= {k for k in _storage(line.target for line in clocks) if k in following({k})}
        read = [item for line in lines if not isinstance(line, SetClock) for item in read_by(line)]
        return bool(_storage(read + measured) & (counters | following(counters)))

    def with_entries(self, entries: Sequence[Entry], bounds: tuple[int, ...]) -> "Loop":
        """Return the loop with other entries, which write nothing new but what is their own."""
        own = {storage_of(p): p for e in entries for item in e.own for p in item.subfunctions}
        changed = dict(zip(self.start, self.changed)) | own
        start = {key: self.start.get(key, owned(item).copy()) for key, item in changed.items()}
        return replace(
            self, entries=tuple(entries), bounds=bounds, changed=tuple(changed.values()),
            start=start, hidden=self.hidden | own,
        )  # fmt: skip


def _initial(initial: Any) -> tuple[tuple[fd.Function, Any], ...]:
    if not isinstance(initial, Mapping | None):
        raise TypeError("initial must map Functions to expressions, such as {u_old: sin(pi * x)}.")
    pairs = []
    for target, given in (initial or {}).items():
        if not isinstance(target, fd.Function):
            raise TypeError(
                f"initial has the key {target!s:.60}, which is no Function. Use u or u.sub(i); a "
                "Constant starts from the value that it holds."
            )
        value = as_expression(given)
        is_number = isinstance(value, ufl.classes.ConstantValue) and not value.ufl_shape
        if value.ufl_shape != target.ufl_shape and not is_number:
            raise ValueError(
                f"The initial value of {label(target)} has shape {value.ufl_shape}, "
                f"but must have shape {target.ufl_shape}."
            )
        pairs.append((target, value))
    return tuple(pairs)


def _hidden(entries: Sequence[Entry]) -> dict[int, fd.Function]:
    shown = {storage_of(part) for entry in entries for part in entry.target.subfunctions}
    return {
        storage_of(item): part
        for entry in entries
        for line in entry.lines
        for item, part in zip(written_by(line), cycle(entry.target.subfunctions))
        if storage_of(item) not in shown
    }


def loop_of(
    entries: Sequence[Entry], bounds: tuple[int, ...], steps: int, initial: tuple = ()
) -> Loop:
    """Return a loop that starts from the present values."""
    lines = once_each(line for entry in entries for line in entry.lines)
    written = [item for line in lines for item in written_by(line)]
    read = [item for line in lines for item in read_by(line)]
    read = once_each(read + [item for e in entries if e.array for item in e.array.data])
    read_only = _storage(read) - _storage(written)
    for entry in (entry for entry in entries if entry.stepper):
        if _storage([entry.stepper.t]) & read_only:
            raise ValueError(
                f"The stepper in {entry.name} reads the time, {label(entry.stepper.t)}, which is "
                "never assigned. Add the entry (t, t + dt) after it."
            )
    started = {whole_storage_of(part) for target, _ in initial for part in target.subfunctions}
    written += [p for f in read for p in f.subfunctions if storage_of(p) in started]
    changed = {storage_of(item): item for item in written}
    start = {key: owned(item).copy() for key, item in changed.items()}
    fixed = [f for f in read if not any(whole_storage_of(p) in start for p in f.subfunctions)]
    digests = tuple((item, digest(item)) for item in fixed)
    held = {storage_of(item): owned(item).copy() for item in fixed if is_uniform(item)}
    loop = Loop(
        (), (), steps, initial, tuple(changed.values()), start, _hidden(entries), digests, held
    )
    return loop.with_entries(entries, bounds)


def read_loop(body: Any, steps: int, initial: Any) -> Loop:
    """Check a body, and remember the present values."""
    if not isinstance(body, Sequence):
        raise TypeError("body must be a list of the loop's lines, such as [solver, (u_old, u)].")
    entries = [read_entry(f"entry {k} of the body", given, steps) for k, given in enumerate(body)]
    pairs = _initial(initial)
    if not any(isinstance(line, (Solve, Interpolation)) for e in entries for line in e.lines):
        raise ValueError("The body has no solver, so there is nothing to reduce. Add it.")
    return loop_of(entries, (0, 0, len(entries)), steps, pairs)
