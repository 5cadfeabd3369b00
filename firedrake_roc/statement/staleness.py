"""Notice when data that a model was trained on has changed."""

from typing import Any

import firedrake as fd
import numpy as np

from firedrake_roc.backend.arrays import owned
from firedrake_roc.backend.conditions import bc_identity, bc_value
from firedrake_roc.statement.problem import ParametrizedProblem

# Unequal, so that swapped values show; few enough to stay in the fastest cache.
_WEIGHTS = np.random.default_rng(0).uniform(1, 2, 256)


def _digest(item: Any) -> bytes:
    """Sum the values in runs, with weights. Version counters would miss writes through views."""
    parts = []
    for part in item.subfunctions:
        values = owned(part).reshape(-1)
        whole = len(values) - len(values) % len(_WEIGHTS)
        parts += [values[:whole].reshape(-1, len(_WEIGHTS)) @ _WEIGHTS, values[whole:]]
    return np.concatenate(parts).tobytes()


def label(item: Any) -> str:
    """Name a Constant, Function or Cofunction as the user knows it."""
    name = item.name if isinstance(item, fd.Constant) else item.name()
    return f"the {type(item).__name__} {name!r}"


class Watch:
    """The values of all that is not a parameter, as they were when training began."""

    def __init__(self, problem: ParametrizedProblem) -> None:
        self._problem = problem
        fixed = [item for item in problem.data if not problem.is_parameter(item)]
        named = [(label(item), item) for item in fixed]
        named.append(("the mesh's coordinates", problem.mesh.coordinates))
        self._data = [(name, item, _digest(item)) for name, item in named]
        self._bcs = [(bc, bc_identity(bc), bc_value(bc)) for bc in problem.bcs]

    def changed(self) -> list[str]:
        """Return, on every rank, the names of what has changed on any."""
        names = [name for name, item, digest in self._data if _digest(item) != digest]
        names += [
            f"the value of the DirichletBC on {bc.sub_domain}"
            for bc, identity, value in self._bcs
            if bc_identity(bc) is not identity and not bc_value(bc) == value
        ]
        return next(filter(None, self._problem.comm.allgather(names)), [])

    def check(self) -> None:
        """Raise if the model no longer describes the user's problem."""
        if names := self.changed():
            raise RuntimeError(
                f"The reduced model is stale: {' and '.join(names)} changed after training. "
                "Restore the old value, or make a new ROCReducer, with whatever varies declared "
                "as a Parameter."
            )
