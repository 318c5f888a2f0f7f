"""Fits the next proposal: the family that best predicts points that it was not fitted to."""

from collections.abc import Sequence
from dataclasses import dataclass

import numpy as np

from pymc_mismc._search.candidates import for_sobol
from pymc_mismc._search.conditional_fit import fit_conditional
from pymc_mismc._search.whitening import fit_whitening
from pymc_mismc._smc.conditional import Conditional
from pymc_mismc._smc.mixture import fit_ellipsoid, fit_mixture, single_component
from pymc_mismc._smc.particles import effective_size
from pymc_mismc._smc.proposal import Proposal

_HELD_OUT = 4  # one family in so many
# More points fit a mixture little better, and take longer.
_MOST_POINTS = 16_000
# The same for the other fits, which are slower.
_CONDITIONAL_POINTS = 6000
# A mixture's components need this many independent points for each dimension.
_POINTS_PER_DIMENSION = 12
# One stray point must not decide, so a log density counts as at most this far below the best.
_WORST_MISS = 12.0
# In nats. A conditional fit may lose by this much, which is what its wide drivers cost.
_WIDE_ALLOWANCE = 0.05


@dataclass(frozen=True)
class Sample:
    """Points of one `family` are not independent. All are worth `size` independent ones."""

    points: np.ndarray
    weights: np.ndarray
    families: np.ndarray
    size: float


@dataclass(frozen=True)
class Hints:
    """What curvature tells that few points would not: the drivers, correlations and tails."""

    drivers: tuple[int, ...] = ()
    precision_root: np.ndarray | None = None
    broad: Proposal | None = None


def weighted_sample(points: np.ndarray, weights: np.ndarray) -> Sample:
    """Capping the weights, as Ionides does, keeps one of them from deciding the fit."""
    weights = np.minimum(weights, weights.mean() * np.sqrt(len(weights)))
    rows = np.flatnonzero(weights > 1e-9 * weights.max())
    return Sample(points[rows], weights[rows], rows, effective_size(weights))


def fit_proposal(samples: Sequence[Sample], hints: Hints, present: Proposal | None) -> Proposal:
    """`present` competes as it is."""
    size = sum(sample.size for sample in samples)
    weights = np.concatenate([s.weights / s.weights.sum() * s.size / size for s in samples])
    points = np.concatenate([sample.points for sample in samples])
    held = np.concatenate([sample.families for sample in samples]) % _HELD_OUT == 0
    if held.all() or not held.any():
        return present or single_component(fit_ellipsoid(points, weights))
    own, shares, worth = _thinned(
        points[~held], weights[~held], size * weights[~held].sum(), _MOST_POINTS
    )
    dimension, mean, guide = points.shape[1], shares @ own, hints.precision_root
    fits: list[Proposal] = []
    if worth > _POINTS_PER_DIMENSION * dimension:
        fits.append(for_sobol(fit_mixture(own, shares, worth)))
    own, shares, worth = _thinned(own, shares, worth, _CONDITIONAL_POINTS)
    if dimension > 2 or not fits:
        fits.append(single_component(fit_whitening(own - mean, shares, worth, guide, mean=mean)))
    fits += [present] if present else []
    if hints.drivers:
        fits.append(fit_conditional(own, shares, worth, hints.drivers, guide))
    with np.errstate(all="ignore"):
        table = np.array([fit.log_density(points[held]) for fit in fits])
    table = np.nan_to_num(table, nan=-1e300, neginf=-1e300)
    table[[isinstance(fit, Conditional) for fit in fits]] += _WIDE_ALLOWANCE
    return fits[(np.maximum(table, table.max(axis=0) - _WORST_MISS) @ weights[held]).argmax()]


def _thinned(
    points: np.ndarray, weights: np.ndarray, size: float, most: int
) -> tuple[np.ndarray, np.ndarray, float]:
    rows = slice(None, None, -(-len(points) // most))
    return (
        points[rows],
        weights[rows] / weights[rows].sum(),
        min(size, effective_size(weights[rows])),
    )
