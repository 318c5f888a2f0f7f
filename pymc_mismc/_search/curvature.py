"""Laplace's Gaussian, from the directions in which the curvature differs from a first guess."""

from dataclasses import dataclass, replace
from typing import Any

import numpy as np

from pymc_mismc._search.ascent import ascend
from pymc_mismc._search.context import SAMPLE_NUMBERS
from pymc_mismc._search.newton import LARGEST_WIDENING, STEP
from pymc_mismc._search.secant import Secant
from pymc_mismc._search.surface import Surface
from pymc_mismc._smc.gaussian import LowRankGaussian
from pymc_mismc._smc.mixture import Ellipsoid, single_component, widened
from pymc_mismc._smc.proposal import Proposal

# Along a direction with less curvature than this beyond the guess's, the guess stays as it is.
_NEGLIGIBLE_CURVATURE = 0.02
# At most so many directions are measured, as time grows with their cube.
_MAX_RANK = 1024
# A flat or upward direction gets this many of the prior's widths.
_WIDEST = 1.8
# Differences blur eigenvalues this far below the largest, so the result is measured again.
_SHARP_RATIO = 1e3
# Heavy tails guard a fit up to so many dimensions. In more, a plain Gaussian stays low-rank.
_HEAVY_TAILS_UP_TO = 48


def laplace(surface: Surface, guess: LowRankGaussian) -> LowRankGaussian:
    """At the guess's mean."""
    for _ in range(4):
        values, axes = _excess_curvature(surface, guess)
        guess = stretched(guess, axes, np.maximum(np.abs(1 + values), LARGEST_WIDENING**-2) ** -0.5)
        if np.abs(values).max(initial=0) < _SHARP_RATIO:
            break
    return guess


def with_tails(surface: Surface | None, mode: LowRankGaussian) -> Proposal:
    """A proposal from Laplace's Gaussian. In many dimensions it is moved to the surface's mass."""
    size = mode.dimension
    if size > _HEAVY_TAILS_UP_TO:
        return _centred_on_mass(surface, mode) if surface and surface.has_gradient else mode
    inverse = replace(mode, mean=0 * mode.mean).standardise(np.eye(size))
    fit = Ellipsoid(mode.mean, mode.stretch(np.eye(size)), inverse, mode.log_volume)
    # Weights that fall towards the edges suit Sobol points, and few dimensions can afford them.
    return widened(single_component(fit), 1 + 0.4 / max(size, 2) / max(size / 4, 1))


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
    direction, step = surface.search.rng.standard_normal(guess.dimension), STEP / 3
    offsets = np.outer([0, 1, -1], direction / np.linalg.norm(direction))
    while step > 1e-7:
        here, *beside = surface.log_posteriors(guess.transform(step * offsets))
        if not 2 * here - sum(beside) > 1 or not np.isfinite(beside).all():
            break
        step /= 10
    return step


def _excess_curvature(surface: Surface, guess: LowRankGaussian) -> tuple[np.ndarray, np.ndarray]:
    """The leading eigenvalues and eigenvectors of the curvature less the identity."""
    dimension, rng = guess.dimension, surface.search.rng
    step = _local_step(surface, guess)

    def excess(vectors: np.ndarray) -> np.ndarray:
        points = guess.transform(np.vstack([np.zeros(dimension), step * vectors]))
        slopes = surface.slopes(points, [guess], step)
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
            [self.surface.slopes(p + self.offsets, metrics, STEP / 3).mean(axis=0) for p in points]
        )


def _centred_on_mass(surface: Surface, gaussian: LowRankGaussian) -> LowRankGaussian:
    """In many dimensions, the mode of a skewed posterior lies far from its mass.

    So the mean is shifted to raise the mean log density of some draws.
    """
    offsets = gaussian.stretch(surface.search.rng.standard_normal((16, gaussian.dimension)))
    smoothed: Any = _Smoothed(surface, np.vstack([offsets, -offsets]))
    (mean,), _ = ascend(Secant(smoothed, [gaussian], 1), gaussian.mean[None], 20)
    return replace(gaussian, mean=mean)
