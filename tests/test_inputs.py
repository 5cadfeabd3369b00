"""Loops whose inputs come at run time, for any number of steps, against Firedrake's own runs."""

import pickle
import tracemalloc
from functools import cache

import numpy as np
import pytest
from firedrake import *
from functions import STEPS, Rod, field_errors
from helpers import meter, values
from hypothesis import given
from hypothesis import strategies as st
from suite import plants

from firedrake_roc import Parameter, ROCReducer, ROCWarning, TimeLoop
from firedrake_roc.online import runs

pytestmark = pytest.mark.filterwarnings("ignore:Training")
MU = [1.3]


class Heater(Rod):
    """Its inputs are a Dirichlet value, a coefficient that is not affine, and a vector of loads."""

    def __init__(self, cells=4):
        super().__init__(cells)
        self.fan, self.loads = Constant(0.0), Constant((0.0, 0.0))
        self.inputs = {"a": self.parameters.pop("a"), "fan": Parameter(self.fan, 0, 2)}
        self.inputs["loads"] = Parameter(self.loads, -1, 1)
        self.solver = self.solver_for(self.u, self.old)
        self.outputs = {"mean": self.old * dx, "lost": self.fan * self.old**2 * dx}
        self.slope = Function(FunctionSpace(self.V.mesh(), "DG", 0), name="slope")

    def residual(self, u, old):
        fan, loads = getattr(self, "fan", 0), getattr(self, "loads", (0, 0))
        more = (exp(fan * self.x) * u - loads[0] - loads[1] * self.x) * self.v * dx
        return super().residual(u, old) + more

    def simulate(self, steps=STEPS):
        for item in (self.t, self.u, self.fan):
            item.zero()
        self.old.interpolate(self.k * self.x / 3)
        yield
        for _ in range(steps):
            self.step()
            self.slope.interpolate(self.u.dx(0) * self.fan)
            yield

    def reducer(self, is_function=False):
        body = [(self.t, self.t + self.dt), self.solver, (self.old, self.u)]
        loop = TimeLoop(body, steps=STEPS, initial={self.old: self.k * self.x / 3})
        given = self.simulate if is_function else loop
        return ROCReducer(given, self.parameters, inputs=self.inputs, outputs=self.outputs)

    def truth(self, inputs, functions):
        self.k.assign(MU[0])
        self.fan.assign(0)
        count, read, fields, found = len(inputs["a"]), meter(self.outputs), [], []
        for step, _ in enumerate(self.simulate(count)):
            fields.append([values(f)[0] for f in functions])
            found.append(read())
            for name, each in self.inputs.items() if step < count else ():
                each.coefficient.assign(inputs[name][step])
        return list(np.swapaxes(fields, 0, 1)), dict(zip(self.outputs, np.transpose(found)))


def signals(count, seed=0):
    rng = np.random.default_rng(seed)
    shapes = {"a": (0.2, 1, count), "fan": (0, 2, count), "loads": (-1, 1, (count, 2))}
    return {name: rng.uniform(*arguments) for name, arguments in shapes.items()}


def part(inputs, which):
    return {name: signal[which] for name, signal in inputs.items()}


@cache
def trained():
    reducer = Heater().reducer()
    reducer.train(max_size=8, progress=False)
    return reducer


@pytest.mark.parallel([1, 2])
@pytest.mark.parametrize("is_function", [False, True])
@pytest.mark.slow
def test_a_whole_basis_gives_firedrakes_run_far_beyond_the_loops_length(is_function, shared_path):
    rod, inputs = Heater(), signals(60)
    first = rod.reducer(is_function)
    first.train(max_size=2, inputs=[signals(40, 1)], progress=False, checkpoint=shared_path / "m")
    truth, outputs = rod.truth(inputs, [rod.u, rod.old])
    last = [values(f)[0].copy() for f in (rod.u, rod.slope)], float(rod.t)
    for item in (rod.u, rod.old, rod.t, rod.slope):
        item.zero()
    reducer = rod.reducer(is_function)
    loaded = reducer.load(shared_path / "m").solve(MU, inputs=inputs)
    assert loaded.coefficients == pytest.approx(first.model.solve(MU, inputs=inputs).coefficients)
    solution = reducer.train(max_size=8, progress=False).solve(MU, inputs=inputs)
    assert field_errors(reducer, solution, [rod.u, rod.old], truth).max() < 1e-7
    for name, expected in outputs.items():
        assert solution.outputs[name] == pytest.approx(expected, abs=1e-7)
    assert reducer.validate(2)[-1] < 1e-7

    early = reducer.solve(MU, inputs=part(inputs, slice(50)))
    reducer.solve(inputs=part(inputs, slice(50, None)), start=early)
    assert values(rod.u)[0] == pytest.approx(last[0][0], abs=1e-7)
    assert (float(rod.t), float(rod.fan)) == pytest.approx((last[1], inputs["fan"][-1]))
    assert not is_function or values(rod.slope)[0] == pytest.approx(last[0][1], abs=1e-6)


@given(st.lists(st.integers(0, 90), max_size=5), st.booleans(), st.booleans())
def test_a_run_in_pieces_equals_the_whole(cuts, gradients, interrupted):
    model, inputs, ends = trained().model, signals(90), [0, *sorted(cuts), 90]
    whole, piece = model.solve(MU, inputs=inputs, gradients=gradients), None
    for a, b in zip(ends, ends[1:]):
        if interrupted:  # another run uses the thread's memory
            model.solve([0.7], inputs=signals(2, 5))
            piece = pickle.loads(pickle.dumps(piece))
        piece = model.solve(MU, inputs=part(inputs, slice(a, b)), start=piece, gradients=gradients)
        for name, output in piece.outputs.items():
            assert output == pytest.approx(whole.outputs[name][a : b + 1], abs=1e-9)
            if gradients:
                expected = whole.gradients[name][a : b + 1]
                assert piece.gradients[name] == pytest.approx(expected, abs=1e-7)


def test_gradients_agree_with_differences():
    model, inputs = trained().model, signals(30)
    below, above = (model.solve([MU[0] + h], inputs=inputs).outputs["lost"] for h in (-1e-4, 1e-4))
    ours = model.solve(MU, inputs=inputs, gradients=True).gradients["lost"][:, 0]
    assert ours == pytest.approx((above - below) / 2e-4, abs=1e-6)


def test_batches_and_tables():
    import pandas as pd

    model, runs, points = trained().model, [signals(9, k) for k in range(3)], [[0.6], [1], [1.9]]
    each = [model.solve(mu, inputs=inputs) for mu, inputs in zip(points, runs)]
    stacked = {name: np.array([run[name] for run in runs]) for name in runs[0]}
    for inputs in (runs, stacked):
        batch = model.solve(points, inputs=inputs, threads=2)
        assert batch.outputs["mean"] == pytest.approx(np.array([s.outputs["mean"] for s in each]))
    later = model.solve(points, inputs=runs[0], start=batch, record=[-1])
    alone = model.solve(points[2], inputs=runs[0], start=each[2])
    assert later.outputs["lost"][2, 0] == pytest.approx(alone.outputs["lost"][-1])
    fanned = model.solve(points[2], inputs=runs, start=batch[2])
    assert fanned[0].coefficients == pytest.approx(alone.coefficients)
    ours, theirs = (values(trained().reconstruct(s, 4))[0] for s in (fanned[0], alone))
    assert ours == pytest.approx(theirs)
    columns = {
        "time": range(9),
        "loads[0]": runs[0]["loads"][:, 0],
        "loads[1]": runs[0]["loads"][:, 1],
    }
    table = pd.DataFrame(columns | {"fan": runs[0]["fan"], "a": runs[0]["a"]})
    assert model.solve(points[0], inputs=table).coefficients == pytest.approx(each[0].coefficients)


def test_a_long_run_takes_no_memory_of_its_length():
    model, inputs = trained().model, signals(200_000)
    tracemalloc.start()
    whole = model.solve(MU, inputs=inputs, record=[-1, 4096, 0, 4097])
    peak = tracemalloc.get_traced_memory()[1]
    tracemalloc.stop()
    assert peak < inputs["fan"].nbytes / 2
    early = model.solve(MU, inputs=part(inputs, slice(4000)))
    later = model.solve(MU, inputs=part(inputs, slice(4000, 4100)), start=early)
    expected = [later.outputs["lost"][96], early.outputs["lost"][0], later.outputs["lost"][97]]
    assert whole.outputs["lost"][1:] == pytest.approx(expected, abs=1e-9)
    assert whole.converged and np.isfinite(values(trained().reconstruct(whole))[0]).all()


@pytest.mark.parametrize(
    "change, message",
    [
        ({"inputs": None}, "input 'a' is missing"),
        ({"inputs": {"a": [0.5], "loads": [[0, 0]]}}, "input 'fan' is missing"),
        ({"inputs": signals(3) | {"fan": [1.0, 1.0]}}, "unequal lengths.*'fan': 2"),
        ({"inputs": signals(3) | {"fan": [1, np.nan, 1]}}, r"'fan' is nan at index \[1\]"),
        ({"inputs": signals(3) | {"fan": 1.0}}, "'fan' has shape"),
        ({"inputs": signals(3) | {"k": [1, 1, 1]}}, "'k' is no input"),
        ({"steps": 4}, "steps is 4, but the inputs have 3"),
        ({"inputs": [signals(3), signals(4)]}, "unequal lengths"),
        ({"mu": [[1], [2]], "inputs": [signals(3)] * 3}, "unequal sizes"),
        ({"start": 3}, "earlier result"),
    ],
)
def test_bad_arguments_are_named(change, message):
    with pytest.raises((ValueError, TypeError), match=message):
        trained().model.solve(**({"mu": MU, "inputs": signals(3)} | change))


def test_what_cannot_have_inputs_or_go_on():
    rod, model = Heater(), trained().model
    with pytest.raises(ValueError, match="another basis"):
        model.truncate(2).solve(MU, inputs=signals(2), start=model.solve(MU, inputs=signals(2)))
    with pytest.raises(NotImplementedError, match="inputs of a steady problem"):
        ROCReducer(rod.solver, rod.parameters, inputs=rod.inputs)
    loop = TimeLoop([(rod.fan, rod.fan + 1), rod.solver, (rod.old, rod.u)], steps=3)
    with pytest.raises(ValueError, match="The input 'fan' is assigned"):
        ROCReducer(loop, rod.parameters, inputs=rod.inputs)

    def frozen():
        for _ in rod.simulate():
            yield
            rod.dt.assign(0.1 + 0.01 * float(rod.fan))

    with pytest.raises(NotImplementedError, match="the Constant 'dt' in step 1"):
        ROCReducer(frozen, rod.parameters, inputs=rod.inputs).train(max_size=3, progress=False)


def test_a_loop_without_inputs_goes_on_until_its_table_ends():
    rod = Rod()
    model = rod.reducer(rod.looping(lambda _: rod.step())).train(max_size=8, progress=False)
    default, longer = model.solve([1.3, 0.45]), model.solve([1.3, 0.45], steps=3 * STEPS)
    rest = model.solve([1.3, 0.45], steps=2 * STEPS, start=default)
    assert rest.coefficients == pytest.approx(longer.coefficients[STEPS:], abs=1e-9)
    assert default.error_estimate <= rest.error_estimate < 1e-6

    body = [(rod.t, np.linspace(0.1, 1, STEPS)), rod.solver, (rod.old, rod.u)]
    model = rod.reducer(TimeLoop(body, steps=STEPS)).train(max_size=8, progress=False)
    half = model.solve([1.3, 0.45], steps=STEPS // 2)
    rest = model.solve([1.3, 0.45], steps=STEPS // 2, start=half)
    assert rest.coefficients[-1] == pytest.approx(model.solve([1.3, 0.45]).coefficients[-1])
    with pytest.raises(ValueError, match=f"table of the Constant 't'.* ends at step {STEPS}"):
        model.solve([1.3, 0.45], steps=1, start=rest)


def test_a_start_whose_data_belong_to_other_parameters_is_refused():
    rod = Rod()

    def simulate():
        rod.start()
        rod.dt.assign(0.1 * rod.k)
        yield
        for _ in range(3):
            rod.step()
            yield

    model = rod.reducer(simulate).train(max_size=4, progress=False)
    start = model.solve([1.3, 0.45], steps=1)
    assert model.solve([1.3, 0.45], steps=1, start=start).converged
    with pytest.raises(ValueError, match="parameters differ .* the Constant 'dt'"):
        model.solve([0.7, 0.45], steps=1, start=start)


def test_a_load_that_comes_on_after_the_trained_length_is_warned_of():
    rod = Rod(20)
    late = conditional(rod.t > 0.85, 50, 0) * conditional(rod.x > 0.9, 1, 0) * rod.v * dx
    problem = NonlinearVariationalProblem(rod.residual(rod.u, rod.old) - late, rod.u, rod.bc)
    loop = TimeLoop([(rod.t, rod.t + rod.dt), problem, (rod.old, rod.u)], steps=STEPS)
    model = rod.reducer(loop).train(tol=1e-4, progress=False)
    assert model.solve([1.3, 0.45], steps=8).error_estimate < 1e-2
    with pytest.warns(ROCWarning, match="left what training saw"):
        assert model.solve([1.3, 0.45], steps=9).error_estimate > 1


def test_the_estimate_rises_where_training_has_not_been():
    V = FunctionSpace(UnitIntervalMesh(20), "CG", 1)
    u, old, v, power, (x,) = (
        Function(V),
        Function(V),
        TestFunction(V),
        Constant(0.0),
        SpatialCoordinate(V.mesh()),
    )
    F = ((u - old - power * x**4) * v + (1 + u / 30) * u.dx(0) * v.dx(0) / 50) * dx  # no losses
    loop = TimeLoop([NonlinearVariationalProblem(F, u), (old, u)], steps=5)
    model = ROCReducer(loop, {}, inputs={"power": Parameter(power, 0, 1)}).train(
        tol=1e-3, progress=False
    )
    usual = model.solve({}, inputs={"power": [1.0] * 5})
    with pytest.warns(ROCWarning, match=r"input has left its range \(power in \[0, 1\]\)"):
        assert (
            model.solve({}, inputs={"power": [1, 1, 1.5, 1, 1]}).error_estimate
            > 2 * usual.error_estimate
        )
    with pytest.warns(ROCWarning, match="state has left what training saw"):
        assert (
            model.solve({}, inputs={"power": [1.0] * 150}).error_estimate
            > 10 * usual.error_estimate
        )


@pytest.mark.parametrize("make", plants.PLANTS)
@pytest.mark.slow
def test_a_plant_meets_tol_under_signals_of_other_kinds(make):
    plant = make(n=4 if make is plants.driven_cavity else 8, steps=15)
    reducer = plant.reducer()
    model = reducer.train(tol=1e-2, progress=False)
    for seed, kind in enumerate(plants.SIGNALS):
        error, solution = plants.measured(plant, reducer, kind, 10 * plant.steps, seed)
        assert error <= solution.error_estimate and error <= 1e-2, kind
    assert model.size < 40


@pytest.mark.slow
def test_a_long_run_visits_each_kept_step_once(monkeypatch):
    """It is made in pieces, which must not each go through all the steps that are kept."""
    model, count = trained().model, 3 * runs._PIECE + 5
    inputs, record = signals(count), [count, runs._PIECE, 0, 7, runs._PIECE + 1, 7]
    in_pieces = model.solve(MU, inputs=inputs).outputs["lost"]
    assert (
        model.solve(MU, inputs=inputs, record=record).outputs["lost"] == in_pieces[record]
    ).all()
    kept = [len(k) for _, _, k, _ in runs._pieces(count, tuple(range(count + 1)))]
    assert sum(kept) == count + len(kept)
    monkeypatch.setattr(runs, "_PIECE", count)
    assert in_pieces == pytest.approx(model.solve(MU, inputs=inputs).outputs["lost"], abs=1e-8)
