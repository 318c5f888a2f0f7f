"""Slices at fixed drivers cover what a fit to posterior draws would miss."""

from types import SimpleNamespace

import numpy as np
import pymc as pm
import pytest
from scipy import special, stats

import pymc_mismc as mi
from pymc_mismc._search.funnel import averaged_fit
from tests.support import assert_agrees, discretisation_error, sample


@pytest.mark.slow
def test_the_thin_arm_where_one_of_two_noise_terms_vanishes_is_found():
    levels, groups = np.linspace(3.5, 10, 120), np.arange(120) % 20
    y = np.random.default_rng(0).normal(levels, 0.6)
    with pm.Model() as model:
        logs, offsets = pm.Uniform("logs", -3, 1, shape=2), pm.Normal("offsets", 0, 0.1, shape=20)
        mean = levels + offsets[groups] + discretisation_error(mi.Resolution("alpha", 2))
        noise = pm.math.sqrt(100 ** logs[0] + 100 ** logs[1] * levels**2)
        pm.Normal("y", mean, noise, observed=y)

    # Each group's offset integrates out in closed form.
    axis = np.linspace(-3, 1, 201)
    sds = np.hypot(10 ** axis[:, None, None], 10 ** axis[:, None] * levels)
    members = np.eye(20)[groups]
    precisions, pulls = 1 + 0.01 * sds**-2 @ members, 0.1 * (y - levels) / sds**2 @ members
    heights = stats.norm.logpdf(y, levels, sds).sum(axis=2)
    heights += np.sum(pulls**2 / precisions - np.log(precisions), axis=2) / 2
    mass = special.softmax(heights).sum(axis=1)
    arm, centre = mass[axis < -1].sum(), mass @ axis
    assert 0.002 < arm < 0.02

    idata = sample(model)
    found, error = mi.expectation(idata, lambda values: values["logs"][..., 0] < -1)[:2]
    assert abs(found - arm) < 4 * error < arm
    truth = [centre, special.softmax(heights).sum(axis=0) @ axis]
    assert_agrees(idata, "logs", truth, largest_error=0.03, truth_error=1e-3)
    sd = np.sqrt(mass @ (axis - centre) ** 2)
    assert idata["estimates"]["logs"].values[2, 0] == pytest.approx(sd, rel=0.15)


@pytest.mark.slow
def test_a_hierarchy_with_too_many_scales_to_slice():
    y = np.random.default_rng(0).normal(0, np.hypot([0.7, 1, 2, 3], 0.5), (30, 4))
    with pm.Model() as model:
        spreads = pm.math.stack([pm.HalfNormal(name, 3) for name in "abcd"])
        mean = pm.Deterministic("spreads", spreads) * pm.Normal("offsets", shape=y.shape)
        pm.Normal("y", mean + discretisation_error(mi.Resolution("alpha", 4)), 0.5, observed=y)

    # The offsets integrate out, and leave each spread on its own.
    axis, step = np.linspace(0, 8, 4001, retstep=True)
    heights = stats.norm.logpdf(y[:, :, None], 0, np.hypot(axis, 0.5)).sum(axis=0)
    heights += stats.halfnorm.logpdf(axis, scale=3)
    idata = sample(model, tolerance={"spreads": 0.02, "log_z": 0.1})
    assert_agrees(idata, "spreads", special.softmax(heights, axis=1) @ axis, largest_error=0.02)
    log_z = np.sum(special.logsumexp(heights, axis=1) + np.log(step))
    assert_agrees(idata, "log_z", log_z, largest_error=0.1)


@pytest.mark.parametrize(("mean", "sd"), [(-1, 0.2), (0, 1)])
def test_a_cliff_beside_the_posterior_does_not_bend_the_averaged_fit(mean, sd):
    # A poor emulator can fall by millions of nats where a Gaussian has some of its draws.
    def beyond(x):
        return np.maximum(x - 3, 0)

    search = SimpleNamespace(
        rng=np.random.default_rng(0),
        dimension=60,
        has_gradient=True,
        log_posteriors=lambda x: -np.sum(x**2 / 2 + 1e7 * beyond(x), axis=-1),
        gradients=lambda x: -x - 1e7 * (beyond(x) > 0),
    )
    fit = averaged_fit(search, search.rng.normal(mean, sd, (100, 60)))
    np.testing.assert_allclose(fit.mean, 0, atol=0.1)
    np.testing.assert_allclose(np.linalg.norm(fit.factor, axis=0), 1, rtol=0.1)
