"""Arrays that remember how they were computed: of traced numbers, or of a field's nodal values.

An elementwise function adds one node to an array's formula, whatever its size. Any other function
is carried out a second time, on an array that has a formula for each entry.
"""

from collections import deque
from collections.abc import Callable, Iterator
from contextlib import suppress
from dataclasses import dataclass, replace
from functools import partialmethod
from typing import Any, Protocol

import numpy as np

from firedrake_roc.tracing.formula import (
    ON_MASKS,
    WHERE,
    Formula,
    elementwise,
    evaluated,
    in_order,
    is_followed,
)
from firedrake_roc.tracing.numbers import Number, Tracer, formula_of, is_live, plain, traced

# The most entries that get a formula each. More would take seconds in each call.
_MOST_ENTRIES = 100_000
# And the most that are compared one by one.
_MOST_GUARDS = 1000
_COMPARING = ("sort", "argsort", "argmin", "argmax", "searchsorted")
_MEAN, _CLIP = np.mean, np.clip  # themselves, and not their stand-ins
_REDUCTIONS = (np.maximum, np.minimum, np.add, np.logical_or, np.logical_and)


@dataclass(frozen=True, eq=False)
class Entries:
    """A leaf of an array's formula: floats, or objects that are floats and scalar formulas."""

    values: np.ndarray


@dataclass(frozen=True, eq=False)
class Nodes:
    """A leaf of an array's formula: a field at all of this rank's nodes.

    Attributes
    ----------
    field
        What the tracer knows it by.
    components
        The flat number of each component that is taken, in the shape of the axes after the first.
    """

    field: Any
    components: np.ndarray


class NodalTracer(Tracer, Protocol):
    """A run that follows the arrays of fields. `rows` are a choice of nodes, or None for all."""

    def on_function(self, function: Callable, args: tuple, options: dict) -> Any:
        """Call one of NumPy's functions that is no ufunc."""

    def now(self, nodes: Nodes) -> Nodes | None:
        """Return a field's present values as a leaf, or None if they are plain data."""

    def kept(self, nodes: Nodes) -> Nodes:
        """Return a leaf that later writes to its field leave alone."""

    def reduced(
        self, ufunc: np.ufunc, formula: Formula, rows: np.ndarray | None, value: Any
    ) -> Any:
        """Return the value of ``ufunc.reduce`` of a formula of fields, with its trace."""

    def write(self, nodes: Nodes, index: Any, value: Any, run: Callable[[], None]) -> None:
        """Write to some of a field's array, by `run`. `value` is a formula or plain numbers."""


def _leaves(operand: Any) -> Iterator[Any]:
    if isinstance(operand, list | tuple | deque):
        for each in operand:
            yield from _leaves(each)
    else:
        yield operand


def tracer_in(operands: Any) -> Any:
    """Return the run of the first traced number or array within some lists, or else None."""
    for each in _leaves(operands):
        if is_live(each) or (isinstance(each, Traced) and each.formula is not None):
            return each.tracer
    return None


def _mapped(function: Callable, operand: Any) -> Any:
    if type(operand) in (list, tuple, deque):
        return type(operand)(_mapped(function, each) for each in operand)
    return function(operand)


def _plain(operand: Any) -> Any:
    return operand.view(np.ndarray) if isinstance(operand, Traced) else plain(operand)


def without_trace(operand: Any) -> Any:
    """Return plain numbers and arrays for the traced ones within some lists."""
    return _mapped(_plain, operand)


def has_nodes(formula: Any) -> bool:
    """Return whether a formula reads a field."""
    return any(isinstance(each.leaf, Nodes) for each in in_order([formula], is_scalar))


def is_scalar(formula: Formula) -> bool:
    """Return whether a formula is that of a number, and not of an array."""
    return not formula.is_array


def array_leaf(leaf: Entries | Nodes) -> Formula:
    """Return the formula that is one array."""
    formula = Formula(leaf=leaf)
    formula.is_array = True
    return formula


def _chosen(mask: float, yes: Any, no: Any) -> Any:
    return yes if mask else no


def _applied(function: Callable, *operands: Any) -> Any:
    """Apply a function to formulas and floats, or entry by entry to arrays of those."""
    if function is WHERE and not isinstance(operands[0], Formula):
        function = _chosen
    if any(isinstance(each, np.ndarray) for each in operands):
        return elementwise(function, *operands)
    return Formula(function, operands) if function in ON_MASKS else function(*operands)


def rebuilt(formula: Formula, leaf_of: Callable[[Any], Any]) -> Any:
    """Return a formula with other formulas, or arrays of them, for the leaves that are arrays."""
    return evaluated(formula, lambda f: f if is_scalar(f) else leaf_of(f.leaf), _applied, is_scalar)


def _as_operand(operand: Any) -> Any:
    """Return the formula or the float that stands for an operand of a ufunc."""
    if isinstance(operand, list | tuple):
        operand = follow(np.array, (operand,), {})
    if isinstance(operand, Traced) and operand.formula is not None:
        return operand.formula
    if np.ndim(operand) == 0:
        return formula_of(operand)
    return array_leaf(Entries(np.array(operand, dtype=float)))


def _by_entry(operand: Any) -> Any:
    """Return what has formulas in place of traced numbers."""
    if is_live(operand):
        return operand.formula
    return operand.entries() if isinstance(operand, Traced) else plain(operand)


def _numbers(operand: Any) -> Any:
    return operand.numbers() if isinstance(operand, Traced) else operand


def _by_comparing(function: Callable, args: tuple, options: dict, value: Any) -> Any:
    """Call a function that sorts or searches on traced numbers, so that its guards are noted."""
    if sum(np.size(each) for each in _leaves(args)) > _MOST_GUARDS:
        raise TypeError("it would compare too many")
    boxed = [
        np.array(_mapped(_numbers, each), dtype=object) if tracer_in(each) else each
        for each in args
    ]
    entries = _mapped(_by_entry, np.asarray(function(*boxed, **options), dtype=object).tolist())
    return with_entries(value, np.array(entries, dtype=object), tracer_in(args))


def with_entries(value: Any, entries: Any, tracer: Any) -> Any:
    """Return a plain result with its trace, given a formula or a float for each of its entries."""
    if isinstance(value, list | tuple):
        return type(value)(with_entries(*pair, tracer) for pair in zip(value, entries, strict=True))
    if isinstance(value, float):
        entry = entries.item() if isinstance(entries, np.ndarray) else entries
        return Number(value, entry, tracer) if isinstance(entry, Formula) else value
    if not (isinstance(value, np.ndarray) and value.dtype == float):
        return value
    entries = np.broadcast_to(np.asarray(entries, dtype=object), value.shape).copy()
    return Traced.of(value, array_leaf(Entries(entries)), tracer)


def follow(function: Callable, args: tuple, options: dict, on_entries: Any = None) -> Any:
    """Call one of NumPy's functions, and trace its result if `on_entries` or it takes formulas."""
    value = function(*without_trace(args), **{k: without_trace(v) for k, v in options.items()})
    if not (tracer := tracer_in([args, *options.values()])):
        return value
    own = {key: _mapped(_by_entry, each) for key, each in options.items() if key != "dtype"}
    with suppress(TypeError, ValueError, AttributeError):
        if function.__name__ in _COMPARING:
            return _by_comparing(function, args, options, value)
        # A function that returns no numbers, such as one that writes a file, is not called again.
        if isinstance(value, float | np.ndarray | list | tuple) and options.get("out") is None:
            entries = (on_entries or function)(*_mapped(_by_entry, args), **own)
            return with_entries(value, entries, tracer)
    tracer.note_loss(function.__name__)
    return value


def _same_rows(operands: tuple) -> tuple[bool, Any]:
    """Return whether some operands are at the same nodes, and at which."""
    arrays = [each for each in operands if np.ndim(each)]
    rows: list = [getattr(each, "rows", None) for each in arrays]
    if all(each is None for each in rows):
        return True, None
    return all(np.array_equal(*without_trace((each, rows[0]))) for each in rows), rows[0]


def apply_elementwise(ufunc: Any, operands: tuple, tracer: Any) -> Any:
    """Apply a ufunc, or ``np.where`` with a mask of nodes."""
    value = ufunc(*without_trace(operands))
    are_alike, rows = _same_rows(operands)
    at_nodes = any(isinstance(each, Traced) and has_nodes(each.formula) for each in operands)
    is_numeric = value.dtype == float and (is_followed(ufunc) or ufunc is WHERE)
    if are_alike and (is_numeric or (at_nodes and ufunc in ON_MASKS)):
        formula = _applied(ufunc, *map(_as_operand, operands))
        if value.ndim:
            return Traced.of(value, formula, tracer, rows)
        return Number(value, Traced.of(np.array(value), formula, tracer).entries().item(), tracer)
    if at_nodes or value.size > _MOST_GUARDS or ufunc is WHERE:
        tracer.note_loss(ufunc.__name__)
    else:  # comparing number by number gives the tracer each guard
        elementwise(
            lambda *each: traced(ufunc, ufunc(*map(plain, each)), each), *map(_numbers, operands)
        )
    return value


def _reduce(ufunc: np.ufunc, method: str, array: Any, options: dict) -> Any:
    function = getattr(ufunc, method)
    if options.get("where", True) is not True:
        tracer_in(array).note_loss(f"{ufunc.__name__}.{method} with where=")
        return function(without_trace(array), **options)
    if options.get("initial") is not None:
        first = {"maximum": -np.inf, "minimum": np.inf}.get(ufunc.__name__, ufunc.identity)
        if (initial := options["initial"]) != first:
            return ufunc(initial, _reduce(ufunc, method, array, options | {"initial": first}))
    if not (isinstance(array, Traced) and has_nodes(array.formula)):
        axes = {key: value for key, value in options.items() if key in ("axis", "keepdims")}
        on_entries = getattr(np.frompyfunc(ufunc, 2, 1, identity=None), method)
        return follow(function, (array,), options, lambda entries, **_: on_entries(entries, **axes))
    value, axis = function(_plain(array), **options), options.get("axis", 0)
    if method == "reduce" and ufunc in _REDUCTIONS and np.isscalar(value):
        if not isinstance(array.rows, Traced):
            return array.tracer.reduced(ufunc, array.formula, array.rows, value)
    if method == "reduce" and array.ndim == 2 and axis in (1, -1) and value.ndim == 1:
        total = array[:, 0]
        for k in range(1, array.shape[1]):
            total = ufunc(total, array[:, k])
        return Traced.of(value, total.formula, array.tracer, array.rows)
    array.tracer.note_loss(f"{ufunc.__name__}.{method} of nodal values")
    return value


def apply_ufunc(ufunc: np.ufunc, method: str, operands: tuple, options: dict) -> Any:
    """Apply a ufunc, or one of its methods, to operands of which some may be traced."""
    out, *_ = options.pop("out", None) or (None,)
    tracer = tracer_in(operands)
    if tracer and ufunc is np.matmul:
        result = tracer.on_function(np.matmul, operands, options)
    elif tracer and method == "__call__" and ufunc.nout == 1 and not options:
        result = apply_elementwise(ufunc, operands, tracer)
    elif tracer and method in ("reduce", "accumulate"):
        result = _reduce(ufunc, method, operands[0], options)
    else:
        # NumPy itself must write to an `out` that keeps some values, or has no trace to keep.
        if out is not None and (options.get("where") is not None or not isinstance(out, Traced)):
            options["out"], out = _plain(out), None
        result = getattr(ufunc, method)(*without_trace(operands), **options)
    if out is None:
        return result
    out[...] = result
    return out


def _is_whole_axis(index: Any) -> bool:
    return index is Ellipsis or (isinstance(index, slice) and index == slice(None))


def split_index(index: Any, ndim: int) -> tuple[Any, tuple]:
    """Return an index's choice of nodes, which is None for all, and its choice of components."""
    first, *rest = index if isinstance(index, tuple) and index else (index,)
    if first is Ellipsis:
        return None, (Ellipsis, *rest)
    is_paired = np.ndim(first) and any(map(np.ndim, rest))
    if np.ndim(first) > 1 or first is None or len(rest) >= ndim or is_paired:
        raise IndexError("it does not choose nodes and components apart")
    return None if _is_whole_axis(first) else first, tuple(rest)


class Traced(np.ndarray):
    """An array of floats, with its formula if it has one. To a function it is the usual array.

    Attributes
    ----------
    nodes
        If it is a field's own array, or a view of that, the field.
    rows
        If its formula reads fields, the nodes that it has of them: their numbers, a traced mask, or
        None for all.
    """

    tracer: Any
    nodes: Nodes | None
    rows: Any

    def __array_finalize__(self, source: Any) -> None:
        self.tracer, self.nodes, self.rows = getattr(source, "tracer", None), None, None
        self._formula: Any = None
        self._whole: Any = None  # the array and the index, if it is a view of some nodes
        self._seen: Any = None  # the values that the formula stands for

    @classmethod
    def of(cls, values: np.ndarray, formula: Any, tracer: Any, rows: Any = None) -> "Traced":
        """Return a view of some values, with their formula or None."""
        self = values.view(cls)
        self.tracer, self.rows, self._formula = tracer, rows, formula
        self._seen = None if formula is None else values.copy()
        return self

    @classmethod
    def of_field(cls, values: np.ndarray, nodes: Nodes, tracer: NodalTracer) -> "Traced":
        """Return a view of a field's array."""
        self = cls.of(values, None, tracer)
        self.nodes = nodes
        return self

    @property
    def formula(self) -> Any:
        """Its formula, or None if it has none or has been changed unnoticed."""
        if not (self.tracer and self.tracer.is_running):
            return None
        if self.nodes:
            leaf = self.tracer.now(self.nodes)
            return leaf and array_leaf(leaf)
        if self._formula is not None and not np.array_equal(self._seen, _plain(self), True):
            self._formula = None
            self.tracer.note_loss("a change of an array in place")
        return self._formula

    def entries(self) -> np.ndarray:
        """Return a formula or a float for each entry, or raise TypeError."""
        if (formula := self.formula) is None:
            return _plain(self)
        if has_nodes(formula) or self.size > _MOST_ENTRIES:
            raise TypeError("it has too many entries")
        entries = formula if is_scalar(formula) else rebuilt(formula, lambda leaf: leaf.values)
        return np.broadcast_to(np.asarray(entries, dtype=object), self.shape)

    def numbers(self) -> np.ndarray:
        """Return its entries as objects: traced numbers and floats."""
        numbers = np.empty(self.shape, dtype=object)
        for index, entry in np.ndenumerate(self.entries()):
            numbers[index] = with_entries(_plain(self)[index], entry, self.tracer)
        return numbers

    def symbols(self) -> Any:
        """Return nested lists of what stands for each entry in UFL, or else the plain array."""
        if self.formula is None or has_nodes(self.formula):
            return _plain(self)
        return _mapped(lambda n: n.symbol() if is_live(n) else float(n), self.numbers().tolist())

    def _at_nodes(self, index: Any, value: Any) -> Any:
        """Return part of an array whose formula reads fields, given the part's plain `value`.

        A view of a field's components at all nodes stays a view of the field. One node's value is
        traced as the maximum over that node alone. Any other part keeps the formula, with `rows`.
        """
        chosen, components = split_index(index, self.ndim)
        if chosen is None and self.nodes and not any(map(np.ndim, components)):
            nodes = replace(self.nodes, components=np.asarray(self.nodes.components[components]))
            return Traced.of_field(value, nodes, self.tracer)
        if (formula := self.formula) is None or isinstance(self.rows, Traced):
            return value
        if tracer_in(chosen):  # a mask that changes with the state
            is_plain = self.rows is None and self.ndim == 1
            return Traced.of(value, formula, self.tracer, chosen) if is_plain else value
        chosen = without_trace(chosen)
        numbers = np.arange(len(self)) if self.rows is None else self.rows
        rows = self.rows if chosen is None else numbers[chosen]

        def leaf_of(leaf: Any) -> Any:
            if isinstance(leaf, Nodes):
                taken = np.broadcast_to(leaf.components, self.shape[1:])[components]
                return array_leaf(replace(leaf, components=np.asarray(taken)))
            values = np.broadcast_to(leaf.values, (*leaf.values.shape[: -self.ndim], *self.shape))
            return array_leaf(Entries(values[(slice(None), *components)]))

        formula = rebuilt(formula, leaf_of) if components else formula
        if np.isscalar(value):
            return self.tracer.reduced(np.maximum, formula, np.atleast_1d(rows), value)
        if rows is not None and not np.ndim(rows):  # the components of one node
            if self.ndim > 2 or components:
                return value
            return with_entries(
                value, [_by_entry(self[chosen, k]) for k in range(len(value))], self.tracer
            )
        part = Traced.of(value, formula, self.tracer, rows)
        part._whole = (self, index) if isinstance(chosen, slice) else None
        return part

    def __getitem__(self, index: Any) -> Any:
        value = _plain(self)[without_trace(index)]
        if not (self.tracer and self.tracer.is_running):
            return value
        if self.nodes or has_nodes(self._formula):
            with suppress(IndexError):
                return self._at_nodes(index, value)
            return value
        if self.formula is None:
            return value
        shape = self.shape

        def leaf_of(leaf: Entries) -> Any:
            part = np.broadcast_to(leaf.values, shape)[without_trace(index)]
            return array_leaf(Entries(part.copy())) if np.ndim(value) else part

        formula = self.formula if is_scalar(self.formula) else rebuilt(self.formula, leaf_of)
        if np.ndim(value):
            return Traced.of(value, formula, self.tracer)
        return with_entries(value, formula, self.tracer)

    def _masked(self, index: Any, value: Any) -> Formula | None:
        """Return the formula after ``self[index] = value``, if that chooses among nodal values."""
        reads_nodes = (isinstance(a, Traced) and has_nodes(a.formula) for a in (self, index, value))
        if (
            not isinstance(index, np.ndarray | list | slice)
            or _is_whole_axis(index)
            or self.rows is not None
            or not any(reads_nodes)
        ):
            return None
        mask = np.zeros(self.shape)
        mask[without_trace(index)] = 1
        if np.ndim(value):
            rows = getattr(value, "rows", None)
            chosen = (
                index if isinstance(rows, Traced) else np.arange(len(self))[without_trace(index)]
            )
            if rows is None or not np.array_equal(*without_trace((rows, chosen))):
                return None
        if tracer_in(index) and index.shape != self.shape:  # type: ignore[union-attr]
            return None
        return _applied(
            WHERE, *map(_as_operand, (index if tracer_in(index) else mask, value, self))
        )

    def __setitem__(self, index: Any, value: Any) -> None:
        def run() -> None:
            _plain(self)[without_trace(index)] = without_trace(value)

        tracer = self.tracer if self.tracer and self.tracer.is_running else None
        if tracer and self._whole and _is_whole_axis(index):
            whole, place = self._whole
            whole[place] = value
        elif tracer and (masked := self._masked(index, value)) is not None:
            if self.nodes:
                tracer.write(self.nodes, Ellipsis, masked, run)
            else:
                run()
                self._formula, self._seen = masked, _plain(self).copy()
        elif tracer and self.nodes:
            is_whole = getattr(value, "rows", None) is None
            given = _as_operand(value) if tracer_in(value) and is_whole else without_trace(value)
            tracer.write(self.nodes, without_trace(index), given, run)
        elif tracer and tracer_in([self, value]):
            self._set_entries(index, value, run)
        else:
            run()

    def _set_entries(self, index: Any, value: Any, run: Callable[[], None]) -> None:
        if self.size == np.size(value) and _is_whole_axis(index) and isinstance(value, Traced):
            formula, self.rows = value.formula, value.rows
        else:
            try:
                entries = self.entries().astype(object)
                entries[without_trace(index)] = _mapped(_by_entry, value)
                formula = array_leaf(Entries(entries))
            except TypeError:
                formula = None
                self.tracer.note_loss("a write to part of an array")
        run()
        self._formula, self._seen = formula, _plain(self).copy()

    def __array_ufunc__(self, ufunc: np.ufunc, method: str, *operands: Any, **options: Any) -> Any:
        return apply_ufunc(ufunc, method, operands, options)

    def __array_function__(self, function: Any, types: Any, args: Any, options: Any) -> Any:
        if function in (np.shape, np.ndim, np.size) or not tracer_in([args, *options.values()]):
            options = {key: without_trace(each) for key, each in options.items()}
            return super().__array_function__(function, (np.ndarray,), without_trace(args), options)
        return self.tracer.on_function(function, args, options)

    def copy(self, order: Any = "C") -> Any:
        """Return a copy with the same trace."""
        if (formula := self.formula) is not None and self.nodes:
            formula = array_leaf(self.tracer.kept(formula.leaf))
        return Traced.of(_plain(self).copy(order), formula, self.tracer, self.rows)

    def astype(self, dtype: Any, *args: Any, **options: Any) -> Any:  # type: ignore[override]
        """Return a copy. One of floats has the same trace."""
        values = _plain(self).astype(dtype, *args, **options)
        return (
            Traced.of(values, self.copy().formula, self.tracer, self.rows)
            if values.dtype == float
            else values
        )

    def mean(self, *args: Any, **options: Any) -> Any:  # type: ignore[override]
        """Return the mean."""
        return self.tracer.on_function(_MEAN, (self, *args), options)

    def clip(self, *args: Any, **options: Any) -> Any:  # type: ignore[override]
        """Return the values within two limits."""
        return self.tracer.on_function(_CLIP, (self, *args), options)

    def dot(self, other: Any) -> Any:  # type: ignore[override]
        """Return a product."""
        return self.tracer.on_function(np.matmul, (self, other), {})

    def sort(self, *args: Any, **options: Any) -> None:
        """Sort in place."""
        self[...] = np.sort(self, *args, **options)

    def fill(self, value: Any) -> None:
        """Give all entries one value."""
        self[...] = value

    def __deepcopy__(self, *_: Any) -> Any:
        return self.copy("K")

    __copy__ = __deepcopy__

    def _follow(self, name: str, *args: Any, **options: Any) -> Any:
        return follow(getattr(np.ndarray, name), (self, *args), options)

    argmin, argmax, argsort, std, var, item, tolist, reshape, ravel, flatten, squeeze, transpose = (  # type: ignore[assignment]
        partialmethod(lambda self, name, *a, **k: self._follow(name, *a, **k), name)
        for name in (
            "argmin argmax argsort std var item tolist reshape ravel flatten squeeze transpose"
        ).split()
    )
    T = property(lambda self: self._follow("transpose"))  # type: ignore[assignment]

    def __reduce_ex__(self, protocol: Any) -> Any:
        return _plain(self).__reduce_ex__(protocol)

    def __repr__(self) -> str:
        return repr(_plain(self))

    def __str__(self) -> str:
        return str(_plain(self))
