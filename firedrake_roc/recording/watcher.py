"""The fields and Constants of one run: which variable each is, and writes that no line explains."""

from collections.abc import Callable, Iterable
from dataclasses import dataclass
from functools import partial
from itertools import islice
from typing import Any

import firedrake as fd
import numpy as np

from firedrake_roc.backend.arrays import Storage, digest, owned, storage_of, writable
from firedrake_roc.backend.views import fields_in, is_coordinates, whole_of
from firedrake_roc.program.flow import Variable
from firedrake_roc.recording.lines import Made, Operand
from firedrake_roc.statement.expressions import label

# So many of the fields from outside the function are inspected at every yield, beside those that
# the pass has used. The rest wait for their next use, so that a pass's cost does not grow.
_ALWAYS_INSPECTED = 64

_USE_CALLS = (
    "Write it with assign, interpolate, project or a solver. A limiter, a callback, an array "
    "of values, and a method that was bound before the function ran are not seen."
)


@dataclass(frozen=True)
class Fault:
    """Something that a run has done to a variable, and that no line stands for."""

    step: int  # the first that it may belong to
    what: str
    remedy: str


@dataclass
class Field:
    """What is known of one field or Constant, in one run."""

    variable: Variable
    label: str
    storage: Storage
    digest: bytes
    is_dual: bool
    space: Any
    step: int  # the first in which a change could have escaped notice
    place: str = ""  # of the last call that found it unchanged, or wrote it
    opened_at: str = ""  # the line that has since asked for its array, to write to it
    last_write: int = 0  # counted in calls
    is_started: bool = False  # whether `Watcher.starts` has it
    is_recorded: bool = False  # whether it is a parameter, or a line of the program has written it
    follows_parameters: bool = False  # whether its present value does


class Watcher:
    """Follows the fields and Constants that a run uses, and keeps none of them alive.

    Attributes
    ----------
    step, calls
        Where the run stands. The recorder counts them.
    outside, found
        By variable, the fields and Constants that the function did not make, and their values then.
    objects
        The user's own Function or Constant, for each operand that is made of those.
    starts
        By variable, the values at the first line that uses a field, or else at the first yield.
    faults
        By variable, the first that each has had.
    own_variable
        Returns the variable of a field that no call has made, unless that is from outside.
    """

    def __init__(self) -> None:
        self.step, self.calls = 0, 0
        self.outside: dict[Variable, Any] = {}
        self.found: dict[Variable, np.ndarray] = {}
        self.objects: dict[Operand, Any] = {}
        self.starts: dict[Variable, np.ndarray] = {}
        self.faults: dict[Variable, Fault] = {}
        self.own_variable: Callable[[Any], Variable | None] = lambda _: None
        self._fields: dict[int, Field] = {}  # by storage
        self._used: dict[Variable, Field] = {}  # since the last yield

    def track(self, part: Any, variable: Variable, text: str) -> Field:
        """Follow a field from now on, as a variable with a label."""
        key, is_dual = storage_of(part), isinstance(part, fd.Cofunction)
        storage = Storage(part, partial(self._fields.pop, key, None))
        self._fields[key] = Field(
            variable, text, storage, digest(part), is_dual, part.function_space(), self.step
        )
        return self._fields[key]

    def unseen_parts(self, item: Any) -> list:
        """Return those of an item's fields that are new to this run."""
        return [part for part in fields_in(item) if storage_of(part) not in self._fields]

    def add_made(self, part: Any, variable: Made, place: str) -> None:
        """Follow a field that the function has just made."""
        self.track(part, variable, f"{label(part)} (made in {place})")

    def fields_of(self, item: Any) -> list[Field]:
        """Return an item's fields. One that is new to this run was made outside it."""
        for part in self.unseen_parts(item):
            if own := self.own_variable(part):
                self.track(part, own, label(part))
                continue
            field = self.track(part, variable := storage_of(part), label(part))
            self.outside[variable], self.found[variable] = part, owned(part).copy()
            if self.step:
                self.start(field)
            if not isinstance(part, fd.Constant):
                self.fields_of(part.function_space().mesh().coordinates)
        return [self._fields[storage_of(part)] for part in fields_in(item)]

    def known_field(self, storage: int) -> Field | None:
        """Return the field that has some values, if it is being followed."""
        return self._fields.get(storage)

    def variables_of(self, items: Iterable[Any]) -> set[Variable]:
        """Return the variables of some items, and follow them."""
        return {field.variable for item in items for field in self.fields_of(item)}

    def operand_of(self, item: Any) -> Operand:
        """Return how a line names a Function, a Cofunction or a Constant, and follow that."""
        (whole, component), fields = whole_of(item), self.fields_of(item)
        is_constant = isinstance(item, fd.Constant)
        operand = Operand(
            variables=tuple(field.variable for field in fields),
            space=item.ufl_shape if is_constant else whole.function_space(),
            component=component,
            name=item.name if is_constant else item.name(),
            label=fields[0].label if isinstance(fields[0].variable, Made) else label(item),
        )
        if all(variable in self.outside for variable in operand.variables):
            self.objects.setdefault(operand, item)
        return operand

    def set_values(self, values: Iterable[tuple[Any, np.ndarray]]) -> None:
        """Give some fields and Constants the values that the run is to find in them."""
        for item, array in values:
            (field,) = self.fields_of(item)
            writable(item)[...] = np.reshape(array, owned(item).shape)
            self.accept(field)

    def restore(self, variables: Iterable[Variable]) -> None:
        """Put back what some of the `outside` held when this run first saw them."""
        for variable in variables:
            # A write makes Firedrake forget what it knows of a mesh.
            item, values = self.outside[variable], self.found[variable]
            if not (is_coordinates(item) and np.array_equal(owned(item), values)):
                writable(item)[...] = values

    def start(self, field: Field) -> None:
        """Take a field's present values as those that the program finds."""
        if not field.is_started:
            self.starts[field.variable] = owned(field.storage).copy()
            field.is_started = True

    def accept(self, field: Field) -> None:
        """Take a field's present values as explained."""
        field.digest = digest(field.storage)

    def _unexplained(self, field: Field, place: str) -> Fault:
        where = f"in {field.opened_at}" if field.opened_at else f"before {place}"
        if field.place and not field.opened_at:
            where = f"between {field.place} and {place}"
        what = f"a write to {field.label} in step {self.step} that no line explains, {where}"
        return Fault(field.step, what, _USE_CALLS)

    def inspect(self, fields: Iterable[Field], place: str) -> None:
        """Note the fields that have changed since the last call that wrote them."""
        for field in (field for field in fields if field.storage.is_alive):
            if (now := digest(field.storage)) != field.digest:
                field.digest, field.last_write = now, self.calls
                if field.is_started or field.is_recorded:
                    self.faults.setdefault(field.variable, self._unexplained(field, place))
            field.step, field.place, field.opened_at = self.step, place, ""
            self._used[field.variable] = field

    def end_step(self, place: str, is_last: bool = False) -> None:
        """Inspect the fields at a yield, or all from outside once the function has ended."""
        outside = islice(self.outside, None if is_last else _ALWAYS_INSPECTED)
        fields = self._used | {variable: self._fields[variable] for variable in outside}
        if not self.step:
            fields = {field.variable: field for field in list(self._fields.values())}
        alive = [field for field in fields.values() if field.storage.is_alive]
        self.inspect(alive, place)
        for field in alive:
            self.start(field)
            field.step = self.step + 1
        self._used = {}
