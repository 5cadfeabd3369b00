"""What kind of degrees of freedom a space has, and names for its nodes."""

from typing import Any

import firedrake as fd
import numpy as np
import ufl
from mpi4py import MPI

from firedrake_roc.backend.arrays import owned
from firedrake_roc.backend.parallel import reduced

_NODAL = ("Lagrange", "Discontinuous Lagrange", "Q", "DQ", "Quadrature")
_POINTWISE = (*_NODAL, "HDiv Trace", "Real")
_SPLITS = {
    "AlfeldSplit": "alfeld",
    "WorseyFarinSplit": "worsey-farin",
    "PowellSabinSplit": "powell-sabin",
    "PowellSabin12Split": "powell-sabin(12)",
    "IsoSplit": "iso",
}


def is_real(space: Any) -> bool:
    """Return whether a space is the "R" space, which has one node for the whole mesh."""
    return space.ufl_element().family() == "Real"


def scalar_element(space: Any) -> Any:
    """Return the element of one component of a vector or tensor space, or else its own."""
    element = space.ufl_element()
    return element.sub_elements[0] if isinstance(element, fd.MixedElement) else element


def _is_pointwise(element: Any) -> bool:
    if isinstance(element, fd.TensorProductElement):
        return all(map(_is_pointwise, element.factor_elements))
    return element.family() in _POINTWISE and "integral" not in (element.variant() or "")


def is_pointwise(space: Any) -> bool:
    """Return whether the space's degrees of freedom are values at points."""
    return _is_pointwise(scalar_element(space))


def is_vertex_space(space: Any) -> bool:
    """Return whether the space's degrees of freedom are its values at the vertices."""
    element = space.ufl_element()
    return (
        element.family() in ("Lagrange", "Q")
        and element.degree() == 1
        and element.variant() in (None, "spectral", "equispaced")
        and space.block_size == space.value_size
    )


def discontinuous_element(cell: Any, degree: int, variant: str | None = None) -> Any:
    """Return the discontinuous Lagrange element on any kind of cell."""
    if isinstance(cell, ufl.TensorProductCell):
        factors = (discontinuous_element(factor, degree, variant) for factor in cell.sub_cells)
        return fd.TensorProductElement(*factors)
    return fd.FiniteElement("DG" if cell.is_simplex else "DQ", cell, degree, variant=variant)


def holding_element(space: Any) -> Any:
    """Return a discontinuous Lagrange element that holds all of a space's functions."""
    degree = int(np.max(space.ufl_element().embedded_superdegree))
    split = _SPLITS.get(type(space.finat_element.complex).__name__)
    element = discontinuous_element(space.mesh().ufl_cell(), degree, split or "equispaced")
    return fd.TensorElement(element, shape=space.value_shape) if space.value_shape else element


def bounding_box(coordinates: fd.Function) -> tuple[np.ndarray, float]:
    """Return a mesh's lowest corner and its longest side."""
    corners = owned(coordinates).reshape(-1, coordinates.ufl_shape[0])
    low = reduced(coordinates.comm, corners.min(axis=0, initial=np.inf), MPI.MIN)
    high = reduced(coordinates.comm, corners.max(axis=0, initial=-np.inf), MPI.MAX)
    return low, float((high - low).max())


def over_support(space: Any, density: Any) -> Any:
    """Return an integral over the cells, or over the facets if the space lives on those."""
    mesh = space.mesh()
    if (element := scalar_element(space)).family() == "Quadrature":
        return density * fd.dx(mesh, degree=element.degree(), scheme=element.quadrature_scheme())
    if element.family() != "HDiv Trace":
        return density * fd.dx(mesh)
    inner = [fd.dS_h, fd.dS_v] if mesh.extruded else [fd.dS]
    outer = [fd.ds_t, fd.ds_b, fd.ds_v] if mesh.extruded else [fd.ds]
    return sum([density("+") * d(mesh) for d in inner] + [density * d(mesh) for d in outer])


def node_keys(space: Any) -> np.ndarray:
    """Return a row for each owned node that tells it apart, however the mesh is partitioned.

    It holds the centre and the spread of the squared basis function. Unlike a node's position,
    these exist for any element, and differ between the sides of a discontinuity or a seam.
    """
    mesh = space.mesh()
    x, dimension = fd.SpatialCoordinate(mesh), mesh.geometric_dimension
    if is_real(space):
        return np.zeros((int(mesh.comm.rank == 0), dimension + 1))
    low, side = bounding_box(mesh.coordinates)
    y = (x - fd.Constant(low)) / fd.Constant(side)
    moments = fd.as_vector([1, *y, fd.dot(y, y)])
    selector = fd.Constant(np.zeros(dimension + 2))
    square = fd.inner(fd.TrialFunction(space), fd.TestFunction(space))
    form = over_support(space, fd.dot(selector, moments) * square)
    columns = []
    for unit in np.eye(dimension + 2):
        selector.assign(unit)
        columns.append(_diagonal(form, space).reshape(-1, space.block_size)[:, 0])
    return np.stack(columns[1:], axis=1) / columns[0][:, None]


def _diagonal(form: ufl.Form, space: Any) -> np.ndarray:
    if scalar_element(space).family() != "HDiv Trace":
        return owned(fd.assemble(form, diagonal=True))
    return fd.assemble(form, mat_type="aij").petscmat.getDiagonal().array.copy()


def node_positions(space: Any, keys: np.ndarray) -> np.ndarray:
    """Return where the owned nodes are, or else the centres of their basis functions."""
    mesh, element = space.mesh(), scalar_element(space)
    if (
        is_pointwise(space)
        and not space.boundary_set
        and element.family() not in _POINTWISE[len(_NODAL) :]
    ):
        points = fd.Function(fd.VectorFunctionSpace(mesh, element))
        return owned(points.interpolate(fd.SpatialCoordinate(mesh))).reshape(-1, keys.shape[1] - 1)
    low, side = bounding_box(mesh.coordinates)
    return low + side * keys[:, :-1]


def ordering(keys: np.ndarray) -> np.ndarray:
    """Return numbers that order the rows of `keys`, and that no symmetry of a mesh makes equal."""
    return keys @ np.sqrt([2, 3, 5, 7, 11])[: keys.shape[1]]
