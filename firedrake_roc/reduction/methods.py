"""Turn each equation into a small system: by collocation, or by projection.

Both sample rows. Collocation solves them by least squares, and projection only watches them.
"""

from collections.abc import Callable
from dataclasses import replace
from typing import Any

import numpy as np

from firedrake_roc.backend.elements import bounding_box
from firedrake_roc.online.data import Projection, ReducedEquation, System
from firedrake_roc.online.engine import Moment
from firedrake_roc.reduction import engines
from firedrake_roc.reduction.hyper_reduction import fit_rule, member_keys, rule_size
from firedrake_roc.reduction.state import TestSpace
from firedrake_roc.reduction.test_spaces import stays_definite, test_functions_of
from firedrake_roc.reduction.workspace import Workspace
from firedrake_roc.sampling.regions import BOUNDARY
from firedrake_roc.sampling.systems import SystemBuilder

# Keeps an initial state's equations regular where its fields see only a part of the basis.
_RIDGE = 1e-13
# The most by which evening out changes a row's weight.
_EVENNESS = 10


def _with_entry(entries: tuple, number: int, entry: object) -> tuple:
    return (*entries[:number], entry, *entries[number + 1 :])


def sampled(work: Workspace, number: int) -> Workspace:
    """Return the workspace with an equation sampled at its rows, and not projected."""
    equation = work.equations[number]
    system = equation.sample(work.basis, work.state.samplings[number].rows)
    entry = ReducedEquation(equation.unknown, equation.linear, equation.constant, system)
    return work.having(reduced=_with_entry(work.reduced, number, entry))


def row_weights(work: Workspace, number: int, moments: list[Moment]) -> np.ndarray:
    """Return the sampled rows' weights, evened out by their responses to the basis.

    Otherwise the rows in a layer would rule the fit.
    """
    equation, rows = work.equations[number], work.state.samplings[number].rows
    weights = equation.dofs.take(work.row_weights(number), rows)
    if not moments or not rows:
        return weights
    collocated = replace(work.reduced[number], projection=None)
    jacobians = engines.inspect(work, collocated, moments, weights).jacobian
    if not jacobians.size:  # the unknown has been zero so far
        return weights
    responses = np.sqrt((jacobians**2).mean(axis=(0, 2)))
    inside = ~equation.are_constrained(rows) & (responses > 0) & np.isfinite(responses)
    if inside.any():
        ratios = np.median(responses[inside]) / responses[inside]
        weights[inside] *= np.clip(ratios, 1 / _EVENNESS, _EVENNESS)
    return weights


def check_sampling(work: Workspace, moment: Moment, residual: np.ndarray) -> None:
    """Guard the invariant that all else rests on: sampled rows equal assembled ones."""
    number, top = moment.equation, work.state.truncations[-1]
    collocated, weights = replace(work.reduced[number], projection=None), top.weights[number]
    ours = engines.inspect(work, collocated, [moment], weights).residual[0]
    theirs = weights * work.equations[number].dofs.take(residual, work.state.samplings[number].rows)
    largest = (np.abs(moment.state) @ top.amplitude / top.units).max()
    size = max(1.0, largest, np.abs(theirs).max(initial=0))
    if np.abs(ours - theirs).max(initial=0) > 1e-7 * size:
        raise RuntimeError(
            "The sampled residual differs from the assembled one at "
            f"{work.space.describe(moment.values)}, so the model would be wrong. Give each measure "
            "a quadrature degree, as in dx(degree=4). If a condition switches exactly at "
            "quadrature points, so that round-off decides it, shift it a little, as in "
            "x < a + 1e-10. If neither helps, please report it."
        )


def _stored(work: Workspace, number: int) -> System:
    equation = work.equations[number]
    stored = equation.stored(work.basis, work.test_functions[number])
    if equation.problem.form is None and (key := (0, equation.unknown[0])) in stored.matrices:
        stored.matrices[key] += _RIDGE * np.eye(work.state.size)
    return stored


def with_projection(work: Workspace, number: int, stored: System | None = None) -> Workspace:
    """Return the workspace with an equation projected on the tests and the rule that it has."""
    equation = work.equations[number]
    rule, size = work.state.samplings[number].rule or {}, work.state.size
    system = equation.project(
        stored or _stored(work, number), work.basis, work.test_functions[number], rule
    )
    projection = Projection(system, rule_size(work.comm, rule))
    entry = replace(work.reduced[number], projection=projection)
    columns = engines.inspect(work, entry, [work.linearisations[number]]).jacobian[0]
    reference, layout = np.zeros((system.rows, len(equation.unknown), size)), work.script.layout
    for k, slot in enumerate(equation.unknown):
        width = work.state.peaks[:size, layout.groups[layout.slots[slot].group]].any(axis=1).sum()
        reference[:, k, :width], columns = np.nan_to_num(columns[:, :width]), columns[:, width:]
    entry = replace(entry, projection=replace(projection, reference=reference))
    return work.having(reduced=_with_entry(work.reduced, number, entry))


def with_space(work: Workspace, number: int, space: TestSpace) -> Workspace:
    """Return the workspace set to reduce an equation on a test space, but not yet projected."""
    if space == work.state.samplings[number].test_space:
        return work
    return work.having(
        state=work.state.with_sampling(number, test_space=space, rule=None),
        test_functions=_with_entry(work.test_functions, number, work.test_functions[number][:0]),
        reduced=_with_entry(work.reduced, number, replace(work.reduced[number], projection=None)),
    )


def _tested(work: Workspace, number: int) -> Workspace:
    tests = test_functions_of(work, number, work.state.samplings[number].test_space)
    return work.having(test_functions=_with_entry(work.test_functions, number, tests))


def projected(
    work: Workspace, number: int, sampler: Callable[[int], list[Moment]], level: float, tol: float
) -> Workspace:
    """Return the workspace with an equation projected anew. The arguments are `fit_rule`'s."""
    stored = _stored(work := _tested(work, number), number)
    rule = fit_rule(work, number, stored, work.test_functions[number], sampler, level, tol)
    work = with_projection(
        work.having(state=work.state.with_sampling(number, rule=rule)), number, stored
    )
    reference: Any = work.reduced[number].projection.reference  # type: ignore[union-attr]
    is_galerkin = work.state.samplings[number].test_space == TestSpace.GALERKIN
    if not is_galerkin or work.comm.bcast(stays_definite(work, number, reference)):
        return work
    return projected(with_space(work, number, TestSpace.ADJOINT), number, sampler, level, tol)


def guarded(work: Workspace) -> Workspace:
    """Return the workspace with a check that a shape inverts none of the sampled cells."""
    term, cells = work.compiled.guard, [np.zeros(0, dtype=int)]
    if term is None:
        return work
    for equation, sampling in zip(work.equations, work.state.samplings):
        cells += [
            equation.members_at(t, sampling.rows)
            for t in equation.integrals
            if sampling.rows and t.region.family == "cell"
        ]
        cells += [
            members for family, (members, _) in (sampling.rule or {}).items() if family == "cell"
        ]
    builder = SystemBuilder(work.compiled.gatherer, work.basis, 1)
    patch = work.compiled.gatherer.patch(term, np.unique(np.concatenate(cells)))
    builder.add_patch(term, patch.everywhere(work.comm))
    return work.having(guard=builder.system())


def rebuilt(work: Workspace) -> Workspace:
    """Return the workspace with the online form of all that its state and tests describe."""
    for number in range(len(work.equations)):
        work = sampled(work, number)
    for number, sampling in enumerate(work.state.samplings):
        if sampling.test_space:
            work = with_projection(_tested(work, number), number)
    return guarded(work)


def sampled_places(work: Workspace) -> dict[str, np.ndarray]:
    """Return the positions of what the model samples, by what it is."""
    found: dict[str, list] = {"weighted cells": []}
    low, side = bounding_box(work.script.mesh.coordinates)
    each = [basis.samplings for basis in work.state.bases] or [work.state.samplings]
    first = work.script.first
    for equation, sampling in (p for own in each for p in zip(work.equations[first:], own[first:])):
        for flag, name in enumerate(("from solutions", "from residuals")):
            found.setdefault(name, []).append(
                equation.dofs.positions(sampling.point_set(bool(flag)))
            )
        for family, (members, _) in (sampling.rule or {}).items():
            if family != BOUNDARY:
                centres = low + side * member_keys(work, family)[members, :-1]
                found["weighted cells"].extend(work.comm.allgather(centres))
    return {name: np.concatenate(parts) for name, parts in found.items() if parts}
