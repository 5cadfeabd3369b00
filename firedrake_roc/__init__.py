"""Reduced-order modelling for Firedrake by reduced over-collocation (L1-ROC and R2-ROC)."""

from importlib import import_module
from typing import TYPE_CHECKING, Any

from firedrake_roc.backend.version import explained
from firedrake_roc.exceptions import ReducedSolveError, ROCWarning
from firedrake_roc.online.model import ReducedModel
from firedrake_roc.online.solution import ReducedSolution
from firedrake_roc.outputs import PointValue
from firedrake_roc.parameters import Parameter, Range

if TYPE_CHECKING:
    from firedrake_roc.reducer import ROCReducer
    from firedrake_roc.time_loop import TimeLoop

__all__ = [
    "Parameter",
    "PointValue",
    "ROCReducer",
    "ROCWarning",
    "Range",
    "ReducedModel",
    "ReducedSolution",
    "ReducedSolveError",
    "TimeLoop",
]

# Imported on first use, so that a worker process can unpickle a model without starting MPI.
_NEED_FIREDRAKE = {"ROCReducer": "reducer", "TimeLoop": "time_loop"}


def __getattr__(name: str) -> Any:
    if name not in _NEED_FIREDRAKE:
        raise AttributeError(f"module {__name__!r} has no attribute {name!r}")
    with explained():
        return getattr(import_module(f"{__name__}.{_NEED_FIREDRAKE[name]}"), name)
