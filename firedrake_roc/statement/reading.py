"""Read a solver's problem into its normal form."""

from collections.abc import Callable, Sequence
from dataclasses import replace
from typing import Any

import firedrake as fd
import numpy as np
import ufl
from ufl.algorithms import expand_derivatives

from firedrake_roc.backend.conditions import bc_marks, bc_path, bc_value
from firedrake_roc.backend.dofs import Dofs
from firedrake_roc.backend.solvers import problem_of
from firedrake_roc.statement.expressions import among, data_of, summands
from firedrake_roc.statement.one_step import one_step, takes_one_step
from firedrake_roc.statement.problem import Condition, Problem
from firedrake_roc.statement.refusals import check_form, check_problem, refuse


def _unrestricted(problem: Any) -> Any:
    """Undo ``restrict=True``, which changes the space and nothing else."""
    F, test = problem.F, fd.TestFunction(problem.u.function_space())
    if not problem.restrict:
        return F
    if isinstance(F, ufl.Interpolate):
        return ufl.replace(F.argument_slots()[0], {problem.u_restrict: problem.u})
    if isinstance(F, ufl.FormSum):
        parts = [
            p.argument_slots()[0] if isinstance(p, ufl.Interpolate) else p for p in F.components()
        ]
        return ufl.replace(ufl.FormSum(*zip(parts, F.weights())), {problem.u_restrict: problem.u})
    return ufl.replace(F, {problem.u_restrict: problem.u, F.arguments()[0]: test})


def _split_residual(problem: Any, mesh: Any) -> tuple[Any, list]:
    """Return the integrals over the mesh, and the loads."""
    forms, loads = [], []
    for weight, part in summands(_unrestricted(problem)):
        if isinstance(part, fd.slate.TensorBase):
            check_form(part, mesh, "the residual")
        pieces = [part]
        if isinstance(part, ufl.Form):
            here = [i for i in part.integrals() if i.ufl_domain() is mesh]
            elsewhere = [i for i in part.integrals() if i.ufl_domain() is not mesh]
            forms += [ufl.Form(here) if weight == 1 else weight * ufl.Form(here)] * bool(here)
            pieces = [ufl.Form([integral]) for integral in elsewhere]
        for piece in pieces:
            if among(problem.u, data_of(piece)):
                check_form(piece, mesh, "the residual")
            loads.append((ufl.as_ufl(weight), piece))
    if not forms or problem.u not in expand_derivatives(sum(forms)).coefficients():
        raise ValueError("The residual does not depend on u. Write the form in terms of it.")
    return sum(forms), loads


def _conditions(
    result: Problem, bcs: Sequence, rewrite: Callable, in_loop: bool
) -> list[Condition]:
    u, dofs, parts, conditions = result.u, result.dofs, result.parts, []
    held = np.zeros(dofs.size, dtype=bool)
    for bc in bcs:
        path, rows = bc_path(bc), dofs.read(bc_marks(bc, u.function_space())) != 0
        index, component = (path[0], path[1:]) if len(parts) > 1 else (0, path)
        name, value = f"the DirichletBC on {bc.sub_domain}", rewrite(bc_value(bc))
        condition = Condition(index, component, rows, value, name)
        held &= ~rows
        if among(u, data_of(value)) and in_loop:
            result.previous = u.copy(deepcopy=True) if result.previous is None else result.previous
            condition = replace(condition, value=ufl.replace(value, {u: result.previous}))
        elif among(u, data_of(value)):
            kept = u.copy(deepcopy=True)
            dofs.write(np.sin(dofs.order), kept)
            twin = ufl.replace(value, {u: kept})
            gap = (condition.applied(parts, dofs, twin) - dofs.read(kept)) * rows
            if dofs.maxima(gap).max() > 1e-10:
                raise refuse(f"a value of {name} that changes with each solve", "Copy the data.")
            held |= rows
            condition = replace(condition, value=twin)
            kept.assign(u)
        conditions.append(condition)
    result.held = held if dofs.comm.allreduce(held.sum()) else None
    return conditions


def read_problem(solver: Any, rewrite: Callable[[Any], Any], in_loop: bool) -> Problem:
    """Return a solver's problem as it is now. `rewrite` normalises forms and expressions."""
    problem = problem_of(solver)
    check_problem(problem)
    u, space = problem.u, problem.u.function_space()
    mesh = space[0].mesh()
    if len({field.mesh() for field in space}) > 1:
        raise refuse("more than one mesh in the solution's space", "Solve on one mesh.")
    form, loads = _split_residual(problem, mesh)
    form = rewrite(form)
    check_form(form, mesh, "the residual")
    if form.arguments()[0].function_space() != space:
        raise refuse("a test space other than the solution's", "Use TestFunction(V).")
    options = dict(problem.form_compiler_parameters or {})
    result = Problem(u.subfunctions, Dofs(space), [], u, solver, form, loads, options)
    result.conditions = _conditions(result, problem.bcs, rewrite, in_loop)
    if takes_one_step(result, in_loop):
        result.previous = u.copy(deepcopy=True) if result.previous is None else result.previous
        result.form = one_step(result, rewrite)
    return result
