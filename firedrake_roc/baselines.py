"""What the paper compares ROC with: POD, random parameters, and collocation with M = N."""

from dataclasses import replace
from itertools import islice
from typing import Any

import numpy as np
import scipy.linalg

from firedrake_roc.backend.numbers import positive_integer
from firedrake_roc.backend.parallel import reduced
from firedrake_roc.offline import validation
from firedrake_roc.offline.enrichment import add_training_points
from firedrake_roc.offline.greedy import Greedy
from firedrake_roc.offline.indicators import INDICATORS, Indicator
from firedrake_roc.offline.workspace import Workspace
from firedrake_roc.reducer import ROCReducer
from firedrake_roc.truth.continuation import Snapshot

__all__ = ["Comparison"]


class Comparison:
    """Errors E(n) of several methods on one test set, up to the size of a trained reducer.

    Each truth solution is computed once and kept, so this takes the memory of one vector for
    each test parameter and, for POD, each training parameter. All methods are collective, and
    return the worst field's errors.

    Parameters
    ----------
    reducer
        A trained reducer. The baselines use its problem, its training set and its size N.
    test_set
        As for `ROCReducer.validate`.
    """

    def __init__(self, reducer: ROCReducer, test_set: Any) -> None:
        self._reducer, self._work = reducer, reducer._trained("compare with")
        self._points = reducer._test_points(test_set)
        self._known: dict[bytes, Snapshot] = {}
        self._truths = [snapshot.vector for snapshot in self._solve(self._points)]

    def _solve(self, points: np.ndarray) -> list[Snapshot]:
        work = self._reducer._trained("compare with")
        new = np.array([mu for mu in points if mu.tobytes() not in self._known])
        with work.equations.problem.borrowed():
            truth = self._reducer._truth(work).solve
            for snapshot in validation.truth_solutions(work, truth, new) if len(new) else ():
                self._known[snapshot.mu.tobytes()] = replace(snapshot, residual=None)
        return [self._known[mu.tobytes()] for mu in points]

    def errors(self, reducer: ROCReducer | None = None) -> np.ndarray:
        """Return E(n) of the reducer, or of another one that was made for the same problem."""
        work = (reducer or self._reducer)._trained("compare")
        if work.equations.problem.u is not self._work.equations.problem.u:
            raise ValueError("This reducer is for another problem. Give it its own Comparison.")
        return validation.relative_errors(work, self._points, self._truths).max(axis=1)

    def pod(self) -> np.ndarray:
        """Return E(n) of the projection on the POD modes of all training snapshots."""
        work = self._work
        snapshots = [s.vector for s in self._solve(work.state.training_set[work.solvable()])]
        units = work.dofs.spread(1 / (work.scales * np.sqrt(work.dofs.counts)))
        modes = _pod_modes(work.comm, snapshots, units, work.state.size)
        leading = np.tri(len(modes))
        cases = ((leading * reduced(work.comm, modes @ (units**2 * t)), t) for t in self._truths)
        return self._padded(validation.worst_errors(work, modes, cases).max(axis=1))

    def random(self, count: int = 20, *, seed: int = 0) -> np.ndarray:
        """Return the (count, N) errors of over-collocation on randomly chosen parameters.

        n counts the parameters drawn, so one whose snapshot adds nothing leaves E(n) as it was.
        """
        rng = np.random.default_rng(seed)
        seeds = rng.integers(2**31, size=positive_integer(count, "count"))
        return np.array([self._train(lambda _, i: rng.random(len(i)), s, True) for s in seeds])

    def plain_collocation(self, *, indicator: str = "l1", seed: int = 0) -> np.ndarray:
        """Return E(n) with the solution points alone, so that M = N.

        `indicator` is ``"l1"`` or ``"residual"``: R2 is zero without spare points.
        """
        if indicator not in ("l1", "residual"):
            raise ValueError(f"indicator must be 'l1' or 'residual' here, not {indicator!r}.")
        return self._train(INDICATORS[indicator], seed, over_collocate=False)

    def _train(self, indicator: Indicator, seed: int, over_collocate: bool) -> np.ndarray:
        work, size = Workspace(self._work.equations), self._work.state.size
        problem = work.equations.problem
        cold = work.dofs.read(problem.u)

        def truth(mu: np.ndarray, *_: Any) -> Snapshot:
            work.dofs.write(cold, problem.u)
            (snapshot,) = self._solve(mu[None])
            return replace(snapshot, residual=work.equations.residual(snapshot.vector, mu))

        with problem.borrowed():
            add_training_points(work, self._work.state.training_set[self._work.solvable()])
            greedy = Greedy(work, truth, indicator, seed, over_collocate, supervised=False)
            sizes = [work.state.size for _ in islice(greedy.run(size, tol=0), size)]
        errors = np.ones(work.state.size + 1)  # an empty basis misses all of the solution
        if work.state.size:
            errors[1:] = validation.relative_errors(work, self._points, self._truths).max(axis=1)
        return self._padded(errors[sizes])

    def _padded(self, errors: np.ndarray) -> np.ndarray:
        """Repeat the last error, if a method ran out of vectors before N."""
        return np.pad(errors, (0, self._work.state.size - len(errors)), mode="edge")


def _pod_modes(comm: Any, snapshots: list[np.ndarray], units: np.ndarray, count: int) -> np.ndarray:
    """Return the leading modes, orthonormal once multiplied by `units`.

    A QR factorisation, taken piece by piece, resolves singular values that the Gram matrix loses.
    """
    step = max(4096, 8 * len(snapshots))
    pieces = [slice(start, start + step) for start in range(0, len(units), step)]
    triangle = np.zeros((0, len(snapshots)))
    for piece in pieces:
        block = np.array([snapshot[piece] for snapshot in snapshots]) * units[piece]
        triangle = np.asarray(np.linalg.qr(np.vstack([triangle, block.T]), mode="r"))
    _, values, vectors = np.linalg.svd(np.vstack(comm.allgather(triangle)), full_matrices=False)
    count = min(count, int((values > 1e-14 * values[0]).sum()))
    mix, modes = comm.bcast(vectors[:count] / values[:count, None]), np.empty((count, len(units)))
    for piece in pieces:
        modes[:, piece] = mix @ np.array([snapshot[piece] for snapshot in snapshots])
    lower = np.linalg.cholesky(reduced(comm, (modes * units**2) @ modes.T))
    return scipy.linalg.solve_triangular(lower, modes, lower=True)
