"""Reduce the outputs: exactly where they can be stored, and else by empirical quadrature."""

import warnings
from dataclasses import replace
from functools import partial
from itertools import product

import firedrake as fd
import numpy as np

from firedrake_roc.backend.arrays import owned
from firedrake_roc.backend.dofs import argmax
from firedrake_roc.backend.elements import ordering
from firedrake_roc.backend.parallel import reduced
from firedrake_roc.exceptions import ROCWarning
from firedrake_roc.offline.basis import VectorStore
from firedrake_roc.offline.weights import member_keys
from firedrake_roc.offline.workspace import Workspace
from firedrake_roc.online.data import ModelData
from firedrake_roc.online.engine import Engine, Moment
from firedrake_roc.ranges.geometry import between, spread_out
from firedrake_roc.sampling.patches import Patch
from firedrake_roc.sampling.separation import Kind
from firedrake_roc.sampling.systems import SystemBuilder
from firedrake_roc.sampling.terms import Term
from firedrake_roc.statement.flow import slots_read

# More cells would make an output cost ten times the solve.
_MOST_ENTITIES = 500
# Twice that, so that the largest rule is still tested on new samples.
_SAMPLES = 1000
# A rule is complete once it has been right at this many new samples in a row.
_PATIENCE = 40


def _quadrature(work: Workspace, term: Term, samples: list[Moment], tol: float, name: str) -> Patch:
    """Interpolate the integrand empirically, and integrate the interpolant."""
    comm, gatherer, members = work.comm, work.compiled.gatherer, np.flatnonzero(term.region.counts)
    fixed, order = (
        gatherer.fixed(term, members),
        ordering(member_keys(work, term.region.family))[members],
    )
    modes = VectorStore(len(members))
    owners, places = np.zeros(0, dtype=int), np.zeros(0, dtype=int)
    matrix, totals = np.zeros((0, 0)), []
    size, streak = 0.0, 0

    def at_points(vectors: np.ndarray) -> np.ndarray:
        values = np.zeros((*vectors.shape[:-1], len(owners)))
        values[..., owners == comm.rank] = vectors[..., places[owners == comm.rank]]
        return reduced(comm, values)

    for moment in samples:
        work.visit(moment)
        values = gatherer.run(term, gatherer.present(term, members), fixed, moment.values)[:, 0]
        values *= term.region.counts[members]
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
    # A tiny training set has few states at all, and the rule holds at each.
    if streak < _PATIENCE // 4 and len(samples) > 5 * _PATIENCE:
        warnings.warn(
            f"The output {name!r} varies too sharply for a quadrature rule of {len(owners)} cells, "
            "and may be less accurate than the solution. Assemble it on reducer.reconstruct().",
            ROCWarning,
            stacklevel=2,
        )
    mine = owners == comm.rank
    weights = np.linalg.solve(matrix.T, np.array(totals))[mine]
    return gatherer.patch(term, members[places[mine]]).times(weights[:, None])


def _samples(work: Workspace, data: ModelData) -> list:
    """Return reduced solutions at and between the training points, each far from those before."""
    unit = work.space.to_unit(data.anchors.points)
    rng, shapes = np.random.default_rng(0), (_SAMPLES, unit.shape[1])
    low, high = work.space.to_unit(data.trained_range)
    unit = np.concatenate([unit, between(unit, _SAMPLES), rng.uniform(low, high, shapes)])
    points = work.space.from_unit(unit[spread_out(unit, unit[:0], _SAMPLES)])
    moments = work.results(Engine(data, work.compiled.kernels), points)
    return [moment for moment in moments if np.isfinite(moment.state).all()]


def _add_point_value(work: Workspace, builder: SystemBuilder, row: int, name: str) -> None:
    """Add an affine point value, by Firedrake's interpolation of each basis vector."""
    script, size = work.script, work.state.size
    space = fd.FunctionSpace(script.outputs[name].location.vertex, "DG", 0)  # type: ignore[union-attr]
    for theta, kind, part in work.compiled.outputs[name].parts:
        interpolator, result = fd.get_interpolator(fd.interpolate(part, space)), fd.Function(space)
        slots = sorted(slots_read(script, [part])) if kind == Kind.LINEAR else []
        for slot, n in product(slots, range(size)) if slots else [(None, 0)]:
            state = np.zeros((len(script.watched), size))
            if slot is not None:
                state[slot, n] = 1
            work.visit(Moment(0, np.zeros(0), state))
            value = reduced(work.comm, owned(interpolator.assemble(tensor=result)).sum())
            if slot is None:
                builder.vectors[theta][row] += value
            else:
                builder.matrices[theta, slot][row, n] += value


def _everywhere(weights: np.ndarray, rows: np.ndarray) -> np.ndarray:
    return weights


def with_outputs(work: Workspace, data: ModelData) -> ModelData:
    """Return the model with its outputs. It is collective, and overwrites the script's state."""
    outputs, gatherer = work.compiled.outputs, work.compiled.gatherer
    builder = SystemBuilder(gatherer, work.basis, len(outputs))
    samples: list[Moment] = []
    typical = np.nanmedian(np.append(work.state.sweep.estimate[work.anchor_indices()], np.inf))
    tol = float(np.clip(1e-2 * typical, 1e-12, 1e-5))
    for row, (name, output) in enumerate(outputs.items()):
        if output.parts:
            _add_point_value(work, builder, row, name)
        for term in output.terms:
            if term.kind != Kind.GENERAL:
                unit = np.eye(len(outputs))[row, :, None, None]
                builder.add_everywhere(term, None, partial(_everywhere, unit))
                continue
            if work.script.outputs[name].location:
                patch = gatherer.patch(term, np.flatnonzero(term.region.counts))
            else:
                samples = samples or _samples(work, data)
                patch = _quadrature(work, term, samples, tol, name)
            builder.add_patch(term, replace(patch, rows=patch.rows + row).everywhere(work.comm))
    return replace(data, functionals=builder.system(), output_names=tuple(outputs))
