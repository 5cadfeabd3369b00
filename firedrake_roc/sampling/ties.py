"""Fixed conditions that round-off decides, as ``x + y < 1`` at a quadrature point on that line.

The outcome there depends on how a kernel was compiled. So Firedrake decides once, and our kernels,
exported ones too, read its decisions as data.
"""

from collections.abc import Callable
from functools import cache
from typing import Any, NamedTuple

import firedrake as fd
import numpy as np
import ufl
from ufl import classes
from ufl.algorithms import extract_type

from firedrake_roc.backend.arrays import owned, writable
from firedrake_roc.backend.elements import (
    discontinuous_element,
    is_pointwise,
    is_vertex_space,
    scalar_element,
)
from firedrake_roc.backend.forms import assembler
from firedrake_roc.statement.expressions import data_of, is_uniform, shaped

# A condition is tied where a change of its data by this share turns it: some thousand round-offs.
_NUDGE = 1e-12


class _Condition(NamedTuple):
    """A condition, and the side of an interior facet that it is read on: "+", "-" or none."""

    test: Any
    side: str

    def indicator(self, mapping: dict | None = None) -> Any:
        """Return 1 where it holds and 0 elsewhere, with some terminals replaced."""
        value = ufl.replace(ufl.conditional(self.test, 1.0, 0.0), mapping or {})
        return value(self.side) if self.side else value


def _with_conditions(expression: Any, change: Callable[[_Condition], Any]) -> Any:
    """Return an expression in which `change` has replaced the conditions that it gives one for."""

    @cache
    def visit(o: Any, side: str) -> Any:
        if isinstance(o, classes.Condition) and (new := change(_Condition(o, side))) is not None:
            return new
        side = o.side() if isinstance(o, classes.Restricted) else side
        operands = [visit(operand, side) for operand in o.ufl_operands]
        is_same = all(new is old for new, old in zip(operands, o.ufl_operands))
        return o if is_same else o._ufl_expr_reconstruct_(*operands)

    # A sum of a thousand terms is too deep to visit, and mostly has no condition.
    return visit(expression, "") if extract_type(expression, classes.Condition) else expression


def _computed_terminals(test: Any) -> list:
    """Return what kernels compute with round-off: the position, and fields that vary in a cell."""
    fields = (f for f in data_of(test) if not is_uniform(f))
    varying = [f for f in fields if np.any(f.ufl_element().embedded_superdegree)]
    return [*extract_type(test, classes.SpatialCoordinate), *varying]


def _quadrature_element(mesh: Any, measure: ufl.Measure) -> Any:
    """Return an element with a node at each quadrature point, or None if Firedrake has none."""
    cell, metadata = mesh.ufl_cell(), measure.metadata()
    degree, scheme = metadata["quadrature_degree"], metadata.get("quadrature_rule") or "default"
    is_cell = measure.integral_type() == "cell"
    if not isinstance(scheme, str):
        return None
    if cell == ufl.hexahedron:  # the nodes of "DQ" are Gauss points
        return discontinuous_element(cell, degree // 2) if is_cell and scheme == "default" else None
    if mesh.extruded and not is_cell:
        return None
    family = "Quadrature" if is_cell else "Boundary Quadrature"
    return fd.FiniteElement(family, cell, degree, quad_scheme=scheme)


class Ties:
    """Puts Firedrake's decisions in place of conditions. It is collective.

    Parameters
    ----------
    mesh
        A mesh that does not move.
    varies
        Tells whether a Constant or a Function may change between solves.
    """

    def __init__(self, mesh: Any, varies: Callable[[Any], bool]) -> None:
        self._mesh, self._varies = mesh, varies
        self._at_nodes: dict[tuple, Any] = {}

    def _is_candidate(self, condition: _Condition) -> bool:
        is_fixed = not any(map(self._varies, data_of(condition.test)))
        return is_fixed and bool(_computed_terminals(condition.test))

    def _candidates(self, expression: Any) -> list[_Condition]:
        found: dict[_Condition, None] = {}

        def note(condition: _Condition) -> Any:
            if not self._is_candidate(condition):
                return None
            found[condition] = None
            return condition.test  # its parts need no visit

        _with_conditions(expression, note)
        return list(found)

    def _nudge(self, terminal: Any) -> Any:
        """Return a small change of the position or of a field, in no special direction."""
        field = terminal if isinstance(terminal, fd.Function) else self._mesh.coordinates
        sizes = [np.abs(owned(part)).max(initial=0) for part in field.subfunctions]
        size = np.max(self._mesh.comm.allgather(sizes))
        direction = np.sqrt(np.arange(np.prod(terminal.ufl_shape, dtype=int)) + np.pi)
        return shaped([*map(fd.Constant, _NUDGE * size * direction)], terminal.ufl_shape)

    def _tied(self, conditions: list[_Condition], measure: ufl.Measure) -> list[_Condition]:
        """Return those that a nudge turns at some quadrature point."""
        terminals = dict.fromkeys(t for c in conditions for t in _computed_terminals(c.test))
        nudges = {terminal: self._nudge(terminal) for terminal in terminals}
        up, down = ({t: t + sign * nudge for t, nudge in nudges.items()} for sign in (1, -1))
        turns = ufl.as_vector([abs(c.indicator(up) - c.indicator(down)) for c in conditions])
        weights = fd.Constant(np.ones(len(conditions)))  # so that one kernel serves for each
        total = assembler(ufl.dot(weights, turns) * measure, None)

        def is_tied(k: int) -> bool:
            writable(weights)[:] = np.arange(len(conditions)) == k
            return total() != 0

        return [c for k, c in enumerate(conditions) if is_tied(k)] if total() else []

    def _space(self, condition: _Condition, measure: ufl.Measure) -> Any:
        """Return a space that can hold a condition's outcome at each point, or None."""
        metadata = measure.metadata()
        fields = (part for f in data_of(condition.test) for part in f.subfunctions)
        is_nodal = (metadata.get("quadrature_rule"), metadata["quadrature_degree"]) == ("KMV", 1)
        if is_nodal and all(is_uniform(f) or is_vertex_space(f.function_space()) for f in fields):
            return fd.FunctionSpace(self._mesh, "CG", 1)  # a nodal term stays one
        element = _quadrature_element(self._mesh, measure)
        return element and fd.FunctionSpace(self._mesh, element)

    def _decided(self, condition: _Condition, measure: ufl.Measure) -> Any:
        """Return a condition that reads what ``assemble`` decides, or None if no space holds it."""
        if (space := self._space(condition, measure)) is None:
            return None
        is_interior = measure.integral_type().startswith("interior")
        test, outcome = fd.TestFunction(space), fd.Function(space)
        test = test(condition.side or "+") if is_interior else test
        shares = fd.assemble(condition.indicator() * test * measure)
        weights = fd.assemble(test * measure)
        writable(outcome)[:] = np.abs(owned(shares)) > np.abs(owned(weights)) / 2
        return (outcome("+") if is_interior and not condition.side else outcome) > 0.5

    def in_integrand(self, integrand: Any, measure: ufl.Measure) -> Any:
        """Return an integrand without the conditions that are tied at its quadrature points."""
        if not (conditions := self._candidates(integrand)):
            return integrand
        decided = {c: self._decided(c, measure) for c in self._tied(conditions, measure)}
        return _with_conditions(integrand, decided.get) if decided else integrand

    def in_interpolation(self, expression: Any, element: Any) -> Any:
        """Return an expression whose fixed conditions are read from the nodes of an element.

        Looking for ties first would cost as much as this.
        """
        if not self._candidates(expression):
            return expression
        space = fd.FunctionSpace(self._mesh, element)
        if len(space) > 1 or not is_pointwise(space):
            return expression
        element = scalar_element(space)

        def decided(condition: _Condition) -> Any:
            if self._is_candidate(condition) and (condition, element) not in self._at_nodes:
                outcome = fd.Function(fd.FunctionSpace(self._mesh, element))
                self._at_nodes[condition, element] = (
                    outcome.interpolate(condition.indicator()) > 0.5
                )
            return self._at_nodes.get((condition, element))

        return _with_conditions(expression, decided)
