"""The Poisson-Nernst-Planck system: an electrode charges, at any voltage and Debye length."""

from time import perf_counter

import matplotlib.pyplot as plt
import numpy as np
from firedrake import COMM_WORLD, PETSc

from firedrake_roc.problems import poisson_nernst_planck

options = PETSc.Options()
example = poisson_nernst_planck(options.getInt("K", 40), steps=options.getInt("steps", 60))
reducer = example.reducer()
model = reducer.train(max_size=options.getInt("size", example.size))

points = [(sqrt_D, V) for sqrt_D in (0.1, 0.3) for V in (1.5, 3, 4.5)]
start = perf_counter()
runs = model.solve(points)
online = (perf_counter() - start) / len(points)
truth = np.mean([step.truth_time for step in reducer.history[1:]])
PETSc.Sys.Print(f"online: {online * 1e3:.1f} ms  truth: {truth:.1f} s")
error = reducer.validate(points[-1:])[-1]
PETSc.Sys.Print(f"error: {error:.1e}  estimate: {runs.error_estimate[-1]:.1e}")

if COMM_WORLD.rank == 0:
    _, ax = plt.subplots(figsize=(5, 3.2), layout="constrained")
    for k, ((sqrt_D, V), charge) in enumerate(zip(points, runs.outputs["charge"])):
        style = f"C{k % 3}" + ("--", "-")[k // 3]
        ax.semilogx(example.times[1:], charge[1:], style, label=f"√D = {sqrt_D}, V = {V}")
    ax.set(xlabel="time", ylabel="charge")
    ax.legend(fontsize="small")
    plt.savefig("charging.png", dpi=90)
