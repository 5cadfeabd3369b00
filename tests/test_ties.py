"""Conditions that switch exactly at quadrature points or nodes, against the script's own solver."""

import numpy as np
import pytest
from firedrake import *
from helpers import Truths, check_gradients, output_errors, values
from scripts import Script, unknown

from firedrake_roc import Parameter, ROCReducer, TimeLoop
from firedrake_roc.sampling import settling

pytestmark = pytest.mark.filterwarnings("ignore:Training")


def two_materials(mesh, inside, measure):
    """The condition stands in stored terms, in one that kernels evaluate, and in an output."""
    V, u, v = unknown(mesh)
    k, test = Constant(1.0), inside(*SpatialCoordinate(mesh))
    sides = [lambda e: e]
    if measure.integral_type().startswith("interior"):
        sides = [lambda e: e("+"), lambda e: 2 * e("-")]
    loss = conditional(test, 9 * k, 1) * u + conditional(test, 1, 5) * u**3
    loss = (loss - exp(conditional(test, 1, 0))) * v
    if measure.integral_type() == "cell":
        loss += conditional(test, k, 0) * inner(grad(u), grad(v))
    F = (inner(grad(u), grad(v)) - 10 * v) * dx + sum(side(loss) for side in sides) * measure
    output = sum(side(conditional(test, u, 0)) for side in sides) * measure
    return Script(F, u, [], {"k": Parameter(k, 0.2, 5)}), {"share": output}


def level_set():
    mesh = UnitSquareMesh(10, 10, quadrilateral=True)
    x, y = SpatialCoordinate(mesh)
    phi = Function(FunctionSpace(mesh, "CG", 1)).interpolate(x - y)
    return two_materials(mesh, lambda *_: phi > 0, dx(degree=4))


def slanted(x, y, *_):
    return x + y < 1


CASES = {
    "quadrilaterals": lambda: two_materials(
        UnitSquareMesh(10, 10, quadrilateral=True),
        lambda x, y: And(x + y < 1, x > 0.2),
        dx(degree=8),
    ),
    "triangles": lambda: two_materials(UnitSquareMesh(10, 10), lambda x, y: y >= x, dx(degree=2)),
    "level_set": level_set,
    "hexahedra": lambda: two_materials(
        UnitCubeMesh(5, 5, 2, hexahedral=True), slanted, dx(degree=3)
    ),
    "extruded": lambda: two_materials(
        ExtrudedMesh(UnitIntervalMesh(10), 10), slanted, dx(degree=2)
    ),
    "wall": lambda: two_materials(
        RectangleMesh(10, 10, 1, 1), lambda x, y: x + y < 1.35, ds(degree=4)
    ),
    "ends": lambda: two_materials(UnitIntervalMesh(10), lambda x: x > 0, ds(degree=1)),
    "seam": lambda: two_materials(
        PeriodicUnitSquareMesh(6, 6, "x"), lambda x, y: x < 0.5, dx(degree=1, scheme="KMV")
    ),
    "facets": lambda: two_materials(UnitSquareMesh(10, 10), slanted, dS(degree=3)),
    "vertices": lambda: two_materials(UnitSquareMesh(10, 10), slanted, dx(degree=1, scheme="KMV")),
}


@pytest.mark.parallel([1, 2])
@pytest.mark.parametrize("name", CASES)
@pytest.mark.slow
def test_an_interface_through_quadrature_points(name, python, tmp_path):
    script, outputs = CASES[name]()
    truths, reducer = Truths(script, [[0.33], [2.7]], outputs), script.reducer(outputs=outputs)
    model = reducer.train(32, tol=1e-6, progress=False)
    assert truths.errors(reducer).max() < 1e-6
    shares = model.solve(truths.points).outputs["share"]
    assert shares == pytest.approx(truths.outputs["share"], rel=1e-6)
    check_gradients(model, np.array([1.3]), 1e-4)
    if COMM_WORLD.size == 1:  # built otherwise, the kernels round otherwise
        model.export(tmp_path)
        code = "import roc_model; print(*roc_model.solve([0.33, 2.7]).outputs['share'])"
        found = python("-c", code, CFLAGS="-O0").split()
        assert np.array(found, dtype=float) == pytest.approx(shares, rel=1e-7)


@pytest.mark.parallel([1, 2])
@pytest.mark.slow
def test_an_interface_through_the_nodes_of_an_interpolation():
    mesh = UnitSquareMesh(7, 7)
    V, u, v = unknown(mesh, degree=3)
    old, source, k, (x, y) = Function(V), Function(V), Constant(1.0), SpatialCoordinate(mesh)
    heating = conditional(3 * x + 3 * y < 3, exp(-k * old), 5)
    start = conditional(x >= y, cos(k * x), 0) + conditional(x + y <= 1, k * y, 1)
    F = ((u - old - source / 10) * v + inner(grad(u), grad(v)) / 50) * dx
    solver = NonlinearVariationalSolver(NonlinearVariationalProblem(F, u))
    body = [(source, interpolate(heating, V)), solver, (old, u)]
    loop = TimeLoop(body, steps=3, initial={old: start})
    reducer = ROCReducer(loop, {"k": Parameter(k, 0.5, 2)})
    ours = reducer.reconstruct(reducer.train(8, tol=1e-5, progress=False).solve([1.3]))
    k.assign(1.3)
    old.interpolate(start)
    for _ in range(3):
        source.interpolate(heating)
        solver.solve()
        old.assign(u)
    assert values(ours)[0] == pytest.approx(values(old)[0], abs=1e-4)


@pytest.mark.slow
def test_the_estimate_of_an_output_holds_the_ties_that_are_not_fitted(monkeypatch):
    monkeypatch.setattr(settling, "_MOST_TRIALS", 0)
    mesh = UnitSquareMesh(6, 6, quadrilateral=True)
    V, u, v = unknown(mesh)
    k, (x, y) = Constant(1.0), SpatialCoordinate(mesh)
    F = (k * inner(grad(u), grad(v)) + (u + u**3 - x) * v) * dx
    script = Script(F, u, [], {"k": Parameter(k, 1, 2)})
    outputs = {"share": conditional(x + y < 1, 1, 0) * exp(u) * dx(degree=8)}
    model = script.reducer(outputs=outputs).train(16, tol=1e-5, progress=False)
    errors, estimates = output_errors(Truths(script, [[1.3], [1.9]], outputs), model)["share"]
    assert (errors <= estimates).all()


@pytest.mark.slow
def test_conditions_on_one_coordinate_and_on_gradients_in_dirichlet_values():
    mesh = UnitSquareMesh(6, 6)
    V = VectorFunctionSpace(mesh, "CG", 2)
    u, v, k, (x, y) = Function(V), TestFunction(V), Constant(1.0), SpatialCoordinate(mesh)
    level = Function(V).interpolate(as_vector([x * x, y]))
    F = (inner(grad(u), grad(v)) + dot(u, u) * dot(u, v)) * dx(degree=4)
    bcs = [
        DirichletBC(V, conditional(3 * x < 1, as_vector([exp(k * x), k]), as_vector([0, 1])), 3),
        DirichletBC(V.sub(1), conditional(level[0].dx(0) > 0.7, k, sin(k * x)), 4),
        DirichletBC(V, conditional(y < 0.5, k, 0) * Constant((1, 2)), 1),
    ]
    script = Script(F, u, bcs, {"k": Parameter(k, 0.5, 2)})
    reducer = script.reducer()
    reducer.train(16, tol=1e-5, progress=False)
    assert Truths(script, [[0.77], [1.6]]).errors(reducer).max() < 1e-5
