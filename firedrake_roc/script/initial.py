"""A loop's initial state, as problems whose every row is under a condition."""

from collections.abc import Callable
from dataclasses import dataclass
from typing import Any

import firedrake as fd
import numpy as np
import ufl

from firedrake_roc.backend.arrays import shares_component, storage_of, writable
from firedrake_roc.backend.dofs import Dofs
from firedrake_roc.backend.elements import is_pointwise
from firedrake_roc.script.layout import Layout
from firedrake_roc.statement.expressions import by_field, components, data_of, label, shaped
from firedrake_roc.statement.problem import Condition, Problem

# Values that are put into a field in turn, each with the component that it sets, or () for all.
# A float stands for every degree of freedom.
Layers = list[tuple[tuple[int, ...], Any]]


@dataclass
class _Start:
    """Follows the items of ``initial`` in order. Each reads what those before it have left."""

    layout: Layout
    held: dict[int, np.ndarray]

    def __post_init__(self) -> None:
        self.set: dict[int, Layers] = {}

    def _copy_as_held(self, part: fd.Function) -> fd.Function:
        copy = part.copy(deepcopy=True)
        writable(copy)[...] = self.held[storage_of(part)]
        return copy

    def layers(self, part: fd.Function) -> Layers:
        """Return what a field holds by now."""
        if storage_of(part) in self.set:
            return self.set[storage_of(part)]
        is_zero = not part.comm.allreduce(np.count_nonzero(self.held[storage_of(part)]))
        return [((), 0.0 if is_zero else self._copy_as_held(part))]

    def _field_now(self, part: fd.Function) -> Any:
        if not self.layout.holds(part):
            return part
        whole = self.layout.place(part)[2]
        (_, value), *rest = self.layers(whole)
        if rest:
            raise ValueError(
                f"An initial value reads {label(whole)}, of which initial sets single components. "
                "Set it whole, or repeat those expressions."
            )
        space, component = whole.function_space(), shares_component(part, whole)
        if isinstance(value, float):
            value = fd.Function(space).assign(value)
        elif storage_of(whole) in self.set:
            value = fd.interpolate(value, space.collapse())
        return value[component] if component else value

    def _now(self, expression: Any) -> Any:
        """Return an expression with the loop's Functions replaced by what they hold by now."""
        mapping = {}
        for f in filter(self.layout.holds, data_of(expression)):
            fields = [self._field_now(part) for part in f.subfunctions]
            entries = [entry for field in fields for entry in components(field)]
            mapping[f] = fields[0] if len(fields) == 1 else shaped(entries, f.ufl_shape)
        return ufl.replace(expression, mapping)

    def _is_field_like(self, source: fd.Function, part: fd.Function) -> bool:
        is_whole = self.layout.holds(source) and storage_of(source) in self.held
        return is_whole and source.ufl_element() == part.ufl_element()

    def _new_layers(self, target: fd.Function, value: Any) -> list[Layers]:
        """Return what replaces each of a target's fields."""
        parts = target.subfunctions
        if isinstance(value, float):
            is_nodal = not value or bool(target.ufl_shape) or is_pointwise(target.function_space())
            return [[((), value if is_nodal else ufl.as_ufl(value))] for _ in parts]
        if value.ufl_shape != target.ufl_shape:
            return [[((), value * fd.Function(p.function_space()).assign(1))] for p in parts]
        if not isinstance(value, fd.Function) or len(value.subfunctions) != len(parts):
            return [[((), piece)] for piece in by_field(self._now(value), target)]
        found: list[Layers] = []
        for source, part in zip(value.subfunctions, parts):
            if not self._is_field_like(source, part):
                found.append([((), self._now(source))])
            elif storage_of(source) in self.set:
                found.append(self.set[storage_of(source)])
            else:
                found.append([((), self._copy_as_held(source))])
        return found

    def add(self, target: fd.Function, value: Any) -> None:
        """Follow one item."""
        if not all(map(self.layout.holds, target.subfunctions)):
            raise ValueError(
                f"initial sets {label(target)}, which the body never changes. Put its expression "
                "into the form in its place."
            )
        for part, layers in zip(target.subfunctions, self._new_layers(target, value)):
            whole = self.layout.place(part)[2]
            if component := shares_component(part, whole):
                layers = [*self.layers(whole), (component, layers[0][1])]
            self.set[storage_of(whole)] = layers


def initial_problems(
    items: list[tuple[fd.Function, Any]],
    layout: Layout,
    held: dict[int, np.ndarray],
    rewrite: Callable[[Any], Any],
) -> list[Problem]:
    """Return a problem for each slot that does not start from zero.

    Parameters
    ----------
    items
        Those of ``initial``. A value is an expression or a float.
    layout, held
        The slots, and their values before those items, by storage.
    rewrite
        Normalises an expression.
    """
    start, problems = _Start(layout, held), []
    for target, value in items:
        start.add(target, value)
    for slot in layout.slots:
        (part,) = slot.parts
        layers, space = start.layers(part), part.function_space()
        if all(isinstance(value, float) and not value for _, value in layers):
            continue
        dofs, name, conditions = Dofs([space]), f"the initial value of {label(part)}", []
        for component, value in layers:
            rows = np.ones(dofs.size, dtype=bool)
            if component:
                component = (int(np.ravel_multi_index(component, space.shape)),)
                rows = np.arange(dofs.size) % space.block_size == component[0]
            conditions.append(Condition(0, component, rows, rewrite(value), name))
        problems.append(Problem(slot.parts, dofs, conditions))
    return problems
