"""Parameter ranges, sampling, and checks of the values that users pass."""

import numbers
from collections.abc import Mapping
from dataclasses import KW_ONLY, dataclass
from functools import cached_property
from typing import Any

import numpy as np
from numpy.typing import ArrayLike


def positive_integer(value: Any, name: str) -> int:
    """Return `value` as an int, or raise an error that names it."""
    if isinstance(value, bool) or not isinstance(value, numbers.Integral) or int(value) < 1:
        raise ValueError(f"{name} must be a positive integer, not {value!r}.")
    return int(value)


def _real_array(value: Any, what: str) -> np.ndarray:
    if hasattr(value, "ufl_shape") and hasattr(value, "dat"):
        return np.array(value.dat.data_ro, dtype=float).reshape(value.ufl_shape)
    try:
        array = np.asarray(value)
        if array.dtype.kind in "iufb":
            return array.astype(float, copy=False)
        if array.dtype.kind == "O":
            return np.array([float(entry) for entry in array.flat]).reshape(array.shape)
    except (TypeError, ValueError):
        pass
    raise ValueError(f"{what} must be real numbers in a regular shape, not {value!r:.200}.")


@dataclass(frozen=True, eq=False)
class Parameter:
    """A coefficient of the form, and the range over which it varies.

    Parameters
    ----------
    coefficient
        A ``Constant``, or a ``Function`` in the "R" space, of any shape.
    low, high
        The ends of the range: numbers, or arrays of the coefficient's shape.
    log
        Whether sampling and distances are logarithmic.

    Examples
    --------
    >>> from firedrake import Constant
    >>> Parameter(Constant(1.0), 0.01, 100, log=True).high
    100
    """

    coefficient: Any
    low: ArrayLike
    high: ArrayLike
    _: KW_ONLY
    log: bool = False

    def __post_init__(self) -> None:
        element = getattr(self.coefficient, "ufl_element", None)
        is_data = hasattr(self.coefficient, "dat") and hasattr(self.coefficient, "ufl_shape")
        if not is_data or (element is not None and element().family() != "Real"):
            raise TypeError(
                "A Parameter's coefficient must be a Constant or a Function in the 'R' space, "
                f"not {self.coefficient!r:.80}. Write the form in terms of one, and pass that."
            )
        low, high = self._ends()
        shown = f"The range [{self.low!s}, {self.high!s}] of a Parameter"
        if not (np.isfinite(low) & np.isfinite(high) & (low < high)).all():
            raise ValueError(f"{shown} must be finite, with low < high in every component.")
        if self.log and (low <= 0).any():
            raise ValueError(f"{shown} must be positive for log=True.")

    def _ends(self) -> np.ndarray:
        shape = self.coefficient.ufl_shape
        ends = [_real_array(end, "The ends of a range") for end in (self.low, self.high)]
        if any(end.shape not in ((), shape) for end in ends):
            raise ValueError(
                f"The range [{self.low!s}, {self.high!s}] does not fit a coefficient of shape "
                f"{shape}. Give numbers, or arrays of that shape."
            )
        return np.array([np.broadcast_to(end, shape).ravel() for end in ends])


@dataclass(frozen=True, eq=False)
class ParameterSpace:
    """The box of parameter values. A point is a flat array of p numbers in declaration order."""

    names: tuple[str, ...]
    shapes: tuple[tuple[int, ...], ...]
    low: np.ndarray
    high: np.ndarray
    log: np.ndarray

    @classmethod
    def of(cls, parameters: Mapping[str, Parameter]) -> "ParameterSpace":
        """Check the user's declaration, and return its box."""
        example = "such as {'V': Parameter(V, 0, 5)}"
        if not isinstance(parameters, Mapping):
            raise TypeError(f"parameters must map names to Parameters, {example}.")
        if not parameters:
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
        log = np.repeat([bool(p.log) for p in parameters.values()], [e.shape[1] for e in ends])
        shapes = tuple(tuple(map(int, p.coefficient.ufl_shape)) for p in parameters.values())
        return cls(tuple(map(str, parameters)), shapes, low, high, log)

    @property
    def dimension(self) -> int:
        """The number p of scalar parameters."""
        return len(self.low)

    @cached_property
    def labels(self) -> tuple[str, ...]:
        """A name for each scalar parameter, such as ``centre[1]``."""
        return tuple(
            f"{name}{list(index) if index else ''}"
            for name, shape in zip(self.names, self.shapes)
            for index in np.ndindex(shape)
        )

    def _warp(self, points: np.ndarray) -> np.ndarray:
        return np.log(points, out=np.array(points, dtype=float), where=self.log)

    @cached_property
    def origin(self) -> np.ndarray:
        """The lower corner, after any logarithm."""
        return self._warp(self.low)

    @cached_property
    def stretch(self) -> np.ndarray:
        """One over the box's sides, after any logarithm."""
        return 1 / (self._warp(self.high) - self.origin)

    def to_unit(self, points: np.ndarray) -> np.ndarray:
        """Map points to the unit cube, where distances are measured."""
        return (self._warp(points) - self.origin) * self.stretch

    def from_unit(self, unit: np.ndarray) -> np.ndarray:
        """Map points back from the unit cube, its faces exactly."""
        points = self.origin + unit / self.stretch
        np.exp(points, out=points, where=self.log)
        return np.where(unit == 0, self.low, np.where(unit == 1, self.high, points))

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
        return ", ".join(f"{label}={value:.6g}" for label, value in zip(self.labels, point))

    def first_outside(self, points: np.ndarray) -> str | None:
        """Describe the first point that is outside the box by more than round-off."""
        outside = points[(np.abs(self.to_unit(points) - 0.5) > 0.5 + 1e-9).any(axis=1)]
        return self.describe(outside[0]) if len(outside) else None

    def _flatten(self, values: Mapping) -> np.ndarray:
        unknown = [name for name in values if name not in self.names]
        missing = [name for name in self.names if name not in values]
        if unknown or missing:
            faults = [f"unknown names {unknown}"] * bool(unknown)
            faults += [f"no value for {missing}"] * bool(missing)
            raise ValueError(f"mu has {' and '.join(faults)}. Give exactly {list(self.names)}.")
        parts = [_real_array(values[name], f"The value of {name!r}") for name in self.names]
        for name, shape, part in zip(self.names, self.shapes, parts):
            if part.shape != shape:
                raise ValueError(
                    f"The value of {name!r} has shape {part.shape}, but must have shape {shape}. "
                    "For a batch, pass a (count, p) array or a list of mappings."
                )
        return np.concatenate([part.ravel() for part in parts])

    def _is_one_value_each(self, mu: Any) -> bool:
        try:
            return any(self.shapes) and tuple(map(np.shape, mu)) == self.shapes
        except (TypeError, ValueError):
            return False

    def parse(self, mu: Any) -> np.ndarray:
        """Return user input as a point, or as a (count, p) array of points."""
        p = self.dimension
        if isinstance(mu, Mapping):
            points = self._flatten(mu)
        elif not isinstance(mu, (list, tuple)):
            points = np.array(_real_array(mu, "mu"), ndmin=1)
        elif len(mu) == len(self.names) > 1 and self._is_one_value_each(mu):
            points = self._flatten(dict(zip(self.names, mu)))
        elif mu and (isinstance(mu[0], Mapping) or self._is_one_value_each(mu[0])):
            rows = [self.parse(entry).ravel() for entry in mu]
            points = _real_array(rows, "mu")
        else:
            points = _real_array(mu, "mu")
        if points.ndim == 1 and len(points) != p and (p == 1 or len(points) == 0):
            points = points.reshape(-1, p)
        if points.ndim > 2 or points.shape[-1] != p:
            raise ValueError(
                f"mu has shape {points.shape}, but must have shape ({p},) or (count, {p}), "
                f"in the order {', '.join(self.labels)}."
            )
        if not np.isfinite(points).all():
            bad = np.argwhere(~np.isfinite(points))[0]
            where = f" in row {bad[0]}" if points.ndim == 2 else ""
            raise ValueError(
                f"Parameter {self.labels[bad[-1]]!r} is {points[tuple(bad)]}{where}. "
                "Give finite values, not NaN or infinity."
            )
        return points

    def parse_set(self, points: Any, what: str, seed: int = 0) -> np.ndarray:
        """Return a training or test set, given as points or as a count, as a (count, p) array."""
        if isinstance(points, numbers.Integral):
            if int(points) < 1:
                raise ValueError(f"The {what} is empty. Give a count of at least 1.")
            return self.sample(int(points), seed)
        if isinstance(points, numbers.Real):
            raise ValueError(f"The {what} must be an integer count or points, not {points!r}.")
        if not isinstance(points, (Mapping, np.ndarray)) and np.iterable(points):
            points = np.asarray(points) if hasattr(points, "__array__") else list(points)
        parsed = np.atleast_2d(self.parse(points))
        if len(parsed) == 0:
            raise ValueError(f"The {what} is empty. Give at least one point, or a count.")
        for k in np.flatnonzero(self.log & (parsed.min(axis=0) <= 0)):
            raise ValueError(f"{self.labels[k]!r} has log=True, so the {what} must be positive.")
        return parsed

    def sample(self, count: int, seed: int) -> np.ndarray:
        """Return a space-filling sample, with as many corners as fit in half of it."""
        from scipy.stats import qmc  # slow to import, and online models never need it

        p, rng = self.dimension, np.random.default_rng(seed)
        inner = qmc.Sobol(p, seed=rng).random_base2(int(np.ceil(np.log2(count))))
        if 2**p <= max(count // 2, min(count, 4)):
            corners = np.array(list(np.ndindex((2,) * p)))
        else:
            corners = np.unique(inner[: count // 2].round(), axis=0)
        # Greedy choices favour the boundary, so move the outermost points onto it.
        inner = np.clip(1.06 * inner - 0.03, 0, 1)
        unit = distinct(np.concatenate([corners, inner, rng.random((count, p))]))
        return self.from_unit(unit[:count])


def distinct(points: np.ndarray) -> np.ndarray:
    """Drop repeated rows, keeping the order."""
    return points[np.sort(np.unique(points + 0.0, axis=0, return_index=True)[1])]
