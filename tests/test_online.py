"""The online model: its solver, its inputs, its outputs and its gradients."""

import copy
import multiprocessing
import pickle
from concurrent.futures import ThreadPoolExecutor
from functools import cache

import numpy as np
import pytest
from firedrake import *
from forms import twelve_parameters, vector_with_component_bcs
from helpers import random_points
from hypothesis import given
from hypothesis import strategies as st
from scipy.optimize import least_squares
from scripts import bratu, cavity, darcy, diffusion, from_example, interior_penalty

from firedrake_roc import PointValue, ReducedSolveError, ROCWarning, problems

POINT = (0.31, 0.62)


def scalar_outputs(script):
    u, (a, b) = script.u, (p.coefficient for p in script.parameters.values())
    return {
        "linear": a * b * u * dx + b * u.dx(0) * ds(2) + a * dx(u.function_space().mesh()),
        "point": PointValue(a * u + b, POINT),
        "nonlinear": sinh(b * u / 50) * dx(degree=4) + a * u**2 * ds,
        "facets": avg(u) ** 2 * dS,
    }


def mixed_outputs(script):
    velocity, pressure = script.u.subfunctions
    return {"linear": pressure * ds(1), "nonlinear": inner(velocity, velocity) * dx}


CASES = {
    "diffusion": (lambda: diffusion(8), scalar_outputs, 10),
    "rough": (lambda: diffusion(8), scalar_outputs, 3),
    "discontinuous": (lambda: interior_penalty(4), scalar_outputs, 8),
    "cavity": (lambda: cavity(5), mixed_outputs, 8),
    "charge": (
        lambda: from_example(problems.poisson_boltzmann(20)),
        lambda script: {"nonlinear": sinh(script.u) * dx(degree=2)},
        14,
    ),
    "dirichlet": (vector_with_component_bcs, lambda s: {"linear": s.u[1] * dx}, 6),
    "hdiv": (darcy, lambda s: {"norm": inner(s.u, s.u) * dx(degree=4)}, 6),
    "twelve": (twelve_parameters, lambda s: {"linear": s.u * dx}, 6),
}


@cache
def trained(name="diffusion"):
    make, outputs, size = CASES[name]
    script = make()
    outputs = outputs(script)
    reducer = script.reducer(outputs=outputs)
    reducer.train(100, max_size=size, progress=False)
    return script, outputs, reducer


@pytest.mark.parallel([1, 3])
@pytest.mark.parametrize("name", ["diffusion", "discontinuous", "cavity", "charge"])
@pytest.mark.slow(but=["diffusion"])
def test_outputs_agree_with_assemble(name):
    script, outputs, reducer = trained(name)
    solutions, expected = [], []
    for mu in random_points(script.parameters, 8):
        solutions.append(reducer.solve(mu))
        expected.append({k: assemble(f) for k, f in outputs.items() if k != "point"})
        if "point" in outputs:
            at_point = PointEvaluator(script.u.function_space().mesh(), [POINT]).evaluate(script.u)
            expected[-1]["point"] = mu[0] * np.ravel(at_point)[0] + mu[1]
    for key in outputs:
        scale = max(abs(values[key]) for values in expected)
        for solution, values in zip(solutions, expected):
            limit = 1e-7 if key in ("linear", "point") else solution.error_estimate / 10
            assert abs(solution.outputs[key] - values[key]) <= limit * scale


@pytest.mark.parametrize("name", CASES)
@pytest.mark.slow(but=["diffusion", "rough"])
def test_gradients_agree_with_central_differences(name):
    script, outputs, reducer = trained(name)
    mu = random_points(script.parameters, 4)
    batch = reducer.model.solve(mu, gradients=True)
    for k, h in enumerate(1e-4 * np.ptp(mu, axis=0)):
        step = h * np.eye(mu.shape[1])[k]
        below, above = reducer.model.solve(mu - step), reducer.model.solve(mu + step)
        pairs = [(batch.coefficient_gradients, above.coefficients - below.coefficients)]
        pairs += [(batch.gradients[n], above.outputs[n] - below.outputs[n]) for n in outputs]
        for gradient, difference in pairs:
            error = np.abs(gradient[..., k] - difference / (2 * h)).max()
            assert error <= 1e-5 * np.abs(gradient[..., k]).max()


def test_solution_is_the_least_squares_minimum():
    model, mu = trained()[2].model, np.array([3.3, 1.7])
    solution = model.solve(mu)
    reference = least_squares(
        lambda c: model._engine.inspect(mu, c).residual,
        1.01 * solution.coefficients,
        method="lm",
        xtol=1e-15,
        ftol=1e-15,
    )
    assert solution.coefficients == pytest.approx(reference.x, abs=1e-8)


@given(st.lists(st.tuples(st.floats(0.1, 5), st.floats(0.01, 2)), min_size=1, max_size=5))
def test_every_way_to_ask_gives_the_same_bits(pairs):
    model = trained()[2].model
    mappings = [{"g": g, "a": a} for a, g in pairs]
    batches = [model.solve(mu) for mu in (pairs, np.asfortranarray(pairs), mappings)]
    for k, pair in enumerate(pairs):
        singles = [model.solve(mu) for mu in (pair, list(pair), np.array(pair), mappings[k])]
        for solution in singles + [batch[k] for batch in batches]:
            assert np.array_equal(solution.coefficients, singles[0].coefficients)
            assert solution.outputs == singles[0].outputs and solution.converged is True


def test_integers_constants_and_empty_batches():
    model = trained()[2].model
    expected = model.solve([2.0, 1.0]).outputs
    for mu in ([2, 1], np.array([2, 1]), {"a": np.float32(2), "g": Constant(1)}):
        assert model.solve(mu).outputs == expected
    assert model.solve(np.empty((0, 2))).coefficients.shape == (0, 10)


@pytest.mark.slow
def test_shaped_parameters():
    model = trained("dirichlet")[2].model
    expected = model.solve([1.0, 0.7, 1.5]).outputs
    assert model.solve({"a": 1, "b": (0.7, 1.5)}).outputs == expected
    assert model.solve([1, [0.7, 1.5]]).outputs == expected
    assert model.solve([[1, [0.7, 1.5]]] * 2)[1].outputs == expected


def test_flat_arrays_and_repeats_for_one_parameter():
    model = bratu(3).reducer().train([1, 2, 2, 3, 1, 0.5], max_size=4, progress=False)
    batch = model.solve(np.array([1.5, 2.5]))
    assert batch.coefficients.shape == (2, 4)
    for mu in (2.5, [2.5], np.float64(2.5)):
        assert np.array_equal(model.solve(mu).coefficients, batch.coefficients[1])


def test_failures():
    model = trained()[2].model
    with pytest.raises(ReducedSolveError, match="did not converge.*outside the trained range"):
        model.solve([1, 1e200])
    with pytest.warns(ROCWarning, match="2 of 3 reduced solves") as caught:
        batch = model.solve([[1, 1e200], [1, 1], [1, -1e200]], gradients=True)
    assert len(caught) == 1 and batch.converged.tolist() == [False, True, False]
    for results in (batch.error_estimate, batch.outputs["point"], batch.gradients["point"][:, 0]):
        assert np.isnan(results).tolist() == [True, False, True]
    with pytest.raises(AttributeError, match="gradients=True"):
        _ = model.solve([1, 1]).gradients
    with pytest.raises(ValueError, match="from 1 to 10"):
        model.truncate(11)


def test_threads():
    script, _, reducer = trained()
    model, mu = reducer.model, random_points(script.parameters, 1500)
    expected = model.solve(mu).coefficients
    assert np.array_equal(model.solve(mu, threads=3).coefficients, expected)
    with ThreadPoolExecutor(4) as pool:
        assert np.array_equal([s.coefficients for s in pool.map(model.solve, mu)], expected)


def test_copies_and_worker_processes():
    model, mu = trained()[2].model, [[1, 1], [2, 0.5]]
    expected = [model.solve(point).outputs for point in mu]
    for twin in (copy.deepcopy(model), pickle.loads(pickle.dumps(model))):
        assert [twin.solve(point).outputs for point in mu] == expected
    with multiprocessing.get_context("spawn").Pool(1) as pool:
        assert [solution.outputs for solution in pool.map(model.solve, mu)] == expected


def test_online_arrays_do_not_grow_with_the_mesh():
    sizes = []
    for n in (12, 48):
        script = diffusion(n)
        reducer = script.reducer(outputs={"energy": script.u**2 * dx})
        sizes.append(reducer.train(32, max_size=6, progress=False)._engine.reals.size)
    assert sizes[1] < 1.3 * sizes[0]
