"""Bad input gets an error that names the cause, on every rank."""

import numpy as np
import pytest
from firedrake import *
from helpers import values
from scripts import diffusion, reaction, unknown

from firedrake_roc import Parameter, PointValue, ROCReducer, ROCWarning
from firedrake_roc.statement import refusals as problem_module

both = pytest.mark.parallel([1, 2])


def reduce(F, u, k, bcs=(), **options):
    return ROCReducer(NonlinearVariationalProblem(F, u, bcs), {"k": Parameter(k, 1, 2)}, **options)


@pytest.fixture
def setting():
    return *unknown(UnitSquareMesh(3, 3)), Constant(1.0)


@both
def test_frozen_parameter(setting):
    V, u, v, k = setting
    for frozen in (Function(V).assign(k), Constant(2 * float(k))):
        with pytest.raises(ValueError, match="'k' appears nowhere.*interpolate"):
            reduce((u - frozen) * v * dx, u, k)


@pytest.mark.parametrize(
    "low, high, log, cause",
    [
        (2, 1, False, "low <= high"),
        (0, np.inf, False, "finite"),
        (np.nan, 1, False, "finite"),
        (0, 1, True, "positive"),
        ([0, 0], [1, 1], False, "shape"),
        ("a", 1, False, "real numbers"),
    ],
)
def test_bad_range(low, high, log, cause):
    with pytest.raises(ValueError, match=cause):
        Parameter(Constant(1.0), low, high, log=log)


def test_bad_declarations(setting):
    V, u, v, k = setting
    problem = NonlinearVariationalProblem((u - k) * v * dx, u)
    for coefficient in (1.0, 2 * k, Function(V)):
        with pytest.raises(TypeError, match="must be a Constant"):
            Parameter(coefficient, 0, 1)
    good = {"k": Parameter(k, 0, 1)}
    for arguments, options, error, cause in [
        ((problem, {}), {}, ValueError, "no parameters"),
        ((problem, {"k": k}), {}, TypeError, "to a Parameter"),
        ((problem, good | {"j": Parameter(k, 0, 1)}), {}, ValueError, "share a coefficient"),
        ((problem.F, good), {}, TypeError, "variational problem or solver"),
        ((problem, good), {"nulspace": None}, TypeError, "nulspace"),
        ((NonlinearVariationalSolver(problem), good), {"appctx": {}}, TypeError, "as configured"),
        ((problem, good), {"outputs": {"q": v * dx}}, TypeError, "'q' must be a form without"),
        ((problem, good), {"outputs": {"q": 1.0}}, TypeError, "Do not assemble"),
        ((problem, good), {"outputs": {"q": PointValue(u, [2, 2])}}, ValueError, "outside"),
    ]:
        with pytest.raises(error, match=cause):
            ROCReducer(*arguments, **options)


@both
def test_unsupported_problems(setting):
    V, u, v, k = setting
    F = (u - k) * v * dx
    with pytest.raises(NotImplementedError, match="EquationBC"):
        reduce(F, u, k, [EquationBC((u - 1) * v * ds(1) == 0, u, 1)])
    with pytest.raises(NotImplementedError, match="Slate"):
        reduce(Tensor(F), u, k)
    with pytest.raises(NotImplementedError, match="bounds"):
        reduce(F, u, k, solver_parameters={"snes_type": "vinewtonrsls"})
    with pytest.raises(NotImplementedError, match="bounds"):
        reduce(F, u, k, bounds=(u, u))
    other = Function(FunctionSpace(UnitSquareMesh(2, 2), "CG", 1))
    with pytest.raises(NotImplementedError, match="more than one mesh"):
        reduce(F + other * v * dx(V.mesh()), u, k)
    square = point_expr(lambda w: w**2, function_space=V)
    with pytest.raises(NotImplementedError, match="external operators"):
        reduce(F + square(u) * v * dx, u, k)


def test_complex_build(setting, monkeypatch):
    _, u, v, k = setting
    monkeypatch.setattr(problem_module, "complex_mode", True)
    with pytest.raises(NotImplementedError, match="complex"):
        reduce((u - k) * v * dx, u, k)


@both
def test_bad_calls_lose_nothing():
    script = diffusion(8)
    reducer = script.reducer()
    for call in (reducer.solve, lambda: reducer.validate(3), lambda: reducer.save("unused.h5")):
        with pytest.raises(RuntimeError, match=r"Call train\(\)"):
            call()
    model = reducer.train(32, max_size=4, progress=False)
    for options, cause in [
        ({"training_set": []}, "training set is empty"),
        ({"training_set": 0}, "training set is empty"),
        ({"training_set": [[1, 2, 3]]}, r"shape \(1, 3\)"),
        ({"indicator": "R3"}, "indicator must be one of"),
        ({"method": "galerkin"}, "method must be one of"),
        ({"tol": -1}, "tol must be"),
        ({"tol": np.nan}, "tol must be"),
        ({"max_size": 0}, "max_size must be"),
    ]:
        with pytest.raises(ValueError, match=cause):
            reducer.train(**options)
    for mu, cause in [
        ({"a": 1, "G": 1}, r"unknown names \['G'\] and no value for \['g'\]"),
        ({"a": 1, "g": 1, "h": 1}, "unknown names"),
        ({"a": 1, "g": [1]}, "'g' has shape"),
        ([1, 1, 1], r"shape \(3,\).*order a, g"),
        ([1, np.nan], "'g' is nan"),
        ({"a": np.inf, "g": 1}, "'a' is inf"),
        (["1", "1"], "real numbers"),
        ([1j, 1], "real numbers"),
    ]:
        for solve in (model.solve, reducer.solve):
            with pytest.raises(ValueError, match=cause):
                solve(mu)
    with pytest.raises(ValueError, match="batch"):
        reducer.solve([[1, 1], [1, 2]])
    with pytest.raises(ConvergenceError, match="did not converge at a=1, g=1e"):
        reducer.solve([1, 1e200])
    assert reducer.model is model and not values(script.u)[0].any()
    assert float(script.parameters["g"].coefficient) == 1

    with pytest.warns(ROCWarning, match=r"outside the trained range \(g in \[0, 2\]\)"):
        reducer.solve([1, 2.1])
    with pytest.warns(ROCWarning, match="outside the declared range"):
        reducer.train([[1, 2.5]], max_size=4, progress=False)


@pytest.mark.parallel([2, 3])
def test_ranks_that_disagree():
    reducer = diffusion(8).reducer()
    with pytest.raises(ValueError, match="different values of the training set"):
        reducer.train([[1, 1 + COMM_WORLD.rank / 10]])
    reducer.train(8, max_size=2, progress=False)
    with pytest.raises(ValueError, match="'g' is nan"):
        reducer.solve([1, np.nan if COMM_WORLD.rank == 1 else 1])


@both
def test_no_compiler(monkeypatch, shared_path):
    reducer = diffusion(8).reducer()
    reducer.train(8, max_size=2, progress=False)  # Firedrake's own kernels are now compiled
    monkeypatch.setenv("FIREDRAKE_ROC_CACHE", str(shared_path))
    monkeypatch.setenv("CC", "no-such-compiler")
    with pytest.raises(RuntimeError, match="needs a C compiler.*no-such-compiler"):
        diffusion(8).reducer().train(8, max_size=2, progress=False)


@pytest.mark.parallel([1, 3])
def test_changed_data_is_never_answered():
    script = reaction(6)
    (f,) = (c for c in script.F.coefficients() if c is not script.u)
    scale, view = Constant(1.0, name="scale"), f.dat.data
    script.F = scale * script.F
    reducer = script.reducer()
    scale.assign(2)  # before training, a change is harmless
    reducer.train(16, max_size=3, progress=False)
    expected = reducer.solve().coefficients

    scale.assign(3)
    for call in (reducer.solve, reducer.train):
        with pytest.raises(RuntimeError, match="stale: the Constant 'scale' changed"):
            call()
    scale.assign(2)
    saved = view.copy()
    view[-1] += 1e-9 * (COMM_WORLD.rank == COMM_WORLD.size - 1)
    with pytest.raises(RuntimeError, match="the Function 'f' changed"):
        reducer.solve()
    view[:] = saved
    script.bcs[0].set_value(1)
    with pytest.raises(RuntimeError, match="DirichletBC"):
        reducer.solve()
    script.bcs[0].set_value(0)
    assert np.array_equal(reducer.solve().coefficients, expected)
    f.function_space().mesh().coordinates.dat.data[:] *= 2
    with pytest.raises(RuntimeError, match="coordinates"):
        reducer.solve()


def test_callback_that_changes_the_form(setting):
    V, u, v, k = setting
    lagged = Function(V, name="lagged")
    reducer = reduce(
        (u - k - lagged / 2) * v * dx, u, k, pre_function_callback=lambda _: lagged.assign(u)
    )
    with pytest.raises(RuntimeError, match="changed the Function 'lagged'.*callback"):
        reducer.train(4, progress=False)
