"""A map that moves the mesh with the parameters."""

from functools import cached_property
from typing import Any

import firedrake as fd
import numpy as np
import ufl

from firedrake_roc.backend.arrays import owned, writable
from firedrake_roc.backend.elements import discontinuous_element
from firedrake_roc.backend.forms import assembler
from firedrake_roc.statement.refusals import check_mesh, refuse

_SAME_POINT = 1e-8  # as a share of the largest coordinate


class Shape:
    """An expression for the nodes' positions, read on the mesh as it stands when this is made."""

    def __init__(self, mesh: Any, expression: Any) -> None:
        if isinstance(expression, (list, tuple)):
            expression = ufl.as_vector(expression)
        wanted = mesh.coordinates.ufl_shape
        if getattr(expression, "ufl_shape", None) != wanted:
            raise ValueError(
                f"coordinates must be a UFL expression of shape {wanted}, such as "
                f"as_vector([length * x, y]), not {expression!s:.80}."
            )
        check_mesh(expression, mesh, "coordinates")
        self.mesh, self.expression = mesh, expression
        self.reference = mesh.coordinates.copy(deepcopy=True)
        self._moved = fd.Function(self.reference.function_space())
        self._carried: dict[tuple, np.ndarray] = {}  # where the last move has taken some points

    def rest(self) -> None:
        """Put the mesh where it stood."""
        writable(self.mesh.coordinates)[:] = owned(self.reference)

    def move(self) -> None:
        """Move the mesh to where the present parameters take it."""
        self.rest()
        self._carried.clear()
        self._interpolator.assemble(tensor=self._moved)
        writable(self.mesh.coordinates)[:] = owned(self._moved)

    def carries(self, point: tuple, moved: tuple) -> bool:
        """Return whether the mesh, as it is now, has taken a point from where that was at rest."""
        if point not in self._carried:
            self.rest()
            evaluator = fd.PointEvaluator(self.mesh, [point], missing_points_behaviour="ignore")
            self._carried[point] = evaluator.evaluate(self._moved).ravel()
            writable(self.mesh.coordinates)[:] = owned(self._moved)
        size = max(self.mesh.comm.allgather(np.abs(owned(self._moved)).max(initial=0)))
        return np.allclose(self._carried[point], moved, 0, _SAME_POINT * size)

    @cached_property
    def _interpolator(self) -> Any:
        return fd.get_interpolator(fd.interpolate(self.expression, self._moved.function_space()))

    @cached_property
    def inverted_cells(self) -> Any:
        """A form that is zero unless a cell is turned inside out. First read it at rest.

        An immersed cell has no inside, and gives None.
        """
        mesh = self.mesh
        if mesh.geometric_dimension != mesh.topological_dimension:
            return None
        determinant: Any = ufl.JacobianDeterminant(mesh)
        before = fd.Function(fd.FunctionSpace(mesh, discontinuous_element(mesh.ufl_cell(), 0)))
        before.interpolate(determinant)
        # Gauss points of this degree come within a twentieth of a cell of its corners.
        measure = fd.dx(mesh, degree=0 if mesh.is_piecewise_linear_simplex_domain() else 8)
        # The weight cancels the measure, so that a flat cell counts too, as NaN.
        return ufl.conditional(determinant * before > 0, 0, 1) / abs(determinant) * measure

    @cached_property
    def _count_inverted(self) -> Any:
        return assembler(self.inverted_cells, None)

    def check(self, where: str) -> None:
        """Raise if the mesh, as it is now, has an inverted cell."""
        finite = self.mesh.comm.allreduce(not np.isfinite(owned(self._moved)).all()) == 0
        if not finite or (self.inverted_cells is not None and self._count_inverted() != 0):
            raise ValueError(
                f"The map of the coordinates inverts a cell at {where}. Narrow the ranges, or "
                "spread the deformation over more cells."
            )

    def check_solver(self, solver: Any) -> None:
        """Refuse geometric multigrid, whose coarse meshes would stay behind."""
        chosen = {(key.split("_")[-2:][0], str(value)) for key, value in solver.parameters.items()}
        if chosen & {("pc", "mg"), ("snes", "fas")} and fd.mg.utils.has_level(self.mesh):
            raise refuse(
                "coordinates= with geometric multigrid, since the mesh hierarchy would not move",
                "Use algebraic multigrid (pc_type gamg), or a direct solver.",
            )
