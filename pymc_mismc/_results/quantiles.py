"""Quantiles of the estimator, which is a signed measure.

Its distribution function F need not rise everywhere, so it may cross a level q several times.
The quantile is that of F's increasing rearrangement: the first crossing, plus the length of
every later stretch on which F is back below q.

The error is Woodruff's: take the standard error of F from the run's independent batches, and
carry an interval for F back through the inverse. That needs no estimate of a density.
"""

from dataclasses import dataclass

import numpy as np

from pymc_mismc._results.replicates import Replicates, group_sums, totals

# Half a 95% interval for F, in errors. It is Student's, as about ten batches carry a tail.
_REACH = 2.23
# The stated error is that of a normal interval of the same width.
_NORMAL_REACH = 1.96
# The share of that interval over which corrections are averaged. More understates their noise,
# and less makes the stated errors erratic.
_RAMP = 0.4


@dataclass(frozen=True)
class Distribution:
    """The signed distribution function of one entry, at its distinct values."""

    values: np.ndarray
    cumulative: np.ndarray

    def invert(self, probability: float) -> float:
        below = self.cumulative[:-1] < probability
        first = len(below) if below.all() else int(below.argmin())
        return float(self.values[first] + np.diff(self.values[first:])[below[first:]].sum())

    def invert_many(self, probabilities: np.ndarray) -> np.ndarray:
        """Faster than `invert` for many, but its sums round a discrete variable's values."""
        order = np.argsort(self.cumulative[:-1])
        lengths = np.append(0.0, np.cumsum(np.diff(self.values)[order]))
        found = self.values[0] + lengths[np.searchsorted(self.cumulative[order], probabilities)]
        return np.minimum(found, self.values[-1])


def distribution(values: np.ndarray, weights: np.ndarray) -> Distribution:
    """`weights` are signed, and sum to one."""
    distinct, places = np.unique(values, return_inverse=True)
    return Distribution(distinct, np.cumsum(np.bincount(places, weights)))


def quantiles_with_errors(
    replicates: Replicates,
    batches: np.ndarray,
    weights: np.ndarray,
    values: np.ndarray,
    probabilities: np.ndarray,
) -> np.ndarray:
    """The axes are probability, then value and error, then the columns of `values`.

    Each row of `values` is a particle at one corner, with its batch and its weight within it.
    """
    table = np.full((len(probabilities), 2, values.shape[1]), np.nan)
    shares = weights * replicates.weights[batches]
    evidence = shares.sum()
    if not evidence > 0:
        return table
    shares, weights = shares / evidence, weights / evidence
    corrections = replicates.batch_rows[batches] > 0

    def half_widths(found: Distribution, below: np.ndarray) -> np.ndarray:
        residuals = below - shares @ below
        sums = group_sums(batches, len(replicates.batch_rows), weights, residuals)
        reaches = _REACH * np.sqrt(totals(replicates, sums).variance)
        ends = zip(probabilities - reaches, probabilities + reaches, strict=True)
        widths = np.array([found.invert(high) - found.invert(low) for low, high in ends])
        return np.where(np.isnan(reaches), np.nan, widths / 2)

    for number in np.flatnonzero(np.isfinite(values).all(axis=0)):
        column = values[:, number].astype(float)
        found = distribution(column, shares)
        points = np.array([found.invert(probability) for probability in probabilities])
        gaps = points - column[:, None]
        # A heavy particle that is the quantile might as well have fallen on either side of it.
        rough = half_widths(found, sides := np.heaviside(gaps, 0.5))
        # A correction's pair of corners straddles any one point so seldom that its noise there
        # is nil or huge. What moves the quantile is its average nearby.
        with np.errstate(all="ignore"):
            ramps = np.clip(0.5 + gaps / (2 * _RAMP * rough), 0, 1)
        below = np.where(corrections[:, None] & (rough > 0), ramps, sides)
        table[:, 0, number] = points
        table[:, 1, number] = half_widths(found, below) / _NORMAL_REACH
    return table
