"""Compile a script's program to the instructions that the solver runs."""

from collections import Counter
from itertools import chain
from typing import Any

import firedrake as fd

from firedrake_roc.online.plan import Instruction, Plan
from firedrake_roc.operations.steer import Steer
from firedrake_roc.program.program import Line
from firedrake_roc.sampling.separation import lowered
from firedrake_roc.sampling.terms import TermCompiler
from firedrake_roc.script import continuing
from firedrake_roc.statement.expressions import components

_NO_HISTORY = -1


class Planner:
    """The `Compiler` that operations write their instructions with, which describes its methods.

    A solve is predicted from its *history*: the solutions that the recurring passes have found for
    the same slots, at the same place among such solves. So equations that take turns share one.

    Attributes
    ----------
    instructions
        For each pass of the program, those of each line.
    readings
        The number of each operation that needs rows of a basis.
    """

    def __init__(self, compiler: TermCompiler) -> None:
        self._compiler, self._script = compiler, compiler.script
        script, program = self._script, self._script.program
        self._terms: dict[Any, int] = {}
        self.readings: dict[Any, int] = {}
        self._histories: dict[tuple, tuple[int, int]] = {}  # the number and an equation of each
        self._recurring = set(program.course.recurring)
        each = [set(map(script.equation_of, program.passes[k])) for k in self._recurring]
        self._in_every_pass, self._takes_turns = set.intersection(*each or [set()]), len(each) > 1
        # The solutions of an inner iteration are no sequence to extrapolate.
        steers = (
            line.operation for line in program.recurring_lines if isinstance(line.operation, Steer)
        )
        self._is_steered_within = any(each.comes_back for each in steers)
        self.instructions = [self._pass(number) for number in range(len(program.passes))]

    def _pass(self, number: int) -> list[list[Instruction]]:
        self._is_recurring = number in self._recurring
        self._solves = Counter[tuple[int, ...]]()
        return [self._line(line) for line in self._script.program.passes[number]]

    def _line(self, line: Line) -> list[Instruction]:
        """Return a line's instructions. The adjoint tapes only what those say that they write."""
        operation, instructions = line.operation, line.operation.instructions(self)
        slots = {slot for each in instructions for slot in each.slots}
        has_clocks = any(each.clocks for each in instructions)
        if (slots, has_clocks) != ({*self._script.slots_written(line)}, operation.sets_clock):
            raise TypeError(f"The instructions of {operation.name} do not list what it writes.")
        return instructions

    def slot(self, field: fd.Function) -> int:
        return self._script.layout.place(field)[0]

    def clocks(self, constant: Any) -> range:
        first = self._compiler.symbols.start_of(constant)
        return range(first, first + len(components(constant)))

    def theta(self, weight: Any) -> int:
        return self._compiler.symbols.theta(weight)

    def term(self, expression: Any) -> int:
        if expression not in self._terms:
            self._terms[expression] = self._compiler.uniform(components(lowered(expression)))
        return self._terms[expression]

    def reading(self, read: Any) -> int:
        return self.readings.setdefault(read, len(self.readings))

    def solve_arguments(self, operation: Any) -> dict[str, int]:
        equation, history = self._script.equation_of(Line(operation)), _NO_HISTORY
        assert equation is not None
        if self._is_recurring and not self._is_steered_within:
            unknown = self._script.layout.slots_of(operation.writes)
            self._solves[unknown] += 1
            key = unknown, self._solves[unknown]
            history, _ = self._histories.setdefault(key, (len(self._histories), equation))
        is_seldom = equation not in self._in_every_pass or bool(self._script.program.most_visits)
        return self._arguments(equation, history, is_seldom)

    def _arguments(self, equation: int, history: int, is_seldom: bool) -> dict[str, int]:
        shares = self._takes_turns and is_seldom and history != _NO_HISTORY
        return dict(equation=equation, history=history, shares_history=shares, is_seldom=is_seldom)

    def plan(self) -> Plan:
        """Return the plan. Step 0 begins with the equations of the initial state."""
        script, loop = self._script, self._script.loop
        if not loop:
            return Plan()
        passes = [tuple(chain(*lines)) for lines in self.instructions]
        initial = (
            Instruction(
                "solve", self._arguments(k, _NO_HISTORY, True), (self.slot(*problem.parts),)
            )
            for k, problem in enumerate(script.problems[: script.first])
        )
        parameters = script.parameters[: len(script.space.parameters.names)]
        measured = script.reads([output.expression for output in script.outputs.values()])
        return Plan(
            steps=script.steps,
            passes=((*initial, *passes[0]), *passes[1:]),
            course=script.program.course,
            most_visits=script.program.most_visits,
            has_end=bool(script.hidden_steps),
            initial_equations=script.first,
            histories=tuple(equation for _, equation in self._histories.values()),
            clocks=tuple(
                script.starting_values(script.space.low)[script.space.dimension :].tolist()
            ),
            watched=script.watched,
            inputs=script.held_inputs,
            ending=continuing.ending(loop),
            prepared=continuing.prepared(loop, parameters, measured, bool(script.shape)),
            reads_the_time=continuing.reads_the_time(loop, measured),
        )
