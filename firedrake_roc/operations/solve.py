"""Solve an equation: ``solver.solve()``, and the base of all that become a reduced equation."""

from abc import abstractmethod
from collections.abc import Callable, Iterator, Sequence
from contextlib import contextmanager
from dataclasses import dataclass
from functools import cached_property
from typing import Any

import firedrake as fd
import ufl
from ufl.algorithms import expand_derivatives

from firedrake_roc.backend.conditions import bc_value, copies_of
from firedrake_roc.backend.solvers import (
    forget_jacobian,
    problem_of,
    remove_nullspace,
    run_solver,
    scheme_of,
    solver_like,
)
from firedrake_roc.online.plan import Instruction
from firedrake_roc.operations.operation import (
    Compiler,
    Fields,
    Machine,
    Operation,
    Primitive,
    is_symbolic,
)
from firedrake_roc.operations.unsupported import UnsupportedSolve
from firedrake_roc.statement.expressions import among, data_of, replaced, summands
from firedrake_roc.statement.problem import Problem
from firedrake_roc.statement.reading import read_problem

Rewrite = Callable[[Any], Any]  # puts a form or an expression into normal form


def solve_with(solver: Any, u: fd.Function, call: Callable[[], Any] | None = None) -> None:
    """Call a solver as each truth run does: it stays usable, and u is free of its nullspace."""
    run_solver(solver, call)
    remove_nullspace(solver, u)


@contextmanager
def fresh_jacobians(solvers: Sequence[Any]) -> Iterator[None]:
    """Keep solvers from carrying a Jacobian into a run at other parameters, or out of it."""
    for solver in solvers:
        forget_jacobian(solver)
    try:
        yield
    finally:
        for solver in solvers:
            forget_jacobian(solver)


@dataclass(frozen=True, eq=False)
class EquationOperation(Primitive):
    """An operation that is reduced as an equation, with test functions and sampled rows."""

    is_costly = reads_the_mesh = True

    @abstractmethod
    def problem(self, rewrite: Rewrite, in_loop: bool) -> Problem:
        """Return the equation in normal form."""

    @property
    def identity(self) -> int:
        """A number that is the same for operations that share their equation."""
        return id(self)

    @property
    def basis_sharing(self) -> list[Fields]:
        """None: an equation relates fields of any bases."""
        return []

    def take_result(self) -> None:
        """Give the target the result of the script's own line, unless that has written it."""

    def instructions(self, compiler: Compiler) -> list[Instruction]:
        """Return one call of ``solve.h``."""
        slots = tuple(dict.fromkeys(map(compiler.slot, self.writes)))
        return [Instruction("solve", compiler.solve_arguments(self), slots)]

    def interpret(self, instruction: Instruction, machine: Machine) -> None:
        """Leave the solution as it is given. Truth runs check its residual."""


@dataclass(frozen=True, eq=False)
class Solve(EquationOperation):
    """``solver.solve()``. Until a reducer gives it a solver, it may hold a problem."""

    solver: Any

    name = "solve"
    is_iterative = True

    def definition(self) -> tuple:
        """Return the residual and the Jacobian, with forms for matrices, and the conditions."""
        problem = problem_of(self.solver)
        F, J = problem.F, problem.J
        if isinstance(F, (ufl.FormSum, ufl.Action)):
            F = ufl.FormSum(*((part, weight) for weight, part in summands(F)))
        J = J.a if isinstance(J, fd.MatrixBase) else J
        return F, J, copies_of(problem.bcs), str(scheme_of(self.solver))

    def rebuilt(self, target: Any, definition: tuple, mapping: dict) -> "Solve":
        """Return a solve by a new solver, with this one's options."""
        (F, J, bcs, _), Jp = definition, problem_of(self.solver).Jp
        Jp = replaced(Jp, mapping) if isinstance(Jp, ufl.Form) else None
        return Solve(target, solver_like(self.solver, F=F, J=J, Jp=Jp, bcs=bcs, u=target))

    @property
    def reads(self) -> list:
        """What the residual and the conditions read."""
        problem = problem_of(self.solver)
        values = [bc_value(bc) for bc in problem.dirichlet_bcs()]
        found = [item for expression in (problem.F, *values) for item in data_of(expression)]
        return [item for item in found if item is not problem.u_restrict]

    @property
    def scratch(self) -> tuple:
        """The restricted unknown, which the solver copies from u and back."""
        problem = problem_of(self.solver)
        return (problem.u_restrict,) if problem.restrict else ()

    @cached_property
    def reads_target(self) -> bool:
        """Whether a condition reads u, or one Newton step does not solve: see `one_step.py`."""
        (F, J, bcs, _), u = self.definition(), problem_of(self.solver).u_restrict
        if any(among(u, data_of(bc_value(bc))) for bc in bcs):
            return True
        if self.solver.snes.getType() != "ksponly":
            return False
        forms = [part for _, part in summands(F) if isinstance(part, ufl.Form)]
        # F is a(u, v) - L(v). If more of its integrals read u than a has, then L does.
        reading = sum(among(u, data_of(i.integrand())) for form in forms for i in form.integrals())
        return u in J.coefficients() or reading > len(J.integrals())

    @cached_property
    def has_guess(self) -> bool:
        """Whether the equation is nonlinear, so that it may have several roots."""
        u = problem_of(self.solver).u_restrict
        forms = (part for _, part in summands(self.definition()[0]) if isinstance(part, ufl.Form))
        return any(u in expand_derivatives(fd.derivative(F, u)).coefficients() for F in forms)

    @property
    def identity(self) -> int:
        """That of the solver."""
        return id(self.solver)

    def run(self, step: int) -> None:
        """Call the solver."""
        solve_with(self.solver, self.target)

    def borrowed(self) -> Any:
        """Make the solver assemble anew, before and after."""
        return fresh_jacobians([self.solver])

    def problem(self, rewrite: Rewrite, in_loop: bool) -> Problem:
        """Return the solver's problem as it is now."""
        return read_problem(self.solver, rewrite, in_loop)


@dataclass(frozen=True, eq=False)
class LinearSolve(Operation):
    """``linear_solver.solve(x, b)``, as a `TimeLoop` gives it."""

    solver: fd.LinearSolver
    load: fd.Cofunction

    name = "solve"
    is_iterative = True

    @property
    def reads(self) -> list:
        """The load, and what the matrix was assembled from."""
        return [self.load, *data_of(self.solver.A)]

    def run(self, step: int) -> None:
        """Call the solver."""
        solve_with(self.solver, self.target, lambda: self.solver.solve(self.target, self.load))

    def borrowed(self) -> Any:
        """Make the solver take its matrix anew, before and after."""
        return fresh_jacobians([self.solver])

    def expand(self) -> list[Primitive]:
        """Return a solve with the matrix's form."""
        x, a = self.target, self.solver.A.a
        if not isinstance(a, ufl.Form):
            raise ValueError("its matrix was not assembled from a UFL form. Assemble one")
        F = fd.action(a, x) - self.load
        return [Solve(x, solver_like(self.solver, F=F, J=a, Jp=None, u=x))]


def solving(solver: Any, u: fd.Function) -> Operation:
    """Return the operation for a call of a solver that a function has made."""
    problem = problem_of(solver)
    F, J = problem.F, problem.J.a if isinstance(problem.J, fd.MatrixBase) else problem.J
    if isinstance(F, fd.slate.TensorBase):
        return UnsupportedSolve(
            u, "a solve with Slate tensors", (*F.coefficients(), *F.constants())
        )
    if isinstance(J, fd.slate.TensorBase) or not (is_symbolic(F) and is_symbolic(J)):
        what = "a solve with Slate tensors, or with a sum or a product of matrices"
        return UnsupportedSolve(u, what, tuple(F.coefficients()))
    if not all(isinstance(bc, fd.DirichletBC) for bc in problem.bcs):
        return UnsupportedSolve(u, "EquationBC", (F,))
    return Solve(u, solver)
