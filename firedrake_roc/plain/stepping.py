"""Record a function that makes its own meshes, and that may loop without a ``yield``."""

import sys
from collections.abc import Callable, Iterator
from contextlib import contextmanager
from typing import Any, NamedTuple

import firedrake as fd
import numpy as np

from firedrake_roc.backend import calls
from firedrake_roc.backend.calls import unheard
from firedrake_roc.backend.meshes import substituting
from firedrake_roc.operations.calls import METHODS, Measurement
from firedrake_roc.operations.operation import Operation
from firedrake_roc.plain.meshes import Coordinates, Meshes
from firedrake_roc.recording.lines import RecordedLine
from firedrake_roc.recording.patterns import Pattern
from firedrake_roc.recording.places import Whereabouts
from firedrake_roc.recording.recorder import Recorder, Simulation
from firedrake_roc.recording.watcher import Field


class _NewMesh(NamedTuple):
    """A call that makes a mesh."""


class SteppingRecorder(Recorder):
    """Follows the meshes, and finds the steps.

    A function that never yields has *hidden* steps. One ends where the function comes back to a
    call, with a solve or the like since it was last there. So in a loop, step 0 is the set-up and
    the first pass, and the last step is the last pass and all that follows. A call is known by its
    place in the source, with the calls that lead to it.

    Attributes
    ----------
    yields
        Whether the function marks its own steps.
    on_hidden_step, on_mesh
        They are given the number of each hidden step that ends, and of each mesh that is made.
    """

    methods = METHODS | {calls.MeshGeometry: {"__init__": lambda *_: _NewMesh()}}

    def __init__(self, simulation: Simulation, known: list, on_line: Callable) -> None:
        super().__init__(simulation, known, on_line)
        self.meshes, self.yields = Meshes(self.watcher, simulation.parameters), False
        self.watcher.own_variable = self.meshes.own_variable
        self.on_hidden_step: Callable[[int], None] = lambda _: None
        self.on_mesh: Callable[[int], None] = lambda _: None
        self._first_steps: dict[int, int] = {}  # by call
        self._visits: dict[int, int] = {}  # by call, the number of its last line in this step
        self._last_costly = -1  # likewise
        self._depth = 0  # of the lines that are being recorded within each other

    @contextmanager
    def _listening(self) -> Iterator[None]:
        with super()._listening(), substituting(self.meshes.substitute):
            yield

    def _whereabouts(self) -> Whereabouts:
        where = super()._whereabouts()
        return where._replace(place=self._returning) if self._returning else where

    def _arrive(self, where: Whereabouts) -> None:
        """Note that the function is at a line, and end the step if a pass begins there."""
        is_back = self._visits.get(where.call, np.inf) <= self._last_costly
        if is_back and not (self.yields or self._returning or self._depth):
            self._end_hidden_step(where)
            self._visits = {}
        self._visits[where.call] = self._lines

    def _end_hidden_step(self, where: Whereabouts) -> None:
        self.watcher.end_step(where.place)
        self._tell(self.on_hidden_step, self.watcher.step)
        self.watcher.step += 1

    def _may_prepare(self, where: Whereabouts, targets: list[Field]) -> bool:
        step = self.watcher.step
        is_new = not self.yields and self._first_steps.setdefault(where.call, step) == step
        return not self._returning and (is_new or not step)

    def _record(self, operation: Operation, where: Whereabouts, *args: Any, **options: Any) -> Any:
        self._depth += 1
        try:
            definition = self.meshes.definition_by(operation)
            result = super()._record(operation, where, *args, **options)
        finally:
            self._depth -= 1
        self.meshes.define(operation.target, definition)
        self.moves = self.moves or self.meshes.has_shape
        return result

    def _report(self, line: RecordedLine, call: Pattern) -> None:
        if isinstance(line.writes[0], Coordinates):  # the model has the shape in its place
            return
        if not line.is_preparation and line.operation.is_costly and not line.target.is_constant:
            self._last_costly = self._lines
            if line.operation.is_iterative:
                self.meshes.settle()
        super()._report(line, call)

    def on_call(self, description: Any, run: Callable[[], Any]) -> Any:
        """Make a call, record it, and return its result."""
        where = self._whereabouts()
        if isinstance(description, _NewMesh):
            self.meshes.add(mesh := run(), sys._getframe(), where.place)
            self.moves = self.meshes.has_shape
            self._tell(self.on_mesh, len(self.meshes.made) - 1)
            return mesh
        self._arrive(where)
        return super().on_call(description, run)

    def constant_for(self, expression: Any, value: float) -> fd.Constant:
        """Record the line that gives a new Constant the value of a traced number."""
        with unheard():
            self._arrive(self._whereabouts())
            return super().constant_for(expression, value)

    def _take(self, operation: Callable[[fd.Constant], Operation], value: Any) -> Any:
        """Return a number that the function has, traced as the result of an operation."""
        with unheard():
            self._arrive(where := self._whereabouts())
            return self._measure(Measurement(operation), lambda: value, where)
