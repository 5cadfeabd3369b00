"""The basis under construction, and the reduced solves that training makes with it."""

from dataclasses import replace

import firedrake as fd
import numpy as np

from firedrake_roc.offline.basis import VectorStore, largest_errors
from firedrake_roc.offline.points import PointChooser
from firedrake_roc.offline.scaling import Scaling
from firedrake_roc.offline.state import State, Status
from firedrake_roc.offline.sweep import sweep
from firedrake_roc.online.data import Anchors, ModelData, System
from firedrake_roc.online.engine import Engine, Sweep
from firedrake_roc.online.model import ReducedModel
from firedrake_roc.ranges.geometry import covered_range, distance_to, spread_out
from firedrake_roc.ranges.neighbours import nearest
from firedrake_roc.sampling.equations import Equations
from firedrake_roc.truth.continuation import Snapshot

# The search for the nearest anchor is linear, so this bounds its share of a solve.
_MOST_ANCHORS = 1024


class Workspace:
    """A `State`, with the distributed vectors and the sampled system that go with it."""

    def __init__(self, equations: Equations) -> None:
        self.equations, self.dofs = equations, equations.dofs
        self.space, self.comm = equations.problem.space, equations.problem.comm
        self.state = State.empty(self.space.dimension, len(self.dofs.fields))
        self.system = System(0, np.zeros((0, 0)))
        self.vectors = VectorStore(self.dofs.size)
        self.chooser = PointChooser(equations)
        self.scaling: Scaling  # known from the first snapshot on
        self._model: tuple[State, ReducedModel] | None = None
        self._completed: State | None = None

    @property
    def model(self) -> ReducedModel:
        """The online model of the present state. It lacks its outputs until it is complete."""
        if self._model is None or self._model[0] is not self.state:
            self._model = self.state, ReducedModel(self.model_data(), self.equations.kernels)
        return self._model[1]

    @property
    def is_complete(self) -> bool:
        """Whether the model has its outputs."""
        return self._completed is self.state

    def complete(self, data: ModelData) -> None:
        """Adopt the model with outputs."""
        self._model = self.state, ReducedModel(data, self.equations.kernels)
        self._completed = self.state

    @property
    def basis(self) -> np.ndarray:
        """The owned part of the basis, one vector a row."""
        return self.vectors.array[: self.state.size]

    @property
    def scales(self) -> np.ndarray:
        """What each field's errors are relative to."""
        return self.scaling.field_scales(self.state.magnitudes)

    def field(self, coefficients: np.ndarray) -> np.ndarray:
        """Return the combination of the leading basis vectors."""
        return coefficients @ self.vectors.array[: coefficients.shape[-1]]

    def fill(self, function: fd.Function, coefficients: np.ndarray, mu: np.ndarray) -> None:
        """Write a reduced solution into a Function, with exact Dirichlet values."""
        boundary, values = self.equations.dirichlet.indices, self.equations.boundary_values(mu)
        for view, where in zip(self.dofs.views(function), self.dofs.slices):
            np.matmul(coefficients, self.vectors.array[: len(coefficients), where], out=view)
            here = slice(*boundary.searchsorted([where.start, where.stop]))
            view[boundary[here] - where.start] = values[here]

    def errors(self, coefficients: np.ndarray, truth: np.ndarray) -> np.ndarray:
        """Return the (count, fields) largest nodal errors of (count, n) reduced solutions."""
        basis = self.vectors.array[: coefficients.shape[1]]
        # Reconstruction sets the Dirichlet values exactly.
        return largest_errors(
            self.dofs, basis, coefficients, truth, self.equations.dirichlet.indices
        )

    def full_residuals(self, points: np.ndarray, coefficients: np.ndarray) -> np.ndarray:
        """Return the norm of all weighted rows at each reduced solution, or inf for an overflow."""
        weights, norms = self.scaling.row_weights(self.scales), []
        with np.errstate(all="ignore"):
            for start in range(0, len(points), 4):
                fields = self.field(coefficients[start : start + 4])
                for mu, vector in zip(points[start:], fields):
                    norms.append(self.dofs.norm(weights * self.equations.residual(vector, mu)))
        return np.nan_to_num(norms, nan=np.inf, posinf=np.inf)

    def nearest_snapshot(self, mu: np.ndarray) -> Snapshot:
        """Return the snapshot whose parameter is nearest."""
        (index,) = self._nearest(self.state, mu[None])
        vector = self.field(self.state.coordinates[index])
        return Snapshot(self.state.snapshot_parameters[index], vector)

    def _nearest(self, state: State, points: np.ndarray) -> np.ndarray:
        unit = self.space.to_unit
        return nearest(unit(points), unit(state.snapshot_parameters))[1][:, 0]

    def _data(self, state: State, system: System, anchors: Anchors) -> ModelData:
        symbols, no_outputs = self.equations.symbols, System(0, np.zeros((0, state.size)))
        unit = covered_range(self.space.to_unit(anchors.points))
        bounds = self.space.from_unit(unit)
        return ModelData(
            self.space, bounds, symbols.constants, len(symbols.thetas), system, state.stages,
            anchors, no_outputs,
        )  # fmt: skip

    def engine(self, state: State, system: System) -> Engine:
        """Return a solver for sweeps, which bring their own starting guesses."""
        anchors = Anchors(state.snapshot_parameters[:1], state.coordinates[:1], 0 * state.peaks[:1])
        data = self._data(state, system, anchors)
        # Far below the model's error is exact enough to compare parameters.
        level = min((trial.errors.max() for trial in state.trials[-3:]), default=1.0)
        stage = replace(data.stages[-1], tolerance=float(np.clip(1e-4 * level, 1e-14, 1e-6)))
        return Engine(replace(data, stages=(*data.stages[:-1], stage)), self.equations.kernels)

    def sweep(self, state: State, system: System, points: np.ndarray, guesses: np.ndarray) -> Sweep:
        """Solve at all points, sharing them among the ranks. Guesses may be NaN."""
        snapshots = state.coordinates[self._nearest(state, points)]
        engine, unit = self.engine(state, system), self.space.to_unit(points)
        return sweep(self.comm, engine, points, unit, guesses, snapshots)

    def solvable(self) -> np.ndarray:
        """Return which training points are nearer to a solved point than to a failed one.

        Beyond a fold every solve fails, and failing is slow, so the rest are not tried.
        """
        state = self.state
        unit, failed = self.space.to_unit(state.training_set), state.status == Status.FAILED
        if not failed.any():
            return ~failed
        solved = np.isin(state.status, (Status.CHOSEN, Status.REDUNDANT))
        return distance_to(unit, unit[solved]) <= distance_to(unit, unit[failed])

    def anchor_indices(self) -> np.ndarray:
        """Return the training points whose reduced solutions can be relied on."""
        state, solvable = self.state, self.solvable()
        estimate = np.nan_to_num(state.sweep.estimate, nan=np.inf, posinf=np.inf)
        like_the_rest = estimate < 3 * estimate[solvable].max()
        good = state.sweep.converged & (state.status != Status.FAILED) & (solvable | like_the_rest)
        return np.flatnonzero(good | (state.status == Status.CHOSEN))

    def model_data(self) -> ModelData:
        """Return the online model, without outputs. It needs no communication."""
        state, good = self.state, self.anchor_indices()
        points, coefficients = state.training_set, state.sweep.coefficients
        everywhere = Anchors(points[good], coefficients[good], state.unseen[good])
        data = self._data(state, self.system, everywhere)
        if len(good) <= _MOST_ANCHORS:
            return data
        unit, chosen = self.space.to_unit(points), list(state.chosen)
        kept = [*chosen, *good[spread_out(unit[good], unit[chosen], _MOST_ANCHORS - state.size)]]
        floor = np.zeros((len(kept), state.unseen.shape[1]))
        np.maximum.at(floor, nearest(unit[good], unit[kept])[1][:, 0], state.unseen[good])
        return replace(data, anchors=Anchors(points[kept], coefficients[kept], floor))
