"""What it costs to record and compile a function, as its loop grows."""

from functools import partial

from firedrake import *
from functions import Rod
from timing import forget_peak, peak_bytes, seconds


def irregular(rod, passes):
    """Swapped fields, a Python time, a mean, a solve in every fifth pass, and a list of copies."""
    mass, load = rod.trial * rod.v * dx, cos(rod.k * rod.u) * rod.v * dx
    source = LinearVariationalSolver(LinearVariationalProblem(mass, load, rod.f))
    solvers = [rod.solver_for(rod.u, rod.old), rod.solver_for(rod.old, rod.u)]

    def simulate():
        rod.start()
        new, old, history = rod.u, rod.old, []
        yield
        for n in range(passes):
            rod.t.assign(0.1 * n)
            solvers[n % 2].solve()
            new.assign(new - assemble(new * dx) / 2)
            if n % 5 == 0:
                source.solve()
            history.append(new.copy(deepcopy=True))
            new, old = old, new
            yield

    return simulate


def cost(passes):
    """Return the seconds of a plain run and of recording and compiling, the bytes, the kernels."""
    rod, trainers = Rod(8), []

    def compiled(count):
        outputs = {"mean": rod.old * dx}
        trainers.append(rod.reducer(irregular(rod, count), outputs=outputs)._new_trainer())

    compiled(10)  # so that Firedrake's own kernels are at hand
    plain = seconds(lambda: list(irregular(rod, passes)()))
    forget_peak()
    before, time = peak_bytes(), seconds(partial(compiled, passes))
    kernels = trainers[-1].work.compiled.kernels.sources.chains
    return plain, time, peak_bytes() - before, len(kernels)
