"""Exports of each kind, built without a warning and run under the sanitizers of gcc and clang."""

import shutil
import subprocess
import zipfile
from functools import cache
from pathlib import Path

import fmpy
import numpy as np
import pytest
import test_fmu
import test_local_bases
import test_passes
from firedrake import *
from functions import Rod
from helpers import random_points
from scripts import Script, diffusion, unknown

from firedrake_roc import Parameter, PointValue, ROCReducer, TimeLoop, problems

pytestmark = [pytest.mark.filterwarnings("ignore:Training"), pytest.mark.slow]
PROGRAMS = Path(__file__).parent / "programs"
FLAGS = "-O1 -Wall -Wextra -Werror -fsanitize=address,undefined -fno-sanitize-recover=all".split()


def trained(reducer, parameters, size=5, count=16, **options):
    model = reducer.train(count, max_size=size, progress=False, **options)
    return model, random_points(parameters, 1)[0]


def finite_differences():
    example = problems.poisson_boltzmann(12)
    outputs = {"square": example.problem.u**2 * dx}
    return trained(
        ROCReducer(example.problem, example.parameters, outputs=outputs), example.parameters
    )


def projection():
    script = diffusion(6)
    outputs = {"cubed": script.u**3 * dx, "probe": PointValue(script.u, [0.3, 0.4])}
    return trained(script.reducer(outputs=outputs), script.parameters)


def shape():
    script = diffusion(4)
    x, y = SpatialCoordinate(script.u.function_space().mesh())
    moved = as_vector([x, y * (1 + script.parameters["a"].coefficient * x / 5)])
    reducer = script.reducer(outputs={"mean": script.u * dx}, coordinates=moved)
    return trained(reducer, script.parameters)


def steady_function():
    rod = Rod(8)
    reducer = rod.reducer(lambda: (rod.start(), rod.step()), outputs={"mean": rod.old * dx})
    return trained(reducer, rod.parameters)


def table_and_real_field():
    rod = Rod(8)
    mean, R = Function(R := FunctionSpace(rod.V.mesh(), "R", 0)), TestFunction(R)
    averaging = NonlinearVariationalProblem((mean - rod.u) * R * dx, mean)
    body = [
        (rod.t, np.linspace(0.1, 1, 5)),
        rod.solver,
        averaging,
        (rod.old, rod.u + mean * rod.old),
    ]
    reducer = rod.reducer(TimeLoop(body, steps=5), outputs={"mean": rod.old * dx})
    return trained(reducer, rod.parameters)


def differing_passes():
    rod = Rod(8)
    simulate = test_passes.calendar(rod, 12)
    return trained(rod.reducer(simulate, outputs={"mean": rod.old * dx}), rod.parameters)


def inputs():
    return test_fmu.model(), np.array([1.3])


def steady_bases():
    script = test_local_bases.source()
    reducer = script.reducer(outputs={"cubed": script.u**3 * dx})
    return trained(reducer, script.parameters, 6, 40, tol=0.1, max_bases=4)


def loop_bases():
    return test_local_bases.trained()[1].model, test_local_bases.MU


def most_parameters(count=4096):
    """Every array has room for all. The form reads a few, since TSFC would take minutes for all."""
    V, u, v = unknown(UnitIntervalMesh(4))
    weights, (x,) = Constant(np.zeros(count)), SpatialCoordinate(V.mesh())
    conductivity = exp(weights[count - 1] * x) + weights[count // 2] / 4
    F = (conductivity * u.dx(0) * v.dx(0) + (u**3 - 2 - weights[0]) * v) * dx(degree=2)
    script = Script(F, u, [DirichletBC(V, 0, 1)], {"weights": Parameter(weights, -1, 1)})
    return trained(script.reducer(outputs={"mean": u * dx}), script.parameters, 3, 8)


KINDS = [
    finite_differences, projection, shape, steady_function, table_and_real_field, inputs,
    differing_passes, steady_bases, loop_bases, most_parameters,
]  # fmt: skip


@cache
def made(kind):
    return kind()


@pytest.fixture(params=["gcc", "clang"])
def build(request, tmp_path):
    """Run a compiler in a temporary folder."""
    if not shutil.which(request.param):
        pytest.skip(f"{request.param} is not installed")

    def compile_(*arguments):
        command = [request.param, *FLAGS, *map(str, arguments)]
        result = subprocess.run(command, cwd=tmp_path, capture_output=True, text=True)
        assert result.returncode == 0, result.stderr[:3000]

    return compile_


def printed(*command, given=""):
    result = subprocess.run(command, input=given, capture_output=True, text=True)
    assert result.returncode == 0, result.stderr[:3000]
    return np.array(result.stdout.split(), dtype=float)


@pytest.mark.parametrize("kind", KINDS)
def test_an_export(kind, build, tmp_path):
    model, mu = made(kind)
    model.export(tmp_path, name="model")
    build("-I.", PROGRAMS / "export.c", "model.c", "-lm", "-o", "main")
    found = printed(tmp_path / "main", given=" ".join(map(repr, mu.tolist())))
    shapes, steps = model._data.space.inputs.named_shapes, model._layout.steps
    signals = {name: np.full((steps, *shape), 0.9) for name, shape in shapes.items()}
    solution = model.solve(mu, gradients=True, inputs=signals or None)
    (output, *_), (gradient, *_) = solution.outputs.values(), solution.gradients.values()
    assert found == pytest.approx([np.ravel(output)[-1], *[gradient.flat[-1]] * 2], rel=1e-5)


def test_two_units_from_source_in_one_program(build, tmp_path):
    arguments, expected = [], []
    for name, kind in [("one", inputs), ("two", projection)]:
        made(kind)[0].export_fmu(path := tmp_path / f"{name}.fmu", step_size=0.1)
        zipfile.ZipFile(path).extractall(tmp_path / name)
        build(f"-DFMI2_FUNCTION_PREFIX={name}_", "-c", f"{name}/sources/{name}.c")
        description = fmpy.read_model_description(str(path))
        output = next(v for v in description.modelVariables if v.causality == "output")
        arguments += [description.guid, str(output.valueReference)]
        expected.append(fmpy.simulate_fmu(str(path), stop_time=0.3)[output.name][-1])
    build(PROGRAMS / "importer.c", "one.o", "two.o", "-lm", "-o", "main")
    assert printed(tmp_path / "main", *arguments) == pytest.approx(expected, rel=1e-8)
