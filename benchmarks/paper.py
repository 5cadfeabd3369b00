"""The speed and the memory of training and solving, on the paper's problems."""

import tracemalloc
from time import perf_counter

import numpy as np
from firedrake import *
from timing import forget_peak, one_by_one, peak_bytes, seconds, side_by_side

from firedrake_roc import problems
from firedrake_roc.baselines import Comparison


def train(example, points=None, **options):
    example.reset(example.training_set[0])
    reducer = example.reducer()
    points = example.training_set if points is None else points
    reducer.train(points, **{"max_size": example.size, "progress": False} | options)
    return reducer


def sample(points, count):
    return points[np.sort(np.random.default_rng(0).permutation(len(points))[:count])]


def cold_solves(example, points):
    solver, times = example.solver(), []
    for mu in [points[0], *points]:
        example.reset(mu)
        times.append(seconds(solver.solve))
    return times[1:]


def warm_sweep(example, count):
    """Time solves that each start from the last, to the residual that a cold start reaches."""
    solver, problem, times = example.solver(), example.problem, []
    middle = (len(example.timing_set) - count) // 2
    example.reset(example.timing_set[middle])
    for mu in example.timing_set[middle:][: count + 1]:
        last = problem.u.copy(deepcopy=True)
        example.reset(mu)
        for bc in problem.bcs:
            bc.apply(problem.u)
        with assemble(problem.F, bcs=problem.bcs).dat.vec_ro as residual:
            target = example.solver_parameters["snes_rtol"] * residual.norm()
        solver.snes.setTolerances(atol=target)
        solver.snes.ksp.atol = target / 2
        problem.u.assign(last)
        times.append(seconds(solver.solve))
    return np.mean(times[1:])


def peers(K):
    from peers import PodDeim, numpy_gauss_newton

    example = problems.poisson_boltzmann(K)
    reducer, points = train(example), example.test_set
    model, basis, comparison = reducer.model, reducer._work.basis, Comparison(reducer, points)
    snapshots = np.array([s.state[0] for s in comparison._solve(example.training_set)])
    coordinates = example.problem.u.function_space().mesh().coordinates.dat.data_ro
    pymor = PodDeim(coordinates, K, snapshots, model.size)
    plain = numpy_gauss_newton(model)
    # The peers get our starting guesses, and are not charged for them.
    guesses = [model._engine.inspect(mu, np.zeros(model.size)).guess for mu in points]
    theirs = [pymor.guess(c @ basis) for c in guesses]
    truths = np.array([truth.state[0] for truth in comparison._truths])
    fields = {
        "single": [model.solve(mu).coefficients @ basis for mu in points],
        "batch": model.solve(points).coefficients @ basis,
        "threads": model.solve(points, threads=2).coefficients @ basis,
        "numpy": [plain(mu, c) @ basis for mu, c in zip(points, guesses)],
        "pymor": [pymor.field(mu, pymor.solve(mu, c)) for mu, c in zip(points, theirs)],
    }
    errors = {key: np.abs(truths - u).max() / np.abs(truths).max() for key, u in fields.items()}
    many, mappings = np.tile(points, (40, 1)), [dict(zip(example.parameters, mu)) for mu in points]
    times = side_by_side(
        {
            "single": one_by_one(model.solve, mappings),
            "batch": lambda: model.solve(many),
            "threads": lambda: model.solve(many, threads=2),
            "numpy": one_by_one(plain, points, guesses),
            "pymor": one_by_one(pymor.solve, points, theirs),
        }
    )
    counts = {key: len(many if key in ("batch", "threads") else points) for key in times}
    return {key: (times[key] / counts[key], errors[key]) for key in times}


def meshes(problem, grids, truth_samples, error_samples):
    results, models = {}, {}
    for K in grids:
        example = getattr(problems, problem)(K)
        train(example, max_size=1)  # compiles the kernels
        # Half before training and half after, so that a drift in the machine's speed cancels.
        timed = sample(example.timing_set, truth_samples)
        cold = cold_solves(example, timed[::2])
        start, reducer = perf_counter(), train(example)
        offline, points = perf_counter() - start, example.test_set
        cold += cold_solves(example, timed[1::2])
        models[K], basis = reducer.model, reducer._work.basis
        c, out, few = np.ones(len(basis)), np.empty(basis.shape[1]), sample(points, 8)
        fill = side_by_side(
            {
                "fill": one_by_one(reducer.solve, few),
                "product": one_by_one(lambda _, c=c, W=basis, u=out: np.dot(c, W, out=u), few),
            },
            rounds=5,
        )
        results[K] = {key: value / len(few) for key, value in fill.items()} | {
            "offline": offline,
            "truth": np.mean(cold),
            "spread": np.std(cold) / np.mean(cold) / len(cold) ** 0.5,
            "warm": warm_sweep(example, truth_samples // 2) if K == 400 else None,
            "error": reducer.validate(sample(points, error_samples[K > 100]))[-1],
        }
    rows = [tuple(mu) for mu in points]
    times = side_by_side({K: one_by_one(model.solve, rows) for K, model in models.items()}, 30)
    return {K: results[K] | {"online": times[K] / len(rows)} for K in grids}


def first_run(problem, K):
    """Time a script's first training, with whatever compilation the caches leave to do."""
    example = getattr(problems, problem)(K)
    return seconds(lambda: train(example))


def cost(problem, K, what):
    """Return the time and the peak memory of truth solves or of training, on any ranks."""
    example = getattr(problems, problem)(K)
    example.problem.u.function_space()[0].mesh().exterior_facets  # noqa: B018
    forget_peak()
    if what == "truth":
        time = np.mean(cold_solves(example, sample(example.timing_set, 3)))
    else:
        time = seconds(lambda: train(example))
    vector = 8 * example.problem.u.function_space().dim()
    return {"time": time, "memory": peak_bytes(), "vector": vector, "size": example.size}


def growth(K):
    small, large = (problems.poisson_boltzmann(k) for k in (K, round(K * 10**0.5)))
    for example in (small, large):
        train(example, max_size=1)
    model = train(small).model
    points = np.random.default_rng(0).uniform([0.08, 0], [0.4, 5], (10**6, 2))
    tracemalloc.start()
    batch = model.solve(points)
    memory = tracemalloc.get_traced_memory()[1]
    tracemalloc.stop()
    results = batch.coefficients.nbytes + batch.error_estimate.nbytes + batch.parameters.nbytes
    return {
        "base": seconds(lambda: train(small, 500)),
        "training": seconds(lambda: train(small, 5000)),
        "unknowns": seconds(lambda: train(large, 500)),
        "batch": memory / results,
    }
