"""Weights that make equations and fields comparable, whatever their units."""

from collections.abc import Sequence
from dataclasses import dataclass

import firedrake as fd
import numpy as np
import ufl

from firedrake_roc.backend.arrays import owned
from firedrake_roc.backend.elements import is_real
from firedrake_roc.backend.forms import blocks_of, matrix_rows
from firedrake_roc.backend.parallel import reduced
from firedrake_roc.sampling.equation import Equation
from firedrake_roc.sampling.separation import lowered
from firedrake_roc.script.script import Script
from firedrake_roc.statement.expressions import shaped

# A few rows carry all of an affine Dirichlet value, so they can be met all but exactly.
_AFFINE_BOUNDARY_WEIGHT = 100.0


def _magnitudes(block: ufl.Form, options: dict) -> np.ndarray:
    """Return the sum of each owned row's magnitudes, in one block of the Jacobian."""
    reals = [a for a in block.arguments() if is_real(a.function_space())]
    if not reals:
        rows = matrix_rows(fd.assemble(block, mat_type="aij", form_compiler_parameters=options))
        np.abs(rows.data, out=rows.data)
        return rows.sum(axis=1)
    # A block of the "R" space is a vector or a number.
    ones = {a: shaped([1.0] * a.function_space().value_size, a.ufl_shape) for a in reals}
    for rest in set(block.arguments()) - set(reals):
        ones[rest] = fd.TestFunction(rest.function_space())
    found = fd.assemble(ufl.replace(block, ones), form_compiler_parameters=options)
    test = block.arguments()[0].function_space()
    if len(reals) == 2:
        return np.full(test.block_size, abs(found))
    values = np.abs(owned(found)).ravel()
    return np.full(test.block_size, reduced(test.comm, values.sum())) if is_real(test) else values


class Scaling:
    """The sizes of an equation's Jacobian rows, at the script's present state.

    It is taken at the centre of the parameter box, and overwrites the parameters.
    Scales and magnitudes have an entry for each of the equation's fields.
    """

    def __init__(self, equation: Equation, values: np.ndarray) -> None:
        self._equation, self._dofs = equation, equation.dofs
        dofs, space = self._dofs, equation.script.space
        centre = space.from_unit(np.full(space.dimension, 0.5))
        # The centre may be singular, as 0 is for a range from -1 to 1.
        for point in (np.concatenate([centre, values[space.dimension :]]), values):
            self._sums = self._row_sums(point)
            totals = [self._sums[:, where].sum(axis=1) for where in dofs.slices]
            self._means = reduced(dofs.comm, totals) / dofs.counts[:, None]
            if np.isfinite(self._means).all() and self._means.any(axis=1).all():
                break

    def _row_sums(self, values: np.ndarray) -> np.ndarray:
        """Return, for each field and row, the sum of the Jacobian's magnitudes there."""
        problem, dofs = self._equation.problem, self._dofs
        sums = np.zeros((len(dofs.fields), dofs.size))
        if problem.form is None:
            return sums
        self._equation.script.assign(values)
        self._equation.script.derived.refresh()
        for (i, j), block in blocks_of(lowered(fd.derivative(problem.form, problem.u))):
            totals, rows = _magnitudes(block, problem.compiler_parameters), sums[j, dofs.slices[i]]
            rows[: len(totals)] = totals[: len(rows)]
        sums[:, self._equation.dirichlet.indices] = 0
        return np.nan_to_num(sums, nan=0, posinf=0)

    def floors(self, own: np.ndarray) -> np.ndarray:
        """Return the magnitudes below which each field is round-off, next to the other terms."""
        others = (self._means @ own)[:, None] - self._means * own
        balance = np.divide(
            others, self._means, out=np.full_like(others, np.inf), where=self._means > 0
        )
        return 1e-6 * np.nan_to_num(balance.min(axis=0), posinf=0)

    def row_weights(self, scales: np.ndarray) -> np.ndarray:
        """Return weights under which a relative change of 1 in u changes a row by at most 1."""
        dofs, dirichlet = self._dofs, self._equation.dirichlet
        if self._equation.problem.form is None:
            return dofs.spread(1 / scales)
        sizes = np.maximum(scales @ self._sums, dofs.spread(1e-4 * self._means @ scales))
        weights = np.divide(1, sizes, out=np.zeros(dofs.size), where=sizes > 1e-90 * scales.max())
        # Other values are only approximated. They count as much as a smooth error does inside,
        # where a row's response is about the square of the mesh size.
        nodes = dofs.counts / [space.block_size for space in dofs.fields]
        fineness = nodes.max() ** (-2 / self._equation.script.mesh.topological_dimension)
        boundary = np.where(dirichlet.affine, _AFFINE_BOUNDARY_WEIGHT, min(1, 30 * fineness))
        weights[dirichlet.indices] = boundary / dofs.spread(scales)[dirichlet.indices]
        return weights


@dataclass(frozen=True)
class Scales:
    """The scale of each field, by which its basis is normalised, and each slot's next to that."""

    fields: np.ndarray
    units: np.ndarray


def _fields(script: Script) -> np.ndarray:
    return np.array([field for slot in script.layout.slots for field in slot.fields])


def field_magnitudes(script: Script, sizes: np.ndarray) -> np.ndarray:
    """Return each field's largest watched part, or while that is zero its largest of any kind."""
    watched = np.repeat(script.watched, [len(slot.parts) for slot in script.layout.slots])
    own = np.eye(len(script.dofs.fields))[_fields(script)].T * sizes
    return np.where((own * watched).any(axis=1), (own * watched).max(axis=1), own.max(axis=1))


def scales_of(
    script: Script, scalings: Sequence[Scaling], magnitudes: np.ndarray, sizes: np.ndarray
) -> Scales:
    """Return the scales, from the largest magnitudes of the fields and of the layout's parts.

    A part is measured by its own size. One that is solved for, and is round-off next to the other
    terms of its equation, gets more, and so do all that share its basis.
    """
    field_of, own, least = _fields(script), sizes[script.served], np.zeros(len(magnitudes))
    for problem, scaling in zip(script.problems, scalings):
        unknown = [script.layout.index(part) for part in problem.parts]
        floors = scaling.floors(own[unknown])
        np.maximum.at(least, field_of[unknown], np.where(floors > own[unknown], floors, 0))
    fields, own = np.maximum(magnitudes, least).clip(min=1e-100), np.maximum(own, least[field_of])
    firsts = [script.layout.index(slot.parts[0]) for slot in script.layout.slots]
    return Scales(fields, np.where(own > 0, own / fields[field_of], 1)[firsts])
