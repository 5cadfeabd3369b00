"""The cells and facets of a mesh, and the nodes that each holds."""

from dataclasses import dataclass
from typing import Any

import firedrake as fd
import numpy as np
from pyop2 import op2

from firedrake_roc.backend.arrays import owned, with_halo
from firedrake_roc.backend.elements import bounding_box, is_real

# For each kind of integral, the map that gives its nodes.
KINDS = {
    "cell": "cell_node_map",
    "exterior_facet": "exterior_facet_node_map",
    "interior_facet": "interior_facet_node_map",
    "exterior_facet_vert": "exterior_facet_node_map",
    "interior_facet_vert": "interior_facet_node_map",
    "exterior_facet_top": "cell_node_map",
    "exterior_facet_bottom": "cell_node_map",
    "interior_facet_horiz": "cell_node_map",
}


@dataclass(frozen=True)
class EntityData:
    """Integers that a kernel needs for each cell or facet, such as local facet numbers."""

    dat: Any


class Entities:
    """The cells or facets of one kind of integral that this rank owns.

    On an extruded mesh they are counted column by column, from the bottom up.
    """

    def __init__(self, mesh: Any, kind: str) -> None:
        self.mesh, self.kind, self.sides = mesh, kind, 2 if kind.startswith("interior") else 1
        self._set = mesh.measure_set(kind, "everywhere")
        self.count = self._set.size
        if not mesh.extruded:
            return
        layers = np.broadcast_to(self._set.layers_array[: self.count or None], (self.count or 1, 2))
        self._height = height = np.diff(layers[: self.count]).ravel() - 1
        first = height - 1 if kind.endswith("top") else 0 * height
        counts = np.ones_like(height) if kind.endswith(("top", "bottom")) else height
        counts = counts - (kind.endswith("horiz") and not mesh.extruded_periodic)
        self._column = np.repeat(np.arange(self.count), counts)
        self._layer = np.arange(counts.sum()) - (np.cumsum(counts) - counts - first)[self._column]
        self.count = len(self._column)

    def _columns(self, which: Any) -> Any:
        return self._column[which] if self.mesh.extruded else which

    def nodes(self, space: Any, which: Any = slice(None)) -> np.ndarray:
        """Return the local nodes of some entities, in the order that kernels read them."""
        if is_real(space):
            return np.zeros((self.count, self.sides), dtype=int)[which]
        table = getattr(space, KINDS[self.kind])()
        nodes = table.values[self._columns(which)]
        if not self.mesh.extruded:
            return nodes
        step = np.asarray(0 if table.offset is None else table.offset)
        sides = [self._layer[which][:, None] + k for k in range(1 + self.kind.endswith("horiz"))]
        if self.mesh.extruded_periodic:
            height = self._height[self._column[which]][:, None]
            shift = np.asarray(0 if table.offset_quotient is None else table.offset_quotient)
            sides = [(layer + shift) % height - shift % height for layer in sides]
        return np.hstack([nodes + layer * step for layer in sides])

    def integers(self, data: EntityData, which: Any) -> np.ndarray:
        """Return a row of the data for each of some entities."""
        return with_halo(data)[self._columns(which)]

    def counts(self, ids: tuple, all_ids: tuple = (), subset: Any = None) -> np.ndarray:
        """Return how often an integral over the subdomains `ids`, or a subset, visits each."""
        counts, others = np.zeros(self._set.size, dtype=np.int8), {self.kind: all_ids}
        for subdomain in ids:
            found = subset
            if found is None:
                found = self.mesh.measure_set(self.kind, subdomain, others if all_ids else None)
            indices = found.indices if isinstance(found, op2.Subset) else np.arange(len(counts))
            counts[indices[indices < len(counts)]] += 1
        return counts[self._columns(slice(None))]

    def _corners(self, coordinates: fd.Function) -> np.ndarray:
        """Return the coordinates' nodes, with NaN for those that are off an exterior facet."""
        space = coordinates.function_space()
        corners = with_halo(coordinates)[self.nodes(space)]
        if KINDS[self.kind].startswith("exterior"):
            dimension = self.mesh.topological_dimension - 1
            facets = space.finat_element.entity_support_dofs()
            facets = facets[(dimension - 1, 1) if self.mesh.extruded else dimension]
            numbers = self.integers(EntityData(self.mesh.exterior_facets.local_facet_dat), ...)
            off = [~np.isin(range(corners.shape[1]), facets[k]) for k in sorted(facets)]
            corners[np.array(off)[numbers[: self.count, 0]]] = np.nan
        return corners

    def keys(self, coordinates: fd.Function) -> np.ndarray:
        """Return a centre and a spread for each entity, as `node_keys` does for nodes."""
        low, side = bounding_box(coordinates)
        y = (self._corners(coordinates) - low) / side
        return np.nanmean(np.concatenate([y, (y**2).sum(axis=2, keepdims=True)], axis=2), axis=1)


def boundary_edges(mesh: Any) -> np.ndarray:
    """Return the (edges, 2, 2) end points of the owned boundary facets of a planar mesh."""
    space = mesh.coordinates.function_space()
    # Periodic meshes have discontinuous coordinates.
    if mesh.extruded or not all((vertices := space.finat_element.entity_dofs()[0]).values()):
        return np.zeros((0, 2, 2))
    edges, facets = space.finat_element.cell.get_topology()[1], Entities(mesh, "exterior_facet")
    ends = np.array([[vertices[v][0] for v in edges[e]] for e in sorted(edges)])
    numbers = EntityData(mesh.exterior_facets.local_facet_dat)
    local = facets.integers(numbers, slice(facets.count))[:, 0]
    return owned(mesh.coordinates)[np.take_along_axis(facets.nodes(space), ends[local], axis=1)]


@dataclass(frozen=True)
class Location:
    """Where a point lies in a mesh."""

    vertex: Any  # a VertexOnlyMesh of it
    cells: np.ndarray  # its cell among `Entities`, on the rank that owns that
    reference: np.ndarray  # its place in the reference cell
    distance: float  # from that cell, in cell widths


def locate(mesh: Any, point: list[float]) -> Location | None:
    """Find a point in the mesh as it is now, or return None. It is collective."""
    # The search tree would miss a move through an earlier view of the values.
    mesh.coordinates.dat.increment_dat_version()
    vertex = fd.VertexOnlyMesh(mesh, [point], missing_points_behaviour="ignore")
    places = owned(vertex.reference_coordinates).reshape(-1, mesh.topological_dimension)
    found = [place for share in mesh.comm.allgather(places) for place in share]
    if not found:
        return None
    cell = mesh.coordinates.function_space().finat_element.cell
    cells = vertex.topology.cell_parent_cell_list[: len(places)].astype(int).ravel()
    return Location(vertex, cells, found[0], float(cell.distance_to_point_l1(found[0])))
