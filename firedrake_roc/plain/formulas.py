"""Lay out the formulas of a function's results as the online solver runs them."""

from collections.abc import Callable, Hashable, Iterator, Sequence
from typing import Any

import numpy as np

from firedrake_roc.online.formulas import LARGEST_ROW, NUMBER, PARAMETER, STEPS, Formulas
from firedrake_roc.plain.results import Results
from firedrake_roc.recording.lines import RecordedLine
from firedrake_roc.tracing.formula import Formula, in_order

# The formulas of so many first yields may differ from those of all later ones.
_OPENING = 3

LENGTH = "length"  # the leaf that stands for the number of steps that a run has made

Entries = list[Formula | float]


def measurements_in(entries: Sequence[Any]) -> list[RecordedLine]:
    """Return the lines that some formulas take numbers from."""
    return [each.leaf for each in in_order(entries) if isinstance(each.leaf, RecordedLine)]


def _outline(entry: Any, step: int) -> list | None:
    """Return what is the same for a formula in each step, or None if it reads an earlier one."""

    def is_earlier(formula: Formula) -> bool:
        return formula.is_measured and formula.step < step

    if not isinstance(entry, Formula):
        return [entry]
    places = {formula: k for k, formula in enumerate(in_order([entry], is_earlier))}
    if any(map(is_earlier, places)):
        return None
    return [
        getattr(f.leaf, "lineage", f.leaf)
        if f.function is None
        else (f.function, *((places[o],) if isinstance(o, Formula) else o for o in f.operands))
        for f in places
    ]  # fmt: skip


def yielded_entries(results: list[Results], holds_all: bool = False) -> list[Entries]:
    """Return the entries of each yield.

    An entry keeps its formula if that reads its own step alone, and is the same in all steps after
    the first few, as ``norm(u) / k`` is. Any other, such as a running total, is read from its
    Constant, so that the program's lines compute it. With `holds_all`, all are.
    """
    columns, first = [], min(_OPENING, len(results) - 1)
    for k in range(len(results[0].entries)):
        outlines = [_outline(each.entries[k], step) for step, each in enumerate(results)]
        is_steady = None not in outlines and all(each == outlines[-1] for each in outlines[first:])
        is_steady &= not holds_all and outlines[-1] == outlines[max(len(outlines) - 2, 0)]
        columns.append([each.entries[k] if is_steady else each.held[k] for each in results])
    return [[column[step] for column in columns] for step in range(len(results))]


def _groups(names: list[str], entries: Entries) -> np.ndarray:
    """Group the entries of each result that come from the same lines. They share an estimate."""
    sources: dict[Any, frozenset] = {}
    for formula in in_order(entries):
        own = [formula.leaf.lineage] if formula.is_measured and formula.function is None else []
        inner = (sources[o] for o in formula.operands if isinstance(o, Formula))
        sources[formula] = frozenset(own).union(*inner)
    numbers: dict[Hashable, int] = {}
    keys = zip(names, map(sources.get, entries))
    return np.array([numbers.setdefault(key, len(numbers)) for key in keys], dtype=int)


class _Nodes:
    """A list of nodes that grows. A leaf has the one row of its reading, for now."""

    def __init__(self, reading_of: Callable[[Any], int]) -> None:
        self._reading_of = reading_of
        self.nodes: list[tuple[str, int, int]] = []
        self.numbers: dict[float, int] = {}
        self.places: dict[Formula, int] = {}

    def _added(self, *node: Any) -> int:
        self.nodes.append(node)
        return len(self.nodes) - 1

    def place_of(self, operand: Formula | float) -> int:
        """Return the node of a formula that has been added, or a new one for a float."""
        if isinstance(operand, Formula):
            return self.places[operand]
        return self._added(NUMBER, self.numbers.setdefault(operand, len(self.numbers)), 0)

    def add(self, formula: Formula) -> None:
        """Add a formula, whose operands have been added."""
        if formula.function is not None:
            operands = [*map(self.place_of, formula.operands)]
            node = formula.function.__name__, operands[0], operands[-1]
        elif formula.leaf == LENGTH:
            node = STEPS, 0, 0
        elif formula.is_measured:
            node = LARGEST_ROW, (row := self._reading_of(formula.leaf)), row + 1
        else:
            node = PARAMETER, formula.leaf, 0
        self.places[formula] = self._added(*node)

    def formulas(
        self, starts: Any, results: Any, hidden_steps: int, last: Results, entries: Entries
    ) -> Formulas:
        """Return them all, for results like the `last`."""
        return Formulas(
            nodes=self.nodes,
            numbers=np.array(list(self.numbers), dtype=float),
            starts=np.array(starts),
            results=np.array(results, dtype=int),
            hidden_steps=hidden_steps,
            shapes=last.shapes,
            groups=_groups(last.names, entries),
        )


def of_return(
    results: Results, steps: int, reading_of: Callable[[Any], int], is_open: bool = False
) -> Formulas:
    """Return the formulas of a function that never yields. Each runs as soon as it can.

    If a guard ends the run, it `is_open`. Then the nodes of the last of the `steps` run at its end.
    """
    nodes, order = _Nodes(reading_of), in_order(results.entries)
    for formula in (each for each in order if is_open):
        steps_before = (each.step for each in formula.operands if isinstance(each, Formula))
        formula.step = max(formula.step, *steps_before, steps if formula.leaf == LENGTH else 0)
    first = 0 if is_open else min((each.step for each in order if each.is_measured), default=steps)
    last = steps if is_open else max([first, *(each.step for each in order)])
    counts = np.zeros(steps + 1, dtype=int)
    for formula in sorted(order, key=lambda each: max(each.step, first)):
        before = len(nodes.nodes)
        nodes.add(formula)
        counts[max(formula.step, first)] += len(nodes.nodes) - before
    places = [*map(nodes.place_of, results.entries)]
    counts[last] += len(nodes.nodes) - counts.sum()
    return nodes.formulas([0, *np.cumsum(counts)], [places], steps, results, results.entries)


def _segments(entries: list[Entries], nodes: _Nodes) -> Iterator[list[int]]:
    """Add the nodes of each step in turn, and yield those of its entries."""
    for each in entries:
        for formula in in_order(each):
            nodes.add(formula)
        yield [*map(nodes.place_of, each)]


def settles_at(entries: list[Entries], reading_of: Callable[[Any], int]) -> int:
    """Return the first step whose nodes serve all later ones."""
    alone = []
    for each in entries:
        nodes = _Nodes(reading_of)
        alone.append((*_segments([each], nodes), nodes.nodes, list(nodes.numbers)))
    return next((step + 1 for step in reversed(range(len(alone))) if alone[step] != alone[-1]), 0)


def of_yields(entries: list[Entries], last: Results, reading_of: Callable[[Any], int]) -> Formulas:
    """Return the formulas of a function that yields some entries at each step."""
    nodes, starts, results = _Nodes(reading_of), [0], []
    for places in _segments(entries[: settles_at(entries, reading_of) + 1], nodes):
        starts.append(len(nodes.nodes))
        results.append(places)
    return nodes.formulas(starts, results, 0, last, entries[-1])
