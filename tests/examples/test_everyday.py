"""A few of the benchmark's everyday calibrations, and the thin conductor."""

import numpy as np
import pytest

import pymc_mismc as mi
from tests.emulation.problems import Counted
from tests.support import assert_agrees, estimate, sample

pytestmark = pytest.mark.slow


# Where the solver fails within the posterior, as pumping's does, a run's cost has a heavy tail.
@pytest.mark.parametrize(("name", "seeds"), [("wall", 1), ("pumping", 3), ("coating", 1)])
def test_an_everyday_calibration(name, seeds, benchmark_module):
    runs = [benchmark_module("everyday").run_case(name, seed + 1) for seed in range(seeds)]
    for row, verdict in runs:
        assert verdict.outcome == "right", (row, str(verdict))
    assert np.median([row["solves"] for row, _ in runs]) < 2500


# With these seeds, all climbs from the prior end in the greater mode or are given up.
@pytest.mark.parametrize("seed", [2, 30, 31])
def test_a_mirrored_mode_that_no_climb_from_the_prior_reaches(seed, benchmark_module):
    row, verdict = benchmark_module("everyday").run_case("battery", seed)
    assert verdict.outcome == "right", (row, str(verdict))


def test_a_small_budget_does_not_blame_the_solver(benchmark_module):
    # Its steps grow over the three levels that this budget can try, and shrink after them.
    row, verdict = benchmark_module("everyday").run_case("battery", 1, max_work=400)
    assert verdict is not None and verdict.outcome != "wrong in silence", row


def test_the_thin_conductors_tail_is_not_cut_off(benchmark_module):
    conductor = benchmark_module("thin_conductor")
    idata = sample(conductor.build_model(solver := Counted(conductor.sounding)))
    mean, mcse = np.array(estimate(idata, "x"))[:, 1]
    quantile, error = mi.quantile(idata, [0.025])["x"].values[0, :, 1]
    # The benchmark's own reference, which is good to 3e-4 and 1e-3.
    assert abs(mean - 1.0569) < 4 * np.hypot(mcse, 3e-4) < 0.012
    assert abs(quantile - 0.731) < 4 * np.hypot(error, 1e-3) < 0.08
    assert solver.solves < 1500


# Learning stalls on most seeds, and the start must then rise without spending the budget.
@pytest.mark.parametrize("seed", [1, 2, 3])
def test_a_plate_that_is_refined_in_three_directions(seed, benchmark_module):
    plate, judging = benchmark_module("cooling_plate"), benchmark_module("checks.judging")
    y, solver = plate.simulate(), Counted(plate.temperatures)
    model = plate.build_model(y, mi.resolution_op(solver, signature=plate.solve.signature))
    idata, truth = sample(model, random_seed=seed), plate.exact(y)
    # A default run settles for a twentieth of an sd when it nears 5,000 solves.
    share = 1 / 40 if solver.solves < 4500 else 1 / 20
    assert_agrees(idata, "logs", truth["logs"][0], largest_error=share * truth["logs"][1])
    assert_agrees(idata, "log_z", truth["log_z"], largest_error=0.05)
    assert judging.judge(idata, truth, []).outcome == "right"
    assert solver.solves < 8000 and idata["estimates"].attrs["pilot_work"] < 300_000
