"""What training tells the user: the progress display, and the warnings at its end."""

import numpy as np

from firedrake_roc.offline.goal import AT_NOISE, EXHAUSTED, REACHED_SIZE, REACHED_TOL
from firedrake_roc.offline.greedy import Skipped
from firedrake_roc.offline.state import Status, Step
from firedrake_roc.offline.workspace import Workspace

HEADING = f"{'N':>4} {'estimate':>9} {'error':>9} {'projection':>10} {'seconds':>8}  parameter"

_REMEDIES = {
    REACHED_SIZE: "Call train again with a larger max_size.",
    EXHAUSTED: "Call train again with more training parameters.",
    AT_NOISE: "Tighten snes_rtol and ksp_rtol, or ask for less.",
}

_BRANCH = (
    "The branch of solutions that starts from your u ends before them, or cannot be followed. "
)

CHANGE = "Collocation falls far short of its basis, so training goes on by projection."


def progress_line(work: Workspace, outcome: Step | Skipped) -> str:
    """Return the line for one truth solve. The errors are those before the step."""
    if isinstance(outcome, Skipped):
        verb = "failed" if outcome.failed else "left out"
        return f"{'-':>4} {verb} {work.space.describe(outcome.mu)}: {outcome.reason}"
    return (
        f"{outcome.size:4d} {outcome.error_estimate:9.1e} {outcome.error:9.1e} "
        f"{outcome.projection_error:10.1e} {outcome.total_time:8.2f}  "
        f"{work.space.describe(work.state.snapshot_parameters[-1])}"
    )


def largest_estimate(work: Workspace) -> float:
    """Return the largest error estimate over the training set."""
    state, solvable = work.state, work.solvable()
    estimate = np.nan_to_num(state.sweep.estimate[solvable], nan=np.inf, posinf=np.inf)
    return float(max(estimate.max(), state.unseen[solvable].max(), *state.stages[-1].floor))


def last_line(work: Workspace, reason: str) -> str:
    """Return the line that ends the display."""
    return (
        f"Stopped at N={work.model.size}, M={work.model.num_points}, by {work.model.method}, "
        f"because {reason}. Largest estimated error: {largest_estimate(work):.1e}."
    )


def fold(work: Workspace, mu: np.ndarray) -> str:
    """Return the warning for a double fold that continuation went through."""
    return (
        f"The branch of solutions turns back near {work.space.describe(mu)}, and soon forward "
        "again. Training followed it. The solution jumps there, so do not trust the model nearby."
    )


def concerns(work: Workspace, reason: str, tol: float, audited: float, supplied: bool) -> list[str]:
    """Return the warnings that a finished run calls for."""
    state, found = work.state, []
    remedy = _REMEDIES.get(reason, "")
    if tol > 0 and reason != REACHED_TOL:
        found.append(
            f"Training did not reach tol={tol:g}: it stopped at N={state.size} because {reason}. "
            f"The estimated error is {max(audited, largest_estimate(work)):.1e}. {remedy}"
        )
    elif reason not in (REACHED_TOL, REACHED_SIZE) and not supplied:
        found.append(f"Training stopped early, at N={state.size}, because {reason}. {remedy}")

    failed = state.training_set[state.status == Status.FAILED]
    if len(failed):
        untried = np.count_nonzero(~work.solvable()) - len(failed)
        found.append(
            f"The truth solve failed to converge at {len(failed)} training parameters, which were "
            f"skipped, as were {untried} more beyond them: "
            f"{'; '.join(map(work.space.describe, failed[:5]))}{'; ...' * (len(failed) > 5)}. "
            + _BRANCH * (not work.script.steps and not work.equations[0].linear)
            + "Do not use the model there. Narrow the ranges, or use a more robust solver."
        )

    last = [step for step in state.history[2:][-5:] if step.projection_error > 1e-9]
    excess = [step.error / step.projection_error for step in last]
    if len(last) >= 3 and np.median(excess) > 100 and not state.is_projected:
        found.append(
            f"The reduced error is about {np.median(excess):.0f} times the projection error: the "
            "basis could do far better than least squares on the residual does, as happens on "
            "stiff problems. The error estimate allows for this. Train with method='projection'."
        )
    return [message.strip() for message in found]
