"""Clocks and gauges."""

from time import perf_counter

import numpy as np


def seconds(action):
    start = perf_counter()
    action()
    return perf_counter() - start


def side_by_side(actions, rounds=15):
    """Return each action's best time. Taking turns spreads the machine's noise evenly."""
    times = [[seconds(action) for action in actions.values()] for _ in range(rounds)]
    return dict(zip(actions, np.min(times, axis=0)))


def one_by_one(solve, *columns):
    def action():
        for row in zip(*columns):
            solve(*row)

    return action


def forget_peak():
    """Forget the peak of memory that making the mesh reached."""
    with open("/proc/self/clear_refs", "w") as file:
        file.write("5")


def peak_bytes():
    with open("/proc/self/status") as lines:
        return 1024 * next(int(line.split()[1]) for line in lines if line.startswith("VmHWM"))
