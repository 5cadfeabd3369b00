"""The solver that the truth solves use."""

from typing import Any

import firedrake as fd
from pyadjoint import stop_annotating

_NO_BOUNDS = (
    "ROCReducer does not support bounds (snes_type vinewtonrsls or vinewtonssls), since the "
    "residual is not zero where they are active. Use a penalty term instead."
)


def make_solver(given: Any, parameters: Any, options: dict) -> fd.NonlinearVariationalSolver:
    """Return the user's solver, or a new one for the user's problem."""
    options = options | ({} if parameters is None else {"solver_parameters": parameters})
    if "bounds" in options:
        raise NotImplementedError(_NO_BOUNDS)
    if isinstance(given, fd.NonlinearVariationalSolver):
        if options:
            raise TypeError(
                f"A solver is used as configured, so {', '.join(options)} would be ignored. "
                "Pass that to the solver, or pass the problem in its place."
            )
        solver = given
    else:
        linear = isinstance(given, fd.LinearVariationalProblem)
        kind = fd.LinearVariationalSolver if linear else fd.NonlinearVariationalSolver
        with stop_annotating():
            solver = kind(given, **options)
    if solver.snes.getType().startswith("vi"):
        raise NotImplementedError(_NO_BOUNDS)
    return solver
