"""Which Functions share a basis, and which share a vector of coefficients.

A steady solution has one basis for all its fields. In a loop each field has its own, or the misfit
of a pressure would push the velocity in every step. Fields that are assigned to each other share
one, so assignments are exact on coefficients.
"""

from collections.abc import Iterable, Sequence
from dataclasses import dataclass
from typing import Any

import firedrake as fd
import numpy as np
from scipy.cluster.hierarchy import DisjointSet

from firedrake_roc.backend.arrays import storage_of, whole_storage_of
from firedrake_roc.backend.dofs import Dofs
from firedrake_roc.operations.operation import Fields


@dataclass(frozen=True, eq=False)
class Slot:
    """Fields that share a vector of coefficients."""

    parts: Fields
    fields: tuple[int, ...]  # of the layout, one for each part
    group: int


class Layout:
    """The slots of a script, and the fields of its bases.

    Row n of the basis holds vector n of every group, side by side.

    Attributes
    ----------
    groups
        For each basis, the range of fields that it spans.
    parts
        The fields of all slots, in order.
    """

    def __init__(self, slots: list[Slot], groups: list[range], dofs: Dofs) -> None:
        self.slots, self.groups, self.dofs = slots, groups, dofs
        self.parts = [part for slot in slots for part in slot.parts]
        self._places = {
            storage_of(part): (number, field, part)
            for number, slot in enumerate(slots)
            for part, field in zip(slot.parts, slot.fields)
        }

    def place(self, part: fd.Function) -> tuple[int, int, fd.Function]:
        """Return a field's slot, its field in the basis, and the one object that stands for it."""
        return self._places[whole_storage_of(part)]

    def index(self, part: fd.Function) -> int:
        """Return a field's number among the `parts`."""
        return list(self._places).index(storage_of(part))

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

    def write(self, basis: np.ndarray, state: np.ndarray, parts: Fields, into: Fields = ()) -> None:
        """Write some fields of a reduced state to themselves, or `into` others."""
        for part, target in zip(parts, into or parts):
            slot, field, _ = self.place(part)
            with self.dofs.writing(target) as values:
                np.matmul(state[slot], basis[: state.shape[1], self.dofs.slices[field]], out=values)


def lay_out(parts: Iterable[fd.Function], sharing: Sequence[list[Fields]]) -> Layout:
    """Return a loop's layout, from its fields and each operation's ``basis_sharing``."""
    known: dict[int, fd.Function] = {}
    for part in parts:
        known.setdefault(storage_of(part), part)
    alike = DisjointSet(known)
    for each in sharing:
        for first, other in (pair for fields in each[1:] for pair in zip(each[0], fields)):
            alike.merge(storage_of(first), storage_of(other))
    spaces = {alike[key]: known[alike[key]].function_space() for key in known}
    numbers = [list(spaces).index(alike[key]) for key in known]
    slots = [Slot((part,), (k,), k) for part, k in zip(known.values(), numbers)]
    return Layout(slots, [range(k, k + 1) for k in range(len(spaces))], Dofs(spaces.values()))
