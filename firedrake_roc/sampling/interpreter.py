"""The compiled assignments of a loop, carried out in Python on vectors of any length."""

from dataclasses import dataclass

import numpy as np

from firedrake_roc.sampling.compiled import CompiledScript


@dataclass
class Interpreter:
    """The `Machine` on which operations do to nodal values what their C does to coefficients.

    Attributes
    ----------
    symbols
        The parameters and clocks, then the rest that kernels read.
    """

    compiled: CompiledScript
    symbols: np.ndarray
    state: list[np.ndarray]
    term_sizes: np.ndarray
    step: int = 0

    @classmethod
    def at_start(cls, compiled: CompiledScript, mu: np.ndarray, state: list) -> "Interpreter":
        """Return one whose clocks stand as a run finds them."""
        symbols = compiled.symbols.values(compiled.script.starting_values(mu))
        return cls(compiled, symbols, state, np.zeros(len(state)))

    @property
    def values(self) -> np.ndarray:
        """The parameters and the clocks."""
        return self.symbols[: self.compiled.script.space.dimension + len(self.compiled.plan.clocks)]

    def copy(self) -> "Interpreter":
        """Return one that goes its own way."""
        copies = self.symbols.copy(), list(self.state), self.term_sizes.copy()
        return Interpreter(self.compiled, *copies, self.step)

    def thetas(self) -> np.ndarray:
        """Return the present value of each weight."""
        return self.compiled.thetas(self.symbols)

    def evaluated(self, term: int, count: int) -> np.ndarray:
        """Return the present entries of an expression of Constants."""
        return self.compiled.kernels.uniform(term, count, self.symbols)

    def shared(self, values: np.ndarray) -> np.ndarray:
        """Return the values of rank 0."""
        return self.compiled.script.comm.bcast(values)

    def run(self, step: int, position: int) -> None:
        """Carry out one line of the pass that leads to a step."""
        program, self.step = self.compiled.script.program, step
        number = program.course.pass_at(step)
        for instruction in self.compiled.instructions[number][position]:
            program.passes[number][position].operation.interpret(instruction, self)
