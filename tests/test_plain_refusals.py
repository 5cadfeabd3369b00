"""What a function of plain numbers may not do, and what its runs must leave as it was."""

import builtins
import inspect
import math
import sys
import threading
import time
from math import exp as exponential

import numpy as np
import pytest
import scipy.special
import ufl
from firedrake import *
from firedrake.adjoint import continue_annotation, pause_annotation, set_working_tape
from firedrake.mesh import MeshGeometry
from plain import POINT, RANGES, Bar, check_exact, trained

from firedrake_roc import Parameter, Range, ROCReducer

pytestmark = [
    pytest.mark.filterwarnings("ignore:Training"),
    pytest.mark.slow(but=["in_a_form", "declaration", "put_back"]),
]


def in_a_form(k, a):
    bar = Bar()
    stiffness = float(scipy.special.gamma(k))
    u, v = bar.u, bar.v
    solve((stiffness * u.dx(0) * v.dx(0) + (u - a * bar.x) * v) * dx == 0, u)  # !
    return bar.u


def in_a_constant(k, a):
    stiffness = Constant(math.gamma(k))  # !
    return Bar().solve(stiffness, a)


def in_a_field(k, a):
    bar = Bar()
    field = Function(bar.V).interpolate(float(f"{k:.3f}") + bar.x)  # !
    return bar.solve(field, a)


def in_every_use(k, a):
    load = Constant(float(str(k + a)))  # !
    return Bar().solve(1, load)


def in_a_result(k, a):
    heat = assemble(Bar().solve(k, a) * dx)
    return {"heat": heat, "rounded": round(heat, 3)}  # !


def in_a_list(k, a):
    u = Bar().solve(k, a)
    return np.sqrt([norm(u), assemble(u * dx)])  # !


def in_a_product_of_nodes(k, a):
    return (1 + Bar().solve(k, a).dat.data_ro).prod()  # !


def in_a_rare_branch(k, a):
    u = Bar().solve(k, a)
    return u.assign(math.gamma(a) * u) if k > 1.99 else u  # !


def in_another_order(k, a):
    matrix = np.array([[k, a], [1, 2]])
    return norm(Bar().solve(k, a)) * matrix.T.ravel(order="K")  # !


def a_start_in_the_nullspace(k, a):
    bar, constants = Bar(), VectorSpaceBasis(constant=True, comm=COMM_WORLD)
    F = (k * bar.u.dx(0) * bar.v.dx(0) - a * (bar.x - 0.5) * bar.v) * dx
    options = {"ksp_type": "cg", "pc_type": "jacobi"}
    solve(F == 0, bar.u.assign(300), nullspace=constants, solver_parameters=options)
    return bar.u  # !


def a_count_of_steps(k, a):
    bar, u = Bar(), 0
    for _ in range(int(3 * k) + 1):  # !
        u = project(u + a * bar.x**2, bar.V)
    return u


def a_count_of_cells(k, a):
    mesh = IntervalMesh(int(6 * k) + 2, k)  # !
    return Bar(mesh).solve(1, a)


def another_kind_of_mesh(k, a):
    mesh = TensorRectangleMesh([0, k / 3, k], [0, 1])  # !
    return Bar(mesh).solve(1, a)


def a_mesh_that_moves_between_solves(k, a):
    bar = Bar(UnitIntervalMesh(6))  # !
    bar.step(k, a)
    bar.mesh.coordinates.dat.data[:] *= k
    return bar.solve(k, bar.old)


def a_point_that_moves(k, a):
    bar = Bar()
    return PointEvaluator(bar.mesh, [[a]]).evaluate(bar.solve(k, 1))  # !


def a_point_that_the_shape_leaves(k, a):
    bar = Bar(IntervalMesh(6, k))
    value = PointEvaluator(bar.mesh, [[0.3]]).evaluate(bar.solve(a, 1))  # !
    return value


def a_random_load(k, a):
    return norm(Bar().solve(k, a + COMM_WORLD.bcast(np.random.default_rng().random())))  # !


def a_timing(k, a):
    return {"u": Bar().solve(k, a), "when": COMM_WORLD.bcast(time.perf_counter_ns() % 10**6)}  # !


def a_mesh_among_the_results(k, a):
    bar = Bar()
    return bar.solve(k, a), bar.mesh  # !


def a_taped_number(k, a):
    u = Bar().solve(k, a)
    with set_working_tape():
        continue_annotation()
        heat = assemble(u * dx)  # !
        pause_annotation()
    return heat


def nothing(k, a):
    Bar().solve(k, a)  # !


def other_names(k, a):
    yield {"heat": 0}
    yield {"size": norm(Bar().solve(k, a))}  # !


NO_EXPRESSION = "changes with the parameters, and has no expression"
CAUSES = {
    in_a_form: f"{NO_EXPRESSION}.* The trace may have been lost by gamma in line",
    in_a_constant: NO_EXPRESSION,
    in_a_field: NO_EXPRESSION,
    in_every_use: NO_EXPRESSION,
    in_a_result: f"the result 'rounded', which differs.*{NO_EXPRESSION}",
    in_a_list: "the result 'value', which differs",
    in_a_product_of_nodes: "multiply.reduce of nodal values|differ from rank to rank",
    in_a_rare_branch: NO_EXPRESSION,
    in_another_order: "a function of NumPy's is not followed",
    a_start_in_the_nullspace: "has a nullspace from zero",
    a_count_of_steps: "a run that",
    a_count_of_cells: "changes the mesh's topology",
    another_kind_of_mesh: "the way that the mesh from .* moves",
    a_mesh_that_moves_between_solves: "the way that the mesh from .* moves",
    a_point_that_moves: "the result 'value', which differs",
    a_point_that_the_shape_leaves: "does not move with the mesh",
    a_random_load: "second call gives another 'value'",
    a_timing: "second call gives another 'when'",
    a_mesh_among_the_results: r"cannot take the result 'value\[1\]': it is a MeshGeometry",
    a_taped_number: "lost by pyadjoint's tape",
    nothing: "has no results",
    other_names: "yields other names or shapes",
}


@pytest.mark.parallel([1, 2])
@pytest.mark.parametrize("function", CAUSES, ids=lambda function: function.__name__)
def test_a_refusal_names_the_cause_and_the_line(function):
    lines, first = inspect.getsourcelines(function)
    (number,) = (k for k, line in enumerate(lines, first) if line.rstrip().endswith("# !"))
    with pytest.raises(
        (NotImplementedError, ValueError, TypeError), match=CAUSES[function]
    ) as info:
        trained(function)
    assert f"line {number} of test_plain_refusals.py" in str(info.value)


def test_a_loaded_model_does_not_hide_a_lost_trace(tmp_path):
    def simulate(k, a, factor=lambda k: math.exp(k)):
        return norm(Bar().solve(k, a)) * factor(k)

    trained(simulate).save(tmp_path / "model.h5")
    reducer = ROCReducer(lambda k, a: simulate(k, a, math.gamma), RANGES)
    with pytest.raises(NotImplementedError, match="the result 'value', which differs"):
        reducer.load(tmp_path / "model.h5")


@pytest.mark.parametrize(
    ("ranges", "options", "cause"),
    [
        ({"k": (1, 2)}, {}, "must take the parameters .'k'. by keyword: missing .* 'a'"),
        (RANGES | {"a": (1, 2, 3)}, {}, "Range or a pair"),
        (RANGES | {"a": (2, 1)}, {}, "low <= high"),
        (RANGES | {"a": ([0, 0], [1, 1, 1])}, {}, "differ in shape"),
        (RANGES | {"a": Parameter(Constant(1), 0, 1)}, {}, "'k' has a range, and 'a' has none"),
        (RANGES, {"outputs": {}}, "outputs= is not for a function of plain numbers"),
        (RANGES, {"solver_parameters": {}}, "solver_parameters= is not for a function"),
    ],
)
def test_a_wrong_declaration_is_named(ranges, options, cause):
    with pytest.raises((TypeError, ValueError), match=cause):
        ROCReducer(nothing, ranges, **options)
    with pytest.raises(ValueError, match="positive for log=True"):
        Range(0, 1, log=True)


def wrapped_things():
    names = [vars(owner) for owner in (math, np, np.linalg, builtins, sys.modules[__name__])]
    names += map(vars, (Function, Constant, PointEvaluator, MeshGeometry, ufl.operators))
    names += map(vars, (ufl.classes.FloatValue, NonlinearVariationalSolver, op2.Dat.__mro__[1]))
    return [{key: id(value) for key, value in each.items() if key[:3] != "__w"} for each in names]


@pytest.mark.parametrize("error", [ZeroDivisionError, KeyboardInterrupt])
def test_all_is_put_back(error):
    def simulate(k, a):
        if type(k).__name__ != "float":
            assert wrapped_things() != before
            raise error
        return Bar().solve(exponential(k), a)

    simulate(**POINT)
    before = wrapped_things()
    with pytest.raises(error):
        ROCReducer(simulate, RANGES)
    assert wrapped_things() == before


def test_another_thread_is_neither_heard_nor_traced():
    def aside(k, bar):
        bar.old.assign(0)
        values = float(k), math.exp(k), max(k, 0.1), np.zeros(2), np.array([k]), bar.u.dat.data_ro
        seen.append([type(value).__name__ for value in values[:2] + values[3:]])
        seen.append(isinstance(ufl.as_ufl(k), ufl.classes.FloatValue) and ufl.sqrt(4.0) == 2)

    def simulate(k, a):
        bar = Bar()
        u = bar.solve(k, a)
        (thread := threading.Thread(target=aside, args=(k, bar))).start()
        thread.join()
        return {"u": u}

    seen = []
    check_exact(simulate)
    assert seen == [["float", "float", "ndarray", "ndarray", "ndarray"], True] * (len(seen) // 2)
