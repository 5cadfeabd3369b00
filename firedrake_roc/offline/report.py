"""What training tells the user: the progress display, and the warnings at its end."""

import numpy as np

from firedrake_roc.offline import choice
from firedrake_roc.offline.estimate import largest_estimate
from firedrake_roc.offline.goal import AT_NOISE, EXHAUSTED, REACHED_BASES, REACHED_SIZE, REACHED_TOL
from firedrake_roc.offline.greedy import Greedy, Skipped
from firedrake_roc.offline.transient.kind import levels_of
from firedrake_roc.offline.tuning import FAR, SAMPLES
from firedrake_roc.online.model import ReducedModel
from firedrake_roc.reduction.state import Step
from firedrake_roc.reduction.training_set import Status
from firedrake_roc.reduction.workspace import Workspace

HEADING = f"{'N':>4} {'estimate':>9} {'error':>9} {'projection':>10} {'seconds':>8}  parameter"

_REMEDIES = {
    REACHED_SIZE: "Call train again with a larger max_size.",
    REACHED_BASES: "Call train again with a larger max_bases or max_size.",
    EXHAUSTED: "Call train again with more training parameters.",
    AT_NOISE: "Tighten snes_rtol and ksp_rtol, or ask for less.",
}
_SEVERAL = (
    "The errors fall slowly, as for a moving feature. Call train again with max_bases=32, say, "
    "to allow several small bases, or with a much larger max_size."
)
_BRANCH = (
    "The branch of solutions that starts from your u ends before them, or cannot be followed. "
)


def progress_line(work: Workspace, outcome: Step | Skipped) -> str:
    """Return the line for one truth solve. The errors are those before the step."""
    if isinstance(outcome, Skipped):
        verb = "failed" if outcome.failed else "left out"
        return f"{'-':>4} {verb} {work.space.describe(outcome.mu)}: {outcome.reason}"
    return (
        f"{outcome.size:4d} {outcome.error_estimate:9.1e} {outcome.error:9.1e} "
        f"{outcome.projection_error:10.1e} {outcome.total_time:8.2f}  "
        f"{work.space.describe(work.state.training.snapshots[-1])}"
    )


def stop_line(work: Workspace, model: ReducedModel, reason: str) -> str:
    """Return the line that says where training stopped, and why."""
    held = f", checked on {len(work.held_out)} more solves" * bool(len(work.held_out))
    bases = f" in {model.num_bases} bases" * (model.num_bases > 1)
    return (
        f"Stopped at N={model.size}{bases}, M={model.num_points}, by {model.method}, "
        f"because {reason}. Largest estimated error: {largest_estimate(work.state):.1e}{held}."
    )


def cost_line(seconds: float, truth_seconds: list[float]) -> str:
    """Return the line that ends the display, given the time of training and of each truth solve."""
    if not sum(truth_seconds):
        return f"Training took {seconds:.1f} s, and made no truth solve."
    return (
        f"Training took {seconds:.1f} s, the time of {seconds / np.mean(truth_seconds):.0f} truth "
        f"solves. It made {len(truth_seconds)}."
    )


def _falls_slowly(work: Workspace, tol: float) -> bool:
    """Return whether twice the vectors would still miss tol, at the rate of the last half."""
    state, size = work.state, work.state.size
    if work.script.loop:
        before, now = levels_of(work)[[size // 2, size]]
    else:
        errors = [step.projection_error for step in state.history]
        before, now = (max(errors[max(0, n - 2) : n + 1]) for n in (len(errors) // 2, len(errors)))
    return now > before / FAR and now**3 > tol / FAR * before**2


def _missed(work: Workspace, greedy: Greedy) -> str:
    """Return the warning for a stop before the goal, if there was one."""
    goal, reason, state = greedy.goal, greedy.stop_reason, work.state
    remedy, error = _REMEDIES.get(reason, ""), max(greedy.audited, largest_estimate(state))
    if reason == REACHED_TOL:
        return ""
    size = state.model_size
    if goal.tol or goal.output_tols:
        if state.size >= goal.max_size and not state.bases and _falls_slowly(work, greedy.tol):
            remedy = _SEVERAL
        remedy = remedy or _REMEDIES[EXHAUSTED]  # low in rank on the training set alone
        errors = [
            f"{work.output_factors[name] * error:.1e} in {name!r}" for name in goal.output_tols
        ]
        return (
            f"Training did not reach tol={goal.output_tols or format(goal.tol, 'g')}: it stopped "
            f"at N={size} because {reason}. The estimated error is "
            f"{' and '.join(errors) or format(error, '.1e')}. {remedy}"
        )
    is_full = reason in (REACHED_SIZE, REACHED_BASES)
    if is_full or greedy.allowed is not None or not work.space.free.any():
        return ""
    return f"Training stopped early, at N={size}, because {reason}. {remedy}"


def concerns(work: Workspace, greedy: Greedy, folds: list[np.ndarray]) -> list[str]:
    """Return the warnings that a finished run calls for."""
    state, training, found = work.state, work.state.training, [_missed(work, greedy)]
    failed = training.points[training.status == Status.FAILED]
    if len(failed):
        untried = np.count_nonzero(~training.solvable) - len(failed)
        found.append(
            f"The truth solve failed to converge at {len(failed)} training parameters, which were "
            f"skipped, as were {untried} more beyond them: "
            f"{'; '.join(map(work.space.describe, failed[:5]))}{'; ...' * (len(failed) > 5)}. "
            + _BRANCH * (not work.script.loop and not work.equations[0].linear)
            + "Do not use the model there. Narrow the ranges, or use a more robust solver."
        )
    is_judged = not state.is_projected and state.size > SAMPLES and not state.bases
    wants_more = greedy.stop_reason != REACHED_TOL
    if is_judged and wants_more and (excess := choice.excess(greedy.kind, work)) > FAR**2:
        found.append(
            f"The reduced error is about {excess:.0f} times the projection error: the basis could "
            "do far better than least squares on the residual does, as happens on stiff problems. "
            "The error estimate allows for this. Train with method='projection'."
        )
    found += [
        f"The branch of solutions turns back near {work.space.describe(mu)}, and soon forward "
        "again. Training followed it. The solution jumps there, so do not trust the model nearby."
        for mu in folds
    ]
    return [message.strip() for message in found if message]
