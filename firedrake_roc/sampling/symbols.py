"""One vector for all the numbers that kernels share: parameters and other constants."""

from collections.abc import Callable
from functools import cached_property
from itertools import takewhile, zip_longest
from typing import Any

import firedrake as fd
import numpy as np
import ufl
from ufl.algorithms import expand_derivatives, extract_type

from firedrake_roc.backend.arrays import owned
from firedrake_roc.sampling.separation import ONE
from firedrake_roc.script.script import Script
from firedrake_roc.statement.expressions import data_of, is_uniform, shaped


def value_size(item: Any) -> int:
    """Return the number of components of an expression."""
    return int(np.prod(item.ufl_shape))


def unpack(items: list, entry: Callable[[int], Any]) -> dict:
    """Map terminals to consecutive entries of a flat vector."""
    mapping, start = {}, 0
    for item in items:
        mapping[item] = shaped([entry(start + i) for i in range(value_size(item))], item.ufl_shape)
        start += value_size(item)
    return mapping


def _real_powers(expression: Any) -> Any:
    """Rewrite (-1)**n, whose derivative would take the logarithm of -1, as a cosine."""
    mapping = {}
    for power in extract_type(expression, ufl.classes.Power):
        base, exponent = power.ufl_operands
        if isinstance(base, ufl.classes.ScalarValue) and float(base) < 0:
            mapping[power] = (-float(base)) ** exponent * ufl.cos(ufl.pi * exponent)
    return ufl.replace(expression, mapping) if mapping else expression


class Symbols:
    """The vector (parameters and clocks, a direction for them, other constants), and the thetas."""

    def __init__(self, script: Script) -> None:
        self._parameters = script.parameters + script.clocks
        self._p = sum(map(value_size, self._parameters))
        self._fixed = [c for c in script.data if is_uniform(c) and not script.is_parameter(c)]
        self.constants = np.concatenate([[], *(owned(c).ravel() for c in self._fixed)])
        self.vector = fd.Constant(np.zeros(2 * self._p + len(self.constants)))
        self.thetas = {ONE: 0}
        self._distance = fd.Function(fd.FunctionSpace(script.mesh, "R", 0))

    def start_of(self, clock: Any) -> int:
        """Return where a clock lies in the vector."""
        before = takewhile(lambda item: item is not clock, self._parameters)
        return sum(map(value_size, before))

    def theta(self, expression: Any) -> int:
        """Return the number of a weight theta(mu), which is registered if it is new."""
        return self.thetas.setdefault(expression, len(self.thetas))

    def values(self, values: np.ndarray) -> np.ndarray:
        """Return the vector at given values of the parameters and clocks."""
        return np.concatenate([values, np.zeros(self._p), self.constants])

    @cached_property
    def _entries(self) -> dict:
        mapping = unpack(self._parameters, lambda i: self.vector[i])
        return mapping | unpack(self._fixed, lambda i: self.vector[2 * self._p + i])

    def substitute(self, expression: Any) -> Any:
        """Rewrite an expression or a form in terms of the vector."""
        own = (item for item in data_of(expression) if item in self._entries)
        return ufl.replace(expression, {item: self._entries[item] for item in own})

    def _moved(self, vector: Any, direction: list) -> Any:
        pairs = zip_longest(vector, direction, fillvalue=0)
        return ufl.as_vector([x + self._distance * d for x, d in pairs])

    def _slope(self, expression: Any, vector: Any, moved: Any) -> Any:
        t, shifted = self._distance, ufl.replace(_real_powers(expression), {vector: moved})
        slope = ufl.derivative(shifted, t, ufl.as_ufl(1))
        return ufl.replace(expand_derivatives(slope), {t: ufl.zero()})

    def derivative(self, expression: Any, vector: Any, direction: list) -> Any:
        """Differentiate along a direction in the leading entries of a vector Constant."""
        return self._slope(expression, vector, self._moved(vector, direction))

    @cached_property
    def _along_direction(self) -> Any:
        return self._moved(self.vector, [self.vector[self._p + i] for i in range(self._p)])

    def tangent(self, expression: Any) -> Any:
        """Differentiate a substituted expression along the vector's direction."""
        return self._slope(expression, self.vector, self._along_direction)
