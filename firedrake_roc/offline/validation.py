"""True errors on a test set: the paper's E(n)."""

from collections.abc import Iterable, Iterator

import firedrake as fd
import numpy as np

from firedrake_roc.offline.greedy import Truth
from firedrake_roc.offline.workspace import Workspace
from firedrake_roc.online.engine import PLAIN, Engine
from firedrake_roc.truth import Snapshot


def coefficients_by_size(work: Workspace, points: np.ndarray) -> np.ndarray:
    """Return the (count, N, N) reduced solutions for every size, padded with zeros."""
    data, size = work.model_data(), work.state.size
    coefficients = np.zeros((len(points), size, size))
    for n in range(1, size + 1):
        engine = Engine(data.truncated(n), work.equations.kernels)
        records = np.empty((len(points), engine.layout.plain_width))
        engine.run(points, records, PLAIN)
        coefficients[:, n - 1, :n] = records[:, engine.layout.coefficients]
    return coefficients


def truth_solutions(work: Workspace, truth: Truth, points: np.ndarray) -> Iterator[Snapshot]:
    """Yield the truth solution at each point, started from the reduced one."""
    engine = Engine(work.model_data(), work.equations.kernels)
    records = np.empty((len(points), engine.layout.plain_width))
    engine.run(points, records, PLAIN)
    for mu, coefficients in zip(points, records[:, engine.layout.coefficients]):
        guess = work.field(coefficients) if np.isfinite(coefficients).all() else None
        try:
            yield truth(mu, guess, True, work.nearest_snapshot(mu))
        except fd.ConvergenceError as error:
            raise fd.ConvergenceError(
                f"The truth solve failed at the test parameter {work.space.describe(mu)}. "
                f"Leave it out of the test set. {error}"
            ) from None


def relative_errors(work: Workspace, points: np.ndarray, truths: Iterable[np.ndarray]) -> np.ndarray:
    """Return E(n) for each field. A reduced solve that fails makes it infinite."""
    errors, magnitudes = 0.0, 0.0
    for coefficients, truth in zip(coefficients_by_size(work, points), truths):
        errors = np.maximum(errors, work.errors(coefficients, truth))
        magnitudes = np.maximum(magnitudes, work.dofs.maxima(truth))
    return errors / (work.scaling.field_scales(magnitudes) if np.any(magnitudes) else work.scales)
