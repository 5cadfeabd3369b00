"""A model with a whole basis equals its loop, whatever the lines, the start and the units.

For a longer search, set FIREDRAKE_ROC_SEEDS to a range, such as 100:300.
"""

import os

import numpy as np
import pytest
from helpers import values
from random_loops import RandomLoop

SEEDS = range(*map(int, os.environ.get("FIREDRAKE_ROC_SEEDS", "0:9").split(":")))


@pytest.mark.filterwarnings("ignore:Training")
@pytest.mark.parametrize("seed", SEEDS)
@pytest.mark.parametrize("form", ["list", "function", "irregular"])
@pytest.mark.slow(but=["list-0]"])
def test_a_whole_basis_gives_the_same_lines_run_by_firedrake(seed, form):
    loop = RandomLoop(seed)
    if loop.must_be_refused and form == "list":
        with pytest.raises(NotImplementedError, match="which varies, in the array in entry"):
            loop.reducer()
        return
    if form == "irregular":
        loop.make_irregular()
    try:
        reducer = loop.reducer(form != "list")
    except ValueError as error:
        assert form == "list" and "of which initial sets single components" in str(error)
        return
    method = ["collocation", "projection"][seed // 3 % 2]
    model = reducer.train(8, max_size=20, method=method, progress=False)
    mu = {"k": 1.3, "a": 0.45, "g": [0.3, -0.8]}
    solution = model.solve({name: mu[name] for name in loop.parameters})
    ours, theirs = [], []
    for step in loop.run(mu):
        theirs.append([values(f) for f in loop.functions])
        ours.append([values(reducer.reconstruct(solution, step, f)) for f in loop.functions])
    gaps, sizes = (np.abs(a).max(axis=(0, 3)) for a in (np.subtract(ours, theirs), theirs))
    assert (gaps <= 1e-7 * sizes).all(), gaps / sizes
