"""True errors of a model of any size, on the truth solutions that training keeps."""

from functools import cached_property

import numpy as np

from firedrake_roc.offline.tuning import POOL, SAMPLES
from firedrake_roc.online.data import ModelData
from firedrake_roc.online.engine import Engine, Sweep
from firedrake_roc.ranges.geometry import between
from firedrake_roc.ranges.neighbours import nearest
from firedrake_roc.reduction import engines
from firedrake_roc.reduction.basis import largest_errors, project
from firedrake_roc.reduction.state import ErrorSample
from firedrake_roc.reduction.training_set import Status
from firedrake_roc.reduction.workspace import Workspace

# The steps with the largest errors in the mean square, of which one has the largest nodal error.
_SUSPECTS = 6


def exact_indices(work: Workspace) -> np.ndarray:
    """Return the entries of a basis vector that reconstruction sets to their exact values."""
    return np.zeros(0, dtype=int) if work.script.loop else work.equations[0].dirichlet.indices


def watched_states(work: Workspace, coefficients: np.ndarray) -> np.ndarray:
    """Return the coefficients of some solutions, by solution, step and watched slot."""
    shape = len(coefficients), work.script.steps + 1, len(work.script.watched), -1
    return coefficients.reshape(shape)[:, :, work.schedule.watched]


def nodal_errors(work: Workspace, gaps: np.ndarray, rest: np.ndarray | None = None) -> np.ndarray:
    """Return the (count, fields) largest relative errors over all steps and watched slots.

    `gaps` are laid out as `watched_states`. They stand for the errors in the basis, which for a
    steady problem may come with a vector each to subtract, the `rest`.
    """
    errors, count = np.zeros((len(gaps), len(work.dofs.fields))), len(gaps)
    for k, slot in enumerate(work.schedule.watched if count else ()):
        own, fields = gaps[:, :, k] / work.units[slot], list(work.script.layout.slots[slot].fields)
        order = np.argsort(-np.linalg.norm(own, axis=2).round(14), axis=1, kind="stable")
        if own.shape[1] > _SUSPECTS:
            steps = np.pad(order[:, :_SUSPECTS], [(0, 0), (1, 0)])
            own = np.take_along_axis(own, steps[..., None], axis=1)
        basis, flat = work.vectors[: own.shape[2]], own.reshape(-1, own.shape[2])
        found = largest_errors(work.dofs, basis, flat, rest, exact_indices(work), fields)
        errors = np.maximum(errors, found.reshape(count, own.shape[1], -1).max(axis=1))
    return np.where(np.isfinite(gaps).all(axis=(1, 2, 3))[:, None], errors / work.scales, np.inf)


def pool_of(work: Workspace) -> np.ndarray:
    """Return unseen parameters that are spread as the training set is, but for its corners."""
    training, rng = work.state.training, np.random.default_rng(0)
    inside = ~np.isin(training.unit[:, work.space.free], (0, 1)).all(axis=1)
    is_open = training.solvable & inside & (training.status == Status.OPEN)
    own = training.points[rng.permutation(np.flatnonzero(is_open))[: POOL // 2]]
    others = between(training.unit[training.solvable], POOL - len(own))
    return np.vstack([own, work.space.from_unit(others)])


class Errors:
    """Measures one workspace's models. It is collective, and overwrites the script's state.

    Parameters
    ----------
    work, interpolates
        The workspace, and `Kind.interpolates`.
    """

    def __init__(self, work: Workspace, interpolates: bool) -> None:
        self.work, self.interpolates = work, interpolates
        self._engines: dict[int, Engine] = {}
        self._measured: dict[int, tuple[list[ErrorSample], np.ndarray]] = {}

    @cached_property
    def _data(self) -> ModelData:
        """Choosing its anchors takes time, and most greedy steps solve with none."""
        return engines.model_data(self.work)

    def _engine(self, size: int) -> Engine:
        if size not in self._engines:
            self._engines = {size: engines.solver_of(self.work, self._data, size)}
        return self._engines[size]

    def sweep(self, size: int, points: np.ndarray) -> Sweep:
        """Solve with the model of a size, as users do."""
        engine, anchors, unit = self._engine(size), self._data.anchors, self.work.space.to_unit
        starts = anchors.coefficients[nearest(unit(points), unit(anchors.points))[1][:, 0], :size]
        return Sweep.from_records(engine.layout, engine.sweep(points, starts))

    @cached_property
    def pool(self) -> np.ndarray:
        """Parameters at which the model has its usual errors."""
        points = pool_of(self.work) if self.interpolates else np.zeros(0)
        return points if len(points) else self.work.state.training.snapshots[-SAMPLES:]

    def _runs(self, size: int) -> list[int]:
        """Return the snapshots or runs that the model of a size does not reproduce."""
        runs = list(range(len(self.work.state.training.chosen)))
        return runs[size:][:SAMPLES] if self.interpolates else runs[-SAMPLES:]

    @cached_property
    def _held_coordinates(self) -> np.ndarray:
        work = self.work
        found = [
            project(work.dofs, work.basis, work.state.gram, work.scales, v)[0]
            for v in work.held_out
        ]
        return np.reshape(found, (len(found), 1, 1, work.state.size))

    def _measure(self, size: int) -> tuple[list[ErrorSample], np.ndarray]:
        """Return the error samples of a size, and the model's outputs there."""
        if size in self._measured:
            return self._measured[size]
        work, state, runs = self.work, self.work.state, self._runs(size)
        points = np.vstack([state.training.snapshots[runs], state.held_points])
        if not len(points):
            return [], np.zeros((0, work.script.steps + 1, len(work.script.outputs)))
        states, outputs = self._engine(size).frames(points)
        ours = watched_states(work, states)
        known = state.coordinates[runs][:, work.schedule.ends]
        gaps = known - np.pad(ours[: len(runs)], [(0, 0)] * 3 + [(0, known.shape[3] - size)])
        errors = [nodal_errors(work, gaps), nodal_errors(work, ours[len(runs) :], work.held_out)]
        best = np.full_like(np.vstack(errors), np.nan)
        if size == state.size:  # only the choice of method asks
            beyond = known * (np.arange(known.shape[3]) >= size)
            pairs = [(beyond, None), (self._held_coordinates, work.held_out)]
            best = np.vstack([nodal_errors(work, *pair) for pair in pairs])
        triples = zip(np.vstack(errors), best, self.sweep(size, points).residual)
        outputs = outputs.reshape(len(points), work.script.steps + 1, outputs.shape[-1])
        self._measured[size] = [ErrorSample(size, *triple) for triple in triples], outputs
        return self._measured[size]

    def samples(self, size: int) -> list[ErrorSample]:
        """Return the errors of the model of a size, on what it does not reproduce."""
        return self._measure(size)[0]


def unseen_points(work: Workspace, count: int, candidates: np.ndarray | None) -> np.ndarray:
    """Return parameters at which to hold solutions out: from the lowest residual to the highest."""
    points = pool_of(work) if candidates is None else candidates
    points = points[[not (work.state.held_points == mu).all(axis=1).any() for mu in points]]
    if not len(points):
        return points
    sweep = Errors(work, True).sweep(work.state.size, points)
    order = [k for k in np.argsort(sweep.residual, kind="stable") if sweep.finite[k]]
    places = np.unique(np.linspace(len(order) - 1, 0, count, endpoint=False).astype(int))
    return points[[order[k] for k in places if order]]
