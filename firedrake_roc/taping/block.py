"""The block that stands for a reduced solve on pyadjoint's tape."""

from collections.abc import Iterator, Mapping
from dataclasses import dataclass, field, replace
from typing import Any
from weakref import WeakKeyDictionary, WeakSet

import firedrake as fd
import numpy as np
from firedrake.adjoint_utils.checkpointing import maybe_disk_checkpoint
from pyadjoint import AdjFloat, Block, OverloadedType, get_working_tape, stop_annotating

from firedrake_roc.backend.arrays import digest, owned, writable
from firedrake_roc.online.model import ReducedModel
from firedrake_roc.online.solution import ReducedSolution
from firedrake_roc.ranges.tables import signals_by_name
from firedrake_roc.reduction.reconstruction import Reconstruction
from firedrake_roc.reduction.workspace import Workspace
from firedrake_roc.statement.expressions import among, label
from firedrake_roc.taping.flow import fixed_sources, results, starting_fields
from firedrake_roc.taping.replay import Replay

_DECLARE = 'Write it in terms of "R" Functions, and declare those as Parameters.'
_SHAPE = "Move it by coordinates= alone, with parameters as the controls."
_BY_ADJOINT = "Use model.adjoint for the derivatives by inputs."
_ASSIGN = "Assign the parameters yourself, and call reducer.solve() without them."
_FIRST_ORDER = (
    "reducer.solve gives pyadjoint first derivatives in reverse mode, and no tangent linear model "
    "or Hessian. Use a quasi-Newton method, such as L-BFGS-B."
)
# The meshes that reduced solves have moved. A shape starts anew each time, and does not read those.
_moved: WeakSet = WeakSet()


class _EndOfRun(OverloadedType):
    """Joins the pieces of a run on the tape. Its adjoint value is a `StateWeights`."""

    def __init__(self, parameters: np.ndarray) -> None:
        super().__init__()
        self.parameters = parameters

    def _ad_create_checkpoint(self) -> "_EndOfRun":
        return self

    def _ad_restore_at_checkpoint(self, checkpoint: "_EndOfRun") -> "_EndOfRun":
        return checkpoint


@dataclass(frozen=True, eq=False, repr=False)
class TapedSolution(ReducedSolution):
    """A solution whose outputs are on the tape. A loop's are arrays of ``AdjFloat`` objects."""

    _block: Any = None
    _taped: dict[str, Any] = field(default_factory=dict)

    @property
    def outputs(self) -> dict[str, Any]:
        """The value of each output, by name."""
        return super().outputs | self._taped


def _overloaded(given: Any) -> Iterator[Any]:
    """Yield what the tape may know among some of the user's numbers."""
    if isinstance(given, OverloadedType):
        yield from [] if isinstance(given, fd.Constant) else [given]
    elif isinstance(given, (Mapping, list, tuple)) or getattr(given, "dtype", None) == "O":
        for each in given.values() if isinstance(given, Mapping) else given:
            yield from _overloaded(each)


def _state_of(item: Any) -> Any:
    if isinstance(item, _EndOfRun):
        return item.parameters.tobytes()
    item = getattr(item, "coordinates", item)
    return digest(item) if hasattr(item, "dat") else np.asarray(item).tobytes()


def _assign_on_tape(item: fd.Function, values: np.ndarray) -> None:
    source = fd.Function(item.function_space())
    writable(source).flat[:] = values
    item.assign(source)


class ReducedSolveBlock(Block):
    """A reduced solve, or one piece of a run.

    It depends on the parameters that are "R" Functions, then on what must not vary, and last on the
    end of an earlier piece. Its results are the written fields, the outputs, and its own end.

    Making it assigns the parameters if `mu` gives them. `finish` then adds the results.

    Parameters
    ----------
    work, model, solution
        The solve that has just been made.
    mu, run
        Its arguments, as the user gave them.
    """

    def __init__(
        self, work: Workspace, model: ReducedModel, solution: ReducedSolution, mu: Any, run: dict
    ) -> None:
        super().__init__()
        script, self._tape = work.script, get_working_tape()
        self._mu, self._frames = solution.parameters, solution._layout.steps + 1
        self._replay, self._end = Replay(work, model, {}, []), _EndOfRun(self._mu)
        self._parameters = script.parameters[: len(work.space.parameters.names)]
        ends = np.cumsum([0, *(owned(item).size for item in self._parameters)])
        self._places = [
            slice(*ends[k : k + 2])
            for k, item in enumerate(self._parameters)
            if isinstance(item, fd.Function)
        ]
        self._controls = [item for item in self._parameters if isinstance(item, fd.Function)]
        fixed = self._assign(mu)
        for item in self._controls:
            self.add_dependency(item)
        fixed += [(self._variable(item), "a value of the inputs", _BY_ADJOINT)
                  for item in _overloaded(run["inputs"])]  # fmt: skip
        earlier = self._earlier_piece(run["start"])
        if earlier and not self._goes_on_from(earlier):
            why = "start, which has other parameters,", "Keep them the same along a run."
            fixed.append((earlier._end.block_variable, *why))
            earlier = None
        fixed += [(self._variable(item), label(item), _DECLARE) for item in fixed_sources(script)]
        # A loop starts anew each time. This has the variables that its solves have left in the
        # fields that it starts from, each with the earlier one that still stands for the start.
        self._starts = work.cache.setdefault("starts on the tape", WeakKeyDictionary())
        self._start = [(item, self._start_of(item)) for item in starting_fields(script)]
        for item, variable in self._start if run["start"] is None else ():
            remedy = _BY_ADJOINT if among(item, script.inputs) else _DECLARE
            fixed.append((variable, label(item), remedy))
        if script.mesh.block_variable not in _moved:
            fixed.append((self._variable(script.mesh), "the mesh", _SHAPE))
        fixed = list({id(entry[0]): entry for entry in fixed}.values())
        self._fixed = [(v, what, remedy, _state_of(v.saved_output)) for v, what, remedy in fixed]
        self.get_dependencies().extend(variable for variable, *_ in fixed)
        if earlier:
            self.add_dependency(earlier._end)
        if script.steps:
            self._replay = replace(
                self._replay, run=self._kept(run), earlier=earlier and earlier._replay
            )

    @staticmethod
    def _variable(item: Any) -> Any:
        """Return an item's variable on the tape, with its present value kept."""
        item.block_variable.will_add_as_dependency()
        return item.block_variable

    def _assign(self, mu: Any) -> list[tuple]:
        """Tape the assignment of given values. Return the variables that this cuts off."""
        if mu is None:
            return []
        names = self._replay.work.space.parameters.names
        each = map(mu.get, names) if isinstance(mu, Mapping) else mu
        pairs = zip(self._parameters, each if isinstance(mu, (Mapping, list, tuple)) else [mu])
        own = [item for item, value in pairs if value is item]
        given = [item for item in _overloaded(mu) if not among(item, own)]
        cut = [(self._variable(item), "a value in mu", _ASSIGN) for item in given]
        for item, place in zip(self._controls, self._places):
            if not among(item, own):
                cut.append((self._variable(item), f"{label(item)}, which mu overwrote,", _ASSIGN))
                _assign_on_tape(item, self._mu[place])
        return cut

    def _start_of(self, item: Any) -> Any:
        """Return the variable that stands for the values which a loop starts from in a field."""
        return self._starts.get(item.block_variable) or self._variable(item)

    def _earlier_piece(self, start: Any) -> "ReducedSolveBlock | None":
        """Return the block that made a start, if that is still on the tape."""
        block = getattr(start, "_block", None)
        return block if block is not None and block in reversed(self._tape.get_blocks()) else None

    def _goes_on_from(self, earlier: "ReducedSolveBlock") -> bool:
        """Return whether an earlier piece has the same parameters, whatever the controls are."""
        count = len(self._controls)
        has_same_controls = earlier.get_dependencies()[:count] == self.get_dependencies()[:count]
        return has_same_controls and np.array_equal(earlier._mu, self._mu)

    def _kept(self, run: dict) -> dict:
        """Return a run's keywords, with a copy of its inputs."""
        space, passes = self._replay.work.space, self._frames - 1
        shapes = space.inputs.named_shapes
        signals = zip(shapes, signals_by_name(run["inputs"], shapes, space.parameters.names))
        inputs = {name: s.reshape(passes, *shapes[name]).copy() for name, s in signals}
        return {"inputs": inputs or None, "steps": passes, "start": run["start"]}

    def finish(self, solution: ReducedSolution, fields: list) -> TapedSolution:
        """Put the block on the tape, with the fields that have been written and the outputs."""
        written = results(script := self._replay.work.script, fields)
        self._replay = replace(self._replay, results=written)
        self._tape.add_block(self)
        for item in written:
            self.add_output(item.create_block_variable())
        _moved.update([script.mesh.block_variable] * bool(script.shape))
        for item in (item for item in script.inputs if isinstance(item, fd.Function)):
            _assign_on_tape(item, owned(item))
        self._starts.update({item.block_variable: before for item, before in self._start})
        # Arrays of objects are slow and awkward, and serve nothing if no parameter is a control.
        is_steady, taped = solution._layout.frames is None, {}
        for name, values in solution.outputs.items() if is_steady or self._controls else ():
            numbers = np.empty(self._frames, dtype=object)
            numbers[:] = [AdjFloat(value) for value in np.atleast_1d(values)]
            for number in numbers:
                self.add_output(number.block_variable)
            taped[name] = numbers[0] if is_steady else numbers
        self.add_output(self._end.block_variable)
        self._names = list(taped)
        parts = solution._layout, solution._mu, solution._records, solution._origin
        return TapedSolution(*parts, self, taped)

    def _refusal(self, number: int) -> NotImplementedError:
        _, what, remedy, _ = self._fixed[number]
        return NotImplementedError(
            f"reducer.solve cannot be differentiated or replayed, since {what} follows from a "
            f"control, and the reduced model holds that fixed. {remedy}"
        )

    def _solved_at(self, inputs: list) -> ReducedSolution:
        mu = self._mu.copy()
        for place, value in zip(self._places, inputs):
            mu[place] = owned(value).ravel()
        return self._replay.solve(mu)

    def _varying(self) -> set:
        """Return the variables that follow from the controls of the present replay."""
        found: set = set()
        for block in self._tape.get_blocks():
            if any(each.is_control or each in found for each in block.get_dependencies()):
                found.update(block.get_outputs())
        return found

    def prepare_recompute_component(self, inputs: list, relevant_outputs: list) -> list:
        """Solve again with the model, and return the values of all results."""
        comm, now = self._replay.work.comm, map(_state_of, inputs[len(self._controls) :])
        differs = [state != fixed[3] for state, fixed in zip(now, self._fixed)]
        # A solve that is made again may differ in its round-off.
        changed = np.flatnonzero(np.any(comm.allgather(differs), axis=0))
        varying = self._varying() if len(changed) else set()
        for k in changed.tolist():
            if (variable := self._fixed[k][0]).is_control or variable in varying:
                raise self._refusal(k)
        outputs = (solution := self._solved_at(inputs)).outputs
        numbers = (np.atleast_1d(outputs[name]) for name in self._names)
        functions = map(maybe_disk_checkpoint, self._replay.values(solution))
        floats = (AdjFloat(value) for values in numbers for value in values)
        return [*functions, *floats, _EndOfRun(solution.parameters)]

    def recompute_component(self, inputs: list, variable: Any, idx: int, prepared: list) -> Any:
        """Return one result."""
        return prepared[idx]

    def prepare_evaluate_adj(self, inputs: list, adj_inputs: list, relevant: list) -> tuple:
        """Return the gradient by all parameters, and the weights on the start."""
        wanted, count = np.zeros(len(self._mu), dtype=bool), len(self._replay.results)
        for idx, _ in relevant:
            if idx < len(self._controls):
                wanted[self._places[idx]] = True
            elif idx - len(self._controls) < len(self._fixed):
                raise self._refusal(idx - len(self._controls))
        solution = self._solved_at(inputs)
        seeds = np.reshape([bar or 0.0 for bar in adj_inputs[count:-1]], (-1, self._frames))
        weights = dict(zip(self._names, seeds if solution._layout.frames else seeds[:, 0]))
        return self._replay.gradient(solution, adj_inputs[:count], weights, adj_inputs[-1], wanted)

    def evaluate_adj_component(
        self, inputs: list, adj_inputs: list, variable: Any, idx: int, prepared: tuple
    ) -> Any:
        """Return one parameter's share, or the earlier piece's."""
        gradient, on_start = prepared
        if idx >= len(self._controls):
            return on_start
        dual = fd.Cofunction(self._controls[idx].function_space().dual())
        writable(dual).flat[:] = gradient[self._places[idx]]
        return dual

    def prepare_evaluate_tlm(self, *_: Any) -> None:
        """Refuse."""
        raise NotImplementedError(_FIRST_ORDER)

    prepare_evaluate_hessian = prepare_evaluate_tlm

    def __str__(self) -> str:
        return "reducer.solve()"


def leave_on_tape(
    work: Workspace, model: ReducedModel, solution: ReducedSolution, mu: Any, run: dict
) -> TapedSolution:
    """Write a solution into the script's Functions, and record that."""
    block = ReducedSolveBlock(work, model, solution, mu, run)
    with stop_annotating():
        fields = Reconstruction(work, model, solution).leave()
    return block.finish(solution, fields)
