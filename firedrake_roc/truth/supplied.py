"""Solutions that the user already has."""

from collections.abc import Iterable
from dataclasses import replace
from functools import partial
from typing import Any

import firedrake as fd
import numpy as np

from firedrake_roc.backend.parallel import same_everywhere
from firedrake_roc.ranges.reading import parse
from firedrake_roc.sampling.equation import Equation
from firedrake_roc.truth.continuation import Snapshot
from firedrake_roc.truth.follower import shaken
from firedrake_roc.truth.solver import TruthSolver

# Of a cold start's residual. Iterative solvers leave a tenth of this by default, and a parameter
# that is off by a few percent leaves more.
_LOOSEST = 1e-4
_SINGLE = float(np.finfo(np.float32).eps)


def read_pairs(equation: Equation, pairs: Any) -> list[tuple[np.ndarray, np.ndarray]]:
    """Copy each pair as it comes. A generator may run the script's own solver to make them."""
    script, found = equation.script, []
    if not isinstance(pairs, Iterable):
        raise TypeError(f"snapshots must be pairs (mu, Function), not {pairs!r:.80}.")
    for number, pair in enumerate(pairs):
        what = f"Pair {number} of the snapshots"
        if not (
            isinstance(pair, (tuple, list)) and len(pair) == 2 and isinstance(pair[1], fd.Function)
        ):
            raise TypeError(f"{what} is not a pair (mu, Function).")
        if pair[1].function_space() != equation.problem.u.function_space():
            raise ValueError(f"{what} is in another space, or on another mesh. Interpolate it.")
        try:
            mu = same_everywhere(script.comm, "mu", partial(parse, script.space, pair[0]))
            found.append((mu.reshape(script.space.dimension).copy(), equation.dofs.read(pair[1])))
        except ValueError as error:
            raise ValueError(f"{what} has a bad parameter value: {error}") from None
    if not found:
        raise ValueError("snapshots is empty. Give at least one pair (mu, Function).")
    return found


def _is_rounded(equation: Equation, snapshot: Snapshot, stored: np.ndarray) -> bool:
    """Return whether a snapshot was `stored` in single precision, and that explains its residual.

    The residual of such rounding grows as the mesh is refined.
    """
    dofs = equation.dofs
    if dofs.maxima(stored - stored.astype(np.float32)).any():
        return False
    change = equation.residual(shaken(snapshot.vector, 0, _SINGLE), snapshot.mu) - snapshot.residual
    return dofs.norm(snapshot.residual) <= dofs.norm(change)


def checked(
    equation: Equation, truth: TruthSolver, pairs: list[tuple[np.ndarray, np.ndarray]]
) -> list[Snapshot]:
    """Return the pairs as snapshots, or refuse the first that does not solve the problem."""
    dofs, colds = equation.dofs, [truth.cold_residual(mu) for mu, _ in pairs]
    sizes = np.max([dofs.maxima(vector) for _, vector in pairs], axis=0)
    snapshots = []
    for number, cold in enumerate(colds):
        mu, vector = pairs.pop(0)
        dofs.write(vector, equation.problem.u)
        snapshot, moved = truth.snapshot(mu)
        # Where the data vanish, so does the cold residual.
        norm, cold = dofs.norm(snapshot.residual), np.fmax(cold, 1e-6 * np.nanmax(colds))
        fault = "misses the Dirichlet values" * bool(not (moved <= _LOOSEST * sizes).all())
        if _is_rounded(equation, snapshot, vector):
            snapshot = replace(snapshot, precision=_SINGLE)
        elif not fault and not norm <= _LOOSEST * np.nan_to_num(cold, nan=np.inf):
            fault = f"leaves a residual of {norm:.1e}, where a cold start has {cold:.1e}"
        if fault:
            raise ValueError(
                f"Pair {number} of the snapshots, counted from 0, does not satisfy the form at "
                f"{equation.script.space.describe(mu)}: it {fault}. Check its mu and its solve."
            )
        snapshots.append(snapshot)
    return snapshots


class Supplied:
    """Takes the truth solver's place, at the parameters whose solutions are known."""

    def __init__(self, snapshots: list[Snapshot]) -> None:
        self.points = np.array([snapshot.mu for snapshot in snapshots])
        self._known = {(snapshot.mu + 0.0).tobytes(): snapshot for snapshot in snapshots}

    def holds(self, points: np.ndarray) -> np.ndarray:
        """Return which points have a solution."""
        return np.array([(mu + 0.0).tobytes() in self._known for mu in points])

    def root(self, points: np.ndarray) -> None:
        """Find no branch: the solutions are on theirs."""

    def solve(self, mu: np.ndarray, *_: Any, **__: Any) -> Snapshot:
        """Return the solution."""
        return self._known[(mu + 0.0).tobytes()]
