"""What every operation provides.

An `Operation` is what one line of a script does, such as a projection. It expands into
`Primitive` operations, which the online solver runs. Each of those has its C in a header beside its
module.
"""

from abc import ABC, abstractmethod
from collections.abc import Iterator, Sequence
from contextlib import contextmanager
from dataclasses import KW_ONLY, dataclass, fields, replace
from functools import cached_property
from typing import Any, ClassVar, Protocol

import firedrake as fd
import numpy as np
import ufl

from firedrake_roc.backend.arrays import whole_storage_of
from firedrake_roc.backend.conditions import bc_value
from firedrake_roc.online.plan import Instruction
from firedrake_roc.statement.arrays import GivenArray
from firedrake_roc.statement.expressions import among, data_of, is_uniform

Fields = tuple[fd.Function, ...]  # those of one Function, as ``subfunctions`` gives them


def is_symbolic(part: Any) -> bool:
    """Return whether part of a definition is a UFL expression or a form."""
    return isinstance(part, (ufl.classes.Expr, ufl.BaseForm))


def variables_of(items: Sequence[Any]) -> tuple[int, ...]:
    """Return what identifies each field of some Functions and Constants, whatever views it."""
    return tuple(dict.fromkeys(whole_storage_of(p) for item in items for p in item.subfunctions))


def _items_in(part: Any) -> list:
    if isinstance(part, tuple):
        return [item for each in part for item in _items_in(each)]
    if isinstance(part, fd.DirichletBC):
        return data_of(bc_value(part))
    return data_of(part) if is_symbolic(part) else []


@dataclass(frozen=True, eq=False)
class Operation(ABC):
    """A write to one Function, Cofunction or Constant. A subclass adds the fields that define it.

    Making one checks nothing, since most that a function records are never compiled.

    Attributes
    ----------
    target
        What it writes.
    is_ours
        Whether the script makes no such write, so that a truth run takes its result from the model.
    array
        The user's list or array that it was made from, if that must not change.
    """

    target: Any
    _: KW_ONLY
    is_ours: bool = False
    array: GivenArray | None = None

    name: ClassVar[str]  # in a printed program
    # Whether it costs kernels, so that lines of one shape should share it.
    is_costly: ClassVar[bool] = False
    # Whether its result may be only as exact as a solver's tolerance.
    is_iterative: ClassVar[bool] = False
    # Whether its result changes when the mesh moves.
    reads_the_mesh: ClassVar[bool] = False

    def definition(self) -> tuple:
        """Return what defines it now, as nested tuples of forms, expressions and conditions.

        A float in those is a number that may differ from pass to pass. Anything else is an option.
        """
        return tuple(getattr(self, field.name) for field in fields(self)[1:] if not field.kw_only)

    def rebuilt(self, target: Any, definition: tuple, mapping: dict) -> "Operation":
        """Return the like operation of another definition, into which `mapping` has been put."""
        return type(self)(target, *definition)

    @property
    def reads(self) -> list:
        """The Functions and Constants that it reads. An update in place adds its target."""
        return _items_in(self.definition())

    @property
    def writes(self) -> tuple:
        """The fields or the Constant that it changes."""
        return self.target.subfunctions

    @property
    def scratch(self) -> tuple:
        """Functions in its definition that only Firedrake uses."""
        return ()

    @property
    def reads_target(self) -> bool:
        """Whether its result depends on the values that it finds in its target."""
        return among(self.target, self.reads)

    @property
    def has_guess(self) -> bool:
        """Whether those values choose among several results."""
        return False

    @cached_property
    def variables(self) -> tuple[tuple[int, ...], tuple[int, ...]]:
        """Those that it reads, and those that it writes."""
        return variables_of(self.reads), variables_of(self.writes)

    @abstractmethod
    def run(self, step: int) -> None:
        """Do it in Firedrake, in the pass that leads to a step."""

    @property
    def inner_solvers(self) -> list:
        """The solvers that `run` calls amid other work. Each of their solves is checked apart."""
        return []

    @contextmanager
    def borrowed(self) -> Iterator[None]:
        """Allow it to be run at other parameters, and leave the user's objects as they were."""
        yield

    @abstractmethod
    def expand(self) -> Sequence["Primitive"]:
        """Return the primitive operations that do the same, or raise ValueError with the cause."""

    @cached_property
    def primitives(self) -> tuple["Primitive", ...]:
        """The result of `expand`, which is called once."""
        found = self.expand()
        return tuple(replace(each, is_ours=True) for each in found) if self.is_ours else (*found,)


class Compiler(Protocol):
    """What an operation may ask for, to write its instructions."""

    def slot(self, field: fd.Function) -> int:
        """Return the slot that holds a field's coefficients."""

    def clocks(self, constant: Any) -> range:
        """Return the places of a Constant's entries among the symbols."""

    def theta(self, weight: Any) -> int:
        """Return the number under which the solver keeps a scalar expression of Constants."""

    def term(self, expression: Any) -> int:
        """Return the number of a kernel for an expression of Constants, of any shape."""

    def reading(self, read: Any) -> int:
        """Return the number of a `Read`'s rows, among those that the solver keeps."""

    def solve_arguments(self, operation: Any) -> dict[str, int]:
        """Return the arguments of ``solve.h`` for an equation, at this place in its pass."""


class Machine(Protocol):
    """A state on which instructions are carried out in Python. Its vectors have any length."""

    step: int
    symbols: np.ndarray
    state: list[np.ndarray]  # by slot; a vector is replaced, and never changed in place
    term_sizes: np.ndarray  # by slot, the size of the terms that it was last summed from

    def thetas(self) -> np.ndarray:
        """Return the present value of each weight."""

    def evaluated(self, term: int, count: int) -> np.ndarray:
        """Return the present entries of an expression of Constants."""

    def shared(self, values: np.ndarray) -> np.ndarray:
        """Return the values of rank 0, which owns each "R" field."""


@dataclass(frozen=True, eq=False)
class Primitive(Operation):
    """An operation that the online solver runs."""

    # Whether it writes a Constant that the solver keeps among its symbols: a *clock*.
    sets_clock: ClassVar[bool] = False

    def expand(self) -> Sequence["Primitive"]:
        """Return itself."""
        return [self]

    @property
    def sources(self) -> list[Fields]:
        """The fields whose coefficients it reads, as if they were in the target's basis."""
        return [item.subfunctions for item in self.reads if not is_uniform(item)]

    @property
    def basis_sharing(self) -> list[Fields]:
        """The fields on whose coefficients it acts. Those at one place in a tuple share a basis."""
        return [] if self.sets_clock else [self.writes, *self.sources]

    @property
    def copied(self) -> Fields | None:
        """The fields that it copies unchanged into its target, if that is all that it does."""
        return None

    @abstractmethod
    def instructions(self, compiler: Compiler) -> list[Instruction]:
        """Return the calls of its C."""

    @abstractmethod
    def interpret(self, instruction: Instruction, machine: Machine) -> None:
        """Do to nodal values what the C does to coefficients. Truth runs check the result."""
