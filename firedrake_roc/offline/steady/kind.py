"""A steady problem: the basis grows by one snapshot at a time, as in Algorithm 1."""

from collections.abc import Callable, Iterator
from dataclasses import replace
from functools import partial
from time import perf_counter
from typing import Any

import numpy as np
from scipy.linalg import solve_triangular

from firedrake_roc.offline.errors import nodal_errors
from firedrake_roc.offline.goal import AT_NOISE, IN_SPAN, REACHED_SIZE, Goal
from firedrake_roc.offline.kind import Growth
from firedrake_roc.offline.steady.branches import sweep_on_branch
from firedrake_roc.offline.tuning import NEAR, ROUND_OFF, SAMPLES
from firedrake_roc.online.data import Truncation
from firedrake_roc.online.engine import Moment, Sweep
from firedrake_roc.ranges.geometry import between
from firedrake_roc.ranges.neighbours import nearest
from firedrake_roc.reduction import engines, methods
from firedrake_roc.reduction.basis import VectorStore, field_products, project
from firedrake_roc.reduction.points import PointChooser
from firedrake_roc.reduction.scaling import Scaling
from firedrake_roc.reduction.state import ErrorSample, State, TestSpace
from firedrake_roc.reduction.training_set import Status
from firedrake_roc.reduction.workspace import Workspace
from firedrake_roc.script.staleness import Watch
from firedrake_roc.truth.calls import CallSolver
from firedrake_roc.truth.continuation import Snapshot
from firedrake_roc.truth.runs import Pass
from firedrake_roc.truth.solver import TruthSolver

# The rule may cost this share of the last projection error, which is that of a smaller basis,
# or less where each vector gains much.
_RULE_SHARE = 1 / 10
# A rougher rule saves few cells, and a finer one is below the truth solver's noise.
_RULE_LIMITS = 1e-11, 1e-3
# The loosest stopping tolerance: first differences then still agree with the gradients.
# `estimate.py` tightens it for accurate fields and outputs.
_SMOOTH = 1e-8


def _error_level(state: State) -> float:
    """Return the smallest of the latest true errors."""
    return min([1.0, *(sample.errors.max() for sample in state.samples[-3:])])


def _sweep_tolerance(state: State) -> float:
    """Return how exactly a sweep must solve, to compare parameters."""
    return float(np.clip(1e-4 * _error_level(state), 1e-14, 1e-6))


def _field(work: Workspace, coefficients: np.ndarray) -> np.ndarray:
    return coefficients @ work.vectors[: len(coefficients)]


def _nearest(work: Workspace, points: np.ndarray) -> np.ndarray:
    """Return the number of the snapshot that is nearest to each point."""
    training = work.state.training
    return nearest(work.space.to_unit(points), training.unit[list(training.chosen)])[1][:, 0]


def _snapshots(state: State) -> list[Moment]:
    return [Moment(0, mu, c) for mu, c in zip(state.training.snapshots, state.coordinates)]


def _rule_samples(work: Workspace, guesses: np.ndarray, count: int) -> list[Moment]:
    """Return the snapshots, and then reduced solutions that are spread over the range."""
    state, training = work.state, work.state.training
    spread = training.spread(np.isfinite(guesses).all(axis=1), count - state.size)
    moments = _snapshots(state) + [Moment(0, training.points[k], guesses[k][None]) for k in spread]
    unit, states = training.unit[[*training.chosen, *spread]], np.array([m.state for m in moments])
    # A small training set is filled in, so that the rule holds between its points too.
    extra = between(unit, max(0, count - len(moments)))
    distances, near = nearest(extra, unit, 2)
    for point, weights, pair in zip(extra, 1 / (distances + 1e-12), near):
        moments.append(Moment(0, work.space.from_unit(point), np.average(states[pair], 0, weights)))
    return moments


def _grown(array: np.ndarray, *more: int) -> np.ndarray:
    return np.pad(array, [(0, count) for count in more])


class Steady:
    """The `Kind` of a steady problem, which describes these methods."""

    interpolates = True

    def __init__(self, watch: Watch) -> None:
        self._watch = watch

    def _stores(self, work: Workspace) -> tuple[VectorStore, PointChooser]:
        """Return room for the basis and the residuals. A step writes only beyond what is in use."""
        if not hasattr(self, "_store"):
            self._store = VectorStore(work.dofs.size)
            self._chooser = PointChooser(work.equations[0])
        return self._store, self._chooser

    def truth(self, work: Workspace, on_step: Callable[[int], None] | None = None) -> TruthSolver:
        return (CallSolver if work.script.plain else TruthSolver)(work.equations[0], self._watch)

    def _from(self, work: Workspace, truth: Any, mu: np.ndarray, sweep: Sweep) -> Snapshot:
        """Solve in full, from the one result of a sweep."""
        (k,), state, (finite,) = _nearest(work, mu[None]), work.state, sweep.finite
        known = Snapshot(state.training.snapshots[k], _field(work, state.coordinates[k, 0]))
        guess = _field(work, sweep.coefficients[0]) if finite else known.vector
        trusted = bool(finite and min(sweep.estimate[0], 3 * _error_level(state)) < 1)
        return truth.solve(mu, guess, trusted, known)

    def solve(self, work: Workspace, truth: Any, mu: np.ndarray) -> Iterator[Pass]:
        start = nearest(work.space.to_unit(mu[None]), work.state.training.unit)[1][:, 0]
        sweep = self.sweep(work, mu[None], work.state.sweep.coefficients[start])
        vector = self._from(work, truth, mu, sweep).vector
        yield Pass(0, [vector], work.dofs.maxima(vector))

    def _sample(
        self,
        work: Workspace,
        sweep: Sweep,
        truth: np.ndarray,
        best: np.ndarray,
        residual: np.ndarray,
    ) -> ErrorSample:
        """Return the errors of a sweep's one result, given its residual and the projection's."""
        (errors,) = nodal_errors(work, sweep.coefficients[:, None, None], truth[None])
        with np.errstate(divide="ignore", invalid="ignore"):
            full = work.dofs.norm(work.row_weights() * residual) / sweep.scale[0]
        return ErrorSample(sweep.coefficients.shape[1], errors, best, sweep.residual[0], full)

    def grown(self, work: Workspace, truth: Any, index: int, goal: Goal, tol: float) -> Growth:
        state, dofs, (equation,), start = work.state, work.dofs, work.equations, perf_counter()
        mu, n = state.training.points[index], state.size
        if n:
            snapshot = self._from(work, truth, mu, sweep := state.sweep[[index]])
        else:
            root = truth.root(state.training.points)
            snapshot = truth.solve(mu, root and root.vector, False, root)
        seconds, old = perf_counter() - start, work
        left_out = work.with_state(training=state.training.marked(index, Status.REDUNDANT))
        magnitudes = np.maximum(state.magnitudes, dofs.maxima(snapshot.vector))
        if not magnitudes.any():
            return Growth(left_out, None, seconds, IN_SPAN)
        work = work.with_state(magnitudes=magnitudes, sizes=magnitudes)
        if not n:
            dofs.write(snapshot.vector, equation.problem.u)
            work = work.having(scalings=(Scaling(equation, mu),))
            work = work.with_state(
                gram=np.zeros((len(dofs.fields), 0, 0)), coordinates=np.zeros((0, 1, 0))
            )
        projection, remainder = project(
            dofs, work.basis, work.state.gram, work.scales, snapshot.vector
        )
        best, weights, sample = dofs.maxima(remainder) / work.scales, work.row_weights(), None
        if n and sweep.finite[0] and best.max() < 100 * _sweep_tolerance(state):
            # The sweep stopped short of what the basis can do here.
            engine = engines.sweeper(old, max(best.max() / 100, 1e-14))
            exact = Sweep.from_records(engine.layout, engine.sweep(mu[None], sweep.coefficients))
            sweep = exact if exact.finite[0] else sweep
        # Without a reduced solution to be had, any state off the solution shows which rows respond.
        predicted = n > 0 and bool(sweep.finite[0])
        prediction = sweep.coefficients[0] if predicted else projection
        residual = equation.residual(_field(work, prediction) if n else snapshot.vector / 2, mu)
        if n:
            sample = self._sample(work, sweep, snapshot.vector, best, residual)
        if predicted and not state.bases:
            methods.check_sampling(old, Moment(0, mu, prediction[None]), residual)

        noise = dofs.norm(weights * snapshot.residual)
        # The weights shrink as larger solutions are met, and so does what is known of the noise.
        known_noise = state.noise * (dofs.norm(weights) / dofs.norm(old.row_weights()) if n else 1)
        shares = np.linalg.solve(work.state.coordinates[:, 0].T, prediction)  # of each snapshot
        explained = np.hypot(np.linalg.norm(shares * known_noise), noise)
        at_noise = dofs.norm(weights * residual) <= NEAR * explained
        if snapshot.precision:  # rounding is rough, so its residual would hide far larger errors
            at_noise = best.max() <= snapshot.precision * np.hypot(np.linalg.norm(shares), 1)
        unseen = ~(state.held_points == mu).all(axis=1)
        points, held = state.held_points[unseen], work.held_out[unseen]
        if (in_span := best.max() < ROUND_OFF) or (predicted and at_noise):
            # It adds nothing to the basis, but it is a solution that the basis has not seen.
            left_out = left_out.with_state(held_points=np.vstack([points, mu])[-SAMPLES:])
            left_out = left_out.having(held_out=np.vstack([held, snapshot.vector])[-SAMPLES:])
            return Growth(left_out, sample, seconds, IN_SPAN if in_span else AT_NOISE)
        work = work.with_state(
            training=state.training.marked(index, Status.CHOSEN),
            held_points=points,
            predictions=np.vstack([_grown(state.predictions, 0, 1), [*prediction, 0]]),
            noise=np.append(known_noise, noise),
        ).having(held_out=held)
        return Growth(self._extended(work, projection, remainder, residual, goal), sample, seconds)

    def _extended(
        self,
        work: Workspace,
        projection: np.ndarray,
        remainder: np.ndarray,
        residual: np.ndarray,
        goal: Goal,
    ) -> Workspace:
        """Add a basis vector, and the rows that it brings: lines 5 to 9 of Algorithm 1."""
        store, chooser = self._stores(work)
        state, dofs, scales = work.state, work.dofs, work.scales
        n = state.size
        length = np.sqrt(scales**-2.0 @ field_products(dofs, remainder[None], remainder))[0]
        store.put(n, remainder / length)
        basis, (sampling,) = store.array[: n + 1], state.samplings
        choice = state, basis, scales, residual, work.row_weights(), goal.over_collocate
        rows = [] if state.bases else chooser.choose(*choice)
        coordinates, gram = _grown(state.coordinates, 1, 0, 1), _grown(state.gram, 0, 1, 1)
        coordinates[n, 0] = [*projection, length]
        gram[:, n] = gram[:, :, n] = field_products(dofs, basis, basis[n])
        peaks = np.vstack([state.peaks, dofs.maxima(basis[n])])
        flags = sampling.from_residual + (False, True)[: len(rows)]
        state = replace(
            state.with_sampling(0, rows=(*sampling.rows, *rows), from_residual=flags),
            coordinates=coordinates,
            gram=gram,
            peaks=peaks,
            truncations=(*state.truncations, Truncation.uncalibrated(peaks / scales)),
        )
        work = methods.sampled(work.having(state=state, vectors=basis), 0)
        weights = methods.row_weights(work, 0, _snapshots(state))
        linearisation = _snapshots(state)[state.linearised_at]
        return work.having(
            state=state.with_truncation(weights=(weights,)), linearisations=(linearisation,)
        )

    def resized(self, work: Workspace, goal: Goal, tol: float | None) -> None:
        return None

    def is_full(self, work: Workspace, goal: Goal) -> str | None:
        return REACHED_SIZE if work.state.size >= goal.max_size else None

    def reduced(self, work: Workspace, spaces: tuple[TestSpace, ...]) -> Workspace:
        state, training, (space,) = work.state, work.state.training, spaces
        guesses = np.full((len(training.points), state.size), np.nan)
        if len(state.sweep.r2):
            known = state.sweep.coefficients[state.sweep.finite]
            guesses[state.sweep.finite] = _grown(known, 0, state.size - known.shape[1])
        guesses[list(training.chosen)] = state.coordinates[:, 0]
        if is_new := space != state.samplings[0].test_space:
            offsets = np.linalg.norm(training.unit[list(training.chosen)] - 0.5, axis=1)
            middle = offsets.round(9).argmin()
            work = methods.with_space(work.with_state(linearised_at=int(middle)), 0, space)
            work = work.having(linearisations=(_snapshots(state)[middle],))
        # Rough collocation converges only linearly, and must go further to be smooth in mu.
        level = _error_level(state)
        smooth = _SMOOTH if space else ROUND_OFF / max(level, 1e-4)
        work = work.having(
            state=work.state.with_truncation(tolerance=max(min(level / 30, smooth), ROUND_OFF))
        )
        first = float(work.space.free.any())  # or else one snapshot is all that there is
        recent = [first, *(sample.projection_errors.max() for sample in state.samples)][-4:]
        level = max(min(recent[-2:]), ROUND_OFF)
        decay = (level / max(level, *recent)) ** (1 / max(1, len(recent) - 1))
        tol = float(np.clip(level * min(_RULE_SHARE, decay**2 / 3), *_RULE_LIMITS))
        # Another method's solutions may be far off, so a second fit starts from the first one's.
        for _ in range(1 + (is_new and bool(space))):
            if space:
                nearby = state.coordinates[_nearest(work, training.points), 0]
                starts = nearby if state.size == 1 else guesses
                work = methods.projected(work, 0, partial(_rule_samples, work, starts), level, tol)
            work = methods.guarded(work)
            work = work.with_state(sweep=self.sweep(work, training.points, guesses))
            guesses = work.state.sweep.coefficients
        return work.with_state(samples=self._met_again(work)) if is_new else work

    def _met_again(self, work: Workspace) -> tuple[ErrorSample, ...]:
        """Return the samples that the last steps would have met under the present method."""
        state, samples = work.state, []
        for size in range(max(1, state.size - SAMPLES), state.size):
            mu, known = state.training.snapshots[size], state.coordinates[size, 0]
            engine = engines.sweeper(work, _sweep_tolerance(state), size)
            sweep = Sweep.from_records(engine.layout, engine.sweep(mu[None], known[:size]))
            residual = work.residual(Moment(0, mu, np.nan_to_num(sweep.coefficients)))
            best = state.peaks[size] * abs(known[size]) / work.scales
            samples.append(self._sample(work, sweep, _field(work, known), best, residual))
        return (*samples, *(s for s in state.samples if s.size == state.size))

    def resumed(self, work: Workspace) -> Workspace:
        (store, chooser), state, (equation,) = self._stores(work), work.state, work.equations
        store.array, snapshots = work.vectors, _snapshots(state)
        work.visit(snapshots[0])
        scalings = (Scaling(equation, snapshots[0].values),)
        linearisations = (snapshots[state.linearised_at],)
        work = work.having(scalings=scalings, linearisations=linearisations)
        work = work if state.bases else methods.rebuilt(work)
        weights, rows = work.row_weights(), state.samplings[0].point_set(from_residual=True)
        for count, (c, known) in enumerate(zip(state.predictions[1:][: len(rows)], snapshots[1:])):
            chooser.eliminate(
                rows[:count], equation.residual(_field(work, c), known.values), weights
            )
        return work

    def sweep(self, work: Workspace, points: np.ndarray, guesses: np.ndarray) -> Sweep:
        state, near = work.state, _nearest(work, points)
        engine = engines.sweeper(work, _sweep_tolerance(state))
        snapshots = state.coordinates[near, 0]
        # Branches are told apart by Jacobians, and the wide basis of several has none.
        has_branches = not (work.equations[0].linear or state.bases)
        origins = state.training.snapshots[near] if has_branches else None
        return sweep_on_branch(work.comm, engine, work.space, points, guesses, snapshots, origins)

    def l1_norms(self, work: Workspace, coefficients: np.ndarray) -> np.ndarray:
        snapshots = work.state.coordinates[:, 0].T
        return np.abs(solve_triangular(snapshots, coefficients.T, check_finite=False)).sum(axis=0)

    def solves(self, work: Workspace, mu: np.ndarray, coefficients: np.ndarray) -> list[Moment]:
        return [Moment(0, mu, coefficients[None])]
