"""Runs that fill an archive, and runs that begin from one."""

import itertools
import shutil
import signal
import subprocess
import sys
from concurrent.futures import ThreadPoolExecutor
from dataclasses import replace
from pathlib import Path

import numpy as np
import pymc as pm
import pytest

import pymc_mismc as mi
from pymc_mismc._api.stored_emulator import stored_emulator
from tests.emulation import problems, tank
from tests.support import Conjugate, assert_agrees, assert_same_numbers, sample, shifted, solved_by

failures = pytest.mark.filterwarnings("ignore::pymc_mismc.SolverFailureWarning")


def build(
    archive,
    function=tank.level,
    *,
    truth=tank.TRUTH,
    noise=tank.NOISE,
    bounds=tank.BOUNDS,
    logs=False,
):
    """The tank, with other data than `tank.build` has. Also its counter and its answers."""
    counter = tank.Metered(function)
    data = tank.level(np.inf, truth) + noise * np.random.default_rng(5).normal(size=12)
    with pm.Model() as model:
        solve = mi.resolution_op(counter, signature="(3)->(n)", archive=archive)
        if logs:
            shares = pm.math.exp(-pm.Exponential("depth", 1, shape=3))
            x = pm.Deterministic("x", np.transpose(bounds)[0] + np.ptp(bounds, axis=1) * shares)
        else:
            x = pm.Uniform("x", *np.transpose(bounds))
        pm.Normal("y", solve(mi.Resolution("alpha", 0), x), noise, observed=data)
    found = tank.quadrature(
        lambda x: tank.log_likelihood(tank.level(np.inf, x), data, noise), bounds, 60
    )
    return model, counter, tank.answers(*found, bounds)


@pytest.fixture(scope="module")
def first_run(tmp_path_factory):
    archive = mi.Archive(tmp_path_factory.mktemp("first") / "solves.db")
    model, counter, _ = build(archive, truth=(2.02, 1.12, 0.5))
    sample(model)
    assert len(archive) == counter.solves
    return archive


@pytest.fixture
def archive(first_run, tmp_path):
    return mi.Archive(shutil.copy(first_run.path, tmp_path))


CHANGES = {
    "data": {},
    "noise": {"noise": 0.01},
    "prior": {"bounds": ((0.1, 6.0), (0.1, 4.5), (-1.5, 2.0))},
    "parametrisation": {"logs": True},
}


@pytest.mark.slow
@pytest.mark.parametrize("change", CHANGES)
def test_a_second_run_is_right_and_takes_few_solves(archive, change):
    (model, counter, truth), before = build(archive.path, **CHANGES[change]), len(archive)
    idata = sample(model)
    tank.assert_right(idata, truth)
    assert counter.solves <= 400 and len(archive) == before + counter.solves
    assert idata["estimates"].attrs["archived_solves"] > before / 2


@pytest.mark.slow
def test_a_second_run_far_from_the_first_is_right_and_hardly_dearer(first_run, tmp_path):
    # One run's solves vary by more than the archive saves.
    solves = np.zeros(2)
    for seed in (1, 2, 3):
        archive = mi.Archive(shutil.copy(first_run.path, tmp_path / f"{seed}.db"))
        runs = [build(given, truth=(4.0, 2.8, -0.4)) for given in (archive, None)]
        for model, _, truth in runs:
            tank.assert_right(sample(model, random_seed=seed), truth)
        solves += [counter.solves for _, counter, _ in runs]
    assert solves[0] < 1.25 * solves[1]


def test_a_mode_that_only_a_wider_prior_holds_is_found(tmp_path):
    def model(lowest):
        @mi.resolution_op(signature="()->()", archive=tmp_path / "solves.db")
        def square(index, x):
            return (x + 0.05 * 4.0**-index) ** 2

        with pm.Model() as model:
            x = pm.Uniform("x", lowest, 3)
            pm.Normal("y", square(mi.Resolution("alpha", 0), x), 0.05, observed=2.0)
            pm.Deterministic("left", x < 0)
        return model

    sample(model(0.5))
    assert_agrees(sample(model(-3)), "left", 0.5, largest_error=0.02)


def test_solves_far_from_an_archived_posterior_are_no_failures(tmp_path):
    for _ in range(2):
        model, _, _ = build(tmp_path / "solves.db", noise=0.002)
        idata = sample(model)
    assert idata["estimates"].attrs["archived_solves"]
    assert not any(site.boundary for site in stored_emulator(idata).sites)


def test_the_same_seed_solves_no_archived_point_for_the_estimate(archive):
    before = {tuple(row) for row in archive.to_dataset(0)["inputs"].values}
    idata = sample(build(archive, truth=(2.02, 1.12, 0.5))[0])
    assert before.isdisjoint(map(tuple, idata["particles"]["x"].values))


@pytest.mark.slow
def test_the_seed_and_the_contents_fix_the_result_in_any_order_on_any_workers(tmp_path):
    inputs = np.random.default_rng(0).uniform(*np.transpose(tank.BOUNDS), (400, 3))
    outputs, results = np.array([tank.level(0, x) for x in inputs]), []
    for order, cores in [(1, 1), (-1, 2)]:
        archive = mi.Archive(tmp_path / f"{cores}.db")
        archive.add(0, inputs[::order], outputs[::order])
        model, _, truth = build(archive)
        results.append(sample(model, cores=cores))
    assert_same_numbers(*results)
    tank.assert_right(results[0], truth)
    assert results[0]["estimates"].attrs["archived_solves"] > 300


def test_the_plan_says_how_many_solves_came_from_the_archive(archive):
    assert "more came from the archive" in repr(sample(build(archive)[0], dry_run=True))


def test_a_budget_holds_with_an_archive(archive):
    model, counter, truth = build(archive)
    tank.assert_right(sample(model, max_work=300), truth, largest_error=0.05)
    assert counter.work <= 300


def failing(index, x):
    raise mi.SolverFailure


@pytest.mark.parametrize(
    "changed",
    [
        lambda index, x: 1.002 * tank.level(index, x),
        lambda index, x: tank.level(index, x) + 0.01 * (index == 1),
        lambda index, x: np.append(tank.level(index, x), 0),
        lambda index, x: x[5],
        failing,
    ],
)
def test_a_solver_that_has_changed_is_refused_and_leaves_the_file(archive, changed):
    (model, counter, _), before = build(archive, changed), archive.path.read_bytes()
    with pytest.raises(ValueError, match="has changed") as caught:
        sample(model)
    assert str(archive.path) in str(caught.value)
    assert counter.solves < 40 and archive.path.read_bytes() == before


@pytest.mark.slow
def test_a_solver_that_jitters_has_not_changed(tmp_path):
    rng = np.random.default_rng(0)

    def noisy(index, x):
        return tank.level(index, x) + 5e-4 * rng.normal(size=12)

    for seed in (1, 2):
        model, _, truth = build(tmp_path / "solves.db", noisy)
        idata = sample(model, random_seed=seed)
    # No fit removes jitter, so the run may settle for a twentieth of an sd.
    tank.assert_right(idata, truth, largest_error=0.05)


@pytest.mark.slow
def test_archived_solves_that_are_wrong_where_no_check_looks_leave_the_answer_right(tmp_path):
    """They are a third of a noise sd off, and only beside the posterior."""
    archive, rng = mi.Archive(tmp_path / "solves.db"), np.random.default_rng(0)
    model, _, truth = build(archive)
    for inputs, error in [
        (rng.uniform(*np.transpose(tank.BOUNDS), (300, 3)), 0.0),
        (rng.normal(*truth["x"], (8, 3)), 0.01),
    ]:
        archive.add(0, inputs, [tank.level(0, x) + error for x in inputs])
    tank.assert_right(sample(model), truth)


def test_the_seed_that_filled_an_archive_draws_other_particles_from_it(archive):
    """Or they would be the fitted points, at which every correction is tiny."""
    model = build(archive, truth=(2.02, 1.12, 0.5))[0]
    plan, size = sample(model, dry_run=True), len(archive)
    assert 0 < plan._findings.seed_offset <= size
    other = replace(plan, _findings=replace(plan._findings, seed_offset=0))
    first, second = (sample(model, plan=own)["estimates"]["x"][0] for own in (plan, other))
    assert (first != second).all()


def test_added_runs_that_do_not_fit_the_op_are_named(tmp_path):
    mi.Archive(tmp_path / "solves.db").add(0, np.ones((5, 4)), np.ones((5, 12)))
    with pytest.raises(ValueError, match=r"solves\.db.*shape \(4,\)"):
        sample(build(tmp_path / "solves.db")[0])


@pytest.mark.slow
@failures
def test_failures_are_kept_and_forgotten_once_the_solver_is_mended(tmp_path):
    def fragile(index, x):
        return failing(index, x) if x[1] > 1.1 else tank.level(index, x)

    archive = mi.Archive(tmp_path / "solves.db")
    sample(build(archive, fragile)[0])
    held = archive.to_dataset(0)
    np.testing.assert_array_equal(held["failed"], held["inputs"][:, 1] > 1.1)
    model, _, truth = build(archive)
    tank.assert_right(sample(model), truth)


@pytest.mark.slow
def test_namesakes_data_arguments_and_two_directions_share_a_file(tmp_path):
    def run(archive, seed):
        counters = [
            problems.Counted(lambda i, x, t, part=part: problems.curve(i, x, t)[part])
            for part in (slice(2), slice(2, 4))
        ]
        ops = [mi.resolution_op(c, signature="(2),(n)->(m)", archive=archive) for c in counters]

        def both(alpha, x):
            return pm.math.concatenate([op(alpha + 1, x, problems.TIMES) for op in ops])

        idata = sample(problems.build(both, (0, 0)), random_seed=seed)
        return idata, sum(counter.solves for counter in counters)

    # A second pilot now and then takes a further batch.
    shares = []
    for seed in (1, 2, 3):
        archive = mi.Archive(tmp_path / f"{seed}.db")
        (first, solves), (second, more) = run(archive, seed), run(archive, seed)
        assert len(archive) == solves + more
        shares.append(second.attrs["pilot_solver_calls"] / first.attrs["pilot_solver_calls"])
        mean, error = first["estimates"]["x"].values[:2]
        assert_agrees(second, "x", mean, truth_error=error, largest_error=2 * error)
    assert np.mean(shares) < 3 / 4
    assert (archive.to_dataset((1, 2), op="Counted#2")["inputs_1"] == problems.TIMES).all()


def test_derivatives_are_kept_and_many_inputs_need_only_a_short_second_climb(tmp_path):
    archive, design = (
        mi.Archive(tmp_path / "solves.db"),
        np.random.default_rng(0).normal(size=(6, 16)),
    )
    solves = problems.Counted(lambda i, x: design @ x + 0.3 * 4.0**-i)
    jacobians = problems.Counted(lambda i, x: design)
    solve = mi.resolution_op(solves, signature="(d)->(n)", jacobian=jacobians, archive=archive)
    with pm.Model() as model:
        outputs = solve(mi.Resolution("alpha", 0), pm.Normal("x", shape=16))
        pm.Normal("y", outputs, 0.5, observed=np.ones(6))
    sample(model)
    climbed = jacobians.solves
    assert archive.to_dataset(0, role="jacobian")["outputs"].shape == (climbed, 6, 16)
    exact = design.T @ np.linalg.solve(design @ design.T + 0.25 * np.eye(6), np.ones(6))
    assert_agrees(sample(model), "x", exact, largest_error=0.03)
    assert 0 < climbed <= jacobians.solves <= climbed + 2
    assert len(archive) == solves.solves + jacobians.solves


@pytest.mark.parametrize("vectorized", [False, True])
@pytest.mark.parametrize("where", ["processes", "threads"])
def test_every_call_in_any_worker_is_kept(tmp_path, where, vectorized):
    def logged(index, x):
        with (tmp_path / "log").open("a") as log:
            log.write("." * np.size(x))
        return shifted(index, x)

    model = solved_by(logged, archive=tmp_path / "solves.db", vectorized=vectorized)
    with ThreadPoolExecutor(3) as threads:
        Conjugate().check(
            sample(model, **{"cores": 2} if where == "processes" else {"executor": threads})
        )
    assert len(mi.Archive(tmp_path / "solves.db")) == (tmp_path / "log").stat().st_size


@pytest.mark.slow
def test_a_resumed_run_has_the_numbers_of_an_uninterrupted_one(archive, first_run, tmp_path):
    def interrupted(index, x):
        if counter.solves == 60:
            raise KeyboardInterrupt
        return tank.level(index, x)

    model, counter, _ = build(archive, interrupted)
    with pytest.raises(KeyboardInterrupt):
        sample(model, checkpoint=tmp_path / "run")
    whole = sample(build(shutil.copy(first_run.path, tmp_path / "whole.db"))[0])
    assert_same_numbers(sample(model, checkpoint=tmp_path / "run"), whole)


def killed_run(folder, cores, call):
    script = Path(__file__).with_name("killed_run.py")
    return subprocess.Popen([sys.executable, script, *map(str, (folder, cores, call))])


@pytest.mark.slow
@pytest.mark.parametrize("cores", [1, 16])
def test_a_run_that_is_killed_within_a_batch_has_kept_every_solve_that_returned(tmp_path, cores):
    assert killed_run(tmp_path, cores, 40).wait(120) == -signal.SIGKILL
    returned = np.delete(np.loadtxt(tmp_path / "calls.log"), 39)
    held = mi.Archive(tmp_path / "solves.db").to_dataset(0)
    np.testing.assert_array_equal(np.sort(held["inputs"]), np.sort(returned))
    np.testing.assert_array_equal(held["outputs"], held["inputs"] + 1)


@pytest.mark.slow
def test_two_runs_share_a_file_at_once(tmp_path):
    other, archive = killed_run(tmp_path, 1, 60), mi.Archive(tmp_path / "solves.db")
    solves, seeds = 0, itertools.count(1)
    while other.poll() is None:
        model, counter, truth = build(archive)
        tank.assert_right(sample(model, random_seed=next(seeds)), truth)
        solves += counter.solves
    assert other.returncode == -signal.SIGKILL and len(archive) == solves + 59
