"""The stiffest bracket for a given amount of material.

An ordinary Firedrake script. The lines marked ROC are all that was added.
"""

from time import perf_counter

import matplotlib.pyplot as plt
import numpy as np
from firedrake import *
from firedrake.pyplot import tripcolor
from scipy.optimize import minimize

from firedrake_roc import Parameter, ROCReducer  # ROC

n = PETSc.Options().getInt("cells", 10)
mesh = RectangleMesh(4 * n, n, 4.0, 0.5, originY=-0.5)
V = VectorFunctionSpace(mesh, "CG", 2)
u, v, (x, y) = Function(V), TestFunction(V), SpatialCoordinate(mesh)
stress = 770 * sym(grad(u)) + 580 * div(u) * Identity(2)
load = as_vector([0, -1])  # along the top
F = inner(stress, grad(v)) * dx(degree=2) - dot(load, v) * ds(4)
solver = NonlinearVariationalSolver(NonlinearVariationalProblem(F, u, DirichletBC(V, 0, 1)))
outputs = {"compliance": dot(load, u) * ds(4), "area": 1 * dx(domain=mesh)}

depths, s = Constant([1.0, 1.0, 1.0]), x / 4  # the control points of a parabola
depth = depths[0] * (1 - s) ** 2 + depths[1] * 2 * s * (1 - s) + depths[2] * s**2
shape = as_vector([x, 0.5 + (y - 0.5) * depth])
low, high = [1.0, 0.6, 0.2], [2.2, 1.4, 1.0]
parameters = {"depths": Parameter(depths, low, high)}  # ROC
reducer = ROCReducer(solver, parameters, outputs=outputs, coordinates=shape)  # ROC
model = reducer.train(tol=1e-3)  # ROC


def output(name):
    return lambda mu: model.solve(mu).outputs[name]  # ROC


def gradient(name):
    return lambda mu: model.solve(mu, gradients=True).gradients[name]  # ROC


start, before = perf_counter(), np.ones(3)
result = minimize(
    output("compliance"),
    before,
    jac=gradient("compliance"),
    bounds=list(zip(low, high)),
    constraints={"type": "eq", "fun": lambda mu: output("area")(mu) - 4, "jac": gradient("area")},
    method="SLSQP",
    tol=1e-10,
)
print(f"seconds: {perf_counter() - start:.3f}  for {result.nit} iterations, to {result.x.round(3)}")
print(f"compliance before: {output('compliance')(before):.5f}  after: {result.fun:.5f}")

_, axes = plt.subplots(2, figsize=(5, 3.6), layout="constrained", sharex=True, height_ratios=[1, 2])
for ax, mu, title in zip(axes, (before, result.x), ("before", "after")):
    reducer.solve(mu)  # ROC: moves the mesh, and fills u
    shown = Function(FunctionSpace(mesh, "CG", 1)).project(sqrt(inner(stress, stress)))
    colours = tripcolor(shown, axes=ax, vmin=0, vmax=30)
    ax.set(title=title, aspect="equal")
plt.colorbar(colours, ax=axes, label="stress", shrink=0.8)
plt.savefig("shape.png", dpi=90)

solver.solve()
print(f"truth: {assemble(outputs['compliance']):.5f}  area: {assemble(outputs['area']):.5f}")
