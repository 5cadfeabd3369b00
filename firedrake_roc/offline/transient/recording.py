"""What is kept of a truth run: the coordinates of its solutions, in the POD of all runs."""

from contextlib import closing
from functools import partial

import numpy as np

from firedrake_roc.offline.goal import Goal
from firedrake_roc.reduction.pod import IncrementalPOD
from firedrake_roc.reduction.scaling import Scaling, field_magnitudes
from firedrake_roc.reduction.workspace import Workspace
from firedrake_roc.truth.runs import Pass, TruthRunner

# Modes kept beyond the model's. They measure its error, and later runs may promote them.
_SPARE = 24
# Modes that local bases may draw on. Compressing a run costs their square.
_WIDEST = 1000
# Where modes decay slowly, those above this strength are kept too, as long as they take no more
# than so many numbers. Then local bases can be asked for later, for a tol of 1e-3 or more.
_STRONG, _MOST_NUMBERS = 2e-5, 2**24


def most_modes(work: Workspace, goal: Goal) -> int:
    """Return how many modes are kept in any case. Local bases may need all."""
    bases = max(goal.max_bases, len(work.state.bases))
    needed = goal.max_size * bases if bases > 1 else min(goal.max_size, 2 * work.state.size + 40)
    return max(len(work.vectors), min(needed, max(goal.max_size, _WIDEST)) + _SPARE)


def _kept(work: Workspace, goal: Goal, strengths: np.ndarray) -> int:
    affordable = min(_WIDEST, _MOST_NUMBERS // work.dofs.total)
    return max(most_modes(work, goal), int(np.count_nonzero(strengths[:affordable] > _STRONG)))


class _Recorder:
    """Takes the passes of one run, and compresses their vectors in batches, basis by basis."""

    def __init__(self, work: Workspace, goal: Goal) -> None:
        self.work, self._count, self._largest, self.pods = work, 0, np.zeros(len(work.units)), []
        weighted = np.zeros((0, len(work.schedule.slots), 0))
        if work.state.size:
            weighted = work.state.coordinates * work.recorded_weights[:, None]
        for group in range(len(work.script.layout.groups)):
            strengths = np.linalg.norm(weighted[:, work.schedule.groups == group], axis=(0, 1))
            modes = work.vectors[:, work.script.layout.span(group)]
            self.pods.append(
                IncrementalPOD(work.comm, modes, strengths, partial(_kept, work, goal))
            )
        self.seconds = 0.0
        self._waiting: list[list[int]] = [[] for _ in self.pods]

    def add(self, done: Pass) -> None:
        """Take the vectors of a pass."""
        schedule = self.work.schedule
        self.seconds += done.seconds
        # A line that a steered run has passed by counts with what its slot holds in the end.
        for vector in (done.written.get(w, done.state[w[1]]) for w in schedule.recorded(done.step)):
            slot, group = schedule.slots[self._count], schedule.groups[self._count]
            self._largest[slot] = max(self._largest[slot], np.abs(vector).max(initial=0))
            self.pods[group].add(vector)
            self._waiting[group].append(self._count)
            self._count += 1
        for group, pod in enumerate(self.pods):
            if done.step == self.work.script.steps or (done.step and pod.is_due):
                self._compress(group, done.sizes)

    def _compress(self, group: int, sizes: np.ndarray) -> None:
        work, script = self.work, self.work.script
        if not work.scalings:
            values = script.present_values()
            work = work.having(scalings=tuple(Scaling(e, values) for e in work.equations))
            script.assign(values)
        sizes, largest = work.dofs.largest([np.maximum(sizes, work.state.sizes), self._largest])
        magnitudes = np.maximum(work.state.magnitudes, field_magnitudes(script, sizes))
        self.work = work = work.with_state(magnitudes=magnitudes, sizes=sizes)
        largest /= work.scales[[slot.group for slot in script.layout.slots]]
        weights = work.schedule.weights(np.array(self._waiting[group], int), work.units, largest)
        self.pods[group].compress(weights, 1 / (work.scales * work.dofs.counts**0.5)[group])
        self._waiting[group] = []


def record(
    work: Workspace, truth: TruthRunner, mu: np.ndarray, goal: Goal
) -> tuple[Workspace, np.ndarray, float]:
    """Run the truth loop, compressing as it goes.

    Returns
    -------
    work, rotations, seconds
        The workspace with the POD of all runs, each basis's old vectors in terms of its new ones,
        and the time of the user's entries.
    """
    recorder = _Recorder(work, goal)
    with closing(truth.run(mu, work.signals_at(mu), recorder.add)) as passes:
        for done in passes:
            recorder.add(done)
    return *_decomposed(recorder.work, recorder.pods), recorder.seconds


def _decomposed(work: Workspace, pods: list[IncrementalPOD]) -> tuple[Workspace, np.ndarray]:
    """Return the POD of all runs under their final weights, and the rotations that lead to it."""
    known, rank = work.state.coordinates, max(len(p.modes) for p in pods)
    groups = work.schedule.groups
    coordinates = np.zeros((len(known) + 1, len(groups), rank))
    rotations = np.zeros((len(pods), len(work.vectors), rank))
    vectors = np.zeros((rank, work.dofs.size))
    for group, pod in enumerate(pods):
        mine, width = groups == group, len(pod.modes)
        rotations[group, :, :width], coordinates[-1, mine, :width] = pod.coordinates()
        if len(known):
            coordinates[:-1, mine] = known[:, mine] @ rotations[group]
    weights = work.weights_of(coordinates)
    for group, pod in (pair for pair in enumerate(pods) if len(pair[1].modes)):
        mine, width = groups == group, len(pod.modes)
        table = (coordinates[:, mine, :width] * weights[mine, None]).reshape(-1, width)
        axes = np.linalg.svd(np.linalg.qr(table, mode="r"))[2]
        # The signs must not depend on the partition.
        axes *= np.sign(axes @ (np.cos(np.arange(len(table)) ** 1.5) @ table) + 1e-300)[:, None]
        axes = work.comm.bcast(axes)
        vectors[:width, work.script.layout.span(group)] = axes @ pod.modes
        coordinates[:, mine, :width] = coordinates[:, mine, :width] @ axes.T
        rotations[group, :, :width] = rotations[group, :, :width] @ axes.T
    peaks = np.reshape([work.dofs.maxima(vector) for vector in vectors], (-1, len(pods)))
    lost = max(work.state.lost, *(pod.lost for pod in pods))
    work = work.with_state(coordinates=coordinates, peaks=peaks, lost=lost)
    return work.having(vectors=vectors), rotations
