"""Lines that the model leaves out, and what a function's runs must leave as it was."""

import numpy as np
import pytest
from firedrake import *
from functions import STEPS, Rod, check_exact
from helpers import values

from firedrake_roc import Parameter, ROCReducer, ROCWarning

pytestmark = [pytest.mark.filterwarnings("ignore:Training"), pytest.mark.slow(but=["1-its_own"])]
MU = [1.3, 0.45]


def trained(rod, simulate, **options):
    reducer = ROCReducer(simulate, rod.parameters, outputs={"mean": rod.old * dx}, **options)
    reducer.train(8, max_size=20, progress=False)
    return reducer


def flat(function):
    return values(function)[0].copy()


@pytest.mark.parallel([1, 2])
def test_a_line_reads_the_input_of_its_own_pass_in_any_run():
    rod = Rod()
    shown, signal = Function(rod.V), 0.1 + 0.05 * np.sin(np.arange(300))
    simulate = rod.looping(lambda _: (rod.step(), shown.interpolate(rod.x / rod.dt)))
    reducer = trained(rod, simulate, inputs={"dt": Parameter(rod.dt, 0.05, 0.15)})
    x, model = flat(Function(rod.V).interpolate(rod.x)), reducer.model
    first = model.solve(MU, inputs={"dt": signal[:4]})
    later = model.solve(MU, inputs={"dt": signal[4:9]}, start=first)
    batch = model.solve([MU] * 1000, inputs={"dt": signal}, record=[-1])
    for run, step, index in [(first, 2, 1), (later, 1, 4), (later, 5, 8), (batch[7], -1, -1)]:
        assert flat(reducer.reconstruct(run, step, shown)) == pytest.approx(x / signal[index])


@pytest.mark.parametrize("guess", ["its_own", "from_the_start"])
@pytest.mark.parallel([1, 2])
def test_a_nonlinear_solve_finds_the_functions_root(guess):
    rod = Rod()
    root = Function(rod.V).assign(2)
    F = (root**2 - 1 - rod.u**2) * rod.v * dx

    def body(n):
        rod.step()
        if guess == "its_own" or not n:
            root.assign(-2)
        solve(F == 0, root, solver_parameters={"snes_rtol": 1e-12})

    check_exact(rod, rod.looping(body), [root])
    assert (flat(root) < 0).all()


def test_a_sum_over_all_passes_of_fields_that_the_function_makes():
    rod = Rod()
    total = Function(rod.V)

    def simulate():
        rod.start()
        squares = []
        yield
        for _ in range(STEPS):
            rod.step()
            squares.append(Function(rod.V).interpolate(rod.u**2))
            yield
        total.assign(sum(squares) / norm(rod.u))

    reducer = trained(rod, simulate)
    solution = reducer.solve(MU)
    found = flat(total), flat(reducer.reconstruct(solution, function=total))
    list(simulate())
    assert np.array(found) == pytest.approx(np.array([flat(total)] * 2))
    with pytest.warns(ROCWarning, match="does not set the Function"):
        reducer.solve(MU, steps=STEPS - 1)


@pytest.mark.parametrize("line", ["followed", "array", "python"])
def test_what_cannot_be_done_after_the_loop_is_warned_of(line):
    rod = Rod()
    late = Function(rod.V, name="late")

    def simulate():
        yield from rod.looping(lambda _: rod.step())()
        if line == "followed":
            rod.old.assign(2 * rod.old)
        elif line == "array":
            late.dat.data[:] = rod.u.dat.data_ro
        else:
            late.assign(float(rod.k) * rod.u)

    text = "'old' as at the function's last yield" if line == "followed" else "not set .* 'late'"
    reducer = trained(rod, simulate)
    with pytest.warns(ROCWarning, match=text):
        reducer.solve(MU)


def test_a_solve_that_no_model_could_make():
    rod = Rod()
    shown = Function(rod.V, name="shown")
    mass, load = Tensor(rod.trial * rod.v * dx), Tensor(rod.u * rod.v * dx)
    slate = LinearVariationalSolver(LinearVariationalProblem(mass, load, shown))
    reducer = check_exact(rod, rod.looping(lambda _: (rod.step(), slate.solve())))
    with pytest.raises(ValueError, match="Slate.*line .* of test_left_out.py"):
        reducer.reconstruct(reducer.model.solve(MU), function=shown)


def test_methods_take_the_keywords_of_the_tape():
    rod = Rod()

    def body(_):
        rod.t.assign(rod.t + rod.dt, annotate=False)
        rod.solver.solve(annotate=False)
        rod.old.assign(rod.u.copy(deepcopy=True, annotate=False), annotate=False)
        rod.bc.apply(rod.old, annotate=False)

    check_exact(rod, rod.looping(body))


@pytest.mark.parametrize("way", ["float", "values", "array", "integral"])
def test_data_that_python_reads_make_the_model_stale(way):
    rod, unread = Rod(), Constant(1.0)
    number, field = Constant(0.9, name="read"), Function(rod.V, name="read").assign(0.9)
    read = {
        "float": lambda: float(number),
        "values": lambda: number.values()[0],
        "array": lambda: field.dat.data_ro[0],
        "integral": lambda: assemble(field * dx),
    }[way]
    rod.unread = unread
    reducer = trained(rod, rod.looping(lambda _: (rod.step(), rod.old.assign(read() * rod.u))))
    unread.assign(2)
    assert reducer.solve(MU).converged
    number.assign(0.5), field.assign(0.5)
    with pytest.raises(RuntimeError, match="stale: the (Constant|Function) 'read'"):
        reducer.solve(MU)


@pytest.mark.parallel([1, 2])
def test_a_matrix_is_put_back():
    rod = Rod()
    a = (rod.trial * rod.v + rod.k * rod.trial.dx(0) * rod.v.dx(0)) * dx
    A = assemble(a)
    before = A.petscmat.norm()

    def body(_):
        solve(assemble(a, tensor=A), rod.u, assemble(rod.old * rod.v * dx))
        rod.old.assign(rod.u)

    trained(rod, rod.looping(body)).validate(1)
    assert A.petscmat.norm() == before


def test_a_number_that_changes_once_before_the_passes_does_not_end_the_run():
    rod = Rod()

    def function(steps):
        def simulate():
            rod.start()
            for weight in (0.3, 0.8):
                rod.step()
                rod.old.assign(weight * rod.old)
            yield
            for _ in range(steps):
                rod.step()
                rod.old.assign(0.9 * rod.old)
                yield

        return simulate

    found = trained(rod, function(12)).model.solve(MU, steps=15).outputs["mean"]
    rod.k.assign(MU[0]), rod.a.assign(MU[1])
    assert found == pytest.approx([assemble(rod.old * dx) for _ in function(15)()])


def test_a_run_cannot_go_on_with_other_parameters_than_an_output_was_prepared_from():
    rod = Rod()
    scale = Function(rod.V, name="scale")

    def simulate():
        scale.interpolate(exp(rod.k * rod.x))
        yield from rod.looping(lambda _: rod.step())()

    reducer = rod.reducer(simulate, outputs={"scaled": scale * rod.old * dx})
    first = reducer.train(4, max_size=3, progress=False).solve(MU, steps=2)
    with pytest.raises(ValueError, match="parameters differ .* the Function 'scale'"):
        reducer.model.solve([2, 0.45], steps=2, start=first)


@pytest.mark.parallel([1, 2])
@pytest.mark.parametrize("kind", ["smoother", "lagged", "lumped"])
def test_a_solve_that_its_form_does_not_describe_is_right_or_refused(kind):
    rod = Rod()
    shown, diagonal = Function(rod.V, name="shown"), {"ksp_type": "preonly", "pc_type": "jacobi"}
    a = ((1 + rod.u**2) * rod.trial * rod.v + rod.trial.dx(0) * rod.v.dx(0)) * dx
    problem = LinearVariationalProblem(
        a, rod.u * rod.v * dx, shown, constant_jacobian=kind == "lagged"
    )
    solver = LinearVariationalSolver(
        problem, solver_parameters=diagonal if kind == "smoother" else None
    )
    if kind == "lumped":
        options = diagonal | {"pc_jacobi_type": "rowsum"}

        def body(_):
            rod.step()
            shown.assign(project(rod.u**2, rod.V, solver_parameters=options))

        check_exact(rod, rod.looping(body), [shown])
        return
    reducer = trained(rod, rod.looping(lambda _: (rod.step(), solver.solve())))
    with pytest.raises(NotImplementedError, match="'shown', in line .* its guess or on its solver"):
        reducer.reconstruct(reducer.model.solve(MU), function=shown)


@pytest.mark.parametrize("kind", ["list", "calendar", "regular"])
def test_beyond_the_functions_length_only_lines_that_repeat_are_replayed(kind):
    rod = Rod()
    shown, gains = Function(rod.V, name="shown"), [Constant(k + 1) for k in range(3)]

    def body(n):
        rod.step()
        shown.assign(gains[n % 3 if kind == "list" else 0] * rod.u.copy(deepcopy=True))
        if kind == "calendar" and n % 5 == 0:
            shown.assign(shown / 2)

    reducer = trained(rod, rod.looping(body, 13))
    run = reducer.model.solve(MU, steps=16)
    if kind == "regular":
        found, expected = (flat(reducer.reconstruct(run, function=f)) for f in (shown, rod.u))
        assert found == pytest.approx(expected)
    else:
        with pytest.raises(NotImplementedError, match="'shown' there.* differs from pass to pass"):
            reducer.reconstruct(run, function=shown)


def test_weights_that_settle_after_the_first_pass_do_not_end_the_run():
    rod = Rod()

    def body(n):
        rod.dt.assign(0.1 if n else 0.05)
        rod.step()
        rod.old.assign((0.9 if n else 0.7) * rod.u)

    found = trained(rod, rod.looping(body, 12)).model.solve(MU, steps=15).outputs["mean"]
    rod.k.assign(MU[0]), rod.a.assign(MU[1])
    assert found == pytest.approx([assemble(rod.old * dx) for _ in rod.looping(body, 15)()])
