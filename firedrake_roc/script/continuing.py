"""What a run must respect if it goes on from another, or beyond the script's own length."""

from firedrake_roc.operations.operation import variables_of
from firedrake_roc.operations.table import Table
from firedrake_roc.program.flow import Value
from firedrake_roc.program.loop import Loop
from firedrake_roc.program.program import Line
from firedrake_roc.statement.expressions import label


def _is_finite_table(line: Line) -> bool:
    return isinstance(line.operation, Table) and not line.operation.is_endless


def _sets_clock(line: Line) -> bool:
    return line.operation.sets_clock


def ending(loop: Loop) -> str:
    """Return why no run can be longer than the loop, if none can, as `Plan` has that."""
    program, reach = loop.primitives, f"at step {loop.steps}, and this run would reach step {{}}."
    if loop.steps and not program.course.period:
        return (
            f"The passes do not repeat, so the model ends {reach} Let the function make more "
            "passes, or go through its calendar at least twice."
        )
    repeated = (line for number in program.course.cycle for line in program.passes[number])
    for line in filter(_is_finite_table, repeated):
        what = "the numbers" if line.operation.is_ours else label(line.operation.target)
        return (
            f"The table of {what}, in {line.place.split(',')[0]}, ends {reach} Declare that as an "
            "input, or give it an expression."
        )
    return ""


def prepared(loop: Loop, parameters: list, measured: list, moves: bool) -> str:
    """Name a value that the opening computes from the parameters, and that stays for good.

    `measured` is what the outputs read, and `moves` whether the parameters move the mesh.
    """
    program = loop.program
    flow, first_recurring = program.flow, program.first_lines[program.course.opening]
    roots = [Value(variable) for variable in variables_of(parameters)]
    roots += flow.results_of(lambda line: moves and line.operation.reads_the_mesh)
    varying, by_outputs = flow.following(roots), variables_of(measured)
    for number, line in enumerate(flow.lines[:first_recurring]):
        for value in flow.results(number):
            is_read = max(flow.readers(value), default=-1) >= first_recurring
            stays = flow.last(value.variable) == value
            if value in varying and stays and (is_read or value.variable in by_outputs):
                return label(line.operation.target)
    return ""


def reads_the_time(loop: Loop, measured: list) -> bool:
    """Return whether a field or an output follows from something that counts the passes.

    That is a table, a Constant that is set from its own earlier value, or passes that never repeat.
    """
    program = loop.primitives
    flow, first = program.flow, program.first_lines[1]
    counters = []
    for number, line in enumerate(flow.lines[first:], first):
        if _is_finite_table(line):
            counters += flow.results(number)
        elif _sets_clock(line) and number >= program.first_lines[-1 - program.course.period]:
            earlier = flow.behind(flow.sources[number], through=_sets_clock)
            counters += earlier.intersection(flow.results(number))
    timed, by_outputs = flow.following(counters), variables_of(measured)
    is_seen = any(v.variable in by_outputs or not _sets_clock(flow.lines[v.line]) for v in timed)
    return is_seen or bool(loop.steps and not program.course.period)
