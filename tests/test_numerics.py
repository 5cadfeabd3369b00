"""The active set and the incremental POD, against SciPy and NumPy on whole matrices."""

import numpy as np
import pytest
from mpi4py import MPI
from scipy.optimize import nnls

from firedrake_roc.reduction import active_set
from firedrake_roc.reduction.pod import IncrementalPOD

pytestmark = pytest.mark.parametrize("seed", range(8))
ranks = pytest.mark.parallel([1, 3])
COMM = MPI.COMM_WORLD


def share(count):
    """Return this rank's indices. The last of three ranks has none."""
    return np.array_split(np.arange(count), min(COMM.size, 2))[COMM.rank] if COMM.rank < 2 else []


def fitted(columns, target, tolerance, comm=COMM, start=None):
    mine = np.array(share(len(columns)) if comm is COMM else range(len(columns)), dtype=int)
    order, start = mine.astype(float), None if start is None else start[mine]
    weights, misfit = active_set.fit(comm, columns[mine], order, target, tolerance, start=start)
    return np.concatenate(comm.allgather(weights)), misfit


@ranks
def test_the_active_set_ends_at_the_optimum(seed):
    rng = np.random.default_rng(seed)
    columns = rng.normal(size=(12, 30)) * 10.0 ** rng.uniform(-4, 4, (12, 1))
    columns[3] = 0
    target = rng.normal(size=30)
    weights, misfit = fitted(columns, target, 0)
    expected, least = nnls(columns.T, target)
    assert weights == pytest.approx(expected, rel=1e-7) and misfit == pytest.approx(least)
    start = rng.uniform(0, 2, 12) * rng.integers(2, size=12)
    assert fitted(columns, target, 0, start=start)[0] == pytest.approx(expected, rel=1e-7)


@ranks
def test_the_active_set_stops_early_with_few_weights_on_any_ranks(seed):
    x, sizes = np.linspace(0, 1, 400), []
    columns = np.exp(np.outer(x, np.random.default_rng(seed).uniform(-6, 6, 40))) / len(x)
    columns = np.vstack([columns, columns[::7]])  # ties, and dependent columns
    target = columns.sum(axis=0)
    for tolerance in (1e-2, 1e-7):
        weights, misfit = fitted(columns, target, tolerance)
        assert weights.min() == 0 and misfit <= tolerance
        assert np.linalg.norm(weights @ columns - target) == pytest.approx(misfit, abs=1e-11)
        sizes.append(np.count_nonzero(weights))
    assert sizes[0] < sizes[1] <= 20
    alone, _ = fitted(columns, target, 1e-2, MPI.COMM_SELF)
    assert fitted(columns, target, 1e-2)[0] == pytest.approx(alone, rel=1e-6)


def compressed(vectors, weights, most, rng):
    """Feed the vectors in batches of random lengths, and return the modes and coordinates."""
    mine = np.array(share(vectors.shape[1]), dtype=int)
    pod = IncrementalPOD(COMM, np.zeros((0, len(mine))), np.zeros(0), lambda _: most)
    for batch in np.split(np.arange(len(vectors)), np.unique(rng.integers(1, len(vectors), 5))):
        for k in batch:
            pod.add(vectors[k, mine])
        pod.compress(weights[batch], 1.0)
    return np.hstack(COMM.allgather(pod.modes)), pod.coordinates()[1]


def stream(rng, strengths):
    left, right = (np.linalg.qr(rng.normal(size=(n, len(strengths))))[0] for n in (50, 70))
    return left * strengths @ right.T


@ranks
def test_the_incremental_pod_is_the_svd_down_to_round_off(seed):
    rng = np.random.default_rng(seed)
    vectors, weights = stream(rng, 10.0 ** -np.arange(11)), rng.uniform(0.5, 2, 50)
    modes, coordinates = compressed(vectors, weights, 40, rng)
    expected = np.linalg.svd(weights[:, None] * vectors)[2][:11]
    assert np.abs(modes @ expected.T) == pytest.approx(np.eye(11), abs=1e-4)
    assert coordinates @ modes == pytest.approx(vectors, abs=1e-13)


@ranks
def test_a_bounded_pod_loses_little_more_than_the_svd(seed):
    rng, strengths = np.random.default_rng(seed), 2.0 ** -np.arange(30)
    vectors = stream(rng, strengths)
    modes, coordinates = compressed(vectors, np.ones(50), 10, rng)
    assert modes @ modes.T == pytest.approx(np.eye(10), abs=1e-12)
    assert np.linalg.norm(coordinates @ modes - vectors) < 2 * np.linalg.norm(strengths[10:])
