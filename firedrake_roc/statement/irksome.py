"""Recognise Irksome's steppers, without importing Irksome."""

from collections.abc import Iterator
from contextlib import contextmanager
from numbers import Number
from typing import Any

TESTED = "2026.0"  # setup.cfg and the Makefile have the same bounds


def irksome_class(entry: Any) -> str | None:
    """Return the name of the class of Irksome's that an object has, or derives from."""
    kinds = (kind for kind in type(entry).__mro__ if kind.__module__.split(".")[0] == "irksome")
    return next((kind.__name__ for kind in kinds), None)


def is_stepper(entry: Any) -> bool:
    """Return whether an object comes from Irksome."""
    return irksome_class(entry) is not None


@contextmanager
def counters_kept(stepper: Any) -> Iterator[None]:
    """Put back a stepper's counts of steps and iterations."""
    before = {name: value for name, value in vars(stepper).items() if isinstance(value, Number)}
    try:
        yield
    finally:
        vars(stepper).update(before)
