"""Models with exact answers, and the comparison that all statistical tests use."""

from dataclasses import dataclass
from pathlib import Path

import numpy as np
import pymc as pm
import pytensor.tensor as pt
from scipy import stats

import pymc_mismc as mi

ROOT = Path(__file__).parent.parent
PINES = ROOT.parent / "shared" / "data" / "finpines.rda"


def sample(model, sampler=mi.sample_rmismc, **arguments):
    return sampler(model, **{"random_seed": 1, "progressbar": False, "cores": 1, **arguments})


def estimate(idata, name):
    """The mean and its standard error."""
    if name == "log_z":
        return float(idata["evidence"]["log_z"]), float(idata["evidence"]["log_z_mcse"])
    return tuple(idata["estimates"][name].values[:2])


def assert_agrees(idata, name, truth, *, largest_error=None, coarse=None, truth_error=0.0):
    """Within four standard errors, which are below a bound or would reject the coarse answer."""
    mean, mcse = estimate(idata, name)
    error = np.hypot(mcse, truth_error)
    assert np.all(np.abs(mean - truth) <= 4 * error + 1e-12), (name, mean, mcse, truth)
    assert largest_error is not None or coarse is not None
    if largest_error is not None:
        assert np.all(mcse < largest_error), (name, mcse)
    if coarse is not None:
        assert np.any(np.abs(np.subtract(truth, coarse)) > 5 * error), (name, mean, mcse, coarse)


def assert_same_numbers(first, second):
    for group in ("estimates", "evidence", "posterior"):
        for name, values in first[group].data_vars.items():
            np.testing.assert_array_equal(values, second[group][name])


def with_a_vanishing_mode():
    """In the limit `x` is a standard normal. The coarsest level also has a small mode at 40."""
    with pm.Model() as model:
        alpha, x = mi.Resolution("alpha", 0), pm.Normal("x", 0, 30)
        far = np.log(0.005) + 12 * (discretisation_error(alpha) - 1) - (x - 40) ** 2 / 2
        pm.Potential("modes", pm.math.logaddexp(-(x**2) / 2, far))
    return model


def discretisation_error(alpha):
    """A second-order error to add to a mean, so that the coarse model is wrong."""
    return 4.0**-alpha


@dataclass(frozen=True)
class Conjugate:
    """x ~ N(0, 1) and y ~ N(x + shift, noise), where the shift vanishes as the index grows."""

    y: float = 1.0
    noise: float = 0.5
    size: float = 1.0
    orders: tuple = (2.0,)

    def shift(self, index):
        errors = 2.0 ** -(np.asarray(self.orders) * index)
        return self.size * ((1 + errors).prod(axis=-1) - 1)

    def exact(self, index=np.inf):
        residual, variance = self.y - self.shift(index), 1 + self.noise**2
        log_z = stats.norm.logpdf(residual, scale=np.sqrt(variance))
        return {"x": residual / variance, "log_z": log_z}

    def model(self, solver=None, **resolution):
        with pm.Model() as model:
            coarsest = 0 if len(self.orders) == 1 else (0,) * len(self.orders)
            alpha = mi.Resolution("alpha", coarsest, **resolution)
            x = pm.Normal("x")
            mean = x + self.shift(alpha) if solver is None else solver(alpha, x)
            pm.Normal("y", mean, self.noise, observed=pm.Data("data", self.y))
        return model

    def check(self, idata, index=np.inf):
        for name, truth in self.exact(index).items():
            assert_agrees(idata, name, truth, coarse=self.exact(0)[name])


def solved_by(function, **options):
    """The default conjugate model, with a solver that should return ``x + 4 ** -index``."""
    return Conjugate().model(mi.resolution_op(function, signature="()->()", **options))


def shifted(index, x):
    return x + discretisation_error(index)


@dataclass(frozen=True)
class Series:
    """y ~ N(sum of xi_k / k**decay over the first 2**index modes, noise), xi_k ~ N(0, 1)."""

    y: float = 2.5
    noise: float = 0.5
    decay: float = 1.5

    def exact(self, index=22):
        prior = np.sum(np.arange(1.0, 2**index + 1) ** (-2 * self.decay))
        variance = prior + self.noise**2
        log_z = stats.norm.logpdf(self.y, scale=np.sqrt(variance))
        return {"total": self.y * prior / variance, "first": self.y / variance, "log_z": log_z}

    def model(self, coarsest=0, **resolution):
        with pm.Model() as model:
            alpha = mi.Resolution("alpha", coarsest, **resolution)
            xi = pm.Normal("xi", shape=2**alpha)
            weights = pt.arange(1, 2**alpha + 1) ** -np.float64(self.decay)
            total = pm.Deterministic("total", (weights * xi).sum())
            pm.Deterministic("first", xi[0])
            pm.Normal("y", total, self.noise, observed=self.y)
        return model
