"""The sliders, driven as a user would."""

import matplotlib.pyplot as plt
import numpy as np
import pytest
from helpers import values
from matplotlib.backend_bases import MouseEvent
from scripts import bratu, tetrahedra
from suite import loops, shapes

from firedrake_roc import plotting


@pytest.fixture(autouse=True)
def no_window():
    plt.switch_backend("Agg")
    yield
    plt.close("all")


def click(slider, value):
    canvas = slider.ax.figure.canvas
    canvas.draw()
    x, y = slider.ax.transData.transform((value, 0.5))
    for name in ("button_press_event", "button_release_event"):
        canvas.callbacks.process(name, MouseEvent(name, canvas, x, y, button=1))


def test_a_line():
    script = bratu(3)
    reducer = script.reducer()
    reducer.train(tol=1e-5, progress=False)
    explorer = plotting.explore(reducer)
    click(explorer.sliders["lam"], 2.5)
    mu, ax = explorer.solution.parameters, explorer.figure.axes[0]
    assert mu == pytest.approx(2.5, abs=0.02) and not values(script.u)[0].any()
    peak = values(script.truths([mu])[0])[0].max()
    assert np.nanmax(ax.lines[0].get_ydata()) == pytest.approx(peak, abs=1e-4)
    assert f"{explorer.solution.error_estimate:.1e}" in ax.get_title()


@pytest.mark.slow
def test_a_moved_mesh():
    script = shapes.darcy_wedge(6)
    reducer = script.reducer()
    reducer.train(16, max_size=3, progress=False)
    explorer = plotting.explore(reducer)
    explorer.sliders["length"].set_val(1.8)
    (picture,), (text,) = explorer.figure.axes[0].collections, explorer.figure.axes[1].texts
    assert max(path.vertices[:, 0].max() for path in picture.get_paths()) == pytest.approx(1.8)
    solution = reducer.model.solve([1.8, 0, 2])
    value, error = solution.outputs["storage"], solution.output_error_estimates["storage"]
    assert f"{value:.6g} ± {error:.1e}" in text.get_text() and np.isfinite(error)
    assert values(script.mesh.coordinates)[0].max() == 1


def test_the_steps_of_a_loop():
    loop = loops.heat(8, 12)
    reducer = loop.reducer()
    reducer.train(8, max_size=12, progress=False)
    explorer = plotting.explore(reducer)
    explorer.sliders["k"].set_val(0.5)
    click(explorer.sliders["step"], 4)
    assert explorer.solution.parameters[0] == pytest.approx(10**0.5)
    peaks = [values(loop.solution)[0].max() for _ in loop.run(explorer.solution.parameters)]
    shown = explorer.figure.axes[0].collections[0].get_array()
    assert shown.max() == pytest.approx(peaks[4], abs=0.02)


def test_three_dimensions_are_refused():
    reducer = tetrahedra(2).reducer()
    reducer.train(4, max_size=1, progress=False)
    with pytest.raises(NotImplementedError, match="one and two dimensions"):
        plotting.explore(reducer)
