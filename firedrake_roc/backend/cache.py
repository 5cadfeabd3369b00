"""Where generated and compiled code is kept."""

import functools
import os
import tempfile
from pathlib import Path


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
