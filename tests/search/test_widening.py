"""A cheap density's thin curved ridge is covered to its ends, and its modes are weighed rightly."""

import numpy as np
import pymc as pm
from scipy import stats

import pymc_mismc as mi
from tests.support import assert_agrees, discretisation_error, sample


def test_two_thin_curved_branches():
    # Given the first coordinate, the others are Gaussian, so one quadrature gives every answer.
    noise, data = 0.01, np.array([0.4, -0.3])
    with pm.Model() as model:
        first, rest = pm.Normal("first", 0.3), pm.Normal("rest", 0, 2, shape=2)
        bend = pm.math.stack([first**2, pm.math.sin(2 * first)])
        error = 0.1 * discretisation_error(mi.Resolution("alpha", 0))
        pm.Normal("y", rest - bend + error, noise, observed=data)
        pm.Normal("size", abs(first), 0.4, observed=1.5)
    grid, step = np.linspace(-6, 6, 24_001, retstep=True)
    means = data + np.column_stack([grid**2, np.sin(2 * grid)])
    weights = stats.norm.pdf(grid, 0.3) * stats.norm.pdf(1.5, abs(grid), 0.4)
    weights *= stats.norm.pdf(means, scale=np.hypot(2, noise)).prod(axis=1)
    rest_mean = np.average(means, 0, weights) * 4 / (4 + noise**2)
    idata = sample(model)
    assert_agrees(idata, "first", np.average(grid, weights=weights), largest_error=0.02)
    assert_agrees(idata, "rest", rest_mean, coarse=rest_mean - 0.1)
    assert_agrees(idata, "log_z", np.log(weights.sum() * step), largest_error=0.02)
