"""The user's script in normal form. A steady problem is a loop of one line and no steps."""

from collections.abc import Iterator
from contextlib import contextmanager
from dataclasses import replace
from functools import cached_property, partial
from typing import Any

import firedrake as fd
import numpy as np
from pyadjoint import stop_annotating

from firedrake_roc.backend.arrays import owned, storage_of, whole_storage_of, writable
from firedrake_roc.backend.parallel import keep_alive
from firedrake_roc.operations.integrate import IntegralEquation
from firedrake_roc.operations.solve import EquationOperation, Solve
from firedrake_roc.program.conventions import Conventions
from firedrake_roc.program.program import Line
from firedrake_roc.ranges.space import ParameterSpace
from firedrake_roc.script.continuing import ending
from firedrake_roc.script.given import Given
from firedrake_roc.script.placement import LoopPlacer, Placement, steady_placement
from firedrake_roc.statement.arrays import GivenArray
from firedrake_roc.statement.derived import Derived
from firedrake_roc.statement.expressions import (
    among,
    by_parts,
    label,
    on_unknown,
    once_each,
    without_views,
)
from firedrake_roc.statement.outputs import read_outputs
from firedrake_roc.statement.problem import Problem
from firedrake_roc.statement.refusals import blaming, refuse

# With inputs, a truth run is so many times as long as the user's loop: short runs from rest miss
# the slow states that a run without end reaches.
_LONGER = 4


class Script:
    """The problems, program, parameters and outputs, as they are when this is made.

    Parameters
    ----------
    given, warn
        What the user passed, and whether to warn of what looks like a slip.
    conventions, held_inputs
        How it is laid out, and the inputs' values at step 0.

    Attributes
    ----------
    loop, function, plain
        Those of its `Source`.
    program, layout, clocks, own, start, watched
        Those of its `Placement`.
    problems
        Those of a loop's initial state, `first` in number, and then one for each equation.
    space, parameters
        The box and the coefficients of the parameters, with those of the `inputs` last.
    steps
        The length of a truth run.
    result
        The last Function that is solved for or assigned.
    """

    def __init__(
        self, given: Given, warn: bool, conventions: Conventions, held_inputs: tuple[float, ...]
    ) -> None:
        source, self.shape, self.conventions = given.source(conventions), given.shape, conventions
        self.loop, self.function, self.held_inputs = source.loop, source.function, held_inputs
        self.plain = source.plain
        self.space = ParameterSpace.of(given.parameters, given.inputs)
        self.inputs = [each.coefficient for each in given.inputs.values()]
        self.parameters = [each.coefficient for each in given.parameters.values()] + self.inputs
        self._parameter_ids = set(map(id, self.parameters))
        self.steps = self._run_length()
        self.mesh = source.mesh
        self.comm, self.derived = self.mesh.comm, Derived(self.mesh)
        keep_alive(self.comm)

        operations = source.primitives.operations
        functions = self.loop.functions if self.loop else [operations[0].target]
        self.result = functions[-1]
        uniform = self.parameters + [each.target for each in operations if each.sets_clock]
        self._wholes = [each.target for each in operations if isinstance(each, Solve)]
        self._wholes += once_each(functions) + [c for c in uniform if isinstance(c, fd.Function)]
        self._summed = [f for each in operations for fields in each.basis_sharing for f in fields]
        self._summed += [
            f for o in operations if isinstance(o, EquationOperation) for f in o.writes
        ]
        with stop_annotating(), self._at_rest():
            problems = self._problems(source.primitives.lines)
            self.outputs = read_outputs(source.outputs, self.mesh, self._rewrite, warn)
            if self.loop:
                measured = [output.expression for output in self.outputs.values()]
                placer = LoopPlacer(
                    self.loop, problems, self.parameters, measured, self.reads, conventions
                )
                self._adopt(placer.placement(self._rewrite), problems)
            else:
                self._adopt(steady_placement(source.primitives, *problems.values()), problems)
            self._separate_fixed_fields()

    def _run_length(self) -> int:
        if not self.loop:
            return 0
        steps = self.loop.steps
        is_longer = (
            self.inputs
            and not self.loop.program.most_visits
            and not ending(self.loop)
            and self.conventions.run_length != steps
        )
        return steps * _LONGER if is_longer else steps

    @property
    def hidden_steps(self) -> int:
        """The `steps`, if they are those of a function that never yields."""
        return self.plain.recorded.hidden_steps if self.plain else 0

    def _adopt(self, placement: Placement, problems: dict[int, Problem]) -> None:
        self.program, self.layout, self.dofs = (
            placement.program,
            placement.layout,
            placement.layout.dofs,
        )
        self.clocks, self.own, self.start = placement.clocks, placement.own, placement.start
        self.watched, self.first = placement.watched, len(placement.initial)
        self.problems = placement.initial + list(problems.values())
        self._numbers = {identity: k for k, identity in enumerate(problems, self.first)}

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

    def _rewrite(self, expression: Any, u: fd.Function | None = None) -> Any:
        def plain(named: Any) -> Any:
            if u is None:
                return without_views(named, self._wholes, self._summed)
            return without_views(on_unknown(named, u), [u, *self._wholes], self._summed)

        return self.derived.named(expression, plain)

    def _problems(self, lines: list[Line]) -> dict[int, Problem]:
        """Return the problem of each equation, by its identity. Those of integrals come first."""
        equations = [line for line in lines if isinstance(line.operation, EquationOperation)]
        equations.sort(key=lambda line: not isinstance(line.operation, IntegralEquation))
        found: dict[int, Problem] = {}
        for line in (line for line in equations if line.operation.identity not in found):
            operation = line.operation
            u = operation.target if isinstance(operation, Solve) else None
            with blaming(line.place):
                if operation.writes[0].function_space().mesh() is not self.mesh:
                    raise refuse("solvers on more than one mesh", "Solve on one mesh.")
                rewrite = partial(self._rewrite, u=u)
                found[operation.identity] = operation.problem(rewrite, bool(self.loop))
        return found

    def _separate_fixed_fields(self) -> None:
        """Take apart the mixed Functions of which only some fields have slots.

        So the slots do not depend on the outputs, and a file serves a script with other ones.
        """

        def apart(f: fd.Function) -> list[bool]:
            held = [self.layout.holds(part) for part in f.subfunctions]
            changes = any(held) or any(storage_of(part) in self.start for part in f.subfunctions)
            return [changes and not all(held)] * len(held)

        def separated(expression: Any) -> Any:
            new = by_parts(expression, apart)
            return expression if new is expression else without_views(new, self._wholes)

        for name, output in self.outputs.items():
            self.outputs[name] = replace(output, expression=separated(output.expression))
        for function, source in self.derived.sources.items():
            self.derived.sources[function] = separated(source)
        for problem in () if self.loop else self.problems:
            problem.form = separated(problem.form)
            problem.conditions = [replace(c, value=separated(c.value)) for c in problem.conditions]

    @property
    def _expressions(self) -> list:
        return self._defining + [output.expression for output in self.outputs.values()]

    @property
    def _defining(self) -> list:
        found = [expression for problem in self.problems for expression in problem.expressions]
        for operation in self.program.operations:
            found += [] if isinstance(operation, EquationOperation) else operation.reads
        return found + ([self.shape.expression] if self.shape else [])

    def reads(self, expressions: list) -> list:
        """Return the Constants and Functions in some forms or expressions."""
        return once_each(item for e in expressions for item in self.derived.data_of(e))

    def _data(self, expressions: list) -> list:
        own = [self.mesh.coordinates] if self.shape else []
        found = self.reads(expressions)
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
        """`equation_data`, what the outputs depend on, and Constants that were read as numbers."""
        numbers = [item for array in self.arrays for item in array.data]
        numbers += [each.value for each in self.loop.initial] if self.loop else []
        if function := self.function or self.plain:
            numbers += function.recorded.liveness.sources
        return self._data(self._expressions + numbers)

    @cached_property
    def arrays(self) -> list[GivenArray]:
        """The user's tables, lists and points."""
        found = [each.array for each in self.loop.program.operations] if self.loop else []
        return [array for array in found + [o.point for o in self.outputs.values()] if array]

    @cached_property
    def served(self) -> np.ndarray:
        """For each part, the one that measures it: itself, unless it is a stage."""
        hidden = self.loop.hidden if self.loop else {}
        return np.array(
            [self.layout.index(hidden.get(storage_of(p), p)) for p in self.layout.parts]
        )

    def equation_of(self, line: Line) -> int | None:
        """Return the number of the problem that a line solves, if it solves any."""
        is_equation = isinstance(line.operation, EquationOperation)
        return self._numbers[line.operation.identity] if is_equation else None

    def slots_read(self, expressions: list) -> set[int]:
        """Return the slots that some forms or expressions read."""
        held = filter(self.layout.holds, self.reads(expressions))
        return set(self.layout.slots_of(part for item in held for part in item.subfunctions))

    def slots_written(self, line: Line) -> tuple[int, ...]:
        """Return the slots that a line changes."""
        return () if line.operation.sets_clock else self.layout.slots_of(line.operation.writes)

    def label_of(self, part: Any) -> str:
        """Name a clock, or the Function of the user's that a field belongs to."""
        targets = (o.target for o in self.loop.program.operations if o.writes) if self.loop else ()
        wholes = (f for f in targets if storage_of(part) in map(storage_of, f.subfunctions))
        return label(next(wholes, part))

    def is_parameter(self, item: Any) -> bool:
        """Return whether a Constant or Function is a declared parameter."""
        return id(item) in self._parameter_ids

    def is_symbol(self, item: Any) -> bool:
        """Return whether a terminal is a parameter or a clock."""
        return self.is_parameter(item) or among(item, self.clocks)

    def present_values(self) -> np.ndarray:
        """Return the values that the parameters and then the clocks hold now."""
        return np.concatenate([owned(c).ravel() for c in self.parameters + self.clocks])

    def present_parameters(self) -> np.ndarray:
        """Return the values that the parameters hold now."""
        return self.present_values()[: self.space.dimension]

    def starting_values(self, mu: np.ndarray) -> np.ndarray:
        """Return the parameters, and then the inputs and the clocks as a run finds them."""
        clocks = (self.start[storage_of(clock)].ravel() for clock in self.clocks)
        return np.concatenate([mu[: self.space.parameters.dimension], self.held_inputs, *clocks])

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

    def state_function(self, function: Any) -> fd.Function:
        """Return a Function that the script solves for or assigns, by default the last."""
        if self.plain:
            return self.plain.field(self.plain.field_name(function))
        if self.function:
            return self.function.recorded.state_function(function)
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
        items = list(self.layout.parts)
        items += self.loop.changed if self.loop else ()
        function = self.function or self.plain
        items += function.recorded.written if function else ()
        items += self.parameters + self.clocks + [self.mesh.coordinates] * bool(self.shape)
        items = list({storage_of(item): item for item in items}.values())
        before = [owned(item).copy() for item in items]
        try:
            with stop_annotating():
                self.rest()
                yield
        finally:
            for item, values in zip(items, before):
                writable(item)[...] = values
