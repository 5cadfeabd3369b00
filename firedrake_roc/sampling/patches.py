"""The data that a term needs on some cells or facets, copied out of the mesh."""

from collections.abc import Callable
from dataclasses import dataclass, fields, replace
from typing import Any

import firedrake as fd
import numpy as np

from firedrake_roc.backend.arrays import owned, with_halo
from firedrake_roc.backend.dofs import Dofs
from firedrake_roc.backend.entities import EntityData
from firedrake_roc.online.compiler import Kernels
from firedrake_roc.sampling.symbols import Symbols
from firedrake_roc.sampling.terms import Term
from firedrake_roc.script.script import Script


@dataclass(frozen=True)
class Patch:
    """A term on some entities. Each array has a row for each entity."""

    member: np.ndarray  # which of the members that were asked for it belongs to
    state: np.ndarray  # the rows of the basis that it reads
    fixed: np.ndarray
    rows: np.ndarray  # the row of the equation that each output is added to,
    weights: np.ndarray  # after it is multiplied by this

    def __len__(self) -> int:
        return len(self.member)

    def select(self, which: Any) -> "Patch":
        """Keep some entities."""
        return Patch(*(getattr(self, f.name)[which] for f in fields(self)))

    def times(self, factors: np.ndarray | float) -> "Patch":
        """Multiply the weights, and drop the entities that have none left."""
        weights = self.weights * factors
        return replace(self, weights=weights).select(weights.any(axis=1))

    def everywhere(self, comm: Any) -> "Patch":
        """Join the ranks' patches, and merge entities that differ only in their weights."""
        shares = comm.allgather([getattr(self, f.name) for f in fields(self)])
        joined = Patch(*map(np.concatenate, zip(*shares)))
        table = np.ascontiguousarray(np.hstack([joined.rows, joined.state, joined.fixed]), float)
        keys = table.view(f"V{table.itemsize * table.shape[1]}").ravel()
        _, first, same = np.unique(keys, return_index=True, return_inverse=True)
        weights = np.zeros((len(first), joined.weights.shape[1]))
        np.add.at(weights, same, joined.weights)
        return replace(joined.select(first), weights=weights)


class Gatherer:
    """Makes patches, and runs kernels on them."""

    def __init__(self, script: Script, symbols: Symbols, kernels: Kernels) -> None:
        self.script, self._symbols, self._kernels = script, symbols, kernels
        # Stored terms hold no parameter, so any values will do for them.
        self._any = symbols.values(script.starting_values(script.space.low))

    def run(
        self, term: Term, state: np.ndarray, fixed: np.ndarray, values: Any = None
    ) -> np.ndarray:
        """Return a term's outputs on entities, without its theta."""
        symbols = self._any if values is None else self._symbols.values(values)
        return self._kernels.values(term.number, term.outputs, state, fixed, symbols)

    def _gather(self, term: Term, members: Any, sources: list, values: Callable) -> np.ndarray:
        """Return the sources' values, one entity a row. A nodal term's entities are vertices."""
        region, entities = term.region, term.region.entities
        which = members if region.cells is None else region.cells[members]
        count = len(which) * (term.mass.outputs // term.outputs if term.mass else 1)
        columns = [np.empty((count, 0), dtype=int)]
        for source in sources:
            if isinstance(source, EntityData):
                found = entities.integers(source, which)
            elif isinstance(source, fd.Constant):
                found = np.tile(owned(source).ravel(), (len(which), 1))
            else:
                found = values(source)[entities.nodes(source.function_space(), which)]
            width = found.shape[-1] if term.mass else int(np.prod(found.shape[1:]))
            columns.append(found.reshape(count, width))
        return np.concatenate(columns, axis=1)

    def fixed(self, term: Term, members: np.ndarray) -> np.ndarray:
        """Return a term's fixed data. It is collective."""
        return self._gather(term, members, term.fixed, with_halo).astype(float, copy=False)

    def present(self, term: Term, members: np.ndarray) -> np.ndarray:
        """Return the values that the script's Functions hold, as a term reads them. Collective."""
        return self._gather(term, members, term.state, with_halo)

    def slots(self, term: Term) -> np.ndarray:
        """Return the slot of each of a term's inputs."""
        none, layout = np.zeros(0, dtype=int), self.script.layout
        widths = [self._gather(term, none, [part], self._rows).shape[1] for part in term.state]
        return np.repeat([layout.place(part)[0] for part in term.state], widths).astype(int)

    def _rows(self, part: Any) -> np.ndarray:
        return self.script.dofs.node_rows[self.script.layout.place(part)[1]]

    def patch(self, term: Term, members: np.ndarray, problem: Any = None) -> Patch:
        """Return a term on some members of its region. Without a problem, all goes to row 0.

        It is collective.
        """
        region, member = term.region, np.arange(len(members))
        weights = np.repeat(region.counts[members, None].astype(float), term.outputs, axis=1)
        if term.mass:
            mass = self.run(term.mass, np.zeros(0), self.fixed(term.mass, members))
            member = np.repeat(member, term.mass.outputs // term.outputs)
            weights = weights[member] * mass.reshape(-1, term.outputs)
        if region.outputs is not None:
            weights *= np.arange(term.outputs) == region.outputs[members, None]
        rows = np.zeros(weights.shape, dtype=int)
        if problem is not None:
            dofs: Dofs = problem.dofs
            tested = [problem.parts[term.field]]
            rows = self._gather(term, members, tested, lambda _: dofs.node_rows[term.field])
            rows = rows[:, : term.outputs]  # an "R" field has one row for both sides of a facet
        state = self._gather(term, members, term.state, self._rows)
        return Patch(member, state, self.fixed(term, members), rows, weights)
