"""A heated plate that radiates from its rim, with P2 elements on an unstructured mesh.

An ordinary Firedrake script. The lines marked ROC are all that was added.
"""

import numpy as np
from firedrake import *
from firedrake.mesh import plex_from_cell_list
from scipy.spatial import Delaunay

from firedrake_roc import Parameter, ROCReducer  # ROC

# A sunflower of points inside a circle. Mesh("plate.msh") would do as well.
n = PETSc.Options().getInt("points", 4000)
inside = np.sqrt((np.arange(n) + 0.5) / n) * np.exp(1j * np.pi * (3 - 5**0.5) * np.arange(n))
rim = (1 + n**-0.5) * np.exp(2j * np.pi * np.linspace(0, 1, int(3.5 * n**0.5), endpoint=False))
points = np.concatenate([inside, rim]).view(float).reshape(-1, 2)
mesh = Mesh(plex_from_cell_list(2, Delaunay(points).simplices, points, COMM_WORLD))

V = FunctionSpace(mesh, "CG", 2)
T, v = Function(V).assign(1), TestFunction(V)
x, y = SpatialCoordinate(mesh)
power, position = Constant(10.0), Constant(0.0)
heater = power * exp(-5 * ((x - position) ** 2 + y**2))
F = ((1 + T / 2) * inner(grad(T), grad(v)) - heater * v) * dx(degree=4) + (T**4 - 1) * v * ds
solver = NonlinearVariationalSolver(NonlinearVariationalProblem(F, T))

ranges = {"power": Parameter(power, 1, 50), "position": Parameter(position, 0, 0.5)}  # ROC
reducer = ROCReducer(solver, ranges)  # ROC
reducer.train(tol=1e-4)  # ROC

power.assign(33)
position.assign(0.27)
solution = reducer.solve()  # ROC, in place of solver.solve()
reduced = T.copy(deepcopy=True)

solver.solve()
PETSc.Sys.Print(f"error:    {errornorm(T, reduced) / norm(T):.1e} (L2)")
PETSc.Sys.Print(f"estimate: {solution.error_estimate:.1e} (max norm)")
