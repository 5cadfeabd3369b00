"""Turn what NumPy does with the arrays of fields into lines."""

from collections.abc import Callable
from contextlib import suppress
from dataclasses import dataclass, replace
from typing import Any

import firedrake as fd
import numpy as np
import ufl

from firedrake_roc.backend.arrays import owned, writable
from firedrake_roc.backend.elements import scalar_element
from firedrake_roc.backend.views import deep_copy, is_coordinates, on_values
from firedrake_roc.operations.assign import assignment
from firedrake_roc.operations.interpolate import Interpolate
from firedrake_roc.operations.operation import Operation
from firedrake_roc.operations.read import Kind
from firedrake_roc.operations.readings import Reduce
from firedrake_roc.recording.watcher import Field
from firedrake_roc.statement.expressions import components, shaped
from firedrake_roc.tracing.arrays import Entries, Nodes, array_leaf, is_scalar, rebuilt, split_index
from firedrake_roc.tracing.formula import Formula, evaluated, in_order, in_ufl

# So many traced numbers may be spread over the nodes of one array. Each needs a Function.
_MOST_MATERIALS = 64


@dataclass(frozen=True, eq=False)
class Held:
    """A field as one write has left it. This keeps its values alive."""

    field: Field
    function: fd.Function
    write: int

    @classmethod
    def of(cls, field: Field) -> "Held":
        """Return the field as it is now."""
        return cls(field, on_values(field.space, field.storage), field.last_write)


def nodes_of(field: Field, values: np.ndarray) -> Nodes:
    """Return the leaf that stands for a field's whole array."""
    shape = values.shape[1:]
    return Nodes(Held.of(field), np.arange(np.prod(shape, dtype=int)).reshape(shape))


def _by_node(function: fd.Function) -> np.ndarray:
    return owned(function).reshape(len(owned(function)), function.function_space().block_size)


def _fields_in(formula: Any) -> list[Nodes]:
    return [f.leaf for f in in_order([formula], is_scalar) if isinstance(f.leaf, Nodes)]


def _space_like(space: Any, shape: tuple) -> Any:
    """Return a space with the same nodes. Only a new one takes all ranks to make."""
    if shape == space.value_shape and space.index is None:
        return space
    element = scalar_element(space)
    if shape:
        element = (
            space.ufl_element() if shape == space.value_shape else fd.TensorElement(element, shape)
        )
    return fd.FunctionSpace(space.mesh(), element)


def _is_sum_of_fields(formula: Any) -> bool:
    if not isinstance(formula, Formula) or is_scalar(formula):
        return False
    if isinstance(nodes := formula.leaf, Nodes):
        shape = nodes.field.function.ufl_shape
        return is_field(formula) and np.array_equal(
            nodes.components, np.arange(np.prod(shape)).reshape(shape)
        )
    sums = [*map(_is_sum_of_fields, formula.operands)]
    numbers = [not getattr(operand, "is_array", False) for operand in formula.operands]
    if formula.function in (np.add, np.subtract):
        return all(sums)
    if formula.function is np.multiply:
        return any(sums) and any(numbers)
    return formula.function is np.divide and sums[0] and numbers[1]


class NodalLines:
    """Makes the operations for one formula of arrays. It raises ValueError where none will do.

    Parameters
    ----------
    space, shape
        A space with the nodes that the formula is taken at, and the shape of its components there.
    symbol
        Returns what stands for a scalar formula in UFL.
    made
        Is given each Function that this fills with plain data.
    """

    def __init__(
        self,
        space: Any,
        shape: tuple,
        symbol: Callable[[Formula], Any],
        made: Callable[[Any], None],
    ) -> None:
        self._space, self._shape, self._symbol, self._made = space, shape, symbol, made
        self._count = space.dof_dset.size

    def data(self, values: Any) -> fd.Function:
        """Return a scalar Function with some plain values."""
        function = fd.Function(_space_like(self._space, ()), name="array")
        writable(function)[:] = values
        self._made(function)
        return function

    def _leaf(self, leaf: Any, index: tuple) -> Any:
        if isinstance(leaf, Nodes):
            held, space = leaf.field, leaf.field.function.function_space()
            is_alike = space.mesh() is self._space.mesh()
            if not (is_alike and scalar_element(space) == scalar_element(self._space)):
                raise ValueError("arrays of two spaces")
            if held.write != held.field.last_write:
                raise ValueError("an array of a Function that has been written since")
            is_position = is_coordinates(held.function)  # which a shape moves
            source = ufl.SpatialCoordinate(space.mesh()) if is_position else held.function
            return components(source)[np.broadcast_to(leaf.components, self._shape)[index]]
        assert isinstance(leaf, Entries)
        values = np.broadcast_to(leaf.values, (self._count, *self._shape))[(slice(None), *index)]
        if leaf.values.ndim <= len(self._shape):  # the same at every node
            entry = np.broadcast_to(leaf.values, self._shape)[index]
            return self._symbol(entry) if isinstance(entry, Formula) else float(entry)
        formulas = dict.fromkeys(entry for entry in values if isinstance(entry, Formula))
        if len(formulas) > _MOST_MATERIALS * (self._space.comm.size == 1):  # ranks have their own
            raise ValueError("an array with a number of its own for each node")
        data = self.data([0 if isinstance(entry, Formula) else entry for entry in values])
        marks = ([entry is formula for entry in values] for formula in formulas)
        return sum(
            (self._symbol(f) * self.data(np.array(m)) for f, m in zip(formulas, marks)), data
        )

    def expression(self, value: Any, index: tuple) -> Any:
        """Return one component of a formula, or of plain numbers, in UFL."""
        if not isinstance(value, Formula):
            return self._leaf(Entries(np.asarray(value, dtype=float)), index)
        for scalar in filter(is_scalar, in_order([value], is_scalar)):
            self._symbol(scalar)
        return in_ufl(value, lambda formula: self._leaf(formula.leaf, index))

    def whole(self, value: Any) -> Any:
        """Return all components. A sum of whole vectors stays one, which the model has exactly."""
        entries = [self.expression(value, index) for index in np.ndindex(self._shape)]
        if self._shape and _is_sum_of_fields(value):
            return in_ufl(value, lambda formula: formula.leaf.field.function)
        return shaped(entries, self._shape)


def _interpolation(target: fd.Function, expression: Any) -> Operation:
    return Interpolate(target, fd.interpolate(expression, target.function_space()))


def writing(nodes: Nodes, index: Any, value: Any, lines_for: Callable) -> Operation:
    """Return the operation that does ``array[index] = value``, or raise ValueError or IndexError.

    `lines_for` makes the `NodalLines` for a space and a shape.
    """
    chosen, part = split_index(index, 1 + nodes.components.ndim)
    target, written = nodes.field.function, np.asarray(nodes.components[part])
    lines, entries = lines_for(target.function_space(), written.shape), components(target)
    if chosen is None and np.array_equal(written.ravel(), range(len(entries))):
        return _interpolation(target, lines.whole(value))
    if chosen is not None:
        marks = np.zeros(len(owned(target)))
        marks[chosen] = 1
        value = _scattered(value, chosen, (len(marks), *written.shape))
        is_chosen = lines.data(marks) > 0.5
    for place in np.ndindex(written.shape):
        new, old = lines.expression(value, place), entries[written[place]]
        entries[written[place]] = new if chosen is None else ufl.conditional(is_chosen, new, old)
    return _interpolation(target, shaped(entries, target.ufl_shape))


def is_itself(nodes: Nodes, index: Any, value: Any) -> bool:
    """Return whether ``array[index] = value`` gives some components the values that they have."""
    leaf = getattr(value, "leaf", None)
    if not isinstance(leaf, Nodes) or leaf.field.field is not nodes.field.field:
        return False
    with suppress(IndexError):
        chosen, part = split_index(index, 1 + nodes.components.ndim)
        return chosen is None and np.array_equal(nodes.components[part], leaf.components)
    return False


def _scattered(value: Any, chosen: Any, shape: tuple) -> Any:
    """Return a value that is given at some nodes, at all of them."""

    def spread(values: Any) -> np.ndarray:
        if np.ndim(values) < len(shape):
            return np.asarray(values)
        whole = np.ones(shape, dtype=np.asarray(values).dtype)
        whole[chosen] = values
        return whole

    if not isinstance(value, Formula):
        return spread(value)
    if _fields_in(value):
        raise ValueError("a write of nodal values to some nodes")
    return (
        value
        if is_scalar(value)
        else rebuilt(value, lambda leaf: array_leaf(Entries(spread(leaf.values))))
    )


def copying(nodes: Nodes) -> Operation:
    """Return the operation that has made a new copy of a field."""
    return assignment(deep_copy(nodes.field.function), nodes.field.function)


def is_field(formula: Formula) -> bool:
    """Return whether a formula is some components of a field, as that is now."""
    nodes = formula.leaf
    if not isinstance(nodes, Nodes) or is_coordinates(nodes.field.function):
        return False
    return nodes.field.write == nodes.field.field.last_write


def reducing(target: fd.Constant, nodes: Nodes, kind: Kind, signs: tuple, rows: Any) -> Operation:
    """Return the operation that reduces a field's values to a number."""
    taken = tuple(np.ravel(nodes.components).tolist())
    return Reduce(target, nodes.field.function, kind, taken, signs, rows=rows)


def squared(formula: Formula) -> Formula | None:
    """Return what a formula is the square of, if anything."""
    if formula.function is np.power and formula.operands[1] == 2:
        return formula.operands[0]
    if formula.function is np.multiply and all(isinstance(o, Formula) for o in formula.operands):
        first, second = formula.operands
        leaves = first.leaf, second.leaf
        is_same_field = all(isinstance(leaf, Nodes) for leaf in leaves) and (
            leaves[0].field.field is leaves[1].field.field
            and leaves[0].field.write == leaves[1].field.write
            and np.array_equal(leaves[0].components, leaves[1].components)
        )
        return first if first is second or is_same_field else None
    return None


def margin_of(mask: Formula, is_wanted: bool) -> Formula:
    """Return a formula that is positive where a mask is true, or else where it is false."""
    if mask.function in (np.less, np.less_equal, np.greater, np.greater_equal):
        left, right = mask.operands
        is_less = mask.function in (np.less, np.less_equal)
        return right - left if is_less == is_wanted else left - right
    return mask - 0.5 if is_wanted else 0.5 - mask


def materialising(formula: Formula, lines_for: Callable, value_of: Callable) -> Operation:
    """Return the operation that has given a new Function the values of a formula of fields.

    `value_of` returns that of a scalar formula.
    """

    def values(leaf: Formula) -> Any:
        if is_scalar(leaf):
            return value_of(leaf)
        if isinstance(nodes := leaf.leaf, Nodes):
            return _by_node(nodes.field.function)[:, nodes.components]
        return nodes.values.astype(float)

    array, space = (
        evaluated(formula, values, stops=is_scalar),
        _fields_in(formula)[0].field.field.space,
    )
    lines, shape = lines_for(space, array.shape[1:]), array.shape[1:]
    function, expression = (
        fd.Function(_space_like(space, shape), name="array"),
        lines.whole(formula),
    )
    writable(function)[...] = array.reshape(owned(function).shape)
    return _interpolation(function, expression)


def with_field(nodes: Nodes, field: Field) -> Nodes:
    """Return the same components of a field as it is now."""
    return replace(nodes, field=Held.of(field))
