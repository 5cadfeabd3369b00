"""One call of ``train``: the loop's progress, interrupts, and the finished model."""

from collections.abc import Callable
from dataclasses import dataclass, replace
from time import perf_counter

import numpy as np

from firedrake_roc.backend.parallel import deferred_interrupt
from firedrake_roc.offline import methods, report
from firedrake_roc.offline.goal import EXHAUSTED, REACHED_TOL, Goal
from firedrake_roc.offline.greedy import Greedy
from firedrake_roc.offline.indicators import INDICATORS
from firedrake_roc.offline.outputs import with_outputs
from firedrake_roc.offline.state import Step
from firedrake_roc.offline.steady.workspace import SteadyWorkspace
from firedrake_roc.offline.transient.workspace import LoopWorkspace
from firedrake_roc.offline.workspace import Workspace
from firedrake_roc.sampling.compiled import CompiledScript
from firedrake_roc.statement.script import Script
from firedrake_roc.truth.solver import TruthSolver
from firedrake_roc.truth.supplied import Supplied

_QUIET_SECONDS = 5.0  # after which a long truth run says how far it is
_INTERRUPTED = "Training was interrupted. reducer.model holds its result."


@dataclass(frozen=True)
class Outcome:
    """Why training ended, and what to warn of."""

    stop_reason: str
    concerns: list[str]


def new_workspace(script: Script) -> Workspace:
    """Compile a script, and return its empty workspace."""
    with script.borrowed():
        return (LoopWorkspace if script.loop else SteadyWorkspace)(CompiledScript(script))


def complete(work: Workspace) -> None:
    """Give the model its outputs."""
    work.script.rest()
    work.places = methods.sampled_places(work)
    work.complete(with_outputs(work, work.model_data()))


def finish(work: Workspace, is_audited: bool = False) -> None:
    """Calibrate the estimates and complete the model."""
    if not is_audited:
        work.audit()
    work.calibrate_truncations()
    complete(work)


def _within_runs(
    work: Workspace, say: Callable[[str], None], interrupted: Callable[[], bool]
) -> Callable[[int], None]:
    """Return what a truth run calls after each step."""
    last = perf_counter()

    def on_step(step: int) -> None:
        nonlocal last
        if interrupted():
            raise KeyboardInterrupt(_INTERRUPTED)
        if step == 1:
            last = perf_counter()
        elif perf_counter() - last > _QUIET_SECONDS:
            run = len(work.state.history) + 1
            say(f"{'':4} truth run {run}: step {step} of {work.script.steps}")
            last = perf_counter()

    return on_step


def train(
    work: Workspace,
    points: np.ndarray,
    goal: Goal,
    supplied: Supplied | None,
    progress: bool,
    save: Callable[[], None] | None,
) -> Outcome:
    """Extend the workspace. The caller must have borrowed the script's state."""

    def say(text: str) -> None:
        if progress and work.comm.rank == 0:
            print(text, flush=True)

    truth = supplied or work.truth()
    with deferred_interrupt(work.comm) as interrupted:
        truth.on_step = _within_runs(work, say, interrupted)  # type: ignore[union-attr]
        work.adopt(work.revised(goal, exhausted=False))
        if len(points):
            surrounds = supplied is not None and (work.state.supplied or not work.state.size)
            work.add_training_points(points)
            work.state = replace(work.state, supplied=surrounds)
        allowed = supplied.holds(work.state.training_set) if supplied else None
        greedy, audited = Greedy(work, truth, goal, INDICATORS[goal.indicator], allowed), 0.0
        say(report.HEADING)
        try:
            collocates = not methods.must_project(work, goal)
            for outcome in greedy.run():
                say(report.progress_line(work, outcome))
                if collocates and work.state.is_projected:
                    say(report.CHANGE)
                    collocates = False
                if save and isinstance(outcome, Step):
                    save()
                if interrupted():
                    break
            if greedy.stop_reason == EXHAUSTED:
                work.adopt(work.revised(goal, exhausted=True))
            if work.state.size and greedy.stop_reason not in ("", REACHED_TOL):
                audited = work.audit(None, truth).error
        except BaseException:
            # Another rank may not have failed, and would never join in.
            if work.state.size and work.comm.size == 1:
                finish(work)
            raise
        if work.state.size:
            finish(work, is_audited=bool(greedy.stop_reason))
            if save:
                save()
        if not greedy.stop_reason or interrupted():
            raise KeyboardInterrupt(_INTERRUPTED)
    if not work.state.size:
        raise ValueError(
            "The solution is zero at every training parameter that could be solved, so there "
            "is nothing to reduce. Check the sources and the boundary values."
        )
    say(report.last_line(work, greedy.stop_reason))
    concerns = report.concerns(work, greedy.stop_reason, goal.tol, audited, supplied is not None)
    if isinstance(truth, TruthSolver):
        concerns += [report.fold(work, mu) for mu in truth.continuation.folds]
    return Outcome(greedy.stop_reason, concerns)
