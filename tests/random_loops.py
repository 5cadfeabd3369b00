"""Random time loops, which plain Firedrake can run too.

The form takes its units from Constants, so that all seeds share a few kernels.
"""

import numpy as np
from firedrake import *

from firedrake_roc import Parameter, ROCReducer, TimeLoop

STEPS = 8
SPACES = {
    "scalar": lambda mesh: FunctionSpace(mesh, "CG", 1),
    "vector": lambda mesh: VectorFunctionSpace(mesh, "CG", 1, dim=2),
    "mixed": lambda mesh: FunctionSpace(mesh, "CG", 1) * FunctionSpace(mesh, "CG", 1),
}


class RandomLoop:
    """A solver, three Functions that random sums feed, clocks, and a random start."""

    def __init__(self, seed):
        self._rng = np.random.default_rng(seed)
        self.kind = list(SPACES)[seed % len(SPACES)]
        V = SPACES[self.kind](UnitIntervalMesh(3))
        (self._x,) = SpatialCoordinate(V.mesh())
        self.functions = [Function(V, name=name) for name in ("u", "old", "side", "fed")]
        self._fixed = Function(V, name="fixed")
        spread = self._pick(0, 3, 19)
        everything = [*self.functions, self._fixed]
        self._units = {f: 10 ** self._rng.uniform(-spread, spread) for f in everything}
        # Several of these are zero when the loop is made.
        self.k, self.a, self.g = Constant(1.0), Constant(0.0), Constant((0.0, 0.0))
        self.t, self.count, self.drive = Constant(0.0), Constant(0.0), Constant(0.0)
        self.parameters = {"k": Parameter(self.k, 0.5, 2), "a": Parameter(self.a, 0.2, 1)}
        self.must_be_refused = False
        self._skipped, self._swaps = {}, False  # by an entry's id, the passes that lack it
        for f in everything:
            if f is self._fixed or self._pick(True, False):
                f.interpolate(self._profile(f))
        self.body, self.initial = self._body(), self._start()
        self._changing = [*self.functions, self.t, self.count, self.drive]
        self._held = [[p.dat.data_ro.copy() for p in f.subfunctions] for f in self._changing]

    def _pick(self, *choices):
        return choices[self._rng.integers(len(choices))]

    def _profile(self, f, factor=1):
        """Return a smooth expression of the Function's shape and size."""
        numbers = Constant(self._rng.uniform(0.5, 2, (2, 2)) * [self._units.get(f, 1), 1])
        entries = [factor * numbers[i, 0] * cos(numbers[i, 1] * self._x) for i in range(2)]
        return as_vector(entries) if f.ufl_shape else entries[0]

    def _solver(self):
        u, old, _, fed = self.functions
        v, units = TestFunction(u.function_space()), self._units
        views = self.kind != "scalar" and self._pick(True, False)
        before = as_vector([old.sub(0), old.sub(1)]) if views else old
        w, w0, f = (e / Constant(units[each]) for e, each in [(u, u), (before, old), (fed, fed)])
        source = (self.drive + self.a * sin(3 * self.t)) * self._profile(v)
        F = inner((w - w0) / 0.1 + inner(w, w) * w / 10 - f - source, v)
        F = Constant(10 ** self._rng.uniform(-19, 19)) * (F + self.k * inner(grad(w), grad(v)) / 9)
        problem = NonlinearVariationalProblem(F * dx(degree=4), u)
        return NonlinearVariationalSolver(problem, solver_parameters={"snes_rtol": 1e-12})

    def _weight(self):
        number = self._rng.uniform(0.2, 0.6)
        symbols = [self.a, self.k / 2, 1 / self.count, 1 + self.t, self.a**2, abs(self.drive)]
        return self._pick(number, Constant(number), number * self._pick(*symbols))

    def _sum(self, target, main):
        """Return entries that give the target a multiple of `main`, and some more."""
        units = self._units
        others = [self._pick(*self.functions, self._fixed) for _ in range(self._pick(0, 1, 2))]
        terms = [(units[target] / units[main], main)]
        terms += [(self._weight() * (units[target] / units[f] / 4), f) for f in others]
        if self.kind == "mixed" and self._pick(True, False):
            offset = self._pick(0, self._weight() * units[target])
            return [
                (target.sub(i), sum((w * f.sub(self._pick(0, 1)) for w, f in terms), offset))
                for i in range(2)
            ]
        value = sum(w * f for w, f in terms)
        if self.kind != "mixed" and self._pick(True, False):
            vectors = [self.g, Constant((1.0, -2.0)), Constant((0.5, 0.5))]
            offset = self._pick(*vectors) if target.ufl_shape else 1
            if offset is self.g:
                self.parameters["g"] = Parameter(self.g, -1, 1)
            value = value + self._weight() * units[target] * offset
        return [(target, value)]

    def _body(self):
        u, old, side, fed = self.functions
        table = self._rng.uniform(0.5, 1.5, STEPS)
        drives = [
            table,
            table.tolist(),
            Constant(0.7) * table,
            self.k * cos(self.t),
            self.a * table,
        ]
        drive = drives[(choice := self._rng.choice(5, p=[0.3, 0.2, 0.2, 0.25, 0.05]))]
        self.must_be_refused = choice == 4
        blocks = [
            [self._solver()],
            [(self.t, self.t + self._pick(0.1, Constant(0.1), self.k / 10))],
            [(self.drive, drive)],
            self._sum(old, u),
            self._sum(side, self._pick(u, old)),
            self._sum(fed, self._pick(u, side)),
        ]
        order = self._rng.permutation(len(blocks))
        return [(self.count, self.count + 1), *(entry for k in order for entry in blocks[k])]

    def _start(self):
        initial, units = {}, self._units
        for _ in range(self._pick(0, 1, 2, 3)):
            f, other = self._pick(*self.functions), self._pick(*self.functions)
            choices = [
                (f, self._profile(f, self.a)),
                (f, self._profile(f, exp(self.a * self._x))),
                (f, units[f] / units[other] * other),
            ]
            if units[f] == units[other] == 1:
                choices += [(f, other), (f, self.a), (f, 0.5), (f, Constant(0.0))]
            if f.ufl_shape:
                part = f.sub(self._pick(0, 1))
                choices += [(part, units[f] * self.a * self._x), (f, [units[f] * self.k, 0])]
            target, value = self._pick(*choices)
            initial.setdefault(target, value)
        return initial

    def _calendar(self):
        """Return the passes in which a line runs: every second or third, or some at random."""
        period = self._pick(2, 3, None)
        if period is None:
            return set(np.flatnonzero(self._rng.random(STEPS) < 0.4).tolist())
        return set(range(self._rng.integers(period), STEPS, period))

    def _python_time(self, f):
        """Return a line that has a new number in its expression in each pass."""
        profile, times = (
            self._profile(f),
            self._pick([0.0, 0.5, 1.0, 2.0], [0.25, 0.5, 0.75, 1.5, 3.0]),
        )
        return lambda step: f.interpolate(f / 2 + cos(times[step % len(times)] * self._x) * profile)

    def _assembled_number(self, f):
        """Return a line in which a mean or a norm of one Function changes another."""
        source, measure = self._pick(*self.functions), dx(degree=4)
        w = source / Constant(self._units[source])
        first = w[0] if w.ufl_shape else w
        number = self._pick(
            lambda: assemble(first * measure),
            lambda: sqrt(assemble(inner(w, w) * measure) + 1),
            lambda: np.tanh(assemble(sin(first) * measure) - assemble(first * ds)),
        )
        use = self._pick(
            lambda: f.assign(f / (1 + number() ** 2)),
            lambda: f.assign(
                f - self._fixed * (number() / 4 * self._units[f] / self._units[self._fixed])
            ),
            lambda: self.drive.assign(number() / 2),
        )
        return lambda _: use()

    def make_irregular(self):
        """Let Python vary the passes, as only a function can. The body then holds callables too."""
        for k in range(1, len(self.body)):
            if self._rng.random() < 0.25:
                self._skipped[id(self.body[k])] = self._calendar()
        makers = [self._assembled_number, self._pick(self._assembled_number, self._python_time)]
        for make in makers:
            line = make(self._pick(*self.functions[1:]))
            self._skipped[id(line)] = self._pick(set(), self._calendar())
            self.body.insert(self._rng.integers(1, len(self.body) + 1), line)
        self._swaps = self._pick(True, False)

    def _smooth(self, new, old):
        """Solve for one Function from another. The caller lets them change places."""
        v, ratio = TestFunction(new.function_space()), self._units[new] / self._units[old]
        w = TrialFunction(new.function_space())
        a = (inner(w, v) + self.k / 9 * inner(grad(w), grad(v))) * dx
        solve(a == Constant(ratio) * inner(old, v) * dx, new)

    def reducer(self, as_function=False):
        loop = (
            self.simulate if as_function else TimeLoop(self.body, steps=STEPS, initial=self.initial)
        )
        return ROCReducer(loop, self.parameters)

    def run(self, mu):
        """Run the same lines by Firedrake alone, and yield the number of each step."""
        for name, parameter in self.parameters.items():
            parameter.coefficient.assign(mu[name])
        for f, values in zip(self._changing, self._held):
            for part, held in zip(f.subfunctions, values):
                part.dat.data[...] = held
        return self.simulate()

    def simulate(self):
        for target, value in self.initial.items():
            value = as_tensor(value) if isinstance(value, list) else as_ufl(value)
            if value.ufl_shape != target.ufl_shape:
                target.assign(value)
            else:
                target.assign(Function(target.function_space()).interpolate(value))
        yield 0
        new, old = self.functions[2:]
        for step in range(STEPS):
            for entry in self.body:
                if step in self._skipped.get(id(entry), ()):
                    continue
                if callable(entry):
                    entry(step)
                elif not isinstance(entry, tuple):
                    entry.solve()
                else:
                    target, value = entry
                    target.assign(value[step] if isinstance(value, (list, np.ndarray)) else value)
            if self._swaps:
                self._smooth(new, old)
                new, old = old, new
            yield step + 1
