"""One problem's equations: in full, sampled at chosen rows, and tested on weighted cells."""

from collections.abc import Sequence
from dataclasses import replace
from functools import partial
from typing import Any

import firedrake as fd
import numpy as np

from firedrake_roc.backend.dofs import LocalValues
from firedrake_roc.backend.elements import is_real
from firedrake_roc.backend.parallel import reduced
from firedrake_roc.online.compiler import Kernels
from firedrake_roc.online.data import System
from firedrake_roc.sampling.dirichlet import Dirichlet
from firedrake_roc.sampling.loads import compile_loads
from firedrake_roc.sampling.patches import Gatherer, Patch
from firedrake_roc.sampling.regions import BOUNDARY
from firedrake_roc.sampling.separation import Kind, Separator, lowered
from firedrake_roc.sampling.systems import SystemBuilder
from firedrake_roc.sampling.terms import Term, TermCompiler
from firedrake_roc.statement.expressions import among
from firedrake_roc.statement.problem import Problem

# For each family, this rank's members that stand for all, and their weights.
Rule = dict[str, tuple[np.ndarray, np.ndarray]]


class Equation:
    """A compiled problem. Rows under a condition are u - g, and the rest are those of ``assemble``.

    Everything here is collective.

    Attributes
    ----------
    unknown
        The slots that are solved for.
    slots, fields
        For each of its fields, the slot and the field of the basis.
    linear, constant
        Whether its Jacobian is free of the unknown, and of all else that changes during a run.
    """

    gatherer: Gatherer  # these two exist once the whole script is compiled
    kernels: Kernels

    def __init__(self, compiler: TermCompiler, problem: Problem) -> None:
        self.script, self.problem, self.dofs = compiler.script, problem, problem.dofs
        self._symbols, layout = compiler.symbols, self.script.layout
        self.unknown = layout.slots_of(problem.parts)
        self.slots = [layout.place(part)[0] for part in problem.parts]
        self.fields = [layout.place(part)[1] for part in problem.parts]
        self.integrals = [] if problem.form is None else compiler.compile(problem.form, problem)
        self.dirichlet = Dirichlet(compiler, problem)
        self.terms = self.integrals + self.dirichlet.terms
        self._loads = compile_loads(compiler, problem)
        self.linear, self.constant = self._linearity()
        self.free = np.ones(self.dofs.size, dtype=bool)
        self.free[self.dirichlet.indices] = False

    def _linearity(self) -> tuple[bool, bool]:
        script, u, derived = self.script, self.problem.u, self.script.derived
        split = Separator(
            lambda t: t is u,
            lambda _: False,
            lambda t: t is not u and t in derived.sources and among(u, derived.data_of(t)),
        )
        integrals = () if self.problem.form is None else lowered(self.problem.form).integrals()
        parts = [(k, part) for i in integrals for (_, k), part in split(i.integrand()).items()]
        if any(kind > Kind.LINEAR for kind, _ in parts):
            return False, False
        read = [
            item for kind, part in parts if kind == Kind.LINEAR for item in derived.data_of(part)
        ]
        changing = (
            script.layout.holds(item) or among(item, script.clocks + script.inputs)
            for item in read
            if item is not u
        )
        return True, not any(changing)

    @property
    def wide_fields(self) -> list[int]:
        """The "R" fields whose row cannot be stored, so that sampling it would visit every cell."""
        general = {term.field for term in self.integrals if term.kind == Kind.GENERAL}
        return [field for field in sorted(general) if is_real(self.dofs.fields[field])]

    @property
    def is_finite_difference(self) -> bool:
        """Whether it has terms under the vertex rule, and none that must visit whole cells."""
        rules = (i.metadata().get("quadrature_rule") for i in self.problem.form.integrals())
        return "KMV" in rules and all(t.mass for t in self.integrals if t.kind == Kind.GENERAL)

    def is_constraint(self, field: int) -> bool:
        """Return whether a field's equation has one linear operator, as div u = f has.

        A combination of snapshots leaves a residual of low rank there, or none.
        """
        operators = {(t.kind, t.theta) for t in self.integrals if t.field == field and t.state}
        sources = {t.kind for t in self.integrals if t.field == field and not t.state}
        return [kind for kind, _ in operators] == [Kind.LINEAR] and Kind.GENERAL not in sources

    def has_source(self, field: int) -> bool:
        """Return whether a field's equation has a term that is free of u."""
        return bool(self._loads) or any(t.field == field and not t.state for t in self.integrals)

    def are_constrained(self, rows: Sequence[int]) -> np.ndarray:
        """Return which rows lie under a condition."""
        return self.dofs.take(self.free, rows) == 0

    def boundary_values(self, values: np.ndarray) -> np.ndarray:
        """Return g at ``dirichlet.indices``, for given parameters and clocks."""
        return self.dirichlet.values(self.gatherer, self.kernels, values)

    def interior(self, vector: np.ndarray, values: np.ndarray) -> np.ndarray:
        """Return the residual without conditions. It overwrites u, parameters and clocks."""
        self.script.assign(values)
        self.dofs.write(vector, self.problem.parts)
        self.script.derived.refresh()
        residual = self.problem.integrals()
        if self._loads:
            theta = self.kernels.uniform(0, len(self._symbols.thetas), self._symbols.values(values))
            residual += sum(theta[number] * load for number, load in self._loads)
        return residual

    def residual(self, vector: np.ndarray, values: np.ndarray) -> np.ndarray:
        """Return all rows. It overwrites u, the parameters and the clocks."""
        residual, where = self.interior(vector, values), self.dirichlet.indices
        residual[where] = vector[where] - self.boundary_values(values)
        return residual

    def expanded(self, basis: np.ndarray, slot: int) -> np.ndarray:
        """Return the basis of one unknown slot, in the layout of the rows."""
        layout = self.script.layout
        if self.dofs is layout.dofs:
            return basis
        vectors = np.zeros((len(basis), self.dofs.size))
        for part, field, where in zip(self.problem.parts, self.fields, self.dofs.slices):
            if layout.place(part)[0] == slot:
                vectors[:, where] = basis[:, layout.dofs.slices[field]]
        return vectors

    def _add_assembled(self, builder: SystemBuilder, basis: np.ndarray, test: Any) -> None:
        """Add what needs no kernel. ``test(vectors, indices)`` applies the rows to vectors."""
        fixed, free = self.dirichlet.indices, np.flatnonzero(self.free)
        for theta, load in self._loads:
            builder.vectors[theta] += test(load[None, free], free)[:, 0]
        for theta, g in self.dirichlet.vectors.items():
            builder.vectors[theta] -= test(g[None], fixed)[:, 0]
        for slot in self.unknown:
            if (matrix := test(self.expanded(basis, slot)[:, fixed], fixed)).any():
                builder.matrices[0, slot] += matrix

    def members_at(self, term: Term, rows: Any) -> np.ndarray:
        """Return this rank's members of a term's region that add to any of some rows."""
        if term.region.family == BOUNDARY:
            touched = np.isin(self.dirichlet.indices + self.dofs.offset, rows)
            return np.flatnonzero(touched * term.region.counts)
        wanted = np.isin(self.dofs.node_rows[term.field], rows, kind="table").max(axis=1)
        nodes = term.region.entities.nodes(self.dofs.fields[term.field])
        touched = np.unique(np.flatnonzero(wanted[nodes]) // nodes.shape[1])
        return touched[term.region.counts[touched] > 0]

    @fd.PETSc.Log.EventDecorator("ROCSample")
    def sample(self, basis: np.ndarray, rows: Sequence[int]) -> System:
        """Return the given rows as functions of the coefficients in a basis, one vector a row."""
        dofs, chosen = self.dofs, np.array(rows, dtype=int)
        builder, order = SystemBuilder(self.gatherer, basis, len(rows)), np.argsort(chosen)
        if not len(rows):
            return builder.system()

        def at_rows(vectors: np.ndarray, indices: np.ndarray) -> np.ndarray:
            found = np.isin(chosen - dofs.offset, indices)
            values = np.zeros((len(rows), len(vectors)))
            values[found] = vectors[:, np.searchsorted(indices, chosen[found] - dofs.offset)].T
            return reduced(dofs.comm, values)

        self._add_assembled(builder, basis, at_rows)
        free, members = chosen[~self.are_constrained(rows)], {}
        for term in self.terms:
            own = chosen if term.region.family == BOUNDARY else free
            if is_real(dofs.fields[term.field]) and term.kind != Kind.GENERAL:
                if np.isin(dofs.node_rows[term.field], own).any():
                    builder.add_everywhere(term, self.problem, lambda r: chosen[:, None, None] == r)
                continue
            if (key := (term.field, term.region)) not in members:
                members[key] = self.members_at(term, own)
            patch = self.gatherer.patch(term, members[key], self.problem)
            patch = patch.times(np.isin(patch.rows, own)).everywhere(dofs.comm)
            places = order[np.searchsorted(chosen[order], patch.rows).clip(max=len(rows) - 1)]
            builder.add_patch(term, replace(patch, rows=places))
        return builder.system()

    def local_tests(self, tests: np.ndarray) -> Any:
        """Return a function of a term and its rows, which gives the tests' values there."""
        values, free = LocalValues(self.dofs, tests), LocalValues(self.dofs, self.free[None])

        def at(term: Term, rows: np.ndarray) -> np.ndarray:
            return values(rows) if term.region.family == BOUNDARY else values(rows) * free(rows)

        return at

    @fd.PETSc.Log.EventDecorator("ROCProject")
    def stored(self, basis: np.ndarray, tests: np.ndarray) -> System:
        """Return the products of the tests with all the terms that can be stored exactly."""
        builder, at = SystemBuilder(self.gatherer, basis, len(tests)), self.local_tests(tests)

        def tested(vectors: np.ndarray, indices: np.ndarray) -> np.ndarray:
            return reduced(self.dofs.comm, tests[:, indices] @ vectors.T)

        self._add_assembled(builder, basis, tested)
        for term in self.terms:
            if term.kind != Kind.GENERAL:
                builder.add_everywhere(term, self.problem, partial(at, term))
        return builder.system(np.zeros((0, len(tests))))

    def project(self, stored: System, basis: np.ndarray, tests: np.ndarray, rule: Rule) -> System:
        """Return the tested equations: the stored terms, and the rest on a rule's members."""
        patches: dict[Term, Patch] = {}
        free = LocalValues(self.dofs, self.free[None])
        for term in (term for term in self.terms if term.kind == Kind.GENERAL):
            members, weights = rule[term.region.family]
            patch = self.gatherer.patch(term, members, self.problem)
            inside = 1 if term.region.family == BOUNDARY else free(patch.rows)[0]
            patches[term] = patch.times(weights[patch.member, None] * inside).everywhere(
                self.dofs.comm
            )
        used = [patch.rows[patch.weights != 0] for patch in patches.values()]
        shares = np.unique(np.concatenate([[], *used])).astype(int)
        builder = SystemBuilder(self.gatherer, basis, len(tests))
        for term, patch in patches.items():
            builder.add_patch(term, replace(patch, rows=np.searchsorted(shares, patch.rows)))
        system = builder.system(self.dofs.take(tests, shares).T)
        return replace(
            system, vectors=stored.vectors, matrices=stored.matrices, tensors=stored.tensors
        )
