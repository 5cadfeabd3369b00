"""What the scripts share."""

from firedrake import *
from forms import ranges
from scripts import Script, unknown

LU = {"ksp_type": "preonly", "pc_type": "lu", "pc_factor_mat_solver_type": "mumps"}
STARS = {"overlap_type": (DistributedMeshOverlapType.VERTEX, 1)}


def python_pc(name, **more):
    return {"pc_type": "python", "pc_python_type": name} | more


ASSEMBLED_LU = python_pc("firedrake.AssembledPC", ksp_type="preonly", assembled=LU)


def solved_by(*settings, **more):
    """A script's options, with tolerances that make its solutions fit to compare with."""
    merged = {"snes_rtol": 1e-11, "snes_atol": 1e-13, "snes_stol": 0, "ksp_rtol": 1e-10}
    for setting in (*settings, more):
        merged |= setting
    return {"solver_parameters": merged}


def linear(a, L, u, bcs, parameters, options=None, **keywords):
    script = Script(action(a, u) - L, u, bcs, parameters, options or {})
    script.problem = lambda: LinearVariationalProblem(a, L, u, bcs, **keywords)
    return script


def cubic(options, mesh=None, degree=1):
    """One mildly nonlinear problem for many solvers, which then share their kernels."""
    V, u, v = unknown(mesh or UnitSquareMesh(4, 4), degree=degree)
    a, b = Constant(1.0), Constant(1.0)
    F = (a * inner(grad(u), grad(v)) + (u**3 - 4) * v) * dx
    return Script(F, u, [DirichletBC(V, b, 1)], ranges(a=a, b=b), options)


def refined(**keywords):
    return MeshHierarchy(UnitSquareMesh(3, 3, **keywords), 1)[-1]


def single_use(script):
    """Take a new solver for each truth, where Firedrake's cannot be used a second time."""
    truths = script.truths
    script.truths = lambda points: [truths([mu])[0] for mu in points]
    return script
