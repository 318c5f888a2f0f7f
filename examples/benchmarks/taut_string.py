"""The density along a string, from its first eight natural frequencies.

The string has unit tension, and is fixed at one end and free at the other. Its log density is a sum
of 32 cosines. The solver takes the eigenvalues of a chain of 2**alpha masses, and has no gradient.
"""

import numpy as np
import pymc as pm
from checks.aquifer_reference import gauss_newton
from checks.judging import Reference
from scipy import linalg, special, stats

import pymc_mismc as mi

TERMS, TONES, NOISE, COARSEST = 32, 8, 0.01, 5
AMPLITUDES = 0.5 / np.arange(1, TERMS + 1)


def log_frequencies(index, xi):
    cells = 2**index
    middles = (np.arange(cells) + 0.5) / cells
    density = np.exp(np.cos(np.pi * middles[:, None] * np.arange(TERMS)) @ (AMPLITUDES * xi))
    stiffness = np.r_[3.0, np.full(cells - 2, 2.0), 1.0]
    beside = -((density[1:] * density[:-1]) ** -0.5)
    squares = linalg.eigvalsh_tridiagonal(stiffness / density, beside, "i", (0, TONES - 1))
    return np.log(cells * np.sqrt(squares))


def limit(xi):
    return (4 * log_frequencies(8, xi) - log_frequencies(7, xi)) / 3


solve = mi.resolution_op(log_frequencies, signature="(d)->(n)")


def build_model(y, solver=solve):
    with pm.Model() as model:
        alpha = mi.Resolution("alpha", COARSEST)
        pm.Normal("tones", solver(alpha, pm.Normal("xi", shape=TERMS)), NOISE, observed=y)
    return model


def simulate(seed=0):
    rng = np.random.default_rng(seed)
    return rng.normal(limit(rng.normal(size=TERMS)), NOISE)


def importance_sample(y, draws=40_000):
    """From a Student-t at the peak, refitted once, with the extrapolated solver."""
    rng, (centre, covariance) = np.random.default_rng(0), gauss_newton(limit, y, NOISE, TERMS)
    for count in (draws // 4, draws):
        proposal = stats.multivariate_t(centre, covariance, 20)
        points = proposal.rvs(count, rng)
        logs = stats.norm.logpdf(y, [limit(xi) for xi in points], NOISE).sum(1)
        logs += stats.norm.logpdf(points).sum(1) - proposal.logpdf(points)
        weights = special.softmax(logs)
        centre = weights @ points
        covariance = (covariance + np.cov(points.T, aweights=weights)) / 2
    squares = (points - centre) ** 2
    sd, errors = np.sqrt(weights @ squares), np.sqrt(weights**2 @ squares)
    exact = {"xi": (centre, sd), "log_z": special.logsumexp(logs) - np.log(draws)}
    return Reference(exact, np.max(errors / sd), np.sqrt(weights @ weights - 1 / draws))
