"""Lines that the model leaves out, which Firedrake runs when the user asks for their results."""

import math
from collections import Counter, defaultdict
from collections.abc import Callable
from typing import Any, NamedTuple

import firedrake as fd

from firedrake_roc.backend.arrays import owned, storage_of, writable
from firedrake_roc.operations.operation import Operation
from firedrake_roc.program.flow import START, Flow, Value, Variable, lines_among, starts_among
from firedrake_roc.recording.function import FunctionLoop
from firedrake_roc.recording.lines import Made, RecordedLine, family
from firedrake_roc.recording.storage import Doubles
from firedrake_roc.statement.refusals import blaming, refuse

_WRITE_IN_UFL = "Write it in UFL, or compute it from the other Functions."
_FROM_THE_START = -1  # in place of the step after which a replay begins


class Point(NamedTuple):
    """A place in a reduced run."""

    step: int
    done: int | None = None  # how many lines of that step's pass; None for all


def _reads_with_guess(line: RecordedLine) -> tuple[Variable, ...]:
    return line.reads + line.writes if line.operation.has_guess else line.reads


def _as_seen_from(step: int, variable: Variable) -> Variable:
    """Return what is the same in each pass for a variable that the passes make."""
    is_from_a_pass = isinstance(variable, Made) and variable.step
    return (family(variable), step - variable.step) if is_from_a_pass else variable


class Replay:
    """The left-out lines that some of the user's fields follow from. Making it may refuse.

    A run that goes on from another is replayed from its own start. One that goes beyond the record
    is replayed in its last pass alone, for which a like pass of the record stands. In both, a
    nonlinear solve whose guess lies further back takes the guess of its first call.

    Parameters
    ----------
    loop, items
        The function, and the fields and Constants that are wanted.
    step, first
        The step at which they are wanted, and the one from which the run goes on, if it does.
    with_epilogue
        Whether the lines after the last yield count too.

    Attributes
    ----------
    steps
        Those at which the model's state is needed, in ascending order.
    """

    def __init__(
        self, loop: FunctionLoop, items: list, step: int, first: int | None, with_epilogue: bool
    ) -> None:
        self._loop, self._items, self._record = loop, items, loop.recorded.record
        self._period, beyond = loop.loop.program.course.period, step - self._record.steps
        # The whole periods by which the run is ahead of the record's step that stands for it.
        self._shift = math.ceil(beyond / self._period) * self._period if beyond > 0 else 0
        begins_after = _FROM_THE_START if first is None else first
        begins_after = max(begins_after, step - 1) if self._shift else begins_after
        # These two are steps of the record.
        self._begins_after, self._step = begins_after - self._shift, step - self._shift
        if with_epilogue and step != self._record.steps:
            raise self._out_of_reach("the run does not end where the function does")
        lines = [n for n in self._record.lines if self._begins_after < n.step <= self._step]
        epilogue = self._record.epilogue if with_epilogue else []
        self._flow = Flow(lines + epilogue, reads=_reads_with_guess)
        self._wanted = [self._flow.last(storage_of(item)) for item in items]
        self._values = self._flow.behind(self._wanted, through=self._is_replayed)
        numbers = lines_among(self._values)
        self._replayed = [k for k in numbers if self._is_replayed(self._flow.lines[k])]
        self._check_reach()
        self._check_explained(self._step + with_epilogue)
        points = [self._point_of(value) for value in self._values if self._is_in_model(value)]
        points += filter(None, (self._point_of_inputs(self._flow.lines[k]) for k in self._replayed))
        self.steps = sorted({point.step for point in points})

    def _is_replayed(self, line: RecordedLine) -> bool:
        """Return whether the model lacks a line's result. It keeps no values of a Cofunction."""
        return line.number not in self._loop.positions or line.target.is_dual

    def _double(self, value: Value) -> Any:
        step = self._begins_after if value.line == START else self._flow.lines[value.line].step
        return self._loop.doubles.fields.get(self._loop.allocation.lasting(value.variable, step))

    def _is_in_model(self, value: Value) -> bool:
        if value.line != START:
            return not self._is_replayed(self._flow.lines[value.line])
        step, loop = self._begins_after, self._loop
        if step == _FROM_THE_START or not loop.allocation.outlasts(value.variable, step):
            return False
        double = self._double(value)
        is_held = double is not None and not isinstance(double, fd.Cofunction)
        return is_held and storage_of(double) in loop.loop.start

    def _point_of(self, value: Value) -> Point:
        """Return where the model has a value."""
        if value.line == START:
            return Point(self._begins_after + self._shift)
        line = self._flow.lines[value.line]
        return Point(line.step + self._shift, self._loop.positions[line.number].done)

    def _point_of_inputs(self, line: RecordedLine) -> Point | None:
        """Return where the inputs are as a line finds them, if it reads any."""
        inputs = map(storage_of, self._record.recorder.simulation.inputs)
        reads_any = any(variable in line.reads for variable in inputs)
        return Point(min(line.step, self._step) + self._shift) if reads_any else None

    def _out_of_reach(self, why: str) -> NotImplementedError:
        variable, liveness = storage_of(self._items[0]), self._loop.recorded.liveness
        place = liveness.place_of(variable, self._record.steps + 1)
        return refuse(
            f"reconstructing {liveness.label(variable)} there: the model leaves out {place}, and "
            f"{why}",
            "Name it in an output.",
        )

    def _repeats(self) -> bool:
        """Return whether the writes to the replayed variables repeat as the model's passes do."""
        families = {family(self._flow.lines[k].writes[0]) for k in self._replayed}
        found, last, period = defaultdict(list), self._record.steps, self._period
        for line in (line for line in self._record.lines if family(line.writes[0]) in families):
            variables = [_as_seen_from(line.step, variable) for variable in line.variables]
            found[line.step].append((line.pattern.key, variables, line.numbers, line.literals))
        steps = range(min(last // 2 + 1 + period, last), last + 1)
        return all(found[step] == found[step - period] for step in steps)

    def _check_reach(self) -> None:
        """Refuse if a result needs what a left-out line has written before the replay begins."""
        flow, needed = self._flow, list(self._wanted)
        for k in self._replayed:
            needed += (value for value in flow.sources[k] if value.variable in flow.lines[k].reads)
        starts = starts_among(value for value in needed if not self._is_in_model(value))
        earlier = (line for line in self._record.lines if line.step <= self._begins_after)
        if any(starts.intersection(line.writes) for line in earlier):
            how = "beyond the function's length" if self._shift else "on from another"
            raise self._out_of_reach(f"that needs earlier passes, in a run that goes {how}")
        if self._shift and not self._repeats():
            raise self._out_of_reach("that differs from pass to pass, so it ends with the function")

    def _check_explained(self, until: int) -> None:
        """Refuse if a write that no line stands for, or an erratic line, bears on a result."""
        keys, variables = set(), {value.variable for value in self._values}
        for variable, number in self._values:
            is_late = number != START and self._flow.lines[number].step > self._record.steps
            keys.add((family(variable), is_late))
        if until > self._record.steps:
            keys.update((value.variable, True) for value in self._wanted)
        for variable, fault in self._record.watcher.faults.items():
            if variable in variables and fault.step <= until:
                raise refuse(f"reconstructing {fault.what}", _WRITE_IN_UFL)
        for key, erratic in self._loop.recorded.erratics.found.items():
            if key in keys:
                what = f"reconstructing what follows from {erratic.what}, {erratic.why}"
                raise refuse(what, _WRITE_IN_UFL)

    def run(self, visit: Callable[[Point], None]) -> list:
        """Return new fields with the results. `visit` puts the model's state into its doubles."""
        flow, watcher = self._flow, self._record.watcher
        scratch = Doubles(self._loop.recorded.liveness.fixed, watcher.objects, watcher.starts)
        uses = Counter(variable for k in self._replayed for variable in flow.lines[k].variables)
        operations: dict[tuple, Operation] = {}
        loaded: set[Value] = set()
        for k in self._replayed:
            line = flow.lines[k]
            fields = {
                v: field for operand in line.operands for v, field in operand.fields().items()
            }
            for value in (v for v in flow.sources[k] if v not in loaded and self._is_in_model(v)):
                visit(self._point_of(value))
                writable(scratch.of(fields[value.variable]))[...] = owned(self._double(value))
                loaded.add(value)
            if point := self._point_of_inputs(line):
                visit(point)
            with blaming(line.place):
                self._operation(line, scratch, operations).run(line.step)
            uses.subtract(line.variables)
            for variable in (v for v in fields if isinstance(v, Made) and not uses[v]):
                scratch.drop(variable)
        return [scratch.of(watcher.operand_of(item)) for item in self._items]

    @staticmethod
    def _operation(line: RecordedLine, scratch: Doubles, known: dict) -> Operation:
        """Return a line's operation. It is kept if its fields last: solvers are slow to make."""
        key = line.pattern.key, line.operands
        numbers, operation = known.get(key, (None, None))
        if numbers != (line.numbers, line.literals):
            items = [*map(scratch.of, line.operands)]
            operation = line.pattern.instance(items, line.numbers, line.literals)
            if not any(isinstance(variable, Made) for variable in line.variables):
                known[key] = (line.numbers, line.literals), operation
        return operation
