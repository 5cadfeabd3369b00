"""A reduced solve as a map from the parameters to the user's Functions, and its transpose."""

import warnings
from dataclasses import dataclass, field, replace
from typing import Any

import firedrake as fd
import numpy as np

from firedrake_roc.backend.arrays import owned
from firedrake_roc.backend.dofs import Dofs
from firedrake_roc.backend.parallel import reduced
from firedrake_roc.exceptions import ReducedSolveError, ROCWarning
from firedrake_roc.online.model import ReducedModel
from firedrake_roc.online.solution import Origin, ReducedSolution, StateWeights
from firedrake_roc.ranges.space import ParameterSpace
from firedrake_roc.reduction.reconstruction import Reconstruction
from firedrake_roc.reduction.workspace import Workspace
from firedrake_roc.taping.flow import bearing_on

_STEP = 1e-5  # of a parameter's range, for differences
# Pairs of an offset and a weight, for first derivatives of second order.
_CENTRAL, _ONE_SIDED = ((-1, -0.5), (1, 0.5)), ((0, -1.5), (1, 2.0), (2, -0.5))


def _stencil(space: ParameterSpace, mu: np.ndarray, k: int) -> list[tuple[np.ndarray, float]]:
    """Return the points and the weights of a derivative by parameter k.

    It does not step over an end of the range, beyond which the form may not be defined.
    """
    step = _STEP / space.stretch[k] * (abs(mu[k]) if space.log[k] else 1)
    is_low, is_high = mu[k] - step < space.low[k], mu[k] + step > space.high[k]
    step = -step if is_high else step
    along = step * (np.arange(len(mu)) == k)
    rule = _CENTRAL if is_low == is_high else _ONE_SIDED
    return [(mu + offset * along, weight / step) for offset, weight in rule]


def _with_fixed_start(solution: ReducedSolution) -> ReducedSolution:
    """Drop the gradients that a solution's start may have."""
    if (carry := solution._origin.carry) is None:
        return solution
    carry = np.frombuffer(carry) if isinstance(carry, bytes) else carry
    origin = Origin(carry[: solution._layout.carries[0]], solution._origin.inputs)
    return replace(solution, _origin=origin)


@dataclass(frozen=True, eq=False, repr=False)
class Replay:
    """One call of ``reducer.solve``, with the model that it had. It is collective.

    Attributes
    ----------
    run, results
        The keywords of `ReducedModel.solve`, and the Functions that are written.
    earlier
        The call on the same tape whose run this one goes on from, if any.
    """

    work: Workspace
    model: ReducedModel
    run: dict[str, Any]
    results: list[fd.Function]
    earlier: "Replay | None" = None
    _solutions: dict[bytes, ReducedSolution] = field(default_factory=dict)  # by the parameters

    def solve(self, mu: np.ndarray) -> ReducedSolution:
        """Solve, or raise as Firedrake's solver would. The earlier pieces are each solved once."""
        unsolved, piece = [], self
        while mu.tobytes() not in piece._solutions:
            unsolved.append(piece)
            if piece.earlier is None:
                break
            piece = piece.earlier
        for piece in reversed(unsolved):
            piece._solve_piece(mu)
        return self._solutions[mu.tobytes()]

    def _solve_piece(self, mu: np.ndarray) -> None:
        self.work.script.check_shape(mu)
        run = dict(self.run)
        if self.earlier:
            run["start"] = self.earlier._solutions[mu.tobytes()]
        try:
            solution = self.model.solve(mu, **run)
        except ReducedSolveError as error:
            raise fd.ConvergenceError(str(error)) from None
        if len(self._solutions) > 2 * len(mu):  # a gradient needs mu, and two more for each entry
            del self._solutions[next(iter(self._solutions))]
        self._solutions[mu.tobytes()] = _with_fixed_start(solution)

    def values(self, solution: ReducedSolution) -> list[fd.Function]:
        """Return copies of the results as a solution would leave them."""
        with self.work.script.borrowed():
            Reconstruction(self.work, self.model, solution).write()
            return [result.copy(deepcopy=True) for result in self.results]

    def _own(self, part: fd.Function) -> Any:
        function = self.work.script.function
        return function.double_of(part) if function else part

    def _on_coefficients(self, solution: ReducedSolution, seeds: list[tuple]) -> np.ndarray:
        """Return the weights on the last coefficients that some on whole fields stand for."""
        layout, basis = self.work.script.layout, self.work.basis
        last = np.zeros((len(layout.slots), len(basis)))
        reconstruction = Reconstruction(self.work, self.model, solution)
        for part, seed in seeds:
            if layout.holds(own := self._own(part)):
                slot, field, _ = layout.place(own)
                free = seed.copy()
                free[reconstruction.exact_rows(own, solution._layout.steps)[0]] = 0
                last[slot] += basis[:, layout.dofs.slices[field]] @ free
        return reduced(self.work.comm, last)

    def gradient(
        self,
        solution: ReducedSolution,
        bars: list,
        weights: dict,
        later: StateWeights | None,
        wanted: np.ndarray,
    ) -> tuple[np.ndarray, StateWeights]:
        """Return this piece's share of a gradient by the parameters, and the weights on its start.

        Parameters
        ----------
        solution
            The piece's own.
        bars, weights, later
            A Cofunction or None for each result, the weights of the outputs, and the weights that
            later pieces put on the last state.
        wanted
            Which entries of the gradient are needed. The others mean nothing.
        """
        script, space = self.work.script, self.work.space.parameters
        duals = [
            (k, j, Dofs([part.function_space()]).read([dual]))
            for k, bar in enumerate(bars)
            if bar is not None
            for j, (part, dual) in enumerate(zip(self.results[k].subfunctions, bar.subfunctions))
        ]
        seeds = [(self.results[k].subfunctions[j], seed) for k, j, seed in duals]
        last, mu = self._on_coefficients(solution, seeds), solution.parameters
        plan = self.work.compiled.plan
        own = StateWeights(np.zeros(len(plan.inputs) + len(plan.clocks)), last)
        found, first = self.model._adjoint_of_piece(
            solution, weights, own + later if later else own
        )
        gradient = found.parameters

        def beyond_basis(point: np.ndarray) -> float:
            """Weigh what the coefficients do not give: exact Dirichlet values, a shape, clocks."""
            with warnings.catch_warnings(action="ignore", category=ROCWarning):  # at a range's end
                values = self.values(near := self.solve(point))
            parts = ((values[k].subfunctions[j], seed) for k, j, seed in duals)
            total = sum(seed @ owned(part).ravel()[: len(seed)] for part, seed in parts)
            state = Reconstruction(self.work, self.model, near).state(-1).ravel()
            return float(reduced(self.work.comm, total)) - last.ravel() @ state

        bearing = {id(p) for part, _ in seeds for p in bearing_on(script, part, self._own(part))}
        given = script.parameters[: len(space.names)]
        bears = np.repeat([id(p) in bearing for p in given], [owned(p).size for p in given])
        for k in np.flatnonzero(wanted & bears):
            stencil = _stencil(space, mu, int(k))
            gradient[k] += sum(weight * beyond_basis(point) for point, weight in stencil)
        return gradient, first
