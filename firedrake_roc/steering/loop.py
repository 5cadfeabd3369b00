"""The program, the outputs and the formulas that a steered function stands for."""

from collections import defaultdict
from collections.abc import Callable, Generator, Iterator
from dataclasses import replace
from functools import cached_property
from itertools import pairwise
from typing import Any

import firedrake as fd
import numpy as np

from firedrake_roc.backend.arrays import storage_of
from firedrake_roc.online.course import Course as Order
from firedrake_roc.online.formulas import Formulas
from firedrake_roc.operations.assign import assignment
from firedrake_roc.operations.steer import Steer, Test
from firedrake_roc.operations.table import Table
from firedrake_roc.plain import formulas
from firedrake_roc.plain.loop import PlainLoop
from firedrake_roc.program.flow import Variable
from firedrake_roc.program.program import Line, Program
from firedrake_roc.recording.function import copy_fields, ignore
from firedrake_roc.recording.lines import Operand, RecordedLine
from firedrake_roc.recording.sharing import Routine
from firedrake_roc.recording.storage import Defined, Doubles
from firedrake_roc.statement.outputs import Uniform
from firedrake_roc.statement.refusals import refuse
from firedrake_roc.steering.function import SteeredFunction
from firedrake_roc.steering.graph import Block, kind_of, numbers_of
from firedrake_roc.steering.registers import Register, definitions, family_of, on_variables
from firedrake_roc.steering.results import Taken, as_results
from firedrake_roc.tracing.formula import in_order

# The model keeps so many earlier values of one call. Each needs a copy in each pass.
_OLDEST = 8


class SteeredLoop(PlainLoop):
    """What the model of a steered function follows and reads. It is collective.

    Its program has two passes: the blocks that step 0 can reach, and those of the later steps. Each
    block ends with the line that chooses the next.
    """

    recorded: SteeredFunction
    only_solve, has_settled = None, True

    def __init__(self, function: SteeredFunction) -> None:
        self.recorded, self._course = function, function.course
        self._blocks, template = self._course.graph.blocks, self._course.template_at(-1)
        self._lines = [line for block in self._blocks for line in block.lines]
        tests = {
            family_of(block.lines[-1].writes[0])
            for block in self._blocks
            if block.guard is not None
        }
        visits = (n for block in self._blocks for each in block.visits for n in each.values())
        self._defined = definitions(visits, tests | (function.defining_inputs or set()))
        self.doubles = Doubles(*function.given, function.record.watcher.starts)
        self._entries = as_results(
            template.for_any_length(self._course.limit), function.results[-1]
        )
        leaves = (
            each.leaf for each in in_order(self._entries.entries) if isinstance(each.leaf, Taken)
        )
        self._taken = list(dict.fromkeys(leaf.variable for leaf in leaves))
        self._routines = self._shared_routines()
        self._positions: dict[tuple[int, int], tuple[int, int, Operand]] = {}  # within their blocks
        self._starts: list[dict[int, int]] = []  # for each pass, where each block begins

    def _lasting(self, variable: Variable) -> Variable:
        return self._defined.get(family_of(variable), variable)

    def _key(self, line: RecordedLine) -> tuple:
        """Return what is the same for the lines that share an operation."""
        is_tabled = kind_of(line) in self._course.graph.tabled
        operands = on_variables(line, self._lasting).operands
        return line.pattern.key, operands, None if is_tabled else numbers_of(line)

    def _shared_routines(self) -> dict[tuple, Routine]:
        alike: dict[tuple, list[RecordedLine]] = defaultdict(list)
        for visits in (visits for block in self._blocks for visits in block.visits):
            lines = {numbers_of(line): line for line in visits.values()}.values()
            alike[self._key(next(iter(lines)))] += (on_variables(n, self._lasting) for n in lines)
        return {key: Routine(lines, self.doubles, lambda _: False) for key, lines in alike.items()}

    @cached_property
    def _oldest(self) -> dict[Variable, int]:
        """For each register, the largest age at which it is read."""
        fields = (o for step in self._steps_with_results for o in self._fields_at(step).values())
        read = [(v, line.place) for line in self._lines for v in line.variables]
        read += [
            (v, self._entries.place)
            for v in (*self._taken, *(v for o in fields for v in o.variables))
        ]
        oldest: dict[Variable, int] = defaultdict(int)
        for variable, place in read:
            if isinstance(self._lasting(variable), Register):
                oldest[family_of(variable)] = max(oldest[family_of(variable)], variable.age)
                if variable.age > _OLDEST:
                    raise refuse(
                        f"a function that steers, and in {place} uses what a loop made "
                        f"{variable.age} passes before",
                        "Add up what you need in the loop, or return the whole list.",
                    )
        return oldest

    @property
    def _steps_with_results(self) -> range:
        return range(len(self.recorded.results))

    def _fields_at(self, step: int) -> dict[str, Operand]:
        return self._course.template_at(step).longest.fields

    def _shifts(self, line: RecordedLine) -> Iterator[Line]:
        """Yield the lines that age a register, before a line makes its next value."""
        for variable, operand in line.target.fields().items() if line.is_new else ():
            ages = range(self._oldest[variable] + 1)
            doubles = [self.doubles.of(operand.renamed([replace(variable, age=k)])) for k in ages]
            for older, newer in pairwise(doubles[::-1]):
                yield Line(replace(assignment(older, newer), is_ours=True), line.place)

    def _tables(self, routine: Routine, visits: dict[int, RecordedLine]) -> Iterator[Table]:
        """Yield the tables of a line's numbers. They are NaN at a step where no run had it."""
        rows = {step: routine.rows(on_variables(n, self._lasting)) for step, n in visits.items()}
        for k, constant in enumerate(routine.constants):
            values = [rows[step][k] if step in rows else [np.nan] for step in range(max(rows) + 2)]
            yield Table(constant, np.array(values, dtype=float), 0, is_endless=True, is_ours=True)

    def _steer(self, number: int, block: Block) -> Steer:
        course, test = self._course, None
        if block.guard is not None:
            guard, target = course.guards[block.guard], block.lines[-1].target
            test = Test(
                number=list(course.guards).index(block.guard),
                place=guard.place,
                sides=self.doubles.of(target),
                comparison=guard.function,
                leaving=course.leaving(block.guard),
                is_exact=target.variables[0].family not in course.inexact,
            )
        later = course.graph.reached(block.targets(within_a_step=True), within_a_step=True)
        return Steer(None, number, test, block.ways, number in later, is_ours=True)

    def _block(self, number: int) -> list[Line]:
        lines: list[Line] = []
        for k, visits in enumerate(self._blocks[number].visits):
            first = self._blocks[number].lines[k]
            if isinstance(self._lasting(first.writes[0]), Defined):
                continue
            routine, place = (
                self._routines[self._key(first)],
                f"{first.place}, where it writes {first.target.label},",
            )
            lines += self._shifts(first)
            lines += (Line(table, place) for table in self._tables(routine, visits))
            lines.append(Line(routine.operation, place))
            self._positions[number, k] = len(lines) - 1, len(lines), first.target
        return [*lines, Line(self._steer(number, self._blocks[number]))]

    @cached_property
    def program(self) -> Program:
        """On `doubles`."""
        graph, course = self._course.graph, self._course
        later = {
            way // 2 for block in self._blocks for way in block.ways.flat if way >= 0 and way % 2
        }
        blocks, passes = [*map(self._block, range(len(self._blocks)))], []
        for roots in ({0}, later) if course.limit else ({0},):
            lines: list[Line] = []
            self._starts.append({})
            for number in sorted(graph.reached(roots, within_a_step=True)):
                self._starts[-1][number] = len(lines)
                lines += blocks[number]
            passes.append(tuple(lines))
        order = Order((0, 1), 1, 1) if course.limit else Order()
        return Program(tuple(passes), order, course.limit, course.most_visits)

    def _hidden(self) -> dict[int, Any]:
        """Return the doubles whose errors do not count: stages, and a pass's scratch."""
        fields, hidden = self.doubles.fields, {}
        shown = {
            v
            for step in self._steps_with_results
            for o in self._fields_at(step).values()
            for v in o.variables
        }
        shown |= {variable for line in self._lines if line.is_solve for variable in line.writes}
        for line in (line for line in self._lines if line.served):
            served = line.served.variables  # type: ignore[union-attr]
            for k, variable in enumerate(line.writes):
                if variable not in served and variable in fields:
                    hidden[storage_of(fields[variable])] = fields.get(
                        served[k % len(served)], fields[variable]
                    )
        for variable, double in fields.items():
            if (
                isinstance(variable, Register)
                and variable not in shown
                and not isinstance(double, fd.Constant)
            ):
                hidden.setdefault(storage_of(double), double)
        return hidden

    def _constant(self, variable: Variable) -> Any:
        return self.doubles.of(Operand((self._lasting(variable),), ()))

    @cached_property
    def outputs(self) -> dict[str, Any]:
        """The Constants that the results are taken from."""
        found = {f"reading {k}": Uniform(self._constant(v)) for k, v in enumerate(self._taken, 1)}
        return found or ({"nothing": Uniform(0)} if self._entries.entries else {})

    def steps_of(self, name: str) -> None:
        """Return None: each output is taken at all steps."""

    @cached_property
    def formulas(self) -> Formulas | None:
        """Those of the numbers among the results, if there are any."""
        if not self._entries.entries:
            return None
        steps, growing = self.recorded.hidden_steps, self._course.template_at(-1).growing

        def row_of(leaf: Taken) -> int:
            return self._taken.index(leaf.variable)

        return replace(
            formulas.of_return(self._entries, steps, row_of, self._course.is_open), growing=growing
        )

    def field(self, name: str, step: int = -1) -> fd.Function:
        """Return the double that holds a Function among the results, at a step."""
        return self.doubles.of(self._fields_at(step)[name])

    def run(
        self,
        catch_up: Callable[[int], None],
        follow: Callable[[int], None],
        on_hidden_step: Callable[[int], None] = ignore,
        jump: Callable[[int], None] = ignore,
    ) -> Generator[int, None, None]:
        """Call the function. `jump` is told where in its pass each block begins."""
        steps_done = 0

        def on_line(place: Any, target: Any) -> None:
            first = self._starts[min(steps_done, 1)][place[0]]
            if not place[1]:
                jump(first)
            if place in self._positions:
                before, done, operand = self._positions[place]
                catch_up(first + before)
                copy_fields(self.doubles.of(operand), target)
                follow(first + done)

        def end_hidden_step(step: int) -> None:
            nonlocal steps_done
            on_hidden_step(step)
            steps_done = step + 1

        for step in self.recorded.run(on_line, end_hidden_step):
            yield step
            steps_done = step + 1
        yield from range(steps_done, self._course.limit + 1)  # in which nothing happens
