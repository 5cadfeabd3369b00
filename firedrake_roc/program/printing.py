"""A program as text, for those who work on the package."""

from collections import defaultdict
from collections.abc import Iterator

import firedrake as fd

from firedrake_roc.backend.arrays import whole_storage_of
from firedrake_roc.program.flow import START, Value, Variable
from firedrake_roc.program.program import Program


def _names(program: Program) -> dict[Variable, str]:
    """Return each variable's name. Primes tell those apart that have the same."""
    names: dict[Variable, str] = {}
    for operation in program.operations:
        for item in (operation.target, *operation.reads, *operation.writes):
            whole = item.name if isinstance(item, fd.Constant) else item.name()
            for k, field in enumerate(item.subfunctions):
                name = f"{whole}[{k}]" if len(item.subfunctions) > 1 else whole
                while whole_storage_of(field) not in names and name in names.values():
                    name += "'"
                names.setdefault(whole_storage_of(field), name)
    return names


def _headings(program: Program) -> Iterator[str]:
    course = program.course
    for step in range(len(course.order)):
        repeats = step >= len(course.order) - course.period
        yield f"steps {step}, {step + course.period}, ...:" if repeats else f"step {step}:"


def printed(program: Program) -> str:
    """Return a program's lines, with a name for each value.

    ``u.2`` is the second value that is written to u, and plain ``u`` is its start. ``u.1|u.2`` is
    the first of those in the first round of the passes that repeat, and the second in later ones.
    """
    flow, names, starts = program.flow, _names(program), program.first_lines
    counts = {v: k for variable in flow.written for k, v in enumerate(flow.values_of(variable))}

    def name_of(value: Value) -> str:
        return names[value.variable] + ("" if value.line == START else f".{counts[value]}")

    def text_of(number: int) -> str:
        choices = defaultdict(list)
        for value in flow.sources[number]:
            choices[value.variable].append(name_of(value))
        arguments = ", ".join("|".join(each) for each in choices.values())
        results = ", ".join(map(name_of, flow.results(number)))
        return f"    {results} = {flow.lines[number].operation.name}({arguments})"

    rows = []
    for heading, first, end in zip(_headings(program), starts, starts[1:]):
        rows += [heading, *map(text_of, range(first, end))]
    return "\n".join(rows)
