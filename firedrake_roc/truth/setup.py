"""The solvers that the truth solves use."""

from collections.abc import Sequence
from dataclasses import replace
from typing import Any

import firedrake as fd
from pyadjoint import stop_annotating

from firedrake_roc.backend.solvers import problem_of
from firedrake_roc.statement.expressions import once_each
from firedrake_roc.statement.lines import Line, Solve
from firedrake_roc.statement.refusals import check_problem

_NO_BOUNDS = (
    "ROCReducer does not support bounds (snes_type vinewtonrsls or vinewtonssls), since the "
    "residual is not zero where they are active. Use a penalty term instead."
)


def _solver(given: Any, options: dict) -> fd.NonlinearVariationalSolver:
    check_problem(problem_of(given))
    solver = given
    if not isinstance(given, fd.NonlinearVariationalSolver):
        linear = isinstance(given, fd.LinearVariationalProblem)
        kind = fd.LinearVariationalSolver if linear else fd.NonlinearVariationalSolver
        with stop_annotating():
            solver = kind(given, **options)
    if solver.snes.getType().startswith("vi"):
        raise NotImplementedError(_NO_BOUNDS)
    return solver


def with_solvers(lines: Sequence[Line], parameters: Any, options: dict) -> tuple[Line, ...]:
    """Return the lines with a solver for each problem. The user's own solvers stay."""
    options = options | ({} if parameters is None else {"solver_parameters": parameters})
    if "bounds" in options:
        raise NotImplementedError(_NO_BOUNDS)
    given = once_each(line.solver for line in lines if isinstance(line, Solve))
    if options and all(isinstance(entry, fd.NonlinearVariationalSolver) for entry in given):
        raise TypeError(
            f"A solver is used as configured, so {', '.join(options)} would be ignored. "
            "Pass that to the solver, or pass the problem in its place."
        )
    solvers = {id(entry): _solver(entry, options) for entry in given}
    return tuple(
        replace(line, solver=solvers[id(line.solver)]) if isinstance(line, Solve) else line
        for line in lines
    )
