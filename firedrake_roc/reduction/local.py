"""A local basis as a workspace of its own, in which the equations are reduced as in any other."""

from dataclasses import replace

import numpy as np

from firedrake_roc.online.data import ReducedEquation, System, Truncation
from firedrake_roc.online.engine import Moment
from firedrake_roc.reduction import engines, methods
from firedrake_roc.reduction.state import LocalBasis
from firedrake_roc.reduction.workspace import LocalModel, Workspace


def projected_moment(work: Workspace, basis: LocalBasis, moment: Moment) -> Moment:
    """Return a moment in a local basis."""
    frames = basis.frames[[slot.group for slot in work.script.layout.slots]]
    return replace(
        moment, state=np.einsum("snr,sr->sn", frames, moment.state[:, : frames.shape[2]])
    )


def without_equations(work: Workspace) -> Workspace:
    """Return the workspace with nothing reduced on its own basis, which is too wide for that."""
    state, none = work.state, (np.zeros(0),) * len(work.equations)
    samplings = (replace(s, rows=(), from_residual=(), rule=None) for s in state.samplings)
    truncations = (replace(each, weights=none) for each in state.truncations)
    return work.having(
        state=replace(state, samplings=tuple(samplings), truncations=tuple(truncations)),
        reduced=tuple(ReducedEquation(e.unknown) for e in work.equations),
        test_functions=tuple(tests[:0] for tests in work.test_functions),
        guard=System(0),
    )


def workspace_of(work: Workspace, basis: LocalBasis) -> Workspace:
    """Return a local basis's workspace, with the places that it has but no equation reduced."""
    if not work.script.loop:  # it outlasts snapshots that are a little larger
        work = work.with_state(magnitudes=basis.magnitudes, sizes=basis.magnitudes)
    layout, state, (_, size, width) = work.script.layout, work.state, basis.frames.shape
    vectors = np.empty((size, work.dofs.size))
    coordinates = np.empty((*state.coordinates.shape[:2], size))
    for group, frames in enumerate(basis.frames):
        span, mine = layout.span(group), work.schedule.groups == group
        vectors[:, span] = frames @ work.vectors[:width, span]
        coordinates[:, mine] = state.coordinates[:, mine, :width] @ frames.T
    groups = (layout.slots[layout.place(read.source)[0]].group for read in work.compiled.readings)
    readings = tuple(rows[:, :width] @ basis.frames[k].T for rows, k in zip(work.readings, groups))
    peaks = np.array([work.dofs.maxima(vector) for vector in vectors])
    truncations = (
        replace(
            Truncation.uncalibrated(peaks[:n] / work.scales),
            units=work.units,
            weights=basis.weights,
        )
        for n in range(1, size + 1)
    )
    return work.having(
        state=replace(
            state, coordinates=coordinates, peaks=peaks, truncations=tuple(truncations),
            samplings=basis.samplings, bases=(),
        ),
        vectors=vectors, readings=readings, linearisations=basis.linearisations, local=(),
        functionals=None,
    )  # fmt: skip


def finished(basis: LocalBasis, own: Workspace) -> tuple[LocalBasis, LocalModel]:
    """Return what is kept of a local basis's workspace, once its equations are reduced."""
    samplings, weights = own.state.samplings, own.state.truncations[-1].weights
    pairs = zip(own.test_functions, samplings)
    tests = tuple(each if s.test_space.is_adjoint else each[:0].copy() for each, s in pairs)
    model = LocalModel(engines.plain_data(own), tests)
    return replace(basis, samplings=samplings, weights=weights), model


def rebuilt(work: Workspace, tests: list[tuple[np.ndarray, ...]]) -> Workspace:
    """Return the workspace with its local models, from its state and their adjoint tests."""
    owns = (
        methods.rebuilt(workspace_of(work, basis).having(test_functions=each))
        for basis, each in zip(work.state.bases, tests)
    )
    models = (finished(basis, own)[1] for basis, own in zip(work.state.bases, owns))
    return work.having(local=tuple(models))
