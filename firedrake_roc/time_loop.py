"""A script's time loop."""

from collections.abc import Mapping, Sequence
from typing import Any

from pyadjoint import stop_annotating

from firedrake_roc.backend.numbers import positive_integer
from firedrake_roc.backend.version import explained
from firedrake_roc.program.body import read_loop


class TimeLoop:
    """The lines of a time loop, which take the place of a problem in `ROCReducer`.

    Every run starts from the values that the Functions and Constants hold when this is made.
    Step k is the state after k passes, so step 0 is the start.

    Parameters
    ----------
    body
        One entry for each line of the loop: a variational solver or problem, a ``Projector``, an
        Irksome ``TimeStepper``, ``(linear_solver, x, b)``, ``(bc, function)``, or a pair of a
        target and its new value. A Function's is a linear combination of Functions, or
        ``interpolate(expression, V)``. A Cofunction's is a 1-form. A Constant's is an expression
        of Constants, or an array with a value for each pass.
    steps
        The number of passes.
    initial
        Expressions to interpolate at the start, in order, by Function or ``sub(i)``. They may
        hold parameters.

    Examples
    --------
    >>> from firedrake import *
    >>> V = FunctionSpace(UnitIntervalMesh(20), "CG", 1)
    >>> u, u_old, v, k = Function(V), Function(V), TestFunction(V), Constant(1.0)
    >>> F = ((u - u_old) / 0.01 * v + k * inner(grad(u), grad(v))) * dx
    >>> solver = NonlinearVariationalSolver(NonlinearVariationalProblem(F, u))
    >>> (x,) = SpatialCoordinate(V.mesh())
    >>> TimeLoop([solver, (u_old, u)], steps=50, initial={u_old: cos(pi * x)}).steps
    50
    """

    @explained()
    def __init__(
        self, body: Sequence[Any], *, steps: int, initial: Mapping[Any, Any] | None = None
    ) -> None:
        with stop_annotating():
            self._loop = read_loop(body, positive_integer(steps, "steps"), initial)

    @property
    def steps(self) -> int:
        """The number of passes."""
        return self._loop.steps
