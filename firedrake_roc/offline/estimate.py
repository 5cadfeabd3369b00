"""The error estimate of each field and output, for a model of any size.

A field's is the sampled residual, times the usual ratio of true error to that residual, times a
margin. An output's is the fields' estimate, times the ratio of its true error to theirs. The online
solver's stopping tolerance is kept far below both, and neither is less than what that leaves.
"""

from dataclasses import replace
from typing import Any

import numpy as np

from firedrake_roc.offline.errors import Errors
from firedrake_roc.offline.output_errors import OutputErrors
from firedrake_roc.offline.tuning import (
    FINEST_STOP,
    MARGIN,
    NEAR,
    NOISE,
    OUTPUT_MARGIN,
    ROUND_OFF,
    SAMPLES,
    SIGNAL_MARGIN,
    STOPPING_SHARE,
)
from firedrake_roc.online.data import Truncation
from firedrake_roc.online.engine import Sweep
from firedrake_roc.reduction.state import ErrorSample, State
from firedrake_roc.reduction.workspace import Workspace


def greedy_samples(state: State, size: int) -> list[ErrorSample]:
    """Return the greedy steps' samples of about a size, the nearest first, or else any two."""
    # An error without a residual means too few rows, and gives no ratio.
    usable = [
        s for s in state.samples if s.errors.max() < (np.inf if s.residual > ROUND_OFF else NOISE)
    ]
    pairs = [(max(s.size / size, size / s.size), s) for s in usable[::-1]]
    pairs.sort(key=lambda pair: pair[0])
    return [s for k, (apart, s) in enumerate(pairs[:SAMPLES]) if apart <= NEAR or k < 2]


def _rms(ratios: Any) -> Any:
    """Return the root mean square, which heeds a large ratio and scatters less than the largest."""
    return np.sqrt(np.mean(np.square(ratios), axis=0))


def _usual(residuals: np.ndarray) -> float:
    """Return the median residual. A smaller one is luck more often than it is a smaller error."""
    finite = residuals[np.isfinite(residuals)]
    return max(float(np.median(finite)), ROUND_OFF) if len(finite) else np.inf


def _ratio_of_steps(state: State, size: int) -> np.ndarray | float:
    """Return the ratio of error to residual that the last steps met on their way to a size.

    A user's snapshots often lie on a grid, so that the basis spans those that are held out. Their
    errors are then the round-off of their storage, which is rough, and so has a far larger residual
    than the smooth errors between the snapshots do.
    """
    # A model of one vector has no spare row to show a residual in.
    steps = replace(state, samples=tuple(s for s in state.samples if 1 < s.size < state.size))
    ratios = [s.errors / max(s.residual, ROUND_OFF) for s in greedy_samples(steps, size)]
    return np.median(ratios, axis=0) if ratios else 0.0


def _iterates(work: Workspace) -> bool:
    """Return whether the online solver's results depend on its stopping tolerance."""
    return not all(equation.linear for equation in work.equations)


def _tightened(tolerance: float, error: float) -> float:
    """Return a stopping tolerance that does not show next to a relative error of the fields."""
    return min(tolerance, max(STOPPING_SHARE * error, FINEST_STOP))


def _fitted(errors: Errors, size: int, pool: Sweep) -> dict[str, Any]:
    """Return the factor, the floor and the stopping tolerance of the model of a size."""
    work, interpolates = errors.work, errors.interpolates
    usual, fields = _usual(pool.residual), np.ones(len(work.dofs.fields))
    own = [sample for sample in errors.samples(size) if np.isfinite(sample.errors).all()]
    unseen = len(own) * interpolates
    # A truncated POD is far better than the POD that was of its size, which had seen fewer runs.
    earlier = greedy_samples(work.state, size if interpolates else work.state.size)
    earlier = earlier[: max(0, SAMPLES - unseen)]
    # A residual of zero says nothing until a true error confirms it: there may be too few rows.
    earlier *= bool(own) or usual > ROUND_OFF
    unseen += len(earlier) + SAMPLES * (not work.space.free.any())
    if unseen < 2 or np.isinf(usual):
        return {"factor": fields, "floor": np.inf * fields}
    ratios = [s.errors / max(s.residual, usual) for s in own]
    ratios += [s.errors / max(s.residual, ROUND_OFF) for s in earlier]
    ratio = _rms(ratios or [0 * fields])
    if not own and len(earlier) == SAMPLES:
        # The search picks where the model is worst, so the ratios of its steps lean high already.
        ratio = np.median(ratios, axis=0)
    factor = MARGIN * np.sqrt(max(1, SAMPLES / unseen)) * ratio
    if work.script.inputs:
        factor *= SIGNAL_MARGIN
    if work.state.training.supplied:
        factor = np.maximum(factor, MARGIN * _ratio_of_steps(work.state, size))
    floor = np.maximum(factor * usual, ROUND_OFF)
    if not _iterates(work):
        return {"factor": factor, "floor": floor}
    tolerance = _tightened(work.state.truncations[size - 1].tolerance, floor.max())
    return {"factor": factor, "floor": np.maximum(floor, tolerance), "tolerance": tolerance}


def estimates(state: State, sweep: Sweep) -> np.ndarray:
    """Return the (count, fields) estimates of a sweep, as ``c/estimate.h`` has them."""
    last = state.truncations[-1]
    with np.errstate(invalid="ignore"):
        found = np.maximum(last.factor * sweep.residual[:, None], last.floor)
    return np.nan_to_num(np.maximum(found, sweep.start[:, None]), nan=np.inf, posinf=np.inf)


def largest_estimate(state: State) -> float:
    """Return the largest estimate on the training set."""
    found = np.maximum(estimates(state, state.sweep), state.local_floors)
    return float(found[state.training.solvable].max())


def _where_sensitive(ratios: np.ndarray, slopes: np.ndarray, local: np.ndarray) -> np.ndarray:
    """Scale an output's ratios of error, from their samples' sensitivities up to the local ones."""
    together = _rms(ratios) * np.maximum(1, local / (_rms(slopes) or np.inf))
    # Where the slopes differ widely, that rests on the steepest sample alone. A ratio beyond its
    # slope comes from quadrature or a switch, and does not grow with the sensitivity.
    shares = ratios / np.maximum(ratios, slopes)
    return np.maximum(together, _rms(shares) * local)


def _output_factors(errors: OutputErrors, size: int) -> np.ndarray:
    """Return each output's ratio of true error to the fields', around each of the centres.

    Smaller models, which were measured at other snapshots, fill up an output's samples. Those at
    which it is zero, as one above a limit mostly is, show nothing.
    """
    # The basis may span the held-out snapshots of a user's grid, so smaller models always count.
    is_supplied = errors.work.state.training.supplied
    wanted = 2 * SAMPLES if is_supplied else SAMPLES
    worst = max((sample.errors.max() for sample in errors.samples(size)), default=0.0)
    found: list[list[tuple[float, float]]] = [[] for _ in errors.sensitivities[0]]
    usual_estimate = _usual(errors.work.state.sweep.estimate)
    for n in [size] if errors.work.state.bases else range(size, 0, -1):
        if not (lacking := [k for k, pairs in enumerate(found) if len(pairs) < wanted]):
            break
        for sample, gaps, values, slopes in zip(errors.samples(n), *errors.of_outputs(n)):
            # A run that the basis spans shows the error of a quadrature rule, but none of its own.
            if sample.errors.max() < NOISE < usual_estimate and not errors.interpolates:
                continue
            # A smaller model that spans a snapshot too would only repeat the noise of its storage.
            if is_supplied and n < size and sample.errors.max() < NEAR * worst:
                continue
            ratios = np.maximum(gaps, ROUND_OFF * values) / max(sample.errors.max(), ROUND_OFF)
            for k in (k for k in lacking if 0 < ratios[k] < np.inf):
                found[k].append((ratios[k], slopes[k]))
    local = errors.local_sensitivities
    factors = np.broadcast_to(local.max(axis=0) + np.finfo(float).tiny, local.shape).copy()
    for k, pairs in ((k, pairs) for k, pairs in enumerate(found) if pairs):
        ratios, slopes = np.transpose(pairs)
        factors[:, k] = OUTPUT_MARGIN * _where_sensitive(ratios, slopes, local[:, k])
    return np.maximum(factors, errors.least_ratios)


def for_fields(errors: Errors, sizes: range, pool: Sweep | None = None) -> State:
    """Return the state with the fields' estimates fitted, for the models of some sizes.

    A `pool` of the largest model's results spares solving for one.
    """
    state = errors.work.state
    for size in sizes:
        usual = errors.sweep(size, errors.pool) if pool is None else pool
        state = state.with_truncation(size, **_fitted(errors, size, usual))
    estimate = estimates(state, state.sweep).max(axis=1)
    return replace(state, sweep=replace(state.sweep, estimate=estimate))


def _with_output_factors(
    errors: OutputErrors, truncation: Truncation, size: int, may_tighten: bool
) -> Truncation:
    """Return the model of a size with its outputs' estimates, and a tolerance that suits those.

    An energy or a compliance can be as accurate as the square of the fields' error. What the online
    solver leaves undone is an error in any direction, and so changes it in the first order.
    """
    factors, tolerance = _output_factors(errors, size), truncation.tolerance
    usual_estimate, sensitivities = truncation.floor.max(), errors.sensitivities.max(axis=0)
    responds = sensitivities > 0
    if _iterates(errors.work) and np.isfinite(usual_estimate) and responds.any():
        # A time loop's tolerance is tight already, and its samples show what that leaves.
        if may_tighten and not errors.work.script.steps:
            # The least error of the fields that would move an output by its usual estimate
            error = usual_estimate * (factors.max(axis=0)[responds] / sensitivities[responds]).min()
            tolerance = _tightened(tolerance, error)
        factors = np.maximum(factors, MARGIN * tolerance * sensitivities / usual_estimate)
    return replace(
        truncation, output_factors=factors, output_centres=errors.centres, tolerance=tolerance
    )


def for_outputs(
    errors: OutputErrors, state: State, sizes: range, may_tighten: bool = True
) -> State:
    """Return a state with the outputs' estimates fitted, for the models of some sizes.

    Unless it `may_tighten` their stopping tolerances, the models give the answers that they gave.
    """
    truncations = list(state.truncations)
    for size in sizes if errors.work.functionals else ():
        truncations[size - 1] = _with_output_factors(
            errors, truncations[size - 1], size, may_tighten
        )
    return replace(state, truncations=tuple(truncations))
