"""Reduce the outputs: exactly where they are linear, and by empirical quadrature elsewhere."""

import warnings
from collections import defaultdict
from dataclasses import replace
from typing import Any

import firedrake as fd
import numpy as np

from firedrake_roc.backend.arrays import owned, with_halo
from firedrake_roc.backend.dofs import argmax
from firedrake_roc.backend.entities import entity_nodes
from firedrake_roc.backend.parallel import reduced
from firedrake_roc.exceptions import ROCWarning
from firedrake_roc.offline.basis import VectorStore
from firedrake_roc.offline.workspace import Workspace
from firedrake_roc.online.data import ModelData, System
from firedrake_roc.online.engine import Engine
from firedrake_roc.ranges.geometry import between, spread_out
from firedrake_roc.sampling.patches import Patch, gather_fixed, gather_state, local_patch
from firedrake_roc.sampling.separation import Kind
from firedrake_roc.sampling.terms import Term

# More cells would make an output cost ten times the solve.
_MOST_ENTITIES = 500
# Twice that, so that the largest rule is still tested on new samples.
_SAMPLES = 1000
# A rule is complete once it has been right at this many new samples in a row.
_PATIENCE = 40


class _Integrand:
    """A term's integral over each of the entities that this rank owns."""

    def __init__(self, work: Workspace, term: Term) -> None:
        self._work, self._term = work, term
        self.entities = np.flatnonzero(term.region.counts)
        self._fixed = gather_fixed(term, self.entities)

    def __call__(self, vector: np.ndarray, mu: np.ndarray) -> np.ndarray:
        term, dofs, equations = self._term, self._work.dofs, self._work.equations
        values = {field: dofs.with_halo(vector, field) for field in term.state}
        state = gather_state(term, dofs, values, self.entities)
        symbols = equations.symbols.values(mu)
        integrals = equations.kernels.values(term.number, 1, state, self._fixed, symbols)
        return integrals[:, 0] * term.region.counts[self.entities]

    def ordering(self) -> np.ndarray:
        """Return numbers that order the entities, however the mesh is partitioned."""
        coordinates = self._work.equations.problem.mesh.coordinates
        nodes = entity_nodes(coordinates.function_space(), self._term.region.integral_type)
        points = with_halo(coordinates)
        return (points @ np.sqrt([2, 3, 5])[: points.shape[1]])[nodes[self.entities]].mean(axis=1)


def _quadrature(
    work: Workspace, term: Term, samples: list, tol: float, target: int, name: str
) -> Patch:
    """Interpolate the integrand empirically, and integrate the interpolant."""
    comm, integrand = work.comm, _Integrand(work, term)
    modes, order = VectorStore(len(integrand.entities)), integrand.ordering()
    owners, places = np.zeros(0, dtype=int), np.zeros(0, dtype=int)
    matrix, totals = np.zeros((0, 0)), []
    size, streak = 0.0, 0

    def at_points(vectors: np.ndarray) -> np.ndarray:
        values = np.zeros((*vectors.shape[:-1], len(owners)))
        values[..., owners == comm.rank] = vectors[..., places[owners == comm.rank]]
        return reduced(comm, values)

    for mu, coefficients in samples:
        values = integrand(work.field(coefficients), mu)
        error = values - np.linalg.solve(matrix, at_points(values)) @ modes.array[: len(owners)]
        norm, missed, total = reduced(comm, [abs(values).sum(), abs(error).sum(), values.sum()])
        if not np.isfinite(norm):
            continue
        # Where parts cancel, the error must be small next to the total too.
        size = max(size, abs(total), 1e-3 * norm)
        if missed <= max(tol * size, 1e-13 * norm):
            streak += 1
            if streak == _PATIENCE:
                break
            continue
        streak, found = 0, argmax(comm, abs(error), order)
        if found is None or len(owners) == _MOST_ENTITIES:
            break
        owners, places = np.append(owners, found[0]), np.append(places, found[1])
        pivot = at_points(error)[-1]
        modes.put(len(owners) - 1, error / pivot)
        totals.append(float(reduced(comm, error.sum())) / pivot)
        matrix = np.tril(at_points(modes.array[: len(owners)]).T)
    if streak < min(_PATIENCE // 4, len(samples) - 1):
        warnings.warn(
            f"The output {name!r} varies too sharply for a quadrature rule of {len(owners)} cells, "
            "and may be less accurate than the solution. Assemble it on reducer.reconstruct().",
            ROCWarning,
            stacklevel=2,
        )
    mine = owners == comm.rank
    patch = local_patch(term, work.dofs, integrand.entities[places[mine]], 0 * places[mine], target)
    weights = np.linalg.solve(matrix.T, np.array(totals))[mine]
    return Patch.join(comm.allgather(replace(patch, weight=patch.weight * weights)))


def _samples(work: Workspace, data: ModelData) -> list:
    """Return reduced solutions at and between the training points, each far from those before."""
    unit = work.space.to_unit(data.anchors.points)
    rng, shapes = np.random.default_rng(0), (_SAMPLES, unit.shape[1])
    low, high = work.space.to_unit(data.trained_range)
    unit = np.concatenate([unit, between(unit, _SAMPLES), rng.uniform(low, high, shapes)])
    points = work.space.from_unit(unit[spread_out(unit, unit[:0], _SAMPLES)])
    solved = zip(points, Engine(data, work.equations.kernels).coefficients(points))
    return [(mu, c) for mu, c in solved if np.isfinite(c).all()]


def _point_value(work: Workspace, vertex: Any, part: Any, vector: np.ndarray) -> float:
    work.dofs.write(vector, work.equations.problem.u)
    values = owned(fd.Function(fd.FunctionSpace(vertex, "DG", 0)).interpolate(part))
    return float(reduced(work.comm, values.sum()))


def with_outputs(work: Workspace, data: ModelData) -> ModelData:
    """Return the model with its outputs. It is collective, and overwrites u."""
    equations, basis = work.equations, work.basis
    names, mu = tuple(equations.problem.outputs), work.space.low
    matrices: dict[int, np.ndarray] = defaultdict(lambda: np.zeros((len(names), len(basis))))
    vectors: dict[int, np.ndarray] = defaultdict(lambda: np.zeros(len(names)))
    patches: dict[Term, Patch] = {}
    samples: list = []
    tol = float(
        np.clip(1e-2 * np.median(work.state.sweep.estimate[work.anchor_indices()]), 1e-12, 1e-5)
    )

    def add(target: int, theta: int, kind: Kind, functional: Any) -> None:
        if kind == Kind.LINEAR:
            matrices[theta][target] += [functional(vector) for vector in basis]
        else:
            vectors[theta][target] += functional(basis[0])

    for target, name in enumerate(names):
        for theta, kind, part in equations.point_parts.get(name, ()):
            vertex = equations.problem.vertices[name]
            add(target, theta, kind, lambda v, x=vertex, e=part: _point_value(work, x, e, v))
        for term in equations.output_terms.get(name, ()):
            if term.kind == Kind.GENERAL:
                samples = samples or _samples(work, data)
                patches[term] = _quadrature(work, term, samples, tol, target, name)
            else:
                f = _Integrand(work, term)
                add(
                    target, term.theta, term.kind, lambda v, f=f: reduced(work.comm, f(v, mu).sum())
                )

    known = np.unique(
        np.concatenate([np.zeros(0, int), *(p.state.ravel() for p in patches.values())])
    )
    blocks = tuple(patch.block(term, known) for term, patch in patches.items())
    system = System(
        len(names), work.dofs.take(basis, known).T, dict(matrices), dict(vectors), blocks
    )
    return replace(data, functionals=system, output_names=names)
