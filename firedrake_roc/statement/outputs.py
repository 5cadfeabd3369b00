"""The outputs in normal form."""

import warnings
from collections.abc import Callable, Mapping
from dataclasses import dataclass
from typing import Any

import numpy as np
import ufl

from firedrake_roc.backend.entities import Location, locate
from firedrake_roc.exceptions import ROCWarning
from firedrake_roc.outputs import PointValue
from firedrake_roc.statement.arrays import GivenArray
from firedrake_roc.statement.refusals import check_form, check_mesh

# In cell widths. A point of a curved boundary lies less far outside even a coarse mesh of it.
_JUST_OUTSIDE = 0.1


@dataclass(frozen=True, eq=False)
class Uniform:
    """An output that is a scalar expression of Constants."""

    expression: Any


@dataclass(frozen=True, eq=False)
class NodalChoice:
    """Components of a field of some `width`, at some of this rank's nodes, times some signs."""

    width: int
    components: tuple[int, ...]
    signs: tuple[int, ...] = (1,)
    rows: np.ndarray | None = None  # None stands for all

    def of(self, values: np.ndarray) -> np.ndarray:
        """Return the chosen numbers. The last axis has the field's values."""
        *lead, size = values.shape
        by_node = values.reshape(*lead, size // self.width, self.width)[..., list(self.components)]
        chosen = by_node if self.rows is None else by_node[..., self.rows, :]
        flat = chosen.reshape(*lead, chosen.shape[-2] * chosen.shape[-1])
        return np.concatenate([sign * flat for sign in self.signs], axis=-1)


@dataclass(frozen=True, eq=False)
class NodalPeak:
    """An output that is the largest of a choice of a field's values."""

    field: Any
    choice: NodalChoice


@dataclass(frozen=True, eq=False)
class Output:
    """A 0-form, a scalar expression at a place in the unmoved mesh, a `Uniform` or a peak."""

    expression: Any
    location: Location | None = None
    point: GivenArray | None = None
    peak: NodalPeak | None = None
    is_uniform: bool = False


def _point(name: str, output: PointValue, mesh: Any, rewrite: Callable, warn: bool) -> Output:
    expression = rewrite(ufl.as_ufl(output.expression))
    given = GivenArray(f"the point of the output {name!r}", output.point)
    point = np.atleast_1d(given.numbers())
    if expression.ufl_shape or point.shape != (mesh.geometric_dimension,):
        raise ValueError(
            f"The output {name!r} needs a scalar expression, such as u[0], and a point "
            f"with {mesh.geometric_dimension} coordinates."
        )
    check_mesh(expression, mesh, f"the output {name!r}")
    location = locate(mesh, point.tolist())
    where = f"The point {point.tolist()} of the output {name!r}"
    if location is None:
        raise ValueError(f"{where} is outside the mesh.")
    if warn and location.distance > _JUST_OUTSIDE:
        warnings.warn(
            f"{where} is outside the mesh, by {location.distance:.1f} of a cell, so its value is "
            "extrapolated. Move it inside.",
            ROCWarning,
            stacklevel=2,
        )
    return Output(expression, location, given)


def read_outputs(outputs: Any, mesh: Any, rewrite: Callable, warn: bool) -> dict[str, Output]:
    """Check the outputs, and find their points in the mesh as it is now."""
    if not isinstance(outputs, Mapping | None):
        raise TypeError("outputs must map names to forms, such as {'mean': u * dx}.")
    found = {}
    for name, output in (outputs or {}).items():
        if not isinstance(name, str):
            raise TypeError(f"The name of an output must be a string, not {name!r}.")
        if isinstance(output, NodalPeak):
            found[name] = Output(output.field, peak=output)
            continue
        if isinstance(output, Uniform):
            found[name] = Output(rewrite(ufl.as_ufl(output.expression)), is_uniform=True)
            continue
        if isinstance(output, PointValue):
            found[name] = _point(name, output, mesh, rewrite, warn)
            continue
        if not isinstance(output, ufl.BaseForm) or output.arguments():
            raise TypeError(
                f"The output {name!r} must be a form without test or trial functions, "
                "such as u * dx, or a PointValue. Do not assemble it."
            )
        found[name] = Output(rewrite(output) if isinstance(output, ufl.Form) else output)
        check_form(found[name].expression, mesh, f"the output {name!r}")
    return found
