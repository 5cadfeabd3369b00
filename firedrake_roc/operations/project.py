"""The L2 projection of an expression: ``f.project(e)``, or a ``Projector``."""

from dataclasses import dataclass, field
from typing import Any

import firedrake as fd

from firedrake_roc.backend.calls import projection_form
from firedrake_roc.operations.combine import Combine
from firedrake_roc.operations.interpolate import as_found
from firedrake_roc.operations.operation import Operation, Primitive
from firedrake_roc.operations.solve import Solve
from firedrake_roc.statement.quadrature import integrated_apart


@dataclass(frozen=True, eq=False)
class Project(Operation):
    """A projection, with conditions and the form compiler's options."""

    source: Any
    bcs: tuple
    options: dict
    projector: Any = field(default=None, kw_only=True)  # the user's, if it is on these Functions
    solver_parameters: dict | None = field(default=None, kw_only=True)

    name = "project"
    is_costly = is_iterative = reads_the_mesh = True

    def rebuilt(self, target: Any, definition: tuple, mapping: dict) -> "Project":
        """Return another projection by the same solver."""
        return Project(target, *definition, solver_parameters=self.solver_parameters)

    def run(self, step: int) -> None:
        """Project."""
        if self.projector is not None:
            self.projector.project()
        else:
            fd.project(self.source, self.target, self.bcs, self.solver_parameters, self.options)

    def expand(self) -> list[Primitive]:
        """Return a solve with the mass matrix."""
        target, space = self.target, self.target.function_space()
        source = as_found(self.source, target, before := fd.Function(space))
        mass = projection_form(fd.TrialFunction(space), target)
        load = integrated_apart(projection_form(source, target), 0)
        problem = fd.LinearVariationalProblem(
            mass, load, target, self.bcs, form_compiler_parameters=self.options
        )
        copies = [] if source is self.source else [Combine.copy(before, target)]
        return [*copies, Solve(target, fd.LinearVariationalSolver(problem))]
