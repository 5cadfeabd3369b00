"""How a traced number or array follows from others: a graph of NumPy's elementwise functions."""

import operator
from collections.abc import Callable, Iterable
from functools import partial
from typing import Any

import numpy as np
import ufl
from numpy.lib.mixins import NDArrayOperatorsMixin
from scipy.special import erf, erfc

# Each operation may round by this share, where NumPy takes another way. So many samples show it.
_NOISE, _NOISY_SAMPLES = 1e-11, 4


def _if_positive(base: Any, function: Callable[[Any], Any]) -> Any:
    return ufl.conditional(base > 0, function(ufl.conditional(base > 0, base, 1)), 0)


def _power(base: Any, exponent: Any) -> Any:
    """Return a power for which UFL asks no finer quadrature than for the float that it stands for.

    A reduced square of a norm can be negative by round-off. Its roots are then zero.
    """
    if isinstance(exponent, float) and exponent.is_integer():
        return base ** int(exponent) if exponent >= 0 else 1 / base ** int(-exponent)
    if exponent == 0.5:
        return _if_positive(base, ufl.sqrt)
    if isinstance(base, float) and base <= 0:
        return base**exponent if base else 0.0
    if isinstance(base, float) or (isinstance(exponent, float) and exponent < 0):
        return ufl.exp(exponent * ufl.ln(base))
    return _if_positive(base, lambda positive: ufl.exp(exponent * ufl.ln(positive)))


def _indicator(compare: Callable, left: Any, right: Any) -> Any:
    return ufl.conditional(compare(left, right), 1, 0)


# The functions that a graph is made of.
_IN_UFL: dict[Any, Callable] = {
    np.add: operator.add,
    np.subtract: operator.sub,
    np.multiply: operator.mul,
    np.divide: operator.truediv,
    np.power: _power,
    np.maximum: ufl.max_value,
    np.minimum: ufl.min_value,
    np.arctan2: ufl.atan2,
    np.absolute: abs,
    np.sign: ufl.sign,
    np.sqrt: lambda x: _power(x, 0.5),
    np.exp: ufl.exp,
    np.log: ufl.ln,
    erf: lambda x: ufl.erf(0.5 * (x + x)),  # UFL takes a bare Constant for a complex literal
    erfc: lambda x: 1 - ufl.erf(0.5 * (x + x)),
    np.log1p: lambda x: ufl.ln(1 + x),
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
# Those that give or take the truth values of a field's nodes, which are 0 and 1.
_COMPARISONS = {
    np.less: ufl.lt,
    np.less_equal: ufl.le,
    np.greater: ufl.gt,
    np.greater_equal: ufl.ge,
    np.equal: ufl.eq,
    np.not_equal: ufl.ne,
}
ON_MASKS: dict[Any, Callable] = {
    **{ufunc: partial(_indicator, compare) for ufunc, compare in _COMPARISONS.items()},
    **dict.fromkeys((np.logical_and, np.bitwise_and), operator.mul),
    **dict.fromkeys((np.logical_or, np.bitwise_or), ufl.max_value),
    **dict.fromkeys((np.logical_not, np.invert), lambda mask: 1 - mask),
    (WHERE := np.where): lambda mask, yes, no: ufl.conditional(ufl.gt(mask, 0.5), yes, no),
}
# Those that are written in terms of them.
_REWRITTEN: dict[Any, Callable] = {
    np.negative: lambda x: -1.0 * x,
    np.positive: lambda x: x,
    np.conjugate: lambda x: x,
    np.fabs: abs,
    np.fmax: np.maximum,
    np.fmin: np.minimum,
    np.float_power: np.power,
    np.square: lambda x: x * x,
    np.reciprocal: lambda x: 1.0 / x,
    np.cbrt: lambda x: np.sign(x) * abs(x) ** (1 / 3),
    np.hypot: lambda x, y: np.sqrt(x * x + y * y),
    np.copysign: lambda x, y: abs(x) * np.sign(y),
    np.exp2: lambda x: 2.0**x,
    np.expm1: lambda x: 2.0 * np.exp(x / 2) * np.sinh(x / 2),  # without cancellation near zero
    np.log2: lambda x: np.log(x) / np.log(2),
    np.log10: lambda x: np.log(x) / np.log(10),
    np.arcsinh: lambda x: np.log(x + np.sqrt(x * x + 1.0)),
    np.arccosh: lambda x: np.log(x + np.sqrt(x * x - 1.0)),
    np.arctanh: lambda x: 0.5 * np.log((1.0 + x) / (1.0 - x)),
    np.radians: lambda x: np.pi / 180 * x,
    np.deg2rad: lambda x: np.pi / 180 * x,
    np.degrees: lambda x: 180 / np.pi * x,
    np.rad2deg: lambda x: 180 / np.pi * x,
}


def is_followed(function: Any) -> bool:
    """Return whether a formula can apply a ufunc."""
    return function in _IN_UFL or function in _REWRITTEN


def _boxed(operand: Any) -> np.ndarray:
    """Return an array of objects, so that NumPy does not hand a call back to a `Formula`."""
    if isinstance(operand, np.ndarray):
        return operand.astype(object)
    box = np.empty((), dtype=object)
    box[()] = operand
    return box


def elementwise(function: Callable, *operands: Any) -> Any:
    """Apply a function of scalars to arrays of formulas and floats."""
    return np.frompyfunc(function, len(operands), 1)(*map(_boxed, operands))


class Formula(NDArrayOperatorsMixin):
    """A leaf, or a function of other formulas and of floats. It computes as a number does.

    What it cannot follow, such as a comparison, raises TypeError.

    Attributes
    ----------
    leaf
        What a leaf stands for: a parameter's index, a measurement's line, or an array's values.
    symbol, length
        The Constant that holds its value, if any, and the operations that lead to it from those.
    is_measured, is_local
        Whether it follows from more than parameters, and from a reduction over one rank's nodes.
    is_share
        Whether it is a sum over nodes, of which this rank has its own share alone.
    is_array
        Whether an array is among its leaves.
    step
        That of the last measurement in it.
    """

    def __init__(self, function: Any = None, operands: tuple = (), leaf: Any = None) -> None:
        inner = [each for each in operands if isinstance(each, Formula)]
        self.function, self.operands, self.leaf = function, operands, leaf
        self.symbol: Any = None
        self.length: int = bool(function) + sum(each.length for each in inner)
        self.is_measured: bool = any(each.is_measured for each in inner)
        self.step: int = max((each.step for each in inner), default=0)
        self.is_share = False
        self.is_array: bool = any(each.is_array for each in inner)
        self.is_local: bool = any(each.is_local for each in inner)

    @classmethod
    def held_by(cls, symbol: Any, leaf: Any, is_measured: bool = True) -> "Formula":
        """Return a leaf whose value a Constant holds."""
        formula = cls(leaf=leaf)
        formula.symbol, formula.is_measured = symbol, is_measured
        formula.step = leaf.step if is_measured else 0
        return formula

    def __array_ufunc__(self, ufunc: np.ufunc, method: str, *operands: Any, **options: Any) -> Any:
        options.pop("out", None)  # as a number does, it gives a new object for ``+=``
        if method != "__call__" or options or not is_followed(ufunc):
            return NotImplemented
        if any(isinstance(each, np.ndarray) for each in operands):
            return elementwise(ufunc, *operands)
        if ufunc in _REWRITTEN:
            return _REWRITTEN[ufunc](*operands)
        return Formula(ufunc, tuple(o if isinstance(o, Formula) else float(o) for o in operands))

    __eq__, __ne__, __hash__ = object.__eq__, object.__ne__, object.__hash__  # type: ignore[assignment]

    def __bool__(self) -> bool:
        raise TypeError("a formula is neither true nor false")

    # NumPy calls these on arrays of objects.

    def conjugate(self) -> "Formula":
        """Return itself."""
        return self

    def sqrt(self) -> "Formula":
        """Return its square root."""
        return np.sqrt(self)


def _nowhere(formula: Formula) -> bool:
    return False


def in_order(roots: Iterable[Any], stops: Callable[[Formula], bool] = _nowhere) -> list[Formula]:
    """Return the formulas that some are made of, operands first. It does not look into `stops`."""
    found: dict[Formula, None] = {}
    waiting = [(root, False) for root in roots if isinstance(root, Formula)][::-1]
    while waiting:
        formula, is_ready = waiting.pop()
        if is_ready or stops(formula):
            found.setdefault(formula)
        elif formula not in found:
            waiting.append((formula, True))
            waiting += [(o, False) for o in formula.operands[::-1] if isinstance(o, Formula)]
    return list(found)


def _call(function: Any, *operands: Any) -> Any:
    return function(*operands)


def evaluated(
    root: Any,
    value_of: Callable[[Formula], Any],
    apply: Callable = _call,
    stops: Callable[[Formula], bool] = _nowhere,
) -> Any:
    """Return a formula's value, given those of its leaves and of what it `stops` at."""
    values: dict[Formula, Any] = {}
    for formula in in_order([root], stops):
        if formula.function is None or stops(formula):
            values[formula] = value_of(formula)
        else:
            operands = (values[o] if isinstance(o, Formula) else o for o in formula.operands)
            with np.errstate(all="ignore"):
                values[formula] = apply(formula.function, *operands)
    return values[root] if isinstance(root, Formula) else root


def has_symbol(formula: Formula) -> bool:
    """Return whether a Constant holds a formula's value."""
    return formula.symbol is not None


def values_with_noise(roots: list, value_of: Callable, stops: Callable[[Formula], bool]) -> list:
    """Return arrays with each scalar formula's value, and then as round-off might leave it."""
    rng, values = np.random.default_rng(0), dict[Formula, np.ndarray]()
    with np.errstate(all="ignore"):
        for formula in in_order(roots, stops):
            if formula.function is None or stops(formula):
                value = value_of(formula)
            else:
                value = formula.function(*(values.get(o, o) for o in formula.operands))
            values[formula] = value * (1 + np.append(0, rng.normal(0, _NOISE, _NOISY_SAMPLES)))
    return [
        values.get(root, np.full(1, root) if isinstance(root, float) else None) for root in roots
    ]


def is_near(noisy: np.ndarray, value: float) -> bool:
    """Return whether a formula's values with noise bear out the value that Python has computed."""
    slack = 10 * np.nan_to_num(np.abs(noisy - noisy[0]), nan=np.inf).max()
    return bool(
        np.isclose(noisy[0], value, 0, slack if np.isfinite(noisy[0]) else 0, equal_nan=True)
    )


def _in_ufl(function: Any, *operands: Any) -> Any:
    return (_IN_UFL.get(function) or ON_MASKS[function])(*operands)


def in_ufl(root: Any, expression_of: Callable[[Formula], Any] | None = None) -> Any:
    """Return a formula in UFL, given the expression of each leaf that no Constant holds."""

    def known(formula: Formula) -> Any:
        return (
            expression_of(formula) if expression_of and not has_symbol(formula) else formula.symbol
        )

    return evaluated(root, known, _in_ufl, has_symbol)
