"""Copy an "R" field of the state into a Constant, where weights and clocks can use it."""

from dataclasses import dataclass

import firedrake as fd

from firedrake_roc.backend.arrays import owned
from firedrake_roc.online.plan import Instruction
from firedrake_roc.operations.operation import Compiler, Machine, Primitive


@dataclass(frozen=True, eq=False)
class ReadReal(Primitive):
    """A copy from a field's coefficients to the symbols."""

    source: fd.Function

    name = "read_real"
    sets_clock = True

    def run(self, step: int) -> None:
        """Copy the values."""
        self.target.assign(owned(self.source).reshape(self.target.ufl_shape))

    def instructions(self, compiler: Compiler) -> list[Instruction]:
        """Return one call of ``read_real.h``."""
        arguments = {"source": compiler.slot(self.source), "reading": compiler.reading(self.source)}
        return [Instruction("read_real", arguments, clocks=compiler.clocks(self.target))]

    def interpret(self, instruction: Instruction, machine: Machine) -> None:
        """Copy the field's one node."""
        source = machine.state[instruction.arguments["source"]]
        machine.symbols[instruction.clocks] = machine.shared(source)
