"""An adjoint in Python: read its weights, call the backward sweep, and shape its result.

Exported modules hold a copy of what follows the imports, so it uses NumPy alone.
"""

from collections.abc import Callable, Mapping, Sequence
from typing import Any, NamedTuple

import numpy as np

NO_ADJOINT, NOT_SMOOTH = 2048, 4096  # status bits, as in ``c/driver.c``
WHY_NOT_FINITE = "The form or an output has no finite derivative there."

Shapes = Mapping[str, tuple[int, ...]]


class Gradient(NamedTuple):
    """The gradient of a weighted sum of outputs. A batch adds a leading axis.

    Attributes
    ----------
    parameters
        By the p parameter values, flat and in declaration order.
    inputs
        By name, a derivative for the input's value in each pass.
    """

    parameters: np.ndarray
    inputs: dict[str, np.ndarray]


def by_shapes(flat: np.ndarray, shapes: Shapes, axis: int | None = None) -> dict[str, Any]:
    """Split an axis, by default the last, among some names. A single number becomes a float."""
    axis, found, start = flat.ndim - 1 if axis is None else axis, {}, 0
    for name, shape in shapes.items():
        size = int(np.prod(shape))
        part = flat[(*[slice(None)] * axis, slice(start, start + size))]
        part = part.reshape((*flat.shape[:axis], *shape, *flat.shape[axis + 1 :]))
        found[name], start = part if part.ndim else float(part), start + size
    return found


def shortened(
    found: dict[str, Any], outputs: dict[str, Any], growing: Sequence[str], axis: int
) -> dict[str, Any]:
    """Cut the lists that grow with a run, to the longest among some `outputs`, which end in NaN."""
    for name in growing:
        is_there = ~np.isnan(np.moveaxis(outputs[name], axis, 0))
        length = np.flatnonzero(is_there.reshape(len(is_there), -1).any(axis=1)).max(initial=-1) + 1
        found[name] = found[name][(*[slice(None)] * axis, slice(length))]
    return found


def _stacked(weights: Any, outputs: Shapes, lead: tuple[int, ...], own: Mapping) -> np.ndarray:
    """Return weights for outputs with some leading axes, and a last one for all their scalars.

    `own` are the solution's outputs. A list among those may be shorter than its shape.
    """
    names = list(outputs)
    if not isinstance(weights, Mapping):
        raise TypeError(
            f"weights must map some of the outputs {names} to numbers or arrays, not "
            f"{weights!r:.80}."
        )
    parts = {name: np.zeros((*lead, *shape)) for name, shape in outputs.items()}
    for name, value in weights.items():
        if name not in names:
            raise ValueError(f"There is a weight for {name!r}, but the outputs are {names}.")
        array = np.ma.filled(value.astype(float), np.nan) if np.ma.isMaskedArray(value) else value
        try:
            if np.iscomplexobj(array) or value is None or isinstance(value, str):
                raise TypeError
            filled: Any = (*map(slice, np.shape(own[name])), ...)  # a view, even of one number
            part = parts[name][filled]
            part[...] = array
            part[np.isnan(own[name]) & (part.shape != parts[name].shape)] = 0
        except (TypeError, ValueError):
            raise ValueError(
                f"The weights of {name!r} must be a real number or an array that fits the output's "
                f"shape {np.shape(own[name])}, not {value!r:.80}."
            ) from None
    flat = (parts[name].reshape(*lead, int(np.prod(shape))) for name, shape in outputs.items())
    return np.concatenate([np.zeros((*lead, 0)), *flat], axis=-1)


def _check_finite(weights: np.ndarray, converged: Any, outputs: Shapes) -> None:
    """Raise for NaN among the weights. Those of a failed run are often made from its NaN."""
    if not np.isfinite(weights).all():
        for name, part in by_shapes(weights[converged], outputs).items():
            if not np.isfinite(part).all():
                raise ValueError(f"The weights of {name!r} hold NaN or infinity.")


def _in_order(steps: Sequence[int], weights: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    """Return the frames of all steps up to the last with a weight, and the weights by step."""
    weighted = np.asarray(steps)[(np.nan_to_num(weights) != 0).any(axis=(0, 2))]
    last = int(weighted.max(initial=0))
    known, frames = np.unique(steps, return_index=True)
    if len(missing := np.setdiff1d(np.arange(last + 1), known)):
        raise ValueError(
            f"adjoint goes back through the steps 0 to {last}, but this solution did not record "
            f"step {missing[0]}. Solve without record=, and give the other steps the weight 0."
        )
    summed = np.zeros((len(weights), known[-1] + 1, weights.shape[2]))
    np.add.at(summed.swapaxes(0, 1), np.asarray(steps), weights.swapaxes(0, 1))
    return frames[: last + 1], summed[:, : last + 1]


def _by_run(part: Any, count: int) -> np.ndarray | None:
    if part is None:
        return None
    array = np.frombuffer(part) if isinstance(part, bytes) else part
    return array.reshape(count, array.size // max(count, 1))


def swept_back(
    call: Callable[..., int],
    solution: Any,
    weights: Any,
    outputs: Shapes,
    shapes: Shapes,
    run: tuple[Sequence[int] | None, int, Any, Any],
) -> tuple[Gradient, int]:
    """Return the gradient of a weighted sum of a solution's outputs, and the status bits.

    Parameters
    ----------
    call
        The C function. It takes the arguments of ``roc_adjoint`` from `count` on, but for `ends`.
    solution, weights
        The user's arguments.
    outputs, shapes
        The shapes of the outputs and of the inputs, by name.
    run
        A loop's recorded steps, its number of passes, its start's carry and its inputs.
    """
    (steps, passes, *origin), mu, converged = run, solution.parameters, solution.converged
    if not ((lead := mu.shape[:-1]) or converged):
        raise ValueError("This reduced solve failed, so it has no gradient.")
    count, frames = (lead or (1,))[0], 1 if steps is None else len(steps)
    stacked = _stacked(
        weights, outputs, lead if steps is None else (*lead, frames), solution.outputs
    )
    _check_finite(stacked, converged, outputs)
    stacked, states = stacked.reshape(count, frames, stacked.shape[-1]), solution._states
    states = states.reshape(count, frames, states.shape[-1])
    if not (steps is None or isinstance(steps, range)):
        needed, stacked = _in_order(steps, stacked)
        states = states[:, needed]
    carries, inputs = (_by_run(part, count) for part in origin)
    swept, width = stacked.shape[1] - 1, sum(int(np.prod(shape)) for shape in shapes.values())
    if width and swept and inputs is None:
        raise ValueError("This solution was too long to keep its inputs. Solve without record=.")
    results = np.empty(mu.shape), np.empty((count, swept, width))
    inputs = None if inputs is None else inputs[:, : swept * width]
    given = (mu, inputs, carries, states, stacked)
    arrays = [a if a is None else np.ascontiguousarray(a) for a in (*given, *results)]
    pointers = [a if a is None else a.ctypes.data for a in arrays]
    size = 0 if carries is None else carries.shape[1]
    status = call(count, *pointers[:3], size, swept, *pointers[3:])
    if status & NO_ADJOINT:
        raise NotImplementedError(
            "adjoint cannot differentiate a function in this form. Solve with gradients=True."
        )
    flat = results[1]
    if swept < passes:
        flat = np.pad(flat, [(0, 0), (0, passes - swept), (0, 0)])
        flat[~np.atleast_1d(converged)] = np.nan
    return Gradient(results[0], by_shapes(flat if lead else flat[0], shapes)), status
