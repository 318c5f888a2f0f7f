"""Each warning fires on a model that deserves it. In every other test, a warning is an error."""

import re
from itertools import islice

import numpy as np
import pymc as pm
import pytest

import pymc_mismc as mi
from pymc_mismc._model.evaluation.target import ModelTarget
from pymc_mismc._model.solvers import compile_time
from pymc_mismc._pilot.levels import check_cost_rate
from tests.support import Conjugate, estimate, sample, shifted, solved_by, with_a_vanishing_mode

pytestmark = pytest.mark.filterwarnings("ignore::pymc_mismc.MISMCWarning")


def with_deterministic(make):
    with Conjugate().model() as model:
        pm.Deterministic("odd", make(model["x"]))
    return model


def late_jump(index, x):
    return shifted(index, x) / 100 + 0.99 * x + (index >= 4)


CASES = [
    (mi.EvidenceWarning, "floor", Conjugate().model, {"log_z_min": 0.0}),
    (
        mi.EvidenceWarning,
        "three errors of zero|floor",
        Conjugate(y=4, noise=0.1, size=4).model,
        {"start_index": 0, "particles": 300},
    ),
    (
        mi.CollapseWarning,
        "temperatures",
        Conjugate(noise=1e-5, size=1e-5).model,
        {"temperatures": [0, 1], "min_particles": 50},
    ),
    (mi.HeavyTailWarning, "odd is NaN", lambda: with_deterministic(pm.math.log), {}),
    (
        mi.ConvergenceWarning,
        "do not shrink",
        lambda: solved_by(late_jump, vectorized=True),
        {"particles": 1_000_000, "start_index": 0},
    ),
]


def test_a_mean_that_does_not_exist_is_warned_of_in_most_runs():
    """About one run in fifteen draws no point far enough out to tell."""
    model = with_deterministic(lambda x: pm.Cauchy("c", 0, 1) * x)
    runs = [sample(model, particles=3000, var_names=["odd"], random_seed=s) for s in range(10)]
    assert sum("odd: its tails" in run.attrs["diagnostics"] for run in runs) >= 8


@pytest.mark.parametrize(("category", "message", "make", "arguments"), CASES)
def test_warning_is_raised_kept_and_shown_again(category, message, make, arguments):
    with pytest.warns(category, match=message) as caught:
        idata = sample(make(), **{"particles": 3000, **arguments})
    assert all(w.filename.endswith("support.py") for w in caught if w.category is category)
    with pytest.warns(category, match=message):
        table = mi.summary(idata)
    assert any(line.startswith(category.__name__) for line in table.attrs["diagnostics"])


def test_a_dominant_rare_index_is_named():
    """Index 5 is far off, and about one run in five draws it."""
    model = solved_by(lambda i, x: x + 0.3 * 4.0**-i + (i == 5), vectorized=True)
    plan = sample(model, particles=2000, start_index=0, dry_run=True)
    drawn = 0
    for seed in range(20):
        idata = sample(model, plan=plan, random_seed=seed)
        warned = "RareIndexWarning" in idata.attrs["diagnostics"]
        visited = idata["increments"]["index"].values.max() >= 5
        assert visited or not warned
        assert warned or not visited or abs(estimate(idata, "x")[0] - 0.8) < 0.25
        drawn += warned
    assert drawn


def test_a_wrong_cost_rate_is_noticed(monkeypatch):
    class Clock:
        now = 0.0

        def perf_counter(self):
            return self.now

    def costly(index, x):
        clock.now += 0.01 * 8.0**index * len(x)
        return shifted(index, x)

    clock = Clock()
    monkeypatch.setattr(compile_time, "time", clock)
    with pytest.warns(mi.CostRateWarning, match=r"rate 3\.0"):
        sample(solved_by(costly, vectorized=True), particles=500)


def test_time_to_start_a_program_is_not_taken_for_a_wrong_cost_rate():
    lattice = ModelTarget(Conjugate().model(cost_rate=2)).lattice
    assert not check_cost_rate(lattice, (0,), {(n,): 0.1 + 0.002 * 4**n for n in range(4)})
    assert check_cost_rate(lattice, (0,), {(n,): 0.1 * 2**n for n in range(5)})


def test_the_floor_divides_the_means():
    idata = sample(Conjugate().model(), particles=2000, log_z_min=0.0)
    log_z = estimate(idata, "log_z")[0]
    assert log_z == pytest.approx(Conjugate().exact()["log_z"], abs=0.05)
    assert estimate(idata, "x")[0] == pytest.approx(0.8 * np.exp(log_z), rel=0.05)


@pytest.mark.parametrize("emulate", [True, False])
def test_the_warning_of_failures_counts_every_call(emulate, tmp_path):
    outcomes = []

    def solve(index, x):
        outcomes.append(x > 1.5)
        if outcomes[-1]:
            raise mi.SolverFailure
        return x + 4.0**-index

    with pytest.warns(mi.SolverFailureWarning) as warned:
        sample(solved_by(solve, emulate=emulate), particles=3000, checkpoint=tmp_path / "run")
    counts = re.search(r"in ([\d,]+) of ([\d,]+) calls", str(warned[0].message)).groups()
    failures, calls = (int(count.replace(",", "")) for count in counts)
    assert (failures, calls) == (sum(outcomes), len(outcomes))


def test_an_sd_that_a_few_corrections_have_cancelled_is_never_silent():
    model = with_a_vanishing_mode()
    runs = (sample(model, start_index=0, particles=40_000, random_seed=seed) for seed in range(40))
    cancelled = list(islice((run for run in runs if mi.summary(run).loc["x", "sd"] < 0.5), 2))
    assert cancelled
    assert all("The sd of x" in idata["estimates"].attrs["diagnostics"] for idata in cancelled)
