"""A block of four materials, heated from below. Run it with -explore for sliders.

An ordinary function of an array. The lines marked ROC are all that was added.
"""

import matplotlib.pyplot as plt
from firedrake import *

from firedrake_roc import Range, ROCReducer, plotting  # ROC

n = PETSc.Options().getInt("cells", 64)


def simulate(k):
    mesh = UnitSquareMesh(n, n)
    V = FunctionSpace(mesh, "CG", 1)
    u, v, (x, y) = Function(V), TestFunction(V), SpatialCoordinate(mesh)
    conductivity = conditional(
        y < 0.5, conditional(x < 0.5, k[0], k[1]), conditional(x < 0.5, k[2], k[3])
    )
    solve(conductivity * inner(grad(u), grad(v)) * dx - v * ds(3) == 0, u, DirichletBC(V, 0, 4))
    return {"base temperature": assemble(u * ds(3)), "temperature": u}


reducer = ROCReducer(simulate, {"k": Range([0.1] * 4, 10, log=True)})  # ROC
reducer.train(tol=1e-4)  # ROC
print(f"error: {reducer.validate(10)[-1]:.1e}")

plotting.explore(reducer).figure.savefig("thermal_block.png", dpi=60)  # ROC
if PETSc.Options().hasName("explore"):
    plt.show()
