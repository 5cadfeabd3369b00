"""The rows under conditions, and their values as functions of the parameters and the state."""

from collections import defaultdict
from typing import Any

import numpy as np
from ufl.algorithms import extract_type
from ufl.classes import Derivative, GeometricQuantity

from firedrake_roc.backend.elements import is_pointwise
from firedrake_roc.online.compiler import Kernels
from firedrake_roc.sampling.patches import Gatherer
from firedrake_roc.sampling.regions import Region
from firedrake_roc.sampling.separation import ONE, Kind, lowered, merged
from firedrake_roc.sampling.terms import Term, TermCompiler
from firedrake_roc.statement.expressions import among, components, data_of, shaped, switches_of
from firedrake_roc.statement.problem import Condition, Problem

# A value that is the same on this many shapes, the range's corners among them, is taken as fixed.
_SHAPES = 64


class Dirichlet:
    """The values g at this rank's constrained rows.

    Attributes
    ----------
    indices
        The local indices of the constrained rows, in ascending order.
    vectors
        For each theta, the part of g that it multiplies.
    terms
        The parts of -g that need a kernel. Their members are the places in `indices`.
    affine
        Where g has no general part.
    """

    def __init__(self, compiler: TermCompiler, problem: Problem) -> None:
        self._compiler, self._problem = compiler, problem
        # Where conditions overlap, the last one holds, as in Firedrake.
        owner = np.full(problem.dofs.size, -1)
        for number, condition in enumerate(problem.conditions):
            owner[condition.rows] = number
        self.indices = np.flatnonzero(owner >= 0)
        self.vectors: dict[int, np.ndarray] = defaultdict(lambda: np.zeros(len(self.indices)))
        self.terms: list[Term] = []
        self.affine = np.ones(len(self.indices), dtype=bool)
        self._fixed: dict[Term, np.ndarray] = {}
        for number, condition in enumerate(problem.conditions):
            self._add(condition, owner[self.indices] == number)

    def _add(self, condition: Condition, where: np.ndarray) -> None:
        compiler, value = self._compiler, condition.value
        parts: dict = {(ONE, Kind.SOURCE): value}
        if not isinstance(value, float):
            value = compiler.tie_finder.in_interpolation(
                value, condition.space(self._problem.parts)
            )
            parts = merged(compiler.separate(lowered(value)), [Kind.QUADRATIC])
            moved = (
                k != Kind.SOURCE or self._moves(condition, p, where) for (_, k), p in parts.items()
            )
            if compiler.script.shape and any(moved):
                parts = merged(parts, Kind)
        for (theta, kind), part in parts.items():
            number = compiler.symbols.theta(theta)
            if kind == Kind.SOURCE:
                self.vectors[number] += self._applied(condition, part) * where
            else:
                self.terms.append(self._term(condition, part, where, kind, number))
                self.affine[where] &= kind != Kind.GENERAL

    def _applied(self, condition: Condition, value: Any) -> np.ndarray:
        return condition.applied(self._problem.parts, self._problem.dofs, value)[self.indices]

    def _moves(self, condition: Condition, value: Any, where: np.ndarray) -> bool:
        """Return whether the shape changes a value, which it does not on a wall that stays put."""
        script, dofs = self._compiler.script, self._problem.dofs
        geometry = [extract_type(value, kind) for kind in (GeometricQuantity, Derivative)]
        reads_mesh = any(geometry) or among(script.mesh.coordinates, data_of(value))
        if not reads_mesh and is_pointwise(dofs.fields[condition.field]):
            return False
        # A switch may flip between any two samples, so it is enough that its argument moves.
        switches = switches_of(value) if script.conventions.probes_switches else []
        probes = [value] + [
            shaped([e] * len(components(value)), value.ufl_shape)
            for e in switches
            if not e.ufl_free_indices
        ]
        script.rest()
        at_rest = [self._applied(condition, probe)[where] for probe in probes]
        try:
            for mu in script.space.sample(_SHAPES, 0):
                script.assign(mu)
                for probe, before in zip(probes, at_rest):
                    gap = self._applied(condition, probe)[where] - before
                    change, size = dofs.largest([np.abs(a).max(initial=0) for a in (gap, before)])
                    if not change <= 1e-14 * size:
                        return True
            return False
        finally:
            script.rest()

    def _term(
        self, condition: Condition, value: Any, where: np.ndarray, kind: Kind, theta: int
    ) -> Term:
        dofs, cells = self._problem.dofs, self._compiler.regions.entities("cell")
        field, space = condition.field, dofs.fields[condition.field]
        if value.ufl_shape != space.value_shape:
            value = shaped([value] * space.value_size, space.value_shape)
        nodes = cells.nodes(space)
        holder = np.zeros(len(dofs.node_rows[field]), dtype=int)
        holder[nodes.ravel()] = np.arange(nodes.size)
        node, component = np.divmod(
            where * (self.indices - dofs.slices[field].start), space.block_size
        )
        cell, local = np.divmod(holder[node] if len(holder) else node, nodes.shape[1])
        region = Region(cells, -where.astype(np.int8), cell, local * space.block_size + component)
        try:
            return self._compiler.interpolation(
                value, space.ufl_element(), field, region, kind, theta
            )
        except NotImplementedError as error:
            raise NotImplementedError(
                f"The value of {condition.name} is not affine in the parameters, and "
                f"{space.ufl_element()} has no interpolation. Impose it weakly instead."
            ) from error

    def values(self, gatherer: Gatherer, kernels: Kernels, values: np.ndarray) -> np.ndarray:
        """Return g at `indices`, for given parameters and clocks and the present Functions."""
        symbols = self._compiler.symbols
        theta = kernels.uniform(0, len(symbols.thetas), symbols.values(values))
        g = np.zeros(len(self.indices))
        for number, vector in self.vectors.items():
            g += theta[number] * vector
        for term in self.terms:
            members = np.flatnonzero(term.region.counts)
            if term not in self._fixed:
                self._fixed[term] = gatherer.fixed(term, members)
            on_cells = gatherer.run(
                term, gatherer.present(term, members), self._fixed[term], values
            )
            places = np.arange(len(members)), np.asarray(term.region.outputs)[members]
            g[members] += theta[term.theta] * on_cells[places]
        return g
