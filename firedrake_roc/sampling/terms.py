"""Split forms into stored, nodal and patch terms, and have TSFC compile each."""

from dataclasses import dataclass, replace
from typing import Any

import firedrake as fd
import numpy as np
import ufl
from ufl import classes
from ufl.algorithms import extract_coefficients, extract_type
from ufl.algorithms.remove_component_tensors import remove_component_tensors

from firedrake_roc.backend.arrays import storage_of
from firedrake_roc.backend.elements import discontinuous_element, is_vertex_space
from firedrake_roc.backend.forms import blocks_of
from firedrake_roc.backend.kernels import ElementKernel, expression_kernel, form_kernels
from firedrake_roc.online.compiler import Sources
from firedrake_roc.sampling.codegen import Group, Program, unfused
from firedrake_roc.sampling.regions import Region, Regions
from firedrake_roc.sampling.separation import (
    MANY,
    ONE,
    Kind,
    Parts,
    Separator,
    fields_read,
    lowered,
    merged,
)
from firedrake_roc.sampling.sharing import skeleton
from firedrake_roc.sampling.symbols import Symbols, unpack, value_size
from firedrake_roc.sampling.ties.finding import TieFinder
from firedrake_roc.script.script import Script
from firedrake_roc.statement.expressions import among, data_of, shaped
from firedrake_roc.statement.problem import Problem

# Each tensor costs N times a matrix, online and offline. Beyond these, kernels are cheaper.
_MOST_TENSORS, _MOST_TENSOR_SLOTS = 3, 3
# Entries of one kernel of Constants. TSFC's time grows faster than their number.
_MOST_ENTRIES = 32


@dataclass(frozen=True, eq=False)
class Term:
    """An additive part of a form or a boundary value, with its compiled kernels.

    A source, linear or quadratic term is stored, and multiplied by the weight number `theta`.
    A general term is a patch term, evaluated on whole cells or facets, unless it has a `mass`:
    then it is a nodal term, evaluated at a vertex and multiplied by that term's value.
    """

    number: int
    kind: Kind
    theta: int
    field: int  # of the test function
    region: Region
    outputs: int
    state: list[fd.Function]  # the fields that it reads
    varied: int  # how many of their values, which come first, are unknown
    fixed: list  # the Functions and EntityData that it reads
    mass: "Term | None" = None


def _key(source: Any) -> int:
    """Identify what a kernel reads. A Function and its one subfunction are two objects."""
    return storage_of(source) if isinstance(source, fd.Function) else id(source)


class TermCompiler:
    """Collects the terms of one script into one C program."""

    def __init__(self, script: Script) -> None:
        self.script, self.symbols, self.regions = script, Symbols(script), Regions(script.mesh)
        self._program = Program(self.symbols.vector, self._derived_kernel)
        self._known = [part for slot in script.layout.slots for part in slot.parts]
        # The Functions that kernels compute for themselves, on each cell that they visit.
        self._derived: dict[int, ElementKernel] = {}
        self.tie_finder = TieFinder(script, self._is_live)
        if shape := script.shape:
            moving = self._interpolation(shape.expression, shape.reference.ufl_element())
            moving = self._renamed(
                moving, lambda s: shape.reference if _key(s) == _key(script.mesh.coordinates) else s
            )
            self._derived[_key(script.mesh.coordinates)] = moving
        script.derived.refresh()
        for function, source in script.derived.sources.items():
            if shape or any(map(self.varies, script.derived.data_of(source))):
                source = self.tie_finder.in_interpolation(source, function.function_space())
                self._derived[_key(function)] = self._interpolation(source, function.ufl_element())
        self.separate = Separator(script.layout.holds, script.is_symbol, self.is_derived)

    def varies(self, item: Any) -> bool:
        """Return whether a terminal is a parameter, a clock or part of the state."""
        return self.script.is_symbol(item) or self.script.layout.holds(item)

    def is_derived(self, terminal: Any) -> bool:
        """Return whether kernels compute a Function, in place of reading it."""
        return _key(terminal) in self._derived

    def _is_live(self, terminal: Any) -> bool:
        return self.varies(terminal) or self.is_derived(terminal)

    def _derived_kernel(self, source: Any) -> ElementKernel | None:
        return self._derived.get(_key(source))

    @staticmethod
    def _renamed(kernel: ElementKernel, rename: Any) -> ElementKernel:
        arguments = (replace(a, source=rename(a.source)) for a in kernel.arguments)
        return replace(kernel, arguments=tuple(arguments))

    def _canonical(self, kernel: ElementKernel) -> ElementKernel:
        layout = self.script.layout
        return self._renamed(kernel, lambda s: layout.place(s)[2] if layout.holds(s) else s)

    def _interpolation(self, expression: Any, element: Any) -> ElementKernel:
        value = self.symbols.substitute(expression)
        return self._canonical(expression_kernel(value, element, self.script.mesh))

    def _slots_in(self, parts: list) -> set[int]:
        """Return the slots that some lowered expressions read, though a Function may have more."""
        if not self.script.conventions.counts_single_fields:
            return self.script.slots_read(parts)
        return self.script.slots_read([field for part in parts for field in fields_read(part)])

    def _parts(self, integrand: Any, measure: ufl.Measure) -> Parts:
        if self.script.shape:
            return {(ONE, Kind.GENERAL): integrand}
        parts = self.separate(integrand)
        squares = [part for (_, kind), part in parts.items() if kind == Kind.QUADRATIC]
        rest = [part for (_, kind), part in parts.items() if kind == Kind.GENERAL]
        if (
            self.script.slots_read(rest)  # its cells are visited anyway
            or measure.metadata().get("quadrature_rule") == "KMV"
            or len(squares) > _MOST_TENSORS
            or len(self._slots_in(squares)) > _MOST_TENSOR_SLOTS
        ):
            return merged(parts, [Kind.QUADRATIC])
        return parts

    def compile(self, form: ufl.Form, problem: Problem | None = None) -> list[Term]:
        """Return the terms of a problem's residual, or of a functional."""
        terms, options = [], problem.compiler_parameters if problem else {}
        for (field,), block in blocks_of(form) if problem else [((0,), form)]:
            for integrand, measure, region in self.regions.integrals(block, options):
                integrand = self.tie_finder.in_integrand(integrand, measure)
                for (theta, kind), part in self._parts(integrand, measure).items():
                    where = measure, field, region, problem
                    term = self._nodal(part, *where) if problem and kind == Kind.GENERAL else None
                    terms.append(term or self.patch(part, *where, kind, self.symbols.theta(theta)))
        return [term for term in terms if term]

    def patch(
        self,
        part: Any,
        measure: ufl.Measure,
        field: int,
        region: Region,
        problem: Problem | None,
        kind: Kind = Kind.GENERAL,
        theta: int = 0,
    ) -> Term | None:
        """Compile one integrand. Return None if it is zero."""
        derived = [f for f in extract_coefficients(part) if self.is_derived(f)]
        if kind != Kind.GENERAL and self.script.space.dimension > MANY:
            part = skeleton(part, self.varies)
        part = self.symbols.substitute(part)
        options = problem.compiler_parameters if problem else {}

        def compiled(form: ufl.Form) -> list[ElementKernel]:
            return [] if form.empty() else list(map(self._canonical, form_kernels(form, options)))

        groups: list[Group] = [compiled(part * measure), None, None]
        if not groups[0]:
            return None
        if kind == Kind.GENERAL and not (derived or self.script.shape):
            groups[2] = compiled(self.symbols.tangent(part) * measure)
        behind = [item for f in derived for item in self.script.derived.data_of(f)]
        if kind == Kind.GENERAL and problem and not among(problem.u, behind):
            groups[1] = compiled(lowered(fd.derivative(part * measure, problem.u)))
        return self._term(groups, kind, theta, field, region, problem)

    def _term(
        self, groups: list, kind: Kind, theta: int, field: int, region: Region, problem: Any
    ) -> Term:
        unknowns = [self.script.layout.place(part)[2] for part in problem.parts] if problem else []
        known = [part for part in self._known if not among(part, unknowns)]
        outputs = groups[0][0].arguments[0].size
        reads = self._program.add(
            groups, outputs, unknowns, known, region.entities.sides, is_stored=kind != Kind.GENERAL
        )
        state, fixed = reads.state.sources, reads.fixed.sources
        return Term(reads.number, kind, theta, field, region, outputs, state, reads.varied, fixed)

    def _pointwise(self, entries: list) -> list[ElementKernel]:
        """Compile expressions of Constants alone."""
        if all(isinstance(entry, classes.Zero) for entry in entries):
            return []
        mesh = self.script.mesh
        element = fd.VectorElement(discontinuous_element(mesh.ufl_cell(), 0), dim=len(entries))
        return [expression_kernel(ufl.as_vector(entries), element, mesh)]

    def _nodal(
        self, part: Any, measure: ufl.Measure, field: int, region: Region, problem: Any
    ) -> Term | None:
        """Compile g(u, x, mu) v under the vertex rule. Return None for anything else."""
        script, metadata, u = self.script, measure.metadata(), problem.u
        part = self.symbols.substitute(part)
        tests = list(extract_type(part, classes.Argument))
        geometry = list(extract_type(part, classes.GeometricQuantity))
        functions = extract_coefficients(part)
        unknowns = [f for f in functions if f is u]
        known = [f for f in functions if f is not u and script.layout.holds(f)]
        data = [f for f in functions if not script.layout.holds(f)]
        fixed = data + [script.mesh.coordinates] * bool(geometry)
        fields = [*tests, *(p for f in (*functions, *fixed) for p in f.subfunctions)]
        if not (
            (metadata.get("quadrature_rule"), metadata["quadrature_degree"]) == ("KMV", 1)
            and region.family == "cell"
            and len(tests) == 1
            and not (script.shape or any(map(self.is_derived, functions)))
            and not extract_type(part, classes.Derivative)
            and all(isinstance(quantity, classes.SpatialCoordinate) for quantity in geometry)
            and all(is_vertex_space(f.function_space()) for f in fields)
        ):
            return None

        mapping: dict = {}
        (test,), vectors = tests, []
        for group in (unknowns, known, data + geometry):
            vectors.append(fd.Constant(np.zeros(max(1, sum(map(value_size, group))))))
            mapping |= unpack(group, vectors[-1].__getitem__)
        units = [shaped(unit, test.ufl_shape) for unit in np.eye(value_size(test)).tolist()]
        rows = [remove_component_tensors(ufl.replace(part, mapping | {test: e})) for e in units]
        jacobian = [
            self.symbols.derivative(row, vectors[0], direction)
            for row in rows
            for direction in np.eye(sum(map(value_size, unknowns)), dtype=int).tolist()
        ]
        groups = rows, jacobian, [self.symbols.tangent(row) for row in rows]
        kernels = [self._pointwise(group) for group in groups]
        reads = self._program.add(kernels, len(rows), vectors[:1], vectors[1:2])
        lumped = ufl.inner(shaped([1.0] * len(rows), test.ufl_shape), test)
        mass = self.patch(lumped, measure, field, region, problem, Kind.SOURCE)
        read = [g for g, v in zip((unknowns, known), vectors) if among(v, reads.state.sources)]
        state = [script.layout.place(p)[2] for group in read for f in group for p in f.subfunctions]
        fixed = [part for f in fixed for part in f.subfunctions] if reads.fixed.size else []
        where = field, region, len(rows)
        return Term(reads.number, Kind.GENERAL, 0, *where, state, reads.varied, fixed, mass)

    def interpolation(
        self, expression: Any, element: Any, field: int, region: Region, kind: Kind, theta: int
    ) -> Term:
        """Return a term whose outputs are an expression's degrees of freedom on each cell."""
        groups: list[Group] = [[self._interpolation(expression, element)], None, None]
        is_plain = not (self.script.shape or any(map(self.is_derived, data_of(expression))))
        if kind == Kind.GENERAL and is_plain:
            slope = self.symbols.tangent(self.symbols.substitute(expression))
            is_zero = isinstance(slope, classes.Zero)
            groups[2] = [] if is_zero else [self._interpolation(slope, element)]
        return self._term(groups, kind, theta, field, region, None)

    def uniform(self, entries: list, number: int | None = None) -> int:
        """Compile scalar expressions of Constants, and return their term's number."""
        values = [self.symbols.substitute(entry) for entry in entries]
        groups: list[list] = [values, [], [self.symbols.tangent(value) for value in values]]
        kernels = [
            [
                replace(kernel, first=first)
                for first in range(0, len(group), _MOST_ENTRIES)
                for kernel in self._pointwise(group[first : first + _MOST_ENTRIES])
            ]
            for group in groups
        ]
        if number is None:  # a clock must round as Python does, or a switch may flip a step early
            kernels[0] = [replace(k, code=unfused(k.code)) for k in kernels[0]]
        return self._program.add(kernels, len(values), number=number).number

    def sources(self) -> Sources:
        """Return the C for all terms so far and their weights."""
        self.uniform(list(self.symbols.thetas), number=0)
        return self._program.sources()
