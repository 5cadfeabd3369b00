"""True errors on a test set: the paper's E(n)."""

from collections.abc import Iterable, Iterator
from dataclasses import replace

import firedrake as fd
import numpy as np

from firedrake_roc.offline.basis import largest_errors
from firedrake_roc.offline.greedy import Truth
from firedrake_roc.offline.workspace import Workspace
from firedrake_roc.online.engine import Engine
from firedrake_roc.truth.continuation import Snapshot


def truth_solutions(work: Workspace, truth: Truth, points: np.ndarray) -> Iterator[Snapshot]:
    """Yield the truth solution at each point, started from the reduced one."""
    guesses = Engine(work.model_data(), work.equations.kernels).coefficients(points)
    for mu, coefficients in zip(points, guesses):
        guess = work.field(coefficients) if np.isfinite(coefficients).all() else None
        try:
            yield truth(mu, guess, True, work.nearest_snapshot(mu))
        except fd.ConvergenceError as error:
            raise fd.ConvergenceError(
                f"The truth solve failed at {work.space.describe(mu)}. "
                f"Leave that parameter out of the set. {error}"
            ) from None


def worst_errors(
    work: Workspace, basis: np.ndarray, cases: Iterable[tuple[np.ndarray, np.ndarray]]
) -> np.ndarray:
    """Return E(n) for each field, from pairs of (N, N) coefficients by size and a true vector."""
    dofs, exact = work.dofs, work.equations.dirichlet.indices
    peaks = np.array([dofs.maxima(vector) for vector in basis])
    worst, magnitudes = np.zeros_like(peaks), np.zeros(len(dofs.fields))
    for coefficients, truth in cases:
        last = largest_errors(dofs, basis, coefficients[-1:], truth, exact)
        # Most cases cannot raise the maximum, which the triangle inequality shows for free.
        bounds = np.abs(coefficients - coefficients[-1]) @ peaks + last
        doubtful = np.flatnonzero(~(bounds <= worst).all(axis=1))
        if len(doubtful):
            errors = largest_errors(dofs, basis, coefficients[doubtful], truth, exact)
            worst[doubtful] = np.maximum(worst[doubtful], errors)
        magnitudes = np.maximum(magnitudes, dofs.maxima(truth))
    return worst / (work.scaling.field_scales(magnitudes) if magnitudes.any() else work.scales)


def relative_errors(
    work: Workspace, points: np.ndarray, truths: Iterable[np.ndarray]
) -> np.ndarray:
    """Return the reduced model's E(n) for each field. A solve that fails makes it infinite."""
    data, size = work.model_data(), work.state.size
    coefficients = np.zeros((len(points), size, size))
    for n in range(1, size + 1):
        smaller = data.truncated(n)
        if n < size:
            # Fitting polynomials at every size would cost more than the iterations that it saves.
            smaller = replace(smaller, anchors=replace(smaller.anchors, degree=0))
        coefficients[:, n - 1, :n] = Engine(smaller, work.equations.kernels).coefficients(points)
    return worst_errors(work, work.basis, zip(coefficients, truths))
