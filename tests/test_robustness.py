"""Branches, changes to the script, caches, and what training must not harm or waste."""

import gc
import subprocess
import sys
from concurrent.futures import ThreadPoolExecutor

import numpy as np
import pytest
from firedrake import *
from helpers import Truths, choices, output_errors, random_points
from scripts import Script, bratu, diffusion, unknown

from firedrake_roc import Parameter, PointValue, ROCReducer, ROCWarning
from firedrake_roc.backend.cache import cached_file

both = pytest.mark.parallel([1, 2])


def double_well(sign, low):
    """Below a = pi^2 only zero is left. Above, there are two more solutions."""
    V, u, v = unknown(UnitIntervalMesh(40))
    (x,), a = SpatialCoordinate(V.mesh()), Constant(30.0)
    u.interpolate(sign * sin(pi * x))
    F = (u.dx(0) * v.dx(0) + a * (u**3 - u) * v) * dx
    return Script(F, u, [DirichletBC(V, 0, "on_boundary")], {"a": Parameter(a, low, 120)})


@both
@pytest.mark.parametrize("sign, method", [(1, "collocation"), (-1, "projection"), (-1, "auto")])
def test_model_stays_on_the_scripts_branch(sign, method):
    script = double_well(sign, 10.5)
    reducer = script.reducer(outputs={"mean": script.u * dx})
    model = reducer.train(tol=1e-5, method=method, progress=False)
    mean = sign * model.solve(np.linspace(10.5, 120, 300)).outputs["mean"]
    assert mean[0] > 0.1 and (np.diff(mean) > 0).all()
    assert Truths(script, [[12.0], [70.0]]).errors(reducer).max() < 1e-4


def test_the_end_of_a_branch_is_named():
    """The lower branch of u^3 - u = f folds at f = 0.385, and Newton jumps to the upper one."""
    V, u, v = unknown(UnitIntervalMesh(8))
    (x,), f = SpatialCoordinate(V.mesh()), Constant(0.0)
    F = (u.dx(0) * v.dx(0) + (u**3 - u - 2 * f * x) * v) * dx
    reducer = Script(F, u.assign(-1), [], {"f": Parameter(f, -1, 1)}).reducer(outputs={"u": u * dx})
    with pytest.warns(ROCWarning, match=r"f=0\.[34].*branch"):
        model = reducer.train(tol=1e-5, progress=False)
    assert (model.solve(np.linspace(-1, 0.36, 50)).outputs["u"] < -0.57).all()


def test_a_small_double_fold_is_followed_and_named():
    V, u, v = unknown(UnitIntervalMesh(4))
    (x,), f, w = SpatialCoordinate(V.mesh()), Constant(-0.05), u - 3
    F = (u.dx(0) * v.dx(0) + (w**3 - 0.03 * w - 2 * f * x) * v) * dx
    options = {"solver_parameters": {"snes_max_it": 6}}
    script = Script(F, u.assign(2.6), [], {"f": Parameter(f, -1, 1)}, options)
    reducer = script.reducer()
    with pytest.warns(ROCWarning, match=r"branch of solutions turns back near f=0\.00"):
        # A projection would guess so well that Newton's method never met the fold.
        reducer.train([-0.05, 0.05], max_size=2, method="collocation", progress=False)
    assert not reducer.failed_parameters


def test_a_failed_parameter_is_tried_again():
    script, calls = bratu(3.4), []

    def fail_far_from_known_solutions(_):
        lam = float(script.parameters["lam"].coefficient)
        calls.append(lam)
        if lam > 1.3 + choices(reducer).max(initial=0):
            raise ConvergenceError("too far")

    reducer = script.reducer(pre_function_callback=fail_far_from_known_solutions)
    reducer.train(np.linspace(0.1, 3.4, 34), max_size=7, progress=False)
    assert not reducer.failed_parameters and choices(reducer).max() == 3.4


@both
def test_any_change_to_a_condition_is_noticed():
    def other_value(bc):
        bc.function_arg = Constant(2.0)

    def other_side(bc):
        bc.sub_domain = 3

    for change in (other_value, other_side, lambda bc: bc.homogenize()):
        script = diffusion(8)
        reducer = script.reducer()
        reducer.train(8, max_size=2, progress=False)
        change(script.bcs[1])
        with pytest.raises(RuntimeError, match="stale: the DirichletBC"):
            reducer.solve()


@both
def test_point_values_follow_the_mesh():
    script = diffusion(8)
    mesh = script.u.function_space().mesh()
    outputs = {"u": PointValue(script.u, (0.5, 1.2)), "sin": PointValue(sin(script.u), (0.5, 1.2))}
    mesh.coordinates.dat.data[:, 1] *= 2
    reducer = script.reducer(outputs=outputs)
    mesh.coordinates.dat.data[:, 1] *= 0.75
    reducer.train(8, max_size=3, progress=False)
    found = reducer.solve([1, 1]).outputs
    (expected,) = PointEvaluator(mesh, [(0.5, 1.2)]).evaluate(script.u)
    assert [found["u"], found["sin"]] == pytest.approx([expected, np.sin(expected)])
    with pytest.warns(ROCWarning, match="outside the mesh"):
        script.reducer(outputs={"u": PointValue(script.u, (1.05, 1))}).train(4, max_size=1)


def test_fixed_parameters():
    script = diffusion(8)
    script.parameters["g"] = Parameter(script.parameters["g"].coefficient, 0.7, 0.7)
    reducer = script.reducer()
    reducer.train(tol=1e-5, progress=False)
    assert (choices(reducer)[:, 1] == 0.7).all()
    assert Truths(script, [[2.2, 0.7]]).errors(reducer).max() < 1e-5
    with pytest.warns(ROCWarning, match="outside the trained range"):
        reducer.solve([2.2, 0.8])
    script.parameters["a"] = Parameter(script.parameters["a"].coefficient, 2.2, 2.2)
    reducer = script.reducer()
    assert reducer.train(progress=False).solve([2.2, 0.7]).error_estimate < 1e-6
    assert Truths(script, [[2.2, 0.7]]).errors(reducer).max() < 1e-8


@both
@pytest.mark.parametrize("error", [KeyboardInterrupt, ZeroDivisionError])
@pytest.mark.parametrize("hook", ["pre_function", "pre_jacobian", "post_jacobian"])
def test_solver_and_training_survive_a_callback(hook, error):
    script, calls = diffusion(8), []

    def callback(*_):
        calls.append(None)
        if len(calls) == 18:
            raise error

    solver = NonlinearVariationalSolver(script.problem(), **{f"{hook}_callback": callback})
    reducer = ROCReducer(solver, script.parameters)
    with pytest.raises(error):
        reducer.train(32, max_size=8, progress=False)
    solver.solve()
    assert reducer.train(32, max_size=8, progress=False).size == 8
    assert Truths(script, [[1.0, 1.0]]).errors(reducer).max() < 1e-2


@pytest.mark.parallel(2)
def test_reconstruct_leaks_nothing():
    reducer = diffusion(8).reducer()
    solution, counts = reducer.train(8, max_size=2, progress=False).solve([1, 1]), []
    for _ in range(2):
        for _ in range(30):
            with reducer.reconstruct(solution).dat.vec_ro as vector:
                counts.append(vector.handle)
            gc.collect(1)
    assert len(set(counts)) < 30  # freed vectors give their addresses to new ones


@both
def test_training_from_snapshots():
    script, calls = diffusion(8), []
    points = np.vstack(
        [[0.1, 0], [5, 2], [0.1, 2], [5, 0], random_points(script.parameters, 16, 1)]
    )
    pairs = list(zip(points, script.truths(points)))
    reducer = script.reducer(pre_function_callback=calls.append)
    with pytest.raises(ValueError, match="Pair 3 .*does not satisfy"):
        reducer.train(snapshots=[*pairs[:3], (points[4], pairs[5][1])], progress=False)
    assert reducer.train(snapshots=iter(pairs), max_size=12, progress=False).size == 12
    assert not calls
    assert Truths(script, random_points(script.parameters, 5)).errors(reducer).max() < 1e-3
    assert reducer.train(max_size=14, progress=False).size == 14 and calls


def test_a_file_that_is_held_open(tmp_path):
    reducer, path = diffusion(8).reducer(), tmp_path / "model.h5"
    reducer.train(8, max_size=2, checkpoint=path, progress=False)
    code = f"import h5py; file = h5py.File({str(path)!r}, 'r+'); print(flush=True); input()"
    pipes = {"stdin": subprocess.PIPE, "stdout": subprocess.PIPE}
    with subprocess.Popen([sys.executable, "-c", code], **pipes) as holder:
        holder.stdout.readline()
        with pytest.raises(OSError, match="another process"):
            reducer.load(path)
        holder.communicate(b"\n")


def test_cache_makes_a_file_once_and_mends_it(tmp_path, monkeypatch):
    monkeypatch.setenv("FIREDRAKE_ROC_CACHE", str(tmp_path))
    made = []

    def fetch(_=None):
        return cached_file("key", ".so", lambda: made.append(1) or bytes(range(256)) * 10**4)

    with ThreadPoolExecutor(4) as pool:
        (path,) = set(pool.map(fetch, range(4)))
    whole = path.read_bytes()
    assert len(made) == 1
    path.write_bytes(whole[:1000])
    assert fetch().read_bytes() == whole and len(made) == 2


@pytest.mark.parametrize("shape", [(3, 2), (2, 3)])
def test_constants_of_other_shapes_get_their_own_kernels(shape):
    V, u, v = unknown(UnitIntervalMesh(8))
    low = 0.5 + np.arange(6.0).reshape(shape)
    a = Constant(low)
    F = (u.dx(0) * v.dx(0) + (sinh(a[1, 1] * u) - 4) * v) * dx(degree=2)
    script = Script(F, u, [DirichletBC(V, 0, 1)], {"a": Parameter(a, low, low + 0.5)})
    reducer = script.reducer()
    reducer.train(32, tol=1e-5, progress=False)
    assert Truths(script, [low.ravel() + 0.2]).errors(reducer).max() < 1e-5


@both
@pytest.mark.parametrize("mesh", [lambda: UnitSquareMesh(12, 12), lambda: UnitIntervalMesh(300)])
@pytest.mark.filterwarnings("ignore:Training")
@pytest.mark.slow
def test_snapshots_on_a_grid_that_were_stored_in_single_precision(mesh):
    """The basis spans all those that it leaves out, but not the solutions between them."""
    V, u, v = unknown(mesh())
    x, decay, tilt = SpatialCoordinate(V.mesh())[0], Constant(1.0), Constant(1.0)
    F = (inner(grad(u), grad(v)) + (decay * u - 5 - tilt * x**2) * v) * dx
    ranges = {"decay": Parameter(decay, 1, 80, log=True), "tilt": Parameter(tilt, -2, 20)}
    script = Script(F, u, [DirichletBC(V, 0, 1)], ranges)
    grid = [(a, b) for a in np.geomspace(1, 80, 4) for b in np.linspace(-2, 20, 5)]
    for snapshot in (snapshots := script.truths(grid)):
        snapshot.dat.data[:] = snapshot.dat.data_ro.astype(np.float32)
    reducer = script.reducer(outputs=(outputs := {"flux": u.dx(0) * ds(1)}))
    with pytest.raises(ValueError, match="Pair 0 .*does not satisfy"):
        reducer.train(snapshots=zip(grid[1:], snapshots), progress=False)
    model = reducer.train(snapshots=zip(grid, snapshots), progress=False)
    truths = Truths(script, random_points(ranges, 40), outputs)
    errors = truths.errors(reducer)[:, 0]
    assert errors.max() < 2e-5 and (errors <= truths.estimates(model)).mean() >= 0.95
    assert np.less_equal(*output_errors(truths, model)["flux"]).mean() >= 0.95
