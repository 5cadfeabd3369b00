"""Read a script, and refuse what no model of it could follow."""

import warnings

from firedrake_roc.backend.solvers import assembled_matrix
from firedrake_roc.exceptions import ROCWarning
from firedrake_roc.statement.expressions import among, data_of, label
from firedrake_roc.statement.given import Given
from firedrake_roc.statement.refusals import refuse
from firedrake_roc.statement.script import Script
from firedrake_roc.statement.suspicions import suspicions

_SCALE_A_TABLE = (
    "Give the plain numbers to a Constant of their own, and multiply by that: "
    "(sample, measured), (inflow, a * sample)."
)
_ASSEMBLE = "Use a LinearVariationalSolver, or assemble the matrix within a function."
_AVERAGE_NEAR_A_POINT = "Fix the point, or integrate against a narrow weight that moves."


def _check_arrays(script: Script) -> None:
    """Refuse an array that is held as numbers, if anything in it varies."""
    entries = script.loop.entries if script.loop else ()
    cases = [(entry.array, _SCALE_A_TABLE) for entry in entries if entry.array and entry.is_table]
    cases += [(o.point, _AVERAGE_NEAR_A_POINT) for o in script.outputs.values() if o.point]
    for array, remedy in cases:
        for item in array.data:
            if script.is_symbol(item) or script.layout.holds(item):
                raise refuse(f"{label(item)}, which varies, in {array.name}", remedy)


def _check_matrices(script: Script) -> None:
    """Refuse a matrix that was assembled once, if anything in it varies."""
    for entry in (entry for entry in script.loop.entries if entry.solver) if script.loop else ():
        if (matrix := assembled_matrix(entry.solver)) is not None:
            varying = [f for f in data_of(matrix) if script.is_symbol(f) or script.layout.holds(f)]
            if varying or script.shape:
                what = label(varying[0]) if varying else "the shape"
                raise refuse(f"{what}, which varies, in the matrix of {entry.name}", _ASSEMBLE)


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
        is_deferred = script.simulation and script.simulation.reads(coefficient)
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


def read_script(given: Given, warn: bool = False, earlier_slots: int = 0) -> Script:
    """Return a `Script` of these arguments, having checked it."""
    script = Script(given, warn, earlier_slots)
    for check in (_check_arrays, _check_matrices, _check_parameters, _check_shape):
        check(script)
    if warn and (loop := script.loop):
        simulation = script.simulation
        for text in simulation.suspicions() if simulation else suspicions(loop, script.comm):
            warnings.warn(text, ROCWarning, stacklevel=6)
    return script
