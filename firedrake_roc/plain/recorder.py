"""Run a function on traced numbers, with its own meshes, and take its results."""

import dis
import inspect
import sys
from collections.abc import Callable, Iterator
from contextlib import contextmanager, suppress
from dataclasses import dataclass
from functools import partial
from pathlib import Path
from types import FrameType
from typing import Any, NamedTuple

import firedrake as fd
import numpy as np

from firedrake_roc.backend import calls
from firedrake_roc.backend.arrays import owned
from firedrake_roc.backend.calls import ArrayAccess, listening, present_listener, unheard
from firedrake_roc.backend.elements import is_real
from firedrake_roc.backend.numbers import real_array
from firedrake_roc.operations.assign import assignment
from firedrake_roc.operations.calls import METHODS, Measurement
from firedrake_roc.operations.evaluate import Evaluate
from firedrake_roc.operations.operation import Operation
from firedrake_roc.operations.readings import Probe, Return
from firedrake_roc.plain import nodal
from firedrake_roc.plain.meshes import Coordinates, Meshes
from firedrake_roc.plain.results import Results, by_name
from firedrake_roc.recording.lines import RecordedLine
from firedrake_roc.recording.patterns import Pattern
from firedrake_roc.recording.places import Whereabouts, place_of_yield
from firedrake_roc.recording.recorder import Recorder, Simulation
from firedrake_roc.statement.arrays import is_constant_in_space
from firedrake_roc.statement.expressions import components, data_of, value_of
from firedrake_roc.statement.refusals import refuse
from firedrake_roc.tracing.arrays import Nodes, Traced, with_entries
from firedrake_roc.tracing.formula import Formula, evaluated, has_symbol
from firedrake_roc.tracing.numbers import Number, formula_of, is_live, plain
from firedrake_roc.tracing.shadows import Shadows

_MOST_LOSSES = 3  # that a refusal names


@dataclass(frozen=True)
class Call(Simulation):
    """A function that takes its parameters by keyword, and its inputs from each ``yield``.

    Attributes
    ----------
    names
        One for each of the `parameters`.
    """

    names: tuple[str, ...]

    def _by_name(self, part: slice, value_of: Callable[[fd.Constant], Any]) -> dict[str, Any]:
        return dict(zip(self.names[part], map(value_of, self.parameters[part])))

    def start(self, value_of: Callable[[fd.Constant], Any]) -> Any:
        """Call the function, given how to make a number or an array of a parameter's Constant."""
        count = len(self.parameters) - len(self.inputs)
        return self.function(**self._by_name(slice(count), value_of))

    def resume(self, steps: Any, step: int, value_of: Callable[[fd.Constant], Any]) -> Any:
        """Return what the function yields at a step, or raise StopIteration."""
        if not (self.inputs and step):
            return next(steps)
        return steps.send(self._by_name(slice(-len(self.inputs), None), value_of))

    @property
    def place(self) -> str:
        """The function's last return."""
        function = inspect.unwrap(getattr(self.function, "func", self.function))
        if not (code := getattr(function, "__code__", None)):
            return "the function's return"
        returns = (each for each in dis.get_instructions(code) if each.opname.startswith("RETURN_"))
        lines = (each.positions.lineno for each in returns if each.positions)
        last = max(filter(None, lines), default=code.co_firstlineno)
        return f"line {last} of {Path(code.co_filename).name}"


def plain_value(constant: fd.Constant) -> Any:
    """Return a parameter as a float, or as a new array."""
    values = owned(constant).reshape(constant.ufl_shape)
    return values.copy() if values.ndim else float(values)


class Guard(NamedTuple):
    """A truth value or an integer that Python has taken from the parameters alone."""

    function: np.ufunc
    operands: tuple


class _NewMesh(NamedTuple):
    """A call that makes a mesh."""


class _PointValues(NamedTuple):
    """A call that returns a Function's values at some points."""

    function: fd.Function
    points: np.ndarray


def _at_points(function: Any, points: Any) -> _PointValues | None:
    if not isinstance(function, fd.Function) or len(function.subfunctions) > 1:
        return None
    dimension = function.function_space().mesh().geometric_dimension
    return _PointValues(function, real_array(points, "Points").reshape(-1, dimension))


_METHODS = METHODS | {
    calls.MeshGeometry: {"__init__": lambda *_: _NewMesh()},
    fd.PointEvaluator: {"evaluate": lambda self, function: _at_points(function, self.points)},
    fd.Function: METHODS[fd.Function]
    | {calls.POINT_EVALUATION: lambda self, *point, **_: _at_points(self, point)},
}


class CallRecorder(Recorder):
    """Makes one run of a `Call`.

    A function that never yields has *hidden* steps. One ends where the function comes back to a
    line, with a solve or the like since it was last there.

    Attributes
    ----------
    results
        Those of each yield, or of the return.
    guards
        What Python has decided by the parameters.
    on_hidden_step, on_mesh
        They are given the number of each hidden step that ends, and of each mesh that is made.
    """

    simulation: Call

    def __init__(self, simulation: Call, known: list, on_line: Callable) -> None:
        super().__init__(simulation, known, on_line)
        function = inspect.unwrap(getattr(simulation.function, "func", simulation.function))
        self._shadows = Shadows([getattr(function, "__globals__", {})])
        self.meshes = Meshes(self.watcher, simulation.parameters)
        self.watcher.own_variable = self.meshes.own_variable
        self.results: list[Results] = []
        self.guards: list[Guard] = []
        self.yields = False
        self.on_hidden_step: Callable[[int], None] = lambda _: None
        self.on_mesh: Callable[[int], None] = lambda _: None
        self._losses: dict[str, None] = {}
        self._first_steps: dict[int, int] = {}  # by call
        self._visits: dict[int, int] = {}  # by call, the number of its last line in this step
        self._last_costly = -1  # likewise
        self._depth = 0  # of the lines that are being recorded within each other
        self._returning: str | None = None  # the place, while the results are being taken
        self._holders: list[fd.Constant] = []

    @property
    def remedy(self) -> str:  # type: ignore[override]
        """What to tell the user if this run differs from the record."""
        losses = " or ".join(list(self._losses)[:_MOST_LOSSES])
        return (
            "A number or a branch there changes with the parameters, and has no expression. "
            + f"The trace may have been lost by {losses}. " * bool(losses)
            + "Compute the number by arithmetic, math or NumPy's elementary functions, on numbers "
            "or arrays but not lists. Write a branch with conditional(), max or min."
        )

    def _whereabouts(self) -> Whereabouts:
        where = super()._whereabouts()
        return where._replace(place=self._returning) if self._returning else where

    # Hidden steps.

    def _arrive(self, where: Whereabouts) -> None:
        """Note that the function is at a line, and end the step if a pass begins there."""
        watcher, is_back = self.watcher, self._visits.get(where.call, np.inf) <= self._last_costly
        if is_back and not (self.yields or self._returning or self._depth):
            watcher.end_step(where.place)
            self._tell(self.on_hidden_step, watcher.step)
            watcher.step, self._visits = watcher.step + 1, {}
        self._visits[where.call] = self._lines
        self._first_steps.setdefault(where.call, watcher.step)

    def _may_prepare(self, where: Whereabouts) -> bool:
        step = self.watcher.step
        is_new = not self.yields and self._first_steps.get(where.call, step) == step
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

    # What the function does.

    def on_call(self, description: Any, run: Callable[[], Any]) -> Any:
        """Make a call, record it, and return its result."""
        where = self._whereabouts()
        if isinstance(description, _NewMesh):
            self.meshes.add(mesh := run(), sys._getframe(), where.place)
            self.moves = self.meshes.has_shape
            self._tell(self.on_mesh, len(self.meshes.made) - 1)
            return mesh
        self._arrive(where)
        if isinstance(description, _PointValues):
            return self._probed(description, run(), where)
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

    def _probed(self, call: _PointValues, values: Any, where: Whereabouts) -> Any:
        array, entries = np.asarray(values), components(call.function)
        if array.dtype != float or array.size != len(call.points) * len(entries):
            return values
        probes = [
            partial(Probe, expression=e, point=(*p,)) for p in call.points.tolist() for e in entries
        ]
        numbers = (
            self._measure(Measurement(probe), partial(float, value), where)
            for probe, value in zip(probes, array.flat)
        )
        formulas = np.array([*map(formula_of, numbers)], dtype=object).reshape(array.shape)
        if isinstance(values, list):
            return [with_entries(value, formulas[k, ...], self) for k, value in enumerate(values)]
        return with_entries(values, formulas, self)

    def follows(self, frame: FrameType) -> bool:
        """Return whether the calls from a frame keep their traces."""
        return self._shadows.follows(frame)

    def number_for(self, expression: Any) -> Any:
        """Return a scalar expression of Constants as a traced number, or else as it is."""
        with unheard():
            if expression.ufl_shape or not is_constant_in_space(expression):
                return expression
            fields = (f for item in data_of(expression) for f in self.watcher.fields_of(item))
            if not any(field.follows_parameters for field in fields):
                return expression
            return self._take(partial(Evaluate, value=expression), float(expression))

    def note_guard(self, function: np.ufunc, operands: tuple) -> None:
        """Keep a guard that the parameters decide, so that runs can try its other outcomes."""
        is_measured = any(isinstance(each, Formula) and each.is_measured for each in operands)
        if present_listener() and not is_measured:
            self.guards.append(Guard(function, operands))

    def note_loss(self, what: str) -> None:
        """Keep the place, for a refusal to name."""
        self._losses[f"{what} in {self._whereabouts().place}"] = None

    # Arrays of fields, as `tracing.arrays.NodalTracer` describes it.

    def on_array(self, access: ArrayAccess, values: Any) -> Any:
        """Return the values of a field or a Constant, traced if the user's code asks for them."""
        field = self.watcher.known_field(access.storage)
        if field and self.follows(access.frame) and values.dtype == float:
            if field.space and not (field.is_dual or is_real(field.space)):
                values = Traced.of_field(values, nodal.nodes_of(field, values), self)
            elif field.follows_parameters:
                self.note_loss(f"the array of {field.label}")
        return super().on_array(access, values)

    def now(self, nodes: Nodes) -> Nodes | None:
        """Return a field's present values as a leaf, or None if they are plain data."""
        held = nodes.field
        if held.write != held.field.last_write:
            with unheard():
                nodes = nodal.with_field(nodes, held.field)
        return nodes if held.field.is_recorded else None

    def _record_made(self, operation: Operation) -> Any:
        """Record the line that has made a new field, and return the field."""
        self._add_made(operation.target, where := self._whereabouts())
        self._record(operation, where, is_new=True)
        return self.watcher.fields_of(operation.target)[0]

    def kept(self, nodes: Nodes) -> Nodes:
        """Return a leaf that later writes to its field leave alone."""
        with unheard():
            self._arrive(self._whereabouts())
            self.watcher.calls += 1
            copy = nodal.copying(nodes)  # it keeps the field alive
            return nodal.with_field(nodes, self._record_made(copy))

    def _value_of(self, formula: Formula) -> float:
        return evaluated(formula, lambda leaf: value_of(leaf.symbol).item(), stops=has_symbol)

    def _nodal_lines(self, space: Any, shape: tuple) -> nodal.NodalLines:
        def symbol(formula: Formula) -> Any:
            value = 0.0 if has_symbol(formula) else self._value_of(formula)
            return Number(value, formula, self).constant()

        return nodal.NodalLines(
            space, shape, symbol, lambda f: self._add_made(f, self._whereabouts())
        )

    def peak(self, formula: Formula, rows: np.ndarray | None, sign: int, value: float) -> Any:
        """Return the largest value of a formula of fields, or for the sign -1 the least."""
        with unheard():
            self._arrive(self._whereabouts())
            try:
                if not nodal.peak_of(None, formula, rows, sign):
                    operation = nodal.materialising(formula, self._nodal_lines, self._value_of)
                    field = self._record_made(operation)
                    formula = Formula(leaf=nodal.nodes_of(field, owned(operation.target)))
            except (ValueError, TypeError) as error:
                self.note_loss(str(error))
                return value
            peak = partial(nodal.peak_of, formula=formula, rows=rows, sign=sign)
            if not is_live(number := self._take(peak, sign * value)):  # type: ignore[arg-type]
                return value
        number.formula.is_local = True
        return number if sign > 0 else -number

    def write(self, nodes: Nodes, index: Any, value: Any, run: Callable[[], None]) -> None:
        """Write to some of a field's array, by `run`. `value` is a formula or plain numbers."""
        field = nodes.field.field
        if not (isinstance(value, Formula) or field.is_started or field.is_recorded):
            return run()
        if nodal.is_itself(nodes, index, value):  # as after ``array[:, 0] *= length``
            return run()
        with unheard():
            self._arrive(where := self._whereabouts())
            self.watcher.calls += 1
            try:
                operation = nodal.writing(nodes, index, value, self._nodal_lines)
            except (ValueError, IndexError) as error:
                self.note_loss(str(error))
                return run()
            return self._record(operation, where, run)

    # The run.

    @contextmanager
    def _listening(self) -> Iterator[None]:
        with listening(self, _METHODS), self._shadows.in_place():
            yield

    def _traced(self, constant: fd.Constant, formula_of: Callable[[int, Any], Formula]) -> Any:
        """Return the number or the array that a Constant holds, given each entry's formula."""
        with unheard():
            formulas = np.array(
                [formula_of(*each) for each in enumerate(components(constant))], object
            )
            return with_entries(plain_value(constant), formulas.reshape(constant.ufl_shape), self)

    def _parameter(self, constant: fd.Constant) -> Any:
        sizes = [owned(each).size for each in self.simulation.parameters]
        first = sum(sizes[: self.simulation.parameters.index(constant)])
        return self._traced(constant, lambda k, entry: Formula.held_by(entry, first + k, False))

    def _input(self, constant: fd.Constant) -> Any:
        """Return an input as it is now. The function may keep it for later passes."""
        return self._traced(constant, lambda _, entry: self.number_for(entry).formula)

    def _call(self) -> Any:
        returned = self.simulation.start(self._parameter)
        self.yields = isinstance(returned, Iterator)
        if not self.yields:
            self._take_results(returned, self.simulation.place)
        elif self.watcher.step:
            raise refuse(
                "a function that solves in a loop, and then returns a generator", "Yield in it."
            )
        return returned

    def _resume(self, steps: Any) -> bool:
        with suppress(StopIteration):
            returned = self.simulation.resume(steps, self.watcher.step, self._input)
            self._take_results(returned, place_of_yield(steps))
            return True
        return False

    def _reading(self, operation: Callable[[fd.Constant], Operation]) -> Formula:
        return self._measured(operation(fd.Constant(0.0)), self._whereabouts())

    def _hold(self, k: int, entry: Any) -> Formula:
        """Give an entry to a Constant that is the same in every step, and read that."""
        if k == len(self._holders):
            self._holders.append(fd.Constant(0.0, name="result"))
            self._add_made(self._holders[k], self._whereabouts())
        holder, value = self._holders[k], entry.symbol() if is_live(entry) else entry
        self._record(
            assignment(holder, value), self._whereabouts(), partial(holder.assign, plain(entry))
        )
        return self._reading(partial(Evaluate, value=holder))

    def _take_results(self, returned: Any, place: str) -> None:
        def as_float(expression: Any) -> Any:
            return number if is_live(number := self.number_for(expression)) else float(expression)

        self._returning = place
        self.meshes.settle()
        with unheard():
            named = by_name(returned, place, as_float)
            arrays = {name: each for name, each in named.items() if isinstance(each, np.ndarray)}
            entries = [entry for array in arrays.values() for entry in array.flat]
            self.results.append(
                Results(
                    shapes={name: array.shape for name, array in arrays.items()},
                    entries=[*map(formula_of, entries)],
                    values=[float(plain(entry)) for entry in entries],
                    fields={
                        name: self._reading(partial(Return, source=each, result=name)).leaf
                        for name, each in named.items()
                        if name not in arrays
                    },
                    held=[self._hold(*each) for each in enumerate(entries)] if self.yields else [],
                    place=place,
                )
            )
        self._returning = None
