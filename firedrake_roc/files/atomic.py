"""Write an HDF5 file that appears whole or not at all."""

import io
import os
from collections.abc import Iterator
from contextlib import ExitStack, contextmanager
from pathlib import Path
from typing import Any

import h5py

from firedrake_roc.backend.parallel import together


def check_destination(comm: Any, path: str | os.PathLike) -> bool:
    """Raise unless a file can be saved at `path`, and return whether one is there."""
    with together(comm):
        target = Path(path)
        if comm.rank == 0 and target.is_dir():
            raise IsADirectoryError(f"Cannot save to {path}, which is a folder. Name a file.")
        if comm.rank == 0 and not target.parent.is_dir():
            raise FileNotFoundError(
                f"Cannot save to {path}. Make the folder {target.parent} first."
            )
    return comm.bcast(target.exists())


class _QuietFile(io.FileIO):
    """Keeps a failure to write until the end, because HDF5 can crash when it sees one."""

    failure: OSError | None = None

    def write(self, data: Any) -> int:
        rest = whole = memoryview(data).cast("B")
        try:
            while rest and not self.failure:
                rest = rest[super().write(rest) :]
        except OSError as error:
            self.failure = error
        return len(whole)

    def truncate(self, size: int | None = None) -> int:
        try:
            return super().truncate(size)
        except OSError as error:
            self.failure = self.failure or error
            return 0


@contextmanager
def replacing(comm: Any, path: str | os.PathLike) -> Iterator[h5py.File | None]:
    """Yield a new file on rank 0, which takes the place of `path` only once it is complete."""
    target, file = Path(path).resolve(), None
    scratch = target.with_name(f".{target.name}.{os.urandom(4).hex()}.tmp")
    try:
        with ExitStack() as stack:
            with together(comm):
                if comm.rank == 0:
                    raw = stack.enter_context(_QuietFile(scratch, "w+"))
                    stack.callback(scratch.unlink, missing_ok=True)
                    # This version of HDF5's own format has checksums on its metadata.
                    file = stack.enter_context(h5py.File(raw, "w", libver=("v110", "v110")))
            yield file
            with together(comm):
                if file is not None:
                    file.close()
                    if raw.failure:
                        raise raw.failure
                    os.fsync(raw.fileno())
                    os.replace(scratch, target)
    except OSError as error:
        raise OSError(
            f"Could not save {path}; any earlier file there is unchanged. Check the free space "
            f"and the permissions. ({error})"
        ) from None
