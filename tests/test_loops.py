"""Time loops, against the same lines run by Firedrake alone."""

import ctypes
import signal
from functools import cache, partial

import irksome
import numpy as np
import pytest
from firedrake import *
from helpers import Runs, check_gradients, choices, random_points, values
from scripts import cavity, unknown
from suite import loops

from firedrake_roc import (
    Parameter,
    ReducedSolveError,
    ROCReducer,
    ROCWarning,
    TimeLoop,
    problems,
)
from firedrake_roc.backend import progress

TINY = {make.__name__: partial(make, 2, 8) for make in loops.LOOPS}
TINY |= {
    "irksome_values": partial(loops.irksome_heat, 2, 6, "value"),
    "irksome_dirk": partial(loops.irksome_heat, 2, 6, "dirk"),
    "irksome_gauss": partial(loops.irksome_heat, 2, 6, "value", irksome.GaussLegendre(2)),
}


@pytest.mark.filterwarnings("ignore:Training")
@pytest.mark.parametrize("method", ["collocation", "projection"])
@pytest.mark.parametrize("name", TINY)
@pytest.mark.slow(but=["[heat", "burgers-projection"])
def test_a_whole_basis_gives_the_scripts_own_loop(name, method):
    loop = TINY[name]()
    runs, reducer = Runs(loop, random_points(loop.parameters, 2)), loop.reducer()
    model = reducer.train(16, max_size=200, method=method, progress=False)
    assert runs.errors(reducer).max() < 1e-7
    check_gradients(model, runs.points[0], 1e-4)
    outputs = model.solve(runs.points[0]).outputs
    forms = {name: form for name, form in loop.outputs.items() if isinstance(form, Form)}
    expected = [[assemble(form) for form in forms.values()] for _ in loop.run(runs.points[0])]
    assert np.transpose([outputs[name] for name in forms]) == pytest.approx(
        np.array(expected), abs=1e-6
    )


@cache
def heat():
    loop = loops.heat(8, 12)
    reducer = loop.reducer()
    reducer.train(tol=1e-3, progress=False)
    return loop, reducer, Runs(loop, random_points(loop.parameters, 8))


@pytest.mark.parallel([1, 3])
@pytest.mark.slow(but=["nprocs=1"])
def test_tol_is_delivered_and_estimated():
    _, reducer, runs = heat()
    errors = runs.errors(reducer)
    estimates = reducer.model.solve(runs.points).error_estimate
    assert (errors <= estimates).all() and estimates.max() <= 1e-3
    assert reducer.validate(runs.points)[-1] == pytest.approx(errors.max(), rel=0.05)


@pytest.mark.parallel([1, 2])
@pytest.mark.slow(but=["nprocs=1"])
def test_a_truncated_loop_has_the_errors_and_the_estimate_of_its_size():
    _, reducer, runs = heat()
    validated, worst = reducer.validate(runs.points), []
    for size in (4, 9, reducer.model.size - 1):
        model = reducer.model.truncate(size)
        errors = runs.errors(reducer, model)
        ratios = model.solve(runs.points).error_estimate / errors
        assert ratios.min() >= 1 and np.median(ratios) < 30
        assert validated[size - 1] == pytest.approx(errors.max(), rel=0.05)
        worst.append(errors.max())
    assert worst[0] > 3 * worst[1] > 9 * worst[2]
    check_gradients(model, runs.points[0], 1e-4)


@pytest.mark.parametrize("indicator", ["l1", "r2", "residual"])
@pytest.mark.slow
def test_indicators_on_a_nonlinear_loop(indicator):
    loop = loops.burgers(4, 10)
    reducer = loop.reducer()
    reducer.train(16, tol=1e-2, indicator=indicator, progress=False)
    assert Runs(loop, random_points(loop.parameters, 4)).errors(reducer).max() <= 1e-2


def test_shapes_of_results_records_and_threads():
    _, reducer, runs = heat()
    model, points = reducer.model, np.tile(runs.points, (20, 1))
    batch = model.solve(points, gradients=True, threads=2)
    assert batch.outputs["probe"].shape == (160, 13) and batch.error_estimate.shape == (160,)
    assert batch.gradients["probe"].shape == (160, 13, 3)
    for record in (slice(None, None, 5), [-1, 3, 3]):
        kept = model.solve(points, record=record)
        assert kept.outputs["probe"] == pytest.approx(batch.outputs["probe"][:, record], abs=1e-10)
    assert values(reducer.reconstruct(kept[0]))[0] == pytest.approx(runs.fields[0][0][-1], abs=2e-3)
    with pytest.raises(ValueError, match="Step 4 was not recorded"):
        reducer.reconstruct(kept[0], step=4)
    with pytest.raises(ValueError, match="record must be"):
        model.solve(points, record=[13])


def test_solve_leaves_the_end_of_the_loop_and_training_nothing():
    loop, reducer, runs = heat()
    t, u, u_old = loop.state
    assert float(t) == 0 and not values(u)[0].any()
    reducer.solve(runs.points[0])
    assert float(t) == pytest.approx(1)
    for function in (u, u_old):
        assert values(function)[0] == pytest.approx(runs.fields[0][0][-1], abs=2e-3)
    loop.restore()


def test_export(python, tmp_path):
    model, mu = heat()[1].model, [1.0, 2.0, 0.5]
    model.export(tmp_path)
    code = f"print(*roc_model.solve({mu}, gradients=True, record=[7, 2]).gradients['probe'].flat)"
    found = np.array(python("-c", f"import roc_model; {code}").split(), dtype=float)
    expected = model.solve(mu, gradients=True).gradients["probe"][[7, 2]]
    assert found == pytest.approx(expected.ravel(), rel=1e-6)


RECORDS = (
    "[slice(2, None, -1), [-1, 0, 0], range(3), np.array([4]), 3, [], [1.5], [13], [True], 'all']"
)
KEPT = f"""
import numpy as np
def kept(solve):
    for record in {RECORDS}:
        try:
            yield np.round(solve([1, 2, 0.5], record=record).outputs["probe"], 6).tolist()
        except ValueError as error:
            yield str(error)
"""


def test_the_exported_module_records_as_the_model_does(python, tmp_path):
    model, names = heat()[1].model, {}
    model.export(tmp_path)
    exec(KEPT, names)
    expected = list(names["kept"](model.solve))
    assert len(expected[0]) == 3 and "record must be" in expected[-1]
    found = python("-c", KEPT + "import roc_model; print(list(kept(roc_model.solve)))")
    assert found.strip() == str(expected)
    (library,) = (ctypes.CDLL(path) for path in tmp_path.glob("*.so"))
    assert library.roc_model_solve_batch(-1, None, 0, None, None, 0) == 64
    assert library.roc_model_solve_batch(1, None, -1, (ctypes.c_int * 1)(), None, 0) == 32


@pytest.mark.parallel(3)
@pytest.mark.slow
def test_ranks_agree_and_share_files(shared_path):
    path, found = shared_path / "model.h5", []
    for comm in (COMM_WORLD, COMM_SELF):
        example = problems.poisson_nernst_planck(6, steps=10, comm=comm)
        reducer = example.reducer()
        reducer.train(8, max_size=6, checkpoint=None if found else path, progress=False)
        found.append(
            (reducer.validate([[0.3, 2]])[-1], reducer.model.solve([0.3, 2]).outputs["charge"])
        )
    assert found[0][0] == pytest.approx(found[1][0], rel=0.05)
    loaded = example.reducer()
    assert loaded.load(path).solve([0.3, 2]).outputs["charge"] == pytest.approx(
        found[0][1], abs=1e-8
    )
    assert loaded.train(max_size=8, progress=False).size == 8


@pytest.mark.slow
def test_charging_settles_to_poisson_boltzmann():
    example, steady, mu = problems.poisson_nernst_planck(8), problems.poisson_boltzmann(8), (0.3, 3)
    reducer = example.reducer()
    with pytest.warns(ROCWarning, match="every training parameter has been used"):
        reducer.train([mu], max_size=40, progress=False)
    steady.reset(mu)
    steady.solver().solve()
    (expected,) = values(steady.problem.u)
    found = values(reducer.reconstruct(reducer.model.solve(mu)))
    assert np.array(found) == pytest.approx(np.outer([1, -1, 1], expected), abs=1e-5)


def growth(high=1.0, **options):
    """U' = u'' + a u^2 blows up in finite time, the sooner the larger a is."""
    V, u, v = unknown(UnitIntervalMesh(8))
    old, a, t = Function(V, name="old"), Constant(0.5, name="a"), Constant(0.0, name="t")
    F = ((u - old) / 0.02 * v + u.dx(0) * v.dx(0) - (a * old**2 + t) * v) * dx
    solver = NonlinearVariationalSolver(NonlinearVariationalProblem(F, u), **options)
    old.interpolate(1 + cos(pi * SpatialCoordinate(V.mesh())[0]) / 2)
    return solver, u, old, t, {"a": Parameter(a, 0, high)}


def test_a_run_that_blows_up_names_the_step():
    solver, u, old, t, parameters = growth()
    loop = TimeLoop([solver, (old, u), (t, t + 0.02)], steps=30)
    model = ROCReducer(loop, parameters).train(tol=1e-3, progress=False)
    with pytest.raises(ReducedSolveError, match=r"in step 1\d, at a=5"):
        model.solve([5.0])
    with pytest.warns(ROCWarning, match="1 of 2.*in step"):
        assert model.solve([0.5, 5.0]).converged.tolist() == [True, False]


@pytest.mark.parallel([1, 2])
def test_truth_runs_that_fail_are_skipped_and_named():
    solver, u, old, t, parameters = growth(6.0)
    loop, start = TimeLoop([solver, (old, u), (t, t + 0.02)], steps=30), values(old)
    reducer, safe = ROCReducer(loop, parameters), np.linspace(0, 1, 9)
    with pytest.warns(ROCWarning, match="failed to converge at [12] training parameters.*a=[56]"):
        model = reducer.train([*safe, 5, 6], tol=1e-3, progress=False)
    assert {point["a"] for point in reducer.failed_parameters} <= {5, 6}
    assert float(t) == 0 and np.array_equal(values(old), start)
    assert reducer.validate([0.3, 0.8])[-1] <= model.solve([0.3, 0.8]).error_estimate.max() < 1e-3
    with pytest.raises(ConvergenceError, match="failed at all 2 training parameters.*step"):
        ROCReducer(loop, parameters).train([5, 6], progress=False)


def test_a_file_is_for_one_loop_and_for_any_outputs(tmp_path):
    solver, u, old, t, parameters = growth()
    table, path = 1e-12 * np.arange(40.0), tmp_path / "run.h5"

    def reducer(table, **options):
        loop = TimeLoop([(t, table), solver, (old, u)], steps=40)
        return ROCReducer(loop, {"a": Parameter(parameters["a"].coefficient, 0, 0.5)}, **options)

    first = reducer(table)
    first.train(4, max_size=3, progress=False)
    first.save(path)
    for other in (2 * table, np.where(np.arange(40) == 17, 0, table)):
        with pytest.raises(ValueError, match="another time loop"):
            reducer(other).load(path)
    found = reducer(table, outputs={"mass": (t + old) * dx}).load(path).solve([0.3]).outputs["mass"]
    assert found[-1] == pytest.approx(assemble(first.reconstruct(first.model.solve([0.3])) * dx))


def test_an_interrupted_run_resumes_from_its_checkpoint(tmp_path):
    calls = []

    def interrupt(_):
        calls.append(None)
        if len(calls) == 150:
            signal.raise_signal(signal.SIGINT)

    solver, u, old, t, parameters = growth(pre_function_callback=interrupt)
    loop, start = TimeLoop([solver, (old, u), (t, t + 0.02)], steps=30), values(old)
    first, resumed, whole = (ROCReducer(loop, parameters) for _ in range(3))
    before = signal.signal(signal.SIGINT, signal.default_int_handler)
    with pytest.raises(KeyboardInterrupt):
        first.train(tol=1e-4, checkpoint=tmp_path / "run.h5", progress=False)
    signal.signal(signal.SIGINT, before)
    assert len(first.history) == 2 and float(t) == 0 and np.array_equal(values(old), start)
    resumed.train(tol=1e-4, checkpoint=tmp_path / "run.h5", progress=False)
    whole.train(tol=1e-4, progress=False)
    assert np.array_equal(choices(resumed), choices(whole))
    with pytest.raises(ValueError, match="another time loop"):
        other = TimeLoop([solver, (old, u), (t, t + 0.03)], steps=30)
        ROCReducer(other, parameters).load(tmp_path / "run.h5")


@pytest.mark.parallel([1, 2])
def test_bodies_that_cannot_be_followed():
    solver, u, old, t, parameters = growth()
    for body, cause in [
        ([solver, (old, u**2)], "entry 1.*no linear combination"),
        ([solver, lambda: old.assign(u)], "entry 1.*callable"),
        ([(t, np.zeros(4)), solver, (old, u)], r"entry 0.*shape \(4,\)"),
        ([solver, (t, u)], "entry 1.*expression of Constants"),
        ([(old, u)], "no solver"),
        ([solver], "never assigned"),
    ]:
        with pytest.raises(ValueError, match=cause):
            ROCReducer(TimeLoop(body, steps=5), parameters)
    reducer = ROCReducer(TimeLoop([solver, (old, u)], steps=5), parameters)
    with pytest.raises(NotImplementedError, match="snapshots.*TimeLoop"):
        reducer.train(snapshots=[([0.5], u)])
    t.assign(1)
    with pytest.raises(ValueError, match="'t', which changed.*never assigned"):
        reducer.train()


def test_steppers_that_cannot_be_followed():
    V, u, v = unknown(UnitIntervalMesh(4))
    t, dt = Constant(0.0), Constant(0.1)
    F = (irksome.Dt(u) * v + u.dx(0) * v.dx(0) - t * v) * dx
    with pytest.raises(ValueError, match=r"entry 0.*\(t, t \+ dt\)"):
        TimeLoop([irksome.TimeStepper(F, irksome.RadauIIA(1), t, dt, u)], steps=3)
    galerkin = irksome.TimeStepper(F, irksome.DiscontinuousGalerkinScheme(1), t, dt, u)
    with pytest.raises(ValueError, match="DiscontinuousGalerkinTimeStepper is not supported"):
        TimeLoop([galerkin, (t, t + dt)], steps=3)


def test_a_linear_solve_that_reads_its_own_unknown():
    """Firedrake puts the new Dirichlet values into u before it assembles the right-hand side."""
    V, u, v = unknown(UnitIntervalMesh(6))
    w, k, t = TrialFunction(V), Constant(1.0), Constant(0.0)
    a, bc = (w * v + 0.1 * k * w.dx(0) * v.dx(0)) * dx, DirichletBC(V, sin(5 * t), 1)
    solver = LinearVariationalSolver(LinearVariationalProblem(a, u * v * dx, u.assign(1), bc))
    reducer = ROCReducer(TimeLoop([(t, t + 0.1), solver], steps=8), {"k": Parameter(k, 0.1, 1)})
    solution = reducer.train(tol=1e-7, progress=False).solve([0.4])
    k.assign(0.4)
    for step in range(1, 9):
        t.assign(t + 0.1)
        solver.solve()
        assert errornorm(u, reducer.reconstruct(solution, step)) < 1e-7


@pytest.mark.slow
def test_a_pressure_with_a_nullspace():
    script = cavity(3)
    z, solver_options = script.u, script.options
    old, (v, _) = Function(z.function_space()), TestFunctions(z.function_space())
    script.F += inner(split(z)[0] - old.sub(0), v) / 0.2 * dx
    solver = NonlinearVariationalSolver(script.problem(), **solver_options)
    reducer = ROCReducer(TimeLoop([solver, (old, z)], steps=8), script.parameters)
    model = reducer.train(16, tol=1e-2, method="projection", progress=False)
    script.assign([44, 0.1])
    for _ in range(8):
        solver.solve()
        old.assign(z)
    reduced = reducer.reconstruct(model.solve([44, 0.1]), function=z.subfunctions[0])
    assert errornorm(z.subfunctions[0], reduced) < 1e-2 * norm(reduced)


@pytest.mark.slow
def test_a_long_run_shows_its_progress_and_its_drift(capsys, monkeypatch):
    monkeypatch.setattr(progress, "_QUIET_SECONDS", 0)
    worst = []
    for steps in (20, 200):
        loop = loops.wave(8, steps)
        loop.parameters["dt"] = Parameter(loop.parameters["dt"].coefficient, 0.04, 0.05)
        runs, reducer = Runs(loop, random_points(loop.parameters, 3)), loop.reducer()
        model, errors = reducer.train(12, max_size=12), runs.errors(reducer)
        ratios = model.solve(runs.points).error_estimate / errors
        assert 1 <= ratios.min() and ratios.max() < 100
        worst.append(errors.max())
    assert worst[1] > 2 * worst[0] and "step 150 of 200" in capsys.readouterr().out


def test_extrapolation_does_not_lead_past_a_pole():
    """Michaelis-Menten uptake has a negative root too, where the decay would go on."""
    V, u, v = unknown(UnitIntervalMesh(20))
    old, rate, (x,) = Function(V), Constant(1.0), SpatialCoordinate(V.mesh())
    F = (5 * (u - old) + rate * u / (0.06 + u) - 0.02) * v + u.dx(0) * v.dx(0) / 2
    problem = NonlinearVariationalProblem(F * dx(degree=4), u)
    solver = NonlinearVariationalSolver(problem, solver_parameters={"snes_linesearch_type": "bt"})
    start = u.assign(old.interpolate(1 + 0.2 * cos(pi * x))).copy(deepcopy=True)
    loop, parameters = TimeLoop([solver, (old, u)], steps=7), {"rate": Parameter(rate, 0.8, 1.5)}
    model = ROCReducer(loop, parameters, outputs={"mass": u * dx}).train(tol=1e-4, progress=False)
    assert model.solve(np.linspace(0.8, 1.5, 500)).outputs["mass"].min() > 0
    u.assign(old.assign(start))
    rate.assign(1.362)
    for found in model.solve([1.362]).outputs["mass"][1:]:
        solver.solve()
        assert found == pytest.approx(assemble(old.assign(u) * dx), abs=1e-4)


@pytest.mark.parallel([1, 2])
@pytest.mark.slow
def test_multigrid_that_moves_dirichlet_values_costs_no_accuracy():
    V, u, v = unknown(UnitSquareMesh(24, 24))
    (x, y), old, k = SpatialCoordinate(V.mesh()), Function(V), Constant(0.3)
    source = 20 * exp(-30 * ((x - 0.4) ** 2 + (y - 0.6) ** 2))
    F = ((u - old) / 0.02 * v + k * inner(grad(u), grad(v)) - source * v) * dx
    problem, estimates = NonlinearVariationalProblem(F, u, DirichletBC(V, 0, 1)), []
    multigrid = {"ksp_type": "gmres", "ksp_rtol": 1e-6, "pc_type": "gamg", "snes_type": "ksponly"}
    for options in ({}, multigrid):
        solver = NonlinearVariationalSolver(problem, solver_parameters=options)
        reducer = ROCReducer(TimeLoop([solver, (old, u)], steps=20), {"k": Parameter(k, 0.1, 1)})
        model = reducer.train(max_size=12, progress=False)
        estimates.append(model.solve(np.linspace(0.1, 1, 7)).error_estimate.max())
        traces = reducer._work.basis[:, reducer._work.equations[-1].dirichlet.indices]
        assert np.abs(traces).max() < 1e-6  # round-off, which the weakest modes magnify
    assert estimates[1] < 2 * estimates[0]
