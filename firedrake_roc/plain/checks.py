"""Hold a run's meshes and results to the record's. All of it is collective."""

import warnings
from collections.abc import Callable, Generator
from dataclasses import replace
from typing import Any

import numpy as np
from mpi4py.MPI import COMM_WORLD

from firedrake_roc.backend.arrays import owned
from firedrake_roc.exceptions import ROCWarning
from firedrake_roc.operations.readings import Probe
from firedrake_roc.plain.meshes import Coordinates, check_topology
from firedrake_roc.plain.recorder import CallRecorder, Guard
from firedrake_roc.plain.results import Results
from firedrake_roc.program.flow import Variable
from firedrake_roc.recording.checks import CheckedRun
from firedrake_roc.recording.erratics import SEARCHED_RUNS, Erratics
from firedrake_roc.recording.lines import RecordedLine, are_close, family
from firedrake_roc.recording.liveness import Liveness
from firedrake_roc.recording.patterns import Pattern
from firedrake_roc.statement.refusals import refuse
from firedrake_roc.statement.shape import Shape
from firedrake_roc.tracing.formula import Formula, evaluated, has_symbol, is_near, values_with_noise
from firedrake_roc.tracing.numbers import held_value

# By this share of a mesh's size, its nodes may differ from where the shape puts them.
_SAME_PLACE = 1e-10
# And by this share, two ways to a number may differ.
_SAME_NUMBER = 1e-9
# A run on plain floats rounds otherwise, so its solvers may stop elsewhere. A result may differ by
# this share of itself, and by this share of the largest result if it should have been zero.
_REPEATED, _NOISE = 1e-4, 1e-7

_MOST_HINTS = 3  # of each kind, in a refusal

NO_EXPRESSION = "A number or a branch changes with the parameters, and has no expression."
_KEEP_THE_TRACE = (
    "Compute the number by arithmetic, math or NumPy's elementary functions, on numbers or arrays "
    "but not lists. Branch by comparing such numbers, or with conditional(), max or min."
)
_ONE_SHAPE = (
    "The parameters may set the lengths of an interval, rectangle or box mesh, or be written to "
    "its coordinates before any other use of it."
)


class _Comparison:
    """Compares the formulas of two runs. It remembers the pairs that it has been through."""

    def __init__(self, shape: Shape | None) -> None:
        self._shape, self._seen = shape, dict[Formula, Formula]()

    def lines_differ(self, ours: RecordedLine, theirs: RecordedLine) -> bool:
        """Return whether two readings do. Refuse a point that the shape does not carry along."""
        if self._shape and isinstance(ours.operation, Probe):
            if not self._shape.carries(theirs.numbers, ours.numbers):
                raise refuse(
                    f"the point in {ours.place}, which does not move with the mesh",
                    "Write it in terms of the mesh's lengths, as in (length / 2, height).",
                )
            ours = replace(ours, numbers=theirs.numbers)
        return ours.step != theirs.step or bool(ours.difference(theirs))

    def differ(self, *pair: Any) -> bool:
        """Return whether two formulas or floats do."""
        waiting = [pair]
        while waiting:
            ours, theirs = waiting.pop()
            if not (isinstance(ours, Formula) and isinstance(theirs, Formula)):
                if type(ours) is not type(theirs) or not are_close((ours,), (theirs,)):
                    return True
            elif self._seen.get(ours) is not theirs:
                self._seen[ours] = theirs
                if ours.function is not theirs.function or type(ours.leaf) is not type(theirs.leaf):
                    return True
                if isinstance(ours.leaf, RecordedLine):
                    if self.lines_differ(ours.leaf, theirs.leaf):
                        return True
                elif ours.leaf != theirs.leaf:
                    return True
                waiting += zip(ours.operands, theirs.operands)
        return False


def check_repeated(results: Results, expected: dict[str, np.ndarray], comm: Any) -> None:
    """Refuse results that the run on plain floats did not have, beyond what may be noise."""
    names, values = np.array(results.names, dtype=str), np.array(results.values)
    largest = max([np.nanmax(np.abs(each), initial=1) for each in expected.values()], default=1)
    differing = []
    numbers = {name: values[names == name] for name in results.shapes}
    for name, ours in (numbers | results.field_values).items():
        theirs = expected.get(name, np.full(1, np.inf))
        limit = _REPEATED * np.abs(ours[np.isfinite(ours)]).max(initial=0) + _NOISE * largest
        if ours.shape != theirs.shape or not np.allclose(ours, theirs, 0, limit, equal_nan=True):
            differing.append(name)
    for name in (name for share in comm.allgather(differing) for name in share):
        raise refuse(
            f"a function whose second call gives another {name!r}, in {results.place}",
            "Let it set its whole start, random seeds included, and return no timings. Start a "
            "solve that has a nullspace from zero, since recorded runs remove that.",
        )


def check_formulas(results: Results, step: int) -> None:
    """Refuse a result whose formula does not give its value. `step` is that of a yield, or 0."""

    def is_checked(formula: Formula) -> bool:
        return has_symbol(formula) and (formula.step < step or formula.function is None)

    noisy = values_with_noise(results.entries, held_value, is_checked)
    for name, entry, ours, value in zip(results.names, results.entries, noisy, results.values):
        is_of_ranks = isinstance(entry, Formula) and entry.is_local and COMM_WORLD.size > 1
        if not (is_of_ranks or is_near(ours, value)):
            raise refuse(
                f"the way that {name!r} is computed, in {results.place}: a function of NumPy's "
                "is not followed in this case",
                _KEEP_THE_TRACE,
            )


def check_across_ranks(results: Results, liveness: Liveness) -> None:
    """Refuse results that the ranks compute in different ways, and warn of local maxima."""
    comm = liveness.comm
    is_local = [isinstance(entry, Formula) and entry.is_local for entry in results.entries]
    kinds = [
        isinstance(entry, Formula) and (getattr(entry.function, "__name__", ""), entry.step)
        for entry in results.entries
    ]
    plain = [entry for entry in results.entries if not isinstance(entry, Formula)]
    shares = comm.allgather(
        (results.shapes, list(results.fields), [len(liveness.kept), *kinds], plain)
    )
    if not all(each[:3] == shares[0][:3] and are_close(each[3], shares[0][3]) for each in shares):
        raise refuse(
            f"results that differ from rank to rank, in {results.place}",
            "Return the same on every rank. Of a nodal maximum, take comm.allreduce(value, max).",
        )

    for k in np.flatnonzero(is_local) if comm.size > 1 else ():
        expected, name = evaluated(results.entries[k], held_value), results.names[k]
        is_whole = np.isclose(comm.allgather(results.values[k]), expected, _SAME_NUMBER, 0)
        if not is_whole.any():
            what = (
                f"the result {name!r}, in {results.place}, which mixes the values of single ranks"
            )
            raise refuse(what, "Pass each nodal maximum or sum through comm.allreduce first.")
        if not is_whole.all():
            warnings.warn(
                f"The result {name!r}, in {results.place}, is taken over one rank's nodes. The "
                "model takes it over all nodes, as comm.allreduce would.",
                ROCWarning,
                stacklevel=2,
            )


class CheckedCall(CheckedRun):
    """A run of a function of plain numbers that is held to its record.

    Parameters
    ----------
    liveness, on_line
        As for `CheckedRun`.
    mesh, shape
        The number of the model's mesh among those that the function makes, if it is one of them.
        And its shape, which has moved it for the present parameters.
    compared
        Returns the entries of some results that the model takes.
    on_hidden_step
        Is given each, once it has been checked.
    """

    _recorder: CallRecorder

    def __init__(
        self,
        liveness: Liveness,
        on_line: Callable[[RecordedLine, Any], None],
        mesh: int | None,
        shape: Shape | None,
        compared: Callable[[Results], list],
        on_hidden_step: Callable[[int], None],
    ) -> None:
        super().__init__(liveness, Erratics(runs=SEARCHED_RUNS), on_line)
        self._first: Any = liveness.record.recorder
        self._mesh, self._compared, self._on_hidden_step = mesh, compared, on_hidden_step
        self._comparison = _Comparison(shape)
        self._differing: list[str] = []  # the place of the first line with other plain numbers
        read = {line.number for line in liveness.readings}
        self._read = {family(n.writes[0]) for n in self._record.lines if n.number in read}
        self._recorder.on_mesh, self._recorder.on_hidden_step = (
            self._check_mesh,
            self._end_hidden_step,
        )

    @property
    def guards(self) -> list[Guard]:
        """Those that this run has met so far."""
        return self._recorder.guards

    def _refusal(self, what: str) -> NotImplementedError:
        if self._recorder.failed_solve or self._first.failed_solve:
            return super()._refusal(what)
        pairs = zip(self._recorder.guards, self._first.guards)
        hints = {
            "The first number that differs is in": self._differing,
            "The trace may have been lost by": list(self._recorder.losses),
            "The parameters decide otherwise in": [
                a.place for a, b in pairs if a.outcome != b.outcome
            ],
        }
        said = "".join(
            f"{words} {' or '.join(list(dict.fromkeys(places))[:_MOST_HINTS])}. "
            for words, places in hints.items()
            if places
        )
        return refuse(what, f"{NO_EXPRESSION} {said}{_KEEP_THE_TRACE}")

    def _anywhere(self, is_so: Any) -> bool:
        return bool(self._liveness.comm.allreduce(bool(is_so)))

    def _check_mesh(self, number: int) -> None:
        meshes = self._recorder.meshes
        if number == self._mesh:
            check_topology(
                meshes.made[number], self._first.meshes.made[number], meshes.places[number]
            )

    def _check_shape(self, line: RecordedLine) -> None:
        if self._mesh is None or self._mesh >= len(made := self._recorder.meshes.made):
            return
        ours, theirs = (
            owned(each[self._mesh].coordinates) for each in (made, self._first.meshes.made)
        )
        gap, size = np.max(
            self._liveness.comm.allgather(
                [np.abs(a).max(initial=0) for a in (ours - theirs, theirs)]
            ),
            axis=0,
        )
        if not gap <= _SAME_PLACE * size:
            place = self._recorder.meshes.places[self._mesh]
            what = f"the way that the mesh from {place} moves, as {line.place} finds it"
            raise refuse(what, _ONE_SHAPE)

    def _new_starts(self) -> list[Variable]:
        return [each for each in super()._new_starts() if not isinstance(each, Coordinates)]

    def _note_difference(self, line: RecordedLine) -> None:
        recorded = self._record.all_lines[line.number : line.number + 1]
        if recorded and not self._differing and recorded[0].pattern.key == line.pattern.key:
            self._differing += [line.place] * bool(line.difference(recorded[0]))

    def _check_line(self, line: RecordedLine, call: Pattern) -> None:
        self._note_difference(line)
        is_needed = self._liveness.follows(line) or family(line.writes[0]) in self._read
        if is_needed and line.operation.reads_the_mesh and not line.is_preparation:
            self._check_shape(line)
        super()._check_line(line, call)

    def _end_hidden_step(self, step: int) -> None:
        self._check_step(step)
        if step >= self._record.steps:
            raise self._refusal(
                f"a run that is longer than the first, after {self._record.lines[-1].place}"
            )
        self._on_hidden_step(step)

    def _differing_result(self, ours: Results, theirs: Results) -> str | None:
        if (ours.shapes, list(ours.fields)) != (theirs.shapes, list(theirs.fields)):
            return "results whose names or lengths differ from run to run"
        pairs = zip(ours.names, self._compared(ours), self._compared(theirs))
        names = [name for name, *pair in pairs if self._comparison.differ(*pair)]
        for name, line in ours.fields.items():
            names += [name] * self._comparison.lines_differ(line, theirs.fields[name])
        return next((f"the result {name!r}, which differs from run to run" for name in names), None)

    def steps(self) -> Generator[int, None, None]:
        """Yield each step that is not hidden, and the last."""
        for step in super().steps():
            if step < self._record.steps and not self._recorder.yields:
                continue  # it has ended early, which the base class refuses
            turn = len(self._recorder.results) - 1
            check_formulas(self._recorder.results[turn], turn)
            what = self._differing_result(self._recorder.results[turn], self._first.results[turn])
            if what := next(filter(None, self._liveness.comm.allgather(what)), None):
                raise self._refusal(f"{what}, in {self._recorder.results[turn].place}")
            yield step
