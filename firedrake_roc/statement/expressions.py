"""What a UFL expression holds."""

from typing import Any

import firedrake as fd
from ufl.algorithms import extract_coefficients

from firedrake_roc.backend.forms import constants_of


def is_uniform(terminal: Any) -> bool:
    """Return whether a terminal is a Constant or a Function in the "R" space."""
    if isinstance(terminal, fd.Function):
        return terminal.ufl_element().family() == "Real"
    return isinstance(terminal, fd.Constant)


def data_of(expression: Any) -> list:
    """Return the Constants and Functions in a form or an expression."""
    return [*constants_of(expression), *extract_coefficients(expression)]
