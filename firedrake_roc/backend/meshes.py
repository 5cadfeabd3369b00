"""Meshes and spaces as they compare between two runs of a function, each of which makes its own."""

import zlib
from typing import Any
from weakref import WeakKeyDictionary

import firedrake as fd
from ufl.duals import is_dual

_numbers: WeakKeyDictionary = WeakKeyDictionary()


def number_mesh(mesh: Any, number: int) -> None:
    """Note how many meshes a run had made before this one."""
    _numbers[mesh] = number


def mesh_key(mesh: Any) -> int:
    """Return a number that is the same for the meshes that two runs make in the same turn."""
    return -1 - _numbers[mesh] if mesh in _numbers else mesh.ufl_id()


def space_key(space: Any) -> tuple:
    """Return what is the same for equal spaces on such meshes."""
    fields = [(mesh_key(each.mesh()), each.boundary_set) for each in space]
    return space.ufl_element(), is_dual(space), *fields


def numbering(mesh: Any) -> tuple[int, int]:
    """Return how many cells this rank has, and a checksum of their nodes."""
    nodes = mesh.coordinates.function_space().cell_node_list
    return mesh.cell_set.size, zlib.crc32(nodes.tobytes() + str(mesh.layers).encode())


def is_point_cloud(mesh: Any) -> bool:
    """Return whether a mesh is a ``VertexOnlyMesh``."""
    return isinstance(mesh.topology, fd.mesh.VertexOnlyMeshTopology)


def on_mesh(function: fd.Function, mesh: Any) -> fd.Function:
    """Return a Function with the very same values, on another mesh of the same topology."""
    space = function.function_space().reconstruct(mesh=mesh)
    return fd.Function(space, val=function.dat, name=function.name())
