"""What a function returns or yields, by name."""

import dataclasses
import numbers
from collections.abc import Callable, Iterator, Mapping
from dataclasses import dataclass
from typing import Any

import firedrake as fd
import numpy as np
import ufl

from firedrake_roc.backend.arrays import owned
from firedrake_roc.recording.lines import RecordedLine
from firedrake_roc.statement.arrays import is_constant_in_space
from firedrake_roc.tracing.arrays import Traced, has_nodes
from firedrake_roc.tracing.formula import Formula

SINGLE = "value"  # the name of a result that has none
REHEARSED = 3  # yields that are compared with a run on plain floats
# So many nodal values may be returned as an array. Each costs a row of the model.
_MOST_NODAL_VALUES = 2000


@dataclass(frozen=True)
class Results:
    """What one run has returned, or has yielded at one step.

    Attributes
    ----------
    shapes, entries, values
        The shape of each array of numbers. For all their entries in turn, a formula or a plain
        float, and the value.
    fields, field_values
        The line that reads each Function, and in the first steps its values.
    held
        After a yield, for each entry the line that reads it from a Constant of its own.
    place
        Of the return or the yield.
    """

    shapes: dict[str, tuple[int, ...]]
    entries: list[Formula | float]
    values: list[float]
    fields: dict[str, RecordedLine]
    field_values: dict[str, np.ndarray]
    held: list[Formula]
    place: str

    @property
    def names(self) -> list[str]:
        """For each entry, the name of its result."""
        return [name for name, shape in self.shapes.items() for _ in np.ndindex(shape)]


def values_of(result: Any) -> np.ndarray:
    """Return this rank's values of a Function, or those of an array, flat."""
    if isinstance(result, fd.Function):
        return np.concatenate([owned(part).ravel() for part in result.subfunctions])
    return np.array(result, dtype=float).ravel()


def _members(given: Any) -> Mapping | None:
    """Return the named members of a mapping, a named tuple or a dataclass."""
    if dataclasses.is_dataclass(given) and not isinstance(given, type):
        return {each.name: getattr(given, each.name) for each in dataclasses.fields(given)}
    if isinstance(given, tuple) and hasattr(given, "_fields"):
        return dict(zip(given._fields, given))
    return given if isinstance(given, Mapping) else None


def _nested(given: Any, as_float: Callable[[Any], Any]) -> Any:
    """Return nested lists of floats, or raise TypeError."""
    if isinstance(given, Traced) and given.formula is not None and has_nodes(given.formula):
        if given.size > _MOST_NODAL_VALUES:
            raise TypeError("it is a large array of nodal values. Return the Function itself")
        indices = list(np.ndindex(given.shape))
        return np.reshape(_objects([given[index] for index in indices]), given.shape).tolist()
    if isinstance(given, np.ndarray):
        return _nested((given.numbers() if isinstance(given, Traced) else given).tolist(), as_float)
    if isinstance(given, list | tuple) and _members(given) is None:
        return [_nested(each, as_float) for each in given]
    if isinstance(given, numbers.Real | np.bool_):
        return given if isinstance(given, float) else float(given)
    is_expression = isinstance(given, ufl.classes.Expr) and not isinstance(given, fd.Function)
    if is_expression and is_constant_in_space(given):
        if given.ufl_shape:
            return [_nested(given[k, ...], as_float) for k in range(given.ufl_shape[0])]
        return as_float(given)
    raise TypeError(
        f"it is a {type(given).__name__}. Return real numbers, lists and arrays of them, and "
        "Functions"
    )


def _objects(nested: Any) -> np.ndarray:
    """Return an array of the very objects in some nested lists, or raise TypeError."""
    array = np.array(nested, dtype=object)
    if any(isinstance(entry, list) for entry in array.flat):
        raise TypeError("its lists have unequal lengths")
    return array


def _items(name: str, given: Any, as_float: Callable[[Any], Any]) -> Iterator[tuple[str, Any]]:
    if isinstance(given, fd.Function):
        yield name, given
    elif (members := _members(given)) is not None:
        for key, member in members.items():
            yield from _items(f"{name}.{key}" if name else str(key), member, as_float)
    elif not (given is None or isinstance(given, str)):
        try:
            yield name, _objects(_nested(given, as_float))
        except TypeError as error:
            if not isinstance(given, list | tuple):
                raise TypeError(f"{name!r}: {error}") from None
            for k, member in enumerate(given):
                yield from _items(f"{name}[{k}]", member, as_float)


def by_name(returned: Any, place: str, as_float: Callable[[Any], Any] = float) -> dict[str, Any]:
    """Return each result: a Function, or an array of objects that are floats.

    `as_float` turns a scalar expression of Constants into one.
    """
    try:
        items = list(_items(SINGLE if _members(returned) is None else "", returned, as_float))
    except TypeError as error:
        raise TypeError(f"ROCReducer cannot take the result {error}, in {place}.") from None
    if len(found := dict(items)) < len(items):
        raise ValueError(f"Two results have the same name, in {place}. Rename one.")
    return found
