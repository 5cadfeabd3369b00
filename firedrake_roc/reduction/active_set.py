"""Sparse non-negative least squares, with the columns shared among the ranks."""

from itertools import chain
from typing import Any

import numpy as np
from scipy.linalg import qr_delete, solve_triangular

from firedrake_roc.backend import progress
from firedrake_roc.backend.dofs import TIE, argmax

# What is left of a unit column that lies in the span of the others.
_DEPENDENT = 1e-13
# Scoring all columns is most of the work, so the best of them serve for a few choices.
_SHORTLIST, _SHORTLIST_LIFE = 150, 6
# Once a misfit is acceptable, the search goes on for this share of its choices so far. Where it
# falls more slowly, a last factor of two takes twice the weights and five times the work.
_OVERTIME = 1 / 4


class _Factors:
    """A thin QR factorisation, whose columns come and go. `q` holds them as rows."""

    def __init__(self, rows: int, most: int) -> None:
        self.q, self.r, self.count = np.empty((most, rows)), np.zeros((most, most)), 0

    def append(self, column: np.ndarray) -> bool:
        k = self.count
        self.r[: k + 1, k] = 0
        for _ in range(2):  # the second pass removes what cancellation left in the first
            part = self.q[:k] @ column
            self.r[:k, k] += part
            column = column - part @ self.q[:k]
        self.r[k, k] = np.linalg.norm(column)
        if not self.r[k, k] > _DEPENDENT:
            return False
        self.q[k], self.count = column / self.r[k, k], k + 1
        return True

    def delete(self, index: int) -> None:
        k = self.count = self.count - 1
        if index < k:
            q, r = qr_delete(
                self.q[: k + 1].T, self.r[: k + 1, : k + 1], index, 1, "col", check_finite=False
            )
            self.q[:k], self.r[:k, :k] = q.T[:k], r[:k]

    def solve(self, target: np.ndarray) -> np.ndarray:
        k = self.count
        return (
            solve_triangular(self.r[:k, :k], self.q[:k] @ target, check_finite=False)
            if k
            else target[:0]
        )


class _ActiveSet:
    """The columns in use, with their positive weights. Every rank holds all of it."""

    def __init__(self, comm: Any, columns: np.ndarray, target: np.ndarray, most: int) -> None:
        self._comm, self._columns, self._target = comm, columns, target
        self._factors = _Factors(len(target), most)
        self.members: list[tuple[int, int]] = []  # a rank and an index each
        self.weights = np.zeros(0)

    def add(self, member: tuple[int, int], weight: float = 0.0) -> bool:
        """Take a column, unless it lies in the span of the others."""
        rank, index = member
        column = self._comm.bcast(self._columns[index] if rank == self._comm.rank else None, rank)
        if is_new := self._factors.append(column):
            self.members.append(member)
            self.weights = np.append(self.weights, weight)
        return is_new

    def optimise(self) -> list[tuple[int, int]]:
        """Find the best positive weights. Return the members that had to leave."""
        gone, x = [], self.weights
        while (free := self._comm.bcast(self._factors.solve(self._target))).min(initial=1) <= 0:
            # Go as far towards the unconstrained solution as the weights stay positive.
            way = (x - free).clip(min=1e-300)
            ratios = np.divide(x, way, out=np.full(len(x), np.inf), where=free <= 0)
            leaving = int(ratios.argmin())
            x = np.delete(x + ratios[leaving] * (free - x), leaving)
            self._factors.delete(leaving)
            gone.append(self.members.pop(leaving))
        self.weights = free
        return gone

    def remainder(self) -> np.ndarray:
        """Return what the members leave of the target."""
        q = self._factors.q[: self._factors.count]
        rest = self._target - (q @ self._target) @ q
        return rest - (q @ rest) @ q


def fit(
    comm: Any,
    columns: np.ndarray,
    order: np.ndarray,
    target: np.ndarray,
    tolerance: float,
    acceptable: float = 0.0,
    start: np.ndarray | None = None,
) -> tuple[np.ndarray, float]:
    """Find few weights x >= 0, so that the ranks' ``x @ columns`` add up to nearly the target.

    This is Lawson and Hanson's method, stopped as soon as the misfit is within the tolerance.

    Parameters
    ----------
    comm
        The ranks.
    columns
        This rank's candidates, one a row. They are overwritten.
    order
        Numbers that break ties between candidates, however they are shared out.
    target, tolerance
        The same on every rank.
    acceptable
        A larger misfit that will do, if the tolerance does not come soon after it.
    start
        This rank's weights from a similar fit.

    Returns
    -------
    weights, misfit
        This rank's weights, and the Euclidean norm of what they leave.
    """
    lengths = np.linalg.norm(columns, axis=1).clip(min=1e-300)
    columns /= lengths[:, None]
    most = min(len(target), comm.allreduce(len(columns)))
    active, tried = _ActiveSet(comm, columns, target, most), np.zeros(len(columns), dtype=bool)
    if start is not None:
        mine = [(order[k], comm.rank, k, start[k] * lengths[k]) for k in np.flatnonzero(start)]
        for _, rank, index, weight in sorted(chain(*comm.allgather(mine)))[:most]:
            active.add((rank, index), weight)
        active.optimise()
        tried[[index for rank, index in active.members if rank == comm.rank]] = True
    rest = active.remainder()
    short = shortlist = np.zeros(0, dtype=int)
    last = 6 * most  # on hard fits, most columns that enter leave again
    for count in range(last):
        misfit = comm.bcast(np.linalg.norm(rest))
        if misfit <= acceptable:
            last = min(last, int((1 + _OVERTIME) * count) + _SHORTLIST_LIFE)
        if misfit <= tolerance or len(active.members) == most or count > last:
            break
        found, scores = None, np.zeros(len(columns))
        if count % _SHORTLIST_LIFE and count > 2 * _SHORTLIST_LIFE:
            scores[short] = shortlist @ rest
            # Once the shortlist is used up, round-off alone would choose among the rest of it.
            is_useful = scores > _DEPENDENT * np.linalg.norm(rest)
            found = argmax(comm, scores * (is_useful & ~tried), order)
        if found is None:
            progress.tick(f"quadrature rule: {len(active.members)} weights so far")
            scores = columns @ rest * ~tried
            least = np.sort(np.concatenate(comm.allgather(scores)))[-_SHORTLIST:][0]
            short = np.flatnonzero(scores >= least - TIE * abs(least))
            shortlist = columns[short]
            if (found := argmax(comm, scores, order)) is None:
                break
        if found[0] == comm.rank:
            tried[found[1]] = True
        if active.add(found):
            for rank, index in active.optimise():
                if rank == comm.rank and (rank, index) != found:
                    tried[index] = False
            rest = active.remainder()
    weights = np.zeros(len(columns))
    for (rank, index), weight in zip(active.members, active.weights):
        if rank == comm.rank:
            weights[index] = weight / lengths[index]
    return weights, comm.bcast(float(np.linalg.norm(rest)))
