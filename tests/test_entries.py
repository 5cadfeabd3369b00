"""Loops that are easy to misread, against the same lines run by Firedrake and Irksome alone."""

import warnings
from pathlib import Path

import irksome
import numpy as np
import pytest
from firedrake import *
from helpers import check_gradients, choices, values
from irksome import Dt, TimeStepper

from firedrake_roc import Parameter, PointValue, ROCReducer, ROCWarning, TimeLoop
from firedrake_roc.statement import sums
from firedrake_roc.statement.irksome import TESTED

pytestmark = pytest.mark.slow(but=["is_caught", "stay_symbols", "tank", "edited", "a_point_is"])
both = pytest.mark.parallel([1, 2])
whole_basis = pytest.mark.filterwarnings("ignore:Training")


class Bar:
    """Heat in a bar, with the parts that most of these loops share."""

    def __init__(self, cells=8, space=FunctionSpace, **shape):
        self.V = V = space(UnitIntervalMesh(cells), "CG", 1, **shape)
        self.u, self.old, self.v = Function(V, name="u"), Function(V, name="old"), TestFunction(V)
        (self.x,) = SpatialCoordinate(V.mesh())
        self.k, self.t = Constant(1.0, name="k"), Constant(0.0, name="t")
        self.parameters = {"k": Parameter(self.k, 0.5, 2)}

    def solver(self, source, bcs=None, kind=NonlinearVariationalSolver, **options):
        u, v = self.u, self.v
        F = inner((u - self.old) / 0.1 - source, v) + self.k / 10 * inner(grad(u), grad(v))
        return kind(NonlinearVariationalProblem(F * dx(degree=2), u, bcs), **options)

    def reducer(self, body, steps=5, initial=None, **options):
        return ROCReducer(TimeLoop(body, steps=steps, initial=initial), self.parameters, **options)

    def trained(self, *arguments, tol=1e-7, method="auto", **options):
        reducer = self.reducer(*arguments, **options)
        reducer.train(8, tol=tol, method=method, progress=False)
        return reducer

    def errors(self, reducer, functions, one_pass, steps=5):
        """Run the loop from the present state, and return each Function's error over its size."""
        run, gaps, sizes = reducer.model.solve([1.3]), [], []
        self.k.assign(1.3)
        for step in range(1, steps + 1):
            one_pass()
            ours = [np.hstack(values(reducer.reconstruct(run, step, f))) for f in functions]
            theirs = [np.hstack(values(f)) for f in functions]
            gaps.append([np.abs(a - b).max() for a, b in zip(ours, theirs)])
            sizes.append([np.abs(b).max() for b in theirs])
        return np.max(gaps, axis=0) / np.max(sizes, axis=0)


def passes_of(body):
    def one_pass():
        for entry in body:
            if isinstance(entry, tuple):
                entry[0].assign(entry[1])
            else:
                entry.advance() if hasattr(entry, "advance") else entry.solve()

    return one_pass


# The truth run is the user's own lines, and holds our reading against them.


@both
def test_a_wrong_normal_form_is_caught(monkeypatch):
    bar, right = Bar(), sums.total
    monkeypatch.setattr(sums, "total", lambda weights: right(weights) * (1 + 1e-6 * bar.t**9))
    reducer = bar.reducer([bar.solver(bar.x), (bar.old, bar.u), (bar.t, bar.t + 0.25)], steps=8)
    with pytest.raises(RuntimeError, match="In step 3, entry 1 of the body left .* 'old'"):
        reducer.train(progress=False)
    assert float(bar.t) == 0 and not values(bar.old)[0].any()


@pytest.mark.parametrize("changes, cause", [("u", "a residual"), ("old", "other values")])
def test_a_solver_that_does_more_in_one_step_is_caught(changes, cause):
    bar = Bar()

    class Clipping(NonlinearVariationalSolver):
        def solve(self):
            super().solve()
            if float(bar.t) == 3:
                getattr(bar, changes).dat.data[:] *= 0.5

    solver = bar.solver(bar.x, kind=Clipping)
    with pytest.raises(RuntimeError, match=f"In step 3, entry 1 of the body left {cause}"):
        bar.trained([(bar.t, bar.t + 1), solver, (bar.old, bar.u)])
    assert "solve" not in vars(solver)


def stepper_of(bar, tableau, source=0, **options):
    u, v = bar.u, bar.v
    F = Dt(u) * v + bar.k * (1 + u**2) / 10 * u.dx(0) * v.dx(0) - source * v
    u.interpolate(1 + bar.x**2)
    stepper = TimeStepper(F * dx(degree=3), tableau, bar.t, Constant(0.1), u, **options)
    return [stepper, (bar.t, bar.t + 0.1)]


@whole_basis
def test_a_steppers_own_advance_is_what_runs():
    bar = Bar()
    body = stepper_of(bar, irksome.RadauIIA(1))
    stepper, base = body[0], type(body[0])
    stepper.__class__ = type("Counting", (base,), {"advance": lambda self: base.advance(self)})
    reducer = bar.trained(body)
    assert stepper.solver_stats() == (0, 0, 0)
    assert bar.errors(reducer, [bar.u], passes_of(body)) < 1e-6
    for more, cause in [(lambda: bar.u.assign(0.99 * bar.u), "left other"), (None, "made other")]:

        def advance(self, more=more):
            base.advance(self)
            more() if more else self.solver.solve()

        stepper.__class__ = type("Damped", (base,), {"advance": advance})
        with pytest.raises(RuntimeError, match=f"In step 1, entry 0 of the body {cause}"):
            bar.trained(body)


# A Constant stays a symbol, or is refused.


@whole_basis
def test_constants_in_nested_lists_and_in_the_start():
    bar = Bar(4, VectorFunctionSpace, dim=2)
    k, t, mix = bar.k, bar.t, Constant(np.zeros((2, 2)))
    rows = [[k, 0], [t, 1]]
    body = [(t, t + 0.5), (mix, rows), bar.solver(-dot(mix, bar.u)), (bar.old, bar.u)]
    reducer = bar.trained(body, initial={bar.u: k, bar.old: k * np.array([1.0, 3.0])})
    bar.old.assign(Constant((1.3, 3.9)))
    assert bar.errors(reducer, [bar.u], passes_of(body)) < 1e-6
    start = reducer.reconstruct(reducer.model.solve([1.3]), 0, bar.u)
    assert values(start)[0] == pytest.approx(1.3)


@whole_basis
def test_arrays_that_hold_constants():
    bar, gain, place = Bar(), Constant(2.0, name="gain"), Constant([0.25], name="place")
    solver, rest = bar.solver(bar.t * bar.x), (bar.old, bar.u)
    for varying in (bar.k, bar.t):
        with pytest.raises(NotImplementedError, match="which varies, in the array in entry 0"):
            bar.reducer([(bar.t, [varying * n for n in range(5)]), solver, rest])
        with pytest.raises(NotImplementedError, match="which varies, in the point of the output"):
            outputs = {"probe": PointValue(bar.u, [varying / 4])}
            bar.reducer([(bar.t, bar.t + 1), solver, rest], outputs=outputs)
    outputs = {"probe": PointValue(bar.u, place)}
    reducer = bar.trained([(bar.t, gain * np.arange(5.0)), solver, rest], outputs=outputs)
    rows = iter(2 * np.arange(5.0))
    one_pass = passes_of([solver, rest])
    assert bar.errors(reducer, [bar.u], lambda: (bar.t.assign(next(rows)), one_pass())) < 1e-6
    for constant in (gain, place):
        constant.assign(2 * constant)
        with pytest.raises(RuntimeError, match=f"stale: the Constant '{constant.name}'"):
            reducer.solve([1.0])
        constant.assign(constant / 2)


@whole_basis
def test_each_item_of_initial_reads_what_those_before_it_left():
    bar = Bar(4)
    fine = Function(FunctionSpace(bar.V.mesh(), "CG", 2), name="fine")
    body = [bar.solver(fine), (bar.old, bar.u), (fine, fine / 2)]
    initial = {bar.u: sin(3 * bar.k * bar.x), bar.old: bar.u**2, fine: bar.u}
    reducer = bar.trained(body, initial=initial)
    bar.k.assign(1.3)
    for target, value in initial.items():
        target.interpolate(value)
    assert bar.errors(reducer, [bar.u, fine], passes_of(body)).max() < 1e-6


# What looks like a slip is warned of.


@both
def test_entries_that_assign_the_same_in_every_pass():
    bar = Bar()
    k, t, source, rest = bar.k, bar.t, Function(bar.V, name="source"), (bar.old, bar.u)
    solver = bar.solver(source + t * bar.x + 1)

    def warnings_of(*entries):
        with warnings.catch_warnings(record=True) as said:
            warnings.simplefilter("always", ROCWarning)
            bar.reducer([solver, *entries, rest])._new_trainer()
        return " ".join(str(w.message) for w in said if w.category is ROCWarning)

    assert "Entry 1 of the body assigns the same value to the Constant 't'" in warnings_of((t, 0.1))
    assert "(t, t + dt)" in warnings_of((t, float(t) + k / 10))
    frozen = assemble(interpolate(bar.u**2, bar.V))
    assert "Function 'source' in every pass. project()" in warnings_of((source, k * frozen))
    assert not warnings_of((t, t + k), (source, 0), (source, source + bar.u))
    assert not warnings_of((t, np.ones(5)))


@both
def test_a_start_that_was_changed_after_the_loop_was_made():
    bar = Bar()
    loop = TimeLoop([(bar.t, bar.t + 1), bar.solver(bar.t * bar.x), (bar.old, bar.u)], steps=5)
    first = ROCReducer(loop, bar.parameters)
    first.train(8, tol=1e-3, progress=False)
    first.solve()
    ROCReducer(loop, bar.parameters).train(8, tol=1e-3, progress=False)  # that change was ours
    bar.t.assign(2)
    with pytest.warns(ROCWarning, match="changed after the TimeLoop was made: the Constant 't'"):
        ROCReducer(loop, bar.parameters).train(8, tol=1e-3, progress=False)
    body, initial = [bar.solver(bar.x), (bar.old, bar.u)], {bar.old: bar.old + bar.x, bar.u: 0}
    reducer = bar.reducer(body, initial=initial)
    bar.old.assign(bar.u.assign(1))
    with pytest.warns(ROCWarning, match=r"was made: the Function 'old'\."):
        reducer.train(8, tol=1e-3, progress=False)


# Weights and scales.


@whole_basis
def test_weights_stay_symbols():
    bar = Bar(4, VectorFunctionSpace, dim=2)
    u, old, k, n, wind = bar.u, bar.old, bar.k, bar.t, Constant((0.0, 0.0))
    large = Function(bar.V, name="large")
    body = [
        (n, n + 1),
        (wind, as_vector([k, -n])),
        bar.solver(as_vector([bar.x, 1])),
        (large, 1e18 * u),
        (old, old + (1e-18 * large - old) / n + wind / 10),
    ]
    reducer = bar.trained(body, outputs={"sum": old[0] * dx})
    check_gradients(reducer.model, np.array([1.3]), 1e-5)
    assert bar.errors(reducer, [u, old, large], passes_of(body)).max() < 1e-6


@pytest.mark.parametrize("method", ["collocation", "projection"])
@pytest.mark.parametrize("factor, offset", [(1e6, 0), (1e-6, 0), (1, 1e5)])
def test_each_function_is_held_to_its_own_size(factor, offset, method):
    bar = Bar(60)
    u, t, total, other = bar.u, bar.t, Function(bar.V), Function(bar.V)
    spot = exp(-100 * (bar.x - t) ** 2)
    F = (bar.k / 1e3 * u.dx(0) * bar.v.dx(0) + (u - spot - 1) * bar.v) * dx(degree=2)
    solver = NonlinearVariationalSolver(NonlinearVariationalProblem(F, u))
    body = [(t, t + 0.025), solver, (other, factor * u + offset), (total, total + other)]
    reducer = bar.trained(body, steps=40, tol=1e-3, method=method)
    checked = reducer.validate([[1.3]])[-1]
    errors = bar.errors(reducer, [u, other, total], passes_of(body), 40)
    assert errors.max() <= reducer.model.solve([1.3]).error_estimate <= 1e-3

    def sizes_at(k):
        bar.k.assign(k), t.assign(0), total.assign(0)
        peaks = []
        for _ in range(40):
            passes_of(body)()
            peaks.append([np.abs(values(f)[0]).max() for f in (u, other, total)])
        return np.max(peaks, axis=0)

    sizes = np.array([sizes_at(k) for k in (1.3, *choices(reducer)[:, 0])])
    assert checked == pytest.approx((errors * sizes[0] / sizes.max(axis=0)).max(), rel=0.01)


# Outputs that are zero nearly everywhere.


@pytest.mark.parametrize("cells, base", [(40, 0), (800, 0), (800, 1)])
def test_an_output_above_a_limit_in_a_corner_of_the_range(cells, base):
    bar, a, b = Bar(cells), Constant(1.0), Constant(1.0)
    u, v = bar.u, bar.v
    F = (bar.k * u.dx(0) * v.dx(0) + u**3 * v - 4 * (a + b * bar.x) * v) * dx(degree=2)
    solver = NonlinearVariationalSolver(NonlinearVariationalProblem(F, u, DirichletBC(bar.V, 0, 1)))
    parameters = bar.parameters | {"a": Parameter(a, 0, 1), "b": Parameter(b, 0, 1)}
    form = (base * u**3 / 1000 + max_value(u - 1.72, 0)) * dx(degree=2)
    model = ROCReducer(solver, parameters, outputs={"hot": form}).train(tol=1e-6, progress=False)
    found = []
    for mu in ([0.5, 1, 1], [0.53, 0.97, 0.98], [0.51, 0.99, 0.9], [1, 0.5, 0.5]):
        for parameter, value in zip(parameters.values(), mu):
            parameter.coefficient.assign(value)
        solver.solve()
        found.append([model.solve(mu).outputs["hot"], assemble(form)])
    ours, theirs = np.transpose(found)
    assert theirs[1] > 3 * theirs[3] and ours == pytest.approx(theirs, abs=1e-3 * theirs[0])


def test_an_output_that_a_short_pulse_switches_on():
    bar = Bar(600)
    pulse = conditional(And(bar.t > 70.5, bar.t < 72.5), 30, 0) * exp(-9 * bar.x)
    body = [(bar.t, bar.t + 1), bar.solver(pulse - 10 * bar.u + 1), (bar.old, bar.u)]
    outputs = {"hot": max_value(bar.u - 1, 0) ** 2 * dx(degree=2)}
    run = bar.trained(body, steps=150, tol=1e-5, outputs=outputs).model.solve([1.3])
    bar.k.assign(1.3)
    own = [(passes_of(body)(), assemble(outputs["hot"]))[1] for _ in range(150)]
    assert 0 < np.count_nonzero(own) < 4
    assert run.outputs["hot"][1:] == pytest.approx(own, abs=1e-3 * max(own))
    with pytest.warns(ROCWarning, match="'never' has an integrand that was zero"):
        bar.trained(body, tol=1e-2, outputs={"never": max_value(bar.u - 99, 0) ** 2 * dx(degree=2)})


def test_an_output_that_a_table_changes_in_one_step():
    bar, table = Bar(600), np.arange(300) == 211
    body = [(bar.t, table), bar.solver(bar.x - bar.u), (bar.old, bar.u)]
    form = exp(bar.t * bar.u * bar.x) * dx(degree=2)
    reducer = bar.trained(body, steps=300, tol=1e-4, outputs={"gated": form})
    run = reducer.model.solve([1.3])
    bar.u.assign(reducer.reconstruct(run, 212))
    bar.t.assign(1)
    assert run.outputs["gated"][211:214] == pytest.approx([1, assemble(form), 1], rel=1e-4)


def test_a_point_is_copied():
    bar, point, outputs = Bar(), [0.0], {}
    for name, point[0] in [("left", 0.25), ("right", 0.75)]:
        outputs[name] = PointValue(bar.x * bar.k, point)
    reducer = ROCReducer(bar.solver(bar.x), bar.parameters, outputs=outputs)
    found = reducer.train(4, max_size=1, progress=False).solve([2.0]).outputs
    assert found == pytest.approx({"left": 0.5, "right": 1.5})


# Irksome.

STEPPERS = {
    "one Newton step": (
        irksome.RadauIIA(2),
        {"stage_type": "value", "solver_parameters": {"snes_type": "ksponly"}},
    ),
    "collocation update": (
        irksome.GaussLegendre(2),
        {"stage_type": "value", "use_collocation_update": True},
    ),
    "used before": (irksome.RadauIIA(2), {"solver_parameters": {"snes_type": "ksponly"}}),
}


@whole_basis
@pytest.mark.parametrize("name", STEPPERS)
def test_stages_start_as_the_stepper_holds_them(name):
    bar, (tableau, options) = Bar(), STEPPERS[name]
    body = stepper_of(bar, tableau, sample_points=[0.25], **options)
    if name == "used before":
        passes_of(body)()
    between = Function(bar.V)
    body.append((between, body[0].sample_values[0]))
    assert bar.errors(bar.trained(body), [bar.u, between], passes_of(body)).max() < 1e-6


@whole_basis
def test_newton_cannot_start_from_stage_values_of_zero():
    bar = Bar()
    body = stepper_of(bar, irksome.RadauIIA(1), source=-ln(bar.u), stage_type="value")
    assert bar.errors(bar.trained(body), [bar.u], passes_of(body)) < 1e-6


@whole_basis
@pytest.mark.parametrize("stage_type", ["deriv", "dirk"])
def test_a_stepper_that_is_at_rest_from_the_start(stage_type):
    bar = Bar()
    u, v, bc = bar.u, bar.v, DirichletBC(bar.V, bar.k * (1 + bar.x) / 3, "on_boundary")
    F = (Dt(u) * v + bar.k * u.dx(0) * v.dx(0)) * dx
    options = {"bcs": bc, "stage_type": stage_type, "solver_parameters": {"snes_type": "ksponly"}}
    stepper = TimeStepper(F, irksome.BackwardEuler(), bar.t, Constant(0.1), u, **options)
    run = bar.trained([stepper], initial={u: bar.k * (1 + bar.x) / 3}, outputs={"u": u * dx})
    assert run.model.solve([1.3]).outputs["u"] == pytest.approx(0.65)


def test_irksome_is_bounded_to_the_tested_versions():
    for name in ("setup.cfg", "Makefile"):
        assert f"irksome>={TESTED}.0,<" in (Path(__file__).parents[1] / name).read_text()
    body = stepper_of(Bar(), irksome.RadauIIA(1))
    del body[0].updateb
    with pytest.raises(ValueError, match=f"updateb.*Install Irksome {TESTED}"):
        TimeLoop(body, steps=2)


# Stale models.


@both
def test_a_table_that_is_edited_in_place():
    bar, table = Bar(), [1.0, 2.0, 3.0, 2.0, 1.0]
    body = [(bar.t, table), bar.solver(bar.t * bar.x), (bar.old, bar.u)]
    untrained, reducer = bar.reducer(body), bar.trained(body, tol=1e-3)
    table[3] += 1e-9
    with pytest.raises(RuntimeError, match="stale: the array in entry 0"):
        reducer.solve()
    with pytest.raises(ValueError, match="array in entry 0 of the body, which changed"):
        untrained.train()
    table[3] = 2
    assert reducer.solve().converged


@both
def test_a_steady_solve_that_starts_from_its_own_result():
    bar = Bar()
    u, v, w = bar.u.assign(1), bar.v, TrialFunction(bar.V)
    a = (w * v + bar.k * u**2 * w.dx(0) * v.dx(0)) * dx
    reducer = ROCReducer(LinearVariationalProblem(a, bar.x * v * dx, u), bar.parameters)
    reducer.train(8, tol=1e-4, progress=False)
    first = reducer.solve([1.3])
    with pytest.raises(RuntimeError, match="stale: .* finds in the Function 'u'"):
        reducer.solve([1.3])
    assert errornorm(u, reducer.reconstruct(first)) < 1e-14
    u.assign(1)
    assert np.array_equal(reducer.solve([1.3]).coefficients, first.coefficients)


# "R" fields, tensors and views.

MATRIX_FREE = {"mat_type": "matfree", "ksp_type": "gmres", "pc_type": "none", "ksp_rtol": 1e-12}


@both
@whole_basis
@pytest.mark.parametrize("method", ["collocation", "projection"])
def test_a_tank_with_a_controller(method, shared_path):
    """The tank's temperature is solved for, summed, and sets a weight and a Dirichlet value."""
    bar = Bar()
    R = FunctionSpace(bar.V.mesh(), "R", 0)
    w, before = Function(bar.V * R), Function(bar.V * R)
    integral, wall, excess = Function(R), Constant(0.0), Function(bar.V)
    (u, c), (u0, c0), (v, d) = split(w), split(before), TestFunctions(w.function_space())
    F = ((u - u0) / 0.1 - excess) * v + bar.k * u.dx(0) * v.dx(0) + (u - c) * (v - d)
    F += ((c - c0) / 0.1 - integral) * d
    problem = NonlinearVariationalProblem(
        F * dx, w, DirichletBC(w.function_space().sub(0), wall, 1)
    )
    tank = w.sub(1)
    body = [
        NonlinearVariationalSolver(problem, solver_parameters=MATRIX_FREE),
        (integral, integral + bar.k * (1 - tank) / 4),
        (wall, tank**2 + integral),
        (excess, tank * w.sub(0) - integral),
        (before.sub(0), w.sub(0)),
        (before.sub(1), tank),
    ]
    setting = {"initial": {before.sub(1): bar.k}, "outputs": {"wall": wall * u * dx}}
    reducer = bar.trained(body, method=method, **setting)
    check_gradients(reducer.model, np.array([1.3]), 1e-4)
    reducer.save(shared_path / "tank.h5")
    loaded = bar.reducer(body, **setting)
    loaded.load(shared_path / "tank.h5")
    before.sub(1).assign(1.3)
    assert bar.errors(loaded, [w, integral, excess], passes_of(body)).max() < 1e-6
    expected = float(wall), float(integral)
    reducer.solve([0.5])
    reducer.solve([1.3])
    assert (float(wall), float(integral)) == pytest.approx(expected, rel=1e-6)


@whole_basis
def test_a_circuit_with_a_solver_of_its_own():
    bar = Bar()
    R = FunctionSpace(bar.V.mesh(), "R", 0)
    current, last, heat = Function(R), Function(R), Constant(0.0)
    G = ((current - last) / 0.1 + (1 + bar.u) * current - 5) * TestFunction(R) * dx
    circuit = NonlinearVariationalSolver(
        NonlinearVariationalProblem(G, current), solver_parameters=MATRIX_FREE
    )
    solver = bar.solver(heat * bar.x)
    reducer = bar.trained(
        [circuit, (heat, sin(current)), solver, (last, current), (bar.old, bar.u)]
    )

    def one_pass():
        circuit.solve()
        heat.assign(np.sin(float(current)))
        passes_of([solver, (last, current), (bar.old, bar.u)])()

    assert bar.errors(reducer, [bar.u, current, last], one_pass).max() < 1e-6


@both
@whole_basis
@pytest.mark.parametrize("space, shape", [(TensorFunctionSpace, (2, 2)), (VectorFunctionSpace, 2)])
def test_every_component_is_tested(space, shape):
    """Rotation makes the Jacobian indefinite, so the test functions come from adjoint solves."""
    bar = Bar(4, space, **{"dim" if shape == 2 else "shape": shape})
    load = Constant(np.arange(1.0, 1 + np.prod(shape)).reshape(shape))
    turned = dot(as_matrix([[0, 300], [-300, 0]]), bar.u)
    body = [bar.solver(load * bar.x**2 + turned), (bar.old, bar.u + load / 100)]
    reducer = bar.trained(body, method="projection")
    assert reducer._work.state.samplings[-1].test_space.name == "ADJOINT_L2"
    assert bar.errors(reducer, [bar.u, bar.old], passes_of(body)).max() < 1e-6


@whole_basis
def test_solvers_that_read_their_unknown_through_a_view_or_a_whole():
    bar = Bar(4)
    w, old = Function(bar.V * bar.V), Function(bar.V * bar.V)
    (a, b), (a0, b0), (r, s) = w.subfunctions, split(old), TestFunctions(w.function_space())
    q, (p, _) = TestFunction(a.function_space()), split(w)
    first = ((a - a0) / 0.1 * q + bar.k * a.dx(0) * q.dx(0) + (p**3 - bar.x) * q) * dx
    second = ((p - a0 - b * b0) * r + (w[1] - b0 - a**2 - 1) * s) * dx
    mass = inner(TrialFunction(w.function_space()), TestFunction(w.function_space())) * dx
    body = [
        NonlinearVariationalSolver(
            NonlinearVariationalProblem(first, a), solver_parameters={"snes_rtol": 1e-12}
        ),
        (old.sub(0), a),
        NonlinearVariationalSolver(
            NonlinearVariationalProblem(second, w, J=mass),
            solver_parameters={"snes_type": "ksponly"},
        ),
        (old, w / 2),
    ]
    assert bar.errors(bar.trained(body), [a, b], passes_of(body)).max() < 1e-6


# The user's solver.


@whole_basis
@pytest.mark.parametrize("guess, options", [(1, {}), (0, {"snes_atol": 1e-10})])
def test_a_first_solve_that_has_nothing_to_find(guess, options):
    bar = Bar()
    bar.u.interpolate(guess * cos(bar.x))
    solver = bar.solver((bar.t + 1e-12 * (1 - guess)) * bar.x, solver_parameters=options)
    body = [solver, (bar.old, bar.u), (bar.t, bar.t + 1)]
    assert bar.errors(bar.trained(body), [bar.old], passes_of(body)) < 1e-6


@whole_basis
def test_clocks_round_as_in_python():
    bar, dt, gate = Bar(), Constant(0.1), Constant(0.0)
    n = bar.t
    body = [
        (n, n + 1),
        (gate, conditional(n * dt - 0.5 > 0, 5, (-1) ** n)),
        bar.solver(gate * bar.x),
    ]
    body.append((bar.old, bar.u + (-1) ** n * bar.k * bar.old / 9))
    reducer = bar.trained(body, steps=7, outputs={"u": bar.u * dx})
    check_gradients(reducer.model, np.array([1.3]), 1e-5)
    assert bar.errors(reducer, [bar.u], passes_of(body), 7) < 1e-6


@whole_basis
@pytest.mark.parametrize("is_loop", [False, True])
@pytest.mark.parametrize(
    "lag",
    [
        {"snes_lag_jacobian": -2},
        {"snes_lag_preconditioner": -2},
        {"snes_lag_jacobian": 1000, "snes_lag_jacobian_persists": True},
    ],
)
def test_a_lagged_jacobian_does_not_outlive_its_parameters(lag, is_loop):
    bar = Bar()
    solver = bar.solver(bar.x, solver_parameters={"snes_type": "ksponly"} | lag)
    body = [solver, (bar.old, bar.u)]
    reducer = bar.reducer(body) if is_loop else ROCReducer(solver, bar.parameters)
    reducer.train(8, tol=1e-7, progress=False)
    assert not reducer.failed_parameters
    ours = reducer.reconstruct(reducer.model.solve([1.3]), int(is_loop), bar.u)
    bar.k.assign(1.3)
    solver.solve()
    found = values(bar.u)[0]
    bar.solver(bar.x).solve()
    assert found == pytest.approx(values(bar.u)[0]) and errornorm(bar.u, ours) < 1e-7


def test_powers_within_powers():
    bar = Bar()
    u, v = bar.u, bar.v
    law = (2 + u**2) ** (u**3) + ((1 + u**2) ** (bar.k**2)) ** 3 / 100 + max_value(u, 2) ** 2
    solver = NonlinearVariationalSolver(
        NonlinearVariationalProblem((u.dx(0) * v.dx(0) + (9 * u + law) * v) * dx(degree=2), u)
    )
    reducer = ROCReducer(solver, bar.parameters)
    reducer.train([[1.3]], max_size=1, progress=False)
    found = values(reducer.reconstruct(reducer.model.solve([1.3])))[0]
    bar.k.assign(1.3)
    solver.solve()
    assert found == pytest.approx(values(u)[0])


@whole_basis
@pytest.mark.parametrize("stage_type", ["deriv", "value", "dirk"])
@pytest.mark.slow(but=["deriv"])
def test_a_stepper_whose_time_and_step_are_in_the_real_space(stage_type):
    bar = Bar()
    u, v, make = bar.u, bar.v, irksome.MeshConstant(bar.V.mesh()).Constant
    t, dt = make(0.2), make(0.1)
    F = (Dt(u) * v + bar.k * inner(grad(u), grad(v)) / 10 - cos(3 * t + bar.x) * v) * dx(degree=2)
    bc = DirichletBC(bar.V, t - 0.2, 1)
    stepper = TimeStepper(F, irksome.Alexander(), t, dt, u, bcs=bc, stage_type=stage_type)
    with pytest.raises(ValueError, match="reads the time.*never assigned"):
        TimeLoop([stepper], steps=5)
    reducer = bar.trained([stepper, (t, t + dt)])
    ours = reducer.reconstruct(reducer.model.solve([1.3]))
    bar.k.assign(1.3)
    for _ in range(5):
        stepper.advance()
        t.assign(t + dt)
    assert values(ours)[0] == pytest.approx(values(u)[0], abs=1e-6)
