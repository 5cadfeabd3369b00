"""Flatten a model into the records that ``c/model.h`` declares."""

from collections import defaultdict
from collections.abc import Iterable

import numpy as np

from firedrake_roc.online import formulas
from firedrake_roc.online.data import ModelData, ReducedEquation, System
from firedrake_roc.online.records import Writer, round_up, struct
from firedrake_roc.online.starts import Inverses, fit_locally

_UNKNOWN = -1
# Under projection the sampled rows serve the estimate alone. Where they are costly, the newest
# suffice, since they were chosen where the latest residuals peak. Between these counts, they may
# visit half as many cells as the equations do.
_WATCHED_ROWS = range(12, 3, -1)
# A loop's estimate looks at about this many steps. Residuals change little between them, unless
# there are inputs.
_WATCHED_STEPS = 24


def _padded(array: np.ndarray, *shape: int) -> np.ndarray:
    out = np.zeros(shape)
    out[tuple(slice(length) for length in array.shape)] = array
    return out


def _joined(arrays: Iterable[np.ndarray]) -> np.ndarray:
    return np.concatenate([[], *(array.ravel() for array in arrays)])


def _striped(matrix: np.ndarray) -> np.ndarray:
    """Return a matrix, padded, in strips of 8 columns."""
    rows, columns = round_up(len(matrix), 4), round_up(matrix.shape[1], 8)
    return _padded(matrix, rows, columns).reshape(rows, columns // 8, 8).swapaxes(0, 1)


class _Columns:
    """Where each slot's coefficients lie: side by side if they are unknown, else on their own.

    An unknown is solved for in its own unit, since its basis may be sized for a far larger slot.
    """

    def __init__(self, data: ModelData, unknown: tuple[int, ...]) -> None:
        self.widths = np.minimum(data.widths, len(data.truncations))
        ends = np.cumsum([0, *self.widths[list(unknown)]])
        self._starts, self.size = dict(zip(unknown, ends)), int(ends[-1])
        self.units = data.truncations[-1].units
        self.ld, self.slot_ld = round_up(self.size, 8), round_up(len(data.truncations), 8)

    def source(self, slot: int) -> int:
        return _UNKNOWN if slot in self._starts else slot

    def length(self, slot: int) -> int:
        return self.ld if slot in self._starts else self.slot_ld

    def placed(self, array: np.ndarray, slot: int, axis: int = -1) -> np.ndarray:
        array, (_, start, width) = array.swapaxes(axis, -1), self.span(slot)
        out = np.zeros((*array.shape[:-1], self.length(slot)))
        out[..., start : start + width] = array[..., :width]
        return out.swapaxes(axis, -1) * (self.units[slot] if slot in self._starts else 1)

    def span(self, slot: int) -> tuple[int, int, int]:
        """Return a slot's source, its first column and their number."""
        return self.source(slot), self._starts.get(slot, 0), self.widths[slot]

    def window(self, slot: int) -> tuple[int, int, int]:
        """Return the same, widened to whole vectors of the processor."""
        source, start, width = self.span(slot)
        length = round_up(width, 8) if source == _UNKNOWN else self.slot_ld
        return source, min(start, self.length(slot) - length), length

    def windowed(self, array: np.ndarray, slot: int, axis: int) -> np.ndarray:
        _, start, length = self.window(slot)
        return self.placed(array, slot, axis).take(range(start, start + length), axis)


def _stored(system: System, columns: _Columns) -> tuple[dict, dict]:
    """Return the matrices by theta and source, and the tensors by theta and slots.

    In a tensor an unknown slot comes last. One on two of those is split evenly among both orders.
    """
    matrices: dict = defaultdict(float)
    for (theta, slot), matrix in system.matrices.items():
        matrices[theta, columns.source(slot)] += columns.placed(matrix, slot)
    tensors: dict = defaultdict(float)
    for (theta, a, b), tensor in system.tensors.items():
        first, second = (columns.source(slot) == _UNKNOWN for slot in (a, b))
        tensor = tensor[:, : columns.widths[a], : columns.widths[b]]
        share = 1 / 2 if first and second else 1
        if second or not first:
            tensors[theta, a, b] += share * tensor
        if first:
            tensors[theta, b, a] += share * tensor.swapaxes(1, 2)
    return matrices, {key: tensor for key, tensor in tensors.items() if tensor.size}


def _windowed(tensor: np.ndarray, columns: _Columns, a: int, b: int) -> np.ndarray:
    return columns.windowed(columns.windowed(tensor, a, 1), b, 2)


def _half(tensor: np.ndarray, columns: _Columns, a: int, b: int) -> np.ndarray:
    """Return a tensor and its mirror image as a matrix on the products of two entries."""
    i, j = (
        np.tril_indices(tensor.shape[1]) if a == b else np.indices(tensor.shape[1:]).reshape(2, -1)
    )
    matrix = (tensor[:, i, j] * (2 - (a == b) * (i == j))).T * columns.units[a] * columns.units[b]
    return _striped(matrix)


def _window(slot: int, start: int, length: int) -> list[int]:
    return struct("Window", slot=slot, start=start, length=length)


def _tensor(theta: int, x: tuple[int, int, int], y: tuple[int, int, int]) -> list[int]:
    return struct("Tensor", theta=theta, x=_window(*x), y=_window(*y))


class _Dofs:
    """The values that a system's blocks read, slot by slot: those of the unknown, then the known.

    Attributes
    ----------
    places
        Where each row of ``System.basis`` lies among those values.
    panels, bases
        Each is a pair, for the unknown and for the known slots.
    """

    def __init__(self, system: System, columns: _Columns) -> None:
        used = np.unique(np.concatenate([[], *(b.dofs.ravel() for b in system.blocks)])).astype(int)
        self.places, start = np.zeros(len(system.slots), dtype=int), 0
        self.panels: tuple[list, list] = [], []
        bases = [np.zeros((0, columns.ld))], [np.zeros((0, columns.slot_ld))]
        for slot in sorted(np.unique(system.slots[used]).tolist(), key=columns.source):
            members, is_known = used[system.slots[used] == slot], columns.source(slot) != _UNKNOWN
            basis, count = columns.placed(system.basis[members], slot), round_up(len(members), 4)
            bases[is_known].append(_padded(basis, count, basis.shape[1]))
            window = _window(*columns.window(slot))
            self.panels[is_known].append(struct("Panel", dofs=count, of=window))
            self.places[members] = start + np.arange(len(members))
            start += count
        self.bases = [np.concatenate(parts) for parts in bases]


def _write_system(out: Writer, system: System, columns: _Columns) -> None:
    rows, (matrices, tensors) = round_up(system.rows, 4), _stored(system, columns)
    own = [key for key in matrices if key[1] == _UNKNOWN]
    coupled = [key for key in matrices if key[1] != _UNKNOWN]
    halved = [(t, a, b) for t, a, b in tensors if columns.source(a) == _UNKNOWN and a >= b]
    whole = (_windowed(tensor, columns, *key[1:]) for key, tensor in tensors.items())
    dofs = _Dofs(system, columns)
    tests = np.zeros((0, 0)) if system.tests is None else system.tests
    out.write(
        "System",
        rows=rows,
        ld=columns.ld,
        num_vectors=len(system.vectors),
        vector_theta=list(system.vectors),
        vectors=[_padded(vector, rows) for vector in system.vectors.values()],
        num_matrices=len(own),
        matrix_theta=[theta for theta, _ in own],
        matrices=[_padded(matrices[key], rows, columns.ld) for key in own],
        num_couplings=len(coupled),
        coupling=coupled,
        couplings=[_padded(matrices[key], rows, columns.slot_ld) for key in coupled],
        num_tensors=len(tensors),
        tensor=[_tensor(t, columns.window(a), columns.window(b)) for t, a, b in tensors],
        tensors=_joined(_padded(tensor, rows, *tensor.shape[1:]) for tensor in whole),
        num_halves=len(halved),
        half=[_tensor(t, columns.span(a), columns.span(b)) for t, a, b in halved],
        halves=_joined(_half(tensors[t, a, b], columns, a, b) for t, a, b in halved),
        num_dofs=len(dofs.bases[0]),
        all_dofs=sum(map(len, dofs.bases)),
        num_panels=len(dofs.panels[0]),
        panel=dofs.panels[0],
        basis=dofs.bases[0],
        num_reads=len(dofs.panels[1]),
        read=dofs.panels[1],
        known_basis=dofs.bases[1],
        shares=round_up(len(tests), 4),
        tests=_striped(tests),
        num_blocks=len(system.blocks),
    )
    for block in system.blocks:
        out.write(
            "Block",
            term=block.term,
            entities=len(block.dofs),
            inputs=block.dofs.shape[1],
            varied=block.varied,
            dofs=dofs.places[block.dofs],
            fixed_size=block.fixed.shape[1],
            fixed=block.fixed,
            outputs=block.outputs,
            pairs=len(block.source),
            source=block.source,
            target=block.target,
            weight=block.weight,
        )


def _write_equation(
    out: Writer, data: ModelData, number: int, all_rows: bool, is_narrow: bool
) -> None:
    """Write an equation. If its residual `is_narrow`, the estimate needs all its rows."""
    equation, top = data.equations[number], data.truncations[-1]
    columns, weights = _Columns(data, equation.unknown), top.weights[number]
    widths, unwatched = columns.widths[list(equation.unknown)], 0
    if equation.projection is None:
        system, monitor = equation.sampled.scaled(weights), System(0)
    else:
        if number >= data.plan.initial_equations and not is_narrow:
            unwatched = _unwatched(equation, len(weights))
        system = _preconditioned(equation, len(data.truncations), widths)
        monitor = equation.sampled.scaled(weights, 0 if all_rows else unwatched)
    out.write(
        "Equation",
        size=columns.size,
        slots=len(widths),
        slot=equation.unknown,
        width=widths,
        unit=top.units[list(equation.unknown)],
        amplitude=_joined(top.amplitude[:width] for width in widths),
        tested=equation.projection is not None,
        linear=equation.linear,
        constant=equation.constant,
        unwatched=unwatched if all_rows else 0,
    )
    _write_system(out, system, columns)
    _write_system(out, monitor, columns)


def _write_basis(out: Writer, data: ModelData, number: int, all_rows: bool) -> None:
    """Write all that belongs to one of a model's bases."""
    own, bases = data.each[number], data.bases
    known, slots, size = _Columns(own, ()), len(data.widths), data.size
    functionals, frames, slopes = data.functionals, np.zeros((0, 0, 0)), np.zeros((0, 0, 0))
    if bases:
        frames = bases.frames[number]
        slopes = np.einsum("snr,ksr->ksn", frames[bases.groups], bases.slopes)
        functionals = functionals.within(frames[bases.groups])
    readings = np.vstack([np.zeros((0, size)), *(rows[:, :size] for rows in own.readings)])
    out.write(
        "Basis",
        amplitude=own.truncations[-1].amplitude,
        reach=_padded(own.reach[:, :size], slots, known.slot_ld),
        readings=_padded(readings, len(readings), known.slot_ld),
        reading_start=np.cumsum([0, *map(len, own.readings)]),
        frames=_padded(frames, len(frames), known.slot_ld, round_up(len(data.truncations), 8)),
        slopes=_padded(slopes, len(slopes), slots, known.slot_ld),
        offsets=bases.offsets if bases else (),
    )
    _write_system(out, functionals, known)
    _write_system(out, own.guard, known)
    for k in range(len(own.equations)):
        _write_equation(out, own, k, all_rows, bool(bases and not data.plan.steps))


def _unwatched(equation: ReducedEquation, rows: int) -> int:
    """Return how many of the leading sampled rows a projection's estimate leaves out."""
    assert equation.projection is not None
    if not (equation.sampled.blocks or equation.sampled.tensors):
        return 0
    budget = sum(len(block.dofs) for block in equation.projection.system.blocks) / 2
    for count in _WATCHED_ROWS:
        visits = (
            np.unique(b.source[(b.target >= rows - count) & (b.target < rows)] // b.outputs)
            for b in equation.sampled.blocks
        )
        if sum(map(len, visits)) <= budget:
            break
    return max(0, rows - count)


def _preconditioned(equation: ReducedEquation, size: int, widths: np.ndarray) -> System:
    """Return the tested rows of a size, mixed so that the reference Jacobian is the identity."""
    assert equation.projection is not None
    reference, rows = equation.projection.reference, size * len(widths)
    if reference is None:
        return equation.projection.system.mixed(np.eye(rows))
    jacobian = np.hstack([reference[:rows, k, :width] for k, width in enumerate(widths)])
    # Boundary and interior tests have unrelated units.
    scale = 1 / np.linalg.norm(jacobian, axis=1).clip(min=1e-300) * jacobian.any(axis=1)
    inverse = np.linalg.pinv(scale[:, None] * jacobian, rcond=1e-15) * scale
    return equation.projection.system.mixed(inverse)


def _scratch_size(data: ModelData) -> int:
    """Return how many numbers a run of entities should fill, to stay in the fastest cache."""
    equations = [equation for own in data.each for equation in own.equations]
    systems = [data.functionals, *(own.guard for own in data.each), *(e.sampled for e in equations)]
    systems += [e.projection.system for e in equations if e.projection]
    blocks = (block for system in systems for block in system.blocks)
    sizes = [4 * block.outputs * max(block.dofs.shape[1], 1) for block in blocks]
    return max(512, data.num_thetas, len(data.plan.clocks), *sizes)


def _anchor_fields(data: ModelData, ld: int) -> dict:
    """Return the fields of the model's record that tell where a solve starts."""
    space, anchors, count = data.space.parameters, data.anchors, len(data.anchors.points)
    points = space.to_unit(anchors.points[:, : space.dimension])
    fits = fit_locally(points, anchors.coefficients, 0 if data.plan.passes else anchors.degree)
    polynomials = fits.coefficients
    if data.bases:  # each anchor's, in its own basis
        polynomials = np.zeros((*polynomials.shape[:2], data.size))
        for k, frames in enumerate(data.bases.frames):
            polynomials[anchors.bases == k] = fits.coefficients[anchors.bases == k] @ frames[0].T
    return {
        "anchors": count,
        "anchor_points": _padded(points.T, space.dimension, round_up(count, 4)),
        "anchor_radius": fits.radius,
        "anchor_floor": anchors.floor,
        "anchor_basis": anchors.bases,
        "anchor_fit": _padded(polynomials, count, len(fits.parent), ld),
        "monomials": len(fits.parent),
        "parent": fits.parent,
        "axis": fits.axis,
    }


def pack(
    data: ModelData, all_rows: bool = False, inverses: Inverses | None = None
) -> tuple[np.ndarray, np.ndarray]:
    """Return the model's integers and its reals. Training wants `all_rows` to be evaluated."""
    space, top, plan, bases = data.space.parameters, data.truncations[-1], data.plan, data.bases
    ld, clocks = round_up(data.size, 8), plan.inputs + plan.clocks
    out, each, starts = Writer(), Writer(), []
    for number in range(len(data.each)):
        starts.append(each.lengths)
        _write_basis(each, data, number, all_rows)
    inverses = inverses or Inverses(np.zeros(0), np.zeros((0, 0, 0)), np.zeros(0))
    transposed = -inverses.matrices.swapaxes(1, 2)
    out.write(
        "Model",
        room=0,  # the engine finds how much memory a run needs
        parameters=space.dimension,
        logarithmic=space.log,
        origin=space.origin,
        stretch=space.stretch,
        low=data.accepted_range[0],
        high=data.accepted_range[1],
        clocks=len(clocks),
        clock_values=clocks,
        constants=len(data.constants),
        constant_values=data.constants,
        thetas=data.num_thetas,
        size=data.size,
        ld=ld,
        slots=len(data.widths),
        sizes=data.sizes,
        watched=plan.watched,
        fields=len(top.factor),
        factor=top.factor,
        floor=top.floor,
        stride=1 if plan.inputs else max(1, plan.steps // _WATCHED_STEPS),
        outputs=data.formulas.results.shape[1] if data.formulas else data.functionals.rows,
        hidden_steps=data.hidden_steps,
        heeds_guards=data.heeds_guards,
        equations=len(data.equations),
        scratch=_scratch_size(data),
        tolerance=top.tolerance,
        secants=top.secants,
        inverses=len(transposed),
        inverse=_padded(transposed, len(transposed), round_up(data.size, 4), ld),
        sensitivity=inverses.sensitivity,
        anchor_inverse=inverses.nearest,
        bases=len(data.each),
        basis_start=starts,
        groups=bases.frames.shape[1] if bases else 0,
        group=bases.groups if bases else (),
        width=len(data.truncations),
        wide_ld=round_up(len(data.truncations), 8),
        **_anchor_fields(data, ld),
        **plan.packed,
        **formulas.packed(data.formulas),
    )
    out.extend(each)
    return out.arrays()
