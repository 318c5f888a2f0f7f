"""An aquifer's posterior by importance sampling, which shares nothing with the package's sampler.

Draws come from a Student-t that is refitted a few times. A corrected coarse solver thins them,
without bias, and those that are kept are weighted by Richardson's extrapolation of two finer
meshes.
"""

from functools import partial

import aquifer
import numpy as np
from scipy import optimize, special, stats

from checks.judging import Reference

DEGREES_OF_FREEDOM = 12
REFITS = 4
# With more, the posterior is too far from any Student-t.
MOST_UNKNOWNS = 25


def limit(xi):
    return (4 * aquifer.heads(5, xi) - aquifer.heads(4, xi)) / 3


def gauss_newton(solver, y, noise, size):
    """The mode and the covariance there, for standard normal inputs and Gaussian noise."""
    fit = optimize.least_squares(lambda xi: np.append((solver(xi) - y) / noise, xi), np.zeros(size))
    return fit.x, np.linalg.inv(fit.jac.T @ fit.jac)


def weighted_draws(y, modes, draws, seed=0):
    """The points that are kept, and log weights whose exponentials sum to about Z."""
    rng, size = np.random.default_rng(seed), modes**2
    centre, covariance = gauss_newton(limit, y, aquifer.NOISE, size)

    def coarse(points):
        return np.array([aquifer.heads(aquifer.COARSEST, xi) for xi in points])

    def log_ratios(points, heads):
        log_likelihood = stats.norm.logpdf(y, heads, aquifer.NOISE).sum(1)
        return log_likelihood + stats.norm.logpdf(points).sum(1) - proposal.logpdf(points)

    near = rng.multivariate_normal(centre, covariance, 20 * size)
    gaps = np.array([limit(xi) for xi in near]) - coarse(near)
    correction = np.linalg.lstsq(np.c_[np.ones(len(near)), near], gaps)[0]
    for count in [draws // 20] * REFITS + [draws]:
        proposal = stats.multivariate_t(centre, covariance, DEGREES_OF_FREEDOM)
        points = proposal.rvs(count, rng)
        corrected = coarse(points) + correction[0] + points @ correction[1:]
        weights = special.softmax(log_ratios(points, corrected))
        if count < draws:  # truncated weights keep one draw from taking over a refit
            weights = np.minimum(weights, count**-0.5)
            centre, covariance = np.average(points, 0, weights), np.cov(points.T, aweights=weights)

    chances = np.minimum(1, 2 * weights / (weights @ weights))
    kept = rng.random(draws) < chances
    points = points[kept]
    logs = log_ratios(points, np.array([limit(xi) for xi in points])) - np.log(chances[kept])
    return points, logs - np.log(draws)


def importance_sample(y, modes, draws=120_000):
    points, logs = weighted_draws(y, modes, draws)
    weights = special.softmax(logs)
    mean = weights @ points
    squares = (points - mean) ** 2
    sd, errors = np.sqrt(weights @ squares), np.sqrt(weights**2 @ squares)
    exact = {"xi": (mean, sd), "log_z": special.logsumexp(logs)}
    return Reference(exact, np.max(errors / sd), np.sqrt(weights @ weights - 1 / draws))


def bias(y, modes, indices, draws=20_000):
    """How far each index moves the posterior means, from one set of draws reweighted to each."""
    points, logs = weighted_draws(y, modes, draws)

    def log_likelihood(solver):
        return stats.norm.logpdf(y, [solver(xi) for xi in points], aquifer.NOISE).sum(1)

    mean, logs = special.softmax(logs) @ points, logs - log_likelihood(limit)
    return {
        index: special.softmax(logs + log_likelihood(partial(aquifer.heads, index))) @ points - mean
        for index in indices
    }
