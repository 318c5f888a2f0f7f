import numpy as np
import pymc as pm
import pytensor
import pytensor.tensor as pt
import pytest
from scipy import stats

import pymc_mismc as mi
from tests.support import assert_agrees, sample


@pytest.mark.slow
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

    grid = stats.lognorm(0.4, scale=np.exp(0.5)).ppf((np.arange(4000) + 0.5) / 4000)
    idata, weights = sample(model), list(map(ornstein_uhlenbeck, grid))
    assert_agrees(idata, "pull", np.average(grid, weights=weights), largest_error=0.012)
    assert_agrees(idata, "log_z", np.log(np.mean(weights)), largest_error=0.03)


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
    with pytest.raises(ValueError, match="at that resolution"):
        evaluate(np.ones(8))
