"""The cells and facets of a mesh, and the nodes that each holds."""

from dataclasses import dataclass
from typing import Any

import numpy as np
from pyop2 import op2


@dataclass(frozen=True)
class EntityData:
    """Integers that a kernel needs for each cell or facet, such as local facet numbers."""

    dat: Any

    def gather(self, entities: np.ndarray) -> np.ndarray:
        """Return one row for each entity."""
        return self.dat.data_ro_with_halos.reshape(-1, self.dat.cdim)[entities]


def entity_nodes(space: Any, integral_type: str) -> np.ndarray:
    """Return the local nodes of each cell or facet that this rank owns."""
    maps = {
        "cell": space.cell_node_map,
        "exterior_facet": space.exterior_facet_node_map,
        "interior_facet": space.interior_facet_node_map,
    }
    return maps[integral_type]().values


def boundary_edges(mesh: Any) -> np.ndarray:
    """Return the (edges, 2, 2) end points of the owned boundary facets of a planar mesh."""
    space = mesh.coordinates.function_space()
    vertices = space.finat_element.entity_dofs()[0]
    edges = space.finat_element.cell.get_topology()[1]
    if not all(vertices.values()):
        return np.zeros((0, 2, 2))  # periodic meshes have discontinuous coordinates
    ends = np.array([[vertices[v][0] for v in edges[e]] for e in sorted(edges)])
    nodes = entity_nodes(space, "exterior_facet")
    local = EntityData(mesh.exterior_facets.local_facet_dat).gather(np.arange(len(nodes)))[:, 0]
    return mesh.coordinates.dat.data_ro[np.take_along_axis(nodes, ends[local], axis=1)]


def entity_counts(mesh: Any, integral_type: str, ids: tuple, all_ids: tuple) -> np.ndarray:
    """Return how often an integral over the subdomains `ids` visits each owned entity."""
    owned = mesh.measure_set(integral_type, "everywhere").size
    counts = np.zeros(owned, dtype=np.int8)
    for subdomain in ids:
        others = {integral_type: all_ids} if all_ids else None
        found = mesh.measure_set(integral_type, subdomain, others)
        indices = found.indices if isinstance(found, op2.Subset) else np.arange(owned)
        counts[indices[indices < owned]] += 1
    return counts
