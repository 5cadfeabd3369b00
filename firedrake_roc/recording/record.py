"""The first runs of the user's function, which tell what all later ones must do."""

import inspect
import warnings
from collections.abc import Callable
from contextlib import closing, suppress
from dataclasses import dataclass
from functools import cached_property, partial
from itertools import islice
from types import ModuleType
from typing import Any

import firedrake as fd
import numpy as np

from firedrake_roc.backend.arrays import holds_values, owned
from firedrake_roc.exceptions import ROCWarning
from firedrake_roc.program.flow import Variable
from firedrake_roc.recording.lines import RecordedLine
from firedrake_roc.recording.places import is_library
from firedrake_roc.recording.recorder import Recorder, Simulation
from firedrake_roc.recording.watcher import Watcher
from firedrake_roc.statement.expressions import among

# Libraries set themselves up in their first passes, so a rehearsal of so many goes first.
_REHEARSED = 2
_ENDLESS = 20_000  # passes; a loop that is so long is more often a slip
_MUST_END = (
    f"The function has made {_ENDLESS} passes, and is being recorded to its end. If it has none, "
    "stop it and give it a length: a model can still run for longer."
)


def _names_in(function: Any) -> list:
    """Return the objects that a function of the user's refers to."""
    if isinstance(function, partial):
        return [function.func, *function.args, *function.keywords.values()]
    if inspect.ismethod(function):
        return [function.__self__, function.__func__]
    if inspect.isfunction(function) and not is_library(function.__code__):
        with suppress(ValueError):  # a name that has no value yet
            names = inspect.getclosurevars(function)
            return [*names.nonlocals.values(), *names.globals.values()]
    return []


def named_by(function: Any) -> list:
    """Return the Functions and Constants that a function and its helpers name.

    Those that their objects hold count too.
    """
    found = [function, inspect.unwrap(function)]
    for each in found:
        found += [o for o in _names_in(each) if not among(o, found)]
    # A condition holds a Function of its own, into which solvers interpolate its value.
    others = (ModuleType, fd.DirichletBC)
    holders = (o for o in found if not (holds_values(o) or isinstance(o, others)))
    found += [value for o in holders for value in getattr(o, "__dict__", {}).values()]
    return [o for o in found if isinstance(o, (fd.Function, fd.Cofunction, fd.Constant))]


@dataclass(frozen=True)
class Record:
    """One whole run.

    Attributes
    ----------
    recorder
        What made it, with all that it has noted.
    all_lines
        With the preparations, and the lines after the last yield, whose step is ``steps + 1``.
    named
        The variables that were known beforehand.
    rehearsed
        A step, and by variable the values that the rehearsal and this run had there.
    """

    recorder: Recorder
    steps: int
    all_lines: list[RecordedLine]
    named: set[Variable]
    rehearsed: tuple[int, dict[Variable, tuple[np.ndarray, np.ndarray]]]

    @property
    def watcher(self) -> Watcher:
        """Its fields and Constants."""
        return self.recorder.watcher

    @cached_property
    def lines(self) -> list[RecordedLine]:
        """The lines of the steps, without the preparations."""
        return [n for n in self.all_lines if not n.is_preparation and n.step <= self.steps]

    @cached_property
    def epilogue(self) -> list[RecordedLine]:
        """The lines after the last yield."""
        return [line for line in self.all_lines if line.step > self.steps]


def make_steps(recorder: Recorder, values: list[tuple], count: int | None) -> tuple[int, dict]:
    """Make some steps. Return the last, and the values from outside at the last rehearsed one."""
    watcher, found = recorder.watcher, {}
    try:
        watcher.set_values(values)
        with closing(recorder.run()) as steps:
            for step in islice(steps, count):
                if step == _ENDLESS:
                    warnings.warn(_MUST_END, ROCWarning, stacklevel=7)
                if step <= _REHEARSED:
                    found = {key: owned(item).copy() for key, item in watcher.outside.items()}
        return step, found
    finally:
        watcher.restore(watcher.outside)


def next_recorder(earlier: Recorder, on_line: Callable[[RecordedLine, Any], None]) -> Recorder:
    """Return one for another run, which follows all that an earlier one has seen."""
    return type(earlier)(earlier.simulation, list(earlier.watcher.outside.values()), on_line)


def record(simulation: Simulation, known: list, values: list[tuple]) -> Record:
    """Rehearse a run and then record one. What the function writes is put back.

    Parameters
    ----------
    simulation, known
        As for `Recorder`.
    values
        Pairs of a parameter's coefficient and its values.
    """
    lines: list[RecordedLine] = []
    rehearsal = Recorder(simulation, known, lambda *_: None)
    step, before = make_steps(rehearsal, values, _REHEARSED + 1)
    recorder = next_recorder(rehearsal, lambda line, _: lines.append(line))
    named = {v for item in known for v in recorder.watcher.operand_of(item).variables}
    steps, now = make_steps(recorder, values, None)
    both = {variable: (values, now[variable]) for variable, values in before.items()}
    return Record(recorder, steps, lines, named, (step, both))
