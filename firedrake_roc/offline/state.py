"""The record of a training run. Each greedy step replaces it whole, so none is left half done."""

from dataclasses import dataclass
from enum import IntEnum
from typing import Any

import numpy as np

from firedrake_roc.online.data import Stage
from firedrake_roc.online.engine import Sweep


@dataclass(frozen=True, eq=False)
class Step:
    """One greedy step, as listed in `ROCReducer.history`.

    The indicator and the errors are those at `parameter` before its snapshot was added.

    Attributes
    ----------
    size
        The basis size after the step.
    parameter
        The chosen parameter's values, by name.
    points
        The coordinates of the new collocation points: the solution's, then the residual's.
    indicator
        The greedy indicator. It is NaN for the first step.
    error_estimate, error, projection_error
        The estimated and the true relative error, and that of the projection on the basis.
    truth_time, total_time
        Seconds for the truth solve, and for the whole step.
    """

    size: int
    parameter: dict[str, Any]
    points: np.ndarray
    indicator: float
    error_estimate: float
    error: float
    projection_error: float
    truth_time: float
    total_time: float


@dataclass(frozen=True, eq=False)
class Trial:
    """A true error of the model at some size, at a snapshot that was not yet in its basis."""

    size: int
    errors: np.ndarray  # of each field
    sampled: float  # the norm of the sampled residual, over its scale
    full: float  # the same for the full residual
    scale: float  # the typical scale at that size


class Status(IntEnum):
    """What became of a training parameter."""

    OPEN = 0
    CHOSEN = 1
    REDUNDANT = 2  # solved, but its snapshot added nothing
    FAILED = 3


@dataclass(frozen=True, eq=False)
class State:
    """All that training knows, apart from vectors of the mesh's size. Every rank holds it."""

    training_set: np.ndarray  # (T, p)
    status: np.ndarray  # (T,)
    sweep: Sweep  # the present model on the training set
    unseen: np.ndarray  # (T, fields): error near each point that only the full residual shows
    chosen: tuple[int, ...]  # indices into the training set
    coordinates: np.ndarray  # (N, N): row j is snapshot j in the basis
    predictions: np.ndarray  # (N, N): row j is the guess at it, whose residual gave a point
    noise: np.ndarray  # (N,): the weighted residual that the truth solver left in each
    gram: np.ndarray  # (fields, N, N)
    peaks: np.ndarray  # (N, fields): the largest magnitudes of the basis vectors
    magnitudes: np.ndarray  # (fields,): those of all snapshots
    rows: tuple[int, ...]
    from_residual: tuple[bool, ...]  # for each row: whether it is in X_r rather than X_s
    stages: tuple[Stage, ...]
    trials: tuple[Trial, ...]
    history: tuple[Step, ...]

    @classmethod
    def empty(cls, parameters: int, fields: int) -> "State":
        """Return the state before any training."""
        none, square = np.zeros(0), np.zeros((0, 0))
        return cls(
            training_set=np.zeros((0, parameters)),
            status=np.zeros(0, dtype=int),
            sweep=Sweep(square, none > 0, none, none, none, none),
            unseen=np.zeros((0, fields)),
            chosen=(),
            coordinates=square,
            predictions=square,
            noise=none,
            gram=np.zeros((fields, 0, 0)),
            peaks=np.zeros((0, fields)),
            magnitudes=np.zeros(fields),
            rows=(),
            from_residual=(),
            stages=(),
            trials=(),
            history=(),
        )

    @property
    def size(self) -> int:
        """The number N of basis vectors."""
        return len(self.chosen)

    @property
    def snapshot_parameters(self) -> np.ndarray:
        """The (N, p) chosen parameters."""
        return self.training_set[list(self.chosen)]

    def point_set(self, from_residual: bool) -> list[int]:
        """Return the rows of X_r, or of X_s."""
        return [row for row, flag in zip(self.rows, self.from_residual) if flag == from_residual]

    def status_with(self, index: Any, status: Status) -> np.ndarray:
        """Return a copy of `status` with some entries changed."""
        changed = self.status.copy()
        changed[index] = status
        return changed
