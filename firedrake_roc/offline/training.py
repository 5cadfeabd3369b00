"""One call of ``train``: its options, the loop's progress, interrupts, and the finished model."""

import numbers
from collections.abc import Callable
from dataclasses import dataclass
from typing import Any

import numpy as np

from firedrake_roc.backend.numbers import positive_integer
from firedrake_roc.backend.parallel import deferred_interrupt, same_everywhere
from firedrake_roc.offline import report
from firedrake_roc.offline.audit import audit
from firedrake_roc.offline.enrichment import add_training_points
from firedrake_roc.offline.greedy import REACHED_TOL, Greedy, Truth
from firedrake_roc.offline.indicators import INDICATORS
from firedrake_roc.offline.outputs import with_outputs
from firedrake_roc.offline.state import Step
from firedrake_roc.offline.workspace import Workspace


@dataclass(frozen=True)
class Options:
    """The arguments of `ROCReducer.train`, with their defaults filled in."""

    max_size: int
    tol: float
    indicator: str
    seed: int
    progress: bool

    @classmethod
    def checked(
        cls, comm: Any, max_size: Any, tol: Any, indicator: Any, seed: Any, progress: bool
    ) -> "Options":
        """Check the arguments, and that all ranks were given the same."""
        values = same_everywhere(
            comm, "the options of train", lambda: _checked(max_size, tol, indicator, seed)
        )
        return cls(*values, progress=bool(progress and comm.rank == 0))  # type: ignore[misc]


@dataclass(frozen=True)
class Outcome:
    """Why training ended, and what to warn of."""

    stop_reason: str
    concerns: list[str]


def _checked(max_size: Any, tol: Any, indicator: Any, seed: Any) -> tuple[int, float, str, int]:
    if tol is None:
        tol = 1e-6 if max_size is None else 0
    if not (isinstance(tol, numbers.Real) and 0 <= float(tol) < np.inf):
        raise ValueError(f"tol must be a finite relative error of at least 0, not {tol!r}.")
    if not isinstance(indicator, str) or indicator not in INDICATORS:
        raise ValueError(f"indicator must be one of {list(INDICATORS)}, not {indicator!r}.")
    if not (isinstance(seed, numbers.Integral) and int(seed) >= 0):
        raise ValueError(f"seed must be an integer of at least 0, not {seed!r}.")
    size = positive_integer(100 if max_size is None else max_size, "max_size")
    return size, float(tol), indicator, int(seed)


def complete(work: Workspace) -> None:
    """Give the model its outputs."""
    work.complete(with_outputs(work, work.model_data()))


def finish(work: Workspace) -> float:
    """Audit the estimate and complete the model. Return the largest error that the audit saw."""
    error = audit(work).error
    complete(work)
    return error


def train(
    work: Workspace,
    truth: Truth,
    points: np.ndarray,
    options: Options,
    save: Callable[[], None] | None,
) -> Outcome:
    """Extend the workspace. The caller must have borrowed the script's state."""

    def say(text: str) -> None:
        if options.progress:
            print(text, flush=True)

    with deferred_interrupt(work.comm) as interrupted:
        greedy, audited = Greedy(work, truth, INDICATORS[options.indicator], options.seed), 0.0
        add_training_points(work, points)
        say(report.HEADING)
        try:
            for outcome in greedy.run(options.max_size, options.tol):
                say(report.progress_line(work, outcome))
                if save and isinstance(outcome, Step):
                    save()
                if interrupted():
                    break
        except BaseException:
            # Another rank may not have failed, and would never join in.
            if work.comm.size == 1 and work.state.size:
                finish(work)
            raise
        if work.state.size:
            if greedy.stop_reason == REACHED_TOL:
                complete(work)
            else:
                audited = finish(work)
            if save:
                save()
        if not greedy.stop_reason or interrupted():
            raise KeyboardInterrupt("Training was interrupted. reducer.model holds its result.")
    if not work.state.size:
        raise ValueError(
            "The solution is zero at every training parameter that could be solved, so there "
            "is nothing to reduce. Check the sources and the boundary values."
        )
    say(report.last_line(work, greedy.stop_reason))
    concerns = report.concerns(work, greedy.stop_reason, options.tol, audited)
    return Outcome(greedy.stop_reason, concerns)
