"""The pilot's checks use real solves, and so fail on an emulator that is wrong on purpose."""

from dataclasses import replace

import numpy as np
import pymc as pm
import pytest
from scipy import stats

import pymc_mismc as mi
from pymc_mismc._emulation.emulator import Emulator
from pymc_mismc._pilot import learning
from pymc_mismc._smc.sampler import Screen
from tests.emulation import tank
from tests.emulation.problems import build, exact, is_emulated, op
from tests.support import assert_agrees, estimate, sample

WIDTH = 0.1


def two_modes():
    def solve(index, x):
        return np.array([x[0] ** 2 + 0.1 * 4.0**-index, x[1]])

    with pm.Model() as model:
        x = pm.Normal("x", shape=2)
        pm.Normal("y", op(solve)(mi.Resolution("alpha", 0), x), [0.5, WIDTH], observed=[2.0, 0.3])
    grid = np.linspace(-4, 4, 4001)
    first = np.trapezoid(stats.norm.pdf(grid) * stats.norm.pdf(2, grid**2, 0.5), grid)
    log_z = np.log(first) + stats.norm.logpdf(0.3, scale=np.hypot(1, WIDTH))
    return model, {"x": [0, 0.3 / (1 + WIDTH**2)], "log_z": log_z}


# Each has a model, its answers, and what the emulator adds to its outputs at some inputs.
FAULTS = {
    "cuts off a tail": (
        lambda: (build(op()), exact()),
        lambda x: np.outer(x[:, 1] > 0.25, [0.2, -0.2, 0.2, -0.2]),
    ),
    "hides a mode": (two_modes, lambda x: np.outer(x[:, 0] < 0, [10, 0])),
}


def with_fault(monkeypatch, name):
    make, bend = FAULTS[name]
    honest = Emulator.predicting

    def predicting(emulator, *arguments):
        def bent(call):
            if (rows := answer(call)).outputs is None:
                return rows
            return replace(rows, outputs=[rows.outputs[0] + bend(call.inputs[~rows.failed])])

        answer = honest(emulator, *arguments)
        return bent

    monkeypatch.setattr(Emulator, "predicting", predicting)
    return make()


@pytest.mark.slow
@pytest.mark.parametrize("name", FAULTS)
def test_a_wrong_emulator_gives_way_to_a_corrected_mesh(name, monkeypatch):
    model, truth = with_fault(monkeypatch, name)
    idata = sample(model)
    assert "corrected mesh" in idata.attrs["emulator"] and "show mass" in idata.attrs["emulator"]
    # So dear a run settles for a twentieth of an sd.
    assert_agrees(idata, "x", truth["x"], largest_error=0.05 * idata["estimates"]["x"].values[2])
    assert_agrees(idata, "log_z", truth["log_z"], largest_error=0.05)


@pytest.mark.filterwarnings("ignore::pymc_mismc.MISMCWarning")
@pytest.mark.parametrize("name", FAULTS)
def test_a_wrong_emulator_is_named_where_a_budget_leaves_no_choice(name, monkeypatch):
    with pytest.warns(mi.SearchWarning, match="show mass where the emulator has none"):
        sample(with_fault(monkeypatch, name)[0], max_work=2000)


@pytest.mark.parametrize("name", FAULTS)
def test_the_same_models_pass_with_an_honest_emulator(name):
    model, truth = FAULTS[name][0]()
    idata = sample(model)
    assert is_emulated(idata)
    assert_agrees(idata, "x", truth["x"], largest_error=0.03 * idata["estimates"]["x"].values[2])


def with_forecast(plan, **changes):
    forecast = replace(plan._findings.forecast, **changes)
    return replace(plan, _findings=replace(plan._findings, forecast=forecast))


@pytest.mark.filterwarnings("ignore::pymc_mismc.MISMCWarning")
def test_the_mass_at_the_edge_of_the_failures_is_a_floor_for_the_error(monkeypatch):
    # A pilot that is left to itself goes on until so plain an edge is sharp.
    monkeypatch.setattr(learning, "is_exhausted", lambda _, training: bool(training.trial))
    # A flaw in a tail is a floor too, and so early a fit may have a larger one.
    monkeypatch.setattr("pymc_mismc._pilot.trial._ROUND_NOISE", 1e-9)
    model = tank.beyond_an_edge()[0]

    def planned(seed):
        return sample(model, particles=5000, dry_run=True, random_seed=seed)

    # Not every early fit has doubts about its edge.
    seed = next(n for n in range(1, 20) if np.max(planned(n)._findings.forecast.rare) > 1e-3)
    rare = (plan := planned(seed))._findings.forecast.rare
    # The fewer particles can meet mass beyond the fitted edge, the larger their weights are.
    share = plan._findings.path.screen.unscreened
    monkeypatch.setattr(Screen, "unscreened", 1.0)
    mass = planned(seed)._findings.forecast.rare
    assert 0 < mass[0] < 0.1
    np.testing.assert_allclose(rare, mass / share)
    # So large a floor leaves nothing else in the error.
    idata = sample(model, plan=with_forecast(plan, rare=9 * rare / rare[0]))
    real = float(idata["increments"]["particles"][1])
    assert estimate(idata, "log_z")[1] == pytest.approx(3 * real**-0.5, rel=0.1)


@pytest.mark.filterwarnings("ignore::pymc_mismc.MISMCWarning")
def test_a_plan_is_one_round_unless_it_is_given_a_tolerance():
    model = build(op())
    plan = sample(model, dry_run=True)
    hopeful = with_forecast(plan, variances=plan._findings.forecast.variances / 1e4)
    assert sample(model, plan=hopeful).attrs["rounds"] == 1
    assert sample(model, plan=hopeful, tolerance={"x": 1e-3}).attrs["rounds"] > 1
