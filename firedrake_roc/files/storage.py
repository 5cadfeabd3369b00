"""Save and load a training run as one HDF5 file of data. docs/file-format.md has the layout.

Only rank 0 writes, and it holds one rank's share of one vector at a time.
"""

import errno
import json
import os
from collections.abc import Iterator
from contextlib import ExitStack, contextmanager
from dataclasses import dataclass
from functools import partial
from typing import Any

import h5py
import numpy as np

from firedrake_roc.backend.dofs import Dofs
from firedrake_roc.backend.parallel import together
from firedrake_roc.files import encoding, fingerprint, layouts, migration, portable
from firedrake_roc.files.atomic import check_destination, replacing
from firedrake_roc.files.portable import NodeFinder, PortableField
from firedrake_roc.offline.kind import Kind
from firedrake_roc.program.conventions import Conventions
from firedrake_roc.reduction import local
from firedrake_roc.reduction.state import Sampling, State
from firedrake_roc.reduction.workspace import Workspace
from firedrake_roc.sampling import separation

FORMAT, VERSION = "firedrake_roc", 4

_CHUNK = 1 << 16  # nodes read at a time: half a megabyte for each component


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


def _write_vectors(comm: Any, file: Any, name: str, dofs: Dofs, vectors: np.ndarray) -> None:
    for f in range(len(dofs.fields)):
        field = PortableField(dofs, f)
        count = comm.allreduce(len(field.keys))
        with together(comm):
            if file is not None:
                create = partial(file.create_dataset, dtype=float, fletcher32=True)
                create(f"{name}/{f}/keys", (count, field.keys.shape[1]))
                chunks = (1, min(count, _CHUNK), field.components)
                create(f"{name}/{f}/basis", (len(vectors), count, field.components), chunks=chunks)
        _write_shares(comm, file, f"{name}/{f}/keys", (), field.keys)
        for n, vector in enumerate(vectors):
            _write_shares(comm, file, f"{name}/{f}/basis", (n,), field.values(vector))


def _solved_in(state: State) -> list[tuple[str, tuple[Sampling, ...]]]:
    """Return the prefix and the samplings of each basis on which the equations are reduced."""
    return list(encoding.samplings_by_prefix(state).items())[bool(state.bases) :]


def save(work: Workspace, path: str | os.PathLike) -> None:
    """Write the workspace. It is collective, and overwrites the script's state."""
    check_destination(work.comm, path)
    work.script.rest()
    state, arrays = work.state, encoding.encode(work.state)
    description = fingerprint.describe(work) | fingerprint.probes(work)
    arrays["problem"] = encoding.as_bytes(description)
    for prefix, samplings in encoding.samplings_by_prefix(state).items():
        for k, (equation, sampling) in enumerate(zip(work.equations, samplings)):
            name = f"{prefix}equations/{k}"
            arrays[f"{name}/rows"] = portable.describe_rows(equation.dofs, sampling.rows)
            for family, rule in (sampling.rule or {}).items():
                arrays[f"{name}/rule/{family}"] = portable.describe_rule(
                    work, equation, family, rule
                )

    with ExitStack() as stack:
        # A communicator of our own keeps these messages apart from the user's.
        comm = work.comm.Dup()
        stack.callback(comm.Free)
        file = stack.enter_context(replacing(comm, path))
        with together(comm):
            if file is not None:
                file.attrs.update(format=np.bytes_(FORMAT), version=VERSION)
                for name, array in arrays.items():
                    # A checksum needs at least one axis.
                    array = array if array.ndim else array[None]
                    file.create_dataset(name, data=array, fletcher32=array.size > 0)
        _write_vectors(comm, file, "fields", work.dofs, work.vectors)
        if len(work.held_out):
            _write_vectors(comm, file, "held_out", work.dofs, work.held_out)
        # Other tests follow from the basis, and these from solves that are only approximate.
        each = [model.test_functions for model in work.local] or [work.test_functions]
        for (prefix, samplings), tests in zip(_solved_in(state), each):
            for k in (k for k, sampling in enumerate(samplings) if sampling.test_space.is_adjoint):
                _write_vectors(comm, file, f"tests/{prefix}{k}", work.equations[k].dofs, tests[k])


@contextmanager
def _reading(comm: Any, path: str | os.PathLike) -> Iterator[None]:
    with together(comm):
        try:
            yield
        except (FileNotFoundError, PermissionError, IsADirectoryError) as error:
            raise type(error)(f"Cannot load {path}: {os.strerror(error.errno or 0)}.") from None
        except (OSError, LookupError, RuntimeError) as error:
            if getattr(error, "errno", None) == errno.EAGAIN or "already open" in str(error):
                raise BlockingIOError(
                    f"Cannot load {path}: another process or handle holds it open for writing. "
                    "Close it there, and load again."
                ) from None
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
    small = (
        n
        for n in names
        if not n.startswith(("fields", "tests", "held_out")) and isinstance(file[n], h5py.Dataset)
    )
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


def _refuse(path: str | os.PathLike, difference: str | None) -> None:
    if difference:
        raise ValueError(
            f"{path} was made for {difference}. Load it from the script that saved it, "
            "or train anew."
        )


def _read_vectors(path: str | os.PathLike, name: str, dofs: Dofs, count: int) -> np.ndarray:
    vectors = np.empty((count, dofs.size))
    for f, where in enumerate(dofs.slices):
        field = PortableField(dofs, f)
        keys = field.keys
        with _reading(dofs.comm, path), h5py.File(path, "r") as file:
            values = _read_field(file[f"{name}/{f}"], keys)
            _refuse(path, "another mesh or function space" if values is None else None)
            if values is None or len(values) != count:
                raise IndexError("its arrays do not fit each other")
        for n in range(count):
            vectors[n, where] = field.restore(values[n])
    return vectors


def _find_places(
    work: Workspace, path: str | os.PathLike, arrays: dict, prefix: str, number: int
) -> tuple:
    """Return an equation's rows and its rule, on this partition."""
    equation, name = work.equations[number], f"{prefix}equations/{number}"
    with _reading(work.comm, path):
        rows, is_projected = arrays[f"{name}/rows"], arrays[f"{name}/test_space"].item()
    is_projected, rule = is_projected and (prefix or not encoding.prefixes_of(arrays)), {}
    for family in dict.fromkeys(
        t.region.family
        for t in equation.terms
        if t.kind == separation.Kind.GENERAL and is_projected
    ):
        described: Any = arrays.get(f"{name}/rule/{family}")
        _refuse(path, "another form" if described is None else None)
        rule[family] = portable.find_rule(work, equation, family, described)
        _refuse(path, "another mesh or boundary condition" if rule[family] is None else None)
    return portable.find_rows(equation.dofs, rows), rule if is_projected else None


@dataclass(frozen=True)
class Contents:
    """A file's small arrays and its description, which can be read before a script is compiled."""

    path: str | os.PathLike
    version: int
    arrays: encoding.Arrays
    description: dict[str, Any]

    @property
    def conventions(self) -> Conventions:
        """Those that give the layout which the model was trained with."""
        return layouts.conventions_of(self.description)


def read(comm: Any, path: str | os.PathLike) -> Contents:
    """Open a file of any version. It is collective."""
    with _reading(comm, path), h5py.File(path, "r") as file:
        arrays, version = _read_small(file, path), int(file.attrs["version"])
        description = json.loads(arrays["problem"].tobytes())
        if version == 1:
            migration.from_version_1(arrays, description)
        if version < 4:
            migration.describe_as_version_4(description)
    return Contents(path, version, arrays, description)


def load(kind: Kind, work: Workspace, contents: Contents) -> Workspace:
    """Return an empty workspace filled. It is collective, and overwrites the script's state."""
    path, arrays, saved = contents.path, contents.arrays, contents.description
    present = fingerprint.describe(work)
    _refuse(path, fingerprint.problem_difference(saved, present))
    if contents.version < 3:
        with _reading(work.comm, path):
            migration.from_version_2(work, arrays, saved)
    places = {
        prefix: [_find_places(work, path, arrays, prefix, k) for k in range(len(work.equations))]
        for prefix in ["", *encoding.prefixes_of(arrays)]
    }
    with _reading(work.comm, path):
        state = encoding.decode(work, arrays, places)
    work = work.having(
        state=state, vectors=_read_vectors(path, "fields", work.dofs, len(state.peaks))
    )
    if count := len(state.held_points):
        work = work.having(held_out=_read_vectors(path, "held_out", work.dofs, count))
    tests = [
        tuple(
            _read_vectors(path, f"tests/{prefix}{k}", e.dofs, state.model_size * len(e.unknown))
            if sampling.test_space.is_adjoint
            else work.test_functions[k]
            for k, (e, sampling) in enumerate(zip(work.equations, samplings))
        )
        for prefix, samplings in _solved_in(state)
    ]
    if is_earlier_loop := contents.version < 3 and work.script.steps:
        work = work.with_state(sizes=migration.sizes_of_version_2(work))
    work = kind.resumed(work if state.bases else work.having(test_functions=tests[0]))
    work = local.rebuilt(work, tests) if state.bases else work
    _refuse(path, fingerprint.equation_difference(work, saved, present))
    if is_earlier_loop and migration.misses_its_runs(work, saved["loop"][3]):
        _refuse(path, "another time loop")
    return work
