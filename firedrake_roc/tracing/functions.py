"""Versions of NumPy's, ``math``'s and Python's functions that keep the trace of their arguments."""

import builtins
import math
from collections.abc import Callable
from contextlib import suppress
from functools import partial, reduce
from typing import Any

import numpy as np
import ufl
from scipy.special import erf, erfc

from firedrake_roc.tracing.arrays import (
    Traced,
    apply_elementwise,
    apply_ufunc,
    follow,
    has_nodes,
    tracer_in,
    without_trace,
)
from firedrake_roc.tracing.formula import WHERE
from firedrake_roc.tracing.numbers import Number, formula_of, is_live, number, plain

# Each of the rest takes what the user's call takes, and raises TypeError if it cannot follow that.


def _is_nodal(given: Any) -> bool:
    return isinstance(given, Traced) and has_nodes(given.formula)


def _extreme(ufunc: np.ufunc, array: Any, axis: Any = None) -> Any:
    return apply_ufunc(ufunc, "reduce", (_as_array(array),), {"axis": axis})


def _as_array(given: Any, dtype: Any = float) -> Any:
    if np.dtype(dtype) != float:
        raise TypeError("the entries are no floats")
    return given if isinstance(given, Traced) else follow(np.array, (given,), {})


def _array(given: Any, dtype: Any = float) -> Any:
    return _as_array(given, dtype).copy()


def _sum(array: Any, axis: Any = None) -> Any:
    return _extreme(np.add, array, axis)


def _norm(array: Any, ord: Any = None, axis: Any = None) -> Any:
    array = _as_array(array)
    if ord == np.inf and array.ndim == 1:
        return abs(array).max()
    if ord not in (None, 2) or (ord and axis is None and array.ndim > 1):
        raise TypeError("it is another norm")
    return np.sqrt(_sum(array * array, axis))


def _clip(x: Any, a_min: Any = None, a_max: Any = None, **ends: Any) -> Any:
    a_min, a_max = ends.get("min", a_min), ends.get("max", a_max)
    x = x if a_min is None else np.maximum(x, a_min)
    return x if a_max is None else np.minimum(x, a_max)


def _interp(x: Any, xp: Any, fp: Any) -> Any:
    """Write a table as a sum of ramps."""
    result = fp[0]
    for left, right, before, after in zip(xp, xp[1:], fp, fp[1:]):
        if left == right:
            raise TypeError("the table has a jump")
        result = result + (after - before) * _clip((x - left) / (right - left), 0.0, 1.0)
    return result


def _dot(a: Any, b: Any) -> Any:
    """Write a combination of a matrix's columns as a sum of arrays, which a field can take."""
    if np.ndim(a) == np.ndim(b) == 1 and (_is_nodal(a) or _is_nodal(b)):
        return _sum(a * b)
    if np.ndim(a) != 2 or np.ndim(b) != 1:
        raise TypeError("it is another product")
    a = np.array(a) if isinstance(a, list) and not tracer_in(a) else _as_array(a)
    return reduce(np.add, (a[:, k] * b[k] for k in range(a.shape[1])))


def _linspace(start: Any, stop: Any, num: int = 50, endpoint: bool = True) -> Any:
    if np.ndim(start) or np.ndim(stop):
        raise TypeError("NumPy can follow it")
    return start + (stop - start) * np.linspace(0, 1, num, endpoint)


def _full(shape: Any, fill_value: Any, dtype: Any = float) -> Any:
    return _as_array(fill_value, dtype) * np.ones(shape)


def _where(condition: Any, x: Any, y: Any) -> Any:
    return apply_elementwise(WHERE, (condition, x, y), tracer_in((condition, x, y)))


def _mean(array: Any) -> Any:
    if not _is_nodal(array):
        raise TypeError("NumPy can follow it")
    return _sum(array) / array.size


def _copy_to(dst: Any, src: Any) -> None:
    dst[...] = src


_REWRITTEN: dict[Callable, Callable] = {
    np.array: _array,
    np.copy: _array,
    np.asarray: _as_array,
    np.max: partial(_extreme, np.maximum),
    np.amax: partial(_extreme, np.maximum),
    np.min: partial(_extreme, np.minimum),
    np.amin: partial(_extreme, np.minimum),
    np.ptp: lambda array: _extreme(np.maximum, array) - _extreme(np.minimum, array),
    np.sum: _sum,
    np.linalg.norm: _norm,
    np.clip: _clip,
    np.interp: _interp,
    np.dot: _dot,
    np.matmul: _dot,
    np.linspace: _linspace,
    np.full: _full,
    np.full_like: lambda like, value: _full(np.shape(like), value),
    np.where: _where,
    np.mean: _mean,
    np.any: partial(_extreme, np.logical_or),
    np.all: partial(_extreme, np.logical_and),
}
_CLIP = np.clip  # itself, and not its stand-in
# These make arrays that a function may fill with traced numbers.
BLANKS = (np.zeros, np.ones, np.empty, np.zeros_like, np.ones_like, np.empty_like)
# NumPy hands only arrays to `Traced`. These are also called with lists of traced numbers.
OF_LISTS = (
    *(each for each in _REWRITTEN if not isinstance(each, np.ufunc)),
    *(np.average, np.std, np.var, np.prod, np.cumsum, np.diff, np.trapezoid, np.polyval),
    *(np.concatenate, np.append, np.stack, np.hstack, np.vstack, np.column_stack),
    *(
        np.outer,
        np.diag,
        np.atleast_1d,
        np.ravel,
        np.squeeze,
        np.real,
        np.sort,
        np.argmin,
        np.argmax,
        np.searchsorted,
    ),
)


def in_numpy(function: Callable, args: tuple, options: dict) -> Any:
    """Call one of NumPy's functions. Its result has the plain call's values, and their trace."""
    plain_options = {key: without_trace(each) for key, each in options.items()}
    if function in BLANKS:
        return function(*without_trace(args), **plain_options)
    if function is np.copyto and not options:
        return _copy_to(*args)
    if (out := options.get("out")) is not None and function is _CLIP:
        _copy_to(out, in_numpy(function, args, {k: v for k, v in options.items() if k != "out"}))
        return out
    with suppress(TypeError, ValueError, AttributeError):
        if function in _REWRITTEN:
            result = _REWRITTEN[function](*args, **options)
            if _REWRITTEN[function] is _as_array or not (tracer := tracer_in(result)):
                return result
            value = function(*without_trace(args), **plain_options)
            if np.isscalar(value):
                return Number(value, as_number(result).formula, tracer)
            return Traced.of(value, result.formula, tracer, getattr(result, "rows", None))
    return follow(function, args, options)


def as_number(given: Any, tracer: Any = None) -> Any:
    """Return the traced number that something stands for, if any, and else the thing itself.

    That may be an array of one entry, or for a `tracer` an expression of Constants.
    """
    if isinstance(given, Traced) and given.size == 1 and given.formula is not None:
        return given[(0,) * given.ndim] if given.ndim else given.numbers().item()
    return tracer.number_for(given) if tracer and isinstance(given, ufl.classes.Expr) else given


_IN_MATH: dict[str, Callable] = {
    **{name: getattr(np, name) for name in "sqrt cbrt exp exp2 expm1 log1p log2 log10".split()},
    **{name: getattr(np, name) for name in "sin cos tan sinh cosh tanh".split()},
    **{name: getattr(np, name) for name in "fabs copysign radians degrees".split()},
    **{f"a{name}": getattr(np, f"arc{name}") for name in "sin cos tan tan2 sinh cosh tanh".split()},
    "pow": np.power,
    "erf": erf,
    "erfc": erfc,
    "log": lambda x, base=None: np.log(x) if base is None else np.log(x) / np.log(base),
    "hypot": lambda *sides: np.sqrt(sum(side * side for side in sides)),
}
IN_MATH = tuple(getattr(math, name) for name in _IN_MATH if hasattr(math, name))


def in_math(function: Callable, tracer: Any, *args: Any) -> Any:
    """Call one of the functions of ``math``."""
    args = tuple(as_number(each, tracer) for each in args)
    value = function(*map(plain, args))
    if not any(map(is_live, args)):
        return value
    return number(value, _IN_MATH[function.__name__](*map(formula_of, args)), tracer)


_IN_UFL = {"Ln": "log", "Erf": "erf"}


def in_ufl(name: str, value: float, operand: Number) -> Any:
    """Return the value of the UFL function whose class has a name, with its trace."""
    formula = _IN_MATH[_IN_UFL.get(name, name.lower())](formula_of(operand))
    return number(value, formula, operand.tracer)


def extreme(function: Callable, tracer: Any, *args: Any, **options: Any) -> Any:
    """Call Python's ``max`` or ``min``."""
    ufunc: Any = np.maximum if function is builtins.max else np.minimum
    if len(args) == 1 and isinstance(args[0], Traced) and args[0].ndim == 1 and not options:
        return _extreme(ufunc, args[0])
    items = list(args[0]) if len(args) == 1 else list(args)
    if not args or "key" in options or not all(isinstance(item, float | int) for item in items):
        return function(items, **options) if args else function()
    value = function([*map(plain, items)], **options)
    if not any(map(is_live, items)):
        return value
    # The ranks' local maxima have one formula.
    return number(value, reduce(ufunc, dict.fromkeys(map(formula_of, items))), tracer)
