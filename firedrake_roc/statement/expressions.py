"""What a UFL expression holds."""

from collections.abc import Iterable
from typing import Any

import firedrake as fd
import numpy as np
import ufl
from ufl.algorithms import expand_derivatives, extract_coefficients

from firedrake_roc.backend.arrays import owned, shares_component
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
    if isinstance(expression, (ufl.Argument, ufl.Coargument)):
        return []
    return [*constants_of(expression), *extract_coefficients(expression)]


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


def value_of(expression: Any) -> np.ndarray:
    """Return the present value of an expression of Constants, flat."""
    if is_uniform(expression):
        return owned(expression).flatten()
    numbers = {c: shaped(owned(c).ravel().tolist(), c.ufl_shape) for c in data_of(expression)}
    expression = expand_derivatives(ufl.replace(expression, numbers))
    return np.array([float(entry((), {})) for entry in components(expression)])


def without_views(expression: Any, wholes: Iterable[fd.Function]) -> Any:
    """Rewrite ``u.sub(i)``, which UFL takes for unrelated data, in terms of u."""
    if isinstance(expression, float):
        return expression
    pairs = [
        pair
        for whole in wholes
        for pair in zip(
            whole.subfunctions, fd.split(whole) if len(whole.subfunctions) > 1 else [whole]
        )
    ]
    mapping: dict = {}
    for function in extract_coefficients(expression):
        for field, symbol in pairs:
            component = shares_component(function, field)
            if component is not None and function is not symbol:
                mapping.setdefault(function, symbol[component] if component else symbol)
    return ufl.replace(expression, mapping) if mapping else expression
