"""Settle the open outcomes of ties, so that our terms add up to what the user's form assembles to.

Each quadrature point adds its own share. So the rows at some random states are sums of one column
for each open outcome, and the outcomes follow by least squares.
"""

from collections.abc import Callable
from dataclasses import dataclass
from functools import partial
from itertools import chain, islice
from typing import Any

import numpy as np
from scipy.sparse import coo_array, diags_array, eye_array, vstack
from scipy.sparse.linalg import splu

from firedrake_roc.backend.arrays import owned, storage_of, with_halo, writable
from firedrake_roc.backend.parallel import reduced
from firedrake_roc.sampling.patches import Gatherer
from firedrake_roc.sampling.terms import Term
from firedrake_roc.sampling.ties.conditions import trial_states
from firedrake_roc.sampling.ties.finding import Tie
from firedrake_roc.script.script import Script

# Trial states: the fewest, for two of each amplitude, and the most, at an assembly each. An output
# has one row, so it needs many. Beyond the most, its estimate holds what the ties leave open.
_LEAST_TRIALS, _MOST_TRIALS = 6, 1500
_ROWS_AN_OUTCOME = 3  # over all states; the small amplitudes tell little
# Keeps outcomes that no row tells apart where they are. Repeating the step removes its bias.
_DAMPING, _MOST_STEPS = 1e-12, 40
_SETTLED = 1e-9  # an outcome moves by less than this


@dataclass(frozen=True)
class Sum:
    """Terms that should add up to a form: an equation's integrals, or an output.

    Attributes
    ----------
    problem
        The equation's, or None for an output.
    members_at, assembled, thetas
        Give a term's members that add to some rows, the form's values at some rows, and the terms'
        weights for some parameters and clocks.
    """

    terms: list[Term]
    problem: Any
    members_at: Callable[[Term, np.ndarray], np.ndarray]
    assembled: Callable[[np.ndarray], np.ndarray]
    thetas: Callable[[np.ndarray], np.ndarray]


class _Unknowns:
    """The open outcomes of all ranks, in one vector that each rank holds."""

    def __init__(self, comm: Any, ties: list[Tie]) -> None:
        self._ties = ties
        shares = comm.allgather(np.concatenate([owned(tie.outcome)[tie.is_open] for tie in ties]))
        self.first_guess = np.concatenate(shares)
        self._offset = sum(map(len, shares[: comm.rank]))

    def write(self, vector: np.ndarray) -> None:
        start = self._offset
        for tie in self._ties:
            end = start + int(tie.is_open.sum())
            writable(tie.outcome)[tie.is_open], start = vector[start:end], end

    def numbers(self, read: Callable[[], np.ndarray]) -> np.ndarray:
        """Return the unknown behind each of some values that are read from the data, or -1."""
        plain, label = read().copy(), 2  # beyond any outcome
        self.write(label + np.arange(len(self.first_guess)))
        labelled = read().copy()
        self.write(self.first_guess)
        return np.where((labelled != plain) & np.isfinite(plain), labelled - label, -1).astype(int)

    def members_of(self, term: Term) -> np.ndarray:
        """Return the members of a term's region that read an open outcome."""
        is_near, read = np.zeros(len(term.region.counts), bool), set(map(storage_of, term.fixed))
        for outcome in (tie.outcome for tie in self._ties if storage_of(tie.outcome) in read):
            is_open = self.numbers(partial(with_halo, outcome)).ravel() >= 0
            is_near |= is_open[term.region.entities.nodes(outcome.function_space())].any(axis=1)
        return np.flatnonzero(is_near * term.region.counts)


class _Share:
    """One rank's part of a term, on the rows that open outcomes add to. It is collective.

    Its methods read the state from the script, and take the parameters and clocks as `values`.
    """

    def __init__(
        self, gatherer: Gatherer, form: Sum, term: Term, rows: np.ndarray, unknowns: _Unknowns
    ) -> None:
        self._gatherer, self._thetas, self._term, self._count = (
            gatherer,
            form.thetas,
            term,
            len(rows),
        )
        self._members = form.members_at(term, rows)
        patch = gatherer.patch(term, self._members, form.problem)
        self._fixed = patch.fixed
        self._numbers = unknowns.numbers(partial(gatherer.fixed, term, self._members))
        self._places = np.searchsorted(rows, patch.rows).clip(max=len(rows) - 1)
        self._weights = patch.weights * (rows[self._places] == patch.rows)

    def _evaluator(self, values: np.ndarray) -> Callable[[np.ndarray], np.ndarray]:
        """Return what gives each entity's weighted outputs, from the fixed data."""
        state = self._gatherer.present(self._term, self._members)
        weights = self._thetas(values)[self._term.theta] * self._weights
        return lambda fixed: weights * self._gatherer.run(self._term, state, fixed, values)

    def totals(self, values: np.ndarray, outcomes: np.ndarray) -> np.ndarray:
        """Return its sum on each row for some outcomes, and the sum of the magnitudes."""
        fixed = np.where(self._numbers >= 0, outcomes[self._numbers], self._fixed)
        outputs, places = self._evaluator(values)(fixed).ravel(), self._places.ravel()
        return np.array([np.bincount(places, a, self._count) for a in (outputs, abs(outputs))])

    def columns(self, values: np.ndarray) -> list[tuple[np.ndarray, ...]]:
        """Return the entries, rows and columns of the change as each outcome goes from 0 to 1."""
        evaluate, found = self._evaluator(values), list[tuple[np.ndarray, ...]]()
        for k in np.flatnonzero((self._numbers >= 0).any(axis=0)):
            is_open, fails, holds = self._numbers[:, k] >= 0, self._fixed.copy(), self._fixed.copy()
            fails[is_open, k], holds[is_open, k] = 0, 1
            change = (evaluate(holds) - evaluate(fails))[is_open]
            numbers = np.broadcast_to(self._numbers[is_open, k, None], change.shape)
            found.append((change.ravel(), self._places[is_open].ravel(), numbers.ravel()))
        return found


def _least_squares(matrix: Any) -> Callable[[np.ndarray], np.ndarray]:
    """Return what gives the shortest solution for a right-hand side, nearly."""
    normal = matrix.T @ matrix
    damping = _DAMPING * normal.diagonal().max() or 1.0
    factors = splu((normal + damping * eye_array(normal.shape[0])).tocsc())
    return lambda gaps: factors.solve(matrix.T @ gaps)


@np.errstate(all="ignore")  # a trial state may lie outside the form's domain
def _fitted(
    script: Script,
    shares: list[_Share],
    assembled: Callable[[], np.ndarray],
    outcomes: np.ndarray,
    trials: int,
) -> np.ndarray:
    """Return better outcomes, by the chord method. One step does if the form is linear in them."""
    comm = script.comm

    def at_each_state(measure: Callable[[np.ndarray], Any]) -> list:
        with script.borrowed():
            return [measure(values) for values in islice(trial_states(script), trials)]

    def totals(values: np.ndarray) -> np.ndarray:
        return reduced(comm, sum(share.totals(values, outcomes) for share in shares))

    def columns(values: np.ndarray) -> coo_array:
        own = [triple for share in shares for triple in share.columns(values)]
        entries, *places = map(np.concatenate, zip(*chain(*comm.allgather(own))))
        return coo_array((np.nan_to_num(entries, posinf=0, neginf=0), places), shape)

    wanted = np.array(at_each_state(lambda _: assembled()))
    shape = wanted.shape[1], len(outcomes)
    ours, sizes = np.swapaxes(at_each_state(totals), 0, 1)
    scales = np.nan_to_num(1 / sizes.ravel(), posinf=0)
    solve = _least_squares(diags_array(scales) @ vstack(at_each_state(columns)))
    for _ in range(_MOST_STEPS):
        gaps = np.nan_to_num(scales * (wanted - ours).ravel(), posinf=0, neginf=0)
        outcomes = outcomes + (step := comm.bcast(solve(gaps)))
        if np.abs(step).max() < _SETTLED:
            break
        ours = np.array(at_each_state(totals))[:, 0]
    return np.where(np.abs(outcomes - outcomes.round()) < _SETTLED, outcomes.round(), outcomes)


def settle(gatherer: Gatherer, form: Sum, ties: list[Tie]) -> None:
    """Set the open outcomes of those ties that a form's terms read. It is collective."""
    script, read = gatherer.script, {storage_of(item) for term in form.terms for item in term.fixed}
    if not (ties := [tie for tie in ties if storage_of(tie.outcome) in read]):
        return
    unknowns = _Unknowns(script.comm, ties)
    patches = [gatherer.patch(term, unknowns.members_of(term), form.problem) for term in form.terms]
    own_rows = np.concatenate([patch.rows.ravel() for patch in patches])
    rows = np.unique(np.concatenate(script.comm.allgather(own_rows)))
    trials = max(_LEAST_TRIALS, _ROWS_AN_OUTCOME * len(unknowns.first_guess) // max(1, len(rows)))
    if len(rows) and trials <= _MOST_TRIALS:
        shares = [_Share(gatherer, form, term, rows, unknowns) for term in form.terms]
        assembled = partial(form.assembled, rows)
        unknowns.write(_fitted(script, shares, assembled, unknowns.first_guess, trials))
