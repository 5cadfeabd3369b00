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
from firedrake_roc.backend.solvers import problem_of
from firedrake_roc.online.data import phase_of
from firedrake_roc.ranges.space import ParameterSpace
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
from firedrake_roc.statement.given import Given
from firedrake_roc.statement.lines import (
    Assignment,
    Combine,
    Interpolation,
    Line,
    SetClock,
    Solve,
    mesh_of,
    read_by,
    summed_fields,
)
from firedrake_roc.statement.outputs import read_outputs
from firedrake_roc.statement.problem import Problem
from firedrake_roc.statement.program import LoopReader, Program, steady_program
from firedrake_roc.statement.reading import read_interpolation, read_problem
from firedrake_roc.statement.refusals import refuse

# With inputs, a truth run is so many times as long as the user's loop: short runs from rest miss
# the slow states that a run without end reaches.
_LONGER = 4


def _unknown_of(line: Solve | Interpolation) -> fd.Function:
    return problem_of(line.solver).u if isinstance(line, Solve) else line.target


class Script:
    """The problems, lines, parameters and outputs, as they are when this is made.

    Parameters
    ----------
    given, warn
        What the user passed, and whether to warn of what looks like a slip.
    earlier_slots
        The number of slots of a model that was first saved in format version 1 or 2, if one is to
        be loaded. The script is then laid out as it was for that model: see docs/file-format.md.

    Attributes
    ----------
    problems, layout, first, lines, bounds, origins, clocks, own, start, watched
        Those of its `Program`.
    space, parameters
        The box and the coefficients of the parameters, with those of the `inputs` last.
    steps
        The length of a truth run.
    result
        The last Function that is solved for or assigned.
    """

    def __init__(self, given: Given, warn: bool = False, earlier_slots: int = 0) -> None:
        self.loop, self.shape, self.earlier_slots = given.loop, given.shape, earlier_slots
        self.space = ParameterSpace.of(given.parameters, given.inputs)
        self.held_inputs = given.held_inputs
        self.steps = given.loop.steps if given.loop else 0
        self.steps *= _LONGER if given.inputs and given.loop and not given.loop.table else 1
        self.inputs = [each.coefficient for each in given.inputs.values()]
        self.parameters = [each.coefficient for each in given.parameters.values()] + self.inputs
        self._parameter_ids = set(map(id, self.parameters))
        self.simulation, lines = given.simulation, once_each(given.lines)
        equations = [line for line in lines if isinstance(line, (Solve, Interpolation))]
        unknowns = [_unknown_of(line) for line in equations]
        self.result = self.loop.functions[-1] if self.loop else unknowns[0]
        self.mesh = mesh_of(lines)
        self.comm, self.derived = self.mesh.comm, Derived(self.mesh)
        keep_alive(self.comm)
        if any(u.function_space()[0].mesh() is not self.mesh for u in unknowns):
            raise refuse("solvers on more than one mesh", "Solve on one mesh.")
        uniform = self.parameters + [c.target for c in lines if isinstance(c, SetClock)]
        self._wholes = [u for u, line in zip(unknowns, equations) if isinstance(line, Solve)]
        self._wholes += once_each(self.loop.functions) if self.loop else ()
        self._wholes += [c for c in uniform if isinstance(c, fd.Function)]
        self._summed = summed_fields(lines) + [p for u in unknowns for p in u.subfunctions]
        with stop_annotating(), self._at_rest():
            problems = self._problems(equations)
            self.outputs = read_outputs(given.outputs, self.mesh, self._rewrite, warn)
            program = self._program(problems)
            self.problems, self.layout, self.first = program.problems, program.layout, program.first
            self.lines, self.bounds, self.origins = program.lines, program.bounds, program.origins
            self.clocks, self.own, self.start = program.clocks, program.own, program.start
            self.watched = program.watched
            self._separate_fixed_fields()
        self.dofs = self.layout.dofs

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

    def _problems(self, equations: list) -> dict[Line, Problem]:
        """Return the problem of each line. Lines that call one solver share it."""
        found: dict[int, Problem] = {}
        for line in equations:
            if isinstance(line, Interpolation):
                found[id(line)] = read_interpolation(line, self._rewrite)
            elif id(line.solver) not in found:
                rewrite = partial(self._rewrite, u=_unknown_of(line))
                found[id(line.solver)] = read_problem(line.solver, rewrite, bool(self.loop))
        return {line: found[id(getattr(line, "solver", line))] for line in equations}

    def _program(self, problems: dict[Line, Problem]) -> Program:
        if not self.loop:
            return steady_program(*problems.values())
        outputs = [output.expression for output in self.outputs.values()]
        return LoopReader(
            self.loop, problems, self.parameters, outputs, self._reads, self.earlier_slots
        ).program(self._rewrite)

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
        for line in dict.fromkeys(self.lines):
            found += [] if isinstance(line, int) else read_by(line)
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
        """`equation_data`, what the outputs depend on, and Constants that were read as numbers."""
        numbers = [item for array in self.arrays for item in array.data]
        numbers += [value for _, value in self.loop.initial] if self.loop else []
        numbers += self.simulation.roles.sources if self.simulation else []
        return self._data(self._expressions + numbers)

    @cached_property
    def arrays(self) -> list[GivenArray]:
        """The user's tables, lists and points."""
        found = [entry.array for entry in self.loop.entries] if self.loop else []
        return [array for array in found + [o.point for o in self.outputs.values()] if array]

    @cached_property
    def served(self) -> np.ndarray:
        """For each part, the one that measures it: itself, unless it is a stage."""
        hidden = self.loop.hidden if self.loop else {}
        return np.array(
            [self.layout.index(hidden.get(storage_of(p), p)) for p in self.layout.parts]
        )

    @cached_property
    def repeated_lines(self) -> list[int | Assignment]:
        """Those of the pass that repeats. Without steps there are none."""
        return [self.lines[k] for k in phase_of(self.bounds, self.steps)] if self.steps else []

    def slots_read(self, expressions: list) -> set[int]:
        """Return the slots that some forms or expressions read."""
        held = filter(self.layout.holds, self._reads(expressions))
        return set(self.layout.slots_of(part for item in held for part in item.subfunctions))

    def slots_written(self, line: int | Assignment) -> tuple[int, ...]:
        """Return the slots that a line changes."""
        if isinstance(line, int):
            return self.layout.slots_of(self.problems[line].parts)
        return self.layout.slots_of(line.target) if isinstance(line, Combine) else ()

    def label_of(self, part: Any) -> str:
        """Name a clock, or the Function of the user's that a field belongs to."""
        targets = (entry.target for entry in self.loop.entries) if self.loop else ()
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
        if self.simulation:
            return self.simulation.state_function(function)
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
        items += self.simulation.written if self.simulation else ()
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
