"""Finds a noise level's maximum marginal likelihood by stochastic approximation.

The slope of the evidence Z in a hyperparameter is the unnormalised integral of the score.
Tiny runs estimate that without any bias, which is all that Robbins–Monro needs. A posterior
mean of the score would not do: as a ratio it has a bias that small runs never average away.
"""

import warnings

import numpy as np
import pymc as pm
from scipy import optimize, stats
from toy_1d import DATA, SENSORS, solve

import pymc_mismc as mi

EXACT_SHAPE = SENSORS * (1 - SENSORS) / 2


def build_model():
    with pm.Model() as model:
        alpha, noise = mi.Resolution("alpha", 1), pm.Data("noise", 0.2)
        u = solve(alpha, pm.Normal("x", 0, 3))
        pm.Normal("y", u, noise, observed=DATA)
        pm.Deterministic("score", ((u - DATA) ** 2 / noise**2 - 1).sum())  # in log(noise)
    return model


def search(steps=400, seed=1):
    """The average of the later iterates."""
    model, rng = build_model(), np.random.default_rng(seed)
    options = {"var_names": ["score"], "progressbar": False, "random_seed": rng, "draws": 1}
    first = mi.sample_rmismc(model, particles=500, **options)
    plan = mi.sample_rmismc(model, particles=50, dry_run=True, **options)
    log_noise = [np.log(0.2)]
    for step in range(steps):
        pm.set_data({"noise": np.exp(log_noise[-1])}, model=model)
        # Runs this small rightly warn that they cannot be trusted one by one.
        with warnings.catch_warnings(action="ignore", category=mi.MISMCWarning):
            idata = mi.sample_rmismc(model, plan=plan, **options)
        slope = mi.unnormalized_integral(
            idata, "score", log_scale=float(first["evidence"]["log_z"])
        )
        log_noise.append(log_noise[-1] + 0.02 / (1 + step) ** 0.6 * float(slope))
    return np.exp(np.mean(log_noise[steps // 4 :]))


def exact_maximum(shape=EXACT_SHAPE):
    """With u = x * shape and a normal prior on x, the data are jointly normal."""

    def loss(noise):
        covariance = 9 * np.outer(shape, shape) + noise**2 * np.eye(len(shape))
        return -stats.multivariate_normal.logpdf(DATA, cov=covariance)

    return optimize.minimize_scalar(loss, bounds=(0.01, 1), options={"xatol": 1e-8}).x


if __name__ == "__main__":
    print(f"Robbins–Monro: {search():.4f}")
    print(f"exact:         {exact_maximum():.4f}")
    print(f"coarsest mesh: {exact_maximum(np.minimum(SENSORS, 1 - SENSORS) / 4):.4f}")
