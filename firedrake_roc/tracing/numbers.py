"""Floats that remember how they were computed, as pyadjoint's ``AdjFloat`` does."""

import math
import numbers
import operator
import sys
from collections.abc import Callable
from typing import Any, Protocol

import firedrake as fd
import numpy as np
import ufl

from firedrake_roc.backend.calls import present_listener, unheard
from firedrake_roc.statement.expressions import value_of
from firedrake_roc.tracing.formula import (
    Formula,
    has_symbol,
    in_order,
    in_ufl,
    is_followed,
    is_near,
    values_with_noise,
)

# Operations in one UFL expression. A sum over all passes would grow without end, so a Constant then
# takes its place.
LONGEST = 32

_GUARDS = (
    *(np.less, np.less_equal, np.greater, np.greater_equal, np.equal, np.not_equal),
    *(np.floor, np.ceil, np.trunc, np.rint, np.floor_divide),
)


class Tracer(Protocol):
    """The run that a number belongs to.

    Attributes
    ----------
    longest
        The most operations that a number may have before a line gives it a Constant.
    sent
        The formulas of the local maxima that have been pickled, as ``comm.allreduce`` does.
    """

    is_running: bool
    longest: int
    sent: list[Formula]

    def constant_for(self, expression: Any, value: float) -> fd.Constant:
        """Record the line that gives a new Constant an expression's value."""

    def note_guard(self, function: np.ufunc, operands: tuple, outcome: Any) -> None:
        """Note that Python has a truth value or an integer, from some formulas and floats."""

    def note_loss(self, what: str) -> None:
        """Note that something has given a plain number for a traced one."""

    def on_arrays(self, ufunc: np.ufunc, method: str, operands: tuple, options: dict) -> Any:
        """Apply a ufunc to operands among which there are arrays."""


def plain(operand: Any) -> Any:
    """Return a number without its trace, and anything else as it is."""
    return operand.kind(float.__float__(operand)) if isinstance(operand, Number) else operand


def is_live(operand: Any) -> bool:
    """Return whether something is a traced number whose run goes on."""
    return isinstance(operand, Number) and operand.tracer.is_running


def held_value(formula: Formula) -> float:
    """Return the value of a formula that a Constant holds."""
    with unheard():
        return value_of(formula.symbol).item()


def formula_of(operand: Any) -> Formula | float:
    """Return a live number's formula, and any other scalar as a float."""
    return operand.formula if is_live(operand) else float(plain(operand))


def constant_of(formula: Formula, tracer: Tracer) -> Any:
    """Return a Constant that holds a scalar formula's value."""
    (noisy,) = values_with_noise([formula], held_value, has_symbol)
    return Number(noisy[0], formula, tracer).constant()


def number(value: Any, formula: Any, tracer: Tracer) -> Any:
    """Return a value with its formula, unless that is a plain float."""
    if not isinstance(formula, Formula):
        return value
    result = Number(value, formula, tracer)
    if formula.length > tracer.longest:
        result.constant()
    return result


def traced(function: Callable, value: Any, operands: tuple) -> Any:
    """Return the value of a ufunc of scalars, as a `Number` if any of those is a live one."""
    if not (tracer := next((each.tracer for each in operands if is_live(each)), None)):
        return value
    formulas = tuple(map(formula_of, operands))
    if function in _GUARDS:
        tracer.note_guard(function, formulas, value)
    elif function is np.add and formulas[0] is formulas[1] and any(o.is_received for o in operands):
        # As comm.allreduce adds up the ranks' shares. Their formula stands for the whole sum.
        return Number(value, formulas[0], tracer) if getattr(formulas[0], "is_share", 0) else value
    elif function is np.remainder:
        return number(value, formulas[0] - (operands[0] // operands[1]) * formulas[1], tracer)
    elif is_followed(function) and isinstance(value, float):
        return number(value, function(*formulas), tracer)
    elif isinstance(value, numbers.Number):
        tracer.note_loss(function.__name__)
    return value


def _operator(ufunc: np.ufunc, method: Callable, is_reflected: bool = False) -> Callable:
    def apply(self: "Number", *others: Any) -> Any:
        operands = (*others, self) if is_reflected else (self, *others)
        if all(isinstance(other, numbers.Real | np.bool_) for other in others):
            return traced(ufunc, method(*map(plain, operands)), operands)
        if isinstance(others[0], np.ndarray):
            return ufunc(*operands)
        if isinstance(others[0], numbers.Number):
            self.tracer.note_loss("a complex number")
            return method(*map(plain, operands))
        return NotImplemented  # so that UFL gets the number itself, which NumPy would not pass

    return apply


def _received(place: int, value: float) -> Any:
    """Unpickle another rank's reduction of nodal values, as ``comm.allreduce`` does.

    Each rank has pickled its own before, and all in the same order. So the place in that order
    gives this rank's formula for it, which stands for the reduction over all ranks.
    """
    tracer = present_listener()
    is_known = tracer is not None and place < len(tracer.sent)
    if not is_known:
        return np.float64(value)
    received = Number(value, tracer.sent[place], tracer)
    received.is_received = True
    return received


class Number(np.float64):
    """A parameter, an assembled number, or what follows from those. To a function it is a float.

    Attributes
    ----------
    formula
        How it was computed.
    kind
        Whether the function would have had Python's float in its place, or NumPy's.
    tracer
        Its run. Once that has ended, it is a plain number.
    """

    formula: Formula
    tracer: Tracer
    kind: type
    is_received = False  # from another rank

    def __new__(cls, value: Any, formula: Any = None, tracer: Any = None) -> Any:
        """Return a number with its formula. Code that calls ``type(number)(x)`` gets a float."""
        if formula is None:
            return float(value)
        self: Any = super().__new__(cls, plain(value))
        self.formula, self.tracer = formula, tracer
        self.kind = float if type(plain(value)) in (float, int) else np.float64
        return self

    def constant(self) -> Any:
        """Return a Constant that holds its value. The first call records a line that gives it that.

        A long formula is cut into parts, with a Constant and a line each.
        """
        value = float.__float__(self)
        for part in in_order([self.formula], has_symbol):
            if has_symbol(part):
                continue
            part.length = 1 + sum(o.length for o in part.operands if isinstance(o, Formula))
            if part is self.formula or part.length > LONGEST:
                (noisy,) = values_with_noise([part], held_value, has_symbol)
                own = value if part is self.formula and not part.is_local else noisy[0]
                expression = in_ufl(part)
                if not is_near(noisy, own):
                    self.tracer.note_loss("a function of NumPy's that is not followed in this case")
                    expression = own
                part.symbol = self.tracer.constant_for(ufl.as_ufl(expression), float(own))
                part.length = 0
        return self.formula.symbol

    def symbol(self) -> Any:
        """Return what stands for it in UFL: its `constant`, unless it is minus a Constant.

        UFL writes ``u - x`` as ``u + (-x)``, and that is to need no line of its own.
        """
        formula = self.formula
        is_negated = formula.function is np.multiply and formula.operands[0] == -1
        if is_negated and not has_symbol(formula) and has_symbol(formula.operands[1]):
            return in_ufl(formula)
        return self.constant()

    def __array_ufunc__(self, ufunc: np.ufunc, method: str, *operands: Any, **options: Any) -> Any:
        if method != "__call__" or options or not all(map(np.isscalar, operands)):
            return self.tracer.on_arrays(ufunc, method, operands, options)
        return traced(ufunc, ufunc(*map(plain, operands)), operands)

    __add__, __radd__ = _operator(np.add, operator.add), _operator(np.add, operator.add, True)
    __sub__ = _operator(np.subtract, operator.sub)
    __rsub__ = _operator(np.subtract, operator.sub, True)
    __mul__ = _operator(np.multiply, operator.mul)
    __rmul__ = _operator(np.multiply, operator.mul, True)
    __truediv__ = _operator(np.divide, operator.truediv)
    __rtruediv__ = _operator(np.divide, operator.truediv, True)
    __pow__, __rpow__ = _operator(np.power, operator.pow), _operator(np.power, operator.pow, True)
    __mod__ = _operator(np.remainder, operator.mod)
    __rmod__ = _operator(np.remainder, operator.mod, True)
    __neg__, __abs__ = _operator(np.negative, operator.neg), _operator(np.absolute, abs)
    __pos__ = _operator(np.positive, operator.pos)

    # Python gets plain answers to these, and the tracer notes each.
    __lt__, __le__ = _operator(np.less, operator.lt), _operator(np.less_equal, operator.le)
    __gt__, __ge__ = _operator(np.greater, operator.gt), _operator(np.greater_equal, operator.ge)
    _equals, __ne__ = _operator(np.equal, operator.eq), _operator(np.not_equal, operator.ne)
    __floordiv__ = _operator(np.floor_divide, operator.floordiv)
    __rfloordiv__ = _operator(np.floor_divide, operator.floordiv, True)
    __int__ = __trunc__ = _operator(np.trunc, int)
    __floor__, __ceil__ = _operator(np.floor, math.floor), _operator(np.ceil, math.ceil)
    __hash__ = np.float64.__hash__

    def __eq__(self, other: Any) -> Any:
        # UFL drops a term that is 0 and a factor that is 1, which one run's values must not decide.
        is_symbol = sys._getframe(1).f_globals.get("__package__") == "ufl" and is_live(self)
        return False if is_symbol else self._equals(other)

    def __bool__(self) -> bool:
        return bool(self != 0)

    def __round__(self, digits: Any = None) -> Any:  # type: ignore[override]
        if digits is None:
            np.rint(self)  # which notes the guard
        else:
            self.tracer.note_loss("round")
        return round(plain(self), digits)

    def _itself(self, *_: Any) -> "Number":
        return self

    item = conjugate = copy = __copy__ = __deepcopy__ = _itself  # type: ignore[assignment]
    real = property(_itself)  # type: ignore[assignment]

    def __reduce_ex__(self, protocol: Any) -> Any:
        if not (is_live(self) and self.formula.is_local):
            return type(value := plain(self)), (float(value),)
        if self.formula not in (sent := self.tracer.sent):
            sent.append(self.formula)
        return _received, (sent.index(self.formula), float.__float__(self))

    def __repr__(self) -> str:
        return repr(plain(self))
