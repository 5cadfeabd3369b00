"""Which of the vectors of a truth run are recorded, and what each stands for."""

from collections import defaultdict
from typing import NamedTuple

import numpy as np

from firedrake_roc.program.flow import START
from firedrake_roc.script.script import Script

# What a stage counts in the POD, next to a field. It must be spanned in the end, but its own slow
# decay should not take the leading modes.
_STAGE = 0.02
# An equation is rare if a run solves it in no more steps than this, and in fewer than half of all.
_RARE_STEPS = 10


class _Write(NamedTuple):
    """A line of a pass, or the start, and a slot that it writes."""

    pass_number: int
    position: int
    slot: int
    is_solve: bool = False


def _writes(script: Script, number: int) -> tuple[list[_Write], np.ndarray]:
    """Return the writes of a pass that are no copies, and whose value each slot has after it.

    The slots before the pass are numbered first, and then those writes.
    """
    count = len(script.layout.slots)
    writes: list[_Write] = []
    origin = np.arange(count)
    if script.program.most_visits:  # which lines a step of it runs is not known
        lines = script.program.passes[number]
        solves = ((k, n) for k, n in enumerate(lines) if script.equation_of(n) is not None)
        writes = [
            _Write(number, k, slot, True) for k, n in solves for slot in script.slots_written(n)
        ]
        ends = [_Write(number, len(lines), slot) for slot in range(count)]
        return writes + ends, origin + count + len(writes)
    for position, line in enumerate(script.program.passes[number] if script.loop else ()):
        for k, slot in enumerate(script.slots_written(line)):
            if copied := line.operation.copied:
                origin[slot] = origin[script.layout.place(copied[k])[0]]
            else:
                origin[slot] = count + len(writes)
                writes.append(_Write(number, position, slot, script.equation_of(line) is not None))
    return writes, origin


def _whole_run(script: Script) -> tuple[list[_Write], np.ndarray, np.ndarray]:
    """Return the distinct writes, the one behind each vector of a run, and each slot's vector.

    The last has a row for each step. The start counts as a write of each slot.
    """
    passes = [_writes(script, number) for number in range(len(script.program.passes))]
    writes = [_Write(0, START, slot) for slot in range(len(script.layout.slots))]
    firsts = np.cumsum([len(writes), *(len(own) for own, _ in passes)])
    sources, holders = list(range(len(writes))), [np.arange(len(writes))]
    for number in script.program.course.passes(script.steps):
        own, origin = passes[number]
        holders.append(np.append(holders[-1], len(sources) + np.arange(len(own)))[origin])
        sources += range(firsts[number], firsts[number + 1])
    return writes + [w for own, _ in passes for w in own], np.array(sources), np.array(holders[1:])


def _solve_counts(script: Script) -> np.ndarray:
    """Return how often each step solves each equation. Those of the initial state do not count."""
    counts = np.zeros((len(script.program.passes), len(script.problems)), dtype=int)
    for number, lines in enumerate(script.program.passes):
        equations = [k for k in map(script.equation_of, lines) if k is not None]
        np.add.at(counts[number], equations, 1)
    return counts[script.program.course.passes(script.steps)]


class Schedule:
    """All slots are recorded at the start. A pass records its solves, and the sums that stay.

    Attributes
    ----------
    slots, groups
        The slot of each recorded vector of a whole run, and its basis.
    watched
        The slots whose errors count.
    ends
        For each step and watched slot, the vector that it then equals.
    steps, held
        The step of each recorded vector, and for each step all that its state is made of.
    guide
        The vectors that take the place of the solves, in order.
    solve_counts
        By step and equation, how often it is solved.
    opening
        The steps before the passes that recur. Step 0 is one.
    rare
        The equations that a run solves in few steps.
    """

    def __init__(self, script: Script) -> None:
        writes, sources, holders = _whole_run(script)
        _, positions, slots, solves = np.transpose(writes)
        self.watched, self._course = np.flatnonzero(script.watched), script.program.course
        ends = holders[:, self.watched]
        kept = (solves > 0) | (positions == START) | np.isin(range(len(writes)), sources[ends])
        self._recorded = defaultdict(list)
        for write in (write for write, is_kept in zip(writes, kept) if is_kept):
            self._recorded[write.pass_number].append((write.position, write.slot))
        places = np.cumsum(kept[sources]) - 1
        self.held = np.where(
            kept[sources[holders]], places[holders], places[holders[:, self.watched[:1]]]
        )
        counts = [len(self._recorded[number]) for number in self._course.passes(script.steps)]
        self.steps = np.repeat(range(script.steps + 1), counts)
        self.ends, sources = places[ends], sources[kept[sources]]
        self.slots = slots[sources]
        self.groups = np.array([slot.group for slot in script.layout.slots])[self.slots]
        initial = [script.layout.slots_of(p.parts)[0] for p in script.problems[: script.first]]
        self.guide = np.append(initial, np.flatnonzero(solves[sources])).astype(int)
        self._counts = np.isin(self.slots, self.watched)
        self._counts[self.ends] = True
        # An error in the initial state is carried through all the steps.
        is_early = (positions[sources] == START) | np.isin(range(len(sources)), self.ends[0])
        self._early = np.where(is_early, max(1, script.steps**0.5 / 2), 1)

        self.opening, self.solve_counts = np.arange(self._course.opening), _solve_counts(script)
        recurring = np.count_nonzero(self.solve_counts[self._course.opening :], axis=0)
        is_rare = recurring <= min(_RARE_STEPS, (script.steps - self._course.opening) // 2)
        is_rare |= recurring == 0
        self.rare = [k for k in np.flatnonzero(is_rare).tolist() if k >= script.first]

    def recorded(self, step: int) -> list[tuple[int, int]]:
        """Return what the pass that leads to a step records, as pairs of a position and a slot."""
        return self._recorded[self._course.pass_at(step)]

    def steps_solving(self, equations: list[int]) -> np.ndarray:
        """Return the steps in which any of some equations is solved."""
        return np.flatnonzero(self.solve_counts[:, equations].any(axis=1))

    def with_all_equations(self, steps: np.ndarray) -> np.ndarray:
        """Return some steps, with the middle one of each equation that they do not solve."""
        counts = self.solve_counts
        lacking = np.flatnonzero(counts.any(axis=0) & ~counts[steps].any(axis=0))
        each = (self.steps_solving([number]) for number in lacking.tolist())
        return np.union1d(steps, [own[len(own) // 2] for own in each]).astype(int)

    def weights(self, indices: np.ndarray, units: np.ndarray, sizes: np.ndarray) -> np.ndarray:
        """Return what recorded vectors count in the POD, so that each slot is fitted alike.

        `units` are the slots' scales and `sizes` their largest norms, both next to their field's.
        """
        slots, counts = self.slots[indices], self._counts[indices]
        sizes = np.where(counts, np.maximum(units[slots], sizes[slots]), sizes[slots] / _STAGE)
        return np.divide(self._early[indices], sizes, out=np.zeros(len(slots)), where=sizes > 0)
