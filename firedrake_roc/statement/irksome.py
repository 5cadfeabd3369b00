"""The lines that ``stepper.advance()`` stands for. Irksome itself is never imported."""

from typing import Any

import numpy as np
import ufl

from firedrake_roc.statement.lines import Combine, Line, Parts, SetClock, Solve


def is_stepper(entry: Any) -> bool:
    """Return whether an object comes from Irksome."""
    return any(kind.__module__.split(".")[0] == "irksome" for kind in type(entry).__mro__)


def _stages(stepper: Any) -> list[Parts]:
    parts, count = stepper.stages.subfunctions, len(stepper.u0.subfunctions)
    return [tuple(parts[start : start + count]) for start in range(0, len(parts), count)]


def _sum(target: Any, weights: Any, sources: list[Parts]) -> Combine:
    terms = [(ufl.as_ufl(weight), parts) for weight, parts in zip(weights, sources, strict=True)]
    kept = [term for term in terms if not isinstance(term[0], ufl.classes.Zero)]
    return Combine(target.subfunctions, tuple(kept))


def _derivatives(stepper: Any) -> list[Line]:
    u, stages = stepper.u0, _stages(stepper)
    weights = [1, *(b * stepper.dt for b in stepper.updateb)]
    return [Solve(stepper.solver), _sum(u, weights, [u.subfunctions, *stages])]


def _values(stepper: Any) -> list[Line]:
    u, stages, update = stepper.u0, _stages(stepper), stepper._update.__name__
    lines: list[Line] = [Solve(stepper.solver)]
    if update == "_update_general":
        new = stepper.unew
        lines += [_sum(new, [1], [u.subfunctions]), Solve(stepper.update_solver)]
        return [*lines, _sum(u, [1], [new.subfunctions])]
    weights = {
        "_update_stiff_acc": lambda: [0] * len(stages) + [1],
        "_update_Ainv": lambda: [stepper.update_scale, *stepper.bAinv],
        "_update_collocation": lambda: np.ravel(stepper.collocation_vander),
    }[update]()
    return [*lines, _sum(u, weights, [u.subfunctions, *stages])]


def _diagonal(stepper: Any) -> list[Line]:
    u, dt, (k, g, a, c) = stepper.u0, stepper.dt, stepper.kgac
    (earlier, own), A = stepper.bc_constants, stepper.butcher_tableau.A
    sources = [u.subfunctions, *(stage.subfunctions for stage in stepper.ks)]
    lines: list[Line] = []
    for i, stage in enumerate(stepper.ks):
        lines.append(_sum(g, [1, *(float(w) * dt for w in A[i, :i])], sources[: i + 1]))
        numbers = [(w, stepper.AAb[i, j] * (j < i)) for j, w in enumerate(earlier)]
        numbers += [(own, stepper.AAb[i, i]), (c, stepper.CCone[i]), (a, A[i, i])]
        lines += [SetClock(target, ufl.as_ufl(float(value))) for target, value in numbers]
        lines += [Solve(stepper.solver), _sum(stage, [1], [k.subfunctions])]
    return [*lines, _sum(u, [1, *(float(b) * dt for b in stepper.butcher_tableau.b)], sources)]


_STEPPERS = {
    "StageDerivativeTimeStepper": _derivatives,
    "StageValueTimeStepper": _values,
    "DIRKTimeStepper": _diagonal,
    "ExplicitTimeStepper": _diagonal,
}


def stepper_lines(stepper: Any) -> list[Line]:
    """Return the lines of one step, or raise ValueError."""
    kind = type(stepper).__name__
    if kind not in _STEPPERS:
        raise ValueError(
            f"Irksome's {kind} is not supported. Use a fixed step, with stage_type 'deriv', "
            "'value', 'dirk' or 'explicit'"
        )
    if getattr(stepper, "stage_bounds", None) is not None:
        raise ValueError("its stages have bounds, which are not supported. Use a penalty term")
    return _STEPPERS[kind](stepper)
