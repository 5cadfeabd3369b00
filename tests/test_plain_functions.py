"""Functions of plain numbers, in the idioms of users' scripts, against their own results."""

import math
from collections import deque, namedtuple
from dataclasses import dataclass
from math import cos as cosine

import numpy as np
import pytest
from firedrake import *
from mpi4py import MPI
from plain import POINT, RANGES, Bar, check_exact, flat, trained

from firedrake_roc import Range, ROCReducer, ROCWarning

pytestmark = [
    pytest.mark.filterwarnings("ignore:Training"),
    pytest.mark.slow(but=["1-arithmetic", "2-a_library_loop"]),
]


def arithmetic(k, a):
    bar = Bar()
    stiffness = Constant(2 * k / 3) + math.exp(a) * np.sqrt(k) + max(a, 0.4) + float(a) ** k
    u = bar.solve(stiffness, cosine(a) * bar.x + sin(k), wall=a / 2)
    print(f"k is {k:.2f}", k, [a])
    mean = assemble(u * dx) / assemble(1 * dx(bar.mesh))
    return {"mean": mean, "ratio": math.log(norm(u)) / mean, "given": k * a, "count": 7, "u": u}


def a_library_loop(k, a):
    bar, heat = Bar(), []
    bar.old.interpolate(float(a) * sin(pi * bar.x))
    for _ in range(8):
        bar.step(k, a)
        heat.append(assemble(bar.u * dx))
    peak = bar.mesh.comm.allreduce(bar.u.dat.data_ro.max(), MPI.MAX)
    return {"heat": heat, "mean": np.mean(heat), "most": max(heat), "peak": peak, "u": bar.u}


def two_solves(k, a):
    bar = Bar()
    field = Function(FunctionSpace(bar.mesh, "DG", 0)).interpolate(conditional(bar.x < 0.4, k, a))
    first = bar.solve(field, 1).copy(deepcopy=True)
    second = bar.solve(field, first - assemble(first * dx))
    probes = PointEvaluator(bar.mesh, [[0.3], [0.8]]).evaluate(second)
    return {"probes": probes, "gap": probes[1] - probes[0], "first": first, "field": field}


def a_buffer_of_errors(k, a):
    bar, errors, total = Bar(), np.zeros(7), 0
    for n in range(7):
        bar.step(k, a * math.sin(n / 3))
        errors[n] = errornorm(cos((n + 1) * bar.x), bar.u)
        total += errors[n] ** 2
    return {
        "errors": errors,
        "l2": np.sqrt(total),
        "area": np.trapezoid(errors),
        "sd": errors.std(),
    }


def measured_before_it_is_overwritten(k, a):
    bar, changes, load = Bar(), [], Constant(a)
    for n in range(6):
        bar.solve(k, load + bar.old)
        changes.append(assemble(load * (bar.u - bar.old) ** 2 * dx))
        bar.old.assign(bar.u)
        load.assign(load + k * n)
    return {"changes": changes, "load": float(load)}


def made_anew_in_each_pass(k, a):
    bar = Bar()
    u = Function(bar.V).interpolate(a * bar.x)
    for _ in range(7):
        new, w = Function(bar.V), TrialFunction(bar.V)
        solve((w * bar.v + k * 0.1 * w.dx(0) * bar.v.dx(0)) * dx == (u + a) * bar.v * dx, new)
        u = new
    return {"u": u, "heat": assemble(exp(u) * dx)}


def two_stages(k, a):
    bar = Bar()
    for _ in range(4):
        bar.step(k, a)
    before, weight = norm(bar.u), Function(bar.V)
    weight.dat.data[:] = np.cos(bar.mesh.coordinates.dat.data_ro)
    for _ in range(4):
        bar.step(k, weight)
    return {"growth": norm(bar.u) / before}


def nodal_peaks(k, a):
    bar = Bar()
    u = bar.solve(k, a - 2 * bar.x)
    w = Function(VectorFunctionSpace(bar.mesh, "CG", 1, dim=2)).interpolate(as_vector([u, a * u]))
    comm, values = bar.mesh.comm, u.dat.data_ro
    return {
        "least": comm.allreduce(np.min(values), min),
        "size": comm.allreduce(np.abs(values).max(), max),
        "second": comm.allreduce(min(w.dat.data[:, 1]), MPI.MIN),
        "length": comm.allreduce(np.linalg.norm(w.dat.data_ro, axis=1).max(), MPI.MAX) / k,
        "component": w.sub(1),
    }


def written_by_numpy(k, a):
    bar = Bar()
    field, load, x = Function(bar.V), Function(bar.V), bar.mesh.coordinates.dat.data_ro
    field.dat.data[:] = a
    field.dat.data[x > 0.4] = k
    load.dat.data[:] = a * np.sin(3 * x) + 1
    load.dat.data[:] *= k
    return {"u": bar.solve(field, load)}


def node_by_node(k, a):
    bar = Bar()
    law, sink = Function(bar.V), Function(bar.V)
    for _ in range(3):
        law.dat.data[:] = k * np.interp(bar.old.dat.data_ro, [0, 0.2, 1], [1, 1.2, 2])
        sink.dat.data[:] = np.exp(-bar.old.dat.data_ro)
        sink.dat.data[sink.dat.data < 0.9] = 0.9
        is_warm = (bar.old.dat.data_ro > 0.1) & ~(sink.dat.data_ro > 0.95)
        law.dat.data[is_warm] += sink.dat.data_ro[is_warm]
        bar.solve(law, a * sink)
        values = bar.u.dat.data_ro
        bar.old.dat.data[:] = np.where(values > 0.05, np.clip(values, 0, 0.2), values / 2)
    return {"u": bar.u}


def reductions_in_later_lines(k, a):
    bar = Bar()
    comm, sensor = bar.mesh.comm, PointEvaluator(bar.mesh, [[0.6]])
    for _ in range(3):
        before = bar.u.dat.data_ro.copy()
        u = bar.solve(k, a + bar.old)
        peak = comm.allreduce(np.abs(u.dat.data_ro).max(), max)
        total = comm.allreduce(u.dat.data_ro.sum())
        change = np.sqrt(comm.allreduce(np.sum((u.dat.data_ro - before) ** 2), MPI.SUM))
        bar.old.assign(u / peak + total + change * sensor.evaluate(u)[0])
    return {"u": u, "total": total, "change": change}


def a_failed_attempt(k, a):
    bar = Bar()
    try:
        F = (bar.u**2 + 1 + k) * bar.v * dx
        solve(F == 0, bar.u.assign(1), solver_parameters={"snes_max_it": 1})
    except ConvergenceError:
        bar.u.assign(0)
    return {"u": bar.solve(k, a)}


def a_table(k, a):
    bar, options = Bar(), {"scales": np.array([k, a, 1.0])}
    stiffness = np.interp(k, [0, 1, 3], [1, 2, 2.5]) + np.linalg.norm(options["scales"])
    direction = Constant(options["scales"][:2] / np.sum(options["scales"]))
    return {"u": bar.solve(stiffness, direction[0] + direction[1] * bar.x + np.clip(a, 0.3, 0.9))}


def a_mixed_space(k, a):
    mesh = UnitIntervalMesh(3)
    W = FunctionSpace(mesh, "CG", 1) * FunctionSpace(mesh, "DG", 0)
    w, (tau, v) = Function(W), TestFunctions(W)
    sigma, u = split(w)
    solve((sigma * tau / k + u * tau.dx(0) + (sigma.dx(0) - u + a) * v) * dx == 0, w)
    peak = mesh.comm.allreduce(w.dat.data_ro[1].max(), max)
    return {"both": w, "flux": w.subfunctions[0], "peak": peak, "size": norm(w)}


def a_calendar(k, a):
    bar, used = Bar(), 0.0
    yield {"heat": assemble(bar.u * dx), "used": used, "time": 0, "pair": [0, k], "u": bar.u}
    for day in range(6):
        bar.step(k if day % 3 else 2 * k, a * math.sin(day))
        heat = assemble(bar.u * dx)
        used += a * heat
        peak = bar.mesh.comm.allreduce(bar.u.dat.data_ro.max(), max)
        yield {"heat": heat / k, "used": used, "time": day + 1, "pair": [peak, k], "u": bar.u}


def an_interval(k, a):
    bar = Bar(IntervalMesh(6, a, 1 + k))
    u = bar.solve(1, bar.x)
    middle = PointEvaluator(bar.mesh, [(a + 1 + k) / 2]).evaluate(u)
    return {
        "heat": assemble(u * dx),
        "middle": middle,
        "length": assemble(1 * dx(bar.mesh)),
        "u": u,
    }


def a_rectangle(k, a):
    u = Bar(RectangleMesh(2, 2, k, 1 + a)).solve(1, 1)
    return {"heat": assemble(u * ds(2)), "u": u}


def a_mesh_that_is_partitioned_at_random(k, a):
    bar = Bar(UnitSquareMesh(8, 8))
    return {"heat": assemble(bar.solve(k, a) * dx)}


def numpys_odd_corners(k, a):
    bar = Bar(IntervalMesh(6, 1 + a))
    comm, u = bar.mesh.comm, bar.solve(k, np.sum(np.linspace(0, 1, 4) ** a) * ((k > 0) + (a > 0)))
    u.dat.data[1:3] *= 3
    radii = np.arange(3.0)
    with np.errstate(all="ignore"):
        waves = np.where(radii > 0, np.sin(k * radii) / radii, k)
    try:
        rate = 1 / max(a - 2, 0)
    except ZeroDivisionError:
        rate = 1.0
    return {
        "at least": comm.allreduce(u.dat.data_ro.max(initial=0.9), max) * rate,
        "end": comm.allreduce(bar.mesh.coordinates.dat.data_ro.max(), max),
        "waves": np.vstack(deque([waves, np.ones(3)])),
        "line": np.linspace(np.zeros(2), np.array([k, a]), 3),
        "tail": math.erfc(6 + a) * 1e19,
        "sorted": np.sort([k + 1, a]),
    }


def a_box(k, a):
    u = Bar(BoxMesh(2, 1, 1, k, 1, 1 + a)).solve(1, 1)
    return {"heat": assemble(u * dx)}


def a_refined_interval(k, a):
    return {"u": Bar(MeshHierarchy(IntervalMesh(3, k), 1)[-1]).solve(a, 1)}


def an_extruded_interval(k, a):
    return {"u": Bar(ExtrudedMesh(IntervalMesh(3, k), 1, a)).solve(1, 1)}


def coordinates_by_numpy(k, a):
    mesh = UnitSquareMesh(2, 2)
    mesh.coordinates.dat.data[:, 0] *= k
    x = mesh.coordinates.dat.data
    x[:, 1] += a * x[:, 0] ** 2 / 4
    return {"heat": assemble(Bar(mesh).solve(1, 1) * dx)}


def coordinates_by_assignment(k, a):
    mesh = UnitIntervalMesh(6)
    (x,) = SpatialCoordinate(mesh)
    moved = Function(mesh.coordinates.function_space()).interpolate(as_vector([k * x + a * x**2]))
    mesh.coordinates.assign(moved)
    return {"u": Bar(mesh).solve(1, x)}


def a_mesh_of_a_function(k, a):
    unit = UnitIntervalMesh(6)
    moved = Function(unit.coordinates.function_space()).interpolate(k * SpatialCoordinate(unit))
    return {"heat": assemble(Bar(Mesh(moved)).solve(a, 1) * dx)}


@pytest.mark.parallel([1, 2])
@pytest.mark.parametrize(
    "function",
    [
        arithmetic, a_library_loop, two_solves, a_buffer_of_errors, made_anew_in_each_pass,
        measured_before_it_is_overwritten, two_stages, nodal_peaks, written_by_numpy, a_table,
        node_by_node, reductions_in_later_lines, a_failed_attempt, numpys_odd_corners,
        a_mesh_that_is_partitioned_at_random,
        a_mixed_space, a_calendar, an_interval, a_rectangle, a_box, a_refined_interval,
        an_extruded_interval, coordinates_by_numpy, coordinates_by_assignment, a_mesh_of_a_function,
    ],
    ids=lambda function: function.__name__,
)  # fmt: skip
def test_the_model_gives_what_the_function_does(function):
    check_exact(function)


@pytest.mark.parallel([1, 2])
def test_parameters_may_be_arrays():
    def simulate(modes, k):
        assert isinstance(modes, np.ndarray) and modes.shape == (3,)
        bar = Bar()
        field, x = Function(bar.V), bar.mesh.coordinates.dat.data_ro
        field.dat.data[:] = np.exp(np.cos(np.outer(x, [1, 2, 3])) @ modes)
        load = sum(mode * bar.x**n for n, mode in enumerate(modes, 1)) + Constant(modes)[2]
        return {"u": bar.solve(k * field, load), "scaled": 2 * modes, "size": modes.dot(modes)}

    ranges = {"modes": Range(np.zeros(3), 0.5), "k": Range(0.1, 10, log=True)}
    check_exact(simulate, ranges, {"modes": np.array([0.1, 0.4, 0.3]), "k": 3.0})


def test_a_function_may_use_a_mesh_and_fields_from_outside_and_leaves_them_as_they_were():
    bar = Bar()

    def simulate(k, a):
        bar.old.assign(a)
        for _ in range(3):
            bar.step(k, 1)
        return {"heat": assemble(bar.u * dx)}

    trained(simulate)
    assert not flat(bar.u).any() and not flat(bar.old).any()
    check_exact(simulate)


@dataclass
class Report:
    heat: float
    u: Function
    title: str = "a bar"


Pair = namedtuple("Pair", "heat u")


@pytest.mark.parametrize(
    ("pack", "number", "field"),
    [
        (Report, "heat", "u"),
        (Pair, "heat", "u"),
        (lambda *both: both, "value[0]", "value[1]"),
        (lambda heat, u: {"in": {"heat": heat, "u": u}}, "in.heat", "in.u"),
        (lambda heat, _: heat, "value", None),
        (lambda _, u: u, None, "value"),
    ],
)
def test_results_are_named_as_the_function_names_them(pack, number, field):
    def simulate(k, a):
        u = Bar().solve(k, a)
        return pack(assemble(u * dx), u)

    reducer, u = trained(simulate), Bar().solve(POINT["k"], POINT["a"])
    solution = reducer.solve(POINT)
    assert solution.outputs == pytest.approx({number: assemble(u * dx)} if number else {})
    if field:
        assert flat(reducer.reconstruct(solution, function=field)) == pytest.approx(flat(u))
    with pytest.raises(ValueError, match="must name a Function among the results"):
        reducer.reconstruct(solution, function="other")


def test_a_reconstructed_function_is_on_a_mesh_of_its_own_shape():
    reducer = trained(a_rectangle)
    fields = [reducer.reconstruct(reducer.model.solve({"k": k, "a": 0.5})) for k in (0.7, 1.9)]
    areas = [assemble(1 * dx(u.function_space().mesh())) for u in fields]
    assert areas == pytest.approx([0.7 * 1.5, 1.9 * 1.5])


def test_values_at_points_come_by_any_of_firedrakes_ways():
    def simulate(k, a):
        bar = Bar()
        u = bar.solve(k, a)
        cloud = FunctionSpace(VertexOnlyMesh(bar.mesh, [[0.9], [0.2], [0.55]]), "DG", 0)
        sampled = assemble(interpolate(k * u, cloud))
        ordered = Function(FunctionSpace(cloud.mesh().input_ordering, "DG", 0)).interpolate(sampled)
        return {
            "at": float(u.at(0.3)),
            "several": u.at([0.1, 0.7]),
            "called": float(u([0.6])),
            "node": u.dat.data_ro[-1],
            "nodes": u.dat.data_ro[2:].copy(),
            "cloud": sampled.dat.data_ro[0],
            "ordered": ordered.dat.data_ro,
        }

    with pytest.warns(FutureWarning):
        check_exact(simulate)


@pytest.mark.parallel(2)
def test_a_maximum_over_one_rank_is_taken_over_all_with_a_warning():
    def simulate(k, a):
        return Bar().solve(k, a).dat.data_ro.max()

    with pytest.warns(ROCWarning, match="'value', in line .* is taken over one rank's nodes"):
        reducer = ROCReducer(simulate, RANGES)
    found = reducer.train(12, max_size=20, progress=False).solve(POINT).outputs["value"]
    assert found == pytest.approx(COMM_WORLD.allreduce(simulate(**POINT), max))


def test_a_range_may_hold_zero_and_one():
    def simulate(k, a):
        bar = Bar()
        bar.old.assign(a * k)
        return {"u": bar.solve(1 + bar.x * k, a + bar.old, wall=a)}

    check_exact(simulate, {"k": (0, 1), "a": (0, 1)}, {"k": 0.3, "a": 0.0})


def test_a_branch_that_only_prints_or_checks_is_no_obstacle():
    def simulate(k, a):
        assert k > 0 and isinstance(k, float)
        if k > 1.5:
            print("stiff", round(k, 2), int(10 * a))
        return {"u": Bar().solve(k, a)}

    check_exact(simulate)
