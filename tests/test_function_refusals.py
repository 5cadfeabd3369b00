"""What a function may not do, and what is left of it afterwards: nothing."""

import inspect
import math
import re

import numpy as np
import pytest
import ufl
from firedrake import *
from firedrake.adjoint import continue_annotation, get_working_tape, pause_annotation
from functions import Rod, check_exact
from helpers import values
from pyop2.types.dat import AbstractDat
from pyop2.types.glob import SetFreeDataCarrier

from firedrake_roc import ROCWarning, TimeLoop
from firedrake_roc.operations.calls import METHODS

pytestmark = pytest.mark.filterwarnings("ignore:Training")


def clipped(rod, n):
    if n == 3:
        rod.old.dat.data[:] = rod.old.dat.data_ro.clip(max=0.5)


def clipped_for_some(rod, n):
    if n == 2 and float(rod.k) > 1.5:
        rod.old.dat.data[:] *= 0.9


def data_by_hand(rod, n):
    rod.f.dat.data[:] += 0.1


def number_of_a_parameter(rod, n):
    rod.dt.assign(0.1 * float(rod.k))


def number_of_the_state(rod, n):
    rod.dt.assign(0.1 / (1 + math.exp(norm(rod.u))))


def weight_of_a_parameter(rod, n):
    rod.old *= float(rod.a)


def literal_of_a_parameter(rod, n):
    rod.f.interpolate(float(rod.k) * rod.x + 2)


def branch(rod, n):
    if float(rod.k) > 1.2:
        rod.old *= 0.5


def branch_that_is_caught(rod, n):
    try:
        rod.dt.assign(0.1 * float(rod.k))
    except Exception:
        pass


def caught_divergence(rod, n):
    F = conditional(rod.k > 1.5, rod.old**2 + 1, rod.old - rod.u) * rod.v * dx
    try:
        solve(F == 0, rod.old, solver_parameters={"snes_max_it": 2})
    except ConvergenceError:
        rod.old.assign(rod.u)


def limited(rod, n):
    kernel = "{[i]: 0 <= i < 2}", "f[i, 0] = fmin(f[i, 0], 0.5)"
    par_loop(kernel, dx, {"f": (rod.old, RW)})


def moving_mesh(rod, n):
    rod.V.mesh().coordinates *= 1.01


def sets_a_parameter(rod, n):
    rod.k.assign(1.0)


FAULTS = {
    clipped: "write to the Function 'old' in step 4 that no line explains",
    clipped_for_some: "write to the Function 'old' in step 3 that no line explains",
    data_by_hand: "write to the Function 'f' in step 1",
    number_of_a_parameter: "numbers that differ .* the Constant 'dt' in step 1",
    number_of_the_state: "numbers that differ .* the Constant 'dt' in step 1",
    weight_of_a_parameter: "numbers that differ .* the Function 'old' in step 1",
    literal_of_a_parameter: "other lines.* the Function 'f' in step 1",
    branch: "other lines.* the Function 'old' in step 1",
    branch_that_is_caught: "the Constant 'dt' in step 1",
    caught_divergence: "catches the ConvergenceError of the solve in line",
    limited: "write to the Function 'old' in step 1 that no line explains, between line",
    moving_mesh: "moves the mesh",
    sets_a_parameter: "assigns the Constant 'k', which is a parameter",
}


def methods():
    owners = [*METHODS, ufl.classes.FloatValue, ufl.operators, AbstractDat, SetFreeDataCarrier]
    return [vars(owner) | {"__slotnames__": None} for owner in owners]  # which copy.copy adds


def held(rod):
    functions = rod.u, rod.old, rod.f, rod.V.mesh().coordinates
    return np.hstack([*(values(f)[0] for f in functions), *map(float, (rod.t, rod.dt, rod.k))])


@pytest.mark.parallel([1, 2])
@pytest.mark.parametrize("fault", FAULTS)
def test_a_fault_is_named_and_leaves_no_trace(fault):
    rod = Rod()
    rod.u.interpolate(rod.x)
    before, classes = held(rod), methods()

    def body(n):
        rod.step()
        fault(rod, n)

    with pytest.raises((NotImplementedError, ValueError), match=FAULTS[fault]) as refusal:
        rod.reducer(rod.looping(body)).train(8, max_size=8, progress=False)
    named = re.findall(r"line (\d+) of test_function_refusals.py", str(refusal.value))
    source, first = inspect.getsourcelines(fault)
    assert fault is limited or {*map(int, named)} & {*range(first, first + len(source))}
    assert np.array_equal(held(rod), before) and methods() == classes


def refused(rod, simulate, message, **options):
    with pytest.raises((NotImplementedError, ValueError), match=message):
        rod.reducer(simulate, **options).train(8, max_size=8, progress=False)


def test_a_start_or_a_length_that_python_takes_from_a_parameter():
    rod = Rod()

    def start():
        rod.start()
        rod.f.interpolate(1e-7 * float(rod.k) * rod.x + 2)
        yield
        rod.step()
        yield

    def length():
        rod.start()
        yield
        while float(rod.t) < 0.3 * float(rod.k):
            rod.step()
            yield

    refused(rod, start, "start of the Function 'f' that differs in step 0")
    refused(rod, length, "a branch from a parameter")


def scaled_by_the_state(rod, shown):
    shown.assign(rod.u / math.sqrt(norm(rod.u)))


def written_for_some(rod, shown):
    if float(rod.k) > 0.8:
        shown.assign(2 * rod.u)


def written_by_hand(rod, shown):
    shown.dat.data[:] = rod.u.dat.data_ro**2


@pytest.mark.parallel([1, 2])
@pytest.mark.parametrize("line", [scaled_by_the_state, written_for_some, written_by_hand])
@pytest.mark.parametrize("is_steady", [False, True])
@pytest.mark.slow(but=["nprocs=1-False-scaled"])
def test_an_erratic_line_for_printing_is_refused_only_when_it_is_asked_for(
    line, is_steady, shared_path
):
    rod = Rod()
    shown = Function(rod.V, name="shown")

    def body(_=None):
        rod.step()
        line(rod, shown)

    simulate = body if is_steady else rod.looping(body)
    trained, loaded = rod.reducer(simulate), rod.reducer(simulate)
    trained.train(8, max_size=8, progress=False, checkpoint=shared_path / "rod.h5")
    loaded.load(shared_path / "rod.h5")
    for reducer in (trained, loaded):
        with pytest.raises(NotImplementedError, match="reconstructing .* the Function 'shown'"):
            reducer.reconstruct(reducer.model.solve([1.3, 0.45]), function=shown)
        with pytest.warns(ROCWarning, match="does not set the Function 'shown'"):
            reducer.solve([1.3, 0.45])
        assert values(rod.u)[0].any() and not values(shown)[0].any()


def test_a_parameter_that_only_python_reads():
    rod, b = Rod(), Constant(1.0)
    rod.parameters["b"] = type(rod.parameters["k"])(b, 1, 2)
    with pytest.raises(NotImplementedError, match="the Constant 'dt' in step 1"):
        rod.reducer(rod.looping(lambda _: (rod.dt.assign(0.1 * float(b)), rod.step())))


def test_state_that_python_keeps_between_calls():
    rod, rng = Rod(), np.random.default_rng(0)
    refused(rod, rod.looping(lambda _: (rod.f.assign(rng.random()), rod.step())), "second call")


def test_a_matrix_or_a_load_that_cannot_be_followed():
    rod = Rod()
    A, total = assemble(rod.k * rod.trial * rod.v * dx), Cofunction(rod.V.dual())
    M, linear = assemble(rod.trial * rod.v * dx), LinearSolver(A)

    def frozen(_):
        linear.solve(rod.old, assemble(rod.old * rod.v * dx))

    def growing(_):
        total.assign(total + assemble(rod.k * rod.old * rod.v * dx))
        solve(M, rod.old, total)

    def unmatched(_):
        solve(M, rod.old, assemble(rod.k * rod.old * rod.v * dx, bcs=rod.bc))

    refused(rod, rod.looping(frozen), "assembled before the Constant 'k' changed")
    refused(rod, rod.looping(growing, 12), "the loads of ever more passes")
    refused(rod, rod.looping(unmatched), "set to zero where")
    loop = TimeLoop([(total, rod.a * rod.old * rod.v * dx), (linear, rod.old, total)], steps=3)
    refused(rod, loop, "the Constant 'k', which varies, in the matrix of entry 1")


def test_slips_around_the_yields():
    rod = Rod()
    late = Function(rod.V, name="late")

    def simulate():
        rod.start()
        for _ in range(3):
            yield
            rod.step()
        late.assign(rod.u)

    refused(rod, simulate, "'late', which is written only after", outputs={"mean": late * dx})
    with pytest.warns(ROCWarning, match="After its last yield"):
        rod.reducer(simulate).train(2, max_size=1, progress=False)
    with pytest.raises(TypeError, match="Pass the function itself"):
        rod.reducer(simulate())
    with pytest.raises(ValueError, match="nothing to reduce"):
        rod.reducer(rod.u.zero)


def test_data_that_changes_later():
    rod, height = Rod(), Constant(1.0, name="height")

    def simulate():
        rod.t.assign(0)
        rod.f.interpolate(height * rod.x)
        yield
        for _ in range(3):
            rod.step()
            yield

    reducer = rod.reducer(simulate)
    rod.old.assign(1)
    with pytest.warns(ROCWarning, match="reads the Function 'old' before"):
        reducer.train(2, max_size=1, progress=False)
    height.assign(2)
    with pytest.raises(RuntimeError, match="stale: the Constant 'height'"):
        reducer.solve()


@pytest.mark.parametrize("error", [KeyboardInterrupt, ZeroDivisionError])
@pytest.mark.parametrize("call", [1, 2, 4])
def test_an_exception_in_the_function_loses_nothing(error, call):
    rod, begun = Rod(), []

    def body(n):
        rod.step()
        begun.extend([n] * (n == 1))
        if n == 1 and len(begun) == call:
            raise error

    before, classes = held(rod), methods()
    with pytest.raises(error):
        reducer = rod.reducer(rod.looping(body))
        reducer.train(8, max_size=8, progress=False)
    assert np.array_equal(held(rod), before) and methods() == classes
    if call == 4:
        reducer.train(max_size=8, progress=False)
        assert reducer.validate(2)[-1] < 1e-7


def test_the_tape_is_untouched():
    rod = Rod()
    continue_annotation()
    try:
        blocks = len(get_working_tape().get_blocks())
        reducer = rod.reducer(rod.looping(lambda _: rod.step()))
        reducer.train(4, max_size=3, progress=False)
        reducer.validate(1)
        assert len(get_working_tape().get_blocks()) == blocks
        rod.old.assign(rod.u)
        assert len(get_working_tape().get_blocks()) == blocks + 1
    finally:
        pause_annotation()
        get_working_tape().clear_tape()


def test_a_library_that_sets_itself_up_in_its_first_call():
    rod, made = Rod(), []

    def body(_):
        if not made:
            copy = Function(rod.V)
            made.extend([copy, rod.solver_for(rod.u, copy)])
        made[0].assign(rod.old)
        made[1].solve()
        rod.old.assign(rod.u)

    check_exact(rod, rod.looping(body))
