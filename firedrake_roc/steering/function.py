"""A steered function: the runs that have been recorded, and how a new way is learnt."""

import copy
import warnings
from collections.abc import Callable
from contextlib import closing, suppress
from dataclasses import fields
from typing import Any

import firedrake as fd
import numpy as np

from firedrake_roc.backend.arrays import digest
from firedrake_roc.exceptions import ROCWarning
from firedrake_roc.operations.steer import RELATIONS
from firedrake_roc.plain.checks import NO_EXPRESSION, CheckedCall
from firedrake_roc.plain.function import PlainFunction, on_the_same_way
from firedrake_roc.plain.recorder import Guard
from firedrake_roc.recording.checks import check_record
from firedrake_roc.recording.lines import RecordedLine
from firedrake_roc.recording.record import Record
from firedrake_roc.statement.refusals import refuse
from firedrake_roc.steering.checks import CheckedWalk, NewWay
from firedrake_roc.steering.course import Course
from firedrake_roc.steering.graph import Conflict
from firedrake_roc.steering.recorder import SteeredCall, SteeredRecorder
from firedrake_roc.steering.runs import Run, Witness

_MOST_RUNS = 32  # that are recorded; each new way starts training anew
# A run's twin is made this share of each range away: near enough to take the same way.
_NUDGE = 1e-4

_NO_GUARD_EXPLAINS = (
    "Runs may differ by comparisons of traced numbers, in loops and branches. They may not by a "
    "count that a parameter sets, by a number that has lost its trace, or by one that Python takes "
    "from the count of an inner iteration. A list of a loop of its own length needs one entry for "
    "each pass, and can be returned only whole: add up its sum or its maximum in the loop."
)


class SteeredFunction(PlainFunction):
    """A function of plain numbers whose runs take different ways. All of it is collective.

    It is made from the `PlainFunction` of its first record, whose mesh all records share. That one
    has made the checks that need one run alone.

    Attributes
    ----------
    course
        What its runs have shown.
    """

    course: Course
    _call: SteeredCall

    def __init__(self, first: PlainFunction) -> None:
        vars(self).update(vars(first))
        points, guards = self.samples(), self._recorder.guards
        varying = {
            g.call for g in guards if g.is_measured or not on_the_same_way([g], points, 0).all()
        }
        own = {each.name: getattr(self._call, each.name) for each in fields(self._call)}
        self._call = SteeredCall(**own, idle=frozenset(g.call for g in guards) - varying)
        self._first_record, self._runs = self.record, list[Run]()

    @classmethod
    def of(cls, first: PlainFunction) -> "SteeredFunction":
        """Return the function with the ways that it takes there, and at the ends of the range."""
        function = cls(first).learnt((tuple(first.point_of_record.tolist()),))
        for end in (function._space.low, function._space.high):
            with suppress(fd.ConvergenceError):
                function = function.learnt((tuple(end.tolist()),))
        return function._with_other_ways().confirmed()

    @property
    def witnesses(self) -> list[Witness]:
        """Where its runs were recorded."""
        return [run.witness for run in self._runs]

    @property
    def required_runs(self) -> list[Witness]:
        """Where training must run it, so that no block is left without a truth run."""
        return [self._runs[k].witness for k in self.course.graph.covering_traces()]

    @property
    def hidden_steps(self) -> int:
        """The most passes that a function can make, if it never yields."""
        return 0 if self._recorder.yields else self.course.limit

    def _recorded_at(self, witness: Witness) -> Run:
        lines: list[RecordedLine] = []
        known = self._first_record.watcher
        with self.borrowed(), self._mesh_kept():
            self.set_start()
            self._assign(np.array(witness[0]))
            outside = list(known.outside.values())
            recorder = SteeredRecorder(self._call, outside, lambda line, _: lines.append(line))
            if self._mesh is not None:
                recorder.meshes.reuse(self._mesh, self._recorder.meshes.made[self._mesh])
            try:
                with closing(recorder.run()) as steps:
                    for step in steps:
                        self._assign(np.array(witness[min(step + 1, len(witness) - 1)]))
            finally:
                recorder.watcher.restore(recorder.watcher.outside.keys() - known.outside.keys())
        return Run.of(witness, Record(recorder, step, lines, set(), (0, {})))

    def _with_runs(
        self, runs: list[Run], limit: int | None = None, refusal: Exception | None = None
    ) -> "SteeredFunction":
        new = copy.copy(self)
        try:
            if len(runs) > _MOST_RUNS:
                raise Conflict(
                    f"more than {_MOST_RUNS} ways, as in {runs[-1].record.lines[-1].place}"
                )
            new.course = Course(runs, self.liveness.parameters, limit)
        except Conflict as conflict:
            failed = next(filter(None, (run.recorder.failed_solve for run in runs)), None)
            if failed:
                raise refuse(failed.what, failed.remedy) from None
            losses = " or ".join(
                dict.fromkeys(text for run in runs for text in run.recorder.losses)
            )
            hint = f"The trace may have been lost by {losses}. " * bool(losses)
            raise refuse(
                f"runs that differ where no guard tells why: at {conflict.place}",
                f"{NO_EXPRESSION} {hint}{_NO_GUARD_EXPLAINS}",
            ) from refusal
        new._runs, new.record, new.liveness = runs, new.course.record, new.course.liveness
        new.written = [new.record.watcher.outside[variable] for variable in new.liveness.changed]
        new.read = tuple((item, digest(item)) for item in new.liveness.sources)
        check_record(new.liveness, set())
        return new

    def learnt(self, witness: Witness, refusal: Exception | None = None) -> "SteeredFunction":
        """Return the function with one more run, or refuse it if no guard explains that."""
        if refusal and witness in self.witnesses:
            raise refusal
        return self._with_runs([*self._runs, self._recorded_at(witness)], refusal=refusal)

    def _warn_of_roundings(self, run: Run) -> None:
        """Warn if a run's lone numbers may be rounded ones, which its twin would have too."""
        guards = (g for g in run.recorder.guards if g.is_users and g.call not in self._call.idle)
        found = [
            f"rounding in {guard.place}" for guard in guards if guard.function not in RELATIONS
        ]
        found += [loss for loss in run.recorder.losses if loss.startswith("round")]
        if found:
            warnings.warn(
                f"A number loses its trace by {' and '.join(dict.fromkeys(found))}. If it enters a "
                "later line, the model may be wrong there, so validate it.",
                ROCWarning,
                stacklevel=2,
            )

    def confirmed(self, first: int = 0) -> "SteeredFunction":
        """Return the function with a twin of each run that alone has some plain number.

        Such a number may have lost its trace, and a guard would seem to explain why other runs lack
        it. The twin then conflicts. The runs before the `first` have been confirmed.
        """
        function, space = self, self._space
        for number in (k for k in self.course.traces_with_lone_numbers() if k >= first):
            self._warn_of_roundings(self._runs[number])
            unit = space.to_unit(np.array(self._runs[number].witness))
            shift = _NUDGE * np.sqrt(np.arange(space.dimension) + 2.3)
            twin = space.from_unit(unit + np.where(unit < 0.5, shift, -shift))
            with suppress(fd.ConvergenceError):
                function = function.learnt(tuple(map(tuple, twin.tolist())))
        return function

    def with_ways(self, witnesses: list[Witness], limit: int) -> "SteeredFunction":
        """Return the function with the runs and the limit that a saved model had."""
        known = {run.witness: run for run in self._runs}
        return self._with_runs(
            [known.get(each) or self._recorded_at(each) for each in witnesses], limit
        )

    def _with_other_ways(self) -> "SteeredFunction":
        """Learn each way that the parameters alone decide."""
        function = self

        def guards_at(point: np.ndarray) -> list[Guard]:
            nonlocal function
            try:
                return function._guards_at(point)
            except NewWay as way:
                function = function.learnt(way.witness, way.refusal)
                return function._runs[-1].recorder.guards

        self.try_other_ways(guards_at)
        return function

    def try_elsewhere(self) -> None:
        """Hold a run at other parameters to the record. It may take a way that is not known."""
        with suppress(NewWay):
            super().try_elsewhere()

    def _checked_run(self, on_line: Callable, on_hidden_step: Callable) -> CheckedCall:
        if self.shape:
            self.shape.move()
        return CheckedWalk(
            self.course, on_line, self._mesh, self.shape, self._compared, on_hidden_step
        )


def read_function(function: Callable, parameters: Any, inputs: Any) -> PlainFunction:
    """Record a function of plain numbers. It is steered if a guard has a part in its lines."""
    first = PlainFunction(function, parameters, inputs)
    comparisons = [guard for guard in first.guards if guard.function in RELATIONS]
    comm, refusal = first.liveness.comm, None
    if not all(comm.allgather(any(guard.is_measured for guard in comparisons))):
        try:
            first.try_other_ways()
            first.check_traces()
            return first
        except NotImplementedError as error:
            if on_the_same_way(comparisons, first.samples(), 0).all():
                raise
            refusal = error
    try:
        return SteeredFunction.of(first)
    except NotImplementedError:
        if refusal:
            raise refusal from None
        raise
