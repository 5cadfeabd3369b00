"""Say so when a Firedrake that was never tested lacks something that this folder uses."""

import traceback
from collections.abc import Iterator
from contextlib import contextmanager
from importlib.metadata import version
from pathlib import Path

TESTED = "2026.10"  # setup.cfg has the same bounds


@contextmanager
def explained() -> Iterator[None]:
    """Blame an untested Firedrake for a name that the backend does not find."""
    try:
        yield
    except (ImportError, AttributeError, KeyError, TypeError) as error:
        found, here = version("firedrake"), Path(__file__)
        paths = [Path(frame.filename) for frame in traceback.extract_tb(error.__traceback__)]
        last = [path for path in paths if here.parents[1] in path.parents][-1]
        if found.startswith(f"{TESTED}.") or last.parent != here.parent or last == here:
            raise
        raise ImportError(
            f"firedrake_roc is untested with Firedrake {found}, which lacks something that it "
            f"needs ({error}). Install Firedrake {TESTED}, or a newer firedrake_roc."
        ) from error
