"""What the paper compares ROC with: POD, random parameters, and collocation with M = N."""

from dataclasses import replace
from itertools import islice
from types import SimpleNamespace
from typing import Any

import numpy as np

from firedrake_roc.backend.numbers import positive_integer
from firedrake_roc.backend.parallel import reduced
from firedrake_roc.offline.goal import Goal
from firedrake_roc.offline.greedy import Greedy
from firedrake_roc.offline.indicators import INDICATORS, Indicator
from firedrake_roc.offline.sets import test_points
from firedrake_roc.offline.steady.workspace import SteadyWorkspace
from firedrake_roc.offline.transient.compression import tall_svd
from firedrake_roc.offline.validation import WorstErrors
from firedrake_roc.reducer import ROCReducer
from firedrake_roc.truth.continuation import Snapshot

__all__ = ["Comparison"]


def _steady(reducer: ROCReducer) -> SteadyWorkspace:
    work = reducer._trained("compare with")
    if not isinstance(work, SteadyWorkspace):
        raise NotImplementedError("Comparison does not support a TimeLoop. Use reducer.validate.")
    return work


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
        self._reducer, self._work = reducer, _steady(reducer)
        self._points = test_points(self._work, test_set)
        self._known: dict[bytes, Snapshot] = {}
        self._truths = [snapshot.vector for snapshot in self._solve(self._points)]

    def _solve(self, points: np.ndarray) -> list[Snapshot]:
        work = _steady(self._reducer)
        new = np.array([mu for mu in points if mu.tobytes() not in self._known])
        with work.script.borrowed():
            for snapshot in work.truth_solutions(new) if len(new) else ():
                self._known[snapshot.mu.tobytes()] = replace(snapshot, residual=None)
        return [self._known[mu.tobytes()] for mu in points]

    def errors(self, reducer: ROCReducer | None = None) -> np.ndarray:
        """Return E(n) of the reducer, or of another one that was made for the same problem."""
        work = _steady(reducer or self._reducer)
        if work.script.result is not self._work.script.result:
            raise ValueError("This reducer is for another problem. Give it its own Comparison.")
        return work.errors_by_size(self._points, self._truths).max(axis=1)

    def pod(self) -> np.ndarray:
        """Return E(n) of the projection on the POD modes of all training snapshots."""
        work = self._work
        snapshots = [s.vector for s in self._solve(work.state.training_set[work.solvable()])]
        units = work.dofs.spread(1 / (work.scales * np.sqrt(work.dofs.counts)))
        modes = _pod_modes(work.comm, snapshots, units, work.state.size)
        worst = WorstErrors(work, modes, work.exact)
        for truth in self._truths:
            worst.add(np.tri(len(modes)) * reduced(work.comm, modes @ (units**2 * truth)), truth)
        return self._padded(worst.relative().max(axis=1))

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
        known, size, (equation,) = self._work, self._work.state.size, self._work.equations
        cold = known.dofs.read(known.script.result)

        def solve(mu: np.ndarray, *_: Any) -> Snapshot:
            known.dofs.write(cold, known.script.result)
            (snapshot,) = self._solve(mu[None])
            return replace(snapshot, residual=equation.residual(snapshot.vector, mu))

        truth = SimpleNamespace(solve=solve, root=lambda points: None)
        goal = Goal(size, method="collocation", seed=seed, over_collocate=over_collocate)
        with known.script.borrowed():
            work = SteadyWorkspace(known.compiled)
            work.add_training_points(known.state.training_set[known.solvable()])
            greedy = Greedy(work, truth, goal, indicator, supervised=False)
            sizes = [work.state.size for _ in islice(greedy.run(), size)]
        errors = np.ones(work.state.size + 1)  # an empty basis misses all of the solution
        if work.state.size:
            errors[1:] = work.errors_by_size(self._points, self._truths).max(axis=1)
        return self._padded(errors[sizes])

    def _padded(self, errors: np.ndarray) -> np.ndarray:
        """Repeat the last error, if a method ran out of vectors before N."""
        return np.pad(errors, (0, self._work.state.size - len(errors)), mode="edge")


def _pod_modes(comm: Any, snapshots: list[np.ndarray], units: np.ndarray, count: int) -> np.ndarray:
    """Return the leading modes, orthonormal once multiplied by `units`."""
    block = np.array(snapshots) * units
    return tall_svd(comm, block, np.eye(len(block)))[0][:count] / units
