"""True errors of the outputs, and how strongly the outputs respond to an error in the fields."""

from dataclasses import replace
from functools import cached_property
from typing import Any

import numpy as np

from firedrake_roc.offline.errors import Errors, nodal_errors
from firedrake_roc.online.data import ReducedEquation
from firedrake_roc.online.engine import Moment
from firedrake_roc.ranges.geometry import spread_out
from firedrake_roc.ranges.neighbours import nearest
from firedrake_roc.reduction import engines
from firedrake_roc.reduction.functionals import assembled_outputs, is_timed
from firedrake_roc.reduction.results import Results, spread_steps
from firedrake_roc.reduction.state import State
from firedrake_roc.reduction.workspace import Workspace

# Outputs are assembled at the first steps of a run, which are unlike the rest, and at so many more.
_FIRST_STEPS, _LATER_STEPS = 4, 24
# Random changes of the fields, as large as a rough model's errors, so that a switch responds too.
_NUDGES, _NUDGE = 3, 1e-3
# Parameters at which the outputs' factors are kept. Each is the nearest to some thirty samples.
_CENTRES = 32


def _nudges(work: Workspace) -> np.ndarray:
    nudges = np.random.default_rng(0).normal(size=(_NUDGES, len(work.units), work.state.size))
    return nudges * _NUDGE * (work.units[:, None] / work.state.truncations[-1].amplitude)


def _results(work: Workspace, moments: list[Moment], rows: np.ndarray) -> np.ndarray:
    """Return the outputs, given the functionals' rows at some moments, as `Formulas.apply` does."""
    if not work.formulas:
        return rows
    mu, steps = np.array([m.values for m in moments]), np.array([m.step for m in moments])
    return work.formulas.apply(mu, steps, rows)


def _by_estimate(work: Workspace, values: np.ndarray) -> np.ndarray:
    """Return the largest of some values of the outputs, among those that share an estimate."""
    return work.formulas.worst_by_group(values) if work.formulas else values


def _sensitivities(work: Workspace, moments: list[Moment], slots: Any = 1) -> np.ndarray:
    """Return each output's change at each moment, over a relative change of the fields.

    `slots` is a column that tells which of them change.
    """
    assert work.functionals
    size, ones = work.state.size, np.ones(work.functionals.rows)
    outputs = ReducedEquation((), sampled=work.functionals)  # with no unknown
    changes = 0, *(slots * _nudges(work))
    moved = [replace(m, state=m.state[:, :size] + d) for d in changes for m in moments]
    rows = engines.inspect(work, outputs, moved, ones).residual.reshape(1 + _NUDGES, -1, len(ones))
    values = _results(work, moments, rows)
    with np.errstate(invalid="ignore"):
        changes = np.nan_to_num(np.abs(values[1:] - values[0]), posinf=0)
    return _by_estimate(work, changes.mean(axis=0) / _NUDGE)


class OutputErrors(Errors):
    """Measures the outputs too, of a workspace that has them."""

    def __init__(self, work: Workspace, interpolates: bool) -> None:
        super().__init__(work, interpolates)
        script, self._known = work.script, dict[int, tuple[np.ndarray, np.ndarray]]()
        self._steps = np.arange(script.steps + 1)
        is_uneven = script.inputs or any(is_timed(script, name) for name in script.outputs)
        if script.hidden_steps and work.formulas:
            self._steps = work.formulas.steps
        elif script.steps and not is_uneven:
            later = spread_steps(script.steps, 0, _LATER_STEPS)
            self._steps = np.union1d(self._steps[:_FIRST_STEPS], [*later, script.steps])

    def with_tolerances_of(self, state: State) -> "OutputErrors":
        """Return the errors of the same models, once their solvers stop as a later state says."""
        pairs = zip(self.work.state.truncations, state.truncations)
        if all(before.tolerance == now.tolerance for before, now in pairs):
            return self
        errors = OutputErrors(self.work.having(state=state), self.interpolates)
        errors._known, errors._usual = self._known, self._usual
        return errors

    @cached_property
    def _usual(self) -> list[Moment]:
        results = Results(self.work)
        return results.runs(self._steps) if self.work.script.hidden_steps else results.usual

    @cached_property
    def sensitivities(self) -> np.ndarray:
        """Each output's, at solutions that are spread over the range and the steps."""
        if not self._usual:
            formulas = self.work.formulas
            return np.zeros(
                (1, formulas.groups.max() + 1 if formulas else len(self.work.script.outputs))
            )
        return _sensitivities(self.work, self._usual)

    @cached_property
    def _places(self) -> np.ndarray:
        """The parameters of the `sensitivities`, in the unit cube."""
        space = self.work.space.parameters
        # With hidden steps, all the moments of a run give one result.
        stride = max(1, len(self._usual) // len(self.sensitivities))
        points = [moment.values[: space.dimension] for moment in self._usual[::stride]]
        return space.to_unit(np.array(points or [space.low]))

    @cached_property
    def centres(self) -> np.ndarray:
        """Points of the unit cube that are spread over the range."""
        return self._places[spread_out(self._places, self._places[:0], _CENTRES)]

    @cached_property
    def local_sensitivities(self) -> np.ndarray:
        """Each output's largest sensitivity around each centre."""
        found = np.zeros((len(self.centres), self.sensitivities.shape[1]))
        np.maximum.at(found, nearest(self._places, self.centres)[1][:, 0], self.sensitivities)
        return found

    @cached_property
    def least_ratios(self) -> np.ndarray | float:
        """Each output's error over the fields', for an error that the samples may not show.

        It is spread over the mesh, in the slots whose known values the basis holds exactly, which
        are those of a loop's first passes. With several steady bases it is in all: a feature that
        moves with the parameters may have passed an output by.
        """
        work, script = self.work, self.work.script
        written = [k for line in script.program.recurring_lines for k in script.slots_written(line)]
        slots = ~np.isin(range(len(work.units)), written)
        if not (self._usual and slots.any() and (script.loop or work.state.bases)):
            return 0.0
        errors = nodal_errors(work, _nudges(work)[:, None, work.schedule.watched])
        slopes = _sensitivities(work, self._usual, slots[:, None]).max(axis=0)
        return slopes * _NUDGE / errors.max(axis=1).mean()

    def _truth(self, number: int) -> tuple[np.ndarray, np.ndarray]:
        """Return the outputs and their sensitivities. Held-out solutions count from the end."""
        work, state, found = self.work, self.work.state, []
        if number < 0:
            moments = [Moment(0, state.held_points[number], self._held_coordinates[number, 0])]
        elif not work.script.loop:
            moments = [Moment(0, state.training.snapshots[number], state.coordinates[number])]
        else:
            traces = engines.replayed(work, number, self._steps, len(work.vectors))
            moments = [trace.after(-1) for trace in traces]
        for moment in moments:
            work.visit(moment)
            if number < 0:
                work.dofs.write(work.held_out[number], work.equations[0].problem.u)
            found.append(np.repeat(assembled_outputs(work, moment.values), work.output_rows))
        return _results(work, moments, np.array(found)), _sensitivities(work, moments).max(axis=0)

    def of_outputs(self, size: int) -> tuple[np.ndarray, ...]:
        """Return the largest error, value and sensitivity, for each of the `samples` and output."""
        numbers = [*self._runs(size), *range(-len(self.work.held_out), 0)]
        self._known |= {k: self._truth(k) for k in numbers if k not in self._known}
        work, count = self.work, len(self._steps)
        points = np.vstack(
            [work.state.training.snapshots[self._runs(size)], work.state.held_points]
        )
        moments = [
            Moment(0, mu, np.zeros(0), step) for mu in points for step in self._steps.tolist()
        ]
        rows = self._measure(size)[1][:, self._steps]
        if not numbers:
            return (np.zeros((0, 0)),) * 3
        true = np.array([self._known[k][0] for k in numbers])
        ours = _results(work, moments, rows.reshape(len(points) * count, -1)).reshape(true.shape)
        gaps, values = (_by_estimate(work, np.abs(a).max(axis=1)) for a in (ours - true, true))
        return gaps, values, np.array([self._known[k][1] for k in numbers])
