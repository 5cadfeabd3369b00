"""Loops with inputs: their errors under unseen signals, and the cost of stepping."""

import ctypes
import subprocess
import tempfile
from pathlib import Path

import numpy as np
from suite import plants
from timing import forget_peak, peak_bytes, seconds, side_by_side

SEEDS = range(3)
_STEPPER = """
#include "plant.h"
void step_through(const double *mu, int count, const double *inputs)
{
    double outputs[PLANT_NUM_OUTPUTS], estimate;
    plant_state *state = plant_open(mu, 0);
    for (int k = 0; k < count; k++) {
        plant_advance(state, inputs + k * PLANT_NUM_INPUTS);
        plant_results(state, outputs, &estimate, 0);
    }
    plant_close(state);
}
"""


def accuracy(name):
    """Return the runs, the size, and each unseen run's error and estimate."""
    plant = getattr(plants, name)()
    reducer = plant.reducer()
    model, count = reducer.train(tol=1e-2, progress=False), 10 * reducer._work.script.steps
    found = [plants.measured(plant, reducer, k, count, s) for k in plants.SIGNALS for s in SEEDS]
    return len(reducer.history), model.size, count, [(e, s.error_estimate) for e, s in found]


def stepping():
    """Return a step's time in C and from Python, and the time and memory of a million steps."""
    plant, count = plants.radiating_plate(), 2000
    model = plant.reducer().train(tol=1e-2, progress=False)
    mu, inputs = plants.scenario(plant, "pulses", 10**6, 0)
    with tempfile.TemporaryDirectory() as folder:
        model.export(folder, name="plant")
        Path(folder, "main.c").write_text(_STEPPER)
        flags = "-O3 -march=native -fno-math-errno -fno-trapping-math -fPIC -shared".split()
        subprocess.run(
            ["cc", *flags, "main.c", "plant.c", "-o", "main.so", "-lm"], cwd=folder, check=True
        )
        library = ctypes.CDLL(f"{folder}/main.so")
    point, rows = np.array([*mu.values()]), np.column_stack([u[:count] for u in inputs.values()])
    each = [{name: [value] for name, value in zip(inputs, row)} for row in rows.tolist()]

    def from_python():
        run = None
        for one in each:
            run = model.solve(mu, inputs=one, start=run)

    in_c = lambda: library.step_through(point.ctypes, count, rows.ctypes)  # noqa: E731
    times = side_by_side({"c": in_c, "python": from_python})
    forget_peak()
    before = peak_bytes()
    million = seconds(lambda: model.solve(mu, inputs=inputs, record=[-1]))
    return times["c"] / count, times["python"] / count, million, peak_bytes() - before
