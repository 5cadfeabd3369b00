"""What a function may not do, in its first runs or in any later one. All of it is collective."""

from collections import deque
from collections.abc import Callable, Container, Generator, Iterator, Mapping
from contextlib import closing
from itertools import compress, islice
from typing import Any

import numpy as np

from firedrake_roc.backend.arrays import digest, owned
from firedrake_roc.backend.parallel import reduced
from firedrake_roc.backend.views import is_coordinates
from firedrake_roc.program.flow import Variable
from firedrake_roc.recording.erratics import Erratics, ErraticSearch
from firedrake_roc.recording.lines import RecordedLine, family
from firedrake_roc.recording.liveness import Liveness
from firedrake_roc.recording.patterns import Pattern
from firedrake_roc.recording.record import next_recorder
from firedrake_roc.recording.watcher import Watcher
from firedrake_roc.statement.refusals import refuse

# Two runs may differ by this share of a field, since iterative solvers remember their last solve.
_REPEATED = 1e-5
# And by this share where none has had a part. A field so small next to the largest is noise.
_ROUND_OFF = 1e-12
_READS_PYTHON = (
    "Python has taken a number or a branch from a parameter or the state. Write that in UFL: with "
    "the Constant in place of float(), and conditional() in place of if. An assembled number is "
    "followed through arithmetic and the elementary functions of UFL and NumPy, but not through "
    "float(), math or an array."
)


def check_faults(liveness: Liveness, watcher: Watcher) -> None:
    """Refuse what no line stands for, if the model depends on it."""
    faults = [
        fault
        for variable, fault in watcher.faults.items()
        if fault.step <= liveness.record.steps
        if liveness.is_live(variable)
        or not liveness.live
        or (variable in watcher.outside and is_coordinates(watcher.outside[variable]))
    ]
    if found := [fault for share in liveness.comm.allgather(faults[:1]) for fault in share]:
        raise refuse(found[0].what, found[0].remedy)


def _differing(comm: Any, pairs: Mapping[Variable, tuple], inexact: Container) -> list[Variable]:
    """Return the variables whose two values differ."""
    if not pairs:
        return []
    arrays = [(ours - theirs, theirs) for ours, theirs in pairs.values()]
    peaks = [[np.nan_to_num(np.abs(a)).max(initial=0) for a in pair] for pair in arrays]
    gaps, sizes = np.max(comm.allgather(peaks), axis=0).T
    loose = np.maximum(_REPEATED * sizes, _ROUND_OFF * min(1, sizes.max()))
    limits = np.where([variable in inexact for variable in pairs], loose, _ROUND_OFF * sizes)
    return list(compress(pairs, gaps > limits))


def check_record(liveness: Liveness, moving: set[Variable]) -> None:
    """Refuse what the first runs show. `moving` is what a shape reads."""
    record, watcher = liveness.record, liveness.record.watcher

    def named(variable: Variable, step: int = record.steps + 1) -> str:
        return f"{liveness.label(variable)}, in {liveness.place_of(variable, step)}"

    for variable in liveness.parameters & (record.recorder.written | watcher.faults.keys()):
        raise ValueError(
            f"The function assigns {liveness.label(variable)}, which is a parameter or an input, "
            f"in {liveness.place_of(variable, record.steps + 1)}. Leave that line out, or give the "
            "function a Constant of its own."
        )
    for variable in liveness.changed:
        if variable in moving or is_coordinates(watcher.outside[variable]):
            fault = watcher.faults.get(variable)
            how = fault.what if fault else f"writing {named(variable)}"
            what = f"a function that moves the mesh, by {how}"
            raise refuse(what, "Pass a fixed shape as coordinates=.")
    check_faults(liveness, watcher)
    step, pairs = record.rehearsed
    pairs = {variable: pair for variable, pair in pairs.items() if liveness.is_live(variable)}
    for variable in _differing(liveness.comm, pairs, pairs):
        raise refuse(
            f"a function whose second call gives other values at step {step} in "
            f"{named(variable, step)}",
            "Let it set its whole start, Python's counters and random seeds included.",
        )
    late = liveness.measured - {variable for line in record.lines for variable in line.writes}
    for line in (line for line in record.epilogue if late.intersection(line.writes)):
        what = f"an output of {line.target.label}, which is written only after the last yield"
        raise refuse(f"{what}, in {line.place}", "Write it before each yield.")


def suspicions(liveness: Liveness, left: Mapping[int, bytes]) -> Iterator[str]:
    """Yield what may be a slip. `left` has the digests of what ``reducer.solve`` wrote."""
    watcher = liveness.record.watcher
    carried = [v for v in liveness.changed if v in liveness.carried and liveness.is_live(v)]
    differs = [
        not np.array_equal(owned(item := watcher.outside[v]), watcher.found[v], equal_nan=True)
        and digest(item) != left.get(v)
        for v in carried
    ]
    if found := list(compress(carried, reduced(liveness.comm, differs))):
        yield (
            f"The function reads {' and '.join(map(liveness.label, found))} before writing, and "
            "every run starts from the values held when the ROCReducer was made. They have changed "
            "since. Let the function set its whole start, or make the ROCReducer anew."
        )
    solves = (line for line in liveness.record.epilogue if line.is_solve)
    if line := next((line for line in solves if liveness.is_live(line.writes[0])), None):
        yield (
            f"After its last yield, the function solves for {line.target.label}, in "
            f"{line.place}. That belongs to no step. Yield at the end of each pass."
        )


class CheckedRun:
    """A call of the function that is held to its record.

    A difference is refused if the model depends on it, and else noted among the `erratics`.
    After each live line, `on_line` is given the record's, and the target that this run has.
    """

    def __init__(
        self, liveness: Liveness, erratics: Erratics, on_line: Callable[[RecordedLine, Any], None]
    ) -> None:
        self._liveness, self._on_line = liveness, on_line
        self._search = ErraticSearch(liveness, erratics)
        self._record, self._waiting = liveness.record, deque(liveness.live)
        self._recorder: Any = next_recorder(self._record.recorder, self._check_line)
        self._recorder.before_solve = self._search.before_solve
        # The same order on every rank, though their variables differ.
        used = (v for line in liveness.kept + liveness.replayable for v in line.variables)
        variables = dict.fromkeys([*self._record.watcher.outside, *used])
        self._order = {variable: k for k, variable in enumerate(variables)}
        self._checked_starts = 0

    def _refusal(self, what: str) -> NotImplementedError:
        if failed := self._recorder.failed_solve or self._record.recorder.failed_solve:
            return refuse(failed.what, failed.remedy)
        return refuse(what, _READS_PYTHON)

    def _new_starts(self) -> list[Variable]:
        """Return the variables that the run has started since this was last called."""
        starts, recorded = self._recorder.watcher.starts, self._record.watcher.starts
        new = islice(reversed(starts), len(starts) - self._checked_starts)
        self._checked_starts = len(starts)
        known = (v for v in new if v in self._order and v in recorded)
        return sorted(set(known) - self._liveness.parameters, key=self._order.__getitem__)

    def _check_values(self) -> None:
        liveness, watcher, recorded = self._liveness, self._recorder.watcher, self._record.watcher
        check_faults(liveness, watcher)
        pairs = {
            v: (watcher.starts[v], (watcher.found if v in liveness.fixed else recorded.starts)[v])
            for v in self._new_starts()
        }
        for variable in _differing(liveness.comm, pairs, liveness.inexact):
            if liveness.is_live(variable):
                what = f"a start of {liveness.label(variable)} that differs in step 0"
                raise self._refusal(f"{what}, in {liveness.place_of(variable, 0)}")
            self._search.keys.add((family(variable), False))

    def _check_line(self, line: RecordedLine, call: Pattern) -> None:
        liveness, waiting = self._liveness, self._waiting
        if line.is_preparation:
            return
        if not liveness.follows(line):
            self._search.add(line, call)
            return
        self._check_values()
        expected = waiting.popleft() if waiting and waiting[0].step == line.step else None
        if what := next(filter(None, liveness.comm.allgather(line.difference(expected))), None):
            raise self._refusal(what)
        self._on_line(expected or line, call.items[0])

    def _check_step(self, step: int) -> None:
        self._check_values()
        if self._waiting and self._waiting[0].step == step:
            raise self._refusal(f"a run that leaves out {self._waiting[0].description}")

    def steps(self) -> Generator[int, None, None]:
        """Yield each step. The caller puts back what the record changes."""
        liveness, step, last = self._liveness, -1, self._record.steps
        watcher, recorded = self._recorder.watcher, self._record.watcher
        held = [(recorded.outside[v], recorded.found[v]) for v in liveness.changed]
        try:
            watcher.set_values(held)
            with closing(self._recorder.run()) as steps:
                for step in steps:
                    self._check_step(step)
                    if step > last:
                        break
                    yield step
            if step != last:
                what = f"a run that does not end at step {last}, as the first did"
                raise self._refusal(f"{what} after {self._record.lines[-1].place}")
            check_faults(liveness, watcher)
            self._search.finish(self._recorder, self._order)
        finally:
            watcher.restore(watcher.outside.keys() - {*liveness.changed} - liveness.parameters)
