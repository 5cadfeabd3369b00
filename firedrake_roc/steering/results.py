"""The results of a steered function, as formulas of its registers at the ends of its steps."""

from collections.abc import Callable
from dataclasses import dataclass, replace
from typing import Any, NamedTuple

import numpy as np

from firedrake_roc.plain.formulas import LENGTH
from firedrake_roc.plain.results import Results
from firedrake_roc.program.flow import Variable
from firedrake_roc.recording.lines import Operand, are_close
from firedrake_roc.steering.graph import Conflict
from firedrake_roc.tracing.formula import Formula, evaluated, in_order

_HEAD = 2  # so many first entries of a growing list may be unlike the rest


class Taken(NamedTuple):
    """A leaf: what a lasting variable holds at the end of a step."""

    variable: Variable
    step: int

    @property
    def lineage(self) -> Variable:
        """What leaves have in common that come from the same line."""
        return self.variable


def leaf_of(taken: Taken) -> Formula:
    """Return the formula that is one leaf."""
    return Formula.held_by(None, taken)


def mapped(entry: Any, change: Callable[[Formula], Any], stops: Callable[[Formula], bool]) -> Any:
    """Return a formula with others for its leaves, and for the parts that it `stops` at."""
    return evaluated(entry, change, lambda function, *operands: Formula(function, operands), stops)


@dataclass(frozen=True)
class Outcome:
    """The results of one run, or of one yield.

    Attributes
    ----------
    own, last
        By name, arrays of formulas and floats. In the first, each leaf is taken at the end of the
        step that made it. In the second, at the step -1, which is the run's last, unless that is 0.
    fields
        By name, the operand of each Function.
    """

    steps: int
    own: dict[str, np.ndarray]
    last: dict[str, np.ndarray]
    fields: dict[str, Operand]
    place: str


def by_name(results: Results, entries: list) -> dict[str, np.ndarray]:
    """Return some entries in the shapes of some results."""
    flat, found = iter(entries), {}
    for name, shape in results.shapes.items():
        found[name] = np.empty(shape, dtype=object)
        found[name].flat[:] = [next(flat) for _ in np.ndindex(shape)]
    return found


def _outline(entry: Any) -> list:
    places = {formula: k for k, formula in enumerate(in_order([entry]))}
    return [
        (f.function, f.leaf, *((places[o],) if isinstance(o, Formula) else o for o in f.operands))
        for f in places
    ]


def _are_alike(ours: np.ndarray, theirs: np.ndarray) -> bool:
    return ours.shape == theirs.shape and all(
        _outline(a) == _outline(b)
        if isinstance(a, Formula) or isinstance(b, Formula)
        else np.isclose(a, b, 1e-9, 1e-300, equal_nan=True) or are_close((a,), (b,))
        for a, b in zip(ours.flat, theirs.flat)
    )


def _each(function: Callable, *arrays: np.ndarray) -> np.ndarray:
    found = np.empty(arrays[0].shape, dtype=object)
    found.flat[:] = [function(*entries) for entries in zip(*(array.flat for array in arrays))]
    return found


def _at_steps(entries: np.ndarray, step_of: Callable[[int], int]) -> np.ndarray:
    def moved(leaf: Formula) -> Formula:
        is_taken = isinstance(taken := leaf.leaf, Taken)
        return leaf_of(taken._replace(step=step_of(taken.step))) if is_taken else leaf

    return _each(lambda entry: mapped(entry, moved, lambda _: False), entries)


class Template:
    """Gives the results of a run of any length, from those of some runs. It may raise `Conflict`.

    Where the runs differ in length, a list may have an entry for each pass, and a plain number may
    be a count of those.

    Attributes
    ----------
    growing
        For each such list, how many more entries it has than the run has steps.
    """

    def __init__(self, outcomes: list[Outcome]) -> None:
        by_length = sorted(outcomes, key=lambda outcome: outcome.steps)
        self.shortest, self.longest = by_length[0], by_length[-1]
        self.is_open = self.shortest.steps < self.longest.steps
        if self.shortest.own.keys() != self.longest.own.keys():
            raise Conflict(self.longest.place)
        self.growing = {
            name: len(entries) - self.longest.steps
            for name, entries in self.longest.own.items()
            if entries.shape[:1] != self.shortest.own[name].shape[:1] and entries.ndim
        }
        for outcome in outcomes:
            if what := self.difference(outcome):
                raise Conflict(what)

    def _grown(self, name: str, steps: int) -> np.ndarray:
        known = self.longest.own[name]
        first = min(_HEAD, len(known) - 1)

        def row(k: int) -> np.ndarray:
            def continued(entry: Any, last: Any) -> Any:
                if isinstance(entry, Formula) or isinstance(last, Formula):
                    return entry
                return entry + (last - entry) * (k - first) / max(len(known) - 1 - first, 1)

            moved = _at_steps(known[first, ...], lambda step: step and step + k - first)
            return _each(continued, moved, known[-1, ...])

        rows = [known[k, ...] if k < first else row(k) for k in range(steps + self.growing[name])]
        return np.stack(rows) if rows else known[:0]

    def _at_the_end(self, name: str, length: Any) -> np.ndarray:
        def by_length(short: Any, long: Any) -> Any:
            if isinstance(short, Formula) or isinstance(long, Formula) or short == long:
                return long
            slope = (long - short) / (self.longest.steps - self.shortest.steps)
            return short + slope * (length - self.shortest.steps)

        short, long = self.shortest.last[name], self.longest.last[name]
        return _each(by_length, short, long) if short.shape == long.shape else long

    def entries(self, steps: int, length: Any) -> dict[str, np.ndarray]:
        """Return the results of a run of some steps. `length` is that number, or a leaf for it."""
        if not self.is_open:
            return self.longest.own
        return {
            name: self._grown(name, steps)
            if name in self.growing
            else self._at_the_end(name, length)
            for name in self.longest.own
        }

    def for_any_length(self, limit: int) -> dict[str, np.ndarray]:
        """Return the results with room for a run of `limit` steps, which stands for the last."""
        entries = self.entries(limit, Formula(leaf=LENGTH))
        return {
            name: _at_steps(each, lambda step: limit if step < 0 else min(step, limit))
            for name, each in entries.items()
        }

    def difference(self, outcome: Outcome) -> str | None:
        """Describe a result of a run that this does not give, if there is one."""
        known = self.longest
        if (list(outcome.own), list(outcome.fields)) != (list(known.own), list(known.fields)):
            return f"the names of the results, in {outcome.place}"
        names = [n for n, field in outcome.fields.items() if not field.is_like(known.fields[n])]
        for name, expected in self.entries(outcome.steps, outcome.steps).items():
            found = (outcome.last if self.is_open and name not in self.growing else outcome.own)[
                name
            ]
            is_empty = not (found.size or expected.size)
            names += [name] * (not (is_empty or _are_alike(found, expected)))
        return next((f"the result {name!r}, in {outcome.place}" for name in names), None)


def as_results(entries: dict[str, np.ndarray], like: Results) -> Results:
    """Return results that have some entries."""
    shapes = {name: each.shape for name, each in entries.items()}
    return replace(like, shapes=shapes, entries=[e for each in entries.values() for e in each.flat])
