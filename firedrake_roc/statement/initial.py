"""A loop's initial state, as problems whose every row is under a condition."""

from collections.abc import Callable
from typing import Any

import firedrake as fd
import numpy as np
import ufl

from firedrake_roc.backend.arrays import shares_component, storage_of, whole_storage_of, writable
from firedrake_roc.backend.dofs import Dofs
from firedrake_roc.statement.expressions import components, data_of, label, shaped
from firedrake_roc.statement.layout import Layout
from firedrake_roc.statement.loop import Loop
from firedrake_roc.statement.problem import Condition, Problem


def _held(loop: Loop, part: fd.Function) -> fd.Function:
    """Return a field as it was when the loop was made."""
    held = part.copy(deepcopy=True)
    if storage_of(part) in loop.start:
        writable(held)[...] = 0 if storage_of(part) in loop.hidden else loop.start[storage_of(part)]
    return held


def _by_field(loop: Loop, layout: Layout) -> list[tuple[fd.Function, Any]]:
    """Return ``initial`` as pairs of a field, or a component of one, and a value."""
    pairs: list[tuple[fd.Function, Any]] = []
    for target, value in loop.initial:
        if not layout.holds(target):
            raise ValueError(
                f"initial sets {label(target)}, which the body never changes. Put its expression "
                "into the form in its place."
            )
        sources = [f for f in data_of(value) if layout.holds(f)]
        given = {whole_storage_of(part): known for part, known in pairs}
        for source in sources:
            if value is not source and any(
                whole_storage_of(p) in given for p in source.subfunctions
            ):
                raise ValueError(
                    f"The initial value of {label(target)} reads {label(source)}, which initial "
                    "sets too. Repeat that expression."
                )
        if isinstance(value, fd.Function) and len(value.subfunctions) == len(target.subfunctions):
            values = [
                given.get(storage_of(p), _held(loop, p) if sources else p)
                for p in value.subfunctions
            ]
        elif isinstance(value, float):
            values = [value] * len(target.subfunctions)
        else:
            copies = {source: source.copy(deepcopy=True) for source in sources}
            for source, copy in copies.items():
                for part, twin in zip(source.subfunctions, copy.subfunctions):
                    twin.assign(_held(loop, part))
            values = [ufl.replace(value, copies)]
            if len(target.subfunctions) > 1:
                entries = iter(components(values[0]))
                shapes = [part.ufl_shape for part in target.subfunctions]
                values = [shaped([next(entries) for _ in np.ndindex(s)], s) for s in shapes]
        pairs += zip(target.subfunctions, values)
    return pairs


def initial_problems(loop: Loop, layout: Layout, rewrite: Callable[[Any], Any]) -> list[Problem]:
    """Return a problem for each slot that does not start from zero."""
    given, problems = _by_field(loop, layout), []
    for slot in layout.slots:
        dofs, conditions = Dofs(part.function_space() for part in slot.parts), []
        for k, part in enumerate(slot.parts):
            name, held = f"the initial value of {label(part)}", _held(loop, part)
            rows = dofs.spread(np.arange(len(slot.parts)) == k)
            is_zero = not dofs.largest(np.abs(dofs.read([held])).max(initial=0))
            conditions.append(Condition(k, (), rows, 0.0 if is_zero else held, name))
            for target, value in given:
                if (component := shares_component(target, part)) is None:
                    continue
                mask, shape = rows.copy(), dofs.fields[k].shape
                if component:
                    component = (int(np.ravel_multi_index(component, shape)),)
                    mask[dofs.slices[k]] = np.arange(rows.sum()) % np.prod(shape) == component[0]
                else:
                    conditions = [c for c in conditions if c.field != k]
                conditions.append(Condition(k, component, mask, rewrite(value), name))
        if any(not isinstance(c.value, float) or c.value for c in conditions):
            problems.append(Problem(slot.parts, dofs, conditions))
    return problems
