"""Reduced solutions at which outputs might be asked for: usual ones, extremes, and neighbours."""

from collections.abc import Iterator
from functools import cached_property

import numpy as np

from firedrake_roc.online.engine import Engine, Moment
from firedrake_roc.ranges.geometry import between, spread_out
from firedrake_roc.reduction.engines import model_data
from firedrake_roc.reduction.workspace import Workspace

# Twice the size of the largest rule, so that it is still tested on new samples.
_SAMPLES = 1000
# A loop's samples come from enough runs to span the range.
_RUNS = 50
# Where a result needs many steps of a run, there are about so many moments in so many runs or more.
_RUN_MOMENTS, _FEWEST_RUNS = 4000, 8
# A limit is passed first at an extreme. So many take in the corners of five parameters.
_EXTREMES = 48
# How far a neighbour lies, as a share of each range and of the steps.
_NEAREST, _FARTHEST = 1e-3, 0.3
GOLDEN = (5**0.5 - 1) / 2  # its multiples spread evenly, however many are taken


def spread_order(count: int) -> np.ndarray:
    """Return an order of some items whose every beginning is spread over them."""
    return np.argsort(np.arange(count) * GOLDEN % 1)


def spread_steps(steps: int, run: int, count: int) -> np.ndarray:
    """Return up to `count` steps after the start, which differ from run to run."""
    fractions = (run * count + np.arange(count)) * GOLDEN % 1
    return np.unique((1 + fractions * steps).astype(int).clip(max=steps))


def _outermost(points: np.ndarray, count: int) -> list[int]:
    """Return the indices of points that lie far from the middle, and from each other."""
    return spread_out(points, points.mean(axis=0, keepdims=True), count)


class Results:
    """Samples of a model's solutions, at the ends of steps. They are the same on every rank.

    With `among`, each is taken at the next of those steps.
    """

    def __init__(self, work: Workspace, among: tuple[int, ...] | None = None) -> None:
        data = model_data(work.having(functionals=None))
        self._work, self._steps, self._among = work, work.script.steps, among
        self._engine = Engine(data, work.compiled.kernels)
        low, high = self._ends = work.space.to_unit(data.trained_range)
        unit = work.space.to_unit(data.anchors.points)
        random = np.random.default_rng(0).uniform(low, high, (_SAMPLES, unit.shape[1]))
        unit = np.concatenate([unit, between(unit, _SAMPLES), random])
        runs = max(_RUNS, _SAMPLES // len(among)) if among else _RUNS
        kept = spread_out(unit, unit[:0], runs if self._steps else _SAMPLES)
        self._points = work.space.from_unit(unit[kept])

    def _at(self, mu: np.ndarray, steps: np.ndarray) -> list[Moment]:
        if among := self._among:
            steps = np.unique(np.take(among, np.searchsorted(among, steps), mode="clip"))
        if self._work.script.loop:
            found = [trace.after(-1) for trace in self._engine.trace(mu, steps)]
        else:
            found = [Moment(0, mu, self._engine.coefficients(mu[None]))]
        return [moment for moment in found if np.isfinite(moment.state).all()]

    @cached_property
    def usual(self) -> list[Moment]:
        """Solutions that are spread over the range and the steps."""
        if not self._steps:
            return [moment for mu in self._points for moment in self._at(mu, np.zeros(1, int))]
        count, found = max(1, _SAMPLES // len(self._points)), []
        for run, mu in enumerate(self._points):
            found += self._at(mu, np.append(0, spread_steps(self._steps, run, count)))
        return [found[k] for k in np.random.default_rng(0).permutation(len(found))]

    @cached_property
    def extremes(self) -> list[Moment]:
        """The solutions that are least like the others, among those of all steps."""
        units, found = self._work.units[:, None], list(self.usual)
        for mu in self._points[:_RUNS] if self._steps else ():
            frames = self._engine.coefficients(mu[None])[0].reshape(self._steps + 1, len(units), -1)
            steps = _outermost(
                np.nan_to_num(frames / units).reshape(len(frames), -1), _EXTREMES // 8
            )
            found += self._at(mu, np.unique([*steps, self._steps]))
        states = np.reshape([moment.state / units for moment in found], (len(found), -1))
        return [found[k] for k in _outermost(states, _EXTREMES)] if found else []

    @property
    def all(self) -> list[Moment]:
        """The extremes, and then the usual ones."""
        return self.extremes + self.usual

    def runs(self, steps: np.ndarray) -> list[Moment]:
        """Return the solutions at the same steps of some runs, one run after another."""
        count = max(_FEWEST_RUNS, _RUN_MOMENTS // len(steps))
        runs = (self._at(mu, steps) for mu in self._points[:count])
        return [moment for run in runs if len(run) == len(steps) for moment in run]

    def every_step(self) -> Iterator[Moment]:
        """Yield a solution at each step, from the runs in turn."""
        steps, runs = np.arange(self._steps + 1), len(self._points)
        for run, mu in enumerate(self._points[: len(steps)]):
            yield from self._at(mu, steps[run::runs])

    def near(self, moments: list[Moment]) -> Iterator[Moment]:
        """Yield new solutions near the given ones, whose list may grow meanwhile."""
        space, rng = self._work.space, np.random.default_rng(0)
        for _ in range(2 * _SAMPLES):
            moment = moments[rng.integers(len(moments))]
            radius = _NEAREST * (_FARTHEST / _NEAREST) ** rng.random()
            *shift, later = radius * rng.uniform(-1, 1, space.dimension + 1)
            unit = np.clip(space.to_unit(moment.values[: space.dimension]) + shift, *self._ends)
            step = np.clip(moment.step + round(later * self._steps), 0, self._steps)
            yield from self._at(space.from_unit(unit), np.array([step]))
