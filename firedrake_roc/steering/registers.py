"""Lasting variables for what a steered function makes anew, however often it does so."""

from collections import defaultdict
from collections.abc import Callable, Iterable
from dataclasses import dataclass, replace

from firedrake_roc.operations.assign import Assign, Shift
from firedrake_roc.operations.evaluate import Evaluate
from firedrake_roc.program.flow import Variable
from firedrake_roc.recording.lines import RecordedLine, family
from firedrake_roc.recording.storage import Defined


@dataclass(frozen=True)
class Register:
    """The field or Constant that a call has made last, or so many times before that."""

    family: Variable
    age: int = 0


class Renaming:
    """Follows the lines of one run, and gives the register that holds each variable by then."""

    def __init__(self) -> None:
        self._births: dict[Variable, int] = {}  # how many of its family came before
        self._counts: dict[Variable, int] = defaultdict(int)

    def lasting(self, variable: Variable) -> Variable:
        """Return a variable's register. One that no line of the program has made stays itself."""
        if variable not in self._births:
            return variable
        own = family(variable)
        return Register(own, self._counts[own] - 1 - self._births[variable])

    def renamed(self, line: RecordedLine) -> RecordedLine:
        """Take the run's next line that is no preparation, and return it on lasting variables."""
        for variable in line.writes if line.is_new else ():
            self._births[variable] = self._counts[family(variable)]
            self._counts[family(variable)] += 1
        return on_variables(line, self.lasting)


def on_variables(line: RecordedLine, variable_of: Callable[[Variable], Variable]) -> RecordedLine:
    """Return a line with each variable replaced by a function of it."""
    operands = (o.renamed(map(variable_of, o.variables)) for o in line.operands)
    return replace(line, operands=tuple(operands))


def family_of(variable: Variable) -> Variable:
    """Return what all ages of a register have in common."""
    return replace(variable, age=0) if isinstance(variable, Register) else variable


def definitions(lines: Iterable[RecordedLine], changing: set[Variable]) -> dict[Variable, Defined]:
    """Find the registers that only ever get one expression of what never changes, by family.

    `lines` are all that a program has, in the order of their first calls. `changing` are the
    variables that change without a line, or that must stay Constants.
    """
    writers, in_sums = defaultdict(list), set[Variable]()
    for line in lines:
        for variable in line.writes:
            writers[family_of(variable)].append(line)
        if isinstance(line.operation, Assign | Shift):
            in_sums.update(map(family_of, line.reads))
    found: dict[Variable, Defined] = {}
    for variable, own in writers.items():
        is_constant = all(isinstance(n.operation, Evaluate) and n.target.is_constant for n in own)
        if not (isinstance(variable, Register) and is_constant) or variable in in_sums | changing:
            continue
        read = {family_of(each) for line in own for each in line.reads} - found.keys()
        if read & (writers.keys() | changing):
            continue
        renamed = [on_variables(line, lambda v: found.get(family_of(v), v)) for line in own]
        keys = {(n.pattern.key, n.operands[1:], n.numbers, n.literals) for n in renamed}
        if len(keys) == 1:
            found[variable] = Defined(keys.pop(), renamed[0])
    return found
