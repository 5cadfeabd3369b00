"""All that differs between a steady problem and a time loop."""

from collections.abc import Iterator
from dataclasses import dataclass
from typing import Any, Protocol

import numpy as np

from firedrake_roc.offline.goal import Goal
from firedrake_roc.online.engine import Moment, Sweep
from firedrake_roc.reduction.state import ErrorSample, TestSpace
from firedrake_roc.reduction.workspace import Workspace
from firedrake_roc.truth.runs import Pass


@dataclass(frozen=True)
class Growth:
    """What a truth solve leads to."""

    work: Workspace  # with the new basis, on which the equations are yet to be reduced
    sample: ErrorSample | None  # of the old model, if there was one
    seconds: float  # of the truth solve
    redundant: str | None = None  # why the solution was left out, if it was


class Kind(Protocol):
    """How truth solves grow a basis. `steady.kind` and `transient.kind` have the two ways.

    Attributes
    ----------
    interpolates
        Whether the model reproduces its snapshots, as it does unless the basis is a POD. Then they
        show none of its errors, and the estimate needs held-out solutions and an audit.
    """

    interpolates: bool

    def truth(self, work: Workspace) -> Any:
        """Return a new truth solver."""

    def solve(self, work: Workspace, truth: Any, mu: np.ndarray) -> Iterator[Pass]:
        """Yield the truth solution at each step."""

    def grown(self, work: Workspace, truth: Any, index: int, goal: Goal, tol: float) -> Growth:
        """Solve in full at a training point. `tol` is the fields' error that the goal needs."""

    def resized(self, work: Workspace, goal: Goal, tol: float | None) -> Workspace | None:
        """Return a better basis that takes no truth solve, if any. Given `tol`, none is left."""

    def is_full(self, work: Workspace, goal: Goal) -> str | None:
        """Return why the basis should grow no more, if it should not."""

    def reduced(self, work: Workspace, spaces: tuple[TestSpace, ...]) -> Workspace:
        """Return the workspace with each solver's equation reduced on a test space, and swept."""

    def resumed(self, work: Workspace) -> Workspace:
        """Return the workspace with all that follows from what a file holds."""

    def sweep(self, work: Workspace, points: np.ndarray, guesses: np.ndarray) -> Sweep:
        """Solve at all points, sharing them among the ranks. Guesses may be NaN."""

    def l1_norms(self, work: Workspace, coefficients: np.ndarray) -> np.ndarray:
        """Return the L1 norms of a sweep's coefficients, where a known solution has 1."""

    def solves(self, work: Workspace, mu: np.ndarray, coefficients: np.ndarray) -> list[Moment]:
        """Return some of the solves behind one result of a sweep."""
