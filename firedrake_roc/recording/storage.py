"""Lasting variables for the fields that a function makes anew, so that its passes compare.

A dead field's storage is reused. The model's own Function for a lasting variable is its *double*.
The model's operations act on doubles, so the user's function always runs undisturbed.
"""

from collections import Counter, defaultdict
from collections.abc import Hashable, Iterator, Mapping
from dataclasses import dataclass, field, replace
from typing import Any

import firedrake as fd
import numpy as np

from firedrake_roc.backend.arrays import owned, writable
from firedrake_roc.backend.views import view_of
from firedrake_roc.operations.assign import Assign, Shift
from firedrake_roc.operations.evaluate import Evaluate
from firedrake_roc.program.flow import Flow, Variable
from firedrake_roc.recording.lines import Made, Operand, RecordedLine, family
from firedrake_roc.statement.expressions import value_of

# Passes for which a new field may be read as an earlier time level. BDF3 needs so many.
_LEVELS = 4


@dataclass(frozen=True)
class Level:
    """The field that was made `age` passes ago, as the `number`th of its space in that pass.

    An assembled number goes by its family, since a first pass often lacks some.
    """

    space: Any
    number: int | Made
    age: int = 0


@dataclass(frozen=True)
class FixedConstant:
    """A Constant that the function makes in its passes, always with the same values."""

    values: tuple[float, ...]
    shape: tuple[int, ...]


@dataclass(frozen=True)
class Defined:
    """A Constant that always holds the same expression of the parameters, which takes its place."""

    key: Hashable
    line: RecordedLine = field(compare=False)  # that gives it that, on lasting variables


class Allocation:
    """The lasting variable of each live field.

    Parameters
    ----------
    live, kept
        The lines that the model follows, and those with all that the user can ask for.
    steps
        The number of passes.
    inputs
        Their variables, if Constants that follow from the parameters alone are to be `Defined`.

    Attributes
    ----------
    oldest
        For each `Level` of age 0, the largest age at which it is read, and an operand of it.
    """

    def __init__(
        self, live: list[RecordedLine], kept: list[RecordedLine], steps: int, inputs: set | None
    ) -> None:
        self._lasting: dict[Variable, Variable] = {}
        self._last_use = {variable: line for line in kept for variable in line.variables}
        self.oldest: dict[Level, tuple[int, Operand]] = {}
        self._fix_constants(live)
        if inputs is not None:
            self._define_constants(live, kept, inputs)
        made = list(self._made(live))
        ages = {variable: self._last_use[variable].step - variable.step for variable, _, _ in made}
        long_lived = Counter(family(v) for v, age in ages.items() if v.step and age > _LEVELS)
        self._pools: dict[tuple, list[list[Made]]] = defaultdict(list)
        self._counts = Counter[tuple]()
        for variable, operand, line in made:
            # What the first pass sets up for all others keeps its own variable, as does the one
            # long-lived field of a line.
            is_for_good = steps > 1 and (variable.step, self._last_use[variable].step) == (1, steps)
            if not variable.step or long_lived[family(variable)] > 1:
                self._reuse(variable, operand, line)
            elif ages[variable] <= _LEVELS and not is_for_good:
                self._add_level(variable, operand, ages[variable])

    def _add_level(self, variable: Made, operand: Operand, age: int) -> None:
        if variable.is_traced:
            level = Level(operand.space, family(variable))
        else:
            self._counts[variable.step, operand.space] += 1
            level = Level(operand.space, self._counts[variable.step, operand.space])
        self._lasting[variable] = level
        self.oldest[level] = max(age, self.oldest.get(level, (0,))[0]), operand

    def _fix_constants(self, live: list[RecordedLine]) -> None:
        """Take a Constant for fixed if its line makes it from the same numbers in every pass."""
        writers = defaultdict(list)
        for line in (line for line in live if line.target.is_constant):
            if isinstance(variable := line.writes[0], Made) and variable.step:
                writers[family(variable)].append(line)
        for lines in writers.values():
            if all(line.is_plain and line.numbers == lines[0].numbers for line in lines):
                fixed = FixedConstant(lines[0].numbers, lines[0].target.space)
                self._lasting |= {line.writes[0]: fixed for line in lines}

    def _define_constants(
        self, live: list[RecordedLine], kept: list[RecordedLine], inputs: set[Variable]
    ) -> None:
        """Find the Constants that only ever get one expression, of others that never change.

        After ``c = Constant(2 * k)``, the model's forms have ``2 * k`` in place of c. Those that a
        line makes in each pass count as one, lest each pass need its own equation.
        """
        writers = defaultdict(list)
        for line in live:
            variable = line.writes[0]
            is_of_a_pass = isinstance(variable, Made) and variable.step
            writers[(family(variable),) if is_of_a_pass else variable].append(line)
        written = {variable for line in live for variable in line.writes}
        changing = (written - self._lasting.keys()) | inputs
        # Firedrake takes few functions in the weights of a sum, so those stay Constants.
        sums = (line for line in live if isinstance(line.operation, Assign | Shift))
        must_stay = Flow(kept).read_at_start | {v for line in sums for v in line.reads}
        for lines in writers.values():
            if not all(isinstance(n.operation, Evaluate) and n.target.is_constant for n in lines):
                continue
            targets = {line.writes[0] for line in lines}
            if targets & must_stay or targets - changing:  # the latter are fixed already
                continue
            if any(changing.intersection(line.reads) for line in lines):
                continue
            renamed = [*map(self.renamed, lines)]
            keys = {(n.pattern.key, n.operands[1:], n.numbers, n.literals) for n in renamed}
            if len(keys) == 1:
                self._lasting |= dict.fromkeys(targets, Defined(keys.pop(), renamed[0]))
                changing -= targets

    def _made(self, live: list[RecordedLine]) -> Iterator[tuple[Made, Operand, RecordedLine]]:
        """Yield the variables that live lines make, each with the first of those that writes it."""
        seen = set(self._lasting)
        for line in live:
            for variable, operand in line.target.fields().items():
                is_made_now = isinstance(variable, Made) and variable.step == line.step
                if is_made_now and variable not in seen and variable not in line.reads:
                    yield variable, operand, line
            seen.update(line.variables)

    def _reuse(self, variable: Made, operand: Operand, line: RecordedLine) -> None:
        """Let the fields that one line makes take each other's place, once those are dead."""
        pool = self._pools[variable.site, operand.space, not variable.step]
        free = [tenants for tenants in pool if self._last_use[tenants[-1]].number < line.number]
        if not free:
            pool.append(tenants := [])
        else:  # in the passes the oldest goes first, so that they come round in a cycle
            tenants = min(free, key=lambda each: each[-1].step)
        tenants.append(variable)
        self._lasting[variable] = tenants[0]

    def lasting(self, variable: Variable, step: int) -> Variable:
        """Return the lasting variable of a field, as a step sees it."""
        lasting = self._lasting.get(variable, variable)
        return replace(lasting, age=step - variable.step) if isinstance(lasting, Level) else lasting

    def outlasts(self, variable: Variable, step: int) -> bool:
        """Return whether a field still has its storage at the end of a step."""
        if not isinstance(variable, Made):
            return True
        return variable in self._last_use and variable.step <= step < self._last_use[variable].step

    def renamed(self, line: RecordedLine) -> RecordedLine:
        """Return a line on lasting variables."""
        operands = (
            o.renamed(self.lasting(v, line.step) for v in o.variables) for o in line.operands
        )
        return replace(line, operands=tuple(operands))


class Doubles:
    """Gives the object for each operand, and makes its fields when they are first asked for.

    Parameters
    ----------
    fixed, objects
        The variables of the user's parameters and fixed data, which need no doubles, and the
        user's own objects.
    starts
        By variable, the first values of a double. The default is zero.
    """

    def __init__(
        self, fixed: set[Variable], objects: Mapping[Operand, Any], starts: Mapping[Variable, Any]
    ) -> None:
        self._fixed, self._objects, self._starts = fixed, objects, starts
        self.fields: dict[Variable, Any] = {}
        self._views: dict[Operand, Any] = {}
        self._expressions: dict[Defined, Any] = {}

    def start_of(self, variable: Variable) -> Any:
        """Return a variable's first values, or None if they are zero."""
        return (
            variable.values if isinstance(variable, FixedConstant) else self._starts.get(variable)
        )

    def _field(self, variable: Variable, operand: Operand) -> Any:
        if variable not in self.fields:
            if operand.is_constant:
                double = fd.Constant(np.zeros(operand.space), name=operand.name)
            else:
                double = fd.Function(operand.space, name=operand.name)
            if (values := self.start_of(variable)) is not None:
                writable(double)[...] = np.reshape(values, owned(double).shape)
            self.fields[variable] = double
        return self.fields[variable]

    def _expression(self, defined: Defined) -> Any:
        if defined not in self._expressions:
            line = defined.line
            items = [fd.Constant(np.zeros(line.target.space)), *map(self.of, line.operands[1:])]
            evaluation: Any = line.pattern.instance(items, line.numbers, line.literals)
            # UFL would drop the terms of a literal zero, and a form may then be left empty.
            is_plain = evaluation.is_plain
            value = evaluation.value
            self._expressions[defined] = (
                items[0].assign(value_of(value).reshape(line.target.space)) if is_plain else value
            )
        return self._expressions[defined]

    def of(self, operand: Operand) -> Any:
        """Return the Function, Cofunction or Constant. It is collective."""
        if self._fixed.issuperset(operand.variables) and operand in self._objects:
            return self._objects[operand]
        if isinstance(defined := operand.variables[0], Defined):
            return self._expression(defined)
        if operand.is_constant:
            return self._field(operand.variables[0], operand)
        if (whole := operand.whole()) not in self._views:
            fields = [self._field(*pair) for pair in whole.fields().items()]
            self._views[whole] = view_of(operand.space, fields, operand.name)
        double = self._views[whole]
        return double if operand.component is None else double.sub(operand.component)

    def drop(self, variable: Variable) -> None:
        """Free a variable's field."""
        self.fields.pop(variable, None)
        self._views = {o: view for o, view in self._views.items() if variable not in o.variables}
