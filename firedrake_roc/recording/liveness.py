"""Which lines the model must follow, and which serve only printing or files."""

from collections import defaultdict
from collections.abc import Iterable
from itertools import compress

import numpy as np
from mpi4py import MPI

from firedrake_roc.backend.parallel import reduced
from firedrake_roc.program.flow import Flow, Value, Variable, starts_among
from firedrake_roc.recording.lines import Made, RecordedLine, family
from firedrake_roc.recording.record import Record
from firedrake_roc.statement.expressions import label


def late_steps(steps: int) -> set[int]:
    """Return the second half of a run. What happens in each of those steps is *regular*."""
    return set(range((steps + 1) // 2, steps + 1))


def _families(variables: Iterable[Variable]) -> set[Variable]:
    return set(map(family, variables))


def _behind(flow: Flow[RecordedLine], families: set[Variable]) -> set[Variable]:
    """Return the families that some follow from. A variable is live in all steps or in none."""
    return _families(value.variable for value in flow.behind(map(Value, families), family=family))


def _carried(flow: Flow[RecordedLine], steps: int, results: set[Variable]) -> set[Variable]:
    """Return the families that the last pass takes over from the one before, for some results."""
    last = Flow([line for line in flow.lines if line.step == steps])
    wanted, written = starts_among(last.behind(map(last.last, results))), flow.written
    repeated = {(line.pattern.key, line.numbers, line.literals) for line in last.lines}

    def is_followed(line: RecordedLine) -> bool:
        """Return whether it writes a field, or is like ``t.assign(t + dt)``.

        Another Constant may bring a table or a solve into the model, just to be printed.
        """
        is_repeated = (line.pattern.key, line.numbers, line.literals) in repeated
        reads_itself_alone = written.intersection(line.reads) <= set(line.writes)
        return not line.target.is_constant or (is_repeated and reads_itself_alone)

    before = (line for line in flow.lines if line.step == steps - 1 and is_followed(line))
    return _families(variable for line in before for variable in line.writes if variable in wanted)


def _outside(variables: Iterable[Variable]) -> set[Variable]:
    return {variable for variable in variables if not isinstance(variable, Made)}


def _sort_out(flow: Flow[RecordedLine], steps: int, measured: set[Variable]) -> tuple[set, set]:
    """Return the families that are *live*, and those that the user can still ask for.

    Live is what the outputs read, what each pass takes over from the one before, and all that those
    follow from. So after ``solver.solve(); old.assign(u); shown.project(u)``, u and old are live.
    If that takes no solve, or the function is steady, the solvers' results are live too.
    """
    kept = _behind(flow, _outside(flow.written) | measured)
    steps_of: dict[Variable, set[int]] = defaultdict(set)
    for line in flow.lines:
        for each in _families(line.writes):
            steps_of[each].add(line.step)
    late = late_steps(steps)
    regular = {each for each in kept if late <= steps_of[each]}
    live = _behind(flow, measured | (_carried(flow, steps, _outside(regular)) & regular))
    solved = _families(value.variable for value in flow.results_of(lambda n: n.is_solve)) & kept
    if not (steps and solved & live):
        # A solve in a few passes is more likely for a plot, unless there is no other.
        results = next(filter(None, [solved & regular, solved]), regular)
        live = _behind(flow, live | results)
    return live, kept


class Liveness:
    """A record's lines and variables, by what they mean to the model. Making it is collective.

    Parameters
    ----------
    record, parameters, measured
        The record, the variables of the parameters and inputs, and those that the outputs read.
    readings
        For a function that returns its results, the lines that those are taken from. They alone
        tell what is live, and nothing is replayed.

    Attributes
    ----------
    live, kept
        The lines that the model follows, and those with all that only `reconstruct` carries out.
    replayable
        The lines that `reconstruct` and ``reducer.solve`` may carry out, the epilogue's too.
    changed, fixed
        The variables from outside the function: all that it changes, and the rest.
    carried
        Those that it reads before it has written them.
    sources
        The fixed fields and Constants that the model depends on, apart from the parameters.
    inexact
        The variables whose start a solver has had a part in.
    """

    def __init__(
        self,
        record: Record,
        parameters: set[Variable],
        measured: set[Variable],
        readings: list[RecordedLine] | None = None,
    ) -> None:
        self.record, self.parameters, self.measured = record, parameters, measured
        self.readings, self._asked_for = readings or [], set[Variable]()
        self._replays = readings is None
        if readings is None:
            self._live, kept = _sort_out(Flow(record.lines), record.steps, measured)
            whole = Flow(record.lines + record.epilogue)
            self._asked_for = _behind(whole, _outside(whole.written))
        else:
            read = _families(measured.union(*(line.reads for line in readings)))
            self._live = kept = _behind(Flow(record.lines), read)
        self.kept = [line for line in record.lines if family(line.writes[0]) in kept]
        self.live = list(filter(self.follows, self.kept))
        self.kept = sorted(self.readings + self.kept, key=lambda line: line.number)
        self.replayable = list(filter(self.is_replayable, record.lines + record.epilogue))
        targets = (line.target for line in self.live + record.lines)
        self.comm = next((t.space.comm for t in targets if not t.is_constant), MPI.COMM_SELF)
        self.changed = self._changed()
        self.fixed = record.watcher.outside.keys() - set(self.changed)

        needed = {variable for line in self.kept + self.replayable for variable in line.reads}
        lines = (line for line in record.all_lines if line.is_preparation)
        preparations = Flow([n for n in lines if not n.is_ours or needed.intersection(n.writes)])
        solved = preparations.results_of(lambda line: line.operation.is_iterative)
        self.inexact = {value.variable for value in preparations.following(solved)}
        used = Flow(sorted([*preparations.lines, *self.kept], key=lambda line: line.number))
        self.carried = used.read_at_start & record.watcher.outside.keys()
        read = preparations.read_at_start | Flow(self.live + self.readings).read_at_start
        read = (read | record.recorder.read_by_python) & (self.fixed - parameters)
        self.sources = [item for key, item in record.watcher.outside.items() if key in read]

    def _changed(self) -> list[Variable]:
        watcher = self.record.watcher
        # An array may have been written before any line, and on some ranks alone.
        variables = [variable for variable in watcher.outside if variable not in self.parameters]
        differs = [
            variable in watcher.faults
            or not np.array_equal(watcher.starts[variable], watcher.found[variable], equal_nan=True)
            for variable in variables
        ]
        changed = self.record.recorder.written | set(
            compress(variables, reduced(self.comm, differs))
        )
        return [variable for variable in watcher.outside if variable in changed]

    def is_live(self, variable: Variable) -> bool:
        """Return whether the model depends on a variable, of the record or of a later run."""
        return family(variable) in self._live

    def follows(self, line: RecordedLine) -> bool:
        """Return whether a line is live."""
        return line.step <= self.record.steps and self.is_live(line.writes[0])

    def is_replayable(self, line: RecordedLine) -> bool:
        """Return whether the model leaves out a line on which something of the user's depends."""
        variable = line.writes[0]
        is_asked_for = not isinstance(variable, Made) or family(variable) in self._asked_for
        return is_asked_for and self._replays and not self.follows(line)

    def label(self, variable: Variable) -> str:
        """Name a variable as the user knows it."""
        if variable in (outside := self.record.watcher.outside):
            return label(outside[variable])
        operands = (operand for line in self.record.all_lines for operand in line.operands)
        return next(operand.label for operand in operands if variable in operand.variables)

    def place_of(self, variable: Variable, step: int) -> str:
        """Return the last line that writes a variable by a step, or else the first that uses it."""
        lines = self.record.all_lines
        writers = [line for line in lines if line.step <= step and variable in line.writes]
        users = writers[::-1] or (line for line in lines if variable in line.variables)
        return next((line.place for line in users), "the function")
