"""End a block of a steered program, and choose the next: by a guard, and by the step."""

from dataclasses import dataclass
from typing import Any

import numpy as np

from firedrake_roc.online.plan import Instruction
from firedrake_roc.operations.operation import Compiler, Fields, Machine, Primitive

# The ways of ``steer.h`` that lead to no block: no run has gone on from here; the run ends; the
# step ends, and no run has shown the next.
UNKNOWN_WAY, LAST_WAY, WAY_TO_UNKNOWN = -1, -2, -3
_LESS, _EQUAL, _GREATER = 1, 2, 4
RELATIONS: dict[Any, int] = {
    np.less: _LESS,
    np.less_equal: _LESS | _EQUAL,
    np.equal: _EQUAL,
    np.not_equal: _LESS | _GREATER,
}


@dataclass(frozen=True)
class Test:
    """A guard: the comparison of the two entries of a Constant.

    Attributes
    ----------
    number, place
        Among the program's guards, and in the user's source.
    leaving
        The outcome that leaves a loop, if one does.
    is_exact
        Whether no field bears on it.
    """

    number: int
    place: str
    sides: Any
    comparison: np.ufunc
    leaving: bool | None
    is_exact: bool


@dataclass(frozen=True, eq=False)
class Steer(Primitive):
    """The last line of a block. It writes nothing, and has no target.

    Attributes
    ----------
    ways
        By the test's outcome and by step, as ``steer.h`` has them.
    comes_back
        Whether a step can go through the block again.
    """

    block: int
    test: Test | None
    ways: np.ndarray
    comes_back: bool

    name = "steer"

    @property
    def reads(self) -> list:
        """The test's sides."""
        return [self.test.sides] if self.test else []

    @property
    def writes(self) -> tuple:
        """Nothing."""
        return ()

    @property
    def basis_sharing(self) -> list[Fields]:
        """None."""
        return []

    def run(self, step: int) -> None:
        """Do nothing: in a truth run, Python steers."""

    def instructions(self, compiler: Compiler) -> list[Instruction]:
        """Return one call of ``steer.h``."""
        arguments: dict[str, Any] = dict(guard=-1, clock=0, relations=0, leaving=-1, is_exact=True)
        if test := self.test:
            arguments = dict(
                guard=test.number,
                clock=compiler.clocks(test.sides).start,
                relations=RELATIONS[test.comparison],
                leaving=-1 if test.leaving is None else test.leaving,
                is_exact=test.is_exact,
            )
        arguments |= dict(
            block=self.block, steps=self.ways.shape[1], ways=self.ways.ravel().tolist()
        )
        return [Instruction("steer", arguments, place=test.place if test else "")]

    def interpret(self, instruction: Instruction, machine: Machine) -> None:
        """Do nothing."""
