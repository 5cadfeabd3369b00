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
        Whether the last row holds for good, so that a run may go beyond the table.
    """

    rows: np.ndarray
    first_step: int = 1
    is_endless: bool = False

    name = "table"
    sets_clock = True

    def _row(self, step: int) -> int:
        return min(step - self.first_step, len(self.rows) - 1)

    def run(self, step: int) -> None:
        """Assign the step's row, from the user's own array if there is one."""
        rows = self.array.entries if self.array else self.rows.reshape(-1, *self.target.ufl_shape)
        assign_uniform(self.target, rows[self._row(step)])

    def instructions(self, compiler: Compiler) -> list[Instruction]:
        """Return one call of ``table.h``."""
        arguments = {"rows": self.rows, "first_step": self.first_step, "count": len(self.rows)}
        return [Instruction("table", arguments, clocks=compiler.clocks(self.target))]

    def interpret(self, instruction: Instruction, machine: Machine) -> None:
        """Copy the step's row."""
        machine.symbols[instruction.clocks] = self.rows[self._row(machine.step)]
