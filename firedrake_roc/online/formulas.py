"""The arithmetic that gives a function's results, as ``c/formulas.h`` evaluates it."""

import re
from collections.abc import Callable
from dataclasses import dataclass, field, replace
from typing import Any

import numpy as np
from scipy import special

from firedrake_roc.online.records import C_DIRECTORY, struct

_ENUM = (C_DIRECTORY / "formulas.h").read_text().split("enum {")[1].split("}")[0]
KINDS: tuple[str, ...] = tuple(re.findall(r"NODE_(\w+)", _ENUM))
NUMBER, PARAMETER, STEPS, LARGEST_ROW = KINDS[:4]
# By name, the functions that a node can apply.
FUNCTIONS: dict[str, np.ufunc] = {
    name: getattr(np, name, None) or getattr(special, name) for name in KINDS[4:]
}


def _power(base: Any, exponent: Any) -> Any:
    is_root = (exponent > 0) & (exponent != np.floor(exponent))
    return np.power(np.where(is_root, np.maximum(base, 0), base), exponent)


_AS_IN_C: dict[str, Callable] = {"power": _power, "sqrt": lambda base: _power(base, 0.5)}


@dataclass(frozen=True, eq=False)
class Formulas:
    """A list of nodes, each of which is a leaf or a function of earlier ones.

    Attributes
    ----------
    nodes
        Each is a kind and two integers a and b. A leaf is ``numbers[a]``, parameter a, the number
        of steps, or the
        largest of the functionals' rows from a to before b. A function has the nodes a and b as
        its operands, or a twice.
    starts
        Where the nodes of each step begin, and where the last end. Those serve all later steps.
    results
        The node of each scalar result. There is a row for each step that has nodes of its own.
    hidden_steps
        The passes of a function that never yields. Its results then have one row, and a node may
        read those of earlier steps.
    shapes, groups
        The shape of each result by name. For each scalar, the group that shares its estimate.
    growing
        For each list that grows with a steered run, how many more entries it has than that has
        steps. Its shape is that of the longest run.
    """

    nodes: list[tuple[str, int, int]]
    numbers: np.ndarray
    starts: np.ndarray
    results: np.ndarray
    hidden_steps: int
    shapes: dict[str, tuple[int, ...]]
    groups: np.ndarray
    growing: dict[str, int] = field(default_factory=dict)

    @property
    def steps(self) -> np.ndarray:
        """Those that have nodes."""
        return np.flatnonzero(np.diff(self.starts))

    @property
    def least_steps(self) -> list[int]:
        """For each scalar result, how many steps a run must make to have it."""
        return [
            index[0] + 1 - self.growing[name] if name in self.growing else 0
            for name, shape in self.shapes.items()
            for index in np.ndindex(shape)
        ]

    def on_rows(self, counts: tuple[int, ...]) -> "Formulas":
        """Return the same, once each row that they read has been replaced by so many."""
        starts = np.cumsum([0, *counts]).tolist()
        nodes = [
            (k, starts[a], starts[b]) if k == LARGEST_ROW else (k, a, b) for k, a, b in self.nodes
        ]
        return replace(self, nodes=nodes)

    @np.errstate(all="ignore")
    def _evaluate(self, segment: int, mu: np.ndarray, rows: np.ndarray, values: dict) -> None:
        for number in range(self.starts[segment], self.starts[segment + 1]):
            kind, a, b = self.nodes[number]
            if kind in (NUMBER, STEPS):  # training takes a count of steps to be right
                values[number] = np.full(rows.shape[:-1], self.numbers[a] if kind == NUMBER else 0)
            elif kind == PARAMETER:
                values[number] = np.broadcast_to(mu[:, a], rows.shape[:-1])
            elif kind == LARGEST_ROW:
                values[number] = rows[..., a:b].max(axis=-1)
            else:
                operands = (values[a], values[b])[: FUNCTIONS[kind].nin]
                values[number] = _AS_IN_C.get(kind, FUNCTIONS[kind])(*operands)

    def apply(self, mu: np.ndarray, steps: np.ndarray, rows: np.ndarray) -> np.ndarray:
        """Return the results, from the parameters, the step and the rows at each of some moments.

        `rows` may have leading axes. With hidden steps, the moments go through all `steps` of one
        run after another, and there is a result for each run.
        """
        values: dict[int, np.ndarray] = {}
        segments = np.minimum(steps, len(self.starts) - 2)
        count = len(steps) // len(self.steps) if self.hidden_steps else len(steps)
        results = np.empty((*rows.shape[:-2], count, self.results.shape[1]))
        for segment in np.unique(segments).tolist():
            chosen = segments == segment
            self._evaluate(segment, mu[chosen], rows[..., chosen, :], values)
            if not self.hidden_steps:
                results[..., chosen, :] = np.stack([values[k] for k in self.results[segment]], -1)
        if self.hidden_steps and count:
            return np.stack([values[k] for k in self.results[0]], -1)
        return results

    def worst_by_group(self, values: np.ndarray) -> np.ndarray:
        """Return the largest of some values in each group. Their last axis is by result."""
        groups = range(self.groups.max() + 1)
        return np.stack([values[..., self.groups == k].max(axis=-1) for k in groups], axis=-1)

    def worst_by_name(self, by_group: np.ndarray) -> dict[str, float]:
        """Return the largest value among the groups of each result."""
        ends = np.cumsum([np.prod(shape, dtype=int) for shape in self.shapes.values()])
        parts = np.split(by_group[self.groups], ends[:-1])
        return {name: float(part.max(initial=0)) for name, part in zip(self.shapes, parts)}


def packed(formulas: Formulas | None) -> dict[str, Any]:
    """Return the fields of ``Model`` in ``c/model.h`` that hold some formulas, or none."""
    nodes, starts = (formulas.nodes, formulas.starts) if formulas else ([], [0])
    return {
        "nodes": len(nodes),
        "node": [struct("Node", kind=KINDS.index(kind), a=a, b=b) for kind, a, b in nodes],
        "segments": len(starts) - 1,
        "segment_start": starts,
        "result_node": formulas.results if formulas else (),
        "result_steps": formulas.least_steps if formulas else (),
        "numbers": formulas.numbers if formulas else (),
    }
