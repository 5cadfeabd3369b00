"""Errors and their estimates, against truth solves that Firedrake makes alone."""

from dataclasses import replace
from functools import cache

import numpy as np
import pytest
import scripts
from firedrake import COMM_SELF, COMM_WORLD
from helpers import choices, model_errors, points, random_points, range_scales, values
from scripts import PAPER, SIX, from_example

from firedrake_roc import ROCWarning, problems

NINE = PAPER + [make.__name__ for make in SIX]


@cache
def case(name):
    """Return a script, how to train it, unseen parameters, and their truth solutions."""
    if name in PAPER:
        example = getattr(problems, name)(24)
        script, unseen = from_example(example), example.test_set
        unseen = unseen[np.linspace(0, len(unseen) - 1, 80).astype(int)]
        training = {"training_set": example.training_set, "max_size": example.size}
    else:
        script = replace(getattr(scripts, name)(), scale=1.0)
        training, unseen = {"max_size": 15}, random_points(script.parameters, 60)
    return script, training, unseen, script.truths(unseen)


@cache
def trained(name, indicator="r2", seed=0, method="auto"):
    script, training, _, _ = case(name)
    reducer = script.reducer()
    reducer.train(**training, indicator=indicator, seed=seed, method=method, progress=False)
    return reducer


@pytest.mark.parametrize("indicator", ["l1", "r2"])
@pytest.mark.parametrize("name, limit", [*zip(PAPER, [1e-6, 3e-4, 2e-6])])
@pytest.mark.slow(but=["poisson"])
def test_the_papers_errors(name, limit, indicator):
    _, training, unseen, truths = case(name)
    reducers = [trained(name, indicator, seed) for seed in range(3)]
    assert np.median([model_errors(r, unseen, truths, False).max() for r in reducers]) <= limit
    for reducer in reducers:
        assert reducer.model.num_points == 2 * training["max_size"] - 1
        assert len(np.unique(points(reducer), axis=0)) == reducer.model.num_points
        assert len(np.unique(choices(reducer), axis=0)) == training["max_size"]


@pytest.mark.parametrize("name", NINE)
@pytest.mark.slow(but=["poisson", "[diffusion"])
def test_collocation_reproduces_the_chosen_parameters_at_every_size(name):
    reducer, script = trained(name, method="collocation"), case(name)[0]
    chosen = choices(reducer)
    truths = script.truths(chosen)
    assert model_errors(reducer, chosen, truths, False).max() < 2e-8
    first = reducer.reconstruct(reducer.model.truncate(1).solve(chosen[0]))
    for ours, theirs in zip(values(first), values(truths[0])):
        assert np.abs(ours - theirs).max() < 2e-8 * np.abs(theirs).max()


@pytest.mark.parametrize("name", NINE[3:])
@pytest.mark.slow(but=["poisson", "[diffusion"])
def test_ordinary_scripts_come_near_the_pod_projection(name):
    script, _, unseen, truths = case(name)
    others = script.truths(random_points(script.parameters, 60, seed=8))
    sizes = [len(field) for field in values(truths[0])]
    snapshots, targets = (np.array([np.hstack(values(u)) for u in us]) for us in (others, truths))

    def peaks(vectors):
        return np.array([np.abs(f).max() for f in np.split(vectors, np.cumsum(sizes)[:-1], axis=1)])

    units = np.repeat(peaks(targets), sizes)
    modes = np.linalg.svd(snapshots / units, full_matrices=False)[2][:15]
    projection = peaks(targets / units - targets / units @ modes.T @ modes)
    assert (model_errors(trained(name), unseen, truths, False).max(axis=0) <= 30 * projection).all()


def check_estimate(reducers, unseen, truths):
    """Check that each field's estimate covers its error, and return the worst effectivity."""
    ratios = []
    for reducer in reducers:
        errors, batch = model_errors(reducer, unseen, truths), reducer.model.solve(unseen)
        ratios.append(batch.field_error_estimates / errors)
        assert ((ratios[-1] >= 1).mean(axis=0) >= 0.95).all() and np.isfinite(ratios[-1]).all()
        assert (batch.error_estimate == batch.field_error_estimates.max(axis=1)).all()
    return np.median(np.vstack(ratios), axis=0).max()


@pytest.mark.parametrize("name", NINE)
@pytest.mark.slow(but=["poisson", "[diffusion"])
def test_estimate_covers_the_error_without_much_excess(name):
    seeds = range(3 if name in PAPER else 1)
    effectivity = check_estimate([trained(name, "r2", seed) for seed in seeds], *case(name)[2:])
    assert effectivity <= 10


@pytest.mark.parametrize("indicator", ["l1", "r2", "residual"])
@pytest.mark.slow
def test_estimate_sees_a_narrow_moving_source(indicator):
    script, _, unseen, truths = case("moving_source")
    reducer = script.reducer()
    with pytest.warns(ROCWarning, match="did not reach tol"):
        reducer.train(100, tol=1e-4, max_size=20, indicator=indicator, progress=False)
    assert check_estimate([reducer], unseen, truths) <= 10


@pytest.mark.parametrize("indicator", ["l1", "r2", "residual"])
@pytest.mark.slow(but=["r2"])
def test_tol_is_delivered_for_a_source_that_moves_along_a_line(indicator):
    script, _, unseen, truths = case("travelling_source")
    reducer = script.reducer()
    reducer.train(tol=1e-4, indicator=indicator, progress=False)
    assert model_errors(reducer, unseen, truths).max() <= 1e-4


@pytest.mark.parametrize("indicator", ["l1", "r2", "residual"])
@pytest.mark.parametrize("name", NINE)
@pytest.mark.slow(but=["poisson", "[diffusion"])
def test_tol_is_delivered(name, indicator):
    script, _, unseen, truths = case(name)
    reducer = script.reducer()
    # One corner of the cubic problem needs the finer set.
    reducer.train(512 if name == PAPER[1] else 100, tol=1e-4, indicator=indicator, progress=False)
    assert 1e-7 < model_errors(reducer, unseen, truths).max() <= 1e-4


def test_validate_and_the_estimate_share_the_scale_of_the_range():
    reducer, script = trained("diffusion"), case("diffusion")[0]
    peaks = [np.abs(values(truth)[0]).max() for truth in script.truths(choices(reducer))]
    assert range_scales(reducer) == pytest.approx(max(peaks))
    mu = 0.9 * choices(reducer)[np.argmin(peaks)] + 0.1 * choices(reducer).mean(axis=0)
    (truth,) = script.truths([mu])
    gap = np.abs(values(reducer.reconstruct(reducer.model.solve(mu)))[0] - values(truth)[0]).max()
    assert np.abs(values(truth)[0]).max() < max(peaks) / 2
    assert reducer.validate([mu])[-1] == pytest.approx(gap / max(peaks), rel=1e-3)


@pytest.mark.slow
def test_validate_gives_the_error_at_every_size():
    reducer, (_, _, unseen, truths) = trained("cavity"), case("cavity")
    errors = reducer.validate(unseen[:8], by_field=True)
    assert errors.shape == (15, 2)
    assert errors[-1] == pytest.approx(model_errors(reducer, unseen[:8], truths[:8]).max(0), 1e-4)
    assert reducer.validate(unseen[:8]) == pytest.approx(errors.max(axis=1))
    assert errors[-1].max() < 1e-2 * errors[1].max()


@pytest.mark.parametrize("scale", [1e-6, 1e6])
@pytest.mark.parametrize("method", ["collocation", "auto"])
@pytest.mark.parametrize("name", NINE[3:])
@pytest.mark.slow(but=["poisson", "[diffusion"])
def test_scaling_the_form_changes_nothing(name, method, scale):
    script, training, unseen, truths = case(name)
    plain, scaled = trained(name, method=method), replace(script, scale=scale).reducer()
    scaled.train(**training, method=method, progress=False)
    assert np.array_equal(choices(scaled), choices(plain))
    assert np.array_equal(points(scaled), points(plain))
    errors = [model_errors(reducer, unseen, truths).max() for reducer in (plain, scaled)]
    assert errors[0] == pytest.approx(errors[1], rel=1e-3)


@pytest.mark.slow
def test_units_of_a_field_change_nothing():
    plain, other = trained("cavity"), scripts.cavity(pressure_unit=1e-4).reducer()
    other.train(max_size=15, progress=False)
    assert np.array_equal(choices(other), choices(plain))
    assert np.array_equal(points(other), points(plain))


@pytest.mark.parallel([2, 3])
@pytest.mark.parametrize("make", ["poisson_boltzmann", "reaction"])
@pytest.mark.slow(but=["poisson"])
def test_ranks_agree(make):
    results = []
    for comm in (COMM_SELF, COMM_WORLD):
        if make == "reaction":
            script = scripts.reaction(6, comm)
        else:
            script = from_example(problems.poisson_boltzmann(16, comm=comm))
        reducer = script.reducer()
        reducer.train(64, max_size=10, progress=False)
        results.append((choices(reducer), points(reducer), reducer.validate(4)))
    for serial, parallel in zip(*results):
        assert parallel == pytest.approx(serial, rel=1e-4, abs=1e-12)
