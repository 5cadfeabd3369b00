"""Place a program's fields in slots and its Constants in clocks, and find where they start."""

from collections.abc import Callable
from dataclasses import dataclass, field
from typing import Any

import firedrake as fd
import numpy as np
import ufl

from firedrake_roc.backend.arrays import owned, storage_of
from firedrake_roc.operations.advance import DenseOutput
from firedrake_roc.operations.combine import Combine
from firedrake_roc.operations.operation import variables_of
from firedrake_roc.operations.solve import EquationOperation
from firedrake_roc.program.conventions import Conventions
from firedrake_roc.program.loop import Loop
from firedrake_roc.program.program import Program
from firedrake_roc.script.initial import initial_problems
from firedrake_roc.script.layout import Layout, Slot, lay_out
from firedrake_roc.script.lowering import Lowering
from firedrake_roc.statement.expressions import among, once_each
from firedrake_roc.statement.problem import Problem


@dataclass(frozen=True, eq=False)
class Placement:
    """What the reduced model executes, and the slots and clocks that it acts on.

    Attributes
    ----------
    program
        Of operations that each have instructions.
    initial
        The problems that give slots their first values.
    clocks
        The Constants that the program assigns. With the parameters, they make up the *values*.
    own
        The clocks and fields that are ours, and that no line of the user's changes.
    start
        By storage, what a loop's slots and clocks hold before ``initial`` is applied.
    watched
        For each slot, whether its error counts: it does for all that the user's lines change.
    """

    program: Program
    layout: Layout
    initial: list[Problem] = field(default_factory=list)
    clocks: list = field(default_factory=list)
    own: list = field(default_factory=list)
    start: dict[int, np.ndarray] = field(default_factory=dict)
    watched: tuple[bool, ...] = (True,)


def steady_placement(program: Program, problem: Problem) -> Placement:
    """Return that of one solve, whose fields share a basis."""
    fields = range(len(problem.parts))
    layout = Layout([Slot(problem.parts, tuple(fields), 0)], [fields], problem.dofs)
    return Placement(program, layout)


@dataclass
class LoopPlacer:
    """Makes a loop's `Placement`.

    Attributes
    ----------
    problems
        By the identity of each operation that is an equation.
    parameters, outputs
        The parameters' coefficients, and the outputs' expressions.
    reads
        Returns the Constants and Functions in some expressions.
    """

    loop: Loop
    problems: dict[int, Problem]
    parameters: list
    outputs: list
    reads: Callable[[list], list]
    conventions: Conventions

    def _varies(self, item: Any) -> bool:
        return among(item, self.parameters) or storage_of(item) in self.loop.start

    def _is_left_out(self, operation: Any) -> bool:
        if self.conventions.keeps_dense_output or not isinstance(operation, DenseOutput):
            return False
        read = [item for each in self.loop.primitives.operations for item in each.reads]
        return {*operation.variables[1]}.isdisjoint(variables_of(read + self.reads(self.outputs)))

    def _lowered(self, operation: Any, lowering: Lowering) -> list:
        if not isinstance(operation, EquationOperation):
            return [] if self._is_left_out(operation) else lowering.lowered(operation)
        if (problem := self.problems[operation.identity]).previous is None:
            return [operation]
        return [Combine.copy(problem.previous, problem.u), operation]

    def _layout(self, program: Program, outputs: list) -> Layout:
        problems = self.problems.values()
        sharing = [operation.basis_sharing for operation in program.operations]
        parts = [part for problem in problems for part in problem.parts]
        parts += [part for each in sharing for fields in each for part in fields]
        changing = set(map(storage_of, parts))
        # A mixed Function that is read whole is state as a whole, even if only a part changes.
        forms = [expression for problem in problems for expression in problem.expressions]
        read = [f.subfunctions for f in self.reads(forms + outputs) if isinstance(f, fd.Function)]
        parts += [p for whole in read if changing & set(map(storage_of, whole)) for p in whole]
        return lay_out(parts, sharing)

    def _start(self, parts: list, clocks: list) -> dict[int, np.ndarray]:
        others = (item for item in parts + clocks if storage_of(item) not in self.loop.start)
        start = self.loop.start | {storage_of(item): owned(item).copy() for item in others}
        stages = set(self.loop.hidden) & set(map(storage_of, parts))
        blank = set() if self.conventions.starts_stages_as_held else stages
        for problem in (each for each in self.problems.values() if each.previous is not None):
            for part, copy in zip(problem.parts, problem.previous.subfunctions):
                start[storage_of(copy)] = start[storage_of(part)]
                blank.discard(storage_of(part))  # a single Newton step depends on its start
        return start | {key: np.zeros_like(start[key]) for key in blank}

    def _as_float(self, value: Any) -> Any:
        """Return an initial value as a float, if it is one number that is no parameter."""
        if not isinstance(value, ufl.classes.ConstantValue) or value.ufl_shape:
            return value
        if not isinstance(value, fd.Constant):
            return float(value)
        held = self.loop.start.get(storage_of(value), owned(value))
        return value if among(value, self.parameters) else held.item()

    def placement(self, rewrite: Callable[[Any], Any]) -> Placement:
        """Return the placement. `rewrite` normalises an expression."""
        loop = self.loop
        lowering = Lowering(loop.primitives, [each.target for each in loop.initial], self._varies)
        program = loop.primitives.rewritten(lambda operation: self._lowered(operation, lowering))
        clocks = once_each(each.target for each in program.operations if each.sets_clock)
        layout = self._layout(program, [])
        if len(layout.slots) < self.conventions.least_slots:
            layout = self._layout(program, self.outputs)
        parts, shown = layout.parts, loop.start.keys() - loop.hidden.keys()
        start = self._start(parts, clocks)
        items = [(each.target, self._as_float(each.value)) for each in loop.initial]
        ours = (each for each in program.operations + loop.primitives.operations if each.is_ours)
        return Placement(
            program=program,
            layout=layout,
            initial=initial_problems(items, layout, start, rewrite),
            clocks=clocks,
            own=once_each(lowering.own + [item for each in ours for item in each.writes]),
            start=start,
            watched=tuple(storage_of(part) in shown for part in parts),
        )
