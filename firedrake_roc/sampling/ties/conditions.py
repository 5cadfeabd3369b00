"""Find the fixed conditions in an expression, nudge them, and put data in their place."""

from collections.abc import Callable, Iterator, Mapping
from functools import cache
from itertools import cycle
from typing import Any, NamedTuple

import firedrake as fd
import numpy as np
import ufl
from ufl import classes
from ufl.algorithms import extract_type

from firedrake_roc.backend.arrays import owned, writable
from firedrake_roc.script.script import Script
from firedrake_roc.statement.expressions import data_of, is_uniform

# A condition is tied where a change of its data by this share turns it: some thousand round-offs.
_NUDGE = 1e-12
# Of trial states, next to the present one. A form may be defined only near that, or be flat there.
_AMPLITUDES = 1e-1, 1e-4, 1.0


class FixedCondition(NamedTuple):
    """A condition, and the side of an interior facet that it is read on: "+", "-" or none."""

    test: Any
    side: str


def _rewritten(expression: Any, change: Callable[[Any, str, Callable], Any]) -> Any:
    """Return an expression in which ``change(node, side, visit)`` has replaced some nodes."""

    @cache
    def visit(o: Any, side: str) -> Any:
        if (new := change(o, side, visit)) is not None:
            return new
        side = o.side() if isinstance(o, classes.Restricted) else side
        operands = [visit(operand, side) for operand in o.ufl_operands]
        is_same = all(new is old for new, old in zip(operands, o.ufl_operands))
        return o if is_same else o._ufl_expr_reconstruct_(*operands)

    return visit(expression, "")


def _rounded_terminals(test: Any) -> list:
    """Return what kernels compute with round-off: the position, and fields that vary in a cell."""
    fields = (f for f in data_of(test) if not is_uniform(f))
    varying = [f for f in fields if np.any(f.ufl_element().embedded_superdegree)]
    return [*extract_type(test, classes.SpatialCoordinate), *varying]


def fixed_conditions(expression: Any, varies: Callable[[Any], bool]) -> list[FixedCondition]:
    """Return the largest conditions that are the same in all solves, and could be tied."""
    found: dict[FixedCondition, None] = {}

    def note(o: Any, side: str, _: Callable) -> Any:
        if not isinstance(o, classes.Condition) or any(map(varies, data_of(o))):
            return None
        if _rounded_terminals(o):
            found[FixedCondition(o, side)] = None
        return o

    if extract_type(expression, classes.Condition):  # a long sum is too deep to visit for nothing
        _rewritten(expression, note)
    return list(found)


def with_outcomes(expression: Any, outcomes: Mapping[FixedCondition, Any]) -> Any:
    """Return an expression that reads some conditions from fields: 1 where they hold, else 0.

    A value in between blends the two branches, so that it can be found by least squares.
    """

    def read(o: Any, side: str, visit: Callable) -> Any:
        is_choice = isinstance(o, classes.Conditional)
        if not (is_choice or isinstance(o, classes.Condition)):
            return None
        outcome = outcomes.get(FixedCondition(o.ufl_operands[0] if is_choice else o, side))
        if outcome is None:
            return None
        if not is_choice:  # it is a part of a condition that varies
            return outcome > 0.5
        holds, fails = (visit(branch, side) for branch in o.ufl_operands[1:])
        # A branch that is not taken may hold NaN. And one conditional around both branches splits
        # into the same terms as the user's, which a saved quadrature rule was fitted to.
        blend = outcome * holds + (1 - outcome) * fails
        otherwise = classes.Conditional(abs(outcome) < _NUDGE, fails, blend)
        return classes.Conditional(abs(outcome - 1) < _NUDGE, holds, otherwise)

    return _rewritten(expression, read)


class Nudger:
    """Shifts the data of some conditions by a little more than round-off. It is collective.

    One compiled kernel serves for all directions, since those are Constants.
    """

    def __init__(self, mesh: Any, conditions: list[FixedCondition]) -> None:
        self._directions = {condition: fd.Constant(0.0) for condition in conditions}
        terminals = dict.fromkeys(t for c in conditions for t in _rounded_terminals(c.test))
        self._shifts = {terminal: self._shift(mesh, terminal) for terminal in terminals}

    @staticmethod
    def _shift(mesh: Any, terminal: Any) -> Any:
        """Return a small change of the position or of a field, in no special direction."""
        field = terminal if isinstance(terminal, fd.Function) else mesh.coordinates
        sizes = [np.abs(owned(part)).max(initial=0) for part in field.subfunctions]
        size = np.max(mesh.comm.allgather(sizes))
        direction = np.sqrt(np.arange(np.prod(terminal.ufl_shape, dtype=int)) + np.pi)
        return fd.Constant(_NUDGE * size * direction.reshape(terminal.ufl_shape))

    def test(self, condition: FixedCondition) -> Any:
        """Return one of the conditions on shifted data."""
        direction = self._directions[condition]
        moved = {t: t + direction * self._shifts[t] for t in _rounded_terminals(condition.test)}
        return ufl.replace(condition.test, moved)

    def nudged(self, expression: Any) -> Any:
        """Return an expression with each of the conditions on shifted data."""

        def shift(o: Any, side: str, _: Callable) -> Any:
            is_ours = isinstance(o, classes.Condition) and (o, side) in self._directions
            return self.test(FixedCondition(o, side)) if is_ours else None

        return _rewritten(expression, shift)

    def each_way(self, conditions: list[FixedCondition], read: Callable[[], Any]) -> np.ndarray:
        """Return what `read` gives as some conditions are nudged back, forth, and not at all."""
        found = []
        for direction in (-1, 1, 0):
            for condition in conditions:
                writable(self._directions[condition])[:] = direction
            found.append(np.array(read()))
        return np.array(found)


def trial_states(script: Script) -> Iterator[np.ndarray]:
    """Put random states into the script without end, and yield the parameters and clocks of each.

    The caller must have borrowed the script's state. It is collective.
    """
    shared, own = np.random.default_rng(0), np.random.default_rng([1, script.comm.rank])
    parts, space = script.layout.parts, script.space
    starts = [script.dofs.read([part]) for part in parts]
    sizes = script.dofs.largest([np.abs(start).max(initial=0) for start in starts])
    clocks = script.starting_values(space.low)[space.dimension :]
    for amplitude in cycle(_AMPLITUDES):
        for part, start, size in zip(parts, starts, sizes):
            with script.dofs.writing(part) as nodal:
                nodal[:] = start + amplitude * (size or 1) * own.random(len(start))
        mu = space.from_unit(shared.random(space.dimension))
        values = np.append(mu, clocks + amplitude * shared.random(len(clocks)))
        script.assign(values)
        script.derived.refresh()
        yield values
