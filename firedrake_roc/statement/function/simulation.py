"""The user's function, and the loop that it stands for."""

import inspect
from collections import deque
from collections.abc import Callable, Generator, Mapping
from contextlib import suppress
from dataclasses import replace
from typing import Any

import firedrake as fd
import numpy as np
import ufl
from pyadjoint import stop_annotating

from firedrake_roc.backend.arrays import digest, owned, storage_of, writable
from firedrake_roc.backend.views import fields_in, whole_of
from firedrake_roc.online.data import phase_of
from firedrake_roc.outputs import PointValue
from firedrake_roc.ranges.space import ParameterSpace
from firedrake_roc.statement.expressions import among, data_of, is_uniform, replaced
from firedrake_roc.statement.function.checks import CheckedRun, check_record, suspicions
from firedrake_roc.statement.function.events import Birth, Event, Name
from firedrake_roc.statement.function.liveness import Roles
from firedrake_roc.statement.function.naming import Naming
from firedrake_roc.statement.function.passes import Passes
from firedrake_roc.statement.function.record import Record, named_by, record
from firedrake_roc.statement.function.recorder import Recorder
from firedrake_roc.statement.function.twins import Twins
from firedrake_roc.statement.lines import Interpolation, Solve
from firedrake_roc.statement.loop import loop_of

_NOTHING_TO_REDUCE = (
    "The function solves for no Function that was made outside it, or for none that a parameter "
    "bears on, so there is nothing to reduce. Make the solution before the function, and use each "
    "parameter's Constant itself, without float()."
)
_OFF_CENTRE = 0.45  # of each range, since a symmetric one can be singular in the middle


def is_function(given: Any) -> bool:
    """Return whether a reducer was given a function, or raise if it was given a call of one."""
    if inspect.isgenerator(given):
        raise TypeError("Pass the function itself, as in ROCReducer(simulate, ...), without ().")
    return callable(given) and not isinstance(given, (ufl.BaseForm, ufl.classes.Expr, type))


def _expression_of(given: Any) -> Any:
    """Return an output's or a shape's UFL. What is no such thing is refused later, by its name."""
    expression = given.expression if isinstance(given, PointValue) else given
    return expression if isinstance(expression, (ufl.Form, ufl.classes.Expr)) else ufl.zero()


def _starts(roles: Roles) -> dict[Name, np.ndarray]:
    """Return the fields' first values, less those that would take a place in the basis for nothing.

    Those are overwritten unread: in step 0, or as the stages of a stepper.
    """
    starts, seen = dict(roles.record.recorder.starts), set[Name]()
    for event in roles.kept:
        unread = event.writes - event.reads - seen
        if event.served:
            unread -= set(event.served.fields)
        elif event.step or event.template.is_solve:
            unread = set()
        for name in unread:
            starts.pop(name, None)
        seen.update(event.names)
    return starts


class Simulation:
    """Records a function, and runs it again. All of it is collective.

    The arguments are those of `ROCReducer`.

    Attributes
    ----------
    loop, outputs
        What the model follows, and the outputs. Both are in terms of `twins`.
    written
        The user's fields and Constants that the function changes.
    """

    def __init__(
        self, function: Callable, parameters: Any, inputs: Any, outputs: Any, shape: Any
    ) -> None:
        space = ParameterSpace.of(parameters, inputs)
        self._parameters = [each.coefficient for each in (*parameters.values(), *inputs.values())]
        given = outputs.values() if isinstance(outputs, Mapping) else ()
        measured = [item for output in given for item in data_of(_expression_of(output))]
        entries = shape if isinstance(shape, (list, tuple)) else [shape]
        moving = [item for entry in entries for item in data_of(_expression_of(entry))]
        with stop_annotating():
            recorder = Recorder(
                function,
                self._parameters,
                [each.coefficient for each in inputs.values()],
                shape is not None,
            )
            first = self._first_run(recorder, space, named_by(function) + measured + moving)
            names = first.recorder.names_of
            self.roles = Roles(first, names(self._parameters), names(measured))
            self.written = [first.recorder.outside[name] for name in self.roles.changed]
            check_record(self.roles, names(moving))
            if not all(self.reads(c) or among(c, measured + moving) for c in self._parameters):
                self._try_the_ends(space)
            self._lower()
            self.outputs = (
                {k: self._translated(o) for k, o in outputs.items()} if given else outputs
            )

    def _at(self, point: np.ndarray) -> list[tuple]:
        ends = np.cumsum([owned(item).size for item in self._parameters])
        return list(zip(self._parameters, np.split(point, ends[:-1])))

    def _first_run(self, recorder: Recorder, space: ParameterSpace, known: list) -> Record:
        """Record the function at the present parameters, or else within their range."""
        present = np.concatenate([owned(item).ravel() for item in self._parameters])
        if ((space.low <= present) & (present <= space.high)).all():
            with suppress(fd.ConvergenceError):
                return record(recorder, known, self._at(present))
        return record(
            recorder, known, self._at(space.from_unit(np.full(len(present), _OFF_CENTRE)))
        )

    def _try_the_ends(self, space: ParameterSpace) -> None:
        """Run at both ends of the range, so that a line that freezes a parameter is named."""
        before = [(item, owned(item).copy()) for item in self._parameters + self.written]
        try:
            for end in (space.low, space.high):
                with suppress(fd.ConvergenceError):
                    deque(CheckedRun(self.roles, lambda *_: None).steps(self._at(end)), maxlen=0)
        finally:
            for item, values in before:
                writable(item)[...] = values

    def _lower(self) -> None:
        roles, steps = self.roles, self.roles.record.steps
        self.naming = Naming(roles.live, roles.kept, steps)
        self.twins = Twins(roles.fixed, roles.record.recorder.objects, _starts(roles))
        self.passes = passes = Passes(roles.live, steps, self.naming, self.twins)
        if not any(isinstance(n, (Solve, Interpolation)) for e in passes.entries for n in e.lines):
            raise ValueError(_NOTHING_TO_REDUCE)
        loop = loop_of(passes.entries, tuple(passes.bounds), steps)
        hidden = {key: twin for key, twin in self._hidden().items() if key in loop.start}
        read = tuple((item, digest(item)) for item in roles.sources)
        self.loop = replace(
            loop,
            hidden=loop.hidden | hidden,
            read=read,
            held=loop.held | roles.record.recorder.resets,
            is_recorded=True,
        )

    def _hidden(self) -> dict[int, Any]:
        """Return the twins whose errors do not count, each with the field that measures it.

        They are a stepper's own, and what the function makes, unless the user's follow from that.
        """
        fields, lasting, hidden = self.twins.fields, self.naming.name, {}
        deferred = (event for event in self.roles.kept if not self.roles.follows(event))
        shown = {lasting(name, event.step) for event in deferred for name in event.reads}
        for event in (event for event in self.roles.live if not event.target.is_constant):
            served = event.served.fields if event.served else ()
            for k, name in enumerate(event.target.fields):
                twin = fields[lasting(name, event.step)]
                if served and name not in served:
                    own = lasting(served[k % len(served)], event.step)
                    hidden[storage_of(twin)] = fields.get(own, twin)
                elif isinstance(name, Birth) and lasting(name, event.step) not in shown:
                    hidden.setdefault(storage_of(twin), twin)
        return hidden

    def _translated(self, output: Any) -> Any:
        expression, use_of = _expression_of(output), self.roles.record.recorder.use_of
        if not (mapping := {item: self.twins.of(use_of(item)) for item in data_of(expression)}):
            return output
        new = replaced(expression, mapping)
        return replace(output, expression=new) if isinstance(output, PointValue) else new

    def reads(self, parameter: Any) -> bool:
        """Return whether a parameter bears on anything that the user can ask for."""
        return any(storage_of(parameter) in event.reads for event in self.roles.kept)

    def suspicions(self) -> list[str]:
        """Return the same warnings on every rank."""
        return list(suspicions(self.roles, self.loop.left))

    def run(self, follow: Callable[[int], None]) -> Generator[int, None, None]:
        """Call the function, and yield each step. The caller puts back what is `written`.

        After each live event, the twins hold its result, and `follow` is given its entry.
        """

        def on_event(event: Event, target: Any) -> None:
            if (done := self.passes.done.get(event)) is not None:
                twin = self.twins.of(self.naming.uses(event)[0])
                for ours, theirs in zip(fields_in(twin), fields_in(target)):
                    writable(ours)[...] = owned(theirs)
                follow(phase_of(self.loop.bounds, event.step).start + done - 1)

        return CheckedRun(self.roles, on_event).steps()

    def twin_of(self, item: Any) -> Any:
        """Return the twin of one of the user's fields or Constants, if the model changes that."""
        twin = self.twins.fields.get(storage_of(item))
        return twin if twin is not None and storage_of(twin) in self.loop.start else None

    def _result(self) -> fd.Function:
        """Return the last Function to be written, of those that the function names if it can."""
        record = self.roles.record
        named = {name for use in record.named for name in use.fields}
        found = [
            ((event.writes <= named, self.roles.follows(event), k), item)
            for k, event in enumerate(self.roles.kept)
            if isinstance(item := record.recorder.objects.get(event.target), fd.Function)
            and (event.template.is_solve or not is_uniform(item))
        ]
        return whole_of(max(found, key=lambda pair: pair[0])[1])[0]

    def state_function(self, function: Any) -> fd.Function:
        """Return one of the user's Functions that the function writes, by default the last."""
        if function is None:
            return self._result()
        is_whole = isinstance(function, fd.Function) and whole_of(function)[1] is None
        if not (is_whole and set(map(storage_of, function.subfunctions)) & set(self.roles.changed)):
            raise ValueError(
                "function must be one that was made outside the simulation and that this writes, "
                f"or a field of one, not {function!s:.60}."
            )
        return function
