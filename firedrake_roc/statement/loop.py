"""A time loop's body, and the values that its runs start from."""

from collections.abc import Mapping, Sequence
from dataclasses import dataclass
from typing import Any

import firedrake as fd
import numpy as np
import ufl

from firedrake_roc.backend.arrays import holds_values, owned, storage_of
from firedrake_roc.backend.conditions import bc_value
from firedrake_roc.backend.solvers import problem_of
from firedrake_roc.statement.expressions import among, data_of, is_uniform, label, once_each
from firedrake_roc.statement.irksome import is_stepper, stepper_lines
from firedrake_roc.statement.lines import Combine, Line, SetClock, Solve, combine, set_clock
from firedrake_roc.statement.staleness import digest


@dataclass(frozen=True, eq=False)
class Loop:
    """What a `TimeLoop` was given, and found."""

    lines: tuple[Line, ...]
    steps: int
    initial: tuple[tuple[fd.Function, Any], ...]
    functions: tuple[fd.Function, ...]  # those of the user's that the body changes, in order
    hidden: frozenset[int]  # the storage of fields that only a stepper uses
    start: dict[int, np.ndarray]  # the values of all that the body changes, by storage
    read: tuple[tuple[Any, bytes], ...]  # all else that it reads, each with its digest


def _lines(entry: Any, steps: int) -> list[Line]:
    if isinstance(entry, (fd.NonlinearVariationalSolver, fd.NonlinearVariationalProblem)):
        return [Solve(entry)]
    if is_stepper(entry):
        return stepper_lines(entry)
    is_pair = isinstance(entry, (tuple, list)) and len(entry) == 2
    value = entry[1] if is_pair else entry
    if callable(value) and not isinstance(value, (ufl.classes.Expr, ufl.BaseForm)):
        raise ValueError(
            "it is a callable, whose work cannot be seen. Give the solver itself, a pair of a "
            "target and an expression, or a Constant and a table of the values in each pass"
        )
    if not is_pair or not holds_values(entry[0]) or isinstance(value, ufl.BaseForm):
        raise ValueError(
            "it is no solver, problem, Irksome stepper, or pair of a Function or a Constant and "
            "its new value. Write each line of the loop as one of these"
        )
    return [set_clock(entry[0], value, steps) if is_uniform(entry[0]) else combine(*entry)]


def written_by(line: Line) -> tuple:
    """Return the fields or the Constant that a line changes."""
    if isinstance(line, Solve):
        return problem_of(line.solver).u.subfunctions
    return line.target if isinstance(line, Combine) else (line.target,)


def _read_by(line: Line) -> list:
    if isinstance(line, SetClock):
        return [] if isinstance(line.value, np.ndarray) else data_of(line.value)
    if isinstance(line, Combine):
        return [item for weight, parts in line.terms for item in (*data_of(weight), *parts)]
    problem = problem_of(line.solver)
    values = [bc_value(bc) for bc in problem.dirichlet_bcs()]
    found = [item for expression in (problem.F, *values) for item in data_of(expression)]
    return [item for item in found if item is not problem.u_restrict]


def _initial(initial: Any) -> tuple[tuple[fd.Function, Any], ...]:
    if not isinstance(initial, Mapping | None):
        raise TypeError("initial must map Functions to expressions, such as {u_old: sin(pi * x)}.")
    pairs = []
    for target, value in (initial or {}).items():
        if not isinstance(target, fd.Function):
            raise TypeError(
                f"initial has the key {target!s:.60}, which is no Function. Use u or u.sub(i); a "
                "Constant starts from the value that it holds."
            )
        value = ufl.as_tensor(value) if isinstance(value, (list, tuple)) else ufl.as_ufl(value)
        if isinstance(value, ufl.classes.ConstantValue) and not value.ufl_shape:
            value = float(value)
        elif value.ufl_shape != target.ufl_shape:
            raise ValueError(
                f"The initial value of {label(target)} has shape {value.ufl_shape}, "
                f"but must have shape {target.ufl_shape}."
            )
        pairs.append((target, value))
    return tuple(pairs)


def read_loop(body: Any, steps: int, initial: Any) -> Loop:
    """Check a body, and remember the present values."""
    if not isinstance(body, Sequence):
        raise TypeError("body must be a list of the loop's lines, such as [solver, (u_old, u)].")
    lines: list[Line] = []
    functions = []
    for number, entry in enumerate(body):
        try:
            lines += _lines(entry, steps)
        except (ValueError, TypeError) as error:
            raise ValueError(f"Cannot follow entry {number} of the body: {error}.") from None
        if is_stepper(entry):
            functions.append(entry.u0)
        elif not isinstance(lines[-1], SetClock):
            functions.append(problem_of(entry).u if isinstance(lines[-1], Solve) else entry[0])
    if not any(isinstance(line, Solve) for line in lines):
        raise ValueError("The body has no solver, so there is nothing to reduce. Add it.")

    written = [item for line in lines for item in written_by(line)]
    start = {storage_of(item): owned(item).copy() for item in written}
    read = once_each(item for line in lines for item in _read_by(line))
    for number, entry in enumerate(body):
        if is_stepper(entry) and among(entry.t, read) and not among(entry.t, written):
            raise ValueError(
                f"The stepper in entry {number} of the body reads the time, {label(entry.t)}, "
                "which is never assigned. Add the entry (t, t + dt) after it."
            )
    shown = {storage_of(part) for function in functions for part in function.subfunctions}
    fixed = [f for f in read if not any(storage_of(p) in start for p in f.subfunctions)]
    digests = tuple((item, digest(item)) for item in fixed)
    hidden = frozenset(start) - shown
    return Loop(tuple(lines), steps, _initial(initial), tuple(functions), hidden, start, digests)
