"""Tell whether a file was made for this problem, and name what differs if not.

The checks are numerical, so they hold across partitions and versions of Firedrake.
"""

from typing import Any
from weakref import WeakKeyDictionary

import firedrake as fd
import numpy as np

from firedrake_roc.backend.arrays import owned
from firedrake_roc.backend.dofs import is_pointwise, node_keys, ordering
from firedrake_roc.backend.parallel import reduced
from firedrake_roc.offline.basis import field_products
from firedrake_roc.offline.workspace import Workspace
from firedrake_roc.statement.expressions import is_uniform
from firedrake_roc.statement.problem import ParametrizedProblem
from firedrake_roc.statement.staleness import label

# A workspace's problem never changes, and checkpoints ask at every step.
_descriptions: WeakKeyDictionary[Workspace, dict[str, Any]] = WeakKeyDictionary()


def _same(a: Any, b: Any, tolerance: float = 1e-9, floor: float = 0.0) -> bool:
    a, b = np.asarray(a, dtype=float), np.asarray(b, dtype=float)
    limit = floor + tolerance * np.abs(b).max(initial=0)
    return a.shape == b.shape and np.abs(a - b).max(initial=0) <= limit


def _moments(comm: Any, keys: np.ndarray, values: np.ndarray) -> list[float]:
    """Return sums that move with any one value, whatever the order of the nodes."""
    waves = 2 + np.sin(np.outer([7, 61], ordering(keys)))
    mixed = values @ np.sqrt(1 + np.arange(values.shape[1]))
    return reduced(comm, [np.abs(values).sum(), *waves @ mixed]).tolist()


def _summary(item: Any) -> list[float]:
    if is_uniform(item):
        return owned(item).ravel().tolist()
    summary = []
    for part in item.subfunctions:
        space = part.function_space()
        space = space.dual() if isinstance(part, fd.Cofunction) else space
        values = owned(part).reshape(-1, space.block_size)
        if is_pointwise(space):
            summary += _moments(space.comm, node_keys(space), values)
        elif isinstance(part, fd.Function):
            x = fd.SpatialCoordinate(space.mesh())
            total = sum(part[i] if i else part for i in np.ndindex(part.ufl_shape))
            densities = fd.inner(part, part), x[0] * fd.inner(part, part), total
            summary += [fd.assemble(density * fd.dx) for density in densities]
    return summary


def describe(work: Workspace) -> dict[str, Any]:
    """Return what can be compared before the basis is read."""
    if work not in _descriptions:
        _descriptions[work] = _describe(work.equations.problem)
    return _descriptions[work]


def _describe(problem: ParametrizedProblem) -> dict[str, Any]:
    mesh, space, dofs = problem.mesh, problem.space, problem.dofs
    data = [item for item in problem.equation_data if not problem.is_parameter(item)]
    elements = [field.ufl_element() for field in dofs.fields]
    return {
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
        "mesh": _summary(mesh.coordinates),
        "unknowns": dofs.counts.tolist(),
        "data": [[label(item), _summary(item)] for item in data],
        "signature": problem.form.signature(),
        "roles": [i for i, item in enumerate(problem.equation_data) if problem.is_parameter(item)],
    }


def problem_difference(saved: dict[str, Any], present: dict[str, Any]) -> str | None:
    """Return the first difference between two results of `describe`."""
    if saved["parameters"] != present["parameters"]:
        return f"other parameters: it has {saved['parameters']}, as names and shapes"
    if not all(map(_same, saved["ranges"], present["ranges"])):
        return "other parameter ranges: it has low={}, high={}, log={}".format(*saved["ranges"])
    if saved["elements"] != present["elements"]:
        return "another function space"
    if not _same(saved["mesh"], present["mesh"]):
        return "another mesh"
    if saved["unknowns"] != present["unknowns"]:
        return "another function space or mesh"
    return None


def data_difference(saved: dict[str, Any], present: dict[str, Any]) -> str | None:
    """Return the first Constant or Function whose values differ."""
    if len(saved["data"]) == len(present["data"]):
        for (_, before), (name, now) in zip(saved["data"], present["data"]):
            if not _same(before, now):
                return f"another coefficient: {name}, in the form or a boundary condition, differs"
    return None


def probe(work: Workspace) -> dict[str, Any]:
    """Return the boundary values and the residual near a few snapshots, tested with the basis."""
    state, equations, dofs, basis = work.state, work.equations, work.dofs, work.basis
    problem, where = equations.problem, equations.dirichlet.indices
    inside = work.space.from_unit(np.sqrt(np.arange(work.space.dimension) + 2.5) % 1)
    residuals, boundaries, squares = [], [], []
    for j in sorted({*np.linspace(0, state.size - 1, 4).astype(int)}):
        # Away from the snapshot's own parameter and size, where every residual is zero.
        mu = 0.8 * state.snapshot_parameters[j] + 0.2 * inside
        residual = problem.assemble_residual(0.9 * work.field(state.coordinates[j]), mu)
        residuals.append(np.nan_to_num(field_products(dofs, basis, residual)))
        fixed = np.zeros(dofs.size)
        fixed[where] = equations.boundary_values(mu)
        boundaries.append(field_products(dofs, basis, fixed))
        dofs.write(fixed, problem.u)
        squares.append([fd.assemble(fd.inner(f, f) * fd.dx) for f in problem.u.subfunctions])
    # By field first, since each has its own units.
    return {
        "constrained": work.comm.allreduce(len(where)),
        "boundary": np.swapaxes(boundaries, 0, 1).tolist(),
        "boundary_squares": np.transpose(squares).tolist(),
        "residual": np.swapaxes(residuals, 0, 1).tolist(),
    }


def equation_difference(
    work: Workspace, saved: dict[str, Any], present: dict[str, Any]
) -> str | None:
    """Return what differs between the saved equations and the present ones, given the basis."""
    now, data = probe(work), data_difference(saved, present)
    pairs = [pair for key in ("boundary", "boundary_squares") for pair in zip(saved[key], now[key])]
    if saved["constrained"] != now["constrained"] or not all(_same(*p, 1e-7) for p in pairs):
        return data or "another boundary condition"

    # The points of an inexact quadrature rule move with the numbering, and so does the residual.
    same_text = all(saved[key] == present[key] for key in ("signature", "roles"))
    weights = work.scaling.row_weights(work.scales)
    sizes = np.divide(np.abs(work.basis[0]), weights, out=0 * weights, where=weights > 0)
    round_off = 1e-11 * work.dofs.maxima(sizes)
    for before, after, floor in zip(saved["residual"], now["residual"], round_off):
        if not _same(before, after, 1e-3 if same_text else 1e-8, floor):
            return (same_text and data) or "another form"
    return data if same_text else None
