"""The arguments of a reducer, and the program that they stand for."""

from collections.abc import Mapping
from dataclasses import dataclass, replace
from typing import Any

import numpy as np
from pyadjoint import stop_annotating

from firedrake_roc.backend.arrays import owned, storage_of
from firedrake_roc.backend.solvers import problem_of
from firedrake_roc.operations.solve import EquationOperation, Solve
from firedrake_roc.plain.function import PlainFunction, as_parameters, takes_numbers
from firedrake_roc.plain.loop import PlainLoop
from firedrake_roc.program.conventions import PRESENT, Conventions
from firedrake_roc.program.loop import Loop
from firedrake_roc.program.program import Line, Program
from firedrake_roc.ranges.space import ParameterSpace
from firedrake_roc.recording.function import FunctionLoop, RecordedFunction, is_function
from firedrake_roc.script.cofunctions import without_cofunctions
from firedrake_roc.script.solvers import with_solvers
from firedrake_roc.statement.refusals import refuse
from firedrake_roc.statement.shape import Shape
from firedrake_roc.steering.checks import NewWay
from firedrake_roc.steering.function import SteeredFunction, read_function
from firedrake_roc.steering.loop import SteeredLoop


@dataclass(frozen=True)
class Source:
    """What a reducer was given to reduce, as one program.

    Attributes
    ----------
    primitives, outputs
        The program's primitive operations, and the outputs on the same Functions.
    loop
        Unless it is one steady solve.
    function
        If it was recorded, and is more than one steady solve.
    plain
        If it is a function of plain numbers.
    """

    primitives: Program
    outputs: Any
    loop: Loop | None = None
    function: FunctionLoop | None = None
    plain: PlainLoop | None = None

    @property
    def mesh(self) -> Any:
        """That of the first field that is solved for or interpolated into."""
        equations = (o for o in self.primitives.operations if isinstance(o, EquationOperation))
        return next(equations).writes[0].function_space().mesh()


def _check_plain(problem: Any, **others: Any) -> None:
    """Raise unless ranges of plain numbers come with a function, and with nothing else."""
    if not is_function(problem):
        raise TypeError(
            "Ranges of plain numbers are for a function that takes them by keyword. For any "
            "other, parameters must map names to Parameters, such as {'V': Parameter(V, 0, 5)}."
        )
    for name in (name for name, given in others.items() if given is not None):
        raise TypeError(
            f"{name}= is not for a function of plain numbers, which shapes its own mesh, sets up "
            "its own solvers, and returns its results."
        )


class Given:
    """What a reducer was given. A function is recorded when this is made.

    The arguments are those of `ROCReducer`, with a `Loop` in place of a `TimeLoop`.

    Attributes
    ----------
    held_inputs
        The inputs' values at step 0: those that they held when the loop was made.
    """

    def __init__(
        self,
        problem: Any,
        parameters: Any,
        outputs: Any,
        inputs: Any,
        coordinates: Any,
        solver_options: Mapping[str, Any],
    ) -> None:
        if is_plain := takes_numbers(parameters, inputs):
            _check_plain(problem, outputs=outputs, coordinates=coordinates, **solver_options)
            parameters, inputs = as_parameters(parameters), as_parameters(inputs or {})
        ParameterSpace.of(parameters, inputs)  # checks them
        self.parameters, self.outputs, self.inputs = (
            parameters,
            outputs,
            (inputs := dict(inputs or {})),
        )
        self._problem, self._options = problem, solver_options
        with stop_annotating():
            if is_plain:
                self._problem = read_function(problem, parameters, inputs)
                self.outputs = self._problem.results[0].shapes
            elif is_function(problem):
                self._problem = RecordedFunction(problem, parameters, inputs, outputs, coordinates)
            self._source = self._read(PRESENT)
        self.shape = None if coordinates is None else Shape(self._source.mesh, coordinates)
        self.shape = self._problem.shape if is_plain else self.shape
        self.held_inputs = self._held_inputs(self._source.loop) if inputs else ()

    def _ready(self, loop: Loop) -> Loop:
        """Return a loop with a solver for each problem, and with no Cofunction that changes."""
        program = with_solvers(loop.program, self._options)
        primitives = without_cofunctions(program.expanded(), set(loop.start))
        return replace(loop, program=program).with_primitives(primitives)

    def _read_plain(self, function: PlainFunction, conventions: Conventions) -> Source:
        plain: PlainLoop
        if isinstance(function, SteeredFunction):
            ways, limit = conventions.ways, conventions.run_length or 0
            plain = SteeredLoop(function.with_ways(list(ways), limit) if ways else function)
        elif not (plain := PlainLoop(function, conventions)).has_settled:
            function.take_entries(holds_all=True)
            plain = PlainLoop(function, conventions)
        if plain.only_solve:
            line = Line(plain.steady_solve, plain.only_solve.place)
            return Source(with_solvers(Program(((line,),)), {}), plain.outputs, plain=plain)
        loop = self._ready(plain.loop)
        return Source(loop.primitives, plain.outputs, loop, plain, plain)

    def _read(self, conventions: Conventions) -> Source:
        if isinstance(self._problem, PlainFunction):
            return self._read_plain(self._problem, conventions)
        if isinstance(self._problem, RecordedFunction):
            function = FunctionLoop(self._problem, conventions)
            loop = self._ready(function.loop)
            return Source(loop.primitives, function.outputs, loop, function)
        if isinstance(self._problem, Loop):
            loop = self._ready(self._problem)
            return Source(loop.primitives, self.outputs, loop)
        line = Line(Solve(problem_of(self._problem).u, self._problem))
        return Source(with_solvers(Program(((line,),)), self._options), self.outputs)

    def learn(self, function: Any, way: NewWay) -> None:
        """Go on with a steered function that has learnt a new way."""
        known = len(function.witnesses)
        with stop_annotating():
            self._problem = function.learnt(way.witness, way.refusal).confirmed(known)
            self._source = self._read(PRESENT)

    def source(self, conventions: Conventions) -> Source:
        """Return the program. Only a function's depends on the conventions."""
        if conventions is PRESENT or not self._source.function:
            return self._source
        with stop_annotating():
            return self._read(conventions)

    def _held_inputs(self, loop: Loop | None) -> tuple[float, ...]:
        plain = self._source.plain
        if not (loop and loop.steps) or (plain and plain.recorded.hidden_steps):
            raise refuse("inputs of a steady problem, which has no passes", "Make them parameters.")
        items = [each.coefficient for each in self.inputs.values()]
        held = [loop.held.get(storage_of(item), owned(item)).ravel() for item in items]
        return tuple(np.hstack(held).tolist())
