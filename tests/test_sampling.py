"""The invariant of the collocation layer: sampled rows equal the same rows of assemble."""

import numpy as np
import pytest
from firedrake import *
from forms import FORMS, nodal_system
from scripts import PAPER, Script, from_example, reaction, unknown

from firedrake_roc import Parameter, problems
from firedrake_roc.online.data import Anchors, ModelData, Stage, System
from firedrake_roc.online.engine import Engine
from firedrake_roc.sampling.equations import Equations
from firedrake_roc.sampling.separation import Kind
from firedrake_roc.statement.problem import ParametrizedProblem


def compiled(script):
    return Equations(ParametrizedProblem(script.problem(), script.parameters, None))


def sampled(equations, basis, rows, mu, c):
    """Evaluate the rows in the online solver's own C."""
    space, symbols, size = equations.problem.space, equations.symbols, len(basis)
    stage = Stage(np.ones(len(rows)), np.ones(size), np.ones(1), np.ones(1), 0.0)
    data = ModelData(
        space,
        np.array([space.low, space.high]),
        symbols.constants,
        len(symbols.thetas),
        equations.sample(basis, rows),
        (stage,) * size,
        Anchors(mu[None], c[None], np.zeros((1, 1))),
        System(0, np.zeros((0, size))),
    )
    return Engine(data, equations.kernels).inspect(mu, c)


def assembled(script, dofs, basis, mu, c):
    """Return the residual and its derivatives along the basis, from Firedrake alone."""
    u, V = script.u, script.u.function_space()
    script.assign(mu)
    dofs.write(c @ basis, u)
    residual = assemble(script.F).riesz_representation("l2")
    for bc in script.bcs:
        bc.apply(residual, u=u)
    integrals = script.F if isinstance(script.F, Form) else script.F.components()[0]
    direction, columns = Function(V), []
    for vector in basis:
        dofs.write(vector, direction)
        column = assemble(derivative(integrals, u, direction)).riesz_representation("l2")
        for bc in script.bcs:
            bc.set(column, direction)
        columns.append(dofs.read(column))
    return dofs.read(residual), np.array(columns)


def check(script):
    equations = compiled(script)
    dofs, space, rng = equations.dofs, equations.problem.space, np.random.default_rng(1)
    mu, c = rng.uniform(space.low, space.high), rng.uniform(-1, 1, 3)
    basis = np.random.default_rng(dofs.comm.rank).uniform(-0.3, 0.3, (3, dofs.size))
    rows = rng.permutation(dofs.offsets[-1])[:60].tolist()

    result = sampled(equations, basis, rows, mu, c)
    residual, columns = assembled(script, dofs, basis, mu, c)
    for ours, theirs in [(result.residual, residual), (result.jacobian.T, columns)]:
        expected = dofs.take(theirs, rows)
        assert np.abs(expected).max() > 1e-4
        assert np.abs(ours - expected).max() <= 1e-12 * np.abs(expected).max()
    assert dofs.maxima(equations.residual(c @ basis, mu) - residual).max() < 1e-11


@pytest.mark.parametrize("make", FORMS)
@pytest.mark.parallel([1, 3])
def test_rows_equal_assemble(make):
    check(make())


def test_jacobian_keeps_the_estimated_quadrature_of_the_residual():
    """assemble(derivative(F, u)) would estimate another degree, so take differences."""
    V, u, v = unknown(UnitSquareMesh(2, 2))
    a = Constant(1.0)
    script = Script((sin(9 * a * u) + a * u) * v * dx, u, [], {"a": Parameter(a, 0, 2)})
    equations, mu, h = compiled(script), np.array([1.3]), 1e-6
    basis, rows = np.random.default_rng(0).random((1, 9)), list(range(9))
    below, here, above = (
        assembled(script, equations.dofs, basis, mu, np.array([1 + step]))[0] for step in (-h, 0, h)
    )
    result = sampled(equations, basis, rows, mu, np.ones(1))
    assert np.abs(result.residual - here).max() < 1e-15
    assert np.abs(result.jacobian[:, 0] - (above - below) / (2 * h)).max() < 1e-9


def paper_script(name):
    return from_example(getattr(problems, name)(5))


@pytest.mark.parametrize("name", PAPER)
@pytest.mark.parallel([1, 3])
def test_rows_of_the_papers_problems_equal_assemble(name):
    check(paper_script(name))


@pytest.mark.parametrize("name", PAPER)
def test_finite_differences_need_no_patch_terms(name):
    general = [t for t in compiled(paper_script(name)).terms if t.kind == Kind.GENERAL]
    assert len(general) == 1 and general[0].mass is not None


def test_shortcuts_are_found_in_a_finite_element_form():
    kinds = sorted(term.kind for term in compiled(reaction(3)).terms)
    assert kinds == [Kind.SOURCE, Kind.SOURCE, Kind.LINEAR, Kind.GENERAL]


def test_c_depends_on_the_form_alone():
    assert compiled(reaction(3)).kernels.source == compiled(reaction(5)).kernels.source


@pytest.mark.parallel([1, 3])
def test_a_linear_problem_has_the_rows_of_its_residual():
    script = nodal_system()
    V = script.u.function_space()
    a, b = (p.coefficient for p in script.parameters.values())
    trial, test = TrialFunction(V), TestFunction(V)
    lhs, rhs = a * inner(trial, test) * dx, b * test[0] * dx
    script.F = action(lhs, script.u) - rhs
    script.problem = lambda: LinearVariationalProblem(lhs, rhs, script.u, script.bcs)
    check(script)
