"""A Gaussian fitted by gradients, for posteriors with too many dimensions to fit by particles.

The covariance is Laplace's, from the few directions in which the data change the prior's
curvature. The mean is variational, since the mode of a skewed posterior in many dimensions
lies far from its mass.
"""

from collections.abc import Callable
from dataclasses import replace

import numpy as np
from scipy.optimize import minimize

from pymc_mismc._core.lattice import Index
from pymc_mismc._core.target import Target
from pymc_mismc._smc.coupling import Tally
from pymc_mismc._smc.gaussian import LowRankGaussian

Gradient = Callable[[np.ndarray], tuple[np.ndarray, np.ndarray]]

_NEGLIGIBLE_CURVATURE = 0.02
_MAX_RANK = 1024
_MAX_NUMBERS = 2**23
_PAIRS = 16


def fit_gaussian(
    rng: np.random.Generator, target: Target, index: Index, tally: Tally
) -> LowRankGaussian | None:
    """None if there is no gradient, or if searches from the prior end in different modes."""
    if not target.differentiable():
        return None

    def gradient(positions: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
        tally.add_gradients(target.lattice, index, len(positions))
        return target.gradient(index, positions)

    gaussian, draws = target.gaussian(index), target.draw_prior(rng, index, 2 * _PAIRS)
    centre, scale = np.zeros(len(gaussian)), np.ones(len(gaussian))
    if not gaussian.all():
        low, centre[~gaussian], high = np.nanpercentile(draws[:, ~gaussian], [16, 50, 84], axis=0)
        scale[~gaussian] = (high - low) / 2
    prior = LowRankGaussian(centre, scale, np.empty((0, len(scale))), np.empty(0))
    origin = np.zeros((1, len(scale)))
    searches = [
        _ascend(gradient, replace(prior, mean=point), origin, 500) for point in (centre, *draws[:4])
    ]
    mode, height = max(searches, key=lambda search: search[1])
    if not np.isfinite(height):
        return None
    laplace = _with_curvature(rng, gradient, mode, mode.mean[None])
    for other, other_height in searches:
        apart = np.sum(laplace.standardise(other.mean[None]) ** 2) > 9
        if apart and other_height > height - 30 and _valley(gradient, mode, other, other_height):
            return None

    normals = rng.standard_normal((_PAIRS, len(scale)))
    normals = np.stack([normals, -normals], axis=1).reshape(2 * _PAIRS, -1)
    fits = [_ascend(gradient, laplace, normals, 20)]
    # A scale parameter's joint mode is misleading, and so is the curvature there.
    for _ in range(0 if gaussian.all() else 2):
        latest = fits[-1][0]
        refitted = _with_curvature(rng, gradient, latest, latest.transform(normals[:2]))
        fits.append(_ascend(gradient, refitted, normals, 20))
    return max(fits, key=lambda fit: fit[1] + fit[0].log_volume)[0]


def _valley(
    gradient: Gradient, first: LowRankGaussian, second: LowRankGaussian, lower: float
) -> bool:
    between = first.mean + np.linspace(0.2, 0.8, 4)[:, None] * (second.mean - first.mean)
    return bool(gradient(between)[0].min() < lower - 1)


def _ascend(
    gradient: Gradient, fitted: LowRankGaussian, normals: np.ndarray, iterations: int
) -> tuple[LowRankGaussian, float]:
    """Shift the mean to maximise the average log density at the draws that `normals` give."""
    points = fitted.transform(normals)

    def loss(shift: np.ndarray) -> tuple[float, np.ndarray]:
        density, slope = gradient(points + (fitted.transform(shift[None]) - fitted.mean))
        if not np.isfinite(density).all():
            return 1e30, np.zeros_like(shift)
        return -float(density.mean()), -fitted.pull_back(slope.mean(axis=0, keepdims=True))[0]

    def stop_when_flat(intermediate_result: object) -> None:
        heights.append(intermediate_result.fun)  # type: ignore[attr-defined]
        if len(heights) > 3 and heights[-4] - heights[-1] < 1e-3:
            raise StopIteration

    heights: list[float] = []
    options = {"maxiter": iterations, "ftol": 1e-15, "gtol": 1e-4}
    found = minimize(
        loss, np.zeros(fitted.dimension), jac=True, method="L-BFGS-B", options=options,
        callback=stop_when_flat,
    )  # fmt: skip
    height = -found.fun if found.fun < 1e30 else -np.inf
    return replace(fitted, mean=fitted.transform(found.x[None])[0]), height


def _with_curvature(
    rng: np.random.Generator, gradient: Gradient, fitted: LowRankGaussian, points: np.ndarray
) -> LowRankGaussian:
    """Find the leading eigenvectors of the mean curvature at `points`, less the identity."""
    dimension, scale, step = fitted.dimension, fitted.scale, 1e-4
    slopes = gradient(points)[1]

    def excess(vectors: np.ndarray) -> np.ndarray:
        change = sum(
            slope - gradient(point + step * scale * vectors)[1]
            for point, slope in zip(points, slopes, strict=True)
        )
        return change * scale / (step * len(points)) - vectors

    most, rank = min(dimension, _MAX_RANK, max(_MAX_NUMBERS // dimension, 16)), 4
    while True:
        rank = min(4 * rank, most)
        if rank == dimension:
            basis = np.eye(dimension)
        else:
            probes = rng.standard_normal((rank, dimension)) / np.sqrt(dimension)
            basis = np.linalg.qr(excess(probes).T)[0].T
        projected = excess(basis) @ basis.T
        values, vectors = np.linalg.eigh((projected + projected.T) / 2)
        if rank == most or np.abs(values).min() < _NEGLIGIBLE_CURVATURE:
            break
    kept = np.abs(values) > _NEGLIGIBLE_CURVATURE
    widths = np.maximum(1 + values[kept], 0.3) ** -0.5
    return replace(fitted, axes=vectors[:, kept].T @ basis, widths=widths)
