"""A Gaussian from fewer draws than it has dimensions."""

import numpy as np
import pymc as pm

import pymc_mismc as mi
from pymc_mismc._model.evaluation.target import ModelTarget
from pymc_mismc._search.context import Search
from pymc_mismc._search.curvature import fit_by_curvature
from pymc_mismc._search.surface import Surface


def test_curvature_gives_the_mean_and_covariance_that_few_draws_cannot():
    rng, size = np.random.default_rng(0), 250
    design, y = rng.normal(size=(40, size)), rng.normal(size=40)
    with pm.Model() as model:
        shift = 4.0 ** -mi.Resolution("alpha", 0)
        pm.Normal("y", design @ pm.Normal("x", shape=size) + shift, 1, observed=y + 1)
    covariance = np.linalg.inv(np.eye(size) + design.T @ design)
    mean = covariance @ design.T @ y
    surface = Surface(Search(rng, ModelTarget(model)), (0,))
    fit = fit_by_curvature(surface, rng.multivariate_normal(mean, covariance, 32))
    root = fit.stretch(np.eye(size))
    np.testing.assert_allclose(fit.mean, mean, atol=1e-4)
    np.testing.assert_allclose(root.T @ root, covariance, atol=1e-4)
