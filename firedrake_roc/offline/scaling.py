"""Weights that make equations and fields comparable, whatever their units."""

import firedrake as fd
import numpy as np
from scipy.sparse import csr_array

from firedrake_roc.backend.forms import blocks_of
from firedrake_roc.backend.parallel import reduced
from firedrake_roc.sampling.equations import Equations
from firedrake_roc.sampling.separation import lowered

# A few rows carry all of an affine Dirichlet value, so they can be met all but exactly.
_AFFINE_BOUNDARY_WEIGHT = 100.0


class Scaling:
    """The sizes of the Jacobian's rows, at one snapshot and the centre of the parameter box.

    It overwrites u and the parameters.
    """

    def __init__(self, equations: Equations, snapshot: np.ndarray, mu: np.ndarray) -> None:
        self._equations, self._dofs = equations, equations.dofs
        dofs, space = self._dofs, equations.problem.space
        centre = space.from_unit(np.full(space.dimension, 0.5))
        # The centre may be singular, as 0 is for a range from -1 to 1.
        for point in (centre, mu):
            self._sums = self._row_sums(snapshot, point)
            totals = [self._sums[:, where].sum(axis=1) for where in dofs.slices]
            self._means = reduced(dofs.comm, totals) / dofs.counts[:, None]
            if np.isfinite(self._means).all() and self._means.any(axis=1).all():
                break

    def _row_sums(self, snapshot: np.ndarray, mu: np.ndarray) -> np.ndarray:
        """Return, for each field and row, the sum of the Jacobian's magnitudes there."""
        problem, dofs = self._equations.problem, self._dofs
        problem.assign(mu)
        dofs.write(snapshot, problem.u)
        sums = np.zeros((len(dofs.fields), dofs.size))
        options = {"mat_type": "aij", "form_compiler_parameters": problem.compiler_parameters}
        for (i, j), block in blocks_of(lowered(fd.derivative(problem.form, problem.u))):
            matrix = fd.assemble(block, **options).petscmat
            starts, columns, values = matrix.getValuesCSR()
            shape = len(starts) - 1, matrix.size[1]
            matrix.destroy()
            totals = csr_array((np.abs(values, out=values), columns, starts), shape).sum(axis=1)
            sums[j, dofs.slices[i]][: len(totals)] = totals
        sums[:, self._equations.dirichlet.indices] = 0
        return np.nan_to_num(sums, nan=0, posinf=0)

    def field_scales(self, magnitudes: np.ndarray) -> np.ndarray:
        """Return what each field's errors are relative to: as a rule, its largest magnitude.

        A field that is round-off next to the other terms of its equations gets more.
        """
        others = (self._means @ magnitudes)[:, None] - self._means * magnitudes
        balance = np.divide(
            others, self._means, out=np.full_like(others, np.inf), where=self._means > 0
        )
        scales = np.maximum(magnitudes, 1e-6 * np.nan_to_num(balance.min(axis=0), posinf=0))
        return np.where(scales > 0, scales, 1e-100)

    def row_weights(self, scales: np.ndarray) -> np.ndarray:
        """Return weights under which a relative change of 1 in u changes a row by at most 1."""
        dofs, dirichlet = self._dofs, self._equations.dirichlet
        sizes = np.maximum(scales @ self._sums, dofs.spread(1e-4 * self._means @ scales))
        weights = np.divide(1, sizes, out=np.zeros(dofs.size), where=sizes > 1e-90 * scales.max())
        boundary = np.full(len(dirichlet.indices), _AFFINE_BOUNDARY_WEIGHT)
        # Other values are only approximated. They count as much as a smooth error does inside,
        # where a row's response is about the square of the mesh size.
        nodes = dofs.counts / [space.block_size for space in dofs.fields]
        fineness = nodes.max() ** (-2 / self._equations.problem.mesh.topological_dimension)
        for profile in dirichlet.profiles:
            boundary[profile.where] = min(1, 30 * fineness)
        weights[dirichlet.indices] = boundary / dofs.spread(scales)[dirichlet.indices]
        return weights
