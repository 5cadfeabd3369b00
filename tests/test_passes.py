"""Functions whose passes differ, against their own runs under plain Firedrake."""

import math

import numpy as np
import pytest
from firedrake import *
from functions import Rod, check_exact, field_errors, plain_run
from helpers import check_gradients, values

from firedrake_roc import Parameter, ROCReducer

pytestmark = [pytest.mark.filterwarnings("ignore:Training"), pytest.mark.slow(but=["1-swapping"])]
TIGHT = {"snes_rtol": 1e-12}
MU = np.array([1.3, 0.45])


def calendar(rod, steps=18):
    """A valve is open on some days, and a wall is held on others."""
    wall = DirichletBC(rod.V, rod.a, 2)

    def body(day):
        F = rod.residual(rod.u, rod.old)
        F = F + rod.k * (rod.u - 1) * rod.v * ds(1) if day % 6 < 2 else F
        solve(F == 0, rod.u, wall if day % 6 > 3 else None, solver_parameters=TIGHT)
        rod.old.assign(rod.u)

    return rod.looping(body, steps)


def every_fifth(rod, steps=20):
    def body(n):
        rod.step()
        if n % 5 == 2:
            solve(rod.trial * rod.v * dx == cos(rod.k * rod.u) * rod.v * dx, rod.f)

    return rod.looping(body, steps)


def swapping(rod, steps=8):
    def simulate():
        rod.start()
        new, old = rod.u, rod.old
        yield
        for _ in range(steps):
            rod.t.assign(rod.t + rod.dt)
            F = rod.residual(new, old) + (new + old) * rod.v * dx
            solve(F == 0, new, rod.bc, solver_parameters=TIGHT)
            new, old = old, new
            yield

    return simulate


def rotating(rod, steps=12):
    """Three time levels, and a linear solve whose Jacobian never changes."""
    a = (rod.trial * rod.v + rod.k * rod.trial.dx(0) * rod.v.dx(0) / 50) * dx

    def simulate():
        rod.start()
        new, now, before = rod.u, rod.old, rod.f
        yield
        for _ in range(steps):
            solve(a == (2 * now - before) * rod.v * dx, new)
            new, now, before = before, new, now
            yield

    return simulate


def python_time(rod, steps=8):
    def body(n):
        t = 0.25 * n  # it meets 0, 1, and the form's other numbers
        rod.f.interpolate(sin(t * rod.x) + 0.5)
        F = rod.residual(rod.u, rod.old) + (0.5 * rod.u - math.cos(t) * rod.x) * rod.v * dx
        solve(F == 0, rod.u, DirichletBC(rod.V, t * rod.a, 1), solver_parameters=TIGHT)
        rod.old.assign(rod.u)

    return rod.looping(body, steps)


def measured_fields(rod, steps=7):
    loads = [Function(rod.V).interpolate(cos(Constant(n) * rod.x)) for n in range(steps)]
    gains = [Constant(1 + n % 3 / 2) for n in range(steps)]

    def body(n):
        F = rod.residual(rod.u, rod.old) - gains[n] * loads[n] * rod.v * dx
        solve(F == 0, rod.u, solver_parameters=TIGHT)
        rod.f.assign(gains[n] * loads[-n])
        rod.old.assign(rod.u)

    return rod.looping(body, steps)


def delayed(rod, steps=30):
    """The source is the solution of six passes before, from a list of copies."""

    def simulate():
        rod.start()
        history = []
        yield
        for n in range(steps):
            if n >= 6:
                rod.f.assign(-rod.a * history[n - 6])
            rod.step()
            history.append(rod.u.copy(deepcopy=True))
            yield

    return simulate


def made_at_the_end(rod, steps=6):
    def simulate():
        rod.start()
        new = Function(rod.V)
        yield
        for _ in range(steps):
            rod.solver_for(new, rod.old).solve()
            rod.old.assign(new)
            rod.u.assign(new)
            new = Function(rod.V)
            yield

    return simulate


def seldom_loads(rod, steps=12):
    """A Cofunction is assembled in every third pass, and read in all."""
    load, linear = Cofunction(rod.V.dual()), LinearSolver(assemble(rod.trial * rod.v * dx))

    def body(n):
        if n % 3 == 0:
            assemble(sin(rod.k * rod.old) * rod.v * dx, tensor=load)
        linear.solve(rod.u, load)
        rod.old.assign(0.8 * rod.old + 0.3 * rod.u)

    return rod.looping(body, steps)


def without_yield(rod, steps=8):
    def simulate():
        rod.start()
        new, old = rod.u, rod.old
        for n in range(steps):
            F = rod.residual(new, old) - Constant(n) * (0.3 + 0.1 * n) * rod.x * rod.v * dx
            solve(F == 0, new, rod.bc, solver_parameters=TIGHT)
            new, old = old, new

    return simulate


KINDS = [
    calendar, every_fifth, swapping, rotating, python_time, measured_fields, delayed,
    made_at_the_end, seldom_loads, without_yield,
]  # fmt: skip
PERIODIC = [calendar, every_fifth, swapping, rotating, delayed, seldom_loads]


@pytest.mark.parallel([1, 2])
@pytest.mark.parametrize("kind", KINDS)
def test_each_kind(kind):
    rod = Rod()
    check_exact(rod, kind(rod), [rod.u, rod.old, rod.f], outputs={"mean": rod.u * rod.old * dx})


@pytest.mark.parametrize("kind", [calendar, swapping, python_time])
def test_by_collocation(kind):
    rod = Rod()
    check_exact(rod, kind(rod), method="collocation")


@pytest.mark.filterwarnings("ignore:The state has left")
@pytest.mark.parametrize("kind", PERIODIC)
def test_a_run_goes_on_through_the_calendar_and_in_pieces(kind):
    rod = Rod()
    outputs = {"mean": rod.u * rod.old * dx}
    model = rod.reducer(kind(rod), outputs=outputs).train(16, max_size=20, progress=False)
    expected = plain_run(kind(rod, 47), rod.parameters, MU, [], outputs)[1]["mean"]
    first = model.solve(MU, steps=13)
    pieces = first.outputs["mean"], model.solve(MU, steps=34, start=first).outputs["mean"][1:]
    for found in (model.solve(MU, steps=47).outputs["mean"], np.concatenate(pieces)):
        assert found == pytest.approx(expected, abs=1e-6)


def test_passes_that_never_repeat_end_with_the_function():
    rod = Rod()

    def body(n):
        rod.step()
        if n in (4, 9, 10):
            rod.old.assign(0.5 * rod.old)

    model = check_exact(rod, rod.looping(body, 12)).model
    assert model.solve(MU, steps=7).converged
    with pytest.raises(ValueError, match="do not repeat.* ends at step 12.* reach step 13"):
        model.solve(MU, steps=13)


@pytest.mark.parametrize("kind", [calendar, every_fifth, swapping, python_time])
def test_estimates_gradients_files_and_exports(kind, tmp_path, monkeypatch):
    rod = Rod(40)
    simulate, outputs = kind(rod), {"cube": rod.old**3 * dx}
    rod.reducer(simulate, outputs=outputs).train(max_size=4, checkpoint=tmp_path / "rod.h5")
    reducer = rod.reducer(simulate, outputs=outputs)
    reducer.load(tmp_path / "rod.h5")
    model = reducer.train(tol=1e-4, progress=False)
    solution = model.solve(MU, gradients=True)
    truth, expected = plain_run(simulate, rod.parameters, MU, [rod.u, rod.old], outputs)
    errors = field_errors(reducer, solution, [rod.u, rod.old], truth)
    assert max(errors.max(), reducer.validate([MU])[-1]) <= solution.error_estimate <= 1e-4
    gap = np.abs(solution.outputs["cube"] - expected["cube"]).max()
    assert gap <= solution.output_error_estimates["cube"]

    check_gradients(model, MU, 1e-4)
    weights = np.cos(np.arange(len(expected["cube"])))
    gradient = model.adjoint(solution, {"cube": weights}).parameters
    assert gradient == pytest.approx(weights @ solution.gradients["cube"], rel=1e-5)

    model.export(tmp_path, name=f"differing_{kind.__name__}")
    monkeypatch.syspath_prepend(tmp_path)
    exported = __import__(f"differing_{kind.__name__}").solve(MU)
    assert exported.outputs["cube"] == pytest.approx(solution.outputs["cube"], rel=1e-8)


def test_another_calendar_does_not_load(tmp_path):
    rod = Rod()

    def reducer(days):
        def body(n):
            rod.step()
            if n in days:
                rod.old.assign(0.5 * rod.old)

        return rod.reducer(rod.looping(body, 12))

    reducer((4, 9)).train(4, max_size=2, progress=False, checkpoint=tmp_path / "rod.h5")
    with pytest.raises(ValueError, match="another time loop"):
        reducer((4, 10)).load(tmp_path / "rod.h5")


def test_inputs_and_several_bases():
    rod = Rod(30)
    inputs, signal = {"dt": Parameter(rod.dt, 0.05, 0.2)}, 0.12 + 0.05 * np.sin(np.arange(25))
    outputs = {"mean": rod.u * rod.old * dx}
    reducer = ROCReducer(swapping(rod), rod.parameters, inputs=inputs, outputs=outputs)
    model = reducer.train(tol=1e-4, max_size=6, max_bases=3, progress=False)
    solution, expected = model.solve(MU, inputs={"dt": signal}), []
    rod.k.assign(MU[0]), rod.a.assign(MU[1])
    for step, _ in enumerate(swapping(rod, 25)()):
        expected.append(assemble(outputs["mean"]))
        rod.dt.assign(signal[step % 25])
    gap = np.abs(solution.outputs["mean"] - expected).max()
    assert model.num_bases > 1 and gap <= min(solution.output_error_estimates["mean"], 1e-2)


def test_dirichlet_values_are_exact_long_after_their_solve():
    rod = Rod(30)
    wall = DirichletBC(rod.V, exp(rod.k * rod.t), 2)

    def body(n):
        rod.step()
        if n % 9 == 0:
            solve(rod.residual(rod.f, rod.u) == 0, rod.f, wall)

    reducer = rod.reducer(rod.looping(body, 18))
    solution = reducer.train(4, max_size=3, progress=False).solve(MU)
    found = values(reducer.reconstruct(solution, 17, rod.f))[0][wall.nodes]
    assert found == pytest.approx(np.exp(MU[0] * 1.0), rel=1e-12)


@pytest.mark.parametrize("kind", [calendar, swapping, rotating, python_time, without_yield])
def test_a_longer_loop_has_no_more_kernels_or_slots(kind):
    def size(steps):
        rod = Rod()
        work = rod.reducer(kind(rod, steps))._new_trainer().work
        return work.compiled.kernels.sources.kernels.count("void "), len(work.script.layout.slots)

    assert size(24) == size(12)


@pytest.mark.parametrize("kind", [swapping, rotating])
def test_lines_of_one_shape_share_an_equation_and_a_basis(kind):
    rod = Rod()
    script = rod.reducer(kind(rod))._new_trainer().work.script
    assert len(script.problems) - script.first == 2  # the start's interpolation, and the solve
    assert len(script.layout.groups) == 1
