"""Reduced solves on a whole set of parameters: line 4 of Algorithm 1."""

from typing import Any

import firedrake as fd
import numpy as np

from firedrake_roc.online.engine import Engine, Sweep
from firedrake_roc.ranges.neighbours import nearest


@fd.PETSc.Log.EventDecorator("ROCSweep")
def sweep(
    comm: Any,
    engine: Engine,
    points: np.ndarray,
    unit: np.ndarray,
    guesses: np.ndarray,
    snapshots: np.ndarray,
) -> Sweep:
    """Solve at all points, sharing them among the ranks, and return all results on each.

    Parameters
    ----------
    comm, engine
        The ranks, and the solver that each holds.
    points, unit
        The parameters, and their places in the unit cube.
    guesses
        Starting coefficients, or NaN where there are none.
    snapshots
        The coefficients of the snapshot nearest to each point.
    """

    def solve(which: np.ndarray, starts: np.ndarray) -> np.ndarray:
        mine = slice(comm.rank, None, comm.size)
        results = np.empty((len(which), engine.layout.sweep_width))
        for rank, share in enumerate(
            comm.allgather(engine.sweep(points[which[mine]], starts[mine]))
        ):
            results[rank :: comm.size] = share
        return results

    def misfit(results: np.ndarray) -> np.ndarray:
        return np.nan_to_num(
            Sweep.from_records(engine.layout, results).r2, nan=np.inf, posinf=np.inf
        )

    def retry(which: np.ndarray, starts: np.ndarray) -> bool:
        again = solve(which, starts)
        better = misfit(again) < 0.9 * misfit(records[which])
        records[which[better]] = again[better]
        return bool(better.any())

    records = solve(np.arange(len(points)), np.where(np.isfinite(guesses), guesses, snapshots))
    # The worst may be caught in a local minimum that a smaller basis led them to.
    worst = np.flatnonzero(misfit(records) >= np.sort(misfit(records))[-1 - len(points) // 16])
    retry(worst, snapshots[worst])
    # A start outside the form's domain gives NaN. Work inwards from the points that had none.
    while 0 < (broken := np.isinf(misfit(records))).sum() < len(points):
        solved = records[~broken, engine.layout.coefficients]
        _, near = nearest(unit[broken], unit[~broken], 2 * unit.shape[1])
        if not any([retry(np.flatnonzero(broken), solved[column]) for column in near.T]):
            break
    return Sweep.from_records(engine.layout, records)
