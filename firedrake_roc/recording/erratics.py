"""Find the left-out lines that `replay.py` would not carry out as the function does.

Those are no error in themselves. Only their results are refused, when the user asks for them.
"""

from collections import Counter, defaultdict
from collections.abc import Iterable
from dataclasses import dataclass, field
from itertools import compress
from typing import Any

import firedrake as fd
import numpy as np

from firedrake_roc.backend.arrays import owned
from firedrake_roc.backend.parallel import reduced
from firedrake_roc.backend.views import deep_copy
from firedrake_roc.operations.unsupported import Unsupported
from firedrake_roc.program.flow import Variable
from firedrake_roc.recording.lines import RecordedLine, family
from firedrake_roc.recording.liveness import Liveness
from firedrake_roc.recording.patterns import Pattern
from firedrake_roc.recording.recorder import Recorder

# So many runs at other parameters are searched closely. A loaded model makes them when it must.
SEARCHED_RUNS = 2
# A solve that is made again may differ by this share of its field: 100 times Firedrake's ksp_rtol.
_SOLVED_AGAIN = 1e-3

_DIFFERS = "in which Python takes a number or a branch from a parameter or the state"
_REMEMBERS = "whose result depends on its guess or on its solver's earlier calls"

Key = tuple[Variable, bool]  # a family, and whether it is written after the last yield


@dataclass(frozen=True)
class Erratic:
    """A write that cannot be replayed: its Function with the user's line, and why."""

    what: str
    why: str


@dataclass
class Erratics:
    """What the later runs of a function have shown, and how many of those have ended."""

    found: dict[Key, Erratic] = field(default_factory=dict)
    runs: int = 0


def _peak(values: np.ndarray) -> float:
    return np.nan_to_num(np.abs(values), nan=np.inf).max(initial=0)


class ErraticSearch:
    """Compares the left-out lines of one run with the record's. It is collective.

    Attributes
    ----------
    keys
        Those that this rank has found to differ.
    """

    def __init__(self, liveness: Liveness, erratics: Erratics) -> None:
        self._liveness, self._erratics = liveness, erratics
        self.keys: set[Key] = set()
        self._lines: list[RecordedLine] = []
        self._solves = Counter[tuple]()  # by pattern
        self._guess: Any = None
        self._gaps: dict[Key, np.ndarray] = defaultdict(lambda: np.zeros(2))  # and the sizes

    def _keys_of(self, line: RecordedLine) -> list[Key]:
        return [(family(v), line.step > self._liveness.record.steps) for v in line.writes]

    def _by_key(self, lines: Iterable[RecordedLine]) -> dict[Key, list[RecordedLine]]:
        found = defaultdict(list)
        for line in lines:
            for key in self._keys_of(line):
                found[key].append(line)
        return found

    def before_solve(self, call: Pattern, variable: Variable) -> None:
        """Keep the guess of a left-out solve, at its first, second, fourth call and so on."""
        self._guess = None
        is_searched = self._erratics.runs < SEARCHED_RUNS and not self._liveness.is_live(variable)
        if is_searched and not isinstance(call.operation, Unsupported):
            count = self._solves[call.key] = self._solves[call.key] + 1
            self._guess = deep_copy(call.items[0]) if count.bit_count() == 1 else None

    def _solve_again(self, line: RecordedLine, call: Pattern, again: Any) -> None:
        """Make a solve as a replay would, and note how far that is from the function's."""
        if not (line.reads_target or line.operation.has_guess):
            again.zero()
        try:
            call.instance([again, *call.items[1:]], call.numbers, call.literals).run(line.step)
        except fd.ConvergenceError:
            again.assign(np.inf)
        for key, ours, theirs in zip(
            self._keys_of(line), again.subfunctions, call.items[0].subfunctions
        ):
            measures = _peak(owned(ours) - owned(theirs)), _peak(owned(theirs))
            self._gaps[key] = np.maximum(self._gaps[key], measures)

    def add(self, line: RecordedLine, call: Pattern) -> None:
        """Take a line that the model leaves out, once its call is made."""
        guess, self._guess = self._guess, None
        if self._liveness.is_replayable(line):
            self._lines.append(line)
            if guess is not None:
                self._solve_again(line, call, guess)

    def finish(self, recorder: Recorder, variables: Iterable[Variable]) -> None:
        """Note what a whole run has shown. `variables` are in the same order on every rank."""
        liveness, last = self._liveness, self._liveness.record.steps
        ours, theirs = self._by_key(self._lines), self._by_key(liveness.replayable)
        self.keys |= {
            (family(v), fault.step > last) for v, fault in recorder.watcher.faults.items()
        }
        self.keys |= {(variable, False) for variable in recorder.written & liveness.fixed}
        self.keys |= {
            key
            for key in ours.keys() | theirs.keys()
            if [line.step for line in ours[key]] != [line.step for line in theirs[key]]
            or any(map(RecordedLine.difference, ours[key], theirs[key]))
        }
        members = {family(variable): variable for variable in variables}
        keys = [(each, is_late) for each in members for is_late in (False, True)]
        differing = compress(keys, reduced(liveness.comm, [key in self.keys for key in keys]))
        reasons = dict.fromkeys(differing, _DIFFERS)
        measures = np.max(liveness.comm.allgather(list(self._gaps.values())), axis=0)
        for key, (gap, size) in zip(self._gaps, measures):
            if gap > _SOLVED_AGAIN * size and key[0] in members:
                reasons.setdefault(key, _REMEMBERS)
        for key, why in reasons.items():
            places = (f", in {line.place}" for line in ours[key] + theirs[key])
            what = liveness.label(members[key[0]]) + next(places, "")
            self._erratics.found[key] = Erratic(what, why)
        self._erratics.runs += 1
