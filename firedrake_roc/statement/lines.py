"""The lines of a time loop, in normal form."""

from dataclasses import dataclass
from typing import Any

import firedrake as fd
import numpy as np
import ufl
from ufl.algorithms import extract_coefficients

from firedrake_roc.backend.arrays import owned, storage_of, whole_storage_of, writable
from firedrake_roc.statement.expressions import components, data_of, is_uniform, shaped, value_of

Parts = tuple[fd.Function, ...]


@dataclass(frozen=True, eq=False)
class Solve:
    """``solver.solve()``."""

    solver: Any


@dataclass(frozen=True, eq=False)
class Combine:
    """An assignment of weighted fields to fields."""

    target: Parts
    terms: tuple[tuple[Any, Parts], ...]

    def run(self) -> None:
        """Assign at the present values."""
        weights = [value_of(weight)[0] for weight, _ in self.terms]
        for k, part in enumerate(self.target):
            total = sum(w * owned(source[k]) for w, (_, source) in zip(weights, self.terms))
            writable(part)[...] = total

    @property
    def is_copy(self) -> bool:
        """Whether the target becomes one other Function."""
        return len(self.terms) == 1 and self.terms[0][0] == 1


@dataclass(frozen=True, eq=False)
class SetClock:
    """An assignment to a Constant: of an expression, or of a table's row for each pass."""

    target: Any
    value: Any

    def run(self, step: int) -> None:
        """Assign as in the pass that leads to `step`."""
        is_table = isinstance(self.value, np.ndarray)
        writable(self.target).flat[:] = self.value[step - 1] if is_table else value_of(self.value)


Line = Solve | Combine | SetClock


def set_clock(target: Any, value: Any, steps: int) -> SetClock:
    """Read ``(constant, expression)`` or ``(constant, array)``, or raise ValueError."""
    shape = target.ufl_shape
    if isinstance(value, (list, tuple)) and any(isinstance(v, ufl.classes.Expr) for v in value):
        value = ufl.as_tensor(value)
    if not isinstance(value, ufl.classes.Expr):
        table = np.array(value, dtype=float)
        if not np.isfinite(table).all():
            raise ValueError("its numbers are not all finite. Fill the gaps")
        if table.shape == (steps, *shape):
            return SetClock(target, table.reshape(steps, -1))
        if table.shape != shape:
            raise ValueError(
                f"its table has shape {table.shape}. Give a value for each pass: {(steps, *shape)}"
            )
        value = shaped(table.ravel().tolist(), shape)
    geometry = ufl.algorithms.extract_type(value, ufl.classes.GeometricQuantity)
    if geometry or not all(map(is_uniform, data_of(value))) or value.ufl_shape != shape:
        raise ValueError(
            f"a Constant can only be given an expression of Constants, of shape {shape}. "
            "Put what varies in space into the form"
        )
    return SetClock(target, value)


def _same_spaces(a: fd.Function, b: fd.Function) -> bool:
    spaces = [[part.function_space() for part in f.subfunctions] for f in (a, b)]
    layouts = [[(V.mesh(), V.ufl_element(), V.boundary_set) for V in f] for f in spaces]
    return layouts[0] == layouts[1]


def combine(target: fd.Function, value: Any) -> Combine:
    """Read ``(function, expression)``, or raise ValueError."""
    value = ufl.as_ufl(value)
    sources = [f for f in extract_coefficients(value) if not is_uniform(f)]
    parts = [part for f in (target, *sources) for part in f.subfunctions]
    if any(storage_of(part) != whole_storage_of(part) for part in parts):
        raise ValueError("it has one component of a vector. Assign the whole Function")
    if not all(_same_spaces(target, source) for source in sources):
        raise ValueError("its Functions are in different spaces. Project with a solver of its own")

    def with_ones(chosen: Any) -> Any:
        ones = {f: shaped([int(f is chosen)] * len(components(f)), f.ufl_shape) for f in sources}
        return components(ufl.replace(value, ones))[0]

    offset = with_ones(None)
    terms = [(with_ones(source) - offset, source) for source in sources]
    if not isinstance(offset, ufl.classes.Zero):
        terms.append((offset, fd.Function(target.function_space()).assign(1)))
    if not _is_linear(target, value, sources, terms):
        raise ValueError(
            "it is no linear combination of Functions, weighted by Constants. Write the expression "
            "in the form that reads it, or project it with a solver"
        )
    terms = [(w if data_of(w) else ufl.as_ufl(value_of(w)[0]), f) for w, f in terms]
    return Combine(target.subfunctions, tuple((w, f.subfunctions) for w, f in terms))


def _is_linear(target: fd.Function, value: Any, sources: list, terms: list) -> bool:
    """Compare with Firedrake's own assignment, on random values."""
    rng = np.random.default_rng(0)
    twins = {f: fd.Function(f.function_space()) for f in sources}
    for part in (part for twin in twins.values() for part in twin.subfunctions):
        writable(part)[...] = rng.random(owned(part).shape)
    theirs, ours = (fd.Function(target.function_space()) for _ in range(2))
    try:
        theirs.assign(ufl.replace(value, twins))
        Combine(ours.subfunctions, tuple((w, twins.get(f, f).subfunctions) for w, f in terms)).run()
    except (ValueError, TypeError, NotImplementedError, ZeroDivisionError):
        return False
    pairs = zip(ours.subfunctions, theirs.subfunctions)
    return not target.comm.allreduce(sum(not np.allclose(owned(a), owned(b)) for a, b in pairs))
