"""The data flow of some lines. Every question of what depends on what is one walk over it."""

from collections import defaultdict
from collections.abc import Callable, Hashable, Iterable, Sequence
from functools import cached_property
from operator import attrgetter
from typing import Any, Generic, NamedTuple, TypeVar

# One field of a Function, or a Constant. Lines may write it many times.
Variable = Any
START = -1  # stands for the line that gave a variable its first value

LineType = TypeVar("LineType")


class Value(NamedTuple):
    """What a variable holds from the line that writes it, until the next such line."""

    variable: Variable
    line: int = START


def _reachable(roots: Iterable[Any], neighbours: Callable[[Any], Iterable[Any]]) -> set:
    found = set(roots)
    waiting = list(found)
    while waiting:
        for neighbour in neighbours(waiting.pop()):
            if neighbour not in found:
                found.add(neighbour)
                waiting.append(neighbour)
    return found


def _any_line(line: Any) -> bool:
    return True


class Flow(Generic[LineType]):
    """Gives each write its own `Value`, and each read the value that it finds.

    Parameters
    ----------
    lines
        They run in this order. Each has the variables that it ``reads`` and ``writes``.
    repeats_from
        The first of the last lines that run again and again, if any do. A read among those may
        then find two values: one in the first round, and another in the later ones.
    reads
        Returns the variables that a line reads, in place of its own attribute.

    Attributes
    ----------
    sources
        For each line, the values that it reads.
    """

    def __init__(
        self,
        lines: Sequence[LineType],
        repeats_from: int | None = None,
        reads: Callable[[Any], Iterable[Variable]] = attrgetter("reads"),
    ) -> None:
        self.lines, self.sources = lines, list[list[Value]]()
        self._written: dict[Variable, list[Value]] = defaultdict(list)
        for number, line in enumerate(lines):
            self.sources.append([self.last(variable) for variable in reads(line)])
            for value in self.results(number):
                self._written[value.variable].append(value)
        first = len(lines) if repeats_from is None else repeats_from
        for sources in self.sources[first:]:
            from_before = [value for value in sources if value.line < first]
            sources += [self.last(v.variable) for v in from_before if self.last(v.variable) != v]

    def results(self, number: int) -> list[Value]:
        """Return the values that a line writes."""
        line: Any = self.lines[number]
        return [Value(variable, number) for variable in line.writes]

    def last(self, variable: Variable) -> Value:
        """Return the value that a variable has after all lines."""
        written = self._written.get(variable)
        return written[-1] if written else Value(variable)

    def values_of(self, variable: Variable) -> list[Value]:
        """Return all that a variable holds in turn, from its start."""
        return [Value(variable), *self._written.get(variable, ())]

    @property
    def written(self) -> set[Variable]:
        """The variables that any line writes."""
        return set(self._written)

    @property
    def read_at_start(self) -> set[Variable]:
        """The variables that some line reads before any has written them."""
        return starts_among(value for sources in self.sources for value in sources)

    def behind(
        self,
        values: Iterable[Value],
        through: Callable[[LineType], bool] = _any_line,
        family: Callable[[Variable], Hashable] | None = None,
    ) -> set[Value]:
        """Return some values, and all that they are computed from.

        Parameters
        ----------
        values
            Where the walk begins.
        through
            Tells the lines whose sources count.
        family
            Groups the variables, if each group is to be taken whole, with all its values. What one
            line writes is then taken together too.
        """
        members: dict[Hashable, list[Value]] = defaultdict(list)
        if family:
            for variable, written in self._written.items():
                members[family(variable)] += written

        def neighbours(value: Value) -> list[Value]:
            found = members.pop(family(value.variable), []) if family else []
            if value.line != START and through(self.lines[value.line]):
                found += self.sources[value.line] + (self.results(value.line) if family else [])
            return found

        return _reachable(values, neighbours)

    @cached_property
    def _readers(self) -> dict[Value, list[int]]:
        readers = defaultdict(list)
        for number, sources in enumerate(self.sources):
            for value in sources:
                readers[value].append(number)
        return dict(readers)

    def readers(self, value: Value) -> list[int]:
        """Return the numbers of the lines that read a value."""
        return self._readers.get(value, [])

    def following(
        self, values: Iterable[Value], through: Callable[[LineType], bool] = _any_line
    ) -> set[Value]:
        """Return some values, and all that are computed from them by lines of a kind."""

        def neighbours(value: Value) -> list[Value]:
            numbers = (number for number in self.readers(value) if through(self.lines[number]))
            return [result for number in numbers for result in self.results(number)]

        return _reachable(values, neighbours)

    def results_of(self, is_chosen: Callable[[LineType], Any]) -> list[Value]:
        """Return the values that lines of a kind write."""
        chosen = (number for number, line in enumerate(self.lines) if is_chosen(line))
        return [value for number in chosen for value in self.results(number)]


def starts_among(values: Iterable[Value]) -> set[Variable]:
    """Return the variables whose first values are among some."""
    return {value.variable for value in values if value.line == START}


def lines_among(values: Iterable[Value]) -> list[int]:
    """Return the numbers of the lines that write some values, in order."""
    return sorted({value.line for value in values} - {START})
