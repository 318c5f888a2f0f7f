"""A covariance from any number of points, shrunk towards a guess by what they cannot tell."""

import numpy as np
from scipy.linalg import solve_triangular

from pymc_mismc._smc.mixture import Ellipsoid

# A dense factor of more columns would cost more for each draw than most models do.
DENSE_UP_TO = 1200
# Shrunk further than this, the correlations are not worth a dense factor.
_NEARLY_ALL = 0.97


def fit_whitening(
    residuals: np.ndarray,
    weights: np.ndarray,
    size: float,
    guide: np.ndarray | None = None,
    columns: np.ndarray | slice = slice(None),
    mean: np.ndarray | None = None,
    *,
    exact: bool = False,
) -> Ellipsoid:
    """The tighter of the fits shrunk to a diagonal, and to the `columns` of the guide.

    ``guide @ guide.T`` is a precision. The weights sum to one, and are worth `size` points.
    An `exact` fit is not shrunk.
    """
    count = residuals.shape[1]
    mean, rooted = np.zeros(count) if mean is None else mean, residuals * np.sqrt(weights)[:, None]
    scale = np.sqrt(np.einsum("ij,ij->j", rooted, rooted)) + 1e-150
    if exact:
        triangle = np.linalg.qr(np.vstack([rooted / scale, 1e-13 * np.eye(count)]), "r")
        return _from_triangle(mean, triangle * scale)
    fits = [Ellipsoid(mean, scale, 1 / scale, float(np.log(scale).sum()))]
    if count <= DENSE_UP_TO:
        fits += _shrunk(mean, rooted, np.diag(scale), size, plain=True)
    if guide is not None and count <= DENSE_UP_TO and guide[columns].any(axis=1).all():
        # Given the other columns, these have the inverse of their block of the precision.
        precision = np.linalg.qr(guide[columns][::-1].T, "r")[::-1, ::-1]
        base = solve_triangular(precision.T, np.eye(count), check_finite=False)
        fits += _shrunk(mean, rooted, base, size, plain=False)
    return min(fits, key=lambda fit: fit.log_volume)


def _shrunk(
    mean: np.ndarray, rooted: np.ndarray, base: np.ndarray, size: float, plain: bool
) -> list[Ellipsoid]:
    """Ledoit and Wolf's rule, for the correlations that are left after the triangular `base`."""
    standard = rooted / np.diag(base) if plain else solve_triangular(base, rooted.T, trans="T").T
    covariance = standard.T @ standard
    scale, count = np.sqrt(np.diag(covariance)) + 1e-150, len(base)
    correlation = covariance / scale / scale[:, None]
    signal = np.sum(correlation**2) - count
    shrinkage = np.clip(count * (count - 1) / size / max(signal, 1e-300), count / (count + size), 1)
    if plain and shrinkage > _NEARLY_ALL:
        return []
    mixed = (1 - shrinkage) * correlation + shrinkage * np.eye(count)
    return [_from_triangle(mean, np.linalg.cholesky(mixed).T * scale @ base)]


def _from_triangle(mean: np.ndarray, factor: np.ndarray) -> Ellipsoid:
    inverse = solve_triangular(factor, np.eye(len(factor)), check_finite=False)
    return Ellipsoid(mean, factor, inverse, float(np.log(np.abs(np.diag(factor))).sum()))
