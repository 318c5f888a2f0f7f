"""Models whose first levels, or whose first fit, would give a confident wrong answer."""

import numpy as np
import pymc as pm
import pytensor
import pytensor.tensor as pt
import pytest
from scipy import special, stats

import pymc_mismc as mi
from tests.support import (
    Conjugate,
    assert_agrees,
    discretisation_error,
    estimate,
    sample,
    solved_by,
)


@pytest.mark.parametrize("years", [8, 10, 32])
def test_grids_that_all_sample_a_season_at_its_zeros(years):
    with pm.Model() as model:
        cells, swing = 2 ** mi.Resolution("alpha", 1), pm.Normal("swing", 0, 0.3)
        season = pt.sin(2 * np.pi * years * pt.arange(cells) / cells)
        pm.Potential("events", 20 * swing - 60 * pt.exp(swing * season).mean())
    grid = stats.norm.ppf((np.arange(20_000) + 0.5) / 20_000, scale=0.3)
    weights = np.exp(20 * grid - 60 * special.i0(grid))
    idata = sample(model)
    assert_agrees(idata, "swing", np.average(grid, weights=weights), coarse=20 * 0.3**2)
    assert_agrees(idata, "log_z", np.log(weights.mean()), largest_error=0.05)


@pytest.mark.slow
@pytest.mark.parametrize("scale", ["half normal", "exponentiated"])
def test_a_hierarchical_model_with_many_groups(scale):
    data = np.random.default_rng(60).normal(0, 1.3, 60)
    with pm.Model() as model:
        if scale == "half normal":
            tau, law = pm.HalfNormal("tau", 2), stats.halfnorm(scale=2)
        else:
            tau, law = pm.Deterministic("tau", pt.exp(pm.Normal("log_tau"))), stats.lognorm(1)
        stretch = 1 + 0.1 * discretisation_error(mi.Resolution("alpha", 0))
        pm.Normal("y", pm.Normal("effects", 0, tau, shape=60) * stretch, 1, observed=data)
    grid = law.ppf((np.arange(4000) + 0.5) / 4000)
    weights = stats.norm.pdf(data, scale=np.hypot(grid, 1)[:, None]).prod(axis=1)
    idata = sample(model, particles=6000, var_names=["tau"])
    # The Gaussian fit alone gives a tau that is 0.1 too high.
    assert_agrees(idata, "tau", np.average(grid, weights=weights), largest_error=0.012)
    assert_agrees(idata, "log_z", np.log(weights.mean()), largest_error=0.2)


def test_more_modes_than_a_mixture_holds():
    with pm.Model() as model:
        x, shift = pm.Normal("x", 0, 2, shape=3), discretisation_error(mi.Resolution("alpha", 0))
        pm.Normal("y", x**2 + 0.05 * shift, 0.05, observed=[4.0] * 3)
    idata = sample(model, particles=5000)
    assert_agrees(idata, "x", 0.0, largest_error=0.08)
    assert_agrees(idata, "log_z", 3 * np.log(stats.norm.pdf(2, 0, 2) / 2), largest_error=0.12)


@pytest.mark.slow
@pytest.mark.filterwarnings("ignore::pymc_mismc.SolverFailureWarning")
@pytest.mark.parametrize("seed", range(4))
def test_a_likelihood_that_is_zero_on_nearly_all_of_the_prior(seed):
    with Conjugate().model() as model:
        inside = pt.all(pm.Uniform("v", shape=4) < 0.2)
        pm.Potential("wall", pt.switch(inside, 0, -np.inf))
    idata = sample(model, particles=20_000, random_seed=seed)
    assert_agrees(idata, "v", 0.1, largest_error=0.003)
    log_z = Conjugate().exact()["log_z"] + 4 * np.log(0.2)
    assert_agrees(idata, "log_z", log_z, largest_error=0.05)


@pytest.mark.slow
def test_a_loose_tolerance_still_has_honest_errors():
    model = Conjugate().model()
    runs = [sample(model, tolerance=10.0, draws=1, random_seed=seed) for seed in range(30)]
    means, errors = np.array([estimate(idata, "x") for idata in runs]).T
    assert np.sqrt(np.mean(((means - 0.8) / errors) ** 2)) < 1.6


@pytest.mark.parametrize("sampler", [mi.sample_rmismc, mi.sample_mismc])
def test_limits_that_allow_only_the_start_leave_an_unknown_bias(sampler):
    with pytest.warns(mi.BiasWarning, match="unknown"):
        idata = sample(Conjugate().model(), sampler, particles=500, limits=mi.Limits(work=1))
    assert np.isnan(idata["bias"]["x"]) and np.isnan(idata["evidence"]["log_z_bias"])


@pytest.mark.filterwarnings("ignore::pymc_mismc.MISMCWarning")
@pytest.mark.parametrize("sampler", [mi.sample_rmismc, mi.sample_mismc])
@pytest.mark.parametrize("error", [lambda i: 1 / (1 + i), lambda i: 0.1 * np.log(1 + i)])
def test_ever_slower_convergence_is_named(error, sampler):
    model = solved_by(lambda index, x: x + error(index), vectorized=True)
    with pytest.warns(mi.ConvergenceWarning, match="ever more slowly"):
        sample(model, sampler, particles=500, dry_run=True)


@pytest.mark.filterwarnings("ignore::pymc_mismc.MISMCWarning")
def test_a_scheme_that_is_unstable_along_one_direction_is_named():
    def explicit(index, x):
        if index[0] > index[1]:
            raise mi.SolverFailure
        return x + 4.0 ** -index[0] + 4.0 ** -index[1]

    model = Conjugate(orders=(2, 2)).model(mi.resolution_op(explicit, signature="()->()"))
    with pytest.warns(mi.ConvergenceWarning, match="unstable"):
        sample(model, particles=500, dry_run=True)


def test_a_scan_draws_fine_indices_rarely_and_in_large_batches():
    def plan(loop):
        with pm.Model() as model:
            steps, rate = 2 ** mi.Resolution("alpha", 1), pm.Uniform("rate", 0, 1.5)
            end = (1 - rate / steps) ** steps
            if loop:
                end = pytensor.scan(
                    lambda u, factor: u * factor,
                    outputs_info=np.float64(1),
                    non_sequences=1 - rate / steps,
                    n_steps=steps,
                    return_updates=False,
                )[-1]
            pm.Normal("y", end, 0.05, observed=0.4)
        return sample(model, particles=20_000, start_index=3, dry_run=True)

    assert plan(True).table["batches"].loc[12] < plan(False).table["batches"].loc[12] / 10
