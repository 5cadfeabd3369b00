"""One step of an Irksome stepper, as a `TimeLoop` gives it. Irksome itself is never imported.

Truth runs call ``advance`` itself, so a stepper that does anything else is found out.
"""

from collections.abc import Iterator
from contextlib import contextmanager
from dataclasses import dataclass
from importlib.metadata import version
from typing import Any

import numpy as np
import ufl

from firedrake_roc.operations.combine import Combine
from firedrake_roc.operations.evaluate import Evaluate
from firedrake_roc.operations.operation import Fields, Operation, Primitive
from firedrake_roc.operations.solve import Solve, fresh_jacobians
from firedrake_roc.statement.expressions import once_each
from firedrake_roc.statement.irksome import TESTED, counters_kept, irksome_class


class DenseOutput(Combine):
    """The copy of the old solution that ``stepper.sample_values`` read."""


def _solve(solver: Any) -> Solve:
    return Solve(solver.get_solution(), solver)


def _stages(stepper: Any) -> list[Fields]:
    parts, count = stepper.stages.subfunctions, len(stepper.u0.subfunctions)
    return [tuple(parts[start : start + count]) for start in range(0, len(parts), count)]


def _sum(target: Any, weights: Any, sources: list[Fields]) -> Combine:
    terms = [(ufl.as_ufl(weight), parts) for weight, parts in zip(weights, sources, strict=True)]
    return Combine(target, tuple(t for t in terms if not isinstance(t[0], ufl.classes.Zero)))


def _coupled_stages(stepper: Any) -> list[Primitive]:
    if stepper.sample_points is None:
        return [_solve(stepper.solver)]
    return [_solve(stepper.solver), DenseOutput.copy(stepper.u_old, stepper.u0, is_ours=False)]


def _derivatives(stepper: Any) -> list[Primitive]:
    u, weights = stepper.u0, [1, *(b * stepper.dt for b in stepper.updateb)]
    return [*_coupled_stages(stepper), _sum(u, weights, [u.subfunctions, *_stages(stepper)])]


def _values(stepper: Any) -> list[Primitive]:
    """Each way to find the new solution from the stages keeps data of its own, which tells it."""
    u, stages, found = stepper.u0, _stages(stepper), _coupled_stages(stepper)
    if hasattr(stepper, "update_solver"):
        new = stepper.unew
        found += [_sum(new, [1], [u.subfunctions]), _solve(stepper.update_solver)]
        return [*found, _sum(u, [1], [new.subfunctions])]
    weights: Any = [0] * len(stages) + [1]
    if hasattr(stepper, "collocation_vander"):
        weights = np.ravel(stepper.collocation_vander)
    elif hasattr(stepper, "bAinv"):
        weights = [stepper.update_scale, *stepper.bAinv]
    return [*found, _sum(u, weights, [u.subfunctions, *stages])]


def _diagonal(stepper: Any) -> list[Primitive]:
    u, dt, (k, g, a, c) = stepper.u0, stepper.dt, stepper.kgac
    (earlier, own), A = stepper.bc_constants, stepper.butcher_tableau.A
    sources = [u.subfunctions, *(stage.subfunctions for stage in stepper.ks)]
    found: list[Primitive] = []
    for i, stage in enumerate(stepper.ks):
        found.append(_sum(g, [1, *(float(w) * dt for w in A[i, :i])], sources[: i + 1]))
        numbers = [(w, stepper.AAb[i, j] * (j < i)) for j, w in enumerate(earlier)]
        numbers += [(own, stepper.AAb[i, i]), (c, stepper.CCone[i]), (a, A[i, i])]
        found += [Evaluate(target, ufl.as_ufl(float(value))) for target, value in numbers]
        found += [_solve(stepper.solver), _sum(stage, [1], [k.subfunctions])]
    return [*found, _sum(u, [1, *(float(b) * dt for b in stepper.butcher_tableau.b)], sources)]


_STEPPERS = {
    "StageDerivativeTimeStepper": _derivatives,
    "StageValueTimeStepper": _values,
    "DIRKTimeStepper": _diagonal,
    "ExplicitTimeStepper": _diagonal,
}


@dataclass(frozen=True, eq=False)
class Advance(Operation):
    """``stepper.advance()``."""

    stepper: Any

    name = "advance"
    is_iterative = reads_the_mesh = True

    @property
    def reads(self) -> list:
        """What its solves and sums read."""
        return [item for primitive in self.primitives for item in primitive.reads]

    @property
    def writes(self) -> tuple:
        """The solution, and the stepper's stages and Constants."""
        return tuple(once_each(item for each in self.primitives for item in each.writes))

    @property
    def inner_solvers(self) -> list:
        """Those of the stages, and of the update."""
        return once_each(each.solver for each in self.primitives if isinstance(each, Solve))

    def run(self, step: int) -> None:
        """Advance."""
        self.stepper.advance()

    @contextmanager
    def borrowed(self) -> Iterator[None]:
        """Put back the stepper's counts of steps and iterations too."""
        with fresh_jacobians(self.inner_solvers), counters_kept(self.stepper):
            yield

    def expand(self) -> list[Primitive]:
        """Return the solves and the sums of one step."""
        kind = irksome_class(self.stepper)
        if kind not in _STEPPERS:
            raise ValueError(
                f"Irksome's {kind} is not supported. Use a fixed step, with stage_type 'deriv', "
                "'value', 'dirk' or 'explicit'"
            )
        if getattr(self.stepper, "stage_bounds", None) is not None:
            raise ValueError("its stages have bounds, which are not supported. Use a penalty term")
        try:
            return _STEPPERS[kind](self.stepper)
        except AttributeError as error:
            raise ValueError(
                f"its stepper, of Irksome {version('irksome')}, lacks something that is needed "
                f"({error}). Install Irksome {TESTED}, with which firedrake_roc was tested"
            ) from None
