"""Ways to write a form, and special elements."""

from firedrake import *
from forms import ranges
from scripts import Script, unknown

from idioms.common import linear, solved_by
from idioms.kinds import Disc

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
