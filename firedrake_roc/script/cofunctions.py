"""Take the Cofunctions that a loop assembles out of it.

One stands for the forms that it was assembled from, on copies of what they read at that time. A
solver that reads it gets those forms. So it needs no basis, whose error the solve would magnify.
"""

from dataclasses import dataclass, replace
from itertools import count
from typing import Any

import firedrake as fd
import numpy as np
import ufl

from firedrake_roc.backend.arrays import owned, whole_storage_of
from firedrake_roc.backend.conditions import bc_marks
from firedrake_roc.backend.dofs import Dofs
from firedrake_roc.backend.solvers import problem_of, solver_like
from firedrake_roc.backend.views import whole_of
from firedrake_roc.online.course import Course, numbered
from firedrake_roc.operations.assemble import Assemble
from firedrake_roc.operations.combine import Combine
from firedrake_roc.operations.evaluate import Evaluate
from firedrake_roc.operations.solve import Solve
from firedrake_roc.program.program import Pass, Program
from firedrake_roc.statement.expressions import (
    among,
    data_of,
    is_uniform,
    label,
    once_each,
    replaced,
    summands,
    without_views,
)
from firedrake_roc.statement.quadrature import KEYS, integrated_apart, with_quadrature
from firedrake_roc.statement.refusals import blaming, refuse

# Rounds after which what each Cofunction stands for must repeat: enough for four time levels.
_MOST_ROUNDS = 6
# Where passes never repeat, a Cofunction with more terms than this is taken to grow without end.
_MOST_TERMS = 32
_WRITE_THE_FORM = "Add it to the residual whole, or write its form there."


@dataclass(frozen=True)
class _Term:
    """A weighted form or fixed Cofunction, without its values at the nodes of some conditions."""

    weight: Any
    part: Any
    bcs: tuple = ()


def _key(item: Any) -> tuple[int, ...]:
    return tuple(map(whole_storage_of, item.subfunctions))


def _blank_like(item: Any) -> Any:
    if is_uniform(item):
        return fd.Constant(np.zeros(item.ufl_shape))
    return fd.Function(item.function_space())


def _copying(copy: Any, item: Any) -> Combine | Evaluate:
    return Evaluate(copy, item, is_ours=True) if is_uniform(item) else Combine.copy(copy, item)


def _rows(bcs: Any, space: Any) -> np.ndarray:
    dofs = Dofs(space)
    return sum((dofs.read(bc_marks(bc, space)) for bc in bcs), np.zeros(dofs.size)) != 0


class _Inliner:
    """Follows the lines in order, and knows what each Cofunction stands for by then."""

    def __init__(self, loads: list[fd.Cofunction], changed: set[int]) -> None:
        self._changed, self.known = changed, dict[tuple, tuple[_Term, ...]]()
        self._copies: dict[tuple, Any] = {}
        self._solvers: dict[tuple, Any] = {}
        self._operations: dict[tuple, Any] = {}
        self._passes: dict[tuple, Pass] = {}
        for load in loads:
            is_zero = not load.comm.allreduce(sum(owned(p).any() for p in load.subfunctions))
            self.known[_key(load)] = () if is_zero else (_Term(ufl.as_ufl(1), load.copy()),)
        if len({k for key in self.known for k in key}) < sum(map(len, self.known)):
            raise refuse("writing single fields of a Cofunction", "Assemble it whole.")

    def _expanded(self, pairs: Any, bcs: tuple = ()) -> list[_Term]:
        terms = []
        for weight, part in pairs:
            if isinstance(part, fd.Cofunction) and _key(part) in self.known:
                own = self.known[_key(part)]
                terms += [_Term(weight * t.weight, t.part, t.bcs + bcs) for t in own]
                continue
            if isinstance(part, ufl.Interpolate):  # a point load
                dual, test = part.argument_slots()
                inner = self._expanded(summands(dual, weight), bcs)
                terms += [replace(t, part=fd.interpolate(test, t.part)) for t in inner]
                continue
            for item in data_of(part):
                if isinstance(item, fd.Cofunction) and self._changed & set(_key(item)):
                    raise refuse(f"this use of {label(item)}, which changes", _WRITE_THE_FORM)
            terms.append(_Term(ufl.as_ufl(weight), part, bcs))
        return terms

    def _assign(self, assemble: Assemble) -> dict:
        """Note a new value, and return the copy that is to be made of each thing that it reads."""
        key, terms = _key(assemble.target), self._expanded(assemble.terms, assemble.bcs)
        items = once_each(f for t in terms for f in (*data_of(t.weight), *data_of(t.part)))
        if fields := [whole_of(f)[0] for f in items if whole_of(f)[1] is not None]:
            # A copy is of a whole field.
            terms = [replace(t, part=without_views(t.part, fields)) for t in terms]
            items = once_each(f for t in terms for f in (*data_of(t.weight), *data_of(t.part)))
        own = [copy for (owner, *_), copy in self._copies.items() if owner == key]
        mapping = {}
        for item in (f for f in items if self._changed & set(_key(f)) and not among(f, own)):
            # An earlier copy of it may still be in use.
            names = ((key, _key(item), k) for k in count())
            name = next(name for name in names if not among(self._copies.get(name), items))
            if name not in self._copies:
                self._copies[name] = _blank_like(item)
                self._changed |= set(_key(self._copies[name]))
            mapping[item] = self._copies[name]
        self.known[key] = tuple(
            _Term(replaced(t.weight, mapping), replaced(t.part, mapping), t.bcs) for t in terms
        )
        return mapping

    def _solver(self, solver: Any) -> Any:
        """Return a solver with the forms in place of the Cofunctions."""
        problem = problem_of(solver)
        read = [f for f in data_of(problem.F) if isinstance(f, fd.Cofunction)]
        if not any(self._changed & set(_key(f)) for f in read):
            return solver
        key = id(solver), *(self.known.get(_key(f)) for f in read)
        if key not in self._solvers:
            options, space = problem.form_compiler_parameters or {}, problem.u.function_space()
            terms = self._expanded((w, with_quadrature(p, options)) for w, p in summands(problem.F))
            zeroed = _rows([bc for term in terms for bc in term.bcs], space)
            if space.comm.allreduce((zeroed > _rows(problem.bcs, space)).any()):
                raise refuse(
                    f"a load that is set to zero where {label(problem.u)} has no condition",
                    "Give the matrix the same conditions.",
                )
            parts = ((integrated_apart(t.part, k), t.weight) for k, t in enumerate(terms))
            self._solvers[key] = solver_like(
                solver,
                F=ufl.FormSum(*parts),
                form_compiler_parameters={k: v for k, v in options.items() if k not in KEYS},
            )
        return self._solvers[key]

    def _inlined(self, operation: Any) -> list:
        """Return what takes an operation's place: the same objects, whenever they do the same."""
        if isinstance(operation, Assemble):
            pairs = ((copy, item) for item, copy in self._assign(operation).items())
            return [self._operations.setdefault((id(c), id(i)), _copying(c, i)) for c, i in pairs]
        if not isinstance(operation, Solve):
            return [operation]
        if (solver := self._solver(operation.solver)) is operation.solver:
            return [operation]
        return [self._operations.setdefault((id(solver),), replace(operation, solver=solver))]

    def next_pass(self, lines: Pass) -> Pass:
        """Return a pass without Cofunctions: the same object, whenever it has the same lines."""
        new = []
        for line in lines:
            with blaming(line.place):
                new += [replace(line, operation=each) for each in self._inlined(line.operation)]
        return self._passes.setdefault((lines, *(line.operation for line in new)), tuple(new))


def _endless_sum(program: Program, load: fd.Cofunction, step: int) -> NotImplementedError:
    place = next(line.place for line in program.lines[::-1] if line.operation.target is load)
    return refuse(
        f"{label(load)}, which by step {step} holds the loads of ever more passes",
        f"Gather the sum in a Function, in {place.split(',')[0]}.",
    )


def _folded(program: Program, passes: list[Pass], period: int) -> Program:
    """Return the program that runs some passes, and then repeats the last `period` of those."""
    course = program.course
    while period and len(passes) > len(course.order) and passes[-1] is passes[-1 - period]:
        passes.pop()
    if len(passes) > program.steps + 1:
        passes, period = passes[: program.steps + 1], 0
    if len(course.recurring) <= 1:
        # All passes are alike after an opening, which lasts until the Cofunctions are alike too.
        opening = max(1, len(passes) - 1)
        return replace(
            program, passes=tuple(passes), course=Course((*range(len(passes)),), period, opening)
        )
    order = numbered([*map(id, passes)])
    distinct = tuple(dict(zip(order, passes)).values())
    return replace(program, passes=distinct, course=Course(tuple(order), period))


def without_cofunctions(program: Program, changed: set[int]) -> Program:
    """Return a program of primitives that writes no Cofunction. More of its passes may differ.

    `changed` is the storage of all that the program writes.
    """
    loads = once_each(each.target for each in program.operations if isinstance(each, Assemble))
    if not loads:
        return program
    inliner, course = _Inliner(loads, set(changed)), program.course
    passes, known, period = list[Pass](), [dict(inliner.known)], course.period
    for step in range(len(course.order) + _MOST_ROUNDS * period):
        passes.append(inliner.next_pass(program.at(step)))
        known.append(dict(inliner.known))
        for load in (load for load in loads if len(known[-1][_key(load)]) > _MOST_TERMS and step):
            raise _endless_sum(program, load, step)
        if step >= len(course.order) - 1 and known[-1] == known[-1 - period]:
            return _folded(program, passes, period)
    if step > program.steps:
        return _folded(program, passes, 0)
    growing = (load for load in loads if known[-1][_key(load)] != known[-1 - period][_key(load)])
    raise _endless_sum(program, next(growing), step)
