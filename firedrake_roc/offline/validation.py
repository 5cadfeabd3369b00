"""True errors on a test set: the paper's E(n)."""

import warnings
from collections.abc import Iterable, Iterator
from contextlib import contextmanager
from dataclasses import replace
from functools import partial
from typing import Any

import firedrake as fd
import numpy as np

from firedrake_roc.backend.parallel import same_everywhere
from firedrake_roc.exceptions import ROCWarning
from firedrake_roc.offline.errors import exact_indices, watched_states
from firedrake_roc.offline.kind import Kind
from firedrake_roc.online.engine import Engine
from firedrake_roc.online.model import ReducedModel
from firedrake_roc.plain.results import values_of
from firedrake_roc.ranges.reading import parse_set
from firedrake_roc.ranges.signals import with_levels
from firedrake_roc.reduction import engines
from firedrake_roc.reduction.basis import largest_errors
from firedrake_roc.reduction.reconstruction import Reconstruction
from firedrake_roc.reduction.scaling import field_magnitudes, scales_of
from firedrake_roc.reduction.workspace import Workspace
from firedrake_roc.truth.runs import Pass

_TEST_SEED = 2**31  # one that training is unlikely to have used


def test_points(work: Workspace, test_set: Any) -> np.ndarray:
    """Return the points of a test set."""
    read = partial(parse_set, work.space, test_set, "test set", _TEST_SEED)
    points = same_everywhere(work.comm, "the test set", read)
    # Even a corner of the range gets signals that training has not seen.
    return with_levels(work.space, points[:, : work.space.parameters.dimension], _TEST_SEED)


@contextmanager
def _naming(work: Workspace, mu: np.ndarray) -> Iterator[None]:
    try:
        yield
    except fd.ConvergenceError as error:
        raise fd.ConvergenceError(
            f"The truth solve failed at {work.space.describe(mu)}. "
            f"Leave that parameter out of the set. {error}"
        ) from None


def truth_solution(kind: Kind, work: Workspace, truth: Any, mu: np.ndarray) -> Iterator[Pass]:
    """Yield the steps of a truth solution, and name the test parameter if it fails."""
    with _naming(work, mu):
        yield from kind.solve(work, truth, mu)


class WorstErrors:
    """The largest errors so far, for each size and part. A failed solve makes them infinite."""

    def __init__(self, work: Workspace, basis: np.ndarray, sizes: int | None = None) -> None:
        self._work, self._basis = work, basis
        self._peaks = np.array([work.dofs.maxima(vector) for vector in basis])
        self._worst = np.zeros(
            (len(work.script.watched), sizes or len(basis), self._peaks.shape[1])
        )
        self._sizes = work.state.sizes

    def add(self, coefficients: np.ndarray, truth: Pass) -> None:
        """Compare (watched, N, N) coefficients, by slot and size, with one step of a solution."""
        work, layout = self._work, self._work.script.layout
        self._sizes = np.maximum(self._sizes, truth.sizes)
        for by_size, number in zip(coefficients, work.schedule.watched):
            slot, worst = layout.slots[number], self._worst[number]
            vector = np.zeros(work.dofs.size)
            vector[layout.span(slot.group)], fields = truth.state[number], list(slot.fields)
            measure = partial(largest_errors, work.dofs, self._basis, truth=vector, fields=fields)
            # Most cases cannot raise the maximum, which the triangle inequality shows for free.
            bounds = np.abs(by_size - by_size[-1]) @ self._peaks
            bounds += measure(by_size[-1:], exact=exact_indices(work))
            if len(doubtful := np.flatnonzero(~(bounds <= worst)[:, fields].all(axis=1))):
                errors = measure(by_size[doubtful], exact=exact_indices(work))
                worst[doubtful] = np.maximum(worst[doubtful], errors)

    def relative(self) -> np.ndarray:
        """Return E(n) for each field, over its largest value in training and in the test set."""
        work, script, sizes = self._work, self._work.script, self._work.dofs.largest(self._sizes)
        scales = scales_of(script, work.scalings, field_magnitudes(script, sizes), sizes)
        return (self._worst / scales.units[:, None, None]).max(axis=0) / scales.fields


def errors_by_size(
    work: Workspace, points: np.ndarray, truths: Iterable[Iterable[Pass]]
) -> np.ndarray:
    """Return the (N, fields) errors E(n), against the truth solution at each point."""
    data = engines.model_data(work)
    size, worst = data.size, WorstErrors(work, work.basis, data.size)
    # Fitting polynomials at every size would cost more than the iterations that it saves.
    solvers = [engines.solver_of(work, data, n) for n in range(1, size)]
    solvers.append(Engine(data, work.compiled.kernels))
    for mu, steps in zip(points, truths):
        runs = [watched_states(work, solver.coefficients(mu[None]))[0] for solver in solvers]
        for truth in steps:
            coefficients = np.zeros((len(work.schedule.watched), size, work.state.size))
            for n, run in enumerate(runs):
                coefficients[:, n, : run.shape[2]] = run[truth.step]
            worst.add(coefficients, truth)
    return worst.relative()


def _models_by_size(model: ReducedModel) -> list[ReducedModel]:
    """Fitting polynomials at every size would cost more than the iterations that it saves."""
    data = replace(model._data, anchors=replace(model._data.anchors, degree=0))
    return [*(ReducedModel(data.truncated(n), model._kernels) for n in range(1, model.size)), model]


def errors_of_results(work: Workspace, model: ReducedModel, points: np.ndarray) -> np.ndarray:
    """Return the (N, results) errors E(n) of a function, which is called on plain floats."""
    assert work.script.plain
    last, models = work.script.plain.recorded.results[-1], _models_by_size(model)
    names = [*last.shapes, *last.fields]
    gaps, sizes = np.zeros((len(models), len(names))), _largest_results(work, model, names)
    for point in points:
        solutions = [_reconstruction(work, each, point) for each in models]
        for step, truth in enumerate(_plain_run(work, point)):
            expected = [values_of(truth[name]) for name in names]
            sizes = np.maximum(sizes, [np.abs(each).max(initial=0) for each in expected])
            for n, solution in enumerate(solutions):
                found = _results_at(solution, step, names)
                gaps[n] = np.maximum(gaps[n], [_gap(a, b) for a, b in zip(found, expected)])
    gaps, sizes = (
        work.dofs.largest(np.nan_to_num(gaps, nan=np.inf, posinf=np.inf)),
        work.dofs.largest(sizes),
    )
    return gaps / np.where(sizes > 0, sizes, 1)


def _signals(work: Workspace, point: np.ndarray) -> np.ndarray:
    assert work.script.plain
    return work.signals_at(point)[: work.script.plain.recorded.record.steps]


def _reconstruction(work: Workspace, model: ReducedModel, point: np.ndarray) -> Reconstruction:
    """Solve at a training or test point, with its signals."""
    space = work.space
    passes = [space.inputs.as_mapping(values) for values in _signals(work, point)]
    inputs = {name: [each[name] for each in passes] for name in space.inputs.names} or None
    with warnings.catch_warnings(action="ignore", category=ROCWarning):
        batch = model.solve(point[None, : space.parameters.dimension], inputs=inputs)
    return Reconstruction(work, model, batch[0])


def _largest_results(work: Workspace, model: ReducedModel, names: list[str]) -> np.ndarray:
    """Return this rank's largest value of each result, at the parameters of the truth solves."""
    sizes = np.zeros(len(names))
    for point in work.state.training.snapshots:
        reconstruction = _reconstruction(work, model, point)
        for step in range((reconstruction.solution._layout.steps or 0) + 1):
            found = _results_at(reconstruction, step, names)
            sizes = np.fmax(sizes, [np.max(np.abs(each), initial=0) for each in found])
    return sizes


def _gap(ours: Any, theirs: np.ndarray) -> float:
    """Return the largest error. Where lists differ in length, the shorter keeps its last value."""
    size = max(np.size(ours), len(theirs))
    both = [
        np.pad(a, (0, size - len(a)), "edge" if len(a) else "constant")
        for a in (np.ravel(ours), theirs)
    ]
    return np.abs(both[0] - both[1]).max(initial=0)


def _plain_run(work: Workspace, point: np.ndarray) -> Iterator[dict]:
    assert work.script.plain
    function = work.script.plain.recorded
    work.script.assign(work.script.starting_values(point))
    function.set_start()
    with _naming(work, point):
        yield from function.plain_results(_signals(work, point))


def _results_at(reconstruction: Reconstruction, step: int, names: list[str]) -> Iterator[Any]:
    """Yield the flat values of each result at a step, or NaN if the solve has failed."""
    solution = reconstruction.solution
    outputs, has_steps = solution.outputs, solution._layout.steps
    for name in names:
        if name in outputs:
            yield np.ravel(outputs[name][step] if has_steps else outputs[name])
        else:
            yield values_of(reconstruction.result(name, step)) if solution.converged else np.nan
