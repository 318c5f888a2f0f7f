import itertools
import os
import shutil
import tempfile
from pathlib import Path

import numpy as np
import pymc as pm
import pytest

import pymc_mismc as mi
from pymc_mismc._execution import journal, records
from tests.smc.test_kernels import UniformSteps
from tests.support import (
    Conjugate,
    Series,
    assert_agrees,
    assert_same_numbers,
    estimate,
    sample,
    shifted,
    solved_by,
)


class Counter:
    """A solver that counts its calls, and does something at one of them."""

    def __init__(self, at=None, action=None):
        self.calls, self.at, self.action = 0, at, action

    def __call__(self, index, x):
        self.calls += 1
        if self.calls == self.at:
            self.action()
        return shifted(index, x)


def unemulated(function):
    """These tests count calls, which an emulator would take over."""
    return solved_by(function, emulate=False)


def interrupt():
    raise KeyboardInterrupt


def contents(folder):
    return {p.name: (p.read_bytes(), p.stat().st_mtime_ns) for p in folder.iterdir()}


@pytest.mark.parametrize(
    ("sampler", "arguments"),
    [
        (mi.sample_rmismc, {"tolerance": 1e-3}),
        (mi.sample_rmismc, {"particles": 8000, "path": "prior", "allocation": "iid"}),
        (mi.sample_rmismc, {"particles": 4000, "kernel": UniformSteps(1.0)}),
        (mi.sample_mismc, {"tolerance": 1e-3}),
    ],
)
def test_an_interrupted_run_resumes_to_the_same_numbers(sampler, arguments, tmp_path):
    whole = sample(unemulated(total := Counter()), sampler, **arguments)
    with pytest.raises(KeyboardInterrupt, match="finished task"):
        sample(
            unemulated(Counter(total.calls - 200, interrupt)),
            sampler,
            checkpoint=tmp_path,
            **arguments,
        )
    resumed = sample(unemulated(rest := Counter()), sampler, checkpoint=tmp_path, **arguments)
    assert_same_numbers(whole, resumed)
    assert rest.calls < total.calls / 2


@pytest.mark.parametrize("path", ["auto", "prior"])
def test_a_high_dimensional_plan_is_stored(path, tmp_path):
    model, arguments = Series().model(6), {"particles": 500, "path": path, "checkpoint": tmp_path}
    first = sample(model, **arguments)
    next(tmp_path.glob("task-*")).unlink()
    assert_same_numbers(first, sample(model, **arguments))


def test_without_a_seed_the_stored_one_is_used(tmp_path):
    arguments = {"particles": 500, "checkpoint": tmp_path}
    first = sample(Conjugate().model(), **arguments)
    assert_same_numbers(first, sample(Conjugate().model(), **arguments, random_seed=None))


@pytest.mark.parametrize("sampler", [mi.sample_rmismc, mi.sample_mismc])
@pytest.mark.parametrize(
    ("small", "large"),
    [({"particles": 3000}, {"particles": 6000}), ({"tolerance": 4e-3}, {"tolerance": 5e-4})],
)
def test_a_finished_run_is_extended(small, large, sampler, tmp_path):
    first = sample(unemulated(Counter()), sampler, checkpoint=tmp_path, **small)
    second = sample(unemulated(more := Counter()), sampler, checkpoint=tmp_path, **large)
    Conjugate().check(second)
    calls = [int(idata["increments"]["solver_calls"].sum()) for idata in (first, second)]
    added = calls[1] - calls[0] + second.attrs["check_solver_calls"]
    assert more.calls == pytest.approx(added, abs=20)
    assert estimate(second, "x")[1] < large.get("tolerance", estimate(first, "x")[1])
    if "particles" in large:
        assert int(second["increments"]["particles"].sum()) == pytest.approx(6000, rel=0.03)
    assert_same_numbers(
        second, sample(unemulated(Counter()), sampler, checkpoint=tmp_path, **large)
    )


def other_prior():
    with pm.Model() as model:
        mean = shifted(mi.Resolution("alpha", 0), pm.Normal("x", 0, 2))
        pm.Normal("y", mean, 0.5, observed=pm.Data("data", 1.0))
    return model


@pytest.mark.parametrize(
    ("message", "make", "arguments"),
    [
        ("the data 'y'", Conjugate(y=2.0).model, {}),
        ("likelihood gave other values", Conjugate(noise=0.6).model, {}),
        ("likelihood gave other values", Conjugate(orders=(3,)).model, {}),
        ("priors gave other values", other_prior, {}),
        ("finest was None", lambda: Conjugate().model(finest=4), {}),
        ("allocation was stratified and is now iid", Conjugate().model, {"allocation": "iid"}),
        ("random_seed", Conjugate().model, {"random_seed": 2}),
    ],
)
def test_another_runs_checkpoint_is_refused_untouched(message, make, arguments, tmp_path):
    sample(Conjugate().model(), particles=500, checkpoint=tmp_path)
    before = contents(tmp_path)
    with pytest.raises(mi.CheckpointError, match=message):
        sample(make(), particles=500, checkpoint=tmp_path, **arguments)
    assert contents(tmp_path) == before


def test_other_files_and_newer_formats_are_refused(tmp_path, monkeypatch):
    (tmp_path / "notes.txt").write_text("mine")
    for path in (tmp_path, tmp_path / "notes.txt"):
        with pytest.raises(mi.CheckpointError, match="is not a checkpoint"):
            sample(Conjugate().model(), checkpoint=path)
    assert list(contents(tmp_path)) == ["notes.txt"]
    with monkeypatch.context() as patch:
        patch.setattr(records, "FORMAT_VERSION", 99)
        sample(Conjugate().model(), particles=500, checkpoint=tmp_path / "run")
    with pytest.raises(mi.CheckpointError, match="Upgrade"):
        sample(Conjugate().model(), particles=500, checkpoint=tmp_path / "run")


@pytest.mark.parametrize("name", ["task-0-0.npz", "state.npz", "solves.log"])
def test_a_torn_write_is_redone(name, tmp_path):
    first = sample(Conjugate().model(), particles=2000, checkpoint=tmp_path)
    source = tmp_path / name if name.endswith("npz") else tmp_path / "state.npz"
    (tmp_path / name).write_bytes(source.read_bytes()[:-30])
    assert_same_numbers(first, sample(Conjugate().model(), particles=2000, checkpoint=tmp_path))


def test_two_runs_cannot_share_a_checkpoint(tmp_path):
    def second_run():
        with pytest.raises(mi.CheckpointError, match="Another run is using"):
            sample(unemulated(Counter()), particles=500, checkpoint=tmp_path)

    Conjugate().check(
        sample(unemulated(Counter(100, second_run)), particles=500, checkpoint=tmp_path)
    )


@pytest.fixture
def lockable_folder():
    """A folder, and functions that make it unwritable and writable, for root too."""
    folder, user = Path(tempfile.mkdtemp()), os.geteuid()

    def lock():
        folder.chmod(0o555)
        os.seteuid(user or 65534)

    def unlock():
        os.seteuid(user)
        folder.chmod(0o755)

    yield folder, lock, unlock
    unlock()
    shutil.rmtree(folder)


def test_an_unwritable_folder_is_an_error_that_loses_nothing(lockable_folder):
    folder, lock, unlock = lockable_folder
    whole = sample(unemulated(total := Counter()), particles=4000)
    with pytest.raises(mi.CheckpointError, match=r"Cannot write.*Permission denied"):
        sample(unemulated(Counter(total.calls - 500, lock)), particles=4000, checkpoint=folder)
    with pytest.raises(mi.CheckpointError, match="Cannot write"):
        sample(unemulated(Counter()), particles=4000, checkpoint=folder)
    unlock()
    assert_same_numbers(
        whole, sample(unemulated(rest := Counter()), particles=4000, checkpoint=folder)
    )
    assert rest.calls < 1500


def test_files_hold_no_pickles(tmp_path):
    sample(Conjugate().model(), particles=500, checkpoint=tmp_path)
    for file in tmp_path.glob("*.npz"):
        with np.load(file, allow_pickle=False) as archive:
            assert all(array.dtype.kind in "biuf" for array in archive.values())


@pytest.mark.filterwarnings("ignore::pymc_mismc.SolverFailureWarning")
def test_a_change_that_shows_only_in_the_posterior_is_refused(tmp_path):
    def model(offset):
        return unemulated(lambda index, x: shifted(index, x) + offset if index > 1 else np.nan)

    sample(model(0.0), particles=500, checkpoint=tmp_path)
    with pytest.raises(mi.CheckpointError, match="likelihood gave other values"):
        sample(model(0.1), particles=500, checkpoint=tmp_path)


def test_a_dry_run_and_its_plan_share_a_checkpoint(tmp_path):
    model, arguments = Conjugate().model(), {"particles": 500, "checkpoint": tmp_path}
    plan = sample(model, dry_run=True, **arguments)
    assert_same_numbers(sample(model, plan=plan, **arguments), sample(model, particles=500))
    other = sample(model, particles=500, dry_run=True, random_seed=2)
    with pytest.raises(mi.CheckpointError, match="another plan"):
        sample(model, plan=other, **arguments)


@pytest.mark.parametrize("sampler", [mi.sample_rmismc, mi.sample_mismc])
@pytest.mark.parametrize("larger", [{"particles": 50_000}, {"tolerance": 1e-3}])
def test_a_tiny_run_can_be_extended_far(sampler, larger, tmp_path):
    model = Conjugate().model()
    with pytest.warns(mi.MISMCWarning):
        sample(model, sampler, particles=12, checkpoint=tmp_path)
    idata = sample(model, sampler, checkpoint=tmp_path, **larger)
    assert abs(idata["bias"]["x"]) < 2 * estimate(idata, "x")[1]
    assert_agrees(idata, "x", 0.8, largest_error=0.002)


def test_slow_solves_are_kept_for_solvers_of_one_name(tmp_path, monkeypatch):
    monkeypatch.setattr(journal, "_SLOW_ROW_SECONDS", 0.0)
    monkeypatch.setattr(journal, "_BYTES_PER_SOLVER_SECOND", np.inf)

    def model(counter):
        first, second = (
            mi.resolution_op(fn, signature="()->()", emulate=False)
            for fn in (lambda i, x: counter(i, x), lambda i, x: 3 * x)
        )
        return Conjugate().model(lambda a, x: first(a, x) + second(a, x) - 3 * x)

    whole = sample(model(total := Counter()), particles=300)
    with pytest.raises(KeyboardInterrupt):
        sample(model(Counter(total.calls // 2, interrupt)), particles=300, checkpoint=tmp_path)
    assert_same_numbers(whole, sample(model(rest := Counter()), particles=300, checkpoint=tmp_path))
    assert rest.calls < 0.6 * total.calls


@pytest.mark.parametrize("level", [2, 4])
def test_a_solver_that_changed_only_above_the_start_is_refused(level, tmp_path):
    def model(change):
        return unemulated(lambda index, x: shifted(index, x) + change * (index == level))

    arguments = {"particles": 2000, "start_index": 1, "checkpoint": tmp_path}
    sample(model(0.0), **arguments)
    before = contents(tmp_path)
    with pytest.raises(
        mi.CheckpointError, match=f"other values at the same points at index {level}"
    ):
        sample(model(1e-4), **arguments)
    assert contents(tmp_path) == before


def test_logged_solves_of_a_solver_that_has_changed_are_not_used(tmp_path, monkeypatch):
    monkeypatch.setattr(journal, "_SLOW_ROW_SECONDS", 0.0)
    monkeypatch.setattr(journal, "_BYTES_PER_SOLVER_SECOND", np.inf)
    calls = []

    def mistaken(index, x):
        calls.append(index)
        if calls.count(3) > 20:
            interrupt()
        return shifted(index, x) + 0.01 * (index == 3)

    arguments = {"particles": 500, "start_index": 1}
    with pytest.raises(KeyboardInterrupt):
        sample(unemulated(lambda i, x: mistaken(i, x)), checkpoint=tmp_path, **arguments)
    mended = unemulated(lambda i, x: shifted(i, x))
    assert_same_numbers(
        sample(mended, checkpoint=tmp_path, **arguments), sample(mended, **arguments)
    )


def test_a_slightly_noisy_solver_resumes_and_a_changed_one_does_not(tmp_path):
    noise = np.random.default_rng(0)

    def model(change):
        def solve(index, x):
            return shifted(index, x) + change + 1e-7 * noise.normal()

        return Conjugate(noise=0.01).model(mi.resolution_op(solve, signature="()->()"))

    sample(model(0.0), particles=500, checkpoint=tmp_path)
    Conjugate(noise=0.01).check(sample(model(0.0), particles=2000, checkpoint=tmp_path))
    with pytest.raises(mi.CheckpointError, match="gave other values"):
        sample(model(1e-4), particles=2000, checkpoint=tmp_path)


def test_each_file_is_synced_and_then_its_folder(tmp_path, monkeypatch):
    synced, fsync = [], os.fsync
    monkeypatch.setattr(os, "fsync", lambda fd: (synced.append(os.fstat(fd).st_ino), fsync(fd)))
    sample(Conjugate().model(), particles=500, checkpoint=(folder := tmp_path / "new" / "run"))
    assert {tmp_path.stat().st_ino, folder.parent.stat().st_ino} <= set(synced)
    pairs = set(itertools.pairwise(synced))
    assert all((f.stat().st_ino, folder.stat().st_ino) in pairs for f in folder.glob("*.npz"))
