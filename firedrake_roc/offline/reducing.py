"""Reduce all equations anew on a POD, which shares no vectors with the basis before it."""

from collections.abc import Callable
from dataclasses import dataclass, replace
from functools import partial

import numpy as np

from firedrake_roc.online.engine import Moment
from firedrake_roc.reduction import methods
from firedrake_roc.reduction.points import can_be_sampled, interpolation_rows
from firedrake_roc.reduction.state import TestSpace
from firedrake_roc.reduction.workspace import Workspace

# Rows from residuals: for each unknown under collocation, and in all to watch a projection.
_ROWS_AN_UNKNOWN, _WATCHING_ROWS = 3, 24
_WEIGHING_MOMENTS = 12  # at which rows are weighed; a weight need only be right to a factor of two
# Per step, and next to the basis's own error: how far the rule may be off.
_RULE_SHARE = 1 / 100

Sampler = Callable[[Workspace, int, int], list[Moment]]


@dataclass(frozen=True)
class Samplers:
    """Each returns some count of an equation's moments, given the workspace and its number."""

    known: Sampler  # solutions
    rows: Sampler  # states whose residuals are like the model's
    rule: Sampler  # states at which a rule is to hold


def _with_rows(work: Workspace, number: int, projects: bool, sampler: Sampler) -> Workspace:
    """Choose an equation's rows: from its Jacobian's columns, and from known residuals."""
    equation, size, here = work.equations[number], work.state.size, work.linearisations[number]
    weights, rows = work.row_weights(number) * can_be_sampled(equation), []
    if not projects:
        base, units = work.residual(here), np.eye(here.state.size).reshape(-1, *here.state.shape)
        steps = (unit * work.units[:, None] for unit in units if unit[list(equation.unknown)].any())
        columns = (work.residual(replace(here, state=here.state + 1e-5 * s)) - base for s in steps)
        rows = interpolation_rows(equation.dofs, (weights * column for column in columns), [])
    count = _WATCHING_ROWS if projects else _ROWS_AN_UNKNOWN * size * len(equation.unknown)
    # The start of what is not watched shows in the errors of what is.
    count *= number >= work.script.first or work.script.watched[equation.unknown[0]]
    residuals = (weights * work.residual(m) for m in sampler(work, number, count))
    more = interpolation_rows(equation.dofs, residuals, rows)
    flags = (False,) * len(rows) + (True,) * len(more)
    # The estimate watches the last rows, and the first residuals gave the most telling ones.
    state = work.state.with_sampling(number, rows=(*rows, *more[::-1]), from_residual=flags)
    return methods.sampled(work.having(state=state), number)


def reduced_anew(
    work: Workspace, spaces: tuple[TestSpace, ...], samplers: Samplers, level: float
) -> Workspace:
    """Reduce each solver's equation on a test space. `level` is about the basis's own error."""
    first, weights = work.script.first, []
    for number, space in enumerate((TestSpace.NODAL,) * first + spaces):
        work = methods.with_space(work, number, space)
        work = _with_rows(work, number, bool(space), samplers.rows)
        known = [] if number < first else samplers.known(work, number, _WEIGHING_MOMENTS)
        weights.append(methods.row_weights(work, number, known))
        if space:
            each_step = min(_RULE_SHARE, 1 / max(1, work.script.steps))
            share = 10 * _RULE_SHARE if number < first else each_step
            sampler, tol = partial(samplers.rule, work, number), min(level, 0.1) * share
            work = methods.projected(work, number, sampler, level, max(tol, 1e-12))
    truncations = tuple(replace(t, weights=tuple(weights)) for t in work.state.truncations)
    work = methods.guarded(work.with_state(truncations=truncations))
    for moment in work.linearisations[first:]:
        methods.check_sampling(work, moment, work.residual(moment))
    return work
