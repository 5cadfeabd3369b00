"""Rewrite assignments so that they act on coefficients and clocks alone.

An "R" Function is a clock, as a Constant is, unless it belongs to the state. Then an assignment
reads it through a Constant of our own, and writes it as a sum of unit fields.
"""

from collections.abc import Callable, Sequence
from dataclasses import replace
from typing import Any

import firedrake as fd
import numpy as np
import ufl

from firedrake_roc.backend.arrays import owned, storage_of
from firedrake_roc.operations.combine import Combine
from firedrake_roc.operations.evaluate import Evaluate
from firedrake_roc.operations.operation import Primitive, variables_of
from firedrake_roc.operations.read import Read, ReadReal
from firedrake_roc.program.program import Line, Program
from firedrake_roc.statement.expressions import among, components, data_of, is_uniform, replaced
from firedrake_roc.statement.sums import total


def _state_of(program: Program, started: Sequence[fd.Function]) -> set[int]:
    """Return the variables that are solved for, are part of a sum, or follow from either.

    The Functions that `initial` sets count too, and so do the fields of a mixed one that changes.
    """
    flow, operations = program.flow, program.operations
    items = [item for each in operations if not each.sets_clock for item in each.writes]
    items += [field for each in operations for fields in each.basis_sharing for field in fields]
    mixed = (item for each in operations for item in each.reads if len(item.subfunctions) > 1)
    items += [item for item in mixed if flow.written.intersection(variables_of([item]))]
    values = [v for each in variables_of([*items, *started]) for v in flow.values_of(each)]

    def writes_real_field(line: Line) -> bool:
        return line.operation.sets_clock and not isinstance(line.operation, Read)

    return {value.variable for value in flow.following(values, through=writes_real_field)}


class Lowering:
    """Rewrites a program's operations, and keeps the Constants and Functions that it makes.

    Parameters
    ----------
    program, started
        The primitive operations, and the Functions that a `TimeLoop`'s ``initial`` sets.
    varies
        Tells whether a Constant or an "R" Function is a parameter, or is changed by the loop.

    Attributes
    ----------
    own
        The Constants and fields that were made.
    """

    def __init__(
        self, program: Program, started: Sequence[fd.Function], varies: Callable[[Any], bool]
    ) -> None:
        self._state, self._varies = _state_of(program, started), varies
        self._copies: dict[int, fd.Constant] = {}
        self.own: list = []

    def _is_state(self, item: Any) -> bool:
        return isinstance(item, fd.Function) and storage_of(item) in self._state

    def _constant_like(self, item: Any) -> fd.Constant:
        self.own.append(fd.Constant(np.zeros(item.ufl_shape)))
        return self.own[-1]

    def _filled(self, like: Sequence[fd.Function], node: Any) -> tuple[fd.Function, ...]:
        """Return new fields that have the same values at every node."""
        parts = tuple(fd.Function(part.function_space()) for part in like)
        for part in parts:
            part.assign(fd.Constant(node))  # by Firedrake, which transposes a tensor
        self.own += parts
        return parts

    def _without_offsets(self, combine: Combine, mapping: dict) -> Combine:
        weights: dict[tuple, list] = {}  # by the shape and the component that they add to
        for weight, item in combine.offsets:
            if item is None:
                entries = {((), 0): 1}
            elif self._varies(item) or among(item, self.own) or np.ptp(owned(item)):
                entries = {(item.ufl_shape, k): e for k, e in enumerate(components(item))}
            else:
                entries = {((), 0): components(item)[0]}
            for key, entry in entries.items():
                weights.setdefault(key, []).append(weight * entry)
        terms = list(combine.terms)
        for (shape, k), summands in weights.items():
            unit = np.eye(int(np.prod(shape)))[k].reshape(shape)
            terms.append((total(summands), self._filled(combine.writes, unit)))
        return replace(
            combine, terms=tuple((replaced(w, mapping), f) for w, f in terms), offsets=()
        )

    def _readings(self, expressions: list) -> tuple[list[Primitive], dict]:
        """Return the copies of the state's "R" fields in some expressions, and their mapping."""
        items = (item for each in expressions if each is not None for item in data_of(each))
        reals = [item for item in items if is_uniform(item) and self._is_state(item)]
        readings: list[Primitive] = []
        for key, real in {storage_of(real): real for real in reals}.items():
            if key not in self._copies:
                self._copies[key] = self._constant_like(real)
            readings.append(ReadReal(self._copies[key], real, is_ours=True))
        return readings, {real: self._copies[storage_of(real)] for real in reals}

    def lowered(self, operation: Any) -> list[Primitive]:
        """Return the operations that take the place of one."""
        readings: list[Primitive] = []
        if isinstance(operation, Combine):
            weights = [weight for weight, _ in operation.terms]
            readings, mapping = self._readings(weights + [*sum(operation.offsets, ())])
            return [*readings, self._without_offsets(operation, mapping)]
        if isinstance(operation, Evaluate):
            readings, mapping = self._readings([operation.value])
            operation = replace(operation, value=replaced(operation.value, mapping))
        if not (operation.sets_clock and self._is_state(operation.target)):
            return [*readings, operation]
        clock = self._constant_like(operation.target)
        offset = (ufl.as_ufl(1), clock) if clock.ufl_shape else (clock, None)
        filling = Combine(operation.target, (), (offset,), is_ours=operation.is_ours)
        operation = replace(operation, target=clock, is_ours=True)
        return [*readings, operation, self._without_offsets(filling, {})]
