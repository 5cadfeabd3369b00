"""Let a long computation say how far it is, and end it at Ctrl-C."""

from collections.abc import Callable, Iterator
from contextlib import contextmanager
from contextvars import ContextVar
from dataclasses import dataclass, field
from time import perf_counter

_QUIET_SECONDS = 5.0  # after which a user begins to wonder whether anything is happening


class Interrupted(KeyboardInterrupt):
    """A Ctrl-C that all ranks raise at the same line, so that they can go on together."""


@dataclass
class _Display:
    write: Callable[[str], None]
    is_interrupted: Callable[[], bool]
    is_finishing: bool = False
    last_line_at: float = field(default_factory=perf_counter)


_display: ContextVar[_Display | None] = ContextVar("display", default=None)


@contextmanager
def shown(write: Callable[[str], None], is_interrupted: Callable[[], bool]) -> Iterator[None]:
    """Hand the lines of `say` and `tick` to `write`. Outside this context, both do nothing."""
    token = _display.set(_Display(write, is_interrupted))
    try:
        yield
    finally:
        _display.reset(token)


@contextmanager
def despite_earlier_interrupt() -> Iterator[None]:
    """Finish what is within if a Ctrl-C has come already, to keep what that has waited for."""
    if display := _display.get():
        display.is_finishing = display.is_interrupted()
    try:
        yield
    finally:
        if display:
            display.is_finishing = False


def say(text: str) -> None:
    """Show a line."""
    if display := _display.get():
        display.write(text)
        display.last_line_at = perf_counter()


def tick(text: str) -> None:
    """Raise `Interrupted` after a Ctrl-C, and show a line after a long silence. Collective."""
    if not (display := _display.get()):
        return
    if not display.is_finishing and display.is_interrupted():
        raise Interrupted
    if perf_counter() - display.last_line_at >= _QUIET_SECONDS:
        say(f"{'':4} {text}")
