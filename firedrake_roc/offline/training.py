"""A reducer's training: each call's progress and interrupts, and the finished model."""

import warnings
import zlib
from collections.abc import Callable
from contextlib import suppress
from dataclasses import replace
from functools import partial
from numbers import Integral
from time import perf_counter
from typing import Any

import numpy as np

from firedrake_roc.backend import progress
from firedrake_roc.backend.parallel import deferred_interrupt, same_everywhere
from firedrake_roc.exceptions import ROCWarning
from firedrake_roc.offline import choice, estimate, report
from firedrake_roc.offline.goal import Goal
from firedrake_roc.offline.greedy import INDICATORS, Greedy
from firedrake_roc.offline.kind import Kind
from firedrake_roc.offline.local.kind import Local, with_whole_runs
from firedrake_roc.offline.output_errors import OutputErrors
from firedrake_roc.offline.steady.kind import Steady
from firedrake_roc.offline.transient.kind import Transient
from firedrake_roc.offline.tuning import FAR
from firedrake_roc.online.model import ReducedModel
from firedrake_roc.ranges.reading import parse_set, read_signals
from firedrake_roc.ranges.signals import Signals, with_levels
from firedrake_roc.reduction.engines import users_data
from firedrake_roc.reduction.functionals import with_functionals
from firedrake_roc.reduction.methods import sampled_places
from firedrake_roc.reduction.state import Step
from firedrake_roc.reduction.workspace import Workspace
from firedrake_roc.sampling.compiled import CompiledScript
from firedrake_roc.script.script import Script
from firedrake_roc.script.staleness import Watch
from firedrake_roc.steering.checks import NewWay
from firedrake_roc.truth.solver import TruthSolver
from firedrake_roc.truth.supplied import Supplied, checked, read_pairs

# The sizes of a training set for 1, 2 and more parameters. Each point of a loop costs a whole run.
_STEADY_COUNTS, _LOOP_COUNTS = (128, 512, 1024), (32, 64, 128)
_POINTS_A_SIGNAL = 4  # parameter values at which each of the user's signals is a candidate
_INTERRUPTED = "Training was interrupted. reducer.model holds its result."


def with_points(kind: Kind, work: Workspace, points: np.ndarray) -> Workspace:
    """Return the workspace with more training points, at which its model has been solved."""
    state, training = work.state, work.state.training.extended(points)
    added = [(0, len(training.points) - len(state.training.points)), (0, 0)]
    work = work.with_state(training=training, local_floors=np.pad(state.local_floors, added))
    if not (state.size and added[0][1]):
        return work
    before, now = (np.ptp(t.unit, axis=0) for t in (state.training, training))
    if kind.interpolates and (now > before + 1 / FAR).any():  # the samples lie in a part alone
        work = work.with_state(held_points=points[:0], samples=()).having(held_out=work.vectors[:0])
    guesses = np.pad(state.sweep.coefficients, added, constant_values=np.nan)
    return work.with_state(sweep=kind.sweep(work, training.points, guesses))


class Trainer:
    """Holds the workspace of one script, and replaces it as training goes on.

    Its methods are collective, and all but `supplied` need the script's state to be borrowed.

    Attributes
    ----------
    is_finished
        Whether the model has its outputs, and the estimates of all its sizes.
    places
        What a finished model samples, for the plots.
    """

    def __init__(self, script: Script) -> None:
        with script.borrowed():
            self.work, self.watch = Workspace.empty(CompiledScript(script)), Watch(script)
        self.kind: Kind = Local((Transient if script.loop else Steady)(self.watch))
        self.is_finished = False
        self.places: dict[str, np.ndarray] = {}
        self._model: tuple[Workspace, ReducedModel] | None = None

    @property
    def model(self) -> ReducedModel:
        """The online model of the present workspace. Reading it is not collective."""
        if self._model is None or self._model[0] is not self.work:
            self._model = self.work, ReducedModel(users_data(self.work), self.work.compiled.kernels)
        return self._model[1]

    def finish(self, is_loaded: bool = False) -> None:
        """Give the model its outputs and its estimates. A file has those of the fields."""
        if is_loaded and (plain := self.work.script.plain):
            plain.recorded.try_elsewhere()  # no truth run has checked its trace
        self.work.script.rest()
        self.places, work = sampled_places(self.work), with_functionals(self.work)
        errors, size = OutputErrors(work, self.kind.interpolates), work.state.size
        first = size if work.state.bases else 1  # several bases have no truncations
        state, sizes = work.state, range(first, size + 1)
        if not is_loaded:
            state = estimate.for_outputs(errors, estimate.for_fields(errors, sizes[:-1]), sizes)
            # That may have tightened the solver. Measure with it as it is now, as a load will.
            errors = errors.with_tolerances_of(state)
        self.work = work.having(state=estimate.for_outputs(errors, state, sizes, may_tighten=False))
        self.is_finished = True

    def supplied(self, pairs: Any) -> Supplied:
        """Read and check the user's own snapshots. Whatever making them does is undone."""
        script, equation = self.work.script, self.work.equations[0]
        if script.loop or script.plain:
            raise NotImplementedError(
                "train(snapshots=...) does not support a TimeLoop or a function. Let train make "
                "the runs."
            )
        with script.borrowed():
            found = read_pairs(equation, pairs)
        self.watch.check()
        with script.borrowed():
            return Supplied(checked(equation, self.kind.truth(self.work), found))

    def training_points(self, given: Any, supplied: Supplied | None, goal: Goal) -> np.ndarray:
        """Return the points that a call of ``train`` adds to the training set."""
        space, state, seed = self.work.space, self.work.state, goal.seed
        points = state.training.points[:0]
        if given is not None:
            read = partial(parse_set, space, given, "training set", seed)
            points = same_everywhere(self.work.comm, "the training set", read)
            if space.num_inputs and not isinstance(given, Integral):  # each with several signals
                copies = -(-_LOOP_COUNTS[0] // len(points))
                parameters = np.tile(points[:, : space.parameters.dimension], (copies, 1))
                points = with_levels(space, parameters, seed)
        elif not state.size or (state.training.supplied and not supplied):
            steps = self.work.script.steps
            more = goal.max_bases > 1 and not steps  # several steady bases take many snapshots
            counts = _LOOP_COUNTS if steps else _STEADY_COUNTS
            points = space.sample(counts[np.clip(space.free.sum() + more, 1, 3) - 1], seed)
        if supplied:
            # Reduced solutions among the snapshots give the online solver its starts.
            low, high = (f(space.to_unit(supplied.points), axis=0) for f in (np.min, np.max))
            around = space.from_unit(low + (high - low) * space.to_unit(points))
            points = np.vstack([supplied.points, around if given is None else points])
        if outside := space.first_outside(points):
            warnings.warn(
                f"The training parameter {outside} lies outside the declared range. It is used "
                "all the same; widen the Parameter's range if that is what you mean.",
                ROCWarning,
                stacklevel=5,
            )
        return points

    def expected(self, inputs: Any, seed: int) -> Signals:
        """Return training points with the user's signals, each at a few parameter values.

        A long signal is cut into truth runs, and a short one is repeated.
        """
        space, steps = self.work.space, self.work.script.steps
        if inputs is None:
            return Signals.none(space, steps)
        read = partial(read_signals, space, inputs, steps)
        values = same_everywhere(self.work.comm, "the inputs", read)
        if outside := space.inputs.first_outside(values.reshape(-1, values.shape[2])):
            warnings.warn(
                f"An expected signal has {outside}, outside the declared range. It is used all the "
                "same, but runs will warn there. Widen the input's range.",
                ROCWarning,
                stacklevel=5,
            )
        parameters = space.parameters.sample(_POINTS_A_SIGNAL, seed)
        # Signals that were given before have other levels, and so stay apart.
        seed += zlib.crc32(values.tobytes())
        points = with_levels(space, np.tile(parameters, (len(values), 1)), seed)
        return Signals(points, np.repeat(values, len(parameters), axis=0))

    def _required(self) -> Signals:
        """Return the training points that show the rare ways of a steered function."""
        script, space = self.work.script, self.work.space
        if not (runs := script.plain.recorded.required_runs if script.plain else []):
            return Signals.none(space, script.steps)
        steps, count = np.arange(script.steps + 1), space.parameters.dimension
        values = np.array([np.take(run, steps, axis=0, mode="clip") for run in runs])
        return Signals(with_levels(space, values[:, 0, :count], 0), values[:, 1:, count:])

    def _follow(self, greedy: Greedy) -> None:
        """Adopt the greedy loop's workspace."""
        if greedy.work.state.size or not self.work.state.size:  # or it began anew, and has nothing
            self.work, self.is_finished = greedy.work, False

    def _search(
        self, points: np.ndarray, expected: Signals, goal: Goal, supplied: Supplied | None
    ) -> Greedy:
        """Return the greedy loop that extends the model, on a training set with more points."""
        work, required = with_whole_runs(self.work, goal), self._required()
        state, expected = work.state, expected.with_fixed(required.points, required.values)
        choice.can_collocate(work, goal)
        truth = supplied or self.kind.truth(work)
        work = work.with_state(signals=state.signals.with_fixed(expected.points, expected.values))
        if len(points := np.vstack([points, expected.points])):
            surrounds = supplied is not None and (state.training.supplied or not state.size)
            work = work.with_state(training=replace(state.training, supplied=surrounds))
            work = with_points(self.kind, work, points)
        allowed = supplied.holds(work.state.training.points) if supplied else None
        indicator = INDICATORS[goal.indicator]
        return Greedy(self.kind, work, truth, goal, indicator, allowed, required.points)

    def _run(
        self, greedy: Greedy, save: Callable[[], None] | None, interrupted: Callable[[], bool]
    ) -> None:
        """Show and save each greedy step, until the loop ends or a Ctrl-C ends it."""
        progress.say(report.HEADING)
        with suppress(progress.Interrupted):
            for outcome in greedy.run():
                progress.say(report.progress_line(greedy.work, outcome))
                self._follow(greedy)
                if save and isinstance(outcome, Step):
                    save()
                if interrupted():
                    with progress.despite_earlier_interrupt():
                        greedy.project()
                    return

    def train(
        self,
        points: np.ndarray,
        expected: Signals,
        goal: Goal,
        supplied: Supplied | None,
        shows_progress: bool,
        save: Callable[[], None] | None,
    ) -> tuple[str, list[str]]:
        """Extend the model. Return why training stopped, and what to warn of."""

        def write(text: str) -> None:
            if shows_progress and self.work.comm.rank == 0:
                print(text, flush=True)

        if goal.indicator == "l1" and (goal.max_bases > 1 or self.work.state.bases):
            raise NotImplementedError(
                "indicator='l1' does not support several bases, whose coefficients do not compare. "
                "Use 'r2' or 'residual'."
            )
        start = perf_counter()
        with deferred_interrupt(self.work.comm) as interrupted:
            greedy = self._search(points, expected, goal, supplied)
            try:
                with progress.shown(write, interrupted):
                    self._run(greedy, save, interrupted)
            except NewWay:
                raise
            except BaseException:
                self._follow(greedy)
                # Another rank may not have failed, and would never join in.
                if self.work.state.size and self.work.comm.size == 1:
                    self.finish()
                raise
            self._follow(greedy)
            if self.work.state.size:
                with progress.shown(write, lambda: False):  # a model needs its outputs
                    self.finish()
                if save:
                    save()
            if not greedy.stop_reason or interrupted():
                raise KeyboardInterrupt(_INTERRUPTED)
        if not self.work.state.size:
            raise ValueError(
                "The solution is zero at every training parameter that could be solved, so there "
                "is nothing to reduce. Check the sources and the boundary values."
            )
        solves = [] if supplied else greedy.truth_seconds
        write(report.stop_line(self.work, self.model, greedy.stop_reason))
        write(report.cost_line(perf_counter() - start, solves))
        folds = greedy.truth.continuation.folds if isinstance(greedy.truth, TruthSolver) else []
        return greedy.stop_reason, report.concerns(self.work, greedy, folds)
