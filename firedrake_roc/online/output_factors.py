"""How the estimate of each output follows its sensitivity across the range."""

from dataclasses import dataclass

import numpy as np
from scipy.spatial.distance import cdist

from firedrake_roc.ranges.space import ParameterSpace


@dataclass(frozen=True, eq=False)
class OutputFactors:
    """Each output's estimate over that of the fields, known at some centres.

    Between the centres it is their mean, weighted by distance to the power -8 (Shepard). So high a
    power keeps the mean local. ``templates/model.c.in`` does the same.
    """

    space: ParameterSpace
    centres: np.ndarray  # (count, p), in the unit cube
    factors: np.ndarray  # (count, outputs)

    def at(self, mu: np.ndarray) -> np.ndarray:
        """Return the factors at one parameter, or at each of a batch."""
        unit = self.space.to_unit(np.where(self.space.log, np.maximum(mu, 1e-300), mu))
        squares = cdist(np.atleast_2d(unit), self.centres, "sqeuclidean").clip(1e-12, 1e12)
        weights = 1 / np.square(np.square(squares))
        means = weights @ self.factors / weights.sum(axis=1, keepdims=True)
        return means if unit.ndim > 1 else means[0]
