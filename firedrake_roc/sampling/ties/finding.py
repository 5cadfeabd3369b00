"""Tell which conditions of an integrand or an interpolation are tied, and where."""

from collections.abc import Callable
from dataclasses import dataclass
from functools import partial
from itertools import islice
from typing import Any

import firedrake as fd
import numpy as np
import ufl
from ufl.algorithms import extract_elements

from firedrake_roc.backend.arrays import owned, writable
from firedrake_roc.backend.elements import (
    discontinuous_element,
    is_pointwise,
    is_vertex_space,
    scalar_element,
)
from firedrake_roc.backend.forms import assembler
from firedrake_roc.sampling.ties.conditions import (
    FixedCondition,
    Nudger,
    fixed_conditions,
    trial_states,
    with_outcomes,
)
from firedrake_roc.script.script import Script
from firedrake_roc.statement.expressions import data_of, is_uniform

# A relative change that a nudge cannot make, unless the expression jumps.
_JUMP = 1e-9
_TRIALS = 3  # states at which to look for one: one of each amplitude


@dataclass(frozen=True, eq=False)
class Tie:
    """A condition's outcome at each quadrature point, and the owned nodes at which that is open."""

    outcome: fd.Function
    is_open: np.ndarray


def _flat(result: Any) -> np.ndarray:
    """Return this rank's share of a number, a Function or a Cofunction."""
    if np.isscalar(result):
        return np.array([result])
    return np.concatenate([owned(part).ravel() for part in result.subfunctions])


def _quadrature_element(integrand: Any, measure: ufl.Measure) -> Any:
    """Return an element with a node at each quadrature point, or None if Firedrake has none."""
    mesh: Any = measure.ufl_domain()
    cell, metadata, is_cell = mesh.ufl_cell(), measure.metadata(), measure.integral_type() == "cell"
    degree, scheme = metadata["quadrature_degree"], metadata.get("quadrature_rule") or "default"
    spaces = (fd.FunctionSpace(mesh, element) for element in extract_elements(integrand))
    is_split = any(part.finat_element.complex.is_macrocell() for V in spaces for part in V)
    if is_split or not isinstance(scheme, str):
        return None
    if cell == ufl.hexahedron:  # the nodes of "DQ" are Gauss points
        return discontinuous_element(cell, degree // 2) if is_cell and scheme == "default" else None
    if not is_cell and (mesh.extruded or cell == ufl.interval):
        return None
    family = "Quadrature" if is_cell else "Boundary Quadrature"
    return fd.FiniteElement(family, cell, degree, quad_scheme=scheme)


def _outcome_space(condition: FixedCondition, integrand: Any, measure: ufl.Measure) -> Any:
    """Return a space that can hold a condition's outcome at each point, or None."""
    mesh: Any = measure.ufl_domain()
    metadata = measure.metadata()
    fields = (part for f in (*data_of(condition.test), mesh.coordinates) for part in f.subfunctions)
    is_nodal = (metadata.get("quadrature_rule"), metadata["quadrature_degree"]) == ("KMV", 1)
    if is_nodal and measure.integral_type() == "cell":
        # A nodal term stays one, unless the cells around a vertex can disagree.
        is_continuous = all(is_uniform(f) or is_vertex_space(f.function_space()) for f in fields)
        each_cell = discontinuous_element(mesh.ufl_cell(), 1, "equispaced")
        return (
            fd.FunctionSpace(mesh, "CG", 1) if is_continuous else fd.FunctionSpace(mesh, each_cell)
        )
    element = _quadrature_element(integrand, measure)
    return element and fd.FunctionSpace(mesh, element)


class TieFinder:
    """Puts data in place of tied conditions. It is collective.

    Parameters
    ----------
    script, varies
        The script, and a test of whether a Constant or a Function may change between solves.

    Attributes
    ----------
    ties
        Those of all integrands so far. ``sampling/settling.py`` settles them.
    tied_integrands
        How many integrands had some, whether or not a space could hold them.
    """

    def __init__(self, script: Script, varies: Callable[[Any], bool]) -> None:
        self._script, self._varies = script, varies
        self.ties: list[Tie] = []
        self.tied_integrands = 0

    def _conditions(self, expression: Any) -> list[FixedCondition]:
        """Return the fixed ones. A shape moves the quadrature points, and so leaves none."""
        return [] if self._script.shape else fixed_conditions(expression, self._varies)

    def _tied(self, conditions: list, nudger: Nudger, evaluate: Callable) -> list[FixedCondition]:
        """Return the conditions whose nudge makes the result of `evaluate` jump."""
        script, found = self._script, set[FixedCondition]()

        def jumps(some: list[FixedCondition]) -> bool:
            results = np.nan_to_num(nudger.each_way(some, lambda: _flat(evaluate())), posinf=0)
            change, size = (np.abs(a).max(initial=0) for a in (np.ptp(results, axis=0), results))
            change, size = script.dofs.largest([change, size])
            return change > _JUMP * size

        with script.borrowed(), np.errstate(all="ignore"):
            for _ in islice(trial_states(script), _TRIALS):
                if jumps(conditions):
                    found.update(c for c in conditions if c not in found and jumps([c]))
        return [condition for condition in conditions if condition in found]

    def _outcome(self, condition: FixedCondition, nudger: Nudger, space: Any, measure: Any) -> Any:
        """Return an expression for a condition's outcome at the quadrature points, and note it.

        Return None if a node of the space stands for points that have different outcomes.
        """
        side, is_interior = condition.side, measure.integral_type().startswith("interior")
        test, outcome = fd.TestFunction(space), fd.Function(space)
        holds = ufl.conditional(nudger.test(condition), 1.0, 0.0)
        if is_interior:
            test, holds = test(side or "+"), holds(side) if side else holds
        weights, assemble = (
            _flat(fd.assemble(test * measure)),
            assembler(holds * test * measure, None),
        )
        shares = nudger.each_way([condition], lambda: _flat(assemble()))
        shares = np.divide(shares, weights, out=0 * shares, where=weights != 0).round(9)
        if self._script.comm.allreduce(np.count_nonzero(shares[:2] % 1)):
            return None
        writable(outcome)[:] = shares[-1]
        self.ties.append(Tie(outcome, np.ptp(shares, axis=0) > 0))
        return outcome("+") if is_interior and not side else outcome

    def in_integrand(self, integrand: Any, measure: ufl.Measure) -> Any:
        """Return an integrand without the conditions that are tied at its quadrature points."""
        if not (conditions := self._conditions(integrand)):
            return integrand
        nudger, outcomes = Nudger(self._script.mesh, conditions), {}
        tied = self._tied(conditions, nudger, assembler(nudger.nudged(integrand) * measure, None))
        self.tied_integrands += bool(tied)
        for condition in tied:
            space = _outcome_space(condition, integrand, measure)
            if space and (outcome := self._outcome(condition, nudger, space, measure)) is not None:
                outcomes[condition] = outcome
        return with_outcomes(integrand, outcomes) if outcomes else integrand

    def in_interpolation(self, expression: Any, space: Any) -> Any:
        """Return an expression without the conditions that are tied at the nodes of a space."""
        conditions = [] if isinstance(expression, float) else self._conditions(expression)
        if not conditions or len(space) > 1 or not is_pointwise(space):
            return expression
        if expression.ufl_shape != space.value_shape:
            return expression
        mesh = self._script.mesh
        nudger, result = Nudger(mesh, conditions), fd.Function(mesh_space := space.collapse())
        tied = self._tied(
            conditions, nudger, partial(result.interpolate, nudger.nudged(expression))
        )
        nodes = fd.FunctionSpace(mesh, scalar_element(mesh_space))
        outcomes = {c: fd.Function(nodes).interpolate(ufl.conditional(c.test, 1, 0)) for c in tied}
        if not outcomes:
            return expression
        decided = with_outcomes(expression, outcomes)
        self._match_nodes(result, expression, decided, list(outcomes.values()))
        return decided

    def _match_nodes(self, result: Any, given: Any, decided: Any, outcomes: list) -> None:
        """Turn outcomes, node by node, wherever that brings `decided` nearer to what was given."""
        width = result.function_space().block_size

        def at_nodes(expression: Any) -> np.ndarray:
            return owned(result.interpolate(expression)).reshape(-1, width).copy()

        def gaps(wanted: np.ndarray) -> np.ndarray:
            return np.nan_to_num(np.abs(at_nodes(decided) - wanted).max(axis=1), nan=np.inf)

        # Where two interfaces meet, both outcomes may have to turn.
        turns = [[one] for one in outcomes] + [outcomes]
        with self._script.borrowed(), np.errstate(all="ignore"):
            for _ in islice(trial_states(self._script), _TRIALS):
                wanted = at_nodes(given)
                for some in turns:
                    before = gaps(wanted)
                    _turn(some, ...)
                    _turn(some, ~(gaps(wanted) < before - _JUMP * np.abs(wanted).max(axis=1)))


def _turn(outcomes: list[fd.Function], nodes: Any) -> None:
    for outcome in outcomes:
        values = writable(outcome)
        values[nodes] = 1 - values[nodes]
