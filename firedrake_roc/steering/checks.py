"""Hold a run of a steered function to the graph of the earlier ones. All of it is collective."""

from collections.abc import Callable, Generator
from contextlib import closing
from typing import Any

import numpy as np

from firedrake_roc.backend.arrays import owned
from firedrake_roc.plain.checks import CheckedCall, check_formulas
from firedrake_roc.recording.checks import check_faults
from firedrake_roc.recording.lines import RecordedLine
from firedrake_roc.recording.patterns import Pattern
from firedrake_roc.steering.course import Course
from firedrake_roc.steering.graph import Walk
from firedrake_roc.steering.runs import Follower, Witness


class NewWay(Exception):
    """A run has gone where no recorded one has.

    Attributes
    ----------
    witness
        Where it was made.
    refusal
        What to tell the user, if no guard explains it.
    """

    def __init__(self, witness: Witness, refusal: Exception) -> None:
        super().__init__(str(refusal))
        self.witness, self.refusal = witness, refusal


class CheckedWalk(CheckedCall):
    """A run that raises `NewWay` where it leaves a course.

    After each live line, `on_line` is given its block and its place there, and the target that this
    run has. The other arguments are those of `CheckedCall`.
    """

    def __init__(self, course: Course, on_line: Callable, *others: Any) -> None:
        super().__init__(course.liveness, on_line, *others)
        self._course, self._walk = course, Walk(course.graph)
        self._follower = Follower(self._recorder)  # type: ignore[arg-type]
        self._values: list[tuple] = []  # the parameters and the inputs, by step
        self._on_place = on_line
        self._waiting.clear()

    def _note_values(self) -> None:
        parameters = self._recorder.simulation.parameters
        self._values.append(tuple(np.concatenate([owned(c).ravel() for c in parameters]).tolist()))

    def _require(self, is_known: bool, what: str) -> None:
        if self._anywhere(not is_known):
            self._note_values()
            witness = self._values if self._recorder.simulation.inputs else self._values[-1:]
            raise NewWay(tuple(witness), self._refusal(what))

    def _check_line(self, line: RecordedLine, call: Pattern) -> None:
        self._note_difference(line)
        if line.is_preparation:
            return
        event, walk = self._follower.event(line), self._walk
        if not self._liveness.is_live(line.writes[0]) or self._is_after_the_last_yield(line):
            return
        if line.operation.reads_the_mesh:
            self._check_shape(line)
        self._require(walk.expects(event.line), f"a run with other lines, from {line.description}")
        self._check_values()
        self._on_place((walk.block, walk.position), call.items[0])
        self._require(walk.passes(event), f"a run that goes another way, in {line.place}")

    def _is_after_the_last_yield(self, line: RecordedLine) -> bool:
        return self._recorder.yields and line.step > self._course.limit

    def _end_step(self, step: int, is_last: bool) -> None:
        self._check_values()
        is_known = self._walk.ends_step(step, is_last) and (
            is_last or step < self._course.limit or self._recorder.yields
        )
        self._require(
            is_known and step <= self._course.limit,
            f"a run that differs from the others at the end of step {step}",
        )
        self._note_values()

    def _end_hidden_step(self, step: int) -> None:
        self._end_step(step, is_last=False)
        self._on_hidden_step(step)

    def steps(self) -> Generator[int, None, None]:
        """Yield each step that is not hidden, and the last."""
        liveness, recorder, course = self._liveness, self._recorder, self._course
        watcher, recorded, step = recorder.watcher, self._record.watcher, -1
        try:
            watcher.set_values([(recorded.outside[v], recorded.found[v]) for v in liveness.changed])
            with closing(recorder.run()) as steps:
                for step in steps:
                    self._end_step(step, is_last=not recorder.yields)
                    check_formulas(results := recorder.results[-1], len(recorder.results) - 1)
                    outcome = self._follower.outcome(results, step, course.repeated)
                    what = course.template_at(step).difference(outcome)
                    self._require(not what, f"{what}, which differs from run to run")
                    yield step
            self._require(
                step == course.limit or not recorder.yields, "a run that yields less often"
            )
            check_faults(liveness, watcher)
        finally:
            watcher.restore(watcher.outside.keys() - {*liveness.changed} - liveness.parameters)
