"""The compiled assignments of a loop, carried out in Python on vectors of any length."""

from dataclasses import dataclass, replace

import numpy as np

from firedrake_roc.online.data import CLOCK, COMBINE, READ, TABLE
from firedrake_roc.sampling.compiled import CompiledScript


@dataclass
class Interpreter:
    """Does to nodal values or coordinates what ``c/passes.h`` does to coefficients.

    Attributes
    ----------
    symbols
        The parameters and clocks, then the rest that kernels read.
    state
        A vector for each slot. They are replaced, and never changed in place.
    """

    compiled: CompiledScript
    symbols: np.ndarray
    state: list[np.ndarray]

    @classmethod
    def at_start(cls, compiled: CompiledScript, mu: np.ndarray, state: list) -> "Interpreter":
        """Return one whose clocks stand as a run finds them."""
        return cls(compiled, compiled.symbols.values(compiled.script.starting_values(mu)), state)

    @property
    def values(self) -> np.ndarray:
        """The parameters and the clocks."""
        return self.symbols[: self.compiled.script.space.dimension + len(self.compiled.plan.clocks)]

    def copy(self) -> "Interpreter":
        """Return one that goes its own way."""
        return replace(self, symbols=self.symbols.copy(), state=list(self.state))

    def terms(self, instruction: tuple[int, int, int, int]) -> list[tuple[float, int]]:
        """Return the present weight and the slot of each term of a sum."""
        compiled, (_, _, first, count) = self.compiled, instruction
        theta = compiled.thetas(self.symbols)
        return [(theta[k], slot) for k, slot in compiled.plan.sums[first : first + count]]

    def run(self, number: int, step: int) -> None:
        """Carry out an assignment among the script's lines, in the pass that leads to a step."""
        compiled = self.compiled
        for instruction in compiled.instructions[number]:
            kind, first, count, source = instruction
            if kind == COMBINE:
                summands = (weight * self.state[slot] for weight, slot in self.terms(instruction))
                with np.errstate(all="ignore"):
                    self.state[first] = sum(summands, np.zeros_like(self.state[first]))
            elif kind == CLOCK:
                found = compiled.kernels.uniform(source, count, self.symbols)
                self.symbols[first : first + count] = found
            elif kind == TABLE:
                start = source + (step - 1) * count
                self.symbols[first : first + count] = compiled.plan.tables[start : start + count]
            elif kind == READ:  # rank 0 owns an "R" field
                self.symbols[first : first + count] = compiled.script.comm.bcast(self.state[source])
