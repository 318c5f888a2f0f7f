"""Fits a mixture to a power of the posterior, which covers the posterior's ridges to their ends.

A stretch of ridge with a ten-thousandth of the mass escapes any fit to posterior draws, and now
and then gives a huge weight. At half the power it holds a hundredth, the ridge is thicker, and
the modes are more alike in mass. So many chains run there, in the frame of a mixture that is
fitted to them anew for each leg. They linger where it is too thin, and the next fit mends that.
"""

from dataclasses import dataclass

import numpy as np

from pymc_mismc._search.context import Search
from pymc_mismc._search.tempering import Tempered
from pymc_mismc._smc.density import TemperedDensity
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

# More chains afford more components. Each makes so many moves a leg, beside so many fresh draws.
_CHAINS_PER_DIMENSION, _SWEEPS, _DRAWS_PER_CHAIN = 192, 2, 8
# Legs go on, up to so many, while the points' mean log density falls by this many nats a leg.
_MOST_LEGS, _SETTLED = 20, 0.02
# The power is 1 / (1 + this / sqrt(dimension)). More reaches further, and wastes more draws.
_REACH = 2.0


@dataclass(frozen=True)
class _Flattened(TemperedDensity):
    """The prior is flattened too, since ridges often end in its tails."""

    def log_density(self, particles: Particles) -> np.ndarray:
        return self.temperature * (particles.log_prior + particles.log_likelihoods.max(axis=0))


def widened_fit(search: Search, run: Tempered, until: float) -> Proposal:
    """The run's own start, that fit, and the same fit drawn in to the posterior, in equal shares.

    It ends once the share `until` of the budget is used.
    """
    dimension, rng = len(run.coupling.head), search.rng
    coupling = search.coupling(Reference(run.coupling.reference.anchor), *run.coupling.corners)
    density = _Flattened(coupling, 1 / (1 + _REACH / np.sqrt(dimension)))
    count = search.at_most(_CHAINS_PER_DIMENSION * dimension, coupling.index)
    chains = coupling.evaluate(run.subsample(rng, count).positions)
    shape = first = run.coupling.reference.fitted
    assert shape is not None and first is not None
    mixture, size, height = None, 1.0, np.inf
    for _ in range(_MOST_LEGS):
        for _ in range(_SWEEPS):
            chains, moved = Rotation(size, shape).step(rng, chains, density)
            size = min(adapted_step(size, moved, 0.4), 1.5)
        fresh = coupling.evaluate(draw(rng, shape, _DRAWS_PER_CHAIN * count))
        # Chains learn a poor fit's holes, and weighted draws a good fit's tails, much the sooner.
        particles = join(chains, fresh)
        weights = np.append(np.full(count, 0.5), _worth(density, shape, fresh))
        rows = systematic_resample(rng, weights[None], _DRAWS_PER_CHAIN * count // 2)
        shape = mixture = fit_mixture(
            particles.positions[rows], np.ones(len(rows)), earlier=mixture
        )
        chains = take(particles, systematic_resample(rng, weights[None], count))
        heights = density.log_density(particles)[rows]
        before, height = height, heights.mean()
        learnt = weights.sum() > count or len(mixture.components) == 1
        if search.used > until or (learnt and height > before - _SETTLED):
            break
    gains = scaled((1 / density.temperature - 1) * heights)[0]
    return blend(
        [1, 1, 1], [first, shape, fit_mixture(particles.positions[rows], gains, earlier=mixture)]
    )


def _worth(density: _Flattened, shape: Proposal, draws: Particles) -> np.ndarray:
    """Importance weights that sum to their effective size, capped so that none decides the fit."""
    with np.errstate(invalid="ignore"):
        log_weights = density.log_density(draws) - shape.log_density(draws.positions)
    weights = scaled(np.nan_to_num(log_weights, nan=-np.inf, neginf=-np.inf))[0]
    weights = np.minimum(weights, weights.mean() * np.sqrt(len(weights)))
    return weights * effective_size(weights) / max(weights.sum(), 1e-300)
