"""The course of training: its options, its stops, and what it leaves alone."""

import signal

import numpy as np
import pytest
from firedrake import *
from firedrake.adjoint import continue_annotation, get_working_tape, pause_annotation
from forms import assembled_load, restricted_with_inexact_jacobian
from helpers import choices, model_errors, random_points, relative_errors, values
from scripts import Script, bratu, diffusion, unknown

from firedrake_roc import Parameter, ROCReducer, ROCWarning

everywhere = pytest.mark.parallel([1, 2, 3])


def linear(constant_jacobian=False):
    """A family of rank 2, whose solution is zero where a and g are."""
    V, u, v = unknown(UnitSquareMesh(6, 6))
    k, a, g = Constant(1.0), Constant(1.0), Constant(1.0)
    lhs, rhs, bcs = (
        k * inner(grad(TrialFunction(V)), grad(v)) * dx,
        a * v * dx,
        [DirichletBC(V, g, 1)],
    )
    ranges = {"k": Parameter(k, 1, 3), "a": Parameter(a, 0, 1), "g": Parameter(g, 0, 1)}
    problem = LinearVariationalProblem(lhs, rhs, u, bcs, constant_jacobian=constant_jacobian)
    return Script(action(lhs, u) - rhs, u, bcs, ranges), ROCReducer(problem, ranges)


@everywhere
def test_solve_replaces_the_solver(capsys):
    script = diffusion(8)
    reducer = script.reducer()
    model = reducer.train(tol=1e-4)
    # The lines that are left out here come only after a silence, or with a change of method.
    lines = capsys.readouterr().out.splitlines()
    lines = [line for line in lines if line[:4].strip() and "goes on by" not in line]
    if COMM_WORLD.rank == 0:
        solves = model.size + sum("held out" in line for line in lines)
        assert len(lines) == solves + 3 == model.size + 9
        assert lines[-1].endswith(f"truth solves. It made {solves}.")
    else:
        assert not lines
    assert reducer.model is model and "below tol" in reducer.stop_reason

    (truth,) = script.truths([[2.2, 1.3]])
    solution = reducer.solve()
    assert relative_errors([script.u], [truth]).max() <= 2 * solution.error_estimate < 2e-4
    reducer.solve({"a": 1, "g": 0.7})
    assert float(script.parameters["g"].coefficient) == 0.7
    exact = script.u.copy(deepcopy=True)
    for bc in script.bcs:
        bc.apply(exact)
    assert relative_errors([script.u], [exact]).max() < 1e-15


def test_training_again_extends_the_basis():
    script = diffusion(8)
    once, twice = script.reducer(), script.reducer()
    whole = once.train(64, max_size=9, method="collocation", progress=False)
    small = twice.train(64, max_size=5, method="collocation", progress=False)
    early = small.solve([1, 1])
    assert twice.train(max_size=9, progress=False).size == 9
    assert np.array_equal(choices(once), choices(twice))
    assert whole.truncate(5).num_points == small.num_points == 9
    assert whole.truncate(5).solve([1, 1]).coefficients == pytest.approx(
        early.coefficients, abs=1e-7
    )
    assert values(twice.reconstruct(early))[0].max() == pytest.approx(1.25)

    other = script.reducer()
    other.train(64, max_size=9, seed=1, progress=False)
    assert not np.array_equal(choices(other)[0], choices(once)[0])
    with pytest.raises(ValueError, match="another basis"):
        other.reconstruct(early)


def test_history_records_true_errors():
    script = diffusion(8)
    reducer = script.reducer()
    model = reducer.train(64, max_size=6, method="collocation", progress=False)
    step, truths = reducer.history[-1], script.truths(choices(reducer))
    before = reducer.reconstruct(model.truncate(5).solve(step.parameter))
    error = relative_errors([*truths[:-1], before], truths).max()
    assert step.error == pytest.approx(error, rel=1e-3)
    assert step.projection_error < step.error and 0 < step.truth_time < step.total_time
    assert [s.points.shape for s in reducer.history] == [(1, 2)] + [(2, 2)] * 5


@everywhere
@pytest.mark.parametrize("constant_jacobian", [False, True])
def test_low_rank_family_with_a_zero_snapshot(constant_jacobian):
    script, reducer = linear(constant_jacobian)
    training = [[1, 0, 0], [2, 0, 0], [3, 0, 0], [1, 1, 0], [3, 0, 1], [2, 1, 1], [3, 0.5, 0.2]]
    with pytest.warns(ROCWarning, match="stopped early.*low rank"):
        model = reducer.train(training, max_size=6, seed=1, progress=False)
    assert model.size == 2
    unseen = random_points(script.parameters, 4)
    assert model_errors(reducer, unseen, script.truths(unseen)).max() < 1e-12
    assert model.solve([2, 0, 0]).coefficients == pytest.approx(0, abs=1e-12)


def test_low_rank_family_meets_tol_quietly():
    _, reducer = linear()
    assert reducer.train(tol=1e-9, progress=False).size == 2


def test_fewer_rows_than_points(tmp_path):
    script = bratu(3, n=4)
    reducer = script.reducer()
    model = reducer.train(tol=1e-10, progress=False)
    assert model.num_points <= 5 and reducer.validate(3)[-1] < 1e-10
    reducer.save(tmp_path / "tiny.h5")
    assert script.reducer().load(tmp_path / "tiny.h5").num_points == model.num_points


def test_all_solutions_zero():
    with pytest.raises(ValueError, match="zero at every training parameter"):
        linear()[1].train([[1, 0, 0], [2, 0, 0]], progress=False)


def test_noise_floor_of_a_loose_solver():
    reducer = diffusion(8).reducer(
        solver_parameters={
            "snes_rtol": 1e-3,
            "ksp_type": "gmres",
            "pc_type": "jacobi",
            "ksp_rtol": 1e-2,
        }
    )
    with pytest.warns(ROCWarning, match="did not reach tol.*noise floor.*snes_rtol"):
        assert reducer.train(tol=1e-12, progress=False).size < 30


@everywhere
def test_missing_tol_warns():
    with pytest.warns(ROCWarning, match="did not reach tol=1e-08.*max_size"):
        diffusion(8).reducer().train(32, tol=1e-8, max_size=3, progress=False)


def test_a_coarse_training_set_does_not_pass_for_tol():
    with pytest.warns(ROCWarning, match="did not reach tol.*more training parameters"):
        diffusion(8).reducer().train(6, tol=1e-6, progress=False)


@everywhere
@pytest.mark.parametrize("strict", [False, True])
@pytest.mark.slow(but=["nprocs=1", "nprocs=2"])
def test_bratu_past_its_fold(strict):
    script = bratu(4.5)
    script.options["solver_parameters"]["snes_error_if_not_converged"] = strict
    reducer = script.reducer()
    with pytest.warns(ROCWarning, match="failed to converge.*skipped"):
        model = reducer.train(np.linspace(0.1, 4.5, 45), tol=1e-5, progress=False)
    failed = [point["lam"] for point in reducer.failed_parameters]
    assert 0 < len(failed) < 6 and min(failed) > 3.5138 > choices(reducer).max() > 3.3
    unseen = np.array([[0.55], [2.05], [3.25]])
    assert model_errors(reducer, unseen, script.truths(unseen)).max() < 1e-5
    with pytest.warns(ROCWarning, match="outside the trained range"):
        beyond = model.solve([4.0, 4.4])
    assert not (beyond.error_estimate < 1e-3).any()


def test_no_truth_solve_converges():
    with pytest.raises(ConvergenceError, match="failed at all 3 training parameters"):
        bratu(9).reducer().train([5, 6, 7], progress=False)


def test_continuation_reaches_what_a_cold_start_cannot():
    script = bratu(3.5)
    reducer = script.reducer(solver_parameters={"snes_max_it": 3, "snes_rtol": 1e-6})
    assert reducer.train([0.05, 3.3], max_size=2, progress=False).size == 2
    script.options["solver_parameters"] = {"snes_max_it": 3, "snes_rtol": 1e-6}
    with pytest.raises(ConvergenceError):
        script.truths([[3.3]])


def test_nan_in_a_sweep_does_not_corrupt_the_choice():
    """A start from a distant snapshot puts u outside the domain of the logarithm."""
    V, u, v = unknown(UnitIntervalMesh(24))
    left, right = Constant(1.0), Constant(1.0)
    F = (u.dx(0) * v.dx(0) + ln(u - min_value(left, right) + 1) * v) * dx(degree=2)
    ranges = {"left": Parameter(left, 10, 30), "right": Parameter(right, 10, 30)}
    script = Script(F, u.assign(30), [DirichletBC(V, left, 1), DirichletBC(V, right, 2)], ranges)
    reducer = script.reducer()
    reducer.train([[10, 12], [12, 10]], max_size=2, method="collocation", progress=False)
    reducer.train(100, max_size=2, progress=False)
    assert not reducer._work.state.sweep.finite.all()
    reducer.train(tol=1e-4, progress=False)
    unseen = random_points(ranges, 10)
    assert model_errors(reducer, unseen, script.truths(unseen)).max() < 1e-4


@pytest.mark.slow
def test_error_far_above_the_projection_warns():
    mesh = RectangleMesh(24, 2, 12.0, 1.0)
    V = VectorFunctionSpace(mesh, "CG", 2)
    u, load, lam = Function(V), Constant(0.0), Constant(1.0)
    G = Identity(2) + grad(u)
    strain = (G.T * G - Identity(2)) / 2
    energy = (inner(strain, strain) + lam / 2 * tr(strain) ** 2 + load * u[1]) * dx(degree=4)
    ranges = {"load": Parameter(load, 1e-5, 4e-4), "lam": Parameter(lam, 1, 10)}
    script = Script(derivative(energy, u), u, [DirichletBC(V, 0, 1)], ranges)
    reducer = script.reducer()
    with pytest.warns(ROCWarning, match="times the projection error"):
        model = reducer.train(100, max_size=10, method="collocation", progress=False)
    unseen = random_points(ranges, 20)
    errors = model_errors(reducer, unseen, script.truths(unseen))[:, 0]
    ratios = model.solve(unseen).error_estimate / errors
    assert (ratios >= 1).mean() >= 0.95 and np.isfinite(ratios).all()


def counting(script, action, after):
    """Return a solver that calls `action` once, in its given residual evaluation."""
    calls = []

    def callback(_):
        calls.append(None)
        if len(calls) == after:
            action()

    return NonlinearVariationalSolver(script.problem(), pre_function_callback=callback)


@everywhere
def test_ctrl_c_on_one_rank_keeps_the_model():
    script = diffusion(8)

    def interrupt():
        if COMM_WORLD.rank == COMM_WORLD.size - 1:
            signal.raise_signal(signal.SIGINT)

    before = signal.signal(signal.SIGINT, signal.default_int_handler)
    solver = counting(script, interrupt, 25)
    reducer = ROCReducer(solver, script.parameters, outputs={"mean": script.u * dx})
    with pytest.raises(KeyboardInterrupt):
        reducer.train(64, max_size=12, method="collocation", progress=False)
    assert signal.signal(signal.SIGINT, before) is signal.default_int_handler
    assert 2 <= reducer.model.size < 12 and not values(script.u)[0].any()
    assert reducer.solve([1, 1]).outputs["mean"] == pytest.approx(assemble(script.u * dx), rel=1e-4)
    assert reducer.train(max_size=12, progress=False).size == 12


@pytest.mark.parallel([1, 2])
def test_exception_in_a_truth_solve_keeps_the_model():
    script = diffusion(8)
    reducer = ROCReducer(counting(script, lambda: 1 / 0, 25), script.parameters)
    with pytest.raises(ZeroDivisionError):
        reducer.train(64, max_size=8, progress=False)
    assert 2 <= reducer.model.size < 8 and not values(script.u)[0].any()
    reducer.train(max_size=8, progress=False)
    clean = script.reducer()
    clean.train(64, max_size=8, progress=False)
    assert np.array_equal(choices(reducer), choices(clean))


@everywhere
def test_training_leaves_the_users_objects_alone():
    script = diffusion(8)
    script.u.assign(0.25)
    script.assign([0.3, 0.4])
    options = {"snes_rtol": 1e-9, "ksp_type": "gmres", "pc_type": "jacobi", "ksp_rtol": 1e-8}
    solver = NonlinearVariationalSolver(script.problem(), solver_parameters=options)
    settings = solver.snes.getTolerances(), solver.snes.ksp.getTolerances(), dict(solver.parameters)
    continue_annotation()
    try:
        reducer = ROCReducer(solver, script.parameters, outputs={"e": script.u**2 * dx})
        reducer.train(32, max_size=4, progress=False)
        reducer.validate(2)
        assert get_working_tape().get_blocks() == []
    finally:
        pause_annotation()
    assert (values(script.u)[0] == 0.25).all()
    assert [float(p.coefficient) for p in script.parameters.values()] == [0.3, 0.4]
    assert settings == (
        solver.snes.getTolerances(),
        solver.snes.ksp.getTolerances(),
        solver.parameters,
    )
    assert solver.snes.getLinearSolveIterations() > 5, "the user's own solver was not used"


@pytest.mark.parallel([1, 3])
@pytest.mark.parametrize("make", [restricted_with_inexact_jacobian, assembled_load])
@pytest.mark.slow
def test_other_ways_to_pose_a_problem(make):
    script = make()
    reducer, unseen = script.reducer(), random_points(script.parameters, 4)
    reducer.train(64, tol=1e-4, progress=False)
    assert model_errors(reducer, unseen, script.truths(unseen)).max() < 1e-4


def test_dirichlet_values_that_are_not_affine():
    V, u, v = unknown(UnitSquareMesh(12, 12))
    x, centre = SpatialCoordinate(V.mesh())[0], Constant(0.5)
    bcs = [DirichletBC(V, exp(-10 * (x - centre) ** 2), 3), DirichletBC(V, 0, 4)]
    ranges = {"centre": Parameter(centre, 0.2, 0.8)}
    script = Script((inner(grad(u), grad(v)) + u**3 * v) * dx, u, bcs, ranges)
    reducer, unseen = script.reducer(), random_points(ranges, 6)
    reducer.train(tol=1e-5, progress=False)
    assert model_errors(reducer, unseen, script.truths(unseen)).max() < 1e-5


@pytest.mark.parallel([2, 3])
def test_ensemble_members_train_apart():
    ensemble = Ensemble(COMM_WORLD, 1)
    script = diffusion(5 + ensemble.ensemble_comm.rank, ensemble.comm)
    reducer, unseen = script.reducer(), random_points(script.parameters, 2)
    reducer.train(64, tol=10.0 ** -(2 + ensemble.ensemble_comm.rank), progress=False)
    assert model_errors(reducer, unseen, script.truths(unseen)).max() < 1e-2
