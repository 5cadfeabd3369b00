"""Tell whether a file was made for this problem, and name what differs if not.

The checks are numerical, so they hold across partitions and versions of Firedrake.
"""

from itertools import product
from typing import Any

import firedrake as fd
import numpy as np

from firedrake_roc.backend.arrays import owned
from firedrake_roc.backend.elements import (
    is_pointwise,
    is_real,
    node_keys,
    ordering,
    over_support,
    scalar_element,
)
from firedrake_roc.backend.forms import assembler, saved_signature
from firedrake_roc.backend.parallel import reduced
from firedrake_roc.offline.transient.moments import every_solve, known_solves
from firedrake_roc.online.engine import Moment
from firedrake_roc.operations.table import Table
from firedrake_roc.reduction.basis import field_products
from firedrake_roc.reduction.test_spaces import trial_functions
from firedrake_roc.reduction.workspace import Workspace
from firedrake_roc.statement.expressions import components, is_uniform, label


def _same(a: Any, b: Any, tolerance: float = 1e-9, floor: float = 0.0) -> bool:
    a, b = np.asarray(a, dtype=float), np.asarray(b, dtype=float)
    limit = floor + tolerance * np.abs(b).max(initial=0)
    return a.shape == b.shape and np.abs(a - b).max(initial=0) <= limit


def _each_same(a: Any, b: Any) -> bool:
    """Compare numbers that may have any units, each against its own size."""
    return np.shape(a) == np.shape(b) and np.allclose(a, b, rtol=1e-9, atol=0)


def _same_clocks(saved: list[float], present: dict[str, Any]) -> bool:
    """Compare the clocks' starts, and then each column of each table on its own."""
    now, (start, *tables) = np.array(present["clocks"]), present["tables"]
    if len(saved) != len(now) or not _each_same(saved[:start], now[:start]):
        return False
    then = np.array(saved)
    columns = [slice(start + a + k, start + b, n) for a, b, n in tables for k in range(n)]
    return all(_same(then[column], now[column]) for column in columns)


def _moments(comm: Any, keys: np.ndarray, values: np.ndarray) -> list[float]:
    """Return sums that move with any one value, whatever the order of the nodes."""
    waves = 2 + np.sin(np.outer([7, 61], ordering(keys)))
    mixed = values @ np.sqrt(1 + np.arange(values.shape[1]))
    return reduced(comm, [np.abs(values).sum(), *waves @ mixed]).tolist()


def _summary(item: Any, mesh: Any) -> list[float]:
    if is_uniform(item):
        return owned(item).ravel().tolist()
    summary = []
    for part in item.subfunctions:
        space = part.function_space()
        space = space.dual() if isinstance(part, fd.Cofunction) else space
        values = owned(part).reshape(-1, space.block_size)
        if is_real(space):
            summary += values.ravel().tolist()
        elif space.mesh() is not mesh or scalar_element(space).family().endswith("Quadrature"):
            summary += reduced(space.comm, [np.abs(values).sum(), (values**2).sum()]).tolist()
        elif is_pointwise(space):
            summary += _moments(space.comm, node_keys(space), values)
        elif isinstance(part, fd.Function):
            x = fd.SpatialCoordinate(mesh)
            densities = fd.inner(part, part), x[0] * fd.inner(part, part), sum(components(part))
            summary += [fd.assemble(density * fd.dx) for density in densities]
    return summary


def describe(work: Workspace) -> dict[str, Any]:
    """Return what can be compared before the basis is read. The mesh must be at rest."""
    if "description" not in work.cache:  # checkpoints ask at every step
        work.cache["description"] = _describe(work)
    return work.cache["description"]


def _describe(work: Workspace) -> dict[str, Any]:
    script, space, dofs, plan = work.script, work.space, work.dofs, work.compiled.plan
    mesh = script.mesh
    data = [item for item in script.equation_data if not script.is_parameter(item)]
    elements = [field.ufl_element() for field in dofs.fields]
    tables = [each.rows for each in script.program.operations if isinstance(each, Table)]
    operations = [each.operation for instructions in plan.passes for each in instructions]
    return {
        "loop": [plan.steps, plan.initial_equations, operations, list(plan.watched)],
        "clocks": np.nan_to_num(np.concatenate([plan.clocks, *map(np.ravel, tables)])).tolist(),
        "tables": [len(plan.clocks), *_places(tables)],
        "phases": np.cumsum([*map(len, plan.passes)], dtype=int)[:-1].tolist(),
        "course": [*plan.course.order, plan.course.period],
        "inputs": list(plan.inputs),
        "origin": script.conventions.origin,
        "ways": script.plain.recorded.witnesses if script.plain else [],
        "shape": _shapes(work),
        "parameters": [[name, list(shape)] for name, shape in zip(space.names, space.shapes)],
        "ranges": [space.low.tolist(), space.high.tolist(), space.log.tolist()],
        "elements": [
            [
                int(np.max(element.embedded_superdegree)),
                str(element.sobolev_space),
                *map(int, shape),
            ]
            for element, shape in zip(elements, (field.value_shape for field in dofs.fields))
        ],
        "mesh": _summary(mesh.coordinates, mesh),
        "unknowns": dofs.counts.tolist(),
        "data": [[label(item), _summary(item, mesh)] for item in data],
        "signature": "".join(
            saved_signature(problem.form) for problem in script.problems if problem.solver
        ),
        "roles": [i for i, item in enumerate(script.equation_data) if script.is_parameter(item)],
    }


def _places(tables: list[np.ndarray]) -> list[list[int]]:
    """Return where each table starts and ends among the numbers of all, and its rows' length."""
    ends = np.cumsum([table.size for table in tables]).tolist()
    return [[end - table.size, end, table.shape[1]] for end, table in zip(ends, tables)]


def _shapes(work: Workspace) -> list[float]:
    """Return moments of the moved coordinates, at one parameter with nothing special about it."""
    script = work.script
    if not script.shape:
        return []
    keys = node_keys(script.mesh.coordinates.function_space())
    script.assign(_inside(work))
    moments = _moments(
        work.comm, keys, owned(script.mesh.coordinates).reshape(len(keys), keys.shape[1] - 1)
    )
    script.rest()
    return moments


def _inside(work: Workspace) -> np.ndarray:
    return work.space.from_unit(np.sqrt(np.arange(work.space.dimension) + 2.5) % 1)


def problem_difference(saved: dict[str, Any], present: dict[str, Any]) -> str | None:
    """Return the first difference between two results of `describe`."""
    if saved["parameters"] != present["parameters"]:
        return f"other parameters: it has {saved['parameters']}, as names and shapes"
    if len(saved.get("inputs", ())) != len(present["inputs"]):
        return "other inputs"
    if not all(map(_each_same, saved["ranges"], present["ranges"])):
        return "other parameter ranges: it has low={}, high={}, log={}".format(*saved["ranges"])
    loops = [(*each["loop"][:3], len(each["loop"][3])) for each in (saved, present)]
    is_same = all(saved.get(key, present[key]) == present[key] for key in ("phases", "course"))
    if not (is_same and loops[0] == loops[1] and _same_clocks(saved["clocks"], present)):
        steady = "a steady problem" if present["loop"][0] else "other lines"
        return "another time loop" if saved["loop"][0] else steady
    if saved["elements"] != present["elements"]:
        return "another function space"
    if not _same(saved["mesh"], present["mesh"]):
        return "another mesh"
    if saved["unknowns"] != present["unknowns"]:
        return "another function space or mesh"
    if not _same(saved["shape"], present["shape"]):
        return "another map of the coordinates"
    return None


def data_difference(saved: dict[str, Any], present: dict[str, Any]) -> str | None:
    """Return the first Constant or Function whose values differ."""
    before = [values for _, values in saved["data"]]
    for k, (name, now) in enumerate(present["data"] if len(before) == len(present["data"]) else ()):
        # Version 2 listed the Constants of an assignment in another order.
        candidates = before if saved["loop"][0] and "every_step" not in saved else [before[k]]
        same = _each_same if name.startswith("the Constant") else _same
        if not any(same(values, now) for values in candidates):
            return f"another coefficient: {name}, in the form or a boundary condition, differs"
    return None


def _probe(
    work: Workspace, number: int, moments: list[Moment], tests: np.ndarray
) -> dict[str, Any]:
    """Return an equation's boundary values and residuals near some solutions, tested."""
    equation, p = work.equations[number], work.space.dimension
    dofs, where, parts = equation.dofs, equation.dirichlet.indices, equation.problem.parts
    norms = [assembler(over_support(f.function_space(), fd.inner(f, f)), None) for f in parts]
    residuals, boundaries, squares = [], [], []
    for moment in (moment for moment in moments if moment.equation == number):
        # Away from the solution's own parameter and size, where every residual is zero.
        values = np.concatenate([0.8 * moment.values[:p] + 0.2 * _inside(work), moment.values[p:]])
        work.visit(moment)
        residual = equation.interior(0.9 * dofs.read(parts), values)
        residuals.append(np.nan_to_num(field_products(dofs, tests, residual)))
        fixed = np.zeros(dofs.size)
        fixed[where] = equation.boundary_values(values)
        boundaries.append(field_products(dofs, tests, fixed))
        dofs.write(fixed, parts)
        squares.append([norm() if equation.problem.conditions else 0 for norm in norms])
    work.script.rest()
    # By field first, since each has its own units.
    return {
        "constrained": work.comm.allreduce(len(where)),
        "boundary": np.swapaxes(boundaries, 0, 1).tolist(),
        "boundary_squares": np.transpose(squares).tolist(),
        "residual": np.swapaxes(residuals, 0, 1).tolist(),
    }


def _one_test(work: Workspace, number: int) -> np.ndarray:
    """Return a mixture of the basis, with a wave that sees where the basis is zero."""
    equation, basis = work.equations[number], trial_functions(work, number)
    heights = work.scales[equation.fields] * [is_pointwise(V) for V in equation.dofs.fields]
    wave = equation.dofs.spread(heights) * np.sin(7 * equation.dofs.order)
    return (np.cos(np.arange(len(basis))) @ basis / len(basis) ** 0.5 + wave)[None]


def _few_solves(work: Workspace) -> list[Moment]:
    state, steps = work.state, work.script.steps
    if work.script.loop:
        chosen = np.unique([*work.schedule.opening, min(1, steps), (steps + 1) // 2, steps])
        traced = known_solves(work, 0, work.schedule.with_all_equations(chosen))
        return [moment for step in traced for moment in step]
    runs = sorted({*np.linspace(0, state.size - 1, 4).astype(int)})
    return [Moment(0, state.training.snapshots[k], state.coordinates[k]) for k in runs]


def probes(work: Workspace) -> dict[str, Any]:
    """Return what can be compared once the basis is read.

    A few solutions are tested with the whole basis. Every step of a loop is, with one vector.
    """
    few, numbers = _few_solves(work), range(len(work.equations))
    found: dict[str, Any] = {
        "probes": [_probe(work, k, few, trial_functions(work, k)) for k in numbers],
        "lines": [],
    }
    if work.script.loop:
        pairs = [(np.arcsinh(1e3 * m.values), np.abs(m.state).sum(axis=1)) for m in few]
        found["lines"] = np.concatenate([np.append(*pair) for pair in pairs]).tolist()
        every = list(every_solve(work))
        found["every_step"] = [_probe(work, k, every, _one_test(work, k)) for k in numbers]
        sums = [np.append(m.values, m.state @ np.cos(np.arange(work.state.size))) for m in every]
        found["every_line"] = np.transpose(sums).tolist()
    return found


def _same_lines(work: Workspace, saved: dict[str, Any], now: dict[str, Any]) -> bool:
    """Return whether the assignments leave the same clocks and coefficients at each solve."""
    columns = saved.get("every_line", [])
    floors = np.append(np.zeros(len(columns)), 1e-9 * work.units)[len(work.units) :]
    triples = zip(columns, now.get("every_line", []), floors)
    return _same(saved["lines"], now["lines"]) and all(_same(a, b, 1e-9, f) for a, b, f in triples)


def equation_difference(
    work: Workspace, saved: dict[str, Any], present: dict[str, Any]
) -> str | None:
    """Return what differs between the saved equations and the present ones, given the basis."""
    data, found = data_difference(saved, present), probes(work)
    if not _same_lines(work, saved, found):
        return data or "another time loop"
    same_text = all(saved[key] == present[key] for key in ("signature", "roles"))
    keys = [key for key in ("probes", "every_step") if key in saved]
    for key, (number, equation) in product(keys, enumerate(work.equations)):
        then, now = saved[key][number], found[key][number]
        pairs = [
            pair for name in ("boundary", "boundary_squares") for pair in zip(then[name], now[name])
        ]
        if then["constrained"] != now["constrained"] or not all(_same(*p, 1e-7) for p in pairs):
            is_initial = number < work.script.first
            return "another initial state" if is_initial else data or "another boundary condition"
        weights, first = work.row_weights(number), trial_functions(work, number)[0]
        sizes = np.divide(np.abs(first), weights, out=0 * weights, where=weights > 0)
        round_off = 1e-11 * equation.dofs.maxima(sizes)
        # An inexact quadrature rule moves with the numbering, and so does the residual.
        for before, after, floor in zip(then["residual"], now["residual"], round_off):
            if not _same(before, after, 1e-3 if same_text else 1e-8, floor):
                return (same_text and data) or "another form"
    return data if same_text else None
