"""Run the demos at a small size, and the code in the manual as it is printed."""

import csv
import doctest
import re
import shutil
import subprocess
import sys
from pathlib import Path
from types import SimpleNamespace

import numpy as np
import pytest
from firedrake import assemble
from helpers import values
from scripts import PAPER

from firedrake_roc import finite_difference, parameters, problems, reducer, time_loop

ROOT = Path(__file__).parents[1]
DEMOS = ROOT / "demos"


def numbers(output, label):
    return [float(word) for word in re.findall(rf"{label}\s*(-?\d+\.?\d*(?:e[-+]\d+)?)", output)]


@pytest.mark.parametrize("name, limit", [*zip(PAPER, [1e-6, 3e-4, 2e-6])])
@pytest.mark.slow
def test_paper_demos_on_two_ranks(name, limit, python, tmp_path):
    output = python(DEMOS / f"{name}.py", "-K", 24, "--stride", 23, ranks=2)
    (error,), (estimate,) = numbers(output, "test error:"), numbers(output, "estimate:")
    assert 0 < error <= min(limit, estimate) and estimate < 1
    assert all(numbers(output, label)[0] > 0 for label in ["online time:", "truth time:", "even:"])
    assert (tmp_path / f"{name}.png").exists()


@pytest.mark.parametrize("name", PAPER)
def test_paper_demos_equal_their_twins(name):
    source = (DEMOS / f"{name}.py").read_text().split("reducer = ")[0]
    demo = {"options": SimpleNamespace(K=5)}
    exec(source.replace("from summary import", "#"), demo)
    twin, results = getattr(problems, name)(5), []
    for problem, ranges in [(demo["problem"], demo["parameters"]), (twin.problem, twin.parameters)]:
        for part in problem.u.subfunctions:
            part.dat.data[:] = np.random.default_rng(0).random(part.dat.data.shape)
        residual = assemble(problem.F).riesz_representation("l2")
        for bc in problem.bcs:
            bc.apply(residual, u=problem.u)
        results.append(
            (np.hstack(values(residual)), [(k, p.low, p.high) for k, p in ranges.items()])
        )
    assert results[0][0] == pytest.approx(results[1][0], abs=1e-13)
    assert results[0][1] == results[1][1]
    assert f"max_size={twin.size})" in (DEMOS / f"{name}.py").read_text()


@pytest.mark.slow
def test_unstructured(python):
    output = python(DEMOS / "unstructured.py", "-points", 60)
    assert numbers(output, "error:")[-1] < numbers(output, "estimate:")[0] < 1e-4


@pytest.mark.slow
def test_cavity(python):
    output = python(DEMOS / "cavity.py", "-cells", 6)
    assert numbers(output, "energy:") == pytest.approx(numbers(output, "truth:"), rel=1e-5)
    assert len(numbers(output, "  error:")) == 3 and max(numbers(output, "  error:")) < 1e-5


@pytest.mark.slow
def test_calibration(python, tmp_path):
    output = python(DEMOS / "calibration.py", "-cells", 24)
    found = [numbers(output, f"{name}:")[0] for name in ("sqrt_D", "V", "charge")]
    actual, spreads = [0.23, 3.1, *numbers(output, "truth:")], numbers(output, r"\+-")
    for value, truth, spread in zip(found, actual, spreads, strict=True):
        assert abs(value - truth) < 3 * spread < 0.1 * truth
    assert (tmp_path / "calibration.png").exists()


@pytest.mark.slow
def test_thermal_block(python, tmp_path):
    assert numbers(python(DEMOS / "thermal_block.py", "-cells", 8), "\nerror:")[0] < 1e-4
    assert (tmp_path / "thermal_block.png").exists()


@pytest.mark.slow
def test_cantilever(python):
    output = python(DEMOS / "cantilever.py", "-cells", 2)
    assert "by projection" in output and max(numbers(output, "  error:")) < 1e-5


@pytest.mark.slow
def test_random_conductivity(python):
    output = python(DEMOS / "random_conductivity.py", "-cells", 8, "-samples", 1000)
    assert numbers(output, "sample:") == pytest.approx(numbers(output, "truth:"), rel=1e-3)


@pytest.mark.slow
def test_shape(python):
    output = python(DEMOS / "shape.py", "-cells", 2)
    (before,), (after,) = numbers(output, "before:"), numbers(output, "after:")
    assert numbers(output, "truth:")[0] == pytest.approx(after, rel=1e-3) and after < before / 2
    assert numbers(output, "area:")[0] == pytest.approx(4, rel=1e-4)


@pytest.mark.slow
def test_charging(python):
    output = python(DEMOS / "charging.py", "-K", 4, "-steps", 12, "-size", 10)
    assert numbers(output, "\nerror:")[0] < min(0.05, estimate := numbers(output, " estimate:")[-1])
    assert estimate < float("inf")


@pytest.mark.slow
def test_cylinder(python):
    sizes = "-sectors 12 -periods 2 -spin_up 1 -size 12".split()
    output = python(DEMOS / "cylinder.py", *sizes)
    drags = numbers(output, "drag:")
    assert drags[1::2] == pytest.approx(drags[::2], rel=0.02) and len(drags) == 6


@pytest.mark.slow
def test_mantle_convection(python, tmp_path):
    output = python(DEMOS / "mantle_convection.py", "-cells", 4)
    errors, estimates = numbers(output, "  error:"), numbers(output, "  estimate:")
    assert len(errors) == 2 and all(a <= b <= 1e-3 for a, b in zip(errors, estimates))
    assert max(numbers(output, "off by:")) < 1e-3 and (tmp_path / "mantle_convection.png").exists()


@pytest.mark.slow
def test_plasticity(python, tmp_path):
    output = python(DEMOS / "plasticity.py", "-cells", 1, "-steps", 20)
    gaps, estimates = numbers(output, "off by:"), numbers(output, "  estimate:")
    assert len(gaps) == 2 and all(a <= b <= 10 for a, b in zip(gaps, estimates))
    weak, strong = numbers(output, "peak:")
    assert 1000 < weak < strong and (tmp_path / "plasticity.png").exists()


@pytest.mark.slow
def test_front(python, tmp_path):
    output = python(DEMOS / "front.py", "-cells", 32, "-steps", 40)
    assert numbers(output, "  error:")[0] <= numbers(output, "  estimate:")[0] < 1e-2
    assert numbers(output, "bases:")[0] > 1 and (tmp_path / "front.png").exists()


@pytest.mark.slow
def test_control(python, tmp_path):
    output = python(DEMOS / "control.py", "-cells", 8, "-steps", 240)
    assert numbers(output, "apart by:")[0] < 1e-3 and numbers(output, "last miss:")[0] < 1e-2
    assert (tmp_path / "control.png").exists()


@pytest.mark.slow
def test_predictive_control(python, tmp_path):
    output = python(DEMOS / "predictive_control.py", "-cells", 8, "-steps", 120)
    assert numbers(output, "apart by:")[0] < 1e-3 and numbers(output, "last miss:")[0] < 1e-2
    assert numbers(output, "control step:")[0] > 0
    assert (tmp_path / "predictive_control.png").exists()


@pytest.mark.slow
def test_inversion(python, tmp_path):
    output = python(DEMOS / "inversion.py", "-cells", 8, "-modes", 3, "-steps", 600)
    assert numbers(output, "model off by:")[0] < 0.2 and numbers(output, "data off by:")[0] < 3
    assert numbers(output, "posterior:")[0] < numbers(output, "prior:")[0] / 2
    assert (tmp_path / "inversion.png").exists()


@pytest.mark.slow
def test_the_page_on_gradients(python):
    output = python("-W", "error::UserWarning:__main__", "-c", code_of("docs/gradients.md"))
    assert numbers(output, "Taylor rate")[0] > 1.9
    assert numbers(output, "found") == pytest.approx([1.4, 1.4], abs=1e-2)


@pytest.mark.slow
def test_paper_studies(python, tmp_path):
    sizes = "--grids 12 24 48 --size 8 --random 2 --stride 7".split()
    python(DEMOS / "paper_studies.py", PAPER[1], *sizes)
    folder = tmp_path / "results" / PAPER[1]

    def column(table, name):
        with open(folder / f"{table}.csv") as file:
            return [float(row[name]) for row in csv.DictReader(file)]

    for method in ("l1", "r2", "residual"):
        errors = column("convergence", f"error_{method}")
        assert column("baselines", "pod")[-1] < errors[-1] < errors[0] / 5
    coarse, middle = (max(column("grid_convergence", f"K={K}")) for K in (12, 24))
    assert 3.5 < coarse / middle < 5
    assert len(column("points", "x")) == 3 * 15 and len(column("online_times", "truth")) == 6
    assert len(list(folder.glob("*.png"))) == 5


def code_of(page):
    return "\n".join(re.findall(r"```python\n(.*?)```", (ROOT / page).read_text(), re.DOTALL))


@pytest.mark.slow
def test_tutorial(python):
    output = python("-W", "error::UserWarning:__main__", "-c", code_of("docs/tutorial.md"))
    assert numbers(output, "true error")[0] < 1e-5
    assert numbers(output, "area")[0] == pytest.approx(1.5)
    assert numbers(output, "mean at the optimum")[0] == pytest.approx(0.3, abs=1e-6)
    assert numbers(output, "off by")[0] < 1e-4


@pytest.mark.slow
def test_the_page_on_solvers(python):
    output = python("-W", "error::UserWarning:__main__", "-c", code_of("docs/solvers.md"))
    assert numbers(output, "true error")[0] < 1e-5
    assert numbers(output, "area")[0] == pytest.approx(1.5)


@pytest.mark.slow
def test_the_page_on_functions(python):
    output = python("-W", "error::UserWarning:__main__", "-c", code_of("docs/functions.md"))
    assert 0 < numbers(output, "\nheat")[0] < 1


@pytest.mark.slow
def test_the_page_on_steering(python):
    output = python("-W", "error::UserWarning:__main__", "-c", code_of("docs/steering.md"))
    slow, fast = (int(line.split()[0]) for line in output.splitlines()[-2:])
    assert 5 < slow < fast


@pytest.mark.slow
def test_time_loop_tutorial(python):
    output = python("-W", "error::UserWarning:__main__", "-c", code_of("docs/time-loops.md"))
    errors = numbers(output, "true error")
    assert len(errors) == 3 and max(errors) < 1e-3


@pytest.mark.slow
def test_the_page_on_inputs(python, tmp_path):
    output = python("-W", "error::UserWarning:__main__", "-c", code_of("docs/inputs.md"))
    assert max(numbers(output, "true error") + numbers(output, "\nestimate")) < 1e-3
    assert (tmp_path / "plant.fmu").exists()


@pytest.mark.slow
def test_readme_example_from_an_installed_wheel(python, tmp_path):
    source, site = tmp_path / "source", tmp_path / "site"
    shutil.copytree(ROOT / "firedrake_roc", source / "firedrake_roc")
    for name in ("setup.cfg", "pyproject.toml", "README.md"):
        shutil.copy(ROOT / name, source)
    install = ["install", "--quiet", "--no-deps", "--target", site, source]
    subprocess.run([sys.executable, "-m", "pip", *install], check=True)
    more = "\nimport firedrake_roc; print(firedrake_roc.__file__); model.export('out')"
    output = python("-c", code_of("README.md") + more, PYTHONPATH=str(site))
    assert str(site) in output and 0 < numbers(output, "estimate:")[0] < 1e-6
    assert (tmp_path / "out" / "roc_model.c").exists()


@pytest.mark.parametrize("module", [finite_difference, parameters, reducer, time_loop])
def test_docstring_examples(module):
    results = doctest.testmod(module)
    assert results.attempted and not results.failed
