"""The program, the outputs and the formulas that a function of plain numbers stands for."""

from collections import deque
from dataclasses import replace
from functools import cached_property
from typing import Any

import firedrake as fd

from firedrake_roc.online.formulas import Formulas
from firedrake_roc.operations.integrate import Integrate
from firedrake_roc.operations.readings import Probe, Reduce, Return
from firedrake_roc.operations.solve import Solve
from firedrake_roc.outputs import PointValue
from firedrake_roc.plain import formulas
from firedrake_roc.plain.function import PlainFunction
from firedrake_roc.program.conventions import Conventions
from firedrake_roc.program.flow import Flow, Variable, lines_among
from firedrake_roc.recording.function import FunctionLoop, copy_fields
from firedrake_roc.recording.lines import Made, RecordedLine, family
from firedrake_roc.recording.sharing import Routine
from firedrake_roc.statement.outputs import NodalPeak, Uniform
from firedrake_roc.statement.quadrature import with_quadrature


def _as_output(operation: Any) -> Any:
    if isinstance(operation, Integrate):
        return with_quadrature(operation.form, operation.options)
    if isinstance(operation, Probe):
        return PointValue(operation.expression, operation.point)
    if isinstance(operation, Reduce):
        return NodalPeak(operation.source, operation.choice)
    return Uniform(operation.value)


class PlainLoop(FunctionLoop):
    """What the model of a function of plain numbers follows and reads. It is collective.

    Its `outputs` are the readings. The results are `formulas` of those.
    """

    recorded: PlainFunction

    def __init__(self, function: PlainFunction, conventions: Conventions) -> None:
        super().__init__(function, conventions)
        self._numbers: dict[Routine, int] = {}
        self._steps: list[list[int]] = []
        self._names: list[str] = []
        for line in sorted(function.liveness.readings, key=lambda line: line.number):
            if not isinstance(line.operation, Return):
                number = self._numbers.setdefault(self._routine(line), len(self._numbers))
                if number == len(self._names):
                    self._names.append(f"reading {number + 1}, in {line.place}")
                    self._steps.append([])
                self._steps[number].append(line.step)

    def _routine(self, line: RecordedLine) -> Routine:
        return self.folding.readings[line.number]

    def _reading_of(self, line: RecordedLine) -> int:
        return self._numbers[self._routine(line)]

    @cached_property
    def outputs(self) -> dict[str, Any]:
        """Each reading. Results of the parameters alone get one too, since a model needs a row."""
        found = {name: _as_output(each.operation) for name, each in zip(self._names, self._numbers)}
        return found or ({"nothing": Uniform(0)} if self.formulas else {})

    def steps_of(self, name: str) -> tuple[int, ...] | None:
        """Return the steps at which a reading is taken, or None for all."""
        steps = self._steps[self._names.index(name)]
        return (
            tuple(steps)
            if self.recorded.hidden_steps and len(steps) < self.recorded.hidden_steps
            else None
        )

    @cached_property
    def formulas(self) -> Formulas | None:
        """Those of the numbers among the results, if there are any."""
        function = self.recorded
        if not (last := function.results[-1]).entries:
            return None
        if len(function.results) == 1:
            return formulas.of_return(
                replace(last, entries=function.entries[0]), function.hidden_steps, self._reading_of
            )
        return formulas.of_yields(function.entries, last, self._reading_of)

    @property
    def has_settled(self) -> bool:
        """Whether the formulas of the last yields are the same, so that they serve for ever."""
        entries = self.recorded.entries
        return len(entries) < 3 or formulas.settles_at(entries, self._reading_of) < len(entries) - 1

    def field_name(self, function: Any) -> str:
        """Return the name of a Function among the results, by default the last."""
        names = list(self.recorded.results[-1].fields)
        if names and (function is None or (isinstance(function, str) and function in names)):
            return function or names[-1]
        known = f"one of {names}" if names else "of which there is none"
        raise ValueError(
            f"function must name a Function among the results, {known}, not {function!r:.60}."
        )

    def field(self, name: str, step: int = -1) -> fd.Function:
        """Return the double that holds a Function among the results, at a step."""
        results = self.recorded.results
        return self._routine(results[min(step, len(results) - 1)].fields[name]).operation.source  # type: ignore[attr-defined]

    def _shown(self) -> set[Variable]:
        """Return what is returned or solved for, and what the function makes only once."""
        liveness, lasting = self.recorded.liveness, self.allocation.lasting
        returns = (self._routine(n) for n in liveness.readings if isinstance(n.operation, Return))
        shown = {variable for routine in returns for variable in routine.operands[1].variables}
        made = {v for line in liveness.live for v in line.writes if isinstance(v, Made)}
        repeated = {family(variable) for variable in made if variable.step}
        for line in (line for line in liveness.live if not line.is_ours):
            for variable in line.writes:
                if line.is_solve or family(variable) not in repeated:
                    shown.add(lasting(variable, line.step))
        return shown

    @cached_property
    def only_solve(self) -> RecordedLine | None:
        """The one solve that all results are taken from, if no other line bears on those."""
        liveness = self.recorded.liveness
        if liveness.record.steps or not all(
            each.is_direct for each in self.folding.readings.values()
        ):
            return None
        flow = Flow(liveness.kept)
        read = [
            v for line, sources in zip(flow.lines, flow.sources) if line.is_reading for v in sources
        ]
        needed = (flow.lines[k] for k in lines_among(flow.behind(read)))
        lines = [line for line in needed if line.number in self.positions]
        if len(lines) != 1 or not lines[0].is_solve or lines[0].reads_target:
            return None
        (solve,) = lines
        writers = {value.line for value in read if value.variable in solve.writes}
        reads_its_result = writers <= {flow.lines.index(solve)}  # and not what was there before
        return solve if reads_its_result and self.folding.routine(solve).is_direct else None

    @property
    def steady_solve(self) -> Solve:
        """The operation of the `only_solve`."""
        assert self.only_solve
        return self.folding.routine(self.only_solve).operation  # type: ignore[return-value]

    def solve_steady(self) -> None:
        """Call the function, and give the target of the `steady_solve` its solution."""

        def on_line(line: RecordedLine, target: Any) -> None:
            if line is self.only_solve:
                copy_fields(self.steady_solve.target, target)

        deque(self.recorded.run(on_line), maxlen=0)
