"""Bayesian regressions that choose their own number of terms, for a mean and for a spread."""

import numpy as np
from scipy.linalg import cholesky, solve_triangular

# Squared noise is capped here in a fit of the spread.
_LARGEST_SQUARE = 25.0
# The mean of the log of a squared normal.
_LOG_SQUARE_MEAN = -1.27
# Its variance. Fisher scoring works with the variance 2.
_LOG_SQUARE_VARIANCE = 4.93
_SCORING_STEPS = 3
_LARGEST_LEVERAGE = 0.9


def nested_regression(
    design: np.ndarray,
    values: np.ndarray,
    precisions: np.ndarray,
    prior_sds: np.ndarray,
    least: int,
) -> tuple[np.ndarray, np.ndarray]:
    """The coefficients of as many leading columns as has the most evidence, and their factor.

    The factor is the Cholesky one of the coefficients' posterior precision.
    """
    rooted = design * np.sqrt(precisions)[:, None]
    gram = rooted.T @ rooted
    gram[np.diag_indices_from(gram)] = np.diag(gram) * (1 + 1e-13) + prior_sds**-2.0
    factor = cholesky(gram, lower=True, check_finite=False)
    gains = solve_triangular(factor, (precisions * values) @ design, lower=True, check_finite=False)
    evidence = (gains**2 / 2 - np.log(np.diag(factor) * prior_sds))[least:]
    used = least + int(np.append(0.0, np.cumsum(evidence)).argmax())
    factor = factor[:used, :used]
    return solve_triangular(factor, gains[:used], lower=True, trans="T", check_finite=False), factor


def unseen_residuals(
    design: np.ndarray,
    values: np.ndarray,
    precisions: np.ndarray,
    fitted: np.ndarray,
    factor: np.ndarray,
) -> np.ndarray:
    """What each point would miss by if left out. Its own residual flatters a sparse region."""
    used = design[:, : len(fitted)]
    inverse = solve_triangular(factor, np.eye(len(factor)), lower=True, check_finite=False)
    standard = used @ inverse.T
    leverage = precisions * np.einsum("ij,ij->i", standard, standard)
    return (values - used @ fitted) / (1 - np.minimum(leverage, _LARGEST_LEVERAGE))


def fit_log_spread(
    terms: np.ndarray, residuals: np.ndarray, counts: np.ndarray, prior_sds: np.ndarray, least: int
) -> np.ndarray:
    """The terms' coefficients in the log of the residuals' sd. A point is worth its `counts`."""
    logs = np.log(residuals**2 + 1e-300)
    logs = np.maximum(logs, logs.max() + np.log(1e-30))
    shifted, precisions = logs - _LOG_SQUARE_MEAN, counts / _LOG_SQUARE_VARIANCE
    fitted = nested_regression(terms, shifted, precisions, 2 * prior_sds, least)[0]
    for _ in range(_SCORING_STEPS):
        level = terms[:, : len(fitted)] @ fitted
        working = level + np.exp(np.minimum(logs - level, np.log(_LARGEST_SQUARE))) - 1
        fitted = nested_regression(terms, working, counts / 2, 2 * prior_sds, least)[0]
    return fitted / 2
