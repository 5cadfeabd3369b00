"""What is kept of a truth run: the coordinates of its solutions, in the POD of all runs."""

from dataclasses import dataclass, replace
from time import perf_counter

import numpy as np

from firedrake_roc.offline.scaling import Scaling
from firedrake_roc.offline.state import State
from firedrake_roc.offline.transient.compression import Compressor
from firedrake_roc.offline.workspace import Workspace
from firedrake_roc.statement.flow import slots_written
from firedrake_roc.statement.lines import Combine
from firedrake_roc.statement.script import Script
from firedrake_roc.truth.runs import TruthRunner

# What a stage or an increment counts in the POD, next to a field. It must be spanned in the end,
# but its own slow decay should not take the leading modes.
_INCREMENT = 0.02
# Modes kept beyond the model's. They measure its error, and later runs may promote them.
_SPARE = 24


class Schedule:
    """Which slots are recorded: all at the start, and then the same few in each pass.

    Attributes
    ----------
    entries
        For a pass, pairs of a line and a slot that it writes.
    slots
        The slot of each recorded vector of a whole run.
    judged
        Which of those are a watched slot's value at the end of a step,
    steps
        and of which step.
    guide
        The vectors that take the place of the solves, in order.
    """

    def __init__(self, script: Script) -> None:
        count, watched = len(script.layout.slots), np.array(script.watched)
        writes = [
            (n, k) for n, line in enumerate(script.lines) for k in slots_written(script, line)
        ]
        last = {slot: number for number, slot in writes}

        def is_kept(number: int, slot: int) -> bool:
            line = script.lines[number]
            if not isinstance(line, Combine):
                return True
            repeats = line.is_copy and watched[list(script.layout.slots_of(line.terms[0][1]))].all()
            return watched[slot] and last[slot] == number and not repeats

        self.entries = [write for write in writes if is_kept(*write)]
        self.slots = np.array([*range(count), *[slot for _, slot in self.entries] * script.steps])
        final = [last[slot] == number for number, slot in self.entries] * script.steps
        self.judged = np.array([True] * count + final) & watched[self.slots]
        self.steps = np.append(
            [0] * count, np.arange(1, script.steps + 1).repeat(len(self.entries))
        )
        solved = [
            isinstance(script.lines[number], int) for number, _ in self.entries
        ] * script.steps
        initial = [script.layout.slots_of(p.parts)[0] for p in script.problems[: script.first]]
        self.guide = np.append(initial, count + np.flatnonzero(solved)).astype(int)
        self.groups = np.array([slot.group for slot in script.layout.slots])[self.slots]
        self._watched = watched

    def weights(self, indices: np.ndarray, sizes: np.ndarray) -> np.ndarray:
        """Return what recorded vectors count, given each slot's largest relative size."""
        unit = np.where(self._watched, 1, _INCREMENT / sizes.clip(min=1e-100) * (sizes > 0))
        # An error in the initial state is carried through all the steps.
        early = np.where(self.steps[indices] == 0, max(1, self.steps[-1] ** 0.5 / 2), 1)
        return unit[self.slots[indices]] * early


@dataclass(frozen=True)
class Recording:
    """The POD of all runs, a new one included."""

    vectors: np.ndarray
    state: State  # with new coordinates, peaks and magnitudes
    scalings: tuple[Scaling, ...]
    rotations: list[np.ndarray]  # for each group: the old vectors in terms of the new
    seconds: float  # in the user's solvers and assignments


def _weights(schedule: Schedule, coordinates: np.ndarray) -> np.ndarray:
    sizes = np.zeros(schedule.slots.max() + 1)
    np.maximum.at(sizes, schedule.slots, np.linalg.norm(coordinates, axis=2).max(axis=0, initial=0))
    return schedule.weights(np.arange(len(schedule.slots)), sizes)


def _compressors(work: Workspace, schedule: Schedule, most: int) -> list[Compressor]:
    layout, state, found = work.script.layout, work.state, []
    coordinates = state.coordinates if state.size else np.zeros((0, len(schedule.slots), 0))
    weighted = coordinates * _weights(schedule, coordinates)[:, None]
    for group in range(len(layout.groups)):
        strengths = np.linalg.norm(weighted[:, schedule.groups == group], axis=(0, 1))
        found.append(Compressor(work.comm, work.vectors[:, layout.span(group)], strengths, most))
    return found


def record(
    work: Workspace, schedule: Schedule, truth: TruthRunner, mu: np.ndarray, max_size: int
) -> Recording:
    """Run the truth loop, compressing as it goes."""
    script, layout, dofs, state = work.script, work.script.layout, work.dofs, work.state
    most = max(len(work.vectors), min(max_size, 2 * state.size + 40) + _SPARE)
    compressors, count = _compressors(work, schedule, most), 0
    largest, work = np.zeros((len(layout.slots), len(dofs.fields))), work.having()
    watched = np.array(script.watched)

    def magnitudes() -> np.ndarray:
        return np.maximum(state.magnitudes, largest[watched].max(axis=0))

    def known_sizes() -> np.ndarray:
        # A field that has been zero so far may not stay so.
        return np.where(magnitudes() > 0, magnitudes(), largest.max(axis=0))

    def compress(group: int) -> None:
        if not work.scalings:
            values = script.present_values()
            work.scalings = tuple(Scaling(equation, values) for equation in work.equations)
            script.assign(values)
        scales = work.scales_for(known_sizes())
        compressors[group].compress(
            dofs.spread(1 / (scales * dofs.counts**0.5))[layout.span(group)]
        )

    seconds, start = 0.0, perf_counter()
    for step, number in truth.run(mu):
        seconds += perf_counter() - start
        written = [slot for line_number, slot in schedule.entries if line_number == number]
        for slot in written if step else range(len(watched)):
            vector, group = layout.read(slot), layout.slots[slot].group
            largest[slot] = np.maximum(largest[slot], dofs.maxima(vector))
            sizes = (largest / known_sizes().clip(min=1e-100)).max(axis=1)
            compressors[group].add(
                vector[layout.span(group)], schedule.weights(np.array([count]), sizes)[0]
            )
            count += 1
            if compressors[group].is_due and step:
                compress(group)
        start = perf_counter()
    for group in range(len(compressors)):
        compress(group)
    vectors, coordinates, rotations = _decomposed(work, schedule, compressors)
    peaks = np.array([dofs.maxima(vector) for vector in vectors]).reshape(
        len(vectors), len(dofs.fields)
    )
    state = replace(state, coordinates=coordinates, peaks=peaks, magnitudes=magnitudes())
    return Recording(vectors, state, work.scalings, rotations, seconds)


def _decomposed(work: Workspace, schedule: Schedule, compressors: list[Compressor]) -> tuple:
    """Return the POD of all runs under their final weights: vectors, coordinates and rotations."""
    runs, rank = len(work.state.chosen), max(len(c.modes) for c in compressors)
    coordinates, rotations = np.zeros((runs + 1, len(schedule.slots), rank)), []
    for group, compressor in enumerate(compressors):
        rotation, own = compressor.coordinates()
        rotations.append(np.pad(rotation, [(0, 0), (0, rank - rotation.shape[1])]))
        coordinates[-1, schedule.groups == group, : own.shape[1]] = own
        if runs:
            mine = schedule.groups == group
            coordinates[:-1, mine] = work.state.coordinates[:, mine] @ rotations[-1]
    vectors, weights = np.zeros((rank, work.dofs.size)), _weights(schedule, coordinates)
    for group, compressor in enumerate(compressors):
        mine, width = schedule.groups == group, len(compressor.modes)
        if not width:
            continue
        table = (coordinates[:, mine, :width] * weights[mine, None]).reshape(-1, width)
        axes = np.linalg.svd(np.linalg.qr(table, mode="r"))[2]
        # The signs must not depend on the partition.
        axes *= np.sign(axes @ (np.cos(np.arange(len(table)) ** 1.5) @ table) + 1e-300)[:, None]
        axes = work.comm.bcast(axes)
        vectors[:width, work.script.layout.span(group)] = axes @ compressor.modes
        coordinates[:, mine, :width] = coordinates[:, mine, :width] @ axes.T
        rotations[group][:, :width] = rotations[group][:, :width] @ axes.T
    return vectors, coordinates, rotations
