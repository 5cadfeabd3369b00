"""The record of a training run. Each greedy step replaces it whole, so none is left half done."""

from dataclasses import dataclass, field, replace
from enum import IntEnum
from functools import partial
from typing import Any

import numpy as np

from firedrake_roc.online.data import Truncation
from firedrake_roc.online.engine import Moment, Sweep
from firedrake_roc.ranges.signals import Signals
from firedrake_roc.reduction.training_set import TrainingSet
from firedrake_roc.sampling.equation import Rule


@dataclass(frozen=True, eq=False)
class Step:
    """One greedy step, as listed in `ROCReducer.history`.

    The indicator and the errors are those at `parameter` before its snapshot was added.
    For a time loop, a step is one truth run, and the errors are those of its worst time step.

    Attributes
    ----------
    size
        The basis size after the step. With several bases, that of the one which spans them.
    parameter
        The chosen parameter's values, by name.
    points
        The coordinates of the newly sampled rows: the solution's, then the residual's.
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
class ErrorSample:
    """The true errors of a model at one parameter. They are infinite if it failed there."""

    size: int
    errors: np.ndarray  # of each field
    projection_errors: np.ndarray  # those of the projection on the model's basis
    residual: float  # the norm of its sampled rows, over their scale
    full_residual: float = np.nan  # the same for all rows, if they were assembled


class TestSpace(IntEnum):
    """What an equation's residual is made orthogonal to, unless it is collocated."""

    NONE = 0
    GALERKIN = 1
    ADJOINT = 2  # Petrov-Galerkin, for the least error at the nodes
    NODAL = 3  # the basis itself, for an initial state
    ADJOINT_L2 = 4  # Petrov-Galerkin, for the least error in L2

    @property
    def is_adjoint(self) -> bool:
        """Whether each test function takes a linear solve."""
        return self in (TestSpace.ADJOINT, TestSpace.ADJOINT_L2)


@dataclass(frozen=True, eq=False)
class Sampling:
    """Where one equation is evaluated."""

    rows: tuple[int, ...] = ()
    from_residual: tuple[bool, ...] = ()  # for each row: whether it is in X_r rather than X_s
    test_space: TestSpace = TestSpace.NONE
    rule: Rule | None = None  # this rank's share

    def point_set(self, from_residual: bool) -> list[int]:
        """Return the rows of X_r, or of X_s."""
        return [row for row, flag in zip(self.rows, self.from_residual) if flag == from_residual]


@dataclass(frozen=True, eq=False)
class LocalBasis:
    """One of several small bases within the state's own, and where its equations are evaluated."""

    frames: np.ndarray  # (groups, n, N): its vectors in terms of the state's
    centre: np.ndarray  # of the states of a loop that it serves, or else of the parameters
    members: np.ndarray  # the run and the step of each known solution that it is made from
    level: float  # about the largest error of those that it serves
    magnitudes: np.ndarray  # the state's, when it was made
    samplings: tuple[Sampling, ...]
    weights: tuple[np.ndarray, ...] = ()  # of each equation's rows
    linearisations: tuple[Moment, ...] = ()

    @property
    def size(self) -> int:
        """The number n of its vectors."""
        return self.frames.shape[1]


def _empty(axes: int) -> Any:
    return field(default_factory=partial(np.zeros, (0,) * axes))


@dataclass(frozen=True, eq=False)
class State:
    """All that training knows, apart from vectors of the mesh's size. Every rank holds it.

    The model uses the first N of R basis vectors. A steady problem has no spare ones, and records
    one vector for each snapshot. A *part* is one field of one slot.
    """

    training: TrainingSet
    sweep: Sweep  # the present model on the training set
    local_floors: np.ndarray  # (T, fields): error near each point that only the audit sees
    magnitudes: np.ndarray  # (fields,): the largest in any solution
    sizes: np.ndarray  # (parts,): the same for each part
    peaks: np.ndarray  # (R, fields): the same for each basis vector
    samplings: tuple[Sampling, ...]  # one for each equation
    signals: Signals  # of a loop's inputs
    held_points: np.ndarray  # the parameters of solutions that are kept out of the basis
    coordinates: np.ndarray = _empty(3)  # (snapshots, recorded, R)
    truncations: tuple[Truncation, ...] = ()  # one for each size up to N
    samples: tuple[ErrorSample, ...] = ()  # those that the greedy steps met
    history: tuple[Step, ...] = ()
    output_tols: dict[str, float] = field(default_factory=dict)  # which their rules must meet too
    bases: tuple[LocalBasis, ...] = ()  # if there are several, nothing is reduced on all N vectors
    lost: float = 0.0  # the most of a loop's runs that the R vectors leave out, relatively
    # A steady problem's alone:
    predictions: np.ndarray = _empty(2)  # row j: the guess at snapshot j, whose residual gave a row
    noise: np.ndarray = _empty(1)  # the weighted residual that the solver left in each snapshot
    gram: np.ndarray = _empty(3)  # (fields, N, N)
    linearised_at: int = 0  # the snapshot at which adjoint test functions are made
    is_provisional: bool = (
        False  # whether it collocates only for the search, and is to be projected
    )

    @property
    def size(self) -> int:
        """The number N of basis vectors."""
        return len(self.truncations)

    @property
    def model_size(self) -> int:
        """The number of vectors that the model solves in: N, or those of a local basis."""
        return self.bases[0].size if self.bases else self.size

    @property
    def is_projected(self) -> bool:
        """Whether the script's own equations are reduced by projection."""
        return self.samplings[-1].test_space != TestSpace.NONE

    def with_sampling(self, number: int, **changes: Any) -> "State":
        """Return the state with one equation's sampling changed."""
        samplings = list(self.samplings)
        samplings[number] = replace(samplings[number], **changes)
        return replace(self, samplings=tuple(samplings))

    def with_truncation(self, size: int = 0, **changes: Any) -> "State":
        """Return the state with the model of one size changed, by default the largest."""
        truncations = list(self.truncations)
        truncations[size - 1] = replace(truncations[size - 1], **changes)
        return replace(self, truncations=tuple(truncations))
