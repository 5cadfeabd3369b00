"""Solvers whose result depends on the u that they find, as when ``L`` of ``a == L`` reads u."""

from typing import TYPE_CHECKING, Any

import firedrake as fd
import numpy as np
import ufl
from ufl.algorithms import expand_derivatives

from firedrake_roc.backend.elements import is_pointwise
from firedrake_roc.backend.solvers import applies_conditions_first, problem_of
from firedrake_roc.statement.expressions import among, components, data_of, shaped

if TYPE_CHECKING:
    from firedrake_roc.statement.problem import Problem


def takes_one_step(problem: "Problem", in_loop: bool) -> bool:
    """Return whether the solver takes one Newton step on a form that this does not solve."""
    given = problem_of(problem.solver)
    if problem.solver.snes.getType() != "ksponly" or not isinstance(given.J, ufl.Form):
        return False
    u, linear = given.u_restrict, isinstance(given, fd.LinearVariationalProblem)
    if u in expand_derivatives(given.J).coefficients():
        return linear or in_loop
    reading = [i for i in problem.form.integrals() if among(given.u, data_of(i.integrand()))]
    return linear and len(reading) > len(fd.action(given.J, u).integrals())


def _start(problem: "Problem") -> Any:
    """Return where the step starts: at `previous`, once the Dirichlet values are put in."""
    if not (problem.conditions and applies_conditions_first(problem.solver)):
        return problem.previous
    dofs, entries = problem.dofs, []
    fields = fd.split(problem.previous) if len(problem.parts) > 1 else [problem.previous]
    for k, (space, before) in enumerate(zip(dofs.fields, fields)):
        taken, changes = np.zeros(dofs.size, dtype=bool), []
        for condition in problem.conditions[::-1] if is_pointwise(space) else ():
            if condition.field == k:
                marks = fd.Function(problem.u.function_space())
                dofs.write(condition.rows & ~taken, marks)
                taken, wanted = taken | condition.rows, ufl.as_ufl(condition.value)
                values = components(wanted) * (1 if wanted.ufl_shape else space.value_size)
                triples = zip(components(marks.subfunctions[k]), values, components(before))
                changes.append(shaped([m * (g - u) for m, g, u in triples], before.ufl_shape))
        change = fd.interpolate(sum(changes[1:], changes[0]), space.collapse()) if changes else None
        entries += components(before if change is None else before + change)
    return shaped(entries, problem.u.ufl_shape)


def one_step(problem: "Problem", rewrite: Any) -> ufl.Form:
    """Return the linear equation of that step."""
    given, u, start = problem_of(problem.solver), problem.u, rewrite(_start(problem))
    test, trial = given.J.arguments()
    change = {given.u_restrict: start, test: problem.form.arguments()[0], trial: u - start}
    step = ufl.replace(expand_derivatives(given.J), change)
    return rewrite(ufl.replace(expand_derivatives(problem.form), {u: start}) + step)
