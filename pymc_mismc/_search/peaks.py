"""The peaks that climbs have reached, and the table of them that shows why a search is believed."""

from collections.abc import Sequence
from dataclasses import dataclass, replace

import numpy as np

from pymc_mismc._core.lattice import Index
from pymc_mismc._core.target import Target
from pymc_mismc._smc.particles import Population
from pymc_mismc._smc.proposal import LowRankGaussian

# In nats, and one more for each coordinate. A lower peak holds no mass that matters.
_RELEVANT = 15.0
# In nats. Fits that differ by less are as good as each other.
CLEAR_GAIN = 3.0


@dataclass
class Peak:
    """Laplace's Gaussian where so many `climbs` ended, and the log posterior there.

    A climb on an emulator says nothing of the solver, and does not count.
    """

    mode: LowRankGaussian
    height: float
    climbs: int = 1


@dataclass(frozen=True)
class PeakTable:
    """Each array has a row for each peak, the highest first.

    `values` are the free variables on the user's scale, at the coarsest index.
    """

    heights: np.ndarray
    log_likelihoods: np.ndarray
    shares: np.ndarray
    climbs: np.ndarray
    values: dict[str, np.ndarray]


def is_relevant(heights: np.ndarray | float, best: float, dimension: int) -> np.ndarray:
    return np.greater(heights, best - _RELEVANT - dimension)


def distances(peaks: Sequence[Peak], points: np.ndarray) -> np.ndarray:
    """By peak and point, squared and in each peak's sds."""
    return np.array([np.sum(peak.mode.standardise(points) ** 2, axis=1) for peak in peaks])


def with_lesser(peaks: Sequence[Peak], earlier: Sequence[Peak], climbed: int) -> list[Peak]:
    """All peaks by height, after the first few `earlier` ones were `climbed` again.

    That was on a finer level or an emulator. The others stay as far below the best as they were.
    """
    reached = [peak.height for peak in peaks if peak.climbs]
    shift = max(reached) - earlier[0].height if reached and earlier else 0.0
    lesser = [replace(peak, height=peak.height + shift) for peak in earlier[climbed:]]
    return sorted([*peaks, *lesser], key=lambda peak: -peak.height)


def tabulated(target: Target, index: Index, peaks: Sequence[Peak], draws: Population) -> PeakTable:
    """Each of the posterior's `draws` counts for the nearest peak that is not below it.

    Where no climb ended, as in a funnel, the highest draw stands in for a peak.
    """
    points, peaks = draws.particles.positions, sorted(peaks, key=lambda peak: -peak.height)
    levels = draws.particles.log_prior + draws.particles.log_likelihoods[0]
    unit = np.ones(points.shape[1]), points[:0], levels[:0]
    peaks = peaks or [Peak(LowRankGaussian(points[levels.argmax()], *unit), levels.max(), 0)]
    heights, climbs = np.array([(peak.height, peak.climbs) for peak in peaks]).T
    scores = np.nan_to_num(heights[:, None] - distances(peaks, points) / 2, nan=-np.inf)
    owners = np.where(heights[:, None] + CLEAR_GAIN > levels, scores, -np.inf).argmax(axis=0)
    shares = np.bincount(owners, draws.weights / draws.weights.sum(), len(peaks))
    # An emulator can have false peaks far from the solves.
    kept = (climbs > 0) | (shares > 1 / len(points))
    means, coarsest = np.array([peak.mode.mean for peak in peaks])[kept], target.lattice.coarsest
    values = target.values(coarsest, target.restrict(means, index, coarsest))
    fits = heights[kept] - target.log_prior(index, means)
    return PeakTable(heights[kept], fits, shares[kept], climbs[kept].astype(int), values)
