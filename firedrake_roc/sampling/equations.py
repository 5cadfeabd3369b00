"""The problem's equations: in full, and sampled at chosen rows."""

from collections import defaultdict
from collections.abc import Sequence
from dataclasses import dataclass, replace

import firedrake as fd
import numpy as np
import ufl

from firedrake_roc.backend.entities import entity_nodes
from firedrake_roc.backend.parallel import together
from firedrake_roc.online.compiler import Kernels
from firedrake_roc.online.data import System
from firedrake_roc.outputs import PointValue
from firedrake_roc.sampling.dirichlet import Dirichlet
from firedrake_roc.sampling.patches import Patch, local_patch
from firedrake_roc.sampling.separation import Kind, lowered
from firedrake_roc.sampling.terms import Term, TermCompiler
from firedrake_roc.statement.problem import ParametrizedProblem


@dataclass(frozen=True)
class _Row:
    """All that one row needs from the mesh. Every rank holds it."""

    constrained: bool
    sources: dict[int, float]  # by theta
    patches: dict[Term, Patch]


class Equations:
    """A compiled problem. A collocation equation is one row of its residual.

    Rows under a Dirichlet condition are u - g. The others are those of ``assemble(F)``.
    Everything here is collective.
    """

    def __init__(self, problem: ParametrizedProblem) -> None:
        self.problem, self.dofs, comm = problem, problem.dofs, problem.comm
        compiler = TermCompiler(problem)
        self.symbols = compiler.symbols
        self.terms = compiler.compile(problem.form)
        self.dirichlet = Dirichlet(compiler)
        self._loads = [(self.symbols.theta(weight), load) for weight, load in problem.loads]
        self.output_terms = {
            name: compiler.compile(form)
            for name, form in problem.outputs.items()
            if isinstance(form, ufl.Form)
        }
        self.point_parts = {
            name: [(self.symbols.theta(theta), kind, part) for (theta, kind), part in out.items()]
            for name, point in problem.outputs.items()
            if isinstance(point, PointValue)
            for out in [compiler.separate(lowered(point.expression))]
        }
        for name, parts in self.point_parts.items():
            if any(kind == Kind.GENERAL for _, kind, _ in parts):
                raise NotImplementedError(
                    f"The PointValue {name!r} must be linear in u and affine in the parameters. "
                    "Ask for the value of u, and apply the rest to the result."
                )
        source = comm.bcast(compiler.source())
        # One rank compiles, and those that share its disk find the result there.
        for turn in (comm.rank == 0, comm.rank != 0):
            with together(comm):
                if turn:
                    self.kernels = Kernels(source)
        self._rows: dict[int, _Row] = {}

    def boundary_values(self, mu: np.ndarray) -> np.ndarray:
        """Return the Dirichlet values at ``dirichlet.indices``."""
        return self.dirichlet.values(self.kernels, mu)

    def residual(self, vector: np.ndarray, mu: np.ndarray) -> np.ndarray:
        """Return all rows. It overwrites u and the parameters."""
        residual, where = self.problem.assemble_residual(vector, mu), self.dirichlet.indices
        residual[where] = vector[where] - self.boundary_values(mu)
        return residual

    def evaluate(self, term: Term, state: np.ndarray, fixed: np.ndarray) -> np.ndarray:
        """Return a source or linear term's outputs on entities, without its theta."""
        symbols = self.symbols.values(self.problem.space.low)
        return self.kernels.values(term.number, term.outputs, state, fixed, symbols)

    def is_constraint(self, field: int) -> bool:
        """Return whether a field's equation has one linear operator, as div u = f has.

        A combination of snapshots leaves a residual of low rank there, or none.
        """
        operators = {(t.kind, t.theta) for t in self.terms if t.field == field and t.state}
        sources = {t.kind for t in self.terms if t.field == field and not t.state}
        return [kind for kind, _ in operators] == [Kind.LINEAR] and Kind.GENERAL not in sources

    def has_source(self, field: int) -> bool:
        """Return whether a field's equation has a term that is free of u."""
        return bool(self._loads) or any(t.field == field and not t.state for t in self.terms)

    def _constrained_row(self, index: int) -> _Row:
        """Return the Dirichlet row at a place in ``dirichlet.indices``."""
        patches = {}
        for profile in self.dirichlet.profiles:
            for k in np.flatnonzero(profile.where == index)[:, None]:
                zero = np.zeros(1, dtype=int)
                patches[profile.term] = Patch(
                    zero,
                    np.empty((1, 0), int),
                    profile.fixed[k],
                    profile.output[k],
                    zero,
                    -np.ones(1),
                )
        return _Row(True, {k: -g[index] for k, g in self.dirichlet.vectors.items()}, patches)

    def _free_row(self, row: int, field: int, component: int) -> _Row:
        dofs, space = self.dofs, self.dofs.fields[field]
        node = np.flatnonzero(dofs.node_rows[field][:, component] == row)
        terms = [term for term in self.terms if term.field == field]
        around = {
            kind: np.argwhere(entity_nodes(space, kind) == node.max(initial=-1))
            for kind in sorted({term.region.integral_type for term in terms})
        }
        patches = []
        for term in terms:
            touching = around[term.region.integral_type]
            entities, local = touching[term.region.counts[touching[:, 0]] > 0].T
            output = local * space.block_size + component
            patch = local_patch(term.mass or term, dofs, entities, output, 0)
            if term.mass:
                mass = self.evaluate(term.mass, patch.state, patch.fixed)
                weight = patch.weight * mass[np.arange(len(output)), output]
                patch = local_patch(term, dofs, entities, output % space.block_size, 0, local)
                patch = replace(patch, weight=weight)
            patches.append(patch)
        joined = [Patch.join(list(shares)) for shares in zip(*dofs.comm.allgather(patches))]
        sources: dict[int, float] = defaultdict(float)
        for theta, load in self._loads:
            sources[theta] += dofs.take(dofs.read(load), [row])[0]
        merged = {t: p.merged() if t.mass else p for t, p in zip(terms, joined) if len(p)}
        return _Row(False, sources, merged)

    def _row(self, row: int) -> _Row:
        if row not in self._rows:
            dofs = self.dofs
            owner = int(np.searchsorted(dofs.offsets, row, side="right")) - 1
            found = np.flatnonzero(self.dirichlet.indices == row - dofs.offset)
            (field, _, component), constrained = dofs.comm.bcast(
                (dofs.locate(row), len(found)), owner
            )
            if constrained:
                # Terms do not pickle, so they travel as their numbers.
                by_number = {p.term.number: p.term for p in self.dirichlet.profiles}
                mine = self._constrained_row(found[0]) if len(found) else _Row(True, {}, {})
                sources, patches = dofs.comm.bcast(
                    (mine.sources, {t.number: p for t, p in mine.patches.items()}), owner
                )
                self._rows[row] = _Row(True, sources, {by_number[n]: p for n, p in patches.items()})
            else:
                self._rows[row] = self._free_row(row, field, component)
        return self._rows[row]

    def are_constrained(self, rows: Sequence[int]) -> np.ndarray:
        """Return which rows lie under a Dirichlet condition."""
        return np.array([self._row(row).constrained for row in rows])

    @fd.PETSc.Log.EventDecorator("ROCSample")
    def sample(self, basis: np.ndarray, rows: list[int]) -> System:
        """Return the given rows as functions of the coefficients in a basis, one vector a row."""
        found, size = [self._row(row) for row in rows], len(basis)
        vectors: dict[int, np.ndarray] = defaultdict(lambda: np.zeros(len(rows)))
        matrices: dict[int, np.ndarray] = defaultdict(lambda: np.zeros((len(rows), size)))
        shares = defaultdict(list)
        for target, row in enumerate(found):
            for theta, value in row.sources.items():
                vectors[theta][target] += value
            for term, patch in row.patches.items():
                # A vertex or a Dirichlet row shares its entity with no other row.
                alone = row.constrained or term.mass
                entity = np.full(len(patch), target) if alone else patch.entity
                shares[term].append(replace(patch, entity=entity, target=patch.target + target))
        patches = {term: Patch.join(parts) for term, parts in shares.items()}
        known = np.unique(np.concatenate([rows, *(p.state.ravel() for p in patches.values())]))
        values = self.dofs.take(basis, known).T

        for target, row in enumerate(found):
            if row.constrained:
                matrices[0][target] = values[np.searchsorted(known, rows[target])]
        blocks = []
        for term, patch in patches.items():
            block = patch.block(term, known)
            if term.kind == Kind.GENERAL:
                blocks.append(block)
                continue
            linear = term.kind == Kind.LINEAR
            columns = matrices[term.theta].T if linear else [vectors[term.theta]]
            for column, state in zip(columns, values.T):
                outputs = self.evaluate(term, state[block.dofs], block.fixed).ravel()
                column += np.bincount(block.target, outputs[block.source] * block.weight, len(rows))
        return System(len(rows), values, dict(matrices), dict(vectors), tuple(blocks))
