"""What the demos of the paper's problems share: their options, and their report."""

import argparse
import sys
from time import perf_counter

parser = argparse.ArgumentParser()
parser.add_argument("-K", type=int, default=200, help="intervals a side")
parser.add_argument("--stride", type=int, default=1, help="thin out the test set")
options = parser.parse_args()
del sys.argv[1:]  # or PETSc would read them too

import matplotlib.pyplot as plt
import numpy as np
from firedrake import COMM_WORLD, PETSc

from firedrake_roc import plotting


def mean_seconds(action, points):
    start = perf_counter()
    for mu in points:
        action(mu)
    return (perf_counter() - start) / len(points)


def report(reducer, solver, parameters, paper, picture):
    """Print the error on the paper's test set, and the speed against cold solves."""

    def cold_solve(mu):
        for parameter, value in zip(parameters.values(), mu):
            parameter.coefficient.assign(value)
        solver.get_solution().zero()
        solver.solve()

    model, test_set = reducer.model, paper.test_set[:: options.stride]
    offline = sum(step.total_time for step in reducer.history)
    PETSc.Sys.Print(f"Checking against {len(test_set)} more truth solves ...")
    errors = reducer.validate(test_set)
    online = mean_seconds(model.solve, paper.test_set)
    truth = mean_seconds(cold_solve, np.random.default_rng(0).permutation(paper.timing_set)[:10])
    PETSc.Sys.Print(
        f"test error:   {errors[-1]:.1e}\n"
        f"estimate:     {model.solve(test_set).error_estimate.max():.1e}\n"
        f"online time:  {online * 1e6:.1f} microseconds\n"
        f"truth time:   {truth:.3f} seconds\n"
        f"break-even:   {offline / (truth - online):.0f} solves"
    )

    if COMM_WORLD.rank == 0:
        _, axes = plt.subplots(1, 3, figsize=(12.5, 3.8), layout="constrained")
        plotting.plot_convergence(reducer, errors, ax=axes[0])
        plotting.plot_parameters(reducer, ax=axes[1])
        plotting.plot_points(reducer, ax=axes[2])
        plt.savefig(picture, dpi=90)
        print(f"wrote {picture}")
