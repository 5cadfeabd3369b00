"""What a DirichletBC holds."""

import copy
import zlib
from typing import Any

import firedrake as fd
import numpy as np
import ufl
from pyop2 import op2

from firedrake_roc.backend.arrays import owned
from firedrake_roc.backend.meshes import space_key


def bc_path(bc: fd.DirichletBC) -> tuple[int, ...]:
    """Return the indices of the ``sub`` calls that lead to the condition's space."""
    return bc._indices


def bc_value(bc: fd.DirichletBC) -> Any:
    """Return the value that the condition applies now, without interpolating it.

    A plain number is returned as a float: it stands for every degree of freedom.
    """
    update = getattr(bc, "_function_arg_update", None)
    if update is None:
        value = bc._function_arg
        return float(value) if isinstance(value, ufl.classes.ScalarValue) else value
    if isinstance(bc._original_arg, ufl.classes.BaseFormOperator):
        return bc._original_arg
    return update.func.__self__.operand if hasattr(update, "func") else update.__self__.source


def bc_state(bc: fd.DirichletBC, with_nodes: bool) -> tuple:
    """Return something that compares equal for as long as the condition holds the same rows."""
    nodes = np.asarray(bc.nodes).tobytes() if with_nodes else b""
    return bc.function_space(), bc.sub_domain, bc.node_set.indices.tobytes(), nodes


def bc_marks(bc: fd.DirichletBC, space: Any) -> fd.Function:
    """Return a Function in the solution's space that is 1 where the condition holds."""
    marks = fd.Function(bc.parent_function_space)
    bc.set(marks, 1.0)
    return marks if marks.function_space() == space else fd.Function(space).assign(marks)


def bc_target(bc: fd.DirichletBC, function: Any) -> Any:
    """Return the part of a Function that ``bc.apply`` writes."""
    for index in bc_path(bc):
        function = function.sub(index)
    return function


def is_subset(given: Any) -> bool:
    """Return whether an object is a set of nodes, as ``assign`` takes one."""
    return isinstance(given, op2.Set)


def subset_mask(subset: Any, count: int) -> np.ndarray:
    """Return, for the first `count` nodes of a space, whether they are in a subset."""
    return np.isin(np.arange(count), getattr(subset, "indices", np.arange(count)))


def subset_key(subset: Any) -> tuple[int, ...]:
    """Return something that tells sets of nodes apart, alike on every rank. It is collective."""
    return tuple(subset.comm.allgather(zlib.crc32(subset_mask(subset, subset.size).tobytes())))


def bc_key(bc: fd.DirichletBC) -> tuple:
    """Return the same for the rows of a condition."""
    return (
        type(bc).__qualname__,
        space_key(bc.function_space()),
        bc_path(bc),
        subset_key(bc.node_set),
    )


def with_value(bc: fd.DirichletBC, value: Any) -> fd.DirichletBC:
    """Return a condition like this one, with another value."""
    twin = copy.copy(bc)
    twin.set_value(value)
    return twin


def copies_of(bcs: Any) -> tuple:
    """Return conditions that a later ``set_value`` leaves alone."""
    return tuple(map(copy.copy, fd.solving._extract_bcs(bcs)))


def homogeneous(bc: fd.DirichletBC, space: Any) -> fd.DirichletBC:
    """Return a condition with the value zero, on the same nodes of the solution's space."""
    if type(bc) is not fd.DirichletBC and bc.parent_function_space == space:
        return with_value(bc, 0)
    for index in bc_path(bc):
        space = space.sub(index)
    return fd.DirichletBC(space, 0, bc.sub_domain)


def as_values(space: Any, value: Any) -> np.ndarray:
    """Return the owned degrees of freedom that a DirichletBC makes of a value."""
    function = fd.Function(space)
    if isinstance(value, (float, ufl.classes.Zero)):
        return owned(function) + (value if isinstance(value, float) else 0)
    if isinstance(value, fd.Function) and value.function_space() == space:
        return owned(value)
    try:
        return owned(function.interpolate(value))
    except (NotImplementedError, AttributeError):
        return owned(function.project(value))
