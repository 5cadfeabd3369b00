"""A function's model, with a whole basis, equals what the function does under plain Firedrake."""

import irksome
import numpy as np
import pytest
from firedrake import *
from functions import STEPS, Rod, check_exact, field_errors, plain_run
from helpers import check_gradients, random_points, values

from firedrake_roc import Parameter, PointValue, ROCReducer, TimeLoop

pytestmark = pytest.mark.filterwarnings("ignore:Training")
TIGHT = {"snes_rtol": 1e-12}


def plain(rod):
    return rod.looping(lambda _: rod.step())


def python_numbers(rod):
    def body(n):
        rod.t.assign(0.1 * (n + 1) ** 1.2)
        rod.f.assign(np.cos(n) * rod.old + 0.3 * n)
        bc = DirichletBC(rod.V, 0.2 * n, 2)
        solve(rod.residual(rod.u, rod.old) == 0, rod.u, [rod.bc, bc], solver_parameters=TIGHT)
        rod.old.assign(rod.u)

    return rod.looping(body)


def switches(rod):
    power = Constant(1.0)

    def simulate():
        rod.start()
        power.assign(1)
        rod.dt.assign(0.1)
        yield
        for n in range(STEPS):
            if n == STEPS - 1:
                rod.dt.assign(0.03)
            heaters = tuple(Constant(j + 1) for j in range(3))
            rod.f.assign(
                power * sum(heaters) * Function(FunctionSpace(rod.V.mesh(), "R", 0), val=0.5)
            )
            if n in (1, 4):
                power.assign(n - 1)
            rod.step()
            yield

    return simulate


def in_place(rod):
    def body(_):
        rod.step()
        rod.old *= rod.a
        rod.old += rod.dt * rod.u
        rod.old -= 0.1
        rod.old /= 1 + rod.k
        rod.f.zero()

    return rod.looping(body)


def made_anew(rod):
    def simulate():
        rod.start()
        now = before = rod.old.copy(deepcopy=True)
        yield
        for n in range(STEPS + 2):
            rod.t.assign(Constant(0.1 * n) + Constant(0.1))
            new = Function(rod.V)
            rod.solver_for(new, Constant(1.5) * now - 0.5 * before).solve()
            before, now = now, Function(new)
            rod.u.assign(now)
            yield

    return simulate


def interpolations(rod):
    strain = Function(FunctionSpace(rod.V.mesh(), "DG", 0))

    def body(_):
        rod.step()
        strain.interpolate(max_value(rod.u.dx(0), -rod.a))
        rod.old.interpolate(rod.old * exp(-rod.t * rod.old))
        rod.f.project(strain**2 + rod.f / 2, solver_parameters={"ksp_rtol": 1e-14})
        DirichletBC(rod.V, rod.k * rod.t, 2).apply(rod.old)

    return rod.looping(body)


def assembled(rod):
    M, last = rod.trial * rod.v * dx, Cofunction(rod.V.dual())
    fixed, linear = assemble(rod.x * rod.v * dx), LinearSolver(assemble(M, bcs=rod.bc))

    def simulate():
        rod.start()
        last.zero()
        yield
        for n in range(STEPS):
            rod.t.assign(rod.t + rod.dt)
            now = assemble(-rod.k * sin(rod.old) * rod.v * dx)
            load = assemble(rod.old * rod.v * dx, bcs=rod.bc)
            load.assign(load + 0.15 * now - 0.05 * last + (0.1 * n + 0.1) * fixed)
            rod.old.zero()  # after it was read
            linear.solve(rod.u, load)
            rod.old.assign(rod.u)
            last.assign(now)
            yield

    return simulate


def matrix_in_each_pass(rod):
    def body(_):
        A = assemble(
            ((1 + rod.u**2) * rod.trial * rod.v + rod.k * rod.trial.dx(0) * rod.v.dx(0)) * dx
        )
        solve(A, rod.u, assemble((rod.old + rod.a) * rod.v * dx))
        rod.old.assign(rod.u)

    return rod.looping(body)


def steady_start(rod):
    def simulate():
        rod.start()
        rod.f.interpolate(exp(rod.a * rod.x))
        solve(rod.residual(rod.old, rod.old) == 0, rod.old, rod.bc, solver_parameters=TIGHT)
        for _ in range(3):
            rod.t.assign(rod.t + rod.dt)
            rod.solver_for(rod.u, rod.old.copy(deepcopy=True)).solve()
            rod.old.assign(rod.u)
        yield
        for n in range(STEPS):
            rod.step()
            if n < 2:
                rod.step()
            yield

    return simulate


def steady_chain(rod):
    def simulate():
        rod.start()
        rod.solver.solve()
        rod.f.interpolate(rod.u**2)
        solve(rod.residual(rod.old, rod.u) == 0, rod.old, solver_parameters=TIGHT)

    return simulate


KINDS = [
    plain, python_numbers, switches, in_place, made_anew, interpolations, assembled,
    matrix_in_each_pass, steady_start, steady_chain,
]  # fmt: skip


@pytest.mark.parallel([1, 2])
@pytest.mark.parametrize("kind", KINDS)
@pytest.mark.slow(but=["nprocs=1-made_anew", "steady_chain"])
def test_each_kind_of_line(kind):
    rod = Rod()
    check_exact(rod, kind(rod), [rod.u, rod.old, rod.f], outputs={"mean": rod.u * rod.t * dx})


@pytest.mark.parametrize("kind", [interpolations, steady_start, steady_chain])
@pytest.mark.slow
def test_by_collocation(kind):
    rod = Rod()
    check_exact(rod, kind(rod), method="collocation")


@pytest.mark.slow
def test_new_kinds_of_entry_in_a_time_loop():
    rod = Rod()
    V, u, old, f, v = rod.V, rod.u, rod.old, rod.f, rod.v
    load, end = Cofunction(V.dual()), DirichletBC(V, rod.k * rod.t, 2)
    linear = LinearSolver(assemble((rod.trial * v + rod.trial.dx(0) * v.dx(0)) * dx, bcs=rod.bc))
    projector = Projector(sin(f + rod.a * u), f, solver_parameters={"ksp_rtol": 1e-14})
    L, decayed = (old + f * rod.k) * v * dx, u * exp(-rod.a * old)

    def simulate():
        for item in (u, f, rod.t):
            item.zero()
        old.interpolate(rod.a * rod.x)
        yield
        for _ in range(STEPS):
            rod.t.assign(rod.t + rod.dt)
            assemble(L, tensor=load)
            load.assign(rod.a * load)
            projector.project()
            linear.solve(u, load)
            old.interpolate(decayed)
            end.apply(old)
            yield

    body = [(rod.t, rod.t + rod.dt), (load, L), (load, rod.a * load), projector, (linear, u, load)]
    body += [(old, interpolate(decayed, V)), (old, end)]
    reducer = rod.reducer(TimeLoop(body, steps=STEPS, initial={old: rod.a * rod.x}))
    solution = reducer.train(16, max_size=20, progress=False).solve([1.3, 0.45])
    truth, _ = plain_run(simulate, rod.parameters, [1.3, 0.45], [u, old, f])
    assert field_errors(reducer, solution, [u, old, f], truth).max() < 1e-7


def test_solve_leaves_a_clock_that_nothing_reads_and_says_nothing_of_a_conditions_own_data():
    rod = Rod()
    bc = DirichletBC(rod.V, rod.a, 1)

    def body(_):
        rod.t.assign(rod.t + rod.dt)
        solve(rod.residual(rod.u, rod.old) == 0, rod.u, bc)
        rod.old.assign(rod.u)

    reducer = rod.reducer(rod.looping(body))
    reducer.train(max_size=5, progress=False)
    reducer.solve([1.3, 0.45], steps=2 * STEPS)
    assert float(rod.t) == pytest.approx(0.2 * STEPS)


@pytest.mark.slow
def test_lines_for_printing_cost_nothing_and_can_be_reconstructed():
    rod = Rod()
    slope, seldom = Function(FunctionSpace(rod.V.mesh(), "DG", 0)), Function(rod.V)

    def body(n):
        rod.t.assign(rod.t + rod.dt)
        rod.solver.solve()
        slope.project((rod.u - rod.old).dx(0) * rod.t)
        rod.old.assign(rod.u)
        if n % 4 == 1:
            solve(rod.trial * rod.v * dx == slope * rod.k * rod.v * dx, seldom)
        if norm(rod.u) > 0.7:
            norm(project(rod.u**2, rod.V))

    bare = rod.reducer(plain(rod)).train(16, max_size=20, progress=False).solve([1, 0.5])
    reducer = check_exact(rod, rod.looping(body), [rod.u, slope, seldom])
    assert reducer.model.solve([1, 0.5]).coefficients.shape == bare.coefficients.shape
    theirs = [values(f)[0].copy() for f in (rod.u, rod.old, slope, seldom)] + [float(rod.t)]
    for item in (rod.u, rod.old, slope, seldom, rod.t):
        item.zero()
    reducer.solve()
    ours = [values(f)[0] for f in (rod.u, rod.old, slope, seldom)] + [float(rod.t)]
    assert np.hstack(ours) == pytest.approx(np.hstack(theirs), abs=1e-7)


@pytest.mark.parallel([1, 2])
@pytest.mark.parametrize("kind", [steady_chain, steady_start])
@pytest.mark.slow
def test_outputs_gradients_files_and_exports(kind, shared_path, monkeypatch):
    rod, mu = Rod(24), np.array([1.3, 0.45])
    outputs = {"cube": rod.old**3 * dx, "probe": PointValue(rod.f * rod.u, [0.4])}
    reducer = rod.reducer(simulate := kind(rod), outputs=outputs)
    reducer.train(max_size=4, progress=False, checkpoint=shared_path / "rod.h5")
    resumed = rod.reducer(simulate, outputs=outputs)
    assert resumed.load(shared_path / "rod.h5").solve(mu).outputs["cube"] == pytest.approx(
        reducer.model.solve(mu).outputs["cube"], rel=1e-9
    )
    model = resumed.train(tol=1e-4, progress=False)
    solution = model.solve(mu)
    assert resumed.validate([mu])[-1] <= solution.error_estimate <= 1e-4
    assert np.shape(solution.outputs["cube"]) == (() if kind is steady_chain else (STEPS + 1,))
    for name, expected in plain_run(simulate, rod.parameters, mu, [], outputs)[1].items():
        assert (
            np.abs(solution.outputs[name] - expected).max() <= solution.output_error_estimates[name]
        )
    check_gradients(model, mu, 1e-4)
    model.export(shared_path, name=kind.__name__)
    monkeypatch.syspath_prepend(shared_path)
    exported = __import__(kind.__name__).solve([mu, mu], gradients=True)
    for name, expected in model.solve([mu, mu], gradients=True).gradients.items():
        assert exported.gradients[name] == pytest.approx(expected, rel=1e-6, abs=1e-9)
        assert exported.outputs[name][1] == pytest.approx(solution.outputs[name], rel=1e-9)
    with pytest.raises(ValueError, match="was made for"):
        rod.reducer(plain(rod), outputs=outputs).load(shared_path / "rod.h5")


@pytest.mark.slow
def test_a_shape():
    rod, length = Rod(), Constant(1.0)
    mesh, simulate = rod.V.mesh(), interpolations(rod)
    at_rest = mesh.coordinates.copy(deepcopy=True)
    parameters = rod.parameters | {"length": Parameter(length, 0.8, 1.5)}
    reducer = ROCReducer(simulate, parameters, coordinates=[length * rod.x])
    solution = reducer.train(16, max_size=20, progress=False).solve(mu := [1.3, 0.45, 1.2])
    assert values(mesh.coordinates)[0] == pytest.approx(values(at_rest)[0])
    mesh.coordinates.assign(1.2 * at_rest)
    truth, _ = plain_run(simulate, parameters, mu, [rod.u, rod.f])
    assert field_errors(reducer, solution, [rod.u, rod.f], truth).max() < 1e-6


def history_variable(cells):
    """Return a bar whose damage is kept at the quadrature points."""
    mesh = UnitIntervalMesh(cells)
    V, (x,) = FunctionSpace(mesh, "CG", 1), SpatialCoordinate(mesh)
    Q = FunctionSpace(mesh, FiniteElement("Quadrature", interval, 3, quad_scheme="default"))
    u, v, damage, k, load = Function(V), TestFunction(V), Function(Q), Constant(1.0), Constant(0.0)
    F = (u.dx(0) * v.dx(0) / (1 + damage) - load * (1 + x) * v) * dx(degree=3)

    def simulate():
        damage.zero()
        yield
        for n in range(STEPS):
            load.assign(np.sin(0.4 * n + 0.4))
            solve(F == 0, u, DirichletBC(V, 0, 1))
            damage.interpolate(damage + k * tanh(u.dx(0) ** 2) / 10)
            yield

    return simulate, {"k": Parameter(k, 0.5, 2)}, [damage]


@pytest.mark.parallel([1, 2])
@pytest.mark.slow
def test_a_history_variable_costs_the_same_on_any_mesh(shared_path):
    sampled = []
    for cells in (200, 1600):
        simulate, parameters, functions = history_variable(cells)
        reducer = ROCReducer(simulate, parameters)
        sampled.append(reducer.train(max_size=6, progress=False).num_points)
        reducer.save(shared_path / "bar.h5")
        solution = reducer.load(shared_path / "bar.h5").solve([1.3])
        truth, _ = plain_run(simulate, parameters, [1.3], functions)
        assert (
            field_errors(reducer, solution, functions, truth).max()
            <= solution.error_estimate
            < 0.01
        )
    assert 0 < sampled[1] < min(100, 1.5 * sampled[0])


@pytest.mark.slow
def test_the_estimate_of_a_steady_chain_covers_its_errors():
    mesh = UnitSquareMesh(10, 10)
    V, W = FunctionSpace(mesh, "CG", 1), VectorFunctionSpace(mesh, "CG", 1)
    T, w, kappa, (x, y) = Function(V), Function(W), Function(V), SpatialCoordinate(mesh)
    s, z, a, b = TestFunction(V), TestFunction(W), Constant(0.5), Constant(5.0)

    def simulate():
        kappa.interpolate(exp(a * sin(4 * x + 2 * a * y)))
        F = (kappa * (1 + T**2) * inner(grad(T), grad(s)) - b * s) * dx
        solve(F == 0, T, DirichletBC(V, 0, 1))
        G = (inner(sym(grad(w)), grad(z)) + (div(w) - T) * div(z)) * dx
        solve(G == 0, w, DirichletBC(W, 0, 3))

    parameters = {"a": Parameter(a, -1, 1), "b": Parameter(b, 1, 10)}
    reducer = ROCReducer(simulate, parameters)
    model, points = reducer.train(tol=1e-3, progress=False), random_points(parameters, 20)
    truths = [plain_run(simulate, parameters, mu, [T, w])[0] for mu in points]
    sizes = np.max([[np.abs(field).max() for field in truth] for truth in truths], axis=0)
    ratios = []
    for solution, truth in zip(model.solve(points), truths):
        own = np.array([np.abs(field).max() for field in truth])
        errors = field_errors(reducer, solution, [T, w], truth) * own / sizes
        ratios.append(solution.error_estimate / errors.max())
        assert errors.max() < 1e-3
    assert np.mean(np.array(ratios) >= 1) >= 0.95 and np.median(ratios) < 20


@pytest.mark.slow
def test_a_steppers_last_stages_are_no_part_of_the_start(tmp_path):
    rod = Rod()
    F = (irksome.Dt(rod.u) + rod.k * rod.u**3 - rod.a * rod.x) * rod.v * dx
    stepper = irksome.TimeStepper(F, irksome.RadauIIA(2), rod.t, rod.dt, rod.u)
    first = rod.reducer(simulate := rod.looping(lambda _: stepper.advance()))
    expected = first.train(max_size=4, progress=False).solve([1, 0.5]).coefficients
    first.save(tmp_path / "m.h5")
    plain_run(simulate, rod.parameters, [2, 1], [])
    loaded = rod.reducer(simulate).load(tmp_path / "m.h5")
    assert loaded.solve([1, 0.5]).coefficients == pytest.approx(expected)
