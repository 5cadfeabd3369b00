"""Kinds of mesh, unknown, condition and load that the sampling must know."""

import warnings
from functools import cached_property

import numpy as np
from firedrake import *
from forms import ranges
from scripts import Script, unknown

from idioms.common import (
    ASSEMBLED_LU,
    LU,
    python_pc,
    solved_by,
)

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
