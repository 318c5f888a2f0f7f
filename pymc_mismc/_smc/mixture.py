"""A heavy-tailed mixture, fitted to weighted particles.

A component is ``mean + (sinh(t z) / t) @ factor`` for standard normal z. Its tails are
heavier than any exponential, which keeps importance weights bounded for most posteriors,
and as a smooth map of normals it suits Sobol points.
"""

from collections.abc import Sequence
from dataclasses import dataclass
from typing import Any

import numpy as np

from pymc_mismc._smc.particles import effective_size
from pymc_mismc._smc.proposal import Blend, Latent

# More components follow a ridge more closely, and make each draw slower.
_MAX_COMPONENTS = 48
# In more dimensions a fit to particles is diagonal, since its covariance would be mostly noise.
FULL_COVARIANCE_UP_TO = 128
# The tail falls from this with the dimension.
_TAIL_AT_ONE = 0.65
# A further component must gain this many nats for each parameter. Noise alone gains half a nat.
_PARAMETER_PENALTY = 1.2
# And this many for each point, or it is not worth its time.
_LEAST_GAIN = 0.02
# A component needs this many points for each dimension, or its covariance is mostly noise.
_POINTS_PER_DIMENSION = 4
_NEGLIGIBLE_MEMBER = 1e-2
# A pilot's shares are noisy, and too few draws in a mode cost more than too many.
SHARE_POWER = 0.75
_EM_STEPS = 3


@dataclass(frozen=True)
class Ellipsoid:
    """An affine map, whose factor is a diagonal if it is 1-D. With a `tail`, it is a component."""

    mean: np.ndarray
    factor: np.ndarray
    inverse: np.ndarray
    log_volume: float
    tail: float = 0.0

    @property
    def dimension(self) -> int:
        return len(self.mean)

    def stretch(self, standard: np.ndarray) -> np.ndarray:
        return standard @ self.factor if self.factor.ndim == 2 else standard * self.factor

    def pull_back(self, gradients: np.ndarray) -> np.ndarray:
        return gradients @ self.factor.T if self.factor.ndim == 2 else gradients * self.factor

    def standardise(self, points: np.ndarray) -> np.ndarray:
        centred = points - self.mean
        return centred @ self.inverse if self.inverse.ndim == 2 else centred * self.inverse

    def widened(self, by: float) -> "Ellipsoid":
        """As a component, with the tail that suits its dimension."""
        tail, size = tail_for(self.dimension), self.log_volume + self.dimension * np.log(by)
        return Ellipsoid(self.mean, self.factor * by, self.inverse / by, size, tail)

    def transform(self, normals: np.ndarray, uniforms: np.ndarray) -> np.ndarray:
        return self.mean + self.stretch(np.sinh(self.tail * normals) / self.tail)

    def log_density(self, points: np.ndarray) -> np.ndarray:
        return tail_log_density(self.standardise(points), self.tail) - self.log_volume

    def invert(self, rng: np.random.Generator, points: np.ndarray) -> Latent:
        normals = np.arcsinh(self.tail * self.standardise(points)) / self.tail
        return normals, np.full(len(points), 0.5)

    def latent_gradient(self, latent: Latent, gradients: np.ndarray) -> np.ndarray:
        stretched = self.tail * latent[0]
        return self.pull_back(gradients) * np.cosh(stretched) + self.tail * np.tanh(stretched)


def fit_ellipsoid(points: np.ndarray, weights: Any = 1.0) -> Ellipsoid:
    """Match the mean and covariance, at any scales and with any number of points."""
    weights = np.broadcast_to(weights, len(points))
    mean = (weights := weights / weights.sum()) @ points
    centred = (points - mean) * np.sqrt(weights)[:, None]
    scale = np.maximum(np.sqrt((centred**2).sum(axis=0)), 1e-14 * np.abs(mean) + 1e-150)
    dimension, size = points.shape[1], effective_size(weights)
    if dimension > FULL_COVARIANCE_UP_TO or size < 2 * dimension + 1:
        return Ellipsoid(mean, scale, 1 / scale, float(np.log(scale).sum()))
    centred /= scale
    _, lengths, axes = np.linalg.svd(np.linalg.qr(centred, "r"))
    lengths = np.maximum(lengths, 1e-13)
    factor, inverse = lengths[:, None] * axes * scale, axes.T / lengths / scale[:, None]
    return Ellipsoid(mean, factor, inverse, float(np.log(lengths).sum() + np.log(scale).sum()))


def tail_log_density(standard: np.ndarray, tail: float) -> np.ndarray:
    """Of rows that are ``sinh(tail * z) / tail``."""
    stretched = np.minimum(np.abs(tail * standard), 1e150)
    # The logs of cosh and of cosh + sinh, which take a third of the time of log1p and arcsinh.
    cosh = np.sqrt(1 + stretched * stretched)
    squares = (np.log(cosh + stretched) / tail) ** 2 + 2 * np.log(cosh)
    return -0.5 * (np.einsum("ij->i", squares) + standard.shape[1] * np.log(2 * np.pi))


def tail_for(dimension: float, fewest: int = 3) -> float:
    """As heavy as costs a Gaussian target the same fifth or so of its draws in any dimension.

    A heavier one than in the `fewest` dimensions would reach absurd arguments.
    """
    return _TAIL_AT_ONE * max(dimension, fewest) ** -0.25


def mixture_of(parts: Sequence[Ellipsoid], shares: Any, widening: float = 1.0) -> Blend:
    return Blend(np.divide(shares, np.sum(shares)), tuple(own.widened(widening) for own in parts))


def fit_mixture(points: np.ndarray, weights: Any = 1.0, earlier: Blend | None = None) -> Blend:
    """Split components for as long as that clearly improves the fit, or an `earlier` fit's once.

    A curved ridge ends as a chain of components, and separate modes get their own.
    """
    points, weights = merge_duplicates(points, weights)
    counts = weights * effective_size(weights)
    fit = _refit(points, counts, np.ones((1, len(points))))
    if earlier is not None:
        members = _memberships(points, earlier.shares, earlier.parts)[0]
        fit = _em(points, counts, members, 1) or fit
    while points.shape[1] <= FULL_COVARIANCE_UP_TO:
        members, owners = fit[1], fit[1].argmax(axis=0)
        parts = list(members[:, None])
        for n in np.argsort(-members @ counts)[: _MAX_COMPONENTS - len(members)]:
            if (halves := _split(points[owners == n], counts[owners == n])) is not None:
                parts[n] = np.zeros((2, len(points)))
                parts[n][:, owners == n] = halves
        fit = _em(points, counts, np.vstack(parts), _EM_STEPS) or fit
        if len(fit[0]) <= len(members) or earlier is not None:
            break
    return mixture_of(fit[0], (fit[1] @ weights + 1e-300) ** SHARE_POWER)


def merge_duplicates(points: np.ndarray, weights: Any = 1.0) -> tuple[np.ndarray, np.ndarray]:
    """Copies made by resampling are one point's worth of information."""
    weights = np.broadcast_to(weights, len(points))
    points, weights = points[weights > 0], weights[weights > 0]
    _, first, group = np.unique(points.sum(axis=1), return_index=True, return_inverse=True)
    return points[first], np.bincount(group, weights) / weights.sum()


_Fit = tuple[list[Ellipsoid], np.ndarray, float]


def _memberships(points: np.ndarray, shares: np.ndarray, components: Sequence[Ellipsoid]) -> tuple:
    """Each point's share in each Gaussian component, and its log density but for a constant."""
    terms = np.empty((len(components), len(points)))
    for term, share, part in zip(terms, shares, components, strict=True):
        standard = part.standardise(points)
        term[:] = np.log(share) - part.log_volume - np.einsum("ij,ij->i", standard, standard) / 2
    peak = terms.max(axis=0)
    members = np.exp(np.maximum(terms - peak, -50.0))
    total = members.sum(axis=0)
    return members / total, peak + np.log(total)


def _refit(points: np.ndarray, counts: np.ndarray, members: np.ndarray) -> _Fit:
    """One step of EM: the components, each point's share in them, and the log-likelihood."""
    components = []
    for member in members:
        rows = np.flatnonzero(member > _NEGLIGIBLE_MEMBER * member.max())
        components.append(fit_ellipsoid(points[rows], counts[rows] * member[rows]))
    members, densities = _memberships(points, members @ counts / counts.sum(), components)
    return components, members, float(counts @ densities)


def _em(points: np.ndarray, counts: np.ndarray, members: np.ndarray, steps: int) -> _Fit | None:
    """Expectation–maximisation. Components with too few points are left out. None if all are."""
    fit, fewest = None, _POINTS_PER_DIMENSION * (points.shape[1] + 1)
    for _ in range(steps):
        enough = (members @ counts) ** 2 >= fewest * (members**2 @ counts**2) + 1e-30
        if not enough.any():
            break
        fit = _refit(points, counts, members[enough])
        members = fit[1]
    return fit


def _split(points: np.ndarray, counts: np.ndarray) -> np.ndarray | None:
    """Each point's share in two halves, if those fit a component's points better than it does."""
    if effective_size(counts) < 2 * _POINTS_PER_DIMENSION * ((size := points.shape[1]) + 1):
        return None
    (whole,), _, before = _refit(points, counts, np.ones((1, len(points))))
    side = _cut(whole.standardise(points), counts / counts.sum())
    fit = _em(points, counts, np.array([side, ~side], float), _EM_STEPS)
    penalty = (size + 1) * (size + 2) / 2 * _PARAMETER_PENALTY + _LEAST_GAIN * counts.sum()
    return fit[1] if fit and len(fit[0]) == 2 and fit[2] - before > penalty else None


def _cut(standard: np.ndarray, weights: np.ndarray) -> np.ndarray:
    """One side of the plane across which a cloud bends, widens or parts most.

    For a Gaussian, no direction's sign says anything about the second moments.
    """
    bounded = np.clip(standard, -3, 3)
    rooted = bounded * np.sqrt(weights)[:, None]
    skews = np.array([(rooted * column[:, None]).T @ rooted for column in bounded.T])
    skews = skews.reshape(len(skews), -1)
    fourth = (rooted * np.einsum("ij,ij->i", bounded, bounded)[:, None]).T @ rooted
    axes = np.vstack([np.linalg.eigh(skews @ skews.T)[1].T[-2:], np.linalg.eigh(fourth)[1].T[:1]])
    axes = np.vstack([axes, np.eye(len(fourth))[np.argmin(weights @ (standard**2) ** 2)]])

    def volume(side: np.ndarray) -> float:
        halves = [(standard[rows], weights[rows]) for rows in (side, ~side) if rows.sum() > 1]
        return sum(w.sum() * (fit_ellipsoid(x, w).log_volume - np.log(w.sum())) for x, w in halves)

    return min((standard @ axis > 0 for axis in axes), key=volume)
