"""Random loops with guards: the model equals the function, fails, or says that it may not.

For a longer search, set FIREDRAKE_ROC_SEEDS to a range, such as 100:300.
"""

import operator
import os

import numpy as np
import pytest
from firedrake import *
from plain import RANGES, Bar, trained

SEEDS = range(*map(int, os.environ.get("FIREDRAKE_ROC_SEEDS", "0:4").split(":")))

MEASURES = [
    lambda bar, k, a: assemble(bar.u * dx),
    lambda bar, k, a: norm(bar.old) / k,
    lambda bar, k, a: bar.u.dat.data_ro.max() / 2,
    lambda bar, k, a: a / k,
]
RELATIONS = [operator.lt, operator.le, operator.gt, operator.ge]


def iterate(bar, source, k, a):
    for _ in range(40):
        lagged = bar.u.copy(deepcopy=True)
        if errornorm(bar.solve(k / 4 + lagged**2 / 8, source + bar.old), lagged) < 1e-4:
            break


def clip(bar, source, k, a):
    bar.old.dat.data[:] = np.minimum(bar.old.dat.data_ro, a)


ARMS = [
    lambda bar, source, k, a: None,
    lambda bar, source, k, a: source.assign(a),
    lambda bar, source, k, a: source.assign(source / 2),
    lambda bar, source, k, a: bar.old.assign(0.8 * bar.u),
    lambda bar, source, k, a: bar.step(k, a / 3),
    iterate,
    clip,
]


def drawn(rng):
    def condition():
        measure, relation, level = (
            rng.choice(MEASURES),
            rng.choice(RELATIONS),
            rng.uniform(0.2, 0.6),
        )
        if rng.random() < 0.5:
            return lambda *state: relation(measure(*state), level)
        return lambda *state: relation(level, measure(*state))

    holds, (one, other) = condition(), rng.choice(ARMS, 2, replace=False)
    is_first, is_open = rng.random(2) < 0.5

    def simulate(k, a):
        bar, source, t, heat = Bar(UnitIntervalMesh(4)), Constant(0.4), 0, []
        bar.u.assign(0.1)
        while t < 1:
            if not is_first:
                bar.step(k / 10, source)
            (one if holds(bar, k, a) else other)(bar, source, k, a)
            if is_first:
                bar.step(k / 10, source)
            t += 0.3 / (1 + norm(bar.u)) if is_open else 0.3
            heat.append(assemble(bar.u * dx))
        return {"heat": heat, "last": heat[-1] * t}

    return simulate


@pytest.mark.slow
@pytest.mark.filterwarnings("ignore::firedrake_roc.ROCWarning")
@pytest.mark.parametrize("seed", SEEDS)
def test_the_model_equals_the_function_wherever_it_answers(seed):
    rng = np.random.default_rng(seed)
    model, answered = trained(simulate := drawn(rng)).model, 0
    points = rng.uniform(*np.transpose([*RANGES.values()]), (8, 2))
    batch = model.solve(points)
    for k in np.flatnonzero(batch.converged & (batch.error_estimate < 1e-3)):
        answered += 1
        for name, expected in simulate(*points[k]).items():
            found = np.ravel(batch.outputs[name][k])
            assert found[~np.isnan(found)] == pytest.approx(expected, abs=1e-3), name
    assert answered >= 6
