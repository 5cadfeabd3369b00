"""Which Functions share a basis, and which share a vector of coefficients.

Fields that are assigned to each other get one basis, so assignments are exact on coefficients.
The fields of a mixed solution get one basis together, unless an assignment would tear it apart.
"""

from collections.abc import Iterable, Sequence
from dataclasses import dataclass
from typing import Any

import firedrake as fd
import numpy as np
from scipy.cluster.hierarchy import DisjointSet

from firedrake_roc.backend.arrays import storage_of, whole_storage_of
from firedrake_roc.backend.dofs import Dofs
from firedrake_roc.statement.lines import Combine, Parts


@dataclass(frozen=True, eq=False)
class Slot:
    """Fields that share a vector of coefficients."""

    parts: Parts
    fields: tuple[int, ...]  # of the layout, one for each part
    group: int


class Layout:
    """The slots of a script, and the fields of its bases.

    Row n of the basis holds vector n of every group, side by side.

    Attributes
    ----------
    groups
        For each basis, the range of fields that it spans.
    """

    def __init__(self, slots: list[Slot], groups: list[range], dofs: Dofs) -> None:
        self.slots, self.groups, self.dofs = slots, groups, dofs
        self._places = {
            storage_of(part): (number, field, part)
            for number, slot in enumerate(slots)
            for part, field in zip(slot.parts, slot.fields)
        }

    def place(self, part: fd.Function) -> tuple[int, int, fd.Function]:
        """Return a field's slot, its field in the basis, and the one object that stands for it."""
        return self._places[storage_of(part)]

    def holds(self, item: Any) -> bool:
        """Return whether a terminal is, or is part of, a Function that has slots."""
        return isinstance(item, fd.Function) and any(
            whole_storage_of(part) in self._places for part in item.subfunctions
        )

    def slots_of(self, parts: Iterable[fd.Function]) -> tuple[int, ...]:
        """Return the slots of some fields, each once."""
        return tuple(dict.fromkeys(self._places[whole_storage_of(part)][0] for part in parts))

    def span(self, group: int) -> slice:
        """Return where a group lies in a vector."""
        fields = self.groups[group]
        return slice(self.dofs.slices[fields[0]].start, self.dofs.slices[fields[-1]].stop)

    def read(self, slot: int) -> np.ndarray:
        """Return a slot's present values, as a vector that is zero in all other fields."""
        vector = np.zeros(self.dofs.size)
        for part, field in zip(self.slots[slot].parts, self.slots[slot].fields):
            vector[self.dofs.slices[field]] = self.dofs.read([part])
        return vector

    def write(self, basis: np.ndarray, state: np.ndarray, parts: Parts, into: Parts = ()) -> None:
        """Write some fields of a reduced state to themselves, or `into` others."""
        for part, target in zip(parts, into or parts):
            slot, field, _ = self.place(part)
            with self.dofs.writing(target) as values:
                np.matmul(state[slot], basis[: state.shape[1], self.dofs.slices[field]], out=values)


def _keys(parts: Iterable[fd.Function]) -> tuple[int, ...]:
    return tuple(map(storage_of, parts))


def _candidates(solved: list[Parts], others: list[Parts], sums: list[Combine]) -> list[Parts]:
    """Return each solution, and each other Function whole, or in parts if it is assigned so."""
    blocks, seen = [], set()
    for block in [*solved, *sorted(others, key=len, reverse=True)]:
        keys = set(_keys(block))
        if keys & seen:
            continue
        seen |= keys
        torn = any(set(_keys(line.target)) < keys for line in sums)
        is_solved = any(block is solution for solution in solved)
        blocks += [(part,) for part in block] if torn and not is_solved else [block]
    return blocks


def lay_out(solved: list[Parts], others: list[Parts], sums: Sequence[Combine]) -> Layout:
    """Return the layout for the solutions, the other Functions, and the assignments among them."""
    blocks = _candidates(solved, others, list(sums))
    everything = [key for block in blocks for key in _keys(block)]
    alike, linked = DisjointSet(everything), DisjointSet(everything)
    for line in sums:
        for pair in (pair for _, source in line.terms for pair in zip(line.target, source)):
            alike.merge(*_keys(pair))
            linked.merge(*_keys(pair))
    for block in blocks:
        for part in block:
            linked.merge(storage_of(block[0]), storage_of(part))

    slots: list[Slot] = []
    groups: list[range] = []
    spaces: dict[int, Any] = {}  # by the representative of each set of fields that are alike

    def add_group(members: list[Parts]) -> None:
        first = len(spaces)
        for part in (part for block in members for part in block):
            spaces.setdefault(alike[storage_of(part)], part.function_space())
        numbers = {key: number for number, key in enumerate(spaces)}
        for block in members:
            slots.append(Slot(block, tuple(numbers[alike[k]] for k in _keys(block)), len(groups)))
        groups.append(range(first, len(spaces)))

    for root in dict.fromkeys(linked[key] for key in everything):
        members = [block for block in blocks if linked[storage_of(block[0])] == root]
        kinds = list(dict.fromkeys(alike[key] for block in members for key in _keys(block)))
        sets = [set(_keys(block)) for block in members]
        lines = [line for line in sums if linked[storage_of(line.target[0])] == root]
        sources = [set(_keys(source)) for line in lines for _, source in line.terms]
        if (
            all(len({alike[key] for key in keys}) == len(keys) for keys in sets)
            and all(len(b) == len(kinds) for b in solved if linked[storage_of(b[0])] == root)
            and all(set(_keys(line.target)) in sets for line in lines)
            and all(any(source <= keys for keys in sets) for source in sources)
        ):
            add_group(members)
            continue
        for kind in kinds:
            add_group([(p,) for block in members for p in block if alike[storage_of(p)] == kind])
    return Layout(slots, groups, Dofs(spaces.values()))
