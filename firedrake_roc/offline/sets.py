"""The training set, the test set, and the user's own snapshots."""

import warnings
from functools import partial
from typing import Any

import numpy as np

from firedrake_roc.backend.parallel import same_everywhere
from firedrake_roc.exceptions import ROCWarning
from firedrake_roc.offline.workspace import Workspace
from firedrake_roc.ranges.reading import parse_set
from firedrake_roc.truth.supplied import Supplied, checked, read_pairs

_TEST_SEED = 2**31  # one that training is unlikely to have used


def test_points(work: Workspace, test_set: Any) -> np.ndarray:
    """Return the points of a test set."""
    read = partial(parse_set, work.space, test_set, "test set", _TEST_SEED)
    return same_everywhere(work.comm, "the test set", read)


def supplied_snapshots(work: Workspace, pairs: Any) -> Supplied:
    """Read and check the pairs. Whatever making them does to the script is undone."""
    if work.script.steps:
        raise NotImplementedError(
            "train(snapshots=...) does not support a TimeLoop. Let train make the runs."
        )
    script, (equation,) = work.script, work.equations
    with script.borrowed():
        found = read_pairs(equation, pairs)
    work.watch.check()
    with script.borrowed():
        return Supplied(checked(equation, work.truth(), found))


def training_points(
    work: Workspace, given: Any, supplied: Supplied | None, seed: int
) -> np.ndarray:
    """Return the points that a call of ``train`` adds to the training set."""
    space, points = work.space, np.zeros((0, work.space.dimension))
    default = work.default_counts[min(max(space.free.sum(), 1), 3) - 1]
    if given is not None:
        read = partial(parse_set, space, given, "training set", seed)
        points = same_everywhere(work.comm, "the training set", read)
    elif not work.state.size or (work.state.supplied and not supplied):
        points = space.sample(default, seed)
    if supplied:
        # Reduced solutions among the snapshots give the online solver its starts.
        low, high = (f(space.to_unit(supplied.points), axis=0) for f in (np.min, np.max))
        around = space.from_unit(low + (high - low) * space.to_unit(points))
        points = np.vstack([supplied.points, around if given is None else points])
    if outside := space.first_outside(points):
        warnings.warn(
            f"The training parameter {outside} lies outside the declared range. It is used "
            "all the same; widen the Parameter's range if that is what you mean.",
            ROCWarning,
            stacklevel=5,
        )
    return points
