"""The parts of the front end that need no training: courses, data flow, outlines and records."""

import re
from pathlib import Path
from types import SimpleNamespace

import pytest
from firedrake import *
from functions import Rod
from hypothesis import given
from hypothesis import strategies as st

from firedrake_roc import Parameter, ROCReducer
from firedrake_roc.online import adjoint, compiler, engine, records, solution, steps
from firedrake_roc.online.course import course_of
from firedrake_roc.program.flow import Flow, lines_among, starts_among
from firedrake_roc.program.printing import printed
from firedrake_roc.recording.outlines import outline_of, with_literals

letters = st.lists(st.sampled_from("abc"), max_size=12)


@given(st.lists(st.sampled_from("abc"), max_size=40))
def test_a_course_gives_each_step_a_pass_of_its_own_kind(keys):
    keys = ["start", *keys]
    kinds = {}
    for number, key in zip(course_of(keys).passes(len(keys) - 1), keys, strict=True):
        assert kinds.setdefault(number, key) == key


@given(letters, letters.filter(len))
def test_a_cycle_that_fills_half_a_run_goes_on_for_ever(opening, cycle):
    keys = ["start", *opening, *cycle * 100]
    course = course_of(keys[: 1 + 2 * (len(opening) + 2 * len(cycle))])
    kinds = dict(zip(course.order, keys))
    assert [kinds[course.pass_at(step)] for step in range(len(keys))] == keys


lines = st.lists(st.tuples(st.sets(st.integers(0, 4), max_size=3), st.integers(0, 4)), max_size=12)


def executed(program):
    """Run lines that build formulas, and return what each variable then holds."""
    state = {variable: f"x{variable}" for variable in range(5)}
    for number, (reads, target) in program:
        state[target] = f"f{number}({','.join(state[variable] for variable in sorted(reads))})"
    return state


@given(lines, st.integers(0, 4))
def test_the_lines_behind_a_value_are_those_in_its_formula(program, variable):
    flow = Flow([SimpleNamespace(reads=reads, writes=[target]) for reads, target in program])
    behind, formula = flow.behind([flow.last(variable)]), executed(enumerate(program))[variable]
    assert lines_among(behind) == sorted({*map(int, re.findall(r"f(\d+)", formula))})
    assert starts_among(behind) == {*map(int, re.findall(r"x(\d)", formula))}
    for start in range(5):
        following = flow.following(flow.values_of(start)[:1])
        assert (flow.last(variable) in following) == (f"x{start}" in formula)


def test_outlines_tell_forms_apart_but_for_their_functions_and_numbers():
    V = VectorFunctionSpace(UnitSquareMesh(1, 1), "CG", 1)
    x, (p, q) = SpatialCoordinate(V.mesh()), (Function(V), Function(V))
    p.interpolate(x), q.interpolate(as_vector([x[1] ** 2, 2]))
    i, j = indices(2)

    def form(u, w, t=0.3, power=2, where=dx, is_transposed=False):
        mixed = u[i].dx(j) * (w[j].dx(i) if is_transposed else w[i].dx(j))
        return (sin(t * x[0]) * u[0] ** power + 0.5 * mixed + t * w[1]) * where

    first = outline_of(form(p, q), p)
    assert first.key == outline_of(form(q, p, 0.5), q).key
    assert first.items == outline_of(form(q, p), q).items[::-1]
    others = [{"power": 3}, {"where": ds}, {"where": dx(degree=1)}, {"is_transposed": True}]
    keys = [outline_of(each, p).key for each in (form(p, p), *(form(p, q, **o) for o in others))]
    assert len({first.key, *keys}) == 6
    changed = with_literals(form(p, q, 0.5), p, iter(outline_of(form(p, q, 0.8), p).literals))
    assert assemble(changed) == pytest.approx(assemble(form(p, q, 0.8)), rel=1e-13)


def test_a_record_with_a_wrong_field_is_refused():
    assert records.struct("Window", length=3, slot=1, start=2) == [1, 2, 3]
    with pytest.raises(TypeError, match=r"Window.*\['length', 'size'\]"):
        records.struct("Window", slot=1, start=2, size=3)


def test_python_and_c_agree_on_their_constants():
    source, in_c = compiler.driver_source(), {}
    for body in re.findall(r"^enum \{ ([\w =,]+) \};", source, re.M):
        for place, member in enumerate(body.split(", ")):
            name, _, value = member.partition(" = ")
            in_c[name] = int(value or place)
    progress = re.search(r"struct \{([^{}]*)\} Progress;", source)[1]
    in_c["PROGRESS"] = len(re.findall(r"\w+[,;]", re.sub(r"/\*.*", "", progress)))
    modules = adjoint, compiler, engine, solution, steps
    in_python = {
        name: value
        for module in modules
        for name, value in vars(module).items()
        if name.isupper() and not name.startswith("_") and isinstance(value, int)
    }
    assert len(in_python) > 15 and in_python.items() <= in_c.items()


def test_the_printed_program_on_the_page_of_the_architecture():
    page = (Path(__file__).parents[1] / "docs/architecture.md").read_text()
    script, expected = (
        re.search(f"```{kind}\n(.*?)\n```", page, re.S)[1] for kind in ("python", "text")
    )
    rod, height = Rod(), Constant(1.0, name="height")
    u, old, v = rod.u, rod.old, rod.v
    F = ((u - old) * v + rod.k * u.dx(0) * v.dx(0)) * dx
    names = globals() | vars(rod) | {"height": height}
    names["solver"] = NonlinearVariationalSolver(NonlinearVariationalProblem(F, u))
    exec("def simulate():\n" + re.sub("(?m)^", "    ", script), names)
    parameters = {"k": Parameter(rod.k, 1, 2), "height": Parameter(height, 1, 2)}
    work = ROCReducer(names["simulate"], parameters)._new_trainer().work
    assert printed(work.script.loop.program) == expected
