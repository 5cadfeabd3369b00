"""Let lines of one shape share an operation, and so its kernels, its equation and its bases.

A shared operation is written on *formal* variables where its lines differ. Each line copies its
own operands into those, and the result back. Numbers that differ come from tables.
"""

from collections import Counter, defaultdict
from collections.abc import Callable, Hashable, Iterable, Iterator
from dataclasses import dataclass, replace
from functools import cached_property
from typing import Any

import firedrake as fd
import numpy as np

from firedrake_roc.operations.assign import assignment
from firedrake_roc.operations.operation import Operation
from firedrake_roc.operations.readings import Probe
from firedrake_roc.program.flow import Variable
from firedrake_roc.recording.lines import Operand, RecordedLine
from firedrake_roc.recording.liveness import late_steps
from firedrake_roc.recording.storage import Defined, Doubles

# So many lines of one shape keep their own equations, though they differ in data or numbers. Each
# then has a Jacobian that may stay the same, which is worth more online than a kernel is offline.
_FEW = 4


@dataclass(frozen=True)
class Formal:
    """A variable of a shared operation."""

    owner: "Routine"
    role: int


def _fields(line: RecordedLine) -> dict[Variable, Operand]:
    """Return a line's fields, each once, in the order of their roles. The target's are first."""
    operands = (line.operands[k] for k in line.pattern.roles)
    found: dict[Variable, Operand] = {}
    for operand in operands:
        found = found | operand.fields() | found
    return found


def _variant(line: RecordedLine) -> Hashable:
    """Return what is the same for lines that differ in the numbers of their definitions alone."""
    return line.pattern.key, line.operands, line.literals


class Routine:
    """One operation, for some lines of one shape.

    Parameters
    ----------
    lines
        On lasting variables.
    doubles
        The objects that it is written on.
    is_number
        Tells whether a variable is a Constant that never changes.
    copied
        Roles that are to be formal even if all lines have the same variable there.
    """

    def __init__(
        self,
        lines: list[RecordedLine],
        doubles: Doubles,
        is_number: Callable[[Variable], bool],
        copied: Iterable[int] = (),
    ) -> None:
        self._first, self._doubles = lines[0], doubles
        variants = {line.operands: line for line in lines}.values()
        roles = list(zip(*(_fields(line) for line in variants)))
        differing = [role for role, variables in enumerate(roles) if len(set(variables)) > 1]
        self._tabled = [role for role in differing if all(map(is_number, roles[role]))]
        self._passed = sorted({*differing, *copied} - {*self._tabled})
        self._numbers = np.flatnonzero(np.ptp([line.numbers for line in lines], axis=0) != 0)
        # Literals that change together, as in a form and its Jacobian, share a Constant.
        self._literals: dict[tuple, list[int]] = defaultdict(list)
        for k, column in enumerate(zip(*dict.fromkeys(line.literals for line in lines))):
            if len(set(column)) > 1:
                self._literals[column].append(k)
        self._copies: dict[tuple, Operation] = {}

    @property
    def is_direct(self) -> bool:
        """Whether its lines need no copies and no tables."""
        return not (self._passed or self.constants)

    def key(self, line: RecordedLine) -> Hashable:
        """Return what is the same for those of its lines that differ in their `rows` alone."""
        variables = list(_fields(line)) if self._passed else []
        return self, *(variables[role] for role in self._passed)

    def rows(self, line: RecordedLine) -> list:
        """Return a line's values for each of the `constants`."""
        variables = list(_fields(line)) if self._tabled else []
        return [
            *([line.numbers[k]] for k in self._numbers),
            *([line.literals[places[0]]] for places in self._literals.values()),
            *(np.ravel(self._doubles.start_of(variables[role])) for role in self._tabled),
        ]

    def _formal(self, role: int) -> Operand:
        return list(_fields(self._first).values())[role].renamed([Formal(self, role)])

    @cached_property
    def constants(self) -> list[fd.Constant]:
        """Those that tables set, before each of its lines."""
        own = [fd.Constant(1.0) for _ in range(len(self._numbers) + len(self._literals))]
        return own + [self._doubles.of(self._formal(role)) for role in self._tabled]

    @cached_property
    def operands(self) -> list[Operand]:
        """Those of the operation. The target is first."""
        variables = list(_fields(self._first))
        formals = {variables[role]: Formal(self, role) for role in self._tabled + self._passed}
        return [o.renamed(formals.get(v, v) for v in o.variables) for o in self._first.operands]

    @cached_property
    def operation(self) -> Operation:
        """The operation, on doubles."""
        line, constants = self._first, iter(self.constants)
        numbers, literals = list[Any](line.numbers), list[Any](line.literals)
        for k in self._numbers.tolist():
            numbers[k] = next(constants)
        for places, constant in zip(self._literals.values(), constants):
            for k in places:
                literals[k] = constant
        return line.pattern.instance([*map(self._doubles.of, self.operands)], numbers, literals)

    def _copy(self, target: Operand, source: Operand, is_ours: bool) -> Operation:
        if (target, source) not in self._copies:
            copy = assignment(self._doubles.of(target), self._doubles.of(source))
            self._copies[target, source] = replace(copy, is_ours=is_ours)
        return self._copies[target, source]

    def operations(self, line: RecordedLine) -> list[Operation]:
        """Return the operation, between the copies that one of its lines needs.

        A reading has only the copies.
        """
        before, after, fields = [], [], list(_fields(line).items())
        for role in self._passed:
            (variable, actual), formal = fields[role], self._formal(role)
            if variable in line.reads or line.is_solve:
                before.append(self._copy(formal, actual, is_ours=True))
            if variable in line.writes:
                after.append(self._copy(actual, formal, is_ours=False))
        return before if line.is_reading else [*before, self.operation, *after]


def _shape(line: RecordedLine, is_number: Callable[[Variable], bool]) -> Hashable:
    """Return what is the same for lines that could share an operation."""
    roles = {variable: role for role, variable in enumerate(_fields(line))}
    operands = (line.operands[k] for k in line.pattern.roles)
    views = [(o.space, o.component, *map(roles.get, o.variables)) for o in operands]
    # Copying operands would cost a cheap operation as much as it does itself.
    is_costly = line.operation.is_costly or line.is_reading
    is_kept = [not (is_costly or is_number(variable)) for variable in roles]
    return line.pattern.shape, *views, *(v if kept else None for v, kept in zip(roles, is_kept))


def _groups(
    variants: list[list[RecordedLine]], steps: int, changing: set[Variable]
) -> Iterator[list[list[RecordedLine]]]:
    """Group the variants of one shape. Those that run in every pass have no need to share.

    Many others all share one operation. Of a few, those do that recur, and that differ only in
    fields of the state, as after ``p, q = q, p``.
    """
    late, irregular = late_steps(steps), []
    for lines in variants:
        if steps and len(lines) >= len(late) and late <= {line.step for line in lines}:
            yield [lines]
        else:
            irregular.append(lines)
    if len(irregular) > _FEW:
        yield irregular
        return
    yield from ([lines] for lines in irregular if len(lines) == 1)
    alike = defaultdict(list)
    for lines in (lines for lines in irregular if len(lines) > 1):
        fields = _fields(lines[0]).items()
        data = [None if v in changing and not field.is_constant else v for v, field in fields]
        # Terms of one outline change places with their fields, and so do their factors.
        alike[*sorted(lines[0].literals), *data].append(lines)
    yield from alike.values()


def _reading_routines(
    lines: list[RecordedLine], doubles: Doubles, is_number: Callable[[Variable], bool]
) -> dict[RecordedLine, Routine]:
    """Return the routines of the readings among some lines. Each has one in a step, at most.

    The model takes a reading at the end of the step. So it copies what is overwritten before then.
    """
    last_writers = {
        (n.step, v): k for k, n in enumerate(lines) for v in n.writes if not n.is_reading
    }
    groups, copied, counts = defaultdict(list), defaultdict[tuple, set](set), Counter[tuple]()
    for k, line in ((k, line) for k, line in enumerate(lines) if line.is_reading):
        point = line.numbers if isinstance(line.operation, Probe) else ()
        kind = line.place, _shape(line, is_number), point
        counts[line.step, kind] += 1
        groups[key := (kind, counts[line.step, kind])].append(line)
        roles = enumerate(_fields(line))
        copied[key] |= {role for role, v in roles if last_writers.get((line.step, v), k) > k}
    routines = {key: Routine(groups[key], doubles, is_number, copied[key]) for key in groups}
    return {line: routines[key] for key in groups for line in groups[key]}


def routines_of(
    lines: list[RecordedLine], steps: int, doubles: Doubles, parameters: set[Variable], shares: bool
) -> dict[RecordedLine, Routine]:
    """Return the routine of each line. Unless it `shares`, each variant has its own."""
    changing = {variable for line in lines for variable in line.writes}
    constants = {o.variables[0] for line in lines for o in line.operands if o.is_constant}
    numbers = {v for v in constants - changing - parameters if not isinstance(v, Defined)}
    is_number, variants, shapes = numbers.__contains__, defaultdict(list), defaultdict(list)
    for line in (line for line in lines if not line.is_reading):
        variants[_variant(line)].append(line)
    for k, alike in enumerate(variants.values()):
        shapes[_shape(alike[0], is_number) if shares else k].append(alike)
    routines = _reading_routines(lines, doubles, is_number)
    for group in (group for each in shapes.values() for group in _groups(each, steps, changing)):
        members = [line for alike in group for line in alike]
        routines |= dict.fromkeys(members, Routine(members, doubles, is_number))
    return routines
