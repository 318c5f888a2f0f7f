"""The published problems with measured data: their two likelihoods, and their solvers."""

import numpy as np
import pytest
from benchmarks.measured import NAMES
from pymc.model.transform.conditioning import remove_value_transforms
from scipy import integrate, stats

pytestmark = pytest.mark.slow


@pytest.mark.parametrize("name", NAMES)
def test_the_model_is_the_one_that_its_reference_sampled(name, benchmark_module):
    problem = benchmark_module("measured").load(name)
    model, scores = problem.model(), np.random.default_rng(1).normal(size=len(problem.priors)) / 2
    free = np.array([prior.free(x) for prior, x in zip(problem.priors, scores, strict=True)])
    point = {prior.variable: x for prior, x in zip(problem.priors, free, strict=True)}
    plain = remove_value_transforms(model)
    terms = [*plain.logp([plain[name] for name in point], sum=False), plain.datalogp]
    *found, fit = plain.compile_fn(terms, mode="FAST_COMPILE")(point)
    # A density is the normal one over the slope of the map from the scores.
    slopes = [
        (p.free(x + 1e-5) - p.free(x - 1e-5)) / 2e-5
        for p, x in zip(problem.priors, scores, strict=True)
    ]
    priors = stats.norm.logpdf(scores) - np.log(slopes)
    np.testing.assert_allclose(found, priors, atol=1e-6)
    likelihood = problem.log_likelihood(free[None], level=problem.coarsest)[0]
    assert np.isfinite(likelihood)
    assert fit == pytest.approx(likelihood, rel=1e-9)


def test_pinenes_published_best_fit_has_its_published_sum_of_squares(benchmark_module):
    problem = benchmark_module("measured").load("pinene")
    fitted = problem.limit(np.array([5.926e-5, 2.963e-5, 2.047e-5, 2.745e-4, 3.998e-5]))
    assert np.sum((fitted - problem.data) ** 2) == pytest.approx(19.872, abs=0.01)


def test_the_solvents_steps_agree_with_scipy(benchmark_module):
    solvent = benchmark_module("measured.solvent")
    lean, fat, breathing = solvent.MEN[0]
    capacity, saturation, air = 0.042 * lean**0.7, 14.9, 0.488
    volumes = np.array([fat * lean / (1 - fat) / 0.92, 0.17 * lean, 0.7 * lean, 0.03 * lean])
    lungs = 0.7 * breathing
    flows = lungs / 1.14 * solvent.FLOW_SHARES

    def change(time, amounts):
        veins = amounts / (volumes * solvent.PARTITIONS)
        artery = (lungs * air * (time < 240) + flows @ veins) / (flows.sum() + lungs / 12)
        metabolised = capacity * amounts[3] / (saturation + amounts[3])
        return flows * (artery - veins) - [0, 0, 0, metabolised]

    times = [239.9, 360, 1320, 2760, 4260, 8580]
    amounts = integrate.odeint(change, np.zeros(4), [0, *times], tfirst=True, rtol=1e-10)[1:]
    blood = amounts / (volumes * solvent.PARTITIONS) @ solvent.FLOW_SHARES
    found = solvent.PROBLEM.limit(np.r_[np.log([0.042, 14.9]), np.zeros(12)])
    np.testing.assert_allclose(np.exp(found[solvent.TAKEN % 2 == 1][:6]), blood, rtol=1e-3)


# Nearly all of the prior is a plateau, on which every reaction ends before the first measurement.
@pytest.mark.parametrize("seed", [1, 2, 3])
def test_pinene_is_found_from_its_prior(seed, benchmark_module):
    row = benchmark_module("scoreboard").measured_problem("pinene", seed, None)
    assert (row["verdict"], row["warned"]) == ("right", False), row["note"]
    assert row["solves"] < 5000
