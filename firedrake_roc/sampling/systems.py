"""Sum terms into an online `System`: as stored arrays where they allow it, else as blocks."""

from collections import defaultdict
from collections.abc import Callable
from itertools import combinations_with_replacement
from typing import Any

import numpy as np
from mpi4py import MPI
from scipy.sparse import csr_array

from firedrake_roc.backend.dofs import LocalValues
from firedrake_roc.backend.parallel import reduced
from firedrake_roc.online.data import Block, System
from firedrake_roc.sampling.patches import Gatherer, Patch
from firedrake_roc.sampling.separation import Kind
from firedrake_roc.sampling.terms import Term

# Numbers gathered from the basis at a time: a few megabytes, which stay in cache.
_PIECE = 2**18
_ROUND_OFF = 1e-14  # what is left of an entry that should cancel


class SystemBuilder:
    """Collects `rows` functions of the coefficients in a basis. All its methods are collective."""

    def __init__(self, gatherer: Gatherer, basis: np.ndarray, rows: int) -> None:
        self._gatherer, self._basis, self._dofs = gatherer, basis, gatherer.script.dofs
        self._rows, size = rows, len(basis)
        self.vectors: dict = defaultdict(lambda: np.zeros(rows))
        self.matrices: dict = defaultdict(lambda: np.zeros((rows, size)))
        self._tensors: dict = defaultdict(lambda: np.zeros((rows, size, size)))
        self._blocks: list[tuple[Term, Patch]] = []
        self._local: LocalValues | None = None

    def add_patch(self, term: Term, patch: Patch) -> None:
        """Add a term on a patch that every rank holds, whose rows are those of the system."""
        if not len(patch):
            return
        if term.kind == Kind.GENERAL:
            self._blocks.append((term, patch))
            return
        entries = np.flatnonzero(patch.weights)
        pairs = patch.weights.ravel()[entries], (entries, patch.rows.ravel()[entries])
        tests = csr_array(pairs, shape=(patch.weights.size, self._rows))
        known, places = np.unique(patch.state, return_inverse=True)
        values = self._dofs.take(self._basis, known)[:, places.reshape(patch.state.shape)]
        self._store(term, self._probe(term, values, patch.fixed, tests))

    def add_everywhere(self, term: Term, problem: Any, tests: Callable[[np.ndarray], Any]) -> None:
        """Add a stored term on its whole region. `tests` maps the equation's rows to weights."""
        self._local = self._local or LocalValues(self._dofs, self._basis)
        members, slots = np.flatnonzero(term.region.counts), self._gatherer.slots(term)
        step = max(1, _PIECE // (len(self._basis) * max(len(slots), term.outputs)))
        totals = self._probe(
            term, np.zeros((len(self._basis), 0, len(slots))), np.zeros((0, 0)), None
        )
        for start in range(0, self._dofs.comm.allreduce(len(members), MPI.MAX), step):
            patch = self._gatherer.patch(term, members[start : start + step], problem)
            # A material's term is zero on the cells of all the others.
            noise = np.random.default_rng(0).random(patch.state.shape)
            patch = patch.select(self._gatherer.run(term, noise, patch.fixed).any(axis=1))
            weights = (tests(patch.rows) * patch.weights).reshape(self._rows, -1).T
            for key, array in self._probe(
                term, self._local(patch.state), patch.fixed, weights
            ).items():
                totals[key] += array
        self._store(term, {key: reduced(self._dofs.comm, total) for key, total in totals.items()})

    def _store(self, term: Term, arrays: dict[tuple, np.ndarray]) -> None:
        for slots, array in arrays.items():
            if not slots:
                self.vectors[term.theta] += array
            elif array.any():
                (self.matrices, self._tensors)[len(slots) - 1][term.theta, *slots] += array

    def _probe(self, term: Term, values: np.ndarray, fixed: np.ndarray, tests: Any) -> dict:
        """Return a term's array for each tuple of slots, from its values at the basis vectors."""
        slots = self._gatherer.slots(term)
        own = np.unique(slots).tolist()

        def tested(states: Any) -> np.ndarray:
            if not len(fixed):
                return np.zeros((self._rows, len(states)))
            outputs = [self._gatherer.run(term, state, fixed).ravel() for state in states]
            return (np.array(outputs) @ tests).T

        if term.kind == Kind.SOURCE:
            return {(): tested(values[:1])[:, 0]}
        if term.kind == Kind.LINEAR:
            return {(s,): tested(values * (slots == s) if len(own) > 1 else values) for s in own}
        size, local, tensors = len(values), self._element_tensors(term, fixed, len(slots)), {}
        for a, b in combinations_with_replacement(own, 2):
            tensor = tensors[a, b] = np.zeros((self._rows, size, size))
            block = local[:, slots == a][..., slots == b]
            if not block.any():
                continue
            left, right = (values[..., slots == s].swapaxes(0, 1) for s in (a, b))
            halves = (left @ block.reshape(*block.shape[:2], -1)).reshape(
                -1, size, *block.shape[2:]
            )
            for n in range(size):
                outputs = (halves[:, n] @ right.swapaxes(1, 2)).reshape(-1, size)
                tensor[:, n] = tests.T @ outputs
        return tensors

    def _element_tensors(self, term: Term, fixed: np.ndarray, inputs: int) -> np.ndarray:
        """Return a quadratic term's coefficients, by entity, input, output and input.

        Those of two inputs are what their sum gives, beyond what each gives alone.
        """
        local, units = np.zeros((len(fixed), inputs, term.outputs, inputs)), np.eye(inputs)

        def at(state: np.ndarray) -> np.ndarray:
            return self._gatherer.run(term, np.tile(state, (len(fixed), 1)), fixed)

        slots, alone = self._gatherer.slots(term), [at(unit) for unit in units]
        for i, j in combinations_with_replacement(np.argsort(slots, kind="stable"), 2):
            both = alone[i] if i == j else at(units[i] + units[j]) - alone[i] - alone[j]
            noise = _ROUND_OFF * (np.abs(alone[i]) + np.abs(alone[j]))
            local[:, i, :, j] = np.where(np.abs(both) > noise, both, 0)
        return local

    def system(self, tests: np.ndarray | None = None) -> System:
        """Return all that was added. With `tests`, the blocks' rows were shares of those."""
        total = self._dofs.total
        codes = [self._gatherer.slots(term) * total + patch.state for term, patch in self._blocks]
        known = np.unique(np.concatenate([[], *(c.ravel() for c in codes)])).astype(int)
        blocks = []
        for (term, patch), code in zip(self._blocks, codes):
            source = np.flatnonzero(patch.weights)
            pairs = source, patch.rows.ravel()[source], patch.weights.ravel()[source]
            dofs = np.searchsorted(known, code)
            blocks.append(Block(term.number, term.outputs, term.varied, dofs, patch.fixed, *pairs))
        stored = dict(self.vectors), dict(self.matrices), dict(self._tensors)
        basis = self._dofs.take(self._basis, known % total).T
        return System(self._rows, *stored, tuple(blocks), basis, known // total, tests)
