"""Means and norms that enter later lines, against the function's own run under plain Firedrake."""

import copy
import json
import pickle

import numpy as np
import pytest
from firedrake import *
from functions import Rod, check_exact, field_errors, plain_run
from helpers import check_gradients, values

from firedrake_roc import Parameter, ROCReducer
from firedrake_roc.tracing import formula

pytestmark = [pytest.mark.filterwarnings("ignore:Training"), pytest.mark.slow(but=["1-mean_free"])]
TIGHT = {"snes_rtol": 1e-12}
MU = np.array([1.3, 0.45])


def mean_free(rod):
    def body(_):
        rod.step()
        rod.old.assign(rod.old - assemble(rod.old * dx))

    return rod.looping(body)


def normalised(rod):
    """Inverse iteration. The first norm is of a field that is zero."""

    def body(_):
        rod.f.assign(norm(rod.u) + 1)
        rod.step()
        rod.old /= norm(rod.old)
        rod.old -= 0.1 * errornorm(rod.u, rod.old, "H1")

    return rod.looping(body)


def in_forms_and_conditions(rod):
    def body(_):
        flux = assemble(rod.k * rod.old.dx(0) * ds(2) + jump(rod.old.dx(0)) ** 2 / 50 * dS)
        heat = sqrt(assemble(exp(rod.old) * dx, form_compiler_parameters={"quadrature_degree": 1}))
        F = rod.residual(rod.u, rod.old) + np.tanh(flux) * rod.u * rod.v * dx - heat * (rod.v * dx)
        solve(F == 0, rod.u, DirichletBC(rod.V, heat / 3, 1), solver_parameters=TIGHT)
        rod.old.interpolate(rod.u * cos(flux * rod.x) ** 2)

    return rod.looping(body)


def controlled(rod):
    """Python keeps the sum of all errors, and the last one."""

    def simulate():
        rod.start()
        rod.dt.assign(0.1)
        total, last = 0.0, 0.0
        yield
        for _ in range(40):
            rod.step()
            error = 0.5 - assemble(rod.u * dx)
            total += error / 10
            rod.f.assign(Constant(total) + abs(error - last))
            rod.dt.assign(np.maximum(0.05, 0.1 / (1 + error**2)))
            last = error
            yield

    return simulate


def scaled_loads(rod):
    linear = LinearSolver(assemble(rod.trial * rod.v * dx))

    def body(_):
        load = assemble(cos(rod.old) * rod.v * dx)
        load.assign(assemble(rod.k * rod.old**2 * dx) * load)
        linear.solve(rod.u, load)
        rod.old.assign(rod.u + rod.a)

    return rod.looping(body)


def two_stages(rod):
    def simulate():
        rod.start()
        rod.solver.solve()
        weight = Function(rod.V).interpolate(rod.x)  # no line but the integral reads it
        rod.f.assign(rod.u - assemble(weight * rod.u * dx) / assemble(weight * dx))
        solve(rod.residual(rod.old, rod.u) == 0, rod.old, solver_parameters=TIGHT)

    return simulate


KINDS = [mean_free, normalised, in_forms_and_conditions, controlled, scaled_loads, two_stages]


@pytest.mark.parallel([1, 2])
@pytest.mark.parametrize("kind", KINDS)
def test_each_kind(kind):
    rod = Rod()
    check_exact(rod, kind(rod), [rod.u, rod.old, rod.f], outputs={"mean": rod.u * rod.old * dx})


@pytest.mark.parametrize("kind", [mean_free, in_forms_and_conditions])
def test_by_collocation(kind):
    rod = Rod()
    assert check_exact(rod, kind(rod), method="collocation").model.method == "collocation"


@pytest.mark.parametrize("kind", [mean_free, normalised, in_forms_and_conditions, two_stages])
def test_estimates_gradients_files_and_exports(kind, tmp_path, monkeypatch):
    rod = Rod(60)
    simulate, outputs = kind(rod), {"cube": rod.old**3 * dx}
    rod.reducer(simulate, outputs=outputs).train(max_size=4, checkpoint=tmp_path / "rod.h5")
    reducer = rod.reducer(simulate, outputs=outputs)
    reducer.load(tmp_path / "rod.h5")
    model = reducer.train(tol=1e-4, progress=False)
    solution = model.solve(MU, gradients=True)
    truth, expected = plain_run(simulate, rod.parameters, MU, [rod.u, rod.old], outputs)
    errors = field_errors(reducer, solution, [rod.u, rod.old], truth)
    assert errors.max() <= solution.error_estimate <= 1e-4
    gap = np.abs(solution.outputs["cube"] - expected["cube"]).max()
    assert gap <= solution.output_error_estimates["cube"]

    check_gradients(model, MU, 1e-4)
    gradient = model.adjoint(solution, {"cube": 1}).parameters
    assert gradient == pytest.approx(solution.gradients["cube"].reshape(-1, 2).sum(0), rel=1e-5)

    model.export(tmp_path, name=f"numbers_{kind.__name__}")
    monkeypatch.syspath_prepend(tmp_path)
    exported = __import__(f"numbers_{kind.__name__}").solve(MU)
    assert exported.outputs["cube"] == pytest.approx(solution.outputs["cube"], rel=1e-8)


def test_a_mean_over_a_shape():
    rod, length = Rod(), Constant(1.0)
    mesh = rod.V.mesh()
    at_rest = mesh.coordinates.copy(deepcopy=True)

    def body(_):
        rod.step()
        rod.old.assign(rod.old - assemble(rod.old * dx) / assemble(1 * dx(mesh)) / 2)

    parameters = rod.parameters | {"length": Parameter(length, 0.8, 1.5)}
    reducer = ROCReducer(simulate := rod.looping(body), parameters, coordinates=[length * rod.x])
    solution = reducer.train(16, max_size=20, progress=False).solve(mu := [1.3, 0.45, 1.2])
    mesh.coordinates.assign(1.2 * at_rest)
    truth, _ = plain_run(simulate, parameters, mu, [rod.old])
    assert field_errors(reducer, solution, [rod.old], truth).max() < 1e-6


def test_a_vector_field_and_a_vector_constant():
    rod = Rod()
    W, drift = VectorFunctionSpace(rod.V.mesh(), "CG", 1, dim=2), Constant((0.0, 0.0))
    w = Function(W)

    def body(_):
        nonlocal w
        rod.step()
        drift.assign([assemble(rod.u * dx), 1.0])
        w.interpolate(drift * rod.u)
        w -= norm(w)
        w += 0.3
        DirichletBC(W, norm(rod.u), 1).apply(w)
        rod.f.interpolate(w[0] - 2 * w[1])

    check_exact(rod, rod.looping(body), [rod.u, w])


def test_a_number_is_the_usual_float_to_the_function_and_costs_nothing_if_only_printed():
    rod, seen = Rod(), []

    def body(_):
        rod.step()
        size = norm(rod.u)
        numbers = [size, sqrt(size), 2**size, -size % 1, round(size, 3), size / 0.5, size.real]
        numbers += [copy.deepcopy(size), pickle.loads(pickle.dumps(size)), size.item()]
        numbers += [np.mean([size, 1]), (size * np.ones(2))[0], COMM_WORLD.allreduce(size)]
        seen.append((json.dumps(numbers), f"{size!r} {size} {sqrt(size):.3e}", size > 0.1))

    list(rod.looping(body)())
    plain, seen[:] = seen.copy(), []
    script = rod.reducer(rod.looping(body))._new_trainer().work.script
    assert seen[-len(plain) :] == plain
    assert not any(problem.is_integral for problem in script.problems)


@pytest.mark.parallel([1, 2])
def test_data_may_be_prepared_further_after_a_number_has_read_them():
    rod = Rod()
    weight = Function(rod.V)

    def simulate():
        rod.start()
        rod.solver.solve()
        moments = []
        for power in range(3):
            weight.assign(0)
            weight.dat.data[:] = rod.V.mesh().coordinates.dat.data_ro ** power
            moments.append(assemble(weight * rod.u * dx))
        weight.assign(2)
        rod.f.assign(weight * (moments[0] - moments[1] * moments[2]))
        rod.solver.solve()

    check_exact(rod, simulate)


def test_a_line_for_printing_with_a_norm_is_reconstructed():
    rod = Rod()
    shown = Function(rod.V)
    simulate = rod.looping(lambda _: (rod.step(), shown.assign(rod.u / norm(rod.u))))
    reducer = check_exact(rod, simulate, [shown])
    expected = values(shown)[0].copy()
    shown.zero()
    reducer.solve(MU)
    assert values(shown)[0] == pytest.approx(expected)


@pytest.mark.parametrize(
    "ufunc", [*formula._IN_UFL, *formula._REWRITTEN], ids=lambda ufunc: ufunc.__name__
)
def test_each_function_of_numpy_has_the_same_value_in_ufl(ufunc):
    values = [0.3 + (ufunc is np.arccosh), 0.7][: ufunc.nin]
    operands = [formula.Formula.held_by(Constant(x), 0, is_measured=False) for x in values]
    assert float(formula.in_ufl(ufunc(*operands))) == pytest.approx(ufunc(*values))
