"""Our reading of a loop, run beside the user's own lines and held against their results."""

from collections.abc import Iterable

import firedrake as fd
import numpy as np

from firedrake_roc.backend.arrays import owned, writable
from firedrake_roc.sampling.compiled import CompiledScript
from firedrake_roc.sampling.interpreter import Interpreter
from firedrake_roc.statement.expressions import among

# A difference is round-off if it is this small next to the result, or if so small a relative change
# of the inputs would cause it, as where terms cancel.
_ROUND_OFF, _NUDGE = 1e-10, 1e-6
# The start may come from a projection, which is solved iteratively.
_START_ERROR = 1e-6
# A sum that cancels is measured against this share of its terms, since it inherits their errors.
_CANCELLED = 1e-4


def shaken(values: np.ndarray, seed: int, size: float = _ROUND_OFF) -> np.ndarray:
    """Return the values, each changed by about a relative `size`."""
    rng = np.random.default_rng(seed)
    return values * (
        1 + size * rng.uniform(0.5, 1.5, len(values)) * rng.choice([-1, 1], len(values))
    )


def _peak(values: np.ndarray) -> float:
    return float(np.abs(values).max(initial=0))


class Follower:
    """Executes the compiled lines on whole vectors. Making it and using it are collective.

    It is made at the start of a run, once the script's Functions hold the initial state.

    Attributes
    ----------
    sizes
        The largest magnitude of each slot on this rank, at the ends of the steps so far.
    """

    def __init__(self, compiled: CompiledScript, mu: np.ndarray) -> None:
        script = self._script = compiled.script
        self._compiled, self._parts = compiled, script.layout.parts
        state = [np.zeros_like(script.dofs.read([part])) for part in self._parts]
        for equation in compiled.equations[: script.first]:
            state[equation.unknown[0]] = equation.boundary_values(script.starting_values(mu))
        self._now = Interpreter.at_start(compiled, mu, state)
        self._agreed = self._now.copy()
        self._agreed.state = [np.copy(values) for values in state]  # so that all count as new
        self._pending: list[tuple[int, int]] = []
        self.sizes = np.zeros(len(state))
        self._write_ours(script.own)
        self.check("the start", 0, _START_ERROR)

    @property
    def state(self) -> list[np.ndarray]:
        """The owned values of each slot."""
        return self._now.state

    def assign(self, step: int, position: int) -> None:
        """Carry out a line that is no equation, of the pass that leads to a step."""
        self._now.run(step, position)
        self._pending.append((step, position))
        if (operation := self._script.program.at(step)[position].operation).is_ours:
            self._write_ours(operation.writes)

    def _write_ours(self, items: Iterable) -> None:
        """Give some fields and clocks, which the script does not write, their present values."""
        for item in items:
            if self._script.layout.holds(item):
                slot = self._script.layout.place(item)[0]
                self.write(slot, self.state[slot])
            elif among(item, self._script.clocks):
                first = self._compiled.symbols.start_of(item)
                writable(item).flat[:] = self._now.symbols[first : first + owned(item).size]

    def take(self, slots: Iterable[int]) -> None:
        """Adopt the values that the script holds in some slots."""
        for slot in slots:
            self.state[slot] = self._agreed.state[slot] = self._script.dofs.read(
                [self._parts[slot]]
            )

    def take_values(self) -> None:
        """Adopt the values that the inputs hold."""
        self._now.values[:] = self._agreed.values[:] = self._script.present_values()

    def restore(self) -> None:
        """Write the state back to the script's Functions."""
        for slot in range(len(self._parts)):
            self.write(slot, self.state[slot])

    def write(self, slot: int, values: np.ndarray) -> None:
        """Overwrite one of the script's fields."""
        with self._script.dofs.writing(self._parts[slot]) as view:
            view[:] = values

    def end_step(self) -> None:
        """Note the sizes."""
        found = np.maximum([*map(_peak, self.state)], _CANCELLED * self._now.term_sizes)
        self.sizes = np.maximum(self.sizes, found)

    def _entries(self, interpreter: Interpreter) -> list[np.ndarray]:
        """Return the values of each slot, and then of each clock."""
        ends = np.cumsum([owned(clock).size for clock in self._script.clocks], dtype=int)
        clocks = np.split(interpreter.values[self._script.space.dimension :], ends)[:-1]
        return [*interpreter.state, *clocks]

    def _slack(self) -> np.ndarray:
        """Return how far round-off in the inputs could have moved each result.

        It is scaled down from a larger change, so that a switch that flips is not excused.
        """
        slack = np.zeros(len(self._parts) + len(self._script.clocks))
        for size in (_NUDGE, -_NUDGE):
            other = self._agreed.copy()
            other.symbols = shaken(other.symbols, 0, size)
            other.state = [shaken(values, k, size) for k, values in enumerate(other.state, 1)]
            for step, position in self._pending:
                other.run(step, position)
            pairs = zip(self._entries(other), self._entries(self._now))
            slack = np.fmax(slack, [_peak(a - b) for a, b in pairs])
        return self._script.dofs.largest(slack) * _ROUND_OFF / _NUDGE

    def _compare(self) -> np.ndarray:
        """Return how far each slot and clock is off, and how large it is if it has changed."""
        items = self._parts + self._script.clocks
        gaps, sizes = measures = np.zeros((2, len(items)))
        for k, (item, ours) in enumerate(zip(items, self._entries(self._now))):
            is_slot = k < len(self._parts)
            is_new = is_slot and ours is not self._agreed.state[k]
            theirs = owned(item).reshape(-1)[: len(ours)]
            if differs := not np.array_equal(theirs, ours, equal_nan=not is_slot):
                gaps[k] = _peak(theirs - ours)
            if differs or is_new:
                sizes[k] = _peak(theirs)
        return self._script.dofs.largest(measures)

    @np.errstate(invalid="ignore")
    def check(self, where: str, step: int, tolerance: float = _ROUND_OFF) -> None:
        """Compare all of the state with the script's, and go on from the script's.

        Raises
        ------
        RuntimeError
            If they differ.
        firedrake.ConvergenceError
            If a field is not finite.
        """
        script, slots = self._script, len(self._parts)
        gaps, sizes = self._compare()
        if np.isinf(sizes[:slots]).any():
            name = script.label_of(self._parts[sizes.argmax()])
            raise fd.ConvergenceError(f"In step {step}, {where} left {name} not finite.")
        wrong = gaps > tolerance * np.nan_to_num(sizes, posinf=0)
        if wrong.any() and (wrong := wrong & (gaps > np.nan_to_num(self._slack(), posinf=0))).any():
            k = int(wrong.argmax())
            raise RuntimeError(
                f"In step {step}, {where} left other values in "
                f"{script.label_of((self._parts + script.clocks)[k])} than firedrake_roc expected: "
                f"they are up to {sizes[k]:.1e}, and off by {gaps[k]:.1e}. The model would be "
                "wrong. If a subclass or a callback changes them, write that as an entry of its "
                "own. If a switch lies exactly at a step, move it. If not, please report it."
            )
        self._now.values[:] = script.present_values()
        self.take(np.flatnonzero(gaps[:slots]).tolist())
        self._agreed, self._pending = self._now.copy(), []
