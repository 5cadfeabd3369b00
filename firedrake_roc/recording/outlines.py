"""A form or an expression apart from its Functions, Constants and literal numbers.

The outline of ``sin(0.3 * x) * u`` is that of ``sin(0.4 * x) * w``. Its key is the same on every
rank, and free of the order in which UFL happens to put terms and factors.
"""

import zlib
from collections.abc import Iterator, Sequence
from itertools import islice
from typing import Any, NamedTuple

import firedrake as fd
import ufl
from ufl import classes
from ufl.corealg.traversal import unique_post_traversal

from firedrake_roc.backend.arrays import holds_values
from firedrake_roc.backend.meshes import mesh_key
from firedrake_roc.statement.expressions import summands

# Literals are listed once for each path that leads to them, and an expanded derivative has millions
# of paths. Those of a part that has more than this count towards its key.
_MOST_LITERALS = 2048


class Outline(NamedTuple):
    """A key, and what is needed beside it to tell the whole expression."""

    key: int
    items: tuple = ()  # the Functions and Constants, each once, in order of appearance
    literals: tuple[float, ...] = ()
    indices: tuple[int, ...] = ()  # the free ones, likewise


def key_of(text: Any) -> int:
    """Return a key for an option or a name. Python's hash of a string differs between ranks."""
    return zlib.crc32(str(text).encode())


def joined(key: int, parts: Sequence[Outline]) -> Outline:
    """Return the outline of a node, given a key for its kind and the outlines of its parts."""
    items: dict[int, tuple[int, Any]] = {}
    indices: dict[int, int] = {}
    keys = [
        (
            part.key,
            *(items.setdefault(id(item), (len(items), item))[0] for item in part.items),
            *(indices.setdefault(index, len(indices)) for index in part.indices),
        )
        for part in parts
    ]
    key, literals = hash((key, *keys)), sum((part.literals for part in parts), ())
    if len(literals) > _MOST_LITERALS:
        key, literals = hash((key, key_of(literals))), ()
    return Outline(key, tuple(item for _, item in items.values()), literals, tuple(indices))


def _of_terminal(o: Any, target: Any) -> Outline:
    if holds_values(o):
        return Outline(hash((isinstance(o, fd.Constant), o is target, o.ufl_shape)), items=(o,))
    if isinstance(o, classes.RealValue):
        return Outline(0, literals=(float(o),))
    if isinstance(o, classes.MultiIndex):
        parts = [
            Outline(0, indices=(i.count(),)) if isinstance(i, ufl.Index) else Outline(1 + int(i))
            for i in o
        ]
        return joined(o._ufl_typecode_, parts)
    if isinstance(o, classes.Label):
        return Outline(o._ufl_typecode_)
    if isinstance(o, classes.Argument):
        return Outline(key_of((o.number(), o.part(), o.ufl_element())))
    return Outline(hash((o._ufl_typecode_, o.ufl_shape)), indices=tuple(o.ufl_free_indices))


def _fixed_operand(o: Any) -> Any:
    """Return a literal exponent or order. That is no datum, since it decides the quadrature."""
    places = ((classes.Power, 1), (classes.BesselFunction, 0))
    operand = next((o.ufl_operands[k] for kind, k in places if isinstance(o, kind)), None)
    return operand if isinstance(operand, classes.RealValue) else None


class _Expression:
    """The outline of each node of one expression, which is part of a write to a target."""

    def __init__(self, expression: Any, target: Any) -> None:
        self.outlines: dict[Any, Outline] = {}
        for o in unique_post_traversal(expression):
            is_leaf = o._ufl_is_terminal_
            self.outlines[o] = _of_terminal(o, target) if is_leaf else self._of_operator(o)

    def _order(self, o: Any) -> list[int]:
        """Return the places of the operands that have outlines, in an order that never changes."""
        operands, fixed = o.ufl_operands, _fixed_operand(o)
        if not isinstance(o, (classes.Sum, classes.Product)):
            return [k for k, operand in enumerate(operands) if operand is not fixed]
        parts = [self.outlines[operand] for operand in operands]
        ranks = [(part.key, [item.count() for item in part.items]) for part in parts]
        return sorted(range(len(parts)), key=ranks.__getitem__)

    def _of_operator(self, o: Any) -> Outline:
        key = o._ufl_typecode_
        if (fixed := _fixed_operand(o)) is not None:
            key = key_of((key, float(fixed)))
        elif isinstance(o, classes.BaseFormOperator):
            key = key_of((key, o.ufl_function_space().ufl_element()))
        outline = joined(key, [self.outlines[o.ufl_operands[k]] for k in self._order(o)])
        if isinstance(o, (classes.IndexSum, classes.ComponentTensor)):
            free = tuple(index for index in outline.indices if index in o.ufl_free_indices)
            return outline._replace(indices=free)
        return outline

    def with_literals(self, o: Any, literals: tuple) -> Any:
        """Return a node with other numbers, or Constants, in place of its literals."""
        if literals == self.outlines[o].literals:
            return o
        if isinstance(o, classes.RealValue):
            return ufl.as_ufl(literals[0])
        operands, remaining = list(o.ufl_operands), iter(literals)
        for k in self._order(o):
            own = tuple(islice(remaining, len(self.outlines[operands[k]].literals)))
            operands[k] = self.with_literals(operands[k], own)
        return o._ufl_expr_reconstruct_(*operands)


def _expressions_in(o: Any) -> Iterator[tuple[int, Any]]:
    """Yield the expressions and Cofunctions that a form is made of, each with a key for its use."""
    if isinstance(o, ufl.Form):
        for each in o.integrals():
            where = each.integral_type(), each.subdomain_id(), mesh_key(each.ufl_domain())
            yield key_of((where, each.metadata())), each.integrand()
    elif isinstance(o, ufl.FormSum):
        for weight, part in summands(o):
            yield 1, ufl.as_ufl(weight)
            yield from _expressions_in(part)
    elif isinstance(o, ufl.Interpolate):
        for slot in o.argument_slots():
            yield from _expressions_in(slot)
    else:
        yield 0, o


def outline_of(symbolic: Any, target: Any) -> Outline:
    """Return the outline of a form or an expression.

    Knowing the target of its line, it orders ``u + u_old`` alike whichever of those was made first.
    """
    parts = []
    for key, o in _expressions_in(symbolic):
        if isinstance(o, fd.Cofunction):
            outline = Outline(0, items=(o,))
        elif isinstance(o, classes.Expr):
            outline = _Expression(o, target).outlines[o]
        else:
            outline = Outline(key_of((type(o), [a.ufl_element() for a in o.arguments()])))
        parts.append(outline._replace(key=hash((key, outline.key))))
    return joined(key_of(type(symbolic).__name__ * isinstance(symbolic, ufl.BaseForm)), parts)


def with_literals(o: Any, target: Any, literals: Iterator[Any]) -> Any:
    """Return a form or an expression with the next of some numbers in place of its literals."""
    if isinstance(o, ufl.Form):
        pairs = (
            (each, with_literals(each.integrand(), target, literals)) for each in o.integrals()
        )
        return ufl.Form([integral.reconstruct(integrand) for integral, integrand in pairs])
    if isinstance(o, ufl.FormSum):
        terms = [
            (
                with_literals(ufl.as_ufl(weight), target, literals),
                with_literals(part, target, literals),
            )
            for weight, part in summands(o)
        ]
        return ufl.FormSum(*((part, weight) for weight, part in terms))
    if isinstance(o, ufl.Interpolate):
        dual, operand = (with_literals(slot, target, literals) for slot in o.argument_slots())
        return o._ufl_expr_reconstruct_(operand, v=dual)
    if not isinstance(o, classes.Expr):
        return o
    expression = _Expression(o, target)
    return expression.with_literals(
        o, tuple(islice(literals, len(expression.outlines[o].literals)))
    )
