"""Assign to a Function: ``u_old.assign(u)``. `assignment` picks the operation for any target."""

from contextlib import suppress
from dataclasses import dataclass
from typing import Any

import firedrake as fd
import ufl

from firedrake_roc.backend.arrays import holds_values
from firedrake_roc.operations.assemble import Assemble
from firedrake_roc.operations.combine import Combine
from firedrake_roc.operations.evaluate import Evaluate
from firedrake_roc.operations.interpolate import Interpolate, setting_nodes
from firedrake_roc.operations.operation import Operation, Primitive
from firedrake_roc.statement.arrays import is_constant_in_space
from firedrake_roc.statement.expressions import is_uniform
from firedrake_roc.statement.sums import (
    Sum,
    has_components,
    plain_weight,
    terms_of,
    weighted_fields,
)


@dataclass(frozen=True, eq=False)
class Assign(Operation):
    """``target.assign(value, subset)``."""

    value: Any
    subset: Any = None

    name = "assign"

    def definition(self) -> tuple:
        """Return the value, as a `Sum` if it is one, and the subset."""
        value = self.value
        with suppress(ValueError, TypeError):
            if not isinstance(value := ufl.as_ufl(value), ufl.BaseForm) or holds_values(value):
                terms = terms_of(value) or [(0, None)]
                if all(f is None or f.ufl_shape == self.target.ufl_shape for _, f in terms):
                    value = Sum(tuple((plain_weight(weight), f) for weight, f in terms))
        return value, self.subset

    def rebuilt(self, target: Any, definition: tuple, mapping: dict) -> "Assign":
        """Return the assignment of such a value."""
        value, subset = definition
        return Assign(target, value.expression() if isinstance(value, Sum) else value, subset)

    @property
    def reads_target(self) -> bool:
        """Whether the value reads the target, or some nodes keep their values."""
        return self.subset is not None or super().reads_target

    def run(self, step: int) -> None:
        """Assign."""
        self.target.assign(self.value, self.subset)

    def expand(self) -> list[Primitive]:
        """Return a sum, or equations if only some nodes or components are involved."""
        target, value = self.target, ufl.as_ufl(self.value)
        if self.subset is None and not has_components(target, value):
            return [Combine(target, *weighted_fields(target, value))]
        if is_constant_in_space(value) and not value.ufl_shape:
            # A scalar goes to each degree of freedom, whatever that stands for.
            value = value * fd.Function(target.function_space()).assign(1)
        return setting_nodes(target, value, self.subset)


@dataclass(frozen=True, eq=False)
class Shift(Operation):
    """``target += amount``, of a scalar to all components. UFL has no such sum."""

    amount: Any

    name = "shift"

    @property
    def reads(self) -> list:
        """The target, and the Constants in the amount."""
        return [self.target, *super().reads]

    def run(self, step: int) -> None:
        """Add."""
        target = self.target
        target += self.amount

    def expand(self) -> list[Primitive]:
        """Return a sum with an offset."""
        if not is_constant_in_space(amount := ufl.as_ufl(self.amount)):
            raise ValueError("it adds a scalar field to each component. Interpolate the sum")
        return [Combine(self.target, ((ufl.as_ufl(1), self.writes),), ((amount, None),))]


def assignment(target: Any, value: Any) -> Operation:
    """Return the operation that gives a Function, a Cofunction or a Constant a new value."""
    if isinstance(target, fd.Cofunction):
        return Assemble(target, value)
    if isinstance(value, ufl.Interpolate) and isinstance(target, fd.Function):
        return Interpolate(target, value)
    return Evaluate.of(target, value) if is_uniform(target) else Assign(target, value)
