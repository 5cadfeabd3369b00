"""The states at which a local basis's rows are chosen and its rules are fitted."""

from dataclasses import replace

import numpy as np

from firedrake_roc.offline.reducing import Samplers
from firedrake_roc.offline.transient.moments import known_moments, known_solves
from firedrake_roc.online.engine import Moment
from firedrake_roc.ranges.geometry import between
from firedrake_roc.ranges.neighbours import nearest
from firedrake_roc.reduction.local import projected_moment
from firedrake_roc.reduction.results import spread_order
from firedrake_roc.reduction.state import LocalBasis
from firedrake_roc.reduction.workspace import Workspace

_MOST_MEMBERS = 128  # whose solves are traced; a rule is seldom fitted to more


class LocalMoments:
    """Those of one basis of a workspace. `served` are the training points that begin in it."""

    def __init__(self, work: Workspace, basis: LocalBasis, served: np.ndarray) -> None:
        state = work.state
        members = basis.members[np.sort(spread_order(len(basis.members))[:_MOST_MEMBERS])]
        found: list[Moment] = []
        for run in np.unique(members[:, 0]):
            if work.script.loop:
                steps = known_solves(work, run, members[members[:, 0] == run, 1])
                found += [moment for solves in steps for moment in solves]
            else:
                found.append(Moment(0, state.training.snapshots[run], state.coordinates[run]))
        # An equation of the first passes alone is never solved in most bases.
        each = (
            [m for m in found if m.equation == k] or [usual]
            for k, usual in enumerate(work.linearisations)
        )
        self._solves = [[projected_moment(work, basis, m) for m in solves] for solves in each]
        self._space, unit = work.space, state.training.unit[state.training.solvable]
        self._is_steady = not work.script.steps
        if self._is_steady and served.any():  # its region ends between its points and the next
            near = nearest(state.training.unit[served], unit, 2 * unit.shape[1] + 1)[1]
            unit = unit[np.unique(near)]
        self._unit = unit

    @property
    def linearisations(self) -> tuple[Moment, ...]:
        """A solution of each equation, from the middle of the basis."""
        states = [np.array([m.state.ravel() for m in solves]) for solves in self._solves]
        middles = (np.linalg.norm(s - s.mean(axis=0), axis=1).round(9).argmin() for s in states)
        return tuple(solves[k] for solves, k in zip(self._solves, middles))

    def _known(self, own: Workspace, number: int, count: int) -> list[Moment]:
        if number < own.script.first:
            return known_moments(own, number, count)
        solves = self._solves[number]
        return [solves[k] for k in np.resize(spread_order(len(solves)), count)]

    def _elsewhere(self, own: Workspace, number: int, count: int) -> list[Moment]:
        """Return known states at other parameters: all if it is steady, else every second."""
        moments, p = self._known(own, number, count), self._space.dimension
        unit = np.resize(np.vstack([between(self._unit, count), self._unit]), (count, p))
        if self._is_steady and count and number >= own.script.first:
            solves = self._solves[number]
            known = self._space.to_unit(np.array([moment.values[:p] for moment in solves]))
            moments = [solves[k] for k in nearest(unit, known)[1][:, 0]]
        return [
            replace(moment, values=np.concatenate([mu, moment.values[p:]]))
            if number >= own.script.first and (self._is_steady or k % 2)
            else moment
            for k, (moment, mu) in enumerate(zip(moments, self._space.from_unit(unit)))
        ]

    @property
    def samplers(self) -> Samplers:
        """A steady basis may hold all its members, which then leave no residual."""
        rows = self._elsewhere if self._is_steady else self._known
        return Samplers(self._known, rows, self._elsewhere)
