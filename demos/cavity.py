"""The lid-driven cavity with Taylor-Hood elements, for Reynolds numbers from 10 to 200.

An ordinary Firedrake script. The lines marked ROC are all that was added.
"""

import matplotlib.pyplot as plt
from firedrake import *
from firedrake.pyplot import streamplot

from firedrake_roc import Parameter, ROCReducer  # ROC

n = PETSc.Options().getInt("cells", 32)
mesh = UnitSquareMesh(n, n)
Z = VectorFunctionSpace(mesh, "CG", 2) * FunctionSpace(mesh, "CG", 1)
z = Function(Z)
(u, p), (v, q) = split(z), TestFunctions(Z)
Re = Constant(100.0)
F = (inner(grad(u), grad(v)) / Re + inner(dot(grad(u), u), v) - p * div(v) + div(u) * q) * dx
bcs = [DirichletBC(Z.sub(0), Constant((1, 0)), 4), DirichletBC(Z.sub(0), 0, (1, 2, 3))]
nullspace = MixedVectorSpaceBasis(Z, [Z.sub(0), VectorSpaceBasis(constant=True, comm=mesh.comm)])
solver = NonlinearVariationalSolver(
    NonlinearVariationalProblem(F, z, bcs),
    nullspace=nullspace,
    solver_parameters={"mat_mumps_icntl_24": 1},  # lets MUMPS factorise the singular matrix
)
energy = inner(u, u) / 2 * dx

reducer = ROCReducer(solver, {"Re": Parameter(Re, 10, 200)}, outputs={"energy": energy})  # ROC
reducer.train(tol=1e-5)  # ROC

for value in (25, 75, 175):
    Re.assign(value)
    solution = reducer.solve()  # ROC, in place of solver.solve()
    reduced = z.copy(deepcopy=True)
    solver.solve()
    error = errornorm(z.sub(0), reduced.sub(0)) / norm(z.sub(0))
    PETSc.Sys.Print(
        f"Re = {value:3d}  energy: {solution.outputs['energy']:.7f}  truth: {assemble(energy):.7f}"
        f"  error: {error:.1e}  estimate: {solution.error_estimate:.1e}"
    )

if mesh.comm.size == 1:
    _, ax = plt.subplots(figsize=(4, 3.2), layout="constrained")
    plt.colorbar(streamplot(reduced.subfunctions[0], resolution=1 / 30, axes=ax, seed=0))
    ax.set(aspect="equal", title=f"Re = {value}")
    plt.savefig("cavity.png", dpi=90)
