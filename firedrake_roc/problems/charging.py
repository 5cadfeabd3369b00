"""The Poisson-Nernst-Planck system, whose steady state is the paper's first problem."""

from dataclasses import dataclass
from typing import Any

import firedrake as fd
import numpy as np

from firedrake_roc.finite_difference import vertex_measure
from firedrake_roc.parameters import Parameter
from firedrake_roc.problems.paper import fixed_charge, poisson_boltzmann
from firedrake_roc.reducer import ROCReducer
from firedrake_roc.time_loop import TimeLoop

# The layer forms in a hundredth of a unit of time, and the last ions arrive after a hundred.
_FIRST_STEP, _LAST_STEP = 2e-3, 40.0


@dataclass(frozen=True, eq=False)
class LoopExample:
    """A time-dependent problem.

    Attributes
    ----------
    loop, parameters, outputs
        The arguments of `ROCReducer`.
    solution
        The Function that holds the state after each step.
    times
        The time of each step, from step 0.
    size
        A number N of basis vectors that suits it.
    """

    loop: TimeLoop
    parameters: dict[str, Parameter]
    outputs: dict[str, Any]
    solution: fd.Function
    times: np.ndarray
    size: int

    def reducer(self, **options: Any) -> ROCReducer:
        """Return a new, untrained reducer. `options` are keywords of `ROCReducer`."""
        return ROCReducer(self.loop, self.parameters, **({"outputs": self.outputs} | options))


def poisson_nernst_planck(
    intervals: int, *, steps: int = 60, comm: Any = fd.COMM_WORLD
) -> LoopExample:
    """Return an electrolyte that charges a blocking electrode, from a reservoir on its left.

    The fields are the potential u and the logarithms of the two concentrations c, with
    D Δu = (c₋ - c₊) / 2 + g and ∂c±/∂t = ∇·(c± ∇(ln c± ± u)). The voltage V comes on within the
    first few steps of backward Euler, which grow geometrically. The output is the ions' charge.

    Parameters
    ----------
    intervals
        The number K of intervals a side.
    steps
        The number of time steps.
    comm
        The mesh's communicator.
    """
    steady = poisson_boltzmann(intervals, comm=comm)
    scalars = steady.problem.u.function_space()
    space, dx = scalars * scalars * scalars, vertex_measure(scalars.mesh())
    sqrt_D, V = (parameter.coefficient for parameter in steady.parameters.values())
    new, old = fd.Function(space, name="new"), fd.Function(space, name="old")
    (u, *logs), (_, *before), (v, *tests) = fd.split(new), fd.split(old), fd.TestFunctions(space)
    t, dt = fd.Constant(0.0, name="t"), fd.Constant(_FIRST_STEP, name="dt")

    charge = (fd.exp(logs[1]) - fd.exp(logs[0])) / 2
    F = (sqrt_D**2 * fd.inner(fd.grad(u), fd.grad(v)) + (charge + fixed_charge(scalars)) * v) * dx
    for sign, log, last, w in zip((1, -1), logs, before, tests):
        flux = fd.exp(log) * fd.grad(log + sign * u)
        F += ((fd.exp(log) - fd.exp(last)) / dt * w + fd.inner(flux, fd.grad(w))) * dx
    bcs = [fd.DirichletBC(space.sub(k), 0, 1) for k in range(3)]
    bcs.append(fd.DirichletBC(space.sub(0), V * (1 - fd.exp(-100 * t)), 2))
    solver = fd.NonlinearVariationalSolver(
        fd.NonlinearVariationalProblem(F, new, bcs),
        solver_parameters={"snes_atol": 1e-11},
        pre_apply_bcs=False,
    )
    lengths = np.geomspace(_FIRST_STEP, _LAST_STEP, steps)
    loop = TimeLoop([(dt, lengths), (t, t + dt), solver, (old, new)], steps=steps)
    times = np.cumsum([0, *lengths])
    return LoopExample(loop, steady.parameters, {"charge": charge * dx}, old, times, size=20)
