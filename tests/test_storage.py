"""Saving, loading and resuming."""

import resource
import signal
from pathlib import Path

import h5py
import numpy as np
import pytest
import scripts
from firedrake import *
from functions import Rod
from helpers import choices, points, values
from scripts import Script, diffusion, reaction, unknown
from suite import loops
from test_local_bases import Front, source

from firedrake_roc import Parameter

DATA = Path(__file__).parent / "data"


def ring(comm):
    V, u, v = unknown(PeriodicUnitIntervalMesh(16, comm=comm))
    (x,), a, b = SpatialCoordinate(V.mesh()), Constant(1.0), Constant(1.0)
    F = (a * u.dx(0) * v.dx(0) + (u + b * u**3 - 1 - 9 * sin(2 * pi * x + 1)) * v) * dx(degree=4)
    return Script(F, u, [], {"a": Parameter(a, 0.1, 2), "b": Parameter(b, 0, 9)})


MAKERS = {
    "p2": lambda comm: reaction(6, comm),
    "mixed": lambda comm: scripts.cavity(5, comm=comm),
    "hdiv": scripts.darcy,
    "periodic": ring,
}


def summary(reducer, script):
    """Return integrals of a reconstructed field, which do not depend on the partition."""
    mu = [0.3 * p.low + 0.7 * p.high for p in script.parameters.values()]
    solution = reducer.solve(mu)
    u, x = script.u, SpatialCoordinate(script.u.function_space()[0].mesh())
    moments = [assemble((1 + x[0]) * inner(f, f) * dx(degree=6)) for f in u.subfunctions]
    return [*moments, solution.error_estimate, solution.outputs["norm"]]


@pytest.mark.parallel(3)
@pytest.mark.parametrize("name", MAKERS)
@pytest.mark.parametrize("method", ["auto", "collocation"])
@pytest.mark.slow(but=["auto-p2"])
def test_save_on_two_ranks_and_load_on_one_and_three(name, method, shared_path):
    def build(comm):
        script = MAKERS[name](comm)
        return script.reducer(outputs={"norm": inner(script.u, script.u) * dx(degree=4)}), script

    path, expected = shared_path / "model.h5", None
    pair = COMM_WORLD.Split(COMM_WORLD.rank // 2)
    if pair.size == 2:
        reducer, script = build(pair)
        reducer.train(50, max_size=6, method=method, progress=False)
        reducer.save(path)
        expected = summary(reducer, script)
        reducer.train(max_size=8, progress=False)
        expected = expected, choices(reducer), points(reducer), summary(reducer, script)
    expected = COMM_WORLD.bcast(expected)
    for comm in (COMM_SELF, COMM_WORLD):
        reducer, script = build(comm)
        assert reducer.load(path) is reducer.model
        assert summary(reducer, script) == pytest.approx(expected[0], rel=1e-8)
        reducer.train(max_size=8, progress=False)
        assert np.array_equal(choices(reducer), expected[1])
        assert points(reducer) == pytest.approx(expected[2]) or name == "periodic"
        assert summary(reducer, script) == pytest.approx(expected[3], rel=1e-5)


def test_version_1_file_opens_whole():
    """The file and these numbers were written by the first release. Never make them anew."""
    script = diffusion(4)
    reducer = script.reducer()
    model = reducer.load(DATA / "version-1.h5")
    assert (model.size, model.num_points, len(reducer.history)) == (5, 9, 5)
    solution = reducer.solve([2.2, 1.3])
    assert assemble(script.u**2 * dx) == pytest.approx(1.2837757816250532, rel=1e-8)
    assert solution.error_estimate == pytest.approx(0.01772093530121768, rel=1e-6)
    assert reducer.train(max_size=7, progress=False).size == 7


def probed():
    script = diffusion(4)
    return script.reducer(outputs={"probe": script.u * dx})


VERSION_2 = [
    ("version-2.h5", probed, [2.2, 1.3], 7, 1.05744561, 0.000721083),
    (
        "version-2-loop.h5",
        lambda: loops.heat(4, 8).reducer(),
        [1, 2, 0.5],
        6,
        1.433985226,
        0.0443813,
    ),
]


@pytest.mark.parametrize("name, make, mu, size, value, estimate", VERSION_2)
def test_version_2_files_open_whole(name, make, mu, size, value, estimate):
    """These files and numbers were written with the format. Never make them anew."""
    reducer = make()
    solution = reducer.load(DATA / name).solve(mu)
    assert np.ravel(solution.outputs["probe"])[-1] == pytest.approx(value, rel=1e-7)
    assert solution.error_estimate == pytest.approx(estimate, rel=1e-4)
    assert reducer.model.size == size and reducer.model.method == "projection"
    assert reducer.train(max_size=size + 2, progress=False).size == size + 2


def moving_source():
    script = source(40)
    return script.reducer(outputs={"mass": script.u * dx})


def steered_front():
    return Front(is_input=True).reducer()


def switched():
    """Version 3 has a table for the switch, and an equation for each of the interpolations."""
    rod = Rod(8)

    def simulate():
        rod.start()
        rod.dt.assign(0.1)
        for factor in range(2, 8):
            rod.f.interpolate(sin(factor * rod.old))
        yield
        for n in range(14):
            if n in (3, 11):
                rod.dt.assign(0.01 * n)
            before = rod.old.copy(deepcopy=True)
            rod.step()
            rod.old.assign(1.1 * rod.u - 0.1 * before)
            yield

    return rod.reducer(simulate, outputs={"mean": rod.old * dx})


VERSION_3 = [
    (switched, {"mu": [1.3, 0.45]}, -0.00950767562, 2.17254),
    (probed, {"mu": [2.2, 1.3]}, 1.05737731, 0.00140565),
    (moving_source, {"mu": [0.43]}, 0.0609922012, 0.339119),
    (steered_front, {"mu": {}, "inputs": {"speed": [1.3, 0.9] * 15}}, 0.54998286, 0.289827),
]


@pytest.mark.slow(but=["probed"])
@pytest.mark.parametrize(
    "make, run, value, estimate", VERSION_3, ids=lambda o: getattr(o, "__name__", "")
)
def test_version_3_files_open_whole(make, run, value, estimate, tmp_path):
    """These too were written with the format."""
    reducer = make()
    before = reducer.load(DATA / f"version-3-{make.__name__}.h5")
    solution = before.solve(**run)
    assert np.ravel([*solution.outputs.values()])[-1] == pytest.approx(value, rel=1e-7)
    assert solution.error_estimate == pytest.approx(estimate, rel=1e-3)
    after = reducer.train(max_size=before.size + 2, progress=False)
    assert after.size == before.size + 2 and after.num_bases == before.num_bases
    reducer.save(tmp_path / "again.h5")
    again = make().load(tmp_path / "again.h5").solve(**run)
    assert again.coefficients == pytest.approx(after.solve(**run).coefficients, abs=1e-7)


def swapped_and_mean_free():
    rod = Rod(8)

    def simulate():
        rod.start()
        new, old = rod.u, rod.old
        yield
        for n in range(8):
            rod.t.assign(0.1 * n)
            rod.solver_for(new, old).solve()
            new.assign(new - assemble(new * dx) / 2)
            new, old = old, new
            yield

    return rod.reducer(simulate, outputs={"mean": rod.old * dx})


@pytest.mark.slow
def test_a_version_4_file_opens_whole():
    """It too was written with the format."""
    reducer = swapped_and_mean_free()
    solution = reducer.load(DATA / "version-4-function.h5").solve([1.3, 0.45])
    assert solution.outputs["mean"][-1] == pytest.approx(0.164739303, rel=1e-7)
    assert solution.error_estimate == pytest.approx(0.377005, rel=1e-3)
    assert reducer.train(max_size=5, progress=False).size == 5


KILLED = """
import os, signal
from scripts import diffusion
calls = []
def die(_):
    calls.append(None)
    if len(calls) == 28:
        os.kill(os.getpid(), signal.SIGKILL)
diffusion(8).reducer(pre_function_callback=die).train(64, max_size=10, checkpoint="run.h5")
"""


@pytest.mark.slow
def test_killed_run_resumes_to_the_same_model(python, tmp_path):
    python("-c", KILLED, returncode=-signal.SIGKILL)
    script = diffusion(8)
    assert 2 <= script.reducer().load(tmp_path / "run.h5").size < 10
    resumed, whole = script.reducer(), script.reducer()
    resumed.train(64, max_size=10, checkpoint=tmp_path / "run.h5", progress=False)
    whole.train(64, max_size=10, progress=False)
    assert np.array_equal(choices(resumed), choices(whole))
    assert np.array_equal(points(resumed), points(whole))
    ours, theirs = resumed.solve([2, 1]), whole.solve([2, 1])
    assert ours.coefficients == pytest.approx(theirs.coefficients, abs=1e-9)
    assert ours.error_estimate == pytest.approx(theirs.error_estimate, rel=1e-5)
    assert script.reducer().load(tmp_path / "run.h5").size == 10


@pytest.fixture
def saved(shared_path):
    reducer = reaction(6).reducer()
    reducer.train(32, max_size=4, progress=False)
    reducer.save(shared_path / "model.h5")
    return reducer, shared_path / "model.h5"


@pytest.mark.parallel([1, 2])
def test_failed_save_leaves_the_old_file_whole(saved):
    reducer, path = saved
    before = path.read_bytes()
    reducer.train(max_size=6, progress=False)
    limits = resource.getrlimit(resource.RLIMIT_FSIZE)
    resource.setrlimit(resource.RLIMIT_FSIZE, (len(before) // 2, limits[1]))
    try:
        with pytest.raises(OSError, match="Could not save.*unchanged"):
            reducer.save(path)
    finally:
        resource.setrlimit(resource.RLIMIT_FSIZE, limits)
    COMM_WORLD.barrier()
    assert path.read_bytes() == before and list(path.parent.iterdir()) == [path]
    with pytest.raises(FileNotFoundError, match="Make the folder"):
        reducer.train(checkpoint=path.parent / "missing" / "run.h5")


def other_form(script):
    script.F += script.u * script.F.arguments()[0] * dx


def other_coefficient(script):
    (f,) = (c for c in script.F.coefficients() if c is not script.u)
    f.dat.data[:1] += 1e-3


def other_mesh(script):
    script.u.function_space().mesh().coordinates.dat.data[:, 0] **= 1.01


def other_boundary_value(script):
    script.bcs[0].set_value(0.1)


def other_boundary(script):
    script.bcs = [DirichletBC(script.u.function_space(), 0, (1, 2, 3))]


def other_names(script):
    script.parameters = dict(reversed(script.parameters.items()))


@pytest.mark.parallel([1, 2])
def test_files_for_other_problems_are_refused(saved):
    for change, cause in [
        (other_form, "another form"),
        (other_coefficient, "another coefficient: the Function 'f'"),
        (other_mesh, "another mesh"),
        (other_boundary_value, "another boundary condition"),
        (other_boundary, "another boundary condition"),
        (other_names, "other parameters"),
    ]:
        script = reaction(6)
        change(script)
        reducer = script.reducer()
        with pytest.raises(ValueError, match=cause):
            reducer.load(saved[1])
        assert reducer.model is None and not values(script.u)[0].any()
    with pytest.raises(ValueError, match="another mesh"):
        reaction(7).reducer().load(saved[1])


@pytest.mark.parallel([1, 2])
def test_damaged_and_newer_files_are_refused(saved):
    reducer, path = saved
    model, whole = reducer.model, path.read_bytes()
    if COMM_WORLD.rank == 0:
        path.with_name("cut.h5").write_bytes(whole[: len(whole) // 2])
        path.with_name("text.h5").write_text("not a model")
        h5py.File(path.with_name("other.h5"), "w").close()
        with h5py.File(path) as file:
            offset = file["fields/0/basis"].id.get_chunk_info(1).byte_offset + 400
        path.with_name("flipped.h5").write_bytes(whole[:offset] + b"\1\2\3" + whole[offset + 3 :])
        path.with_name("newer.h5").write_bytes(whole)
        with h5py.File(path.with_name("newer.h5"), "r+") as file:
            file.attrs["version"] = 99
    COMM_WORLD.barrier()
    for name, error, cause in [
        ("cut", ValueError, "cut off"),
        ("text", ValueError, "not an HDF5 file"),
        ("flipped", ValueError, "damaged"),
        ("other", ValueError, "not saved by firedrake_roc"),
        ("newer", ValueError, "version 99.*newer"),
        ("absent", FileNotFoundError, "Cannot load"),
    ]:
        with pytest.raises(error, match=cause):
            reducer.load(path.with_name(f"{name}.h5"))
    assert reducer.model is model
