"""Record what a function does with the values of fields: at their nodes, and at points."""

from collections.abc import Callable, Iterator
from contextlib import contextmanager
from functools import partial
from itertools import product
from types import FrameType
from typing import Any, NamedTuple

import firedrake as fd
import numpy as np
from ufl.domain import extract_domains

from firedrake_roc.backend import calls
from firedrake_roc.backend.arrays import owned
from firedrake_roc.backend.calls import ArrayAccess, unheard
from firedrake_roc.backend.elements import is_real
from firedrake_roc.backend.meshes import is_point_cloud
from firedrake_roc.backend.numbers import real_array
from firedrake_roc.operations.calls import METHODS, Measurement
from firedrake_roc.operations.interpolate import Interpolate
from firedrake_roc.operations.operation import Operation
from firedrake_roc.operations.readings import Probe
from firedrake_roc.plain import nodal
from firedrake_roc.plain.call import Call
from firedrake_roc.plain.stepping import SteppingRecorder
from firedrake_roc.recording.watcher import Field
from firedrake_roc.statement.expressions import components, value_of
from firedrake_roc.tracing.arrays import Nodes, Traced, with_entries
from firedrake_roc.tracing.formula import Formula, evaluated, has_symbol
from firedrake_roc.tracing.numbers import Number, formula_of, is_live
from firedrake_roc.tracing.shadows import Shadows

# So many values on a VertexOnlyMesh are followed. Each is a line, in every step.
_MOST_POINT_VALUES = 1000


class _PointValues(NamedTuple):
    """A call that returns a Function's values at some points."""

    function: fd.Function
    points: np.ndarray


def _at_points(function: Any, points: Any) -> _PointValues | None:
    if not isinstance(function, fd.Function) or len(function.subfunctions) > 1:
        return None
    dimension = function.function_space().mesh().geometric_dimension
    return _PointValues(function, real_array(points, "Points").reshape(-1, dimension))


def _points_of(cloud: Any) -> list[tuple]:
    return [*map(tuple, owned(cloud.coordinates).reshape(-1, cloud.geometric_dimension).tolist())]


class FieldRecorder(SteppingRecorder):
    """Hands the user's code traced arrays, and is their `NodalTracer`."""

    methods = SteppingRecorder.methods | {
        fd.PointEvaluator: {"evaluate": lambda self, function: _at_points(function, self.points)},
        fd.Function: METHODS[fd.Function]
        | {calls.POINT_EVALUATION: lambda self, *point, **_: _at_points(self, point)},
    }

    def __init__(self, simulation: Call, known: list, on_line: Callable) -> None:
        super().__init__(simulation, known, on_line)
        self._shadows = Shadows([getattr(simulation.unwrapped, "__globals__", {})])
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

    def _value_of(self, formula: Formula) -> float:
        return evaluated(formula, lambda leaf: value_of(leaf.symbol).item(), stops=has_symbol)

    def _nodal_lines(self, space: Any, shape: tuple) -> nodal.NodalLines:
        def symbol(formula: Formula) -> Any:
            value = 0.0 if has_symbol(formula) else self._value_of(formula)
            return Number(value, formula, self).constant()

        return nodal.NodalLines(
            space, shape, symbol, lambda f: self._add_made(f, self._whereabouts())
        )

    def peak(self, formula: Formula, rows: np.ndarray | None, sign: int, value: float) -> Any:
        """Return the largest value of a formula of fields, or for the sign -1 the least."""
        with unheard():
            self._arrive(self._whereabouts())
            try:
                if not nodal.peak_of(None, formula, rows, sign):
                    operation = nodal.materialising(formula, self._nodal_lines, self._value_of)
                    field = self._record_made(operation)
                    formula = Formula(leaf=nodal.nodes_of(field, owned(operation.target)))
            except (ValueError, TypeError) as error:
                self.note_loss(str(error))
                return value
            peak = partial(nodal.peak_of, formula=formula, rows=rows, sign=sign)
            if not is_live(number := self._take(peak, sign * value)):  # type: ignore[arg-type]
                return value
        number.formula.is_local = True
        return number if sign > 0 else -number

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
