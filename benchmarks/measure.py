"""usage: measure.py MODULE.FUNCTION [JSON ...]

run.py starts each measurement in a process of its own, and reads the last line printed.
"""

import json
import sys
import warnings
from importlib import import_module
from pathlib import Path

target, *arguments = sys.argv[1:]
del sys.argv[1:]  # or PETSc would read them too
sys.path.append(str(Path(__file__).parents[1] / "tests"))

import firedrake  # noqa: F401
import irksome  # noqa: F401  It must come before UFL's algorithms first run.
from mpi4py import MPI

warnings.simplefilter("ignore")
module, name = target.split(".")
result = getattr(import_module(module), name)(*map(json.loads, arguments))
if MPI.COMM_WORLD.rank == 0:
    print(json.dumps(result, default=lambda array: array.tolist()))
