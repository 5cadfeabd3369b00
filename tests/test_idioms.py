"""Scripts in the idioms of Firedrake's demos, trained and then held to their own solvers."""

import idioms
import numpy as np
import pytest
from firedrake import *
from forms import ranges
from helpers import Truths, check_gradients, random_points
from scripts import Script, unknown

from firedrake_roc import Parameter, ROCReducer

pytestmark = pytest.mark.filterwarnings("ignore:Training stopped early")


def check(script, path=None, limit=3e-3, **options):
    truths, reducer = Truths(script, random_points(script.parameters, 2)), script.reducer()
    model = reducer.train(32, max_size=8, progress=False, **options)
    errors = truths.errors(reducer)
    estimates = truths.estimates(model)
    assert errors.max() < limit and np.isfinite(estimates).all()
    assert (errors.max(axis=1) < 2 * estimates + 1e-8).all()
    if path:
        reducer.save(path / "model.h5")
        loaded = script.reducer()
        loaded.load(path / "model.h5")
        assert truths.errors(loaded) == pytest.approx(errors, abs=1e-9)
    return model


@pytest.mark.parallel([1, 2])
@pytest.mark.parametrize("make", idioms.KINDS)
@pytest.mark.parametrize("method", ["auto", "collocation"])
@pytest.mark.slow(but=["auto-point_load]", "auto-real_multiplier"])
def test_kinds_train_save_and_load(make, method, shared_path):
    # On two ranks, collocation gives this one 2.8e-4 or 6.3e-3, as the partition falls.
    is_erratic = (make.__name__, method, COMM_WORLD.size) == (
        "extruded_variable_layers",
        "collocation",
        2,
    )
    check(make(), shared_path, 1e-2 if is_erratic else 3e-3, method=method)


@pytest.mark.parametrize("make", idioms.DEMO_IDIOMS)
@pytest.mark.slow(but=["ngmres", "assembled_operator"])
def test_idioms(make):
    check(make())


@pytest.mark.parametrize(
    "name", ["real_multiplier", "floating_body", "mini_schur", "hybridised", "late_boundary_values"]
)
@pytest.mark.slow
def test_projection_with_the_scripts_own_solver(name):
    assert check(getattr(idioms, name)(), method="projection").method == "projection"


@pytest.mark.slow
def test_a_row_that_spans_the_mesh_costs_nothing_more():
    def model(n, method="auto"):
        V, _, _ = unknown(UnitSquareMesh(n, n))
        w = Function(V * FunctionSpace(V.mesh(), "R", 0))
        (u, r), (v, s) = split(w), TestFunctions(w.function_space())
        a, x = Constant(1.0), SpatialCoordinate(V.mesh())[0]
        F = (inner(grad(u), grad(v)) + (r - 9 * x) * v + (u + a * u**3 - 1) * s) * dx
        options = idioms.real_multiplier().options
        reducer = ROCReducer(
            NonlinearVariationalProblem(F, w), {"a": Parameter(a, 1, 2)}, **options
        )
        return reducer.train(16, max_size=2, method=method, progress=False)

    assert model(24).num_points <= 2 * model(6).num_points < 30
    with pytest.raises(NotImplementedError, match="collocation.*'R' space"):
        model(6, "collocation")


@pytest.mark.parametrize("method", ["collocation", "projection"])
@pytest.mark.slow
def test_gradients_of_a_flux_that_is_not_affine(method):
    mesh = UnitSquareMesh(5, 5)
    W = FunctionSpace(mesh, "RT", 1) * FunctionSpace(mesh, "DG", 0)
    w, a, b, (x, y) = Function(W), Constant(1.0), Constant(1.0), SpatialCoordinate(mesh)
    (s, p), (t, q) = split(w), TestFunctions(W)
    F = (dot(s, t) - p * div(t) + (div(s) + b * p) * q) * dx
    bcs = [DirichletBC(W.sub(0), as_vector([exp(-a * y), sin(a * x)]), (1, 3))]
    reducer = Script(F, w, bcs, ranges(a=a, b=b)).reducer(outputs={"p": p * dx})
    model = reducer.train(32, max_size=8, method=method, progress=False)
    check_gradients(model, np.array([1.2, 0.8]), 1e-5)
