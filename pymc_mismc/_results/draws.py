"""Equally weighted draws that stand in for the estimator, which is a signed measure.

Every index's particles are weighted to their finest corner and pooled. The weights are then
tilted, as little as possible in relative entropy, until the pool's means and variances are
the estimated ones; so the draws do not show the coarse posterior.
"""

import numpy as np
from scipy.optimize import minimize

from pymc_mismc._results.outcome import Kept, Outcome
from pymc_mismc._smc.particles import effective_size, log_mean, scaled, systematic_resample

_POOL_PER_INDEX = 4096
_MOST_TILTED = 256


def posterior_draws(
    rng: np.random.Generator, outcome: Outcome, kept: Kept, count: int
) -> np.ndarray:
    """Copies of a particle stay next to each other, so that ArviZ's ESS sees them."""
    rows, weights = _pool(rng, outcome, kept, max(_POOL_PER_INDEX, 2 * count))
    if not len(rows):
        return np.full((count, kept.values.shape[1]), np.nan)
    order = rng.permutation(len(rows))
    values, weights = kept.values[rows[order]], weights[order]
    ratio = outcome.ratio
    with np.errstate(all="ignore"):
        standard = (values - ratio.mean) / ratio.sd
    usable = np.flatnonzero((np.abs(standard) < 1e8).all(axis=0) & (values.std(axis=0) > 0))
    # With many entries, match those that the pool has most wrong.
    wrong = np.argsort(-np.abs(weights @ standard[:, usable]))[:_MOST_TILTED]
    if len(wrong):
        standard = standard[:, usable[wrong]]
        weights = _tilt(np.hstack([standard, (standard**2 - 1) / 2]), weights)
    return values[systematic_resample(rng, weights[None], count)]


def _pool(
    rng: np.random.Generator, outcome: Outcome, kept: Kept, most: int
) -> tuple[np.ndarray, np.ndarray]:
    replicates = outcome.replicates
    weights = kept.weights * replicates.weights[kept.batches]
    owner = np.where(kept.finest & (weights > 0), replicates.batch_rows[kept.batches], -1)
    rows, shares = [np.empty(0, int)], [np.empty(0)]
    for row in np.unique(owner[owner >= 0]):
        own = np.flatnonzero(owner == row)
        own = rng.choice(own, most, replace=False) if len(own) > most else own
        share = weights[own] / weights[own].sum()
        rows.append(own)
        shares.append(share * effective_size(share))
    pooled = np.concatenate(shares)
    return np.concatenate(rows), pooled / max(pooled.sum(), 1e-300)


def _tilt(features: np.ndarray, weights: np.ndarray) -> np.ndarray:
    """Bring the features' means to zero, or as near as leaves a fair number of particles."""
    log_weights = np.log(np.maximum(weights, 1e-300))

    def dual(multipliers: np.ndarray, ridge: float) -> tuple[float, np.ndarray]:
        exponents = log_weights + features @ multipliers
        tilted = scaled(exponents)[0]
        value = float(log_mean(exponents)) + ridge / 2 * multipliers @ multipliers
        return value, tilted @ features / tilted.sum() + ridge * multipliers

    fewest = min(effective_size(weights) / 4, 50)
    for ridge in (1e-4, 1e-2, 1.0, 100.0):
        origin, options = np.zeros(features.shape[1]), {"maxiter": 200, "gtol": 1e-4}
        found = minimize(dual, origin, (ridge,), "L-BFGS-B", jac=True, options=options)
        tilted = scaled(log_weights + features @ found.x)[0]
        if effective_size(tilted) >= fewest:
            return tilted
    return weights
