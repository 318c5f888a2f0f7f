"""The emulator in plans, checkpoints, budgets, workers and predictions."""

import arviz as az
import numpy as np
import pymc as pm
import pytest
from scipy import stats

import pymc_mismc as mi
from tests.emulation.problems import (
    DATA,
    NOISE,
    TIMES,
    Counted,
    build,
    curve,
    exact,
    is_emulated,
    op,
)
from tests.support import assert_agrees, assert_same_numbers, sample


def test_the_plan_shows_the_solves_and_the_saving():
    model = build(op(solver := Counted()))
    plan = sample(model, dry_run=True)
    assert "stands in for" in repr(plan) and plan.start_index <= 1
    assert plan.table["solves"][plan.start_index - 1] == 0 < plan.table["solves"][plan.start_index]
    solver.calls.clear()
    idata = sample(model, plan=plan)
    assert solver.solves == pytest.approx(plan.table["solves"].sum(), rel=0.2)
    assert_same_numbers(idata, sample(model))


def test_the_progress_shows_the_saving(capsys):
    sample(build(op()), progressbar=True)
    assert "the emulator stands in for" in capsys.readouterr().err


def test_a_plan_is_piloted_anew_if_the_op_gets_other_data():
    def solver(alpha, x):
        return mi.resolution_op(curve, signature="(2),(n)->(n)")(
            alpha, x, pm.Data("times", 2 * TIMES)
        )

    model = build(solver)
    plan = sample(model, dry_run=True)
    pm.set_data({"times": TIMES}, model)
    assert_agrees(sample(model, plan=plan), "x", exact()["x"], coarse=exact(0)["x"])


def test_a_checkpoint_holds_the_emulator(tmp_path):
    first = sample(build(op()), checkpoint=tmp_path)
    for task in tmp_path.glob("task-*"):
        task.unlink()
    assert_same_numbers(first, sample(build(op(solver := Counted())), checkpoint=tmp_path))
    assert solver.solves < int(first["increments"]["solver_calls"].sum()) + 60
    assert is_emulated(first)


def test_workers_change_no_number():
    model = build(op())
    assert_same_numbers(sample(model), sample(model, cores=2))


@pytest.mark.filterwarnings("ignore::pymc_mismc.ToleranceWarning")
@pytest.mark.parametrize(
    ("budget", "emulate"), [(700, True), (2000, True), (8000, True), (2000, False), (8000, False)]
)
def test_max_work_is_kept_and_used(budget, emulate):
    model = build(op(solver := Counted(), emulate=emulate), 2)
    idata = sample(model, max_work=budget)
    assert 0.6 * budget < solver.work / 4 <= budget
    assert_agrees(idata, "x", exact()["x"], largest_error=0.02)
    assert_same_numbers(idata, sample(model, max_work=budget))


def test_max_work_says_when_it_misses_the_tolerance():
    with pytest.warns(mi.ToleranceWarning, match="Raise `max_work`"):
        sample(build(op()), max_work=1500, tolerance=1e-6)
    with pytest.raises(ValueError, match="`max_work` must be a positive number"):
        sample(build(op()), max_work=0)


def test_log_likelihoods_come_from_the_emulator_of_a_stored_result(tmp_path):
    sample(build(op())).to_netcdf(tmp_path / "result.nc")
    idata, model = az.from_netcdf(tmp_path / "result.nc"), build(op(solver := Counted()))
    mi.compute_log_likelihood(idata, model, progressbar=False, cores=1)
    assert idata["log_likelihood"].attrs["source"] == "emulator" and solver.solves < 300
    truth = stats.norm.logpdf(DATA, curve(np.inf, idata["posterior"]["x"].values), NOISE)
    assert np.std(idata["log_likelihood"]["y"].values - truth) < 0.02
