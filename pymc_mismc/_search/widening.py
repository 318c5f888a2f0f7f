"""Fits a mixture to a power of the posterior, which covers the posterior's ridges to their ends.

A stretch of ridge with a ten-thousandth of the mass escapes any fit to posterior draws, and now
and then gives a huge weight. At half the power it holds a hundredth, the ridge is thicker, and
the modes are more alike in mass. So many chains run there, in the frame of a mixture that is
fitted anew for each leg. They linger where it is too thin, and the next fit mends that.
"""

from dataclasses import dataclass

import numpy as np

from pymc_mismc._search.context import Search
from pymc_mismc._search.tempering import Tempered, temper
from pymc_mismc._smc.density import TemperedDensity, coupling_of
from pymc_mismc._smc.kernels import adapted_step
from pymc_mismc._smc.latent_kernels import Rotation
from pymc_mismc._smc.mixture import fit_mixture
from pymc_mismc._smc.particles import (
    Particles,
    effective_size,
    join,
    scaled,
    systematic_resample,
    take,
)
from pymc_mismc._smc.proposal import Proposal, blend, draw
from pymc_mismc._smc.reference import Reference

# The power is 1 / (1 + this / sqrt(dimension)). More reaches further, and wastes more draws.
_REACH = 2.0
# More chains afford more components, and take longer.
_CHAINS_PER_DIMENSION = 160
# Each makes this many moves a leg.
_SWEEPS = 2
# Beside this many fresh draws, which learn the tails.
_DRAWS_PER_CHAIN = 8
# The most refits.
_MOST_LEGS = 20
# In nats. A leg that gains less mass and spread is idle.
_GAIN = 0.02
# This many legs may be idle while some chains are uncovered.
_PATIENCE = 3
# A chain is uncovered where a draw would weigh this many means.
_UNCOVERED = 20.0


@dataclass(frozen=True)
class _Flattened(TemperedDensity):
    """The prior is flattened too, since ridges often end in its tails."""

    def log_density(self, particles: Particles) -> np.ndarray:
        return self.temperature * (particles.log_prior + particles.log_likelihoods.max(axis=0))


def widened_fit(search: Search, run: Tempered, until: float) -> Proposal:
    """A blend of the run's own start, that fit, and the same fit drawn in to the posterior.

    It ends once the share `until` of the budget is used.
    """
    dimension, rng, first = len(run.coupling.head), search.rng, run.coupling.reference.fitted
    assert first is not None
    coupling = search.coupling(Reference(run.coupling.reference.anchor), *run.coupling.corners)
    density = _Flattened(coupling, 1 / (1 + _REACH / np.sqrt(dimension)))
    count = search.at_most(_CHAINS_PER_DIMENSION * (dimension + 2), coupling.index)
    chains, broad = _first_chains(search, density, run.subsample(rng, count).positions, until)
    shape, mixture, size = blend([1, 1], [first, broad or first]), None, 1.0
    best, idle = np.full(2, -np.inf), 0
    for _ in range(_MOST_LEGS):
        for _ in range(_SWEEPS):
            chains, moved = Rotation(size, shape).step(rng, chains, density)
            size = min(adapted_step(size, moved, 0.4), 1.5)
        # Chains learn a poor fit's holes, and weighted draws a good fit's tails, much the sooner.
        particles = join(chains, coupling.evaluate(draw(rng, shape, _DRAWS_PER_CHAIN * count)))
        weights, uncovered, log_mass = _weigh(density, shape, particles, count)
        rows = systematic_resample(rng, weights[None], _DRAWS_PER_CHAIN * count // 2)
        points, log_posteriors = particles.positions[rows], density.log_density(particles)[rows]
        mixture = fit_mixture(points, np.ones(len(rows)), earlier=mixture)
        shape = blend([3, 1], [mixture, broad]) if broad else mixture
        # Half of the chains are never replaced, so they keep what the draws cannot reach.
        renewed = systematic_resample(rng, weights[None], count - count // 2)
        chains = take(particles, np.append(np.arange(count // 2), renewed))
        scores = np.array([log_mass, -log_posteriors.mean()])
        idle, best = (idle + 1) * all(scores < best + _GAIN), np.maximum(best, scores)
        if search.used > until or idle >= (_PATIENCE if uncovered[: count // 2].any() else 1):
            break
    narrow = fit_mixture(
        points, scaled((1 / density.temperature - 1) * log_posteriors)[0], earlier=mixture
    )
    return blend([3, 3, 2], [first, shape, narrow])


def _first_chains(
    search: Search, density: _Flattened, known: np.ndarray, until: float
) -> tuple[Particles, Proposal | None]:
    """Half from the prior, if tempering gets here, and a fit to one of its earlier stages.

    Chains only creep along a thin ridge, whereas tempering closes in on all of it at once.
    """
    coupling, half = coupling_of(density), len(known) // 2
    tempered = temper(
        search.rng,
        coupling,
        2 * len(known),
        kernels=[Rotation(may_use_gradients=False)],
        most_sweeps=3 * _SWEEPS,
        move_at_end=True,
        power=density.temperature,
        give_up=lambda stages: stages >= _MOST_LEGS or search.used > until,
    )
    if tempered is None or tempered.gave_up:
        return coupling.evaluate(known), None
    chains = join(tempered.subsample(search.rng, half), coupling.evaluate(known[half:]))
    earlier = tempered.snapshots[-2:][0].particles
    points = earlier.positions[np.isfinite(earlier.log_prior)]
    return chains, fit_mixture(points, np.ones(len(points)))


def _weigh(
    density: _Flattened, shape: Proposal, particles: Particles, chains: int
) -> tuple[np.ndarray, np.ndarray, float]:
    """What the chains and the draws after them are worth, the uncovered chains, and the log mass.

    The draws' weights are capped, as by Ionides, so that none decides the fit.
    """
    with np.errstate(invalid="ignore"):
        ratios = density.log_density(particles) - shape.log_density(particles.positions)
    weights, peak = scaled(np.where(np.isnan(ratios), -np.inf, ratios)[chains:])
    weights = np.minimum(weights, weights.mean() * np.sqrt(len(weights)))
    size, mean = effective_size(weights), max(weights.mean(), 1e-300)
    uncovered = ratios[:chains] > peak + np.log(mean * _UNCOVERED)
    own = np.maximum(uncovered * size / chains, 0.5)
    return (
        np.append(own, weights * size / mean / len(weights)),
        uncovered,
        float(peak + np.log(mean)),
    )
