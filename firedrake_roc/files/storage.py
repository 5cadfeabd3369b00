"""Save and load a training run as one HDF5 file of data. docs/file-format.md has the layout.

Only rank 0 writes, and it holds one rank's share of one vector at a time.
"""

import json
import os
from collections.abc import Callable, Iterator
from contextlib import ExitStack, contextmanager
from dataclasses import fields
from functools import partial
from typing import Any

import h5py
import numpy as np

from firedrake_roc.backend.parallel import together
from firedrake_roc.files import fingerprint
from firedrake_roc.files.atomic import check_destination, replacing
from firedrake_roc.files.portable import NodeFinder, PortableField, describe_rows, find_rows
from firedrake_roc.offline.enrichment import resume
from firedrake_roc.offline.state import State, Step, Trial
from firedrake_roc.offline.workspace import Workspace
from firedrake_roc.online.data import Stage
from firedrake_roc.online.engine import Sweep

FORMAT, VERSION = "firedrake_roc", 1

_CHUNK = 1 << 16  # nodes read at a time: half a megabyte for each component
_ARRAYS = (
    "training_set", "status", "unseen", "coordinates", "predictions", "noise", "gram", "peaks",
    "magnitudes",
)  # fmt: skip
_STEP_NUMBERS = (
    "indicator", "error_estimate", "error", "projection_error", "truth_time", "total_time",
)  # fmt: skip


def _encode(state: State) -> dict[str, np.ndarray]:
    arrays = {name: getattr(state, name) for name in (*_ARRAYS, "chosen", "from_residual")}
    arrays |= {f"sweep/{f.name}": getattr(state.sweep, f.name) for f in fields(Sweep)}
    for name in ("weights", "amplitude"):
        arrays[f"stages/{name}"] = np.concatenate([getattr(s, name) for s in state.stages])
    arrays["stages/num_points"] = [len(stage.weights) for stage in state.stages]
    for name in ("factor", "floor", "tolerance"):
        arrays[f"stages/{name}"] = [getattr(stage, name) for stage in state.stages]
    for f in fields(Trial):
        arrays[f"trials/{f.name}"] = [getattr(trial, f.name) for trial in state.trials]
    for name in _STEP_NUMBERS:
        arrays[f"history/{name}"] = [getattr(step, name) for step in state.history]
    arrays["history/points"] = np.concatenate([step.points for step in state.history])
    return {name: np.asarray(array) for name, array in arrays.items()}


def _decode(work: Workspace, read: Callable[[str], np.ndarray], rows: tuple[int, ...]) -> State:
    counts, chosen = read("stages/num_points"), tuple(read("chosen").tolist())
    stages = zip(
        np.split(read("stages/weights"), np.cumsum(counts)),
        np.split(read("stages/amplitude"), np.cumsum(range(1, len(chosen) + 1))),
        *(read(f"stages/{name}") for name in ("factor", "floor", "tolerance")),
    )
    steps = zip(
        range(1, len(chosen) + 1),
        map(work.space.as_mapping, read("training_set")[list(chosen)]),
        np.split(read("history/points"), counts),
        *(read(f"history/{name}").tolist() for name in _STEP_NUMBERS),
    )
    trials = zip(*(read(f"trials/{f.name}") for f in fields(Trial)))
    state = State(
        **{name: read(name) for name in _ARRAYS},
        sweep=Sweep(*(read(f"sweep/{f.name}") for f in fields(Sweep))),
        chosen=chosen,
        rows=rows,
        from_residual=tuple(read("from_residual").tolist()),
        stages=tuple(Stage(*stage) for stage in stages),
        trials=tuple(Trial(*trial) for trial in trials),
        history=tuple(Step(*step) for step in steps),
    )
    _check_shapes(state, work.space.dimension, len(work.dofs.fields))
    return state


def _check_shapes(state: State, p: int, num_fields: int) -> None:
    """Refuse arrays that do not fit each other, since the solver in C trusts their sizes."""
    size, count = state.size, len(state.training_set)
    expected: list[tuple[Any, tuple]] = [
        (state.training_set, (count, p)),
        (state.unseen, (count, num_fields)),
        (state.sweep.coefficients, (count, size)),
        (state.coordinates, (size, size)),
        (state.stages, (size,)),
        (state.stages[-1].weights, (len(state.rows),)),
    ]
    for n, stage in enumerate(state.stages, 1):
        expected += [(stage.amplitude, (n,)), (stage.tolerance, ())]
        expected += [(stage.factor, (num_fields,)), (stage.floor, (num_fields,))]
    if any(np.shape(array) != shape for array, shape in expected):
        raise IndexError("its arrays do not fit each other")


def _write_shares(comm: Any, file: Any, name: str, prefix: tuple, share: np.ndarray) -> None:
    start = 0
    for rank in range(comm.size):
        if rank and comm.rank == rank:
            comm.send(share, dest=0)
        values = comm.recv(source=rank) if rank and comm.rank == 0 else share
        with together(comm):
            if comm.rank == 0:
                file[name][(*prefix, slice(start, start + len(values)))] = values
                start += len(values)


def save(work: Workspace, path: str | os.PathLike) -> None:
    """Write the workspace. It is collective, and overwrites u and the parameters."""
    check_destination(work.comm, path)
    state, dofs = work.state, work.dofs
    description = fingerprint.describe(work) | fingerprint.probe(work)
    arrays = _encode(state) | {"rows": describe_rows(dofs, state.rows)}
    arrays["problem"] = np.frombuffer(json.dumps(description).encode(), dtype=np.uint8)
    portable = [PortableField(dofs, field) for field in range(len(dofs.fields))]
    counts = [work.comm.allreduce(len(field.keys)) for field in portable]

    with ExitStack() as stack:
        # A communicator of our own keeps these messages apart from the user's.
        comm = work.comm.Dup()
        stack.callback(comm.Free)
        file = stack.enter_context(replacing(comm, path))
        with together(comm):
            if file is not None:
                file.attrs.update(format=np.bytes_(FORMAT), version=VERSION)
                for name, array in arrays.items():
                    file.create_dataset(name, data=array, fletcher32=array.size > 0)
                for f, (field, count) in enumerate(zip(portable, counts)):
                    create = partial(file.create_dataset, dtype=float, fletcher32=True)
                    create(f"fields/{f}/keys", (count, field.keys.shape[1]))
                    chunks = (1, min(count, _CHUNK), field.components)
                    create(
                        f"fields/{f}/basis", (state.size, count, field.components), chunks=chunks
                    )
        for f, field in enumerate(portable):
            _write_shares(comm, file, f"fields/{f}/keys", (), field.keys)
            for n, vector in enumerate(work.basis):
                _write_shares(comm, file, f"fields/{f}/basis", (n,), field.values(vector))


@contextmanager
def _reading(comm: Any, path: str | os.PathLike) -> Iterator[None]:
    with together(comm):
        try:
            yield
        except (FileNotFoundError, PermissionError, IsADirectoryError) as error:
            raise type(error)(f"Cannot load {path}: {os.strerror(error.errno or 0)}.") from None
        except (OSError, LookupError, RuntimeError) as error:
            raise ValueError(
                f"{path} is cut off, damaged or not an HDF5 file. Copy or save it again. ({error})"
            ) from None


def _read_small(file: h5py.File, path: str | os.PathLike) -> dict[str, np.ndarray]:
    if file.attrs.get("format") not in (FORMAT, FORMAT.encode()):
        raise ValueError(f"{path} was not saved by firedrake_roc. Pass a file from reducer.save.")
    if (version := file.attrs["version"]) > VERSION:
        raise ValueError(
            f"{path} has format version {version}, which is newer than this firedrake_roc "
            f"reads ({VERSION}). Upgrade firedrake_roc."
        )
    names: list[str] = []
    file.visit(names.append)
    small = (n for n in names if not n.startswith("fields") and isinstance(file[n], h5py.Dataset))
    return {name: file[name][()] for name in small}


def _read_field(group: Any, keys: np.ndarray) -> np.ndarray | None:
    """Return the (N, nodes, components) basis at this rank's nodes, or None if any is missing."""
    basis, find = group["basis"], NodeFinder(keys)
    values, seen = np.empty((len(basis), len(keys), basis.shape[2])), np.zeros(len(keys), int)
    for start in range(0, basis.shape[1], _CHUNK):
        found, nodes = find(group["keys"][start : start + _CHUNK])
        np.add.at(seen, nodes, 1)
        for n in range(len(basis) if len(found) else 0):
            values[n, nodes] = basis[n, start : start + _CHUNK][found]
    return values if (seen == 1).all() else None


def load(work: Workspace, path: str | os.PathLike) -> None:
    """Fill a new workspace. It is collective, and overwrites u and the parameters."""
    comm, dofs = work.comm, work.dofs

    def refuse(difference: str | None) -> None:
        if difference:
            raise ValueError(
                f"{path} was made for {difference}. Load it from the script that saved it, "
                "or train anew."
            )

    with _reading(comm, path), h5py.File(path, "r") as file:
        arrays = _read_small(file, path)
        saved = json.loads(arrays["problem"].tobytes())
    present = fingerprint.describe(work)
    refuse(fingerprint.problem_difference(saved, present))
    rows = find_rows(dofs, arrays["rows"])
    with _reading(comm, path):
        state = _decode(work, arrays.__getitem__, rows)

    work.vectors.reserve(state.size)
    for f, where in enumerate(dofs.slices):
        field = PortableField(dofs, f)
        keys = field.keys
        with _reading(comm, path), h5py.File(path, "r") as file:
            values = _read_field(file[f"fields/{f}"], keys)
            refuse("another mesh or function space" if values is None else None)
        assert values is not None
        for n in range(state.size):
            work.vectors.array[n, where] = field.restore(values[n])
    work.state = state
    resume(work)
    refuse(fingerprint.equation_difference(work, saved, present))
