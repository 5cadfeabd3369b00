"""The baselines, the plots, and the paper's case for a random start."""

import matplotlib
import numpy as np
import pytest
from firedrake import *
from helpers import choices, random_points, range_scales, values
from scripts import Script, bratu, diffusion, tetrahedra, unknown

from firedrake_roc import Parameter, ROCWarning
from firedrake_roc.baselines import Comparison

matplotlib.use("Agg")
from firedrake_roc import plotting


@pytest.mark.parallel([1, 2])
def test_baselines():
    script = diffusion(8)
    training, unseen = random_points(script.parameters, 30, 1), random_points(script.parameters, 8)
    reducer = script.reducer()
    reducer.train(training, max_size=8, progress=False)
    comparison = Comparison(reducer, unseen)
    errors, random = comparison.errors(), comparison.random(3)
    assert errors == pytest.approx(reducer.validate(unseen), rel=1e-4)
    assert random.shape == (3, 8) and len({*random[:, -1]}) == 3
    plain = comparison.plain_collocation()
    assert plain.shape == (8,) and plain[-1] != errors[-1] and plain.min() < 0.1

    snapshots, truths = (
        np.array([values(u)[0] for u in script.truths(s)]) for s in (training, unseen)
    )
    modes = np.linalg.svd(snapshots, full_matrices=False)[2]
    inner = np.abs(snapshots[0]) > 0
    inner &= (
        np.hstack(
            COMM_WORLD.allgather(script.u.function_space().mesh().coordinates.dat.data_ro[:, 0])
        )
        < 1
    )
    remainders = [truths - truths @ modes[:n].T @ modes[:n] for n in range(1, 9)]
    scale = max(np.abs(truths).max(), *range_scales(reducer))
    expected = [np.abs(r[:, inner]).max() / scale for r in remainders]
    assert comparison.pod() == pytest.approx(expected, rel=1e-4)
    assert not values(script.u)[0].any()


def test_random_choices_go_on_past_snapshots_that_add_nothing():
    script = two_modes()
    line, corner = [(k / 8, 0) for k in range(1, 7)], [(1, 1)]
    reducer = script.reducer()
    reducer.train(corner + line, max_size=2, progress=False)
    # Most pairs of draws lie on the line. A greedy rescue would find the corner every time.
    errors = Comparison(reducer, [(0.5, 0.5)]).random(8)
    # Those miss all of the second mode, which is half as large here as at the corner.
    assert np.median(errors[:, -1]) == pytest.approx(0.5) and errors.shape == (8, 2)


def two_modes():
    """Section 3's family: u = mu_1 zeta_1 + mu_2 zeta_2, on a box."""
    V, u, v = unknown(UnitIntervalMesh(2), "DG", 0)
    (x,), mu = SpatialCoordinate(V.mesh()), Constant([1.0, 1.0])
    F = (u - conditional(x < 0.5, mu[0], mu[1])) * v * dx
    return Script(F, u, [], {"mu": Parameter(mu, 0, 1)})


def test_l1_greedy_stalls_without_a_random_start():
    box = [(a / 4, b / 4) for a in (4, 3, 2, 1, 0) for b in (0, 1, 2, 3, 4)]

    def second_choice(first):
        reducer = two_modes().reducer()
        reducer.train([first], max_size=1, progress=False)
        reducer.train(box, max_size=1, progress=False)
        work = reducer._work
        scores = reducer._trainer.kind.l1_norms(work, work.state.sweep.coefficients[1:])
        return reducer, work.state.training.points[1 + scores.argmax()]

    # From mu_2 = 0, the L1 norm is blind to mu_2, and its choice is a multiple of the first.
    reducer, second = second_choice((0.5, 0))
    assert np.linalg.matrix_rank([(0.5, 0), second]) == 1
    for first in np.random.default_rng(0).uniform(0.1, 1, (4, 2)):
        assert np.linalg.matrix_rank([first, second_choice(first)[1]]) == 2

    # Our loop leaves the dependent snapshot out, and goes on.
    with pytest.warns(ROCWarning, match="low rank"):
        reducer.train(max_size=3, indicator="l1", progress=False)
    assert np.linalg.matrix_rank(choices(reducer)) == reducer.model.size == 2


@pytest.mark.parametrize("make", [lambda: bratu(3), lambda: diffusion(8), tetrahedra])
def test_plots_show_the_history(make):
    reducer = make().reducer()
    with pytest.raises(RuntimeError, match="no model to plot"):
        plotting.plot_points(reducer)
    reducer.train(16, max_size=4, progress=False)
    lines = plotting.plot_convergence(reducer, [4, 3, 2, 1]).lines
    assert list(lines[1].get_ydata()) == [step.error for step in reducer.history[1:]]
    assert list(lines[-1].get_ydata()) == [4, 3, 2, 1]
    drawn = plotting.plot_parameters(reducer).lines[-1].get_xdata()
    assert np.array_equal(drawn, choices(reducer)[:, 0])
    solution, residual = plotting.plot_points(reducer).collections[-2:]
    assert list(solution.get_offsets()[:, 0]) == [step.points[0, 0] for step in reducer.history]
    assert len(residual.get_offsets()) == 3
    matplotlib.pyplot.close("all")
