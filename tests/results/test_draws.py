"""ArviZ reads the `posterior` group as it is."""

from dataclasses import dataclass

import arviz as az
import numpy as np
import pymc as pm
import pytest

import pymc_mismc as mi
from tests.support import discretisation_error, sample, with_a_vanishing_mode


def regression():
    rng = np.random.default_rng(0)
    x = rng.normal(size=(100, 9))
    with pm.Model() as model:
        alpha, slopes = mi.Resolution("alpha", 0), pm.Normal("slopes", 0, 3, shape=9)
        mean = pm.Deterministic("mean", x @ slopes * (1 + 0.02 * discretisation_error(alpha)))
        pm.Normal("y", mean, pm.HalfNormal("sigma", 3), observed=x.sum(1) + rng.normal(size=100))
    return model


def diagnose(idata):
    table = az.summary(idata, var_names=["slopes", "sigma"], round_to="none")
    return (
        table["r_hat"].max(),
        table["ess_bulk"].min(),
        len(np.unique(idata["posterior"]["sigma"])),
    )


def test_a_healthy_regression_looks_healthy():
    r_hat, ess, distinct = diagnose(sample(regression()))
    assert r_hat <= 1.01 and ess >= 1000 and distinct >= 2000


def test_a_poor_run_looks_poor():
    r_hat, ess, distinct = diagnose(sample(regression(), particles=200))
    assert r_hat > 1.01 and ess < 400 and distinct < 400


@pytest.mark.filterwarnings("ignore::pymc_mismc.MISMCWarning")
def test_batches_that_disagree_show_though_their_particles_are_distinct():
    @dataclass(frozen=True)
    class Creeping:
        def step(self, rng, particles, density):
            jumps = 1e-4 * rng.standard_normal(particles.positions.shape)
            return density.metropolis(rng, particles, particles.positions + jumps)

    with pm.Model() as model:
        alpha, x = mi.Resolution("alpha", 5, finest=5), pm.Normal("x", shape=3)
        pm.Normal("y", x + discretisation_error(alpha), 0.1, observed=np.zeros(3))
    options = {"kernel": Creeping(), "moves": 1, "temperatures": [0, 1], "min_particles": 1000}
    idata = sample(model, particles=8000, **options)
    table = az.summary(idata, round_to="none")
    assert len(np.unique(idata["posterior"]["x"][..., 0])) > 1000
    assert table["r_hat"].max() > 1.05 and table["ess_bulk"].min() < 200


@pytest.mark.filterwarnings("ignore::pymc_mismc.MISMCWarning")
def test_a_far_mode_that_finer_levels_take_away_does_not_fill_the_draws():
    idata = sample(with_a_vanishing_mode(), start_index=0, particles=400_000)
    draws = idata["posterior"]["x"].values
    assert np.mean(draws > 20) < 0.002
    assert np.quantile(draws, [0.16, 0.5, 0.84]) == pytest.approx([-1, 0, 1], abs=0.1)
