"""Parameters that move the mesh, against the scripts' own solves on the moved mesh."""

from functools import cache

import forms
import idioms
import numpy as np
import pytest
from firedrake import *
from helpers import Truths, check_gradients, random_points, values
from invariant import check
from scripts import unknown
from suite import shapes

from firedrake_roc import Parameter, ReducedSolveError, ROCReducer, TimeLoop

SMALL = {"plate_with_hole": (2, 12), "narrowing_channel": (3, 12), "darcy_wedge": (6, 10)}


def moved(script, outputs=None):
    mesh, s = script.u.function_space()[0].mesh(), Constant(0.2)
    x = SpatialCoordinate(mesh)
    shape = as_vector([x[k] * (1 + s * x[(k + 1) % len(x)]) + sin(s * x[k]) for k in range(len(x))])
    parameters = script.parameters | {"s": Parameter(s, 0.05, 0.3)}
    arguments = script.F, script.u, script.bcs, parameters, script.options, script.problem_options
    return shapes.Shaped(*arguments, coordinates=shape, outputs=outputs or {}, size=0)


@pytest.mark.parallel([1, 3])
@pytest.mark.parametrize(
    "make",
    [
        forms.intervals, forms.hexahedra, forms.curved, forms.immersed_hdiv, forms.discontinuous,
        forms.vector_with_component_bcs, forms.mixed_hdiv, forms.hcurl, forms.subdomains,
        forms.coefficients_and_geometry, forms.assembled_load, forms.nodal_system,
        idioms.extruded_boundaries, idioms.trace_unknown,
    ],
)  # fmt: skip
@pytest.mark.slow
def test_equations_equal_assemble_on_the_moved_mesh(make):
    check(moved(make()))


@cache
def trained(name, method="auto"):
    script = getattr(shapes, name)(SMALL[name][0])
    reducer = script.reducer()
    reducer.train(200, max_size=SMALL[name][1], method=method, progress=False)
    return script, reducer


@pytest.mark.parametrize("method, limit", [("auto", 12), ("projection", 6)])
@pytest.mark.parametrize("name", SMALL)
@pytest.mark.slow
def test_errors_estimates_and_gradients(name, method, limit):
    script, reducer = trained(name, method)
    truths = Truths(script, random_points(script.parameters, 20))
    errors = truths.errors(reducer)
    assert (errors.max(axis=0) <= limit * truths.projection_errors(reducer)).all()
    ratios = truths.estimates(reducer.model) / errors.max(axis=1)
    assert np.mean(ratios >= 1) >= 0.9 and np.median(ratios) < 20
    check_gradients(reducer.model, truths.points[0], 1e-5)


@pytest.mark.parallel([1, 2])
@pytest.mark.slow
def test_solve_moves_the_mesh_and_nothing_else_does(shared_path):
    script, reducer = trained("darcy_wedge")
    mesh, mu = script.mesh, [1.7, 0.4, 2.0]
    reducer.reconstruct(reducer.model.solve(mu))
    reducer.validate(1)
    assert assemble(1 * dx(domain=mesh)) == pytest.approx(1)
    outputs = reducer.solve(mu).outputs
    assert assemble(1 * dx(domain=mesh)) == pytest.approx(1.7 * 0.8)
    for name, form in script.outputs.items():
        assert outputs[name] == pytest.approx(assemble(form), rel=1e-4)
    reducer.save(shared_path / "model.h5")
    script.restore()
    assert script.reducer().load(shared_path / "model.h5").solve(mu).outputs == pytest.approx(
        outputs
    )
    x, y = SpatialCoordinate(mesh)
    other = script.coordinates + as_vector([0, 0.1 * x])
    with pytest.raises(ValueError, match="another map"):
        script.reducer(coordinates=other).load(shared_path / "model.h5")


def stretched(low=0.5, mesh=None, **options):
    V, u, v = unknown(mesh or UnitSquareMesh(4, 4))
    (x, y), length, h = SpatialCoordinate(V.mesh()), Constant(1.0), CellDiameter(V.mesh())
    F = (h * inner(grad(u), grad(v)) + (u - CellVolume(V.mesh()) * y) * v) * dx
    problem = NonlinearVariationalProblem(F, u, DirichletBC(V, x / 50, 2))
    outputs, shape = {"q": h * u * dx}, as_vector([length * x, y])
    parameters = {"length": Parameter(length, low, 2)}
    return u, ROCReducer(problem, parameters, outputs=outputs, coordinates=shape, **options)


@pytest.mark.slow
def test_gradients_see_cell_sizes(python, tmp_path):
    model = stretched()[1].train(tol=1e-6, progress=False)
    check_gradients(model, np.array([1.3]), 1e-5)
    with pytest.raises(ReducedSolveError, match="length=-1 inverts a cell"):
        model.solve([-1.0])
    model.export(tmp_path)
    output = python("-c", "import roc_model; print(roc_model.solve([1.3]).outputs['q'])")
    assert float(output) == pytest.approx(model.solve([1.3]).outputs["q"], rel=1e-9)


@pytest.mark.parallel([1, 2])
def test_an_inverted_cell_is_named_and_the_mesh_put_back():
    u, reducer = stretched(low=-1)
    coordinates = u.function_space().mesh().coordinates
    before = values(coordinates)
    with pytest.raises(ValueError, match="inverts a cell at length=-0.5"):
        reducer.train([1.5, -0.5], max_size=2, progress=False)
    assert np.array_equal(values(coordinates), before)


def test_a_dirichlet_value_that_the_shape_moves_in_a_part_of_the_range():
    V, u, v = unknown(UnitIntervalMesh(10))
    (x,), length = SpatialCoordinate(V.mesh()), Constant(1.0)
    bcs = [DirichletBC(V, 1, 1), DirichletBC(V, max_value(x - 1.9, 0), 2)]
    problem = NonlinearVariationalProblem((u.dx(0) * v.dx(0) - v) * dx, u, bcs)
    parameters, shape = {"length": Parameter(length, 1, 2)}, as_vector([length * x])
    reducer = ROCReducer(problem, parameters, coordinates=shape, outputs={"end": u * ds(2)})
    ends = reducer.train(tol=1e-8, progress=False).solve([1.5, 1.97]).outputs["end"]
    assert ends == pytest.approx([0, 0.07], abs=1e-8)


def test_geometric_multigrid_is_refused():
    with pytest.raises(NotImplementedError, match="geometric multigrid"):
        stretched(mesh=idioms.refined(), solver_parameters={"pc_type": "mg"})


@pytest.mark.slow
def test_a_loop_on_a_shape():
    V, u, v = unknown(UnitIntervalMesh(20))
    mesh, old, length = V.mesh(), Function(V), Constant(1.0)
    (x,) = SpatialCoordinate(mesh)
    F = ((u - old) / 0.05 * v + (1 + u**2) * u.dx(0) * v.dx(0)) * dx
    solver = NonlinearVariationalSolver(NonlinearVariationalProblem(F, u, DirichletBC(V, 0, 1)))
    loop = TimeLoop([solver, (old, u)], steps=10, initial={old: sin(x)})
    parameters, shape = {"length": Parameter(length, 1, 2)}, as_vector([length * x])
    reducer = ROCReducer(loop, parameters, outputs={"heat": old * dx}, coordinates=shape)
    model = reducer.train(tol=1e-4, progress=False)
    check_gradients(model, np.array([1.37]), 1e-4)
    mesh.coordinates.dat.data[:] *= 1.37
    heat = [assemble(old.interpolate(sin(x)) * dx)]
    for _ in range(10):
        solver.solve()
        heat.append(assemble(old.assign(u) * dx))
    assert model.solve([1.37]).outputs["heat"] == pytest.approx(heat, abs=1e-4)
