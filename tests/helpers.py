"""Measures of error that use Firedrake and NumPy alone."""

import warnings

import numpy as np
from firedrake import Function, FunctionSpace, VertexOnlyMesh, assemble
from ufl.domain import extract_unique_domain

from firedrake_roc import PointValue


def values(function):
    """Return each field's values, gathered from all ranks."""
    comm = function.function_space()[0].mesh().comm
    parts = [part.dat.data_ro.ravel() for part in function.subfunctions]
    return [np.concatenate(comm.allgather(part)) for part in parts]


def meter(outputs):
    """Return a function that gives the outputs' present values. The mesh must be at rest now."""

    def reader(output):
        if not isinstance(output, PointValue):
            return lambda: assemble(output)
        point = VertexOnlyMesh(extract_unique_domain(output.expression), [output.point])
        probe = Function(FunctionSpace(point, "DG", 0))
        return lambda: values(probe.interpolate(output.expression))[0][0]

    readers = [reader(output) for output in outputs.values()]
    return lambda: [read() for read in readers]


def relative_errors(approximations, truths, least_scales=0):
    """Return the (count, fields) largest nodal errors over the set's largest nodal values."""
    truths = [values(truth) for truth in truths]
    scales = np.max([[np.abs(field).max() for field in truth] for truth in truths], axis=0)
    errors = [
        [np.abs(a - b).max() for a, b in zip(values(approximation), truth)]
        for approximation, truth in zip(approximations, truths)
    ]
    return np.array(errors) / np.maximum(scales, least_scales)


def range_scales(reducer):
    """Return each steady field's largest nodal value in the snapshots, which span the range."""
    return reducer._work.state.magnitudes


def model_errors(reducer, points, truths, over_the_range=True):
    """Return the errors on the manual's scale, or else on the paper's: that of the test set."""
    ours = [reducer.reconstruct(solution) for solution in reducer.model.solve(points)]
    return relative_errors(ours, truths, range_scales(reducer) * over_the_range)


def random_points(parameters, count, seed=7):
    rng, columns = np.random.default_rng(seed), []
    for parameter in parameters.values():
        size = int(np.prod(parameter.coefficient.ufl_shape))
        ends = np.array([parameter.low, parameter.high], dtype=float)
        draws = rng.uniform(*(np.log(ends) if parameter.log else ends), (count, size))
        columns.append(np.exp(draws) if parameter.log else draws)
    return np.hstack(columns)


def choices(reducer):
    """Return the chosen parameters, one a row."""
    return np.array([np.hstack(list(step.parameter.values())) for step in reducer.history])


def points(reducer):
    return np.concatenate([step.points for step in reducer.history])


class Truths:
    """A script's own solutions at some points, to measure many models against."""

    def __init__(self, script, points, outputs=None):
        self.points, read, found = points, meter(outputs or {}), []
        solutions = script.truths(points, *[lambda: found.append(read())] * bool(outputs))
        self.outputs = dict(zip(outputs or {}, np.transpose(found)))
        self._fields = [np.array(f) for f in zip(*map(values, solutions))]
        self._scales = np.array([np.abs(field).max() for field in self._fields])

    def _solve(self, model):
        with warnings.catch_warnings():
            warnings.filterwarnings("ignore", ".*did not converge")  # these count as infinite
            return model.solve(self.points)

    def estimates(self, model):
        return self._solve(model).error_estimate

    def errors(self, reducer, model=None):
        """Return the (count, fields) largest nodal errors over the range's largest nodal values."""
        errors = np.full((len(self.points), len(self._fields)), np.inf)
        for k, solution in enumerate(self._solve(model or reducer.model)):
            if solution.converged:
                ours = values(reducer.reconstruct(solution))
                errors[k] = [np.abs(a - b[k]).max() for a, b in zip(ours, self._fields)]
        return errors / np.maximum(self._scales, range_scales(reducer))

    def projection_errors(self, reducer):
        """Return each field's largest error in the projections on the model's own snapshots."""
        work, sizes = reducer._work, [field.shape[1] for field in self._fields]
        gathered = [np.hstack(work.comm.allgather(work.basis[:, s])) for s in work.dofs.slices]
        units = np.repeat(self._scales * np.sqrt(sizes), sizes)
        modes = np.linalg.qr((np.hstack(gathered) / units).T)[0]
        targets = np.hstack(self._fields) / units
        gaps = np.split(
            (targets - targets @ modes @ modes.T) * units, np.cumsum(sizes)[:-1], axis=1
        )
        scales = np.maximum(self._scales, range_scales(reducer))
        return np.array([np.abs(gap).max() for gap in gaps]) / scales


class Runs:
    """The fields of a loop at each step, at some points, as Firedrake runs it alone."""

    def __init__(self, loop, points, outputs=None):
        self.points, self._functions = np.asarray(points), [loop.solution, *loop.others]
        read, found = meter(outputs or {}), []

        def steps(mu):
            for _ in loop.run(mu):
                found.append(read())
                yield self._functions

        self.fields = [self._by_field(steps(mu)) for mu in points]
        by_run = np.reshape(found, (len(points), loop.steps + 1, len(outputs or {})))
        self.outputs = dict(zip(outputs or {}, np.moveaxis(by_run, 2, 0)))
        self._scales = np.max([[np.abs(f).max() for f in run] for run in self.fields], axis=0)

    @staticmethod
    def _by_field(steps):
        rows = ([field for f in functions for field in values(f)] for functions in steps)
        return [np.array(field) for field in zip(*rows)]

    def errors(self, reducer, model=None):
        """Return each run's largest nodal error, in the worst field and at the worst step."""
        errors = []
        for solution, run in zip((model or reducer.model).solve(self.points), self.fields):
            ours = self._reconstructed(reducer, solution)
            errors.append([np.abs(a - b).max() for a, b in zip(ours, run)])
        return (errors / self._scales).max(axis=1)

    def widen_scales(self, reducer):
        """Measure on the manual's scale from now on, which the training runs show too."""
        for solution in reducer.model.solve(choices(reducer)):
            peaks = [np.abs(field).max() for field in self._reconstructed(reducer, solution)]
            self._scales = np.maximum(self._scales, peaks)

    def _reconstructed(self, reducer, solution):
        return self._by_field(
            [reducer.reconstruct(solution, step, f) for f in self._functions]
            for step in range(len(self.fields[0][0]))
        )


def check_adjoint(model, mu, tol, **run):
    """Compare the adjoint of each output, under random weights, with the forward gradients."""
    solution, rng = model.solve(mu, **run), np.random.default_rng(0)
    for name, gradient in model.solve(mu, gradients=True, **run).gradients.items():
        weights = rng.normal(size=gradient.shape[:-1])
        expected = np.tensordot(weights, gradient, weights.ndim)
        gap = model.adjoint(solution, {name: weights}).parameters - expected
        scale = np.abs(gradient * mu).max() * np.linalg.norm(weights)
        assert np.abs(gap * mu).max() <= tol * scale, (name, gap, expected)


def check_gradients(model, mu, tol, step=1e-4):
    """Compare the outputs' gradients with central differences of the model, and its adjoint."""
    gradients = model.solve(mu, gradients=True).gradients
    assert gradients
    check_adjoint(model, mu, tol)
    for k, h in enumerate(step * np.diag(np.abs(mu))):
        below, above = model.solve(mu - h).outputs, model.solve(mu + h).outputs
        for name, gradient in gradients.items():
            gap = np.abs(gradient[..., k] - (above[name] - below[name]) / (2 * h[k])).max()
            assert gap * abs(mu[k]) <= tol * np.abs(gradient * mu).max(), (name, k)


def output_errors(truths, model):
    """Return each output's errors and their estimates, at the points of a `Truths` or `Runs`."""
    batch, count = model.solve(truths.points), len(truths.points)
    gaps = {name: np.abs(batch.outputs[name] - true) for name, true in truths.outputs.items()}
    estimates = batch.output_error_estimates
    return {
        name: (gap.reshape(count, -1).max(axis=1), estimates[name]) for name, gap in gaps.items()
    }
