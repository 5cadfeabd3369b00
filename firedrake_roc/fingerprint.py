"""Tell whether a file was made for this problem, and name what differs if not.

The checks are numerical, so they hold across partitions and versions of Firedrake.
"""

from typing import Any

import firedrake as fd
import numpy as np

from firedrake_roc.dofs import is_pointwise, node_keys, ordering
from firedrake_roc.offline.workspace import Workspace
from firedrake_roc.parallel import reduced
from firedrake_roc.problem import ParametrizedProblem, is_uniform
from firedrake_roc.staleness import label


def _same(a: Any, b: Any, tolerance: float = 1e-9) -> bool:
    a, b = np.asarray(a, dtype=float), np.asarray(b, dtype=float)
    return a.shape == b.shape and np.abs(a - b).max(initial=0) <= tolerance * np.abs(b).max(initial=0)


def _moments(comm: Any, keys: np.ndarray, values: np.ndarray) -> list[float]:
    """Return sums that move with any one value, whatever the order of the nodes."""
    waves = 2 + np.sin(np.outer([7, 61], ordering(keys)))
    mixed = values @ np.sqrt(1 + np.arange(values.shape[1]))
    return reduced(comm, [np.abs(values).sum(), *waves @ mixed]).tolist()


def _summary(item: Any) -> list[float]:
    if is_uniform(item):
        return item.dat.data_ro.ravel().tolist()
    summary = []
    for part in item.subfunctions:
        space = part.function_space()
        space = space.dual() if isinstance(part, fd.Cofunction) else space
        values = part.dat.data_ro.reshape(-1, space.block_size)
        if is_pointwise(space):
            summary += _moments(space.comm, node_keys(space), values)
        elif isinstance(part, fd.Function):
            x = fd.SpatialCoordinate(space.mesh())
            total = sum(part[i] if i else part for i in np.ndindex(part.ufl_shape))
            densities = fd.inner(part, part), x[0] * fd.inner(part, part), total
            summary += [fd.assemble(density * fd.dx) for density in densities]
    return summary


def describe_problem(problem: ParametrizedProblem) -> dict[str, Any]:
    """Return what can be compared before the basis is read."""
    mesh, space, dofs = problem.mesh, problem.space, problem.dofs
    data = [item for item in problem.equation_data if not problem.is_parameter(item)]
    elements = [field.ufl_element() for field in dofs.fields]
    return {
        "parameters": [[name, list(shape)] for name, shape in zip(space.names, space.shapes)],
        "ranges": [space.low.tolist(), space.high.tolist(), space.log.tolist()],
        "elements": [
            [int(np.max(element.embedded_superdegree)), str(element.sobolev_space), *map(int, shape)]
            for element, shape in zip(elements, (field.value_shape for field in dofs.fields))
        ],
        "mesh": _summary(mesh.coordinates),
        "unknowns": dofs.counts.tolist(),
        "data": [[label(item), _summary(item)] for item in data],
        "signature": problem.form.signature(),
        "roles": [i for i, item in enumerate(problem.equation_data) if problem.is_parameter(item)],
    }


def problem_difference(saved: dict[str, Any], present: dict[str, Any]) -> str | None:
    """Return the first difference between two results of `describe_problem`."""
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


def probe(work: Workspace) -> dict[str, list]:
    """Return the boundary values and the residual at a few snapshots, tested with the basis."""
    state, equations, basis = work.state, work.equations, work.basis
    where, found = equations.dirichlet.indices, {"boundary": [], "residual": []}  # type: dict
    inside = work.space.from_unit(np.sqrt(np.arange(work.space.dimension) + 2.5) % 1)
    for j in sorted({*np.linspace(0, state.size - 1, 4).astype(int)}):
        vector = work.field(state.coordinates[j])
        # Away from the snapshot's own parameter and size, where every residual is zero.
        mu = 0.8 * state.snapshot_parameters[j] + 0.2 * inside
        residual = equations.problem.assemble_residual(0.9 * vector, mu)
        found["residual"].append(np.nan_to_num(reduced(work.comm, basis @ residual)).tolist())
        fixed = np.zeros(work.dofs.size)
        fixed[where] = equations.boundary_values(mu)
        products = reduced(work.comm, [len(where), *basis @ fixed])
        found["boundary"].append(products.tolist())
    return found


def equation_difference(
    work: Workspace, saved: dict[str, Any], present: dict[str, Any]
) -> str | None:
    """Return what differs between the saved equations and the present ones, given the basis."""
    now = probe(work)
    # The points of an inexact quadrature rule move with the numbering, and so does the residual.
    same_text = all(saved[key] == present[key] for key in ("signature", "roles"))
    counts_agree = [row[0] for row in saved["boundary"]] == [row[0] for row in now["boundary"]]
    pairs = zip(saved["boundary"], now["boundary"])
    if not (counts_agree and all(_same(a[1:], b[1:], 1e-7) for a, b in pairs)):
        return data_difference(saved, present) or "another boundary condition"
    if not _same(saved["residual"], now["residual"], 1e-3 if same_text else 1e-8):
        return (same_text and data_difference(saved, present)) or "another form"
    return data_difference(saved, present) if same_text else None
