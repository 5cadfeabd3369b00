"""A block of four materials, heated from below. Run it with -explore for sliders.

An ordinary Firedrake script. The lines marked ROC are all that was added.
"""

import matplotlib.pyplot as plt
from firedrake import *

from firedrake_roc import Parameter, ROCReducer, plotting  # ROC

n = PETSc.Options().getInt("cells", 64)
mesh = UnitSquareMesh(n, n)
V = FunctionSpace(mesh, "CG", 1)
u, v, (x, y) = Function(V), TestFunction(V), SpatialCoordinate(mesh)
k = Constant([0.2, 5.0, 2.0, 0.5])
conductivity = conditional(
    y < 0.5, conditional(x < 0.5, k[0], k[1]), conditional(x < 0.5, k[2], k[3])
)
F = conductivity * inner(grad(u), grad(v)) * dx - v * ds(3)
problem = NonlinearVariationalProblem(F, u, DirichletBC(V, 0, 4))

parameters = {"k": Parameter(k, 0.1, 10, log=True)}  # ROC
reducer = ROCReducer(problem, parameters, outputs={"base temperature": u * ds(3)})  # ROC
reducer.train(tol=1e-4)  # ROC
print(f"error: {reducer.validate(10)[-1]:.1e}")

plotting.explore(reducer).figure.savefig("thermal_block.png", dpi=60)  # ROC
if PETSc.Options().hasName("explore"):
    plt.show()
