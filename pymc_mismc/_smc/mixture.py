"""A heavy-tailed mixture, fitted to weighted particles.

A component is ``mean + (sinh(t z) / t) @ factor`` for standard normal z. Its tails are
heavier than any exponential, which keeps importance weights bounded for most posteriors,
and as a smooth map of normals it suits Sobol points.
"""

from collections.abc import Sequence
from dataclasses import dataclass

import numpy as np

from pymc_mismc._smc.particles import effective_size, log_mean
from pymc_mismc._smc.proposal import Latent, choose_parts, parts_chosen

_LOG_2PI = np.log(2 * np.pi)
# More components follow a ridge more closely, and make each draw slower.
_MAX_COMPONENTS = 48
_FULL_COVARIANCE_UP_TO = 128
# A heavier tail would reach absurd arguments.
_HEAVIEST_TAIL = 0.5
# The tail in one dimension, which gets lighter with more.
_TAIL_AT_ONE = 0.65
# Below this eigenvalue of a correlation matrix, forming the matrix loses too many digits.
_WELL_CONDITIONED = 1e-8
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
    """The affine map from standard coordinates. A 1-D factor is a diagonal."""

    mean: np.ndarray
    factor: np.ndarray
    inverse: np.ndarray
    log_volume: float

    def stretch(self, standard: np.ndarray) -> np.ndarray:
        return standard @ self.factor if self.factor.ndim == 2 else standard * self.factor

    def pull_back(self, gradients: np.ndarray) -> np.ndarray:
        return gradients @ self.factor.T if self.factor.ndim == 2 else gradients * self.factor

    def standardise(self, points: np.ndarray) -> np.ndarray:
        centred = points - self.mean
        return centred @ self.inverse if self.inverse.ndim == 2 else centred * self.inverse


def fit_ellipsoid(points: np.ndarray, weights: np.ndarray) -> Ellipsoid:
    """Match the mean and covariance, at any scales and with any number of points."""
    weights = weights / weights.sum()
    mean = weights @ points
    centred = (points - mean) * np.sqrt(weights)[:, None]
    scale = np.maximum(np.sqrt((centred**2).sum(axis=0)), 1e-14 * np.abs(mean) + 1e-150)
    dimension, size = points.shape[1], effective_size(weights)
    if dimension > _FULL_COVARIANCE_UP_TO or size < 2 * dimension + 1:
        return Ellipsoid(mean, scale, 1 / scale, float(np.log(scale).sum()))
    centred /= scale
    variances, vectors = np.linalg.eigh(centred.T @ centred)
    if variances[0] > _WELL_CONDITIONED:
        lengths, axes = np.sqrt(variances), vectors.T
    else:
        _, lengths, axes = np.linalg.svd(centred, full_matrices=False)
    lengths = np.maximum(lengths, 1e-13)
    factor, inverse = lengths[:, None] * axes * scale, axes.T / lengths / scale[:, None]
    return Ellipsoid(mean, factor, inverse, float(np.log(lengths).sum() + np.log(scale).sum()))


@dataclass(frozen=True)
class Mixture:
    shares: np.ndarray
    components: tuple[Ellipsoid, ...]
    tail: float

    @property
    def dimension(self) -> int:
        return len(self.components[0].mean)

    def transform(self, normals: np.ndarray, uniforms: np.ndarray) -> np.ndarray:
        """Map standard normals to draws; the uniforms choose the components."""
        standard = np.sinh(self.tail * normals) / self.tail
        if len(self.components) == 1:
            return self.components[0].mean + self.components[0].stretch(standard)
        for number, rows, _ in parts_chosen(self.shares, uniforms):
            component = self.components[number]
            standard[rows] = component.mean + component.stretch(standard[rows])
        return standard

    def log_density(self, points: np.ndarray) -> np.ndarray:
        terms = self._log_terms(points)
        return terms[0] if len(terms) == 1 else log_mean(np.transpose(terms)) + np.log(len(terms))

    def invert(self, rng: np.random.Generator, points: np.ndarray) -> Latent:
        chosen, standard = np.zeros(len(points), int), np.empty_like(points)
        if len(self.components) > 1:
            chosen = choose_parts(rng, np.array(self._log_terms(points)))
        for number, component in enumerate(self.components):
            standard[chosen == number] = component.standardise(points[chosen == number])
        middles = np.cumsum(self.shares) - self.shares / 2
        return np.arcsinh(self.tail * standard) / self.tail, middles[chosen]

    def latent_gradient(
        self, normals: np.ndarray, uniforms: np.ndarray, gradients: np.ndarray
    ) -> np.ndarray:
        pulled, stretched = np.empty_like(normals), self.tail * normals
        for number, rows, _ in parts_chosen(self.shares, uniforms):
            pulled[rows] = self.components[number].pull_back(gradients[rows])
        return pulled * np.cosh(stretched) + self.tail * np.tanh(stretched)

    def _log_terms(self, points: np.ndarray) -> list[np.ndarray]:
        return [
            np.log(share) - c.log_volume + tail_log_density(c.standardise(points), self.tail)
            for share, c in zip(self.shares, self.components, strict=True)
        ]


def tail_log_density(standard: np.ndarray, tail: float) -> np.ndarray:
    """Of rows that are ``sinh(tail * z) / tail``."""
    stretched = np.minimum(np.abs(tail * standard), 1e150)
    # The logs of cosh and of cosh + sinh, which take a third of the time of log1p and arcsinh.
    cosh = np.sqrt(1 + stretched * stretched)
    squares = (np.log(cosh + stretched) / tail) ** 2 + 2 * np.log(cosh)
    return -0.5 * (np.einsum("ij->i", squares) + standard.shape[1] * _LOG_2PI)


def tail_for(dimension: int) -> float:
    """As heavy as costs a Gaussian target the same fifth or so of its draws in any dimension."""
    return min(_HEAVIEST_TAIL, _TAIL_AT_ONE * dimension**-0.25)


def single_component(ellipsoid: Ellipsoid) -> Mixture:
    return Mixture(np.ones(1), (ellipsoid,), tail_for(len(ellipsoid.mean)))


def widened(mixture: Mixture, factor: float) -> Mixture:
    gain = mixture.dimension * float(np.log(factor))
    components = tuple(
        Ellipsoid(c.mean, c.factor * factor, c.inverse / factor, c.log_volume + gain)
        for c in mixture.components
    )
    return Mixture(mixture.shares, components, mixture.tail)


def fit_mixture(
    points: np.ndarray, weights: np.ndarray, size: float = np.inf, earlier: Mixture | None = None
) -> Mixture:
    """Split components for as long as that clearly improves the fit, or an `earlier` fit's once.

    The points are worth at most `size` independent ones. A curved ridge ends as a chain of
    components, and separate modes get their own.
    """
    points, weights = merge_duplicates(points, weights)
    dimension, counts = points.shape[1], weights * min(size, effective_size(weights))
    fit = _refit(points, counts, np.ones((1, len(points))))
    if earlier is not None:
        members = _memberships(points, earlier.shares, earlier.components)[0]
        fit = _expectation_maximisation(points, counts, members, 1) or fit
    while dimension <= _FULL_COVARIANCE_UP_TO:
        members, owners = fit[1], fit[1].argmax(axis=0)
        splittable = np.argsort(-members @ counts)[: _MAX_COMPONENTS - len(members)]
        parts = [
            _split(points, counts, owners == n, member) if n in splittable else member[None]
            for n, member in enumerate(members)
        ]
        fit = _expectation_maximisation(points, counts, np.vstack(parts), _EM_STEPS) or fit
        if len(fit[0]) <= len(members) or earlier is not None:
            break
    shares = (fit[1] @ weights + 1e-300) ** SHARE_POWER
    return Mixture(shares / shares.sum(), tuple(fit[0]), tail_for(dimension))


def merge_duplicates(points: np.ndarray, weights: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    """Copies made by resampling are one point's worth of information."""
    points, weights = points[weights > 0], weights[weights > 0]
    _, first, group = np.unique(points.sum(axis=1), return_index=True, return_inverse=True)
    return points[first], np.bincount(group, weights) / weights.sum()


_Fit = tuple[list[Ellipsoid], np.ndarray, float]


def _memberships(
    points: np.ndarray, shares: np.ndarray, components: Sequence[Ellipsoid]
) -> tuple[np.ndarray, np.ndarray]:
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
    rows = [np.flatnonzero(member > _NEGLIGIBLE_MEMBER * member.max()) for member in members]
    components = [
        fit_ellipsoid(points[own], counts[own] * member[own])
        for own, member in zip(rows, members, strict=True)
    ]
    members, densities = _memberships(points, members @ counts / counts.sum(), components)
    return components, members, float(counts @ densities)


def _expectation_maximisation(
    points: np.ndarray, counts: np.ndarray, members: np.ndarray, steps: int
) -> _Fit | None:
    """Components with too few points for a covariance are left out. None if all are."""
    fit, fewest = None, _POINTS_PER_DIMENSION * (points.shape[1] + 1)
    for _ in range(steps):
        enough = (members @ counts) ** 2 >= fewest * (members**2 @ counts**2) + 1e-30
        if not enough.any():
            break
        fit = _refit(points, counts, members[enough])
        members = fit[1]
    return fit


def _split(
    points: np.ndarray, counts: np.ndarray, owned: np.ndarray, member: np.ndarray
) -> np.ndarray:
    """The rows that replace one component's `member`: two if halves fit its own points better."""
    own, worth, dimension = points[owned], counts[owned], points.shape[1]
    if effective_size(worth) < 2 * _POINTS_PER_DIMENSION * (dimension + 1):
        return member[None]
    (whole,), _, before = _refit(own, worth, np.ones((1, len(own))))
    side = _cut(whole.standardise(own), worth / worth.sum())
    fit = _expectation_maximisation(own, worth, np.array([side, ~side], float), _EM_STEPS)
    penalty = (dimension + 1) * (dimension + 2) / 2 * _PARAMETER_PENALTY + _LEAST_GAIN * worth.sum()
    if fit is None or len(fit[0]) < 2 or fit[2] - before < penalty:
        return member[None]
    halves = np.zeros((2, len(points)))
    halves[:, owned] = fit[1]
    return halves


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
        shares = [(rows, weights[rows].sum()) for rows in (side, ~side) if rows.sum() > 1]
        return sum(
            share * (fit_ellipsoid(standard[rows], weights[rows]).log_volume - np.log(share))
            for rows, share in shares
        )

    return min((standard @ axis > 0 for axis in axes), key=volume)
