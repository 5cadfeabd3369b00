"""Parameter values that carry names are read by name."""

from collections import namedtuple
from functools import cache

import numpy as np
import pandas as pd
import pytest
from helpers import choices
from hypothesis import given
from hypothesis import strategies as st
from scripts import diffusion, moving_source

from firedrake_roc import ROCWarning

POINTS = np.array([[0.4, 1.9], [3.0, 0.2], [1.1, 1.2]])
COLUMNS = {"a": POINTS[:, 0], "g": POINTS[:, 1], "run": np.arange(3.0)}


@cache
def reducer():
    made = diffusion(8).reducer()
    made.train(32, max_size=4, progress=False)
    return made


@given(st.permutations(list(COLUMNS)))
def test_any_order_of_columns(names):
    columns = {name: COLUMNS[name] for name in names}
    frame, Row = pd.DataFrame(columns), namedtuple("Row", names)
    tables = [columns, frame, frame.to_records(), frame.to_dict("records")]
    tables += [[Row(*row) for row in frame.to_numpy()], [row for _, row in frame.iterrows()]]
    for table in tables:
        assert np.array_equal(reducer().model.solve(table).parameters, POINTS)
    for row in (frame.iloc[1], frame.to_records()[1], Row(*frame.iloc[1])):
        assert np.array_equal(reducer().solve(row).parameters, POINTS[1])


@pytest.mark.parallel([1, 2])
def test_training_and_test_sets():
    frame = pd.DataFrame({"note": list("xyz"), "g": POINTS[:, 1], "a": POINTS[:, 0]})
    other = diffusion(8).reducer()
    other.train(frame, max_size=3, progress=False)
    assert sorted(choices(other).tolist()) == sorted(POINTS.tolist())
    assert reducer().validate(frame) == pytest.approx(reducer().validate(POINTS))


def test_components_by_name():
    model = moving_source(8, 0.3).reducer().train(8, max_size=2, progress=False)
    frame = pd.DataFrame({"centre[1]": [0.3, 0.4], "centre[0]": [0.6, 0.7]})
    assert model.solve(frame).parameters.tolist() == [[0.6, 0.3], [0.7, 0.4]]


def test_other_labels_stay_positional():
    solve = reducer().model.solve
    assert np.array_equal(solve(pd.DataFrame(POINTS)).parameters, POINTS)
    with pytest.warns(ROCWarning, match="labels.*read in that order"):
        assert np.array_equal(solve(pd.DataFrame(POINTS, columns=["a", "y"])).parameters, POINTS)
    with pytest.raises(ValueError, match="'g' in another parameter's place"):
        solve(pd.DataFrame(POINTS, columns=["g", "y"]))
