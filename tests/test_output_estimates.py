"""The outputs' estimates and tolerances, against what Firedrake assembles from its own solves."""

import pickle
from functools import cache

import numpy as np
import pytest
from firedrake import *
from functions import Rod, plain_run
from helpers import Runs, Truths, output_errors, random_points
from scripts import diffusion
from suite import loops

from firedrake_roc import ROCWarning


@cache
def case(kind):
    """Return what makes reducers, and the true outputs at some parameters."""
    if kind == "loop":
        loop = loops.heat(8, 12)
        return loop.reducer, Runs(loop, random_points(loop.parameters, 12), loop.outputs)
    script = diffusion(8)
    outputs = script.usual_outputs()
    outputs["kilo"] = Constant(1000) * outputs["flux"]
    truths = Truths(script, random_points(script.parameters, 30), outputs)
    return lambda: script.reducer(outputs=outputs), truths


@cache
def trained(kind, method="auto"):
    reducer = case(kind)[0]()
    reducer.train(64, max_size=12, method=method, progress=False)
    return reducer


@pytest.mark.parallel([1, 2])
@pytest.mark.parametrize(
    "kind, method", [("steady", "auto"), ("steady", "collocation"), ("loop", "auto")]
)
def test_estimates_cover_the_errors_at_each_size(kind, method):
    whole, truths = trained(kind, method).model, case(kind)[1]
    for model in (whole, whole.truncate(8)):
        for name, (errors, estimates) in output_errors(truths, model).items():
            assert np.mean(estimates >= errors) >= 0.9, name
            assert estimates.max() <= (20 if model is whole else 100) * errors.max(), name


def test_estimates_have_the_units_of_their_outputs():
    model, points = trained("steady").model, case("steady")[1].points
    batch = model.solve(points).output_error_estimates
    assert batch["kilo"] == pytest.approx(1000 * batch["flux"], rel=1e-6)
    single = model.solve(points[3]).output_error_estimates
    assert single == pytest.approx({name: each[3] for name, each in batch.items()})


@pytest.mark.parametrize("kind", ["steady", "loop"])
def test_estimates_survive_files_pickles_and_exports(kind, python, tmp_path):
    reducer, mu = trained(kind), case(kind)[1].points[0].tolist()
    expected = reducer.model.solve(mu).output_error_estimates
    assert 0 < min(expected.values()) and max(expected.values()) < np.inf
    reducer.save(tmp_path / "model.h5")
    for model in (
        case(kind)[0]().load(tmp_path / "model.h5"),
        pickle.loads(pickle.dumps(reducer.model)),
    ):
        assert model.solve(mu).output_error_estimates == pytest.approx(expected, rel=1e-4)
    reducer.model.export(tmp_path)
    code = f"import roc_model; print(*roc_model.solve({mu}).output_error_estimates.values())"
    assert [*map(float, python("-c", code).split())] == pytest.approx(
        [*expected.values()], rel=1e-4
    )


@pytest.mark.parallel([1, 2])
@pytest.mark.parametrize(
    "kind, tol", [("steady", {"flux": 1e-3, "square": 1e-4}), ("loop", {"probe": 1e-3})]
)
@pytest.mark.slow(but=["nprocs=1"])
def test_tolerances_of_outputs_are_met(kind, tol):
    make, truths = case(kind)
    reducer = make()
    found = output_errors(truths, reducer.train(64, tol=tol, progress=False))
    assert "below tol" in reducer.stop_reason
    for name, limit in tol.items():
        assert max(map(np.max, found[name])) <= limit
    assert max(found[name][0].max() / limit for name, limit in tol.items()) > 1e-3


def test_an_output_that_converges_faster_than_the_field_takes_fewer_solves():
    make, truths = case("steady")
    for_field, for_output, tol = make(), make(), 1e-4 * np.abs(truths.outputs["mean"]).max()
    for_field.train(tol=1e-4, progress=False)
    model = for_output.train(tol={"mean": tol}, progress=False)
    assert output_errors(truths, model)["mean"][0].max() <= tol
    assert len(for_output.history) < len(for_field.history)


@pytest.mark.slow
def test_an_output_that_is_most_sensitive_at_one_end_of_the_range():
    script = diffusion(8)
    outputs = {"weighted": exp(-5 * script.parameters["a"].coefficient) * script.u * dx}
    truths = Truths(script, np.column_stack([np.geomspace(0.1, 5, 20), [0.3, 1.7] * 10]), outputs)
    model = script.reducer(outputs=outputs).train(tol={"weighted": 1e-5}, progress=False)
    errors, estimates = output_errors(truths, model)["weighted"]
    assert errors.max() <= 1e-5 and errors.max() / 3 <= estimates.max() <= 1e-5
    assert (errors <= estimates).mean() >= 0.95
    factors = estimates / truths.estimates(model)
    assert factors[0] > 2 * factors[-1]


@pytest.mark.parametrize("step", [37, 60])
@pytest.mark.slow
def test_an_output_of_a_single_step(step):
    loop = loops.heat(6, 60)
    t, u, _ = loop.state
    loop.outputs = {"once": conditional(abs(60 * t - step) < 0.5, 1, 1e-6) * u * dx}
    runs, reducer = Runs(loop, random_points(loop.parameters, 4), loop.outputs), loop.reducer()
    errors, estimates = output_errors(runs, reducer.train(8, max_size=8, progress=False))["once"]
    assert (errors <= estimates).all() and estimates.max() < 100 * errors.max()


def test_an_output_that_is_always_zero_stands_in_no_others_way():
    script = diffusion(8)
    reducer = script.reducer(outputs={"wall": script.u * ds(1), "mean": script.u * dx})
    model = reducer.train(64, tol={"wall": 1e-9, "mean": 1e-2}, progress=False)
    assert "below tol" in reducer.stop_reason
    assert model.solve([1, 1]).output_error_estimates["wall"] <= 1e-9


def test_a_wider_training_set_gets_samples_of_its_own():
    make, truths = case("steady")
    reducer = make()
    reducer.train([0.1, 0.1] + [0.2, 0.2] * np.random.default_rng(0).random((30, 2)), max_size=4)
    model = reducer.train(100, max_size=4, progress=False)
    for name, (errors, estimates) in output_errors(truths, model).items():
        assert np.mean(errors <= estimates) >= 0.9 and np.isfinite(estimates).all(), name


def test_a_missed_tolerance_names_its_output():
    with pytest.warns(ROCWarning, match=r"did not reach tol=\{'flux': 1e-09\}.* in 'flux'"):
        case("steady")[0]().train(32, tol={"flux": 1e-9}, max_size=5, progress=False)


@pytest.mark.parametrize(
    "tol, cause",
    [({"flow": 1}, "must name some of the outputs"), ({}, "must name"), ({"flux": 0}, "above 0")],
)
def test_bad_tolerances(tol, cause):
    with pytest.raises(ValueError, match=cause):
        case("steady")[0]().train(tol=tol)


@pytest.mark.slow
def test_an_output_of_what_is_set_before_the_loop():
    """The basis holds that field exactly in the known runs, which so show none of its error."""
    rod = Rod(30)

    def simulate():
        rod.start()
        rod.f.interpolate(exp(-8 * (rod.x - rod.a) ** 2))
        yield
        for _ in range(10):
            rod.step()
            yield

    outputs = {"moment": rod.f * rod.x * dx}
    model = rod.reducer(simulate, outputs=outputs).train(tol=5e-2, progress=False)
    for mu in random_points(rod.parameters, 5):
        solution, (_, true) = model.solve(mu), plain_run(simulate, rod.parameters, mu, [], outputs)
        error = np.abs(solution.outputs["moment"] - true["moment"]).max()
        assert 1e-10 < error < solution.output_error_estimates["moment"] < 5e-2
