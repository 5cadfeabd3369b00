"""The Poisson-Boltzmann equation, D Δu = sinh(u) + g, between two electrodes.

An ordinary Firedrake script, with the paper's finite differences. The lines marked ROC add the
reduced model, on the paper's parameter sets.
"""

from summary import options, report  # isort: skip

from firedrake import *

from firedrake_roc import Parameter, ROCReducer  # ROC
from firedrake_roc.finite_difference import grid, vertex_measure
from firedrake_roc.problems import poisson_boltzmann

mesh = grid(options.K, [(-1, 1), (-1, 1)])
dx = vertex_measure(mesh)
x, y = SpatialCoordinate(mesh)

Q = FunctionSpace(mesh, "Q", 1)
u, v = Function(Q), TestFunction(Q)
sqrt_D, V = Constant(0.15), Constant(3.85)
g = Function(Q).interpolate(exp(-50 * ((x - 0.2) ** 2 + (y + 0.1) ** 2)))
F = (sqrt_D**2 * inner(grad(u), grad(v)) + (sinh(u) + g) * v) * dx
problem = NonlinearVariationalProblem(F, u, [DirichletBC(Q, 0, 1), DirichletBC(Q, V, 2)])

# The twin of this script in firedrake_roc.problems has the paper's tuned solver and its sets.
paper = poisson_boltzmann(1)
solver = NonlinearVariationalSolver(problem, solver_parameters=paper.solver_parameters)

parameters = {"sqrt_D": Parameter(sqrt_D, 0.08, 0.4), "V": Parameter(V, 0, 5)}  # ROC
reducer = ROCReducer(solver, parameters)  # ROC
reducer.train(paper.training_set, max_size=30)  # ROC

report(reducer, solver, parameters, paper, "poisson_boltzmann.png")
