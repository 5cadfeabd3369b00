"""What cannot be reduced, with what to write instead."""

from collections.abc import Iterator
from contextlib import contextmanager
from typing import Any

import firedrake as fd
import ufl
from firedrake.utils import complex_mode
from ufl.domain import extract_domains

from firedrake_roc.backend.entities import KINDS


def refuse(what: str, remedy: str) -> NotImplementedError:
    """Return the error for something that is not supported."""
    return NotImplementedError(f"ROCReducer does not support {what}. {remedy}")


@contextmanager
def blaming(place: str) -> Iterator[None]:
    """Name one of the user's lines in any refusal that is raised within."""
    try:
        yield
    except (NotImplementedError, ValueError) as error:
        if not place or place in str(error) or type(error) not in (NotImplementedError, ValueError):
            raise
        raise type(error)(f"{error} See {place.rstrip(',')}.") from None


def check_problem(problem: fd.NonlinearVariationalProblem) -> None:
    """Refuse scalars and conditions that cannot be reduced."""
    if complex_mode:
        raise refuse("complex scalars", "Use a real build, with two fields for the two parts.")
    if not all(isinstance(bc, fd.DirichletBC) for bc in problem.bcs):
        raise refuse("EquationBC", "Use a DirichletBC, or impose the condition weakly on ds.")


def check_mesh(expression: Any, mesh: Any, what: str) -> None:
    """Refuse an expression or a form that involves another mesh."""
    if set(extract_domains(expression)) - {mesh}:
        raise refuse(f"more than one mesh in {what}", "Interpolate its data onto one mesh.")


def check_form(form: Any, mesh: Any, what: str) -> None:
    """Refuse all but integrals over the one mesh."""
    if isinstance(form, fd.slate.TensorBase):
        raise refuse(f"Slate tensors in {what}", "Pass the UFL form; the solver may use Slate.")
    if not isinstance(form, ufl.Form) or form.base_form_operators():
        raise refuse(
            f"external operators, or other parts that are no integrals, in {what}",
            "Write it as integrals of UFL expressions.",
        )
    check_mesh(form, mesh, what)
    for integral in form.integrals():
        if integral.integral_type() not in KINDS:
            raise refuse(f"{integral.integral_type()} integrals", "Use dx, ds or dS.")
