"""The data that a term needs on some cells or facets, copied out of the mesh."""

from dataclasses import dataclass, fields, replace
from typing import Any

import numpy as np

from firedrake_roc.backend.arrays import with_halo
from firedrake_roc.backend.dofs import Dofs
from firedrake_roc.backend.entities import EntityData, entity_nodes
from firedrake_roc.online.data import Block
from firedrake_roc.sampling.terms import Term


@dataclass(frozen=True)
class Patch:
    """Contributions of a term to rows. Each array has one entry for each contribution."""

    entity: np.ndarray  # a number that is unique over all ranks
    state: np.ndarray  # the rows of the solution that the entity reads
    fixed: np.ndarray
    output: np.ndarray  # which of the entity's outputs
    target: np.ndarray  # is added to which sampled row
    weight: np.ndarray

    @classmethod
    def join(cls, patches: list["Patch"]) -> "Patch":
        """Concatenate patches of one term."""
        return cls(*(np.concatenate([getattr(p, f.name) for p in patches]) for f in fields(cls)))

    def select(self, which: Any) -> "Patch":
        """Keep some contributions."""
        return Patch(*(getattr(self, f.name)[which] for f in fields(self)))

    def merged(self) -> "Patch":
        """Replace contributions that differ only in weight by one."""
        return replace(self.select(slice(1)), weight=self.weight.sum(keepdims=True)[: len(self)])

    def __len__(self) -> int:
        return len(self.entity)

    def block(self, term: Term, known_rows: np.ndarray) -> Block:
        """Return the online form, whose entities are distinct and refer to sorted `known_rows`."""
        _, first, entity = np.unique(self.entity, return_index=True, return_inverse=True)
        dofs = np.searchsorted(known_rows, self.state[first])
        source = entity * term.outputs + self.output
        return Block(
            term.number, term.outputs, dofs, self.fixed[first], source, self.target, self.weight
        )


def _gather(values: np.ndarray, nodes: np.ndarray, vertex: np.ndarray | None) -> np.ndarray:
    if vertex is not None:
        nodes = nodes[np.arange(len(nodes)), vertex][:, None]
    return values[nodes].reshape(len(nodes), nodes.shape[1] * int(np.prod(values.shape[1:])))


def gather_state(
    term: Term, dofs: Dofs, values: Any, entities: np.ndarray, vertex: np.ndarray | None = None
) -> np.ndarray:
    """Return ``values[field]``, which include the halo, in the order that the term reads them."""
    kind = term.region.integral_type
    columns = [
        _gather(values[f], entity_nodes(dofs.fields[f], kind)[entities], vertex) for f in term.state
    ]
    return np.concatenate([np.empty((len(entities), 0), dtype=int), *columns], axis=1)


def gather_fixed(term: Term, entities: np.ndarray, vertex: np.ndarray | None = None) -> np.ndarray:
    """Return the term's fixed data on owned entities, or at one vertex of each. Collective."""
    columns = [np.empty((len(entities), 0))]
    for source in term.fixed:
        if isinstance(source, EntityData):
            columns.append(source.gather(entities))
        else:
            nodes = entity_nodes(source.function_space(), term.region.integral_type)
            columns.append(_gather(with_halo(source), nodes[entities], vertex))
    return np.concatenate(columns, axis=1)


def local_patch(
    term: Term,
    dofs: Dofs,
    entities: np.ndarray,
    output: np.ndarray,
    target: int,
    vertex: np.ndarray | None = None,
) -> Patch:
    """Return the contributions of owned entities to one row. Collective."""
    return Patch(
        entities.astype(np.int64) * dofs.comm.size + dofs.comm.rank,
        gather_state(term, dofs, dofs.node_rows, entities, vertex),
        gather_fixed(term, entities, vertex),
        output,
        np.full(len(entities), target),
        term.region.counts[entities].astype(float),
    )
