"""Which operation each of Firedrake's methods stands for.

Each function here takes a method's arguments. It returns what the call is about to do, or None if
the calls within the method are the lines.
"""

import copy
import operator
from collections.abc import Callable
from functools import partial
from typing import Any, NamedTuple

import firedrake as fd
import numpy as np
import ufl

from firedrake_roc.backend import calls
from firedrake_roc.backend.conditions import copies_of, with_value
from firedrake_roc.backend.solvers import problem_of
from firedrake_roc.operations.assemble import Assemble
from firedrake_roc.operations.assign import Assign, Shift, assignment
from firedrake_roc.operations.integrate import Integrate
from firedrake_roc.operations.interpolate import ApplyCondition, Interpolate
from firedrake_roc.operations.operation import Operation
from firedrake_roc.operations.project import Project
from firedrake_roc.operations.solve import solving
from firedrake_roc.operations.unsupported import Unsupported, UnsupportedSolve
from firedrake_roc.statement.sums import plain_weight


class Write(NamedTuple):
    """A call that writes a Function, a Cofunction or a Constant."""

    target: Any  # None if the call makes it
    operation: Callable[[Any], Operation]  # given the target


class Measurement(NamedTuple):
    """A call that returns a number."""

    operation: Callable[[fd.Constant], Operation]  # given a Constant to hold that


class MatrixAssembly(NamedTuple):
    """A call that assembles a 2-form."""

    matrix: Any  # None if the call makes it
    form: Any


def _write(target: Any, kind: Callable[..., Operation], *definition: Any) -> Write:
    return Write(target, lambda made: kind(made, *definition))


def _unsupported(target: Any, what: str, *operands: Any) -> Write:
    return _write(target, Unsupported, what, operands)


def _made(self: Any, space: Any, val: Any = None, *_: Any, **__: Any) -> Write | None:
    if val is None:
        if isinstance(space, fd.Cofunction):  # it takes the values of a copy
            return None
        return _write(None, assignment, space if isinstance(space, fd.Function) else 0)
    if calls.is_view(val):
        return None
    if isinstance(self, fd.Function) and space.ufl_element().family() == "Real":
        return _write(None, assignment, val)
    return _unsupported(None, "values from an array")


def _copied(self: Any, deepcopy: bool | None = None) -> Write | None:
    is_deep = isinstance(self, fd.Cofunction) if deepcopy is None else deepcopy
    return _write(None, assignment, self) if is_deep else None


def _assigned(self: Any, expr: Any, subset: Any = None, *_: Any, **__: Any) -> Write:
    if subset is None:
        return _write(self, assignment, expr)
    if isinstance(self, fd.Cofunction):
        return _unsupported(self, "an assignment to a subset of a Cofunction", self, expr)
    return _write(self, Assign, expr, subset)


def _updated(update: Callable[[Any, Any], Any], self: Any, expr: Any) -> Write:
    try:
        value = update(self, expr)
    except (TypeError, ValueError):
        value = None
    if isinstance(value, (ufl.classes.Expr, ufl.FormSum, fd.Cofunction)):
        return _write(self, assignment, value)
    return _unsupported(self, "this update in place", self, expr)


def _added(sign: int, self: Any, expr: Any) -> Write:
    is_scalar = np.isscalar(expr) or getattr(expr, "ufl_shape", None) == ()
    if is_scalar and isinstance(self, fd.Function) and self.ufl_shape:
        return _write(self, Shift, plain_weight(sign * expr))
    return _updated(operator.add if sign > 0 else operator.sub, self, expr)


def _solved(self: Any, bounds: Any = None) -> Write:
    u = self.get_solution()
    if bounds is not None:
        return _write(u, UnsupportedSolve, "bounds", (problem_of(self).F, *bounds))
    return Write(u, partial(solving, self))


def projected(projector: Any) -> Write:
    """Return what ``projector.project()`` does."""
    target, source = projector.target, projector.source
    if isinstance(projector, calls.BasicProjector):
        options = dict(projector.form_compiler_parameters or {})
        project = partial(
            Project, projector=projector, solver_parameters=projector.solver_parameters
        )
        return _write(target, project, source, copies_of(projector.bcs), options)
    if isinstance(projector, calls.ProjectorBase):
        return _unsupported(target, "a projection from another mesh", source)
    return _write(target, assignment, source)


def _interpolated(tensor: Any, given: Any, bcs: Any) -> Write:
    options, operands = given.options, (given,) if tensor is None else (given, tensor)
    if bcs or options.subset is not None or options.access not in (None, fd.WRITE):
        return _unsupported(tensor, "an interpolation with a subset, access or bcs", *operands)
    return Write(tensor, partial(_interpolation_into, given))


def _interpolation_into(given: Any, target: Any) -> Operation:
    return (Assemble if isinstance(target, fd.Cofunction) else Interpolate)(target, given)


def _by_interpolator(self: Any, tensor: Any = None, bcs: Any = None, *_: Any, **__: Any) -> Any:
    return _interpolated(tensor, self.ufl_interpolate, bcs) if self.rank == 1 else calls.QUIET


def _assembled(self: Any, tensor: Any = None, current_state: Any = None) -> Any:
    form, bcs, options, is_diagonal, is_plain = calls.assembly_of(self)
    arguments = form.arguments()
    if not arguments:
        is_integral = isinstance(form, ufl.Form) and not form.empty()
        return Measurement(lambda c: Integrate(c, form, options)) if is_integral else calls.QUIET
    if len(arguments) == 2 and not is_diagonal:
        return MatrixAssembly(tensor, form)
    if isinstance(form, ufl.Interpolate) and isinstance(arguments[0], ufl.Coargument):
        return _interpolated(tensor, form, bcs)
    if isinstance(form, fd.slate.TensorBase):
        return _unsupported(tensor, "a Slate tensor", *form.coefficients(), *form.constants())
    if is_diagonal or not is_plain:
        return _unsupported(tensor, "these options of assemble", form)
    return Write(tensor, partial(_assembly_into, form, bcs, options))


def _assembly_into(form: Any, bcs: tuple, options: dict, target: Any) -> Operation:
    if isinstance(target, fd.Cofunction):
        return Assemble(target, form, bcs, options)
    return Unsupported(target, "assembling into a Function what is no interpolation", (form,))


def _applied(self: Any, r: Any, u: Any = None) -> Write:
    if u is not None:
        return _unsupported(r, "bc.apply with a state", r, u, copy.copy(self))
    if isinstance(r, fd.Cofunction):
        return _unsupported(r, "bc.apply on a Cofunction", r, copy.copy(self))
    return _write(r, ApplyCondition, copy.copy(self))


def _zeroed(self: Any, r: Any) -> Write:
    if isinstance(r, fd.Cofunction):
        return _write(r, Assemble, r, (copy.copy(self),))
    return _write(r, ApplyCondition, with_value(self, 0))


def _quiet(*_: Any, **__: Any) -> Any:
    return calls.QUIET


_VECTOR_METHODS = {
    "__init__": _made,
    "copy": _copied,
    "assign": _assigned,
    "__iadd__": partial(_added, 1),
    "__isub__": partial(_added, -1),
    "__imul__": partial(_updated, lambda a, b: b * a),
}
METHODS: dict[type, dict[str, Any]] = {
    fd.Function: _VECTOR_METHODS | {"__itruediv__": partial(_updated, operator.truediv)},
    fd.Cofunction: _VECTOR_METHODS,
    fd.Constant: {
        "__init__": lambda self, value, *_, **__: _write(None, assignment, value),
        "assign": lambda self, value: _write(self, assignment, value),
    },
    fd.NonlinearVariationalSolver: {"solve": _solved},
    calls.ProjectorBase: {"project": projected},
    calls.BaseFormAssembler: {"assemble": _assembled},
    calls.ParloopFormAssembler: {"assemble": _assembled},
    calls.MatrixFreeAssembler: {"assemble": _quiet},
    fd.interpolation.Interpolator: {"assemble": _by_interpolator},
    fd.DirichletBC: {"apply": _applied},
    fd.bcs.BCBase: {"zero": _zeroed},
    fd.VTKFile: {"write": _quiet},
    fd.CheckpointFile: {
        "save_function": _quiet,
        "load_function": lambda *_, **__: _unsupported(None, "values from a file"),
    },
}
