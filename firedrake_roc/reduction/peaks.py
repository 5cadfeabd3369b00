"""A nodal maximum is taken over the few nodes at which reduced solutions have peaked."""

import numpy as np

from firedrake_roc.backend.arrays import owned
from firedrake_roc.online.engine import Moment
from firedrake_roc.reduction.workspace import Workspace
from firedrake_roc.statement.outputs import NodalPeak

# With a sample's peak, so many of its next largest values count too. They are its neighbours, to
# which the peak moves between the samples.
_RUNNERS_UP = 3


def true_peak(work: Workspace, peak: NodalPeak) -> float:
    """Return the peak of what the script's field holds. It is collective."""
    return max(work.comm.allgather(peak.candidates(owned(peak.field).ravel()).max(initial=-np.inf)))


def peak_rows(work: Workspace, peak: NodalPeak, samples: list[Moment], tol: float) -> np.ndarray:
    """Return the basis at some nodes, which hold each sample's peak but for a relative `tol`."""
    slot, field, _ = work.script.layout.place(peak.field)
    basis = peak.candidates(work.basis[:, work.dofs.slices[field]])
    states = [moment.state[slot, : len(basis)] for moment in samples] or [np.ones(len(basis))]
    rows: dict[tuple[int, int], np.ndarray] = {}  # by rank and by place there
    for state in states:
        values = state @ basis
        count = min(1 + _RUNNERS_UP, len(values))
        best = np.argpartition(-values, count - 1)[:count] if count else ()
        own = [(values[k], (work.comm.rank, int(k)), basis[:, k]) for k in best]
        found = sorted(
            (each for share in work.comm.allgather(own) for each in share), key=lambda e: -e[0]
        )
        known = max((row @ state for row in rows.values()), default=-np.inf)
        if found[0][0] - known > tol * abs(found[0][0]):
            rows |= {key: row for _, key, row in found[: 1 + _RUNNERS_UP]}
    return np.array(list(rows.values()))
