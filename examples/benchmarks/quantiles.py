"""The accuracy of quantiles at default settings, and how often their errors cover the truth."""

import argparse

from common import QUIET, show

# isort: split
import numpy as np
import pymc as pm
from scipy import stats

import pymc_mismc as mi

PROBABILITIES = (0.025, 0.5, 0.975)
READING, NOISE = 0.35, 0.1


def decay(index, rate):
    """2**index implicit Euler steps of u' = -rate * u."""
    return (1 + rate / 2**index) ** -(2**index)


def build_model(vectorized=True):
    """One noisy reading of a decay. Large rates all look alike, so the posterior is skewed."""
    with pm.Model() as model:
        alpha, rate = mi.Resolution("alpha", 0), pm.Gamma("rate", 2, 2)
        solver = mi.resolution_op(decay, signature="()->()", vectorized=vectorized)
        pm.Normal("y", pm.Deterministic("left", solver(alpha, rate)), NOISE, observed=READING)
    return model


def exact(index=30):
    """Each variable's quantiles and sd, by quadrature."""
    rates = np.linspace(0, 20, 400_001)
    left = decay(index, rates)
    mass = stats.gamma.pdf(rates, 2, scale=0.5) * stats.norm.pdf(READING, left, NOISE)
    return {
        name: (
            np.quantile(values, PROBABILITIES, weights=mass, method="inverted_cdf"),
            np.sqrt(np.cov(values, aweights=mass)),
        )
        for name, values in {"rate": rates, "left": left}.items()
    }


def calibrate(seeds, vectorized=True, **options):
    """A row for each variable and probability; errors are in posterior sds."""
    model, coarse = build_model(vectorized), exact(0)
    runs = [mi.sample_rmismc(model, random_seed=seed, **QUIET, **options) for seed in range(seeds)]
    tables, rows = [mi.quantile(idata, PROBABILITIES) for idata in runs], []
    for name, (truth, sd) in exact().items():
        values, errors = np.array([table[name].values.T for table in tables]).swapaxes(0, 1)
        drawn = np.array([np.quantile(idata["posterior"][name], PROBABILITIES) for idata in runs])
        columns = {
            "q": PROBABILITIES,
            "coarse bias": (coarse[name][0] - truth) / sd,
            "RMSE": np.sqrt(np.mean((values - truth) ** 2, axis=0)) / sd,
            "stated error": np.sqrt(np.mean(errors**2, axis=0)) / sd,
            "rms z": np.sqrt(np.mean(((values - truth) / errors) ** 2, axis=0)),
            "cover": np.mean(np.abs(values - truth) <= 1.96 * errors, axis=0),
            "RMSE of draws": np.sqrt(np.mean((drawn - truth) ** 2, axis=0)) / sd,
        }
        rows += [
            {"variable": name, **dict(zip(columns, row, strict=True))}
            for row in zip(*columns.values(), strict=True)
        ]
    return rows


if __name__ == "__main__":
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--seeds", type=int, default=100)
    parser.add_argument("--particles", type=int, help="by default, the sampler's own choice")
    parser.add_argument("--per-particle", action="store_true", help="do not vectorise the solver")
    arguments = parser.parse_args()
    show(calibrate(arguments.seeds, not arguments.per_particle, particles=arguments.particles))
