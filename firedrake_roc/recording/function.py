"""The user's function: its record, and the loop that the record stands for."""

import inspect
from collections import deque
from collections.abc import Callable, Generator, Iterable, Iterator, Mapping
from contextlib import contextmanager, suppress
from dataclasses import replace
from functools import cached_property
from typing import Any

import firedrake as fd
import numpy as np
import ufl

from firedrake_roc.backend.arrays import digest, owned, storage_of, writable
from firedrake_roc.backend.views import fields_in, whole_of
from firedrake_roc.outputs import PointValue
from firedrake_roc.program.conventions import Conventions
from firedrake_roc.program.flow import Variable
from firedrake_roc.program.loop import Loop, has_equation, loop_of
from firedrake_roc.program.program import Program
from firedrake_roc.ranges.space import ParameterSpace
from firedrake_roc.recording.checks import CheckedRun, check_record
from firedrake_roc.recording.erratics import SEARCHED_RUNS, Erratics
from firedrake_roc.recording.folding import Folding
from firedrake_roc.recording.lines import Made, Operand, RecordedLine
from firedrake_roc.recording.liveness import Liveness
from firedrake_roc.recording.record import Record, named_by, record
from firedrake_roc.recording.recorder import Simulation
from firedrake_roc.recording.sharing import Formal
from firedrake_roc.recording.storage import Allocation, Doubles
from firedrake_roc.statement.expressions import among, data_of, is_uniform, replaced

_OFF_CENTRE = 0.45  # of each range, since a symmetric one can be singular in the middle


def ignore(*_: Any) -> None:
    """Do nothing."""


def copy_fields(double: Any, source: Any) -> None:
    """Give a double the values of what it stands for, which may be on another run's mesh."""
    for ours, theirs in zip(fields_in(double), fields_in(source)):
        writable(ours)[...] = owned(theirs)


def is_function(given: Any) -> bool:
    """Return whether a reducer was given a function, or raise if it was given a call of one."""
    if inspect.isgenerator(given):
        raise TypeError("Pass the function itself, as in ROCReducer(simulate, ...), without ().")
    return callable(given) and not isinstance(given, (ufl.BaseForm, ufl.classes.Expr, type))


def _expression_of(given: Any) -> Any:
    """Return an output's or a shape's UFL. What is no such thing is refused later, by its name."""
    expression = given.expression if isinstance(given, PointValue) else given
    return expression if isinstance(expression, (ufl.Form, ufl.classes.Expr)) else ufl.zero()


class RecordedFunction:
    """Records a function, and runs it again. All of it is collective.

    The arguments are those of `ROCReducer`.

    Attributes
    ----------
    written
        The user's fields and Constants that the function changes.
    read, left
        As for `Loop`.
    defining_inputs
        The `inputs` of its `Allocation`.
    """

    defining_inputs: set[Variable] | None = None
    nothing_to_reduce = (
        "The function solves for no Function that was made outside it, or for none that a "
        "parameter bears on, so there is nothing to reduce. Make the solution before the function, "
        "and use each parameter's Constant itself, without float()."
    )

    def __init__(
        self, function: Callable, parameters: Any, inputs: Any, outputs: Any, shape: Any
    ) -> None:
        self._space, self.outputs = ParameterSpace.of(parameters, inputs), outputs
        self._parameters = [each.coefficient for each in (*parameters.values(), *inputs.values())]
        given = outputs.values() if isinstance(outputs, Mapping) else ()
        measured = [item for output in given for item in data_of(_expression_of(output))]
        entries = shape if isinstance(shape, (list, tuple)) else [shape]
        moving = [item for entry in entries for item in data_of(_expression_of(entry))]
        own_inputs = [each.coefficient for each in inputs.values()]
        simulation = Simulation(function, self._parameters, own_inputs, shape is not None)
        self.record = self._first_run(simulation, named_by(function) + measured + moving)
        self._sort_out(measured, moving)
        if not all(self.reads(c) or among(c, measured + moving) for c in self._parameters):
            # So that a line that freezes a parameter is named.
            self.try_at([self._space.low, self._space.high])

    def _sort_out(self, measured: list, moving: list, readings: list | None = None) -> None:
        """Find what is live in the record, given what the outputs and the shape read."""
        watcher, self.erratics = self.record.watcher, Erratics()
        variables = map(watcher.variables_of, (self._parameters, measured))
        self.liveness = Liveness(self.record, next(variables), next(variables), readings)
        self.written = [watcher.outside[variable] for variable in self.liveness.changed]
        self.read = tuple((item, digest(item)) for item in self.liveness.sources)
        self.left: dict[int, bytes] = {}
        check_record(self.liveness, watcher.variables_of(moving))

    @property
    def given(self) -> tuple[set[Variable], dict[Operand, Any]]:
        """The variables that need no doubles, and their objects."""
        return self.liveness.fixed, self.record.watcher.objects

    def _at(self, point: np.ndarray) -> list[tuple]:
        ends = np.cumsum([owned(item).size for item in self._parameters])
        return list(zip(self._parameters, np.split(point, ends[:-1])))

    def _first_run(self, simulation: Simulation, known: list) -> Record:
        """Record the function at the present parameters, or else within their range."""
        space = self._space
        present = np.concatenate([owned(item).ravel() for item in self._parameters])
        if ((space.low <= present) & (present <= space.high)).all():
            with suppress(fd.ConvergenceError):
                return record(simulation, known, self._at(present))
        inside = space.from_unit(np.full(len(present), _OFF_CENTRE))
        return record(simulation, known, self._at(inside))

    def run(
        self,
        on_line: Callable[[RecordedLine, Any], None] = ignore,
        on_hidden_step: Callable[[int], None] = ignore,
    ) -> Generator[int, None, None]:
        """Call the function, and yield each step. The caller puts back what is `written`.

        `on_line` is as for `CheckedRun`. A function without arguments has no hidden steps.
        """
        return CheckedRun(self.liveness, self.erratics, on_line).steps()

    @contextmanager
    def borrowed(self) -> Iterator[None]:
        """Allow runs at other parameters, and put back what those write."""
        before = [(item, owned(item).copy()) for item in self._parameters + self.written]
        try:
            yield
        finally:
            for item, values in before:
                writable(item)[...] = values

    def _assign(self, point: np.ndarray) -> None:
        for item, values in self._at(point):
            writable(item).flat[:] = values

    def try_at(self, points: Iterable[np.ndarray]) -> None:
        """Hold the runs at some points to the record."""
        with self.borrowed():
            for point in points:
                self._assign(point)
                with suppress(fd.ConvergenceError):
                    deque(self.run(), maxlen=0)

    def look_for_erratics(self, assign: Callable[[np.ndarray], None]) -> None:
        """Run at both ends of the range, unless training has made runs: a loaded model has not.

        `assign` sets the parameters, and moves the mesh with them. The caller puts all back.
        """
        for end in (
            (self._space.low, self._space.high) if self.erratics.runs < SEARCHED_RUNS else ()
        ):
            assign(end)
            try:
                deque(self.run(), maxlen=0)
            except fd.ConvergenceError:
                self.erratics.runs += 1

    def is_written_late(self, item: Any, only: bool = False) -> bool:
        """Return whether the function writes a field after its last yield, or `only` there."""
        variable, record = storage_of(item), self.record
        fault = record.watcher.faults.get(variable)
        is_late = any(variable in line.writes for line in record.epilogue)
        is_late |= bool(fault and fault.step > record.steps)
        return is_late and not (only and any(variable in line.writes for line in record.lines))

    def reads(self, parameter: Any) -> bool:
        """Return whether a parameter bears on anything that the user can ask for."""
        lines = self.liveness.kept + self.liveness.replayable
        return any(storage_of(parameter) in line.reads for line in lines)

    def _last_result(self) -> fd.Function:
        """Return the last Function to be written, of those that the function names if it can."""
        record, liveness = self.record, self.liveness
        found = [
            ((record.named.issuperset(line.writes), liveness.follows(line), line.number), item)
            for line in liveness.kept
            if isinstance(item := record.watcher.objects.get(line.target), fd.Function)
            and (line.is_solve or not is_uniform(item))
        ]
        return whole_of(max(found, key=lambda pair: pair[0])[1])[0]

    def state_function(self, function: Any) -> fd.Function:
        """Return one of the user's Functions that the function writes, by default the last."""
        if function is None:
            return self._last_result()
        is_whole = isinstance(function, fd.Function) and whole_of(function)[1] is None
        if not (is_whole and {*map(storage_of, function.subfunctions)} & {*self.liveness.changed}):
            raise ValueError(
                "function must be one that was made outside the simulation and that this writes, "
                f"or a field of one, not {function!s:.60}."
            )
        return function


def _needed_starts(liveness: Liveness) -> dict[Variable, np.ndarray]:
    """Return the fields' first values, less those that would take a place in the basis for nothing.

    Those are overwritten unread: in step 0, or as the stages of a stepper.
    """
    starts, seen = dict(liveness.record.watcher.starts), set[Variable]()
    for line in liveness.kept:
        unread = set(line.writes).difference(line.reads) - seen
        if line.served:
            unread -= set(line.served.variables)
        elif line.step or line.is_solve:
            unread = set()
        for variable in unread:
            starts.pop(variable, None)
        seen.update(line.variables)
    return starts


class FunctionLoop:
    """The loop that a recorded function stands for, under some conventions. It is collective.

    Attributes
    ----------
    recorded
        The function.
    folding, positions
        Its program, and where each line has gone in that.
    """

    def __init__(self, function: RecordedFunction, conventions: Conventions) -> None:
        self.recorded, liveness = function, function.liveness
        self.allocation = Allocation(
            liveness.live, liveness.kept, function.record.steps, function.defining_inputs
        )
        self.doubles = Doubles(*function.given, _needed_starts(liveness))
        self.folding = Folding(liveness, self.allocation, self.doubles, conventions)
        self.positions = self.folding.positions

    @property
    def program(self) -> Program:
        """On `doubles`."""
        return self.folding.program

    @cached_property
    def loop(self) -> Loop:
        """What the model follows, on `doubles`."""
        function, loop = self.recorded, loop_of(self.program)
        if not has_equation(loop.primitives):
            raise ValueError(function.nothing_to_reduce)
        hidden = {key: double for key, double in self._hidden().items() if key in loop.start}
        return replace(
            loop,
            hidden=loop.hidden | hidden,
            read=function.read,
            held=loop.held | function.record.recorder.resets,
            left=function.left,
        )

    @cached_property
    def outputs(self) -> Any:
        """The outputs, on `doubles`."""
        if not isinstance(outputs := self.recorded.outputs, Mapping):
            return outputs
        return {name: self._on_doubles(output) for name, output in outputs.items()}

    def _shown(self) -> set[Variable]:
        """Return the lasting variables of the fields that the function makes, and the user sees."""
        liveness = self.recorded.liveness
        left_out = (line for line in liveness.kept if not liveness.follows(line))
        return {self.allocation.lasting(v, line.step) for line in left_out for v in line.reads}

    def _hidden(self) -> dict[int, Any]:
        """Return the doubles whose errors do not count, each with the field that measures it.

        They are formal, or a stepper's own, or made by the function, unless the user's Functions
        follow from those.
        """
        liveness, fields, lasting = (
            self.recorded.liveness,
            self.doubles.fields,
            self.allocation.lasting,
        )
        shown = self._shown()
        formals = (f for v, f in fields.items() if isinstance(v, Formal) and v not in shown)
        hidden = {storage_of(f): f for f in formals}
        for line in (line for line in liveness.live if not line.target.is_constant):
            served = line.served.variables if line.served else ()
            for k, variable in enumerate(line.writes):
                double = fields[lasting(variable, line.step)]
                if served and variable not in served:
                    solution = lasting(served[k % len(served)], line.step)
                    hidden[storage_of(double)] = fields.get(solution, double)
                elif isinstance(variable, Made) and lasting(variable, line.step) not in shown:
                    hidden.setdefault(storage_of(double), double)
        return hidden

    def _on_doubles(self, output: Any) -> Any:
        expression, operand_of = _expression_of(output), self.recorded.record.watcher.operand_of
        mapping = {item: self.doubles.of(operand_of(item)) for item in data_of(expression)}
        if not mapping:
            return output
        new = replaced(expression, mapping)
        return replace(output, expression=new) if isinstance(output, PointValue) else new

    def run(
        self,
        catch_up: Callable[[int], None],
        follow: Callable[[int], None],
        on_hidden_step: Callable[[int], None] = ignore,
        jump: Callable[[int], None] = ignore,
    ) -> Generator[int, None, None]:
        """Call the function, and yield each step. The caller puts back what that writes.

        After each live line, `catch_up` is told how many lines of the program's pass come before
        it. Then the doubles get its result, and `follow` is told how many are done.
        `on_hidden_step` is given each step that ends within a call. Only a steered function
        has a use for `jump`.
        """

        def on_line(line: RecordedLine, target: Any) -> None:
            if position := self.positions.get(line.number):
                catch_up(position.before)
                for double in map(self.doubles.of, position.targets):
                    copy_fields(double, target)
                follow(position.done)

        return self.recorded.run(on_line, on_hidden_step)

    def double_of(self, item: Any) -> Any:
        """Return the double of one of the user's fields or Constants, if the model changes that."""
        double = self.doubles.fields.get(storage_of(item))
        return double if double is not None and storage_of(double) in self.loop.start else None
