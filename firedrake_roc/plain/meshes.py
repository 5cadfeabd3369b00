"""The meshes that a run makes, and how the parameters shape them before the first solve."""

from contextlib import suppress
from dataclasses import dataclass
from types import FrameType
from typing import Any

import firedrake as fd
import numpy as np
import ufl
from ufl.algorithms import extract_type

from firedrake_roc.backend.arrays import owned, storage_of, writable
from firedrake_roc.backend.elements import scalar_element
from firedrake_roc.backend.meshes import is_point_cloud, number_mesh, numbering, on_mesh
from firedrake_roc.backend.views import deep_copy, whole_of
from firedrake_roc.operations.assign import Assign
from firedrake_roc.operations.evaluate import Evaluate
from firedrake_roc.operations.interpolate import Interpolate
from firedrake_roc.operations.operation import Operation
from firedrake_roc.program.flow import Variable
from firedrake_roc.recording.lines import Made
from firedrake_roc.recording.watcher import Watcher
from firedrake_roc.statement.expressions import among, components, data_of, replaced, shaped
from firedrake_roc.statement.refusals import refuse
from firedrake_roc.tracing.numbers import is_live

# For Firedrake's meshes of a box, the variables that hold the two ends of each axis. None is 0.
_PLANE, _SPACE = [(None, "Lx"), (None, "Ly")], [(None, "Lx"), (None, "Ly"), (None, "Lz")]
_BOXES: dict[str, list[tuple[Any, Any]]] = {
    "IntervalMesh": [("left", "right")],
    "PeriodicIntervalMesh": [(None, "length")],
    "RectangleMesh": [("originX", "Lx"), ("originY", "Ly")],
    "PeriodicRectangleMesh": _PLANE,
    "BoxMesh": _SPACE,
    "PeriodicBoxMesh": _SPACE,
}
_FROM_A_BASE = ("MeshHierarchy", "ExtrudedMesh", "RelabeledMesh")


@dataclass(frozen=True)
class Coordinates:
    """The variable of the coordinates of a mesh that the function makes."""

    number: int


def _firedrake_frames(frame: Any) -> dict[str, dict]:
    """Return the local variables of the calls of Firedrake that lead to a frame, by name."""
    found = {}
    while frame:
        if str(frame.f_globals.get("__name__")).startswith("firedrake."):
            found[frame.f_code.co_name] = frame.f_locals
        frame = frame.f_back
    return found


def check_topology(mesh: Any, earlier: Any, place: str) -> None:
    """Refuse a mesh that has other cells than an earlier run's. It is collective."""
    if mesh.comm.allreduce(numbering(mesh) != numbering(earlier)):
        raise refuse(
            f"a parameter that changes the mesh's topology, in {place}",
            "Keep its cells the same, and let the parameters set its lengths alone.",
        )


class Meshes:
    """Follows the meshes of one run.

    A write to the coordinates may come at the end of a chain of lines. Those that act at the
    coordinates' own nodes can be substituted into each other, so each such result has its
    *definition*: an expression of the parameters and of fixed copies alone. After
    ``f.interpolate(k * x)`` and ``mesh.coordinates.assign(f + f)``, that of the coordinates is
    ``2 * k * X``, where X is a copy of what they were.

    Attributes
    ----------
    made, places
        The meshes, and the line that made each.
    settled
        Their coordinates at the first solve, or None before that.
    """

    def __init__(self, watcher: Watcher, parameters: list) -> None:
        self._watcher, self._parameters = watcher, parameters
        self.made: list = []
        self.places: list[str] = []
        self.settled: list[np.ndarray] | None = None
        self._definitions: dict[Variable, Any] = {}
        self._ends: list[tuple[Any, Any]] = []  # of the last box
        self._unannounced = 0
        self._reused: dict[int, Any] = {}  # by number
        self._replaced: dict[Any, Any] = {}

    def own_variable(self, part: Any) -> Variable | None:
        """Return the variable of a field that Firedrake has made unheard, on one of the meshes."""
        if isinstance(part, fd.Constant) or not among(part.function_space().mesh(), self.made):
            return None
        self._unannounced += 1
        return Made(0, 0, self._unannounced)

    def shape_of(self, number: int) -> Any:
        """Return where the parameters put the nodes of a mesh, or None if they do not move it."""
        return self._definitions.get(Coordinates(number))

    @property
    def has_shape(self) -> bool:
        """Whether the parameters move any."""
        return any(self.shape_of(number) is not None for number in range(len(self.made)))

    def settle(self) -> None:
        """Take the shapes as they are now for good, unless that is done."""
        if self.settled is None:
            self.settled = [owned(mesh.coordinates).copy() for mesh in self.made]

    def reuse(self, number: int, mesh: Any) -> None:
        """Have an earlier run's mesh take the place of this run's, so that their forms can mix."""
        self._reused[number] = mesh

    def substitute(self, mesh: Any) -> Any:
        """Return the mesh that the function gets for one that it has made."""
        return self._replaced.get(mesh, mesh)

    def _in_place_of(self, mesh: Any, earlier: Any, place: str) -> Any:
        check_topology(mesh, earlier, place)
        writable(earlier.coordinates)[...] = owned(mesh.coordinates)
        self._replaced[mesh] = earlier
        return earlier

    def add(self, mesh: Any, frame: FrameType, place: str) -> None:
        """Follow a mesh that has just been made, by the calls that lead to a frame."""
        source = self._watcher.known_field(storage_of(mesh.coordinates))
        if (number := len(self.made)) in self._reused:
            mesh = self._in_place_of(mesh, self._reused[number], place)
        number_mesh(mesh, number)
        coordinates, variable = mesh.coordinates, Coordinates(number)
        if source and source.variable in self._definitions:  # as in Mesh(function)
            shape = self._definitions[source.variable]
            fields = (f for f in data_of(shape) if isinstance(f, fd.Function))
            shape = replaced(shape, {f: on_mesh(f, mesh) for f in fields})
        else:
            shape = None if is_point_cloud(mesh) else self._as_box(mesh, _firedrake_frames(frame))
        self.made.append(mesh)
        self.places.append(place)
        field = self._watcher.track(coordinates, variable, "the mesh's coordinates")
        if self.settled is not None:
            self.settled.append(owned(coordinates).copy())
        if shape is not None:
            self._definitions[variable] = shape
            field.is_recorded = field.follows_parameters = True

    def _as_box(self, mesh: Any, calls: dict[str, dict]) -> Any:
        """Return the shape of a box with traced ends. A refined or extruded one has its base's."""
        if not calls.keys() & _FROM_A_BASE:
            self._ends = []
        for name in calls.keys() & _BOXES.keys():
            self._ends = [tuple(calls[name].get(end, 0.0) for end in axis) for axis in _BOXES[name]]
        ends, dimension = self._ends, mesh.geometric_dimension
        if "ExtrudedMesh" in calls and np.isscalar(height := calls["ExtrudedMesh"]["layer_height"]):
            ends = [
                *(ends if len(ends) == dimension - 1 else [(0, 1)] * (dimension - 1)),
                (0, height),
            ]
        if len(ends) != dimension or not any(is_live(end) for axis in ends for end in axis):
            return None
        positions = []
        for x, axis in zip(components(deep_copy(mesh.coordinates)), ends):
            (first, last), symbols = map(float, axis), [*map(ufl.as_ufl, axis)]
            try:
                low, high = (self._inlined(each, mesh) for each in symbols)
            except LookupError:
                return None
            positions.append(low + (x - first) / (last - first) * (high - low))
        return ufl.as_vector(positions)

    def _defined(self, item: Any) -> Any:
        """Return what a Function or a Constant holds now, or raise LookupError."""
        if among(item, self._parameters):
            return item
        fields = self._watcher.fields_of(item)
        whole, component = whole_of(item)
        if any(field.follows_parameters for field in fields):
            definition = self._definitions[fields[0].variable]
        else:
            definition = deep_copy(whole)
        return definition if component is None else components(definition)[component]

    def _inlined(self, expression: Any, mesh: Any) -> Any:
        mapping = {item: self._defined(item) for item in data_of(expression)}
        for position in extract_type(expression, ufl.SpatialCoordinate):
            mapping[position] = self._defined(mesh.coordinates)
        return ufl.replace(expression, mapping)

    def definition_by(self, operation: Operation) -> Any:
        """Return the definition that an operation is about to give its whole target, or None."""
        if self.settled is not None:
            return None
        target, component = whole_of(operation.target)
        with suppress(LookupError, ValueError):
            if isinstance(operation, Evaluate):
                return None if operation.is_plain else self._inlined(operation.value, None)
            if isinstance(operation, Interpolate):
                (value,) = operation.interpolation.ufl_operands
            elif isinstance(operation, Assign) and operation.subset is None:
                value = ufl.as_ufl(operation.value)
            else:
                return None
            space = target.function_space()
            if len(space) > 1 or isinstance(target, fd.Cofunction):
                return None
            mesh = space.mesh()
            fields = (f for item in data_of(value) for f in self._watcher.fields_of(item))
            if not (self.has_shape or any(field.follows_parameters for field in fields)):
                if component is None or not self._watcher.fields_of(target)[0].follows_parameters:
                    return None
            if scalar_element(space) == scalar_element(mesh.coordinates.function_space()):
                value = self._inlined(value, mesh)
                if component is None:
                    return value if value.ufl_shape == target.ufl_shape else None
                entries = components(self._defined(target))
                entries[component] = value
                return shaped(entries, target.ufl_shape)
        return None

    def define(self, target: Any, definition: Any) -> None:
        """Give a target that has been written its definition, or None."""
        for field in self._watcher.fields_of(target) if self.settled is None else ():
            self._definitions.pop(field.variable, None)
            if definition is not None:
                self._definitions[field.variable] = definition
