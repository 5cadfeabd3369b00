"""Truth runs of a loop: the user's own function or entries, with our program beside them."""

from bisect import bisect_left
from collections.abc import Callable, Generator
from contextlib import ExitStack, closing
from dataclasses import dataclass, field
from functools import partial
from time import perf_counter
from typing import Any

import firedrake as fd
import numpy as np

from firedrake_roc.backend import progress
from firedrake_roc.backend.arrays import storage_of, writable
from firedrake_roc.backend.solvers import absolute_tolerance, intercepted
from firedrake_roc.operations.solve import solve_with
from firedrake_roc.program.flow import START
from firedrake_roc.program.program import Line
from firedrake_roc.recording.function import ignore
from firedrake_roc.sampling.compiled import CompiledScript
from firedrake_roc.sampling.equation import Equation
from firedrake_roc.script.staleness import Watch
from firedrake_roc.statement.expressions import label
from firedrake_roc.truth.follower import Follower, shaken

# A solve follows another scheme than its form if it leaves this share of the residual of a solution
# that is a tenth off. Iterative solvers leave far less.
_UNSOLVED = 0.05
# It has done its work all the same if it leaves this share of its first residual: 10 ksp_rtol.
_REDUCED = 1e-4


@dataclass
class Pass:
    """What a truth run has done by the end of a step.

    Attributes
    ----------
    state, sizes
        The owned values of each slot, and the largest magnitude of each part on this rank so far.
    written
        By a line's position and by slot, the values that the pass wrote. Step 0 has the start too.
    seconds
        The time that the user's entries took.
    """

    step: int
    state: list[np.ndarray] = field(default_factory=list)
    sizes: Any = None
    written: dict[tuple[int, int], np.ndarray] = field(default_factory=dict)
    seconds: float = 0.0


def _run(line: Line, step: int) -> None:
    """Do what one of the user's lines does."""
    try:
        line.operation.run(step)
    except fd.ConvergenceError as error:
        raise fd.ConvergenceError(f"In step {step}: {' '.join(str(error).split())}") from None
    except (ValueError, TypeError, ArithmeticError) as error:
        if line.operation.is_iterative:  # it comes from the user's solver, or from a callback
            raise
        raise fd.ConvergenceError(f"In step {step}, {line.place} failed: {error}.") from None


class _Run:
    """One run, in which each of the user's lines is checked against its compiled operations."""

    def __init__(self, compiled: CompiledScript, mu: np.ndarray) -> None:
        script = self._script = compiled.script
        assert script.loop is not None
        self._equations, self._users = compiled.equations, script.loop.program
        script.assign(script.starting_values(mu))
        if script.shape:
            script.shape.check(script.space.describe(mu))
        for item in (*script.loop.changed, *script.layout.parts):
            writable(item)[...] = script.start[storage_of(item)]
        for operation in script.loop.initial:
            operation.run(0)
        script.derived.refresh()
        self._follower = Follower(compiled, mu)
        self._allowed = np.zeros((len(self._equations), 2))  # residuals: inside, and constrained
        self._begin(0)
        self._pass.written = {(START, k): values for k, values in enumerate(self._follower.state)}

    def _begin(self, step: int) -> None:
        self._pass, self._position = Pass(step), 0  # in the compiled pass
        self._following = 0.0  # seconds

    def set_inputs(self, inputs: np.ndarray) -> None:
        """Give the inputs their values for the next pass."""
        script, values = self._script, self._script.present_values()
        values[script.space.parameters.dimension : script.space.dimension] = inputs
        script.assign(values)
        self._follower.take_values()

    def start_clock(self) -> None:
        """Count the present pass's time from now."""
        self._started = perf_counter()

    def end_step(self) -> Pass:
        """Return the record of a pass, and begin the next."""
        seconds = perf_counter() - self._started
        done, following = self._pass, self._following
        if not self._users.most_visits:
            self.follow(len(self._users.at(done.step)))
        self._follower.end_step()
        done.state, done.sizes = list(self._follower.state), self._follower.sizes
        done.seconds = seconds - following
        self._begin(done.step + 1)
        return done

    def jump(self, first: int) -> None:
        """Go on at one of the lines of the user's pass."""
        lines = self._script.program.at(self._pass.step)
        self._position = bisect_left(lines, first, key=lambda line: line.origin)

    def _is_due(self, done: int) -> bool:
        """Return whether the next compiled line stands for one of so many of the user's."""
        lines = self._script.program.at(self._pass.step)
        return self._position < len(lines) and lines[self._position].origin < done

    def _follow_one(self) -> tuple[Equation, np.ndarray] | None:
        """Follow the next compiled line. If it is an equation, return that and its guess."""
        script, follower, position, solve = self._script, self._follower, self._position, None
        line = script.program.at(self._pass.step)[position]
        if (number := script.equation_of(line)) is None:
            follower.assign(self._pass.step, position)
        else:
            equation = self._equations[number]
            solve = equation, np.concatenate([follower.state[k] for k in equation.unknown])
            line.operation.take_result()
            follower.take(equation.unknown)
        for slot in script.slots_written(line):
            self._pass.written[position, slot] = follower.state[slot]
        if solve and solve[0].problem.solver and solve[0].problem.conditions:
            for slot, values in zip(solve[0].unknown, self._with_exact_conditions(solve[0])):
                self._pass.written[position, slot] = values
        self._position += 1
        return solve

    def _with_exact_conditions(self, equation: Equation) -> list[np.ndarray]:
        """Return a solve's result, by slot, with the Dirichlet values that do not read the state.

        Algebraic multigrid moves those a little. In a weak mode of the POD that noise would pass
        for a trace, whose condition would take the place of the mode's equation.
        """
        parts, dirichlet = [self._follower.state[k] for k in equation.unknown], equation.dirichlet
        vector, is_given = np.concatenate(parts), np.ones(len(dirichlet.indices), dtype=bool)
        for term in (term for term in dirichlet.terms if term.state):
            is_given &= term.region.counts == 0
        exact = equation.boundary_values(self._script.present_values())
        vector[dirichlet.indices[is_given]] = exact[is_given]
        return np.split(vector, np.cumsum([len(part) for part in parts])[:-1])

    def catch_up(self, done: int) -> None:
        """Follow the first lines of the user's pass, where only our own are left among those."""
        start = perf_counter()
        while self._is_due(done):
            self._follow_one()
        self._following += perf_counter() - start

    def follow(self, done: int, solver: Any = None) -> None:
        """Follow the first lines of the user's pass, which are `done`, and check their results.

        A line with inner solvers is followed only as far as the `solver` that it has just called.
        """
        if not (solver or self._is_due(done)):
            return
        step, start, solves = self._pass.step, perf_counter(), list[tuple]()
        line = self._users.at(step)[done - 1]
        has_inner_solvers = bool(line.operation.inner_solvers)
        while self._is_due(done) and not (has_inner_solvers and solves):
            solves += filter(None, [self._follow_one()])
        if has_inner_solvers and (solves[0][0].problem.solver if solves else None) is not solver:
            raise RuntimeError(
                f"In step {step}, {line.place} made other solves than firedrake_roc expected. If "
                "it is of a subclass, write what that adds as entries of their own."
            )
        vectors = [equation.dofs.read(equation.problem.parts) for equation, _ in solves]
        if not all(np.isfinite(e.dofs.maxima(v)).all() for (e, _), v in zip(solves, vectors)):
            raise fd.ConvergenceError(f"In step {step}: the solution is not finite.")
        self._follower.check(line.place, step)
        for (equation, guess), vector in zip(solves, vectors):
            self._check_solved(line, equation, guess, vector)
        self._following += perf_counter() - start

    def make_pass(self) -> None:
        """Run the operations of the user's pass, and follow each."""
        for done, line in enumerate(self._users.at(self._pass.step), 1):
            with ExitStack() as stack, np.errstate(all="ignore"):
                for solver in line.operation.inner_solvers:
                    stack.enter_context(intercepted(solver, partial(self._solve_within, done)))
                _run(line, self._pass.step)
            self.follow(done)

    def _solve_within(self, done: int, solver: Any, solve: Callable[[], Any]) -> None:
        solve_with(solver, solver.get_solution(), solve)
        self.follow(done, solver)

    def _check_solved(
        self, line: Line, equation: Equation, guess: np.ndarray, vector: np.ndarray
    ) -> None:
        """Raise unless the solver's result satisfies the equation that the model will solve."""
        dofs, free, follower = equation.dofs, equation.free, self._follower
        values = self._script.present_values()
        allowed = self._allowed[self._equations.index(equation)]

        def norms(at: np.ndarray) -> np.ndarray:
            residual = equation.residual(at, values)
            return np.array([dofs.norm(np.where(mask, residual, 0)) for mask in (free, ~free)])

        if ((left := norms(vector)) <= allowed).all():
            return
        # What is allowed only grows, so a run that settles is judged by its livelier steps.
        off = norms(vector * (1 + 0.1 * free * np.cos(dofs.order)))[0], 0.1 * dofs.norm(vector)
        np.fmax(allowed, _UNSOLVED * np.array(off), out=allowed)
        unsolved = ~(left <= allowed)
        if unsolved.any():  # then the solution may be zero, or at rest from the start
            solver = equation.problem.solver
            stop = np.fmax(_REDUCED * norms(guess), absolute_tolerance(solver) if solver else 0)
            for slot, nodal in enumerate(follower.state):
                follower.write(slot, shaken(nodal, slot))
            np.fmax(allowed, np.abs(norms(shaken(vector, 0)) - left), out=allowed)
            unsolved = ~(left <= np.fmax(allowed, stop))
        follower.restore()
        if unsolved.any() and equation.problem.form is None:
            raise RuntimeError(
                f"In step {self._pass.step}, {line.place} left other values in "
                f"{label(line.operation.target)} than its expression has at the nodes, by "
                f"{left[1]:.1e}. If that jumps between cells, project it, or interpolate into a "
                "discontinuous space."
            )
        if unsolved.any():
            k = int(unsolved.argmax())
            raise RuntimeError(
                f"In step {self._pass.step}, {line.place} left a residual of {left[k]:.1e} in the "
                f"{('equations', 'Dirichlet values')[k]} of {label(equation.problem.u)}, so its "
                "form does not describe what it computes. Check for constant_jacobian=True or a "
                "lag with a Jacobian that changes, an inexact J or preconditioner with ksponly or "
                "preonly, loose tolerances, and callbacks."
            )


class TruthRunner:
    """Runs the full loop. The caller must have borrowed the script's state."""

    def __init__(self, compiled: CompiledScript, watch: Watch) -> None:
        self._compiled, self._watch = compiled, watch

    def run(
        self, mu: np.ndarray, signals: np.ndarray, take_hidden: Callable[[Pass], None] = ignore
    ) -> Generator[Pass, None, None]:
        """Yield step 0, and then each pass. `signals` has the inputs of each.

        A pass that ends within a call of the function cannot be yielded, and goes to `take_hidden`.
        """
        run = _Run(self._compiled, mu)

        def go_on(step: int) -> None:
            if step:
                progress.tick(f"truth run: step {step} of {self._compiled.script.steps}")
            if signals[step:].size:
                run.set_inputs(signals[step])
            run.start_clock()

        def on_hidden_step(step: int) -> None:
            take_hidden(run.end_step())
            go_on(step)

        with closing(self._passes(run, on_hidden_step)) as passes:
            run.start_clock()
            for step in passes:
                done = run.end_step()
                self._watch.check_after_solve()
                yield done
                go_on(step)

    def _passes(
        self, run: _Run, on_hidden_step: Callable[[int], None]
    ) -> Generator[int, None, None]:
        """Run the function, if there is one, and the program's operations for the other steps."""
        script = self._compiled.script
        assert script.loop is not None
        function = script.function
        yield from (
            function.run(run.catch_up, run.follow, on_hidden_step, run.jump) if function else [0]
        )
        first = script.loop.steps + 1 if script.function else 1
        with ExitStack() as stack:
            for operation in script.loop.program.operations if first <= script.steps else ():
                stack.enter_context(operation.borrowed())
            for step in range(first, script.steps + 1):
                run.make_pass()
                yield step
