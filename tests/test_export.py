"""Exported models, run where Firedrake cannot be imported."""

import json
import pickle
import re
import subprocess
from functools import cache

import numpy as np
import pytest
import test_fmu
from firedrake import *
from scripts import diffusion

HOSTILE = ['"}; int main(){} /* \\', "*/ ${name} '''\n#error ü??/"]
MU = [[2.2, 1.3], [0.4, 0.1]]

ISOLATED = """
import json, sys
for name in ["firedrake", "petsc4py", "mpi4py", "ufl", *sys.argv[1:]]:
    sys.modules[name] = None
"""


@cache
def model():
    script = diffusion(8)
    script.parameters = dict(zip(HOSTILE, script.parameters.values()))
    outputs = dict(zip(HOSTILE, [script.u * dx, script.u**2 * dx]))
    return script.reducer(outputs=outputs).train(64, max_size=8, progress=False)


def numbers(solution):
    gradients = np.hstack([solution.gradients[name] for name in HOSTILE])
    return np.column_stack([*solution.outputs.values(), gradients, solution.error_estimate])


def test_python_module(python, tmp_path):
    model().export(tmp_path)
    code = f"""
import numpy as np, roc_model
batch = roc_model.solve({MU}, gradients=True)
single = roc_model.solve(dict(zip(roc_model.PARAMETERS, {MU[0]})))
assert single.outputs == {{name: values[0] for name, values in batch.outputs.items()}}
rows = [*batch.outputs.values(), *batch.gradients.values(), batch.error_estimate]
print(json.dumps([list(roc_model.PARAMETERS), roc_model.OUTPUTS, np.column_stack(rows).tolist()]))
"""
    *names, results = json.loads(python("-c", ISOLATED + code, "firedrake_roc", "scipy"))
    assert names == [HOSTILE, HOSTILE]
    assert results == pytest.approx(numbers(model().solve(MU, gradients=True)), rel=1e-9)


def test_python_module_builds_anew_when_it_must(python, tmp_path):
    model().truncate(2).export(tmp_path)
    code = "import roc_model; print(roc_model.solve([1, 1]).coefficients[0])"
    expected = float(python("-c", code, CFLAGS="-O0"))
    (library,) = tmp_path.glob("*.so")
    library.write_bytes(library.read_bytes()[:5000])
    assert float(python("-c", code, CFLAGS="-O0")) == expected
    assert float(python("-c", code, CFLAGS="-O1")) == pytest.approx(expected)
    assert len(list(tmp_path.glob("*.so"))) == 2


def test_c_program_with_two_models(tmp_path):
    model().export(tmp_path)
    model().truncate(3).export(tmp_path, name="small")
    (tmp_path / "main.c").write_text("""
#include <stdio.h>
#include "roc_model.h"
#include "small.h"

int main(void)
{
    double mu[] = {2.2, 1.3}, far[] = {9, 1}, y[ROC_MODEL_NUM_OUTPUTS], dy[2][2], estimate;
    if (small_solve(far, y, NULL, NULL, NULL) != SMALL_OUTSIDE) return 1;
    if (roc_model_solve(mu, y, dy[0], &estimate, NULL)) return 2;
    if (roc_model_solve_batch(-1, mu, y, 0) != ROC_MODEL_BAD_COUNT) return 3;
    printf("%a %a %a %a %a %a %a ", y[0], y[1], dy[0][0], dy[0][1], dy[1][0], dy[1][1], estimate);
    roc_model_output_error_estimates(mu, estimate, y);
    printf("%a\\n", y[1]);
    printf("%s", roc_model_output_names[1]);
    return 0;
}
""")
    build = ["cc", "-std=c99", "-O1", "main.c", "roc_model.c", "small.c", "-lm", "-o", "main"]
    subprocess.run(build, cwd=tmp_path, check=True)
    line, name = subprocess.check_output([tmp_path / "main"], encoding="utf8").split("\n", 1)
    batch = model().solve(MU, gradients=True)
    expected = [*numbers(batch)[0], batch.output_error_estimates[HOSTILE[1]][0]]
    assert list(map(float.fromhex, line.split())) == pytest.approx(expected, rel=1e-9)
    assert name == HOSTILE[1]


def test_pickle_needs_no_firedrake(python, tmp_path):
    (tmp_path / "model.pickle").write_bytes(pickle.dumps(model()))
    code = (
        "import pickle; print(pickle.load(open('model.pickle', 'rb')).solve([1, 1]).error_estimate)"
    )
    assert float(python("-c", ISOLATED + code)) == model().solve([1, 1]).error_estimate


@pytest.mark.parametrize("name", ["a-b", "../x", "import", "x\n", ""])
def test_bad_export_names(name, tmp_path):
    with pytest.raises(ValueError, match="Cannot export"):
        model().export(tmp_path, name=name)
    assert not list(tmp_path.iterdir())


@pytest.mark.slow
def test_a_name_that_the_solver_uses_too(tmp_path):
    """Each of the solver's identifiers that ends as a public one does gives such a name."""
    plant = test_fmu.model()
    plant.export(tmp_path, name="x")
    endings = set(re.findall(r"\b[xX](_\w+)", (tmp_path / "x.h").read_text()))
    words = set(re.findall(r"\b[A-Za-z]\w+", (tmp_path / "x.c").read_text()))
    names = {w.removesuffix(e).lower() for w in words for e in endings if w.endswith(e)}
    assert {"write", "follow", "input"} <= names
    for name in names - {"roc"}:
        plant.export(tmp_path, name=name)
        command = ["cc", "-Werror", "-fsyntax-only", tmp_path / f"{name}.c"]
        assert subprocess.run(command).returncode == 0, name
