"""The search by collocation: when a model is projected, and what a pause leaves."""

import signal

import numpy as np
import pytest
from firedrake import *
from helpers import choices, model_errors, random_points
from scripts import diffusion

from firedrake_roc import ROCReducer
from firedrake_roc.backend import progress
from firedrake_roc.offline.tuning import SAMPLES
from firedrake_roc.reduction import methods


def test_a_rule_is_fitted_only_at_the_checks(monkeypatch):
    sizes, fit_rule = [], methods.fit_rule

    def spy(work, *others):
        sizes.append(work.state.size)
        return fit_rule(work, *others)

    monkeypatch.setattr(methods, "fit_rule", spy)
    script = diffusion(8)
    model = script.reducer().train(max_size=10, progress=False)
    assert model.method == "projection" and set(sizes) == {10}

    sizes.clear()
    reducer, unseen = script.reducer(), random_points(script.parameters, 10)
    model = reducer.train(tol=1e-5, progress=False)
    assert model.method == "projection" and len(set(sizes)) <= 3 < model.size / 3
    assert model_errors(reducer, unseen, script.truths(unseen)).max() <= 1e-5


@pytest.mark.parallel([1, 2])
@pytest.mark.parametrize("line", ["quadrature rule", "held out", "whole residual"])
@pytest.mark.slow(but=["held"])
def test_ctrl_c_ends_a_check_and_loses_no_solve(monkeypatch, tmp_path, line):
    script, said, say = diffusion(8), [], progress.say
    path = COMM_WORLD.bcast(tmp_path / "paused.h5")

    def interrupt(text):
        said.append(text)
        if line in text and COMM_WORLD.rank == 0:
            signal.raise_signal(signal.SIGINT)
        say(text)

    first, resumed, whole = (script.reducer() for _ in range(3))
    before = signal.signal(signal.SIGINT, signal.default_int_handler)
    with monkeypatch.context() as patch, pytest.raises(KeyboardInterrupt):
        patch.setattr(progress, "_QUIET_SECONDS", 0)
        patch.setattr(progress, "say", interrupt)
        first.train(64, max_size=8, checkpoint=path, progress=False)
    signal.signal(signal.SIGINT, before)
    assert line in said[-1] and sum(line in text for text in said) == 1
    assert first.model.method == ("collocation" if "rule" in line else "projection")

    unseen = random_points(script.parameters, 5)
    truths = script.truths(unseen)
    assert (model_errors(first, unseen, truths).T <= first.model.solve(unseen).error_estimate).all()
    resumed.load(path)
    assert len(resumed._work.held_out) == sum("held out" in text for text in said)
    assert resumed.train(max_size=8, progress=False).method == "projection"
    whole.train(64, max_size=8, progress=False)
    assert np.array_equal(choices(resumed), choices(whole))
    assert len(resumed._work.held_out) == SAMPLES
    errors = [model_errors(each, unseen, truths).max() for each in (resumed, whole)]
    assert errors[0] == pytest.approx(errors[1], rel=0.1)


@pytest.mark.parametrize("max_bases", [1, 2])
def test_ctrl_c_in_a_truth_solve_keeps_it_and_leaves_a_projection(max_bases):
    script, solved = diffusion(8), []

    def interrupt(_):
        if len(reducer.history) == 4 and not solved:
            solved.append(True)
            signal.raise_signal(signal.SIGINT)

    solver = NonlinearVariationalSolver(script.problem(), pre_function_callback=interrupt)
    reducer = ROCReducer(solver, script.parameters)
    before = signal.signal(signal.SIGINT, signal.default_int_handler)
    with pytest.raises(KeyboardInterrupt):
        reducer.train(64, max_size=10, max_bases=max_bases, progress=False)
    signal.signal(signal.SIGINT, before)
    assert reducer.model.size == 5 and reducer.model.method == "projection"


def test_validate_measures_a_function_on_the_scale_of_the_range():
    def heat(power):
        V = FunctionSpace(UnitIntervalMesh(16), "CG", 1)
        u, v = Function(V), TestFunction(V)
        F = ((1 + u**2) * u.dx(0) * v.dx(0) - power * v) * dx
        solve(F == 0, u, DirichletBC(V, 0, 1))
        return {"mean": assemble(u * dx)}

    reducer = ROCReducer(heat, {"power": (0.1, 10)})
    model = reducer.train(16, max_size=3, progress=False)
    gap = abs(model.solve([0.5]).outputs["mean"] - heat(0.5)["mean"])
    assert reducer.validate([[0.5]])[-1] == pytest.approx(gap / heat(10)["mean"], rel=1e-2)
