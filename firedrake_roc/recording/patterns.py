"""An operation apart from its operands and numbers, so that the lines of a function compare."""

from collections.abc import Callable, Iterator, Sequence
from dataclasses import dataclass
from functools import lru_cache
from itertools import islice
from typing import Any

import firedrake as fd

from firedrake_roc.backend.conditions import bc_key, bc_value, is_subset, subset_key, with_value
from firedrake_roc.operations.operation import Operation, is_symbolic
from firedrake_roc.recording.outlines import Outline, key_of, outline_of, with_literals
from firedrake_roc.statement.arrays import is_constant_in_space
from firedrake_roc.statement.expressions import (
    among,
    data_of,
    once_each,
    replaced,
    shaped,
    value_of,
)

# Forms that are remembered. One that is made anew in each pass would keep its Functions alive.
_REMEMBERED = 64


def _bc_definition(bc: fd.DirichletBC) -> Any:
    """Return a condition's value, as a float or a tuple of them if it is plain numbers."""
    value, shape = bc_value(bc), bc.function_space().value_shape
    if isinstance(value, float):
        return value
    if data_of(value) or not is_constant_in_space(value):
        is_scalar = shape and not value.ufl_shape  # as an assembled number is
        return shaped([value] * bc.function_space().value_size, shape) if is_scalar else value
    numbers = tuple(value_of(value).tolist())
    return numbers if value.ufl_shape else numbers[0]


@dataclass
class _Substitution:
    """Walks a definition as `Patterns` does, and puts other operands and numbers into it."""

    target: Any  # the pattern's own
    mapping: dict
    numbers: Iterator[Any]
    literals: Iterator[Any] | None

    def _condition(self, bc: fd.DirichletBC) -> fd.DirichletBC:
        old, space = _bc_definition(bc), bc.function_space()
        new = self(old)
        if is_symbolic(old):
            return bc if new is old else with_value(bc, new)
        if isinstance(new, float):
            return bc if new == old else with_value(bc, new)
        entries = list(new) if isinstance(new, tuple) else [new] * space.value_size
        return with_value(bc, shaped(entries, space.value_shape))

    def _symbolic(self, part: Any) -> Any:
        if self.literals is not None:
            old = outline_of(part, self.target).literals
            if (new := tuple(islice(self.literals, len(old)))) != old:
                part = with_literals(part, self.target, iter(new))
        return replaced(part, self.mapping)

    def __call__(self, part: Any) -> Any:
        if isinstance(part, float):
            return next(self.numbers)
        if isinstance(part, tuple):
            parts = [self(each) for each in part]
            return tuple(parts) if type(part) is tuple else type(part)(*parts)
        if isinstance(part, fd.DirichletBC):
            return self._condition(part)
        return self._symbolic(part) if is_symbolic(part) else part


@dataclass(frozen=True, eq=False)
class Pattern:
    """One operation, which stands for all that have its `key`.

    Attributes
    ----------
    operation, definition
        The operation, and its definition when it was called.
    items
        Its Functions and Constants: the target, and then those of each form in order of creation.
    numbers, literals
        The floats in its definition, and those within its forms and expressions.
    shape, roles
        A key that is free of that order, and the items' places in the order that goes with it.
    """

    operation: Operation
    definition: tuple
    items: list
    numbers: tuple[float, ...]
    literals: tuple[float, ...]
    shape: int
    roles: tuple[int, ...]

    @property
    def key(self) -> tuple:
        """What is the same for operations that differ in their items and numbers alone."""
        return self.shape, self.roles

    def instance(self, items: Sequence, numbers: Sequence, literals: Sequence) -> Operation:
        """Return the operation on other items. Constants may take the place of any numbers."""
        mapping = dict(zip(self.items, items))
        others = None if tuple(literals) == self.literals else iter(literals)
        definition = _Substitution(self.items[0], mapping, iter(numbers), others)(self.definition)
        return self.operation.rebuilt(items[0], definition, mapping)


def _age(item: Any) -> tuple:
    return isinstance(item, fd.Constant), isinstance(item, fd.Function), item.count()


class Patterns:
    """Finds the pattern of each operation, and remembers the forms that come again."""

    def __init__(self) -> None:
        self._outline: Callable[[Any, Any], Outline] = lru_cache(_REMEMBERED)(outline_of)

    def _walk(self, part: Any, target: Any, outlines: list[Outline], numbers: list[float]) -> Any:
        """Return a key for part of a definition, and add its outlines and numbers to the lists."""
        if isinstance(part, float):
            numbers.append(float(part))
            return float
        if isinstance(part, tuple):
            return type(part), *(self._walk(each, target, outlines, numbers) for each in part)
        if isinstance(part, fd.DirichletBC):
            return bc_key(part), self._walk(_bc_definition(part), target, outlines, numbers)
        if is_symbolic(part):
            outlines.append(self._outline(part, target))
            return outlines[-1].key
        if is_subset(part):
            return subset_key(part)
        return key_of(part) if isinstance(part, (dict, str, int)) else None

    def of(self, operation: Operation) -> Pattern:
        """Return an operation's pattern. It is collective."""
        definition, target, scratch = operation.definition(), operation.target, operation.scratch
        outlines, numbers = list[Outline](), list[float]()
        key = self._walk(definition, target, outlines, numbers)
        found = [item for outline in outlines for item in outline.items]
        by_role = once_each([target, *scratch, *found])
        places = {id(item): k for k, item in enumerate(by_role)}
        by_age = once_each(
            [target, *(i for each in outlines for i in sorted(each.items, key=_age))]
        )
        items = [item for item in by_age if not among(item, scratch)]
        order = {id(item): k for k, item in enumerate(items)}
        return Pattern(
            operation=operation,
            definition=definition,
            items=items,
            numbers=tuple(numbers),
            literals=sum((outline.literals for outline in outlines), ()),
            shape=hash((type(operation), key, *(places[id(item)] for item in found))),
            roles=tuple(order[id(item)] for item in by_role if id(item) in order),
        )
