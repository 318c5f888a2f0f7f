"""Sums of independent batches, and their variance.

Batch b of n_b particles at an index with E expected particles has the weight n_b / E. The
variance of an index's sum has two parts: the scatter of its batches, and the chance in how
many there are.
"""

from dataclasses import dataclass

import numpy as np
from scipy.sparse import csr_array

ENOUGH_BATCHES = 8


@dataclass(frozen=True)
class Replicates:
    """How a run's batches were drawn. Rows are the visited indices.

    `undrawn` weights the rows' means into a guess at the rarest indices, so far as they
    were not drawn. `draws` counts the batches of an iid allocation, and is 0 for any other.
    """

    batch_rows: np.ndarray
    batch_sizes: np.ndarray
    expected: np.ndarray
    count_variance: np.ndarray
    undrawn: np.ndarray
    draws: int

    @property
    def weights(self) -> np.ndarray:
        return self.batch_sizes / self.expected[self.batch_rows]

    @property
    def batches(self) -> np.ndarray:
        return np.bincount(self.batch_rows, minlength=len(self.expected))

    @property
    def particles(self) -> np.ndarray:
        return np.bincount(self.batch_rows, self.batch_sizes, len(self.expected))


@dataclass(frozen=True)
class Totals:
    """By row: its share of the sum, its mean increment, and the two parts of its variance."""

    contributions: np.ndarray
    means: np.ndarray
    scatter: np.ndarray
    chance: np.ndarray
    variance: np.ndarray  # of the whole sum


def group_sums(
    groups: np.ndarray, count: int, weights: np.ndarray, values: np.ndarray
) -> np.ndarray:
    return csr_array((weights, (groups, np.arange(len(groups)))), (count, len(groups))) @ values


def totals(replicates: Replicates, values: np.ndarray) -> Totals:
    """`values` has a row for each batch."""
    rows, weights, count = replicates.batch_rows, replicates.weights, len(replicates.expected)
    batches = replicates.batches[:, None]
    luck = (replicates.particles / replicates.expected)[:, None]
    contributions = group_sums(rows, count, weights, values)
    means = contributions / luck
    scatter = group_sums(rows, count, weights**2, (values - means[rows]) ** 2)
    scatter *= batches / np.maximum(batches - 1, 1)
    chance = means**2 * luck * (replicates.count_variance / replicates.expected**2)[:, None]
    # One batch cannot tell its mean from its noise, so the other increments tell for it.
    noise = _noise_share(replicates, contributions, scatter)
    chance = np.where(batches == 1, noise * contributions**2 + (1 - noise) * chance, chance)
    if replicates.draws > 1:
        spread = weights[:, None] * values - contributions.sum(axis=0) / replicates.draws
        variance = (spread**2).sum(axis=0) * replicates.draws / (replicates.draws - 1)
    else:
        variance = (scatter + chance).sum(axis=0)
    # The rare indices are absent from most runs, and those runs are short of their sum.
    variance = variance + (replicates.undrawn @ means) ** 2
    if len(rows) == 1:
        variance = variance * np.nan
    return Totals(contributions, means, scatter, chance, variance)


def _noise_share(
    replicates: Replicates, contributions: np.ndarray, scatter: np.ndarray
) -> np.ndarray | float:
    """A generous bound, by column, on the share of one particle's square that is noise."""
    rows = 1 + np.flatnonzero(replicates.batches[1:] >= ENOUGH_BATCHES)
    if not len(rows):
        return 1.0
    noise = scatter[rows] * replicates.particles[rows, None]
    shares = np.nan_to_num(noise / (noise + contributions[rows] ** 2), nan=1.0)
    return np.clip(4 * shares.max(axis=0), 0.05, 1.0)
