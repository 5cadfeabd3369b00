"""Run a function on traced numbers, and take its results."""

import sys
from collections.abc import Callable, Iterator
from contextlib import suppress
from functools import partial
from typing import Any, NamedTuple

import firedrake as fd
import numpy as np

from firedrake_roc.backend.arrays import owned
from firedrake_roc.backend.calls import present_listener, unheard
from firedrake_roc.operations.assign import assignment
from firedrake_roc.operations.evaluate import Evaluate
from firedrake_roc.operations.operation import Operation
from firedrake_roc.operations.readings import Return
from firedrake_roc.plain.call import Call, plain_value
from firedrake_roc.plain.fields import FieldRecorder
from firedrake_roc.plain.results import REHEARSED, Results, by_name, values_of
from firedrake_roc.recording.places import caller, place_of_yield
from firedrake_roc.statement.arrays import is_constant_in_space
from firedrake_roc.statement.expressions import components, data_of
from firedrake_roc.statement.refusals import refuse
from firedrake_roc.tracing.arrays import with_entries
from firedrake_roc.tracing.formula import Formula
from firedrake_roc.tracing.numbers import formula_of, is_live, plain

_MIRRORED: dict[np.ufunc, np.ufunc] = {np.greater: np.less, np.greater_equal: np.less_equal}


class Guard(NamedTuple):
    """A truth value or an integer that Python has taken from traced numbers.

    It `is_users` unless a library that only looks on, such as Matplotlib, has taken it.
    """

    function: np.ufunc
    operands: tuple
    outcome: Any
    place: str
    call: int
    is_users: bool

    @property
    def is_measured(self) -> bool:
        """Whether more than the parameters decides it."""
        return any(isinstance(each, Formula) and each.is_measured for each in self.operands)

    @property
    def special_value(self) -> tuple[int, float] | None:
        """The number of a parameter and the value, if the user tests those for equality."""
        traced = [each for each in self.operands if isinstance(each, Formula)]
        is_equality = self.function in (np.equal, np.not_equal) and len(traced) == 1
        if not (self.is_users and is_equality) or self.is_measured or traced[0].function:
            return None
        return traced[0].leaf, float(next(o for o in self.operands if o is not traced[0]))


class CallRecorder(FieldRecorder):
    """Makes one run of a `Call`.

    Attributes
    ----------
    results
        Those of each yield, or of the return.
    guards
        What Python has decided by the parameters.
    losses
        What has given plain numbers for traced ones, and where.
    """

    simulation: Call

    def __init__(self, simulation: Call, known: list, on_line: Callable) -> None:
        super().__init__(simulation, known, on_line)
        self.results: list[Results] = []
        self.guards: list[Guard] = []
        self.losses: dict[str, None] = {}
        self._holders: list[fd.Constant] = []

    def number_for(self, expression: Any) -> Any:
        """Return a scalar expression of Constants as a traced number, or else as it is."""
        with unheard():
            if expression.ufl_shape or not is_constant_in_space(expression):
                return expression
            fields = (f for item in data_of(expression) for f in self.watcher.fields_of(item))
            if not any(field.follows_parameters for field in fields):
                return expression
            return self._take(partial(Evaluate, value=expression), float(expression))

    def note_guard(self, function: np.ufunc, operands: tuple, outcome: Any) -> None:
        """Keep a guard, unless it is one by which a library such as Matplotlib tests the state."""
        if present_listener():
            where, is_users = self._whereabouts(), self.follows(caller(sys._getframe()))
            if function in _MIRRORED:  # Python mirrors a comparison while its left side is plain
                function, operands = _MIRRORED[function], operands[::-1]
            call = hash((where.call, function))
            guard = Guard(function, operands, outcome, where.place, call, is_users)
            if is_users or not guard.is_measured:
                self._add_guard(guard)

    def _add_guard(self, guard: Guard) -> None:
        self.guards.append(guard)

    def note_loss(self, what: str) -> None:
        """Keep the place, for a refusal to name."""
        self.losses[f"{what} in {self._whereabouts().place}"] = None

    def _traced(self, constant: fd.Constant, formula_of: Callable[[int, Any], Formula]) -> Any:
        """Return the number or the array that a Constant holds, given each entry's formula."""
        with unheard():
            formulas = np.array(
                [formula_of(*each) for each in enumerate(components(constant))], object
            )
            return with_entries(plain_value(constant), formulas.reshape(constant.ufl_shape), self)

    def _parameter(self, constant: fd.Constant) -> Any:
        sizes = [owned(each).size for each in self.simulation.parameters]
        first = sum(sizes[: self.simulation.parameters.index(constant)])
        return self._traced(constant, lambda k, entry: Formula.held_by(entry, first + k, False))

    def _input(self, constant: fd.Constant) -> Any:
        """Return an input as it is now. The function may keep it for later passes."""
        return self._traced(constant, lambda _, entry: self.number_for(entry).formula)

    def _call(self) -> Any:
        returned = self.simulation.start(self._parameter)
        self.yields = isinstance(returned, Iterator)
        if not self.yields:
            self._take_results(returned, self.simulation.place)
        elif self.watcher.step:
            raise refuse(
                "a function that solves in a loop, and then returns a generator", "Yield in it."
            )
        return returned

    def _resume(self, steps: Any) -> bool:
        with suppress(StopIteration):
            returned = self.simulation.resume(steps, self.watcher.step, self._input)
            self._take_results(returned, place_of_yield(steps))
            return True
        return False

    def _reading(self, operation: Callable[[fd.Constant], Operation]) -> Formula:
        return self._measured(operation(fd.Constant(0.0)), self._whereabouts())

    def _hold(self, k: int, entry: Any) -> Formula:
        """Give an entry to a Constant that is the same in every step, and read that."""
        if k == len(self._holders):
            self._holders.append(fd.Constant(0.0, name="result"))
            self._add_made(self._holders[k], self._whereabouts())
        holder, value = self._holders[k], entry.symbol() if is_live(entry) else entry
        self._record(
            assignment(holder, value), self._whereabouts(), partial(holder.assign, plain(entry))
        )
        return self._reading(partial(Evaluate, value=holder))

    def _take_results(self, returned: Any, place: str) -> None:
        def as_float(expression: Any) -> Any:
            return number if is_live(number := self.number_for(expression)) else float(expression)

        self._returning = place
        self.meshes.settle()
        with unheard():
            named = by_name(returned, place, as_float)
            arrays = {name: each for name, each in named.items() if isinstance(each, np.ndarray)}
            entries = [entry for array in arrays.values() for entry in array.flat]
            self.results.append(
                Results(
                    shapes={name: array.shape for name, array in arrays.items()},
                    entries=[*map(formula_of, entries)],
                    values=[float(plain(entry)) for entry in entries],
                    fields={
                        name: self._reading(partial(Return, source=each, result=name)).leaf
                        for name, each in named.items()
                        if name not in arrays
                    },
                    field_values={
                        name: values_of(each)
                        for name, each in named.items()
                        if name not in arrays and len(self.results) < REHEARSED
                    },
                    held=[self._hold(*each) for each in enumerate(entries)] if self.yields else [],
                    place=place,
                )
            )
        self._returning = None
