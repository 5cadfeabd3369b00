"""The result of an online solve."""

from collections.abc import Sequence
from dataclasses import dataclass
from typing import Any, NamedTuple

import numpy as np

from firedrake_roc.online.adjoint import by_shapes, shortened
from firedrake_roc.online.output_factors import OutputFactors
from firedrake_roc.online.steps import PROGRESS

# The start of a record, as ``c/driver.c`` writes it.
CONVERGED, ITERATIONS, ESTIMATE, HEADER = range(4)


@dataclass(frozen=True)
class Layout:
    """Where each result lies in the records that the solver writes."""

    parameters: int
    fields: int
    size: int
    slots: int
    output_names: tuple[str, ...]
    output_factors: OutputFactors
    lineage: bytes  # tells the basis apart from others
    frames: Sequence[int] | None  # the steps of a loop that are recorded
    steps: int
    bases: int
    span: int  # the vectors of the wide basis, which holds them all; `size`, if there is one
    carries: tuple[int, int] = (0, 0)  # the length of a loop's carry, and with gradients
    identity: bytes = b""  # the same for models that can go on from each other's runs
    output_shapes: dict[str, tuple[int, ...]] | None = None  # if any output is an array
    growing: tuple[str, ...] = ()  # the outputs that have the length of their run

    @property
    def coefficients(self) -> int:
        """How many coefficients a frame starts with."""
        return self.slots * self.size

    @property
    def state(self) -> int:
        """That, and the number of their basis if there are several."""
        return self.coefficients + (self.bases > 1)

    @property
    def results(self) -> int:
        """How many coefficients and outputs a frame has before its gradients."""
        return self.state + len(self.output_names)

    @property
    def swept(self) -> slice:
        """The place of the coefficients in a sweep's record."""
        return slice(HEADER + self.fields, HEADER + self.fields + self.span)

    @property
    def sweep_width(self) -> int:
        """The length of a record with the measures that training needs."""
        return self.swept.stop + 4

    def width(self, gradients: bool) -> int:
        """Return the length of a record."""
        frames = 1 if self.frames is None else len(self.frames)
        size = frames * self.results * (1 + gradients * self.parameters)
        return HEADER + self.fields + size + self.carries[gradients]

    def carry_start(self, width: int) -> int:
        """Return where the carry starts in a record of some length."""
        return width - self.carries[width != self.width(False)]

    def carry_of(self, records: np.ndarray) -> np.ndarray:
        """Return what runs hand to those that go on from them."""
        return records[..., self.carry_start(records.shape[-1]) :]

    def unfolded(self, records: Any) -> np.ndarray:
        """Return the records' frames, with an axis for the steps if there are any."""
        records = np.asarray(records)
        flat = records[..., HEADER + self.fields : self.carry_start(records.shape[-1])]
        if self.frames is None:
            return flat
        return flat.reshape(*flat.shape[:-1], len(self.frames), flat.shape[-1] // len(self.frames))


class Origin(NamedTuple):
    """What a run began with, beside its parameters, as arrays or as their bytes."""

    carry: Any = None  # if it went on from another
    inputs: Any = None  # by pass, if it had any and they were not too many to keep


@dataclass(frozen=True)
class StateWeights:
    """The derivatives of a number by the state at one end of a run."""

    clocks: np.ndarray  # with the inputs first
    coefficients: np.ndarray  # by slot, in the wide basis

    def __add__(self, other: "StateWeights") -> "StateWeights":
        return StateWeights(self.clocks + other.clocks, self.coefficients + other.coefficients)


@dataclass(frozen=True, eq=False, repr=False)
class ReducedSolution:
    """A reduced solution, or a batch of them, which adds a leading axis to every attribute.

    The failed entries of a batch have ``converged == False``, and NaN for their results.
    For a time loop, coefficients, outputs and gradients have an axis for the recorded steps.
    Only a model makes these.
    """

    _layout: Layout
    _mu: Any
    _records: Any  # read on demand, which keeps a solve cheap
    _origin: Origin = Origin()

    def _carry(self) -> np.ndarray:
        return self._layout.carry_of(np.asarray(self._records))

    def _carry_bytes(self) -> bytes:
        """Return one run's carry, or raise TypeError for a batch."""
        view = memoryview(self._records)
        if view.ndim != 1:
            raise TypeError
        return view[self._layout.carry_start(len(view)) :].tobytes()

    def _first_step(self) -> int:
        """Return the loop's step at which one run began."""
        return int(self._carry()[0]) - self._layout.steps if self._layout.carries[0] else 0

    def _step_number(self, step: int) -> int:
        """Return a step of the run, counted from its start."""
        steps = self._layout.steps
        if not -steps - 1 <= step <= steps:
            what = "A steady problem has no steps"
            what = what if self._layout.frames is None else f"The loop has the steps 0 to {steps}"
            raise ValueError(f"{what}, so there is no step {step}.")
        return step % (steps + 1)

    def _last_values(self, count: int) -> np.ndarray:
        """Return the parameters, the inputs and the clocks at the end of a loop's run."""
        return self._carry()[PROGRESS : PROGRESS + count]

    def _entry(self, index: int, kind: type) -> Any:
        records = np.asarray(self._records)
        if records.ndim == 1:
            return kind(records[index])
        return records[:, index].astype(kind, copy=False)

    def _derivatives(self) -> np.ndarray:
        flat = self._layout.unfolded(self._records)[..., self._layout.results :]
        if flat.shape[-1] == 0:
            raise AttributeError(
                "This solution has no gradients: solve with gradients=True, and parameters."
            )
        p = self._layout.parameters
        return flat.reshape(*flat.shape[:-1], flat.shape[-1] // p, p)

    @property
    def _flat_outputs(self) -> np.ndarray:
        return self._layout.unfolded(self._records)[..., self._layout.state : self._layout.results]

    def _named(self, flat: np.ndarray, axis: int | None = None) -> dict[str, Any]:
        """Split an axis that goes by the scalar outputs, as `by_shapes` does."""
        shapes, growing = self._layout.output_shapes or {}, self._layout.growing
        outputs = by_shapes(self._flat_outputs, shapes) if growing else {}
        return shortened(by_shapes(flat, shapes, axis), outputs, growing, self.parameters.ndim - 1)

    @property
    def parameters(self) -> np.ndarray:
        """The p parameter values, flat and in declaration order."""
        return np.asarray(self._mu, dtype=float)

    @property
    def coefficients(self) -> np.ndarray:
        """The N coefficients in the basis that is in use, or those of all a loop's Functions."""
        return self._layout.unfolded(self._records)[..., : self._layout.coefficients]

    @property
    def _states(self) -> np.ndarray:
        return self._layout.unfolded(self._records)[..., : self._layout.state]

    @property
    def converged(self) -> Any:
        """Whether Gauss-Newton converged."""
        return self._entry(CONVERGED, bool)

    @property
    def iterations(self) -> Any:
        """The number of Gauss-Newton steps, or the time step at which a loop failed."""
        return self._entry(ITERATIONS, int)

    @property
    def error_estimate(self) -> Any:
        """An estimate of the relative error in the max norm, for the worst field and step."""
        return self._entry(ESTIMATE, float)

    @property
    def field_error_estimates(self) -> np.ndarray:
        """The error estimate of each field of a mixed space."""
        return np.asarray(self._records)[..., HEADER : HEADER + self._layout.fields]

    @property
    def outputs(self) -> dict[str, Any]:
        """The value of each output, by name."""
        layout = self._layout
        if layout.output_shapes:
            return self._named(self._flat_outputs)
        if layout.frames is None:
            named = enumerate(layout.output_names, HEADER + layout.fields + layout.state)
            return {name: self._entry(index, float) for index, name in named}
        frames, named = layout.unfolded(self._records), enumerate(layout.output_names)
        return {name: frames[..., layout.state + k] for k, name in named}

    @property
    def output_error_estimates(self) -> dict[str, Any]:
        """An estimate of each output's error, in its own units. For a loop, at the worst step."""
        layout, fields = self._layout, np.asarray(self.error_estimate)
        estimates = fields[..., None] * layout.output_factors.at(self.parameters)
        if layout.output_shapes:
            return self._named(estimates)
        return dict(zip(layout.output_names, estimates.T if fields.ndim else estimates.tolist()))

    @property
    def gradients(self) -> dict[str, np.ndarray]:
        """The p derivatives of each output, by name. Needs ``gradients=True``."""
        rows = self._derivatives()
        if self._layout.output_shapes:
            return self._named(rows, rows.ndim - 2)
        return {name: rows[..., k, :] for k, name in enumerate(self._layout.output_names)}

    @property
    def coefficient_gradients(self) -> np.ndarray:
        """The (N, p) derivatives of the coefficients. Needs ``gradients=True``."""
        first = len(self._layout.output_names)
        return self._derivatives()[..., first : first + self._layout.coefficients, :]

    def __getitem__(self, index: Any) -> "ReducedSolution":
        """Return one solution of a batch, or a smaller batch."""
        if np.ndim(self._records) == 1:
            raise TypeError("Only a batch of solutions can be indexed.")
        origin = Origin(*(part if part is None else part[index] for part in self._origin))
        return ReducedSolution(self._layout, self._mu[index, :], self._records[index, :], origin)

    def __reduce__(self) -> tuple:
        return ReducedSolution, (
            self._layout,
            self.parameters,
            np.asarray(self._records),
            self._origin,
        )

    def __repr__(self) -> str:
        shown = ("parameters", "converged", "error_estimate", "outputs")
        return f"ReducedSolution({', '.join(f'{n}={getattr(self, n)!r}' for n in shown)})"
