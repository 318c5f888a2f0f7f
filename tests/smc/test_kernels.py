from dataclasses import dataclass

import numpy as np
import pymc as pm
import pytest
from scipy import stats

import pymc_mismc as mi
from pymc_mismc._model.evaluation.target import ModelTarget
from pymc_mismc._smc.coupling import Coupling
from pymc_mismc._smc.kernels import FineModeRefresh
from pymc_mismc._smc.latent_kernels import Hamiltonian
from pymc_mismc._smc.particles import resample
from pymc_mismc._smc.proposal import LowRankGaussian
from pymc_mismc._smc.reference import Reference
from tests.support import Conjugate, sample

FITTED = LowRankGaussian(np.array([0.3, 0.8]), np.ones(2), np.array([[0.6, 0.8]]), np.array([0.6]))


@pytest.mark.parametrize(
    ("kernel", "fitted"),
    [
        (mi.RandomWalk(), None),
        (mi.Independence(), None),
        (mi.CrankNicolson(), None),
        (mi.CrankNicolson(), FITTED),
        (Hamiltonian(), FITTED),
        (FineModeRefresh(), None),
    ],
)
def test_kernel_leaves_its_target_invariant(kernel, fitted):
    with pm.Model() as model:
        xi = pm.Normal("xi", shape=2 ** mi.Resolution("alpha", 1))
        pm.Normal("y", xi.sum(), 1.0, observed=2.0)
    # A fitted start is invisible only at the end of the path.
    temperature, rng = 0.6 if fitted is None else 1.0, np.random.default_rng(0)
    coupling = Coupling(ModelTarget(model), (2,), ((2,),), Reference((1,), fitted))
    density = mi.TemperedDensity(coupling, temperature)
    covariance = np.linalg.inv(np.eye(4) + temperature)
    mean = 2 * temperature * covariance.sum(axis=1)
    first = rng.multivariate_normal(mean, covariance, 20_000)
    if hasattr(kernel, "tune"):
        kernel = kernel.tune(density.evaluate(0.3 + 1.2 * first[:200]), density, None)
    particles = density.evaluate(first)
    for _ in range(15):
        particles, info = kernel.step(rng, particles, density)
    assert 0.1 < info.acceptance < 1
    assert (particles.positions != first).any(axis=1).mean() > 0.9
    standard = np.linalg.solve(np.linalg.cholesky(covariance), (particles.positions - mean).T)
    for values in [*standard, standard.sum(axis=0) / 2]:
        assert stats.kstest(values, "norm").pvalue > 1e-4
    np.testing.assert_allclose(
        particles.log_likelihoods, density.evaluate(particles.positions).log_likelihoods
    )


@dataclass(frozen=True)
class UniformSteps:
    width: float

    def step(self, rng, particles, density):
        jumps = rng.uniform(-self.width, self.width, particles.positions.shape)
        return density.metropolis(rng, particles, particles.positions + jumps)


@pytest.mark.parametrize("kernel", [UniformSteps(1.0), mi.RandomWalk(), [mi.Independence()]])
def test_a_given_kernel_and_temperatures_are_used(kernel):
    idata = sample(Conjugate().model(), particles=4000, kernel=kernel, temperatures=[0, 0.2, 1])
    Conjugate().check(idata)
    assert list(idata.attrs["temperatures"]) == [0, 0.2, 1]
    assert (idata["increments"]["acceptance"] > 0.1).all()


def test_resampling_is_unbiased_within_each_batch():
    weights = np.tile([0.0, 0.1, 0.55, 0.35], (20_000, 1))
    parents = resample(np.random.default_rng(0), weights, 4).reshape(-1, 4)
    assert (parents // 4 == np.arange(20_000)[:, None]).all()
    shares = np.bincount(parents.ravel() % 4, minlength=4) / parents.size
    np.testing.assert_allclose(shares, weights[0], atol=4 * 0.125 / np.sqrt(20_000))
