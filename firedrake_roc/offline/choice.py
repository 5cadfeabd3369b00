"""The choice between collocation and the test spaces of a projection."""

from contextlib import suppress

import numpy as np

from firedrake_roc.backend import progress
from firedrake_roc.offline.errors import Errors
from firedrake_roc.offline.goal import Goal
from firedrake_roc.offline.kind import Kind
from firedrake_roc.offline.tuning import FAR, NEAR, NOISE, SAMPLES
from firedrake_roc.reduction.state import TestSpace
from firedrake_roc.reduction.test_spaces import suitable_spaces
from firedrake_roc.reduction.workspace import Workspace
from firedrake_roc.truth.adjoint import NoAdjointError

Spaces = tuple[TestSpace, ...]  # one for each solver

_METHODS = {TestSpace.NONE: "collocation", TestSpace.GALERKIN: "Galerkin projection"}


def spaces_of(work: Workspace) -> Spaces:
    """Return the test spaces that a workspace has."""
    return tuple(sampling.test_space for sampling in work.state.samplings[work.script.first :])


def is_finite_difference(work: Workspace) -> bool:
    """Return whether this is the paper's kind of problem: a steady finite difference scheme."""
    return not work.script.loop and work.equations[0].is_finite_difference


def _has_wide_rows(work: Workspace) -> bool:
    return any(e.wide_fields for e in work.equations if not e.problem.is_integral)


def can_collocate(work: Workspace, goal: Goal) -> bool:
    """Return whether collocation is allowed, or refuse it if it is asked for and cannot work."""
    is_wide = _has_wide_rows(work)
    if is_wide and goal.method == "collocation":
        raise NotImplementedError(
            "method='collocation' does not support an unknown in the 'R' space whose equation is "
            "not affine: its row would visit every cell. Use method='auto' or 'projection'."
        )
    return not is_wide and goal.method != "projection"


def _may_defer(work: Workspace, goal: Goal) -> bool:
    """Return whether the search may go by collocation, and leave projection to the checks."""
    has_one_basis = goal.max_bases == 1 and not work.state.bases
    is_steady = not work.script.loop
    return is_steady and has_one_basis and goal.method != "collocation" and not _has_wide_rows(work)


def is_allowed(work: Workspace, goal: Goal) -> bool:
    """Return whether the goal allows the method that a model has."""
    may_collocate = can_collocate(work, goal)
    if work.state.is_provisional:
        return _may_defer(work, goal)
    return goal.method != "collocation" if work.state.is_projected else may_collocate


def _collocation(work: Workspace) -> Spaces:
    """Return no test space, but for assembled numbers: those have no rows to choose from."""
    problems = work.script.problems[work.script.first :]
    return tuple(TestSpace.GALERKIN if each.is_integral else TestSpace.NONE for each in problems)


def _candidates(work: Workspace, goal: Goal) -> list[Spaces]:
    """Return what the goal allows, the likeliest first."""
    solvers = range(work.script.first, len(work.equations))
    collocation = [_collocation(work)] * can_collocate(work, goal)
    if goal.method == "collocation":
        return collocation
    each = [suitable_spaces(work, number) for number in solvers]
    ranks = range(max(map(len, each)))
    projections = [tuple(spaces[min(k, len(spaces) - 1)] for spaces in each) for k in ranks]
    return projections + collocation


def _collocates_by_default(work: Workspace, goal: Goal) -> bool:
    return can_collocate(work, goal) and is_finite_difference(work)


def _reduced_on(kind: Kind, work: Workspace, goal: Goal, spaces: Spaces) -> Workspace:
    """Reduce the equations on some test spaces, or collocate if no transposed solve works."""
    work = work.with_state(is_provisional=False)
    try:
        work = kind.reduced(work, spaces)
    except NoAdjointError:
        if not can_collocate(work, goal):
            raise
        work = kind.reduced(work, _collocation(work))
    return work if spaces_of(work) == spaces else _announced(work)


def reduced(kind: Kind, work: Workspace, goal: Goal, keep: bool) -> Workspace:
    """Reduce the equations: by the method that they have if it is to be kept, else by the default.

    Collocation is the default on finite differences.
    """
    if keep:
        return _reduced_on(kind, work, goal, spaces_of(work))
    if _collocates_by_default(work, goal):
        return _reduced_on(kind, work, goal, _collocation(work))
    return _reduced_on(kind, work, goal, _candidates(work, goal)[0])


def for_search(kind: Kind, work: Workspace, goal: Goal, keep: bool) -> Workspace:
    """Reduce the equations to choose the next snapshot: by collocation, if projection can wait."""
    if keep:
        projects = work.state.is_projected or work.state.is_provisional
    else:
        projects = not _collocates_by_default(work, goal)
    if projects and _may_defer(work, goal):
        return kind.reduced(work.with_state(is_provisional=True), _collocation(work))
    return reduced(kind, work, goal, keep)


def projected(kind: Kind, work: Workspace, goal: Goal) -> Workspace:
    """Project a provisional model, on its last test space or else on the likeliest."""
    spaces = (work.shelved.test_space,) if work.shelved else _candidates(work, goal)[0]
    return _reduced_on(kind, work, goal, spaces)


def _announced(work: Workspace) -> Workspace:
    """Say that the method has changed."""
    names = (_METHODS.get(space, "Petrov-Galerkin projection") for space in spaces_of(work))
    progress.say(f"The model goes on by {' and '.join(dict.fromkeys(names))}.")
    return work


def excess(kind: Kind, work: Workspace) -> float:
    """Return the worst field's largest error, over that of the projection on the basis.

    A model that has no errors of its own to show is judged by those that its last steps met.
    """
    samples, logarithms = Errors(work, kind.interpolates).samples(work.state.size), []
    for alike in [samples] if samples else ([sample] for sample in work.state.samples[-SAMPLES:]):
        pairs = [(sample.errors, sample.projection_errors) for sample in alike]
        ours, least = np.max(pairs, axis=0).clip(max=1) + NOISE
        logarithms.append(np.log(ours / least))
    return float(np.exp(np.mean(logarithms or [0], axis=0).max()))


def best(kind: Kind, work: Workspace, goal: Goal, is_final: bool) -> Workspace:
    """Return the candidate with the least true errors, unless the present one is near its basis.

    During training, and on finite differences, only errors far above it are worth the comparison.
    """
    limit = NEAR if is_final and not is_finite_difference(work) else FAR
    if goal.method == "collocation" or work.state.is_provisional:
        return work
    if work.state.bases:  # each rival would cost them all
        return work
    if (least := excess(kind, work)) <= limit:
        return work
    winner = work
    for spaces in (spaces for spaces in _candidates(work, goal) if spaces != spaces_of(work)):
        with suppress(NoAdjointError):
            rival = kind.reduced(work, spaces)
            if (found := excess(kind, rival)) < least:
                winner, least = rival, found
        if least <= NEAR:
            break
    return work if winner is work else _announced(winner)
