"""Meshes and spaces as they compare between two runs of a function, each of which makes its own."""

import threading
import zlib
from collections.abc import Callable, Iterator
from contextlib import contextmanager
from typing import Any
from weakref import WeakKeyDictionary

import firedrake as fd
import numpy as np
from firedrake.utils import IntType
from ufl.duals import is_dual

_MAKERS = ("make_mesh_from_mesh_topology", "make_mesh_from_coordinates")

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


@contextmanager
def substituting(substitute: Callable[[Any], Any]) -> Iterator[None]:
    """Pass each mesh that Firedrake makes through a function, which may return another."""
    originals = {name: getattr(fd.mesh, name) for name in _MAKERS}

    def wrapped(make: Callable) -> Callable:
        return lambda *args, **options: substitute(make(*args, **options))

    try:
        vars(fd.mesh).update({name: wrapped(make) for name, make in originals.items()})
        yield
    finally:
        vars(fd.mesh).update(originals)


def _partition_of(plex: Any) -> tuple:
    """Return how many of rank 0's cells a plex's partitioner gives each rank, and which."""
    trial, comm = plex.clone(), plex.comm.tompi4py()
    _, places, sources = trial.distribute(overlap=0).getGraph()
    is_cell = (np.arange(len(sources)) if places is None else places) < trial.getHeightStratum(0)[1]
    shares = comm.gather(np.sort(sources[is_cell, 1]))
    if not shares:
        return np.zeros(comm.size, IntType), np.zeros(0, IntType)
    return np.array([*map(len, shares)], IntType), np.concatenate(shares).astype(IntType)


@contextmanager
def repeating_partitions(known: dict[tuple, tuple]) -> Iterator[None]:
    """Give a mesh that this thread distributes the partition of the first one of its size.

    PT-Scotch gives another each time. On one rank, this changes nothing.
    """
    original, thread = fd.mesh.MeshTopology._distribute, threading.get_ident()

    def distribute(topology: Any) -> None:
        plex, comm = topology.topology_dm, topology.comm
        is_ours = threading.get_ident() == thread and comm.size > 1
        if is_ours and topology._distribution_parameters["partition"] is True:
            key = tuple(comm.allgather(plex.getHeightStratum(0)))
            if not any(end for _, end in key[1:]):
                if key not in known:
                    known[key] = _partition_of(plex)
                partitioner = plex.getPartitioner()
                partitioner.setType(partitioner.Type.SHELL)
                partitioner.setShellPartition(comm.size, *known[key])
        original(topology)

    try:
        if fd.COMM_WORLD.size > 1:
            fd.mesh.MeshTopology._distribute = distribute
        yield
    finally:
        fd.mesh.MeshTopology._distribute = original
