"""A function of plain numbers, together with each of the other features."""

import math
import pickle

import fmpy
import numpy as np
import pytest
from firedrake import *
from plain import POINT, RANGES, Bar, flat, trained

from firedrake_roc import Range, ROCReducer, problems
from firedrake_roc.finite_difference import grid, vertex_measure
from firedrake_roc.plotting import explore
from firedrake_roc.problems.paper import fixed_charge

pytestmark = [
    pytest.mark.filterwarnings("ignore:Training"),
    pytest.mark.slow(but=["gradients[steady"]),
]


def numbers_of(bar, k):
    peak = bar.mesh.comm.allreduce(bar.u.dat.data_ro.max(), max)
    heat = assemble(bar.u * dx)
    return {"ratio": math.exp(heat) / (k + norm(bar.u)), "pair": [np.tanh(peak), heat**k]}


def steady(k, a):
    bar = Bar()
    bar.solve(k, 3 * a, cubic=1)
    return numbers_of(bar, k) | {"u": bar.u}


def chained(k, a):
    bar = Bar()
    bar.solve(k, a)
    bar.solve(k, bar.u.copy(deepcopy=True) / norm(bar.u), cubic=1)
    return numbers_of(bar, k) | {"u": bar.u}


def looping(k, a):
    bar, sizes = Bar(), []
    for _ in range(5):
        bar.step(k, 3 * a)
        sizes.append(norm(bar.u))
    return numbers_of(bar, k) | {"sizes": sizes, "spread": np.std(sizes), "u": bar.u}


def yielding(k, a):
    bar = Bar()
    for _ in range(6):
        bar.step(k, 3 * a)
        yield numbers_of(bar, k) | {"u": bar.u}


def shaped(k, a):
    bar = Bar(IntervalMesh(6, k))
    bar.solve(1, 3 * a, cubic=1)
    return numbers_of(bar, k) | {"u": bar.u}


def heated(k):
    bar, used = Bar(), 0
    given = yield {"heat": 0, "used": used, "u": bar.u}
    for _ in range(8):
        bar.step(k, 2 * given["power"])
        used += given["power"] * k
        given = yield {"heat": assemble(bar.u * dx) / k, "used": used, "u": bar.u}


KINDS = pytest.mark.parametrize(
    "function", [steady, chained, looping, yielding, shaped], ids=lambda f: f.__name__
)


def plain_numbers(function, point):
    returned = function(**point)
    steps = [returned] if isinstance(returned, dict) else list(returned)
    found = {name: np.array([step[name] for step in steps]) for name in steps[0] if name != "u"}
    return {name: values[0] if len(steps) == 1 else values for name, values in found.items()}


@KINDS
def test_gradients(function):
    model, h = trained(function).model, 1e-5
    solution = model.solve(POINT, gradients=True)
    rng = np.random.default_rng(0)
    weights = {name: rng.normal(size=np.shape(value)) for name, value in solution.outputs.items()}
    total = np.zeros(2)
    for k, parameter in enumerate(POINT):
        ahead, behind = (
            plain_numbers(function, POINT | {parameter: POINT[parameter] + d}) for d in (h, -h)
        )
        for name, gradient in solution.gradients.items():
            quotient = (ahead[name] - behind[name]) / (2 * h)
            assert gradient[..., k] == pytest.approx(quotient, rel=1e-4, abs=1e-7), name
            total[k] += np.sum(weights[name] * quotient)
    assert model.adjoint(solution, weights).parameters == pytest.approx(total, rel=1e-4, abs=1e-7)


@KINDS
def test_a_batch_a_pickle_and_an_export_give_the_same(function, tmp_path, monkeypatch):
    model, points = trained(function).model, [[0.6, 0.9], [1.3, 0.45], [1.9, 0.3]]
    model.export(tmp_path, name=(name := f"plain_{function.__name__}"))
    monkeypatch.syspath_prepend(tmp_path)
    one = model.solve(POINT, gradients=True)
    slope = model.adjoint(one, {"pair": [1, -2]}).parameters
    for other in (model, pickle.loads(pickle.dumps(model)), __import__(name)):
        batch = other.solve(points, gradients=True)
        for key, value in one.outputs.items():
            assert batch.outputs[key][1] == pytest.approx(value)
            assert batch.gradients[key][1] == pytest.approx(one.gradients[key], abs=1e-7)
            assert batch.output_error_estimates[key][1] == pytest.approx(
                one.output_error_estimates[key], rel=0.5, abs=1e-10
            )
        assert other.adjoint(batch, {"pair": [1, -2]}).parameters[1] == pytest.approx(slope)


@pytest.mark.parallel([1, 2])
@KINDS
def test_a_file_loads_and_goes_on_training(function, shared_path):
    first = ROCReducer(function, RANGES)
    model = first.train(20, max_size=3, progress=False)
    first.save(shared_path / "model.h5")
    second = ROCReducer(function, RANGES)
    loaded = second.load(shared_path / "model.h5")
    for name, value in model.solve(POINT).outputs.items():
        assert loaded.solve(POINT).outputs[name] == pytest.approx(value, rel=1e-9)
    before = second.validate([POINT])
    assert len(before) == 3 and 1e-9 < before[-1] < before[0]
    second.train(max_size=12, progress=False)
    assert second.validate([POINT])[-1] < 1e-7


def wave(k, a):
    bar = Bar(UnitIntervalMesh(60))
    u = bar.solve(1e-3 * k, exp(-((bar.x - a) ** 2) / 0.02), cubic=1)
    return {"peak": u.dat.data_ro.max(), "ratio": assemble(u * dx) / norm(u), "u": u}


def waves(k, a):
    bar, peaks = Bar(UnitIntervalMesh(60)), []
    for n in range(10):
        bar.step(1e-3 * k, exp(-((bar.x - a * n / 10) ** 2) / 0.02))
        peaks.append(bar.u.dat.data_ro.max())
    return {"peak": peaks, "ratio": assemble(bar.u * dx) / norm(bar.u), "u": bar.u}


@pytest.mark.parametrize("function", [wave, waves], ids=["steady", "loop"])
@pytest.mark.parametrize("options", [{}, {"max_size": 7, "max_bases": 8}], ids=["one", "several"])
def test_tol_may_name_a_result_and_estimates_cover_the_errors(function, options):
    reducer = ROCReducer(function, RANGES)
    model = reducer.train(tol={"peak": 2e-2, "ratio": 2e-2}, progress=False, **options)
    assert (model.num_bases > 1) == bool(options)
    for k, a in np.random.default_rng(1).uniform(*np.transpose([*RANGES.values()]), (5, 2)):
        solution, truth = model.solve([k, a], gradients=True), function(k, a)
        for name, value in solution.outputs.items():
            assert (np.abs(value - truth[name]) <= solution.output_error_estimates[name]).all()
            assert np.abs(value - truth[name]).max() <= 2e-2
        gap = np.abs(flat(reducer.reconstruct(solution)) - flat(truth["u"])).max()
        assert gap <= solution.error_estimate
        slope = model.adjoint(solution, {"ratio": 1}).parameters
        assert slope == pytest.approx(solution.gradients["ratio"], rel=1e-3, abs=1e-6)


def test_validate_calls_the_function_on_plain_floats_with_nothing_wrapped():
    seen, originals = [], (math.exp, Function.assign)

    def simulate(k, a):
        seen.append((type(k), (math.exp, Function.assign) == originals))
        return steady(k, a)

    reducer = ROCReducer(simulate, RANGES)
    solution = reducer.train(max_size=3, progress=False).solve(POINT)
    seen.clear()
    errors = reducer.validate([POINT], by_field=True)
    assert seen == [(float, True)]
    truth = steady(**POINT)
    ours = solution.outputs | {"u": reducer.reconstruct(solution)}
    runs = [truth, *(steady(**step.parameter) for step in reducer.history)]
    sizes = [max(np.abs(flat(run[name])).max() for run in runs) for name in ours]
    gaps = [np.abs(flat(ours[name]) - flat(truth[name])).max() for name in ours]
    assert errors[-1] == pytest.approx(np.divide(gaps, sizes), rel=1e-3)


@pytest.mark.parallel([1, 2])
def test_a_yield_gets_the_inputs(shared_path):
    reducer = trained(heated, {"k": RANGES["k"]}, inputs={"power": (0, 2)})
    power, run = 1 + np.sin(np.arange(8)), heated(1.3)
    truth = [next(run), *(run.send({"power": value}) for value in power)]
    early = reducer.model.solve([1.3], inputs={"power": power[:3]})
    later = reducer.model.solve([1.3], inputs={"power": power[3:]}, start=early)
    for name in ("heat", "used"):
        assert later.outputs[name] == pytest.approx([step[name] for step in truth[3:]])
    assert flat(reducer.reconstruct(later)) == pytest.approx(flat(truth[-1]["u"]))
    assert reducer.validate(2)[-1] < 1e-6
    whole = reducer.model.solve([1.3], inputs={"power": power})
    slopes = reducer.model.adjoint(whole, {"used": np.eye(9)[-1]}).inputs["power"]
    assert slopes == pytest.approx(np.full(8, 1.3))


def test_a_function_that_yields_runs_on_and_steps_in_a_unit(tmp_path):
    model = trained(heated, {"k": RANGES["k"]}, inputs={"power": (0, 2)}).model
    model.export_fmu(tmp_path / "bar.fmu")
    starts = {"k": 1.3, "power": 0.7}
    found = fmpy.simulate_fmu(
        str(tmp_path / "bar.fmu"), start_values=starts, stop_time=20, output_interval=1
    )
    bar = Bar()
    for _ in range(20):
        bar.step(1.3, 1.4)
    assert found["heat"][-1] == pytest.approx(assemble(bar.u * dx) / 1.3)
    assert found["used"][-1] == pytest.approx(20 * 0.7 * 1.3)


def test_a_function_without_yield_has_no_steps_to_choose(tmp_path):
    model = trained(looping).model
    with pytest.raises(ValueError, match="steps= is for the steps of a time loop"):
        model.solve(POINT, steps=3)
    model.export_fmu(tmp_path / "bar.fmu")
    found = fmpy.simulate_fmu(str(tmp_path / "bar.fmu"), start_values=POINT)
    assert found["sizes[4]"][-1] == pytest.approx(looping(**POINT)["sizes"][4])


@KINDS
def test_explore_shows_the_returned_function(function):
    explorer = explore(trained(function), "u")
    explorer.sliders["k"].set_val(POINT["k"])
    explorer.sliders["a"].set_val(POINT["a"])
    returned = function(**POINT)
    u = (returned if isinstance(returned, dict) else list(returned)[-1])["u"]
    (line,) = explorer.figure.axes[0].lines
    assert np.nanmax(line.get_ydata()) == pytest.approx(flat(u).max())
    assert np.nanmax(line.get_xdata()) == pytest.approx(POINT["k"] if function is shaped else 1)


def test_the_papers_problem_is_collocated_as_its_solver_is():
    example = problems.poisson_boltzmann(24)

    def simulate(sqrt_D, V):
        mesh = grid(24, [(-1, 1), (-1, 1)])
        space, dx = FunctionSpace(mesh, "Q", 1), vertex_measure(mesh)
        u, v = Function(space), TestFunction(space)
        F = (sqrt_D**2 * inner(grad(u), grad(v)) + (sinh(u) + fixed_charge(space)) * v) * dx
        solve(F == 0, u, [DirichletBC(space, 0, 1), DirichletBC(space, V, 2)])
        return u

    errors = []
    for reducer in (
        ROCReducer(simulate, {"sqrt_D": Range(0.08, 0.4), "V": (0, 5)}),
        example.reducer(),
    ):
        model = reducer.train(example.training_set, max_size=14, progress=False)
        assert model.method == "collocation"
        errors.append(reducer.validate(example.test_set[::29])[-1])
    assert errors[0] < 2 * errors[1] < 1e-3
