"""All that some runs of a steered function have shown: their graph, their results, their limits."""

from collections import defaultdict
from dataclasses import replace
from functools import cached_property
from itertools import chain

from firedrake_roc.plain.recorder import Guard
from firedrake_roc.program.flow import Flow, Variable
from firedrake_roc.recording.lines import family
from firedrake_roc.recording.liveness import Liveness
from firedrake_roc.recording.record import Record
from firedrake_roc.steering.graph import Conflict, Event, Trace, graph_of, kind_of, numbers_of
from firedrake_roc.steering.results import Template
from firedrake_roc.steering.runs import Run

# A run whose end a guard decides may make so many times the steps of the longest recorded one, and
# so many more. Training keeps coordinates for each, so more would cost memory.
_LONGER, _SPARE_STEPS = 2, 8
# A step may go through so many times the blocks of the longest recorded one, or so many.
_MORE_VISITS, _LEAST_VISITS = 20, 1000


def _merged(runs: list[Run]) -> Record:
    """Return a record with the lines of all runs, whose first has learnt the others' starts."""
    first, watcher = runs[0].record, runs[0].record.watcher
    for other in (run.record for run in runs[1:]):
        first.recorder.written |= other.recorder.written
        for name in ("starts", "faults", "outside", "found", "objects"):
            for key, value in getattr(other.watcher, name).items():
                getattr(watcher, name).setdefault(key, value)
    lines = (n for run in runs for n in run.record.all_lines if n.step <= run.record.steps)
    renumbered = [replace(line, number=number) for number, line in enumerate(lines)]
    return replace(first, steps=max(run.record.steps for run in runs), all_lines=renumbered)


class Course:
    """What some runs have in common. Making it is collective, and may raise `Conflict`.

    Parameters
    ----------
    runs, parameters
        The runs, and the variables of the parameters and the inputs.
    limit
        The last step that a run can reach, if that is not to follow from theirs.

    Attributes
    ----------
    guards
        One visit of each guard that matters, by its call.
    repeated
        The families of numbers that a loop makes again and again.
    """

    def __init__(self, runs: list[Run], parameters: set[Variable], limit: int | None) -> None:
        self.runs, self.record, self._yields = runs, _merged(runs), runs[0].recorder.yields
        self.repeated = {
            f for run in runs for f, each in run.follower.epochs.items() if len(each) > 1
        }
        results = [(run, each) for run in runs for each in run.recorder.results]
        read = set[Variable]().union(
            *(run.follower.read_by(r, self.repeated) for run, r in results)
        )
        self.guards = self._common_guards(Liveness(self.record, parameters, set(), []))
        while True:
            lines = (
                run.record.all_lines[k]
                for run in runs
                for k, g in run.recorder.tests.items()
                if g.call in self.guards
            )
            self.liveness = Liveness(
                self.record, parameters, read | {line.writes[0] for line in lines}, []
            )
            self.traces = [self._trace(run) for run in runs]
            self.graph = graph_of(self.traces)
            if not (idle := self.graph.idle_guards()):
                break
            self.guards = {call: guard for call, guard in self.guards.items() if call not in idle}
        self._templates = self._fitted_templates()
        self.is_open = self._templates[-1].is_open
        own = _LONGER * self.record.steps + _SPARE_STEPS if self.is_open else self.record.steps
        self.limit = limit or own
        self.most_visits = max(_MORE_VISITS * self.graph.most_visits, _LEAST_VISITS)

    def _common_guards(self, liveness: Liveness) -> dict[int, Guard]:
        """Return those that all ranks have met. One of rank 0 alone decides what that prints."""
        guards = {g.call: g for run in self.runs for g in run.recorder.tests.values()}
        places = set.intersection(*liveness.comm.allgather({g.place for g in guards.values()}))
        return {call: guard for call, guard in guards.items() if guard.place in places}

    def _trace(self, run: Run) -> Trace:
        pairs = zip(run.record.lines, run.events)
        events: list[Event] = [
            event for line, event in pairs if self.liveness.is_live(line.writes[0])
        ]
        return Trace(events, run.record.steps, has_end=not self._yields)

    def _fitted_templates(self) -> list[Template]:
        """Return one for each yield, or one for the return."""
        outcomes = [
            [
                run.follower.outcome(each, run.record.steps, self.repeated)
                for each in run.recorder.results
            ]
            for run in self.runs
        ]
        if len({len(each) for each in outcomes}) > 1:
            raise Conflict(f"how often it yields, in {outcomes[0][-1].place}")
        return [Template(list(each)) for each in zip(*outcomes)]

    def traces_with_lone_numbers(self) -> list[int]:
        """Return those with a line whose plain numbers no other trace has there."""
        owners = defaultdict(set)
        for number, trace in enumerate(self.traces):
            for line in (event.line for event in trace.events if any(numbers_of(event.line))):
                owners[kind_of(line), numbers_of(line)].add(number)
        lone = {min(each) for each in owners.values() if len(each) == 1}
        return sorted(set().union(*self.liveness.comm.allgather(lone)))

    def template_at(self, step: int) -> Template:
        """Return that of the results at a step."""
        return self._templates[min(step, len(self._templates) - 1)]

    @cached_property
    def inexact(self) -> set[Variable]:
        """The families that follow from a field."""
        flow = Flow(self.liveness.live)
        fields = flow.results_of(lambda n: any(not o.is_constant for o in n.operands))
        return {family(value.variable) for value in flow.following(fields)}

    def leaving(self, guard: int) -> bool | None:
        """Return the outcome of a guard that leaves a loop, if it is a loop's test.

        It tests an inner loop if just one outcome can lead back to it within a step. It tests the
        outermost loop if one outcome has only come in last passes, and never leads back to it.
        """
        graph = self.graph
        own = {number for number, block in enumerate(graph.blocks) if block.guard == guard}

        def comes_back(outcome: bool, within_a_step: bool) -> bool:
            roots = chain(*(graph.blocks[k].targets(outcome, within_a_step) for k in own))
            return bool(own & graph.reached(set(roots), within_a_step))

        was_last = self._in_last_pass[guard]
        exits = [outcome for outcome in (False, True) if not comes_back(outcome, True)]
        if len(exits) == 1:
            return exits[0] if exits[0] in was_last else None  # no run may have taken it
        exits = [outcome for outcome, visits in was_last.items() if all(visits)]
        if self.is_open and len(exits) == 1 and not comes_back(exits[0], False):
            return exits[0]
        return None

    @cached_property
    def _in_last_pass(self) -> dict[int, dict[bool, list[bool]]]:
        """By guard and outcome, whether each visit was in the last pass of its loop."""
        found: dict[int, dict[bool, list[bool]]] = defaultdict(lambda: defaultdict(list))
        for run, trace in zip(self.runs, self.traces):
            loops = [*run.recorder.loops, None]
            for line, guard, outcome in trace.events:
                if guard is not None:
                    now, later = loops[min(line.step, len(loops) - 2) :][:2]
                    found[guard][outcome].append(now is None or later != now)
        return found
