"""Which operation each entry of a `TimeLoop` stands for."""

from typing import Any

import firedrake as fd
import numpy as np
import ufl

from firedrake_roc.backend.arrays import holds_values
from firedrake_roc.backend.calls import is_projector
from firedrake_roc.backend.solvers import problem_of
from firedrake_roc.operations.advance import Advance
from firedrake_roc.operations.assign import assignment
from firedrake_roc.operations.calls import projected
from firedrake_roc.operations.evaluate import Evaluate
from firedrake_roc.operations.interpolate import ApplyCondition
from firedrake_roc.operations.operation import Operation, is_symbolic
from firedrake_roc.operations.solve import LinearSolve, Solve
from firedrake_roc.operations.table import Table
from firedrake_roc.statement.arrays import GivenArray, as_expression
from firedrake_roc.statement.expressions import is_uniform
from firedrake_roc.statement.irksome import is_stepper


def _from_array(target: Any, array: GivenArray, steps: int) -> Operation:
    shape = target.ufl_shape
    if array.entries.shape not in (shape, (steps, *shape)):
        raise ValueError(
            f"its table has shape {array.entries.shape}. Give a value for each pass: "
            f"{(steps, *shape)}"
        )
    if not (array.data or np.isfinite(array.numbers()).all()):
        raise ValueError("its numbers are not all finite. Fill the gaps")
    if array.entries.shape == shape:
        return Evaluate(target, as_expression(array.entries), array=array)
    return Table(target, array.numbers().reshape(steps, -1), array=array)


def _from_pair(target: Any, value: Any, place: str, steps: int) -> Operation:
    if isinstance(target, fd.DirichletBC):
        target, value = value, target
    if callable(value) and not is_symbolic(value):
        raise ValueError(
            "it is a callable, whose work cannot be seen. Give the solver itself, a pair of a "
            "target and an expression, or a Constant and a table of the values in each pass. Or "
            "give ROCReducer your whole loop as a function"
        )
    if isinstance(target, fd.Cofunction) or (
        isinstance(target, fd.Function) and isinstance(value, ufl.Interpolate)
    ):
        return assignment(target, value)
    if not holds_values(target) or isinstance(value, ufl.BaseForm):
        raise ValueError(
            "it is no solver, problem, Projector, Irksome stepper, or pair of a Function or a "
            "Constant and its new value. Write each line of the loop as one of these"
        )
    if isinstance(value, fd.DirichletBC):
        return ApplyCondition(target, value)
    if is_uniform(target) and not is_symbolic(value):
        return _from_array(target, GivenArray(f"the array in {place}", value), steps)
    return assignment(target, value)


def operation_of(entry: Any, place: str, steps: int) -> Operation:
    """Return an entry's operation, or raise ValueError with the cause."""
    if isinstance(entry, fd.LinearSolver):
        raise ValueError("a LinearSolver needs its solution and its load, as in (solver, x, b)")
    if isinstance(entry, (fd.NonlinearVariationalSolver, fd.NonlinearVariationalProblem)):
        return Solve(problem_of(entry).u, entry)
    if is_stepper(entry):
        return Advance(getattr(entry, "u0", None), entry)
    if is_projector(entry):
        call = projected(entry)
        return call.operation(call.target)
    parts: Any = entry if type(entry) in (tuple, list) else ()
    if len(parts) == 3 and isinstance(parts[0], fd.LinearSolver):
        solver, x, b = parts
        if not (isinstance(x, fd.Function) and isinstance(b, fd.Cofunction)):
            raise ValueError("a LinearSolver takes a Function and a Cofunction: (solver, x, b)")
        return LinearSolve(x, solver, b)
    target, value = parts if len(parts) == 2 else (None, entry)
    return _from_pair(target, value, place, steps)
