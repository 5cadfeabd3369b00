"""Record what a function does with the values of fields: at their nodes, and at points."""

import sys
from collections.abc import Callable, Iterator
from contextlib import contextmanager
from functools import partial
from itertools import product
from types import FrameType
from typing import Any, NamedTuple

import firedrake as fd
import numpy as np
import ufl
from ufl.domain import extract_domains

from firedrake_roc.backend import calls
from firedrake_roc.backend.arrays import owned
from firedrake_roc.backend.calls import ArrayAccess, heard, unheard
from firedrake_roc.backend.elements import is_real
from firedrake_roc.backend.meshes import is_point_cloud
from firedrake_roc.backend.numbers import real_array
from firedrake_roc.operations.calls import METHODS, Measurement
from firedrake_roc.operations.evaluate import Evaluate
from firedrake_roc.operations.interpolate import Interpolate
from firedrake_roc.operations.operation import Operation
from firedrake_roc.operations.read import Kind
from firedrake_roc.operations.readings import Probe
from firedrake_roc.operations.unsupported import Unsupported
from firedrake_roc.plain import nodal
from firedrake_roc.plain.call import Call
from firedrake_roc.plain.stepping import SteppingRecorder
from firedrake_roc.recording.places import caller
from firedrake_roc.recording.watcher import Field
from firedrake_roc.statement.expressions import components, data_of
from firedrake_roc.tracing.arrays import Nodes, Traced, array_leaf, with_entries
from firedrake_roc.tracing.formula import Formula, evaluated, has_symbol
from firedrake_roc.tracing.numbers import (
    Number,
    constant_of,
    formula_of,
    held_value,
    is_live,
    number,
)
from firedrake_roc.tracing.shadows import Shadows

# So many values on a VertexOnlyMesh are followed. Each is a line, in every step.
_MOST_POINT_VALUES = 1000
_OVER_RANKS: dict[Kind, Callable] = {Kind.EACH: sum, Kind.LARGEST: max, Kind.NORM: np.linalg.norm}


class _PointValues(NamedTuple):
    """A call that returns a Function's values at some points."""

    function: fd.Function
    points: np.ndarray


class _Entries(NamedTuple):
    """A call that returns a Constant's values."""

    constant: fd.Constant


def _at_points(function: Any, points: Any) -> _PointValues | None:
    if not isinstance(function, fd.Function) or len(function.subfunctions) > 1:
        return None
    dimension = function.function_space().mesh().geometric_dimension
    return _PointValues(function, real_array(points, "Points").reshape(-1, dimension))


def _points_of(cloud: Any) -> list[tuple]:
    return [*map(tuple, owned(cloud.coordinates).reshape(-1, cloud.geometric_dimension).tolist())]


class FieldRecorder(SteppingRecorder):
    """Hands the user's code traced arrays, and is their `NodalTracer`."""

    simulation: Call
    methods = SteppingRecorder.methods | {
        fd.PointEvaluator: {"evaluate": lambda self, function: _at_points(function, self.points)},
        fd.Function: METHODS[fd.Function]
        | {calls.POINT_EVALUATION: lambda self, *point, **_: _at_points(self, point)},
        fd.Constant: METHODS[fd.Constant] | {"values": _Entries},
    }

    def __init__(self, simulation: Call, known: list, on_line: Callable) -> None:
        super().__init__(simulation, known, on_line)
        self._shadows = Shadows([getattr(simulation.unwrapped, "__globals__", {})])
        self.reductions: set[str] = set()  # the lines that have reduced a field's values
        # For a field that was interpolated with access=MAX: its last write, and the expression.
        self._maxima: dict[Any, tuple] = {}
        # For a field on a VertexOnlyMesh: its last write, and by point the formulas of its values.
        self._clouds: dict[Any, tuple[int, dict[tuple, np.ndarray]]] = {}

    def follows(self, frame: FrameType) -> bool:
        """Return whether the calls from a frame keep their traces."""
        return self._shadows.follows(frame)

    @contextmanager
    def _listening(self) -> Iterator[None]:
        with super()._listening(), self._shadows.in_place():
            yield

    # Points.

    def on_call(self, description: Any, run: Callable[[], Any]) -> Any:
        """Make a call, record it, and return its result."""
        if isinstance(description, _Entries):
            return self._entries_of(description.constant, run())
        if not isinstance(description, _PointValues):
            return super().on_call(description, run)
        self._arrive(self._whereabouts())
        values, (function, points) = run(), description
        array = np.asarray(values)
        if array.dtype != float or array.size != len(points) * len(components(function)):
            return values
        formulas = self._probed(function, points, array)
        if isinstance(values, list):
            return [with_entries(value, formulas[k, ...], self) for k, value in enumerate(values)]
        return with_entries(values, formulas, self)

    def _entries_of(self, constant: fd.Constant, values: np.ndarray) -> Any:
        """Return a Constant's values, traced if they follow from the parameters."""
        (field,) = self.watcher.fields_of(constant)
        if not (field.follows_parameters and self.follows(caller(sys._getframe()))):
            self.read_by_python.add(field.variable)
            return values
        entries = (partial(Evaluate, value=entry) for entry in components(constant))
        formulas = [formula_of(self._take(*each)) for each in zip(entries, values)]
        return with_entries(values, np.array(formulas, dtype=object), self)

    def _probed(self, expression: Any, points: np.ndarray, values: np.ndarray) -> np.ndarray:
        """Return a formula for each of an expression's values at some points."""
        where, formulas = self._whereabouts(), []
        for (point, entry), value in zip(
            product(points.tolist(), components(expression)), values.flat
        ):
            probe = Measurement(partial(Probe, expression=entry, point=tuple(point)))
            formulas.append(formula_of(self._measure(probe, partial(float, value), where)))
        return np.array(formulas, dtype=object).reshape(values.shape)

    def _record(self, operation: Operation, *args: Any, **options: Any) -> Any:
        result = super()._record(operation, *args, **options)
        if isinstance(operation, Interpolate):
            self._note_cloud(operation.target, *operation.interpolation.ufl_operands)
        elif isinstance(operation, Unsupported) and len(operation.operands) == 1:
            given = operation.operands[0]
            if isinstance(given, fd.Interpolate) and given.options.access == fd.MAX:
                field = self.watcher.fields_of(operation.target)[0]
                self._maxima[field.variable] = field.last_write, *given.ufl_operands
        return result

    def _note_cloud(self, target: fd.Function, expression: Any) -> None:
        """Keep the formulas of what has been interpolated, if that was onto a VertexOnlyMesh."""
        field, *others = self.watcher.fields_of(target)
        mesh = field.space.mesh()
        if others or not (
            is_point_cloud(mesh) and field.follows_parameters and mesh.comm.size == 1
        ):
            return
        points, values = _points_of(mesh), owned(target)
        if not any(map(is_point_cloud, extract_domains(expression))):
            if values.size <= _MOST_POINT_VALUES:
                formulas = self._probed(expression, np.array(points), values)
                self._clouds[field.variable] = field.last_write, dict(zip(points, formulas))
        elif isinstance(expression, fd.Function):  # as onto the points in their given order
            if known := self._cloud_of(self.watcher.fields_of(expression)[0]):
                self._clouds[field.variable] = field.last_write, known

    def _cloud_of(self, field: Field) -> dict[tuple, np.ndarray] | None:
        write, known = self._clouds.get(field.variable, (None, None))
        return known if write == field.last_write else None

    # Arrays.

    def on_array(self, access: ArrayAccess, values: Any) -> Any:
        """Return the values of a field or a Constant, traced if the user's code asks for them."""
        field = self.watcher.known_field(access.storage)
        if field and self.follows(access.frame) and values.dtype == float:
            if known := self._cloud_of(field):
                formulas = [
                    known.get(point, value)
                    for point, value in zip(_points_of(field.space.mesh()), values)
                ]
                values = with_entries(values, np.array(formulas, dtype=object), self)
            elif field.space and not (field.is_dual or is_real(field.space)):
                values = Traced.of_field(values, nodal.nodes_of(field, values), self)
            elif field.follows_parameters:
                self.note_loss(f"the array of {field.label}")
        return super().on_array(access, values)

    def now(self, nodes: Nodes) -> Nodes | None:
        """Return a field's present values as a leaf, or None if they are plain data."""
        held = nodes.field
        if held.write != held.field.last_write:
            with unheard():
                nodes = nodal.with_field(nodes, held.field)
        return nodes if held.field.is_recorded else None

    def _record_made(self, operation: Operation) -> Any:
        """Record the line that has made a new field, and return the field."""
        self._add_made(operation.target, where := self._whereabouts())
        self._record(operation, where, is_new=True)
        return self.watcher.fields_of(operation.target)[0]

    def kept(self, nodes: Nodes) -> Nodes:
        """Return a leaf that later writes to its field leave alone."""
        with unheard():
            self._arrive(self._whereabouts())
            self.watcher.calls += 1
            copy = nodal.copying(nodes)  # it keeps the field alive
            return nodal.with_field(nodes, self._record_made(copy))

    def _nodal_lines(self, space: Any, shape: tuple) -> nodal.NodalLines:
        symbol = partial(constant_of, tracer=self)
        return nodal.NodalLines(
            space, shape, symbol, lambda f: self._add_made(f, self._whereabouts())
        )

    def _as_field(self, formula: Formula) -> Nodes:
        """Return a field that has a formula's values. Unless it is one, a new line makes that."""
        if nodal.is_field(formula):
            return formula.leaf
        operation = nodal.materialising(
            formula,
            self._nodal_lines,
            lambda scalar: evaluated(scalar, held_value, stops=has_symbol),
        )
        return nodal.nodes_of(self._record_made(operation), owned(operation.target))

    def _in_cells(self, formula: Formula) -> Formula | None:
        """Return the values in each cell, of what was interpolated with ``access=MAX``."""
        if (
            not nodal.is_field(formula)
            or formula.leaf.components.size != formula.leaf.field.field.space.block_size
        ):
            return None
        field = formula.leaf.field.field
        write, expression = self._maxima.get(field.variable, (None, None))
        sources = (
            [f for item in data_of(expression) for f in self.watcher.fields_of(item)]
            if write
            else []
        )
        if write != field.last_write or any(each.last_write > write for each in sources):
            return None
        is_magnitude = isinstance(expression, ufl.classes.Abs)
        expression = expression.ufl_operands[0] if is_magnitude else expression
        broken = fd.Function(field.space.broken_space(), name="array").interpolate(expression)
        made = self._record_made(
            Interpolate(broken, fd.interpolate(expression, broken.function_space()))
        )
        leaf = array_leaf(nodal.nodes_of(made, owned(broken)))
        return abs(leaf) if is_magnitude else leaf

    def _over_ranks(self, value: float, kind: Kind, comm: Any) -> float:
        """Return a reduction over all ranks, unless some may not come to this line."""
        self.reductions.add(place := self._whereabouts().place)
        lone = self.simulation.lone_reductions
        return value if lone is None or place in lone else _OVER_RANKS[kind](comm.allgather(value))

    def _reduced(self, formula: Formula, kind: Kind, signs: tuple, rows: Any, value: float) -> Any:
        """Return this rank's share of a reduction. Its Constant holds the whole."""
        nodes = self._as_field(formula)
        reduce = partial(nodal.reducing, nodes=nodes, kind=kind, signs=signs, rows=rows)
        whole = self._over_ranks(value, kind, nodes.field.function.comm)
        if is_live(taken := self._take(reduce, whole)) and kind != Kind.LARGEST:
            # No output can be such a number, so a result reads it from the line's Constant.
            taken = self._take(partial(Evaluate, value=taken.symbol()), whole)
        if not is_live(taken):
            return value
        taken.formula.is_local = True
        return Number(value, taken.formula, self)

    def _largest(self, formula: Formula, rows: Any, value: float) -> Any:
        if rows is None and (in_cells := self._in_cells(formula)) is not None:
            formula = in_cells
        if formula.function is np.absolute:
            return self._reduced(formula.operands[0], Kind.LARGEST, (1, -1), rows, value)
        return self._reduced(formula, Kind.LARGEST, (1,), rows, value)

    def _sum(self, formula: Formula, rows: Any, value: float) -> Any:
        if (root := nodal.squared(formula)) is None:
            return self._reduced(formula, Kind.EACH, (1,), rows, value)
        norm = self._reduced(root, Kind.NORM, (1,), rows, value**0.5)
        return number(value, formula_of(norm) ** 2.0, self)

    def _any(self, mask: Formula, rows: Any, is_wanted: bool) -> None:
        """Take the margin by which some node has a mask's wanted value, as a guard."""
        nodes = self._as_field(nodal.margin_of(mask, is_wanted))
        values = owned(nodes.field.function)
        largest = (values if rows is None else values[rows]).max(initial=-np.inf)
        largest = max(nodes.field.function.comm.allgather(largest))
        if is_live(margin := self._largest(array_leaf(nodes), rows, largest)):
            with heard():
                self.note_guard(np.greater, (margin.formula, 0.0), largest > 0)

    def reduced(
        self, ufunc: np.ufunc, formula: Formula, rows: np.ndarray | None, value: Any
    ) -> Any:
        """Return the value of ``ufunc.reduce`` of a formula of fields, with its trace."""
        with unheard():
            self._arrive(self._whereabouts())
            try:
                if rows is not None and not len(rows) and fd.COMM_WORLD.size == 1:
                    return value
                if ufunc is np.maximum:
                    return self._largest(formula, rows, value)
                if ufunc is np.minimum:
                    return -self._reduced(formula, Kind.LARGEST, (-1,), rows, -value)
                if ufunc is np.add:
                    total = self._sum(formula, rows, float(value))
                    if is_live(total):
                        total.formula.is_share = True
                    return total if isinstance(value, float) else value
                self._any(formula, rows, is_wanted=ufunc is np.logical_or)
            except (ValueError, TypeError) as error:
                self.note_loss(str(error))
        return value

    def write(self, nodes: Nodes, index: Any, value: Any, run: Callable[[], None]) -> None:
        """Write to some of a field's array, by `run`. `value` is a formula or plain numbers."""
        field = nodes.field.field
        if not (isinstance(value, Formula) or field.is_started or field.is_recorded):
            return run()
        if nodal.is_itself(nodes, index, value):  # as after ``array[:, 0] *= length``
            return run()
        with unheard():
            self._arrive(where := self._whereabouts())
            self.watcher.calls += 1
            try:
                operation = nodal.writing(nodes, index, value, self._nodal_lines)
            except (ValueError, IndexError) as error:
                self.note_loss(str(error))
                return run()
            return self._record(operation, where, run)
