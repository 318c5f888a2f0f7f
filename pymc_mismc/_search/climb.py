"""Optimisation from many starts, and Laplace's Gaussian at each peak with a guess at its mass.

For any distribution q, E_q[log prior + log likelihood - log q] <= log Z. So candidates are ranked
by mass and never by density, which is greatest in a funnel's empty neck. And any later estimate of
log Z that lies below such a bound has missed something.
"""

from collections.abc import Sequence
from dataclasses import dataclass, replace

import numpy as np

from pymc_mismc._search.ascent import FLAT_GAIN, ascend
from pymc_mismc._search.context import is_costly
from pymc_mismc._search.curvature import laplace, with_tails
from pymc_mismc._search.secant import Secant
from pymc_mismc._search.surface import Surface
from pymc_mismc._smc.gaussian import LowRankGaussian
from pymc_mismc._smc.particles import log_mean
from pymc_mismc._smc.proposal import Proposal, draw

# More draws weigh a candidate better, and each is an evaluation.
_DRAWS = 64
# By Markov's inequality, an unbiased estimate passes Z by this many nats once in 400 times.
MARKOV_NATS = 6.0
# For each dimension. A proposal's own draws do not differ by so many nats in its density.
_ROUNDED_NATS = 1000.0
# After each leg the metric is measured anew, which undoes any scales and correlations.
_LEGS = 6
# That costs about a step for each dimension, so a leg has as many, and at least this.
_SHORTEST_LEG = 30
# A climb this many nats behind the best for each dimension stops, unless it gains as fast.
_FAR_BEHIND = 10.0
# The short climbs of a swarm evaluate about so many numbers. More find modes with smaller basins.
_SWARM_NUMBERS = 600_000
# They have so many steps, which mostly tell which basin a start is in.
_SWARM_STEPS = 10
# So many of them are finished at once, in at most three times as many waves.
_FINISHED = 4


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


def weigh(surface: Surface, proposal: Proposal, mode: LowRankGaussian | None = None) -> Candidate:
    points = draw(surface.search.rng, proposal, surface.search.size(_DRAWS, surface.index))
    log_posteriors = surface.log_posteriors(points)
    with np.errstate(all="ignore"):
        densities = proposal.log_density(points)
        # A proposal so thin that rounding takes its draws off it proves nothing.
        sound = np.ptp(densities) < _ROUNDED_NATS * points.shape[1]
        ratios = np.fmax(log_posteriors - np.where(sound, densities, np.inf), -np.inf)
        log_mass = float(log_mean(ratios))
        expected = ratios.mean() - 3 * ratios.std() / np.sqrt(len(ratios))
    bound = float(np.fmax(log_mass - MARKOV_NATS, expected))
    return Candidate(proposal, log_mass, bound, points, log_posteriors, ratios, mode)


def climb(
    surface: Surface, starts: np.ndarray | Sequence[LowRankGaussian], found: list[Candidate]
) -> None:
    """Add to `found` the peaks that these points, or Gaussians, lead to.

    A climb into a funnel's neck never ends, so the best and the worst of each leg are added too.
    """
    metrics = [
        start if isinstance(start, LowRankGaussian) else replace(surface.prior, mean=start)
        for start in starts
    ]
    dimension, before = surface.prior.dimension, np.full(len(metrics), -np.inf)
    for _ in range(_LEGS):
        if not metrics:
            return
        model, means = Secant(surface, metrics, len(metrics)), np.array([m.mean for m in metrics])
        steps = int(np.clip(dimension, _SHORTEST_LEG, 10 * _SHORTEST_LEG))
        points, heights = ascend(model, means, steps)
        going, reached = list[LowRankGaussian](), list[float]()
        for row in np.argsort(-heights)[: np.isfinite(heights).sum()]:
            behind, gain = heights.max() - heights[row], heights[row] - before[row]
            modes = [*(peak.mode for peak in found if peak.mode), *going]
            if _distances(modes, points[[row]]).min(initial=np.inf) < 2:
                continue
            if behind > _FAR_BEHIND * (dimension + gain):
                continue
            mode = laplace(surface, replace(metrics[row], mean=points[row]))
            slope = surface.slopes(points[[row]], [mode], 0.05 / dimension, heights[[row]])
            # A narrower peak is float64's rounding at the end of a funnel's neck.
            if mode.widths.min(initial=1) < 1e-13:
                continue
            if min(gain, np.sum(slope**2) / 2) < 25 * FLAT_GAIN:
                found.append(weigh(surface, with_tails(surface, mode), mode))
            else:
                going.append(mode)
                reached.append(heights[row])
        found += [weigh(surface, with_tails(surface, m)) for m in going[-1:] + going[:-1][:1]]
        metrics, before = going, np.array(reached)


def swarm(surface: Surface, starts: np.ndarray, found: list[Candidate]) -> None:
    """Climb from those `starts` that a valley parts from every peak in `found`, and add to it.

    A narrow mode attracts only the starts near it. So where points are cheap, very many more come
    from the prior, and all take a few steps first.
    """
    search, prior = surface.search, surface.prior
    if is_costly(search.target, surface.index):
        points = starts[: search.size(len(starts), surface.index)]
        heights = surface.log_posteriors(points)
    else:
        each = _SWARM_STEPS * prior.dimension * (3 if surface.has_gradient else 1 + prior.dimension)
        count = search.size(
            int(search.effort * min(40 * prior.dimension**2, _SWARM_NUMBERS / each)) + 1,
            surface.index,
        )
        drawn = search.target.draw_prior(search.rng, surface.index, count)
        # Modes are likelier towards the prior's centre.
        drawn[::2] = prior.mean + 0.6 * (drawn[::2] - prior.mean)
        starts = np.vstack([starts[: 1 + count // 4], drawn])
        points, heights = ascend(Secant(surface, [prior], len(starts)), starts, _SWARM_STEPS)
    rows = np.argsort(-heights)[: np.isfinite(heights).sum()]
    for _ in range(3 * _FINISHED):
        modes = [peak.mode for peak in found if peak.mode]
        rows = rows[_beyond_valleys(surface, modes, points[rows], heights[rows])]
        climb(surface, points[rows[:_FINISHED]], found)
        # The highest may all be on one peak, and the next wave then passes over its other climbs.
        if not len(rows := rows[_FINISHED:]) or sum(bool(p.mode) for p in found) == len(modes):
            return


def _distances(modes: Sequence[LowRankGaussian], points: np.ndarray) -> np.ndarray:
    """Squared, in each mode's sds."""
    return np.array([np.sum(mode.standardise(points) ** 2, axis=1) for mode in modes])


def _beyond_valleys(
    surface: Surface, modes: Sequence[LowRankGaussian], points: np.ndarray, heights: np.ndarray
) -> np.ndarray:
    """A mask of the points on whose way to the nearest mode the density dips by half a nat."""
    if not modes or not len(points):
        return np.ones(len(points), bool)
    ends = np.array([mode.mean for mode in modes])[_distances(modes, points).argmin(axis=0)]
    between = points + np.geomspace(0.03, 0.8, 5)[:, None, None] * (ends - points)
    lowest = surface.log_posteriors(np.concatenate(between)).reshape(-1, len(points)).min(axis=0)
    return lowest < heights - 0.5
