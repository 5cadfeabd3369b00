"""Write a Cofunction: ``assemble(L, tensor=b)``, or a sum of Cofunctions."""

from dataclasses import dataclass, field
from typing import Any

import firedrake as fd
import ufl

from firedrake_roc.operations.operation import Operation
from firedrake_roc.statement.expressions import data_of, summands, value_of
from firedrake_roc.statement.quadrature import with_quadrature
from firedrake_roc.statement.sums import Sum, plain_weight


@dataclass(frozen=True, eq=False)
class Assemble(Operation):
    """An assignment of weighted 1-forms and Cofunctions, with zeros at the nodes of `bcs`.

    It has no C: `script/cofunctions.py` gives its forms to the solvers that read its result.
    """

    form: Any
    bcs: tuple = ()
    options: dict = field(default_factory=dict)  # of the form compiler

    name = "assemble"
    is_costly = True
    sets_clock = False

    @property
    def reads_the_mesh(self) -> bool:  # type: ignore[override]
        """Whether it holds any integral."""
        return not all(isinstance(part, fd.Cofunction) for _, part in self.terms)

    @property
    def _is_zero(self) -> bool:
        return not isinstance(self.form, ufl.BaseForm) and ufl.as_ufl(self.form) == 0

    @property
    def terms(self) -> list[tuple[Any, Any]]:
        """Pairs of a weight and a form or a Cofunction."""
        pairs = () if self._is_zero else summands(self.form)
        return [(ufl.as_ufl(weight), with_quadrature(part, self.options)) for weight, part in pairs]

    def definition(self) -> tuple:
        """Return the form, as a `Sum` if it is one, the conditions and the options."""
        form = self.form
        if isinstance(form, (ufl.FormSum, fd.Cofunction)):
            form = Sum(tuple((plain_weight(weight), part) for weight, part in summands(form)))
        elif isinstance(form, (int, float)) and not form:
            form = Sum(())
        return form, self.bcs, self.options

    def rebuilt(self, target: Any, definition: tuple, mapping: dict) -> "Assemble":
        """Return the assembly of such a form."""
        form, bcs, options = definition
        if isinstance(form, Sum):
            form = (
                ufl.FormSum(*((part, weight) for weight, part in form.terms)) if form.terms else 0
            )
        return Assemble(target, form, bcs, options)

    @property
    def reads(self) -> list:
        """What the weights and the forms read."""
        return [item for term in self.terms for part in term for item in data_of(part)]

    def run(self, step: int) -> None:
        """Assemble each term, and then sum them."""
        found = [(value_of(weight)[0], fd.assemble(part).copy()) for weight, part in self.terms]
        self.target.zero()
        for weight, part in found:
            self.target.assign(self.target + weight * part)
        for bc in self.bcs:
            bc.zero(self.target)

    def expand(self) -> list:
        """Return itself, if its form fits its target."""
        arguments = self.form.arguments() if isinstance(self.form, ufl.BaseForm) else ()
        spaces = [argument.function_space() for argument in arguments]
        if not self._is_zero and spaces != [self.target.function_space().dual()]:
            raise ValueError(
                "a Cofunction takes a 1-form on its own space, or a sum of Cofunctions"
            )
        return [self]
