"""Hyper-reduction by empirical quadrature, or ECSW.

A few weighted cells and facets stand for all, in the terms that cannot be stored.
"""

from collections.abc import Callable
from dataclasses import dataclass, replace
from typing import Any

import firedrake as fd
import numpy as np

from firedrake_roc.backend import progress
from firedrake_roc.backend.dofs import LocalValues
from firedrake_roc.backend.elements import ordering
from firedrake_roc.backend.parallel import reduced
from firedrake_roc.online.data import Projection, ReducedEquation, System
from firedrake_roc.online.engine import Inspection, Moment
from firedrake_roc.reduction import active_set, engines
from firedrake_roc.reduction.workspace import Workspace
from firedrake_roc.sampling.equation import Equation, Rule
from firedrake_roc.sampling.regions import BOUNDARY
from firedrake_roc.sampling.separation import Kind

# Of each region. So many of 12,800 cells fitted as well as all. If they do not, more are tried.
_CANDIDATES, _MOST_CANDIDATES = 1000, 16000
# Random combinations of one sample's equations. More samples with fewer rows generalise better.
_ROWS_A_SAMPLE = 16
# With fewer rows than this for each weight, the fit holds at its samples alone.
_ROWS_A_WEIGHT = 5
_MOST_ROWS = 6000
# A misfit within this factor of the tolerance is worth neither more candidates nor a long search.
_ACCEPTABLE = 2
# How far the weights of a region may miss its size. Without this, shares that sum to zero are
# fitted by no cells at all.
_SIZE_SLACK = 0.2

Sampler = Callable[[int], list[Moment]]


def member_keys(work: Workspace, family: str) -> np.ndarray:
    """Return a key for each of this rank's cells or facets of a family."""
    if family not in work.cache:
        shape = work.script.shape
        coordinates = shape.reference if shape else work.script.mesh.coordinates
        work.cache[family] = work.compiled.regions.entities(family).keys(coordinates)
    return work.cache[family]


def _order(work: Workspace, equation: Equation, family: str) -> np.ndarray:
    if family == BOUNDARY:
        return equation.dofs.order[equation.dirichlet.indices]
    return ordering(member_keys(work, family))


def _candidates(work: Workspace, equation: Equation, count: int) -> Rule:
    """Return about `count` members of each region, weighted as in a Monte Carlo sum."""
    chances: dict[str, np.ndarray] = {}
    for term in (term for term in equation.terms if term.kind == Kind.GENERAL):
        inside = term.region.counts != 0
        total = max(1, work.comm.allreduce(int(inside.sum())))
        # Taking all of a small region saves the assemblies.
        chance = inside * (1.0 if total <= 2.5 * count else count / total)
        chances[term.region.family] = np.maximum(chances.get(term.region.family, 0), chance)
    rule = {}
    for family, chance in chances.items():
        # A draw that depends on the position alone is the same on any number of ranks.
        members = np.flatnonzero(
            1e4 * np.sin(1e3 * _order(work, equation, family) + 1) % 1 < chance
        )
        rule[family] = members, 1 / chance[members]
    return rule


def _weights_on(candidates: Rule, rule: Rule) -> np.ndarray:
    """Return a rule's weight of each candidate."""
    parts = []
    for family, (members, _) in candidates.items():
        weights = dict(zip(*rule[family]))
        parts.append([weights.get(member, 0.0) for member in members])
    return np.concatenate(parts)


@dataclass
class _Fit:
    """The search for one equation's rule."""

    work: Workspace
    number: int
    stored: System
    tests: np.ndarray

    def __post_init__(self) -> None:
        self.equation = self.work.equations[self.number]
        self.terms = [term for term in self.equation.terms if term.kind == Kind.GENERAL]
        self.assembled: dict[bytes, np.ndarray] = {}  # a later attempt has the same first samples
        top = self.work.state.truncations[-1]
        self.amplitude, self.units = top.amplitude, top.units[list(self.equation.unknown), None]

    def inspect(self, system: System, moments: list[Moment]) -> Inspection:
        reduced = ReducedEquation(self.equation.unknown, projection=Projection(system, 0))
        return engines.inspect(self.work, reduced, moments)

    def mixers(self, rule: Rule, moments: list[Moment]) -> np.ndarray:
        """Return, for each sample, what takes its equations to a sketch of the relative error."""
        system = self.equation.project(self.stored, self.work.basis, self.tests, rule)
        jacobians = np.nan_to_num(self.inspect(system, moments).jacobian, nan=0, posinf=0, neginf=0)
        sizes = np.linalg.norm(jacobians, axis=2)[:, :, None]
        scales = np.divide(1, sizes, out=0 * sizes, where=sizes > 0)
        inverses = np.linalg.pinv(scales * jacobians, rcond=1e-12) * scales.swapaxes(1, 2)
        inverses *= np.resize(self.amplitude, inverses.shape[1])[:, None]
        # Truncation derivatives can be far larger than the fields.
        lengths = [
            np.linalg.norm(m.state[list(self.equation.unknown)] * self.amplitude / self.units)
            for m in moments
        ]
        inverses /= np.maximum(1, np.array(lengths) / 3)[:, None, None]
        if inverses.shape[1] <= _ROWS_A_SAMPLE:
            return inverses
        shape = len(moments), _ROWS_A_SAMPLE, inverses.shape[1]
        return np.random.default_rng(0).normal(size=shape) / _ROWS_A_SAMPLE**0.5 @ inverses

    def columns(self, candidates: Rule, moments: list[Moment], mixers: np.ndarray) -> np.ndarray:
        """Return each candidate's share of each sample's mixed equations."""
        work, gatherer = self.work, self.equation.gatherer
        basis, tests = LocalValues(work.dofs, work.basis), self.equation.local_tests(self.tests)
        starts = dict(zip(candidates, np.cumsum([0, *(len(m) for m, _ in candidates.values())])))
        columns = np.zeros((sum(len(m) for m, _ in candidates.values()), *mixers.shape[:2]))
        for term in self.terms:
            patch = gatherer.patch(term, candidates[term.region.family][0], self.equation.problem)
            patch, slots = patch.times(1), gatherer.slots(term)
            inputs = np.ascontiguousarray(basis(patch.state).transpose(2, 1, 0))
            weighted = np.ascontiguousarray(
                (tests(term, patch.rows) * patch.weights).transpose(1, 2, 0)
            )
            members, first = np.unique(patch.member, return_index=True)
            for k, moment in enumerate(moments if len(patch) else ()):
                state = (inputs @ moment.state[slots, :, None])[..., 0].T
                outputs = gatherer.run(term, state, patch.fixed, moment.values)
                shares = np.einsum("eo,eor->er", outputs, weighted) @ mixers[k].T
                columns[starts[term.region.family] + members, k] += np.add.reduceat(shares, first)
        return columns

    def targets(self, moments: list[Moment], mixers: np.ndarray) -> np.ndarray:
        """Return what the shares of all members add up to, by assembly."""
        keys = [moment.values.tobytes() + moment.state.tobytes() for moment in moments]
        for k, (key, moment) in enumerate(zip(keys, moments)):
            progress.tick(f"quadrature rule: sample {k + 1} of {len(moments)}")
            if self.work.comm.allreduce(key not in self.assembled):
                self.assembled[key] = self.tests @ self.work.residual(moment)
        whole = reduced(self.work.comm, [self.assembled[key] for key in keys])
        return np.einsum("skr,sr->sk", mixers, whole - self.inspect(self.stored, moments).residual)

    def are_all(self, candidates: Rule) -> bool:
        """Return whether every member of every region is a candidate."""
        left_out = sum(
            np.count_nonzero(np.delete(term.region.counts, candidates[term.region.family][0]))
            for term in self.terms
        )
        return not self.work.comm.allreduce(left_out)

    def rule(
        self,
        candidates: Rule,
        moments: list[Moment],
        mixers: np.ndarray,
        tol: float,
        last: Rule | None,
    ) -> tuple[Rule, bool]:
        """Return the fitted rule, and whether more candidates would make it better."""
        comm = self.work.comm
        with np.errstate(all="ignore"):
            columns = self.columns(candidates, moments, mixers)
            totals = reduced(comm, columns.sum(axis=0))
            is_all = self.are_all(candidates)
            targets = totals if is_all else self.targets(moments, mixers)
        sound = np.isfinite(totals + targets).all(axis=1)
        tolerance = tol * np.sqrt(max(1, sound.sum()))
        sizes, size_targets = [], []
        for region in dict.fromkeys(term.region for term in self.terms):
            if total := comm.allreduce(np.count_nonzero(region.counts)):
                parts = [
                    (region.counts[m] != 0) if f == region.family else 0 * m
                    for f, (m, _) in candidates.items()
                ]
                sizes.append(np.concatenate(parts) * tolerance / (_SIZE_SLACK * total))
                size_targets.append(tolerance / _SIZE_SLACK)
        columns = np.column_stack(
            [columns[:, sound].reshape(len(columns), targets[sound].size), *sizes]
        )
        order = np.concatenate(
            [_order(self.work, self.equation, f)[m] for f, (m, _) in candidates.items()]
        )
        target = np.concatenate([targets[sound].ravel(), size_targets])
        acceptable = _ACCEPTABLE * tolerance
        start = _weights_on(candidates, last) if last else None
        weights, misfit = active_set.fit(comm, columns, order, target, tolerance, acceptable, start)
        shares = np.split(weights, np.cumsum([len(m) for m, _ in candidates.values()]))
        rule = {f: (m[w > 0], w[w > 0]) for (f, (m, _)), w in zip(candidates.items(), shares)}
        return rule, not is_all and misfit > acceptable


def rule_size(comm: Any, rule: Rule | None) -> int:
    """Return how many members a rule has on all ranks."""
    return comm.allreduce(sum(len(members) for members, _ in (rule or {}).values()))


@fd.PETSc.Log.EventDecorator("ROCWeights")
def fit_rule(
    work: Workspace,
    number: int,
    stored: System,
    tests: np.ndarray,
    sampler: Sampler,
    level: float,
    tol: float,
) -> Rule:
    """Return a rule under which an equation's solution moves by about `tol`, at the most.

    Parameters
    ----------
    work, number
        The workspace with its new basis, and which equation.
    stored, tests
        The terms that need no rule, and the test functions.
    sampler
        Returns about as many states near solutions as it is asked for.
    level
        The basis's own error. The samples are moved by so much, which fits the Jacobian too.
    tol
        A relative error.
    """
    search, last = _Fit(work, number, stored, tests), work.state.samplings[number].rule
    if not search.terms:
        return {}
    size, unknown = work.state.size, list(search.equation.unknown)
    expected, rows = rule_size(work.comm, last), min(len(tests), _ROWS_A_SAMPLE)
    count = max(_CANDIDATES, 4 * expected)
    while True:
        wanted = min(max(3 * size + 10, 1.3 * _ROWS_A_WEIGHT * expected / rows), _MOST_ROWS / rows)
        moments, rng = sampler(int(wanted)), np.random.default_rng(0)
        for k, moment in enumerate(moments):
            state = moment.state.copy()
            step = rng.normal(size=(len(unknown), size)) / size**0.5
            state[unknown] += min(level, 1e-3) * step * search.units / search.amplitude
            moments[k] = replace(moment, state=state)
        candidates = _candidates(work, search.equation, count)
        mixers = search.mixers(last or candidates, moments)
        is_rough, (last, wants_more) = not last, search.rule(candidates, moments, mixers, tol, last)
        expected = rule_size(work.comm, last)
        if wants_more and count < _MOST_CANDIDATES:
            count = min(4 * count, _MOST_CANDIDATES)
        elif not (is_rough or _ROWS_A_WEIGHT * expected > int(wanted) * rows < _MOST_ROWS - rows):
            return last
