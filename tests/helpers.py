"""Measures of error that use Firedrake and NumPy alone."""

import numpy as np


def values(function):
    """Return each field's values, gathered from all ranks."""
    comm = function.function_space()[0].mesh().comm
    parts = [part.dat.data_ro.ravel() for part in function.subfunctions]
    return [np.concatenate(comm.allgather(part)) for part in parts]


def relative_errors(approximations, truths):
    """Return the (count, fields) largest nodal errors over the set's largest nodal values."""
    truths = [values(truth) for truth in truths]
    scales = np.max([[np.abs(field).max() for field in truth] for truth in truths], axis=0)
    errors = [
        [np.abs(a - b).max() for a, b in zip(values(approximation), truth)]
        for approximation, truth in zip(approximations, truths)
    ]
    return np.array(errors) / scales


def model_errors(reducer, points, truths):
    batch = reducer.model.solve(points)
    return relative_errors([reducer.reconstruct(solution) for solution in batch], truths)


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
