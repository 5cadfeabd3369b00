"""Errors and estimates at unseen parameters, against the scripts' own solvers and loops."""

import numpy as np
import scripts
from helpers import Runs, Truths, choices, output_errors, random_points
from suite import loops, shapes, steady

from firedrake_roc import problems

UNSEEN, UNSEEN_RUNS, SEEDS, TOL = 40, 20, range(3), 1e-3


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


def judged(reducer, truths, errors):
    """Return a model's estimates over its errors, for the fields and for each output."""
    model, outputs = reducer.model, output_errors(truths, reducer.model)
    return {
        "method": model.method,
        "size": model.size,
        "solves": solves(reducer),
        "error": errors.max(),
        "ratios": model.solve(truths.points).error_estimate / errors,
        "outputs": {
            name: [np.mean(estimates >= gaps), estimates.max() / gaps.max()]
            for name, (gaps, estimates) in outputs.items()
            if not is_exact(gaps, truths.outputs[name])
        },
    }


def is_exact(gaps, true):
    """Return whether an output's errors are the noise of the solver that it is compared with."""
    return gaps.max() <= 1e-10 * np.abs(true).max()


def solves(reducer):
    return len(reducer.history) + len(reducer._work.held_out)


def steady_problem(name):
    """Return, for each seed, the error over the projection's, and the estimates."""
    script, training = steady_case(name)
    outputs, results = script.usual_outputs(), []
    truths = Truths(script, random_points(script.parameters, UNSEEN), outputs)
    for seed in SEEDS:
        reducer = script.reducer(outputs=outputs)
        model = reducer.train(**training, seed=seed, progress=False)
        errors = truths.errors(reducer)
        smaller = [
            truths.estimates(small) >= truths.errors(reducer, small).max(axis=1)
            for small in map(model.truncate, range(1, model.size, 2))
        ]
        excess = (errors.max(axis=0) / truths.projection_errors(reducer)).max()
        more = {"excess": excess, "truncated": np.mean(smaller)}
        results.append(judged(reducer, truths, errors.max(axis=1)) | more)
    return results


def worst_roots(name, count=10_000, checked=10):
    """Return how many solves fail, and the errors and estimates where those are largest."""
    script, training = steady_case(name)
    reducer = script.reducer(outputs=script.usual_outputs())
    model = reducer.train(**training, progress=False)
    batch = model.solve(points := random_points(script.parameters, count))
    worst = np.argsort(np.nan_to_num(batch.error_estimate))[-checked:]
    # Some points of the whole range set the scale, as they do for the estimate.
    errors = Truths(script, np.vstack([points[worst], points[:checked]])).errors(reducer)
    return {
        "failed": np.count_nonzero(~batch.converged),
        "errors": errors[:checked].max(axis=1),
        "estimates": batch.error_estimate[worst],
    }


def to_tolerances(name):
    """Return the truth solves and the error over tol: for the fields, and for the first output.

    Each is asked for the same relative error, and None stands for an error that was warned of.
    """
    if is_loop := hasattr(loops, name):
        script = getattr(loops, name)()
        outputs, options = script.outputs, {}
    else:
        script = steady_case(name)[0]
        options = {"outputs": (outputs := script.usual_outputs())}
    points = random_points(script.parameters, UNSEEN_RUNS if is_loop else UNSEEN)
    truths, results = (Runs if is_loop else Truths)(script, points, outputs), {}
    for output in (None, next(iter(outputs))):
        tol = TOL * np.abs(truths.outputs[output]).max() if output else TOL
        reducer = script.reducer(**options)
        model = reducer.train(tol={output: tol} if output else tol, max_size=60, progress=False)
        if is_loop:
            truths.widen_scales(reducer)
        errors = output_errors(truths, model)[output][0] if output else truths.errors(reducer)
        is_met = "below tol" in reducer.stop_reason
        results[output or "fields"] = [solves(reducer), errors.max() / tol if is_met else None]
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
        scale = max(np.abs(snapshots).max(), np.abs(targets).max())
        errors.append(np.abs(targets - targets @ modes.T @ modes).max() / scale)
    return max(errors)


def loop_problem(name):
    """Return, for each seed, a loop's error over that of a POD, and the estimates."""
    loop, results = getattr(loops, name)(), []
    runs = Runs(loop, random_points(loop.parameters, UNSEEN_RUNS), loop.outputs)
    for seed in SEEDS:
        reducer = loop.reducer()
        model = reducer.train(max_size=loop.size, seed=seed, progress=False)
        runs.widen_scales(reducer)
        errors, known = runs.errors(reducer), Runs(loop, choices(reducer))
        half = model.truncate(model.size // 2)
        covered = half.solve(runs.points).error_estimate >= runs.errors(reducer, half)
        excess = errors.max() / pod_error(known.fields, runs.fields, model.size)
        results.append(
            judged(reducer, runs, errors) | {"excess": excess, "truncated": covered.mean()}
        )
    return results


def problem(name):
    return (loop_problem if hasattr(loops, name) else steady_problem)(name)
