"""The result of an online solve."""

from dataclasses import dataclass
from typing import Any

import numpy as np

# The start of a record, as ``c/driver.c`` writes it.
CONVERGED, ITERATIONS, ESTIMATE, HEADER = range(4)


@dataclass(frozen=True)
class Layout:
    """Where each result lies in the records that the solver writes."""

    parameters: int
    fields: int
    size: int
    output_names: tuple[str, ...]
    lineage: bytes  # tells the basis apart from others

    @property
    def coefficients(self) -> slice:
        """The place of the coefficients."""
        return slice(HEADER + self.fields, HEADER + self.fields + self.size)

    @property
    def plain_width(self) -> int:
        """The length of a record without gradients."""
        return self.coefficients.stop + len(self.output_names)

    @property
    def sweep_width(self) -> int:
        """The length of a record with the measures that training needs."""
        return self.plain_width + 3

    @property
    def gradient_width(self) -> int:
        """The length of a record with gradients."""
        return self.plain_width + (len(self.output_names) + self.size) * self.parameters


@dataclass(frozen=True, eq=False, repr=False)
class ReducedSolution:
    """A reduced solution, or a batch of them, which adds a leading axis to every attribute.

    The failed entries of a batch have ``converged == False``, and NaN for their results.
    Only a model makes these.
    """

    _layout: Layout
    _mu: Any
    _records: Any  # read on demand, which keeps a solve cheap

    def _entry(self, index: int, kind: type) -> Any:
        records = np.asarray(self._records)
        if records.ndim == 1:
            return kind(records[index])
        return records[:, index].astype(kind, copy=False)

    def _derivatives(self) -> np.ndarray:
        flat = np.asarray(self._records)[..., self._layout.plain_width :]
        if flat.shape[-1] == 0:
            raise AttributeError("This solution has no gradients: solve with gradients=True.")
        p = self._layout.parameters
        return flat.reshape(*flat.shape[:-1], flat.shape[-1] // p, p)

    @property
    def parameters(self) -> np.ndarray:
        """The p parameter values, flat and in declaration order."""
        return np.asarray(self._mu, dtype=float)

    @property
    def coefficients(self) -> np.ndarray:
        """The N coefficients in the reducer's basis."""
        return np.asarray(self._records)[..., self._layout.coefficients]

    @property
    def converged(self) -> Any:
        """Whether Gauss-Newton converged."""
        return self._entry(CONVERGED, bool)

    @property
    def iterations(self) -> Any:
        """The number of Gauss-Newton steps."""
        return self._entry(ITERATIONS, int)

    @property
    def error_estimate(self) -> Any:
        """An estimate of the relative error in the max norm, for the worst field."""
        return self._entry(ESTIMATE, float)

    @property
    def field_error_estimates(self) -> np.ndarray:
        """The error estimate of each field of a mixed space."""
        return np.asarray(self._records)[..., HEADER : HEADER + self._layout.fields]

    @property
    def outputs(self) -> dict[str, Any]:
        """The value of each output, by name."""
        named = enumerate(self._layout.output_names, self._layout.coefficients.stop)
        return {name: self._entry(index, float) for index, name in named}

    @property
    def gradients(self) -> dict[str, np.ndarray]:
        """The p derivatives of each output, by name. Needs ``gradients=True``."""
        rows = self._derivatives()
        return {name: rows[..., k, :] for k, name in enumerate(self._layout.output_names)}

    @property
    def coefficient_gradients(self) -> np.ndarray:
        """The (N, p) derivatives of the coefficients. Needs ``gradients=True``."""
        return self._derivatives()[..., len(self._layout.output_names) :, :]

    def __getitem__(self, index: Any) -> "ReducedSolution":
        """Return one solution of a batch, or a smaller batch."""
        if np.ndim(self._records) == 1:
            raise TypeError("Only a batch of solutions can be indexed.")
        return ReducedSolution(self._layout, self._mu[index, :], self._records[index, :])

    def __reduce__(self) -> tuple:
        return ReducedSolution, (self._layout, self.parameters, np.asarray(self._records))

    def __repr__(self) -> str:
        shown = ("parameters", "converged", "error_estimate", "outputs")
        return f"ReducedSolution({', '.join(f'{n}={getattr(self, n)!r}' for n in shown)})"
