"""The rows by which the model takes maxima, norms and sums of nodal values. All is collective.

A maximum needs only the few nodes at which solutions have peaked.
"""

import numpy as np

from firedrake_roc.backend.arrays import owned
from firedrake_roc.backend.parallel import reduced
from firedrake_roc.online.engine import Moment
from firedrake_roc.operations.read import Kind, Read, ReadNodes
from firedrake_roc.reduction.workspace import Workspace
from firedrake_roc.statement.outputs import NodalPeak

# With a sample's peak, so many of its next largest values count too. They are its neighbours, to
# which the peak moves between the samples.
_RUNNERS_UP = 3
# A peak that later lines use is searched for in so many known states, and as many between those.
_KNOWN_STATES = 500


def true_peak(work: Workspace, peak: NodalPeak) -> float:
    """Return the peak of what the script's field holds."""
    return max(work.comm.allgather(peak.choice.of(owned(peak.field).ravel()).max(initial=-np.inf)))


def _peaking(work: Workspace, basis: np.ndarray, states: np.ndarray, tol: float) -> np.ndarray:
    """Return a basis's columns that hold each state's largest value, but for a relative tol."""
    count, rank = min(1 + _RUNNERS_UP, basis.shape[1]), work.comm.rank
    own = []
    for values in (state @ basis for state in states):
        best = np.argpartition(-values, count - 1)[:count].tolist() if count else []
        own.append([(values[k], (rank, k)) for k in best])
    places = {k for found in own for _, (_, k) in found}
    shares = work.comm.allgather((own, {(rank, k): basis[:, k] for k in places}))
    columns = {place: column for _, each in shares for place, column in each.items()}
    chosen: dict[tuple[int, int], None] = {}
    rows = np.zeros((0, len(basis)))
    for number, state in enumerate(states):
        found = sorted((pair for each, _ in shares for pair in each[number]), reverse=True)
        if found[0][0] - (rows @ state).max(initial=-np.inf) > tol * abs(found[0][0]):
            chosen |= dict.fromkeys(place for _, place in found[: 1 + _RUNNERS_UP])
            rows = np.array([columns[place] for place in chosen])
    return rows


def peak_rows(work: Workspace, peak: NodalPeak, samples: list[Moment], tol: float) -> np.ndarray:
    """Return the basis at the nodes where an output peaks in some reduced solutions."""
    slot, field, _ = work.script.layout.place(peak.field)
    basis = peak.choice.of(work.basis[:, work.dofs.slices[field]])
    states = [moment.state[slot, : len(basis)] for moment in samples] or [np.ones(len(basis))]
    return _peaking(work, basis, np.array(states), tol)


def _known_states(work: Workspace, slot: int) -> np.ndarray:
    """Return coordinates in a slot's basis: of the known runs, and between two of those."""
    schedule, rng = work.schedule, np.random.default_rng(0)
    is_own = (schedule.slots == slot) & (schedule.steps > 0)
    mine = is_own if is_own.any() else schedule.groups == work.script.layout.slots[slot].group
    runs = work.state.coordinates[:, mine]
    first, second = rng.integers(len(runs), size=(2, _KNOWN_STATES))
    vectors, shares = (
        rng.integers(runs.shape[1], size=_KNOWN_STATES),
        rng.random((_KNOWN_STATES, 1)),
    )
    known = runs.reshape(-1, runs.shape[2])
    between = shares * runs[first, vectors] + (1 - shares) * runs[second, vectors]
    return np.vstack([known[rng.permutation(len(known))[:_KNOWN_STATES]], between])


def rows_of(work: Workspace, read: Read) -> np.ndarray:
    """Return the rows of one of the program's readings, in the basis with its spare vectors."""
    slot, field, _ = work.script.layout.place(read.source)
    basis = work.vectors[:, work.dofs.slices[field]]
    if not isinstance(read, ReadNodes):
        return work.comm.bcast(basis).T  # rank 0 owns each "R" field
    basis = read.choice.of(basis)
    if read.kind == Kind.LARGEST:
        return _peaking(work, basis, _known_states(work, slot), 0)
    if read.kind == Kind.EACH:
        return reduced(work.comm, (basis * read.weights).sum(axis=1))[None]
    # A triangular factor keeps the digits that the Gram matrix would lose.
    factors = work.comm.allgather(np.linalg.qr(basis.T).R)
    return np.linalg.qr(np.vstack(factors)).R
