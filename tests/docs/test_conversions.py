"""Three models that are not among the examples, written as the manual says."""

import numpy as np
import pymc as pm
import pytensor
import pytensor.tensor as pt
import pytest
from scipy import linalg, special, stats

import pymc_mismc as mi
from tests.support import assert_agrees, sample


def quantiles(law, count=4000):
    return law.ppf((np.arange(count) + 0.5) / count)


def check(idata, name, grid, weights, largest_error):
    assert_agrees(idata, name, np.average(grid, weights=weights), largest_error=largest_error)
    assert_agrees(idata, "log_z", np.log(np.mean(weights)), largest_error=0.03)


@pytest.mark.parametrize("coarsest", [2, 6])
def test_a_stochastic_differential_equation_with_a_latent_path(coarsest):
    data, times = np.array([0.75, 0.3, 0.35, 0.05]), np.array([0.25, 0.5, 0.75, 1.0])
    with pm.Model() as model:
        alpha, pull = mi.Resolution("alpha", coarsest), pm.LogNormal("pull", 0.5, 0.4)
        path = pytensor.scan(
            lambda dw, x, step_pull: x - step_pull * x + 0.3 * dw,
            sequences=mi.brownian_increments("w", alpha),
            outputs_info=np.float64(1),
            non_sequences=pull / 2**alpha,
            return_updates=False,
        )
        pm.Normal("y", path[2**alpha // 4 * pt.arange(1, 5) - 1], 0.15, observed=data)

    def ornstein_uhlenbeck(k):
        decays = np.exp(-k * abs(times[:, None] - times)) - np.exp(-k * (times[:, None] + times))
        covariance = 0.09 / (2 * k) * decays + 0.15**2 * np.eye(4)
        return stats.multivariate_normal.pdf(data, np.exp(-k * times), covariance)

    grid = quantiles(stats.lognorm(0.4, scale=np.exp(0.5)))
    check(sample(model), "pull", grid, list(map(ornstein_uhlenbeck, grid)), 0.012)


def test_a_heat_equation_with_space_and_time_as_directions():
    @mi.resolution_op(signature="()->(2)")
    def heat(index, conductivity):
        cells, steps = 2 ** index[0], 2 ** index[1]
        u, ratio = np.sin(np.pi * np.arange(1, cells) / cells), conductivity * cells**2 / steps
        implicit_euler = np.outer([-ratio, 1 + 2 * ratio, -ratio], np.ones(cells - 1))
        for _ in range(steps):
            u = linalg.solve_banded((1, 1), implicit_euler, u, check_finite=False)
        return u[[cells // 4 - 1, cells // 2 - 1]]

    with pm.Model() as model:
        alpha, k = mi.Resolution("alpha", (2, 0)), pm.Uniform("k", 0.02, 0.3)
        pm.Normal("y", heat(alpha, k), 0.03, observed=[0.27, 0.36])
    grid = quantiles(stats.uniform(0.02, 0.28))
    exact = np.exp(-(np.pi**2) * grid)[:, None] * [0.5**0.5, 1]
    check(sample(model), "k", grid, stats.norm.pdf([0.27, 0.36], exact, 0.03).prod(axis=1), 2e-4)


def test_a_likelihood_that_holds_an_integral():
    """Angles from a von Mises law, whose constant is left to the midpoint rule."""
    angles = np.array([0.1, -0.4, 0.3, 0.7, -0.2, 0.05, -0.6, 0.25])
    with pm.Model() as model:
        nodes, kappa = 2 ** mi.Resolution("alpha", 2), pm.Gamma("kappa", 2, 0.5)
        midpoints = (pt.arange(nodes) + 0.5) * np.pi / nodes
        constant = 2 * np.pi * pm.math.exp(kappa * pm.math.cos(midpoints)).mean()
        pm.Potential("angles", kappa * np.cos(angles).sum() - len(angles) * pm.math.log(constant))
    grid = quantiles(stats.gamma(2, scale=2), 200_000)
    weights = np.exp(grid * np.cos(angles).sum()) / (2 * np.pi * special.i0(grid)) ** len(angles)
    check(sample(model), "kappa", grid, weights, 0.06)


def test_brownian_increments_refine_one_path_and_have_a_gradient():
    with pm.Model() as model:
        steps = mi.brownian_increments("w", mi.Resolution("alpha", 3), duration=2.0)
    outputs = [steps, pt.grad(steps[1], model["w"])]
    evaluate = pytensor.function([model["w"]], outputs, mode="FAST_COMPILE")
    matrix = np.array([evaluate(unit)[0] for unit in np.eye(8)])
    np.testing.assert_allclose(matrix.T @ matrix, np.eye(8) / 4, atol=1e-12)
    np.testing.assert_allclose(evaluate(np.ones(8))[1], matrix[:, 1])
    pm.set_data({"alpha": 2}, model=model)
    np.testing.assert_allclose(
        evaluate(np.ones(4))[0], matrix.sum(axis=0).reshape(4, 2).sum(axis=1)
    )
