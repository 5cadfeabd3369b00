"""Exports that step: in C, in the module, and as an FMU that FMPy checks and runs."""

import json
import subprocess
import tempfile
from functools import cache

import fmpy
import numpy as np
import pytest
from firedrake import *
from fmpy.fmi1 import FMICallException
from functions import Rod
from test_inputs import MU, Heater, part, signals

from firedrake_roc import Parameter, ROCReducer, TimeLoop

pytestmark = pytest.mark.filterwarnings("ignore:Training")
HOSTILE = 'a<b> & "c"\n√'


@cache
def model():
    rod = Heater(12)
    rod.outputs[HOSTILE] = rod.outputs.pop("mean")
    return rod.reducer().train(max_size=6, progress=False)


def rows(inputs):
    return np.column_stack(list(inputs.values()))


PROGRAM = """
#include <stdio.h>
#include <stdlib.h>
#include <math.h>
#include "plant.h"

static int allocations;
void *__real_malloc(size_t);
void *__wrap_malloc(size_t size) { return allocations++, __real_malloc(size); }

int main(void)
{
    const double mu[] = {1.3}, other[] = {0.6}, bad[] = {NAN, 0, 0, 0}, far[] = {0.5, 9, 0, 0};
    double u[PLANT_NUM_INPUTS], y[PLANT_NUM_OUTPUTS], z[PLANT_NUM_OUTPUTS], estimate;
    if (plant_solve(mu, y, NULL, NULL, NULL) != PLANT_NO_INPUTS) return 1;
    plant_state *state = plant_open(mu, NULL), *twin = plant_open(other, NULL);
    const int before = allocations;
    while (scanf("%la %la %la %la", u, u + 1, u + 2, u + 3) == 4) {
        plant_copy(twin, state);
        if (plant_advance(state, bad) != PLANT_NOT_FINITE) return 2;
        if (plant_advance(state, u) || plant_advance(twin, u)) return 3;
        plant_results(state, y, &estimate, NULL);
        plant_results(twin, z, NULL, NULL);
        if (y[0] != z[0]) return 4;
        printf("%a ", y[0]);
    }
    printf("%a", estimate);
    if (!(plant_advance(twin, far) & PLANT_INPUT_OUTSIDE) || allocations != before) return 5;
    plant_close(state);
    plant_close(twin);
    return !before;
}
"""


def test_c_steps_without_allocating(tmp_path):
    model().export(tmp_path, name="plant")
    (tmp_path / "main.c").write_text(PROGRAM)
    build = ["cc", "-std=c99", "-O1", "main.c", "plant.c", "-Wl,--wrap=malloc", "-lm", "-o", "main"]
    subprocess.run(build, cwd=tmp_path, check=True)
    text = " ".join(map(float.hex, rows(inputs := signals(40)).flat))
    printed = subprocess.check_output([tmp_path / "main"], input=text, text=True)
    *outputs, estimate = map(float.fromhex, printed.split())
    run = model().solve(MU, inputs=inputs)
    assert outputs == pytest.approx(run.outputs["lost"][1:], abs=1e-9)
    assert estimate == pytest.approx(run.error_estimate, rel=1e-3)


@pytest.mark.slow
def test_the_module_steps(tmp_path, monkeypatch):
    model().export(tmp_path, name="stepping_plant")
    monkeypatch.syspath_prepend(tmp_path)
    import stepping_plant

    inputs = signals(12)
    early = stepping_plant.solve([MU, [0.7]], inputs=part(inputs, slice(5)), gradients=True)
    later = stepping_plant.solve(
        MU, inputs=part(inputs, slice(5, None)), start=early, gradients=True
    )
    whole = model().solve(MU, inputs=inputs, gradients=True)
    assert later.outputs["lost"][0] == pytest.approx(whole.outputs["lost"][5:], abs=1e-9)
    assert later.gradients["lost"][0] == pytest.approx(whole.gradients["lost"][5:], abs=1e-7)
    with pytest.raises(ValueError, match="input 'a' is missing"):
        stepping_plant.solve(MU)


IMPORTER = """
import json, os, shutil, sys
sys.modules["firedrake"] = sys.modules["firedrake_roc"] = None
import numpy as np
from fmpy import extract, instantiate_fmu, read_model_description, simulate_fmu
from fmpy.build import build_platform_binary
from fmpy.validation import validate_fmu

assert not validate_fmu("plant.fmu"), validate_fmu("plant.fmu")
folder, given = extract("plant.fmu", os.path.abspath("unit")), json.load(open("given.json"))
table = given.pop("table", None)
if table:
    given["input"] = np.array(list(map(tuple, table)), [(n, float) for n in given.pop("columns")])
found = {"binary": simulate_fmu("plant.fmu", **given)}
shutil.rmtree("unit/binaries")
build_platform_binary(folder)
found["sources"] = simulate_fmu(folder, **given)
print(json.dumps({k: {n: v[n].tolist() for n in v.dtype.names} for k, v in found.items()}))
"""
STATES = """
description, said = read_model_description(folder), []
unit = instantiate_fmu(folder, description, logger=lambda *words: said.append(words[-1]))
unit.setupExperiment(startTime=0)
unit.enterInitializationMode()
unit.exitInitializationMode()
unit.setReal([1, 2], [0.5, 1.0])
unit.doStep(0, 0.3)
state, ends = unit.getFMUstate(), []
for fan in (2.0, 0.0, 2.0):
    unit.setFMUstate(state)
    unit.setReal([2], [fan])
    unit.doStep(0.3, 0.2)
    ends += unit.getReal([5])
unit.freeFMUstate(state)
assert ends[0] == ends[2] != ends[1], ends
try:
    unit.doStep(0.5, 0.15)
except Exception:
    assert b"no whole number of passes" in said[-1], said
else:
    raise AssertionError
"""


def simulated(python, tmp_path, given, more=""):
    (tmp_path / "given.json").write_text(json.dumps(given))
    return json.loads(python("-c", IMPORTER + more).splitlines()[-1]).values()


@pytest.mark.slow
def test_a_loop_as_an_fmu(python, tmp_path):
    model().export_fmu(tmp_path / "plant.fmu", step_size=0.1)
    inputs = signals(31)
    given = {"stop_time": 3.0, "output_interval": 0.1, "start_values": {"k": MU[0]}}
    given["columns"] = ["time", "a", "fan", "loads[0]", "loads[1]"]
    given["table"] = np.column_stack([np.arange(31) * 0.1, rows(inputs)]).tolist()
    run = model().solve(MU, inputs=part(inputs, slice(30)))
    for result in simulated(python, tmp_path, given, STATES):
        assert result["lost"] == pytest.approx(run.outputs["lost"], abs=1e-9)
        assert result[HOSTILE.replace("\n", "\\n")] == pytest.approx(run.outputs[HOSTILE], abs=1e-9)
        assert result["error_estimate"][-1] == pytest.approx(run.error_estimate, rel=1e-3)


@pytest.mark.slow
def test_a_steady_model_as_an_fmu(python, tmp_path):
    rod = Rod(12)
    rod.t.assign(0.4)
    steady = ROCReducer(rod.solver, rod.parameters, outputs={"mean": rod.u * dx}).train(
        progress=False
    )
    steady.export_fmu(tmp_path / "plant.fmu")
    for result in simulated(python, tmp_path, {"start_values": {"k": 1.3, "a": 0.45}}):
        assert result["mean"][-1] == pytest.approx(
            steady.solve([1.3, 0.45]).outputs["mean"], abs=1e-9
        )
    with pytest.raises(ValueError, match="step_size must be"):
        steady.export_fmu(tmp_path / "plant.fmu", step_size=0)
    twice = ROCReducer(rod.solver, rod.parameters, outputs={"k": rod.u * dx})
    with pytest.raises(ValueError, match="names of their own, and 'k'"):
        twice.train(max_size=2, progress=False).export_fmu(tmp_path / "other.fmu")


def started(path, **times):
    """Return an initialised unit, and the list of its messages."""
    folder, said = fmpy.extract(str(path), tempfile.mkdtemp(dir=path.parent)), []
    description = fmpy.read_model_description(folder)
    unit = fmpy.instantiate_fmu(folder, description, logger=lambda *words: said.append(words[-1]))
    unit.setupExperiment(**times)
    unit.enterInitializationMode()
    unit.exitInitializationMode()
    return unit, said


def ramp(kind):
    """Return a model whose load follows the time in some way, or does not."""
    rod = Rod()
    load, rod.bc, (x,) = Constant(1.0), None, SpatialCoordinate(rod.V.mesh())
    F = rod.residual(rod.u, rod.old) - (load + rod.a * x) * rod.v * dx
    clocks = {
        "unread": [(rod.t, rod.t + rod.dt)],
        "counted": [(rod.t, rod.t + rod.dt), (load, sin(rod.t))],
        "tabled": [(load, np.arange(4.0))],
        "measured": [(rod.t, rod.t + rod.dt)],
    }
    loop = TimeLoop(
        [*clocks[kind], NonlinearVariationalProblem(F, rod.u), (rod.old, rod.u)], steps=4
    )
    outputs = {"mean": (rod.t if kind == "measured" else 1) * rod.old * dx}
    return rod.reducer(loop, outputs=outputs).train(4, max_size=2, progress=False)


@pytest.mark.slow
@pytest.mark.parametrize("kind", ["unread", "counted", "tabled", "measured"])
def test_a_unit_that_reads_the_time_warns_of_a_late_start(kind, tmp_path):
    ramp(kind).export_fmu(path := tmp_path / "ramp.fmu")
    assert not started(path, startTime=0)[1]
    said = started(path, startTime=-2)[1]
    assert [b"cannot skip to the start time -2" in text for text in said] == [True] * (
        kind != "unread"
    )


@pytest.mark.slow
def test_a_unit_keeps_to_the_importers_time(tmp_path):
    model().export_fmu(path := tmp_path / "plant.fmu", step_size=0.01)
    claims = fmpy.read_model_description(str(path)).coSimulation
    assert not claims.canHandleVariableCommunicationStepSize
    unit, said = started(path, startTime=(time := 3e9), stopTime=time + 5)
    said.clear()
    for _ in range(500):  # the sum drifts
        unit.doStep(time, (time + 0.01) - time)
        time += 0.01
    assert not said
    starts = {"a": np.full(500, 0.5), "fan": np.zeros(500), "loads": np.zeros((500, 2))}
    expected = model().solve([1.25], inputs=starts).outputs[HOSTILE][-1]
    assert unit.getReal([6]) == pytest.approx([expected], abs=1e-8)
    for arguments, cause in [((time, 0.01), b"past the stop time"), ((3e9, 0.0101), b"no whole")]:
        with pytest.raises(FMICallException):
            unit.doStep(*arguments)
        assert cause in said[-1]
    unit.doStep(3e9, 0.01)
    assert b"does not begin where the last one ended" in said[-1]


GLOBALLY = """
import ctypes, os
for library in {libraries}:
    ctypes.CDLL(library, ctypes.RTLD_GLOBAL)
import fmpy
for folder in ("one", "two"):
    print(fmpy.simulate_fmu(os.path.abspath(folder), stop_time=2)["mean"][-1])
"""


@pytest.mark.slow
def test_two_units_that_are_loaded_globally(python, tmp_path):
    rod = Rod()
    rod.t.assign(0.4)
    steady = ROCReducer(rod.solver, {"k": Parameter(rod.k, 5, 7)}, outputs={"mean": rod.u * dx})
    models = {"one": ramp("unread"), "two": steady.train(8, max_size=2, progress=False)}
    for name, each in models.items():
        each.export_fmu(tmp_path / f"{name}.fmu")
        fmpy.extract(str(tmp_path / f"{name}.fmu"), str(tmp_path / name))
    libraries = sorted(map(str, tmp_path.glob("*/binaries/*/*")))
    found = python("-c", GLOBALLY.format(libraries=libraries)).split()
    expected = (
        models["one"].solve([1.25, 0.6]).outputs["mean"][2],
        models["two"].solve([6]).outputs["mean"],
    )
    assert list(map(float, found)) == pytest.approx(expected, abs=1e-9)
