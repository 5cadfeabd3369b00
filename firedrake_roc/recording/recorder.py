"""Run the user's function once, and turn each of its calls that writes into a line."""

import sys
from collections import Counter
from collections.abc import Callable, Generator, Iterator
from contextlib import ExitStack
from dataclasses import dataclass, replace
from typing import Any
from weakref import WeakSet

import firedrake as fd
import numpy as np

from firedrake_roc.backend.arrays import holds_values, storage_of
from firedrake_roc.backend.calls import ArrayAccess, is_taped, listening, unheard
from firedrake_roc.backend.solvers import assembled_matrix, forget_jacobian, kept_entries
from firedrake_roc.backend.views import deep_copy, is_coordinates
from firedrake_roc.operations.assign import assignment
from firedrake_roc.operations.calls import METHODS, MatrixAssembly, Measurement, Write
from firedrake_roc.operations.evaluate import Evaluate
from firedrake_roc.operations.integrate import Integrate
from firedrake_roc.operations.operation import Operation
from firedrake_roc.operations.solve import Solve, solve_with
from firedrake_roc.operations.unsupported import Unsupported
from firedrake_roc.program.flow import Variable
from firedrake_roc.recording.lines import Made, Operand, RecordedLine
from firedrake_roc.recording.patterns import Pattern, Patterns
from firedrake_roc.recording.places import Whereabouts, is_library, place_of_yield, whereabouts
from firedrake_roc.recording.watcher import Fault, Field, Watcher
from firedrake_roc.statement.expressions import among, data_of, replaced
from firedrake_roc.tracing import functions
from firedrake_roc.tracing.arrays import Traced, apply_ufunc
from firedrake_roc.tracing.formula import Formula
from firedrake_roc.tracing.numbers import LONGEST, Number

_NUMBER = "number"  # the name of each Constant that holds an assembled number
_READERS = ("evaluate", "values", "__float__")  # Firedrake's methods that hand numbers to Python
_LET_IT_FAIL = (
    "The lines after it differ from run to run. Let the error pass, and training skips those "
    "parameters. Or give ROCReducer the solver, and it does its own continuation."
)
_END = object()  # of a generator


@dataclass(frozen=True)
class Simulation:
    """The user's function, and what varies around it.

    Attributes
    ----------
    parameters, inputs
        The coefficients of the parameters and the inputs, and those of the inputs alone.
    moves
        Whether the parameters move the mesh.
    """

    function: Callable
    parameters: list
    inputs: list
    moves: bool


class Recorder:
    """Makes one run. It communicates only within the user's calls.

    Parameters
    ----------
    simulation
        What it runs.
    known
        Functions and Constants to follow from the start.
    on_line
        Is given each line and the pattern of its own call, once that is made.

    Attributes
    ----------
    written, read_by_python
        The variables that any call wrote, and those from which Python took plain numbers.
    resets
        By storage, the plain numbers that inputs are given before the first yield.
    before_solve
        Is given the pattern and the first variable of each solve or projection, beforehand.
    failed_solve
        The first solve that raised ``ConvergenceError``. If the run goes on, it has caught that.
    moves
        Whether the parameters move the mesh, by now.
    """

    longest = LONGEST
    methods: dict[type, dict[str, Any]] = METHODS
    on_arrays, on_function = staticmethod(apply_ufunc), staticmethod(functions.in_numpy)

    def __init__(
        self, simulation: Simulation, known: list, on_line: Callable[[RecordedLine, Pattern], None]
    ) -> None:
        self.simulation, self._on_line, self.watcher = simulation, on_line, Watcher()
        self.written, self.read_by_python = set[Variable](), set[Variable]()
        self.resets: dict[int, np.ndarray] = {}
        self.failed_solve: Fault | None = None
        self.before_solve: Callable[[Pattern, Variable], None] = lambda *_: None
        self.is_running, self.moves, self.sent = False, simulation.moves, list[Formula]()
        self._last_line: Any = None
        self._returning: str | None = None  # the place, while a function's results are being taken
        self._patterns, self._first_of = Patterns(), dict[tuple, Pattern]()
        self._made, self._lines = Counter[tuple[int, int]](), 0
        self._solvers: WeakSet = WeakSet()
        self._matrices: dict[int, int] = {}  # by count: the call that last assembled each
        self._snapshots: dict[Operand, tuple[int, Any]] = {}  # each with the call that made it
        self._afterwards = ExitStack()
        self._failure: BaseException | None = None
        for field in self._parameter_fields():
            field.is_recorded = field.follows_parameters = True
        self.watcher.variables_of(known)

    def _parameter_fields(self) -> list[Field]:
        return [f for item in self.simulation.parameters for f in self.watcher.fields_of(item)]

    def _whereabouts(self) -> Whereabouts:
        return whereabouts(sys._getframe(1), Recorder._advance.__code__)

    # What the function does, as `backend.calls.Listener` describes it.

    def on_call(self, description: Any, run: Callable[[], Any]) -> Any:
        """Make a call, record it, and return its result."""
        self.watcher.calls += 1
        where = self._whereabouts()
        if isinstance(description, MatrixAssembly):
            return self._assemble_matrix(description, run, where)
        if isinstance(description, Measurement):
            return self._measure(description, run, where)
        return self._write(description, run, where)

    def on_array(self, access: ArrayAccess, values: Any) -> Any:
        """Note that Python reads a field or a Constant, or may be about to write it."""
        if field := self.watcher.known_field(access.storage):
            code = access.frame.f_code
            if code.co_name in _READERS or not is_library(code):
                self.read_by_python.add(field.variable)
            if access.is_writable:
                field.opened_at = self._whereabouts().place
        return values

    def _is_ours(self, number: Any) -> bool:
        return isinstance(number, Number) and number.tracer is self

    def symbol_for(self, number: Any) -> Any:
        """Return what stands for a traced number or array in UFL. Return all else as it is."""
        if isinstance(number, Traced) and number.tracer is self:
            return number.symbols()
        return number.symbol() if self._is_ours(number) else number

    def applied(self, name: str, function: Callable[[Any], Any], number: Any) -> Any:
        """Return one of UFL's functions of a number or an expression."""
        if self._is_ours(number):
            return functions.in_ufl(name, function(float(number)), number)
        return function(number)

    # What traced numbers do, as `tracing.numbers.Tracer` describes it.

    def note_guard(self, function: np.ufunc, operands: tuple, outcome: Any) -> None:
        """Leave it to the later runs to show whether the guard matters."""

    def note_loss(self, what: str) -> None:
        """Leave it to the later runs to show whether the loss matters."""

    def constant_for(self, expression: Any, value: float) -> fd.Constant:
        """Record the line that gives a new Constant the value of an assembled number."""
        with unheard():
            constant, where = fd.Constant(value, name=_NUMBER), self._whereabouts()
            self._add_made(constant, where, is_traced=True)
            self._record(Evaluate(constant, expression), where, is_new=True)
        return constant

    # Each kind of call.

    def _assemble_matrix(self, call: MatrixAssembly, run: Callable, where: Whereabouts) -> Any:
        fields = [field for item in data_of(call.form) for field in self.watcher.fields_of(item)]
        self.watcher.inspect(fields, where.place)
        if call.matrix is not None and call.matrix.count() not in self._matrices:
            self._afterwards.callback(kept_entries(call.matrix))
        matrix = run()
        self._matrices[matrix.count()] = self.watcher.calls
        return matrix

    def _may_vary(self, fields: list[Field]) -> bool:
        """Return whether a number that is taken from some fields may differ in another run."""
        return self.moves or any(field.follows_parameters for field in fields)

    def _measure(self, call: Measurement, run: Callable, where: Whereabouts) -> Any:
        """Return a number, which is traced if it follows from the parameters."""
        value = run()
        if is_taped(sys._getframe()):  # pyadjoint puts its own float in place of ours
            self.note_loss("pyadjoint's tape")
            return value
        operation = call.operation(fd.Constant(value, name=_NUMBER))
        fields = [field for item in operation.reads for field in self.watcher.fields_of(item)]
        if not self._may_vary(fields):
            self.read_by_python.update(field.variable for field in fields)
            return value
        if isinstance(operation, Integrate) and self._may_prepare(where, []):
            self.watcher.inspect(fields, where.place)
            operation = self._on_snapshots(operation, where)
        return Number(value, self._measured(operation, where), self)

    def _measured(self, operation: Operation, where: Whereabouts) -> Formula:
        """Record the line that has given a new Constant a number, and return that as a leaf."""
        self._add_made(operation.target, where, is_traced=True)
        self._record(operation, where, is_new=True)
        return Formula.held_by(operation.target, self._last_line)

    def _on_snapshots(self, operation: Any, where: Whereabouts) -> Operation:
        """Return a measurement on copies of the data that no line has used yet.

        Most numbers are only printed, so the function must stay free to go on preparing those.
        """
        mapping, comm = {}, operation.form.ufl_domains()[0].comm
        for item in operation.reads:
            fields, operand = self.watcher.fields_of(item), self.watcher.operand_of(item)
            if is_coordinates(item) or any(f.is_started or f.is_recorded for f in fields):
                continue
            taken, mapping[item] = self._snapshots.get(operand, (-1, None))
            if comm.allreduce(max(field.last_write for field in fields) > taken):
                mapping[item] = snapshot = deep_copy(item)
                self._snapshots[operand] = self.watcher.calls, snapshot
                self._add_made(snapshot, where)
                self._record(replace(assignment(snapshot, item), is_ours=True), where, is_new=True)
        return replace(operation, form=replaced(operation.form, mapping))

    def _write(self, call: Write, run: Callable, where: Whereabouts) -> Any:
        if call.target is not None:
            return self._record(call.operation(call.target), where, run)
        if holds_values(target := run()) or isinstance(target, fd.Cofunction):
            self._add_made(target, where)
            self._record(call.operation(target), where, is_new=True)
        return target

    def _add_made(self, item: Any, where: Whereabouts, is_traced: bool = False) -> None:
        key = self.watcher.step, where.site
        for part in self.watcher.unseen_parts(item):
            self._made[key] += 1
            self.watcher.add_made(part, Made(*key, self._made[key], is_traced), where.place)

    def _solve(self, solve: Solve, run: Callable, place: str) -> Any:
        if solve.solver not in self._solvers:  # it may hold the Jacobian of another parameter
            self._solvers.add(solve.solver)
            forget_jacobian(solve.solver)
        results, step = [], self.watcher.step
        try:
            solve_with(solve.solver, solve.target, lambda: results.append(run()))
        except fd.ConvergenceError as error:
            what = f"a function that catches the ConvergenceError of the solve in {place}"
            fault = Fault(step, f"{what}, in step {step}", _LET_IT_FAIL)
            self.failed_solve = self.failed_solve or fault
            for field in self.watcher.fields_of(solve.target):
                self.watcher.accept(field)  # the attempt is dropped, and leaves at most a guess
            raise fd.ConvergenceError(f"In step {step}: {' '.join(str(error).split())}") from None
        return results[0]

    # One line.

    def _outdated_matrix(self, operation: Operation) -> Unsupported | None:
        """Return what takes a solve's place, if its matrix no longer equals its form."""
        if (
            not isinstance(operation, Solve)
            or (matrix := assembled_matrix(operation.solver)) is None
        ):
            return None
        assembled, u = self._matrices.get(matrix.count(), 0), operation.target
        for item in data_of(matrix):
            for field in self.watcher.fields_of(item):
                if field.last_write > assembled or (field.is_recorded and not assembled):
                    what = f"a matrix that was assembled before {field.label} changed"
                    return Unsupported(u, what, (u, item))
        if self.moves and not assembled:
            return Unsupported(u, "a matrix that was assembled before the mesh moved", (u,))
        return None

    def _pattern_of(self, operation: Operation) -> Pattern:
        pattern = self._patterns.of(self._outdated_matrix(operation) or operation)
        for item in pattern.items:
            if any(
                f.is_dual != isinstance(item, fd.Cofunction) for f in self.watcher.fields_of(item)
            ):
                what = "a Function on the values of a Cofunction"
                return self._patterns.of(Unsupported(operation.target, what, tuple(pattern.items)))
        return pattern

    def _is_reset(self, operation: Operation) -> bool:
        """Return whether a call gives an input its plain numbers for step 0."""
        is_plain = isinstance(operation, Evaluate) and operation.is_plain
        return (
            is_plain and not self.watcher.step and among(operation.target, self.simulation.inputs)
        )

    def _may_prepare(self, where: Whereabouts, targets: list[Field]) -> bool:
        """Return whether a call belongs to the function's set-up."""
        return not self.watcher.step

    def _record(
        self,
        operation: Operation,
        where: Whereabouts,
        run: Callable = lambda: None,
        is_new: bool = False,
    ) -> Any:
        """Make a call by `run`, and record its operation. Its target may be one that `is_new`.

        A call before the first yield is a preparation, unless it uses a parameter or the result
        of a recorded line, or overwrites what such a line has read. The program then needs it.
        """
        watcher, pattern = self.watcher, self._pattern_of(operation)
        if self._is_reset(operation):
            self.resets[storage_of(operation.target)] = np.array(pattern.numbers)
            watcher.set_values([(operation.target, np.array(pattern.numbers))])
            return run()
        # Only the first operation of each pattern is kept, so that later Functions are freed.
        first = self._first_of.setdefault(pattern.key, pattern)
        targets, *others = map(watcher.fields_of, pattern.items)
        sources = [field for fields in others for field in fields]
        watcher.inspect(sources + targets, where.place)
        moves = self.moves and pattern.operation.reads_the_mesh
        is_preparation = self._may_prepare(where, targets) and not (
            moves
            or any(field.is_recorded for field in sources + targets)
            or any(field.is_started for field in targets)
        )
        if not is_preparation:
            for field in targets:
                field.is_started |= is_new  # from zero
            for field in sources + targets:
                watcher.start(field)
            if pattern.operation.is_iterative and not is_new:
                self.before_solve(pattern, targets[0].variable)
        result = self._solve(operation, run, where.place) if isinstance(operation, Solve) else run()
        if result is NotImplemented:
            return result
        line = RecordedLine(
            first.operation,
            where.place,
            number=self._lines,
            step=watcher.step,
            pattern=first,
            operands=tuple(map(watcher.operand_of, pattern.items)),
            numbers=pattern.numbers,
            literals=first.literals if first.literals == pattern.literals else pattern.literals,
            reads_target=first.operation.reads_target,
            is_preparation=is_preparation,
            is_ours=operation.is_ours,
            is_new=is_new,
            is_of_results=bool(self._returning),
            served=where.stepper and watcher.operand_of(where.stepper.u0),
        )
        read = [field for field in sources + targets if field.variable in line.reads]
        follows_parameters = moves or any(field.follows_parameters for field in read)
        for field in targets:
            watcher.accept(field)
            field.last_write, field.follows_parameters = watcher.calls, follows_parameters
            field.is_recorded |= not is_preparation
            self.written.add(field.variable)
        self._report(line, pattern)
        return result

    def _report(self, line: RecordedLine, call: Pattern) -> None:
        self._lines, self._last_line = self._lines + 1, line
        self._tell(self._on_line, line, call)

    def _tell(self, callback: Callable, *news: Any) -> None:
        try:
            callback(*news)
        except BaseException as error:  # the function might catch it
            self._failure = self._failure or error
            raise

    # The run.

    def _listening(self) -> Any:
        return listening(self, self.methods)

    def _call(self) -> Any:
        return self.simulation.function()

    def _resume(self, steps: Any) -> bool:
        """Go on to the next yield, and return whether there was one."""
        return next(steps, _END) is not _END

    def _advance(self, steps: Iterator | None) -> tuple[Iterator | None, bool]:
        """Run to the next yield. Return the generator, and whether it has yielded."""
        try:
            self.is_running = True
            with self._listening():
                if steps is None and not isinstance(steps := self._call(), Iterator):
                    return None, False
                return steps, self._resume(steps)
        finally:
            self.is_running = False
            if self._failure:
                raise self._failure

    def run(self) -> Generator[int, None, None]:
        """Yield the number of each step. A function that never yields has its last alone.

        Afterwards the function's matrices and solvers are as they were.
        """
        steps, watcher = None, self.watcher
        try:
            while True:
                steps, has_yielded = self._advance(steps)
                watcher.end_step(place_of_yield(steps), is_last=not has_yielded)
                if has_yielded or steps is None or not watcher.step:
                    yield watcher.step
                if not has_yielded:
                    return
                watcher.step += 1
                for field in self._parameter_fields():
                    watcher.accept(field)  # an input has its next value
        finally:
            getattr(steps, "close", lambda: None)()
            self._afterwards.close()
            self._patterns = Patterns()  # its forms keep Functions alive
            for solver in list(self._solvers):
                forget_jacobian(solver)
