"""A training state as named arrays, and back. docs/file-format.md lists them."""

import json
from dataclasses import fields
from typing import Any

import numpy as np

from firedrake_roc.online.data import Truncation
from firedrake_roc.online.engine import Moment, Sweep
from firedrake_roc.ranges.signals import Signals
from firedrake_roc.reduction.state import ErrorSample, LocalBasis, Sampling, State, Step, TestSpace
from firedrake_roc.reduction.training_set import TrainingSet
from firedrake_roc.reduction.workspace import Workspace

Arrays = dict[str, np.ndarray]
Places = dict[str, list[tuple[tuple[int, ...], Any]]]  # by prefix, each equation's rows and rule

_ARRAYS = (
    "local_floors", "magnitudes", "sizes", "peaks", "held_points", "coordinates", "predictions",
    "noise", "gram",
)  # fmt: skip
_LOCAL = "frames", "centre", "members", "level", "magnitudes"
_TRUNCATIONS = "factor", "floor", "tolerance", "units", "secants"
_STEP_NUMBERS = (
    "indicator", "error_estimate", "error", "projection_error", "truth_time", "total_time",
)  # fmt: skip


def as_bytes(value: Any) -> np.ndarray:
    """Return a value as JSON, in an array."""
    return np.frombuffer(json.dumps(value).encode(), dtype=np.uint8)


def samplings_by_prefix(state: State) -> dict[str, tuple[Sampling, ...]]:
    """Return the state's own samplings and each local basis's, by what their names start with."""
    return {"": state.samplings} | {f"bases/{j}/": b.samplings for j, b in enumerate(state.bases)}


def encode(state: State) -> Arrays:
    """Return all of a state but its rows and rules, which depend on the partition."""
    numbers = "linearised_at", "lost", "is_provisional"
    arrays = {name: getattr(state, name) for name in (*_ARRAYS, *numbers)}
    arrays |= {
        f"training/{f.name}": getattr(state.training, f.name) for f in fields(TrainingSet)[1:]
    }
    arrays |= {f"sweep/{f.name}": getattr(state.sweep, f.name) for f in fields(Sweep)}
    for prefix, samplings in samplings_by_prefix(state).items():
        for k, sampling in enumerate(samplings):
            arrays[f"{prefix}equations/{k}/from_residual"] = np.array(sampling.from_residual, bool)
            arrays[f"{prefix}equations/{k}/test_space"] = int(sampling.test_space)
    for j, basis in enumerate(state.bases):
        arrays |= {f"bases/{j}/{name}": getattr(basis, name) for name in _LOCAL}
        for k, (rows, moment) in enumerate(zip(basis.weights, basis.linearisations)):
            own = {"weights": rows, "values": moment.values, "state": moment.state}
            arrays |= {f"bases/{j}/equations/{k}/{name}": array for name, array in own.items()}
    for k in range(len(state.samplings)):
        weights = [each.weights[k] for each in state.truncations]
        arrays[f"equations/{k}/weights"] = np.concatenate(weights)
        arrays[f"equations/{k}/num_points"] = list(map(len, weights))
    arrays["truncations/amplitude"] = np.concatenate([t.amplitude for t in state.truncations])
    for name in _TRUNCATIONS:
        arrays[f"truncations/{name}"] = [getattr(each, name) for each in state.truncations]
    for f in fields(ErrorSample):
        arrays[f"samples/{f.name}"] = [getattr(sample, f.name) for sample in state.samples]
    for name in ("size", *_STEP_NUMBERS):
        arrays[f"history/{name}"] = [getattr(step, name) for step in state.history]
    arrays["history/points"] = np.concatenate([step.points for step in state.history])
    arrays["history/num_points"] = [len(step.points) for step in state.history]
    arrays |= {"signals/points": state.signals.points, "signals/values": state.signals.values}
    arrays["output_tols"] = as_bytes(state.output_tols)
    return {name: np.asarray(array) for name, array in arrays.items()}


def _samplings(arrays: Arrays, prefix: str, places: Places) -> tuple[Sampling, ...]:
    found = []
    for k, (rows, rule) in enumerate(places[prefix]):
        flags, space = (
            arrays[f"{prefix}equations/{k}/{n}"] for n in ("from_residual", "test_space")
        )
        found.append(Sampling(rows, tuple(flags.tolist()), TestSpace(space.item()), rule))
    return tuple(found)


def _local_basis(arrays: Arrays, prefix: str, places: Places) -> LocalBasis:
    samplings = _samplings(arrays, prefix, places)
    weights, values, states = (
        tuple(arrays[f"{prefix}equations/{k}/{name}"] for k in range(len(samplings)))
        for name in ("weights", "values", "state")
    )
    frames, centre, members, level, magnitudes = (arrays[prefix + name] for name in _LOCAL)
    moments = tuple(map(Moment, range(len(samplings)), values, states))
    return LocalBasis(
        frames, centre, members, level.item(), magnitudes, samplings, weights, moments
    )


def prefixes_of(arrays: Arrays) -> list[str]:
    """Return those of the local bases."""
    return [f"bases/{j}/" for j in range(sum(name.endswith("/frames") for name in arrays))]


def decode(work: Workspace, arrays: Arrays, places: Places) -> State:
    """Invert `encode`, given the rows and rules for each prefix."""
    size = len(arrays["truncations/tolerance"])
    names = [f"equations/{k}" for k in range(len(work.equations))]
    points, status, reach, chosen, supplied = (
        arrays[f"training/{f.name}"] for f in fields(TrainingSet)[1:]
    )
    training = TrainingSet(
        work.space, points, status, reach, tuple(chosen.tolist()), supplied.item()
    )

    def split(name: str, counts: Any) -> list[np.ndarray]:
        return np.split(arrays[name], np.cumsum(counts))[:-1]

    truncations = zip(
        zip(*(split(f"{name}/weights", arrays[f"{name}/num_points"]) for name in names)),
        split("truncations/amplitude", range(1, size + 1)),
        *(arrays[f"truncations/{name}"] for name in _TRUNCATIONS),
    )
    steps = zip(
        arrays["history/size"].tolist(),
        map(work.space.parameters.as_mapping, training.snapshots),
        split("history/points", arrays["history/num_points"]),
        *(arrays[f"history/{name}"].tolist() for name in _STEP_NUMBERS),
    )
    samples = zip(*(arrays[f"samples/{f.name}"] for f in fields(ErrorSample)))
    plain: dict[str, Any] = {name: arrays[name] for name in _ARRAYS}
    state = State(
        **plain,
        training=training,
        signals=Signals(arrays["signals/points"], arrays["signals/values"]),
        sweep=Sweep(*(arrays[f"sweep/{f.name}"] for f in fields(Sweep))),
        samplings=_samplings(arrays, "", places),
        bases=tuple(_local_basis(arrays, prefix, places) for prefix in prefixes_of(arrays)),
        lost=arrays["lost"].item(),
        truncations=tuple(Truncation(*each) for each in truncations),
        samples=tuple(ErrorSample(*sample) for sample in samples),
        history=tuple(Step(*step) for step in steps),
        output_tols=json.loads(arrays["output_tols"].tobytes()),
        linearised_at=arrays["linearised_at"].item(),
        is_provisional="is_provisional" in arrays and arrays["is_provisional"].item(),
    )
    _check_shapes(work, state, size)
    return state


def _check_shapes(work: Workspace, state: State, size: int) -> None:
    """Refuse arrays that do not fit each other, since the solver in C trusts their sizes."""
    count, num_fields, rank = len(state.training.points), len(work.dofs.fields), len(state.peaks)
    fixed = len(state.signals.points)
    expected: list[tuple[Any, tuple]] = [
        (state.training.points, (count, work.space.dimension)),
        (state.held_points, (len(state.held_points), work.space.dimension)),
        (state.signals.points, (fixed, work.space.dimension)),
        (state.signals.values, (fixed, *work.state.signals.values.shape[1:])),
        (state.local_floors, (count, num_fields)),
        (state.sweep.coefficients, (count, size)),
        (state.coordinates, (len(state.training.chosen), len(work.schedule.slots), rank)),
        (state.peaks, (max(rank, size), num_fields)),
        (state.sizes, work.state.sizes.shape),
        (np.empty(state.size), (size,)),
    ]
    expected += [
        (w, (len(s.rows),)) for w, s in zip(state.truncations[-1].weights, state.samplings)
    ]
    slots, moving = len(work.script.watched), len(work.script.present_values())
    for basis in state.bases:
        n = state.model_size
        place = slots * size + 1 if work.script.steps else work.space.dimension
        expected += [(basis.frames, (len(work.script.layout.groups), n, size))]
        expected += [(basis.centre, (place,)), (basis.magnitudes, (num_fields,))]
        expected += [(w, (len(s.rows),)) for w, s in zip(basis.weights, basis.samplings)]
        expected += [(m.state, (slots, n)) for m in basis.linearisations]
        expected += [(m.values, (moving,)) for m in basis.linearisations]
    for n, each in enumerate(state.truncations, 1):
        expected += [
            (each.amplitude, (n,)),
            (each.tolerance, ()),
            (each.units, (len(work.script.watched),)),
        ]
        expected += [(each.factor, (num_fields,)), (each.floor, (num_fields,))]
    if any(np.shape(array) != shape for array, shape in expected):
        raise IndexError("its arrays do not fit each other")
