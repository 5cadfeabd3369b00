"""A loop's clocks at any step, and the Dirichlet values that go with them."""

import firedrake as fd
import numpy as np

from firedrake_roc.backend.arrays import storage_of
from firedrake_roc.online.data import CLOCK, TABLE
from firedrake_roc.sampling.compiled import CompiledScript
from firedrake_roc.statement.lines import Combine, SetClock


def clocks_after(compiled: CompiledScript, mu: np.ndarray, step: int, lines: int) -> np.ndarray:
    """Return the parameters and clocks after some lines of the pass that leads to a step."""
    script, plan, nothing = compiled.script, compiled.plan, np.empty((1, 0))
    values, setters = script.starting_values(mu), [line for line in plan.lines if line[0] >= CLOCK]
    in_last = sum(isinstance(line, SetClock) for line in script.lines[:lines])
    for k in range(step if setters else 0):
        for kind, first, count, source in setters[: in_last if k == step - 1 else None]:
            if kind == TABLE:
                new = np.array(plan.tables[source + k * count : source + (k + 1) * count])
            else:
                new = compiled.kernels.values(
                    source, count, nothing, nothing, compiled.symbols.values(values)
                )
            values[first : first + count] = np.ravel(new)
    return values


def exact_rows(
    compiled: CompiledScript, part: fd.Function, mu: np.ndarray, step: int
) -> tuple[np.ndarray, np.ndarray]:
    """Return a field's Dirichlet rows and values, if it holds a copy of a solver's result."""
    script, key = compiled.script, storage_of(part)
    backwards = [
        (k, n) for k in range(step, max(0, step - 4), -1) for n in range(len(script.lines))[::-1]
    ]
    for k, number in backwards:
        line = script.lines[number]
        if isinstance(line, SetClock):
            continue
        targets = line.target if isinstance(line, Combine) else script.problems[line].parts
        if key not in (keys := [storage_of(target) for target in targets]):
            continue
        if isinstance(line, Combine) and line.is_copy:
            key = storage_of(line.terms[0][1][keys.index(key)])
            continue
        if isinstance(line, Combine) or any(
            t.state for t in compiled.equations[line].dirichlet.terms
        ):
            break
        equation = compiled.equations[line]
        rows, where = equation.dirichlet.indices, equation.dofs.slices[keys.index(key)]
        here = slice(*rows.searchsorted([where.start, where.stop]))
        values = equation.boundary_values(clocks_after(compiled, mu, k, number))
        return rows[here] - where.start, values[here]
    return np.zeros(0, dtype=int), np.zeros(0)
