"""Generated and compiled code, kept on disk and made by one process at a time."""

import fcntl
import functools
import hashlib
import os
import tempfile
from collections.abc import Callable
from contextlib import suppress
from pathlib import Path

_SEAL = hashlib.sha256().digest_size


def cache_directory() -> Path:
    """Return the folder of compiled libraries, or a temporary one if it is read-only."""
    default = Path(os.environ.get("XDG_CACHE_HOME") or "~/.cache") / "firedrake-roc-kernels"
    directory = Path(os.environ.get("FIREDRAKE_ROC_CACHE") or default).expanduser()
    try:
        directory.mkdir(parents=True, exist_ok=True)
    except OSError:
        pass
    return directory if os.access(directory, os.W_OK) else Path(_private_directory().name)


@functools.cache
def _private_directory() -> tempfile.TemporaryDirectory:
    return tempfile.TemporaryDirectory(prefix="firedrake-roc-")


def _is_whole(path: Path) -> bool:
    with suppress(OSError):
        content = path.read_bytes()
        return hashlib.sha256(content[:-_SEAL]).digest() == content[-_SEAL:]
    return False


def cached_file(key: str, suffix: str, make: Callable[[], bytes]) -> Path:
    """Return a file of what `make` returns, for a key that covers all that this depends on.

    The file ends in its own checksum, which the loader of libraries and pickle both ignore.
    Loading a library that was cut off would be a bus error.
    """
    path = cache_directory() / f"{hashlib.sha256(key.encode()).hexdigest()[:32]}{suffix}"
    if _is_whole(path):
        return path
    with open(os.open(path.with_suffix(".lock"), os.O_CREAT | os.O_RDWR, 0o666)) as lock:
        with suppress(OSError):  # without locks, the work is only done twice
            fcntl.flock(lock, fcntl.LOCK_EX)
        if not _is_whole(path):
            content = make()
            # Renamed, so that processes that race each see a whole file.
            scratch = path.with_suffix(f".{os.urandom(8).hex()}")
            scratch.write_bytes(content + hashlib.sha256(content).digest())
            scratch.replace(path)
    return path
