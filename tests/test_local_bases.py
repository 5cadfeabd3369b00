"""Several small bases, against Firedrake's own solves, and with each of the other features."""

import json
from functools import cache

import numpy as np
import pytest
from firedrake import *
from firedrake.adjoint import (
    Control,
    ReducedFunctional,
    continue_annotation,
    pause_annotation,
    set_working_tape,
    taylor_test,
)
from functions import field_errors, plain_run
from helpers import Truths, check_adjoint, check_gradients, output_errors, random_points, values
from scripts import Script, unknown
from test_adjoint import check_inputs

from firedrake_roc import Parameter, PointValue, ROCReducer, ROCWarning

STEPS, MU = 40, np.array([1.17])


class Front:
    """Burgers' equation, with the front's speed as a parameter or as an input."""

    def __init__(self, is_input=False):
        V, self.u, v = unknown(UnitIntervalMesh(100))
        self.old, (x,), u = Function(V), SpatialCoordinate(V.mesh()), self.u
        self.speed, self.runs = Function(FunctionSpace(V.mesh(), "R", 0), val=1), []
        F = (STEPS * (u - self.old) + self.speed * u * u.dx(0)) * v + 0.005 * u.dx(0) * v.dx(0)
        problem = NonlinearVariationalProblem(F * dx, u, DirichletBC(V, 1, 1))
        self.solver, self.start = NonlinearVariationalSolver(problem), 1 / (1 + exp(90 * x - 14))
        self.ranges = {"speed": Parameter(self.speed, 0.8, 1.4)}
        self.outputs = {"mass": self.old * dx, "cubed": self.old**3 * dx}
        self.given = ({}, self.ranges) if is_input else (self.ranges, None)
        self.steps = STEPS // 4 if is_input else STEPS

    def simulate(self):
        self.old.interpolate(self.start)
        self.u.assign(self.old)
        yield
        for _ in range(self.steps):
            self.solver.solve()
            self.old.assign(self.u)
            yield
        self.runs.append(float(self.speed))

    def reducer(self):
        return ROCReducer(self.simulate, self.given[0], inputs=self.given[1], outputs=self.outputs)

    def check(self, reducer, tol):
        solution = reducer.model.solve(MU)
        truth, outputs = plain_run(self.simulate, self.ranges, MU, [self.old], self.outputs)
        assert field_errors(reducer, solution, [self.old], truth) <= solution.error_estimate <= tol
        for name, estimate in solution.output_error_estimates.items():
            assert np.abs(solution.outputs[name] - outputs[name]).max() <= estimate < tol


@cache
def trained():
    reducer = (front := Front()).reducer()
    reducer.train(tol=1e-2, max_size=12, max_bases=16, progress=False)
    return front, reducer


def source(cells=100):
    """A narrow source in a nonlinear medium, which takes its shape."""
    V, u, v = unknown(UnitIntervalMesh(cells))
    centre, (x,) = Constant(0.5), SpatialCoordinate(V.mesh())
    F = (1e-4 * u.dx(0) * v.dx(0) + (u + u**3 / 2 - exp(-((25 * (x - centre)) ** 2))) * v) * dx(
        degree=4
    )
    return Script(F, u, [DirichletBC(V, 0, 1)], {"centre": Parameter(centre, 0.1, 0.9)})


def test_a_front_meets_tol_and_is_differentiated():
    front, reducer = trained()
    model = reducer.model
    assert model.size <= 12 and 2 < model.num_bases <= 16
    assert len(set(front.runs[1:])) == len(front.runs[1:]) == len(reducer.history)
    front.check(reducer, 1e-2)
    check_gradients(model, MU, 1e-4, step=1e-6)
    errors = reducer.validate([MU])
    assert errors.shape == (model.size,) and errors[-1] < min(1e-2, errors[3] / 10)
    with pytest.raises(NotImplementedError, match="several bases"):
        model.truncate(3)


def test_a_run_in_pieces_and_a_batch_equal_the_whole():
    model = trained()[1].model
    whole, piece = model.solve(MU, gradients=True), None
    for steps in (13, 1, 0, 26):
        piece = model.solve(MU, steps=steps, start=piece, gradients=True)
    assert piece.outputs["cubed"] == pytest.approx(whole.outputs["cubed"][14:], abs=1e-8)
    assert piece.gradients["cubed"] == pytest.approx(whole.gradients["cubed"][14:], abs=1e-6)
    check_adjoint(model, MU, 1e-6, steps=20, start=model.solve(MU, steps=15, gradients=True))
    batch = model.solve([[1.4], MU, [0.8]], threads=2)
    assert batch.coefficients[1] == pytest.approx(whole.coefficients, abs=1e-8)
    assert whole.coefficient_gradients.shape == (*whole.coefficients.shape, 1)


@pytest.mark.slow
def test_exports_and_the_tape(python, tmp_path):
    front, reducer = trained()
    reducer.model.export(tmp_path)
    reducer.model.export_fmu(tmp_path / "front.fmu")
    code = f"""
import json, fmpy, roc_model
run = roc_model.solve([{MU[0]}])
unit = fmpy.simulate_fmu("front.fmu", start_values={{"speed": {MU[0]}}}, output_interval=1)
found = run.outputs["cubed"], unit["cubed"], roc_model.adjoint(run, {{"mass": 1}}).parameters
print(json.dumps([each.tolist() for each in found]))
"""
    *outputs, gradient = json.loads(python("-c", code))
    solution = reducer.model.solve(MU, gradients=True)
    assert outputs == [pytest.approx(solution.outputs["cubed"], abs=1e-8)] * 2
    assert gradient == pytest.approx(solution.gradients["mass"].sum(axis=0))
    front.speed.assign(MU[0])
    with set_working_tape():
        continue_annotation()
        try:
            reducer.solve(steps=STEPS // 2, start=reducer.solve(steps=STEPS // 2))
            J = ReducedFunctional(assemble(front.old**2 * dx), Control(front.speed))
        finally:
            pause_annotation()
    assert taylor_test(J, front.speed, Function(front.speed).assign(1e-2)) > 1.9


@pytest.mark.slow
@pytest.mark.parallel([1, 2])
@pytest.mark.parametrize("method", ["auto", "collocation"])
def test_the_warning_leads_to_several_bases_and_a_file_goes_on(method, shared_path):
    front, options = Front(), {"tol": 1e-2, "max_size": 12, "method": method, "progress": False}
    first = front.reducer()
    with pytest.warns(ROCWarning, match="max_bases"):
        first.train(**options)
    with pytest.warns(ROCWarning, match="larger max_bases"):
        first.train(max_bases=3, checkpoint=shared_path / "m.h5", **options)
    other = (again := Front()).reducer()
    ours, theirs = other.load(shared_path / "m.h5").solve(MU), first.model.solve(MU)
    assert ours.coefficients == pytest.approx(theirs.coefficients, abs=1e-7)
    assert ours.error_estimate == pytest.approx(theirs.error_estimate, rel=1e-3)
    other.train(max_bases=24, **options)
    runs = front.runs[1:] + again.runs[1:]
    assert len(set(runs)) == len(runs) == len(other.history)
    again.check(other, 1e-2)
    with pytest.raises(ValueError, match="another basis"):
        other.reconstruct(ours)


@pytest.mark.slow
def test_inputs():
    front = Front(is_input=True)
    reducer, speeds = front.reducer(), 1.1 + 0.25 * np.sign(np.sin(np.arange(1, STEPS)))
    model = reducer.train(tol=2e-2, max_size=12, max_bases=16, progress=False)
    solution, front.steps, truth = model.solve({}, inputs={"speed": speeds}), len(speeds), []
    for step, _ in enumerate(front.simulate()):
        truth.append(values(front.old)[0])
        front.speed.assign(speeds[step % len(speeds)])
    assert model.num_bases > 2
    assert (
        field_errors(reducer, solution, [front.old], [np.array(truth)])
        < solution.error_estimate
        < 2e-2
    )
    check_inputs(model, {}, {"speed": speeds})


@pytest.mark.parallel([1, 3])
@pytest.mark.parametrize("method", ["auto", "collocation"])
@pytest.mark.slow(but=["1-auto"])
def test_a_moving_source(method, shared_path):
    script = source()
    outputs = {"cubed": script.u**3 * dx, "probe": PointValue(script.u, [0.4])}
    reducer = script.reducer(outputs=outputs)
    model = reducer.train(200, tol=1e-2, max_size=10, max_bases=16, method=method, progress=False)
    assert model.size == 10 and model.num_bases > 2
    truths = Truths(script, random_points(script.parameters, 20), outputs)
    errors, estimates = truths.errors(reducer)[:, 0], truths.estimates(model)
    assert errors.max() < 1e-2 and (errors <= estimates).mean() >= 0.95 and estimates.max() < 2e-2
    assert all((a <= b).mean() >= 0.9 for a, b in output_errors(truths, model).values())
    check_adjoint(model, np.array([0.41]), 1e-6)
    reducer.save(shared_path / "m.h5")
    loaded = source().reducer().load(shared_path / "m.h5").solve(truths.points)
    assert loaded.coefficients == pytest.approx(model.solve(truths.points).coefficients, abs=1e-7)
    assert loaded.error_estimate == pytest.approx(estimates, rel=1e-5)


def test_one_basis_is_kept_where_it_is_enough():
    script = source(30)
    script.parameters["centre"] = Parameter(script.parameters["centre"].coefficient, 0.5, 0.52)
    reducer = script.reducer()
    assert reducer.train(32, tol=1e-3, max_size=10, max_bases=8, progress=False).num_bases == 1
    with pytest.raises(ValueError, match="max_bases"):
        reducer.train(max_bases=0)
    with pytest.raises(NotImplementedError, match="'l1' does not support several bases"):
        reducer.train(max_bases=2, indicator="l1")


def test_a_function_that_uses_up_its_points_does_not_claim_tol():
    script = source(60)
    solver = NonlinearVariationalSolver(NonlinearVariationalProblem(script.F, script.u, script.bcs))
    reducer = ROCReducer(lambda: (script.u.zero(), solver.solve()), script.parameters)
    with pytest.warns(ROCWarning, match="every training parameter"):
        reducer.train(10, tol=1e-2, progress=False)
    assert reducer.validate(10)[-1] > 1e-2
