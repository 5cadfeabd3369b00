"""The seams that import-linter cannot see, and the ends of a run."""

import re
from pathlib import Path

import pytest
from scripts import diffusion

import firedrake_roc
from firedrake_roc.backend import solvers, version

PACKAGE = Path(firedrake_roc.__file__).parent


def test_only_the_backend_touches_data_and_maps():
    for path in PACKAGE.rglob("*.py"):
        if path.parent.name != "backend":
            assert not re.findall(r"\.dat\b|_node_map|\._ctx\b", path.read_text()), path


def test_an_untested_firedrake_is_named(monkeypatch):
    assert f"firedrake>={version.TESTED}.0" in (PACKAGE.parent / "setup.cfg").read_text()
    solver = diffusion(2).reducer()._given._source.primitives.operations[0].solver
    del solver._ctx
    with pytest.raises(AttributeError), version.explained():
        solvers.problem_of(solver)
    monkeypatch.setattr(version, "TESTED", "1999.4")
    with pytest.raises(ImportError, match="untested with Firedrake 20.*_ctx"), version.explained():
        solvers.problem_of(solver)


LOPSIDED = """
import gc
from firedrake import COMM_WORLD
from scripts import diffusion
gc.disable()
diffusion(8).reducer().train(8, max_size=2)
if COMM_WORLD.rank == 0:
    gc.collect()
"""


@pytest.mark.slow
def test_ranks_that_collect_garbage_apart_still_end(python):
    assert "Stopped at N=2" in python("-c", LOPSIDED, ranks=2)
