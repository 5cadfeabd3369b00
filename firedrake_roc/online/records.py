"""The fields that Python packs for the solver, as the solver's own headers declare them.

A comment ``/* Packed as Name: */`` in a C struct opens a *record*. Python gives its fields by name,
and the C that reads them is generated from the same declarations, so the two cannot disagree.
"""

import functools
import re
from pathlib import Path
from typing import Any, NamedTuple

import numpy as np

C_DIRECTORY = Path(__file__).parent / "c"
# The C of each operation lies beside its class.
OPERATIONS = {
    path.stem: path for path in sorted((Path(__file__).parents[1] / "operations").glob("*.h"))
}

_VECTOR = 4  # reals that the solver loads at once
_CACHE_LINE = 64  # bytes


class Field(NamedTuple):
    """A member of a C struct."""

    name: str
    type: str
    is_array: bool


def _fields(declarations: str) -> list[Field]:
    fields = []
    for declaration in re.sub(r"/\*.*?\*/|\bconst\b", "", declarations, flags=re.S).split(";")[:-1]:
        type_name, members = declaration.split(maxsplit=1)
        for member in members.split(","):
            fields.append(Field(member.strip(" *\n"), type_name, "*" in member))
    return fields


@functools.cache
def records() -> dict[str, list[Field]]:
    """Return the fields of each record, in the order of their declarations."""
    text = "".join(path.read_text() for path in (C_DIRECTORY / "model.h", *OPERATIONS.values()))
    found = re.findall(r"/\* Packed as (\w+): \*/(.*?)(?=/\* Packed as|\n})", text, flags=re.S)
    return {name: _fields(declarations) for name, declarations in found}


def generated_source() -> str:
    """Return the macros that read each record, and the one that lists the operations."""

    def read(field: Field) -> str:
        if field.type == "double":
            return "read_reals(from)" if field.is_array else "*read_reals(from)"
        return "read_ints(from)" if field.is_array else "read_int(from)"

    macros = [f"#define OPERATIONS(X) {' '.join(f'X({name})' for name in OPERATIONS)}"]
    for name in re.findall(r"\bREAD_(\w+)\(", (C_DIRECTORY / "model.h").read_text()):
        assignments = (f"(to)->{field.name} = {read(field)}" for field in records()[name])
        macros.append(f"#define READ_{name}(to, from) \\\n    " + ", \\\n    ".join(assignments))
    return "\n".join(macros) + "\n"


def _ordered(record: str, values: dict[str, Any]) -> list[tuple[Field, Any]]:
    fields = records()[record]
    if strays := values.keys() ^ {field.name for field in fields}:
        raise TypeError(f"The C record {record} and Python disagree on {sorted(strays)}.")
    return [(field, values[field.name]) for field in fields]


def struct(record: str, /, **values: Any) -> list[int]:
    """Return a record of integers, or of such records, as it lies in memory."""
    members = (value for _, value in _ordered(record, values))
    return [int(n) for member in members for n in (member if type(member) is list else [member])]


def round_up(count: int, multiple: int) -> int:
    """Return the first multiple of `multiple` that is at least `count`."""
    return -(-count // multiple) * multiple


class Writer:
    """Gathers records into the two arrays of a packed model."""

    def __init__(self) -> None:
        self._ints: list[Any] = []
        self._reals: list[np.ndarray] = []

    def write(self, record: str, /, **values: Any) -> None:
        """Add a record, given each of its fields by name."""
        for field, value in _ordered(record, values):
            if field.type == "double":
                flat = np.ravel(value)
                padding = np.zeros(round_up(flat.size, _VECTOR) - flat.size)
                self._ints.append([flat.size + padding.size])
                self._reals += [flat, padding]
            elif field.is_array:
                flat = np.ravel(value).astype(np.intc)
                self._ints += [[flat.size], flat]
            else:
                self._ints.append([int(value)])

    @property
    def lengths(self) -> tuple[int, int]:
        """How many integers and reals it has."""
        return sum(map(len, self._ints)), sum(map(len, self._reals))

    def extend(self, other: "Writer") -> None:
        """Add all that another has."""
        self._ints += other._ints
        self._reals += other._reals

    def arrays(self) -> tuple[np.ndarray, np.ndarray]:
        """Return the integers and the reals. No vector load of those straddles two cache lines."""
        total = self.lengths[1]
        memory = np.empty(total + _CACHE_LINE // 8)
        start = -memory.ctypes.data % _CACHE_LINE // 8
        reals = np.concatenate(self._reals, out=memory[start : start + total])
        return np.concatenate(self._ints).astype(np.intc), reals


def place_of(record: str, name: str) -> int:
    """Return where an integer field lies in its record. Only integers may come before it."""
    return [field.name for field in records()[record]].index(name)
