"""A whole script, compiled: its equations, its outputs, and the lines of its loop."""

import warnings
from collections.abc import Callable
from concurrent.futures import ThreadPoolExecutor
from dataclasses import dataclass
from typing import Any

import numpy as np
import ufl
from finat.point_set import PointSet
from finat.quadrature import QuadratureRule

from firedrake_roc.backend.conditions import bc_value
from firedrake_roc.backend.forms import assembler
from firedrake_roc.backend.parallel import together
from firedrake_roc.backend.solvers import problem_of
from firedrake_roc.online.compiler import Kernels, load_driver
from firedrake_roc.sampling.equation import Equation
from firedrake_roc.sampling.patches import Gatherer
from firedrake_roc.sampling.planning import Planner
from firedrake_roc.sampling.regions import Region
from firedrake_roc.sampling.separation import Kind, lowered
from firedrake_roc.sampling.settling import Sum, settle
from firedrake_roc.sampling.terms import Term, TermCompiler
from firedrake_roc.script.script import Script
from firedrake_roc.statement.outputs import Output


class _OnePoint(QuadratureRule):
    """A rule whose text, which caches go by, has all the digits of its point."""

    def __str__(self) -> str:
        return f"point {self.point_set.points.tolist()}"


@dataclass(frozen=True)
class CompiledOutput:
    """An output's terms, and for an affine point value its parts, which need no kernel."""

    terms: list[Term]
    parts: list[tuple[int, Kind, Any]]
    assemble: Callable[[], float] | None = None  # Firedrake's, if round-off decides a condition
    theta: int | None = None  # if it is an expression of Constants alone


class CompiledScript:
    """The kernels and terms of a script. Making it is collective, and overwrites its state.

    Attributes
    ----------
    equations
        One for each of the script's problems.
    plan, instructions
        What the solver runs, and by pass the instructions that each of the program's lines becomes.
    readings
        The operations that need rows of a basis.
    guard
        With a shape, a term that is zero on a cell unless it is inverted.
    """

    def __init__(self, script: Script) -> None:
        # The C compiler can build the driver while TSFC is at work.
        background = ThreadPoolExecutor(1)
        driver = background.submit(load_driver)
        background.shutdown(wait=False)
        self.script, compiler = script, TermCompiler(script)
        self.symbols, self.regions = compiler.symbols, compiler.regions
        self.equations = [Equation(compiler, problem) for problem in script.problems]
        self.outputs = {name: _output(compiler, output) for name, output in script.outputs.items()}
        planner = Planner(compiler)
        self.plan, self.instructions = planner.plan(), planner.instructions
        self.readings = list(planner.readings)
        inverted = script.shape.inverted_cells if script.shape else None
        self.guard = None if inverted is None else compiler.compile(inverted)[0]
        sources = script.comm.bcast(compiler.sources())
        # The cache lets one rank of a node compile, while the others wait.
        with together(script.comm):
            self.kernels = Kernels(sources)
            driver.result()
        self.gatherer = Gatherer(script, self.symbols, self.kernels)
        for equation in self.equations:
            equation.gatherer, equation.kernels = self.gatherer, self.kernels
        for form in self._forms() if compiler.tie_finder.ties else ():
            settle(self.gatherer, form, compiler.tie_finder.ties)
        for equation in (each for each in self.equations if each.problem.solver):
            _check_conditions(equation)
        script.rest()

    def _forms(self) -> list[Sum]:
        """Return the terms of each residual and output, with the form that they stand for."""

        def thetas(values: np.ndarray) -> np.ndarray:
            return self.thetas(self.symbols.values(values))

        def of_equation(equation: Equation) -> Sum:
            def assembled(rows: np.ndarray) -> np.ndarray:
                return equation.dofs.take(equation.problem.integrals(), rows)

            return Sum(equation.integrals, equation.problem, equation.members_at, assembled, thetas)

        def of_output(terms: list[Term], assemble: Callable[[], float]) -> Sum:
            def everywhere(term: Term, _: np.ndarray) -> np.ndarray:
                return np.flatnonzero(term.region.counts)

            return Sum(terms, None, everywhere, lambda _: np.array([assemble()]), thetas)

        outputs = [of_output(o.terms, o.assemble) for o in self.outputs.values() if o.assemble]
        return [*map(of_equation, self.equations), *outputs]

    def thetas(self, symbols: np.ndarray) -> np.ndarray:
        """Return the weights of the stored terms and the sums."""
        return self.kernels.uniform(0, len(self.symbols.thetas), symbols)


def _check_conditions(equation: Equation) -> None:
    """Refuse a subclass of DirichletBC that applies other values than it was given."""
    problem, script, dofs = equation.problem, equation.script, equation.dofs
    given = problem_of(problem.solver)
    if all(type(bc).__module__.startswith("firedrake.") for bc in given.bcs) or given.restrict:
        return
    values, applied = script.starting_values(script.space.high), problem.u.copy(deepcopy=True)
    script.assign(values)
    for bc in given.bcs:
        bc.apply(applied)
    ours = equation.boundary_values(values)
    gap = np.abs(dofs.read(applied)[equation.dirichlet.indices] - ours).max(initial=0)
    if dofs.largest(gap) > 1e-8 * dofs.largest(np.abs(ours).max(initial=0)):
        raise NotImplementedError(
            "A subclass of DirichletBC applies other values than it holds, "
            f"{[str(bc_value(bc)) for bc in given.bcs]}. Override only its nodes, and write the "
            "value in UFL."
        )


def _output(compiler: TermCompiler, output: Output) -> CompiledOutput:
    if output.peak:
        return CompiledOutput([], [])
    if output.is_uniform:
        return CompiledOutput([], [], theta=compiler.symbols.theta(lowered(output.expression)))
    if output.location is None:
        before, terms = compiler.tie_finder.tied_integrands, compiler.compile(output.expression)
        is_tied = compiler.tie_finder.tied_integrands > before
        return CompiledOutput(terms, [], assembler(output.expression, None) if is_tied else None)
    mesh, expression = compiler.script.mesh, lowered(output.expression)
    parts = compiler.separate(expression)
    if not compiler.script.shape and all(kind <= Kind.LINEAR for _, kind in parts):
        numbered = [(compiler.symbols.theta(t), kind, part) for (t, kind), part in parts.items()]
        return CompiledOutput([], numbered)
    # An integral over the point's cell, by a rule with that one point.
    cells = compiler.regions.entities("cell")
    region = Region(cells, np.isin(np.arange(cells.count), output.location.cells).astype(np.int8))
    rule = _OnePoint(PointSet([output.location.reference]), [1.0])
    integrand = expression / ufl.classes.Abs(ufl.JacobianDeterminant(mesh))
    with warnings.catch_warnings():
        warnings.filterwarnings("ignore", "Applying str")  # UFL doubts that it tells rules apart
        term = compiler.patch(integrand, ufl.dx(mesh, scheme=rule), 0, region, None)
    return CompiledOutput([term] if term else [], [])
