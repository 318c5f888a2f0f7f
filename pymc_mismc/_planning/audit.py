"""Checks a fitted start from the posterior's side.

Where a fit is far too thin, as along the ridge of a hierarchical model, its draws never go,
and every batch misses the same mass. Their weights look healthy and their errors agree. Only
a Markov chain on the posterior itself finds such a region.
"""

import numpy as np

from pymc_mismc._planning.context import Pilot
from pymc_mismc._planning.tempering import LOW_DIMENSION, Tempered, default_kernels, mutate
from pymc_mismc._smc.density import TemperedDensity
from pymc_mismc._smc.gaussian import LowRankGaussian
from pymc_mismc._smc.mixture import fit_mixture, separate_modes
from pymc_mismc._smc.particles import log_mean, potential

_PARTICLES = 96
_ROUNDS = 3
# How many times rougher than it looked the last reweighting may prove.
_LOG_TOLERATED = np.log(8.0)
_STUCK = 0.7
_LOG_UNCOVERED = 4.0
_SHIFT, _WIDENING = 0.3, 1.1


def is_rugged(explored: Tempered) -> bool:
    """Whether a posterior has more modes than a pilot can be trusted to keep, or a fit to cover."""
    particles, weights = explored.population.particles, explored.weights
    if particles.positions.shape[1] > LOW_DIMENSION:
        return False
    fitted, alive = fit_mixture(particles.positions, weights), weights > 0
    if len(fitted.components) == 1:
        return False
    posterior = particles.log_prior + particles.log_likelihoods.max(axis=0)
    log_ratios = posterior[alive] - fitted.log_density(particles.positions[alive])
    # A component that spans several narrow modes is far too low at each of them.
    excess = log_ratios - log_mean(explored.population.log_weights.ravel())
    uncovered = np.average(excess > _LOG_UNCOVERED, weights=weights[alive])
    return bool(uncovered > 0.1) or separate_modes(fitted) > 2


def misses_mass(pilot: Pilot, trial: Tempered) -> bool:
    """Also true if the chain cannot move, and so cannot tell."""
    coupling, log_weights = trial.coupling, trial.population.log_weights.ravel()
    fitted, head = coupling.reference.fitted, coupling.head
    tempered = len(trial.stages) > 1
    if isinstance(fitted, LowRankGaussian) and tempered and not coupling.gaussian.all():
        # Such coordinates are mostly scales, whose ridges a chain explores too slowly to judge.
        return True
    increase = 1 - (trial.stages[-2].temperature if tempered else 0.0)
    gains = increase * potential(trial.population.particles)
    seen = log_mean(log_weights + gains) - log_mean(log_weights)

    pilot.announce("checking the fit")
    particles = trial.subsample(pilot.rng, pilot.at_most(_PARTICLES, coupling.index))
    density = TemperedDensity(coupling, 1.0)
    kernels, visited = list(default_kernels(pilot.target, coupling.reference)), []
    for _ in range(_ROUNDS):
        particles, _, correlation = mutate(pilot.rng, particles, density, kernels, None)
        visited.append(particles)
        gains = increase * np.concatenate([potential(each) for each in visited])
        if correlation > _STUCK or log_mean(gains) > seen + _LOG_TOLERATED:
            return True
    return isinstance(fitted, LowRankGaussian) and _strays(
        fitted, np.concatenate([each.positions[:, head] for each in visited])
    )


def _strays(fitted: LowRankGaussian, points: np.ndarray) -> bool:
    """Whether some coordinate lies further out, or spreads wider, than the fit allows."""
    sd = fitted.scale * np.sqrt(1 + (fitted.widths**2 - 1) @ fitted.axes**2)
    standard = (points - fitted.mean) / sd
    noise = (1 + np.sqrt(2 * np.log(fitted.dimension))) / np.sqrt(0.6 * len(points))
    shifted = np.abs(standard.mean(axis=0)).max() > _SHIFT + noise
    return bool(shifted or standard.std(axis=0).max() > _WIDENING + noise / np.sqrt(2))
