"""What cannot be reduced, with what to write instead."""

from typing import Any

import firedrake as fd
import ufl
from firedrake.utils import complex_mode
from ufl.domain import extract_domains


def refuse(what: str, remedy: str) -> NotImplementedError:
    """Return the error for something that is not supported."""
    return NotImplementedError(f"ROCReducer does not support {what}. {remedy}")


def check_space(problem: fd.NonlinearVariationalProblem) -> None:
    """Refuse unknowns and conditions that cannot be reduced."""
    if complex_mode:
        raise refuse("complex scalars", "Use a real build, with two fields for the two parts.")
    for space in problem.u.function_space():
        if space.mesh().extruded:
            raise refuse("extruded meshes", "Use a mesh of hexahedra or tetrahedra.")
        if space.ufl_element().family() == "Real":
            raise refuse(
                "an unknown in the 'R' space, whose equation spans the whole mesh",
                "To fix a constant, pass nullspace= instead.",
            )
    if not all(isinstance(bc, fd.DirichletBC) for bc in problem.bcs):
        raise refuse("EquationBC", "Use a DirichletBC, or impose the condition weakly on ds.")


def check_form(form: Any, mesh: Any, what: str) -> None:
    """Refuse all but integrals over the one mesh."""
    if isinstance(form, fd.slate.TensorBase):
        raise refuse(f"Slate tensors in {what}", "Pass the UFL form; the solver may use Slate.")
    if not isinstance(form, ufl.Form) or form.base_form_operators():
        raise refuse(
            f"assembled matrices, interpolate() or external operators in {what}",
            "Write it as integrals of UFL expressions.",
        )
    if set(extract_domains(form)) != {mesh}:
        raise refuse(f"more than one mesh in {what}", "Interpolate its data onto one mesh.")
    for integral in form.integrals():
        if integral.integral_type() not in ("cell", "exterior_facet", "interior_facet"):
            raise refuse(f"{integral.integral_type()} integrals", "Use dx, ds or dS.")
        if integral.subdomain_data() is not None:
            raise refuse("SubDomainData", "Mark the cells with RelabeledMesh, and use dx(id).")
