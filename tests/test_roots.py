"""Which root the online solver finds and how exactly, and truth solvers that have failed."""

import numpy as np
import pytest
from firedrake import *
from helpers import Truths, output_errors, random_points
from scripts import Script, unknown

from firedrake_roc import Parameter, ROCReducer
from firedrake_roc.reduction import state
from firedrake_roc.reduction.test_spaces import suitable_spaces

pytestmark = pytest.mark.filterwarnings("ignore:Training")


def sliding_slab():
    """A shear-thinning slab that is held by barely smoothed friction alone."""
    mesh = RectangleMesh(12, 3, 3, 1)
    V, u, _ = unknown(mesh)
    x, _ = SpatialCoordinate(mesh)
    power, stiffness, friction = Constant(1.4), Constant(0.3), Constant(0.7)
    energy = (stiffness * (inner(grad(u), grad(u)) + 1e-12) ** (power / 2) / power - u / 5) * dx(
        degree=2
    )
    energy += conditional(abs(x - 1.5) > 0.75, friction, 0) * sqrt(u**2 + 1e-8) * ds(3, degree=2)
    parameters = {
        "power": Parameter(power, 1.3, 1.7),
        "stiffness": Parameter(stiffness, 0.15, 0.4),
        "friction": Parameter(friction, 0.48, 1),
    }
    options = {"snes_max_it": 300, "snes_linesearch_type": "bt"}
    return Script(derivative(energy, u), u, [], parameters, {"solver_parameters": options})


@pytest.mark.slow
def test_no_false_root_is_marked_as_converged():
    script = sliding_slab()
    reducer = script.reducer()
    model = reducer.train(tol=1e-3, max_size=40, progress=False)
    batch = model.solve(points := random_points(script.parameters, 5000))
    assert batch.converged.all() and batch.error_estimate.max() < 1e-2
    worst = points[np.argsort(batch.error_estimate)[-5:]]
    assert Truths(script, worst).errors(reducer).max() < 2e-3


@pytest.mark.parametrize("drift", [0, 0.1])
@pytest.mark.slow
def test_a_sharp_nonlinearity_is_not_taken_for_asymmetry(drift):
    script = sliding_slab()
    script.F += Constant(drift) * script.u.dx(0) * TestFunction(script.u.function_space()) * dx
    reducer = script.reducer()
    reducer.train(16, max_size=3, progress=False)
    assert (state.TestSpace.GALERKIN in suitable_spaces(reducer._work, 0)) == (drift == 0)


def membrane():
    """Its energy is stationary at the solution, and its load's work nearly so."""
    mesh = UnitSquareMesh(6, 6)
    V, u, _ = unknown(mesh, degree=2)
    x, _ = SpatialCoordinate(mesh)
    tension, tilt = Constant(1.0), Constant(0.5)
    work = (1 + tilt * x) * u * dx
    energy = (tension * inner(grad(u), grad(u)) / 2 + u**4 / 50) * dx(degree=4) - work
    parameters = {"tension": Parameter(tension, 0.2, 1), "tilt": Parameter(tilt, 0, 3)}
    options = {"solver_parameters": {"snes_rtol": 1e-13, "snes_stol": 1e-13}}
    script = Script(derivative(energy, u), u, [DirichletBC(V, 0, 1)], parameters, options)
    return script, {"work": work}


def bends(model, points, step):
    outputs = [model.solve(points * [1 + k * step, 1]).outputs["work"] for k in (-1, 0, 1)]
    return np.diff(outputs, 2, axis=0)[0] / step**2


@pytest.mark.parametrize("has_outputs", [True, False])
@pytest.mark.slow
def test_the_online_solver_stops_below_the_error_of_an_output(has_outputs, tmp_path):
    """A file that was trained without the output keeps its answers, and owns up to their noise."""
    script, outputs = membrane()
    truths = Truths(script, random_points(script.parameters, 40) * 0.9 + 0.05, outputs)
    reducer = script.reducer(outputs=outputs if has_outputs else None)
    first = reducer.train(32, tol=1e-5, progress=False)
    reducer.save(tmp_path / "model.h5")
    model = script.reducer(outputs=outputs).load(tmp_path / "model.h5")
    same = [each.solve(truths.points).coefficients for each in (first, model)]
    assert np.allclose(*same, rtol=0, atol=1e-12)
    errors, estimates = output_errors(truths, model)["work"]
    assert (errors <= estimates).all()
    if has_outputs:
        assert bends(model, truths.points, 1e-4) == pytest.approx(
            bends(model, truths.points, 3e-3), rel=1e-2
        )


def test_a_basis_that_becomes_exact_is_solved_in_exactly():
    V, u, v = unknown(UnitIntervalMesh(3))
    (x,), a, b = SpatialCoordinate(V.mesh()), Constant(1.0), Constant(1.0)
    F = (u.dx(0) * v.dx(0) + (a * u**3 - 9 - b * x) * v) * dx
    script = Script(
        F, u, [DirichletBC(V, 0, 1)], {"a": Parameter(a, 0.1, 9), "b": Parameter(b, -9, 9)}
    )
    reducer, truths = script.reducer(), Truths(script, random_points(script.parameters, 30))
    model = reducer.train(16, max_size=3, progress=False)
    assert (truths.errors(reducer)[:, 0] <= 3 * truths.estimates(model)).all()
    assert truths.estimates(model).max() < 1e-10


MUMPS = {"ksp_type": "preonly", "pc_type": "lu", "pc_factor_mat_solver_type": "mumps"}
SOLVERS = {
    "direct": MUMPS,
    "within_python": {
        "mat_type": "matfree",
        "pc_type": "python",
        "pc_python_type": "firedrake.AssembledPC",
        "assembled": MUMPS,
    },
    "within_multigrid": {
        "pc_type": "mg",
        "ksp_type": "fgmres",
        "mg_levels": {"ksp_type": "gmres", "ksp_max_it": 8, "pc_type": "jacobi"},
        "mg_coarse": {
            "pc_type": "python",
            "pc_python_type": "firedrake.AssembledPC",
            "assembled": MUMPS,
        },
    },
    "within_fields": {"pc_type": "fieldsplit", "fieldsplit_0": MUMPS, "fieldsplit_1": MUMPS},
}


@pytest.mark.parallel([1, 2])
@pytest.mark.parametrize("name", SOLVERS)
@pytest.mark.slow(but=["direct"])
@pytest.mark.filterwarnings("ignore:The truth solve failed")
def test_training_goes_on_after_a_singular_jacobian(name):
    """At k = 0, which training tries first, the matrix of the first field is zero."""
    V = FunctionSpace(MeshHierarchy(UnitIntervalMesh(6), 1)[-1], "CG", 1)
    z, (v, q), k = Function(V * V), TestFunctions(V * V), Constant(0.0)
    u, p = split(z)
    F = (k * (u.dx(0) * v.dx(0) + (u + u**3) * v) - v + (p - k) * q) * dx
    options = {"solver_parameters": SOLVERS[name] | {"snes_rtol": 1e-10}}
    script = Script(F, z, [], {"k": Parameter(k, 0, 2)}, options)
    solver = NonlinearVariationalSolver(script.problem(), **options)
    with pytest.raises(ConvergenceError):
        solver.solve()
    z.zero()
    reducer = ROCReducer(solver, script.parameters)
    reducer.train([0, 0.5, 1, 1.5, 2], max_size=4, progress=False)
    assert Truths(script, [[1.2]]).errors(reducer).max() < 1e-7
