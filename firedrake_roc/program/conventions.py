"""The choices that decide a model's layout, apart from its script."""

from collections.abc import Callable
from dataclasses import dataclass, field
from typing import Any


@dataclass(frozen=True, eq=False)
class Conventions:
    """A saved model keeps those that it was trained under. `files/layouts.py` knows the older ones.

    Attributes
    ----------
    shares_operations
        Whether lines of one shape may share an equation, though their operands differ.
    align_passes
        Rewrites the live lines of a function's steps before those are compared, given its doubles.
    run_length
        The steps of a truth run with inputs, if that is to be the loop's own length.
    keeps_dense_output
        Whether a stepper's copy for ``sample_points`` has a slot, though nothing reads it.
    starts_stages_as_held
        If not, a stepper's stages start from zero where that changes no result.
    least_slots
        With fewer, a mixed Function that an output reads whole gets one for each field.
    counts_single_fields
        If not, a quadratic term counts as reading all fields of a mixed Function.
    probes_switches
        Whether a Dirichlet value moves with a shape as soon as the argument of a switch in it does.
    ways
        Where the runs of a steered function were recorded. `run_length` is then its limit.
    origin
        What a file says, to have these conventions again.
    """

    shares_operations: bool = True
    align_passes: Callable[[list[list], Any], list[list]] | None = None
    run_length: int | None = None
    keeps_dense_output: bool = True
    starts_stages_as_held: bool = True
    least_slots: int = 0
    counts_single_fields: bool = True
    probes_switches: bool = True
    ways: tuple = ()
    origin: dict[str, Any] = field(default_factory=dict)


PRESENT = Conventions()
