"""The user's script in normal form. A steady problem is a loop of one line and no steps."""

from collections.abc import Iterator, Mapping
from contextlib import contextmanager
from dataclasses import dataclass
from functools import cached_property
from typing import Any

import firedrake as fd
import numpy as np
from pyadjoint import stop_annotating
from ufl import as_ufl

from firedrake_roc.backend.arrays import owned, storage_of, whole_storage_of, writable
from firedrake_roc.backend.parallel import keep_alive
from firedrake_roc.backend.solvers import problem_of
from firedrake_roc.parameters import Parameter
from firedrake_roc.ranges.space import ParameterSpace
from firedrake_roc.statement.derived import Derived
from firedrake_roc.statement.expressions import among, label, once_each, without_views
from firedrake_roc.statement.flow import watched_slots
from firedrake_roc.statement.initial import initial_problems
from firedrake_roc.statement.layout import Layout, Slot, lay_out
from firedrake_roc.statement.lines import Combine, Line, SetClock, Solve
from firedrake_roc.statement.loop import Loop
from firedrake_roc.statement.outputs import read_outputs
from firedrake_roc.statement.problem import read_problem
from firedrake_roc.statement.refusals import refuse
from firedrake_roc.statement.shape import Shape


@dataclass(frozen=True)
class Given:
    """What a reducer was given, with a solver in place of each problem."""

    lines: tuple[Line, ...]
    loop: Loop | None
    parameters: Mapping[str, Parameter]
    outputs: Any
    shape: Shape | None


class Script:
    """The problems, lines, parameters and outputs, as they are when this is made.

    Attributes
    ----------
    problems
        Those of a loop's initial state, `first` in number, and then one for each solver.
    lines
        One pass, with the number of a problem in place of each solve.
    clocks
        The Constants that a loop assigns. With the parameters, they make up the *values*.
    result
        The last Function that is solved for or assigned.
    """

    def __init__(self, given: Given, warn: bool = False) -> None:
        self.loop, self.shape = given.loop, given.shape
        self.space, self.steps = (
            ParameterSpace.of(given.parameters),
            given.loop.steps if given.loop else 0,
        )
        self.parameters = [parameter.coefficient for parameter in given.parameters.values()]
        self.clocks = once_each(line.target for line in given.lines if isinstance(line, SetClock))
        solvers = once_each(line.solver for line in given.lines if isinstance(line, Solve))
        unknowns = [problem_of(solver).u for solver in solvers]
        self.result = self.loop.functions[-1] if self.loop else unknowns[0]
        self.mesh = unknowns[0].function_space()[0].mesh()
        self.comm, self.derived = self.mesh.comm, Derived(self.mesh)
        keep_alive(self.comm)
        if any(u.function_space()[0].mesh() is not self.mesh for u in unknowns):
            raise refuse("solvers on more than one mesh", "Solve on one mesh.")
        uniform = [c for c in self.parameters + self.clocks if isinstance(c, fd.Function)]
        self._wholes = [*unknowns, *(self.loop.functions if self.loop else ()), *uniform]
        with stop_annotating(), self._at_rest():
            self.problems = [read_problem(s, self._rewrite, bool(self.loop)) for s in solvers]
            self.outputs = read_outputs(given.outputs, self.mesh, self._rewrite, warn)
            self.first, self.lines = 0, self._numbered(given.lines, solvers)
            self.layout = self._lay_out()
            if self.loop:
                initial = initial_problems(self.loop, self.layout, self._rewrite)
                self.first, self.problems = len(initial), initial + self.problems
                self.lines = [n + self.first if isinstance(n, int) else n for n in self.lines]
        self.dofs = self.layout.dofs
        self.watched = watched_slots(self) if self.loop else (True,)
        self._check(solvers)

    @contextmanager
    def _at_rest(self) -> Iterator[None]:
        if not self.shape:
            yield
            return
        before = owned(self.mesh.coordinates).copy()
        try:
            self.shape.rest()
            self.shape.inverted_cells  # noqa: B018
            yield
        finally:
            writable(self.mesh.coordinates)[:] = before

    def _rewrite(self, expression: Any) -> Any:
        return self.derived.named(expression, lambda named: without_views(named, self._wholes))

    def _numbered(self, lines: tuple[Line, ...], solvers: list) -> list[int | Combine | SetClock]:
        numbered: list[int | Combine | SetClock] = []
        for line in lines:
            if not isinstance(line, Solve):
                numbered.append(line)
                continue
            number = next(k for k, solver in enumerate(solvers) if solver is line.solver)
            problem = self.problems[number]
            if self.loop and problem.previous is not None:
                numbered.append(
                    Combine(problem.previous.subfunctions, ((as_ufl(1), problem.parts),))
                )
            numbered.append(number)
        return numbered

    def _lay_out(self) -> Layout:
        if not self.loop:
            parts, dofs = self.problems[0].parts, self.problems[0].dofs
            fields = range(len(parts))
            return Layout([Slot(parts, tuple(fields), 0)], [fields], dofs)
        solved = [problem.parts for problem in self.problems]
        sums = [line for line in self.lines if isinstance(line, Combine)]
        others = [parts for line in sums for parts in (line.target, *(p for _, p in line.terms))]
        changing = {storage_of(part) for parts in solved + others for part in parts}
        # A mixed Function that is read whole is state as a whole, even if only a part changes.
        read = [
            f.subfunctions for f in self._reads(self._expressions) if isinstance(f, fd.Function)
        ]
        others += [parts for parts in read if changing & set(map(storage_of, parts))]
        return lay_out((part for parts in solved + others for part in parts), sums)

    @property
    def _expressions(self) -> list:
        return self._defining + [output.expression for output in self.outputs.values()]

    @property
    def _defining(self) -> list:
        found = [expression for problem in self.problems for expression in problem.expressions]
        for line in self.lines:
            if isinstance(line, Combine):
                found += [item for weight, parts in line.terms for item in (weight, *parts)]
            elif isinstance(line, SetClock) and not isinstance(line.value, np.ndarray):
                found.append(line.value)
        return found + ([self.shape.expression] if self.shape else [])

    def _reads(self, expressions: list) -> list:
        return once_each(item for e in expressions for item in self.derived.data_of(e))

    def _data(self, expressions: list) -> list:
        own = [self.mesh.coordinates] if self.shape else []
        found = self._reads(expressions)
        return [
            item
            for item in found
            if not (self.layout.holds(item) or among(item, own + self.clocks))
        ]

    @cached_property
    def equation_data(self) -> list:
        """The Constants and Functions that the solution depends on, parameters included."""
        return self._data(self._defining)

    @cached_property
    def data(self) -> list:
        """`equation_data`, and what the outputs depend on besides."""
        return self._data(self._expressions)

    def is_parameter(self, item: Any) -> bool:
        """Return whether a Constant or Function is a declared parameter."""
        return among(item, self.parameters)

    def is_symbol(self, item: Any) -> bool:
        """Return whether a terminal is a parameter or a clock."""
        return among(item, self.parameters + self.clocks)

    def _check(self, solvers: list) -> None:
        for name, coefficient in zip(self.space.names, self.parameters):
            if among(coefficient, self.clocks) or self.layout.holds(coefficient):
                raise ValueError(
                    f"The parameter {name!r} is assigned or solved for. Give the loop a Constant "
                    "of its own, and assign it an expression of the parameter."
                )
            if not among(coefficient, self.data):
                raise ValueError(
                    f"The parameter {name!r} appears nowhere in the form, the boundary conditions "
                    "or the outputs. Its value was probably frozen by interpolate(), project(), "
                    "float() or Constant(2 * mu). Use the expression itself in their place."
                )
        for item in self.derived.data_of(self.shape.expression) if self.shape else ():
            if self.layout.holds(item) or among(item, self.clocks):
                raise refuse(f"coordinates that move with {label(item)}", "Keep the shape fixed.")
        for solver in solvers if self.shape else ():
            self.shape.check_solver(solver)  # type: ignore[union-attr]

    def present_values(self) -> np.ndarray:
        """Return the values that the parameters and then the clocks hold now."""
        return np.concatenate([owned(c).ravel() for c in self.parameters + self.clocks])

    def present_parameters(self) -> np.ndarray:
        """Return the values that the parameters hold now."""
        return self.present_values()[: self.space.dimension]

    def starting_values(self, mu: np.ndarray) -> np.ndarray:
        """Return the parameters, and then the clocks as a run finds them."""
        start = self.loop.start if self.loop else {}
        return np.concatenate([mu, *(start[storage_of(clock)].ravel() for clock in self.clocks)])

    def assign(self, values: np.ndarray) -> None:
        """Set the parameters, and the clocks if they are given. The mesh follows. Not taped."""
        for coefficient in self.parameters + self.clocks:
            if len(values):
                target = writable(coefficient)
                target.flat[:], values = values[: target.size], values[target.size :]
        if self.shape:
            with stop_annotating():
                self.shape.move()

    def check_shape(self, mu: np.ndarray) -> None:
        """Raise if the shape at a parameter inverts a cell. It changes nothing."""
        if self.shape:
            with self.borrowed():
                self.assign(mu)
                self.shape.check(self.space.describe(mu))

    def step_number(self, step: int) -> int:
        """Return a step counted from the start."""
        if not -self.steps - 1 <= step <= self.steps:
            what = (
                f"The loop has the steps 0 to {self.steps}"
                if self.steps
                else "A steady problem has no steps"
            )
            raise ValueError(f"{what}, so there is no step {step}.")
        return step % (self.steps + 1)

    def state_function(self, function: Any) -> fd.Function:
        """Return a Function that the script solves for or assigns, by default the last."""
        if function is None:
            return self.result
        if not self.layout.holds(function) or any(
            storage_of(p) != whole_storage_of(p) for p in function.subfunctions
        ):
            raise ValueError(
                "function must be one that is solved for or assigned, or a field of one, "
                f"not {function!s:.60}."
            )
        return function

    def rest(self) -> None:
        """Put the mesh where the keys of its nodes are measured."""
        if self.shape:
            self.shape.rest()

    @contextmanager
    def borrowed(self) -> Iterator[None]:
        """Allow the script's state to be overwritten, off the tape, and restore it after."""
        items = [part for slot in self.layout.slots for part in slot.parts]
        items += self.parameters + self.clocks + [self.mesh.coordinates] * bool(self.shape)
        before = [owned(item).copy() for item in items]
        try:
            with stop_annotating():
                self.rest()
                yield
        finally:
            for item, values in zip(items, before):
                writable(item)[...] = values
