"""A rubber cantilever that sags under its weight. Training changes to projection by itself.

An ordinary Firedrake script. The lines marked ROC are all that was added.
"""

import matplotlib.pyplot as plt
from firedrake import *
from firedrake.pyplot import tripcolor

from firedrake_roc import Parameter, PointValue, ROCReducer  # ROC

n = PETSc.Options().getInt("cells", 6)
mesh = RectangleMesh(10 * n, n, 1.0, 0.1)
V = VectorFunctionSpace(mesh, "CG", 2)
u, weight, nu = Function(V), Constant(1000.0), Constant(0.35)
shear, first = 5e5 / (1 + nu), 1e6 * nu / ((1 + nu) * (1 - 2 * nu))
G = Identity(2) + grad(u)
stored = shear * ((inner(G, G) - 2) / 2 - ln(det(G))) + first / 2 * ln(det(G)) ** 2
F = derivative((stored + weight * u[1]) * dx(degree=4), u)
solver = NonlinearVariationalSolver(NonlinearVariationalProblem(F, u, DirichletBC(V, 0, 1)))

parameters = {"weight": Parameter(weight, 200, 3000), "nu": Parameter(nu, 0.25, 0.45)}  # ROC
reducer = ROCReducer(solver, parameters, outputs={"tip": PointValue(u[1], (1, 0.05))})  # ROC
reducer.train(tol=1e-5)  # ROC

_, ax = plt.subplots(figsize=(5, 3.2), layout="constrained")
for value in (300, 1500, 2900):
    solution = reducer.solve({"weight": value, "nu": 0.4})  # ROC, in place of solver.solve()
    reduced = u.copy(deepcopy=True)
    solver.solve()
    error = errornorm(u, reduced) / norm(u)
    print(f"weight {value:4d}  tip: {solution.outputs['tip']:.5f}  error: {error:.1e}")

    bent = Mesh(Function(mesh.coordinates).interpolate(SpatialCoordinate(mesh) + reduced))
    strain = Function(FunctionSpace(mesh, "CG", 1)).project(sqrt(dot(G[:, 0], G[:, 0])) - 1)
    shown = Function(FunctionSpace(bent, "CG", 1), val=strain.dat.data_ro)
    colours = tripcolor(shown, axes=ax, cmap="coolwarm", vmin=-0.06, vmax=0.06)
ax.set_aspect("equal")
plt.colorbar(colours, label="strain along the beam", shrink=0.7)
plt.savefig("cantilever.png", dpi=90)
