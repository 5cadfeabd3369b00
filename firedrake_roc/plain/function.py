"""A function of plain numbers: its record, and the guards and the shape that it has shown."""

import inspect
import warnings
from collections import deque
from collections.abc import Callable, Generator, Iterator, Mapping
from contextlib import ExitStack, contextmanager, suppress
from dataclasses import replace
from itertools import count, islice
from typing import Any, cast

import firedrake as fd
import numpy as np

from firedrake_roc.backend.arrays import owned, writable
from firedrake_roc.backend.meshes import is_point_cloud
from firedrake_roc.backend.parallel import reduced
from firedrake_roc.exceptions import ROCWarning
from firedrake_roc.parameters import Parameter, Range
from firedrake_roc.plain import formulas
from firedrake_roc.plain.call import Call, plain_value
from firedrake_roc.plain.checks import CheckedCall, check_across_ranks, check_repeated
from firedrake_roc.plain.meshes import Coordinates
from firedrake_roc.plain.recorder import CallRecorder, Guard
from firedrake_roc.plain.results import REHEARSED, Results, by_name, values_of
from firedrake_roc.program.flow import Variable
from firedrake_roc.ranges.space import ParameterSpace
from firedrake_roc.recording.function import RecordedFunction, ignore
from firedrake_roc.recording.lines import Operand, RecordedLine
from firedrake_roc.recording.places import place_of_yield
from firedrake_roc.recording.record import Record, make_steps, named_by
from firedrake_roc.recording.watcher import Watcher
from firedrake_roc.statement.shape import Shape
from firedrake_roc.tracing.formula import evaluated

_READING = Operand(("reading",), (), name="reading", label="a result")  # the target of each
# A guard is evaluated at so many points. That finds a branch on a thousandth of the range.
_GUARD_SAMPLES = 4096
_MOST_WAYS = 16  # through the guards that are tried; each costs a run
_TRIED = 3  # points at which the function may fail, before the last is taken to be its fault


def _is_range(given: Any) -> bool:
    return isinstance(given, Range | tuple | list | np.ndarray)


def takes_numbers(parameters: Any, inputs: Any) -> bool:
    """Return whether the arguments of a reducer declare plain numbers, and not Constants."""
    declared = [
        each
        for given in (parameters, inputs)
        if isinstance(given, Mapping)
        for each in given.items()
    ]
    ranges = [name for name, given in declared if _is_range(given)]
    if ranges and (others := [name for name, given in declared if not _is_range(given)]):
        raise TypeError(
            f"{ranges[0]!r} has a range, and {others[0]!r} has none. Give each a Range or a pair "
            "(low, high), for a function that takes them by keyword."
        )
    return bool(ranges)


def as_parameters(ranges: Mapping[str, Any]) -> dict[str, Parameter]:
    """Return a `Parameter` with a Constant of our own for each range."""
    parameters = {}
    for name, given in ranges.items():
        if not isinstance(given, Range) and len(given) != 2:
            raise TypeError(
                f"The range of {name!r} must be a Range or a pair (low, high), not {given!r:.80}."
            )
        ends = given if isinstance(given, Range) else Range(*given)
        constant = fd.Constant(np.mean(ends._ends(), axis=0), name=str(name))
        parameters[name] = Parameter(constant, ends.low, ends.high, log=ends.log)
    return parameters


def _check_signature(function: Callable, names: list[str]) -> None:
    with suppress(ValueError):  # it has none
        try:
            inspect.signature(function).bind(**dict.fromkeys(names))
        except TypeError as error:
            raise TypeError(
                f"The function must take the parameters {names} by keyword: {error}."
            ) from None


def on_the_same_way(guards: list[Guard], points: np.ndarray, number: int) -> np.ndarray:
    """Return the points at which some guards of the parameters go as they do at one of them."""
    is_same = np.ones(len(points), dtype=bool)
    for guard in (guard for guard in guards if not guard.is_measured):
        operands = (evaluated(each, lambda leaf: points[:, leaf.leaf]) for each in guard.operands)
        outcomes = np.nan_to_num(guard.function(*operands))
        is_same &= outcomes == outcomes[number]
    return is_same


class PlainFunction(RecordedFunction):
    """Records a function of plain numbers, and runs it again. All of it is collective.

    The arguments are those of `ROCReducer`, with a `Parameter` for each range.

    Attributes
    ----------
    results, entries
        Those of the record, for each yield or for the return, and their entries as the model takes
        them.
    shape
        If the parameters move the mesh.
    """

    nothing_to_reduce = (
        "No result of the function follows from a solve or an interpolation that a parameter bears "
        "on, so there is nothing to reduce. Return the solution, or numbers that are taken from it."
    )

    def __init__(self, function: Callable, parameters: Any, inputs: Any) -> None:
        _check_signature(function, list(parameters))
        self._space, self.outputs = ParameterSpace.of(parameters, inputs), None
        self._parameters = [each.coefficient for each in (*parameters.values(), *inputs.values())]
        own_inputs = self._parameters[len(parameters) :]
        self._call = Call(function, self._parameters, own_inputs, False, self._space.names)
        self.record = self._recorded(named_by(function))
        self._recorder = cast(CallRecorder, self.record.recorder)
        self.results: list[Results] = self._recorder.results
        self.defining_inputs = self.record.watcher.variables_of(own_inputs)
        self._check_results()
        self.take_entries(holds_all=False)
        for each in self.results:
            check_across_ranks(each, self.liveness)
        self._mesh = self._model_mesh()
        self.shape = self._settled_shape()
        for each, expected in zip(self.results, self._rehearsed):
            check_repeated(each, expected, self.liveness.comm)
        del self._rehearsed

    # The record.

    def _point(self, number: int) -> np.ndarray:
        """Return one of a sequence of points in the range, with nothing special about them."""
        irrational = np.sqrt(np.arange(self._space.dimension) + 2.3) * (number + 1) % 1
        return self._space.from_unit(0.3 + 0.4 * irrational)

    def _recorded(self, known: list) -> Record:
        """Run the function on plain floats, so that libraries set themselves up, and record it."""
        held = [owned(item).copy() for item in self._call.inputs]
        for attempt in count():
            self._assign(self._point(attempt))
            for item, values in zip(self._call.inputs, held):
                writable(item)[...] = values
            try:
                with self._restoring(known):
                    rehearsed = [
                        {name: values_of(result) for name, result in each.items()}
                        for each in islice(self.plain_results(), REHEARSED)
                    ]
                break
            except fd.ConvergenceError:
                if attempt + 1 == _TRIED:
                    raise
        self._rehearsed = rehearsed
        record = self._record_once(known)
        comms = (line.target.space.comm for line in record.lines if not line.target.is_constant)
        if (comm := next(comms, fd.COMM_SELF)).size == 1:
            return record
        shares = comm.allgather(cast(CallRecorder, record.recorder).reductions)
        lone = set.union(*shares) - set.intersection(*shares)
        self._call = replace(self._call, lone_reductions=frozenset(lone))
        return self._record_once(known) if any(shares) else record

    def _record_once(self, known: list) -> Record:
        lines: list[RecordedLine] = []
        recorder = CallRecorder(self._call, known, lambda line, _: lines.append(line))
        steps, _ = make_steps(recorder, [], None)
        return Record(recorder, steps, lines, set(), (0, {}))

    @staticmethod
    @contextmanager
    def _restoring(items: list) -> Iterator[None]:
        (watcher := Watcher()).variables_of(items)
        try:
            yield
        finally:
            watcher.restore(watcher.outside)

    def plain_results(self, signals: Any = None) -> Generator[dict[str, Any], None, None]:
        """Call the function with nothing wrapped, and yield its results, for each step.

        `signals` has the inputs of each pass, if those are not to stay as they are.
        """
        call = self._call
        if not isinstance(returned := call.start(plain_value), Iterator):
            yield by_name(returned, call.place)
            return
        with ExitStack() as stack:
            if inspect.isgenerator(returned):
                stack.callback(returned.close)
            for step in count():
                if step and signals is not None and len(signals[step - 1 :]):
                    present = np.concatenate([owned(item).ravel() for item in self._parameters])
                    self._assign(
                        np.append(present[: self._space.parameters.dimension], signals[step - 1])
                    )
                try:
                    yielded = call.resume(returned, step, plain_value)
                except StopIteration:
                    return
                yield by_name(yielded, place_of_yield(returned))

    def _check_results(self) -> None:
        first = self.results[0] if self.results else None
        if not (first and (first.entries or first.fields)):
            raise ValueError(
                f"The function has no results{f', in {first.place}' if first else ''}. Return the "
                "numbers and Functions that you need, or yield them at each step."
            )
        for each in self.results:
            if (each.shapes, list(each.fields)) != (first.shapes, list(first.fields)):
                raise ValueError(
                    f"The function yields other names or shapes in {each.place} than in "
                    f"{first.place}. Yield the same results each time."
                )

    @property
    def hidden_steps(self) -> int:
        """The passes of a function that never yields."""
        return 0 if self._recorder.yields else self.record.steps

    def take_entries(self, holds_all: bool) -> None:
        """Choose the entries, and find the lines that those and the Functions need."""
        self.entries = [self.results[0].entries]
        if self._recorder.yields:
            self.entries = formulas.yielded_entries(self.results, holds_all)
        lines = formulas.measurements_in([entry for each in self.entries for entry in each])
        lines += [line for each in self.results for line in each.fields.values()]
        readings = [
            replace(n, operands=(_READING, *n.operands[1:]), is_reading=True) for n in lines
        ]
        self._sort_out([], [], readings)

    def _model_mesh(self) -> int | None:
        """Return the number of the mesh that the results are on, if the function has made that."""
        operands = (
            o for line in self.liveness.kept[::-1] for o in line.operands if not o.is_constant
        )
        meshes = (o.space[0].mesh() for o in operands)
        made, mesh = (
            self._recorder.meshes.made,
            next((m for m in meshes if not is_point_cloud(m)), None),
        )
        return next((number for number, each in enumerate(made) if each is mesh), None)

    def _settled_shape(self) -> Shape | None:
        """Put the mesh where the first solve found it, and return its shape if it has one."""
        if (number := self._mesh) is None:
            return None
        meshes = self._recorder.meshes
        assert meshes.settled is not None
        coordinates = meshes.made[number].coordinates
        if coordinates.comm.allreduce(
            not np.array_equal(owned(coordinates), meshes.settled[number])
        ):
            writable(coordinates)[...] = meshes.settled[number]
        expression = meshes.shape_of(number)
        return None if expression is None else Shape(meshes.made[number], expression)

    @property
    def given(self) -> tuple[set[Variable], dict[Operand, Any]]:
        """The variables that need no doubles, and their objects. Coordinates are among them."""
        fixed, objects = super().given
        own = {}
        for operand in (operand for line in self.liveness.kept for operand in line.operands):
            if isinstance(variable := operand.variables[0], Coordinates):
                whole = self._recorder.meshes.made[variable.number].coordinates
                own[operand] = whole if operand.component is None else whole.sub(operand.component)
        return fixed | {operand.variables[0] for operand in own}, objects | own

    @property
    def witnesses(self) -> list:
        """Where further runs were recorded. Only a steered function has any."""
        return []

    @property
    def required_runs(self) -> list:
        """Where training must run it. Only a steered function has any such place."""
        return []

    @property
    def guards(self) -> list[Guard]:
        """Those of the first record."""
        return self._recorder.guards

    def samples(self) -> np.ndarray:
        """Return the points at which guards are evaluated. The first is the record's."""
        space, own = self._space, {guard.special_value for guard in self.guards} - {None}
        points = [self.point_of_record, space.sample(_GUARD_SAMPLES, 0)]
        for number, value in sorted(set().union(*self.liveness.comm.allgather(own))):
            if space.low[number] <= value <= space.high[number]:  # no sample would hit it
                points.append(np.where(np.arange(space.dimension) == number, value, points[0]))
        return np.vstack(points)

    def try_other_ways(self, guards_at: Callable[[np.ndarray], list[Guard]] | None = None) -> None:
        """Call the function on each way through its guards that the parameters decide.

        `guards_at` makes such a call, and returns the guards that it has met.
        """
        points, guards_at = self.samples(), guards_at or self._guards_at
        is_tried = np.zeros(len(points), dtype=bool)
        guards, number, comm = self._recorder.guards, 0, self.liveness.comm
        for _ in range(_MOST_WAYS):
            is_tried |= reduced(comm, ~on_the_same_way(guards, points, number)) == 0
            if is_tried.all():
                return
            guards = guards_at(points[number := int(is_tried.argmin())])
        places = dict.fromkeys(
            g.place for g in guards if not on_the_same_way([g], points, number).all()
        )
        warnings.warn(
            f"The parameters decide among more than {_MOST_WAYS} ways, in {' and '.join(places)}, "
            "and the rest were not tried. If a result depends on that, validate the model.",
            ROCWarning,
            stacklevel=6,
        )

    def _guards_at(self, point: np.ndarray) -> list[Guard]:
        with self.borrowed():
            self._assign(point)
            run = self._checked_run(ignore, ignore)
            with suppress(fd.ConvergenceError):
                deque(run.steps(), maxlen=0)
        return run.guards

    def check_traces(self) -> None:
        """If no line follows from the parameters, name the one that has lost their traces."""
        if not any(line.operation.is_costly for line in self.liveness.live):
            self.try_elsewhere()

    @property
    def point_of_record(self) -> np.ndarray:
        """The parameters and the inputs, which are left as the record had them."""
        return np.concatenate([owned(item).ravel() for item in self._parameters])

    # Later runs.

    def try_elsewhere(self) -> None:
        """Hold a run at other parameters to the record, which shows a lost trace."""
        self.try_at([self._point(-2)])

    def _compared(self, results: Results) -> list:
        """Return a run's entries as the model takes them: by formula, or from their Constants."""
        if not self._recorder.yields:
            return results.entries
        is_held = (entry is held for entry, held in zip(self.entries[-1], self.results[-1].held))
        return [
            held if is_so else own
            for own, held, is_so in zip(results.entries, results.held, is_held)
        ]

    def run(
        self,
        on_line: Callable[[RecordedLine, Any], None] = ignore,
        on_hidden_step: Callable[[int], None] = ignore,
    ) -> Generator[int, None, None]:
        """Call the function, and yield each step that is not hidden, and the last."""
        return self._checked_run(on_line, on_hidden_step).steps()

    def _checked_run(self, on_line: Callable, on_hidden_step: Callable) -> CheckedCall:
        if self.shape:
            self.shape.move()
        checks = self._mesh, self.shape, self._compared
        return CheckedCall(self.liveness, on_line, *checks, on_hidden_step)

    @contextmanager
    def borrowed(self) -> Iterator[None]:
        """Allow runs at other parameters, and put back what those write and move."""
        try:
            with super().borrowed():
                yield
        finally:
            if self.shape:
                self.shape.rest()

    @contextmanager
    def _mesh_kept(self) -> Iterator[None]:
        """Allow a run to write the coordinates of the record's mesh."""
        made = self._recorder.meshes.made
        with self._restoring([] if self._mesh is None else [made[self._mesh].coordinates]):
            yield

    def set_start(self) -> None:
        """Give what the function changes outside itself the values that the record found."""
        watcher = self.record.watcher
        for variable in self.liveness.changed:
            writable(watcher.outside[variable])[...] = watcher.found[variable]
