"""Split forms into linear, nodal and patch terms, and have TSFC compile each."""

from collections import defaultdict
from collections.abc import Iterator
from dataclasses import dataclass
from typing import Any

import firedrake as fd
import numpy as np
import ufl
from ufl import classes
from ufl.algorithms import estimate_total_polynomial_degree, extract_coefficients, extract_type
from ufl.algorithms.apply_integral_scaling import compute_integrand_scaling_factor
from ufl.algorithms.domain_analysis import group_form_integrals
from ufl.algorithms.remove_component_tensors import remove_component_tensors

from firedrake_roc.backend.entities import entity_counts
from firedrake_roc.backend.forms import blocks_of
from firedrake_roc.backend.kernels import expression_kernel, form_kernels
from firedrake_roc.sampling.codegen import Program
from firedrake_roc.sampling.separation import Kind, Separator, lowered
from firedrake_roc.sampling.symbols import Symbols, shaped, unpack, value_size
from firedrake_roc.statement.problem import ParametrizedProblem


@dataclass(frozen=True, eq=False)
class Region:
    """The owned cells or facets of an integral."""

    integral_type: str
    counts: np.ndarray  # how often the integral visits each; subdomains may overlap


@dataclass(frozen=True, eq=False)
class Term:
    """An additive part of a form, with its compiled kernels.

    A source or linear term is multiplied by the weight number `theta`. A general term is a
    patch term, evaluated on whole cells or facets, unless it has a `mass`: then it is a nodal
    term, evaluated at a vertex and multiplied by that term's value.
    """

    number: int
    kind: Kind
    theta: int
    field: int  # of the test function
    region: Region
    outputs: int
    state: list[int]  # the fields that it reads
    fixed: list  # the Functions and EntityData that it reads
    mass: "Term | None" = None


def _is_vertex_space(space: Any) -> bool:
    element = space.ufl_element()
    return (
        element.family() in ("Lagrange", "Q")
        and element.degree() == 1
        and element.variant() in (None, "spectral", "equispaced")
        and space.block_size == space.value_size
    )


class TermCompiler:
    """Collects the terms of one problem into one C program."""

    def __init__(self, problem: ParametrizedProblem) -> None:
        self.problem, self.symbols = problem, Symbols(problem)
        self.separate = Separator(problem.u, problem.is_parameter)
        self._program = Program(self.symbols.vector)
        self._options = dict(fd.parameters["form_compiler"]) | problem.compiler_parameters

    def _integrals(self, form: ufl.Form) -> Iterator[tuple[Any, Any, Region]]:
        """Yield the integrands as TSFC groups them, with the quadrature that it would choose."""
        mesh = self.problem.mesh
        integrals = group_form_integrals(lowered(form), [mesh]).integrals()
        marked: dict[str, set[int]] = defaultdict(set)
        for integral in integrals:
            marked[integral.integral_type()] |= set(integral.subdomain_id()) - {"otherwise"}
        for integral in integrals:
            kind, metadata = integral.integral_type(), dict(integral.metadata())
            metadata |= self._quadrature(integral, form)
            ids = tuple(sorted(marked[kind]))
            counts = entity_counts(mesh, kind, integral.subdomain_id(), ids)
            measure = ufl.Measure(kind, domain=mesh, metadata=metadata)
            yield integral.integrand(), measure, Region(kind, counts)

    def _quadrature(self, integral: Any, form: ufl.Form) -> dict:
        """Fix the degree, since each part on its own would get another estimate."""
        options = (self._options if form.arguments() else fd.parameters["form_compiler"]).copy()
        options.update(integral.metadata())
        if options.get("quadrature_degree") not in (None, "auto", "default", -1):
            return {"quadrature_degree": options["quadrature_degree"]}
        for function in extract_coefficients(integral.integrand()):
            element = function.ufl_element()
            if element.family() in ("Quadrature", "Boundary Quadrature"):
                scheme = element.quadrature_scheme() or "default"
                return {"quadrature_degree": element.degree(), "quadrature_rule": scheme}
        degree = estimate_total_polynomial_degree(integral.integrand())
        degree += compute_integrand_scaling_factor(integral)[1]
        return {"quadrature_degree": min(degree, options.get("max_quadrature_degree", degree))}

    def compile(self, form: ufl.Form) -> list[Term]:
        """Return the terms of a residual or a functional."""
        terms = []
        for fields, block in blocks_of(form) if form.arguments() else [((0,), form)]:
            for integrand, measure, region in self._integrals(block):
                for (theta, kind), part in self.separate(integrand).items():
                    part = self.symbols.substitute(part)
                    where = measure, fields[0], region
                    term = self._nodal(part, *where) if kind == Kind.GENERAL else None
                    terms.append(term or self._patch(part, *where, kind, self.symbols.theta(theta)))
        return [term for term in terms if term]

    def _patch(
        self, part: Any, measure: Any, field: int, region: Region, kind: Kind, theta: int = 0
    ) -> Term | None:
        u, form = self.problem.u, part * measure
        forms = [form, None, None]
        if kind == Kind.GENERAL and not form.empty():
            forms[1:] = lowered(fd.derivative(form, u)), self.symbols.tangent(part) * measure
        options = self.problem.compiler_parameters if form.arguments() else {}
        kernels = [form_kernels(f, options) if f and not f.empty() else [] for f in forms]
        return self._term(kernels, kind, theta, field, region) if kernels[0] else None

    def _term(self, kernels: list, kind: Kind, theta: int, field: int, region: Region) -> Term:
        unknowns, outputs = list(self.problem.u.subfunctions), kernels[0][0].arguments[0].size
        number, state, fixed = self._program.add(kernels, outputs, unknowns)
        fields = [next(f for f, u in enumerate(unknowns) if u is s) for s in state.sources]
        return Term(number, kind, theta, field, region, outputs, fields, fixed.sources)

    def _pointwise(self, entries: list) -> list:
        """Compile expressions of Constants alone."""
        if all(isinstance(entry, classes.Zero) for entry in entries):
            return []
        mesh = self.problem.mesh
        family = "DG" if mesh.ufl_cell().is_simplex else "DQ"
        element = fd.VectorElement(family, mesh.ufl_cell(), 0, dim=len(entries))
        return [expression_kernel(ufl.as_vector(entries), element, mesh)]

    def _nodal(self, part: Any, measure: Any, field: int, region: Region) -> Term | None:
        """Compile g(u, x, mu) v under the vertex rule. Return None for anything else."""
        u, mesh, metadata = self.problem.u, self.problem.mesh, measure.metadata()
        tests = list(extract_type(part, classes.Argument))
        geometry = list(extract_type(part, classes.GeometricQuantity))
        data = [f for f in extract_coefficients(part) if f is not u]
        fixed = data + [mesh.coordinates] * bool(geometry)
        if not (
            (metadata.get("quadrature_rule"), metadata["quadrature_degree"]) == ("KMV", 1)
            and region.integral_type == "cell"
            and len(tests) == 1
            and not extract_type(part, classes.Derivative)
            and all(isinstance(quantity, classes.SpatialCoordinate) for quantity in geometry)
            and all(_is_vertex_space(f.function_space()) for f in (*tests, *fixed, *u.subfunctions))
        ):
            return None

        (test,) = tests
        unknowns = [u] if u in extract_coefficients(part) else []
        state = fd.Constant(np.zeros(value_size(u)))
        values = fd.Constant(np.zeros(max(1, sum(map(value_size, fixed)))))
        mapping = unpack(unknowns, state.__getitem__) | unpack(data + geometry, values.__getitem__)
        units = [shaped(unit, test.ufl_shape) for unit in np.eye(value_size(test)).tolist()]
        rows = [remove_component_tensors(ufl.replace(part, mapping | {test: e})) for e in units]
        jacobian = [
            self.symbols.derivative(row, state, direction)
            for row in rows
            for direction in np.eye(len(state) * len(unknowns), dtype=int).tolist()
        ]
        groups = rows, jacobian, [self.symbols.tangent(row) for row in rows]
        number, reads, stored = self._program.add(
            [self._pointwise(group) for group in groups], len(rows), [state]
        )
        lumped = ufl.inner(shaped([1.0] * len(rows), test.ufl_shape), test)
        mass = self._patch(lumped, measure, field, region, Kind.SOURCE)
        fields = list(range(len(u.subfunctions))) if reads.size else []
        fixed = fixed if stored.size else []
        return Term(number, Kind.GENERAL, 0, field, region, len(rows), fields, fixed, mass)

    def interpolation(self, expression: Any, field: int) -> Term:
        """Return a term whose outputs are an expression's degrees of freedom on each cell."""
        mesh, element = self.problem.mesh, self.problem.dofs.fields[field].ufl_element()
        value = self.symbols.substitute(expression)
        kernels = [
            [] if isinstance(e, classes.Zero) else [expression_kernel(e, element, mesh)]
            for e in (value, ufl.zero(), self.symbols.tangent(value))
        ]
        region = Region("cell", entity_counts(mesh, "cell", ("everywhere",), ()))
        return self._term(kernels, Kind.GENERAL, 0, field, region)

    def source(self) -> str:
        """Return the C for all terms so far and their weights."""
        thetas = [self.symbols.substitute(theta) for theta in self.symbols.thetas]
        groups: list[list] = [thetas, [], [self.symbols.tangent(theta) for theta in thetas]]
        self._program.add([self._pointwise(group) for group in groups], len(thetas), [], number=0)
        return self._program.source()
