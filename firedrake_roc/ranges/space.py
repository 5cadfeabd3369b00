"""The box of parameter values, and its map to the unit cube."""

from collections.abc import Mapping
from dataclasses import dataclass
from functools import cached_property
from typing import Any

import numpy as np

from firedrake_roc.parameters import Parameter
from firedrake_roc.ranges.samples import fill_cube
from firedrake_roc.ranges.tables import scalar_labels

# The model stores a matrix for each, and training a sample of thousands of points.
MOST_PARAMETERS = 4096
_MOST_LISTED = 12  # in a message or a line of progress


def listed(texts: list[str]) -> str:
    """Join the texts of some parameters, or of the first few of many."""
    if len(texts) <= _MOST_LISTED:
        return ", ".join(texts)
    return f"{', '.join(texts[:3])} and {len(texts) - 3} more"


@dataclass(frozen=True, eq=False)
class ParameterSpace:
    """The box of parameter values. A point is a flat array of p numbers in declaration order.

    A loop's inputs come last in it. Training varies them as it does the parameters: see `Signals`.
    """

    names: tuple[str, ...]
    shapes: tuple[tuple[int, ...], ...]
    low: np.ndarray
    high: np.ndarray
    log: np.ndarray
    num_inputs: int = 0  # how many of the names are theirs

    @classmethod
    def of(cls, parameters: Mapping[str, Parameter], inputs: Any = None) -> "ParameterSpace":
        """Check the user's declaration, and return its box."""
        example = "such as {'V': Parameter(V, 0, 5)}"
        if not isinstance(parameters, Mapping):
            raise TypeError(f"parameters must map names to Parameters, {example}.")
        if not isinstance(inputs := {} if inputs is None else inputs, Mapping):
            raise TypeError(f"inputs must map names to Parameters, {example}.")
        for name in (name for name in inputs if name in parameters):
            raise ValueError(f"{name!r} names both a parameter and an input. Rename one.")
        if not (parameters := {**parameters, **inputs}):
            raise ValueError(f"There are no parameters. Declare at least one, {example}.")
        seen: dict[int, str] = {}
        for name, parameter in parameters.items():
            if not isinstance(name, str) or not isinstance(parameter, Parameter):
                raise TypeError(f"The entry {name!r} must map a string to a Parameter, {example}.")
            first = seen.setdefault(id(parameter.coefficient), name)
            if first != name:
                raise ValueError(f"{first!r} and {name!r} share a coefficient. Declare it once.")
        ends = [parameter._ends() for parameter in parameters.values()]
        low, high = np.concatenate(ends, axis=1)
        if len(low) > MOST_PARAMETERS:
            raise ValueError(
                f"There are {len(low)} scalar parameters{' and inputs' * bool(inputs)}, and the "
                f"limit is {MOST_PARAMETERS}. Write the field in fewer modes."
            )
        log = np.repeat([bool(p.log) for p in parameters.values()], [e.shape[1] for e in ends])
        shapes = tuple(tuple(map(int, p.coefficient.ufl_shape)) for p in parameters.values())
        return cls(tuple(map(str, parameters)), shapes, low, high, log, len(inputs))

    def _part(self, names: slice) -> "ParameterSpace":
        starts = np.cumsum([0, *(int(np.prod(shape)) for shape in self.shapes)])
        part = slice(starts[names.start], starts[names.stop])
        ends = self.low[part], self.high[part], self.log[part]
        return ParameterSpace(self.names[names], self.shapes[names], *ends)

    @cached_property
    def parameters(self) -> "ParameterSpace":
        """The box without the inputs."""
        return self._part(slice(0, len(self.names) - self.num_inputs))

    @cached_property
    def inputs(self) -> "ParameterSpace":
        """The box of the inputs alone."""
        return self._part(slice(len(self.names) - self.num_inputs, len(self.names)))

    @property
    def dimension(self) -> int:
        """The number p of scalar parameters."""
        return len(self.low)

    @property
    def named_shapes(self) -> dict[str, tuple[int, ...]]:
        """The shape of each parameter, by name."""
        return dict(zip(self.names, self.shapes))

    @cached_property
    def labels(self) -> tuple[str, ...]:
        """A name for each scalar parameter, such as ``centre[1]``."""
        return tuple(n for item in zip(self.names, self.shapes) for n in scalar_labels(*item))

    @cached_property
    def free(self) -> np.ndarray:
        """Which scalar parameters are not fixed."""
        return self.low < self.high

    def _warp(self, points: np.ndarray) -> np.ndarray:
        return np.log(points, out=np.array(points, dtype=float), where=self.log)

    @cached_property
    def origin(self) -> np.ndarray:
        """The lower corner, after any logarithm."""
        return self._warp(self.low)

    @cached_property
    def stretch(self) -> np.ndarray:
        """One over the box's sides, after any logarithm. A fixed value stands in for its side."""
        sides = self._warp(self.high) - self.origin
        return 1 / np.where(self.free, sides, np.where(self.origin, np.abs(self.origin), 1))

    def to_unit(self, points: np.ndarray) -> np.ndarray:
        """Map points to the unit cube, where distances are measured."""
        return (self._warp(points) - self.origin) * self.stretch

    def from_unit(self, unit: np.ndarray) -> np.ndarray:
        """Map points back from the unit cube, its faces exactly."""
        points = self.origin + unit / self.stretch
        np.exp(points, out=points, where=self.log)
        return np.where((unit == 0) | ~self.free, self.low, np.where(unit == 1, self.high, points))

    def as_mapping(self, point: np.ndarray) -> dict[str, Any]:
        """Return a point's values by name."""
        values, start = {}, 0
        for name, shape in zip(self.names, self.shapes):
            part = point[start : start + int(np.prod(shape))]
            values[name] = part.reshape(shape).copy() if shape else float(part[0])
            start += len(part)
        return values

    def describe(self, point: np.ndarray) -> str:
        """Return a point as text."""
        signs = ["="] * self.parameters.dimension + [" from "] * self.inputs.dimension
        return listed([f"{a}{sign}{b:.6g}" for a, sign, b in zip(self.labels, signs, point)])

    def first_outside(self, points: np.ndarray) -> str | None:
        """Describe the first point that is outside the box by more than round-off."""
        half = self.free / 2
        outside = points[(np.abs(self.to_unit(points) - half) > half + 1e-9).any(axis=1)]
        return self.describe(outside[0]) if len(outside) else None

    def sample(self, count: int, seed: int) -> np.ndarray:
        """Return a space-filling sample, with as many corners as fit in half of it."""
        if not self.free.any():
            return self.low[None]
        unit = np.zeros((count, self.dimension))
        unit[:, self.free] = fill_cube(int(self.free.sum()), count, seed)
        return self.from_unit(unit)
