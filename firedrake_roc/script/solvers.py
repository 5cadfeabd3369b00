"""The solvers that the truth solves use."""

from collections.abc import Mapping
from dataclasses import replace
from typing import Any

import firedrake as fd
from pyadjoint import stop_annotating

from firedrake_roc.backend.solvers import problem_of
from firedrake_roc.operations.solve import Solve
from firedrake_roc.program.program import Program
from firedrake_roc.statement.expressions import once_each
from firedrake_roc.statement.refusals import blaming, check_problem

_NO_BOUNDS = (
    "ROCReducer does not support bounds (snes_type vinewtonrsls or vinewtonssls), since the "
    "residual is not zero where they are active. Use a penalty term instead."
)


def _solver(given: Any, options: Mapping[str, Any]) -> fd.NonlinearVariationalSolver:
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


def with_solvers(program: Program, options: Mapping[str, Any]) -> Program:
    """Return a program with a solver in place of each problem. The user's own solvers stay."""
    solves = [line for line in program.expanded().lines if isinstance(line.operation, Solve)]
    given = once_each(line.operation.solver for line in solves)
    if "bounds" in options:
        raise NotImplementedError(_NO_BOUNDS)
    if options and all(isinstance(each, fd.NonlinearVariationalSolver) for each in given):
        raise TypeError(
            f"A solver is used as configured, so {', '.join(options)} would be ignored. "
            "Pass that to the solver, or pass the problem in its place."
        )
    solvers: dict[int, Any] = {}
    for line in (line for line in solves if line.operation.identity not in solvers):
        with blaming(line.place):
            solvers[line.operation.identity] = _solver(line.operation.solver, options)

    def with_solver(operation: Any) -> list:
        if isinstance(operation, Solve) and solvers[operation.identity] is not operation.solver:
            return [replace(operation, solver=solvers[operation.identity])]
        return [operation]

    return program.rewritten(with_solver)
