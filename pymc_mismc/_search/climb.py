"""Optimisation from many starts, and Laplace's Gaussian at each peak with a guess at its mass.

For any distribution q, E_q[log prior + log likelihood - log q] <= log Z. So candidates are ranked
by mass and never by density, which is greatest in a funnel's empty neck. And any later estimate of
log Z that lies below such a bound has missed something.
"""

from collections.abc import Iterable, Mapping, Sequence
from dataclasses import dataclass, replace

import numpy as np

from pymc_mismc._search.ascent import FLAT_GAIN, ascend
from pymc_mismc._search.context import Search
from pymc_mismc._search.curvature import laplace, with_tails
from pymc_mismc._search.peaks import Peak, distances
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
# That costs about a step for each dimension, so a leg has as many, within these bounds.
_LEG_STEPS = (30, 300)
# A climb this many nats behind the best for each dimension stops, unless it gains as fast.
_FAR_BEHIND = 10.0
# The short climbs of a swarm evaluate about so many numbers. More find modes with smaller basins.
_SWARM_NUMBERS = 600_000
# They have so many steps, which mostly tell which basin a start is in.
_SWARM_STEPS = 10
# So many of them are finished at once, in at most three times as many waves.
_FINISHED = 4

# A point, or an earlier peak, whose metric the first steps take and whose climbs go on counting.
Start = np.ndarray | Peak
# The coordinates of all starts of one kind. More find more peaks, and take longer.
_CLIMBED = 56
# The points of a cloud. More find smaller regions, and each is an evaluation.
_CLOUD = 512
# A shrunk value loses up to this many powers of ten.
_DECADES = 14.0
# Or it lands within about this many of 1, where most people's units put it.
_DECADES_ABOUT_ONE = 1.5
# The nats of log density that a vague prior loses for each nat of shrinking. A flat one loses 1.
_VAGUE_SLOPE = 2.2
# One that loses this many nats more is not vague, and its solver is spared such arguments.
_VAGUE_SLACK = 3.0


def given_starts(search: Search, initvals: Iterable[Mapping[str, np.ndarray]]) -> np.ndarray:
    """The prior's centre with each of the user's `initvals`, and then the centre itself."""
    target, index, centre = search.target, search.index, search.prior.mean[None]
    present, points = target.values(index, centre), []
    for own in initvals:
        values = {name: np.array(present[name], float) for name in own}
        for name, given in own.items():
            # A variable that grows is given at the coarsest index.
            values[name][tuple(slice(size) for size in (1, *given.shape))] = given
        points.append(target.place(index, centre, values))
    return np.concatenate([*points, centre])


def scattered_starts(search: Search) -> np.ndarray:
    """A third each: draws from the prior, shrunk draws, and the highest of a large cloud."""
    # With each dimension a climb costs more, and a cloud says less.
    draws = search.draw_prior(search.size(max(min(_CLOUD, 32 * _CLOUD / search.dimension), 3)))
    share = int(np.clip(min(_CLIMBED / search.dimension, len(draws) / 24), 1, 6))
    heights = search.log_posteriors(cloud := shrunk_draws(search, draws))
    alive = cloud[np.isfinite(heights)]
    return np.vstack([cloud[np.argsort(-heights)[:share]], draws[:share], alive[-share:]])


def shrunk_draws(search: Search, draws: np.ndarray) -> np.ndarray:
    """The draws, with every variable whose prior is vague moved towards zero.

    Over nearly all of such a prior the likelihood can be flat, so that neither slopes nor tempering
    lead anywhere. It is wide beside the true value, so its draws shrink by every power of ten.
    """
    target, index, rng, count = search.target, search.index, search.rng, len(draws)
    # Evenly spaced, as only a few powers of ten fit at all.
    common, kind = _DECADES * ((ranks := rng.permutation(count)) + rng.random()) / count, ranks % 3
    points, log_prior = draws, target.log_prior(index, draws)
    # Children first: a scale cannot shrink while what it scales is still large.
    for name, values in reversed(target.values(index, draws).items()):
        flat = values.reshape(count, -1).astype(float)
        with np.errstate(all="ignore"):
            to_one = np.log10(np.abs(flat)) + rng.normal(0, _DECADES_ABOUT_ONE, flat.shape)
            own = rng.uniform(0, _DECADES, (count, 1))
            decades = np.choose(kind[:, None], [common[:, None], own, np.fmax(to_one, 0)])
            moved = target.place(index, points, {name: (flat * 10**-decades).reshape(values.shape)})
            moved = np.where(np.isfinite(moved), moved, points)
            density = target.log_prior(index, moved)
            allowed = _VAGUE_SLOPE * np.log(10) * decades.sum(axis=1) + _VAGUE_SLACK
            vague = density > log_prior - allowed
        points = np.where(vague[:, None], moved, points)
        log_prior = np.where(vague, density, log_prior)
    return points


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
    peak: Peak | None = None


def weigh(search: Search, proposal: Proposal, peak: Peak | None = None) -> Candidate:
    points = draw(search.rng, proposal, search.size(_DRAWS))
    log_posteriors = search.log_posteriors(points)
    with np.errstate(all="ignore"):
        densities = proposal.log_density(points)
        # A proposal so thin that rounding takes its draws off it proves nothing.
        sound = np.ptp(densities) < _ROUNDED_NATS * points.shape[1]
        ratios = np.fmax(log_posteriors - np.where(sound, densities, np.inf), -np.inf)
        log_mass = float(log_mean(ratios))
        expected = ratios.mean() - 3 * ratios.std() / np.sqrt(len(ratios))
    bound = float(np.fmax(log_mass - MARKOV_NATS, expected))
    return Candidate(proposal, log_mass, bound, points, log_posteriors, ratios, peak)


def peaks_in(found: Iterable[Candidate]) -> list[Peak]:
    return [own.peak for own in found if own.peak]


def climb(search: Search, starts: Iterable[Start], found: list[Candidate]) -> None:
    """Add to `found` the peaks that these starts lead to.

    A climb into a funnel's neck never ends, so the best and the worst of each leg are added too.
    """
    prior, dimension, real = search.prior, search.dimension, int(search.is_real)
    steps = int(np.clip(dimension, *_LEG_STEPS))
    going = [
        replace(own, height=-np.inf)
        if isinstance(own, Peak)
        else Peak(replace(prior, mean=own), -np.inf, real)
        for own in starts
    ]
    for _ in range(_LEGS):
        if not going:
            return
        before, metrics, going = going, [own.mode for own in going], []
        points, heights = ascend(search, np.array([own.mean for own in metrics]), metrics, steps)
        for row in np.argsort(-heights)[: np.isfinite(heights).sum()]:
            gaps = distances(known := [*peaks_in(found), *going], points[[row]])
            if gaps.min(initial=np.inf) < 2:
                known[gaps.argmin()].climbs += before[row].climbs
                continue
            gain = heights[row] - before[row].height
            if heights.max() - heights[row] > _FAR_BEHIND * (dimension + gain):
                continue
            mode = laplace(search, replace(metrics[row], mean=points[row]))
            slope = search.slopes(points[[row]], [mode], 0.05 / dimension, heights[[row]])
            # The end of a funnel's neck is float64's rounding: too narrow, or a spike of noise.
            beside = search.log_posteriors(np.outer(1 + 1e-15 * np.arange(4), points[row]))
            if mode.widths.min(initial=1) < 1e-13 or np.ptp(beside) > 1:
                continue
            peak = Peak(mode, float(heights[row]), before[row].climbs)
            if min(gain, np.sum(slope**2) / 2) < 25 * FLAT_GAIN:
                found.append(weigh(search, with_tails(mode), peak))
            else:
                going.append(peak)
        found += [weigh(search, with_tails(own.mode)) for own in going[-1:] + going[:-1][:1]]


def swarm(search: Search, starts: np.ndarray, found: list[Candidate]) -> None:
    """Climb from those `starts` that a valley parts from every peak in `found`, and add to it.

    A narrow mode attracts only the starts near it. So where points are cheap, very many more come
    from the prior, and all take a few steps first.
    """
    if search.costly:
        heights = search.log_posteriors(points := starts[: search.size(len(starts))])
    else:
        prior, size = search.prior, search.dimension
        each = _SWARM_STEPS * size * (3 if search.has_gradient else 1 + size)
        # Where several modes have mass, there are likely more.
        masses = np.array([own.log_mass for own in found if own.peak] or [0.0])
        effort = search.effort * min(np.sum(masses >= masses.max() - MARKOV_NATS), _FINISHED)
        count = search.size(1 + effort * min(40 * size**2, _SWARM_NUMBERS / each))
        drawn = search.draw_prior(count)
        # Modes are likelier towards the prior's centre.
        drawn[::2] = prior.mean + 0.6 * (drawn[::2] - prior.mean)
        starts = np.vstack([starts[: 1 + count // 4], drawn])
        points, heights = ascend(search, starts, [prior], _SWARM_STEPS)
    rows = np.argsort(-heights)[: np.isfinite(heights).sum()]
    for _ in range(3 * _FINISHED):
        rows = rows[_beyond_valleys(search, peaks := peaks_in(found), points[rows], heights[rows])]
        climb(search, points[rows[:_FINISHED]], found)
        # The highest may all be on one peak, and the next wave then passes over its other climbs.
        if not len(rows := rows[_FINISHED:]) or len(peaks_in(found)) == len(peaks):
            return


def _beyond_valleys(
    search: Search, peaks: Sequence[Peak], points: np.ndarray, heights: np.ndarray
) -> np.ndarray:
    """A mask of the points on whose way to the nearest peak the density dips by half a nat.

    Those of the others that have climbed count for their peaks.
    """
    if not peaks or not len(points):
        return np.ones(len(points), bool)
    nearest = distances(peaks, points).argmin(axis=0)
    ends = np.array([peak.mode.mean for peak in peaks])[nearest]
    between = points + np.geomspace(0.03, 0.8, 5)[:, None, None] * (ends - points)
    beyond = search.log_posteriors(between).min(axis=0) < heights - 0.5
    for number in nearest[~beyond] if search.is_real and not search.costly else ():
        peaks[number].climbs += 1
    return beyond
