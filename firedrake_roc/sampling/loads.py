"""The parts of a residual that are no integrals over the mesh: assembled and point loads."""

from collections.abc import Iterator
from typing import Any

import firedrake as fd
import numpy as np
import ufl
from ufl.algorithms.apply_algebra_lowering import apply_algebra_lowering
from ufl.algorithms.remove_complex_nodes import remove_complex_nodes
from ufl.domain import extract_domains

from firedrake_roc.sampling.separation import ONE, Kind
from firedrake_roc.sampling.terms import TermCompiler
from firedrake_roc.statement.expressions import data_of
from firedrake_roc.statement.problem import Problem
from firedrake_roc.statement.refusals import refuse

_REMEDY = "Write it as an integral over the mesh."


def _affine_parts(compiler: TermCompiler, load: Any) -> Iterator[tuple[Any, Any]]:
    """Yield weights, and loads that never change."""
    if not any(map(compiler.varies, data_of(load))):
        yield ONE, load
    elif isinstance(load, ufl.FormSum):
        for weight, part in zip(load.weights(), load.components()):
            yield from ((weight * theta, fixed) for theta, fixed in _affine_parts(compiler, part))
    elif isinstance(load, ufl.Interpolate):
        dual, operand = load.argument_slots()
        for theta, part in _affine_parts(compiler, dual):
            for factor, fixed in _sources(compiler, operand):
                yield theta * factor, fd.interpolate(fixed, fd.assemble(part))
    elif isinstance(load, ufl.Form):
        for integral in load.integrals():
            for theta, fixed in _sources(compiler, integral.integrand()):
                yield theta, ufl.Form([integral.reconstruct(fixed)])
    else:
        raise refuse(f"a load of the type {type(load).__name__} that varies", _REMEDY)


def _sources(compiler: TermCompiler, expression: Any) -> Iterator[tuple[Any, Any]]:
    parts = compiler.separate(remove_complex_nodes(apply_algebra_lowering(expression)))
    for (theta, kind), part in parts.items():
        if kind != Kind.SOURCE:
            raise refuse(
                "a point load that is not a fixed load times a function of parameters", _REMEDY
            )
        yield theta, part


def compile_loads(compiler: TermCompiler, problem: Problem) -> list[tuple[int, np.ndarray]]:
    """Return the number of a weight and a vector for each part of a problem's loads."""
    found, mesh = [], compiler.script.mesh
    for weight, load in problem.loads:
        if compiler.script.shape and not isinstance(load, fd.Cofunction):
            raise refuse(
                "coordinates= with a load from another mesh", "Assemble it to a Cofunction."
            )
        for theta, part in _affine_parts(compiler, load):
            assembled = part if isinstance(part, fd.Cofunction) else fd.assemble(part)
            if set(extract_domains(assembled)) != {mesh}:
                raise refuse("more than one mesh in the residual", "Solve on one mesh.")
            found.append((compiler.symbols.theta(weight * theta), problem.dofs.read(assembled)))
    return found
