"""Give a Constant a field's nodal values, their largest, their sum or their norm."""

from dataclasses import dataclass, field
from enum import IntEnum
from typing import Any

import firedrake as fd
import numpy as np

from firedrake_roc.backend.arrays import owned
from firedrake_roc.online.plan import Instruction
from firedrake_roc.operations.operation import Compiler, Fields, Machine, Primitive
from firedrake_roc.statement.outputs import NodalChoice


class Kind(IntEnum):
    """What ``read.h`` makes of its rows."""

    EACH, LARGEST, NORM = range(3)


@dataclass(frozen=True, eq=False)
class Read(Primitive):
    """A clock that is set from a field's coefficients, by the basis at some of its nodes."""

    source: fd.Function

    name = "read"
    sets_clock = True

    @property
    def kind(self) -> Kind:
        """How the rows give the clock."""
        return Kind.EACH

    def instructions(self, compiler: Compiler) -> list[Instruction]:
        """Return one call of ``read.h``."""
        source, reading = compiler.slot(self.source), compiler.reading(self)
        arguments = {"source": source, "reading": reading, "kind": int(self.kind)}
        return [Instruction("read", arguments, clocks=compiler.clocks(self.target))]


class ReadReal(Read):
    """A copy of an "R" field of the state, which weights and clocks can then use."""

    def run(self, step: int) -> None:
        """Copy the values."""
        self.target.assign(owned(self.source).reshape(self.target.ufl_shape))

    def interpret(self, instruction: Instruction, machine: Machine) -> None:
        """Copy the field's one node."""
        source = machine.state[instruction.arguments["source"]]
        machine.symbols[instruction.clocks] = machine.shared(source)


@dataclass(frozen=True, eq=False)
class ReadNodes(Read):
    """The largest of some nodal values, their norm, or else their sum, over all ranks.

    Attributes
    ----------
    weights
        Of each value in a sum, if they are not 1.
    """

    choice: NodalChoice
    reduction: Kind
    weights: Any = field(default=1.0, kw_only=True)

    @property
    def kind(self) -> Kind:
        """How the rows give the clock. A sum has one row."""
        return self.reduction

    @property
    def basis_sharing(self) -> list[Fields]:
        """The source, which needs a slot even if it never changes."""
        return [self.source.subfunctions]

    def _value(self, values: np.ndarray) -> float:
        chosen, comm = self.choice.of(values), self.source.comm
        if self.kind == Kind.LARGEST:
            return max(comm.allgather(chosen.max(initial=-np.inf)))
        if self.kind == Kind.NORM:
            return comm.allreduce(chosen @ chosen) ** 0.5
        return comm.allreduce(np.sum(self.weights * chosen))

    def run(self, step: int) -> None:
        """Reduce the field's values."""
        self.target.assign(self._value(owned(self.source).ravel()))

    def interpret(self, instruction: Instruction, machine: Machine) -> None:
        """Reduce the slot's values."""
        machine.symbols[instruction.clocks] = self._value(
            machine.state[instruction.arguments["source"]]
        )
