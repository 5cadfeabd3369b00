"""Functions that stand for ``interpolate(...)`` inside forms and boundary values."""

from typing import Any

import firedrake as fd
import ufl
from ufl.algorithms import extract_arguments, extract_type

from firedrake_roc.statement.expressions import data_of, once_each
from firedrake_roc.statement.refusals import check_mesh, refuse

_POINT_LOADS = "For a point load, add interpolate(v, cofunction) to the form."


class Derived:
    """Gives each interpolation a Function, which is computed again whenever it is needed.

    Attributes
    ----------
    sources
        The expression of each such Function. One that reads another comes after it.
    """

    def __init__(self, mesh: Any) -> None:
        self._mesh = mesh
        self.sources: dict[fd.Function, Any] = {}

    def named(self, expression: Any, rewrite: Any) -> Any:
        """Replace the interpolations in a form or an expression, and `rewrite` what results."""
        if isinstance(expression, float):
            return expression
        found = extract_type(expression, ufl.Interpolate)
        mapping = {}
        for node in sorted(found, key=str):
            (operand,) = node.ufl_operands
            if extract_arguments(operand):
                raise refuse("interpolate() of a test function inside an integral", _POINT_LOADS)
            function = mapping[node] = fd.Function(node.ufl_function_space())
            check_mesh(function, self._mesh, "an interpolation")
            self.sources[function] = self.named(operand, rewrite)
        return rewrite(ufl.replace(expression, mapping) if mapping else expression)

    def data_of(self, expression: Any) -> list:
        """Return the Constants and Functions that an expression reads, through interpolations."""
        found = []
        for item in data_of(expression):
            is_derived = isinstance(item, fd.Function) and item in self.sources
            found += self.data_of(self.sources[item]) if is_derived else [item]
        return once_each(found)

    def refresh(self) -> None:
        """Interpolate at the present values."""
        for function, source in self.sources.items():
            function.interpolate(source)
