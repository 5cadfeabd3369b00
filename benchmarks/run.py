"""Measure the speed, memory and accuracy that docs/performance.md reports. Over an hour."""

import argparse
import json
import os
import subprocess
import sys
import tempfile
from itertools import product
from pathlib import Path

import numpy as np

HERE = Path(__file__).parent
PAPER = ["poisson_boltzmann", "cubic_reaction_diffusion", "convection_diffusion"]
STEADY = """steel_cantilever rubber_cantilever pulled_beam elastic_blocks thermal_block
power_law_membrane lognormal_conductivity helmholtz mixed_darcy boussinesq optimality_system solid
plate high_peclet diffusion reaction radiation cavity interior_penalty tetrahedra""".split()
SHAPES = ["plate_with_hole", "narrowing_channel", "darcy_wedge"]
LOOPS = "heat burgers allen_cahn wave navier_stokes dg_advection chorin irksome_heat".split()
COUPLED = "electrolyte charging allen_cahn_radau irksome_heat navier_stokes burgers heat".split()
PLANTS = ["radiating_plate", "driven_cavity", "membrane"]
PROBLEMS = [*PAPER, *STEADY, *SHAPES, *LOOPS]
# No constant of the estimate or of the choice of method is to be chosen on these.
SET_ASIDE = PROBLEMS[2::3]
TUNING = [name for name in PROBLEMS if name not in SET_ASIDE]
FINITE_ELEMENTS = """cavity boussinesq rubber_cantilever power_law_membrane solid
lognormal_conductivity""".split()
CACHES = [
    "FIREDRAKE_ROC_CACHE",
    "PYOP2_CACHE_DIR",
    "FIREDRAKE_TSFC_KERNEL_CACHE_DIR",
    "XDG_CACHE_HOME",
]


def measure(name, *arguments, ranks=1, **variables):
    launcher = ["mpiexec", "-n", str(ranks)] if ranks > 1 else []
    script = [sys.executable, str(HERE / "measure.py")]
    threads = {"OMP_NUM_THREADS": "1", "OPENBLAS_NUM_THREADS": "1"}
    command = [*launcher, *script, name, *map(json.dumps, arguments)]
    output = subprocess.check_output(command, env=os.environ | threads | variables, text=True)
    return json.loads(output.splitlines()[-1])


def paper_problems():
    return [name for name in PAPER if name in options.problems]


def empty_caches(folder):
    return {name: f"{folder}/{name}" for name in CACHES}


def table(title, *headings):
    print(f"\n## {title}\n")
    row(*headings)
    row(*["---"] * len(headings))


def row(*cells):
    print("|", " | ".join(map(str, cells)), "|", flush=True)


def peers():
    results = measure("paper.peers", 200)
    table("Peers: Poisson-Boltzmann, K=200", "solver", "µs", "error", "NumPy / it", "pyMOR / it")
    for name, (time, error) in results.items():
        ratios = (f"{results[peer][0] / time:.1f}" for peer in ("numpy", "pymor"))
        row(name, f"{time * 1e6:.1f}", f"{error:.1e}", *ratios)


def meshes():
    samples = options.truth_samples
    results = {
        p: measure("paper.meshes", p, [100, 400], samples, [100, 4]) for p in paper_problems()
    }
    table(
        "Mesh size", "problem", "K", "online µs", "error", "truth s", "truth / online",
        "reducer.solve ms", "product ms", "training s", "break-even",
    )  # fmt: skip
    for problem, grids in results.items():
        for K, r in grids.items():
            even = r["offline"] / r["truth"]
            row(
                problem, K, f"{r['online'] * 1e6:.1f}", f"{r['error']:.1e}", f"{r['truth']:.2f}",
                f"{r['truth'] / r['online']:,.0f}", f"{r['fill'] * 1e3:.2f}",
                f"{r['product'] * 1e3:.2f}", f"{r['offline']:.1f}",
                f"{even:.1f} ± {even * r['spread']:.1f}",
            )  # fmt: skip
    table("Break-even at K=400", "problem", "empty compile caches", "against a warm-started sweep")
    for problem, grids in results.items():
        with tempfile.TemporaryDirectory() as folder:
            first = measure("paper.first_run", problem, 400, **empty_caches(folder))
        r = grids["400"]
        row(problem, f"{first / r['truth']:.0f}", f"{r['offline'] / r['warm']:.0f}")


def costs():
    table(
        "Memory and ranks at K=400", "problem", "truth MB", "training MB", "extra vectors / N",
        "truth speed-up on 2 ranks", "training speed-up",
    )  # fmt: skip
    for problem in paper_problems():
        (truth, truth_2), (training, training_2) = (
            [measure("paper.cost", problem, 400, what, ranks=ranks) for ranks in (1, 2)]
            for what in ("truth", "training")
        )
        extra = (training["memory"] - truth["memory"]) / truth["vector"] / truth["size"]
        row(
            problem, f"{truth['memory'] / 1e6:.0f}", f"{training['memory'] / 1e6:.0f}",
            f"{extra:.1f}", f"{truth['time'] / truth_2['time']:.2f}",
            f"{training['time'] / training_2['time']:.2f}",
        )  # fmt: skip


def growth():
    r = measure("paper.growth", 100)
    table("Growth: Poisson-Boltzmann", "what", "ratio")
    row("time, 5000 training points over 500", f"{r['training'] / r['base']:.1f}")
    row("time, K=316 over K=100", f"{r['unknowns'] / r['base']:.1f}")
    row("peak memory of a million solves over their results", f"{r['batch']:.2f}")


def span(values, style):
    return f"{min(values):{style}} to {max(values):{style}}"


def accuracy():
    for title, names in [("Tuned on", TUNING), ("Set aside", SET_ASIDE)]:
        table(
            f"{title}: three seeds", "problem", "method", "error", "over the basis", "coverage",
            "effectivity", "truncations' coverage", "outputs' coverage", "their largest",
        )  # fmt: skip
        ratios, outputs = [], []
        for name in (name for name in names if name in options.problems):
            runs = measure("accuracy.problem", name)
            ours = np.array([run["ratios"] for run in runs])
            theirs = np.array([each for run in runs for each in run["outputs"].values()])
            row(
                name, " or ".join(sorted({run["method"] for run in runs})),
                f"{max(run['error'] for run in runs):.0e}",
                span([run["excess"] for run in runs], ".1f"),
                f"{(ours >= 1).mean(axis=1).min():.0%}", span(np.median(ours, axis=1), ".1f"),
                f"{min(run['truncated'] for run in runs):.0%}",
                f"{theirs[:, 0].mean():.0%}", span(theirs[:, 1], ".1f"),
            )  # fmt: skip
            ratios, outputs = [*ratios, *ours.flat], [*outputs, *theirs]
        if ratios:
            covered, largest = np.transpose(outputs)
            print(
                f"\nFields: {np.mean(np.array(ratios) >= 1):.1%} covered, median effectivity "
                f"{np.median(ratios):.1f}. Outputs: {covered.mean():.1%} covered, and the "
                f"largest is over 20 in {np.sum(largest > 20)} of {len(largest)} cases."
            )


def roots():
    table(
        "The ten largest estimates of 10,000", "problem", "failed", "largest estimate",
        "largest error", "largest error / estimate",
    )  # fmt: skip
    for name in (name for name in options.problems if name not in LOOPS):
        found = measure("accuracy.worst_roots", name)
        errors, estimates = np.array(found["errors"]), np.array(found["estimates"])
        figures = estimates.max(), errors.max(), (errors / estimates).max()
        row(name, found["failed"], *(f"{figure:.1e}" for figure in figures))


def tolerances():
    table("Truth solves, and error over tol", "problem", "fields", "output")
    for name in options.problems:
        cells = (
            f"{what}: {solves}, {'warns' if share is None else format(share, '.2f')}"
            for what, (solves, share) in measure("accuracy.to_tolerances", name).items()
        )
        row(name, *(cell.removeprefix("fields: ") for cell in cells))


def cantilevers():
    table("Cantilevers at tol=1e-4", "problem", "n", "N", "error")
    for problem, n in product(STEADY[:2], (4, 12)):
        sizes, errors = zip(*measure("accuracy.tolerance", problem, n, 1e-4))
        row(problem, n, span(sizes, "d"), f"{max(errors):.1e}")
    table("Refinement", "problem", "cells", "sampled", "online µs")
    for problem, grids, size in [("rubber_cantilever", [4, 16], 10), ("darcy_wedge", [16, 64], 20)]:
        for cells, sampled, time in measure("scaling.refinement", problem, grids, size):
            row(problem, cells, sampled, f"{time * 1e6:.0f}")
    table("A large cantilever", "method", "unknowns", "training s", "MB", "truth / online")
    for method in ("collocation", "projection"):
        r = measure("scaling.cantilever", 28, method)
        row(
            method, r["unknowns"], f"{r['training']:.0f}", f"{r['memory'] / 1e6:.0f}",
            f"{r['truth'] / r['online']:,.0f}",
        )  # fmt: skip


def loop_speed():
    table(
        "Time loops at tol=1e-3", "loop", "unknowns", "N", "error", "loop s", "online ms",
        "loop / online", "break-even",
    )  # fmt: skip
    for name, grids, steps in [("heat", [56, 224], 30), ("burgers", [20, 80], 12)]:
        for r in measure("scaling.loop_speed", name, grids, steps):
            row(
                name, r["unknowns"], r["size"], f"{r['error']:.0e}", f"{r['truth']:.1f}",
                f"{r['online'] * 1e3:.2f}", f"{r['truth'] / r['online']:,.0f}",
                f"{r['training'] / r['truth']:.0f}",
            )  # fmt: skip
    short, long = (np.array(measure("scaling.loop_length", 100, steps)) for steps in (40, 400))
    print("\nTen times the steps: {:.1f} times the time, {:.2f} the memory.".format(*long / short))


def steps():
    table("A step of a loop", "loop", "µs", "error")
    for name in COUPLED:
        time, error = measure("coupled.step", name)
        row(name, f"{time * 1e6:.1f}", f"{error:.0e}")
    ours, floor = measure("coupled.floor")
    print(f"\nA step of the electrolyte takes {ours / floor:.1f} times its products in NumPy.")


def fronts():
    table(
        "Several bases", "problem", "truth solves", "bases", "N", "training s", "error",
        "coverage", "effectivity", "truth / online",
    )  # fmt: skip
    cases = {"front in 1D": ("front", 1), "front in 2D": ("front", 2), "source": ("source",)}
    styles = "d", "d", "d", ".0f", ".0e", ".0%", ".1f", ",.0f"
    for name, (function, *arguments) in cases.items():
        row(name, *map(format, measure(f"fronts.{function}", *arguments), styles))


def simulators():
    table(
        "Inputs at tol=1e-2", "plant", "truth runs", "N", "steps", "largest error", "coverage",
        "effectivity",
    )  # fmt: skip
    for name in PLANTS:
        runs, size, steps, pairs = measure("simulators.accuracy", name)
        errors, estimates = np.transpose(pairs)
        ratios = estimates / errors
        cells = f"{errors.max():.0e}", f"{(ratios >= 1).mean():.0%}", span(ratios, ".1f")
        row(name, runs, size, steps, *cells)


def stepping():
    table("Stepping a plate", "µs in C", "µs from Python", "a million steps, s", "their MB")
    in_c, in_python, million, memory = measure("simulators.stepping")
    row(f"{in_c * 1e6:.1f}", f"{in_python * 1e6:.1f}", f"{million:.0f}", f"{memory / 1e6:.1f}")


def recording():
    table("Recording a function", "passes", "s", "over a plain run", "MB", "kernels")
    for passes in (10, 1000, 10_000):
        plain, time, memory, kernels = measure("recording.cost", passes)
        row(passes, f"{time:.1f}", f"{time / plain:.1f}", f"{memory / 1e6:.0f}", kernels)


def plain_numbers():
    table(
        "Poisson-Boltzmann, K=100", "given as a", "error", "µs in a batch", "µs alone", "training s"
    )
    for form, (error, *times, training) in measure("plain_numbers.poisson_boltzmann", 100).items():
        row(form, f"{error:.1e}", *(f"{time * 1e6:.1f}" for time in times), f"{training:.0f}")


def gradients():
    table(
        "Training to N=30, with empty compile caches", "conductivity", "parameters", "training s",
        "over that of 25", "MB", "solve µs", "adjoint / solve",
    )  # fmt: skip
    for kind in ("affine", "affine, in scalars", "exponential"):
        found = {}
        for count in (25, 256):
            with tempfile.TemporaryDirectory() as folder:
                found[count] = measure("gradients.modal", kind, count, **empty_caches(folder))
            training, memory, solve, ratio = found[count]
            times = f"{training:.0f}", f"{training / found[25][0]:.1f}"
            row(kind, count, *times, f"{memory / 1e6:.0f}", f"{solve * 1e6:.0f}", f"{ratio:.1f}")
    table("The radiating plate, 1,000 steps of three inputs", "method", "run ms", "adjoint / run")
    for method in ("projection", "collocation"):
        run, ratio = measure("gradients.plate", method)
        row(method, f"{run * 1e3:.0f}", f"{ratio:.1f}")


def methods():
    table("µs and error", "problem", "collocation", "projection")
    for name in FINITE_ELEMENTS:
        pair = (measure("comparisons.online", name, m) for m in ("collocation", "projection"))
        row(name, *(f"{time * 1e6:.1f}, {error:.1e}" for time, error in pair))


def training():
    headings = "unknowns", "N", "seconds", "in scripts", "over the solver's", "MB", "error"
    table("Training to 1e-3", "problem", *headings)
    for name, cells in (("hot_block", 28), ("cavity", 48), ("heating", 144)):
        found = measure("training.cost", name, cells)
        ratios = (found["training"] / found[other] for other in ("script", "solver"))
        figures = (f"{x:.1f}" for x in (found["training"], *ratios, found["memory"] / 1e6))
        row(name, found["unknowns"], found["size"], *figures, f"{found['error']:.1e}")


def against():
    with tempfile.TemporaryDirectory() as folder:
        archive = ["git", "archive", options.commit, "firedrake_roc"]
        package = subprocess.check_output(archive, cwd=HERE.parent)
        subprocess.run(["tar", "-x", "-C", folder], input=package, check=True)
        versions = [{"PYTHONPATH": str(path)} for path in (folder, HERE.parent)]
        table("K=200: µs, error, training s", "problem", options.commit, "now")
        for name in paper_problems():
            # In turn, so that a drift in the machine's speed falls on both.
            rounds = [
                [measure("comparisons.paper", name, 200, **v) for v in versions] for _ in range(3)
            ]
            best = np.min(rounds, axis=0)
            row(name, *(f"{t * 1e6:.1f}, {error:.1e}, {total:.2f}" for t, error, total in best))
        table("Loops: µs a step, error", "loop", options.commit, "now", "ratio")
        for name in COUPLED:
            pair = [measure("coupled.step", name, **v) for v in versions]
            cells = (f"{time * 1e6:.1f}, {error:.1e}" for time, error in pair)
            row(name, *cells, f"{pair[0][0] / pair[1][0]:.1f}")
        table("First use, with empty caches: seconds", "problem", options.commit, "now")
        for name in (PAPER[0], "diffusion", "cavity"):
            caches = (empty_caches(f"{folder}/{name}{k}") for k in (0, 1))
            pair = (
                measure("comparisons.first_use", name, **v, **c) for v, c in zip(versions, caches)
            )
            row(name, *(f"{time:.1f}" for time in pair))


PARTS = {
    part.__name__: part
    for part in (
        peers, meshes, costs, growth, accuracy, roots, tolerances, methods, cantilevers,
        loop_speed, steps, fronts, simulators, stepping, recording, plain_numbers, gradients,
        training, against,
    )
}  # fmt: skip
parser = argparse.ArgumentParser(description=__doc__)
parser.add_argument("--parts", nargs="+", choices=PARTS, default=PARTS)
parser.add_argument("--problems", nargs="+", choices=PROBLEMS, default=PROBLEMS)
parser.add_argument("--commit", default="HEAD", help="what the part against compares with")
parser.add_argument("--truth-samples", type=int, default=8, help="cold solves timed on each grid")
options = parser.parse_args()
for part in options.parts:
    PARTS[part]()
