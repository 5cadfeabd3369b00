"""What a DirichletBC holds."""

from typing import Any

import firedrake as fd
import numpy as np
import ufl


def bc_path(bc: fd.DirichletBC) -> tuple[int, ...]:
    """Return the indices of the ``sub`` calls that lead to the condition's space."""
    return bc._indices


def bc_value(bc: fd.DirichletBC) -> Any:
    """Return the condition's value as the user wrote it, without interpolating it."""
    if isinstance(bc._function_arg, ufl.classes.Zero):
        return bc._function_arg
    if isinstance(bc._original_arg, (tuple, list, np.ndarray)):
        return ufl.as_tensor(bc._original_arg)
    return ufl.as_ufl(bc._original_arg)


def bc_identity(bc: fd.DirichletBC) -> Any:
    """Return an object that is replaced whenever the condition's value is."""
    return bc._function_arg
