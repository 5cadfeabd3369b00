"""How a function of plain numbers is called."""

import dis
import inspect
from collections.abc import Callable
from dataclasses import dataclass, field
from pathlib import Path
from typing import Any

import firedrake as fd

from firedrake_roc.backend.arrays import owned
from firedrake_roc.backend.meshes import repeating_partitions
from firedrake_roc.recording.recorder import Simulation


@dataclass(frozen=True)
class Call(Simulation):
    """A function that takes its parameters by keyword, and its inputs from each ``yield``.

    Attributes
    ----------
    names
        One for each of the `parameters`.
    partitions
        Those of its meshes, which are the same in each call.
    lone_reductions
        The lines in which only some ranks reduce a field's values, once a record has shown those.
    """

    names: tuple[str, ...]
    partitions: dict = field(default_factory=dict)
    lone_reductions: frozenset[str] | None = None

    def _by_name(self, part: slice, value_of: Callable[[fd.Constant], Any]) -> dict[str, Any]:
        return dict(zip(self.names[part], map(value_of, self.parameters[part])))

    def start(self, value_of: Callable[[fd.Constant], Any]) -> Any:
        """Call the function, given how to make a number or an array of a parameter's Constant."""
        count = len(self.parameters) - len(self.inputs)
        with repeating_partitions(self.partitions):
            return self.function(**self._by_name(slice(count), value_of))

    def resume(self, steps: Any, step: int, value_of: Callable[[fd.Constant], Any]) -> Any:
        """Return what the function yields at a step, or raise StopIteration."""
        inputs = (
            self._by_name(slice(-len(self.inputs), None), value_of)
            if self.inputs and step
            else None
        )
        with repeating_partitions(self.partitions):
            return steps.send(inputs) if inputs else next(steps)

    @property
    def unwrapped(self) -> Any:
        """The function within any ``partial`` and decorators."""
        return inspect.unwrap(getattr(self.function, "func", self.function))

    @property
    def place(self) -> str:
        """The function's last return."""
        if not (code := getattr(self.unwrapped, "__code__", None)):
            return "the function's return"
        returns = (each for each in dis.get_instructions(code) if each.opname.startswith("RETURN_"))
        lines = (each.positions.lineno for each in returns if each.positions)
        last = max(filter(None, lines), default=code.co_firstlineno)
        return f"line {last} of {Path(code.co_filename).name}"


def plain_value(constant: fd.Constant) -> Any:
    """Return a parameter as a float, or as a new array."""
    values = owned(constant).reshape(constant.ufl_shape)
    return values.copy() if values.ndim else float(values)
