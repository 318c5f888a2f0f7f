"""Laplace's Gaussian, from the directions in which the curvature differs from a first guess."""

from dataclasses import dataclass, replace
from typing import Any

import numpy as np

from pymc_mismc._search.ascent import ascend
from pymc_mismc._search.secant import Secant
from pymc_mismc._search.surface import Surface
from pymc_mismc._smc.gaussian import LowRankGaussian

# In the guess's sds: short enough to be local, and long enough for a solver's rounding.
_STEP = 3e-3
# The step is shortened by this factor while the surface drops too far over it.
_SHORTENING = 10.0
# But not below this.
_SHORTEST_STEP = 1e-7
# In nats: too far.
_LARGEST_DROP = 1.0
_NEGLIGIBLE_CURVATURE = 0.02
# The directions that are measured at first.
_FIRST_RANK = 16
# Their number grows by this factor while all of them matter.
_RANK_GROWTH = 4
# Up to this, as time grows with its cube.
_MAX_RANK = 1024
# And up to this many numbers, for memory.
_MAX_NUMBERS = 2**23
# A flat or upward direction gets this many of the prior's widths.
_WIDEST = 1.8
# One pass widens a direction by at most this factor.
_LARGEST_WIDENING = 30.0
# Differences blur eigenvalues this far below the largest, so the result is measured again.
_SHARP_RATIO = 1e3
# Up to this many times in all.
_PASSES = 4
# More offsets smooth the surface better, and each takes an evaluation.
_MEAN_PAIRS = 16
# The steps of a climb on that surface.
_MEAN_STEPS = 20


def laplace(surface: Surface, guess: LowRankGaussian) -> LowRankGaussian:
    """At the guess's mean."""
    for _ in range(_PASSES):
        values, axes = _excess_curvature(surface, guess)
        widths = np.maximum(np.abs(1 + values), _LARGEST_WIDENING**-2) ** -0.5
        guess = stretched(guess, axes, widths)
        if np.abs(values).max(initial=0) < _SHARP_RATIO:
            break
    return guess


def stretched(gaussian: LowRankGaussian, axes: np.ndarray, widths: np.ndarray) -> LowRankGaussian:
    """With these sds along orthonormal axes of its standard coordinates."""
    if not len(widths) or not len(gaussian.widths):
        changes = {"axes": axes, "widths": np.minimum(widths, _WIDEST)} if len(widths) else {}
        return replace(gaussian, **changes)
    basis = np.linalg.qr(np.vstack([gaussian.axes, axes]).T)[0].T
    factor = gaussian.stretch(basis + (basis @ axes.T * (widths - 1)) @ axes) / gaussian.scale
    _, lengths, directions = np.linalg.svd(factor @ basis.T)
    lengths = np.clip(lengths, np.finfo(float).eps, _WIDEST)
    return replace(gaussian, axes=directions @ basis, widths=lengths)


def _local_step(surface: Surface, guess: LowRankGaussian) -> float:
    """Short enough to stay on a peak that is far narrower than the guess."""
    direction, step = surface.search.rng.standard_normal(guess.dimension), _STEP
    offsets = np.outer([0, 1, -1], direction / np.linalg.norm(direction))
    while step > _SHORTEST_STEP:
        here, *beside = surface.log_posteriors(guess.transform(step * offsets))
        if not 2 * here - sum(beside) > _LARGEST_DROP or not np.isfinite(beside).all():
            break
        step /= _SHORTENING
    return step


def _excess_curvature(surface: Surface, guess: LowRankGaussian) -> tuple[np.ndarray, np.ndarray]:
    """The leading eigenvalues and eigenvectors of the curvature less the identity."""
    dimension, rng = guess.dimension, surface.search.rng
    step = _local_step(surface, guess)

    def excess(vectors: np.ndarray) -> np.ndarray:
        points = guess.transform(np.vstack([np.zeros(dimension), step * vectors]))
        slopes = surface.slopes(points, [guess], step)
        return np.clip((slopes[0] - slopes[1:]) / step - vectors, -1e100, 1e100)

    most, rank = min(dimension, _MAX_RANK, max(_MAX_NUMBERS // dimension, _FIRST_RANK)), _FIRST_RANK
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
        rank = min(_RANK_GROWTH * rank, most)
    kept = np.abs(values) > _NEGLIGIBLE_CURVATURE
    return values[kept], vectors[:, kept].T @ basis


@dataclass(frozen=True)
class _Smoothed:
    """A surface's mean over fixed offsets from each point."""

    surface: Surface
    offsets: np.ndarray

    def __getattr__(self, name: str) -> Any:
        return getattr(self.surface, name)

    def log_posteriors(self, points: np.ndarray) -> np.ndarray:
        return np.array(
            [self.surface.log_posteriors(point + self.offsets).mean() for point in points]
        )

    def slopes(self, points: np.ndarray, metrics: list[LowRankGaussian], *_: Any) -> np.ndarray:
        return np.array(
            [self.surface.slopes(p + self.offsets, metrics, _STEP).mean(axis=0) for p in points]
        )


def centred_on_mass(surface: Surface, gaussian: LowRankGaussian) -> LowRankGaussian:
    """Shift the mean to raise the mean log density of the draws.

    In many dimensions, the mode of a skewed posterior lies far from its mass.
    """
    offsets = gaussian.stretch(
        surface.search.rng.standard_normal((_MEAN_PAIRS, gaussian.dimension))
    )
    smoothed: Any = _Smoothed(surface, np.vstack([offsets, -offsets]))
    (mean,), _ = ascend(Secant(smoothed, [gaussian], 1), gaussian.mean[None], _MEAN_STEPS, 1.0)
    return replace(gaussian, mean=mean)


def fit_by_curvature(surface: Surface, draws: np.ndarray) -> LowRankGaussian:
    """From posterior draws that are far too few for a covariance.

    The precision is their mean curvature. Their mean gradient should vanish, and Newton's step for
    it takes most of the noise out of their mean.
    """
    mean, few = draws.mean(axis=0), draws[:: max(len(draws) // _MEAN_PAIRS, 1)]
    smoothed: Any = _Smoothed(surface, few - mean)
    fit = laplace(smoothed, replace(surface.prior, mean=mean))
    slopes = np.nan_to_num(surface.slopes(draws, [fit], _STEP))
    return replace(fit, mean=mean + fit.stretch(slopes.mean(axis=0)))
