"""Bring the contents of older files up to the present format. docs/file-format.md has the steps."""

from typing import Any

import numpy as np

from firedrake_roc.files.encoding import Arrays, as_bytes
from firedrake_roc.offline.errors import nodal_errors, watched_states
from firedrake_roc.operations.combine import Combine
from firedrake_roc.reduction import engines
from firedrake_roc.reduction.basis import largest_errors
from firedrake_roc.reduction.state import TestSpace
from firedrake_roc.reduction.workspace import Workspace
from firedrake_roc.sampling.interpreter import Interpreter
from firedrake_roc.script.script import Script

# The estimate was fitted above the errors of the known runs. This leaves room for a new numbering.
_BEYOND_ESTIMATE = 3.0
# Version 2 swept a loop this exactly, at the roughest, and in each step.
_SWEPT = 1e-7
# Up to version 3, files had numbers for the operations.
_OPERATIONS = ("solve", "combine", "evaluate", "table", "read")

_RENAMED = {
    "training_set": "training/points", "status": "training/status", "reach": "training/reach",
    "chosen": "training/chosen", "supplied": "training/supplied", "unseen": "local_floors",
    "pivot": "linearised_at", "sweep/indicator": "sweep/residual", "trials/size": "samples/size",
    "trials/errors": "samples/errors", "trials/sampled": "samples/residual",
    "trials/full": "samples/full_residual",
}  # fmt: skip


def from_version_1(arrays: Arrays, description: dict[str, Any]) -> None:
    """Add what version 2 has more. A version 1 file holds one steady collocation model."""
    count, totals = len(arrays["training_set"]), arrays["stages/num_points"]
    arrays |= {
        "equations/0/rows": arrays["rows"],
        "equations/0/from_residual": arrays["from_residual"],
        "equations/0/test_kind": np.array(TestSpace.NONE),
        "equations/0/weights": arrays["stages/weights"],
        "equations/0/num_points": totals,
        "history/size": np.arange(1, len(totals) + 1),
        "history/num_points": np.diff(totals, prepend=0),
        "sweep/start": np.zeros(count),
        "reach": np.full(count, np.inf),  # so each failed point is tried once more
        "supplied": np.array(False),
        "pivot": np.array(0),
    }
    description |= {"loop": [0, 0, [0], [True]], "clocks": [], "shape": [], "lines": []}
    description["probes"] = [dict(description)]


def describe_as_version_4(description: dict[str, Any]) -> None:
    """Name the operations, and say which release laid the script out."""
    steps, _, numbers, watched = loop = description["loop"]
    is_one_solve = not (steps or description["lines"])
    loop[2] = [] if is_one_solve else [_OPERATIONS[number] for number in numbers]
    slots = description.pop("earlier_slots", len(watched))  # version 3 has 0 for its own models
    description["origin"] = {"version": 2, "slots": slots} if slots else {"version": 3}


def _recorded_in_version_2(script: Script, watched: list[bool]) -> list[tuple[int, int]]:
    """Return the line and the slot of each vector that a pass had in the file."""
    lines = script.program.at(1)
    writes = [(n, k) for n, line in enumerate(lines) for k in script.slots_written(line)]
    last = {slot: number for number, slot in writes}

    def was_kept(number: int, slot: int) -> bool:
        if not isinstance(operation := lines[number].operation, Combine):
            return True
        copied = operation.copied
        repeats = copied and all(watched[k] for k in script.layout.slots_of(copied))
        return watched[slot] and last[slot] == number and not repeats

    return [write for write in writes if was_kept(*write)]


def _replayed(work: Workspace, mu: np.ndarray, run: np.ndarray, had: list) -> list[np.ndarray]:
    """Return a run's coordinates as they are recorded now. Sums are exact on coordinates."""
    script, found = work.script, list(run[: len(work.script.watched)])
    if len(run) != len(found) + script.steps * len(had):
        raise IndexError("its arrays do not fit each other")
    interpreter = Interpreter.at_start(work.compiled, mu, list(found))
    for step, vectors in enumerate(np.split(run[len(found) :], script.steps), 1):
        saved, recorded = dict(zip(had, vectors)), work.schedule.recorded(step)
        for number, line in enumerate(script.program.at(step)):
            interpreter.run(step, number)
            for slot in script.slots_written(line):
                interpreter.state[slot] = saved.get((number, slot), interpreter.state[slot])
                found += [interpreter.state[slot]] * ((number, slot) in recorded)
    return found


def from_version_2(work: Workspace, arrays: Arrays, description: dict[str, Any]) -> None:
    """Rename what version 3 renamed, and add what it has more. A loop's sizes await its basis."""
    for name in list(arrays):
        new = name.replace("stages/", "truncations/").replace("test_kind", "test_space")
        arrays[_RENAMED.get(name, new)] = arrays[name]
    script, points = work.script, arrays["training/points"]
    count = len(arrays["truncations/tolerance"])
    # A step's projection error was met by the model of the step before.
    met = dict(zip(arrays["history/size"], arrays["history/projection_error"][1:]))
    pairs = zip(arrays["samples/size"], arrays["samples/errors"])
    arrays |= {
        "samples/projection_errors": np.array([e.clip(max=met.get(n, np.inf)) for n, e in pairs]),
        "sizes": np.ones(len(script.watched)) if script.steps else arrays["magnitudes"],
        "truncations/units": np.ones((count, len(script.watched))),
        "truncations/secants": np.zeros(count, dtype=bool),
        # It is not known, but a POD that has spare modes may well have had more.
        "lost": np.array(np.inf if len(arrays["peaks"]) > count else 0),
        "held_points": points[:0],
        "signals/points": points[:0],
        "signals/values": work.state.signals.values,
        "output_tols": as_bytes({}),
    }
    if not script.steps:
        arrays["coordinates"] = arrays["coordinates"][:, None]
        return
    had = _recorded_in_version_2(script, description["loop"][3])
    runs = zip(points[arrays["training/chosen"]], arrays["coordinates"])
    arrays["coordinates"] = np.array([_replayed(work, mu, run, had) for mu, run in runs])
    arrays["samples/full_residual"] = np.full(len(arrays["samples/size"]), np.nan)


def sizes_of_version_2(work: Workspace) -> np.ndarray:
    """Return the largest magnitude of each slot in the known runs. It is collective."""
    schedule, none, sizes = work.schedule, np.zeros(0, int), []
    ends = dict(zip(schedule.watched, schedule.ends.T))
    for number, slot in enumerate(work.script.layout.slots):
        own = work.state.coordinates[:, ends.get(number, schedule.slots == number)]
        found = (
            largest_errors(work.dofs, work.vectors, run, None, none, slot.fields) for run in own
        )
        sizes.append(max(each[:, slot.group].max() for each in found))
    return np.array(sizes)


def misses_its_runs(work: Workspace, watched: list[bool]) -> bool:
    """Return whether a model from version 2, whose probes see few steps, fails its known runs."""
    state, as_then = work.state, (work.units * watched)[work.schedule.watched, None]
    engine = engines.solver_of(work, engines.model_data(work), state.size)
    for index, run in zip(state.training.chosen, state.coordinates):
        gaps = run[None, work.schedule.ends]
        ours = engine.coefficients(state.training.points[[index]])
        gaps[..., : state.size] -= watched_states(work, ours)
        limit = _BEYOND_ESTIMATE * state.sweep.estimate[index] + _SWEPT * work.script.steps
        if nodal_errors(work, gaps * as_then).max() > limit:
            return True
    return False
