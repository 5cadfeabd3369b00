"""Reaction and diffusion, -μ₂ Δu + u (u - μ₁)² = f.

An ordinary Firedrake script, with the paper's finite differences. The lines marked ROC add the
reduced model, on the paper's parameter sets.
"""

from summary import options, report  # isort: skip

from firedrake import *

from firedrake_roc import Parameter, ROCReducer  # ROC
from firedrake_roc.finite_difference import grid, vertex_measure
from firedrake_roc.problems import cubic_reaction_diffusion

mesh = grid(options.K, [(-1, 1), (-1, 1)])
dx = vertex_measure(mesh)
x, y = SpatialCoordinate(mesh)

Q = FunctionSpace(mesh, "Q", 1)
u, v = Function(Q), TestFunction(Q)
mu_1, mu_2 = Constant(2.6), Constant(1.1)
f = Function(Q).interpolate(100 * sin(2 * pi * x) * cos(2 * pi * y))
F = (mu_2 * inner(grad(u), grad(v)) + (u * (u - mu_1) ** 2 - f) * v) * dx
problem = NonlinearVariationalProblem(F, u, DirichletBC(Q, 0, "on_boundary"))

# The twin of this script in firedrake_roc.problems has the paper's tuned solver and its sets.
paper = cubic_reaction_diffusion(1)
solver = NonlinearVariationalSolver(problem, solver_parameters=paper.solver_parameters)

parameters = {"mu_1": Parameter(mu_1, 0.2, 5), "mu_2": Parameter(mu_2, 0.2, 2)}  # ROC
reducer = ROCReducer(solver, parameters)  # ROC
reducer.train(paper.training_set, max_size=40)  # ROC

report(reducer, solver, parameters, paper, "cubic_reaction_diffusion.png")
