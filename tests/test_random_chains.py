"""A parameter goes through random chains of Python, NumPy and math, into a form and a result.

For a longer search, set FIREDRAKE_ROC_SEEDS to a range, such as 100:300.
"""

import copy
import math
import os
from fractions import Fraction
from types import SimpleNamespace

import numpy as np
import pytest
import scipy.special
import ufl
from firedrake import *
from plain import POINT, Bar, check_exact

SEEDS = range(*map(int, os.environ.get("FIREDRAKE_ROC_SEEDS", "0:16").split(":")))


def filled(x, y):
    array = np.zeros((2, 2))
    array[0] = [x, y]
    array[1, 1] = 1
    array *= y
    return array.T.sum(axis=0).mean()


def sorted_in_place(x, y):
    array = np.array([x, y])
    array.sort()
    return array[0]


# Each link takes two positive numbers, and gives a moderate one.
FOLLOWED = [
    lambda x, y: x * y + 1 / (1 + x) - y / 7,
    lambda x, y: x**y + 2**-x + y**-1.5 / 9,
    lambda x, y: -x + abs(x - y) + +y,
    lambda x, y: float(x) * float(Constant(y)),
    lambda x, y: max(x, y) + min([x, 0.9]) + sum(k * y for k in range(3)),
    lambda x, y: math.exp(-x) + math.log(1 + y, 3) + math.hypot(x, y),
    lambda x, y: math.atan2(x, y) + math.erf(x) + math.pow(y, 0.3) + math.erfc(y),
    lambda x, y: math.asin(x / (x + y)) + math.acos(y / (x + y)) + math.atan(x),
    lambda x, y: math.sinh(x / 3) + math.cosh(y / 3) + math.tan(1 / (1 + x)) + math.asinh(y),
    lambda x, y: np.sqrt(x) + np.cbrt(y) + np.log10(x) + np.expm1(-y) + np.log1p(x),
    lambda x, y: np.sin(np.deg2rad(40 * x)) * np.cos(y) + np.tanh(y) + np.sign(x),
    lambda x, y: np.maximum(x, 0.8) + np.clip(y, 0.5, 1.5) + np.interp(x, [0, 1, 4], [1, 3, 2]),
    lambda x, y: np.mean([x, y, 1]) + np.std(np.array([x, 2 * y, 0])) + np.max([x, y]),
    lambda x, y: (
        np.linalg.norm([x, y]) + np.array([[1, 2], [3, 4]]).dot(np.array([1.0, 1]))[0] * x / 9
    ),
    lambda x, y: (np.array([[1, 2], [0, 1]]) @ np.array([x, y]))[0] + np.dot([x, y], [y, 1]),
    lambda x, y: np.linspace(x, y, 4)[1] + np.cumsum(np.full(3, x))[1] + np.polyval([1, x, y], 0.5),
    lambda x, y: np.concatenate([[x], y * np.arange(3)]).reshape(2, 2).tolist()[1][0],
    lambda x, y: copy.deepcopy({"x": [x]})["x"][0] * SimpleNamespace(y=y).y,
    lambda x, y: ufl.sqrt(x) + ufl.exp(-y) + ufl.ln(1 + x),
    lambda x, y: (x + 20) % 20 + Fraction(1, 3) * y,
    filled,
]
MAY_BE_LOST = [
    lambda x, y: math.gamma(x) + y,
    lambda x, y: scipy.special.j0(x) + y,
    lambda x, y: round(x, 2) + int(3 * y),
    lambda x, y: np.float32(x) + np.float64(y),
    lambda x, y: np.sqrt([x, y]).sum(),
    lambda x, y: x if x > y else y / 2,
    lambda x, y: np.linalg.solve([[x, 1], [0, y]], [1, 1])[0],
    lambda x, y: np.asarray([x, y]).astype(float).sum(),
    lambda x, y: abs(complex(x, y)),
    sorted_in_place,
]
ENDS = [
    lambda bar, x: x,
    lambda bar, x: Constant(x),
    lambda bar, x: Constant(0).assign(x),
    lambda bar, x: Constant([1, x])[1],
    lambda bar, x: Function(bar.V).assign(x),
    lambda bar, x: conditional(bar.x < 0.45, x, 1),
    lambda bar, x: as_vector(np.array([x, 2]))[0],
]


def through(links, x, y):
    for link in links:
        x, y = 0.2 + abs(link(x, y)) / 3, x
    return x


@pytest.mark.filterwarnings("ignore:Training")
@pytest.mark.parametrize("seed", SEEDS)
@pytest.mark.slow(but=["[0]"])
def test_the_model_equals_the_plain_function_or_refuses(seed):
    rng = np.random.default_rng(seed)
    before, wall, after = (list(rng.choice(FOLLOWED, 3)) for _ in range(3))
    end = rng.choice(ENDS)
    if may_refuse := seed % 2:
        (before, wall, after)[rng.integers(3)].insert(1, rng.choice(MAY_BE_LOST))

    def simulate(k, a):
        bar = Bar()
        u = bar.solve(end(bar, through(before, k, a)), 1 + bar.x, wall=through(wall, a, k))
        return {"u": u, "number": through(after, norm(u), a)}

    try:
        model = check_exact(simulate).model
    except NotImplementedError as error:
        assert may_refuse and "has no expression" in str(error) and ".py" in str(error)
        return
    solution, h = model.solve(POINT, gradients=True), 1e-6
    ends = ([simulate(**POINT | {n: POINT[n] + d})["number"] for d in (h, -h)] for n in POINT)
    quotients = [(ahead - behind) / (2 * h) for ahead, behind in ends]
    assert solution.gradients["number"] == pytest.approx(quotients, rel=1e-4, abs=1e-7)
    assert model.adjoint(solution, {"number": 1}).parameters == pytest.approx(quotients, 1e-4, 1e-7)
