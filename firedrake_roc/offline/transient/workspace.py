"""The workspace of a time loop."""

from collections.abc import Iterable
from dataclasses import replace
from typing import Any

import firedrake as fd
import numpy as np

from firedrake_roc.backend.arrays import storage_of
from firedrake_roc.backend.parallel import reduced, shared_out
from firedrake_roc.offline import methods
from firedrake_roc.offline.goal import IN_SPAN, REACHED_SIZE, Goal
from firedrake_roc.offline.scaling import Scaling
from firedrake_roc.offline.transient import errors
from firedrake_roc.offline.transient.enrichment import built, enrich, levels, size_for
from firedrake_roc.offline.transient.recording import Schedule, record
from firedrake_roc.offline.transient.replay import clocks_after, exact_rows
from firedrake_roc.offline.validation import WorstErrors, engines_by_size, naming_failure
from firedrake_roc.offline.workspace import Audit, Enrichment, Workspace
from firedrake_roc.online.data import SOLVE, ReducedEquation, System
from firedrake_roc.online.engine import Engine, Moment, Sweep
from firedrake_roc.online.solution import ReducedSolution
from firedrake_roc.sampling.compiled import CompiledScript
from firedrake_roc.truth.runs import TruthRunner

# A basis of full size has settled once it misses a new run by no more than this times the others.
_SETTLED = 2.0
# The outputs' rules see so many states, from enough runs to span the range.
_OUTPUT_SAMPLES, _OUTPUT_RUNS = 1000, 50
_GOLDEN = (5**0.5 - 1) / 2  # its multiples spread evenly, however many are taken


class LoopWorkspace(Workspace):
    """A basis that is the POD of all runs so far. `Workspace` describes the methods."""

    default_counts = 32, 64, 128
    # A POD leaves errors at the runs that it knows, and another run next to one would add nothing.
    novelty_power = 0.5

    def __init__(self, compiled: CompiledScript) -> None:
        super().__init__(compiled)
        self.schedule = Schedule(self.script)
        self.reduced = tuple(
            ReducedEquation(e.unknown, False, False, System(0)) for e in self.equations
        )

    def _moments(self, trace: tuple[np.ndarray, np.ndarray], step: int) -> list[Moment]:
        """Return the solves of one traced step."""
        lines = zip(self.compiled.plan.lines, trace[0][step], trace[1][step])
        return [
            Moment(line[1], v, c)
            for line, v, c in lines
            if line[0] == SOLVE and np.isfinite(c).all()
        ]

    def _spread_steps(self, run: int, count: int) -> np.ndarray:
        """Return up to `count` steps after the start, which differ from run to run."""
        shares = (run * count + np.arange(count)) * _GOLDEN % 1
        return np.unique((1 + shares * self.script.steps).astype(int))

    def reduced_moments(self, points: np.ndarray, count: int) -> list[Moment]:
        """Return the solves of reduced runs, in `count` steps of each, taking the runs in turn."""
        engine, found = self.engine(), []
        for run, mu in enumerate(points):
            steps = self._spread_steps(run, count)
            trace = engine.trace(mu, steps)
            found += [
                (k * _GOLDEN % 1, m) for k in range(len(steps)) for m in self._moments(trace, k)
            ]
        return [moment for _, moment in sorted(found, key=lambda pair: pair[0])]

    def _guided(self, run: int, steps: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
        """Return the trace of a known run's projection on the basis."""
        data, state = self._unanchored(), self.state
        bare = tuple(ReducedEquation(e.unknown, False, False, System(0)) for e in self.equations)
        stage = replace(state.stages[-1], weights=(np.zeros(0),) * len(bare))
        engine = Engine(
            replace(data, equations=bare, stages=(stage,) * state.size), self.compiled.kernels
        )
        guide = state.coordinates[run][self.schedule.guide, : state.size]
        return engine.trace(state.snapshot_parameters[run], steps, guide)

    def known_moments(self, number: int, count: int) -> list[Moment]:
        """Return projected solutions of an equation, spread over the known runs and their steps."""
        if number < self.script.first:
            return self._initial_moments(number, count)
        runs, found = len(self.state.chosen), {}
        # The first step is unlike the others, so each run gives that first.
        fractions = np.maximum(0, np.arange(count) - min(runs, count // 4) + 1) * _GOLDEN % 1
        steps = (1 + fractions * self.script.steps).astype(int)
        for run in range(min(runs, count)):
            mine = np.arange(run, count, runs)
            traced, places = np.unique(steps[mine], return_inverse=True)
            trace = self._guided(runs - 1 - run, traced)
            for k, place in zip(mine.tolist(), places):
                uses = [m for m in self._moments(trace, place) if m.equation == number]
                found[k] = uses[k // runs % len(uses)]
        return [found[k] for k in range(count)]

    def _initial_moments(self, number: int, count: int) -> list[Moment]:
        """Return projected initial states. These need no run, so they span the training set."""
        state, equation, moments = self.state, self.equations[number], []
        points = np.vstack(
            [state.training_set[self.spread_points(count)], state.snapshot_parameters]
        )
        low, high = points.min(axis=0), points.max(axis=0)
        extra = np.random.default_rng(0).uniform(low, high, (max(0, count - len(points)), len(low)))
        (slot,), units = equation.unknown, equation.dofs.spread(1 / self.scales[equation.fields])
        basis = equation.expanded(self.basis, slot) * units
        inverse = np.linalg.pinv(reduced(self.comm, basis @ basis.T), rcond=1e-12, hermitian=True)
        for mu in np.vstack([points, extra])[:count]:
            values, c = (
                self.script.starting_values(mu),
                np.zeros((len(self.script.watched), state.size)),
            )
            c[slot] = inverse @ reduced(
                self.comm, basis @ (units * equation.boundary_values(values))
            )
            moments.append(Moment(number, values, c))
        return moments

    def rescale(self) -> None:
        """Measure the equations' rows in the middle of the first run."""
        scalings = []
        for number, equation in enumerate(self.equations):
            moment = self.pivot(number)
            self.visit(moment)
            scalings.append(Scaling(equation, moment.values))
        self.scalings = tuple(scalings)

    def truth(self) -> TruthRunner:
        return TruthRunner(self.compiled, self.watch)

    def learn(self, truth: Any, index: int, goal: Goal) -> tuple[Enrichment, float]:
        recording = record(
            self, self.schedule, truth, self.state.training_set[index], goal.max_size
        )
        return enrich(self, index, recording, goal), recording.seconds

    def is_full(self, goal: Goal) -> str | None:
        state = self.state
        # Fewer runs cannot have tried each parameter.
        least = min(2 + 2 * self.space.free.sum(), 8)
        if len(state.history) < max(3, least) or state.size < min(goal.max_size, len(self.vectors)):
            return None
        missed = state.history[-1].projection_error
        if state.size < goal.max_size:
            return IN_SPAN if missed < errors.NOISE else None
        is_settled = missed <= _SETTLED * errors.projection_errors(self).max() + errors.NOISE
        # Where every run brings something new, as a travelling wave does, it never settles.
        return REACHED_SIZE if is_settled or len(state.history) > 3 + goal.max_size // 2 else None

    def revised(self, goal: Goal, exhausted: bool) -> Workspace:
        state = self.state
        if not state.size:
            return self
        # With no run left to make, the spare modes are all that there is to add.
        size = size_for(self, goal, 0, state.size) if exhausted else state.size
        if size == state.size and methods.must_project(self, goal) == state.is_projected:
            return self
        work = built(self, size, goal, [])
        history = (*state.history[:-1], replace(state.history[-1], size=size))
        return work.having(state=replace(work.state, history=history))

    def resume(self) -> None:
        self.rescale()
        self.adopt(methods.rebuilt(self))

    def sweep(self, points: np.ndarray, guesses: np.ndarray) -> Sweep:
        engine = self.engine()
        records = shared_out(self.comm, len(points), lambda mine: engine.sweep(points[mine]))
        return Sweep.from_records(engine.layout, records)

    def sweep_tolerance(self) -> float:
        return float(np.clip(1e-2 * levels(self)[self.state.size] / self.script.steps, 1e-11, 1e-7))

    def l1_norms(self, indices: np.ndarray) -> np.ndarray:
        known = np.abs(self.state.coordinates[:, self.schedule.judged, : self.state.size])
        return (
            self.state.sweep.coefficients[indices] / known.max(axis=(0, 1)).clip(min=1e-14)
        ).mean(axis=1)

    def full_residuals(self, points: np.ndarray, coefficients: np.ndarray) -> np.ndarray:
        weights, norms = [self.row_weights(k) for k in range(len(self.equations))], []
        for mu in points:
            moments = self.reduced_moments(mu[None], 8)
            parts = [self.dofs.norm(weights[m.equation] * self.residual(m)) for m in moments]
            norms.append(np.sqrt(np.mean(np.square(parts))) if parts else np.inf)
        return np.nan_to_num(norms, nan=np.inf, posinf=np.inf)

    def audit(self, tol: float | None = None, truth: Any = None) -> Audit:
        # The estimate already rests on true errors of this very model.
        largest = self.state.sweep.estimate[self.solvable()].max()
        return Audit(self.state, float(np.nan_to_num(largest, nan=np.inf, posinf=np.inf)))

    def calibrate_truncations(self) -> None:
        stages, surprise = list(self.state.stages), errors.surprise(self.state)
        for n in range(1, len(stages)):
            found = errors.known_errors(self, n, slice(-3, None))
            stages[n - 1] = errors.fitted(stages[n - 1], *found, 2 * surprise)
        self.state = replace(self.state, stages=tuple(stages))

    def pivot(self, number: int) -> Moment:
        step = 0 if number < self.script.first else (self.script.steps + 1) // 2
        moments = self._moments(self._guided(0, np.array([step])), 0)
        return [moment for moment in moments if moment.equation == number][-1]

    def probes(self) -> list[Moment]:
        steps = np.unique([0, 1, (self.script.steps + 1) // 2, self.script.steps])
        trace = self._guided(0, steps)
        return [moment for k in range(len(steps)) for moment in self._moments(trace, k)]

    def results(self, engine: Engine, points: np.ndarray) -> Iterable[Moment]:
        plan, found = self.compiled.plan, []
        runs = points[:_OUTPUT_RUNS]
        count = _OUTPUT_SAMPLES // len(runs)
        for run, mu in enumerate(runs):
            steps = self._spread_steps(run, count)
            values, states = engine.trace(mu, np.append(0, steps))
            start = states[0, plan.first_lines - 1] if plan.first_lines else 0 * states[1, -1]
            found.append(Moment(0, self.script.starting_values(mu), start))
            found += [Moment(0, v, c) for v, c in zip(values[1:, -1], states[1:, -1])]
        return [found[k] for k in np.random.default_rng(0).permutation(len(found))]

    def validate(self, points: np.ndarray) -> np.ndarray:
        script, layout, size = self.script, self.script.layout, self.state.size
        truth, engines = self.truth(), list(engines_by_size(self))
        worst, slots = WorstErrors(self, self.basis, np.zeros(0, int)), len(layout.slots)
        watched = np.flatnonzero(script.watched).tolist()
        for mu in points:
            runs = [
                engine.coefficients(mu[None])[0].reshape(script.steps + 1, slots, -1)
                for engine in engines
            ]
            with naming_failure(self, mu):
                for step, number in truth.run(mu):
                    is_whole = number in (-1, len(script.lines) - 1)
                    for slot in watched if is_whole else ():
                        by_size = np.zeros((size, size))
                        for n, run in enumerate(runs):
                            by_size[n, : n + 1] = run[step, slot]
                        fields = np.isin(range(len(self.dofs.fields)), layout.slots[slot].fields)
                        worst.add(by_size, layout.read(slot), fields)
        return worst.relative()

    def _state_at(self, solution: ReducedSolution, step: int) -> np.ndarray:
        frames = solution._layout.frames or ()
        if step not in frames:
            raise ValueError(f"Step {step} was not recorded. Solve with a record= that holds it.")
        return solution.coefficients[frames.index(step)].reshape(len(self.script.watched), -1)

    def fill(
        self, solution: ReducedSolution, step: int, source: fd.Function, target: fd.Function
    ) -> None:
        layout = self.script.layout
        layout.write(
            self.vectors, self._state_at(solution, step), source.subfunctions, target.subfunctions
        )
        for part, into in zip(source.subfunctions, target.subfunctions):
            rows, values = exact_rows(self.compiled, part, solution.parameters, step)
            with self.dofs.writing(into) as view:
                view[rows] = values

    def leave(self, solution: ReducedSolution) -> None:
        script, mu = self.script, solution.parameters
        assert script.loop is not None
        for part in (part for slot in script.layout.slots for part in slot.parts):
            if storage_of(part) in script.loop.start:
                self.fill(solution, script.steps, part, part)
        script.assign(clocks_after(self.compiled, mu, script.steps, len(script.lines)))
