"""Every use of a private name of Firedrake, TSFC or PyOP2, so that an upgrade touches one file."""

from collections.abc import Callable, Iterator
from dataclasses import dataclass
from importlib.metadata import version
from typing import Any

import firedrake as fd
import loopy
import numpy as np
import ufl
from firedrake import tsfc_interface
from firedrake.assemble import get_assembler
from firedrake.formmanipulation import split_form
from pyop2 import op2
from pyop2.caching import memory_and_disk_cache
from tsfc import compile_expression_dual_evaluation, kernel_args
from tsfc.ufl_utils import extract_firedrake_constants

from firedrake_roc.online.compiler import cache_directory

OUTPUT = "output"


@dataclass(frozen=True)
class EntityData:
    """Integers that a kernel needs for each cell or facet, such as local facet numbers."""

    dat: Any

    def gather(self, entities: np.ndarray) -> np.ndarray:
        """Return one row for each entity."""
        return self.dat.data_ro_with_halos.reshape(-1, self.dat.cdim)[entities]


@dataclass(frozen=True)
class Argument:
    """An argument of an element kernel."""

    source: Any  # OUTPUT, a Function, a Constant or EntityData
    size: int
    c_type: str


@dataclass(frozen=True)
class ElementKernel:
    """A C function from TSFC, named ``KERNEL``."""

    preambles: tuple[str, ...]
    code: str
    arguments: tuple[Argument, ...]
    trial_field: int = 0


def constants_of(expression: Any) -> list[fd.Constant]:
    """Return the Constants in a form or an expression, in order of creation."""
    return list(extract_firedrake_constants(expression))


def blocks_of(form: ufl.Form) -> Iterator[tuple[tuple[int, ...], ufl.Form]]:
    """Yield the non-zero blocks of a form, with the fields of their arguments."""
    for fields, block in split_form(form):
        if isinstance(block, ufl.Form) and not block.empty():
            yield fields, block


def assembler(form: ufl.BaseForm, parameters: dict | None) -> Callable:
    """Return ``assemble(tensor=...)`` for one form, without the cost of analysing it again."""
    return get_assembler(form, form_compiler_parameters=parameters).assemble


def _c_code(program: Any, name: str) -> tuple[tuple[str, ...], str]:
    result = loopy.generate_code_v2(program)
    preambles = tuple(text for _, text in sorted(set(result.device_preambles)))
    code = "\n".join(str(function.ast) for function in result.device_programs)
    return preambles, code.replace(f"void {name}(", "static inline void KERNEL(")


@memory_and_disk_cache(
    hashkey=lambda comm, key, generate: (version("firedrake"), key),
    get_comm=lambda comm, key, generate: comm,
    cachedir=str(cache_directory()),
)
def _cached(comm: Any, key: str, generate: Callable[[], Any]) -> Any:
    return generate()


def _shape_of(argument: Any) -> tuple[int, str]:
    array = argument.loopy_arg
    kinds = {"f": "double", "i": "int32_t", "u": "uint32_t"}
    return int(np.prod(array.shape)), kinds[array.dtype.numpy_dtype.kind]


def _mesh_data(mesh: Any, argument: Any) -> Any:
    sources = {
        kernel_args.OutputKernelArg: lambda: OUTPUT,
        kernel_args.CoordinatesKernelArg: lambda: mesh.coordinates,
        kernel_args.CellOrientationsKernelArg: mesh.cell_orientations,
        kernel_args.CellSizesKernelArg: lambda: mesh.cell_sizes,
        kernel_args.OrientationsCellKernelArg: lambda: EntityData(mesh.local_cell_orientation_dat),
        kernel_args.ExteriorFacetKernelArg: lambda: EntityData(
            mesh.exterior_facets.local_facet_dat
        ),
        kernel_args.InteriorFacetKernelArg: lambda: EntityData(
            mesh.interior_facets.local_facet_dat
        ),
        kernel_args.OrientationsExteriorFacetKernelArg: lambda: EntityData(
            mesh.exterior_facets.local_facet_orientation_dat
        ),
        kernel_args.OrientationsInteriorFacetKernelArg: lambda: EntityData(
            mesh.interior_facets.local_facet_orientation_dat
        ),
    }
    return sources[argument]()


def form_kernels(form: ufl.Form, parameters: dict) -> list[ElementKernel]:
    """Compile a form with one integral. There is a kernel for each non-zero block."""
    mesh, kernels = form.ufl_domains()[0], []
    parameters = parameters | {"add_petsc_events": False}
    for fields, info in tsfc_interface.compile_form(form, "form", parameters):
        coefficients = (
            form.coefficients()[number].subfunctions[part]
            for number, parts in info.coefficient_numbers
            for part in parts
        )
        constants = (constants_of(form)[number] for number in info.constant_numbers)
        streams = {
            kernel_args.CoefficientKernelArg: coefficients,
            kernel_args.ConstantKernelArg: constants,
        }
        arguments = []
        for argument in info.arguments:
            kind = type(argument)
            source = next(streams[kind]) if kind in streams else _mesh_data(mesh, kind)
            arguments.append(Argument(source, *_shape_of(argument)))
        key = repr((form.signature(), fields, sorted(parameters.items())))
        preambles, code = _cached(mesh.comm, key, lambda k=info.kernel: _c_code(k.code, k.name))
        kernels.append(
            ElementKernel(preambles, code, tuple(arguments), fields[-1] if fields else 0)
        )
    return kernels


def expression_kernel(expression: Any, element: Any, mesh: Any) -> ElementKernel:
    """Compile the interpolation of an expression into an element, on one cell."""

    def generate() -> tuple:
        target = ufl.Interpolate(expression, ufl.FunctionSpace(mesh, element))
        kernel = compile_expression_dual_evaluation(target, element, domain=mesh)
        described = [(type(argument), *_shape_of(argument)) for argument in kernel.arguments]
        code = _c_code(kernel.ast, kernel.name)
        return code, described, kernel.needs_external_coords, kernel.coefficient_numbers

    signature = (ufl.inner(expression, expression) * ufl.dx(mesh)).signature()
    code, described, needs_mesh, numbers = _cached(mesh.comm, f"{signature}{element!r}", generate)
    found = ufl.algorithms.extract_coefficients(expression)
    coefficients = [mesh.coordinates] * needs_mesh + [found[number] for number in numbers]
    streams = {
        kernel_args.CoefficientKernelArg: (p for c in coefficients for p in c.subfunctions),
        kernel_args.ConstantKernelArg: iter(constants_of(expression)),
    }
    arguments = (
        Argument(next(streams[kind]) if kind in streams else _mesh_data(mesh, kind), *shape)
        for kind, *shape in described
    )
    return ElementKernel(code[0], code[1], tuple(arguments))


def entity_nodes(space: Any, integral_type: str) -> np.ndarray:
    """Return the local nodes of each cell or facet that this rank owns."""
    maps = {
        "cell": space.cell_node_map,
        "exterior_facet": space.exterior_facet_node_map,
        "interior_facet": space.interior_facet_node_map,
    }
    return maps[integral_type]().values


def boundary_edges(mesh: Any) -> np.ndarray:
    """Return the (edges, 2, 2) end points of the owned boundary facets of a planar mesh."""
    space = mesh.coordinates.function_space()
    vertices = space.finat_element.entity_dofs()[0]
    edges = space.finat_element.cell.get_topology()[1]
    if not all(vertices.values()):
        return np.zeros((0, 2, 2))  # periodic meshes have discontinuous coordinates
    ends = np.array([[vertices[v][0] for v in edges[e]] for e in sorted(edges)])
    nodes = entity_nodes(space, "exterior_facet")
    local = EntityData(mesh.exterior_facets.local_facet_dat).gather(np.arange(len(nodes)))[:, 0]
    return mesh.coordinates.dat.data_ro[np.take_along_axis(nodes, ends[local], axis=1)]


def entity_counts(mesh: Any, integral_type: str, ids: tuple, all_ids: tuple) -> np.ndarray:
    """Return how often an integral over the subdomains `ids` visits each owned entity."""
    owned = mesh.measure_set(integral_type, "everywhere").size
    counts = np.zeros(owned, dtype=np.int8)
    for subdomain in ids:
        others = {integral_type: all_ids} if all_ids else None
        found = mesh.measure_set(integral_type, subdomain, others)
        indices = found.indices if isinstance(found, op2.Subset) else np.arange(owned)
        counts[indices[indices < owned]] += 1
    return counts


def bc_path(bc: fd.DirichletBC) -> tuple[int, ...]:
    """Return the indices of the ``sub`` calls that lead to the condition's space."""
    return bc._indices


def bc_value(bc: fd.DirichletBC) -> Any:
    """Return the condition's value as the user wrote it, without interpolating it."""
    if isinstance(bc._function_arg, ufl.classes.Zero):
        return bc._function_arg
    if isinstance(bc._original_arg, (tuple, list, np.ndarray)):
        return ufl.as_tensor(bc._original_arg)
    return ufl.as_ufl(bc._original_arg)


def bc_identity(bc: fd.DirichletBC) -> Any:
    """Return an object that is replaced whenever the condition's value is."""
    return bc._function_arg


def shares_component(function: Any, whole: Any) -> tuple[int, ...] | None:
    """Return the component of `whole` that `function` is a view of: () for all, None for none."""
    if function.dat is whole.dat:
        return ()
    return function.dat.index if getattr(function.dat, "_parent", None) is whole.dat else None


def problem_of(given: Any) -> fd.NonlinearVariationalProblem:
    """Return a problem itself, or the problem that a solver was made for."""
    if isinstance(given, fd.NonlinearVariationalSolver):
        return given._problem
    if not isinstance(given, fd.NonlinearVariationalProblem):
        raise TypeError(
            f"ROCReducer takes a variational problem or solver, not a {type(given).__name__}. "
            "For solve(F == 0, u, bcs), pass NonlinearVariationalProblem(F, u, bcs)."
        )
    return given


def forget_jacobian(solver: Any) -> None:
    """Make the solver assemble again, even with ``constant_jacobian=True``."""
    solver._ctx._jacobian_assembled = False


def remove_nullspace(solver: Any, u: fd.Function) -> None:
    """Remove from `u` the nullspace that the solver was given."""
    nullspace = solver._ctx._nullspace
    if isinstance(nullspace, fd.VectorSpaceBasis):
        nullspace.orthogonalize(u)
    elif nullspace is not None:
        for basis, part in zip(nullspace, u.subfunctions):
            if isinstance(basis, fd.VectorSpaceBasis):
                basis.orthogonalize(part)


def release_solver(solver: Any) -> None:
    """Replace the work vector, which PETSc leaves locked when a callback raises."""
    solver._work = solver._work.duplicate()
