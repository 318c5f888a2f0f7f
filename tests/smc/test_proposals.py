"""Every kind of proposal is a density, a map from normals, and a frame for moves, all in step."""

from functools import cache

import numpy as np
import pymc as pm
import pytest
from scipy import stats

import pymc_mismc as mi
from pymc_mismc._model.evaluation.target import ModelTarget
from pymc_mismc._search.context import Search
from pymc_mismc._search.funnel import funnel_fit
from pymc_mismc._smc.checks import weight_tail
from pymc_mismc._smc.mixture import fit_mixture
from pymc_mismc._smc.proposal import LowRankGaussian, blend, draw


def bent_points(rng, count=1500):
    """A funnel whose axis curves, and whose correlation turns."""
    scale, noise = rng.normal(0, 0.6, count), rng.normal(size=(2, count))
    first = scale**2 + np.exp(scale) * noise[0]
    return np.column_stack([first, scale, np.tanh(scale) * first + 0.3 * noise[1]])


@cache
def fitted_funnel():
    with pm.Model() as model:
        x = pm.Normal("x", shape=3)  # so that positions are values; the potential cancels it
        laws = [(x[1] ** 2, pm.math.exp(x[1])), (0, 0.6), (pm.math.tanh(x[1]) * x[0], 0.3)]
        bent = sum(pm.logp(pm.Normal.dist(*law), x[n]) for n, law in enumerate(laws))
        pm.Potential("bent", bent + x @ x / 2 + 0.5 ** mi.Resolution("alpha", 0))
    search = Search(np.random.default_rng(0), ModelTarget(model), (0,))
    return funnel_fit(search, bent_points(search.rng), [])


def make(kind):
    points, weights = bent_points(np.random.default_rng(0)), np.full(1500, 1 / 1500)
    gaussian = LowRankGaussian(np.ones(3), np.array([2.0, 1, 1]), np.eye(3)[:1], np.array([0.7]))
    if kind == "gaussian":
        return gaussian
    if kind == "mixture":
        return fit_mixture(points, weights)
    conditional = fitted_funnel()
    return conditional if kind == "conditional" else blend([conditional, gaussian], [2, 1])


@pytest.fixture(params=["gaussian", "mixture", "conditional", "blend"])
def proposal(request):
    return make(request.param)


def test_the_density_is_that_of_the_draws(proposal):
    inner = LowRankGaussian(np.zeros(3), np.full(3, 0.25), np.empty((0, 3)), np.empty(0))
    points = draw(np.random.default_rng(1), proposal, 200_000)
    ratios = np.exp(inner.log_density(points) - proposal.log_density(points))
    error = ratios.std() / np.sqrt(len(ratios))
    assert abs(ratios.mean() - 1) < 4 * error < 0.15


def test_inverting_gives_back_the_points_and_standard_normals(proposal):
    rng = np.random.default_rng(2)
    points = draw(rng, proposal, 20_000)
    normals, uniforms = proposal.invert(rng, points)
    np.testing.assert_allclose(proposal.transform(normals, uniforms), points, rtol=1e-6, atol=1e-6)
    np.testing.assert_allclose(np.cov(normals.T), np.eye(3), atol=0.04)


def test_the_latent_gradient_is_that_of_the_density_times_the_jacobian(proposal):
    rng, step = np.random.default_rng(3), 1e-4
    normals, uniforms = rng.normal(size=(20, 3)), rng.random(20)

    def slopes(function, at):
        return (
            np.stack([function(at + h) - function(at - h) for h in step * np.eye(3)], -1) / step / 2
        )

    def transform(at):
        return proposal.transform(at, uniforms)

    def log_density(at):
        return -np.sum(transform(at) ** 2, axis=1) / 2 + np.linalg.slogdet(slopes(transform, at))[1]

    found = proposal.latent_gradient((normals, uniforms), -transform(normals))
    np.testing.assert_allclose(found, slopes(log_density, normals), rtol=2e-3, atol=2e-3)


def test_a_mixture_and_a_conditional_follow_a_bent_funnel():
    first, scale, last = (unseen := bent_points(np.random.default_rng(4))).T
    exact = stats.norm.logpdf(scale, 0, 0.6) + stats.norm.logpdf(first, scale**2, np.exp(scale))
    exact += stats.norm.logpdf(last, np.tanh(scale) * first, 0.3)
    assert 0 < np.mean(exact - make("mixture").log_density(unseen)) < 0.2
    # A conditional is wide on purpose, since it rests on slices and not on draws.
    gaussian = stats.multivariate_normal(unseen.mean(axis=0), np.cov(unseen.T)).logpdf(unseen)
    assert (
        0 < np.mean(exact - make("conditional").log_density(unseen)) < np.mean(exact - gaussian) / 2
    )


@pytest.mark.parametrize("shape", [0.2, 0.5, 1.0])
def test_the_pareto_shape_of_weights(shape):
    rng = np.random.default_rng(5)
    tails = [weight_tail(rng.random(4000) ** -shape) for _ in range(40)]
    assert np.mean([tail.shape for tail in tails]) == pytest.approx(shape, abs=0.06)
    heavy = np.mean([tail.heavy for tail in tails])
    assert heavy > 0.8 if shape > 0.7 else heavy < 0.06


def test_tiny_bumps_on_even_weights_are_not_heavy():
    tail = weight_tail(1 + 1e-6 / np.random.default_rng(6).random(4000))
    assert tail.shape > 0.7 and not tail.heavy
