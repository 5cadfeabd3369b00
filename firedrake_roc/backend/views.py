"""Functions that share their values with others."""

from collections.abc import Sequence
from typing import Any

import firedrake as fd
from firedrake.adjoint_utils.blocks import SubfunctionBlock
from pyop2 import op2


def whole_of(item: Any) -> tuple[Any, int | None]:
    """Return the field that an item is one component of, and which. Else return it, and None."""
    space = item.function_space()
    values = getattr(item.dat, "_parent", item.dat)
    # A Function that is made on a component's space has values of its own.
    if space is None or space.component is None or values.cdim != space.parent.block_size:
        return item, None
    return fd.Function(space.parent, val=values, name=item.name()), space.component


def _is_mixed(space: Any) -> bool:
    return space is not None and type(space.ufl_element()) is fd.MixedElement


def fields_in(item: Any) -> tuple:
    """Return the whole fields that an item has values in. A plain one is its own field."""
    return item.subfunctions if _is_mixed(item.function_space()) else (whole_of(item)[0],)


def view_of(space: Any, fields: Sequence[Any], name: str) -> Any:
    """Return a Function or Cofunction whose values are those of some fields."""
    values = op2.MixedDat([field.dat for field in fields]) if _is_mixed(space) else fields[0].dat
    return fd.Function(space, val=values, name=name)


def on_values(space: Any, holder: Any) -> fd.Function:
    """Return a Function that has the very values of another, or of a `Storage`."""
    return fd.Function(space, val=holder.dat)


def deep_copy(item: Any) -> Any:
    """Return a Function or a Constant with the same values, and storage of its own."""
    if isinstance(item, fd.Constant):
        return fd.Constant(item.dat.data_ro.reshape(item.ufl_shape), name=item.name)
    return fd.Function(item.function_space(), name=item.name()).assign(item)


def is_coordinates(item: Any) -> bool:
    """Return whether a field holds its mesh's coordinates."""
    space = item.function_space()
    return space is not None and not _is_mixed(space) and space.mesh().coordinates.dat is item.dat


def taped_whole(field: Any) -> Any:
    """Return the Function that a field was split from, which stands for it on pyadjoint's tape."""
    while field.block_class is SubfunctionBlock:
        field = field._ad_args[0]
    return field


def on_plain_space(view: Any) -> Any:
    """Return a view of a component whose space, and so a form's signature, does not tell which."""
    space = view.function_space()
    return fd.Function(fd.FunctionSpace(space.mesh(), space.ufl_element()), val=view.dat)
