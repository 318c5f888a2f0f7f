"""The curvature of a log posterior, and Laplace's Gaussian from it.

`quadratics` measures all of it, at many points. `laplace` measures, at one point, only the
directions in which it differs from a first guess, which suits thousands of dimensions.
"""

from dataclasses import replace
from typing import Any

import numpy as np

from pymc_mismc._search.context import LOW_DIMENSION, SAMPLE_NUMBERS, Search
from pymc_mismc._smc.mixture import Ellipsoid
from pymc_mismc._smc.proposal import LowRankGaussian, Proposal

# A difference, in units that become sds as the curvature gets known.
STEP = 1e-2
# A flat direction is lengthened by at most this factor at a time.
_LARGEST_WIDENING = 30.0
# Along a direction with less curvature than this beyond the guess's, the guess stays as it is.
_NEGLIGIBLE_CURVATURE = 0.02
# At most so many directions are measured, as time grows with their cube.
_MAX_RANK = 1024
# A flat or upward direction gets this many of the prior's widths.
_WIDEST = 1.8
# Differences blur eigenvalues this far below the largest, so the result is measured again.
_SHARP_RATIO = 1e3


def quadratics(search: Search, points: np.ndarray, bases: np.ndarray) -> tuple[Any, Any]:
    """Slopes, and curvatures that are positive at a peak, along the rows of each point's basis.

    At the edge of the support there is no quadratic, and the slope is zero.
    """
    offsets = STEP * np.concatenate([0 * bases[:, :1], bases], axis=1)
    around = points[:, None] + offsets
    with np.errstate(invalid="ignore", over="ignore"):
        if search.has_gradient:
            along = search.gradients(around) @ bases.mT
        else:
            # One row of the table at a time, which bounds the memory.
            rows = [search.log_posteriors(own[:, None] + offsets) for own in around.swapaxes(0, 1)]
            heights = np.stack(rows, axis=1)
            along = (heights[..., 1:] - heights[..., :1]) / STEP
        bends = (along[:, :1] - along[:, 1:]) / STEP
        # A forward difference is the slope half a step ahead.
        slopes = along[:, 0] + STEP / 2 * np.einsum("nii->ni", bends) * (not search.has_gradient)
    unsound = ~(np.abs(bends) < 1e150).all(axis=(1, 2))
    slopes[unsound], bends[unsound] = 0.0, np.eye(slopes.shape[1])
    return slopes, (bends + bends.mT) / 2


def whitened(slopes: np.ndarray, bends: np.ndarray, bases: np.ndarray) -> tuple[Any, Any]:
    """The bases that whiten some quadratics, and the slopes there."""
    values, vectors = np.linalg.eigh(bends)
    turn = vectors.mT * _widths(values)[..., None]
    return turn @ bases, (turn @ slopes[..., None])[..., 0]


def laplace(search: Search, guess: LowRankGaussian) -> LowRankGaussian:
    """At the guess's mean."""
    for _ in range(4):
        values, axes = _excess_curvature(search, guess)
        guess = stretched(guess, axes, _widths(1 + values))
        if np.abs(values).max(initial=0) < _SHARP_RATIO:
            break
    return guess


def with_tails(mode: LowRankGaussian) -> Proposal:
    """A proposal from Laplace's Gaussian. Heavy tails guard it, in few dimensions."""
    if (size := mode.dimension) > LOW_DIMENSION:
        return mode
    inverse = replace(mode, mean=0 * mode.mean).standardise(np.eye(size))
    fit = Ellipsoid(mode.mean, mode.stretch(np.eye(size)), inverse, mode.log_volume)
    # Weights that fall towards the edges suit Sobol points, and few dimensions can afford them.
    return fit.widened(1 + 0.4 / max(size, 2) / max(size / 4, 1))


def stretched(gaussian: LowRankGaussian, axes: np.ndarray, widths: np.ndarray) -> LowRankGaussian:
    """With these sds along orthonormal axes of its standard coordinates."""
    basis = np.linalg.qr(np.vstack([gaussian.axes, axes]).T)[0].T
    factor = gaussian.stretch(basis + (basis @ axes.T * (widths - 1)) @ axes) / gaussian.scale
    _, lengths, directions = np.linalg.svd(factor @ basis.T)
    lengths = np.clip(lengths, np.finfo(float).eps, _WIDEST)
    return replace(gaussian, axes=directions @ basis, widths=lengths)


def _widths(curvatures: np.ndarray) -> np.ndarray:
    """An upward curvature is flipped, so that a step leads away from a saddle."""
    return np.maximum(np.abs(curvatures), _LARGEST_WIDENING**-2) ** -0.5


def _local_step(search: Search, guess: LowRankGaussian) -> float:
    """Short enough to stay on a peak that is far narrower than the guess."""
    direction, step = search.rng.standard_normal(guess.dimension), STEP / 3
    offsets = np.outer([0, 1, -1], direction / np.linalg.norm(direction))
    while step > 1e-7:
        here, *beside = search.log_posteriors(guess.transform(step * offsets))
        if not 2 * here - sum(beside) > 1 or not np.isfinite(beside).all():
            break
        step /= 10
    return step


def _excess_curvature(search: Search, guess: LowRankGaussian) -> tuple[np.ndarray, np.ndarray]:
    """The leading eigenvalues and eigenvectors of the curvature less the identity."""
    dimension, rng = guess.dimension, search.rng
    step = _local_step(search, guess)

    def excess(vectors: np.ndarray) -> np.ndarray:
        points = guess.transform(np.vstack([np.zeros(dimension), step * vectors]))
        slopes = search.slopes(points, [guess], step)
        return np.clip((slopes[0] - slopes[1:]) / step - vectors, -1e100, 1e100)

    most, rank = min(dimension, _MAX_RANK, max(4 * SAMPLE_NUMBERS // dimension, 16)), 16
    while True:
        # A partial basis takes two products for each vector, and the whole one takes one.
        if 3 * rank >= dimension and most == dimension:
            rank, basis = most, np.eye(dimension)
        else:
            probes = rng.standard_normal((rank, dimension)) / np.sqrt(dimension)
            basis = np.linalg.qr(excess(probes).T)[0].T
        projected = excess(basis) @ basis.T
        values, vectors = np.linalg.eigh((projected + projected.T) / 2)
        if rank == most or np.abs(values).min() < _NEGLIGIBLE_CURVATURE:
            break
        rank = min(4 * rank, most)
    kept = np.abs(values) > _NEGLIGIBLE_CURVATURE
    return values[kept], vectors[:, kept].T @ basis
