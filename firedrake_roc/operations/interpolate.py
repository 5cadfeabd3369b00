"""Give a Function the nodal values of an expression: ``f.interpolate(e)``, ``bc.apply(f)``."""

from contextlib import suppress
from dataclasses import dataclass
from typing import Any

import firedrake as fd
import numpy as np
from ufl import classes
from ufl.algorithms import extract_type
from ufl.domain import extract_domains

from firedrake_roc.backend.arrays import writable
from firedrake_roc.backend.conditions import as_values, bc_target, bc_value, subset_mask
from firedrake_roc.backend.dofs import Dofs
from firedrake_roc.backend.views import whole_of
from firedrake_roc.operations.combine import Combine
from firedrake_roc.operations.evaluate import Evaluate
from firedrake_roc.operations.operation import Operation, Primitive
from firedrake_roc.operations.solve import EquationOperation, Rewrite
from firedrake_roc.statement.expressions import (
    by_field,
    data_of,
    is_uniform,
    label,
    on_unknown,
    reads,
    replaced,
)
from firedrake_roc.statement.problem import Condition, Problem
from firedrake_roc.statement.refusals import check_mesh, refuse
from firedrake_roc.statement.sums import weighted_fields


@dataclass(frozen=True, eq=False)
class SetNodes(EquationOperation):
    """An equation whose every row is under a condition: one field takes an expression's values.

    With a `component` or a `subset` of nodes, only some values do, and `before` gives the rest.
    """

    value: Any  # an expression that does not read the target, or a float
    component: int | None = None
    subset: Any = None
    before: Any = None

    name = "set_nodes"

    @property
    def reads(self) -> list:
        """What the value reads, and the field that gives the rest."""
        return data_of(self.value) + ([] if self.before is None else [self.before])

    @property
    def writes(self) -> tuple:
        """The one field."""
        return (self.target,)

    def run(self, step: int) -> None:
        """Apply each condition in turn."""
        problem, values = self.problem(lambda same: same, True), writable(self.target).reshape(-1)
        for condition in problem.conditions:
            applied = condition.applied(problem.parts, problem.dofs, condition.value)
            values[condition.rows] = applied[condition.rows]

    def _rows(self, dofs: Dofs) -> np.ndarray:
        width = self.target.function_space().block_size
        rows = np.ones((dofs.size // width, width), dtype=bool)
        if self.component is not None:
            rows &= np.arange(width) == self.component
        if self.subset is not None:
            rows &= subset_mask(self.subset, len(rows))[:, None]
        return rows.ravel()

    def problem(self, rewrite: Rewrite, in_loop: bool) -> Problem:
        """Return a problem of conditions alone."""
        space, name = (
            self.target.function_space(),
            f"what is interpolated into {label(self.target)}",
        )
        dofs, value = Dofs([space]), self.value
        if not isinstance(value, float):
            check_mesh(value, space.mesh(), name)
            value = rewrite(value)
            if extract_type(value, classes.BaseFormOperator):
                raise refuse(f"external operators in {name}", "Write it as a UFL expression.")
        component = () if self.component is None else (self.component,)
        conditions = [Condition(0, component, self._rows(dofs), value, name)]
        if self.before is not None:
            everywhere = np.ones(dofs.size, dtype=bool)
            conditions.insert(0, Condition(0, (), everywhere, rewrite(self.before), name))
        return Problem((self.target,), dofs, conditions)


def as_found(expression: Any, function: fd.Function, before: fd.Function) -> Any:
    """Return an expression that reads a copy in place of the Function that is being written."""
    if not reads(expression, function):
        return expression
    return replaced(on_unknown(expression, function), {function: before})


def setting_nodes(part: fd.Function, value: Any, subset: Any = None) -> list[Primitive]:
    """Return the operations that give a Function, or one component, an expression's values."""
    target, component = whole_of(part)
    before = fd.Function(target.function_space())
    is_partial = component is not None or subset is not None
    copies = [Combine.copy(before, target)] if is_partial or reads(value, target) else []
    value = as_found(value, target, before)
    if is_partial:
        return [*copies, SetNodes(target, value, component, subset, before)]
    return [*copies, *map(SetNodes, target.subfunctions, by_field(value, target))]


@dataclass(frozen=True, eq=False)
class Interpolate(Operation):
    """``assemble(interpolate(expression, V), tensor=target)``."""

    interpolation: Any

    name = "interpolate"
    is_costly = reads_the_mesh = True

    def run(self, step: int) -> None:
        """Interpolate."""
        fd.assemble(self.interpolation, tensor=self.target)

    def expand(self) -> list[Primitive]:
        """Return a sum where that is exact, since it costs nothing online, and else equations."""
        given, target = self.interpolation, self.target
        (value,), options = given.ufl_operands, given.options
        spaces = [
            (V.mesh(), V.ufl_element()) for V in (given.target_space, target.function_space())
        ]
        if set(extract_domains(value)) - {V.mesh() for V in target.function_space()}:
            raise ValueError("it involves more than one mesh. Work on one")
        if given.arguments()[1:] or spaces[0] != spaces[1]:
            raise ValueError("it interpolates into another space than its target's. Use that one")
        if options.subset is not None or options.access not in (None, fd.WRITE):
            raise ValueError(
                "its interpolation has a subset or an access. Use conditional() instead"
            )
        if is_uniform(target):
            return Evaluate(target, value).expand()
        with suppress(ValueError):
            terms, offsets = weighted_fields(target, value)
            if not offsets:
                return [Combine(target, terms)]
        return setting_nodes(target, value)


@dataclass(frozen=True, eq=False)
class ApplyCondition(Operation):
    """``bc.apply(target)``."""

    bc: fd.DirichletBC

    name = "apply"
    is_costly = reads_the_mesh = True

    @property
    def reads_target(self) -> bool:
        """True: the other nodes keep their values."""
        return True

    def run(self, step: int) -> None:
        """Apply the condition."""
        self.bc.apply(self.target)

    def expand(self) -> list[Primitive]:
        """Return an equation for the field that the condition is on."""
        return setting_nodes(bc_target(self.bc, self.target), bc_value(self.bc), self.bc.node_set)


@dataclass(frozen=True, eq=False)
class SetInitial(Operation):
    """An item of a `TimeLoop`'s ``initial``. `script/initial.py` compiles all of them as one."""

    value: Any

    name = "initial"

    def run(self, step: int) -> None:
        """Interpolate the value, or assign a number to every degree of freedom."""
        target, value = self.target, self.value
        if value.ufl_shape != target.ufl_shape or isinstance(value, classes.Zero):
            target.assign(value)
            return
        try:
            target.interpolate(value)
        except (NotImplementedError, IndexError):  # an element without it, or a component
            same = isinstance(value, fd.Function) and value.ufl_element() == target.ufl_element()
            pieces = value.subfunctions if same else by_field(value, target)
            found = [as_values(p.function_space(), e) for p, e in zip(target.subfunctions, pieces)]
            for part, values in zip(target.subfunctions, found):
                writable(part)[...] = values

    def expand(self) -> list[Primitive]:
        """Return none."""
        return []
