"""The arguments of a reducer, from which its script is read."""

from collections.abc import Mapping
from dataclasses import dataclass, field
from typing import Any

import numpy as np

from firedrake_roc.backend.arrays import owned, storage_of
from firedrake_roc.parameters import Parameter
from firedrake_roc.statement.function.simulation import Simulation
from firedrake_roc.statement.lines import Line
from firedrake_roc.statement.loop import Loop
from firedrake_roc.statement.refusals import refuse
from firedrake_roc.statement.shape import Shape


@dataclass(frozen=True)
class Given:
    """What a reducer was given, with a solver in place of each problem."""

    lines: tuple[Line, ...]
    loop: Loop | None
    parameters: Mapping[str, Parameter]
    outputs: Any
    shape: Shape | None
    simulation: Simulation | None = None
    inputs: Mapping[str, Parameter] = field(default_factory=dict)
    held_inputs: tuple[float, ...] = ()  # their values at step 0


def held_inputs(inputs: Mapping[str, Parameter], loop: Loop | None) -> tuple[float, ...]:
    """Return the inputs' values at step 0: those that they held when the loop was made."""
    if not inputs:
        return ()
    if not (loop and loop.steps):
        raise refuse("inputs of a steady problem, which has no passes", "Make them parameters.")
    items = [each.coefficient for each in inputs.values()]
    return tuple(
        np.hstack([loop.held.get(storage_of(c), owned(c)).ravel() for c in items]).tolist()
    )
