"""The model under construction."""

from dataclasses import dataclass, field, replace
from functools import cached_property
from typing import Any

import numpy as np

from firedrake_roc.backend.dofs import Dofs
from firedrake_roc.online.data import ModelData, ReducedEquation, System
from firedrake_roc.online.engine import Moment, Sweep
from firedrake_roc.online.formulas import Formulas
from firedrake_roc.ranges.signals import Signals
from firedrake_roc.ranges.space import ParameterSpace
from firedrake_roc.reduction.scaling import Scales, Scaling, scales_of
from firedrake_roc.reduction.schedule import Schedule
from firedrake_roc.reduction.state import Sampling, State, TestSpace
from firedrake_roc.reduction.training_set import TrainingSet
from firedrake_roc.sampling.compiled import CompiledScript
from firedrake_roc.sampling.equation import Equation, Rule
from firedrake_roc.script.script import Script


@dataclass(frozen=True, eq=False)
class LocalModel:
    """What is reduced on one of several bases, with its adjoint test functions."""

    data: ModelData
    test_functions: tuple[np.ndarray, ...]


@dataclass(frozen=True, eq=False)
class ShelvedProjection:
    """What a steady model keeps of a projection while it collocates, to start the next one from."""

    test_space: TestSpace
    test_functions: np.ndarray
    rule: Rule | None


@dataclass(frozen=True, eq=False)
class Workspace:
    """A `State`, with the distributed vectors and the reduced equations that go with it.

    It never changes: each function of the trainer returns a new one.

    Attributes
    ----------
    vectors, held_out
        The owned part of the basis with its spare vectors, and of the solutions at
        ``state.held_points``. Each vector is a row.
    scalings, linearisations, reduced, test_functions
        For each equation: its row weights, a typical solution, its online form, and its tests.
    readings, guard, functionals
        The online forms of the nodal values that clocks read, of a shape's check, and of the
        outputs once they are reduced.
    output_rows
        How many rows of the functionals each output has. Only a nodal peak has several.
    visited
        States of reduced runs at other parameters, which quadrature rules are fitted to as well.
    local
        For each of ``state.bases``, its `LocalModel`, or None until that is made.
    shelved
        The last projection of a steady model that has gone back to collocation.
    cache
        What is slow to make and never changes. All copies share it.
    """

    compiled: CompiledScript
    schedule: Schedule
    state: State
    vectors: np.ndarray
    held_out: np.ndarray
    reduced: tuple[ReducedEquation, ...]
    test_functions: tuple[np.ndarray, ...]
    scalings: tuple[Scaling, ...] = ()
    linearisations: tuple[Moment, ...] = ()
    readings: tuple[np.ndarray, ...] = ()
    guard: System = System(0)
    functionals: System | None = None
    output_rows: tuple[int, ...] = ()
    visited: tuple[Moment, ...] = ()
    local: tuple[Any, ...] = ()
    shelved: ShelvedProjection | None = None
    cache: dict[Any, Any] = field(default_factory=dict)

    @classmethod
    def empty(cls, compiled: CompiledScript) -> "Workspace":
        """Return the workspace before any training. The mesh must be at rest."""
        script, equations, none = compiled.script, compiled.equations, np.zeros(0)
        for dofs in (script.dofs, *(equation.dofs for equation in equations)):
            dofs.positions([])  # measured now, since a shape will move the mesh
        training, by_field = TrainingSet.empty(script.space), np.zeros((0, len(script.dofs.fields)))
        state = State(
            training=training,
            sweep=Sweep(np.zeros((0, 0)), none > 0, none, none, none, none, none),
            local_floors=by_field,
            magnitudes=by_field.sum(axis=0),
            sizes=np.zeros(len(script.served)),
            peaks=by_field,
            samplings=(Sampling(),) * len(equations),
            signals=Signals.none(script.space, script.steps),
            held_points=training.points,
        )
        vectors = np.zeros((0, script.dofs.size))
        reduced = tuple(ReducedEquation(e.unknown) for e in equations)
        tests = tuple(np.zeros((0, equation.dofs.size)) for equation in equations)
        return cls(compiled, Schedule(script), state, vectors, vectors, reduced, tests)

    def having(self, **changes: Any) -> "Workspace":
        """Return a copy with other attributes."""
        return replace(self, **changes)

    def with_state(self, **changes: Any) -> "Workspace":
        """Return a copy whose state has other attributes."""
        return replace(self, state=replace(self.state, **changes))

    @property
    def script(self) -> Script:
        """The user's script, in normal form."""
        return self.compiled.script

    @property
    def equations(self) -> list[Equation]:
        """One for each of the script's problems."""
        return self.compiled.equations

    @property
    def dofs(self) -> Dofs:
        """The layout of a basis vector."""
        return self.script.dofs

    @property
    def space(self) -> ParameterSpace:
        """The box of parameters."""
        return self.script.space

    @property
    def comm(self) -> Any:
        """The mesh's communicator."""
        return self.script.comm

    @property
    def basis(self) -> np.ndarray:
        """The owned part of the model's basis, one vector a row."""
        return self.vectors[: self.state.size]

    @cached_property
    def _scales(self) -> Scales:
        return scales_of(self.script, self.scalings, self.state.magnitudes, self.state.sizes)

    @property
    def scales(self) -> np.ndarray:
        """The scale of each field, by which its basis is normalised."""
        return self._scales.fields

    @property
    def units(self) -> np.ndarray:
        """The scale of each slot, next to that of its field. Its errors are relative to both."""
        return self._scales.units

    @cached_property
    def reach(self) -> np.ndarray:
        """The largest magnitude of each watched slot's coordinates, at the known runs' steps."""
        found = np.zeros((len(self.script.watched), len(self.vectors)))
        if self.script.steps:
            known = np.abs(self.state.coordinates[:, self.schedule.ends])
            found[self.schedule.watched] = known.max(axis=(0, 1))
        return found

    def weights_of(self, coordinates: np.ndarray) -> np.ndarray:
        """Return what each recorded vector counts in a POD, given those of all runs."""
        sizes, slots = np.zeros(len(self.units)), self.schedule.slots
        np.maximum.at(sizes, slots, np.linalg.norm(coordinates, axis=2).max(axis=0, initial=0))
        return self.schedule.weights(np.arange(len(slots)), self.units, sizes)

    @cached_property
    def recorded_weights(self) -> np.ndarray:
        """The same for the known runs."""
        return self.weights_of(self.state.coordinates)

    def signals_at(self, point: np.ndarray) -> np.ndarray:
        """Return a training point's inputs, by pass."""
        return self.state.signals.at(self.space, point)

    @cached_property
    def formulas(self) -> Formulas | None:
        """Those that give a function's results from the rows of the functionals, if any do."""
        formulas = self.script.plain.formulas if self.script.plain and self.functionals else None
        return formulas and formulas.on_rows(self.output_rows)

    @property
    def output_factors(self) -> dict[str, float]:
        """The largest estimate of each output, over that of the fields."""
        names, table = self.script.outputs, self.state.truncations[-1].output_factors
        factors = np.inf if table is None else table.max(axis=0)
        if formulas := self.formulas:
            return formulas.worst_by_name(np.resize(factors, formulas.groups.max() + 1))
        return dict(zip(names, np.broadcast_to(factors, len(names)).tolist()))

    def own_scales(self, number: int) -> np.ndarray:
        """Return the scales of the fields that an equation solves for."""
        equation = self.equations[number]
        return self.scales[equation.fields] * self.units[equation.slots]

    def row_weights(self, number: int = 0) -> np.ndarray:
        """Return the weights of all owned rows of an equation."""
        return self.scalings[number].row_weights(self.own_scales(number))

    def visit(self, moment: Moment) -> None:
        """Put a reduced state into the script's Functions."""
        for slot in self.script.layout.slots:
            self.script.layout.write(self.vectors, moment.state, slot.parts)

    def residual(self, moment: Moment) -> np.ndarray:
        """Return all rows of the moment's equation. It overwrites the script's state."""
        equation = self.equations[moment.equation]
        self.visit(moment)
        return equation.residual(equation.dofs.read(equation.problem.parts), moment.values)
