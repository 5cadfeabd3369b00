"""The test spaces of Galerkin and Petrov-Galerkin projection, and which suit a Jacobian."""

from collections.abc import Iterator
from dataclasses import replace

import firedrake as fd
import numpy as np

from firedrake_roc.backend import progress
from firedrake_roc.backend.elements import over_support
from firedrake_roc.backend.forms import assembler
from firedrake_roc.backend.parallel import reduced
from firedrake_roc.reduction.state import TestSpace
from firedrake_roc.reduction.workspace import Workspace
from firedrake_roc.statement.expressions import fields_of
from firedrake_roc.truth.adjoint import AdjointSolver

# The steps of differences of the residual, and the asymmetry that their round-off stays below.
_STEPS, _ASYMMETRY = (1e-6, 1e-7, 1e-8), 1e-8
# From one step to the next, a central difference's error falls a hundredfold: at least by this.
_FALL = 10
# Unlike a zero block, a definite operator takes noise to noise at least this much like it.
_LIKENESS = 0.2
# A trace smaller than this, next to its vector, is round-off that orthogonalisation has blown up.
_NO_TRACE = 1e-4


def trial_functions(work: Workspace, number: int) -> np.ndarray:
    """Return the basis of an equation's unknown, with vector n of all its slots together."""
    equation = work.equations[number]
    each = [equation.expanded(work.basis, slot) for slot in equation.unknown]
    return each[0] if len(each) == 1 else np.stack(each, axis=1).reshape(-1, equation.dofs.size)


def _units(work: Workspace, number: int) -> np.ndarray:
    """Return the diagonal D, under which each field counts the same."""
    equation = work.equations[number]
    scales = work.scales[equation.fields]
    return equation.dofs.spread(np.where(scales > 1e-99, scales**-2.0 / equation.dofs.counts, 0))


def _vanishes(asymmetries: Iterator[np.ndarray]) -> bool:
    """Return whether the asymmetries at ever shorter steps are only the error of the differences.

    A sharp nonlinearity makes that error large, but unlike a true asymmetry it falls with the step.
    """
    previous = np.array(np.inf)
    for asymmetry in asymmetries:
        if asymmetry < _ASYMMETRY:
            return True
        if not asymmetry < previous / _FALL:
            return False
        previous = asymmetry
    return True


def suitable_spaces(work: Workspace, number: int) -> tuple[TestSpace, ...]:
    """Return the kinds of test function that may suit an equation, the likeliest first.

    Galerkin needs a definite Jacobian. A steady one must be symmetric too, while in a loop the
    mass matrix rules, and L2 is the norm in which schemes are stable.
    """
    adjoints = (TestSpace.ADJOINT_L2,) * bool(work.script.steps) + (TestSpace.ADJOINT,)
    equation, moment = work.equations[number], work.linearisations[number]
    if equation.problem.form is None:
        return (TestSpace.NODAL,)
    if equation.problem.is_integral:
        return (TestSpace.GALERKIN,)
    dofs, weights, comm = equation.dofs, work.row_weights(number), work.comm
    if comm.allreduce(not equation.dirichlet.affine.all()):
        return adjoints
    work.visit(moment)
    here, scales = dofs.read(equation.problem.parts), dofs.spread(work.own_scales(number))
    x, y = (
        np.sin(k * dofs.order + np.sin(1e7 * dofs.order)) * scales * equation.free
        for k in (1e4, 3e4)
    )

    def jacobian_times(vector: np.ndarray, step: float = _STEPS[0]) -> np.ndarray:
        ahead, behind = (equation.interior(here + h * vector, moment.values) for h in (step, -step))
        return (ahead - behind) * equation.free / (2 * step)

    likeness, energy = [], 0.0
    for inside in np.eye(len(dofs.fields)):
        mask = dofs.spread(inside)
        change = jacobian_times(x * mask)
        noise, echo = x * mask / scales, change * weights * mask
        product, own = reduced(comm, [noise @ echo, (x * mask) @ change])
        likeness.append(product / (dofs.norm(noise) * dofs.norm(echo) or np.inf))
        energy += abs(own)
    asymmetries = (
        abs(reduced(comm, y @ jacobian_times(x, step) - x @ jacobian_times(y, step))) / energy
        for step in _STEPS
    )
    is_definite = min(likeness) > _LIKENESS or max(likeness) < -_LIKENESS
    if is_definite and (work.script.steps or _vanishes(asymmetries)):
        return (TestSpace.GALERKIN, *adjoints)
    return adjoints


def galerkin_mix(work: Workspace, number: int, trial: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    """Return combinations of the first n trial functions, for each n, and which carry a trace.

    Those that do are orthonormal on the boundary. The others vanish there.
    """
    equation, comm = work.equations[number], work.comm
    dofs, fixed = equation.dofs, equation.dirichlet.indices
    traces = trial[:, fixed] / dofs.spread(work.scales[equation.fields])[fixed]
    mix, carries = np.eye(len(trial)), np.zeros(len(trial), dtype=bool)
    for n in range(len(trial)):
        for _ in range(2):
            part = reduced(comm, traces[carries] @ traces[n])
            traces[n] -= part @ traces[carries]
            mix[n] -= part @ mix[carries]
        if dofs.largest(np.abs(traces[n]).max(initial=0)) > _NO_TRACE:
            length, carries[n] = dofs.norm(traces[n]), True
            traces[n] /= length
            mix[n] /= length
    return mix, carries


def _split(work: Workspace, number: int, trial: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    """Return Galerkin's tests, and which of them are traces, that impose the Dirichlet values."""
    equation = work.equations[number]
    if not work.comm.allreduce(bool(trial[:, equation.dirichlet.indices].any())):
        return trial, np.zeros(len(trial), dtype=bool)
    mix, carries = galerkin_mix(work, number, trial)
    tests = mix @ trial
    tests[carries] *= _units(work, number) * ~equation.free
    tests[np.ix_(~carries, ~equation.free)] = 0
    return tests, carries


def _loads(
    work: Workspace, number: int, trial: np.ndarray, kind: TestSpace
) -> Iterator[np.ndarray]:
    """Yield the trial functions times the inner product in which errors are to be least."""
    equation, units = work.equations[number], _units(work, number)
    if kind == TestSpace.ADJOINT:
        yield from (units * vector for vector in trial)
        return
    dofs, u = equation.dofs, fd.Function(equation.problem.u.function_space())
    pairs = zip(dofs.fields, fields_of(u), fields_of(fd.TestFunction(u.function_space())))
    first, *others = (over_support(V, fd.inner(f, v)) for V, f, v in pairs)
    mass = assembler(sum(others, first), None)

    def times_mass(vector: np.ndarray) -> np.ndarray:
        dofs.write(vector, u)
        return dofs.read(mass())

    units = units / dofs.spread(dofs.maxima(times_mass(np.ones(dofs.size))))
    yield from (units * times_mass(vector) for vector in trial)


def _adjoint(work: Workspace, number: int, trial: np.ndarray, kind: TestSpace) -> np.ndarray:
    """Extend the tests that exist. Their products with a residual are then nearly its error's."""
    equation, known = work.equations[number], work.test_functions[number]
    moment = work.linearisations[number]
    if len(known) == len(trial):
        return known
    if ("adjoint", number) not in work.cache:
        work.cache["adjoint", number] = AdjointSolver(equation)
    solver, space = work.cache["adjoint", number], work.space
    if not len(known):
        solver.forget()
    # Near the middle of the range, but off it, where a symmetric range can be singular.
    middle = space.from_unit(0.5 + 0.1 * (space.to_unit(moment.values[: space.dimension]) - 0.45))
    work.residual(
        replace(moment, values=np.concatenate([middle, moment.values[space.dimension :]]))
    )
    tests, carries = trial, np.zeros(len(trial), dtype=bool)
    if not work.comm.allreduce(not equation.dirichlet.affine.all()):
        tests, carries = _split(work, number, trial)
    tests, inside = tests[len(known) :].copy(), ~carries[len(known) :]
    for k, load in zip(np.flatnonzero(inside), _loads(work, number, tests[inside], kind)):
        progress.tick(f"test function {len(known) + k + 1} of {len(trial)}")
        tests[k] = solver.solve(load)
    return np.vstack([known, tests])


def test_functions_of(work: Workspace, number: int, kind: TestSpace) -> np.ndarray:
    """Return an equation's test functions, one a row. The first n serve the model of size n."""
    trial = trial_functions(work, number)
    if kind == TestSpace.NODAL:
        return trial * _units(work, number)
    if kind.is_adjoint:
        return _adjoint(work, number, trial, kind)
    return _split(work, number, trial)[0]


def stays_definite(work: Workspace, number: int, jacobian: np.ndarray) -> bool:
    """Return whether a Galerkin Jacobian, by row, slot and basis vector, is definite."""
    mix, carries = galerkin_mix(work, number, trial_functions(work, number))
    jacobian = (
        jacobian / work.state.truncations[-1].units[list(work.equations[number].unknown), None]
    )
    inside = (jacobian.swapaxes(1, 2).reshape(len(mix), -1) @ mix.T)[np.ix_(~carries, ~carries)]
    scale = np.abs(inside.diagonal()).clip(min=1e-300) ** -0.5
    values = np.linalg.eigvalsh(np.nan_to_num((inside + inside.T) * scale * scale[:, None]))
    # The rule's own error can take the smallest a little below zero.
    return not (values.min(initial=0) < -0.1 and values.max(initial=0) > 0.1)
