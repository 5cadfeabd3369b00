"""Measure the speed, memory and accuracy that docs/performance.md reports. About an hour."""

import argparse
import json
import os
import subprocess
import sys
import tempfile
from pathlib import Path
from statistics import median

PROBLEMS = ["poisson_boltzmann", "cubic_reaction_diffusion", "convection_diffusion"]
SCRIPTS = "diffusion reaction radiation cavity interior_penalty tetrahedra moving_source".split()
CACHES = [
    "FIREDRAKE_ROC_CACHE",
    "PYOP2_CACHE_DIR",
    "FIREDRAKE_TSFC_KERNEL_CACHE_DIR",
    "XDG_CACHE_HOME",
]


def measure(name, *arguments, ranks=1, **variables):
    launcher = ["mpiexec", "-n", str(ranks)] if ranks > 1 else []
    script = [sys.executable, str(Path(__file__).with_name("measures.py"))]
    threads = {"OMP_NUM_THREADS": "1", "OPENBLAS_NUM_THREADS": "1"}
    command = [*launcher, *script, name, *map(json.dumps, arguments)]
    output = subprocess.check_output(command, env=os.environ | threads | variables, text=True)
    return json.loads(output.splitlines()[-1])


def table(title, *headings):
    print(f"\n## {title}\n")
    row(*headings)
    row(*["---"] * len(headings))


def row(*cells):
    print("|", " | ".join(map(str, cells)), "|", flush=True)


def peers():
    results = measure("peers", 200)
    table("Peers: Poisson-Boltzmann, K=200", "solver", "µs", "error", "NumPy / it", "pyMOR / it")
    for name, (time, error) in results.items():
        ratios = (f"{results[peer][0] / time:.1f}" for peer in ("numpy", "pymor"))
        row(name, f"{time * 1e6:.1f}", f"{error:.1e}", *ratios)


def meshes():
    samples = options.truth_samples
    results = {
        p: measure("meshes", p, [100, 200, 400, 800], samples, [10**6, 6]) for p in options.problems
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
            first = measure("first_run", problem, 400, **{c: f"{folder}/{c}" for c in CACHES})
        r = grids["400"]
        row(problem, f"{first / r['truth']:.0f}", f"{r['offline'] / r['warm']:.0f}")


def patches():
    results = measure("patches", [32, 256])
    call, _ = results.pop("assemble")
    table(
        "Patch terms: P2, N=20",
        "mesh",
        "online µs",
        "error",
        f"over assemble ({call * 1e6:.0f} µs)",
    )
    for n, (time, error) in results.items():
        row(f"{n} x {n}", f"{time * 1e6:.0f}", f"{error:.1e}", f"{time / call:.2f}")


def costs():
    table(
        "Memory and ranks at K=800", "problem", "truth MB", "training MB", "extra vectors / N",
        "truth speed-up on 2 ranks", "training speed-up",
    )  # fmt: skip
    for problem in options.problems:
        (truth, truth_2), (training, training_2) = (
            [measure("cost", problem, 800, what, ranks=ranks) for ranks in (1, 2)]
            for what in ("truth", "training")
        )
        extra = (training["memory"] - truth["memory"]) / truth["vector"] / truth["size"]
        row(
            problem, f"{truth['memory'] / 1e6:.0f}", f"{training['memory'] / 1e6:.0f}",
            f"{extra:.1f}", f"{truth['time'] / truth_2['time']:.2f}",
            f"{training['time'] / training_2['time']:.2f}",
        )  # fmt: skip


def growth():
    r = measure("growth", 100)
    table("Growth: Poisson-Boltzmann", "what", "ratio")
    row("time, 5000 training points over 500", f"{r['training'] / r['base']:.1f}")
    row("time, K=316 over K=100", f"{r['unknowns'] / r['base']:.1f}")
    row("peak memory of a million solves over their results", f"{r['batch']:.2f}")


def accuracy():
    table(
        "Accuracy over five seeds", "problem", "indicator", "E(N), median", "E(N) / POD, worst",
        "covered by the estimate, worst", "median overestimate, range",
    )  # fmt: skip
    for problem in [*options.problems, *SCRIPTS]:
        for indicator, runs in measure("accuracy", problem, 100).items():
            errors, over_pod, covered, excess = zip(*runs)
            row(
                problem, indicator, f"{median(errors):.1e}", f"{max(over_pod):.0f}",
                f"{min(covered):.0%}", f"{min(excess):.1f} to {max(excess):.1f}",
            )  # fmt: skip


PARTS = {part.__name__: part for part in (peers, meshes, patches, costs, growth, accuracy)}
parser = argparse.ArgumentParser(description=__doc__)
parser.add_argument("--parts", nargs="+", choices=PARTS, default=PARTS)
parser.add_argument("--problems", nargs="+", choices=PROBLEMS, default=PROBLEMS)
parser.add_argument("--truth-samples", type=int, default=24, help="cold solves timed on each grid")
options = parser.parse_args()
for part in options.parts:
    PARTS[part]()
