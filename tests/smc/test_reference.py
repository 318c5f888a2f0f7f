import numpy as np
import pytest

from pymc_mismc._model.evaluation.target import ModelTarget
from pymc_mismc._smc.coupling import Coupling
from pymc_mismc._smc.mixture import fit_mixture
from pymc_mismc._smc.reference import Reference
from tests.support import Series


@pytest.mark.parametrize(("index", "size"), [(1, 1), (1, 7), (1, 18), (5, 2), (5, 6)])
def test_weighted_draws_from_a_poor_fit_reproduce_the_prior(index, size):
    rng = np.random.default_rng(0)
    fitted = fit_mixture(1 + 0.5 * rng.normal(size=(200, 2)), np.ones(200))
    reference = Reference((1,), fitted, sobol=True, antithetic=True)
    coupling = Coupling(ModelTarget(Series().model()), (index,), ((index,),), reference)
    batches = 40_000 // size
    particles, log_weights = vars(coupling.draw(rng, batches, size)).values()
    weights, x = np.exp(log_weights.ravel() - particles.log_reference), particles.positions
    for values, truth in [(1, 1), (x[:, 0], 0), (x[:, 1] ** 2, 1), (x[:, -1] < -1, 0.158655)]:
        means = (weights * values).reshape(batches, size).mean(axis=1)
        error = means.std() / np.sqrt(batches)
        assert abs(means.mean() - truth) < 4 * error < 0.16


def test_a_mixture_finds_narrow_separate_modes():
    rng = np.random.default_rng(0)
    points = 1e-4 * rng.normal(size=(400, 3))
    points[:100, 1] += 1
    fitted = fit_mixture(points, np.ones(400))
    assert sorted(round(component.mean[1], 3) for component in fitted.parts) == [0, 1]
