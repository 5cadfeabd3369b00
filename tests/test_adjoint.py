"""The backward sweep, against forward gradients and differences, and many parameters."""

import dataclasses
import pickle
import subprocess

import numpy as np
import pytest
from firedrake import *
from forms import FORMS
from functions import Rod
from helpers import Truths, check_adjoint, check_gradients, random_points
from scripts import Script, diffusion, unknown
from suite import plants
from test_export import ISOLATED
from test_inputs import MU, Heater, part, signals, trained

from firedrake_roc import Parameter, ReducedSolveError, ROCReducer, ROCWarning
from firedrake_roc.online.model import ReducedModel

pytestmark = pytest.mark.filterwarnings("ignore:Training")
METHODS = ["projection", "collocation"]


def weighted(solution, weights):
    return sum(np.sum(weights[name] * solution.outputs[name]) for name in weights)


def check_inputs(model, mu, inputs, **run):
    """Compare the gradient by each input with a central difference in a random direction."""
    solution, rng = model.solve(mu, inputs=inputs, **run), np.random.default_rng(0)
    weights = {name: rng.normal(size=len(y)) for name, y in solution.outputs.items()}
    for name, gradient in model.adjoint(solution, weights).inputs.items():
        step = 1e-5 * rng.normal(size=gradient.shape) * (np.abs(inputs[name]) > 0.01)
        below, above = (
            weighted(model.solve(mu, inputs=inputs | {name: inputs[name] + h}, **run), weights)
            for h in (-step, step)
        )
        scale = np.linalg.norm(gradient * step)
        assert abs(np.sum(gradient * step) - (above - below) / 2) < 1e-4 * scale, name


@pytest.mark.parametrize("form", FORMS)
@pytest.mark.slow(but=["intervals"])
def test_each_kind_of_form_as_an_output(form):
    """The test function becomes a field, so that all of the form's kernels run in reverse."""
    script = form()
    forms = script.F.components() if hasattr(script.F, "components") else [script.F]
    (v,), mesh = forms[0].arguments(), script.u.function_space().mesh()
    u, weight = script.u, Function(v.function_space())
    for field in weight.subfunctions:
        field.dat.data[:] = np.random.default_rng(0).random(field.dat.data.shape)
    first = next(iter(script.parameters.values())).coefficient
    solved = (1 + inner(first, first)) * inner(u, v) * dx(mesh) - inner(weight, v) * dx(mesh)
    outputs = {"form": action(forms[0], weight)}
    outputs |= {
        name: inner(p.coefficient, p.coefficient) * dx(mesh)
        for name, p in script.parameters.items()
    }
    reducer = ROCReducer(NonlinearVariationalProblem(solved, u), script.parameters, outputs=outputs)
    model = reducer.train(4, max_size=1, progress=False)
    check_adjoint(model, np.hstack([*map(np.ravel, reducer.history[0].parameter.values())]), 1e-6)


@pytest.mark.filterwarnings("ignore:A parameter lies outside")
def test_each_function_of_ufl():
    V, u, v = unknown(UnitIntervalMesh(5))
    a, b, (x,) = Constant(0.3), Constant(0.7), SpatialCoordinate(V.mesh())
    s, t = a * u + x / 9, b + u**2
    smooth = sum(f(s) for f in (exp, sin, cos, tan, sinh, cosh, tanh, asin, acos, atan, erf))
    smooth += 2 * asin(s / 2) + ln(t) / sqrt(t) + t**s + atan2(s, t) + s**3 + abs(s - 0.2)
    kinks = max_value(s, b / 4) * min_value(u, a) + conditional(s > 0.2, sqrt(s - 0.2) ** 3, t)
    bessel = sum(f(n, t) for f in (bessel_J, bessel_Y) for n in range(3))
    outputs = {name: e * dx(degree=3) for name, e in zip("abc", (smooth, kinks, bessel))}
    parameters = {"a": Parameter(a, 0.1, 0.5), "b": Parameter(b, 0.5, 1)}
    script = Script((u - sin(a + b * x)) * v * dx(degree=3), u, [], parameters)
    model = script.reducer(outputs=outputs).train(16, max_size=4, progress=False)
    check_gradients(model, np.array([0.31, 0.77]), 1e-5)


@pytest.mark.parametrize("method", METHODS)
@pytest.mark.parametrize("is_function", [False, True])
@pytest.mark.slow(but=["False-collocation"])
def test_inputs_and_parameters_of_a_rough_model(method, is_function):
    model = Heater(12).reducer(is_function).train(8, max_size=4, method=method, progress=False)
    inputs = signals(30)
    check_adjoint(model, np.array(MU), 1e-6, inputs=inputs)
    check_inputs(model, MU, inputs)
    for gradients in (False, True):
        start = model.solve(MU, inputs=signals(7, 1), gradients=gradients)
        check_adjoint(model, np.array(MU), 1e-6, inputs=inputs, start=start)
    check_inputs(model, MU, inputs, start=start)


@pytest.mark.slow
@pytest.mark.filterwarnings("ignore:An input has left")
@pytest.mark.parametrize("make", plants.PLANTS)
def test_plants(make):
    plant = make(4)
    model = plant.reducer().train(8, max_size=8, progress=False)
    mu, inputs = plants.scenario(plant, "noise", 1000, 0)
    check_inputs(model, mu, inputs)
    if mu:  # the fan is off at times, where its 0.8th power has no derivative
        assert not inputs["fan"].all()
        check_adjoint(model, np.array([mu["k"]]), 1e-6, inputs=inputs)


def test_a_solution_that_is_overwritten_within_its_pass():
    rod = Rod(12)

    def body(_):
        rod.step()
        rod.old.assign(rod.old / (1 + rod.k * rod.dt) + rod.a * rod.u / 5)
        rod.solver.solve()
        rod.u.assign(2 * rod.u - rod.old)

    reducer = rod.reducer(rod.looping(body), outputs={"y": rod.u**2 * rod.old * dx})
    check_gradients(reducer.train(8, max_size=5, progress=False), np.array([1.3, 0.45]), 1e-5)


def test_batches_recorded_steps_and_failures():
    model, inputs = trained().model, signals(9)
    weights = np.random.default_rng(0).normal(size=(3, 10)) * (np.arange(10) < 7)
    points = np.array([[0.7], [1.3], [1e300]])
    with pytest.warns(ROCWarning, match="did not converge"):
        batch = model.solve(points, inputs=inputs)
    points[:] = 1  # as a sampler would
    together = model.adjoint(batch, {"lost": weights, "mean": 0})
    assert np.isnan(together.parameters[2]) and np.isnan(together.inputs["loads"][2]).all()
    order = [6, 0, 5, 1, 4, 2, 3, 9]
    some = model.solve([1.3], inputs=inputs, record=order)
    for alone in (
        model.adjoint(batch[1], {"lost": weights[1]}),
        model.adjoint(pickle.loads(pickle.dumps(some)), {"lost": weights[1, order]}),
    ):
        assert alone.parameters == pytest.approx(together.parameters[1])
        assert alone.inputs["loads"].shape == (9, 2)
        assert alone.inputs["loads"] == pytest.approx(together.inputs["loads"][1])
    with pytest.raises(ValueError, match="did not record step 7"):
        model.adjoint(some, {"lost": 1})
    with pytest.raises(ValueError, match="failed"):
        model.adjoint(batch[2], {"lost": 1})


@pytest.mark.parametrize(
    "weights, cause",
    [
        ([1, 2], "must map"),
        ({"heat": 1}, "'heat', but the outputs are"),
        ({"mean": np.ones(3)}, r"shape \(4,\)"),
        ({"mean": 1j}, "real number"),
        ({"mean": 1, "lost": [0, 0, np.nan, 0]}, "'lost' hold NaN"),
    ],
)
def test_bad_weights(weights, cause):
    model = trained().model
    with pytest.raises((TypeError, ValueError), match=cause):
        model.adjoint(model.solve(MU, inputs=signals(3)), weights)


def test_other_refusals():
    script = diffusion(8)
    a = script.parameters[next(iter(script.parameters))].coefficient
    model = script.reducer(outputs={"y": acos(a / 2) * script.u * dx}).train(
        [[0.5, 1], [1, 2], [2, 1]], max_size=3, progress=False
    )
    with pytest.raises(ReducedSolveError, match="not finite"):
        model.adjoint(model.solve([2, 1]), {"y": 1})
    with pytest.raises(ValueError, match="another basis"):
        model.truncate(2).adjoint(model.solve([1, 1]), {"y": 1})
    sources = model._kernels.sources
    unknown_call = [
        dataclasses.replace(c, code=c.code.replace("acos", "cbrt")) for c in sources.chains[0].sums
    ]
    chains = (dataclasses.replace(sources.chains[0], sums=unknown_call), *sources.chains[1:])
    odd = ReducedModel(model._data, type(model._kernels)(sources._replace(chains=chains)))
    with pytest.raises(NotImplementedError, match="gradients=True"):
        odd.adjoint(odd.solve([1, 1]), {"y": 1})


PROGRAM = """
#include <stdio.h>
#include "plant.h"

int main(void)
{
    enum { PASSES = 5, C = PLANT_NUM_COEFFICIENTS, K = PLANT_NUM_OUTPUTS, U = PLANT_NUM_INPUTS };
    double mu[] = {1.3}, u[PASSES + 1][U], c[PASSES + 1][C], weights[PASSES + 1][K];
    double by_mu, by_inputs[PASSES][U];
    for (int i = 0; i < (PASSES + 1) * U; i++)
        if (scanf("%lf", &u[i / U][i % U]) != 1) return 1;
    plant_state *start = plant_open(mu, NULL), *state = plant_open(mu, NULL);
    plant_advance(start, u[0]);
    plant_copy(state, start);
    for (int k = 0; k <= PASSES; k++) {
        if (k) plant_advance(state, u[k]);
        plant_results(state, NULL, NULL, c[k]);
        weights[k][0] = 0, weights[k][1] = k;
    }
    if (plant_adjoint(mu, start, PASSES, NULL, c[0], weights[0], NULL, NULL) != PLANT_NO_INPUTS)
        return 2;
    if (plant_adjoint(mu, start, PASSES, u[1], c[0], weights[0], &by_mu, by_inputs[0])) return 3;
    printf("%.17g", by_mu);
    for (int i = 0; i < PASSES * U; i++) printf(" %.17g", by_inputs[i / U][i % U]);
    plant_close(start), plant_close(state);
    return 0;
}
"""


@pytest.mark.slow
def test_exports_and_pickles_of_a_loop(python, tmp_path):
    model, inputs = trained().model, signals(6)
    first, later = part(inputs, slice(1)), part(inputs, slice(1, None))
    solution = model.solve(MU, inputs=later, start=model.solve(MU, inputs=first))
    gradient = model.adjoint(solution, {"lost": np.arange(6)})
    expected = np.append(gradient.parameters, np.column_stack([*gradient.inputs.values()]))
    model.export(tmp_path, name="plant")
    (tmp_path / "main.c").write_text(PROGRAM)
    subprocess.run("cc -O1 main.c plant.c -lm -o main".split(), cwd=tmp_path, check=True)
    text = " ".join(map(str, np.column_stack([*inputs.values()]).flat))
    found = [subprocess.check_output([tmp_path / "main"], input=text, text=True)]
    (tmp_path / "model").write_bytes(pickle.dumps(model))
    (tmp_path / "inputs").write_bytes(pickle.dumps((first, later)))
    code = """
import numpy as np, pickle
first, later = pickle.load(open("inputs", "rb"))
solution = plant.solve([1.3], inputs=later, start=plant.solve([1.3], inputs=first))
gradient = plant.adjoint(solution, {"lost": np.arange(6)})
print(*np.append(gradient.parameters, np.column_stack([*gradient.inputs.values()])))
"""
    found.append(python("-c", ISOLATED + "import plant" + code, "firedrake_roc", "scipy"))
    unpickle = "import pickle; plant = pickle.load(open('model', 'rb'))"
    found.append(python("-c", ISOLATED + unpickle + code))
    for text in found:
        assert np.array(text.split(), dtype=float) == pytest.approx(expected, rel=1e-6, abs=1e-9)


def modal(count, how, is_affine):
    """A conductivity with many modes, as a sum over scalars or over a vector, or as a product."""
    V, u, v = unknown(UnitIntervalMesh(8))
    (x,) = SpatialCoordinate(V.mesh())
    modes = [cos(k * x) / (2 + k) ** 2 for k in range(count)]
    m = [Constant(0) for _ in modes] if how == "scalars" else Constant(np.zeros(count))
    field = sum(m[k] * mode for k, mode in enumerate(modes))
    if how == "product":
        modes = Function(VectorFunctionSpace(V.mesh(), "CG", 1, count)).interpolate(
            as_vector(modes)
        )
        field = dot(m, modes)
    F = ((1 + field) if is_affine else exp(field)) * u.dx(0) * v.dx(0) * dx(degree=2) - v * dx
    ranges = {f"m{k}": Parameter(c, -1, 1) for k, c in enumerate(m if how == "scalars" else [m])}
    return Script(F, u, [DirichletBC(V, 0, 1)], ranges)


@pytest.mark.parallel([1, 2])
@pytest.mark.parametrize(
    "how, is_affine", [("product", True), ("scalars", True), ("vector", True), ("vector", False)]
)
@pytest.mark.slow(but=["1-product"])
def test_many_parameters(how, is_affine):
    script = modal(40, how, is_affine)
    reducer = script.reducer(outputs={"y": script.u**2 * dx})
    model = reducer.train(64, max_size=8, progress=False)
    truths = Truths(script, random_points(script.parameters, 2) / 2)
    assert truths.errors(reducer).max() < 1e-7
    check_adjoint(model, truths.points[0], 1e-7)
    # The terms share their kernels, which keeps compiling fast.
    assert model._kernels.sources.kernels.count("static inline void") < 20


def test_too_many_parameters_are_refused_before_anything_is_compiled():
    with pytest.raises(ValueError, match="4097 scalar parameters, and the limit is 4096"):
        ROCReducer(None, {"m": Parameter(Constant(np.zeros(4097)), 0, 1)})


@pytest.mark.parametrize("method", METHODS)
@pytest.mark.slow
def test_what_has_no_weight_may_have_no_slope(method):
    """At the wall u is zero, and at a = 0 a weight of one output has an infinite slope."""
    V, u, v = unknown(UnitIntervalMesh(8))
    k, a = Constant(1.0), Constant(0.5)
    F = (k * u.dx(0) * v.dx(0) + (u**3 - 1 - a) * v) * dx
    ranges = {"k": Parameter(k, 0.5, 2), "a": Parameter(a, 0, 1)}
    outputs = {
        "mean": u * dx,
        "angle": acos(1 - a) * u * dx,
        "wall": acos(1 - u**2 / 9) * ds,
        "floored": max_value(ln(u**2), -20) * ds,
    }
    reducer = Script(F, u, [DirichletBC(V, 0, 1)], ranges).reducer(outputs=outputs)
    model, mu = reducer.train(16, max_size=5, method=method, progress=False), np.array([1.2, 0])
    for name in ("mean", "floored"):
        ends = [model.solve(mu + step).outputs[name] for step in (0, [1e-6, 0], [0, 1e-6])]
        gradient = model.adjoint(model.solve(mu), {name: 1}).parameters
        assert gradient == pytest.approx(np.subtract(ends[1:], ends[0]) / 1e-6, rel=1e-4)


@pytest.mark.parametrize("method", METHODS)
@pytest.mark.slow
def test_gradients_by_differences_stay_within_the_range(method):
    """A shape has no tangent kernels, and this one is not defined beyond the range."""
    script = diffusion(4)
    (x, y), g = (
        SpatialCoordinate(script.u.function_space().mesh()),
        script.parameters["g"].coefficient,
    )
    moved = as_vector([x, y * (1 + g / 4 + (g * (2 - g)) ** 2.5 * x)])
    reducer = script.reducer(outputs={"mean": script.u * dx}, coordinates=moved)
    model = reducer.train(32, max_size=5, method=method, progress=False)
    for end, step in [(0, 1e-6), (2, -1e-6)]:
        solution = model.solve([1.0, end], gradients=True)
        slope = (model.solve([1.0, end + step]).outputs["mean"] - solution.outputs["mean"]) / step
        assert solution.gradients["mean"][1] == pytest.approx(slope, rel=1e-4)
