"""Reduce the outputs: exactly where they can be stored, and else by empirical quadrature."""

import warnings
from collections.abc import Iterable
from dataclasses import replace
from functools import cache, partial
from itertools import accumulate, chain, product
from typing import Any

import firedrake as fd
import numpy as np

from firedrake_roc.backend import progress
from firedrake_roc.backend.arrays import owned
from firedrake_roc.backend.elements import ordering
from firedrake_roc.backend.parallel import reduced
from firedrake_roc.exceptions import ROCWarning
from firedrake_roc.online.engine import Moment
from firedrake_roc.reduction.cubature import MOST_ENTITIES, Cubature
from firedrake_roc.reduction.engines import reliable_points
from firedrake_roc.reduction.hyper_reduction import member_keys
from firedrake_roc.reduction.nodes import peak_rows, true_peak
from firedrake_roc.reduction.results import Results
from firedrake_roc.reduction.workspace import Workspace
from firedrake_roc.sampling.patches import Patch
from firedrake_roc.sampling.separation import Kind
from firedrake_roc.sampling.systems import SystemBuilder
from firedrake_roc.sampling.terms import Term
from firedrake_roc.script.script import Script
from firedrake_roc.statement.expressions import among, data_of, switches_of

# A rule is complete once it has been right at this many new samples in a row.
_PATIENCE = 40
# A later sample shows something new, and not just scatter, if it is this far above the tolerance.
_SURPRISE = 30.0
# A rule may be off by this share of the model's estimate, or of the output's own tolerance.
_SHARE = 1e-2


class _Search:
    """The search for one integrand's rule."""

    def __init__(self, work: Workspace, term: Term, tols: tuple[float, float]) -> None:
        self._work, self._term, self.members = work, term, np.flatnonzero(term.region.counts)
        self._fixed = work.compiled.gatherer.fixed(term, self.members)
        order = ordering(member_keys(work, term.region.family))[self.members]
        self.cubature, self.saw_zero = Cubature(work.comm, order, *tols), False

    def _integrand(self, moment: Moment) -> np.ndarray:
        gatherer, term = self._work.compiled.gatherer, self._term
        self._work.visit(moment)
        values = gatherer.run(
            term, gatherer.present(term, self.members), self._fixed, moment.values
        )
        return values[:, 0] * term.region.counts[self.members]

    def fit(self, samples: Iterable[Moment], news: list[Moment] | None = None) -> int:
        """Extend the rule until it is right for long enough, and return for how long it was.

        With `news`, only samples count that the rule would have missed when this began, and
        those that it still misses join the list.
        """
        streak, before = 0, len(self.cubature)
        for moment in samples:
            progress.tick(f"quadrature rule of an output: {len(self.cubature)} weights so far")
            values = self._integrand(moment)
            if (miss := self.cubature.miss(values)) is None:
                continue
            self.saw_zero |= miss.is_zero and bool(moment.step or not self._work.script.steps)
            if miss.excess > 1:
                streak = 0
                if not self.cubature.add(miss):
                    break
                if news is not None:
                    news.append(moment)
            elif news is None or self.cubature.miss(values, before).excess > 1:  # type: ignore[union-attr]
                if (streak := streak + 1) == _PATIENCE:
                    break
        return streak

    def surprises(self, samples: Iterable[Moment]) -> list[Moment]:
        """Return the samples that the rule misses by far."""
        misses = ((moment, self.cubature.miss(self._integrand(moment))) for moment in samples)
        return [moment for moment, miss in misses if miss and miss.excess > _SURPRISE]


def is_timed(script: Script, name: str) -> bool:
    """Return whether an output reads a clock, which may change it in a single step."""
    read = script.derived.data_of(script.outputs[name].expression)
    return any(among(item, script.clocks) for item in read)


def _quadrature(
    work: Workspace, term: Term, results: Results, tol: float, name: str, warn: bool
) -> Patch:
    """Return a term on the cells of a rule, or on all if those are few and no rule will do."""
    most = work.state.output_tols.get(name, np.inf) * _SHARE
    search, script = _Search(work, term, (tol, most)), work.script
    # A tiny training set has few states at all, and the rule holds at each.
    is_right = search.fit(results.usual) >= _PATIENCE // 4 or len(results.usual) <= 5 * _PATIENCE
    # What is above a limit, say, is zero at most samples. A run of successes then proves nothing.
    expression = script.outputs[name].expression
    read = [f for e in switches_of(expression) for f in data_of(e)]
    may_hide = search.saw_zero or any(script.is_symbol(f) or script.layout.holds(f) for f in read)
    timed = results.every_step() if is_timed(script, name) else ()
    rare = chain(results.extremes, results.usual * may_hide, timed)
    if is_right and (news := search.surprises(rare)):
        is_right = search.fit(chain(news[::-1], results.near(news)), news) == _PATIENCE
    places, weights = search.cubature.rule()
    if not (is_right and len(search.cubature)):
        if work.comm.allreduce(len(search.members)) <= MOST_ENTITIES:
            return work.compiled.gatherer.patch(term, search.members)
        fault = (
            f"varies too sharply for a quadrature rule of {len(search.cubature)} cells, and may be "
            "less accurate than the solution"
            if len(search.cubature)
            else "has an integrand that was zero wherever it was tried, and that is taken as zero"
        )
        advice = "Assemble it on reducer.reconstruct()."
        if warn:
            warnings.warn(f"The output {name!r} {fault}. {advice}", ROCWarning, stacklevel=2)
    return work.compiled.gatherer.patch(term, search.members[places]).times(weights[:, None])


def _point_value(work: Workspace, name: str, part: Any) -> float:
    """Return a part of an affine point value, by Firedrake's interpolation."""
    if (key := (name, part)) not in work.cache:
        space = fd.FunctionSpace(work.script.outputs[name].location.vertex, "DG", 0)  # type: ignore[union-attr]
        work.cache[key] = fd.get_interpolator(fd.interpolate(part, space)), fd.Function(space)
    interpolator, result = work.cache[key]
    return float(reduced(work.comm, owned(interpolator.assemble(tensor=result)).sum()))


def _add_point_value(work: Workspace, builder: SystemBuilder, row: int, name: str) -> None:
    script, size = work.script, work.state.size
    for theta, kind, part in work.compiled.outputs[name].parts:
        if kind != Kind.LINEAR:
            builder.vectors[theta][row] += _point_value(work, name, part)
        for slot, n in product(sorted(script.slots_read([part])), range(size)):
            state = np.zeros((len(script.watched), size))
            state[slot, n] = 1
            work.visit(Moment(0, np.zeros(0), state))
            builder.matrices[theta, slot][row, n] += _point_value(work, name, part)


def assembled_outputs(work: Workspace, values: np.ndarray) -> np.ndarray:
    """Return the outputs of what the script's Functions hold, from all cells."""
    compiled, gatherer, found = work.compiled, work.compiled.gatherer, []
    theta = compiled.thetas(compiled.symbols.values(values))
    for name, output in compiled.outputs.items():
        if output.assemble:  # our terms may differ from it at the ties
            work.script.assign(values)
            work.script.derived.refresh()
            found.append(output.assemble())
            continue
        if peak := work.script.outputs[name].peak:
            found.append(true_peak(work, peak))
            continue
        if output.theta is not None:
            found.append(theta[output.theta])
            continue
        total = 0.0
        for term in output.terms:
            members = np.flatnonzero(term.region.counts)
            inputs = gatherer.present(term, members), gatherer.fixed(term, members)
            total += (
                theta[term.theta]
                * gatherer.run(term, *inputs, values)[:, 0]
                @ term.region.counts[members]
            )
        points = sum(theta[k] * _point_value(work, name, part) for k, _, part in output.parts)
        found.append(reduced(work.comm, total) + points)
    return np.array(found)


def _everywhere(weights: np.ndarray, rows: np.ndarray) -> np.ndarray:
    return weights


def with_functionals(work: Workspace, warn: bool = True) -> Workspace:
    """Return the workspace with its outputs. It is collective, and writes the script's state."""
    outputs, gatherer, script = work.compiled.outputs, work.compiled.gatherer, work.script
    if not outputs:
        return work
    typical = np.nanmedian(np.append(work.state.sweep.estimate[reliable_points(work)], np.inf))
    tol = float(np.clip(_SHARE * typical, 1e-12, 1e-5))
    results_at = cache(partial(Results, work))

    def results_of(name: str) -> Results:
        return results_at(script.plain.steps_of(name) if script.plain else None)

    peaks = {
        name: peak_rows(work, output.peak, results_of(name).all, tol)
        for name, output in script.outputs.items()
        if output.peak
    }
    counts = tuple(len(peaks[name]) if name in peaks else 1 for name in outputs)
    builder = SystemBuilder(gatherer, work.basis, sum(counts))
    for row, (name, output) in zip(accumulate(counts, initial=0), outputs.items()):
        if peak := script.outputs[name].peak:
            slot = script.layout.place(peak.field)[0]
            builder.matrices[0, slot][row : row + len(peaks[name])] = peaks[name]
        if output.theta is not None:
            builder.vectors[output.theta][row] += 1
        if output.parts:
            _add_point_value(work, builder, row, name)
        for term in output.terms:
            if term.kind != Kind.GENERAL:
                unit = np.eye(1, sum(counts), row)[0, :, None, None]
                builder.add_everywhere(term, None, partial(_everywhere, unit))
                continue
            if work.script.outputs[name].location:
                patch = gatherer.patch(term, np.flatnonzero(term.region.counts))
            else:
                patch = _quadrature(work, term, results_of(name), tol, name, warn)
            builder.add_patch(term, replace(patch, rows=patch.rows + row).everywhere(work.comm))
    return work.having(functionals=builder.system(), output_rows=counts)
