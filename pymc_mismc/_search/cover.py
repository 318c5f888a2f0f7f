"""Proposals that cover a posterior: a blend of candidates, and a mixture fitted to a power of it.

A stretch of ridge with a ten-thousandth of the mass escapes any fit to posterior draws, and now and
then gives a huge weight. At half the power it holds a hundredth, the ridge is thicker, and the
modes are more alike in mass. So many chains run there, in the frame of a mixture that is fitted
anew for each leg. They linger where it is too thin, and the next fit mends that.
"""

from collections.abc import Iterator, Sequence
from dataclasses import dataclass
from itertools import compress

import numpy as np
from scipy.special import logsumexp

from pymc_mismc._search.climb import Candidate
from pymc_mismc._search.context import MIXTURES_UP_TO, Search
from pymc_mismc._search.temper import Pace, Tempered, latent_kernels, temper
from pymc_mismc._smc.density import TemperedDensity
from pymc_mismc._smc.kernels import adapted_step
from pymc_mismc._smc.latent_kernels import Rotation
from pymc_mismc._smc.mixture import SHARE_POWER, fit_mixture, mixture_of
from pymc_mismc._smc.particles import Particles, effective_size, join, resample, scaled, take
from pymc_mismc._smc.proposal import Proposal, blend, draw

# A peak matters down to this log share of the mass, as a far one can move a mean by much more.
NEGLIGIBLE_LOG_SHARE = -11.5
# A part of a blend gets at least this share, or a small run would never draw it.
_SMALLEST_SHARE = 0.02
# A proposal is too thin where a draw would weigh this many means.
THIN = 12.0
# The power is 1 / (1 + this / sqrt(dimension)). More reaches further, and wastes more draws.
_REACH = 2.0
# More chains for each dimension afford more components, and take longer.
_CHAINS_PER_DIMENSION = 128
# Each comes with this many fresh draws, which learn the tails.
_DRAWS_PER_CHAIN = 8
# The most refits.
_MOST_LEGS = 16
# In nats. A leg that gains less mass and spread is idle.
_GAIN = 0.03


def blend_of(candidates: Sequence[Candidate], first: Proposal | None = None) -> Proposal:
    """The `first`, or the best candidate, and each other one where those before it are too thin."""
    log_z = max(candidate.log_mass for candidate in candidates)
    shares, parts = ([1.0], [first]) if first else ([], [])
    for candidate in sorted(candidates, key=lambda c: (-c.bound, -c.log_mass)):
        log_weights = candidate.log_weights - log_z
        if parts:
            # Where the candidate is about as thin itself, it would not help.
            least = blend(parts, shares).log_density(candidate.draws) + log_weights.clip(0) + log_z
            log_weights[~(candidate.log_posteriors > least + np.log(THIN))] = -np.inf
        if (log_share := logsumexp(log_weights) - np.log(len(log_weights))) >= NEGLIGIBLE_LOG_SHARE:
            shares.append(max(np.exp(SHARE_POWER * log_share), _SMALLEST_SHARE))
            parts.append(candidate.proposal)
    return blend(parts, shares)


def shared_by(points: np.ndarray, parts: Sequence[Proposal], least: Sequence[float]) -> Proposal:
    """The blend that is likeliest for posterior points, by EM. Each part also gets its `least`."""
    densities = scaled(np.transpose([part.log_density(points) for part in parts]))[0]
    shares = np.ones(len(parts))
    for _ in range(30):
        shares = shares * np.mean(densities / (densities @ shares + 1e-300)[:, None], axis=0)
    shares = (1 - sum(least)) * shares**SHARE_POWER / np.sum(shares**SHARE_POWER) + least
    kept = shares > _SMALLEST_SHARE / 2
    return blend(list(compress(parts, kept)), shares[kept])


@dataclass(frozen=True)
class Flattened(TemperedDensity):
    """The prior is flattened too, since ridges often end in its tails."""

    prior_power: float

    def log_density(self, particles: Particles) -> np.ndarray:
        likelihood = particles.log_likelihoods.max(axis=0)
        return self.prior_power * particles.log_prior + self.temperature * likelihood


def widened_fits(search: Search, run: Tempered) -> Iterator[Proposal]:
    """After each leg, a blend of the run's own start, the wide fit, and a fit to the posterior.

    Chains only creep along a thin ridge, whereas tempering from the prior closes in on all of it at
    once. So half of them come from there, and a fit to an earlier stage of that guides them.
    """
    rng, coupling, first = search.rng, search.coupling(), run.path.reference.fitted
    assert first is not None
    density = Flattened(coupling, power := 1 / (1 + _REACH / np.sqrt(search.dimension)), power)
    count = search.size(search.effort**0.5 * _CHAINS_PER_DIMENSION * min(search.dimension + 2, 16))
    posterior, broad = run.subsample(rng, count).positions, []
    points, pace = posterior.copy(), Pace(direct=1.0, sweeps=6, stages=_MOST_LEGS + 4, top=power)
    rough = temper(rng, coupling, (2 * count, 2 * count), latent_kernels(coupling), pace)
    if rough and not rough.gave_up:
        possible = np.isfinite(search.target.log_prior(search.index, rough.wider))
        broad = [fit_mixture(rough.wider[possible])]
        points[: count // 2] = rough.subsample(rng, count // 2).positions
    chains, shape = coupling.evaluate(points), blend([first, *broad])
    mixture, close, shared, size, best, idle = None, None, first, 1.0, np.full(3, -np.inf), 0
    for _ in range(_MOST_LEGS):
        for _ in range(2):
            chains, moved = Rotation(size, shape).step(rng, chains, density)
            size = min(adapted_step(size, moved, 0.4), 1.5)
        # Chains learn a poor fit's holes, and weighted draws a good fit's tails, much the sooner.
        particles = join(chains, coupling.evaluate(draw(rng, shape, _DRAWS_PER_CHAIN * count)))
        weights, uncovered, log_mass = _weigh(density, shape, particles, count)
        drawn = take(particles, resample(rng, weights[None], _DRAWS_PER_CHAIN * count // 2))
        heights, mixture = density.log_density(drawn), fit_mixture(drawn.positions, earlier=mixture)
        shape = blend([mixture, *broad], [3, *np.ones(len(broad))])
        # Weights thin a sample out with each dimension, so the posterior's own fit pools the legs.
        own = coupling.evaluate(draw(rng, shared, count * min(search.dimension, 16) // 2 + count))
        worth = _weigh(Flattened(coupling, 1.0, 1.0), shared, own, 0)[0]
        rows = resample(rng, worth[None], int(min(worth.sum(), count)) * 2 + 1)
        posterior = np.vstack([posterior[-4 * count :], own.positions[rows]])
        close = fit_mixture(posterior, earlier=close)
        # A slow search's components rest on so few points that they come out too narrow.
        if search.effort < 1 and search.dimension > MIXTURES_UP_TO / 2:
            close = mixture_of(close.parts, close.shares, 1 + (1 - power) / 2.2)
        yield (shared := shared_by(posterior[::3], [first, shape, close], [0.1, 0.35, 0.2]))
        # Half of the chains are never replaced, so they keep what the draws cannot reach.
        renewed = resample(rng, weights[None], count - count // 2)
        chains = take(particles, np.append(np.arange(count // 2), renewed))
        scores = np.array([log_mass, -heights.mean(), len(close.parts)])
        idle, best = (idle + 1) * all(scores < best + _GAIN), np.maximum(best, scores)
        if idle >= (3 if uncovered[: count // 2].any() else 1):
            return


def _weigh(density: Flattened, shape: Proposal, particles: Particles, chains: int) -> tuple:
    """What the chains and the draws after them are worth, the uncovered chains, and the log mass.

    The draws' weights are capped, as by Ionides, so that none decides the fit.
    """
    with np.errstate(invalid="ignore"):
        ratios = density.log_density(particles) - shape.log_density(particles.positions)
    weights, peak = scaled(np.fmax(ratios, -np.inf)[chains:])
    weights = np.minimum(weights, weights.mean() * np.sqrt(len(weights)))
    size, mean = effective_size(weights), max(weights.mean(), 1e-300)
    uncovered = ratios[:chains] > peak + np.log(mean * THIN)
    own = np.maximum(uncovered * size / max(chains, 1), 0.5) * np.isfinite(ratios[:chains])
    return np.append(own, weights * size / mean / len(weights)), uncovered, peak + np.log(mean)
