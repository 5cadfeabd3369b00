"""The C that TSFC writes for forms and expressions, and what its arguments stand for."""

from collections.abc import Callable
from dataclasses import dataclass
from importlib.metadata import version
from typing import Any

import loopy
import numpy as np
import ufl
from firedrake import tsfc_interface
from pyop2.caching import memory_and_disk_cache
from tsfc import compile_expression_dual_evaluation, kernel_args

from firedrake_roc.backend.cache import cache_directory
from firedrake_roc.backend.entities import EntityData
from firedrake_roc.backend.forms import constants_of

OUTPUT = "output"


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
