"""What a UFL expression holds."""

from collections.abc import Callable, Iterable, Iterator
from typing import Any

import firedrake as fd
import numpy as np
import ufl
from ufl.algorithms import expand_derivatives, extract_coefficients, extract_type

from firedrake_roc.backend.arrays import owned, shares_component, storage_of, whole_storage_of
from firedrake_roc.backend.forms import constants_of


def is_uniform(terminal: Any) -> bool:
    """Return whether a terminal is a Constant or a Function in the "R" space."""
    if isinstance(terminal, fd.Function):
        return terminal.ufl_element().family() == "Real"
    return isinstance(terminal, fd.Constant)


def once_each(items: Iterable[Any]) -> list:
    """Drop repeated objects, keeping the order. UFL's ``==`` cannot tell."""
    return list({id(item): item for item in items}.values())


def among(item: Any, items: Iterable[Any]) -> bool:
    """Return whether this very object is one of the items."""
    return any(item is other for other in items)


def data_of(expression: Any) -> list:
    """Return the Constants and Functions in a form or an expression."""
    if isinstance(expression, (fd.Cofunction, fd.Function)):
        return [expression]
    if isinstance(expression, float):
        return []
    if isinstance(expression, ufl.Interpolate):
        return [item for slot in expression.argument_slots() for item in data_of(slot)]
    if isinstance(expression, ufl.FormSum):
        parts = [*expression.components(), *map(ufl.as_ufl, expression.weights())]
        return [item for part in parts for item in data_of(part)]
    if isinstance(expression, ufl.Action):
        return [item for operand in expression.ufl_operands for item in data_of(operand)]
    if isinstance(expression, fd.MatrixBase):
        return [] if expression.a is None else data_of(expression.a)
    if isinstance(expression, (ufl.Argument, ufl.Coargument, ufl.ZeroBaseForm)):
        return []
    return [*constants_of(expression), *extract_coefficients(expression)]


def switches_of(expression: Any) -> list:
    """Return the differences whose signs choose a branch, in a form or an expression."""
    kinds = (ufl.classes.BinaryCondition, ufl.classes.MinValue, ufl.classes.MaxValue)
    pairs = [
        o.ufl_operands for kind in kinds for o in sorted(extract_type(expression, kind), key=str)
    ]
    return [a - b for a, b in pairs if not isinstance(a, ufl.classes.Condition)]


def label(item: Any) -> str:
    """Name a Constant, Function or Cofunction as the user knows it."""
    name = item.name if isinstance(item, fd.Constant) else item.name()
    return f"the {type(item).__name__} {name!r}"


def shaped(entries: list, shape: tuple[int, ...]) -> Any:
    """Return scalar expressions as one expression of the given shape."""
    if not shape:
        return ufl.as_ufl(entries[0])
    step = len(entries) // shape[0]
    return ufl.as_tensor([shaped(entries[i * step :][:step], shape[1:]) for i in range(shape[0])])


def components(expression: Any) -> list:
    """Invert `shaped`."""
    return [expression[i] if i else expression for i in np.ndindex(expression.ufl_shape)]


def by_field(value: Any, target: fd.Function) -> list:
    """Return the parts of an expression that belong to each field of a Function."""
    if len(target.subfunctions) == 1:
        return [value]
    entries, shapes = iter(components(value)), [part.ufl_shape for part in target.subfunctions]
    return [shaped([next(entries) for _ in np.ndindex(shape)], shape) for shape in shapes]


def value_of(expression: Any) -> np.ndarray:
    """Return the present value of an expression of Constants, flat."""
    if is_uniform(expression):
        return owned(expression).flatten()
    numbers = {c: shaped(owned(c).ravel().tolist(), c.ufl_shape) for c in data_of(expression)}
    expression = expand_derivatives(ufl.replace(expression, numbers))
    return np.array([float(entry((), {})) for entry in components(expression)])


def fields_of(symbol: Any) -> tuple:
    """Return the fields of a Function or an Argument. ``split`` takes a vector apart too."""
    return tuple(fd.split(symbol)) if len(symbol.function_space()) > 1 else (symbol,)


def without_views(expression: Any, wholes: Iterable[fd.Function], others: Iterable = ()) -> Any:
    """Rewrite ``u.sub(i)``, which UFL takes for unrelated data, in terms of u.

    The first of the `wholes` that holds a view's values takes its place. `others` are further
    fields, of which only views of single components are rewritten.
    """
    if isinstance(expression, (float, fd.Cofunction)):
        return expression
    pairs = [pair for whole in wholes for pair in zip(whole.subfunctions, fields_of(whole))]
    mapping: dict = {}
    for function in extract_coefficients(expression):
        rest = [(field, field) for field in others if shares_component(function, field)]
        for field, symbol in pairs + rest:
            if (component := shares_component(function, field)) is not None:
                mapping[function] = symbol[component] if component else symbol
                break
    mapping = {function: new for function, new in mapping.items() if new is not function}
    return ufl.replace(expression, mapping) if mapping else expression


def by_parts(expression: Any, apart: Callable[[fd.Function], Iterable[bool]]) -> Any:
    """Read some fields of mixed Functions through their views. `apart` tells which of each."""
    mapping = {}
    for f in () if isinstance(expression, float) else extract_coefficients(expression):
        if isinstance(f, fd.Function) and len(f.subfunctions) > 1 and any(which := [*apart(f)]):
            fields = (
                v if is_apart else s for v, s, is_apart in zip(f.subfunctions, fields_of(f), which)
            )
            mapping[f] = shaped([e for field in fields for e in components(field)], f.ufl_shape)
    return ufl.replace(expression, mapping) if mapping else expression


def reads(expression: Any, function: Any) -> bool:
    """Return whether a form or an expression reads any of a Function's values."""
    own = set(map(whole_storage_of, function.subfunctions))
    return any(whole_storage_of(p) in own for f in data_of(expression) for p in f.subfunctions)


def on_unknown(expression: Any, u: fd.Function) -> Any:
    """Write in terms of u all that reads its values: its views, and a mixed Function around it."""
    own = set(map(storage_of, u.subfunctions))

    def shared(f: fd.Function) -> list[bool]:
        return [f is not u and storage_of(part) in own for part in f.subfunctions]

    return without_views(by_parts(expression, shared), [u])


def summands(form: Any, weight: Any = 1) -> Iterator[tuple[Any, Any]]:
    """Yield the weights and the parts of a sum of forms. A matrix stands for its form."""
    if isinstance(form, ufl.FormSum):
        for factor, part in zip(form.weights(), form.components()):
            yield from summands(part, weight * factor)
    elif isinstance(form, ufl.Action) and isinstance(getattr(form.left(), "a", 0), ufl.Form):
        yield weight, fd.action(form.left().a, form.right())
    elif not isinstance(form, ufl.ZeroBaseForm):
        yield weight, form


def replaced(expression: Any, mapping: dict) -> Any:
    """Return what ``ufl.replace`` does, but with the weights of a sum of forms replaced too."""
    if isinstance(expression, ufl.FormSum):
        pairs = zip(expression.components(), map(ufl.as_ufl, expression.weights()))
        return ufl.FormSum(*((replaced(p, mapping), replaced(w, mapping)) for p, w in pairs))
    if isinstance(expression, (fd.Cofunction, fd.Function)):
        return mapping.get(expression, expression)
    changes = {item: mapping[item] for item in data_of(expression) if item in mapping}
    return ufl.replace(expression, changes) if changes else expression
