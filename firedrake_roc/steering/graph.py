"""Fold the traces of some runs into one graph of blocks.

A trace is cut at its guards and at the ends of its steps. Pieces with the same lines are one
*block*. So repeats of a piece become a loop, and two runs that part and meet again give a branch.
"""

from collections import Counter, defaultdict
from collections.abc import Callable, Hashable, Iterator
from dataclasses import dataclass, field
from itertools import groupby
from typing import Any, NamedTuple

import numpy as np
from scipy.cluster.hierarchy import DisjointSet

from firedrake_roc.operations.steer import LAST_WAY, UNKNOWN_WAY, WAY_TO_UNKNOWN
from firedrake_roc.recording.lines import RecordedLine

# A line with more sets of numbers than this takes them from a table, by step. With fewer, as where
# each arm of a branch has its own, those tell its blocks apart.
_FEW_NUMBERS = 4
_OPENING_STEPS = 4  # at so many steps a way may change, as for a start-up scheme, at no discredit
_MOST_UNROLLED = 4  # guards that may be in loops of a fixed count, within a step


class Event(NamedTuple):
    """A live line of a run, on lasting variables. A guard has its call and its outcome."""

    line: RecordedLine
    guard: int | None = None
    outcome: bool = False


@dataclass(frozen=True)
class Trace:
    """What one run has done, with its last step. One that yields has no end."""

    events: list[Event]
    steps: int
    has_end: bool


class Conflict(Exception):
    """Two runs have gone different ways, and no guard tells why."""

    def __init__(self, place: str, guard: int | None = None) -> None:
        super().__init__(place)
        self.place, self.guard = place, guard


def kind_of(line: RecordedLine) -> Hashable:
    """Return what is the same for the lines of any runs that differ in their numbers alone."""
    return line.pattern.key, line.is_new, *((o.variables, o.component) for o in line.operands)


def numbers_of(line: RecordedLine) -> tuple:
    """Return a line's plain numbers."""
    return line.numbers, line.literals


@dataclass
class Block:
    """Lines that always run together. Only the last may be a guard.

    Attributes
    ----------
    visits
        For each line, what it was in each step that has had it.
    ways
        By outcome and by step. A way is twice the next block, plus 1 if the step ends first. The
        negative ones lead to no block, and are named in `operations.steer`.
    """

    visits: list[dict[int, RecordedLine]]
    guard: int | None
    ways: np.ndarray = field(default_factory=lambda: np.zeros((2, 0), dtype=int))

    @property
    def lines(self) -> list[RecordedLine]:
        """Each line as it first was."""
        return [next(iter(each.values())) for each in self.visits]

    def way(self, outcome: bool, step: int) -> int:
        """Return the way that a run goes on by."""
        return int(self.ways[int(outcome), min(step, self.ways.shape[1] - 1)])

    def targets(self, outcome: bool | None = None, within_a_step: bool = False) -> set[int]:
        """Return the blocks that can come next, after one outcome or after any."""
        ways = np.unique(self.ways if outcome is None else self.ways[int(outcome)]).tolist()
        return {way // 2 for way in ways if way >= 0 and not (within_a_step and way % 2)}


class _Piece(NamedTuple):
    events: list[Event]
    step: int
    ends_step: bool


def _pieces(trace: Trace) -> Iterator[_Piece]:
    by_step = {step: list(each) for step, each in groupby(trace.events, lambda e: e.line.step)}
    for step in range(trace.steps + 1):
        pieces: list[list[Event]] = [[]]
        for event in by_step.get(step, ()):
            pieces[-1].append(event)
            pieces += [[]] * (event.guard is not None)
        pieces = [*filter(None, pieces)] or [[]]
        yield from (_Piece(each, step, each is pieces[-1]) for each in pieces)


class Graph:
    """The blocks of some traces. The first is where a run begins. Making it may raise `Conflict`.

    Parameters
    ----------
    traces
        Their guards all count.
    unrolled
        Guards whose count in the step so far tells blocks apart.
    remembers
        Whether the last outcome of each guard does too, as where Python keeps that in a flag.

    Attributes
    ----------
    tabled
        The kinds of line whose numbers go by the step.
    most_visits
        The most blocks that any step has gone through.
    visited
        For each trace, its blocks.
    """

    def __init__(self, traces: list[Trace], unrolled: set[int], remembers: bool) -> None:
        numbers = defaultdict(set)
        for event in (event for trace in traces for event in trace.events):
            numbers[kind_of(event.line)].add(numbers_of(event.line))
        self.tabled = {kind for kind, each in numbers.items() if len(each) > _FEW_NUMBERS}
        self.blocks: list[Block] = []
        self.most_visits, self.visited = 0, list[set[int]]()
        self._unrolled, self._remembers = unrolled, remembers
        self._numbers: dict[Hashable, int] = {}
        self._taken: dict[tuple[int, bool], dict[int, int]] = defaultdict(dict)  # ways, by step
        for trace in traces:
            self._add(trace)
        self._fill_ways(traces)

    def key_of(self, line: RecordedLine) -> Hashable:
        """Return what is the same for the lines at one place of a block."""
        kind = kind_of(line)
        return kind if kind in self.tabled else (kind, numbers_of(line))

    def _block(self, piece: _Piece, context: Hashable) -> int:
        lines = [event.line for event in piece.events]
        key = (*map(self.key_of, lines), context) if lines else piece.step
        if (number := self._numbers.setdefault(key, len(self.blocks))) == len(self.blocks):
            self.blocks.append(
                Block([{} for _ in lines], piece.events[-1].guard if lines else None)
            )
        for line, visits in zip(lines, self.blocks[number].visits):
            if numbers_of(visits.setdefault(piece.step, line)) != numbers_of(line):
                raise Conflict(line.place)
        return number

    def _take(self, source: int, outcome: bool, step: int, way: int) -> None:
        taken = self._taken[source, outcome]
        if way != WAY_TO_UNKNOWN and taken.get(step, WAY_TO_UNKNOWN) not in (way, WAY_TO_UNKNOWN):
            block, later = self.blocks[source], self.blocks[max(way, taken[step], 0) // 2]
            places = [line.place for line in later.lines[:1] + block.lines[-1:]]
            raise Conflict(places[0] if places else "the function", block.guard)
        taken[step] = taken.get(step, way) if way == WAY_TO_UNKNOWN else way

    def _add(self, trace: Trace) -> None:
        counts, outcomes, visits = Counter[Any](), dict[int, bool](), 0
        last: tuple[int, bool, int, bool] | None = None  # block, outcome, step, and if that ends
        self.visited.append(set())
        for piece in _pieces(trace):
            context = frozenset(counts.items()), frozenset(outcomes.items())
            self.visited[-1].add(number := self._block(piece, context))
            if last:
                self._take(*last[:3], 2 * number + last[3])
            elif number:
                raise Conflict(piece.events[0].line.place if piece.events else "the function")
            guard, outcome = piece.events[-1][1:] if piece.events else (None, False)
            last, visits = (number, outcome, piece.step, piece.ends_step), visits + 1
            counts.update([guard] if guard in self._unrolled else [])
            outcomes.update({guard: outcome} if self._remembers and guard is not None else {})
            if piece.ends_step:
                self.most_visits, visits = max(self.most_visits, visits), 0
                counts.clear()
        assert last
        self._take(*last[:3], LAST_WAY if trace.has_end else WAY_TO_UNKNOWN)

    def _fill_ways(self, traces: list[Trace]) -> None:
        """Give each block its ways at all steps, as far as the traces tell them.

        Where the step decides, as at the end of a counted loop, it does for all ways that share a
        target. Those are then known at the same steps.
        """
        last = max(trace.steps for trace in traces)
        is_counted = all(trace.steps == last for trace in traces)
        alike = DisjointSet(self._taken)
        by_way: dict[int, tuple] = {}
        for edge, taken in self._taken.items():
            for way in (way for way in taken.values() if way != WAY_TO_UNKNOWN):
                alike.merge(edge, by_way.setdefault(way, edge))
        for block in self.blocks:
            block.ways = np.full((2, last + 2), UNKNOWN_WAY)
        for edges in alike.subsets():
            shared = _by_step([self._taken[edge] for edge in edges])
            for number, outcome in edges:
                taken = self._taken[number, outcome]
                row = _row(taken if shared is None else shared, last)
                if is_counted:  # then no guard is known to end the run early
                    row[:last][row[:last] == LAST_WAY] = UNKNOWN_WAY
                self.blocks[number].ways[int(outcome)] = row
        for block in self.blocks:
            changes = np.flatnonzero(np.diff(block.ways).any(axis=0))
            block.ways = block.ways[:, : changes.max(initial=-1) + 2]

    def idle_guards(self) -> set[int]:
        """Return those that lead to the same lines, whatever their outcomes."""
        verdicts = defaultdict(list)
        for number, block in enumerate(self.blocks):
            if self._taken.get((number, True)) and self._taken.get((number, False)):
                verdicts[block.guard].append(np.array_equal(*block.ways))
        return {guard for guard, each in verdicts.items() if all(each) and guard is not None}

    def covering_traces(self) -> list[int]:
        """Return a few traces, which together have each block that not all traces have."""
        missing, chosen = set.union(*self.visited) - set.intersection(*self.visited), list[int]()
        while missing:
            chosen.append(int(np.argmax([len(missing & blocks) for blocks in self.visited])))
            missing -= self.visited[chosen[-1]]
        return chosen

    def reached(self, roots: set[int], within_a_step: bool) -> set[int]:
        """Return some blocks, and those that can come after them."""
        found, waiting = set(roots), list(roots)
        while waiting:
            new = self.blocks[waiting.pop()].targets(within_a_step=within_a_step) - found
            found |= new
            waiting += new
        return found


def _by_step(taken: list[dict[int, int]]) -> dict[int, int] | None:
    """Return the way that all of some edges take at each step, or None if they do not agree."""
    shared: dict[int, int] = {}
    for step, way in (pair for each in taken for pair in each.items()):
        if shared.get(step, WAY_TO_UNKNOWN) == WAY_TO_UNKNOWN:
            shared[step] = way
        elif way not in (shared[step], WAY_TO_UNKNOWN):
            return None
    return shared


def _row(taken: dict[int, int], last: int) -> np.ndarray:
    """Return an edge's way at each step up to the last, and at all later ones."""
    known = {step: way for step, way in taken.items() if way != WAY_TO_UNKNOWN}
    if len(set(known.values())) < 2:
        return np.full(last + 2, next(iter(known.values()), WAY_TO_UNKNOWN))
    row = np.array([taken.get(step, UNKNOWN_WAY) for step in range(last + 2)])
    # After an opening, the way stays the same.
    late = {way for step, way in known.items() if step > last // 2}
    if len(late) == 1:
        (way,) = late
        row[max(step for step, other in known.items() if other != way) + 1 :] = way
    return row


def _unrolling(traces: list[Trace], remembers: bool) -> Graph:
    unrolled: set[int] = set()
    while True:
        try:
            return Graph(traces, unrolled, remembers)
        except Conflict as conflict:
            if conflict.guard in (None, *unrolled) or len(unrolled) == _MOST_UNROLLED:
                raise
            unrolled.add(conflict.guard)  # type: ignore[arg-type]


def graph_of(traces: list[Trace]) -> Graph:
    """Return the simplest graph that explains some traces, or raise `Conflict`."""
    attempts: list[Callable[[], Graph]] = [
        lambda: Graph(traces, set(), remembers=False),
        lambda: Graph(traces, set(), remembers=True),
        lambda: _unrolling(traces, remembers=False),
    ]
    graphs, conflicts = [], []
    for attempt in attempts:
        try:
            graphs.append(attempt())
        except Conflict as conflict:
            conflicts.append(conflict)
    if not graphs:
        raise conflicts[0]
    # A way that the step seems to decide may be one that an earlier guard did.
    return min(
        graphs, key=lambda graph: (max(_timed_steps(graph) - _OPENING_STEPS, 0), len(graph.blocks))
    )


def _timed_steps(graph: Graph) -> int:
    """Return at how many steps a way changes."""
    rows = (row for block in graph.blocks for row in block.ways)
    return len(
        {int(k) for row in rows for k in np.flatnonzero(row >= 0)[1:][np.diff(row[row >= 0]) != 0]}
    )


class Walk:
    """Follows a run through a graph. Each method returns False if the run leaves the known ways."""

    def __init__(self, graph: Graph) -> None:
        self._graph, self.block, self.position = graph, 0, 0
        self._way: int | None = None  # that has been taken, if the step is to end next

    def _go(self, way: int) -> bool:
        if way >= 0 and not way % 2:
            self.block, self.position = way // 2, 0
        else:
            self._way = way
        return way != UNKNOWN_WAY

    def expects(self, line: RecordedLine) -> bool:
        """Return whether a line is the next."""
        visits = self._graph.blocks[self.block].visits[self.position :] if self.block >= 0 else []
        if self._way is not None or not visits:
            return False
        is_tabled = kind_of(line) in self._graph.tabled
        known = visits[0].get(line.step) if is_tabled else next(iter(visits[0].values()))
        return bool(
            known and (kind_of(known), numbers_of(known)) == (kind_of(line), numbers_of(line))
        )

    def passes(self, event: Event) -> bool:
        """Go beyond the line that was expected."""
        self.position += 1
        block = self._graph.blocks[self.block]
        return event.guard is None or self._go(block.way(event.outcome, event.line.step))

    def ends_step(self, step: int, is_last: bool) -> bool:
        """End a step, or the whole run."""
        if self._way is None:
            block = self._graph.blocks[self.block]
            if self.block < 0 or self.position < len(block.visits) or block.guard is not None:
                return False
            self._go(block.way(False, step))
        way, self._way = self._way, None
        if way is None or way == UNKNOWN_WAY or is_last != (way == LAST_WAY):
            return False
        self.block, self.position = way // 2 if way >= 0 else -1, 0
        return True
