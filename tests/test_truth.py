"""The truth solutions against finite differences that are written here, in SciPy."""

import numpy as np
import pytest
import scipy.sparse as sp
from firedrake import *
from scipy.sparse.linalg import spsolve
from scripts import PAPER

from firedrake_roc import problems
from firedrake_roc.finite_difference import grid, vertex_measure


class Lattice:
    """The vertices of [-1, 1]^d, with operators that mirror at the boundary."""

    def __init__(self, K, dimension=2):
        self.K, self.h, self.shape = K, 2 / K, (K + 1,) * dimension
        axes = np.meshgrid(*[np.linspace(-1, 1, K + 1)] * dimension, indexing="ij")
        self.x = [axis.ravel() for axis in axes]
        second = sp.diags([1.0, -2.0, 1.0], [-1, 0, 1], (K + 1, K + 1)).tolil()
        second[0, 1] = second[-1, -2] = 2
        first = sp.diags([-0.5, 0.5], [-1, 1], (K + 1, K + 1))
        self.laplacian = sum(self.along(second, d) for d in range(dimension)) / self.h**2
        self.gradient = [self.along(first, d) / self.h for d in range(dimension)]
        self.boundary = np.max(np.abs(self.x), axis=0) == 1

    def along(self, matrix, d):
        before, after = (sp.identity((self.K + 1) ** n) for n in (d, len(self.shape) - d - 1))
        return sp.kron(sp.kron(before, matrix), after).tocsr()

    def solve(self, residual, matrix, fixed, u):
        for _ in range(200):
            step = spsolve(matrix(u).tocsr()[~fixed][:, ~fixed], residual(u)[~fixed])
            u[~fixed] -= step
            if np.abs(step).max() < 1e-13:
                return u.reshape(self.shape)
        raise AssertionError("The reference did not converge.")


def poisson_boltzmann(K, sqrt_D, V):
    lattice = Lattice(K)
    (x, y), L = lattice.x, sqrt_D**2 * lattice.laplacian
    g = np.exp(-50 * ((x - 0.2) ** 2 + (y + 0.1) ** 2))
    return lattice.solve(
        lambda u: np.sinh(u) + g - L @ u,
        lambda u: sp.diags(np.cosh(u)) - L,
        np.abs(x) == 1,
        np.where(x == 1, V, 0.0),
    )


def wave(x, y, *_):
    return 100 * np.sin(2 * np.pi * x) * np.cos(2 * np.pi * y)


def cubic_reaction_diffusion(K, a, b, dimension=2):
    lattice = Lattice(K, dimension)
    L, f = b * lattice.laplacian, wave(*lattice.x)
    return lattice.solve(
        lambda u: u * (u - a) ** 2 - f - L @ u,
        lambda u: sp.diags((u - a) * (3 * u - a)) - L,
        lattice.boundary,
        0 * f,
    )


def convection_diffusion(K, a, b):
    """By the paper's fixed-point iteration."""
    lattice = Lattice(K)
    L, f = b * lattice.laplacian, wave(*lattice.x)

    def matrix(u):
        return sp.diags((np.hypot(*(D @ u for D in lattice.gradient)) + a) ** 1.5) - L

    return lattice.solve(lambda u: matrix(u) @ u - f, matrix, lattice.boundary, 0 * f)


def on_lattice(u, K):
    field = u.subfunctions[0]
    mesh = field.function_space().mesh()
    index = np.rint((mesh.coordinates.dat.data_ro + 1) * K / 2).astype(int)
    result = np.zeros((K + 1,) * index.shape[1])
    result[tuple(index.T)] = field.dat.data_ro
    return mesh.comm.allreduce(result)


def solved(name, K, mu):
    example = getattr(problems, name)(K)
    example.solver_parameters.update(snes_rtol=1e-13, snes_stol=1e-12)
    example.reset(mu)
    example.solver().solve()
    return on_lattice(example.problem.u, K)


CASES = dict(zip(PAPER, [(0.15, 3.85), (4.55, 0.42), (3.0, 1.2)]))


@pytest.mark.parallel([1, 2])
@pytest.mark.parametrize("name", PAPER)
def test_truth_equals_finite_differences(name):
    expected = globals()[name](20, *CASES[name])
    assert np.abs(solved(name, 20, CASES[name]) - expected).max() < 1e-10


@pytest.mark.parametrize("name, mu", [*zip(PAPER, [(0.4, 1.0), (2.6, 1.1), (32.0, 3.0)])])
def test_second_order(name, mu):
    coarse, middle, fine = (solved(name, 32 * n, mu)[::n, ::n] for n in (1, 2, 4))
    order = np.log2(np.abs(coarse - middle).max() / np.abs(middle - fine).max())
    assert order == pytest.approx(2, abs=0.1)


@pytest.mark.slow
def test_three_dimensions():
    mesh = grid(6, [(-1, 1)] * 3)
    V = FunctionSpace(mesh, "Q", 1)
    u, v, (x, y, _) = Function(V), TestFunction(V), SpatialCoordinate(mesh)
    f = 100 * sin(2 * pi * x) * cos(2 * pi * y)
    F = (1.1 * inner(grad(u), grad(v)) + (u * (u - 2.6) ** 2 - f) * v) * vertex_measure(mesh)
    solve(F == 0, u, DirichletBC(V, 0, "on_boundary"), solver_parameters={"snes_rtol": 1e-13})
    assert np.abs(on_lattice(u, 6) - cubic_reaction_diffusion(6, 2.6, 1.1, 3)).max() < 1e-10


@pytest.mark.parametrize(
    "name, sizes", [*zip(PAPER, [(357, 288, 115), (512, 465, 899), (946, 840, 561)])]
)
@pytest.mark.slow
def test_cold_start_converges_at_every_training_parameter(name, sizes):
    example = getattr(problems, name)(12)
    assert tuple(map(len, (example.training_set, example.test_set, example.timing_set))) == sizes
    solver = example.solver()
    for mu in example.training_set:
        example.reset(mu)
        solver.solve()
        assert solver.snes.getConvergedReason() > 0


def test_grid_refuses_an_empty_box():
    with pytest.raises(ValueError, match="low < high"):
        grid(4, [(1, 0)])
