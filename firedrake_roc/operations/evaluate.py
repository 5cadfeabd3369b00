"""Give a Constant the value of an expression of Constants: ``t.assign(t + dt)``."""

from dataclasses import dataclass
from typing import Any

import numpy as np
from ufl import classes

from firedrake_roc.online.plan import Instruction
from firedrake_roc.operations.operation import Compiler, Machine, Primitive
from firedrake_roc.statement.arrays import as_expression, is_constant_in_space
from firedrake_roc.statement.expressions import data_of, shaped, value_of
from firedrake_roc.statement.sums import Sum


def assign_uniform(target: Any, value: Any) -> None:
    """Assign to a Constant or an "R" Function."""
    try:
        target.assign(value)
    except (ValueError, NotImplementedError):
        # Firedrake has no sine of an "R" Function, say. A script takes floats first.
        target.assign(value_of(as_expression(value)).reshape(target.ufl_shape))


def _scaled(term: Any) -> tuple[float, Any]:
    """Return the plain factor of an expression, and the rest."""
    if isinstance(term, classes.RealValue):
        return float(term), None
    if isinstance(term, classes.Product) and isinstance(term.ufl_operands[0], classes.RealValue):
        return float(term.ufl_operands[0]), term.ufl_operands[1]
    return 1.0, term


def _ages(term: tuple[float, Any]) -> list[int]:
    return [] if term[1] is None else [item.count() for item in data_of(term[1])]


@dataclass(frozen=True, eq=False)
class Evaluate(Primitive):
    """An assignment to a Constant or an "R" Function."""

    value: Any

    name = "evaluate"
    sets_clock = True

    @classmethod
    def of(cls, target: Any, given: Any) -> "Evaluate":
        """Return the assignment of anything that Firedrake takes: numbers, lists or expressions."""
        if isinstance(given, classes.Expr):
            return cls(target, given)
        entries = np.array([given], dtype=object).ravel()
        if any(isinstance(entry, classes.Expr) for entry in entries):
            return cls(target, shaped(list(entries), target.ufl_shape if len(entries) > 1 else ()))
        return cls(target, np.array(given, dtype=float))

    @property
    def is_plain(self) -> bool:
        """Whether the value is plain numbers."""
        return isinstance(self.value, np.ndarray) or not data_of(self.value)

    def definition(self) -> tuple:
        """Return the value as floats, or as a `Sum` whose weights are."""
        value = self.value
        if self.is_plain:
            flat = value if isinstance(value, np.ndarray) else value_of(value)
            return tuple(np.resize(flat, int(np.prod(self.target.ufl_shape))).tolist())
        # More than two terms would round differently in another order.
        terms = map(_scaled, value.ufl_operands if isinstance(value, classes.Sum) else [value])
        return Sum(tuple(sorted(terms, key=_ages)))

    def rebuilt(self, target: Any, definition: tuple, mapping: dict) -> "Evaluate":
        """Return the assignment of such a value."""
        if isinstance(definition, Sum):
            return Evaluate(target, definition.expression())
        return Evaluate(target, shaped(list(definition), target.ufl_shape))

    @property
    def reads(self) -> list:
        """The Constants in the value."""
        return [] if self.is_plain else data_of(self.value)

    def run(self, step: int) -> None:
        """Assign the value."""
        assign_uniform(self.target, self.value)

    def expand(self) -> list[Primitive]:
        """Return itself, if the value is the same everywhere."""
        shape = self.target.ufl_shape
        if self.value.ufl_shape != shape or not is_constant_in_space(self.value):
            raise ValueError(
                f"a Constant can only be given an expression of Constants, of shape {shape}. "
                "Put what varies in space into the form"
            )
        return [self]

    def instructions(self, compiler: Compiler) -> list[Instruction]:
        """Return one call of ``evaluate.h``."""
        arguments = {"term": compiler.term(self.value)}
        return [Instruction("evaluate", arguments, clocks=compiler.clocks(self.target))]

    def interpret(self, instruction: Instruction, machine: Machine) -> None:
        """Call the same kernel."""
        clocks = instruction.clocks
        machine.symbols[clocks] = machine.evaluated(instruction.arguments["term"], len(clocks))
