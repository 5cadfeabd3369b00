"""Assemble a number that later lines use: ``mean = assemble(p * dx)``.

The integral I of f is the solution of ``(w * I - f) * v * dx == 0`` in the "R" space, where the
weight w integrates to 1. So it is reduced as any equation is: stored exactly if f is affine or
quadratic in the state, and else by empirical quadrature.
"""

from dataclasses import dataclass

import firedrake as fd
import ufl

from firedrake_roc.backend.arrays import owned, writable
from firedrake_roc.backend.dofs import Dofs
from firedrake_roc.operations.operation import Operation, Primitive
from firedrake_roc.operations.read import ReadReal
from firedrake_roc.operations.solve import EquationOperation, Rewrite
from firedrake_roc.statement.expressions import data_of
from firedrake_roc.statement.problem import Problem
from firedrake_roc.statement.quadrature import integrated_apart, with_quadrature
from firedrake_roc.statement.refusals import check_form


@dataclass(frozen=True, eq=False)
class IntegralEquation(EquationOperation):
    """The equation that gives an "R" field the value of a 0-form. The script has it in `number`."""

    form: ufl.Form
    number: fd.Constant

    name = "integral_equation"

    @property
    def reads(self) -> list:
        """What the form reads."""
        return data_of(self.form)

    def run(self, step: int) -> None:
        """Assemble the form."""
        writable(self.target)[...] = fd.assemble(self.form)

    def take_result(self) -> None:
        """Copy the script's number."""
        writable(self.target)[...] = owned(self.number)

    def problem(self, rewrite: Rewrite, in_loop: bool) -> Problem:
        """Return the equation."""
        integral, space = self.target, self.target.function_space()
        mesh, test, form = space.mesh(), fd.TestFunction(space), rewrite(self.form)
        check_form(form, mesh, "an assembled number")
        tested = [
            each.reconstruct(each.integrand() * (test("+") if _is_interior(each) else test))
            for each in form.integrals()
        ]
        # This weight has the same integral over each cell, however a shape moves the cell.
        weight = 1 / ufl.classes.Abs(ufl.JacobianDeterminant(mesh))
        measure = fd.dx(mesh, degree=0)
        total = fd.Constant(fd.assemble(weight * measure))
        unit = integrated_apart(weight / total * integral * test * measure, 0)
        residual = unit - ufl.Form(tested)
        return Problem(integral.subfunctions, Dofs(space), [], integral, form=residual)


def _is_interior(integral: ufl.Integral) -> bool:
    return integral.integral_type().startswith("interior_facet")


@dataclass(frozen=True, eq=False)
class Integrate(Operation):
    """``assemble`` of a 0-form, with the form compiler's options, into a Constant."""

    form: ufl.Form
    options: dict

    name = "integrate"
    is_costly = reads_the_mesh = True

    def run(self, step: int) -> None:
        """Assemble the form."""
        self.target.assign(fd.assemble(self.form, form_compiler_parameters=self.options))

    def expand(self) -> list[Primitive]:
        """Return the integral's equation, and the copy of its solution."""
        space = fd.FunctionSpace(self.form.ufl_domains()[0], "R", 0)
        integral = fd.Function(space, name=self.target.name)
        form = with_quadrature(self.form, self.options)
        return [IntegralEquation(integral, form, self.target), ReadReal(self.target, integral)]
