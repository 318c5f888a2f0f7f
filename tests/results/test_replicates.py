"""The variance of a sum of batches, against that of many simulated sums."""

import numpy as np
import pytest

from pymc_mismc._results.replicates import Replicates, totals


def simulated(rng, batches, means, noises, undrawn=(0.0, 0.0)):
    """Batches of four particles, whose counts are rounded by a coin."""
    fractions = batches % 1
    rows = np.repeat([0, 1], (batches + rng.random(2)).astype(int))
    variance = 16 * fractions * (1 - fractions)
    replicates = Replicates(
        rows, np.full(len(rows), 4), 4 * batches, variance, np.array(undrawn), 0
    )
    return totals(replicates, rng.normal(means[rows], noises[rows])[:, None])


@pytest.mark.parametrize("noise", [0.01, 1.0], ids=["chance", "scatter"])
def test_the_sum_is_unbiased_and_has_its_stated_variance(noise):
    rng, count = np.random.default_rng(0), 2000
    batches, means = np.array([32, 10.3]), np.array([1.0, 0.5])
    runs = [simulated(rng, batches, means, np.full(2, noise)) for _ in range(count)]
    sums = np.array([run.contributions.sum() for run in runs])
    assert abs(sums.mean() - means.sum()) < 4 * sums.std() / np.sqrt(count)
    stated = np.mean([run.variance for run in runs])
    assert sums.var() == pytest.approx(stated, rel=4 * np.sqrt(2 / count))


def test_indices_that_were_not_drawn_add_their_squared_sum():
    exact = np.array([32.0, 8.0]), np.array([1.0, 0.5]), np.zeros(2)
    found = simulated(np.random.default_rng(0), *exact, undrawn=(0.0, 0.2))
    assert found.variance == pytest.approx((0.2 * 0.5) ** 2)
