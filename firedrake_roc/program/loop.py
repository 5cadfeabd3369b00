"""A program of several lines, with the values that its runs start from."""

from collections.abc import Sequence
from dataclasses import dataclass, field, replace
from itertools import cycle
from typing import Any

import firedrake as fd
import numpy as np

from firedrake_roc.backend.arrays import digest, owned, storage_of, whole_storage_of
from firedrake_roc.operations.interpolate import SetInitial
from firedrake_roc.operations.operation import variables_of
from firedrake_roc.operations.solve import EquationOperation
from firedrake_roc.program.program import Program
from firedrake_roc.statement.expressions import is_uniform, once_each


@dataclass(frozen=True, eq=False)
class Loop:
    """A `TimeLoop` or a function. All but one steady solve is such a loop, if only of step 0.

    Attributes
    ----------
    program, primitives
        The script's own lines, which truth runs follow, and their primitive operations.
    changed, start
        The fields and Constants that it changes, and by storage their first values.
    hidden
        By storage, for each of those that the user does not see, the field that measures it.
    read, held
        All else that it reads, each with its digest, and by storage the values of the Constants.
    left
        By storage, the digests of what ``reducer.solve`` has written.
    """

    program: Program
    primitives: Program
    changed: tuple
    start: dict[int, np.ndarray]
    hidden: dict[int, Any]
    read: tuple[tuple[Any, bytes], ...]
    held: dict[int, np.ndarray]
    left: dict[int, bytes] = field(default_factory=dict)

    @property
    def steps(self) -> int:
        """The number of passes after step 0."""
        return self.program.steps

    @property
    def initial(self) -> list[SetInitial]:
        """The items of a `TimeLoop`'s ``initial``."""
        return [each for each in self.program.operations if isinstance(each, SetInitial)]

    @property
    def functions(self) -> list[fd.Function]:
        """The Functions that the script's lines solve for or assign, in order."""
        return [
            operation.target
            for operation in (line.operation for line in self.program.lines)
            if isinstance(operation.target, fd.Function)
            and not all(each.sets_clock for each in operation.primitives)
        ]

    def with_primitives(self, primitives: Program) -> "Loop":
        """Return the loop with others, which write nothing new but what is ours."""
        ours = (each for each in primitives.operations if each.is_ours)
        own = {storage_of(item): item for each in ours for item in each.writes}
        changed = dict(zip(self.start, self.changed)) | own
        start = {key: self.start.get(key, owned(item).copy()) for key, item in changed.items()}
        return replace(
            self,
            primitives=primitives,
            changed=tuple(changed.values()),
            start=start,
            hidden=self.hidden | own,
        )


def has_equation(primitives: Program) -> bool:
    """Return whether there is anything to reduce."""
    return any(isinstance(each, EquationOperation) for each in primitives.operations)


def _hidden(operations: Sequence[Any]) -> dict[int, Any]:
    """Return the fields that lines write beside their targets, such as a stepper's stages."""
    shown, hidden = variables_of([each.target for each in operations if each.writes]), {}
    for operation in (each for each in operations if each.writes):
        for primitive in operation.primitives:
            for item, part in zip(primitive.writes, cycle(operation.target.subfunctions)):
                if whole_storage_of(item) not in shown:
                    hidden[storage_of(item)] = part if isinstance(part, type(item)) else item
    return hidden


def loop_of(program: Program) -> Loop:
    """Return a loop that starts from the present values."""
    primitives = program.expanded()
    written = [item for each in primitives.operations for item in each.writes]
    read = [item for each in primitives.operations for item in each.reads]
    read = once_each(
        read + [i for each in program.operations if each.array for i in each.array.data]
    )
    initial = [each for each in program.operations if isinstance(each, SetInitial)]
    started = variables_of([each.target for each in initial])
    written += [part for item in read for part in item.subfunctions if storage_of(part) in started]
    changed = {storage_of(item): item for item in written}
    fixed = [item for item in read if changed.keys().isdisjoint(variables_of([item]))]
    loop = Loop(
        program=program,
        primitives=primitives,
        changed=tuple(changed.values()),
        start={key: owned(item).copy() for key, item in changed.items()},
        hidden=_hidden([each for each in program.operations if each not in initial]),
        read=tuple((item, digest(item)) for item in fixed),
        held={storage_of(item): owned(item).copy() for item in fixed if is_uniform(item)},
    )
    return loop.with_primitives(primitives)
