"""Read the arguments that shape a loop's run.

Exported modules hold a copy of what follows the imports, so it uses NumPy alone.
"""

from typing import Any

import numpy as np

PROGRESS = 13  # the numbers that a carry starts with, as in ``c/run.h``; the first is the step


def recorded_steps(record: Any, steps: int) -> np.ndarray:
    """Return the steps that a slice or a list selects from 0, ..., `steps`."""
    every = range(steps + 1)
    try:
        given = np.array(every[record]) if isinstance(record, slice) else np.ravel(record)
        if given.dtype == bool:
            given = np.arange(steps + 1)[given]
        chosen = np.array([every[step] for step in given.tolist()], dtype=int)
    except (IndexError, TypeError, ValueError):
        chosen = np.arange(0)
    if not len(chosen):
        raise ValueError(
            f"record must be a slice or a list of some steps from 0 to {steps}, not {record!r:.80}."
        )
    return chosen


def refuse_if_steady(**given: Any) -> None:
    """Raise if a steady model is given any of a loop's arguments."""
    for name in (name for name, value in given.items() if value is not None):
        raise ValueError(f"{name}= is for the steps of a time loop, and this model is steady.")


def number_of_steps(signals: list[np.ndarray], steps: Any, default: int) -> int:
    """Return how many passes a run makes, given its inputs and its ``steps=``."""
    is_count = isinstance(steps, (int, np.integer)) and not isinstance(steps, bool) and steps >= 0
    if not (steps is None or is_count):
        raise ValueError(f"steps must be an integer of at least 0, not {steps!r:.80}.")
    if signals and steps not in (None, signals[0].shape[-2]):
        raise ValueError(f"steps is {steps}, but the inputs have {signals[0].shape[-2]} values.")
    return signals[0].shape[-2] if signals else default if steps is None else int(steps)


def common_count(mu: np.ndarray, signals: list[np.ndarray], carries: Any) -> int | None:
    """Return the number of runs in a batch, or None for one run. What is single serves all."""
    counts = [("mu", len(mu))] * (mu.ndim == 2)
    counts += [("inputs", len(signal)) for signal in signals if signal.ndim == 3]
    counts += [("start", len(carries))] if np.ndim(carries) == 2 else []
    if len({count for _, count in counts}) > 1:
        raise ValueError(f"The batches have unequal sizes, {counts}. Give as many of each, or one.")
    return counts[0][1] if counts else None


def check_continuation(
    mu: np.ndarray, carries: Any, steps: int, limits: tuple[int, str, str]
) -> None:
    """Raise if a run cannot be made. `limits` are a `Plan`'s steps, ending and prepared."""
    (last, ending, prepared), done = limits, 0
    if carries is not None:
        done, before = np.nan_to_num(carries[..., 0]).max(initial=0), carries[..., PROGRESS:]
        if prepared and (np.abs(before[..., : mu.shape[-1]] - mu) > 0).any():
            raise ValueError(
                f"The parameters differ from those of start, from which the loop has computed "
                f"{prepared} before its passes. Keep them, or compute that in each pass."
            )
    if ending and done + steps > last:
        raise ValueError(ending.replace("{}", f"{done + steps:.0f}"))
