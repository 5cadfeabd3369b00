"""Record a run so that it compares with others that have taken other ways."""

from collections import Counter
from collections.abc import Callable
from dataclasses import dataclass, field
from typing import Any

import firedrake as fd
import numpy as np
import ufl

from firedrake_roc.backend.calls import unheard
from firedrake_roc.operations.evaluate import Evaluate
from firedrake_roc.operations.steer import RELATIONS
from firedrake_roc.plain.call import Call
from firedrake_roc.plain.recorder import CallRecorder, Guard
from firedrake_roc.recording.lines import Made, RecordedLine
from firedrake_roc.recording.patterns import Pattern
from firedrake_roc.recording.places import Whereabouts
from firedrake_roc.recording.watcher import Field
from firedrake_roc.steering.loops import Loop, Stack, begins_a_pass, outermost_loop
from firedrake_roc.tracing.formula import Formula
from firedrake_roc.tracing.numbers import constant_of


@dataclass(frozen=True)
class SteeredCall(Call):
    """A call whose guards are lines.

    Attributes
    ----------
    idle
        The guards that go the same way for all parameters, by their calls.
    """

    idle: frozenset[int] = field(default_factory=frozenset)


class SteeredRecorder(CallRecorder):
    """Makes one run of a `SteeredCall`.

    Each operation on a traced number is a line, and so is each guard. A hidden step is one pass of
    an outermost loop, and what follows such a loop begins a step of its own. What the function
    makes is known by its call and by how many that call has made before, whatever the step.

    Attributes
    ----------
    tests
        The guard of each line that is one, by its number.
    loops
        For each hidden step, the loop that it is a pass of, or None.
    """

    simulation: SteeredCall
    longest = 0

    def __init__(self, simulation: SteeredCall, known: list, on_line: Callable) -> None:
        super().__init__(simulation, known, on_line)
        self.tests: dict[int, Guard] = {}
        self.loops: list[Loop | None] = [None]
        self._first_epochs: dict[int, int] = {}  # by call
        self._births: dict[Any, int] = {}  # by variable, the epoch
        self._serials = Counter[int]()
        self._stack: Stack = ()
        self._loop: Loop | None = None
        self._has_worked = self._has_just_worked = False  # in this pass of it, and at its last call

    @property
    def _epoch(self) -> int:
        """How many guards and steps have gone by."""
        return len(self.tests) + self.watcher.step

    def _arrive(self, where: Whereabouts) -> None:
        if not (self.yields or self._depth):
            self._follow_loops(where)

    def _follow_loops(self, where: Whereabouts) -> None:
        """End the step if the function has left a pass that has done some work."""
        loop = None if self._returning else outermost_loop(where.stack)
        is_again = where.stack == self._stack
        if self._has_worked and self._loop and (self._has_just_worked or not is_again):
            if loop != self._loop or begins_a_pass(self._loop, self._stack, where.stack):
                self._end_hidden_step(where)
                self.loops.append(None)
                self._has_worked = False
        self._has_worked &= loop == self._loop
        self._stack, self._loop, self._has_just_worked = where.stack, loop, False

    def _report(self, line: RecordedLine, call: Pattern) -> None:
        if not line.is_preparation and line.operation.is_costly and not line.target.is_constant:
            self._has_worked = self._has_just_worked = True
            self.loops[-1] = self._loop
        super()._report(line, call)

    def _may_prepare(self, where: Whereabouts, targets: list[Field]) -> bool:
        """Return whether a call may count as set-up, which is the same in all runs.

        The call must be on its first visit, and write what was made since the last guard or step.
        Otherwise another run might make the call more or less often.
        """
        is_first_visit = self._first_epochs.setdefault(where.call, self._epoch) == self._epoch
        if self._returning or (self.yields and self.watcher.step):
            return False
        births = (self._births.get(target.variable, 0) for target in targets)
        return is_first_visit and all(birth == self._epoch for birth in births)

    def _may_vary(self, fields: list[Field]) -> bool:
        # On another way through the guards so far, a parameter may have reached the fields.
        return super()._may_vary(fields) or (bool(self.tests) and any(f.space for f in fields))

    def _add_made(self, item: Any, where: Whereabouts, is_traced: bool = False) -> None:
        for k, part in enumerate(self.watcher.unseen_parts(item)):
            self._serials[site := hash((where.call, k))] += 1
            variable = Made(0, site, 0, is_traced, self._serials[site])
            # After a guard, a new Constant may get another value on another way.
            if not (self.tests and isinstance(part, fd.Constant)):
                self._births[variable] = self._epoch
            self.watcher.add_made(part, variable, where.place)

    def _add_guard(self, guard: Guard) -> None:
        super()._add_guard(guard)
        if guard.function not in RELATIONS or guard.call in self.simulation.idle:
            return
        with unheard():
            self._arrive(where := self._whereabouts())
            sides = [constant_of(o, self) if isinstance(o, Formula) else o for o in guard.operands]
            expression = ufl.as_vector(sides)
            constant = fd.Constant(np.array([*map(float, sides)]), name="guard")
            self.tests[self._lines] = guard
            self._add_made(constant, where, is_traced=True)
            self._record(Evaluate(constant, expression), where, is_new=True)
