"""The lines that a run of a function has made, with variables in place of its objects."""

from collections.abc import Iterable
from dataclasses import KW_ONLY, dataclass, field, replace
from functools import cached_property
from typing import Any, NamedTuple

import numpy as np
from ufl.duals import is_dual

from firedrake_roc.backend.meshes import space_key
from firedrake_roc.operations.evaluate import Evaluate
from firedrake_roc.operations.solve import Solve
from firedrake_roc.program.flow import Variable
from firedrake_roc.program.program import Line
from firedrake_roc.recording.patterns import Pattern

_ROUND_OFF = 1e-12  # by which a number may differ from run to run, relatively


def are_close(ours: tuple, theirs: tuple) -> bool:
    """Return whether the plain numbers of two runs are the same."""
    return ours == theirs or np.allclose(ours, theirs, rtol=_ROUND_OFF, atol=0, equal_nan=True)


class Made(NamedTuple):
    """The variable of a field or a Constant that the function makes. It is the same in every run.

    What was made outside the function goes by its storage.
    """

    step: int
    site: int  # stands for the place in the source, with the calls that led there
    number: int  # among those made there in that step
    is_traced: bool = False  # whether it is ours, and holds an assembled number
    serial: int = 0  # in a steered function, which counts these in place of steps


def family(variable: Variable) -> Variable:
    """Return what a variable has in common with those that the same line makes in other passes."""
    return variable._replace(step=0, serial=0) if isinstance(variable, Made) else variable


@dataclass(frozen=True)
class Operand:
    """A Function, Cofunction or Constant, by the variables of its fields."""

    variables: tuple[Variable, ...]
    space: Any  # or the shape of a Constant
    component: int | None = None
    name: str = field(default="", compare=False)
    label: str = field(default="", compare=False)  # for messages

    @property
    def is_constant(self) -> bool:
        """Whether it is a Constant."""
        return isinstance(self.space, tuple)

    @property
    def is_dual(self) -> bool:
        """Whether it is a Cofunction."""
        return not self.is_constant and is_dual(self.space)

    def is_like(self, other: "Operand") -> bool:
        """Return whether it stands for the same as one of another run, which had its own meshes."""
        if (self.variables, self.component) != (other.variables, other.component):
            return False
        if self.is_constant or other.is_constant:
            return self.space == other.space
        return self.space is other.space or space_key(self.space) == space_key(other.space)

    def whole(self) -> "Operand":
        """Return the operand of all components."""
        return self if self.component is None else replace(self, component=None)

    def fields(self) -> dict[Variable, "Operand"]:
        """Return the operand of each field, whole."""
        if len(self.variables) == 1 and (self.is_constant or self.space[0] is self.space):
            return {self.variables[0]: self.whole()}
        return {
            variable: replace(self, variables=(variable,), space=space, name=f"{self.name}[{k}]")
            for k, (variable, space) in enumerate(zip(self.variables, self.space))
        }

    def renamed(self, variables: Iterable[Variable]) -> "Operand":
        """Return the same view of other fields."""
        variables = tuple(variables)
        return self if variables == self.variables else replace(self, variables=variables)


@dataclass(frozen=True, eq=False)
class RecordedLine(Line):
    """One call that a run has made. Its `operation` is the first that had its pattern.

    Attributes
    ----------
    number, step
        Its place among the run's lines, and the step that it leads to.
    operands, numbers, literals
        Its own, in place of the pattern's items and numbers. The target is first.
    is_preparation
        Whether it comes before the first yield, and no parameter bears on it. Such a line only
        prepares the values that the others start from.
    is_ours
        As for `Operation`.
    served
        If an Irksome stepper made the call, its solution.
    is_new, is_of_results
        Whether it makes its target, and whether it is ours and takes the function's results.
    is_reading
        Whether it only hands the function's result a number or a Function. The model then has no
        such line, and takes that at the end of the step.
    """

    _: KW_ONLY
    number: int
    step: int
    pattern: Pattern
    operands: tuple[Operand, ...]
    numbers: tuple[float, ...]
    literals: tuple[float, ...]
    reads_target: bool
    is_preparation: bool = False
    is_ours: bool = False
    served: Operand | None = None
    is_reading: bool = False
    is_new: bool = False
    is_of_results: bool = False

    @property
    def target(self) -> Operand:
        """What it writes."""
        return self.operands[0]

    @property
    def writes(self) -> tuple[Variable, ...]:
        """The variables of its target."""
        return self.target.variables

    @cached_property
    def reads(self) -> tuple[Variable, ...]:  # type: ignore[override]
        """The variables that its result depends on."""
        keeps_some = self.reads_target or self.target.component is not None
        operands = self.operands if keeps_some else self.operands[1:]
        return tuple(dict.fromkeys(v for operand in operands for v in operand.variables))

    @property
    def variables(self) -> list[Variable]:
        """Those of all its operands, in order."""
        return [variable for operand in self.operands for variable in operand.variables]

    @property
    def is_solve(self) -> bool:
        """Whether it calls a solver."""
        return isinstance(self.operation, Solve)

    @property
    def is_plain(self) -> bool:
        """Whether it gives a Constant plain numbers."""
        return isinstance(self.operation, Evaluate) and self.operation.is_plain

    @property
    def lineage(self) -> tuple:
        """What the readings of one line of the source have in common."""
        return self.place, self.pattern.shape

    @property
    def description(self) -> str:
        """What to call it in a refusal."""
        if isinstance(made := self.writes[0], Made) and made.is_traced:
            return f"a number of step {self.step}, in {self.place}"
        return f"the write to {self.target.label} in step {self.step}, in {self.place}"

    def difference(self, expected: "RecordedLine | None") -> str | None:
        """Return how it differs from the record's line, if it does."""
        is_alike = expected and self.pattern.key == expected.pattern.key
        if not (
            expected and is_alike and all(map(Operand.is_like, self.operands, expected.operands))
        ):
            instead = f", where the first had {expected.description}" if expected else ""
            return f"a run with other lines: it has {self.description}{instead}"
        if not are_close(self.literals, expected.literals):
            return f"a run with other lines: it has other numbers in the form of {self.description}"
        if not are_close(self.numbers, expected.numbers):
            return f"numbers that differ from run to run in {self.description}"
        return None
