"""Functions in which Python decides from the state or the parameters what to do next."""

import pickle

import numpy as np
import pytest
from firedrake import *
from mpi4py import MPI
from plain import POINT, RANGES, Bar, check_exact, flat, trained

from firedrake_roc import ReducedSolveError, ROCReducer, ROCWarning

pytestmark = [
    pytest.mark.filterwarnings("ignore:Training"),
    pytest.mark.slow(but=["1-thermostat"]),
]


def fastest(bar):
    return bar.mesh.comm.allreduce(np.abs(bar.u.dat.data_ro).max(), max)


def picard(k, a):
    bar, heat = Bar(), []
    lagged = Function(bar.V)
    for _ in range(3):
        for _ in range(100):
            bar.solve(k * (1 + lagged**2), 4 * a + bar.old)
            change = errornorm(bar.u, lagged)
            lagged.assign(bar.u)
            if change < 1e-7:
                break
        bar.old.assign(bar.u)
        heat.append(assemble(bar.u * dx))
    return {"heat": heat, "last": heat[-1] / k, "u": bar.u}


def until_steady(k, a):
    bar, change, count = Bar(), 1, 0
    while change > 1e-4:
        bar.solve(k, 3 * a + bar.old, cubic=1)
        squares = np.sum((bar.u.dat.data_ro - bar.old.dat.data_ro) ** 2)
        change = np.sqrt(bar.mesh.comm.allreduce(squares, MPI.SUM))
        bar.old.assign(bar.u)
        count += 1
    return {"last": assemble(bar.u * dx), "count": count, "u": bar.u}


def adaptive_steps(k, a):
    bar, t, times, heat = Bar(), 0, [0], []
    while t < 1 - 1e-12:
        dt = min(0.3 / (1 + 3 * fastest(bar)), 1 - t)
        bar.solve(k * dt, 4 * a * dt + bar.old)
        bar.old.assign(bar.u)
        t += dt
        times.append(t)
        heat.append(assemble(bar.u * dx))
    return {"times": times, "heat": heat, "last": heat[-1], "u": bar.u}


def thermostat(k, a):
    bar, heater, heat = Bar(), Constant(0), []
    for _ in range(8):
        if assemble(bar.old * dx) < 0.3:
            heater.assign(2 * a)
        else:
            heater.assign(0)
        bar.step(k / 10, heater / 2)
        heat.append(assemble(bar.u * dx))
    return {"heat": heat, "last": heat[-1], "u": bar.u}


def valve(k, a):
    bar = Bar()
    bar.solve(k, a)
    if k > 1.1:
        bar.solve(k, bar.u.copy(deepcopy=True) + 1, wall=a)
    else:
        bar.u.interpolate(bar.u.copy(deepcopy=True) ** 2)
    return {"last": assemble(bar.u * dx), "u": bar.u}


def any_node(k, a):
    bar = Bar()
    for _ in range(6):
        is_hot = bar.mesh.comm.allreduce(np.any(bar.u.dat.data_ro > 0.35), MPI.LOR)
        bar.step(k / 10, -a if is_hot else 2 * a)
    return {"last": assemble(bar.u * dx), "u": bar.u}


def yielding(k, a):
    bar = Bar()
    for _ in range(8):
        bar.step(k / 10, a if assemble(bar.old * dx) < 0.3 else 0.1)
        yield {"last": assemble(bar.u * dx), "u": bar.u}


def ramp(k, a):
    bar, t = Bar(), 0
    while assemble(bar.u * dx) < 0.5:
        t += 0.25
        bar.step(k / 10, 2 * a * t)
    return {"t": t, "u": bar.u}


def waiting(k, a):
    """Nothing changes in the first passes, and yet the loop has not converged."""
    bar, t = Bar(), Constant(0)
    while assemble(bar.u * dx) < 0.2:
        t.assign(t + 1)
        bar.step(k / 10, conditional(t > 3.5, a, 0))
    return {"t": float(t), "u": bar.u}


def made_in_each_iteration(k, a):
    bar = Bar()
    bar.old.interpolate(bar.x)
    for _ in range(2):
        for _ in range(30):
            lagged = bar.u.copy(deepcopy=True)
            stored = Function(bar.V).interpolate(atan(bar.old))
            if errornorm(bar.solve(k + lagged**2, a + stored), lagged) < 1e-5:
                break
        bar.old.assign(bar.u)
    return {"u": bar.u}


def content_at_once(k, a):
    """At one corner of the range, no parameter reaches a field."""
    bar = Bar()
    bar.u.assign(0.1)
    for _ in range(5):
        if assemble(bar.u * dx) > a - 0.15:
            break
        bar.step(k / 10, 1)
    return {"last": assemble(bar.u * dx)}


def each(*functions):
    return pytest.mark.parametrize("function", functions, ids=lambda function: function.__name__)


def last_of(function, point):
    returned = function(**point)
    return (returned if isinstance(returned, dict) else list(returned)[-1])["last"]


@pytest.mark.parallel([1, 2])
@each(picard, until_steady, adaptive_steps, thermostat, valve, any_node, yielding)
def test_the_model_gives_what_the_function_does(function):
    reducer = check_exact(function)
    assert reducer.validate([[0.7, 0.9], [1.8, 0.3]])[-1] < 1e-6


@each(ramp, waiting, made_in_each_iteration, content_at_once)
def test_loops_of_other_habits(function):
    reducer = check_exact(function)
    assert reducer.validate([[0.7, 0.9], [1.8, 0.22]])[-1] < 1e-6
    for name, value in reducer.model.solve([1.8, 0.22]).outputs.items():
        assert value == pytest.approx(function(1.8, 0.22)[name])


def test_a_rare_branch_on_a_parameter():
    def simulate(k, a):
        load = Constant(2 if k > 1.99 else 1)
        return {"u": Bar().solve(k, a * load)}

    assert check_exact(simulate, point={"k": 1.995, "a": 0.4}).validate([POINT])[-1] < 1e-6


def test_a_value_that_a_parameter_is_tested_to_equal():
    def simulate(k, a):
        return {"u": Bar().solve(k, a if k == 1.5 else 2 * a)}

    assert check_exact(simulate, point={"k": 1.5, "a": 0.4}).validate([POINT])[-1] < 1e-6


@each(picard, until_steady, adaptive_steps, thermostat, valve)
def test_gradients_the_adjoint_and_an_export(function, tmp_path, monkeypatch):
    model, h = trained(function).model, 1e-5
    quotients = [
        np.subtract(*(last_of(function, POINT | {name: value + d}) for d in (h, -h))) / (2 * h)
        for name, value in POINT.items()
    ]
    model.export(tmp_path, name=(name := f"steered_{function.__name__}"))
    monkeypatch.syspath_prepend(tmp_path)
    for other in (model, pickle.loads(pickle.dumps(model)), __import__(name)):
        batch = other.solve([[0.6, 0.9], [*POINT.values()]], gradients=True)
        assert batch.outputs["last"][1] == pytest.approx(last_of(function, POINT))
        assert batch.gradients["last"][1] == pytest.approx(quotients, rel=1e-4)
        assert other.adjoint(batch, {"last": 1}).parameters[1] == pytest.approx(quotients, rel=1e-4)


def test_lists_have_their_own_lengths():
    model, points = trained(adaptive_steps).model, [[0.6, 0.9], [1.9, 0.25]]
    truths = [adaptive_steps(*point)["times"] for point in points]
    assert len(truths[0]) > len(truths[1])
    for point, truth, row in zip(points, truths, model.solve(points).outputs["times"]):
        solution = model.solve(point, gradients=True)
        assert solution.outputs["times"] == pytest.approx(truth)
        assert row[: len(truth)] == pytest.approx(truth) and np.isnan(row[len(truth) :]).all()
        weights = np.arange(len(truth))
        slope = model.adjoint(solution, {"times": weights}).parameters
        assert slope == pytest.approx(weights @ solution.gradients["times"], rel=1e-5)


@pytest.mark.parallel([1, 2])
@each(adaptive_steps, thermostat)
@pytest.mark.slow
def test_a_file_loads_and_goes_on_training(function, shared_path):
    first, second = ROCReducer(function, RANGES), ROCReducer(function, RANGES)
    expected = first.train(20, max_size=3, progress=False).solve(POINT).outputs
    first.save(shared_path / "model.h5")
    found = second.load(shared_path / "model.h5").solve(POINT).outputs
    for name, value in expected.items():
        assert found[name] == pytest.approx(value, rel=1e-9)
    second.train(max_size=12, progress=False)
    assert second.validate([POINT])[-1] < 1e-6


def relief(low, high):
    """Return a function with a branch that is taken where the heat lies between two values."""

    def simulate(k, a):
        bar = Bar()
        heat = assemble(bar.solve(k, a) * dx)
        if abs(heat - (low + high) / 2) < (high - low) / 2:
            bar.solve(k, a, wall=1)
        return {"last": assemble(bar.u * dx)}

    return simulate


def heat_at(k, a):
    return assemble(Bar().solve(k, a) * dx)


def test_training_finds_a_rare_branch():
    k, a = np.random.default_rng(0).uniform(*np.transpose([*RANGES.values()]), (2000, 2)).T
    heat = a * np.interp(k, knots := np.linspace(0.5, 2, 16), [heat_at(x, 1) for x in knots])
    simulate = relief(*np.quantile(heat, [0.8, 0.82]))
    model = ROCReducer(simulate, RANGES).train(tol=1e-6, progress=False)
    point = {"k": k[middle := np.argsort(heat)[1620]], "a": a[middle]}
    assert (expected := simulate(**point)["last"]) > 2 * heat_at(**point)
    assert model.solve(point).outputs["last"] == pytest.approx(expected)


def test_a_way_that_no_truth_run_took_fails_by_its_line():
    simulate = relief(heat_at(**POINT) - 1e-7, heat_at(**POINT) + 1e-7)
    model, line = trained(simulate).model, simulate.__code__.co_firstlineno + 3
    with pytest.raises(ReducedSolveError, match=f"line {line} of test_steering.py led where no"):
        model.solve(POINT)
    with pytest.warns(ROCWarning, match="1 of 2 reduced solves"):
        batch = model.solve([[0.6, 0.9], [*POINT.values()]])
    assert batch.converged.tolist() == [True, False] and np.isnan(batch.outputs["last"][1])


def test_there_is_no_estimate_next_to_a_guard():
    def simulate(k, a):
        bar = Bar(UnitIntervalMesh(40))
        if assemble(bar.solve(k / 100, exp(-(((bar.x - a) / 0.2) ** 2))) * dx) > threshold:
            bar.u.assign(2 * bar.u)
        return {"u": bar.u}

    threshold = np.inf
    threshold = assemble(simulate(1.3, 0.9)["u"] * dx)
    reducer = ROCReducer(simulate, RANGES)
    model = reducer.train(tol=1e-3, progress=False)
    assert model.solve([1.3, 0.9]).error_estimate == np.inf
    clear = model.solve([1.3, 0.55])
    gap = flat(reducer.reconstruct(clear)) - flat(simulate(1.3, 0.55)["u"])
    assert np.abs(gap).max() <= clear.error_estimate < 1e-2


def test_the_estimate_covers_one_pass_more_or_less():
    def simulate(k, a):
        bar = Bar(UnitIntervalMesh(40))
        for _ in range(most):
            bar.solve(k / 1000, 2 * bar.old + exp(-(((bar.x - 0.4 - a / 5) / 0.2) ** 2)))
            bar.old.assign(bar.u)
            if assemble(bar.u * dx) / k > threshold:
                break
        return {"u": bar.u}

    most, threshold = 4, np.inf
    four = simulate(**POINT)["u"]
    most, threshold = 50, assemble(four * dx) / POINT["k"]
    model = ROCReducer(simulate, RANGES).train(tol=1e-3, progress=False)
    assert 0.3 < model.solve(POINT).error_estimate < 2
    assert model.solve(POINT | {"k": 1.8}).error_estimate < 1e-2


@pytest.mark.filterwarnings("ignore::firedrake_roc.ROCWarning")
def test_a_loop_fails_at_its_limit():
    model = trained(adaptive_steps).model
    with pytest.raises(ReducedSolveError, match=r"test_steering.py tests has reached its limit"):
        model.solve([0.5, 100])


def test_a_choice_that_no_guard_explains_is_refused():
    def simulate(k, a):
        bar = Bar()
        while norm(bar.solve(k, a + bar.old) - bar.old) > 1e-3:
            bar.old.assign(bar.u)
        return {"u": bar.old.assign(float(str(norm(bar.u))) * bar.u)}

    line = simulate.__code__.co_firstlineno + 4
    with pytest.raises(NotImplementedError, match=f"line {line} of test_steering.py"):
        trained(simulate)


def test_a_rounded_number_after_a_loop_is_warned_of():
    def simulate(k, a):
        bar = Bar()
        while norm(bar.solve(k, a + bar.old) - bar.old) > 1e-3:
            bar.old.assign(bar.u)
        return {"u": bar.old.assign(round(norm(bar.u), 1) * bar.u)}

    line = simulate.__code__.co_firstlineno + 4
    with pytest.warns(ROCWarning, match=f"by round in line {line} of test_steering.py"):
        ROCReducer(simulate, RANGES)
