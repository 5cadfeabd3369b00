"""The heat that crosses a plate whose conductivity is log-normal: 100,000 samples in seconds.

An ordinary Firedrake script. The lines marked ROC are all that was added.
"""

from time import perf_counter

import matplotlib.pyplot as plt
import numpy as np
from firedrake import *
from firedrake.pyplot import tripcolor
from scipy.stats import truncnorm

from firedrake_roc import Parameter, ROCReducer  # ROC

n, count = PETSc.Options().getInt("cells", 48), PETSc.Options().getInt("samples", 100_000)
mesh = UnitSquareMesh(n, n)
V = FunctionSpace(mesh, "CG", 1)
u, v, (x, y) = Function(V), TestFunction(V), SpatialCoordinate(mesh)
waves = [(1, 0), (0, 1), (1, 1), (2, 1), (1, 2)]
xi = Constant([0.0] * len(waves))
k = exp(
    sum(
        xi[m] * cos(i * pi * x) * cos(j * pi * y) / (2 * (i**2 + j**2))
        for m, (i, j) in enumerate(waves)
    )
)
F = k * inner(grad(u), grad(v)) * dx(degree=2)
problem = NonlinearVariationalProblem(F, u, [DirichletBC(V, 1, 1), DirichletBC(V, 0, 2)])
flow = k * inner(grad(u), grad(u)) * dx(degree=2)

reducer = ROCReducer(problem, {"xi": Parameter(xi, -3, 3)}, outputs={"flow": flow})  # ROC
model = reducer.train(max_size=20)  # ROC

samples = truncnorm.rvs(-3, 3, size=(count, len(waves)), random_state=0)
start = perf_counter()
flows = model.solve(samples, threads=2).outputs["flow"]  # ROC
print(f"{count} solves in {perf_counter() - start:.1f} s")
print(f"mean: {flows.mean():.4f}  deviation: {flows.std():.4f}")

xi.assign(samples[0])
NonlinearVariationalSolver(problem).solve()
print(f"first sample: {flows[0]:.5f}  truth: {assemble(flow):.5f}")

_, (left, right) = plt.subplots(1, 2, figsize=(7, 2.9), layout="constrained")
plt.colorbar(tripcolor(Function(V).interpolate(k), axes=left))
left.set(title="one conductivity", aspect="equal")
right.hist(flows, np.linspace(*np.quantile(flows, [0, 0.999]), 80), density=True)
right.set(title="the heat flow's distribution")
plt.savefig("random_conductivity.png", dpi=80)
