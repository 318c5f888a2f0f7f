"""Equally weighted draws that stand in for the estimator, which is a signed measure.

Every index's particles are weighted to their finest corner and pooled. The weights are then
tilted, as little as possible in relative entropy, until the pool's means, variances and tail
probabilities are the estimated ones; so the draws do not show the coarse posterior.

A coarse particle carries the coarse solver's outputs, and no weights may give both those and the
parameters their limits. Then only the parameters are tilted, and the outputs are mapped, rank
for rank, onto their estimated distributions.

Nothing is hidden from ArviZ. Copies of a particle stay next to each other, which its ESS sees,
and so do the particles of a batch, so that R-hat compares independent batches.
"""

from collections.abc import Collection
from itertools import compress

import numpy as np
from scipy.optimize import minimize

from pymc_mismc._results.outcome import Kept, Outcome
from pymc_mismc._results.quantiles import distribution
from pymc_mismc._smc.particles import effective_size, log_mean, resample, scaled

# More particles for each draw give fewer repeats, and make the tilt slower.
_POOL_PER_DRAW = 8
# A smaller pool could not match the moments.
_SMALLEST_POOL = 4096
# An index's weights are normalised among themselves, so with fewer effective particles than this
# a stray one would count in full.
_FEWEST_POOLED = 20
# Entries whose moments are matched. Each costs effective particles.
_MOST_TILTED = 256
# Entries whose tails are matched, which are noisier still.
_MOST_SHAPED = 32
# The share of a mismatch that the tilt leaves, tried in turn. Less would chase noise.
_RIDGES = (1e-2, 1.0, 100.0)
_MATCHED_PROBABILITIES = (0.025, 0.5, 0.975)
# A tail with fewer effective particles than this is left as it is.
_FEWEST_IN_TAIL = 20
# Remapping breaks exact relations between entries, so a tilt may first lose this much.
_TOLERABLE_LOSS = 0.7
# In sds. A particle beyond this is not tilted.
_FARTHEST_TILTED = 8.0
# In sds, or halves of a variance. A moment to which those add more is not matched.
_LARGEST_FAR_PART = 0.1
# A value that holds more of the draws than this has no one rank.
_LARGEST_ATOM = 0.1


def posterior_draws(
    rng: np.random.Generator,
    outcome: Outcome,
    kept: Kept,
    shape: tuple[int, int],
    refined: Collection[str],
) -> np.ndarray:
    """A row for each draw of each chain.

    `refined` names the quantities whose value at one particle changes with the index.
    """
    count = shape[0] * shape[1]
    rows, pooled = _pool(rng, outcome, kept, max(_SMALLEST_POOL, _POOL_PER_DRAW * count))
    if not len(rows):
        return np.full((count, kept.values.shape[1]), np.nan)
    values, ratio, quantities = kept.values[rows], outcome.ratio, outcome.findings.quantities
    with np.errstate(all="ignore"):
        usable = (np.abs((values - ratio.mean) / ratio.sd) < 1e8).all(axis=0)
        usable &= values.std(axis=0) > 0
    movable = usable & np.repeat(
        [q.name in refined and np.dtype(q.dtype).kind == "f" for q in quantities],
        [q.size for q in quantities],
    ).astype(bool)
    weights = _matched(outcome, kept, values, pooled, np.flatnonzero(usable))
    if movable.any() and effective_size(weights) < _TOLERABLE_LOSS * effective_size(pooled):
        lighter = _matched(outcome, kept, values, pooled, np.flatnonzero(usable & ~movable))
        if effective_size(weights) < _TOLERABLE_LOSS * effective_size(lighter):
            parents = _resample(rng, lighter, *shape)
            return _remapped(outcome, kept, values[parents], np.flatnonzero(movable))
    return values[_resample(rng, weights, *shape)]


def _resample(rng: np.random.Generator, weights: np.ndarray, chains: int, draws: int) -> np.ndarray:
    """Each chain has its own part of the pool, or one heavy batch would fill them all alike."""
    if len(weights) < chains:
        return resample(rng, weights[None], chains * draws)
    parts = np.array_split(np.arange(len(weights)), chains)
    return np.concatenate([p[resample(rng, weights[p][None], draws)] for p in parts])


def _matched(
    outcome: Outcome, kept: Kept, values: np.ndarray, weights: np.ndarray, columns: np.ndarray
) -> np.ndarray:
    if not len(columns):
        return weights
    standard = (values[:, columns] - outcome.ratio.mean[columns]) / outcome.ratio.sd[columns]
    # With many entries, match those that the pool has most wrong.
    wrong = np.argsort(-np.abs(weights @ standard))[:_MOST_TILTED]
    features = [standard[:, wrong], (standard[:, wrong] ** 2 - 1) / 2]
    if effective_size(weights) * min(_MATCHED_PROBABILITIES) >= _FEWEST_IN_TAIL:
        features += _tail_features(outcome, kept, values, columns[wrong[:_MOST_SHAPED]])
    table = np.column_stack(features)
    # The tilt grows as the exponential of a square, and would make a draw of an absurd point.
    far = (np.abs(standard[:, wrong]) > _FARTHEST_TILTED).any(axis=1)
    # A moment that such points decide is noisy, and the others must not make up for that.
    table = table[:, weights[far] @ np.abs(table[far]) < _LARGEST_FAR_PART]
    if far.all() or not table.size:
        return weights
    if far.any():
        # Such points keep their weights, less any mass that finer levels have taken from them.
        entries, ratio = columns[wrong], outcome.ratio
        gaps = np.abs(kept.values[:, entries] - ratio.mean[entries]) / ratio.sd[entries]
        mass = _shares(outcome, kept) @ (gaps > _FARTHEST_TILTED).any(axis=1)
        weights = np.where(far, np.clip(mass / (weights[far].sum() + 1e-300), 0, 1), 1) * weights
    share, tilted = 1 - weights[far].sum(), weights.copy()
    near = _tilt(table[~far] + weights[far] @ table[far] / share, weights[~far])
    tilted[~far] = share * near / near.sum()
    return tilted


def _remapped(outcome: Outcome, kept: Kept, draws: np.ndarray, columns: np.ndarray) -> np.ndarray:
    """Move each value to the estimated quantile of its rank. Equal values stay equal."""
    shares = _shares(outcome, kept)
    for column in columns:
        _, places, counts = np.unique(draws[:, column], return_inverse=True, return_counts=True)
        if counts.max() <= _LARGEST_ATOM * len(draws):
            ranks = (np.cumsum(counts) - counts / 2) / len(draws)
            found = distribution(kept.values[:, column], shares)
            draws[:, column] = found.invert_many(ranks)[places]
    return draws


def _shares(outcome: Outcome, kept: Kept) -> np.ndarray:
    shares = kept.weights * outcome.replicates.weights[kept.batches]
    return shares / shares.sum()


def _pool(
    rng: np.random.Generator, outcome: Outcome, kept: Kept, most: int
) -> tuple[np.ndarray, np.ndarray]:
    """Rows in the order of the draws: each index spread over all chains, batch after batch."""
    replicates = outcome.replicates
    weights = kept.weights * replicates.weights[kept.batches]
    owner = np.where(kept.finest & (weights > 0), replicates.batch_rows[kept.batches], -1)
    rows, shares, places = [np.empty(0, int)], [np.empty(0)], [np.empty(0)]
    groups = [np.flatnonzero(owner == row) for row in np.unique(owner[owner >= 0])]
    sizes = [effective_size(weights[group]) for group in groups]
    for group in compress(groups, np.greater_equal(sizes, min(_FEWEST_POOLED, max(sizes or [0])))):
        own = rng.permutation(group)[:most]
        own = own[np.argsort(kept.batches[own], kind="stable")]
        share = weights[own] / weights[own].sum()
        rows.append(own)
        shares.append(share * effective_size(share))
        places.append((np.arange(len(own)) + rng.random()) / len(own))
    order = np.argsort(np.concatenate(places))
    pooled = np.concatenate(shares)[order]
    return np.concatenate(rows)[order], pooled / max(pooled.sum(), 1e-300)


def _tail_features(
    outcome: Outcome, kept: Kept, values: np.ndarray, columns: np.ndarray
) -> list[np.ndarray]:
    """Standardised indicators of being below a quantile, whose estimated means are zero."""
    shares, features = _shares(outcome, kept), []
    for column in columns:
        found = distribution(kept.values[:, column], shares)
        for point in dict.fromkeys(map(found.invert, _MATCHED_PROBABILITIES)):
            # For a discrete variable this differs from the probability that was asked for.
            mass = shares[kept.values[:, column] <= point].sum()
            if min(mass, 1 - mass) > min(_MATCHED_PROBABILITIES) / 2:
                features.append(((values[:, column] <= point) - mass) / np.sqrt(mass * (1 - mass)))
    return features


def _tilt(features: np.ndarray, weights: np.ndarray) -> np.ndarray:
    """Bring the features' means to zero, or as near as leaves a fair number of particles."""
    log_weights = np.log(np.maximum(weights, 1e-300))
    # Features are often nearly collinear, so the search runs along their principal axes.
    some = slice(None, None, 1 + len(weights) // _SMALLEST_POOL)
    rooted = features[some] * np.sqrt(np.maximum(weights[some], 1e-300))[:, None]
    variances, axes = np.linalg.eigh(rooted.T @ rooted / max(weights[some].sum(), 1e-300))

    def dual(point: np.ndarray, basis: np.ndarray, ridge: float) -> tuple[float, np.ndarray]:
        multipliers = basis @ point
        exponents = log_weights + features @ multipliers
        tilted = scaled(exponents)[0]
        value = float(log_mean(exponents)) + ridge / 2 * multipliers @ multipliers
        return value, (tilted @ features / tilted.sum() + ridge * multipliers) @ basis

    fewest = min(effective_size(weights) / 4, 50)
    for ridge in _RIDGES:
        basis = axes / np.sqrt(np.abs(variances) + ridge)
        origin, options = np.zeros(len(basis)), {"maxiter": 60, "gtol": 1e-3}
        found = minimize(dual, origin, (basis, ridge), "L-BFGS-B", jac=True, options=options)
        tilted = scaled(log_weights + features @ (basis @ found.x))[0]
        if effective_size(tilted) >= fewest:
            return tilted
    return weights
