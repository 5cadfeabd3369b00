"""The user's problem in one normal form, with whatever cannot be reduced refused."""

from collections.abc import Iterator, Mapping, Sequence
from contextlib import contextmanager
from dataclasses import dataclass
from functools import cached_property
from typing import Any

import firedrake as fd
import numpy as np
import ufl
from firedrake.utils import complex_mode
from pyadjoint import stop_annotating
from ufl.algorithms import expand_derivatives, extract_coefficients, extract_type
from ufl.domain import extract_domains

from firedrake_roc import adapter
from firedrake_roc.dofs import Dofs
from firedrake_roc.parameters import Parameter, ParameterSpace


@dataclass(frozen=True, eq=False)
class PointValue:
    """An output that is the value of an expression at a point.

    Parameters
    ----------
    expression
        A scalar that is linear in the solution, such as ``u``, ``u[0]`` or ``k * u.dx(1)``.
    point
        Coordinates inside the mesh.
    """

    expression: Any
    point: Sequence[float]


def is_uniform(terminal: Any) -> bool:
    """Return whether a terminal is a Constant or a Function in the "R" space."""
    if isinstance(terminal, fd.Function):
        return terminal.ufl_element().family() == "Real"
    return isinstance(terminal, fd.Constant)


def data_of(expression: Any) -> list:
    """Return the Constants and Functions in a form or an expression."""
    return [*adapter.constants_of(expression), *extract_coefficients(expression)]


def _refuse(what: str, remedy: str) -> NotImplementedError:
    return NotImplementedError(f"ROCReducer does not support {what}. {remedy}")


def _check_space(problem: fd.NonlinearVariationalProblem) -> None:
    if complex_mode:
        raise _refuse("complex scalars", "Use a real build, with two fields for the two parts.")
    for space in problem.u.function_space():
        if space.mesh().extruded:
            raise _refuse("extruded meshes", "Use a mesh of hexahedra or tetrahedra.")
        if space.ufl_element().family() == "Real":
            raise _refuse(
                "an unknown in the 'R' space, whose equation spans the whole mesh",
                "To fix a constant, pass nullspace= instead.",
            )
    if not all(isinstance(bc, fd.DirichletBC) for bc in problem.bcs):
        raise _refuse("EquationBC", "Use a DirichletBC, or impose the condition weakly on ds.")


def _check_form(form: Any, mesh: Any, what: str) -> None:
    if isinstance(form, fd.slate.TensorBase):
        raise _refuse(f"Slate tensors in {what}", "Pass the UFL form; the solver may use Slate.")
    if not isinstance(form, ufl.Form) or form.base_form_operators():
        raise _refuse(
            f"assembled matrices, interpolate() or external operators in {what}",
            "Write it as integrals of UFL expressions.",
        )
    if set(extract_domains(form)) != {mesh}:
        raise _refuse(f"more than one mesh in {what}", "Interpolate its data onto one mesh.")
    for integral in form.integrals():
        if integral.integral_type() not in ("cell", "exterior_facet", "interior_facet"):
            raise _refuse(f"{integral.integral_type()} integrals", "Use dx, ds or dS.")
        if integral.subdomain_data() is not None:
            raise _refuse("SubDomainData", "Mark the cells with RelabeledMesh, and use dx(id).")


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
        _check_space(problem)
        self.u, self.bcs = problem.u, tuple(problem.bcs)
        self.mesh = self.u.function_space()[0].mesh()
        self.comm = self.mesh.comm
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
            _check_form(part, self.mesh, "the residual")
        form = sum(part if weight == 1 else weight * part for weight, part in forms)
        (test,) = form.arguments()
        space = self.u.function_space()
        if problem.restrict:
            form = ufl.replace(form, {problem.u_restrict: self.u, test: fd.TestFunction(space)})
        elif test.function_space() != space:
            raise _refuse("a test space other than the solution's", "Use TestFunction(V).")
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
                component = adapter.shares_component(function, whole)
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
        _check_form(output, self.mesh, f"the output {name!r}")
        return self._without_views(output)

    def _vertex(self, name: str, point: Sequence[float]) -> Any:
        with stop_annotating():
            vertex = fd.VertexOnlyMesh(self.mesh, [point], missing_points_behaviour="ignore")
        if not self.comm.allreduce(len(vertex.coordinates.dat.data_ro)):
            raise ValueError(f"The point {point} of the output {name!r} is outside the mesh.")
        return vertex

    @property
    def equation_data(self) -> list:
        """The Constants and Functions that the solution depends on, parameters included."""
        expressions = [self.form, *map(adapter.bc_value, self.bcs), *(w for w, _ in self.loads)]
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
        for value in map(adapter.bc_value, self.bcs):
            if self.u in extract_coefficients(self._without_views(value)):
                raise _refuse("Dirichlet values that depend on the solution", "Copy the data.")
            if extract_type(value, ufl.classes.BaseFormOperator):
                raise _refuse("interpolate() in a Dirichlet value", "Pass the expression itself.")

    def present_parameters(self) -> np.ndarray:
        """Return the values that the parameters' coefficients hold now."""
        return np.concatenate([c.dat.data_ro.ravel() for c in self.coefficients])

    def assign(self, mu: np.ndarray) -> None:
        """Set the parameters' coefficients, without pyadjoint seeing it."""
        for coefficient in self.coefficients:
            values = coefficient.dat.data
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
        assemble = adapter.assembler(self.form, self.compiler_parameters)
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
