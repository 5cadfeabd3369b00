"""Properties of sampling, of the starting guesses, and of the search for affine structure."""

from functools import cache

import numpy as np
import pytest
import ufl
from firedrake import *
from hypothesis import given
from hypothesis import strategies as st
from ufl.algorithms import expand_derivatives, extract_coefficients
from ufl.corealg.traversal import traverse_unique_terminals

from firedrake_roc import Parameter
from firedrake_roc.online.starts import fit_locally
from firedrake_roc.ranges.neighbours import nearest
from firedrake_roc.ranges.space import ParameterSpace
from firedrake_roc.sampling.separation import Kind, Separator, lowered


@given(st.integers(1, 12), st.integers(1, 200), st.booleans(), st.integers(0, 9))
def test_samples_are_distinct_and_inside_with_the_corners(p, count, log, seed):
    space = ParameterSpace.of({"a": Parameter(Constant(np.ones(p)), 0.01, 30, log=log)})
    points = space.sample(count, seed)
    assert len(np.unique(points, axis=0)) == count
    assert 0.01 <= points.min() and points.max() <= 30
    assert space.from_unit(space.to_unit(points)) == pytest.approx(points)
    if count >= 2 ** (p + 1):
        assert np.isin(points, [0.01, 30]).all(axis=1).sum() == 2**p


def test_log_ranges_are_sampled_evenly_in_the_exponent():
    space = ParameterSpace.of({"a": Parameter(Constant(1.0), 1e-4, 1e4, log=True)})
    assert np.mean(space.sample(128, 0) < 1) == pytest.approx(0.5, abs=0.03)


@given(st.integers(1, 4), st.integers(0, 99))
def test_local_fits_recover_a_quadratic(p, seed):
    rng = np.random.default_rng(seed)
    points, A, x = rng.random((90, p)), rng.random((p, p)), rng.random(p)
    fits = fit_locally(points, np.einsum("ki,ij,kj->k", points, A, points)[:, None], None)
    k, monomials = nearest(x[None], points)[1][0, 0], [1.0]
    for parent, axis in zip(fits.parent[1:], fits.axis[1:]):
        monomials.append(monomials[parent] * (x - points[k])[axis])
    assert monomials @ fits.coefficients[k] == pytest.approx(x @ A @ x, abs=1e-6)


@cache
def symbols():
    V = FunctionSpace(UnitSquareMesh(1, 1), "CG", 1)
    return Function(V), Function(V), Constant(1.3), Constant([0.7, 1.9])


OPERATIONS = [
    lambda a, b: a + b,
    lambda a, b: a * b,
    lambda a, b: a / (2 + b**2),
    lambda a, b: sin(a) - b,
    lambda a, b: dot(as_vector([a, b]), symbols()[3]),
    lambda a, b: conditional(a > b, a, 2 * b),
]
TREES = st.recursive(
    st.integers(0, 3), lambda t: st.tuples(st.sampled_from(OPERATIONS), t, t), max_leaves=7
)


def build(tree):
    if isinstance(tree, int):
        u, f, a, b = symbols()
        return [u, f, a, b[1]][tree]
    return tree[0](build(tree[1]), build(tree[2]))


@given(TREES, TREES)
def test_parts_add_up_and_are_what_they_claim(left, right):
    u, f, a, b = symbols()
    expression = lowered(build(left) * build(right))
    parts = Separator(lambda t: t is u, lambda t: t is a or t is b)(expression)

    def value(e, at=0.6):
        numbers = {u: at, f: 0.8, a: 1.3, b: as_vector([0.7, 1.9])}
        return float(expand_derivatives(ufl.replace(e, numbers))((0, 0)))

    total = sum(value(theta) * value(part) for (theta, _), part in parts.items())
    assert total == pytest.approx(value(expression))
    for (theta, kind), part in parts.items():
        assert not extract_coefficients(theta)
        if kind != Kind.GENERAL:
            assert not any(t is a or t is b for t in traverse_unique_terminals(part))
            assert value(part, 1.2) == pytest.approx(value(part) * 2 ** int(kind))
