"""The rows under Dirichlet conditions, and their values as functions of the parameters."""

from collections import defaultdict
from dataclasses import dataclass
from typing import Any

import firedrake as fd
import numpy as np

from firedrake_roc.backend.conditions import bc_path, bc_value
from firedrake_roc.backend.entities import entity_nodes
from firedrake_roc.online.compiler import Kernels
from firedrake_roc.sampling.patches import gather_fixed
from firedrake_roc.sampling.separation import Kind, lowered
from firedrake_roc.sampling.symbols import shaped
from firedrake_roc.sampling.terms import Term, TermCompiler


@dataclass(frozen=True)
class _Profile:
    """A value that is not affine in the parameters, with a cell for each of its owned rows."""

    term: Term
    where: np.ndarray  # among Dirichlet.indices
    fixed: np.ndarray
    output: np.ndarray


class Dirichlet:
    """The boundary values g(x, mu) at this rank's constrained rows.

    Attributes
    ----------
    indices
        The local indices of the constrained rows, in ascending order.
    vectors
        For each theta, the part of g that it multiplies.
    profiles
        The parts of g that need a kernel.
    """

    def __init__(self, compiler: TermCompiler) -> None:
        problem = compiler.problem
        self._compiler, self._dofs = compiler, problem.dofs
        self._scratch = fd.Function(problem.u.function_space())
        # Where conditions overlap, the last one holds, as in Firedrake.
        owner = np.full(self._dofs.size, -1)
        for number, bc in enumerate(problem.bcs):
            owner[self._marked(bc)] = number
        self.indices = np.flatnonzero(owner >= 0)
        self.vectors: dict[int, np.ndarray] = defaultdict(lambda: np.zeros(len(self.indices)))
        self.profiles: list[_Profile] = []
        for number, bc in enumerate(problem.bcs):
            self._add(bc, np.flatnonzero(owner[self.indices] == number))
        del self._scratch

    def _part(self, bc: fd.DirichletBC) -> fd.Function:
        part = self._scratch.zero()
        for index in bc_path(bc):
            part = part.sub(index)
        return part

    def _applied(self, bc: fd.DirichletBC, value: Any) -> np.ndarray:
        space = self._part(bc).function_space()
        if isinstance(value, fd.Function) and value.function_space() != space:
            value = fd.Function(space).interpolate(value)
        fd.DirichletBC(space, value, bc.sub_domain).apply(self._scratch)
        return self._dofs.read(self._scratch)

    def _marked(self, bc: fd.DirichletBC) -> np.ndarray:
        return self._applied(bc, 1.0) != 0

    def _add(self, bc: fd.DirichletBC, where: np.ndarray) -> None:
        compiler = self._compiler
        for (theta, kind), part in compiler.separate(lowered(bc_value(bc))).items():
            if kind == Kind.SOURCE:
                values = self._applied(bc, part)[self.indices[where]]
                self.vectors[compiler.symbols.theta(theta)][where] += values
            else:
                self.profiles.append(self._profile(bc, part, where))

    def _profile(self, bc: fd.DirichletBC, value: Any, where: np.ndarray) -> _Profile:
        dofs = self._dofs
        field = bc_path(bc)[0] if len(dofs.fields) > 1 else 0
        space = dofs.fields[field]
        if value.ufl_shape != space.value_shape:
            value = shaped([value] * space.value_size, space.value_shape)
        try:
            term = self._compiler.interpolation(value, field)
        except NotImplementedError as error:
            raise NotImplementedError(
                f"The Dirichlet value on {bc.sub_domain} is not affine in the parameters, and "
                f"{space.ufl_element()} has no interpolation. Impose it weakly instead."
            ) from error
        nodes = entity_nodes(space, "cell")
        holder = np.zeros(len(dofs.node_rows[field]), dtype=int)
        holder[nodes.ravel()] = np.arange(nodes.size)
        node, component = np.divmod(
            self.indices[where] - dofs.slices[field].start, space.block_size
        )
        cell, local = np.divmod(holder[node], nodes.shape[1])
        return _Profile(term, where, gather_fixed(term, cell), local * space.block_size + component)

    def values(self, kernels: Kernels, mu: np.ndarray) -> np.ndarray:
        """Return g at `indices`."""
        symbols, nothing = self._compiler.symbols.values(mu), np.empty((1, 0))
        (theta,) = kernels.values(0, len(self._compiler.symbols.thetas), nothing, nothing, symbols)
        values = np.zeros(len(self.indices))
        for number, vector in self.vectors.items():
            values += theta[number] * vector
        for p in self.profiles:
            on_cells = kernels.values(p.term.number, p.term.outputs, nothing, p.fixed, symbols)
            values[p.where] += on_cells[np.arange(len(p.output)), p.output]
        return values
