"""The order in which a program runs its passes."""

from collections.abc import Hashable, Sequence
from dataclasses import dataclass
from itertools import pairwise

import numpy as np

# So many first passes may differ from the rest in any loop, however short.
FIRST_PASSES = 2
# Up to so many such passes are an opening. A later change is part of a calendar.
_LONGEST_OPENING = 10


@dataclass(frozen=True)
class Course:
    """Which of a program's distinct passes leads to each step. This alone knows what repeats.

    Attributes
    ----------
    order
        The pass that leads to each of the first steps, from step 0.
    period
        How many of the last of those repeat for ever. If none does, a run ends with them.
    opening
        How many steps come before the passes that recur. Step 0 is one of them.

    Examples
    --------
    >>> [Course((0, 1, 2), period=2).pass_at(step) for step in range(6)]
    [0, 1, 2, 1, 2, 1]
    """

    order: tuple[int, ...] = (0,)
    period: int = 0
    opening: int = 1

    def pass_at(self, step: int) -> int:
        """Return the pass that leads to a step."""
        if step < len(self.order):
            return self.order[step]
        return self.cycle[(step - len(self.order)) % self.period]

    def passes(self, steps: int) -> np.ndarray:
        """Return the pass that leads to each step of a run, from step 0."""
        later = np.resize(self.cycle, max(0, steps + 1 - len(self.order)))
        return np.append(self.order[: steps + 1], later).astype(int)

    @property
    def cycle(self) -> tuple[int, ...]:
        """The passes that repeat for ever."""
        return self.order[len(self.order) - self.period :]

    @property
    def recurring(self) -> list[int]:
        """The passes after the opening, each once."""
        return sorted(set(self.order[self.opening :]))


def numbered(keys: Sequence[Hashable]) -> list[int]:
    """Return a number for each pass, the same where keys are. Step 0's is like no other."""
    numbers: dict[Hashable, int] = {}
    return [0, *(numbers.setdefault(key, len(numbers) + 1) for key in keys[1:])]


def last_change(passes: Sequence[int]) -> int:
    """Return the last step whose pass is unlike the one before."""
    return max((k for k, (a, b) in enumerate(pairwise(passes), 1) if a != b), default=0)


def has_opening(passes: Sequence[int]) -> bool:
    """Return whether all passes of a run are alike, but for a few first ones."""
    steps = len(passes) - 1
    return last_change(passes) - 1 <= np.clip(steps // 2, FIRST_PASSES, _LONGEST_OPENING)


def _shortest_period(passes: Sequence[int]) -> int:
    """Return the least shift that leaves a sequence as it is, as Knuth, Morris and Pratt do."""
    borders = [0]
    for number in passes[1:]:
        border = borders[-1]
        while border and passes[border] != number:
            border = borders[border - 1]
        borders.append(border + (passes[border] == number))
    return len(passes) - borders[-1]


def course_of(keys: Sequence[Hashable]) -> Course:
    """Return the course of a run, given what tells the pass of each step from others.

    Passes are taken to repeat for ever if they fill the second half of the run, and the run has
    gone through them at least twice.
    """
    passes, steps = numbered(keys), len(keys) - 1
    if not steps:
        return Course()
    if has_opening(passes):
        opening = last_change(passes)
        return Course(tuple(range(opening + 1)), 1, opening)
    start = steps // 2 + 1
    period = _shortest_period(passes[start:])
    while start > 1 and passes[start - 1] == passes[start - 1 + period]:
        start -= 1
    if steps + 1 - start < 2 * period:
        return Course(tuple(passes))
    return Course(tuple(passes[: start + period]), period)
