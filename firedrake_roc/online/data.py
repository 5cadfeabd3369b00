"""The arrays that make up a reduced model. None grows with the mesh."""

from dataclasses import dataclass, field, replace

import numpy as np

from firedrake_roc.ranges.space import ParameterSpace


@dataclass(frozen=True)
class Block:
    """A term on some entities (points, cells or facets), and where its results go.

    Output ``source[k]``, counted through all entities, times ``weight[k]``,
    is added to row ``target[k]``.
    """

    term: int
    outputs: int  # per entity
    dofs: np.ndarray  # (entities, inputs): rows of System.basis
    fixed: np.ndarray  # (entities, fixed size): coordinates, coefficients, facet numbers
    source: np.ndarray
    target: np.ndarray
    weight: np.ndarray

    def weighted(self, weights: np.ndarray) -> "Block":
        """Keep the first ``len(weights)`` rows, scale them, and drop idle entities."""
        keep = np.flatnonzero(self.target < len(weights))
        keep = keep[np.argsort(self.source[keep], kind="stable")]
        entity, local = np.divmod(self.source[keep], self.outputs)
        used, entity = np.unique(entity, return_inverse=True)
        return replace(
            self,
            dofs=self.dofs[used],
            fixed=self.fixed[used],
            source=entity * self.outputs + local,
            target=self.target[keep],
            weight=self.weight[keep] * weights[self.target[keep]],
        )


@dataclass(frozen=True)
class System:
    """Rows that depend on the coefficients c: collocation equations, or outputs.

    They equal the sum over k of ``theta[k] * (matrices[k] @ c + vectors[k])``,
    plus the blocks, which read the field from ``basis @ c``.
    """

    rows: int
    basis: np.ndarray  # (dofs, N)
    matrices: dict[int, np.ndarray] = field(default_factory=dict)
    vectors: dict[int, np.ndarray] = field(default_factory=dict)
    blocks: tuple[Block, ...] = ()

    def leading(self, size: int, weights: np.ndarray) -> "System":
        """Keep `size` basis vectors and the first ``len(weights)`` rows, scaled by `weights`."""
        rows = len(weights)
        blocks = [block.weighted(weights) for block in self.blocks]
        used = np.unique(np.concatenate([np.empty(0, int), *(b.dofs.ravel() for b in blocks)]))
        return System(
            rows,
            self.basis[used, :size],
            {k: weights[:, None] * a[:rows, :size] for k, a in self.matrices.items()},
            {k: weights * b[:rows] for k, b in self.vectors.items()},
            tuple(replace(b, dofs=np.searchsorted(used, b.dofs)) for b in blocks if len(b.source)),
        )


@dataclass(frozen=True)
class Stage:
    """What belongs to the model at one size n.

    The error estimate of field f is the larger of ``floor[f]`` and ``factor[f]``
    times the scaled norm of the sampled residual.
    """

    weights: np.ndarray  # of the collocation rows
    amplitude: np.ndarray  # the largest relative nodal value of each basis vector
    factor: np.ndarray
    floor: np.ndarray
    tolerance: float  # of Gauss-Newton, as a relative error

    @property
    def lineage(self) -> bytes:
        """A value that tells this stage's basis apart from others."""
        return self.amplitude.tobytes() + self.weights.tobytes()


@dataclass(frozen=True)
class Anchors:
    """Training parameters with their reduced solutions, from which solves start."""

    points: np.ndarray  # (count, p)
    coefficients: np.ndarray  # (count, N)
    floor: np.ndarray  # (count, fields): error nearby that the sampled rows do not see
    degree: int | None = None  # of the fit around each; None is the highest that pays


@dataclass(frozen=True)
class ModelData:
    """Everything that a `ReducedModel` holds, apart from its kernels."""

    space: ParameterSpace
    trained_range: np.ndarray  # (2, p)
    constants: np.ndarray
    num_thetas: int
    equations: System
    stages: tuple[Stage, ...]  # one for each size up to N
    anchors: Anchors
    functionals: System
    output_names: tuple[str, ...] = ()

    @property
    def accepted_range(self) -> np.ndarray:
        """The trained range, with room for the round-off in a grid's last point."""
        slack = 1e-12 * np.abs(self.trained_range).max(axis=0)
        return self.trained_range + np.outer([-1, 1], slack)

    def truncated(self, size: int) -> "ModelData":
        """Return the data for the first `size` basis vectors."""
        anchors = replace(self.anchors, coefficients=self.anchors.coefficients[:, :size])
        return replace(self, stages=self.stages[:size], anchors=anchors)
