"""States of a loop just after its solves, at which rows are chosen and rules are fitted."""

from collections.abc import Iterable, Iterator
from dataclasses import replace

import numpy as np

from firedrake_roc.backend.parallel import reduced
from firedrake_roc.online.engine import Engine, Moment, Trace
from firedrake_roc.reduction.engines import replayed
from firedrake_roc.reduction.results import GOLDEN, spread_order, spread_steps
from firedrake_roc.reduction.workspace import Workspace


def known_solves(work: Workspace, run: int, steps: np.ndarray) -> list[list[Moment]]:
    """Return the solves of some steps of a known run, projected on the model's basis."""
    return [trace.solves for trace in replayed(work, run, steps, work.state.size)]


def every_solve(work: Workspace) -> Iterator[Moment]:
    """Yield the projected solves of all steps, which the known runs take in turn."""
    runs, steps = len(work.state.coordinates), np.arange(work.script.steps + 1)
    for run in range(min(runs, len(steps))):
        yield from (moment for step in known_solves(work, run, steps[run::runs]) for moment in step)


def _interleaved(runs: Iterable[list[Trace]]) -> list[Moment]:
    """Return the solves of some runs, in an order whose every beginning is spread over them."""
    found = [
        (k * GOLDEN % 1, moment)
        for run in runs
        for k, trace in enumerate(run)
        for moment in trace.solves
    ]
    return [moment for _, moment in sorted(found, key=lambda pair: pair[0])]


def reduced_moments(
    work: Workspace, engine: Engine, points: np.ndarray, count: int
) -> list[Moment]:
    """Return the solves of reduced runs, in `count` steps of each, taking the runs in turn."""
    steps = (spread_steps(work.script.steps, run, count) for run in range(len(points)))
    return _interleaved(map(engine.trace, points, steps))


def rare_moments(work: Workspace, engine: Engine, count: int) -> list[Moment]:
    """Return about `count` solves of each rare equation, from reduced runs."""
    found: list[Moment] = []
    if rare := work.schedule.rare:
        steps = np.union1d(work.schedule.opening, work.schedule.steps_solving(rare))
        solves = _interleaved(engine.trace(mu, steps) for mu in spread_points(work, count))
        for number in rare:
            own = [moment for moment in solves if moment.equation == number]
            found += [own[k] for k in spread_order(len(own))[:count]]
    return found


def spread_points(work: Workspace, count: int) -> np.ndarray:
    """Return training points at which the last model ran, far from each other."""
    training, sweep = work.state.training, work.state.sweep
    return training.points[
        training.spread(sweep.finite if len(sweep.r2) else training.solvable, count)
    ]


def _initial_moments(work: Workspace, number: int, count: int) -> list[Moment]:
    """Return projected initial states. These need no run, so they span the training set."""
    equation, moments = work.equations[number], []
    points = np.vstack([spread_points(work, count), work.state.training.snapshots])
    low, high = points.min(axis=0), points.max(axis=0)
    extra = np.random.default_rng(0).uniform(low, high, (max(0, count - len(points)), len(low)))
    (slot,), units = equation.unknown, equation.dofs.spread(1 / work.scales[equation.fields])
    basis = equation.expanded(work.basis, slot) * units
    inverse = np.linalg.pinv(reduced(work.comm, basis @ basis.T), rcond=1e-12, hermitian=True)
    for mu in np.vstack([points, extra])[:count]:
        values, c = work.script.starting_values(mu), np.zeros((len(work.units), len(basis)))
        c[slot] = inverse @ reduced(work.comm, basis @ (units * equation.boundary_values(values)))
        moments.append(Moment(number, values, c))
    return moments


def known_moments(work: Workspace, number: int, count: int) -> list[Moment]:
    """Return projected solutions of an equation, spread over the known runs and their steps."""
    if number < work.script.first:
        return _initial_moments(work, number, count)
    runs, found, uses = len(work.state.coordinates), {}, work.schedule.solve_counts[:, number]
    # The first solve is unlike the others, so each run gives that first.
    fractions = np.maximum(0, np.arange(count) - min(runs, count // 4) + 1) * GOLDEN % 1
    chosen, before = (fractions * uses.sum()).astype(int), np.cumsum(uses) - uses
    steps = np.repeat(np.arange(len(uses)), uses)[chosen]
    for run in range(min(runs, count)):
        mine = np.arange(run, count, runs)
        traced, places = np.unique(steps[mine], return_inverse=True)
        solves = known_solves(work, runs - 1 - run, traced)
        for k, place in zip(mine.tolist(), places):
            own = [moment for moment in solves[place] if moment.equation == number]
            found[k] = own[chosen[k] - before[steps[k]]]
    return [found[k] for k in range(count)]


def rule_samples(work: Workspace, number: int, count: int) -> list[Moment]:
    """Return states of the known runs and of other reduced runs, in turn."""
    size, p, is_few = work.state.size, work.space.dimension, number in work.schedule.rare
    others = [replace(m, state=m.state[:, :size]) for m in work.visited if m.equation == number]
    moments, points = known_moments(work, number, count), spread_points(work, count)
    # The known solves of a rare equation soon repeat.
    last_known = 2 * len(work.state.coordinates) if is_few else count
    places = [k for k in range(count) if k % 2 or k >= last_known]
    for n, k in enumerate(places if number >= work.script.first else ()):
        if n < len(others):
            moments[k] = others[n]
        elif len(points) and (work.script.shape or is_few or not others):
            values = np.concatenate([points[n % len(points)], moments[k].values[p:]])
            moments[k] = replace(moments[k], values=values)
    return moments


def row_samples(work: Workspace, number: int, count: int) -> list[Moment]:
    """Return states whose residuals are like the model's.

    The basis may hold all the known solves of a rare equation, and those then leave no residual.
    """
    if number in work.schedule.rare:
        return rule_samples(work, number, 2 * count)[1::2]
    return known_moments(work, number, count)
