"""Notice when data that a model was trained on has changed."""

from typing import Any

import numpy as np

from firedrake_roc.backend.arrays import digest, storage_of
from firedrake_roc.backend.conditions import bc_state, bc_value
from firedrake_roc.backend.solvers import problem_of
from firedrake_roc.script.script import Script
from firedrake_roc.statement.expressions import among, label


class Watch:
    """The values of all that is not a parameter, as they were when training began."""

    def __init__(self, script: Script) -> None:
        self._script = script
        named = [(label(item), item) for item in script.data if not script.is_parameter(item)]
        if loop := script.loop:
            parts = list(script.layout.parts)
            known = {*loop.start, *map(storage_of, script.own)}
            named += [(label(part), part) for part in parts if storage_of(part) not in known]
            self._check_unchanged_since(loop.read)
        if not script.shape:
            named.append(("the mesh's coordinates", script.mesh.coordinates))
        self._data = [(name, item, digest(item)) for name, item in named]
        self._solved = [problem for problem in script.problems if problem.solver]
        self._conditions = [self._conditions_of(problem) for problem in self._solved]
        self._held = [(p, p.dofs.read(p.u)[p.held]) for p in self._solved if p.held is not None]

    def _check_unchanged_since(self, read: tuple) -> None:
        script = self._script
        own = [*script.parameters, script.mesh.coordinates]
        names = [label(f) for f, before in read if digest(f) != before and not among(f, own)]
        names += [array.name for array in script.arrays if array.was_edited()]
        if names := next(filter(None, script.comm.allgather(names)), []):
            what, remedy = "TimeLoop", "Add the entry that assigns it"
            if script.function:
                what, remedy = "ROCReducer", "Assign it in the function"
            raise ValueError(
                f"The loop reads {' and '.join(names)}, which changed after the {what} was made "
                f"but is never assigned in its body. {remedy}, or make the {what} anew."
            )

    def _conditions_of(self, problem: Any) -> list[tuple]:
        # A subclass may find its nodes by position, and a shape moves them.
        bcs, with_nodes = problem_of(problem.solver).bcs, not self._script.shape
        return [(bc.sub_domain, bc_state(bc, with_nodes), bc_value(bc)) for bc in bcs]

    def changed(self, with_solution: bool = False) -> list[str]:
        """Return, on every rank, the names of what has changed on any.

        `with_solution` includes the user's tables, and the values that a
        ``DirichletBC(V, u, ...)`` takes from u.
        """
        names = [name for name, item, before in self._data if digest(item) != before]
        for problem, before in zip(self._solved, self._conditions):
            now = self._conditions_of(problem)
            names += ["the list of boundary conditions"] * (len(now) != len(before))
            names += [
                f"the DirichletBC on {a[0]}"
                for a, b in zip(before, now)
                if a[1] != b[1] or not (a[2] is b[2] or bool(a[2] == b[2]))
            ]
        names += [a.name for a in self._script.arrays if with_solution and a.was_edited()]
        for problem, values in self._held if with_solution and not self._script.loop else ():
            gap = np.abs(problem.dofs.read(problem.u)[problem.held] - values).max(initial=0)
            # Iterative solvers move Dirichlet values a little.
            if not gap <= 1e-6 * np.abs(values).max(initial=0):
                names.append("the values that a DirichletBC takes from the solution")
        return next(filter(None, self._script.comm.allgather(names)), [])

    def check(self) -> None:
        """Raise if the model no longer describes the user's problem."""
        if names := self.changed(with_solution=True):
            raise RuntimeError(
                f"The reduced model is stale: {' and '.join(names)} changed after training. "
                "Restore the old value, or make a new ROCReducer, with whatever varies declared "
                "as a Parameter."
            )

    def check_start(self) -> None:
        """Raise if a steady solve starts from u, and u is not what training started from."""
        for problem in () if self._script.loop else self._solved:
            is_same = problem.previous is None or digest(problem.u) == digest(problem.previous)
            if self._script.comm.allreduce(not is_same):
                raise RuntimeError(
                    f"The reduced model is stale: the solver's result depends on the values that "
                    f"it finds in {label(problem.u)}, which changed after training. Restore them, "
                    "use model.solve and reconstruct, or pass a TimeLoop if you solve repeatedly."
                )

    def check_after_solve(self) -> None:
        """Raise if a truth solve has changed any of the data."""
        if names := self.changed():
            raise RuntimeError(
                f"The truth solve changed {' and '.join(names)}, probably in a callback, so the "
                "form alone does not define the problem. Write that dependence in UFL, or as an "
                "entry of the TimeLoop."
            )
