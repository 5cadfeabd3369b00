"""What a function's results may be taken from, beside integrals: points, peaks and whole fields."""

import zlib
from dataclasses import dataclass, field
from typing import Any, ClassVar

import firedrake as fd
import numpy as np

from firedrake_roc.operations.operation import Operation, Primitive


@dataclass(frozen=True, eq=False)
class Reading(Operation):
    """A number that the model takes at the end of a step, so that no later line can use it."""

    what: ClassVar[str]

    def run(self, step: int) -> None:
        """Refuse."""
        self.expand()

    def expand(self) -> list[Primitive]:
        """Refuse."""
        raise ValueError(
            f"a later line uses {self.what}, which can only be a result. Use an integral there, "
            "such as a mean over a small region or a norm"
        )


@dataclass(frozen=True, eq=False)
class Probe(Reading):
    """The value of a scalar expression at a point."""

    expression: Any
    point: tuple[float, ...]

    name, what = "probe", "the value at a point"
    reads_the_mesh = True


@dataclass(frozen=True, eq=False)
class Peak(Reading):
    """The largest nodal value of some components of a field, each times some signs.

    Attributes
    ----------
    rows
        The nodes of this rank that count, or None for all.
    """

    source: fd.Function
    components: tuple[int, ...]
    signs: tuple[int, ...]
    rows: np.ndarray | None = field(default=None, kw_only=True)

    name, what = "peak", "a nodal maximum, minimum or value"

    def definition(self) -> tuple:
        """Return the fields, and a checksum of the rows."""
        return *super().definition(), self.rows is not None and zlib.crc32(self.rows.tobytes())

    def rebuilt(self, target: Any, definition: tuple, mapping: dict) -> "Peak":
        """Return the peak of another field, at the same rows."""
        return Peak(target, *definition[:-1], rows=self.rows)


@dataclass(frozen=True, eq=False)
class Return(Reading):
    """A Function among the results, and its name there. Its target gets no value."""

    source: fd.Function
    result: str

    name, what = "return", "a result"
