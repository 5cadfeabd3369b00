"""Errors and estimates at unseen parameters, against the scripts' own solvers and loops."""

import numpy as np
import scripts
from helpers import Runs, Truths, choices, random_points
from suite import loops, shapes, steady

from firedrake_roc import problems

UNSEEN, SEEDS = 40, range(3)


def steady_case(name):
    """Return a script, and the arguments of its training."""
    if name in scripts.PAPER:
        example = getattr(problems, name)(48)
        training = {"training_set": example.training_set, "max_size": example.size}
        return scripts.from_example(example), training
    if hasattr(shapes, name):
        script = getattr(shapes, name)()
        return script, {"max_size": script.size}
    make = getattr(steady, name, None) or getattr(scripts, name)
    return make(), {"max_size": steady.SIZES.get(make, 15)}


def judged(reducer, truths):
    model = reducer.model
    errors = truths.errors(reducer, model)
    ratios = [
        truths.estimates(small) / truths.errors(reducer, small).max(axis=1)
        for small in map(model.truncate, range(1, model.size + 1))
    ]
    return {
        "method": model.method,
        "error": errors.max(),
        "excess": (errors.max(axis=0) / truths.projection_errors(reducer)).max(),
        "ratios": ratios[-1],
        "truncated": min(np.mean(~(r < 1)) for r in ratios),
    }


def steady_problem(name, methods=("auto", "projection")):
    """Return, for each method and seed, the error over the projection's and the estimates."""
    script, training = steady_case(name)
    truths, results = Truths(script, random_points(script.parameters, UNSEEN)), {}
    for method in methods:
        for seed in SEEDS:
            reducer = script.reducer()
            reducer.train(**training, method=method, seed=seed, progress=False)
            results.setdefault(method, []).append(judged(reducer, truths))
    return results


def tolerance(name, n, tol):
    """Return the size and the worst error of training to a tolerance, for each seed."""
    script = getattr(steady, name)(n)
    truths, results = Truths(script, random_points(script.parameters, UNSEEN)), []
    for seed in SEEDS:
        reducer = script.reducer()
        model = reducer.train(tol=tol, seed=seed, progress=False)
        results.append([model.size, truths.errors(reducer, model).max()])
    return results


def pod_error(known, unseen, size):
    """Return the worst field's error in some runs' projection on the POD of others."""
    known, unseen = ([np.vstack(field) for field in zip(*runs)] for runs in (known, unseen))
    errors = []
    for snapshots, targets in zip(known, unseen):
        modes = np.linalg.svd(snapshots, full_matrices=False)[2][:size]
        errors.append(np.abs(targets - targets @ modes.T @ modes).max() / np.abs(targets).max())
    return max(errors)


def loop_problem(name, count=20):
    """Return a loop's errors at its suggested size, and when it is trained to 1e-3."""
    loop = getattr(loops, name)()
    runs, reducer = Runs(loop, random_points(loop.parameters, count)), loop.reducer()
    model = reducer.train(max_size=loop.size, progress=False)
    errors, known = runs.errors(reducer), Runs(loop, choices(reducer))
    to_tol = loop.reducer()
    to_tol.train(tol=1e-3, progress=False)
    return {
        "method": model.method,
        "size": model.size,
        "runs": len(reducer.history),
        "error": errors.max(),
        "excess": errors.max() / pod_error(known.fields, runs.fields, model.size),
        "ratios": model.solve(runs.points).error_estimate / errors,
        "tol": [to_tol.model.size, runs.errors(to_tol).max(), to_tol.stop_reason],
    }
