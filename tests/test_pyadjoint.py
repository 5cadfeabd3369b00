"""reducer.solve on pyadjoint's tape, against Taylor remainders and the tape of the truth solver."""

import numpy as np
import pytest
from firedrake import *
from firedrake.adjoint import *
from helpers import values

from firedrake_roc import Parameter, ReducedModel, ROCReducer, TimeLoop

pytestmark = pytest.mark.filterwarnings("ignore:Training")
STEPS, TIGHT = 5, {"snes_rtol": 1e-12, "snes_stol": 1e-11}


@pytest.fixture(autouse=True)
def tape():
    with set_working_tape() as tape:
        continue_annotation()
        try:
            yield tape
        finally:
            pause_annotation()


class Bar:
    """One parameter is in the operator, and one in a Dirichlet value, neither of them affinely."""

    def __init__(self, cells=12):
        self.mesh = UnitIntervalMesh(cells)
        self.V, self.R = FunctionSpace(self.mesh, "CG", 1), FunctionSpace(self.mesh, "R", 0)
        self.u, self.old, self.f = (Function(self.V, name=name) for name in ("u", "old", "f"))
        self.k, self.a, self.t, self.wall = (
            self.real(1.1),
            self.real(0.6),
            Constant(0),
            self.real(0),
        )
        (self.x,), self.v = SpatialCoordinate(self.mesh), TestFunction(self.V)
        self.parameters = {"k": Parameter(self.k, 0.5, 2), "a": Parameter(self.a, 0.2, 1)}
        self.outputs = {"heat": self.k * self.u**2 * dx}
        self.f.interpolate(1 + self.x)

    def real(self, value):
        return Function(self.R, val=value)

    def solver(self, rate=0, wall=None):
        u, v = self.u, self.v
        F = exp(self.k * self.x) * inner(grad(u), grad(v)) / 5 + (rate + u**3 - self.f) * v
        bc = DirichletBC(self.V, sin(self.a + self.x) if wall is None else wall, 1)
        problem = NonlinearVariationalProblem(F * dx(degree=3), u, bc)
        return NonlinearVariationalSolver(problem, solver_parameters=TIGHT)

    def loop(self, kind):
        solver, start = self.solver(5 * (self.u - self.old), self.wall), self.a * self.x
        self.slope = Function(FunctionSpace(self.mesh, "DG", 0))

        def simulate():
            self.t.assign(0)
            self.old.interpolate(start)
            yield
            for _ in range(STEPS):
                self.t.assign(self.t + 0.2)
                self.wall.assign(self.a * self.t**2)
                solver.solve()
                self.old.assign(self.u)
                self.slope.interpolate(self.k * self.u.dx(0))
                yield

        clocks = [(self.t, self.t + 0.2), (self.wall, self.a * self.t**2)]
        body, initial = [*clocks, solver, (self.old, self.u)], {self.old: start}
        return simulate if kind == "function" else TimeLoop(body, steps=STEPS, initial=initial)

    def trained(self, problem, size=3, **more):
        """So rough by default that a derivative which is right only for the truth fails."""
        reducer = ROCReducer(problem, self.parameters, outputs=self.outputs, **more)
        reducer.train(16, max_size=size, progress=False)
        return reducer

    def reduced(self, J):
        return ReducedFunctional(J, [Control(self.k), Control(self.a)])

    def rate(self, J):
        functional, here = self.reduced(J), [self.real(1.3), self.real(0.5)]
        assert functional([self.real(1.1), self.real(0.6)]) == pytest.approx(J, rel=1e-9)
        return taylor_test(functional, here, [self.real(0.2), self.real(-0.1)])


@pytest.mark.parallel([1, 2])
@pytest.mark.parametrize("kind", ["steady", "list", "function"])
@pytest.mark.slow(but=["steady", "list"])
def test_taylor_remainders_are_of_second_order(kind, tape):
    bar = Bar()
    problem = bar.solver() if kind == "steady" else bar.loop(kind)
    blocks = len(tape.get_blocks())
    reducer = bar.trained(problem)
    assert len(tape.get_blocks()) == blocks
    solution = reducer.solve()
    last, left = bar.u if kind == "steady" else bar.old, values(bar.u)[0].copy()
    assert bar.rate(assemble(last**2 * ds + bar.a * last**2 * dx)) > 1.9
    heat = solution.outputs["heat"]
    assert bar.rate(heat if kind == "steady" else (heat**2).sum()) > 1.9
    if kind == "function":
        assert bar.rate(assemble(bar.wall * bar.slope**2 * dx)) > 1.9
    assert (values(bar.u)[0] == left).all() and float(bar.k) == 1.1
    with stop_annotating():
        reducer.solve()
    assert (values(bar.u)[0] == left).all()


@pytest.mark.parallel([1, 2])
@pytest.mark.slow
def test_minimize_finds_the_optimum_of_the_truth_solver():
    optima = []
    for is_reduced in (False, True):
        with set_working_tape():
            bar = Bar()
            solver = bar.solver(rate=2 - 2 * bar.a, wall=0.5)
            (bar.trained(solver, 10) if is_reduced else solver).solve()
            J = assemble(100 * (bar.u - 0.5 - 0.5 * bar.x * (2 - bar.x)) ** 2 * dx)
            J += assemble((bar.k - 1) ** 2 * dx)
            found = minimize(bar.reduced(J), bounds=[[0.5, 0.2], [2, 1]], tol=1e-12)
            optima.append([float(each) for each in found])
    assert 0.5 < optima[0][0] < 2 and 0.2 < optima[0][1] < 1
    assert optima[1] == pytest.approx(optima[0], abs=1e-4)


@pytest.mark.parallel([1, 2])
@pytest.mark.slow
def test_a_shape_and_a_mixed_space():
    mesh = UnitSquareMesh(4, 4)
    Z = FunctionSpace(mesh, "CG", 1) * FunctionSpace(mesh, "DG", 0)
    z, (v, q), (x, y) = Function(Z), TestFunctions(Z), SpatialCoordinate(mesh)
    R = FunctionSpace(mesh, "R", 0)
    width, load, (u, p) = Function(R, val=1.2), Function(R, val=1.5), split(z)
    F = (inner(grad(u), grad(v)) - (load - p) * v + (p - u**2) * q) * dx
    problem = NonlinearVariationalProblem(F, z, DirichletBC(Z.sub(0), x * y, (2, 3)))
    parameters = {"width": Parameter(width, 1, 2), "load": Parameter(load, 1, 2)}
    reducer = ROCReducer(problem, parameters, coordinates=as_vector([width * x, y]))
    reducer.train(16, max_size=4, progress=False)
    reducer.solve()
    J = assemble(z.subfunctions[1] * x * dx) + assemble(inner(grad(u), grad(u)) * dx)
    functional = ReducedFunctional(J, [Control(width), Control(load)])
    steps = [Function(R, val=0.1), Function(R, val=0.3)]
    assert taylor_test(functional, [Function(R, val=1.5), Function(R, val=1.2)], steps) > 1.9


@pytest.mark.slow
def test_a_run_in_pieces_and_several_solves():
    bar, J = Bar(), 0
    reducer, solution = bar.trained(bar.loop("list")), None
    for steps in (2, 0, 3):
        solution = reducer.solve(steps=steps, start=solution)
        J += assemble(bar.old**2 * dx) + solution.outputs["heat"][0]
    reducer.solve({"k": bar.k, "a": bar.a})
    assert bar.rate(J * assemble(bar.old * dx)) > 1.9

    control = Control(bar.k)
    bar.k.assign(2 * bar.k - 1)
    reducer.solve(steps=1, start=solution)
    with pytest.raises(NotImplementedError, match="start, which has other parameters"):
        ReducedFunctional(assemble(bar.old * dx), control).derivative()


def test_what_the_model_holds_fixed_is_refused_by_name():
    bar = Bar()
    reducer, scale = bar.trained(bar.solver()), bar.real(1.0)
    bar.f.interpolate(scale * (1 + bar.x))
    reducer.solve()
    J = assemble(bar.u**2 * dx + scale * dx)
    for control in (bar.f, scale):
        with pytest.raises(NotImplementedError, match="the Function 'f' follows from a control"):
            ReducedFunctional(J, Control(control)).derivative()
    with pytest.raises(NotImplementedError, match="the Function 'f'"):
        ReducedFunctional(J, Control(scale))(bar.real(2.0))
    ReducedFunctional(J, Control(scale))(bar.real(1.0))
    functional = ReducedFunctional(J, control := Control(bar.k))
    functional.derivative()
    with pytest.raises(NotImplementedError, match="Hessian"):
        functional.hessian(bar.real(1.0))
    number = AdjFloat(0.7)
    reducer.solve({"k": 1.1, "a": number})
    for each, cause in [(control, "which mu overwrote"), (Control(number), "a value in mu")]:
        with pytest.raises(NotImplementedError, match=cause):
            ReducedFunctional(assemble(bar.u * dx), each).derivative()


def test_a_start_that_follows_from_a_control_is_refused():
    bar = Bar()
    solver = bar.solver(5 * (bar.u - bar.old))
    bar.old.interpolate(bar.a * bar.x)
    bar.u.assign(bar.k * bar.old)  # a guess alone
    bar.trained(TimeLoop([solver, (bar.old, bar.u)], steps=STEPS)).solve()
    J = assemble(bar.old * dx)
    with pytest.raises(NotImplementedError, match="the Function 'old'"):
        ReducedFunctional(J, Control(bar.a)).derivative()
    assert taylor_test(ReducedFunctional(J, Control(bar.k)), bar.real(1.1), bar.real(0.2)) > 1.9


@pytest.mark.slow
def test_the_result_of_another_reduced_solve_and_a_moved_mesh_are_refused():
    bar = Bar()
    bar.trained(bar.solver()).solve()
    w, c, shift = Function(bar.V), Constant(1), bar.real(0.0)
    problem = NonlinearVariationalProblem((w - c * bar.u) * bar.v * dx, w)
    shape = as_vector([c * bar.x])
    second = ROCReducer(problem, {"c": Parameter(c, 1, 2)}, coordinates=shape)
    second.train(4, max_size=1, progress=False)
    bar.mesh.coordinates.interpolate(as_vector([bar.x + shift]))
    second.solve()
    for control, cause in [(bar.k, "the Function 'u'"), (shift, "the mesh")]:
        with pytest.raises(NotImplementedError, match=cause):
            ReducedFunctional(assemble(w * dx), Control(control)).derivative()


@pytest.mark.slow
def test_an_input_that_is_a_function_and_a_tape_that_is_cleared(tape):
    bar, J = Bar(), 0
    body = [bar.solver(5 * (bar.u - bar.old), bar.wall), (bar.old, bar.u)]
    loop = TimeLoop(body, steps=2, initial={bar.old: bar.a * bar.x})
    reducer = bar.trained(loop, inputs={"wall": Parameter(bar.wall, 0, 1)})
    control, first = Control(bar.wall), reducer.solve(inputs={"wall": [0.5]})
    with pytest.raises(NotImplementedError, match="model.adjoint"):
        ReducedFunctional(assemble(bar.u * dx), control).derivative()
    tape.clear_tape()
    solution = first
    for value in (0.2, 0.9):
        solution = reducer.solve(inputs={"wall": [value]}, start=solution)
        J += assemble(bar.wall * bar.u * dx)
    assert bar.rate(J) > 1.9
    # a bears on the first step alone, which is off the tape now.
    assert bar.reduced(J)([bar.real(1.1), bar.real(0.9)]) == pytest.approx(J)


@pytest.mark.parallel([1, 2])
@pytest.mark.parametrize("is_function", [False, True])
@pytest.mark.slow
def test_two_runs_from_the_start_that_the_loop_found(is_function):
    bar = Bar()
    solver = bar.solver(5 * (bar.u - bar.old))
    bar.old.interpolate(bar.real(0.3) * bar.x)
    control = Control(bar.old)

    def simulate():
        yield
        for _ in range(STEPS):
            solver.solve()
            bar.old.assign(bar.u)
            yield

    loop = simulate if is_function else TimeLoop([solver, (bar.old, bar.u)], steps=STEPS)
    reducer = bar.trained(loop)
    reducer.solve(steps=1, start=reducer.solve())
    J = assemble(bar.old**2 * dx)
    reducer.solve(steps=2)
    assert bar.rate(J * (last := assemble(bar.old * dx))) > 1.9
    with pytest.raises(NotImplementedError, match="the Function 'old'"):
        ReducedFunctional(last, control).derivative()


@pytest.mark.parametrize("end", [0.2, 1.0])
@pytest.mark.slow(but=["1"])
def test_a_derivative_at_the_end_of_a_range(end):
    """Beyond either end, the Dirichlet value is not a number."""
    bar = Bar()
    wall = bar.a + ((bar.a - 0.2) * (1 - bar.a)) ** 2.5
    reducer = bar.trained(bar.solver(wall=wall))
    bar.a.assign(end)
    reducer.solve()
    functional = ReducedFunctional(assemble(bar.u**2 * (dx + ds)), Control(bar.a))
    step = 1e-6 * np.sign(0.5 - end)
    slope = (functional(bar.real(end + step)) - functional(bar.real(end))) / step
    assert functional.derivative().dat.data_ro[0] == pytest.approx(slope, rel=1e-4)


@pytest.mark.slow
def test_each_piece_of_a_run_is_replayed_and_swept_once(monkeypatch):
    """The wall follows from a clock, which carries a parameter from piece to piece."""
    bar, J, passes = Bar(), 0, []
    clocks = [(bar.t, bar.t + bar.k / 50), (bar.wall, bar.a * sin(bar.t))]
    body = [*clocks, bar.solver(5 * (bar.u - bar.old), bar.wall), (bar.old, bar.u)]
    reducer, solution = bar.trained(TimeLoop(body, steps=40)), None
    for _ in range(20):
        solution = reducer.solve(steps=2, start=solution)
        J += assemble(bar.old**2 * (dx + ds)) + solution.outputs["heat"][1]
    assert bar.rate(J) > 1.9

    solve = ReducedModel.solve
    monkeypatch.setattr(
        ReducedModel, "solve", lambda *a, **k: passes.append(k["steps"]) or solve(*a, **k)
    )
    functional = bar.reduced(J)
    functional([bar.real(0.9), bar.real(0.7)])
    assert sum(passes) == 40
    functional.derivative()  # with two more runs for each parameter, for the wall
    assert sum(passes) == 5 * 40
