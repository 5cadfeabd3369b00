"""Fold the live lines of a record into a program. Steps that run the same lines share a pass."""

from collections import defaultdict
from collections.abc import Iterator, Sequence
from dataclasses import replace
from itertools import pairwise
from typing import Any, NamedTuple

import numpy as np

from firedrake_roc.online.course import FIRST_PASSES, course_of
from firedrake_roc.operations.assign import assignment
from firedrake_roc.operations.evaluate import Evaluate
from firedrake_roc.operations.operation import Operation
from firedrake_roc.operations.table import Table
from firedrake_roc.program.conventions import Conventions
from firedrake_roc.program.program import Line, Program
from firedrake_roc.recording.lines import Operand, RecordedLine
from firedrake_roc.recording.liveness import Liveness
from firedrake_roc.recording.sharing import Routine, routines_of
from firedrake_roc.recording.storage import Allocation, Defined, Doubles, FixedConstant
from firedrake_roc.statement.expressions import shaped


class Position(NamedTuple):
    """Where a recorded line has gone in the program."""

    before: int  # how many lines of its pass come before its own operation
    done: int  # and how many are done once it is
    targets: tuple[Operand, ...]  # the doubles that then hold its result


def _table(target: Any, steps: list[int], rows: Sequence, is_ours: bool) -> Table:
    """Return the table that gives a Constant a row in each of some ascending steps."""
    values = np.reshape(rows, (len(steps), -1))
    # A scheme's first passes may have other weights, as BDF2 has with its Euler step.
    settled = values if (values == values[0]).all() else values[np.greater(steps, FIRST_PASSES)]
    is_endless = len(settled) > 1 and bool((settled == values[-1]).all())
    every_step = np.repeat(values, np.diff(steps, append=steps[-1] + 1), axis=0)
    return Table(target, every_step, steps[0], is_endless, is_ours=is_ours)


def _check_finite(line: RecordedLine) -> None:
    if not np.isfinite(line.numbers).all():
        raise ValueError(f"There is a number that is not finite in {line.description}.")


class Folding:
    """The program of a record. Making it is collective.

    Attributes
    ----------
    program
        On doubles.
    positions
        For each recorded line that the program has, by its number.
    readings
        Likewise, the routine of each reading.
    """

    def __init__(
        self, liveness: Liveness, allocation: Allocation, doubles: Doubles, conventions: Conventions
    ) -> None:
        self._doubles, steps = doubles, liveness.record.steps
        passes: list[list[RecordedLine]] = [[] for _ in range(steps + 1)]
        followed = (line for line in liveness.kept if line.is_reading or liveness.follows(line))
        for line in map(allocation.renamed, followed):
            if line.numbers:
                _check_finite(line)
            if not isinstance(line.writes[0], FixedConstant | Defined):
                passes[line.step].append(line)
        if conventions.align_passes:
            passes = conventions.align_passes(passes, doubles)
        lines = [line for each in passes for line in each]
        self._routines = routines_of(
            lines, steps, doubles, liveness.parameters, conventions.shares_operations
        )
        self.readings = {n.number: self._routines[n] for n in lines if n.is_reading}
        idle = {n for n in lines if n.is_reading and self._routines[n].is_direct}
        passes = [[line for line in each if line not in idle] for each in passes]
        course = course_of([tuple(self._routines[n].key(n) for n in each) for each in passes])
        alike = defaultdict(list)
        for each, number in zip(passes, course.passes(steps)):
            alike[number].append(each)
        self.positions: dict[int, Position] = {}
        self._evaluations: dict[tuple, Evaluate] = {}
        shifts = list(self._shifts(allocation))
        folded = (self._pass(shifts if number else [], alike[number]) for number in sorted(alike))
        self.program = Program(tuple(folded), course, steps)

    def routine(self, line: RecordedLine) -> Routine:
        """Return that of one of the record's lines that the program has."""
        return next(each for n, each in self._routines.items() if n.number == line.number)

    def _shifts(self, allocation: Allocation) -> Iterator[Line]:
        """Yield the lines that open each pass after step 0. They move the time levels on."""
        for level, (oldest, operand) in allocation.oldest.items():
            levels = (operand.renamed([replace(level, age=age)]) for age in range(oldest + 1))
            for older, newer in pairwise([*map(self._doubles.of, levels)][::-1]):
                copy = replace(assignment(older, newer), is_ours=True)
                yield Line(copy, f"the earlier values of {operand.label}")

    def _pass(self, shifts: list[Line], steps: list[list[RecordedLine]]) -> tuple[Line, ...]:
        """Return the pass that stands for the lines of some steps."""
        lines = list(shifts)
        for alike in zip(*steps):
            first, routine = alike[0], self._routines[alike[0]]
            place = f"{first.place}, where it writes {first.target.label},"
            if first.is_reading:
                lines += (Line(operation, first.place) for operation in self._computed(alike))
                continue
            operations = self._plain(alike) if first.is_plain else self._computed(alike)
            before = len(lines) + (0 if first.is_plain else operations.index(routine.operation))
            lines += (Line(operation, place) for operation in operations)
            targets = dict.fromkeys([routine.operands[0], first.target])
            position = Position(before, len(lines), tuple(targets))
            self.positions |= {line.number: position for line in alike}
        return tuple(lines)

    def _plain(self, alike: Sequence[RecordedLine]) -> list[Operation]:
        """Return what gives a Constant the plain numbers of some lines."""
        first, target = alike[0], self._doubles.of(alike[0].target)
        table = _table(target, [n.step for n in alike], [n.numbers for n in alike], first.is_ours)
        if len(alike) == 1 or (table.rows != table.rows[0]).any():
            return [table]
        value = shaped(list(first.numbers), target.ufl_shape)
        evaluation = Evaluate(target, value, is_ours=first.is_ours)
        return [self._evaluations.setdefault((first.target, first.numbers), evaluation)]

    def _computed(self, alike: Sequence[RecordedLine]) -> list[Operation]:
        """Return the operations of some lines, after the tables of the numbers in them."""
        routine, steps = self._routines[alike[0]], [line.step for line in alike]
        columns = zip(routine.constants, zip(*map(routine.rows, alike)))
        tables = [_table(constant, steps, rows, is_ours=True) for constant, rows in columns]
        return [*tables, *routine.operations(alike[0])]
