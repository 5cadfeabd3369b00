"""Give a Constant numbers that Python knows for each step: ``inflow.assign(measured[k])``."""

from dataclasses import dataclass

import numpy as np

from firedrake_roc.online.plan import Instruction
from firedrake_roc.operations.evaluate import assign_uniform
from firedrake_roc.operations.operation import Compiler, Machine, Primitive


@dataclass(frozen=True, eq=False)
class Table(Primitive):
    """An assignment of a row of numbers.

    Attributes
    ----------
    rows
        A flat row for each step, from `first_step` to the last in which the line runs.
    is_endless
        Whether all rows are known to be equal, so that a run may go beyond them.
    """

    rows: np.ndarray
    first_step: int = 1
    is_endless: bool = False

    name = "table"
    sets_clock = True

    def _row(self, step: int) -> int:
        return 0 if self.is_endless else step - self.first_step

    def run(self, step: int) -> None:
        """Assign the step's row, from the user's own array if there is one."""
        rows = self.array.entries if self.array else self.rows.reshape(-1, *self.target.ufl_shape)
        assign_uniform(self.target, rows[self._row(step)])

    def instructions(self, compiler: Compiler) -> list[Instruction]:
        """Return one call of ``table.h``."""
        rows, stride = (self.rows[:1], 0) if self.is_endless else (self.rows, self.rows.shape[1])
        arguments = {"rows": rows, "first_step": self.first_step, "stride": stride}
        return [Instruction("table", arguments, clocks=compiler.clocks(self.target))]

    def interpret(self, instruction: Instruction, machine: Machine) -> None:
        """Copy the step's row."""
        machine.symbols[instruction.clocks] = instruction.arguments["rows"][self._row(machine.step)]
