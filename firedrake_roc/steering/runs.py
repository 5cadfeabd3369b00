"""One run of a steered function, on lasting variables."""

from collections import defaultdict
from collections.abc import Callable, Container
from dataclasses import dataclass
from typing import Any

import numpy as np

from firedrake_roc.plain.results import Results
from firedrake_roc.program.flow import Variable
from firedrake_roc.recording.lines import RecordedLine, family
from firedrake_roc.recording.record import Record
from firedrake_roc.steering.graph import Event
from firedrake_roc.steering.recorder import SteeredRecorder
from firedrake_roc.steering.registers import Register, Renaming
from firedrake_roc.steering.results import Outcome, Taken, by_name, leaf_of, mapped
from firedrake_roc.tracing.formula import Formula, has_symbol, in_order

# The parameters and the inputs at each step, as far as the inputs change.
Witness = tuple[tuple[float, ...], ...]


class Follower:
    """Takes a run's lines as they come, and knows where each number lies at the end of its step.

    Attributes
    ----------
    epochs
        For each family, the numbers of guards and steps after which a line has made one of it.
    """

    def __init__(self, recorder: SteeredRecorder) -> None:
        self.recorder, self._renaming = recorder, Renaming()
        self.epochs: dict[Variable, set[tuple[int, int]]] = defaultdict(set)
        self._at_step_ends: dict[Variable, Taken] = {}
        self._new: list[Variable] = []
        self._step = self._guards = 0
        self._renamed: dict[int, RecordedLine] = {}  # the readings of the results, by number

    def _end_step(self) -> None:
        self._at_step_ends |= {v: Taken(self._renaming.lasting(v), self._step) for v in self._new}
        self._new = []

    def event(self, line: RecordedLine) -> Event:
        """Take the next line that is no preparation."""
        if line.step != self._step:
            self._end_step()
        self._step, renamed = line.step, self._renaming.renamed(line)
        if line.is_new and line.target.is_constant:
            self._new += line.writes
            self.epochs[family(line.writes[0])].add((line.step, self._guards))
        if line.is_of_results:
            self._renamed[line.number] = renamed
        if not (guard := self.recorder.tests.get(line.number)):
            return Event(renamed)
        self._guards += 1
        return Event(renamed, guard.call, bool(guard.outcome))

    def _variable(self, formula: Formula) -> Variable:
        return self.recorder.watcher.fields_of(formula.symbol)[0].variable

    def _stops(self, repeated: Container[Variable]) -> Callable[[Formula], bool]:
        """Return what tells the numbers that the program holds: a loop's own, and measurements."""

        def stops(formula: Formula) -> bool:
            if formula.function is None:
                return formula.is_measured
            return has_symbol(formula) and family(self._variable(formula)) in repeated

        return stops

    def read_by(self, results: Results, repeated: Container[Variable]) -> set[Variable]:
        """Return the variables that some results are taken from."""
        if self.recorder.yields:
            lines = [*(each.leaf for each in results.held), *results.fields.values()]
            return {variable for line in lines for variable in line.reads}
        stops = self._stops(repeated)
        read = {self._variable(each) for each in in_order(results.entries, stops) if stops(each)}
        return read.union(*(line.reads for line in results.fields.values()))

    def outcome(self, results: Results, step: int, repeated: Container[Variable]) -> Outcome:
        """Return the results of the return or the yield that has just ended a step."""
        fields = {name: self._renamed[n.number].operands[1] for name, n in results.fields.items()}
        if self.recorder.yields:
            holders = (self._renamed[each.leaf.number].operands[1] for each in results.held)
            entries = by_name(results, [leaf_of(Taken(each.variables[0], 0)) for each in holders])
            return Outcome(0, entries, entries, fields, results.place)
        self._end_step()
        stops = self._stops(repeated)

        def entries_at(is_last: bool) -> dict[str, np.ndarray]:
            def taken(formula: Formula) -> Formula:
                if not stops(formula):
                    return formula
                variable = self._variable(formula)
                own = self._at_step_ends.get(variable, Taken(variable, 0))
                last = self._renaming.lasting(variable)
                # As ``history[0]``: the register has moved on, by a count that differs by run.
                is_first = isinstance(last, Register) and last.age > 1 and not own.step
                return leaf_of(Taken(last, -1) if is_last and not is_first else own)

            return by_name(results, [mapped(entry, taken, stops) for entry in results.entries])

        return Outcome(step, entries_at(False), entries_at(True), fields, results.place)


@dataclass(frozen=True)
class Run:
    """A recorded run, with where it was made, and an event for each line of its steps."""

    witness: Witness
    record: Record
    follower: Follower
    events: list[Event]

    @classmethod
    def of(cls, witness: Witness, record: Record) -> "Run":
        """Return the run of a record."""
        recorder: Any = record.recorder
        follower = Follower(recorder)
        return cls(witness, record, follower, [*map(follower.event, record.lines)])

    @property
    def recorder(self) -> SteeredRecorder:
        """What made it."""
        return self.follower.recorder
