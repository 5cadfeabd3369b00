"""Small problems that cover each supported kind of mesh, space, form and parameter."""

import numpy as np
from firedrake import *
from firedrake.mesh import plex_from_cell_list
from scipy.spatial import Delaunay
from scripts import Script, cavity, interior_penalty, radiation, unknown

from firedrake_roc import Parameter
from firedrake_roc.finite_difference import grid, vertex_measure


def ranges(**coefficients):
    return {name: Parameter(c, 0.5, 2) for name, c in coefficients.items()}


def scalar(mesh, family="CG", degree=1, facets=False):
    V, u, v = unknown(mesh, family, degree)
    a, b = Constant(1.0), Constant(1.0)
    F = (a * inner(grad(u), grad(v)) + sin(b * u) * v - SpatialCoordinate(mesh)[0] * v) * dx(
        degree=4
    )
    if facets:
        F += a * avg(u) ** 2 * jump(u) * jump(v) * dS(degree=3) + b * u**2 * v * ds(degree=3)
    return Script(F, u, [], ranges(a=a, b=b))


def intervals():
    return scalar(UnitIntervalMesh(9), degree=4, facets=True)


def quadrilaterals():
    mesh = UnitSquareMesh(4, 3, quadrilateral=True)
    mesh.coordinates.dat.data[:, 0] *= 1 + mesh.coordinates.dat.data_ro[:, 1] ** 2
    return scalar(mesh, "DQ", 2, facets=True)


def tetrahedra():
    return scalar(UnitCubeMesh(2, 2, 2), degree=2)


def hexahedra():
    mesh = UnitCubeMesh(2, 2, 3, hexahedral=True)
    V, u, v = unknown(mesh, "Q", 2)
    a = Constant(1.0)
    F = a * u * v * dx + avg(u) ** 2 * avg(v) * dS(degree=2) + u * v * ds(1, degree=2)
    return Script(F, u, [DirichletBC(V, a, 3)], ranges(a=a))


def unstructured():
    points = np.random.default_rng(0).random((25, 2))
    plex = plex_from_cell_list(2, Delaunay(points).simplices, points, COMM_WORLD)
    return scalar(Mesh(plex), degree=3)


def periodic():
    return scalar(PeriodicUnitSquareMesh(4, 4))


def curved():
    flat = UnitDiskMesh(1)
    x, y = SpatialCoordinate(flat)
    bent = as_vector([x + 0.1 * y**2, y + 0.1 * x * y])
    V, u, v = unknown(Mesh(Function(VectorFunctionSpace(flat, "CG", 2)).interpolate(bent)))
    a = Constant(1.0)
    return Script((a * inner(grad(u), grad(v)) + u**2 * v) * dx, u, [], ranges(a=a))


def immersed_hdiv():
    mesh = UnitIcosahedralSphereMesh(1)
    mesh.init_cell_orientations(SpatialCoordinate(mesh))
    V, u, v = unknown(mesh, "RT", 1)
    a = Constant(1.0)
    F = (a * div(u) * div(v) + dot(u, u) * inner(cross(CellNormal(mesh), u), v)) * dx
    return Script(F, u, [], ranges(a=a))


def piecewise_constant():
    return scalar(UnitSquareMesh(3, 3), "DG", 0, facets=True)


def vector_with_component_bcs():
    mesh = UnitSquareMesh(3, 3)
    V = VectorFunctionSpace(mesh, "CG", 1)
    u, a, b = Function(V), Constant(1.0), Constant([1.0, 1.0])
    x, y = SpatialCoordinate(mesh)
    strain = sym(grad(u)) + grad(u).T * grad(u) / 2
    energy = (inner(strain, strain) + a * tr(strain) ** 2 - dot(b, u)) * dx
    bcs = [
        DirichletBC(V, (a, 0), 1),
        DirichletBC(V.sub(1), sin(a * x), 3),
        DirichletBC(V.sub(0), b[1] * y + 1, 2),
        DirichletBC(V, b * exp(-a * x), 4),
    ]
    return Script(derivative(energy, u), u, bcs, ranges(a=a, b=b))


def tensor():
    mesh = UnitSquareMesh(3, 2)
    V = TensorFunctionSpace(mesh, "CG", 1, symmetry=True)
    u, v, K = Function(V), TestFunction(V), Constant(np.eye(2))
    F = (inner(u * u, v) + inner(K * u, v) + inner(div(u), div(v))) * dx
    return Script(F, u, [DirichletBC(V, K + K.T, 1)], ranges(K=K))


def mixed_hdiv():
    mesh = UnitSquareMesh(3, 3)
    W = FunctionSpace(mesh, "BDM", 2) * FunctionSpace(mesh, "DG", 1)
    w, a, b = Function(W), Constant(1.0), Constant(1.0)
    (s, p), (t, q) = split(w), TestFunctions(W)
    x, y = SpatialCoordinate(mesh)
    F = ((1 + a * p**2) * dot(s, t) - p * div(t) + (div(s) + p - b * x) * q) * dx
    bcs = [DirichletBC(W.sub(0), as_vector([0, (sin(b * x) + a) / 4]), 3)]
    return Script(F, w, bcs, ranges(a=a, b=b))


def hcurl():
    mesh = UnitCubeMesh(2, 2, 1)
    V, u, v = unknown(mesh, "N1curl", 1)
    a = Constant(1.0)
    F = ((a + dot(curl(u), curl(u))) * dot(curl(u), curl(v)) + dot(u, v)) * dx
    return Script(F, u, [DirichletBC(V, a * SpatialCoordinate(mesh), 5)], ranges(a=a))


def subdomains():
    plain = UnitSquareMesh(4, 4)
    x, y = SpatialCoordinate(plain)
    cells = FunctionSpace(plain, "DG", 0)
    marks = [Function(cells).interpolate(conditional(c < 0.5, 1, 0)) for c in (x, y)]
    V, u, v = unknown(RelabeledMesh(plain, marks, [7, 8]))
    a, b = Constant(1.0), Constant(1.0)
    F = u**2 * v * dx + a * inner(grad(u), grad(v)) * dx(7) + b * u**5 * v * dx((7, 8))
    F += cos(u) * v * dx(degree=1) + a * u * v * ds(1) + (b * u) ** 3 * v * ds
    return Script(F, u, [], ranges(a=a, b=b))


def coefficients_and_geometry():
    mesh = UnitSquareMesh(3, 4)
    V, u, v = unknown(mesh)
    x, n = SpatialCoordinate(mesh), FacetNormal(mesh)
    data = Function(FunctionSpace(mesh, "DG", 0) * VectorFunctionSpace(mesh, "CG", 2))
    data.sub(0).interpolate(1 + x[0])
    data.sub(1).interpolate(x * x[1])
    k, wind = split(data)
    a, fixed = Constant(1.0), Constant([0.3, 0.7])
    F = conditional(u > 0.1, a * k, CellVolume(mesh)) * inner(grad(u), grad(v)) * dx
    F += (dot(wind + fixed, grad(u)) + Circumradius(mesh) * data.sub(1).sub(0)) * v * dx
    F += max_value(a * dot(wind, n), 0) * u * v / FacetArea(mesh) * ds
    g = Function(V).interpolate(x[1])
    return Script(F, u, [DirichletBC(V, g, 1), DirichletBC(V, a * g, 3)], ranges(a=a))


def real_parameters():
    mesh = UnitSquareMesh(3, 3)
    V, u, v = unknown(mesh, "DG")
    a, other = (Function(FunctionSpace(mesh, "R", 0)).assign(c) for c in (1, 0.4))
    F = (a * u + other * tanh(a * u)) * v * dx(degree=3) + avg(a) * exp(a * jump(u)) * jump(v) * dS(
        degree=3
    )
    return Script(F, u, [], ranges(a=a))


def twelve_parameters():
    mesh = UnitIntervalMesh(12)
    V, u, v = unknown(mesh)
    (x,) = SpatialCoordinate(mesh)
    modes, centre, wall = Constant(np.ones(10)), Constant(1.0), Constant(1.0)
    k = 3 + sum(modes[i] * sin((i + 1) * x) / (i + 2) for i in range(10))
    F = (k * u.dx(0) * v.dx(0) - exp(-9 * (x - centre / 2) ** 2) * v) * dx(degree=4)
    return Script(F, u, [DirichletBC(V, wall**2, 1)], ranges(modes=modes, centre=centre, wall=wall))


def geometry_map():
    mesh = UnitSquareMesh(3, 3)
    V, u, v = unknown(mesh)
    x, y = SpatialCoordinate(mesh)
    a = Constant(1.0)
    G = grad(as_vector([x, y * (1 + a * x * (1 - x))]))
    F = (inner(inv(G).T * grad(u), inv(G).T * grad(v)) - v) * det(G) * dx(degree=3)
    return Script(F, u, [DirichletBC(V, 0, "on_boundary")], ranges(a=a))


def restricted_with_inexact_jacobian():
    V, u, v = unknown(UnitSquareMesh(4, 4))
    a, b = Constant(1.0), Constant(1.0)
    F = ((1 + a * u**2) * inner(grad(u), grad(v)) - v) * dx
    J = (1 + a * u**2) * inner(grad(TrialFunction(V)), grad(v)) * dx
    bcs = [DirichletBC(V, b / 4, 1), DirichletBC(V, 0, 2)]
    return Script(F, u, bcs, ranges(a=a, b=b), problem_options={"J": J, "restrict": True})


def assembled_load():
    mesh = UnitSquareMesh(3, 3)
    V, u, v = unknown(mesh)
    a = Constant(1.0)
    load = assemble(SpatialCoordinate(mesh)[0] * v * dx)
    F = (inner(grad(u), grad(v)) + a * u**3 * v) * dx - load
    return Script(F, u, [DirichletBC(V, 0, 1)], ranges(a=a))


def nodal_system():
    mesh = grid([3, 4], [(0, 1), (0, 2)])
    W = FunctionSpace(mesh, "Q", 1) * VectorFunctionSpace(mesh, "Q", 1)
    w, a, b = Function(W), Constant(1.0), Constant(1.0)
    (u, g), (v, h) = split(w), TestFunctions(W)
    x = SpatialCoordinate(mesh)
    f = Function(W[0].collapse()).interpolate(x[0] + 1)
    pointwise = exp(a * u * f) * v + dot(g, x) * dot(g, h) + sin(b * x[1]) * v
    F = (pointwise + b * inner(grad(u), grad(v))) * vertex_measure(mesh)
    return Script(F, w, [DirichletBC(W.sub(1).sub(0), a, 2)], ranges(a=a, b=b))


def lumped_triangles():
    mesh = UnitSquareMesh(3, 3)
    V, u, v = unknown(mesh)
    a = Constant(1.0)
    return Script(
        inner(grad(u), grad(v)) * dx + sinh(a * u) * v * vertex_measure(mesh), u, [], ranges(a=a)
    )


def sub_communicator():
    return scalar(UnitSquareMesh(3, 3, comm=COMM_WORLD.Split(COMM_WORLD.rank % 2)))


def graded():
    return radiation(4)


def enclosed_cavity():
    return cavity(3)


def discontinuous():
    return interior_penalty(3)


FORMS = [
    intervals, quadrilaterals, tetrahedra, hexahedra, graded, unstructured, periodic, curved,
    immersed_hdiv, piecewise_constant, discontinuous, vector_with_component_bcs, tensor,
    mixed_hdiv, hcurl, subdomains, coefficients_and_geometry, real_parameters, twelve_parameters,
    geometry_map, restricted_with_inexact_jacobian, assembled_load, enclosed_cavity, nodal_system,
    lumped_triangles, sub_communicator,
]  # fmt: skip
