"""Which of the vectors of a truth run are recorded, and what each stands for."""

import numpy as np

from firedrake_roc.online.data import phase_of
from firedrake_roc.statement.lines import Combine
from firedrake_roc.statement.script import Script
from firedrake_roc.truth.runs import START

# What a stage counts in the POD, next to a field. It must be spanned in the end, but its own slow
# decay should not take the leading modes.
_STAGE = 0.02


def _writes(script: Script, step: int) -> tuple[list[tuple[int, int]], np.ndarray]:
    """Return the writes of a pass that are no copies, and whose value each slot has after it.

    The slots before the pass are numbered first, and then those writes.
    """
    count = len(script.layout.slots)
    writes: list[tuple[int, int]] = []
    origin = np.arange(count)
    for number in phase_of(script.bounds, step) if script.loop else ():
        line = script.lines[number]
        for k, slot in enumerate(script.slots_written(line)):
            if isinstance(line, Combine) and line.is_copy:
                origin[slot] = origin[script.layout.place(line.terms[0][1][k])[0]]
            else:
                origin[slot] = count + len(writes)
                writes.append((number, slot))
    return writes, origin


def _whole_run(script: Script) -> tuple[list[tuple[int, int]], np.ndarray, np.ndarray]:
    """Return the distinct writes, the one behind each vector of a run, and each slot's vector.

    The last has a row for each step. The start counts as a write of each slot.
    """
    phases = [_writes(script, step) for step in range(len(script.bounds) - 1)]
    writes = [(START, slot) for slot in range(len(script.layout.slots))]
    firsts = np.cumsum([len(writes), *(len(own) for own, _ in phases)])
    sources, holders = list(range(len(writes))), [np.arange(len(writes))]
    for phase in np.arange(script.steps + 1).clip(max=len(phases) - 1):
        own, origin = phases[phase]
        holders.append(np.append(holders[-1], len(sources) + np.arange(len(own)))[origin])
        sources += range(firsts[phase], firsts[phase + 1])
    return writes + [w for own, _ in phases for w in own], np.array(sources), np.array(holders[1:])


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
    first_steps
        The steps whose passes do not repeat. Step 0 is one.
    guide
        The vectors that take the place of the solves, in order.
    """

    def __init__(self, script: Script) -> None:
        writes, sources, holders = _whole_run(script)
        numbers, slots = np.transpose(writes)
        self.watched, self._bounds = np.flatnonzero(script.watched), script.bounds
        self.first_steps = np.arange(max(1, len(script.bounds) - 2))
        ends = holders[:, self.watched]
        solves = np.array([n != START and isinstance(script.lines[n], int) for n in numbers])
        kept = solves | (numbers == START) | np.isin(range(len(writes)), sources[ends])
        self._kept = [write for write, is_kept in zip(writes, kept) if is_kept]
        places = np.cumsum(kept[sources]) - 1
        self.held = np.where(
            kept[sources[holders]], places[holders], places[holders[:, self.watched[:1]]]
        )
        counts = [len(self.recorded(step)) for step in range(len(script.bounds) - 1)] or [1]
        self.steps = np.repeat(
            range(script.steps + 1), np.take(counts, range(script.steps + 1), mode="clip")
        )
        self.ends, sources = places[ends], sources[kept[sources]]
        self.slots = slots[sources]
        self.groups = np.array([slot.group for slot in script.layout.slots])[self.slots]
        initial = [script.layout.slots_of(p.parts)[0] for p in script.problems[: script.first]]
        self.guide = np.append(initial, np.flatnonzero(solves[sources])).astype(int)
        self._counts = np.isin(self.slots, self.watched)
        self._counts[self.ends] = True
        # An error in the initial state is carried through all the steps.
        is_early = (numbers[sources] == START) | np.isin(range(len(sources)), self.ends[0])
        self._early = np.where(is_early, max(1, script.steps**0.5 / 2), 1)

    def recorded(self, step: int) -> list[tuple[int, int]]:
        """Return what the pass that leads to a step records, as pairs of a line and a slot."""
        phase = phase_of(self._bounds, step)
        return [(n, slot) for n, slot in self._kept if n in phase or (n == START and not step)]

    def weights(self, indices: np.ndarray, units: np.ndarray, sizes: np.ndarray) -> np.ndarray:
        """Return what recorded vectors count in the POD, so that each slot is fitted alike.

        `units` are the slots' scales and `sizes` their largest norms, both next to their field's.
        """
        slots, counts = self.slots[indices], self._counts[indices]
        sizes = np.where(counts, np.maximum(units[slots], sizes[slots]), sizes[slots] / _STAGE)
        return np.divide(self._early[indices], sizes, out=np.zeros(len(slots)), where=sizes > 0)
