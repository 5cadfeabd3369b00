"""Set-ups of nonlinear and linear solvers."""

from firedrake import *
from forms import ranges
from scripts import Script, unknown

from idioms.common import (
    ASSEMBLED_LU,
    LU,
    STARS,
    cubic,
    linear,
    python_pc,
    refined,
    single_use,
    solved_by,
)

# Nonlinear solvers


def full_approximation_scheme():
    """FAS on a hierarchy. A second solve with one solver raises a TypeError in a callback."""
    newton = LU | {"snes_type": "newtonls"}
    options = solved_by(snes_type="fas", fas_levels=newton | {"snes_max_it": 1}, fas_coarse=newton)
    return single_use(cubic(options, refined()))


def nonlinear_patches():
    """Newton's method, preconditioned by nonlinear solves on vertex patches."""
    patches = {
        "snes_type": "python",
        "snes_python_type": "firedrake.PatchSNES",
        "snes_max_it": 1,
        "snes_convergence_test": "skip",
        "patch_snes_patch_construct_type": "star",
        "patch_snes_patch_partition_of_unity": True,
        "patch_snes_patch_sub_mat_type": "seqdense",
        "patch_sub": {"snes_type": "newtonls", "ksp_type": "preonly", "pc_type": "lu"},
    }
    return cubic(solved_by(npc=patches), UnitSquareMesh(4, 4, distribution_parameters=STARS))


def ngmres():
    """Nonlinear GMRES, preconditioned by one step of Newton's method."""
    return cubic(
        solved_by(snes_type="ngmres", npc=LU | {"snes_type": "newtonls", "snes_max_it": 1})
    )


def anderson():
    """Anderson mixing of the residual alone, with no Jacobian."""
    mixing = {"snes_anderson_m": 30, "snes_anderson_beta": 0.2}
    return cubic(solved_by(mixing, snes_type="anderson", snes_max_it=1000))


def quasi_newton():
    """L-BFGS. In a second solve with one solver, the old history moves the boundary values."""
    options = solved_by(LU, snes_type="qn", snes_qn_scale_type="jacobian", snes_max_it=200)
    return single_use(cubic(options))


class Lagged(AuxiliaryOperatorSNES):
    """The cubic problem with its reaction rate taken from the last iterate."""

    def form(self, snes, last, u, v):
        context = self.get_appctx(snes)
        return (context["a"] * inner(grad(u), grad(v)) + 3 * last**2 * u * v) * dx, context["bcs"]


def auxiliary_residual():
    """Richardson's iteration, preconditioned by another residual that reads appctx."""
    inner_solver = {"snes_type": "python", "snes_python_type": f"{__name__}.Lagged"}
    inner_solver["aux"] = LU | {"snes_type": "ksponly"}
    script = cubic(solved_by(snes_type="nrichardson", snes_max_it=200, npc=inner_solver))
    script.options["appctx"] = {"a": script.parameters["a"].coefficient, "bcs": script.bcs}
    return script


def deflated():
    """A Python SNES that deflates the lower solution of Bratu's problem to find the upper."""
    mesh = UnitIntervalMesh(6)
    V, u, v = unknown(mesh, degree=2)
    (x,), a = SpatialCoordinate(mesh), Constant(1.0)
    F = (u.dx(0) * v.dx(0) - (2 + a / 4) * exp(u) * v) * dx(degree=4)
    deflation = Deflation(op=lambda p, q: (p - q) ** 2 * dx)
    deflation.append(Function(V).interpolate(1.4 * x * (1 - x)))
    u.interpolate(2.5 * sin(pi * x))
    newton = solved_by(LU, snes_type="newtonls", snes_linesearch_type="basic")["solver_parameters"]
    options = solved_by(
        snes_type="python", snes_python_type="firedrake.DeflatedSNES", deflated=newton
    )
    options["appctx"] = {"deflation": deflation}
    script = Script(F, u, [DirichletBC(V, 0, "on_boundary")], ranges(a=a), options)
    truths = script.truths
    # The solver adds each solution that it finds to those that it avoids.
    script.truths = lambda points: [truths([mu]) and deflation.roots.pop() for mu in points]
    return script


def trust_region():
    """A trust region that is steered by the energy, given as the objective."""
    V, u, _ = unknown(UnitIntervalMesh(6))
    a, b = Constant(1.0), Constant(1.0)
    energy = (a * u.dx(0) ** 2 + (1 - u**2) ** 2 / 4) * dx
    bcs = [DirichletBC(V, b, 1), DirichletBC(V, -1, 2)]
    options = solved_by(snes_type="newtontr", snes_rtol=1e-9, snes_tr_delta0=10)
    return Script(derivative(energy, u), u, bcs, ranges(a=a, b=b), options, {"objective": energy})


def late_boundary_values():
    """pre_apply_bcs=False, and a matrix-free Jacobian that a simpler Jp preconditions."""
    options = solved_by(LU, mat_type="matfree", pmat_type="aij", ksp_type="gmres")
    script = cubic(options | {"pre_apply_bcs": False})
    V = script.u.function_space()
    script.problem_options["Jp"] = inner(grad(TrialFunction(V)), grad(TestFunction(V))) * dx
    return script


def assembled_jacobian():
    """A chord method, whose Jacobian is an assembled matrix that carries the conditions."""
    script = cubic(solved_by(snes_linesearch_type="basic", snes_max_it=300))
    V = script.u.function_space()
    u, v = TrialFunction(V), TestFunction(V)
    J = assemble((2 * inner(grad(u), grad(v)) + 9 * u * v) * dx, bcs=script.bcs)
    script.problem = lambda: NonlinearVariationalProblem(script.F, script.u, J=J)
    return script


# Linear solvers


def assembled_operator():
    """A linear problem whose left-hand side is an assembled matrix that carries the conditions."""
    mesh = UnitSquareMesh(4, 4)
    V, u, v = unknown(mesh)
    a, b = Constant(1.0), Constant(1.0)
    lhs, rhs = inner(grad(TrialFunction(V)), grad(v)) * dx, a**2 * v * dx
    script = Script(action(lhs, u) - rhs, u, [DirichletBC(V, b, 1)], ranges(a=a, b=b))
    A = assemble(lhs, bcs=script.bcs)
    script.problem = lambda: LinearVariationalProblem(A, rhs, u)
    return script


def assembled_action():
    """A residual that holds the action of an assembled matrix, and a weighted Cofunction."""
    mesh = UnitSquareMesh(4, 4)
    V, u, v = unknown(mesh)
    a, b = Constant(1.0), Constant(1.0)
    stiffness = inner(grad(TrialFunction(V)), grad(v)) * dx
    reaction, load = a * (u + u**3) * v * dx, assemble(-SpatialCoordinate(mesh)[0] * v * dx)
    F = FormSum((action(assemble(stiffness), u), 1), (reaction, 1), (load, b))
    J = stiffness + derivative(reaction, u)
    return Script(F, u, [], ranges(a=a, b=b), problem_options={"J": J})


def patch_multigrid():
    """Matrix-free geometric multigrid with PatchPC, for a random Cofunction as the load."""
    V, u, v = unknown(refined(distribution_parameters=STARS))
    a, trial = Constant(1.0), TrialFunction(V)
    lhs = (a * inner(grad(trial), grad(v)) + trial * v) * dx
    load = RandomGenerator(PCG64(seed=1)).uniform(V.dual(), 0, 1)
    stars = {"pc_patch_construct_type": "star", "pc_patch_sub_mat_type": "seqdense"}
    stars |= {"sub_ksp_type": "preonly", "sub_pc_type": "lu"}
    options = solved_by(
        snes_type="ksponly",
        mat_type="matfree",
        ksp_type="cg",
        ksp_rtol=1e-12,
        pc_type="mg",
        mg_levels=python_pc("firedrake.PatchPC", patch=stars),
        mg_coarse=ASSEMBLED_LU,
    )
    return linear(lhs, load, u, [DirichletBC(V, zero(), (1, 2))], ranges(a=a), options)


def hiptmair_smoother():
    """Multigrid in H(curl). A second solve with one solver raises in the smoother's update."""
    V, w, v = unknown(refined(), "N1curl")
    u, a, x = TrialFunction(V), Constant(1.0), SpatialCoordinate(V.mesh())
    jacobi = {"ksp_type": "richardson", "ksp_max_it": 1, "pc_type": "jacobi"}
    smoother = python_pc(
        "firedrake.HiptmairPC", hiptmair_mg_coarse=jacobi, hiptmair_mg_levels=jacobi
    )
    options = solved_by(
        snes_type="ksponly", ksp_type="cg", pc_type="mg", mg_levels=smoother, mg_coarse=LU
    )
    lhs, rhs = (a * curl(u) * curl(v) + inner(u, v)) * dx, x[1] * v[0] * dx
    return single_use(linear(lhs, rhs, w, [DirichletBC(V, 0, 1)], ranges(a=a), options))


def fast_diagonalisation():
    """The "fdm" variant on an extruded mesh, with p-multigrid and extruded star smoothers."""
    mesh = ExtrudedMesh(UnitIntervalMesh(6, distribution_parameters=STARS), 4)
    V = FunctionSpace(mesh, "Q", 3, variant="fdm")
    u, v, a, b = Function(V), TestFunction(V), Constant(1.0), Constant(1.0)
    trial = TrialFunction(V)
    lhs = (inner(grad(trial), grad(v)) + a * trial * v) * dx
    bcs = [DirichletBC(V, 0, side) for side in ("on_boundary", "top")]
    smoother = python_pc("firedrake.ASMExtrudedStarPC")
    cycle = python_pc("firedrake.P1PC", pmg_mg_levels=smoother, pmg_mg_coarse=LU)
    options = solved_by(cycle, snes_type="ksponly", ksp_type="cg", ksp_rtol=1e-12)
    return linear(lhs, b * v * dx, u, bcs, ranges(a=a, b=b), options)


class PressureMass(AuxiliaryOperatorPC):
    """Stands for the Schur complement of Stokes flow, with the viscosity from appctx."""

    def form(self, pc, q, p):
        return -p * q / self.get_appctx(pc)["viscosity"] * dx, None


def mini_schur():
    """MINI elements with L = 0, nested matrices, and an auxiliary operator in a Schur split."""
    mesh = UnitSquareMesh(4, 4)
    mini = FiniteElement("CG", triangle, 1) + FiniteElement("Bubble", triangle, 3)
    W = VectorFunctionSpace(mesh, mini) * FunctionSpace(mesh, "CG", 1)
    w, a, b = Function(W), Constant(1.0), Constant(1.0)
    (u, p), (v, q) = TrialFunctions(W), TestFunctions(W)
    lhs = (a * inner(grad(u), grad(v)) + 9 * dot(u, v) - p * div(v) - div(u) * q) * dx
    bcs = [DirichletBC(W.sub(0), as_vector([b, 0]), 4), DirichletBC(W.sub(0), zero(2), 3)]
    bcs.append(DirichletBC(W.sub(0).sub(0), 0, 1))
    options = solved_by(
        snes_type="ksponly",
        mat_type="nest",
        ksp_type="fgmres",
        ksp_rtol=1e-12,
        pc_type="fieldsplit",
        pc_fieldsplit_type="schur",
        fieldsplit_0=LU,
        fieldsplit_1=python_pc(f"{__name__}.PressureMass", ksp_type="preonly", aux=LU),
    )
    return linear(lhs, 0, w, bcs, ranges(a=a, b=b), options | {"appctx": {"viscosity": a}})


def mixed_poisson(options, riesz=False):
    mesh = UnitSquareMesh(4, 4)
    W = FunctionSpace(mesh, "RT", 1, variant="integral(1)")
    W *= FunctionSpace(mesh, "DG", 0, variant="integral")
    a, b = Constant(1.0), Constant(1.0)
    (s, p), (t, q) = TrialFunctions(W), TestFunctions(W)
    lhs = (dot(s, t) / a - p * div(t) + (div(s) + p) * q) * dx
    aP = (dot(s, t) + div(s) * div(t) + p * q) * dx if riesz else None
    bcs = [DirichletBC(W.sub(0), 0, 1)]
    return linear(lhs, b * q * dx, Function(W), bcs, ranges(a=a, b=b), options, aP=aP)


def hybridised():
    """Integral variants of RT and DG, solved by HybridizationPC."""
    hybrid = python_pc("firedrake.HybridizationPC", hybridization=LU)
    return mixed_poisson(
        solved_by(hybrid, snes_type="ksponly", mat_type="matfree", ksp_type="preonly")
    )


def riesz_map():
    """The same problem with aP, in an additive field split."""
    blocks = {"pc_type": "fieldsplit", "pc_fieldsplit_type": "additive"}
    blocks |= {"fieldsplit_0": LU, "fieldsplit_1": LU}
    return mixed_poisson(solved_by(blocks, snes_type="ksponly", ksp_rtol=1e-13), riesz=True)


def floating_body():
    """Stress by variable and diff, and rigid motions as nullspace and near-nullspace of GAMG."""
    mesh = UnitSquareMesh(4, 4)
    V = VectorFunctionSpace(mesh, "CG", 1)
    u, v, a, b = Function(V), TestFunction(V), Constant(1.0), Constant(1.0)
    x, y = SpatialCoordinate(mesh)
    strain = variable(sym(grad(u)))
    energy = inner(strain, strain) + a * tr(strain) ** 2 + tr(strain) ** 4
    F = (inner(diff(energy, strain), sym(grad(v))) - b * x * div(v)) * dx
    motions = [Function(V).interpolate(as_vector(m)) for m in ((1, 0), (0, 1), (-y, x))]
    rigid = VectorSpaceBasis(motions)
    rigid.orthonormalize()
    coarse = {"mg_coarse_pc_type": "jacobi"}
    options = solved_by(coarse, ksp_type="cg", ksp_atol=1e-14, pc_type="gamg")
    options |= dict.fromkeys(["nullspace", "transpose_nullspace", "near_nullspace"], rigid)
    return Script(F, u, [], ranges(a=a, b=b), options)
