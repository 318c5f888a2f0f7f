"""Guesses at the posterior, each with a proof of how much mass it has.

For any distribution q, E_q[log prior + log likelihood - log q] <= log Z. So candidates are
ranked by mass and never by density, which is greatest in a funnel's empty neck. And any later
estimate of log Z that lies below such a bound has missed something.
"""

from collections.abc import Sequence
from dataclasses import dataclass

import numpy as np

from pymc_mismc._search.surface import Surface
from pymc_mismc._smc.gaussian import LowRankGaussian
from pymc_mismc._smc.mixture import SHARE_POWER, Ellipsoid, Mixture, single_component, widened
from pymc_mismc._smc.particles import log_mean
from pymc_mismc._smc.proposal import Proposal, blend, draw

_DRAWS = 16
# Heavy tails guard a fit in few dimensions. In many they add little, and a plain Gaussian
# stays low-rank and lets corners be recentred.
_HEAVY_TAILS_UP_TO = 48
# By Markov's inequality, an unbiased estimate passes Z by this many nats once in 400 times.
MARKOV_NATS = 6.0
_BOUND_ERRORS = 3.0
_EDGE = 0.4
# A peak matters down to this share of the mass, as a far one can move a mean by much more.
NEGLIGIBLE_LOG_SHARE = np.log(1e-5)
# A part of a blend gets at least this share, or a small run would never draw it.
_SMALLEST_SHARE = 0.01
# A region needs its own part if a draw there would weigh this much more than the mean.
_LOG_UNCOVERED = np.log(8.0)
# A fit that misses less than this share of a peak has not lost it.
_MUCH_OF_A_PEAK = 0.3


@dataclass(frozen=True)
class Candidate:
    """`log_mass` is a rough estimate, and `bound` lies below log Z almost surely.

    Both come from some `draws`, with their log posterior and their log weights.
    """

    proposal: Proposal
    log_mass: float
    bound: float
    draws: np.ndarray
    log_posteriors: np.ndarray
    log_weights: np.ndarray
    mode: LowRankGaussian | None = None  # Laplace's Gaussian, if the candidate is a peak
    log_posterior: float = -np.inf


def weigh(
    surface: Surface,
    proposal: Proposal,
    mode: LowRankGaussian | None = None,
    log_posterior: float = -np.inf,
) -> Candidate:
    search = surface.search
    points = draw(search.rng, proposal, search.plenty(_DRAWS, surface.index))
    log_posteriors = surface.log_posteriors(points)
    with np.errstate(all="ignore"):
        ratios = np.nan_to_num(
            log_posteriors - proposal.log_density(points), nan=-np.inf, neginf=-np.inf
        )
        log_mass = float(log_mean(ratios))
        expected = ratios.mean() - _BOUND_ERRORS * ratios.std() / np.sqrt(len(ratios))
    bound = float(np.fmax(log_mass - MARKOV_NATS, expected))
    return Candidate(proposal, log_mass, bound, points, log_posteriors, ratios, mode, log_posterior)


def blend_of(candidates: Sequence[Candidate]) -> Proposal:
    """The best candidate, and each other one that has mass where those before it are too thin."""
    log_z = max(candidate.log_mass for candidate in candidates)
    log_shares: list[float] = []
    parts: list[Proposal] = []
    for candidate in sorted(candidates, key=lambda c: (-c.bound, -c.log_mass)):
        if candidate.log_mass < log_z + NEGLIGIBLE_LOG_SHARE:
            continue
        log_share = candidate.log_mass - log_z
        if parts:
            log_share = _uncovered(candidate, blend(np.exp(log_shares), parts), log_z)
        if log_share >= NEGLIGIBLE_LOG_SHARE:
            log_shares.append(max(SHARE_POWER * log_share, np.log(_SMALLEST_SHARE)))
            parts.append(candidate.proposal)
    return blend(np.exp(log_shares), parts)


def covering(proposal: Proposal, peaks: Sequence[Candidate], log_z: float) -> Proposal:
    """A fit to particles loses the modes that have few of them. This gives those back."""
    shares, parts = [1.0], [proposal]
    for peak in peaks:
        if is_lost(peak, proposal, log_z):
            log_share = min(_uncovered(peak, proposal, log_z), 0.0)
            shares.append(max(np.exp(SHARE_POWER * log_share), _SMALLEST_SHARE))
            parts.append(peak.proposal)
    return blend(shares, parts)


def is_lost(peak: Candidate, proposal: Proposal, log_z: float) -> bool:
    """Whether a peak matters, and the proposal is too thin over much of it."""
    least = max(NEGLIGIBLE_LOG_SHARE, peak.log_mass - log_z + np.log(_MUCH_OF_A_PEAK))
    return peak.log_mass - log_z > least and _uncovered(peak, proposal, log_z) > least


def is_thin(
    proposal: Proposal, points: np.ndarray, log_posteriors: np.ndarray, log_z: float
) -> np.ndarray:
    """A mask of the points at which a draw would have a large weight."""
    with np.errstate(invalid="ignore"):
        return log_posteriors - proposal.log_density(points) - log_z > _LOG_UNCOVERED


def _uncovered(candidate: Candidate, proposal: Proposal, log_z: float) -> float:
    """The log of the share of all mass that the candidate has where the proposal is too thin."""
    thin = is_thin(proposal, candidate.draws, candidate.log_posteriors, log_z)
    return float(log_mean(np.where(thin, candidate.log_weights, -np.inf))) - log_z


def as_ellipsoid(gaussian: LowRankGaussian) -> Ellipsoid:
    units = np.eye(gaussian.dimension)
    inverse = units + (gaussian.axes.T * (1 / gaussian.widths - 1)) @ gaussian.axes
    inverse /= gaussian.scale[:, None]
    return Ellipsoid(gaussian.mean, gaussian.stretch(units), inverse, gaussian.log_volume)


def with_tails(gaussian: LowRankGaussian) -> Proposal:
    if gaussian.dimension > _HEAVY_TAILS_UP_TO:
        return gaussian
    return for_sobol(single_component(as_ellipsoid(gaussian)))


def for_sobol(mixture: Mixture) -> Mixture:
    """Weights that fall towards the edges suit Sobol points; few dimensions can afford them."""
    dimension = mixture.dimension
    return widened(mixture, 1 + _EDGE / max(dimension, 2) / max(dimension / 4, 1))
