"""Nonlinear convection and diffusion, -μ₂ Δu + u (|∇u| + μ₁)^1.5 = f.

An ordinary Firedrake script, with the paper's finite differences. The lines marked ROC add the
reduced model, on the paper's parameter sets.
"""

from summary import options, report  # isort: skip

from firedrake import *

from firedrake_roc import Parameter, ROCReducer  # ROC
from firedrake_roc.finite_difference import central_gradient, grid, magnitude, vertex_measure
from firedrake_roc.problems import convection_diffusion

mesh = grid(options.K, [(-1, 1), (-1, 1)])
dx = vertex_measure(mesh)
x, y = SpatialCoordinate(mesh)

Q = FunctionSpace(mesh, "Q", 1)
W = Q * VectorFunctionSpace(mesh, "Q", 1)  # u, and its central difference gradient
solution = Function(W)
(u, g), (v, w) = split(solution), TestFunctions(W)
mu_1, mu_2 = Constant(32.0), Constant(3.0)
f = Function(Q).interpolate(100 * sin(2 * pi * x) * cos(2 * pi * y))
F = (mu_2 * inner(grad(u), grad(v)) + (u * (magnitude(g) + mu_1) ** 1.5 - f) * v) * dx
F += central_gradient(u, g, w)
problem = NonlinearVariationalProblem(F, solution, DirichletBC(W.sub(0), 0, "on_boundary"))

# The twin of this script in firedrake_roc.problems has the paper's tuned solver and its sets.
paper = convection_diffusion(1)
solver = NonlinearVariationalSolver(problem, solver_parameters=paper.solver_parameters)

parameters = {"mu_1": Parameter(mu_1, 1, 33), "mu_2": Parameter(mu_2, 1, 5)}  # ROC
reducer = ROCReducer(solver, parameters)  # ROC
reducer.train(paper.training_set, max_size=20)  # ROC

report(reducer, solver, parameters, paper, "convection_diffusion.png")
