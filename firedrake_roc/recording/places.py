"""Where in the user's source a call is made."""

from functools import lru_cache
from pathlib import Path
from types import CodeType, FrameType
from typing import Any, NamedTuple

from firedrake_roc.backend.calls import is_installed
from firedrake_roc.statement.irksome import is_stepper


def is_library(code: CodeType) -> bool:
    """Return whether some code is installed, and not the user's own."""
    return is_installed(code.co_filename)


def _place(frame: FrameType) -> str:
    return f"line {frame.f_lineno} of {Path(frame.f_code.co_filename).name}"


@lru_cache(1024)
def _columns(code: CodeType) -> list[tuple]:
    """Return where the source of each two bytes of some code begins and ends."""
    return [position[2:] for position in code.co_positions()]


class Whereabouts(NamedTuple):
    """What the stack tells of a call."""

    site: int  # the same for calls that the same lines lead to
    place: str  # the innermost line that is no library's
    call: int  # likewise, and it tells two calls in one line apart
    stack: tuple[tuple[CodeType, int], ...]  # from the outermost frame, each with its offset
    stepper: Any  # the Irksome stepper that makes it, if any


def whereabouts(frame: FrameType, outermost: CodeType) -> Whereabouts:
    """Read the stack from a frame outwards, as far as the code that runs the user's function."""
    frames, stepper = [], None
    while frame.f_code is not outermost and frame.f_back:
        frames.append(frame)
        if frame.f_code.co_name == "advance" and is_stepper(own := frame.f_locals.get("self")):
            stepper = own if hasattr(own, "u0") else stepper
        frame = frame.f_back
    innermost = next((each for each in frames if not is_library(each.f_code)), frames[-1])
    site = hash(tuple((each.f_code, each.f_lineno) for each in frames))
    call = hash((site, *(_columns(each.f_code)[each.f_lasti // 2] for each in frames)))
    stack = tuple((each.f_code, each.f_lasti) for each in reversed(frames))
    return Whereabouts(site, _place(innermost), call, stack, stepper)


def caller(frame: Any) -> FrameType:
    """Return the innermost frame that is neither this package's nor NumPy's."""
    while frame.f_back and str(frame.f_globals.get("__name__")).startswith(
        ("firedrake_roc.", "numpy.")
    ):
        frame = frame.f_back
    return frame


def place_of_yield(generator: Any) -> str:
    """Return the line at which a function waits."""
    while getattr(getattr(generator, "gi_yieldfrom", None), "gi_frame", None):
        generator = generator.gi_yieldfrom
    frame = getattr(generator, "gi_frame", None)
    return _place(frame) if frame else "the function's end"
