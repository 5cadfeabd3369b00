"""A workspace's online model, and the engines that training solves with."""

from dataclasses import replace

import numpy as np

from firedrake_roc.online.data import Anchors, Bases, ModelData, ReducedEquation, System
from firedrake_roc.online.engine import Engine, Inspection, Moment, Trace
from firedrake_roc.online.plan import Plan
from firedrake_roc.ranges.geometry import covered_range, spread_out
from firedrake_roc.ranges.neighbours import nearest
from firedrake_roc.ranges.tables import scalar_labels
from firedrake_roc.reduction.partition import first_bases, scores
from firedrake_roc.reduction.training_set import Status
from firedrake_roc.reduction.workspace import Workspace

# The search for the nearest anchor is linear, so this bounds its share of a solve.
_MOST_ANCHORS = 1024


def plain_data(work: Workspace, anchors: Anchors | None = None) -> ModelData:
    """Return the online form of a workspace's own basis."""
    symbols, layout = work.compiled.symbols, work.script.layout
    state, space = work.state, work.space
    if anchors is None:
        zeros = np.zeros((1, state.size)), np.zeros((1, len(state.magnitudes)))
        anchors = Anchors(state.training.snapshots[:1], *zeros)
    bounds = space.from_unit(covered_range(space.to_unit(anchors.points)))
    bounds[:, space.parameters.dimension :] = space.inputs.low, space.inputs.high
    peaks = [state.peaks[:, layout.groups[slot.group]] for slot in layout.slots]
    widths = tuple(int(peak.any(axis=1).sum()) for peak in peaks)
    counts = work.output_rows if work.functionals else ()
    names = tuple(name for name, count in zip(work.script.outputs, counts) for _ in range(count))
    return ModelData(
        space, bounds, symbols.constants, len(symbols.thetas), work.reduced, state.truncations,
        anchors, widths, work.compiled.plan, work.guard, work.functionals or System(0), names,
        tuple(work.units.tolist()), work.readings, work.reach, state.signals,
    )  # fmt: skip


def _with_bases(work: Workspace, data: ModelData) -> ModelData:
    """Return the data with the workspace's local bases, if it has any."""
    if not (bases := work.state.bases):
        return data
    centres = np.array([basis.centre for basis in bases])
    anchors = replace(data.anchors, bases=first_bases(work, centres, data.anchors.points))
    models, frames = tuple(m.data for m in work.local), np.array([b.frames for b in bases])
    groups = [slot.group for slot in work.script.layout.slots]
    return replace(
        data, anchors=anchors, bases=Bases(models, frames, groups, *scores(work, centres))
    )


def reliable_points(work: Workspace) -> np.ndarray:
    """Return the training points whose reduced solutions can be relied on."""
    sweep, training = work.state.sweep, work.state.training
    estimate = np.nan_to_num(sweep.estimate, nan=np.inf, posinf=np.inf)
    like_the_rest = estimate < 3 * estimate[training.solvable].max()
    good = (
        sweep.converged & (training.status != Status.FAILED) & (training.solvable | like_the_rest)
    )
    return np.flatnonzero(good | (training.status == Status.CHOSEN))


def model_data(work: Workspace) -> ModelData:
    """Return the online model, with outputs if they are reduced. It needs no communication."""
    state, good, training = work.state, reliable_points(work), work.state.training
    kept, floor = good, state.local_floors[good]
    if len(good) > _MOST_ANCHORS:
        unit, chosen = training.unit, list(training.chosen)
        kept = np.append(
            chosen, good[spread_out(unit[good], unit[chosen], _MOST_ANCHORS - len(chosen))]
        )
        floor = np.zeros((len(kept), floor.shape[1]))
        np.maximum.at(floor, nearest(unit[good], unit[kept])[1][:, 0], state.local_floors[good])
    starts = np.nan_to_num(state.sweep.coefficients[kept])
    return _with_bases(work, plain_data(work, Anchors(training.points[kept], starts, floor)))


def users_data(work: Workspace) -> ModelData:
    """Return the online model as users get it. A function's has its results for outputs."""
    data = replace(model_data(work), hidden_steps=work.script.hidden_steps, heeds_guards=True)
    if not (formulas := work.formulas):
        return data
    labels = tuple(label for item in formulas.shapes.items() for label in scalar_labels(*item))
    return replace(data, formulas=formulas, output_names=labels)


def solver_of(work: Workspace, data: ModelData, size: int) -> Engine:
    """Return the model of a size. Polynomial starts take time, so only a check has them."""
    data = data.truncated(size)
    if size < work.state.size or work.state.is_provisional or not len(work.held_out):
        data = replace(data, anchors=replace(data.anchors, degree=0))
    return Engine(data, work.compiled.kernels, all_rows=True)


def sweeper(work: Workspace, tolerance: float, size: int | None = None) -> Engine:
    """Return a solver for sweeps, which bring their own starting guesses."""
    state, anchors = work.state, None
    if state.bases:  # they tell where a solve begins
        points = state.training.points
        anchors = Anchors(points, np.zeros((len(points), state.size)), 0 * state.local_floors, 0)
    data = _with_bases(work, plain_data(work, anchors)).truncated(size or state.size)
    last = replace(data.truncations[-1], tolerance=tolerance)
    data = replace(data, truncations=(*data.truncations[:-1], last))
    return Engine(data, work.compiled.kernels, all_rows=True)


def inspect(
    work: Workspace,
    reduced: ReducedEquation,
    moments: list[Moment],
    weights: np.ndarray | None = None,
) -> Inspection:
    """Evaluate one equation at some moments, with the given weights of its sampled rows."""
    data, plan = plain_data(work), work.compiled.plan
    last = replace(data.truncations[-1], weights=(np.zeros(0) if weights is None else weights,))
    alone = Plan(clocks=plan.clocks, watched=plan.watched, inputs=plan.inputs)
    data = replace(data, equations=(reduced,), truncations=(last,) * work.state.size, plan=alone)
    values, states = zip(*((moment.values, moment.state) for moment in moments))
    return Engine(data, work.compiled.kernels).inspect(np.array(values), np.array(states))


def replayed(work: Workspace, run: int, steps: np.ndarray, size: int) -> list[Trace]:
    """Return the trace of a known run of a loop, in the first `size` of its coordinates."""
    bare = tuple(ReducedEquation(e.unknown) for e in work.equations)
    data, weights = plain_data(work.having(functionals=None)), (np.zeros(0),) * len(bare)
    last = replace(data.truncations[-1], weights=weights, amplitude=np.ones(size))
    data = replace(data, equations=bare, truncations=(last,) * size, guard=System(0))
    guide = work.state.coordinates[run][work.schedule.guide, :size]
    return Engine(data, work.compiled.kernels).trace(
        work.state.training.snapshots[run], steps, guide
    )
