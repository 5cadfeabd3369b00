"""Floats that remember how they follow from assembled numbers, as pyadjoint's ``AdjFloat`` does."""

import numbers
import operator
from collections.abc import Callable
from typing import Any, Protocol

import firedrake as fd
import numpy as np
import ufl

# Operations in one expression. A sum over all passes would grow without end, so a Constant then
# takes its place.
_LONGEST = 32


class Tracer(Protocol):
    """The run that a number belongs to."""

    is_running: bool

    def constant_for(self, expression: Any, value: float) -> fd.Constant:
        """Record the line that gives a new Constant an expression's value."""


def _power(base: Any, exponent: Any) -> Any:
    """Return a power. A reduced square of a norm can be negative by round-off, and then is zero."""
    if isinstance(exponent, float) and exponent > 0 and not exponent.is_integer():
        return ufl.conditional(base > 0, ufl.conditional(base > 0, base, 1) ** exponent, 0)
    return base**exponent


def _sqrt(operand: Any) -> Any:
    return _power(operand, 0.5)


_IN_UFL: dict[Any, Callable] = {
    np.add: operator.add,
    np.subtract: operator.sub,
    np.multiply: operator.mul,
    np.divide: operator.truediv,
    np.power: _power,
    np.negative: operator.neg,
    np.positive: lambda x: x,
    np.absolute: abs,
    np.fabs: abs,
    np.square: lambda x: x * x,
    np.sqrt: _sqrt,
    np.maximum: ufl.max_value,
    np.minimum: ufl.min_value,
    np.exp: ufl.exp,
    np.expm1: lambda x: ufl.exp(x) - 1,
    np.log: ufl.ln,
    np.log1p: lambda x: ufl.ln(1 + x),
    np.log2: lambda x: ufl.ln(x) / np.log(2),
    np.log10: lambda x: ufl.ln(x) / np.log(10),
    np.hypot: lambda x, y: _sqrt(x * x + y * y),
    np.sign: ufl.sign,
    np.arctan2: ufl.atan2,
    np.arcsinh: lambda x: ufl.ln(x + ufl.sqrt(x * x + 1)),
    np.sin: ufl.sin,
    np.cos: ufl.cos,
    np.tan: ufl.tan,
    np.sinh: ufl.sinh,
    np.cosh: ufl.cosh,
    np.tanh: ufl.tanh,
    np.arcsin: ufl.asin,
    np.arccos: ufl.acos,
    np.arctan: ufl.atan,
}


def _plain(operand: Any) -> Any:
    return np.float64(float(operand)) if isinstance(operand, Number) else operand


def _traced(in_ufl: Callable, value: Any, operands: tuple) -> Any:
    """Return the value of an operation on scalars, as a `Number` if any of those is a live one."""
    live = [each for each in operands if isinstance(each, Number) and each.tracer.is_running]
    if not live:
        return value
    terms = [o.expression if any(o is each for each in live) else float(o) for o in operands]
    expression, length = in_ufl(*terms), 1 + sum(each.length for each in live)
    if isinstance(expression, (float, ufl.classes.ScalarValue, ufl.classes.Zero)):
        return value
    result = Number(value, expression, live[0].tracer, length)
    if length > _LONGEST:
        result.constant()
    return result


def _arithmetic(ufunc: np.ufunc, method: Callable, is_reflected: bool = False) -> Callable:
    def apply(self: "Number", other: Any) -> Any:
        if not isinstance(other, (numbers.Number, np.generic, np.ndarray, list, tuple)):
            return NotImplemented  # so that UFL gets the number itself, which NumPy would not pass
        operands = (other, self) if is_reflected else (self, other)
        value = method(*map(_plain, operands))
        return (
            _traced(_IN_UFL[ufunc], value, operands) if isinstance(other, numbers.Real) else value
        )

    return apply


class Number(np.float64):
    """What ``assemble`` returns within a function. To the function it is the usual float.

    Attributes
    ----------
    expression, length
        Its value in UFL, in terms of Constants that never change, and the operations in that.
    tracer
        Its run. Once that has ended, it is a plain number.
    """

    expression: Any
    length: int
    tracer: Tracer

    def __new__(cls, value: Any, expression: Any, tracer: Tracer, length: int = 0) -> "Number":
        """Return a number with its expression."""
        self: Any = super().__new__(cls, float(value))
        self.expression, self.tracer, self.length = expression, tracer, length
        return self

    def constant(self) -> fd.Constant:
        """Return a Constant that holds its value."""
        if not isinstance(self.expression, fd.Constant):
            self.expression, self.length = self.tracer.constant_for(self.expression, float(self)), 0
        return self.expression

    def symbol(self) -> Any:
        """Return what stands for it in UFL. That negates whatever it subtracts, at no cost."""
        operands = self.expression.ufl_operands
        is_product = isinstance(self.expression, ufl.classes.Product)
        is_negated = is_product and operands[0] == -1 and isinstance(operands[1], fd.Constant)
        return self.expression if is_negated else self.constant()

    def applied(self, function: Callable[[Any], Any]) -> Any:
        """Return one of UFL's functions of it, such as ``sqrt``."""

        def in_ufl(operand: Any) -> Any:
            result = function(operand)
            return _sqrt(operand) if isinstance(result, ufl.classes.Sqrt) else result

        return _traced(in_ufl, function(float(self)), (self,))

    def __array_ufunc__(self, ufunc: np.ufunc, method: str, *operands: Any, **options: Any) -> Any:
        value = getattr(ufunc, method)(*map(_plain, operands), **options)
        is_scalar = isinstance(value, float) and not any(map(np.ndim, operands))
        if is_scalar and method == "__call__" and ufunc in _IN_UFL:
            return _traced(_IN_UFL[ufunc], value, operands)
        return value

    __add__ = _arithmetic(np.add, operator.add)
    __radd__ = _arithmetic(np.add, operator.add, True)
    __sub__ = _arithmetic(np.subtract, operator.sub)
    __rsub__ = _arithmetic(np.subtract, operator.sub, True)
    __mul__ = _arithmetic(np.multiply, operator.mul)
    __rmul__ = _arithmetic(np.multiply, operator.mul, True)
    __truediv__ = _arithmetic(np.divide, operator.truediv)
    __rtruediv__ = _arithmetic(np.divide, operator.truediv, True)
    __pow__ = _arithmetic(np.power, operator.pow)
    __rpow__ = _arithmetic(np.power, operator.pow, True)

    def __neg__(self) -> Any:
        return np.negative(self)

    def __pos__(self) -> Any:
        return self

    def __abs__(self) -> Any:
        return np.absolute(self)

    def __copy__(self) -> "Number":
        return self

    def __deepcopy__(self, memo: Any) -> "Number":
        return self

    def __reduce_ex__(self, protocol: Any) -> Any:
        return _plain(self).__reduce_ex__(protocol)

    def __repr__(self) -> str:
        return repr(_plain(self))
