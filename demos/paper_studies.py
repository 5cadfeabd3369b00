"""Reproduce the figures and tables of the paper for one of its problems, as PNG and CSV.

python demos/paper_studies.py poisson_boltzmann            # coarse grids: about a minute
python demos/paper_studies.py poisson_boltzmann --paper    # the paper's grids
"""

import argparse
import csv
import sys
from functools import cache
from pathlib import Path
from time import perf_counter

PROBLEMS = ["poisson_boltzmann", "cubic_reaction_diffusion", "convection_diffusion"]
STUDIES = ["accuracy", "timing", "grid"]
METHODS = {"l1": "L1-ROC", "r2": "R2-ROC", "residual": "residual-based ROC"}

parser = argparse.ArgumentParser(description=__doc__.splitlines()[0])
parser.add_argument("problem", choices=PROBLEMS)
parser.add_argument("--paper", action="store_true", help="K = 200, 400 and 800")
parser.add_argument("--grids", type=int, nargs=3, default=[16, 32, 64], help="other values of K")
parser.add_argument("--studies", nargs="+", choices=STUDIES, default=STUDIES)
parser.add_argument("--residual-limit", type=int, default=800, help="its largest K for timing")
parser.add_argument("--size", type=int, help="N, if not the paper's")
parser.add_argument("--random", type=int, default=20, help="how many random choices")
parser.add_argument("--stride", type=int, default=1, help="thin out the parameter sets")
parser.add_argument("--output", type=Path, default=Path("results"))
options = parser.parse_args()
del sys.argv[1:]  # or PETSc would read them too

import matplotlib.pyplot as plt
import numpy as np
from firedrake import COMM_WORLD, PETSc

from firedrake_roc import plotting, problems
from firedrake_roc.baselines import Comparison

grids = [200, 400, 800] if options.paper else options.grids
folder = options.output / options.problem
folder.mkdir(parents=True, exist_ok=True)
example = cache(getattr(problems, options.problem))

# Where the paper's tables time a single solve.
TABLE_POINTS = dict(zip(PROBLEMS, [[(0.15, 3.85)], [(4.55, 0.42), (1, 1.82)], [(32, 3)]]))


def write_table(name, columns):
    if COMM_WORLD.rank == 0:
        with open(folder / f"{name}.csv", "w", newline="") as file:
            csv.writer(file).writerows([columns, *zip(*columns.values())])


def panels(count, **shared):
    return plt.subplots(1, count, figsize=(4.2 * count, 3.6), layout="constrained", **shared)[1]


def write_figure(name):
    if COMM_WORLD.rank == 0:
        plt.savefig(folder / f"{name}.png", dpi=90)
    plt.close()
    PETSc.Sys.Print(f"wrote {folder / name}")


@cache
def trained(K, indicator):
    """Return a reducer, and the seconds that it took to train with its kernels compiled."""
    problem = example(K)
    training = problem.training_set[:: options.stride]
    problem.reset(training[0])
    if indicator == "l1":
        problem.reducer().train(training, max_size=1, progress=False)
    start, reducer = perf_counter(), problem.reducer()
    size = options.size or problem.size
    reducer.train(training, max_size=size, indicator=indicator, progress=False)
    return reducer, perf_counter() - start


def convergence(reducers, errors):
    n = np.arange(1, len(errors["l1"]) + 1)
    scores = {k: [step.indicator for step in r.history[1:]] + [np.nan] for k, r in reducers.items()}
    scores["r2"][0] = np.nan  # zero by construction
    left, right = panels(2, sharex=True)
    left.locator_params("x", integer=True)
    for key, label in METHODS.items():
        left.semilogy(n, errors[key], ".-", label=label)
        right.semilogy(n, scores[key], ".-", label=label)
    left.set(xlabel="n", ylabel="E(n)")
    right.set(xlabel="n", ylabel="largest indicator")
    left.legend()
    write_figure("convergence")
    columns = {f"error_{key}": errors[key] for key in METHODS}
    write_table("convergence", {"n": n} | columns | {f"indicator_{k}": scores[k] for k in METHODS})


def selections(reducers):
    *axes, last = panels(4)
    steps, places = [], []
    for ax, (key, reducer) in zip(axes, reducers.items()):
        plotting.plot_parameters(reducer, ax=ax).set_title(METHODS[key])
        for step in reducer.history:
            steps.append({"method": key, "n": step.size} | step.parameter)
            for kind, (x, y) in zip(["solution", "residual"], step.points):
                places.append({"method": key, "n": step.size, "set": kind, "x": x, "y": y})
    plotting.plot_points(reducers["l1"], ax=last)
    write_figure("selections")
    for name, rows in [("parameters", steps), ("points", places)]:
        write_table(name, {key: [row[key] for row in rows] for key in rows[0]})


def baselines(comparison, errors):
    pod, random = comparison.pod(), comparison.random(options.random)
    ranked = {"best": random.min(0), "median": np.median(random, 0), "worst": random.max(0)}
    plain, n = comparison.plain_collocation(), np.arange(1, len(pod) + 1)
    left, right = panels(2, sharex=True, sharey=True)
    left.locator_params("x", integer=True)
    left.semilogy(n, errors["l1"], ".-", label="L1-ROC")
    left.semilogy(n, pod, "k-", label="POD projection")
    for (name, curve), style in zip(ranked.items(), ["--", "-", ":"]):
        left.semilogy(n, curve, style, color="C3", label=f"random, {name}")
    right.semilogy(n, errors["l1"], ".-", label="M = 2N - 1")
    right.semilogy(n, plain, ".-", label="M = N")
    if (failed := np.isinf(plain)).any():
        right.semilogy(n[failed], [5] * failed.sum(), "xC1", label="M = N: a solve failed")
    left.set(xlabel="n", ylabel="E(n)", ylim=(pod.min() / 3, 10))
    right.set(xlabel="n")
    left.legend()
    right.legend(loc="lower left")
    write_figure("baselines")
    columns = {f"random_{name}": curve for name, curve in ranked.items()}
    write_table("baselines", {"n": n, "l1": errors["l1"], "pod": pod, "plain": plain} | columns)


def accuracy():
    reducers = {key: trained(grids[1], key)[0] for key in METHODS}
    comparison = Comparison(reducers["r2"], example(grids[1]).test_set[:: options.stride])
    errors = {key: comparison.errors(reducer) for key, reducer in reducers.items()}
    convergence(reducers, errors)
    selections(reducers)
    baselines(comparison, errors)


def cold_times(problem, points):
    solver, times = problem.solver(), []
    for mu in [points[0], *points]:
        problem.reset(mu)
        start = perf_counter()
        solver.solve()
        times.append(perf_counter() - start)
    problem.reset(points[0])
    return times[1:]


def online_time(model, points):
    start = perf_counter()
    for mu in points * (2000 // len(points)):
        model.solve(mu)
    return (perf_counter() - start) / (len(points) * (2000 // len(points)))


def timing():
    rows, costs, points = [], [], TABLE_POINTS[options.problem]
    for ax, K in zip(panels(3), grids):
        problem = example(K)
        sample = np.random.default_rng(0).permutation(problem.timing_set)[:12]
        truth = np.mean(cold_times(problem, sample))
        times = {"truth": cold_times(problem, points)}
        inside = [tuple(mu) for mu in problem.test_set]
        for key, label in METHODS.items():
            if key == "residual" and K > options.residual_limit:
                times[key] = [np.nan] * len(points)
                continue
            reducer, offline = trained(K, key)
            online = online_time(reducer.model, inside)
            times[key] = [online_time(reducer.model, [mu]) for mu in points]
            costs.append([K, key, offline, online, truth, offline / (truth - online)])
            runs = np.array([0, 1000])
            ax.plot(runs, offline + runs * online, label=f"{label}: {costs[-1][-1]:.0f}")
        most = 1.2 * max(cost[-1] for cost in costs if cost[0] == K)
        ax.plot([0, most], [0, most * truth], "k", label="truth solves")
        ax.set(title=f"K = {K}", xlabel="solves", ylabel="cumulative seconds", xlim=(0, most))
        ax.legend(title="break-even", loc="center right")
        rows += [[K, *mu, *entry] for mu, *entry in zip(points, *times.values())]
        write_table("online_times", dict(zip(["K", *problem.parameters, *times], zip(*rows))))
        names = ["K", "method", "offline", "online", "truth", "break_even"]
        write_table("break_even", dict(zip(names, zip(*costs))))
    write_figure("cumulative_time")


def lattice_solution(K):
    problem = getattr(problems, options.problem)(K)
    problem.solver_parameters["snes_rtol"] = 1e-10
    problem.reset([2.6, 1.1])
    problem.solver().solve()
    u, values = problem.problem.u, np.zeros((K + 1, K + 1))
    x = u.function_space().mesh().coordinates.dat.data_ro
    values[tuple(np.rint((x + 1) * K / 2).astype(int).T)] = u.dat.data_ro
    return COMM_WORLD.allreduce(values)


def grid():
    if options.problem != "cubic_reaction_diffusion":
        return
    reference, (left, right) = lattice_solution(2 * grids[-1]), panels(2)
    columns = {"x": np.linspace(-1, 1, grids[0] + 1)}
    for K in grids:
        u, stride = lattice_solution(K), 2 * grids[-1] // K
        error = np.abs(u - reference[::stride, ::stride]).max(axis=1)
        right.semilogy(np.linspace(-1, 1, K + 1)[1:-1], error[1:-1], label=f"K = {K}")
        columns[f"K={K}"] = error[:: K // grids[0]]
        if K == grids[1]:
            plt.colorbar(left.imshow(u.T, origin="lower", extent=(-1, 1, -1, 1), cmap="RdBu_r"))
    left.set(xlabel="x", ylabel="y", title=f"u at K = {grids[1]}")
    right.set(xlabel="x", ylabel="largest error along y", title=f"against K = {2 * grids[-1]}")
    right.legend()
    write_figure("grid_convergence")
    write_table("grid_convergence", columns)


for study in options.studies:
    {"accuracy": accuracy, "timing": timing, "grid": grid}[study]()
