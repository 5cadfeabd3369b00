"""Write a reduced solution into Functions, with its exact Dirichlet values."""

import warnings
from bisect import bisect_left
from dataclasses import dataclass
from itertools import accumulate
from typing import Any

import firedrake as fd
import numpy as np

from firedrake_roc.backend.arrays import digest, owned, storage_of, writable
from firedrake_roc.backend.dofs import new_function
from firedrake_roc.backend.meshes import on_mesh
from firedrake_roc.backend.views import deep_copy, whole_of
from firedrake_roc.exceptions import ROCWarning
from firedrake_roc.online.engine import Moment, Trace
from firedrake_roc.online.model import ReducedModel
from firedrake_roc.online.solution import ReducedSolution
from firedrake_roc.program.flow import START
from firedrake_roc.recording.function import FunctionLoop
from firedrake_roc.recording.replay import Point, Replay
from firedrake_roc.reduction.workspace import Workspace
from firedrake_roc.statement.expressions import among, label
from firedrake_roc.statement.refusals import refuse

_LEVELS = 4  # how many passes back a copy is followed: BDF3 has the most time levels in common use
_LONGEST_GAP = 64  # and how many, where passes differ and a field may be written seldom
_LONGEST = 2**16  # passes; to run more again would take seconds


@dataclass(frozen=True)
class Reconstruction:
    """One solution of a workspace's model, or of a truncation of it. It is collective."""

    work: Workspace
    model: ReducedModel
    solution: ReducedSolution

    @property
    def _first(self) -> int:
        """The loop's step at which the run began."""
        return self.solution._first_step()

    @property
    def _goes_on(self) -> bool:
        """Whether the run goes on from another, so that its first step has no pass."""
        return self.solution._origin.carry is not None

    @property
    def _can_rerun(self) -> bool:
        """Whether the run is short enough to be made again, and its inputs were kept."""
        has_inputs = self.solution._origin.inputs is not None or not self.work.script.inputs
        return has_inputs and self.solution._layout.steps <= _LONGEST

    def _traces(self, steps: list[int]) -> dict[int, Trace]:
        """Run the model again, for the moments of some of the loop's steps."""
        if not steps:
            return {}
        solution, size = self.solution, self.solution._layout.size
        engine = (self.model if size == self.model.size else self.model.truncate(size))._engine
        own = np.array(steps) - self._first
        return dict(zip(steps, engine.retrace(solution.parameters, solution._origin, own)))

    def _moment(self, trace: Trace, done: int) -> Moment:
        """Return where a pass stands once so many lines of the compiled program are done."""
        compiled = self.work.compiled
        each = compiled.instructions[compiled.plan.course.pass_at(trace.step)]
        initial = 0 if trace.step else compiled.plan.initial_equations
        return trace.after(initial + sum(map(len, each[:done])))

    def _boundary_values(self, number: int, step: int, position: int) -> np.ndarray | None:
        """Return an equation's, at a place in the pass that leads to a step, if they are known."""
        script, equation = self.work.script, self.work.equations[number]
        read = script.reads([condition.value for condition in equation.problem.conditions])
        if not any(among(item, script.clocks + script.inputs) for item in read):
            return equation.boundary_values(script.starting_values(self.solution.parameters))
        if not self._can_rerun:
            return None
        return equation.boundary_values(self._moment(self._traces([step])[step], position).values)

    def _solved_at(self, part: fd.Function, step: int) -> tuple[int, int, int] | None:
        """Return the line whose result a field holds, through copies, if that is in reach.

        It is given by its step and its position there, with the field's place among its results.
        """
        program = self.work.script.program
        reach = _LEVELS if len(program.course.recurring) < 2 else _LONGEST_GAP
        steps = range(max(self._first + self._goes_on, step + 1 - reach), step + 1)
        flow = program.flow_in(steps)
        variable, number = flow.last(storage_of(part))
        while number != START and (copied := flow.lines[number].operation.copied):
            source = storage_of(copied[flow.lines[number].writes.index(variable)])
            variable, number = next(v for v in flow.sources[number] if v.variable == source)
        if number == START:
            return None
        starts = [0, *accumulate(len(program.at(each)) for each in steps)]
        k = bisect_left(starts, number + 1) - 1
        return steps[k], number - starts[k], flow.lines[number].writes.index(variable)

    def exact_rows(self, part: fd.Function, step: int) -> tuple[np.ndarray, np.ndarray]:
        """Return a field's Dirichlet rows and values, if it holds an equation's result."""
        script, none = self.work.script, (np.zeros(0, dtype=int), np.zeros(0))
        if script.program.most_visits or not (found := self._solved_at(part, step + self._first)):
            return none
        step, position, field = found
        if (number := script.equation_of(script.program.at(step)[position])) is None:
            return none
        equation = self.work.equations[number]
        rows, where = equation.dirichlet.indices, equation.dofs.slices[field]
        of_state = [term.region.counts != 0 for term in equation.dirichlet.terms if term.state]
        if not equation.problem.conditions or (of_state and equation.problem.solver):
            return none
        here = (where.start <= rows) & (rows < where.stop) & ~np.any(of_state, axis=0)
        values = self._boundary_values(number, step, position)
        return none if values is None else (rows[here] - where.start, values[here])

    def state(self, frame: int) -> np.ndarray:
        """Return the coefficients of one of the recorded steps, by slot, in the wide basis."""
        states, bases = np.atleast_2d(self.solution._states), self.model._data.bases
        if bases:
            return bases.lifted(states[[frame]])[0]
        return states[frame].reshape(len(self.work.script.watched), -1)

    def _fill_field(self, step: int, part: fd.Function, into: fd.Function) -> None:
        work, frames = self.work, self.solution._layout.frames or (0,)
        state = self.state(frames.index(step))
        work.script.layout.write(work.vectors, state, (part,), (into,))
        rows, values = self.exact_rows(part, step + work.script.hidden_steps)
        with work.dofs.writing(into) as view:
            view[rows] = values

    def _replayed(self, function: FunctionLoop, item: Any, step: int, with_epilogue: bool) -> Any:
        """Return one of the user's fields or Constants that the model does not hold."""
        script = self.work.script
        with script.borrowed():
            function.recorded.look_for_erratics(script.assign)
        first = self._first if self._goes_on else None
        replay = Replay(function, [item], self._first + step, first, with_epilogue)
        if replay.steps and not self._can_rerun:
            what = f"reconstructing {label(item)}, which is left out, of so long a run"
            raise refuse(what, "Name it in an output, or go on with a short run.")
        traces = self._traces(replay.steps)

        def visit(point: Point) -> None:
            moment = (trace := traces[point.step]).after(-1)
            if point.done is not None:
                lines = script.program.at(point.step)
                moment = self._moment(trace, bisect_left(lines, point.done, key=lambda n: n.origin))
            self.work.visit(moment)
            script.assign(moment.values)

        with script.borrowed():
            script.assign(self.solution.parameters)
            return replay.run(visit)[0]

    def _check_recorded(self, step: int) -> None:
        if step not in (self.solution._layout.frames or (0,)):
            raise ValueError(f"Step {step} was not recorded. Solve with a record= that holds it.")

    def result(self, name: str, step: int) -> fd.Function:
        """Return a Function that a function of plain numbers returns, on the mesh of its record."""
        self._check_recorded(step)
        script, last = self.work.script, step + self._first + self.work.script.hidden_steps
        assert script.plain
        source, component = whole_of(script.plain.field(name, last))
        target = new_function(source)
        for part, into in zip(source.subfunctions, target.subfunctions):
            if script.layout.holds(part):
                self._fill_field(step, part, into)
                continue
            with script.borrowed():  # it is fixed, or the coordinates, or an "R" field
                is_clock = among(part, script.clocks)
                script.assign(
                    self._traces([last])[last].after(-1).values
                    if is_clock
                    else self.solution.parameters
                )
                writable(into)[...] = owned(part)
        if component is not None:
            target = fd.Function(target.sub(component).function_space().collapse()).assign(
                target.sub(component)
            )
        target.rename(name)
        return target

    def in_shape(self, function: fd.Function) -> fd.Function:
        """Return a Function with the same values, on a new mesh that has the solution's shape."""
        with (script := self.work.script).borrowed():
            script.assign(self.solution.parameters)
            return on_mesh(function, fd.Mesh(deep_copy(script.mesh.coordinates)))

    def fill(self, step: int, source: fd.Function, target: fd.Function) -> None:
        """Write one of the user's Functions, as it is at a step, into a target.

        One that only the lines after the last yield write has their result at the run's last step.
        """
        script, function = self.work.script, self.work.script.function
        self._check_recorded(step)
        for part, into in zip(source.subfunctions, target.subfunctions):
            own = function.double_of(part) if function else part
            if script.layout.holds(own):
                self._fill_field(step, own, into)
            elif function and own is None:
                is_last = step == self.solution._layout.steps
                is_late = is_last and function.recorded.is_written_late(part, only=True)
                writable(into)[...] = owned(self._replayed(function, part, step, is_late))
            else:
                raise ValueError(f"{label(source)} is held as a Constant. Make it an output.")

    def _results(self, function: FunctionLoop) -> tuple[list[tuple[Any, Any]], list[str]]:
        """Return what a function writes, each with its last values, and warnings of the rest."""
        results, unset, late, recorded = [], [], [], function.recorded
        for item in (item for item in recorded.written if not isinstance(item, fd.Cofunction)):
            is_late, step = recorded.is_written_late(item), self.solution._layout.steps
            if (double := function.double_of(item)) is not None:
                results.append((item, double))
                late += [label(item)] * is_late
                continue
            try:
                results.append((item, self._replayed(function, item, step, is_late)))
            except (NotImplementedError, ValueError):
                place = recorded.liveness.place_of(storage_of(item), recorded.record.steps + 1)
                unset.append(f"{label(item)}, from {place}")
        erratics = recorded.erratics.found.items()
        unset += [
            each.what for (variable, _), each in erratics if variable in recorded.liveness.fixed
        ]
        concerns = [
            f"reducer.solve does not set {' or '.join(unset)}. The model does not depend on the "
            "function's lines for that, and they cannot be run again without it."
        ] * bool(unset)
        concerns += [
            f"reducer.solve leaves {' and '.join(late)} as at the function's last yield, and "
            "without the changes after that. Make those in a copy."
        ] * bool(late)
        return results, concerns

    def write(self) -> tuple[list, list[str]]:
        """Set the script's Functions and Constants as its own solve or loop would.

        Return the user's fields and Constants that are set, and warnings of any that cannot be.
        """
        script, loop, solution = self.work.script, self.work.script.loop, self.solution
        results, concerns = self._results(script.function) if script.function else ([], [])
        for part in (p for p in script.layout.parts if not loop or storage_of(p) in loop.start):
            self._fill_field(solution._layout.steps, part, part)
        if script.steps:
            script.assign(solution._last_values(len(script.present_values())))
        elif script.clocks:
            script.assign(self._traces([0])[0].after(-1).values)
        else:
            script.assign(solution.parameters)
        for item, result in results:
            writable(item)[...] = owned(result)
        if script.function:
            return [item for item, _ in results], concerns
        return list(loop.changed if loop else script.result.subfunctions), concerns

    def leave(self) -> list:
        """`write` for good, and return what is set."""
        (items, concerns), loop = self.write(), self.work.script.loop
        if loop:
            loop.left.update({storage_of(item): digest(item) for item in (*loop.changed, *items)})
        for text in concerns:
            warnings.warn(text, ROCWarning, stacklevel=3)
        return items
