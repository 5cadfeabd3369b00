"""Read a script, and refuse what no model of it could follow."""

import warnings

from firedrake_roc.backend.solvers import assembled_matrix
from firedrake_roc.exceptions import ROCWarning
from firedrake_roc.operations.operation import variables_of
from firedrake_roc.operations.solve import LinearSolve, Solve
from firedrake_roc.operations.table import Table
from firedrake_roc.program import body
from firedrake_roc.program.conventions import PRESENT, Conventions
from firedrake_roc.program.flow import Flow
from firedrake_roc.program.program import Line
from firedrake_roc.recording import checks
from firedrake_roc.script.given import Given
from firedrake_roc.script.script import Script
from firedrake_roc.statement.expressions import among, data_of, label
from firedrake_roc.statement.refusals import refuse

_SCALE_A_TABLE = (
    "Give the plain numbers to a Constant of their own, and multiply by that: "
    "(sample, measured), (inflow, a * sample)."
)
_ASSEMBLE = "Use a LinearVariationalSolver, or assemble the matrix within a function."
_AVERAGE_NEAR_A_POINT = "Fix the point, or integrate against a narrow weight that moves."


def _check_arrays(script: Script) -> None:
    """Refuse an array that is held as numbers, if anything in it varies."""
    tables = (each for each in script.program.operations if isinstance(each, Table))
    cases = [(table.array, _SCALE_A_TABLE) for table in tables if table.array]
    cases += [(o.point, _AVERAGE_NEAR_A_POINT) for o in script.outputs.values() if o.point]
    for array, remedy in cases:
        for item in array.data:
            if script.is_symbol(item) or script.layout.holds(item):
                raise refuse(f"{label(item)}, which varies, in {array.name}", remedy)


def _check_matrices(script: Script) -> None:
    """Refuse a matrix that was assembled once, if anything in it varies."""
    for line in script.loop.program.lines if script.loop else ():
        is_solve = isinstance(line.operation, (Solve, LinearSolve))
        if is_solve and (matrix := assembled_matrix(line.operation.solver)) is not None:
            varying = [f for f in data_of(matrix) if script.is_symbol(f) or script.layout.holds(f)]
            if varying or script.shape:
                what = label(varying[0]) if varying else "the shape"
                raise refuse(f"{what}, which varies, in the matrix of {line.place}", _ASSEMBLE)


def _check_parameters(script: Script) -> None:
    """Refuse a parameter or an input that is written, or never read."""
    read = set(map(id, script.data))
    for name, coefficient in zip(script.space.names, script.parameters):
        what = "input" if among(coefficient, script.inputs) else "parameter"
        if among(coefficient, script.clocks) or script.layout.holds(coefficient):
            raise ValueError(
                f"The {what} {name!r} is assigned or solved for. Give the loop a Constant "
                f"of its own, and assign it an expression of the {what}."
            )
        is_deferred = (
            script.plain or script.function and script.function.recorded.reads(coefficient)
        )
        if not (is_deferred or id(coefficient) in read):
            raise ValueError(
                f"The {what} {name!r} appears nowhere in the form, the boundary conditions "
                "or the outputs. Its value was probably frozen by interpolate(), project(), "
                "float() or Constant(2 * mu). Use the expression itself in their place."
            )


def _check_shape(script: Script) -> None:
    for item in script.derived.data_of(script.shape.expression) if script.shape else ():
        if script.layout.holds(item) or among(item, script.clocks + script.inputs):
            raise refuse(f"coordinates that move with {label(item)}", "Keep the shape fixed.")
    for problem in script.problems:
        if script.shape and problem.solver:
            script.shape.check_solver(problem.solver)


def _check_progress(script: Script) -> None:
    """Refuse a `TimeLoop` in which nothing is carried from one pass to the next."""
    program = script.program
    if script.function or len(program.passes) != 2 or script.clocks:
        return

    def reads(line: Line) -> set[int]:
        if (number := script.equation_of(line)) is None:
            return set(line.reads)
        return {*variables_of(script.reads(script.problems[number].expressions))} - {*line.writes}

    if not (flow := Flow(program.at(1), reads=reads)).read_at_start & flow.written:
        raise ValueError(
            "Each pass of this loop gives the same, since what its solvers read is never "
            "assigned. Add the entries that carry the state on, such as (u_old, u)."
        )


def _suspicions(script: Script) -> list[str]:
    if script.function:
        function = script.function.recorded
        return list(checks.suspicions(function.liveness, function.left))
    return body.suspicions(script.loop, script.comm) if script.loop else []


def read_script(
    given: Given,
    warn: bool = False,
    conventions: Conventions = PRESENT,
    held_inputs: tuple[float, ...] | None = None,
) -> Script:
    """Return a `Script` of these arguments, having checked it."""
    script = Script(given, warn, conventions, held_inputs or given.held_inputs)
    for check in (_check_progress, _check_arrays, _check_matrices, _check_parameters, _check_shape):
        check(script)
    for text in _suspicions(script) if warn else ():
        warnings.warn(text, ROCWarning, stacklevel=6)
    return script
