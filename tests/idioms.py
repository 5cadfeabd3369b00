"""Small scripts in the idioms of Firedrake's users: meshes, elements, forms and solver set-ups."""

import warnings
from functools import cached_property

import numpy as np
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


# Extruded meshes


def extruded_boundaries():
    """ds_t, ds_b and ds_v with an id, and conditions on "top" and a side, over uneven layers."""
    mesh = ExtrudedMesh(UnitIntervalMesh(6), 4, layer_height=[0.1, 0.2, 0.3, 0.4])
    V, u, v = unknown(mesh, degree=2)
    x, z = SpatialCoordinate(mesh)
    a, b = Constant(1.0), Constant(1.0)
    F = a * inner(grad(u), grad(v)) * dx + (u**2 - x) * v * ds_b + b * z * u * v * ds_v(2)
    bcs = [DirichletBC(V, b * (1 + x), "top"), DirichletBC(V, b * z, 1)]
    return Script(F + u * v * ds_t, u, bcs, ranges(a=a, b=b))


def extruded_wedges():
    """Upwind fluxes on dS_h and dS_v of wedges, in a wind from a tensor-product H(div) space."""
    mesh = ExtrudedMesh(UnitSquareMesh(4, 4), 4)
    V, u, v = unknown(mesh, "DG", 0)
    across = TensorProductElement(
        FiniteElement("RT", triangle, 1), FiniteElement("DG", interval, 0)
    )
    up = TensorProductElement(FiniteElement("DG", triangle, 0), FiniteElement("CG", interval, 1))
    wind = Function(FunctionSpace(mesh, HDiv(across) + HDiv(up)))
    wind.interpolate(as_vector([0.5, 0.2, 1]))
    x, n = SpatialCoordinate(mesh), FacetNormal(mesh)
    a, b = Constant(1.0), Constant(1.0)
    outflow = max_value(dot(wind, n), 0) * u
    F = a * u**2 * v * dx + jump(outflow) * jump(v) * (dS_h(degree=0) + dS_v(degree=0))
    F += u * v * ds_t + u * v * ds_v((2, 4)) - b * (1 + x[0]) * v * ds_b
    return Script(F, u, [], ranges(a=a, b=b))


def extruded_periodic():
    """Periodic extrusion, where dS_h also joins the last layer to the first."""
    mesh = ExtrudedMesh(UnitIntervalMesh(6), 5, periodic=True)
    V = FunctionSpace(mesh, "CG", 1, vfamily="DG", vdegree=0)
    V *= FunctionSpace(mesh, "CG", 1)
    w, a, b = Function(V), Constant(1.0), Constant(1.0)
    (u, c), (v, d) = split(w), TestFunctions(V)
    _, z = SpatialCoordinate(mesh)
    F = (u.dx(0) * v.dx(0) + (u**3 - 9 * z) * v + inner(grad(c), grad(d)) - u * d) * dx
    F += a * jump(u) * jump(v) * dS_h
    bcs = [DirichletBC(V.sub(0), 0, 2), DirichletBC(V.sub(1), b, 1)]
    return Script(F, w, bcs, ranges(a=a, b=b))


def extruded_variable_layers():
    """Columns that start at different heights and hold different numbers of cells."""
    base = IntervalMesh(6, 6)
    centres = Function(FunctionSpace(base, "DG", 0)).interpolate(SpatialCoordinate(base)[0])
    column = centres.dat.data_ro_with_halos.astype(int)
    with warnings.catch_warnings():
        warnings.simplefilter("ignore", FutureWarning)  # Firedrake deprecates them
        mesh = ExtrudedMesh(base, np.column_stack([column // 3, 3 + column % 2]), layer_height=1)
    V, u, v = unknown(mesh)
    a, b = Constant(1.0), Constant(1.0)
    F = (a * inner(grad(u), grad(v)) + u**3 * v / 9) * dx - v * ds_t
    return Script(F, u, [DirichletBC(V, b, "bottom")], ranges(a=a, b=b))


def extruded_hdiv():
    """A tensor-product H(div) unknown, with a flux through the bottom that is not affine."""
    mesh = ExtrudedMesh(UnitIntervalMesh(6), 4)
    CG, DG = FiniteElement("CG", interval, 1), FiniteElement("DG", interval, 0)
    fluxes = HDiv(TensorProductElement(CG, DG)) + HDiv(TensorProductElement(DG, CG))
    W = FunctionSpace(mesh, fluxes) * FunctionSpace(mesh, "DG", 0)
    w, a, b = Function(W), Constant(1.0), Constant(1.0)
    (s, p), (t, q) = split(w), TestFunctions(W)
    x, _ = SpatialCoordinate(mesh)
    F = (dot(s, t) - p * div(t) + (div(s) + a * p**3) * q) * dx + x * t[1] * ds_t
    bcs = [DirichletBC(W.sub(0), as_vector([0, sin(b * x)]), "bottom")]
    return Script(F, w, bcs, ranges(a=a, b=b))


def extruded_vertical_real():
    """An unknown and a datum that are constant up each column, by the vertical family "R"."""
    mesh = ExtrudedMesh(UnitIntervalMesh(6), 4)
    flat = FunctionSpace(mesh, "CG", 1, vfamily="R", vdegree=0)
    W = FunctionSpace(mesh, "CG", 1) * flat
    w, a, b = Function(W), Constant(1.0), Constant(1.0)
    (u, mean), (v, m) = split(w), TestFunctions(W)
    depth = Function(flat).interpolate(1 + SpatialCoordinate(mesh)[0])
    F = (inner(grad(u), grad(v)) + (a * mean * u - depth) * v + (mean - u) * m) * dx
    return Script(F, w, [DirichletBC(W.sub(0), b, "bottom")], ranges(a=a, b=b))


# Unknowns in "R"


def real_multiplier():
    """A multiplier fixes the mean on one side, with the solver that Firedrake picks for "R"."""
    mesh = UnitSquareMesh(5, 4)
    W = FunctionSpace(mesh, "CG", 1) * FunctionSpace(mesh, "R", 0)
    w, a, b = Function(W), Constant(1.0), Constant(1.0)
    (u, flux), (v, s) = split(w), TestFunctions(W)
    F = (inner(grad(u), grad(v)) + a * u**3 * v) * dx + (flux * v + (u - b) * s) * ds(2)
    bcs = [DirichletBC(W.sub(0), 0, 3)]
    return Script(F, w, bcs, ranges(a=a, b=b), {"solver_parameters": {}})


def real_normalisation():
    """A ground state, whose eigenvalue is an unknown and whose norm is a parameter."""
    mesh = UnitSquareMesh(5, 5)
    W = FunctionSpace(mesh, "CG", 1) * FunctionSpace(mesh, "R", 0)
    w, a, mass = Function(W), Constant(1.0), Constant(1.0)
    (u, level), (v, s) = split(w), TestFunctions(W)
    x, y = SpatialCoordinate(mesh)
    w.sub(0).interpolate(2 * sin(pi * x) * sin(pi * y))
    w.sub(1).assign(24)
    F = (inner(grad(u), grad(v)) + (a * u**2 - level) * u * v + (u**2 - mass) * s) * dx
    options = solved_by(
        mat_type="matfree",
        ksp_type="fgmres",
        pc_type="fieldsplit",
        pc_fieldsplit_type="schur",
        fieldsplit_0=ASSEMBLED_LU,
        fieldsplit_1={"ksp_type": "gmres", "pc_type": "none"},
    )
    return Script(F, w, [DirichletBC(W.sub(0), 0, "on_boundary")], ranges(a=a, mass=mass), options)


# Boundary conditions, loads and data


def kept_boundary_values():
    """A vector unknown as its own boundary value on one side, and a plain number on another."""
    mesh = UnitSquareMesh(4, 5)
    V = VectorFunctionSpace(mesh, "CG", 1)
    _, y = SpatialCoordinate(mesh)
    u, v = Function(V).interpolate(as_vector([1 + y, y**2])), TestFunction(V)
    a, b = Constant(1.0), Constant(1.0)
    F = (a * inner(grad(u), grad(v)) + b * dot(dot(grad(u), u), v)) * dx
    return Script(F, u, [DirichletBC(V, u, 1), DirichletBC(V, 0.5, 2)], ranges(a=a, b=b))


def restricted_parameters():
    """A Constant vector and an "R" Function under avg, jump and both restrictions."""
    mesh = UnitSquareMesh(4, 4)
    V, u, v = unknown(mesh, "DG", 0)
    x, n = SpatialCoordinate(mesh), FacetNormal(mesh)
    a, wind = Function(FunctionSpace(mesh, "R", 0)).assign(1), Constant([1.0, 1.0])
    flux = jump(a * u) * (avg(sqrt(a)) + wind("-")[0] ** 2) + dot(wind, n)("+") * avg(a * u)
    F = flux * jump(v) * dS + (u + u**3 - 9 * x[0]) * 9 * v * dx
    return Script(F, u, [], ranges(a=a, wind=wind))


class Disc(DirichletBC):
    """Holds the nodes that lie within a distance of a point."""

    def __init__(self, V, centre, radius, *, value):
        super().__init__(V, value, "on_boundary")
        self.centre, self.radius = centre, radius

    @cached_property
    def nodes(self):
        V = self.function_space()
        X = Function(VectorFunctionSpace(V.mesh(), V.ufl_element()))
        points = X.interpolate(SpatialCoordinate(V.mesh())).dat.data_ro_with_halos
        inside = np.linalg.norm(points - self.centre, axis=1) < self.radius
        return np.flatnonzero(inside).astype(np.int32)


def chosen_nodes():
    """A subclass with its own constructor holds interior nodes, on a part of a mixed space."""
    V = FunctionSpace(UnitSquareMesh(5, 5), "CG", 1)
    W = V * V
    w, a, b = Function(W), Constant(1.0), Constant(1.0)
    (u, c), (v, d) = split(w), TestFunctions(W)
    F = (inner(grad(w), grad(TestFunction(W))) + a * u * c * v + u * d) * dx - v * dx
    bcs = [DirichletBC(W.sub(0), 0, 1), Disc(W.sub(1), (0.5, 0.4), 0.15, value=b**2)]
    return Script(F, w, bcs, ranges(a=a, b=b))


def wells(load):
    """A problem with load(v, ones, b) added, for a Cofunction of ones on two points."""
    mesh = UnitSquareMesh(5, 5)
    V, u, v = unknown(mesh)
    P = FunctionSpace(VertexOnlyMesh(mesh, [[0.33, 0.45], [0.75, 0.12]]), "DG", 0)
    a, b = Constant(1.0), Constant(1.0)
    F = (inner(grad(u), grad(v)) + a * u**3 * v) * dx + load(v, Cofunction(P.dual()).assign(1), b)
    return Script(F, u, [DirichletBC(V, b, 1)], ranges(a=a, b=b))


def point_load():
    """A fixed load, by interpolation onto a VertexOnlyMesh."""
    return wells(lambda v, ones, b: interpolate(v, ones))


def point_load_weighted():
    """A parameter scales the Cofunction on the points."""
    return wells(lambda v, ones, b: interpolate(v, b * ones))


def point_load_in_the_operand():
    """A parameter scales the test function that is interpolated."""
    return wells(lambda v, ones, b: interpolate(b * v, ones))


def point_load_by_a_form():
    """The weights are a form on the points, which holds a parameter."""

    def load(v, ones, b):
        P = ones.function_space().dual()
        return interpolate(v, -(b**2) * TestFunction(P) * dx(P.mesh()))

    return wells(load)


def trace_unknown():
    """A hybrid mixed method with an "HDiv Trace" unknown, solved by static condensation."""
    mesh = UnitSquareMesh(4, 4)
    W = VectorFunctionSpace(mesh, "DG", 0) * FunctionSpace(mesh, "DG", 0)
    W *= FunctionSpace(mesh, "HDiv Trace", 0)
    w, a, b = Function(W), Constant(1.0), Constant(1.0)
    (s, u, trace), (t, v, m) = split(w), TestFunctions(W)
    n = FacetNormal(mesh)
    edges = trace * dot(t, n) + (dot(s, n) + u - trace) * (v - m)
    F = (dot(s, t) + (a * u**3 - 4) * v) * dx + (edges("+") + edges("-")) * dS + edges * ds
    options = solved_by(
        python_pc("firedrake.SCPC", pc_sc_eliminate_fields="0, 1", condensed_field=LU),
        mat_type="matfree",
        ksp_type="preonly",
    )
    return Script(F, w, [DirichletBC(W.sub(2), b, 1)], ranges(a=a, b=b), options)


def macro_and_mixed_data():
    """Data in a macro element, and in a mixed space with an "R" part."""
    mesh = UnitSquareMesh(4, 4)
    V, u, v = unknown(mesh)
    x, y = SpatialCoordinate(mesh)
    k = Function(FunctionSpace(mesh, "CG", 1, variant="iso")).interpolate(1 + x * y**2)
    data = Function(V * FunctionSpace(mesh, "R", 0))
    data.sub(0).interpolate(y)
    data.sub(1).assign(3)
    shape, size = split(data)
    a, b = Constant(1.0), Constant(1.0)
    F = (a + k) * inner(grad(u), grad(v)) * dx
    F += size * (shape * u - b) * v * ds(2)
    return Script(F, u, [DirichletBC(V, 0, 1)], ranges(a=a, b=b))


def quadrature_data():
    """Data in a quadrature element."""
    mesh = UnitSquareMesh(4, 4)
    V, u, v = unknown(mesh)
    points = FiniteElement("Quadrature", triangle, 2, quad_scheme="default")
    rate = Function(FunctionSpace(mesh, points)).interpolate(1 + SpatialCoordinate(mesh)[0] ** 2)
    a, b = Constant(1.0), Constant(1.0)
    F = (inner(grad(u), grad(v)) + a * rate * u**3 * v) * dx(degree=2)
    return Script(F, u, [DirichletBC(V, b, 1)], ranges(a=a, b=b))


def restricted_with_assembled_load():
    """restrict=True with a Cofunction as the load, and a parameter in the boundary value."""
    mesh = UnitSquareMesh(5, 4)
    V, u, v = unknown(mesh)
    a, b = Constant(1.0), Constant(1.0)
    load = assemble(4 * SpatialCoordinate(mesh)[1] * v * dx)
    F = (inner(grad(u), grad(v)) + a * u**3 * v) * dx - load
    bcs = [DirichletBC(V, b, 1)]
    return Script(F, u, bcs, ranges(a=a, b=b), problem_options={"restrict": True})


# Nonlinear solvers


def single_use(script):
    """Take a new solver for each truth, where Firedrake's cannot be used a second time."""
    truths = script.truths
    script.truths = lambda points: [truths([mu])[0] for mu in points]
    return script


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


# Forms


def special_functions():
    """Bessel and other functions, put in by replace, with form_compiler_parameters."""
    mesh = UnitIntervalMesh(6)
    V, u, v = unknown(mesh)
    (x,), a, b, slot = SpatialCoordinate(mesh), Constant(1.0), Constant(1.0), Function(V)
    rate = bessel_J(1, slot) + erf(a * slot) + atan2(slot, 1 + b)
    source = bessel_Y(0, 1 + b * x) + ln(1 + a) * sign(x - 0.5) * cell_avg(x) + (1 + x) ** b
    F = replace((slot.dx(0) * v.dx(0) + (rate - source) * v) * dx, {slot: u})
    compiler = {"form_compiler_parameters": {"quadrature_degree": 2}}
    return Script(F, u, [DirichletBC(V, 0, 1)], ranges(a=a, b=b), problem_options=compiler)


def interpolated_data():
    """Parameters under interpolate, inside the form and in a boundary value."""
    mesh = UnitSquareMesh(4, 4)
    V, u, v = unknown(mesh)
    x, y = SpatialCoordinate(mesh)
    a, b = Constant(1.0), Constant(1.0)
    k = interpolate(exp(a * x), FunctionSpace(mesh, "DG", 0))
    F = (k * inner(grad(u), grad(v)) + u**3 * v) * dx
    return Script(F, u, [DirichletBC(V, interpolate(cos(b * y), V), 1)], ranges(a=a, b=b))


def interpolated_unknown():
    """A nonlinear function of the unknown is interpolated before it is integrated."""
    V, u, v = unknown(UnitSquareMesh(4, 4))
    a, b = Constant(1.0), Constant(1.0)
    F = inner(grad(u), grad(v)) * dx + interpolate(a * u**3, V) * v * dx
    return Script(F, u, [DirichletBC(V, b, 1)], ranges(a=a, b=b))


def subdomain_data():
    """Cells chosen by SubDomainData."""
    mesh = UnitSquareMesh(4, 4)
    V, u, v = unknown(mesh)
    a, b = Constant(1.0), Constant(1.0)
    left = dx(subdomain_data=SubDomainData(SpatialCoordinate(mesh)[0] < 0.5))
    F = (a * inner(grad(u), grad(v)) + (u**3 - 4) * v) * left
    bcs = [DirichletBC(V, b, (2, 3)), Disc(V, (1, 0.5), 0.6, value=b)]
    return Script(F, u, bcs, ranges(a=a, b=b))


def marked_interface():
    """A source on marked interior facets, and conditions on other such facets and at a corner."""
    plain = UnitSquareMesh(4, 4)
    x, facets = SpatialCoordinate(plain)[0], FunctionSpace(plain, "HDiv Trace", 0)
    lines = [conditional(abs(x - at) < 1e-9, 1, 0) for at in (0.25, 0.75)]
    mesh = RelabeledMesh(plain, [Function(facets).interpolate(line) for line in lines], [11, 12])
    V, u, v = unknown(mesh)
    a, b = Constant(1.0), Constant(1.0)
    F = inner(grad(u), grad(v)) * dx + (a * avg(u) ** 3 - 3) * v("+") * dS(11)
    return Script(F, u, [DirichletBC(V, b, 12), DirichletBC(V, 0, [(1, 3)])], ranges(a=a, b=b))


def unknown_on_the_right():
    """A linear problem whose right-hand side reads the unknown, as it stands at the start."""
    V, u, v = unknown(UnitSquareMesh(4, 4))
    a, b = Constant(1.0), Constant(1.0)
    lhs, rhs = (1 + a) * inner(grad(TrialFunction(V)), grad(v)) * dx, cos(u) * v * dx(degree=2)
    return linear(
        lhs, rhs, u, [DirichletBC(V, b, 1)], ranges(a=a, b=b), solved_by(snes_type="ksponly")
    )


# Elements


def restricted_space():
    """The unknown lives in a RestrictedFunctionSpace, here of Crouzeix-Raviart elements."""
    V = RestrictedFunctionSpace(FunctionSpace(UnitSquareMesh(4, 4), "CR", 1), boundary_set=[1])
    u, v, a, b = Function(V), TestFunction(V), Constant(1.0), Constant(1.0)
    F = (a * inner(grad(u), grad(v)) + (u**3 - 4) * v) * dx
    return Script(F, u, [DirichletBC(V, b, 1)], ranges(a=a, b=b))


def uneven(**keywords):
    """Cells of different sizes, since the bases of several elements are scaled by the size."""
    mesh = UnitSquareMesh(4, 4, **keywords)
    mesh.coordinates.dat.data[:] *= (1 + mesh.coordinates.dat.data_ro) / 2
    return mesh


def plate(family, degree):
    mesh = uneven()
    V, u, v = unknown(mesh, family, degree)
    a = Constant(1.0)
    F = (inner(grad(grad(u)), grad(grad(v))) + (99 * a * u - SpatialCoordinate(mesh)[0]) * v) * dx
    return Script(F, u, [], ranges(a=a))


def morley():
    """A plate on an elastic bed, in Morley elements."""
    return plate("Morley", 2)


def argyris():
    """The plate in Argyris elements."""
    return plate("Argyris", 5)


def hsieh_clough_tocher():
    """The plate in HCT macro elements, clamped on one side."""
    script = plate("HCT", 3)
    script.bcs.append(DirichletBC(script.u.function_space(), 0, 1))
    return script


def hermite_beam():
    """A beam in Hermite elements, whose conditions hold the values but not the slopes."""
    mesh = UnitIntervalMesh(6)
    mesh.coordinates.dat.data[:] *= (1 + mesh.coordinates.dat.data_ro) / 2
    V, u, v = unknown(mesh, "Hermite", 3)
    a, b = Constant(1.0), Constant(1.0)
    F = (u.dx(0).dx(0) * v.dx(0).dx(0) / 99 + a * u**3 * v) * dx
    return Script(F, u, [DirichletBC(V, 0, 1), DirichletBC(V, b, 2)], ranges(a=a, b=b))


def channel(W):
    w, a = Function(W), Constant(1.0)
    (u, p), (v, q) = split(w), TestFunctions(W)
    y = SpatialCoordinate(W.mesh())[1]
    F = (inner(grad(u), grad(v)) + (9 * a * u[0] - y) * v[0] - p * div(v) - div(u) * q) * dx
    return Script(F, w, [DirichletBC(W.sub(0), 0, (3, 4))], ranges(a=a))


def bernardi_raugel():
    """Flow with drag along a channel, in Bernardi-Raugel elements."""
    mesh = uneven()
    return channel(FunctionSpace(mesh, "Bernardi-Raugel", 1) * FunctionSpace(mesh, "DG", 0))


def scott_vogelius():
    """The channel in Scott-Vogelius elements on the Alfeld split."""
    mesh = UnitSquareMesh(4, 4)
    V = VectorFunctionSpace(mesh, "CG", 2, variant="alfeld")
    return channel(V * FunctionSpace(mesh, "DG", 1, variant="alfeld"))


def serendipity():
    """Serendipity elements, onto which Firedrake projects a boundary value."""
    mesh = uneven(quadrilateral=True)
    V, u, v = unknown(mesh, "S", 2)
    a, b = Constant(1.0), Constant(1.0)
    F = (inner(grad(u), grad(v)) + a * u**2 * v) * dx(degree=4)
    bcs = [DirichletBC(V, exp(-b * SpatialCoordinate(mesh)[1]), 1)]
    return Script(F, u, bcs, ranges(a=a, b=b))


def regge():
    """A metric in Regge elements."""
    mesh = uneven()
    V, u, v = unknown(mesh, "Regge", 0)
    x, a, b = SpatialCoordinate(mesh), Constant(1.0), Constant(1.0)
    F = inner(u + a * tr(u) * u - outer(x, x), v) * dx
    return Script(F, u, [DirichletBC(V, b * Identity(2), 1)], ranges(a=a, b=b))


KINDS = [
    extruded_boundaries, extruded_wedges, extruded_periodic, extruded_variable_layers,
    extruded_hdiv, extruded_vertical_real, real_multiplier, real_normalisation,
    kept_boundary_values, restricted_parameters, chosen_nodes, point_load, point_load_weighted,
    point_load_in_the_operand, point_load_by_a_form, trace_unknown, macro_and_mixed_data,
    quadrature_data, restricted_with_assembled_load,
]  # fmt: skip

DEMO_IDIOMS = [
    full_approximation_scheme, nonlinear_patches, ngmres, anderson, quasi_newton,
    auxiliary_residual, deflated, trust_region, late_boundary_values, assembled_jacobian,
    assembled_operator, assembled_action, patch_multigrid, fast_diagonalisation, mini_schur,
    hybridised, riesz_map, floating_body, special_functions, interpolated_data,
    interpolated_unknown, subdomain_data, marked_interface, unknown_on_the_right, restricted_space,
    morley, argyris, hsieh_clough_tocher, hermite_beam, bernardi_raugel, scott_vogelius,
    serendipity, regge,
]  # fmt: skip
