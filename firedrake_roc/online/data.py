"""The arrays that make up a reduced model. None grows with the mesh.

The state is N coefficients for each *slot*: a steady problem's unknown, or a Function of a loop.
"""

from collections.abc import Callable
from dataclasses import dataclass, field, replace

import numpy as np

from firedrake_roc.online.formulas import Formulas
from firedrake_roc.online.output_factors import OutputFactors
from firedrake_roc.online.plan import Plan
from firedrake_roc.ranges.signals import Signals
from firedrake_roc.ranges.space import ParameterSpace


@dataclass(frozen=True)
class Block:
    """A term on some entities (points, cells or facets), and where its results go.

    Output ``source[k]``, counted through all entities, times ``weight[k]``,
    is added to row or share ``target[k]``.
    """

    term: int
    outputs: int  # per entity
    varied: int  # how many of an entity's inputs, which come first, are being solved for
    dofs: np.ndarray  # (entities, inputs): rows of System.basis
    fixed: np.ndarray  # (entities, fixed size): coordinates, coefficients, facet numbers
    source: np.ndarray
    target: np.ndarray
    weight: np.ndarray

    def weighted(self, weights: np.ndarray, targets: np.ndarray) -> "Block":
        """Scale each target and give it a new number, or -1 to drop it and its idle entities."""
        keep = np.flatnonzero(targets[self.target] >= 0)
        keep = keep[np.argsort(self.source[keep], kind="stable")]
        entity, local = np.divmod(self.source[keep], self.outputs)
        used, entity = np.unique(entity, return_inverse=True)
        return replace(
            self,
            dofs=self.dofs[used],
            fixed=self.fixed[used],
            source=entity * self.outputs + local,
            target=targets[self.target[keep]],
            weight=self.weight[keep] * weights[self.target[keep]],
        )


@dataclass(frozen=True)
class System:
    """Rows that depend on the state x: sampled rows, tested equations, or outputs.

    They are the sum of ``theta[k] * vectors[k]``, ``theta[k] * matrices[k, a] @ x[a]``,
    ``theta[k] * x[a] @ tensors[k, a, b] @ x[b]`` and the blocks. If there are `tests`, the blocks
    add to shares, and the rows get ``shares @ tests``.
    """

    rows: int
    vectors: dict[int, np.ndarray] = field(default_factory=dict)
    matrices: dict[tuple[int, int], np.ndarray] = field(default_factory=dict)
    tensors: dict[tuple[int, int, int], np.ndarray] = field(default_factory=dict)
    blocks: tuple[Block, ...] = ()
    basis: np.ndarray = field(default_factory=lambda: np.zeros((0, 0)))  # (dofs, N)
    slots: np.ndarray = field(default_factory=lambda: np.zeros(0, int))  # of each of its rows
    tests: np.ndarray | None = None

    def scaled(self, weights: np.ndarray, first: int = 0) -> "System":
        """Keep the sampled rows from `first` to ``len(weights)``, scaled by `weights`."""
        kept = slice(first, len(weights))
        targets = np.full(self.rows, -1)
        targets[kept] = np.arange(len(weights) - first)
        blocks = [block.weighted(weights, targets) for block in self.blocks]
        return replace(
            self._mapped(len(weights) - first, lambda a: (a[kept].T * weights[kept]).T),
            blocks=tuple(block for block in blocks if len(block.source)),
        )

    def mixed(self, matrix: np.ndarray) -> "System":
        """Replace tested rows by combinations of the leading ones."""
        assert self.tests is not None
        count = matrix.shape[1]
        mixed = self._mapped(len(matrix), lambda a: np.tensordot(matrix, a[:count], 1))
        return replace(mixed, tests=self.tests[:, :count] @ matrix.T)

    def within(self, frames: np.ndarray) -> "System":
        """Return the same rows on a smaller basis, given its (slots, n, N) coordinates."""
        basis = np.zeros((len(self.basis), frames.shape[1]))
        for slot in np.unique(self.slots):
            basis[self.slots == slot] = self.basis[self.slots == slot] @ frames[slot].T
        return replace(
            self,
            matrices={(k, a): matrix @ frames[a].T for (k, a), matrix in self.matrices.items()},
            tensors={
                (k, a, b): frames[a] @ t @ frames[b].T for (k, a, b), t in self.tensors.items()
            },
            basis=basis,
        )

    def _mapped(self, rows: int, change: Callable[[np.ndarray], np.ndarray]) -> "System":
        return replace(
            self,
            rows=rows,
            vectors={key: change(array) for key, array in self.vectors.items()},
            matrices={key: change(array) for key, array in self.matrices.items()},
            tensors={key: change(array) for key, array in self.tensors.items()},
        )


@dataclass(frozen=True)
class Projection:
    """An equation's tested rows. Those of basis vector n, for each unknown slot, are together."""

    system: System
    entities: int  # how many cells and facets are sampled
    reference: np.ndarray | None = None  # (rows, slots, N): a Jacobian, to precondition with


@dataclass(frozen=True)
class ReducedEquation:
    """What one solve of the script becomes. With a projection, its sampled rows only watch."""

    unknown: tuple[int, ...]  # slots
    linear: bool = False  # its Jacobian depends on no unknown
    constant: bool = False  # nor on anything else that changes during a run
    sampled: System = System(0)
    projection: Projection | None = None


@dataclass(frozen=True)
class Truncation:
    """What belongs to the model at one size n.

    The error estimate of field f is the larger of ``floor[f]`` and ``factor[f]``
    times the scaled norm of the sampled residual. That of an output is the largest of those, times
    a factor. `output_factors` has a row of factors for each of the `output_centres`.
    """

    weights: tuple[np.ndarray, ...]  # of each equation's sampled rows
    amplitude: np.ndarray  # the largest relative nodal value of each basis vector
    factor: np.ndarray
    floor: np.ndarray
    tolerance: float  # of Gauss-Newton, as a relative error
    units: np.ndarray = field(default_factory=lambda: np.ones(1))  # in which slots are solved for
    # Whether a loop extrapolates far and uses Broyden's method. That moves the scale of the
    # residual a little, so a model that was calibrated without it stays without.
    secants: bool = True
    output_factors: np.ndarray | None = None
    output_centres: np.ndarray | None = None

    @classmethod
    def uncalibrated(cls, peaks: np.ndarray) -> "Truncation":
        """Return one without an estimate, for a basis with (n, fields) largest relative values."""
        fields = np.ones(peaks.shape[1])
        return cls((), peaks.max(axis=1), fields, np.inf * fields, 0.0)

    @property
    def lineage(self) -> bytes:
        """A value that tells this basis apart from others."""
        return self.amplitude.tobytes() + self.weights[-1].tobytes()


@dataclass(frozen=True)
class Anchors:
    """Training parameters with their reduced solutions, from which steady solves start."""

    points: np.ndarray  # (count, p)
    coefficients: np.ndarray  # (count, N)
    floor: np.ndarray  # (count, fields): error nearby that the sampled rows do not see
    degree: int | None = None  # of the fit around each; None is the highest that pays
    bases: np.ndarray = field(default_factory=lambda: np.zeros(0, int))  # of each, if several


@dataclass(frozen=True)
class Bases:
    """Several small bases within a model's own, which is then never solved in.

    Their equations, guards, truncations and reach take the place of the model's.
    """

    models: tuple["ModelData", ...]
    frames: np.ndarray  # (bases, groups, n, N): orthonormal rows
    groups: list[int]  # of each slot
    slopes: np.ndarray  # (bases, slots, N): a loop takes the basis for which their product with
    offsets: np.ndarray  # its state, plus this, is least

    def truncated(self, size: int) -> "Bases":
        """Return the first `size` vectors of each."""
        models = tuple(model.truncated(size) for model in self.models)
        return replace(self, models=models, frames=self.frames[:, :, :size])

    def restricted(self, wide: np.ndarray, number: int) -> np.ndarray:
        """Return the projection of (slots, N) coefficients on one of the small bases."""
        return np.einsum("snr,sr->sn", self.frames[number, self.groups], wide)

    def lifted(self, states: np.ndarray) -> np.ndarray:
        """Return (..., slots, N) coefficients from those that end with their basis's number."""
        *_, size, width = self.frames.shape
        numbers, shape = states[..., -1], (*states.shape[:-1], len(self.groups))
        own, wide = states[..., :-1].reshape(*shape, size), np.full((*shape, width), np.nan)
        for k in np.unique(numbers[np.isfinite(numbers)]).astype(int):
            for slot, group in enumerate(self.groups):
                wide[numbers == k, slot] = own[numbers == k, slot] @ self.frames[k, group]
        return wide


@dataclass(frozen=True)
class ModelData:
    """Everything that a `ReducedModel` holds, apart from its kernels."""

    space: ParameterSpace
    trained_range: np.ndarray  # (2, p)
    constants: np.ndarray
    num_thetas: int
    equations: tuple[ReducedEquation, ...]
    truncations: tuple[Truncation, ...]  # one for each size up to N
    anchors: Anchors
    widths: tuple[int, ...]  # for each slot, how many basis vectors are not zero
    plan: Plan = Plan()
    guard: System = System(0)  # the volume of the sampled cells that a shape inverts
    functionals: System = System(0)
    output_names: tuple[str, ...] = ()
    sizes: tuple[float, ...] = (1.0,)  # of each slot, next to that of its field
    readings: tuple[np.ndarray, ...] = ()  # see c/model.h
    reach: np.ndarray = field(default_factory=lambda: np.zeros((0, 0)))  # likewise
    signals: Signals | None = None  # by which training runs a loop with inputs
    bases: Bases | None = None
    formulas: Formulas | None = None  # that give the outputs from the functionals, if any do
    hidden_steps: int = 0  # passes that show no results, since their function never yields
    heeds_guards: bool = False  # see c/model.h; training does not, since no basis could mend that

    @property
    def steps(self) -> int:
        """The number of passes, as the user sees a run."""
        return self.plan.steps - self.hidden_steps

    @property
    def growing(self) -> tuple[str, ...]:
        """The outputs that have the length of their run."""
        return tuple(self.formulas.growing) if self.formulas else ()

    @property
    def output_shapes(self) -> dict[str, tuple[int, ...]]:
        """The shape of each output, by name. `output_names` has a label for each scalar."""
        return self.formulas.shapes if self.formulas else dict.fromkeys(self.output_names, ())

    @property
    def output_factors(self) -> OutputFactors:
        """Those of the scalar outputs. They are infinite until training has measured them."""
        top, space = self.truncations[-1], self.space.parameters
        groups = self.formulas.groups if self.formulas else np.arange(len(self.output_names))
        if top.output_factors is None or top.output_centres is None:
            anywhere = np.zeros((1, space.dimension))
            return OutputFactors(space, anywhere, np.full((1, len(groups)), np.inf))
        # Training solves without the formulas, so with more outputs, and reads no factor of theirs.
        factors = np.take(top.output_factors, groups, axis=1, mode="clip")
        return OutputFactors(space, top.output_centres, factors)

    @property
    def each(self) -> tuple["ModelData", ...]:
        """The model on each basis that is solved in."""
        return self.bases.models if self.bases else (self,)

    @property
    def size(self) -> int:
        """The number of vectors in such a basis."""
        return len(self.each[0].truncations)

    def lifted(self, states: np.ndarray) -> np.ndarray:
        """Return the coefficients of some frames in the model's own basis, by slot."""
        shape = *states.shape[:-1], len(self.widths), len(self.truncations)
        return self.bases.lifted(states) if self.bases else states.reshape(shape)

    @property
    def accepted_range(self) -> np.ndarray:
        """The trained range, with room for the round-off in a grid's last point."""
        slack = 1e-12 * np.abs(self.trained_range).max(axis=0)
        return self.trained_range + np.outer([-1, 1], slack)

    @property
    def method(self) -> str:
        """How the script's own equations are reduced."""
        return "projection" if self.each[0].equations[-1].projection else "collocation"

    @property
    def num_points(self) -> int:
        """How many rows, or cells and facets, the script's own equations sample, at most."""
        if self.bases:
            return max(model.num_points for model in self.bases.models)
        first = self.plan.initial_equations
        pairs = list(zip(self.equations, self.truncations[-1].weights))[first:]
        return sum(e.projection.entities if e.projection else len(rows) for e, rows in pairs)

    def truncated(self, size: int) -> "ModelData":
        """Return the data for the first `size` basis vectors."""
        if self.bases:
            return replace(self, bases=self.bases.truncated(size))
        anchors = replace(self.anchors, coefficients=self.anchors.coefficients[:, :size])
        return replace(self, truncations=self.truncations[:size], anchors=anchors)
