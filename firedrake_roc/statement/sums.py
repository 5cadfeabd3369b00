"""Read ``function.assign(expression)`` as a sum, whose weights stay symbols."""

from typing import Any, NamedTuple

import firedrake as fd
import numpy as np
import ufl
from ufl import classes
from ufl.algorithms import extract_coefficients

from firedrake_roc.backend.arrays import storage_of, whole_storage_of
from firedrake_roc.statement.expressions import data_of, is_uniform, value_of


class Sum(NamedTuple):
    """Pairs of a weight and a term, which is None for the number 1."""

    terms: tuple[tuple[Any, Any], ...]

    def expression(self) -> Any:
        """Return the sum in UFL."""
        first, *others = (ufl.as_ufl(w) if term is None else w * term for w, term in self.terms)
        return sum(others, first)


def plain_weight(weight: Any) -> Any:
    """Return a weight as a float, if it holds no Constant."""
    weight = ufl.as_ufl(weight)
    return weight if data_of(weight) else float(value_of(weight)[0])


def _is_weight(o: Any) -> bool:
    return not (o.ufl_shape or o.ufl_free_indices) and all(map(is_uniform, data_of(o)))


def terms_of(o: Any) -> list[tuple[Any, Any]]:
    """Return pairs of a weight and a Function, a shaped Constant or None, which stands for 1."""
    if isinstance(o, classes.Zero):
        return []
    if _is_weight(o):
        return [(o, None)]
    if not o.ufl_operands:
        return [(ufl.as_ufl(1), o)]
    a, b = o.ufl_operands
    if isinstance(o, classes.Sum):
        return terms_of(a) + terms_of(b)
    if isinstance(o, classes.Division):
        return [(weight / b, item) for weight, item in terms_of(a)]
    if isinstance(o, classes.Product):
        factor, rest = (a, b) if _is_weight(a) else (b, a)
        return [(factor * weight, item) for weight, item in terms_of(rest)]
    return terms_of(a)  # the indices by which UFL scales a vector


def _same_spaces(a: fd.Function, b: fd.Function) -> bool:
    spaces = [[part.function_space() for part in f.subfunctions] for f in (a, b)]
    layouts = [[(V.mesh(), V.ufl_element(), V.boundary_set) for V in f] for f in spaces]
    return layouts[0] == layouts[1]


def total(weights: list) -> Any:
    """Return the sum of some weights, as a number if it holds no Constant."""
    weight = sum(weights, ufl.zero())
    return weight if data_of(weight) else ufl.as_ufl(value_of(weight)[0])


def has_components(target: fd.Function, value: Any) -> bool:
    """Return whether an assignment reads or writes single components of a vector."""
    parts = (part for f in (target, *data_of(value)) for part in f.subfunctions)
    return any(storage_of(part) != whole_storage_of(part) for part in parts)


def weighted_fields(target: fd.Function, value: Any) -> tuple[tuple, tuple]:
    """Return the terms and the offsets of a `Combine`, or raise ValueError if there are none."""
    value = ufl.as_ufl(value)
    sources = [f for f in extract_coefficients(value) if not is_uniform(f)]
    if has_components(target, value):
        raise ValueError("it has one component of a vector")
    if not all(_same_spaces(target, source) for source in sources):
        raise ValueError("its Functions are in different spaces. Interpolate or project")
    try:
        with np.errstate(all="ignore"):  # a count that a weight divides by may still be zero
            fd.Function(target.function_space()).assign(value)
    except (ValueError, TypeError, NotImplementedError):
        raise ValueError(
            "it is no linear combination of Functions, weighted by sums, products and powers of "
            "Constants. Give any other weight a Constant and an entry of its own. Interpolate any "
            "other expression, as in (f, interpolate(expression, V))"
        ) from None
    found = terms_of(value)
    terms = [(total([w for w, item in found if item is f]), f.subfunctions) for f in sources]
    offsets = [(w, item) for w, item in found if item is None or is_uniform(item)]
    return tuple(terms), tuple(offsets)
