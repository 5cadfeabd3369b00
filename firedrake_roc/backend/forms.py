"""The parts of forms, and their assembly."""

from collections.abc import Callable, Iterator
from typing import Any

import firedrake as fd
import ufl
from firedrake.assemble import get_assembler
from firedrake.formmanipulation import split_form
from scipy.sparse import csr_array
from tsfc.ufl_utils import extract_firedrake_constants

_without_shape = fd.Constant._ufl_signature_data_


def _with_shape(constant: fd.Constant, renumbering: dict) -> tuple:
    return (*_without_shape(constant, renumbering), *constant.ufl_shape)


# Firedrake's caches know a form by its signature, which omits the shapes of its Constants. They
# would serve the kernel of one script to another, in truth solves as well as to us.
fd.Constant._ufl_signature_data_ = _with_shape


def saved_signature(form: ufl.Form) -> str:
    """Return a form's signature as files hold it: Firedrake's own."""
    fd.Constant._ufl_signature_data_ = _without_shape
    try:
        return ufl.Form(list(form.integrals())).signature()
    finally:
        fd.Constant._ufl_signature_data_ = _with_shape


def constants_of(expression: Any) -> list[fd.Constant]:
    """Return the Constants in a form or an expression, in order of creation."""
    return list(extract_firedrake_constants(expression))


def blocks_of(form: ufl.Form) -> Iterator[tuple[tuple[int, ...], ufl.Form]]:
    """Yield the non-zero blocks of a form, with the fields of their arguments."""
    for fields, block in split_form(form):
        if isinstance(block, ufl.Form) and not block.empty():
            yield fields, block


def assembler(form: ufl.BaseForm, parameters: dict | None) -> Callable:
    """Return ``assemble(tensor=...)`` for one form, without the cost of analysing it again."""
    return get_assembler(form, form_compiler_parameters=parameters).assemble


def matrix_rows(matrix: Any) -> csr_array:
    """Return this rank's rows of an assembled "aij" matrix, which is then destroyed."""
    starts, columns, values = matrix.petscmat.getValuesCSR()
    shape = len(starts) - 1, matrix.petscmat.size[1]
    matrix.petscmat.destroy()
    return csr_array((values, columns, starts), shape)
