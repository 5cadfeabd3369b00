"""The user's problem in one normal form, with its parameters and outputs."""

from collections.abc import Iterator, Mapping, Sequence
from contextlib import contextmanager
from functools import cached_property
from typing import Any

import firedrake as fd
import numpy as np
import ufl
from pyadjoint import stop_annotating
from ufl.algorithms import expand_derivatives, extract_coefficients, extract_type

from firedrake_roc.backend.arrays import owned, shares_component, writable
from firedrake_roc.backend.conditions import bc_value
from firedrake_roc.backend.dofs import Dofs
from firedrake_roc.backend.forms import assembler
from firedrake_roc.backend.parallel import keep_alive
from firedrake_roc.outputs import PointValue
from firedrake_roc.parameters import Parameter
from firedrake_roc.ranges.space import ParameterSpace
from firedrake_roc.statement.expressions import data_of
from firedrake_roc.statement.refusals import check_form, check_space, refuse


class ParametrizedProblem:
    """A variational problem, its parameters and its outputs.

    Attributes
    ----------
    form
        The residual's integrals, on the user's unrestricted space.
    loads
        The residual's assembled parts, as pairs of a weight and a Cofunction.
    """

    def __init__(
        self,
        problem: fd.NonlinearVariationalProblem,
        parameters: Mapping[str, Parameter],
        outputs: Mapping[str, Any] | None,
    ) -> None:
        self.space = ParameterSpace.of(parameters)
        self.coefficients = [parameter.coefficient for parameter in parameters.values()]
        check_space(problem)
        self.u, self.bcs = problem.u, tuple(problem.bcs)
        self.mesh = self.u.function_space()[0].mesh()
        self.comm = self.mesh.comm
        keep_alive(self.comm)
        self.compiler_parameters = dict(problem.form_compiler_parameters or {})
        self.form, self.loads = self._split_residual(problem)
        if not isinstance(outputs, Mapping | None):
            raise TypeError("outputs must map names to forms, such as {'mean': u * dx}.")
        self.outputs = {name: self._output(name, out) for name, out in (outputs or {}).items()}
        self.check()
        self.vertices = {
            name: self._vertex(name, output.point)
            for name, output in self.outputs.items()
            if isinstance(output, PointValue)
        }
        self.dofs = Dofs(self.u.function_space())

    def _split_residual(self, problem: Any) -> tuple[ufl.Form, list]:
        parts = [(1, problem.F)]
        if isinstance(problem.F, ufl.FormSum):
            parts = list(zip(problem.F.weights(), problem.F.components()))
        loads = [(ufl.as_ufl(w), part) for w, part in parts if isinstance(part, fd.Cofunction)]
        forms = [(w, part) for w, part in parts if not isinstance(part, fd.Cofunction)]
        for _, part in forms:
            check_form(part, self.mesh, "the residual")
        form = sum(part if weight == 1 else weight * part for weight, part in forms)
        (test,) = form.arguments()
        space = self.u.function_space()
        if problem.restrict:
            form = ufl.replace(form, {problem.u_restrict: self.u, test: fd.TestFunction(space)})
        elif test.function_space() != space:
            raise refuse("a test space other than the solution's", "Use TestFunction(V).")
        return self._without_views(form), loads

    def _without_views(self, expression: Any) -> Any:
        """Rewrite ``u.sub(i)``, which UFL takes for unrelated data, in terms of u."""
        mixed = len(self.u.subfunctions) > 1
        symbols = fd.split(self.u) if mixed else [self.u]
        wholes = [*zip(self.u.subfunctions, symbols)]
        wholes += [(c, c) for c in self.coefficients if isinstance(c, fd.Function)]
        mapping = {}
        for function in extract_coefficients(expression):
            for whole, symbol in wholes:
                component = shares_component(function, whole)
                if component is not None and function is not symbol:
                    mapping[function] = symbol[component] if component else symbol
        return ufl.replace(expression, mapping) if mapping else expression

    def _output(self, name: str, output: Any) -> Any:
        if not isinstance(name, str):
            raise TypeError(f"The name of an output must be a string, not {name!r}.")
        if isinstance(output, PointValue):
            expression = self._without_views(ufl.as_ufl(output.expression))
            point = np.atleast_1d(np.asarray(output.point, dtype=float))
            if expression.ufl_shape or point.shape != (self.mesh.geometric_dimension,):
                raise ValueError(
                    f"The output {name!r} needs a scalar expression, such as u[0], and a point "
                    f"with {self.mesh.geometric_dimension} coordinates."
                )
            return PointValue(expression, point.tolist())
        if not isinstance(output, ufl.BaseForm) or output.arguments():
            raise TypeError(
                f"The output {name!r} must be a form without test or trial functions, "
                "such as u * dx, or a PointValue. Do not assemble it."
            )
        check_form(output, self.mesh, f"the output {name!r}")
        return self._without_views(output)

    def _vertex(self, name: str, point: Sequence[float]) -> Any:
        with stop_annotating():
            vertex = fd.VertexOnlyMesh(self.mesh, [point], missing_points_behaviour="ignore")
        if not self.comm.allreduce(len(owned(vertex.coordinates))):
            raise ValueError(f"The point {point} of the output {name!r} is outside the mesh.")
        return vertex

    @property
    def equation_data(self) -> list:
        """The Constants and Functions that the solution depends on, parameters included."""
        expressions = [self.form, *map(bc_value, self.bcs), *(w for w, _ in self.loads)]
        found = [item for expression in expressions for item in data_of(expression)]
        found += [load for _, load in self.loads]
        return [item for item in {id(item): item for item in found}.values() if item is not self.u]

    @property
    def data(self) -> list:
        """`equation_data`, and what the outputs depend on besides."""
        found = self.equation_data
        for output in self.outputs.values():
            found += data_of(output.expression if isinstance(output, PointValue) else output)
        return [item for item in {id(item): item for item in found}.values() if item is not self.u]

    def is_parameter(self, item: Any) -> bool:
        """Return whether a Constant or Function is a declared parameter."""
        return any(item is coefficient for coefficient in self.coefficients)

    def check(self) -> None:
        """Check what can change after construction, as the values of boundary conditions can."""
        for name, coefficient in zip(self.space.names, self.coefficients):
            if not any(item is coefficient for item in self.data):
                raise ValueError(
                    f"The parameter {name!r} appears nowhere in the form, the boundary conditions "
                    "or the outputs. Its value was probably frozen by interpolate(), project(), "
                    "float() or Constant(2 * mu). Use the expression itself in their place."
                )
        if self.u not in expand_derivatives(self.form).coefficients():
            raise ValueError("The residual does not depend on u. Write the form in terms of it.")
        for value in map(bc_value, self.bcs):
            if self.u in extract_coefficients(self._without_views(value)):
                raise refuse("Dirichlet values that depend on the solution", "Copy the data.")
            if extract_type(value, ufl.classes.BaseFormOperator):
                raise refuse("interpolate() in a Dirichlet value", "Pass the expression itself.")

    def present_parameters(self) -> np.ndarray:
        """Return the values that the parameters' coefficients hold now."""
        return np.concatenate([owned(c).ravel() for c in self.coefficients])

    def assign(self, mu: np.ndarray) -> None:
        """Set the parameters' coefficients, without pyadjoint seeing it."""
        for coefficient in self.coefficients:
            values = writable(coefficient)
            values.flat, mu = mu[: values.size], mu[values.size :]

    @contextmanager
    def borrowed(self) -> Iterator[None]:
        """Allow u and the parameters to be overwritten, off the tape, and restore them after."""
        state, mu = self.dofs.read(self.u), self.present_parameters()
        try:
            with stop_annotating():
                yield
        finally:
            self.dofs.write(state, self.u)
            self.assign(mu)

    @cached_property
    def _assemble(self) -> Any:
        assemble = assembler(self.form, self.compiler_parameters)
        tensor = fd.Cofunction(self.u.function_space().dual())
        return lambda: assemble(tensor=tensor)

    def assemble_residual(self, vector: np.ndarray, mu: np.ndarray) -> np.ndarray:
        """Return the residual without boundary conditions. It overwrites u and the parameters."""
        self.assign(mu)
        self.dofs.write(vector, self.u)
        residual = self.dofs.read(self._assemble())
        for weight, load in self.loads:
            residual += float(weight) * self.dofs.read(load)
        return residual
