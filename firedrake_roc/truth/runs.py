"""Truth runs of a time loop: the user's own lines, with the user's own solvers."""

from collections.abc import Callable, Iterator

import firedrake as fd
import numpy as np

from firedrake_roc.backend.solvers import forget_jacobian, remove_nullspace, run_solver
from firedrake_roc.sampling.compiled import CompiledScript
from firedrake_roc.sampling.equation import Equation
from firedrake_roc.statement.lines import SetClock
from firedrake_roc.statement.staleness import Watch

# A solve that leaves this much of its first residual follows another scheme than its form.
_UNSOLVED = 0.05


class TruthRunner:
    """Runs the full loop. The caller must have borrowed the script's state.

    Attributes
    ----------
    on_step
        Called after each pass, with its number.
    """

    def __init__(self, compiled: CompiledScript, watch: Watch) -> None:
        self._script, self._equations, self._watch = compiled.script, compiled.equations, watch
        self.on_step: Callable[[int], None] = lambda step: None

    def _start(self, mu: np.ndarray) -> None:
        script = self._script
        values = script.starting_values(mu)
        script.assign(values)
        if script.shape:
            script.shape.check(script.space.describe(mu))
        for part in (part for slot in script.layout.slots for part in slot.parts):
            part.zero()
        script.derived.refresh()
        for problem in script.problems[: script.first]:
            vector = np.zeros(problem.dofs.size)
            for condition in problem.conditions:
                given = condition.applied(problem.parts, problem.dofs, condition.value)
                vector[condition.rows] = given[condition.rows]
            problem.dofs.write(vector, problem.parts)

    def _solve(self, equation: Equation, step: int, check: bool) -> None:
        problem, dofs = equation.problem, equation.dofs
        try:
            run_solver(problem.solver)
        except fd.ConvergenceError as error:
            raise fd.ConvergenceError(f"In step {step}: {' '.join(str(error).split())}") from None
        remove_nullspace(problem.solver, problem.u)
        vector = dofs.read(problem.u)
        if not np.isfinite(dofs.norm(vector)):
            raise fd.ConvergenceError(f"In step {step}: the solution is not finite.")
        if not check:
            return
        values = self._script.present_values()
        # Compared with the residual of a solution that is a tenth off.
        off, left = (dofs.norm(equation.residual(f * vector, values)) for f in (1.1, 1))
        if left > _UNSOLVED * off:
            raise RuntimeError(
                f"In step {step}, the solver for {problem.u.name()!r} left a residual of "
                f"{left:.1e}, so its form does not describe what it computes. Check for "
                "constant_jacobian=True with a Jacobian that changes, an inexact J or "
                "preconditioner with ksponly or preonly, and callbacks."
            )

    def run(self, mu: np.ndarray) -> Iterator[tuple[int, int]]:
        """Yield the step and the line that have just been run. The start is (0, -1)."""
        script = self._script
        solvers = [problem.solver for problem in script.problems[script.first :]]
        try:
            self._start(mu)
            for solver in solvers:
                forget_jacobian(solver)
            yield 0, -1
            for step in range(1, script.steps + 1):
                check = step in (2, script.steps)
                for number, line in enumerate(script.lines):
                    if isinstance(line, int):
                        self._solve(self._equations[line], step, check)
                    elif isinstance(line, SetClock):
                        line.run(step)
                    else:
                        line.run()
                    yield step, number
                if check:
                    self._watch.check_after_solve()
                self.on_step(step)
        finally:
            for solver in solvers:
                forget_jacobian(solver)
