"""A program as the solver runs it: passes of instructions, on coefficients and clocks."""

from dataclasses import dataclass, field
from functools import cached_property
from typing import Any

import numpy as np

from firedrake_roc.online.course import Course
from firedrake_roc.online.records import OPERATIONS, struct


@dataclass(frozen=True, eq=False)
class Instruction:
    """One call of an operation's C.

    Attributes
    ----------
    operation
        The name of its header in ``operations/``.
    arguments
        The fields of that header's record. Each is an integer. For a list of integers, the field
        gets its place in ``Model.arguments``, and for an array of reals, in ``Model.tables``.
    slots, clocks
        What it writes. Clocks go by their places among the symbols.
    place
        That of a guard, in the user's source.
    """

    operation: str
    arguments: dict[str, Any] = field(default_factory=dict)
    slots: tuple[int, ...] = ()
    clocks: range = range(0)
    place: str = ""

    @property
    def equation(self) -> int | None:
        """The equation that it solves, if any."""
        return self.arguments.get("equation")


@dataclass(frozen=True)
class Plan:
    """What a run does. The default is one steady solve, which needs no instructions."""

    steps: int = 0  # of a truth run
    passes: tuple[tuple[Instruction, ...], ...] = ()
    course: Course = Course()
    initial_equations: int = 0  # they come first, and step 0 begins with them
    histories: tuple[int, ...] = ()  # an equation of each sequence of solves that is extrapolated
    clocks: tuple[float, ...] = ()  # at the start
    watched: tuple[bool, ...] = (True,)  # for each slot, whether its error counts
    inputs: tuple[float, ...] = ()  # at the start; they lie between the parameters and the clocks
    ending: str = ""  # why a run cannot go beyond `steps`, with {} for the step that it would reach
    prepared: str = ""  # what the first passes compute from the parameters, for all later ones
    reads_the_time: bool = False  # whether a run depends on a clock that counts its passes
    most_visits: int = 0  # as for a `Program`
    has_end: bool = False  # whether a steered run must have ended by the last of the steps

    @cached_property
    def _steers(self) -> dict[int, Instruction]:
        """The last instruction of each block of a steered program."""
        every = (instruction for each in self.passes for instruction in each)
        return {each.arguments["block"]: each for each in every if each.operation == "steer"}

    def place_of(self, block: int) -> str:
        """Return that of a block's guard, or else that of any."""
        places = [each.place for each in (self._steers[block], *self._steers.values())]
        return next(filter(None, places), "the function")

    def _block_starts(self) -> np.ndarray:
        """Return where each block begins in each pass, or -1. The start's lines precede all."""
        starts = np.full((len(self.passes), max(self._steers, default=-1) + 1), -1)
        for number, each in enumerate(self.passes):
            first = 0 if number else self.initial_equations
            for k, instruction in enumerate(each):
                if instruction.operation == "steer":
                    starts[number, instruction.arguments["block"]], first = first, k + 1
        return starts

    def instructions_at(self, step: int) -> tuple[Instruction, ...]:
        """Return those that lead to a step."""
        return self.passes[self.course.pass_at(step)]

    @cached_property
    def packed(self) -> dict[str, Any]:
        """The fields of ``Model`` in ``c/model.h`` that hold the passes."""
        pools, instructions = _Pools(), []
        for each in self.passes:
            last_writers = {slot: k for k, line in enumerate(each) for slot in line.slots}
            for k, instruction in enumerate(each):
                is_overwritten = any(last_writers[slot] > k for slot in instruction.slots)
                instructions += pools.instruction(instruction, is_overwritten)
        return {
            "instructions": np.array(instructions),
            "arguments": np.array(pools.ints),
            "tables": np.array(pools.reals),
            "pass_start": np.cumsum([0, *map(len, self.passes)]),
            "order": np.array(self.course.order),
            "listed_steps": len(self.course.order) if self.passes else 0,
            "period": self.course.period,
            "opening": self.course.opening,
            "histories": len(self.histories),
            "history_equation": self.histories,
            "initial_equations": self.initial_equations,
            "steps": self.steps,
            "horizon": self.steps if self.ending else 0,
            "inputs": len(self.inputs),
            "blocks": self._block_starts().shape[1],
            "block_start": self._block_starts(),
            "guards": max((each.arguments["guard"] for each in self._steers.values()), default=-1)
            + 1,
            "most_visits": self.most_visits,
            "last_step": self.steps if self.has_end else -1,
        }


class _Pools:
    """The integers and the reals that instructions refer to."""

    def __init__(self) -> None:
        self.ints: list[int] = []
        self.reals: list[float] = []

    def _placed(self, value: Any) -> int:
        if not isinstance(value, (list, np.ndarray)):
            return value
        pool: list = self.ints if isinstance(value, list) else self.reals
        start = len(pool)
        pool += value if isinstance(value, list) else value.ravel().tolist()
        return start

    def instruction(self, instruction: Instruction, is_overwritten: bool) -> list[int]:
        name = instruction.operation
        arguments = {key: self._placed(value) for key, value in instruction.arguments.items()}
        return struct(
            "Instruction",
            operation=list(OPERATIONS).index(name),
            arguments=self._placed(struct(name, **arguments)),
            slots=len(instruction.slots),
            slot_list=self._placed(list(instruction.slots)),
            clocks=len(instruction.clocks),
            first_clock=instruction.clocks.start,
            is_overwritten=is_overwritten,
        )
