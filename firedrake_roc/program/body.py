"""The arguments of a `TimeLoop`: their program, and what they may do by mistake."""

from collections.abc import Iterator, Mapping, Sequence
from typing import Any

import firedrake as fd
import numpy as np
import ufl

from firedrake_roc.backend.arrays import digest, owned, storage_of
from firedrake_roc.online.course import Course
from firedrake_roc.operations.advance import Advance
from firedrake_roc.operations.combine import Combine
from firedrake_roc.operations.entries import operation_of
from firedrake_roc.operations.evaluate import Evaluate
from firedrake_roc.operations.interpolate import SetInitial
from firedrake_roc.operations.operation import variables_of
from firedrake_roc.program.flow import START
from firedrake_roc.program.loop import Loop, has_equation, loop_of
from firedrake_roc.program.program import Line, Program, cannot_follow
from firedrake_roc.statement.arrays import as_expression
from firedrake_roc.statement.expressions import label


def _initial_line(target: Any, given: Any) -> Line:
    if not isinstance(target, fd.Function):
        raise TypeError(
            f"initial has the key {target!s:.60}, which is no Function. Use u or u.sub(i); a "
            "Constant starts from the value that it holds."
        )
    value = as_expression(given)
    is_number = isinstance(value, ufl.classes.ConstantValue) and not value.ufl_shape
    if value.ufl_shape != target.ufl_shape and not is_number:
        raise ValueError(
            f"The initial value of {label(target)} has shape {value.ufl_shape}, "
            f"but must have shape {target.ufl_shape}."
        )
    return Line(SetInitial(target, value), "initial")


def _body_line(number: int, entry: Any, steps: int) -> Line:
    place = f"entry {number} of the body"
    try:
        line = Line(operation_of(entry, place, steps), place)
    except (ValueError, TypeError) as error:
        raise cannot_follow(place, error) from None
    line.expanded()
    return line


def _check_times(program: Program) -> None:
    never_assigned = program.flow.read_at_start - program.flow.written
    for line in (line for line in program.lines if isinstance(line.operation, Advance)):
        if never_assigned.intersection(variables_of([time := line.operation.stepper.t])):
            raise ValueError(
                f"The stepper in {line.place} reads the time, {label(time)}, which is never "
                "assigned. Add the entry (t, t + dt) after it."
            )


def read_loop(body: Any, steps: int, initial: Any) -> Loop:
    """Check a body, and remember the present values."""
    if not isinstance(body, Sequence):
        raise TypeError("body must be a list of the loop's lines, such as [solver, (u_old, u)].")
    if not isinstance(initial, Mapping | None):
        raise TypeError("initial must map Functions to expressions, such as {u_old: sin(pi * x)}.")
    each_pass = tuple(_body_line(k, entry, steps) for k, entry in enumerate(body))
    start = tuple(_initial_line(*item) for item in (initial or {}).items())
    program = Program((start, each_pass), Course((0, 1), period=1), steps)
    if not has_equation(program.expanded()):
        raise ValueError("The body has no solver, so there is nothing to reduce. Add it.")
    _check_times(program)
    return loop_of(program)


def _frozen_entries(loop: Loop) -> Iterator[str]:
    flow = loop.primitives.flow
    for number, line in enumerate(flow.lines):
        operation = loop.program.at(1)[line.origin].operation
        if len(operation.primitives) > 1 or not isinstance(line.operation, (Combine, Evaluate)):
            continue
        is_only_writer = all(len(flow.values_of(variable)) == 2 for variable in line.writes)
        if is_only_writer and all(value.line == START for value in flow.sources[number]):
            remedy = (
                "float() is evaluated once, so write the expression itself, as in (t, t + dt). If "
                "the value is meant, write it in the form, or give it as a table."
                if line.operation.sets_clock
                else "project() and Function.interpolate() are evaluated once, so give a "
                "Projector, or a pair (f, interpolate(expression, V))."
            )
            if not line.operation.is_ours:
                yield (
                    f"{line.place.capitalize()} assigns the same value to "
                    f"{label(operation.target)} in every pass. {remedy}"
                )


def _changed_start(loop: Loop, comm: Any) -> Iterator[str]:
    replaced = {storage_of(part) for each in loop.initial for part in each.writes}
    replaced -= {variable for line in loop.program.at(0) for variable in line.reads}
    changed = {
        key
        for key, item in zip(loop.start, loop.changed)
        if key not in replaced
        and not np.array_equal(owned(item), loop.start[key], equal_nan=True)
        and digest(item) != loop.left.get(key)
    }
    targets = (line.operation.target for line in loop.program.at(1))
    labels = [label(target) for target in targets if changed.intersection(variables_of([target]))]
    if labels := list(dict.fromkeys(name for share in comm.allgather(labels) for name in share)):
        yield (
            f"The start of the loop changed after the TimeLoop was made: {' and '.join(labels)}. "
            "Every run starts from the values held then. To start from the present ones, make the "
            "TimeLoop anew."
        )


def suspicions(loop: Loop, comm: Any) -> list[str]:
    """Return the same warnings on every rank. The loop is followed as it is written."""
    return [*_frozen_entries(loop), *_changed_start(loop, comm)]
