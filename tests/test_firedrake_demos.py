"""The time loops of Firedrake's own demos, as functions."""

import numpy as np
import pytest
from functions import field_errors, plain_run
from helpers import random_points
from suite import firedrake_demos

from firedrake_roc import ROCReducer

TOL = 1e-2


@pytest.mark.parametrize("make", firedrake_demos.REDUCED)
@pytest.mark.slow
def test_a_demo_agrees_with_its_own_run_within_the_estimate(make):
    demo = make()
    reducer = ROCReducer(demo.simulate, demo.parameters, outputs=demo.outputs)
    model = reducer.train(tol=TOL, progress=False)
    for mu in random_points(demo.parameters, 3):
        solution = model.solve(mu)
        truth, outputs = plain_run(demo.simulate, demo.parameters, mu, demo.functions, demo.outputs)
        error = field_errors(reducer, solution, demo.functions, truth).max()
        assert error <= solution.error_estimate <= TOL
        for name, expected in outputs.items():
            gap = np.abs(solution.outputs[name] - expected).max()
            assert gap <= solution.output_error_estimates[name] + 1e-12, name


@pytest.mark.parametrize("make", firedrake_demos.REFUSED)
@pytest.mark.slow
def test_the_others_are_refused_by_name(make):
    demo = make()
    with pytest.raises((NotImplementedError, ValueError), match="no line explains|one mesh"):
        ROCReducer(demo.simulate, demo.parameters, outputs=demo.outputs)
