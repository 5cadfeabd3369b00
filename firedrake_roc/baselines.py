"""What the paper compares ROC with: POD, random parameters, and collocation with M = N."""

from itertools import islice
from types import SimpleNamespace
from typing import Any

import numpy as np

from firedrake_roc.backend.numbers import positive_integer
from firedrake_roc.backend.parallel import reduced
from firedrake_roc.offline.goal import Goal
from firedrake_roc.offline.greedy import INDICATORS, Greedy, Indicator
from firedrake_roc.offline.steady.kind import Steady
from firedrake_roc.offline.training import Trainer, with_points
from firedrake_roc.offline.validation import (
    WorstErrors,
    errors_by_size,
    test_points,
    truth_solution,
)
from firedrake_roc.reducer import ROCReducer
from firedrake_roc.reduction.pod import tall_svd
from firedrake_roc.reduction.workspace import Workspace
from firedrake_roc.truth.continuation import Snapshot
from firedrake_roc.truth.runs import Pass

__all__ = ["Comparison"]


def _steady(reducer: ROCReducer) -> Trainer:
    trainer = reducer._trained("compare with")
    if trainer.work.script.loop:
        raise NotImplementedError(
            "Comparison does not support a TimeLoop or a function. Use reducer.validate."
        )
    return trainer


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
        self._reducer, self._trainer = reducer, _steady(reducer)
        if self._trainer.work.state.bases:
            raise NotImplementedError("Comparison does not support a model of several bases.")
        self._points = test_points(self._trainer.work, test_set)
        self._known: dict[bytes, Pass] = {}
        self._truths = self._solve(self._points)

    def _solve(self, points: np.ndarray) -> list[Pass]:
        work, kind = _steady(self._reducer).work, self._trainer.kind
        with work.script.borrowed():
            truth = kind.truth(work)
            for mu in (mu for mu in points if mu.tobytes() not in self._known):
                (self._known[mu.tobytes()],) = truth_solution(kind, work, truth, mu)
        return [self._known[mu.tobytes()] for mu in points]

    def _errors(self, work: Workspace) -> np.ndarray:
        # All methods are measured on one scale, whichever snapshots each has chosen.
        work = work.with_state(sizes=self._trainer.work.state.sizes)
        return errors_by_size(work, self._points, ([truth] for truth in self._truths)).max(axis=1)

    def errors(self, reducer: ROCReducer | None = None) -> np.ndarray:
        """Measure a reducer's model.

        Parameters
        ----------
        reducer
            Another one that was made for the same problem. The default is this comparison's.

        Returns
        -------
        numpy.ndarray
            E(n) for n = 1, ..., N.
        """
        work = _steady(reducer or self._reducer).work
        if work.script.result is not self._trainer.work.script.result:
            raise ValueError("This reducer is for another problem. Give it its own Comparison.")
        return self._errors(work)

    def pod(self) -> np.ndarray:
        """Measure the projection on the POD modes of all training snapshots.

        Returns
        -------
        numpy.ndarray
            E(n) for n = 1, ..., N.
        """
        work, training = self._trainer.work, self._trainer.work.state.training
        units = work.dofs.spread(1 / (work.scales * np.sqrt(work.dofs.counts)))
        block = (
            np.array([t.state[0] for t in self._solve(training.points[training.solvable])]) * units
        )
        modes = tall_svd(work.comm, block, np.eye(len(block)))[0][: work.state.size] / units
        worst = WorstErrors(work, modes)
        for truth in self._truths:
            coefficients = reduced(work.comm, modes @ (units**2 * truth.state[0]))
            worst.add(np.tri(len(modes))[None] * coefficients, truth)
        return self._padded(worst.relative().max(axis=1))

    def random(self, count: int = 20, *, seed: int = 0) -> np.ndarray:
        """Measure over-collocation on randomly chosen parameters.

        Parameters
        ----------
        count, seed
            How many models to build, and the seed of their choices.

        Returns
        -------
        numpy.ndarray
            E(n), of shape (count, N). n counts the parameters drawn, so one whose snapshot adds
            nothing leaves E(n) as it was.
        """
        rng = np.random.default_rng(seed)
        seeds = rng.integers(2**31, size=positive_integer(count, "count"))
        return np.array([self._train(lambda *a: rng.random(len(a[2])), s, True) for s in seeds])

    def plain_collocation(self, *, indicator: str = "l1", seed: int = 0) -> np.ndarray:
        """Measure collocation at the solution points alone, so that M = N.

        Parameters
        ----------
        indicator
            ``"l1"`` or ``"residual"``: R2 is zero without spare points.
        seed
            For the first parameter.

        Returns
        -------
        numpy.ndarray
            E(n) for n = 1, ..., N.
        """
        if indicator not in ("l1", "residual"):
            raise ValueError(f"indicator must be 'l1' or 'residual' here, not {indicator!r}.")
        return self._train(INDICATORS[indicator], seed, over_collocate=False)

    def _train(self, indicator: Indicator, seed: int, over_collocate: bool) -> np.ndarray:
        known, kind = self._trainer.work, Steady(self._trainer.watch)
        cold, size = known.dofs.read(known.script.result), known.state.size
        training = known.state.training

        def solve(mu: np.ndarray, *_: Any, **__: Any) -> Snapshot:
            known.dofs.write(cold, known.script.result)
            (vector,) = self._solve(mu[None])[0].state
            return Snapshot(mu, vector, known.equations[0].residual(vector, mu))

        truth = SimpleNamespace(solve=solve, root=lambda points: None)
        goal = Goal(size, method="collocation", seed=seed, over_collocate=over_collocate)
        with known.script.borrowed():
            work = with_points(
                kind, Workspace.empty(known.compiled), training.points[training.solvable]
            )
            greedy = Greedy(kind, work, truth, goal, indicator, supervised=False)
            sizes = [greedy.work.state.size for _ in islice(greedy.run(), size)]
        # An empty basis misses all of the solution.
        errors = np.append(1, self._errors(greedy.work) if greedy.work.state.size else [])
        return self._padded(errors[sizes])

    def _padded(self, errors: np.ndarray) -> np.ndarray:
        """Repeat the last error, if a method ran out of vectors before N."""
        return np.pad(errors, (0, self._trainer.work.state.size - len(errors)), mode="edge")
