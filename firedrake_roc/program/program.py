"""A program: its distinct passes, and the course in which they run."""

from collections.abc import Callable, Iterable
from dataclasses import dataclass, field, replace
from functools import cached_property
from itertools import accumulate
from typing import Any

from firedrake_roc.online.course import Course
from firedrake_roc.operations.operation import Operation
from firedrake_roc.program.flow import Flow, Variable
from firedrake_roc.statement.expressions import once_each


@dataclass(frozen=True, eq=False)
class Line:
    """An operation at one place in a pass.

    Attributes
    ----------
    place
        What to call it in a message: the user's line or entry.
    origin
        In a program of primitive operations, which line of the script's own pass it stands for.
    """

    operation: Any
    place: str = ""
    origin: int = 0

    @property
    def reads(self) -> tuple[Variable, ...]:
        """The variables that it reads."""
        return self.operation.variables[0]

    @property
    def writes(self) -> tuple[Variable, ...]:
        """The variables that it writes."""
        return self.operation.variables[1]

    def expanded(self) -> tuple:
        """Return its primitive operations, or raise ValueError."""
        try:
            return self.operation.primitives
        except (ValueError, TypeError) as error:
            raise cannot_follow(self.place, error) from None


def cannot_follow(place: str, cause: Exception) -> ValueError:
    """Return the error for a line that has no operation, or none that can be compiled."""
    return ValueError(f"Cannot follow {place.rstrip(',')}: {str(cause).rstrip('.')}.")


Pass = tuple[Line, ...]


@dataclass(frozen=True, eq=False)
class Program:
    """What a solver, a `TimeLoop` or a function does. A steady script has step 0 alone.

    Attributes
    ----------
    passes
        The lines that lead to a step. Steps that run the same lines share one pass.
    steps
        The last step of the user's own run.
    most_visits
        If it is *steered*, how many blocks a step may go through. Its passes then have blocks that
        run in any order, so their flow holds only roughly.
    """

    passes: tuple[Pass, ...]
    course: Course = Course()
    steps: int = 0
    most_visits: int = 0
    _flows: dict[tuple[int, ...], Flow[Line]] = field(default_factory=dict, init=False)

    def at(self, step: int) -> Pass:
        """Return the lines that lead to a step."""
        return self.passes[self.course.pass_at(step)]

    @property
    def lines(self) -> list[Line]:
        """Those of all passes."""
        return [line for lines in self.passes for line in lines]

    @cached_property
    def operations(self) -> list[Any]:
        """Those of all lines, each once."""
        return once_each(line.operation for line in self.lines)

    @property
    def recurring_lines(self) -> list[Line]:
        """Those of the passes after the opening."""
        return [line for number in self.course.recurring for line in self.passes[number]]

    @cached_property
    def first_lines(self) -> list[int]:
        """Where each step that the course lists begins in the `flow`, and then where that ends."""
        return [0, *accumulate(len(self.passes[number]) for number in self.course.order)]

    @cached_property
    def flow(self) -> Flow[Line]:
        """The data flow of a run of any length."""
        lines = [line for number in self.course.order for line in self.passes[number]]
        return Flow(lines, self.first_lines[-1 - self.course.period])

    def flow_in(self, steps: range) -> Flow[Line]:
        """Return the data flow of some steps alone."""
        numbers = tuple(map(self.course.pass_at, steps))
        if numbers not in self._flows:
            self._flows[numbers] = Flow([line for k in numbers for line in self.passes[k]])
        return self._flows[numbers]

    def rewritten(self, rewrite: Callable[[Any], Iterable[Operation]]) -> "Program":
        """Return the program with other operations in place of each, which is rewritten once."""
        new = {operation: tuple(rewrite(operation)) for operation in self.operations}
        passes = (
            tuple(replace(line, operation=each) for line in lines for each in new[line.operation])
            for lines in self.passes
        )
        return replace(self, passes=tuple(passes))

    def expanded(self) -> "Program":
        """Return the program of its primitive operations."""
        passes = (
            tuple(
                Line(primitive, line.place, origin)
                for origin, line in enumerate(lines)
                for primitive in line.expanded()
            )
            for lines in self.passes
        )
        return replace(self, passes=tuple(passes))
