"""The channel and the cylinder of Schäfer and Turek's benchmark, meshed with SciPy."""

import numpy as np
from firedrake import COMM_WORLD, Mesh
from firedrake.mesh import plex_from_cell_list
from scipy.spatial import Delaunay

LENGTH, HEIGHT, CENTRE, RADIUS = 2.2, 0.41, np.array([0.2, 0.2]), 0.05
INLET, OUTLET, WALLS, CYLINDER = 1, 2, 3, 4


def _points(sectors):
    """Return rings of nearly equilateral cells, and columns that widen downstream."""
    angle = 2 * np.pi / sectors
    # The polygon has the circle's area.
    first = RADIUS * np.sqrt(angle / np.sin(angle))
    radii = first * np.exp(0.87 * angle * np.arange(int(1 / (0.87 * angle)) + 1))
    turns = angle * (np.arange(sectors) + np.arange(len(radii))[:, None] / 2)
    rings = CENTRE + (radii[:, None, None] * np.dstack([np.cos(turns), np.sin(turns)]))
    fine, columns, x = angle * radii[-1], [], [0.0]
    while x[-1] < LENGTH:
        x.append(x[-1] + 0.87 * fine * (1 + 1.5 * max(0, x[-1] - 0.5)))
    for k, width in enumerate(np.diff(x, prepend=-x[1])):
        count = round(0.87 * HEIGHT / width)
        y = np.unique(np.clip((np.arange(count + 2) - k % 2 / 2) / count, 0, 1)) * HEIGHT
        columns.append(np.column_stack([0 * y + x[k] / x[-1] * LENGTH, y]))
    outer = np.vstack(columns)
    outer = outer[np.linalg.norm(outer - CENTRE, axis=1) > radii[-1] + fine / 2]
    return np.vstack([rings.reshape(-1, 2), outer])


def channel_mesh(sectors):
    """Return triangles, with so many edges around the cylinder."""
    points = _points(sectors)
    cells = Delaunay(points).simplices
    plex = plex_from_cell_list(2, cells[(cells >= sectors).any(axis=1)], points, COMM_WORLD)
    plex.createLabel("Face Sets")
    section, positions = plex.getCoordinateSection(), plex.getCoordinatesLocal()
    for edge in range(*plex.getHeightStratum(1)):
        if plex.getSupportSize(edge) == 1:
            x, y = plex.vecGetClosure(section, positions, edge).reshape(2, 2).mean(axis=0)
            sides = np.isclose([x, x, y, y], [0, LENGTH, 0, HEIGHT])
            label = np.select(sides, [INLET, OUTLET, WALLS, WALLS], CYLINDER)
            plex.setLabelValue("Face Sets", edge, int(label))
    return Mesh(plex)
