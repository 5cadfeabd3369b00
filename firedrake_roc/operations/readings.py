"""The numbers that a function takes from a field, beside integrals, and the fields that it returns.

A result takes them as an output of the model. Only if a later line uses one is it expanded.
"""

import zlib
from dataclasses import dataclass, field
from typing import Any

import firedrake as fd
import numpy as np

from firedrake_roc.backend.arrays import owned
from firedrake_roc.backend.entities import locate
from firedrake_roc.backend.views import whole_of
from firedrake_roc.operations.operation import Operation, Primitive
from firedrake_roc.operations.read import Kind, ReadNodes
from firedrake_roc.statement.expressions import components, data_of
from firedrake_roc.statement.outputs import NodalChoice


@dataclass(frozen=True, eq=False)
class Reading(Operation):
    """An operation that only gives a number."""

    def run(self, step: int) -> None:
        """Run what it expands into."""
        for primitive in self.primitives:
            primitive.run(step)


@dataclass(frozen=True, eq=False)
class Probe(Reading):
    """The value of a scalar expression at a point."""

    expression: Any
    point: tuple[float, ...]

    name = "probe"
    reads_the_mesh = True

    def expand(self) -> list[Primitive]:
        """Return a weighted sum of the nodal values of the one field that it is a component of."""
        source, *others = data_of(self.expression)
        if others or len(source.subfunctions) > 1 or self.expression not in components(source):
            raise ValueError(
                "a later line uses an expression's value at a point. Take a Function's"
            )
        source, component = whole_of(source)
        space = source.function_space()
        if not (location := locate(space.mesh(), list(self.point))):
            raise ValueError("its point is outside the mesh")
        entry = components(source).index(self.expression) if component is None else component
        value = components(fd.TestFunction(space))[entry]
        at_point = fd.Cofunction(fd.FunctionSpace(location.vertex, "DG", 0).dual()).assign(1)
        weights = owned(fd.assemble(fd.interpolate(value, at_point))).ravel()
        choice = NodalChoice(space.block_size, tuple(range(space.block_size)))
        return [ReadNodes(self.target, source, choice, Kind.EACH, weights=weights)]


@dataclass(frozen=True, eq=False)
class Reduce(Reading):
    """The largest, the norm or the sum of a field's values, as `NodalChoice` chooses those."""

    source: fd.Function
    reduction: Kind
    components: tuple[int, ...]
    signs: tuple[int, ...] = (1,)
    rows: np.ndarray | None = field(default=None, kw_only=True)

    name = "reduce"

    def definition(self) -> tuple:
        """Return the fields, and a checksum of the rows."""
        return *super().definition(), self.rows is not None and zlib.crc32(self.rows.tobytes())

    def rebuilt(self, target: Any, definition: tuple, mapping: dict) -> "Reduce":
        """Return that of another field, at the same rows."""
        return Reduce(target, *definition[:-1], rows=self.rows)

    @property
    def choice(self) -> NodalChoice:
        """The values that count."""
        width = self.source.function_space().block_size
        return NodalChoice(width, self.components, self.signs, self.rows)

    def expand(self) -> list[Primitive]:
        """Return the reduction over all ranks. The function's own call gave one rank's."""
        return [ReadNodes(self.target, self.source, self.choice, self.reduction, is_ours=True)]


@dataclass(frozen=True, eq=False)
class Return(Reading):
    """A Function among the results, and its name there. Its target gets no value."""

    source: fd.Function
    result: str

    name = "return"

    def expand(self) -> list[Primitive]:
        """Return none."""
        return []
