"""One variational problem in normal form: integrals, assembled loads, and conditions."""

from collections.abc import Callable, Sequence
from dataclasses import dataclass, field
from functools import cached_property
from typing import Any

import firedrake as fd
import numpy as np

from firedrake_roc.backend.conditions import as_values
from firedrake_roc.backend.dofs import Dofs
from firedrake_roc.backend.forms import assembler


@dataclass(frozen=True, eq=False)
class Condition:
    """Rows that equal a given value: those of a DirichletBC, or all of an initial state."""

    field: int
    component: tuple[int, ...]  # as for Function.sub
    rows: np.ndarray  # a mask over the problem's owned rows
    value: Any  # an expression, or a float for every degree of freedom
    name: str

    def space(self, parts: Sequence[fd.Function]) -> Any:
        """Return the space of the field, or of its component."""
        space = parts[self.field].function_space()
        return space.sub(*self.component) if self.component else space

    def applied(self, parts: Sequence[fd.Function], dofs: Dofs, value: Any) -> np.ndarray:
        """Return a vector that has a value's degrees of freedom at the condition's rows."""
        vector, width = np.zeros(dofs.size), dofs.fields[self.field].block_size
        nodes = vector[dofs.slices[self.field]].reshape(-1, width)
        values = as_values(self.space(parts), value)
        nodes[:] = values.reshape(-1, 1 if self.component else width)[: len(nodes)]
        return vector


@dataclass(eq=False)
class Problem:
    """Equations for some fields. Rows under a condition are u - g, and the rest are the form's.

    Attributes
    ----------
    parts, dofs
        The fields that are solved for, and the layout of the rows.
    u, solver
        The user's. An initial state and an interpolation have neither, and an integral no solver.
    form
        The residual's integrals, on the user's unrestricted space.
    loads
        The residual's other parts, as pairs of a weight and a Cofunction or what assembles to one.
    previous
        Where the result depends on the u that the solver finds, a Function that holds that u.
    held
        The rows at which a DirichletBC keeps the values that u has.
    """

    parts: tuple[fd.Function, ...]
    dofs: Dofs
    conditions: list[Condition]
    u: Any = None
    solver: Any = None
    form: Any = None
    loads: list = field(default_factory=list)
    compiler_parameters: dict = field(default_factory=dict)
    previous: Any = None
    held: np.ndarray | None = None

    @property
    def expressions(self) -> list:
        """All that defines the problem."""
        values = [condition.value for condition in self.conditions]
        forms = [] if self.form is None else [self.form]
        return [*forms, *values, *(w for w, _ in self.loads), *(load for _, load in self.loads)]

    @property
    def is_integral(self) -> bool:
        """Whether its one unknown is an assembled number."""
        return self.solver is None and self.form is not None

    @cached_property
    def _assemble(self) -> Callable:
        assemble = assembler(self.form, self.compiler_parameters)
        tensor = fd.Cofunction(self.u.function_space().dual())
        return lambda: assemble(tensor=tensor)

    def integrals(self) -> np.ndarray:
        """Return the form, assembled at the present values."""
        return np.zeros(self.dofs.size) if self.form is None else self.dofs.read(self._assemble())
