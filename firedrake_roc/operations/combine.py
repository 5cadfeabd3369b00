"""Set fields to a weighted sum of fields. On a shared basis, that is exact."""

from dataclasses import dataclass
from typing import Any

import numpy as np
import ufl

from firedrake_roc.online.plan import Instruction
from firedrake_roc.operations.operation import Compiler, Fields, Machine, Primitive
from firedrake_roc.statement.expressions import data_of


@dataclass(frozen=True, eq=False)
class Combine(Primitive):
    """A sum, whose weights are expressions of Constants.

    Attributes
    ----------
    terms
        Pairs of a weight and a source's fields.
    offsets
        Pairs of a weight and a shaped Constant, or None for the number 1, added at every node.
        `Lowering` turns them into terms.
    """

    terms: tuple[tuple[Any, Fields], ...]
    offsets: tuple[tuple[Any, Any], ...] = ()

    name = "combine"

    @classmethod
    def copy(cls, target: Any, source: Any, is_ours: bool = True) -> "Combine":
        """Return the operation that copies one Function into another."""
        return cls(target, ((ufl.as_ufl(1), source.subfunctions),), is_ours=is_ours)

    @property
    def reads(self) -> list:
        """The sources, and the Constants in the weights and the offsets."""
        found = [item for weight, fields in self.terms for item in (*data_of(weight), *fields)]
        given = [part for offset in self.offsets for part in offset if part is not None]
        return found + [item for expression in given for item in data_of(expression)]

    @property
    def sources(self) -> list[Fields]:
        """The fields of each term."""
        return [fields for _, fields in self.terms]

    @property
    def copied(self) -> Fields | None:
        """The source's fields, if there is one source and its weight is 1."""
        is_copy = len(self.terms) == 1 and self.terms[0][0] == 1 and not self.offsets
        return self.terms[0][1] if is_copy else None

    def run(self, step: int) -> None:
        """Assign each field."""
        offset = sum(weight * (1 if item is None else item) for weight, item in self.offsets)
        for k, field in enumerate(self.writes):
            field.assign(sum(weight * fields[k] for weight, fields in self.terms) + offset)

    def instructions(self, compiler: Compiler) -> list[Instruction]:
        """Return a call of ``combine.h`` for each field."""
        found, thetas = [], [compiler.theta(weight) for weight, _ in self.terms]
        for k, target in enumerate(map(compiler.slot, self.writes)):
            sources = [compiler.slot(fields[k]) for _, fields in self.terms]
            arguments = dict(target=target, count=len(sources), thetas=thetas, sources=sources)
            found.append(Instruction("combine", arguments, slots=(target,)))
        return found

    def interpret(self, instruction: Instruction, machine: Machine) -> None:
        """Sum the vectors."""
        (target,), arguments = instruction.slots, instruction.arguments
        weights = machine.thetas()[arguments["thetas"]]
        with np.errstate(all="ignore"):
            terms = [w * machine.state[slot] for w, slot in zip(weights, arguments["sources"])]
            machine.state[target] = sum(terms, np.zeros_like(machine.state[target]))
        machine.term_sizes[target] = sum(np.abs(term).max(initial=0) for term in terms)
