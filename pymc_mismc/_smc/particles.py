"""The state of the sampler, and resampling."""

from dataclasses import dataclass

import numpy as np


@dataclass(frozen=True)
class Particles:
    """Positions, with everything computed at them, so that nothing is solved twice.

    Attributes
    ----------
    positions : ndarray of shape (particles, dimension)
        Unconstrained continuous coordinates. A kernel needs no other attribute.
    log_prior, log_reference : ndarray of shape (particles,)
        The log prior, and the log ratio to it of the density that the path starts from.
    log_likelihoods : ndarray of shape (corners, particles)
    carried : ndarray of shape (corners, particles, quantities)
        The quantities that share a solve with the likelihood.
    """

    positions: np.ndarray
    log_prior: np.ndarray
    log_reference: np.ndarray
    log_likelihoods: np.ndarray
    carried: np.ndarray


# The axis of the particles, in each field.
_AXES = (0, 0, 0, 1, 1)


def take(particles: Particles, rows: np.ndarray) -> Particles:
    fields = zip(vars(particles).values(), _AXES, strict=True)
    return Particles(*(np.take(field, rows, axis) for field, axis in fields))


def join(*parts: Particles) -> Particles:
    fields = zip(*(vars(part).values() for part in parts), strict=True)
    return Particles(*map(np.concatenate, fields, _AXES))


def choose(mask: np.ndarray, first: Particles, second: Particles) -> Particles:
    return take(join(second, first), np.arange(len(mask)) + len(mask) * mask)


def potential(particles: Particles) -> np.ndarray:
    """The log ratio of the coupled target to the start of the path."""
    return particles.log_likelihoods.max(axis=0) - particles.log_reference


def scaled(log_weights: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    """Weights whose largest along the last axis is 1, and the log of the factor taken out."""
    peak = log_weights.max(axis=-1, keepdims=True)
    return np.exp(log_weights - np.where(np.isfinite(peak), peak, 0.0)), peak[..., 0]


def log_mean(log_weights: np.ndarray) -> np.ndarray:
    weights, peak = scaled(log_weights)
    with np.errstate(divide="ignore"):
        return peak + np.log(weights.mean(axis=-1))


def effective_size(weights: np.ndarray) -> float:
    squares = np.sum(weights**2)
    return float(np.sum(weights) ** 2 / squares) if squares > 0 else 0.0


def resample(rng: np.random.Generator, weights: np.ndarray, count: int) -> np.ndarray:
    """Draw `count` parents in each row of `weights`, systematically, as flat indices.

    A particle's expected number of children is `count` times its share of its row.
    """
    cumulative = np.cumsum(np.where(weights.any(axis=1, keepdims=True), weights, 1.0), axis=1)
    cumulative /= cumulative[:, -1:]
    offsets = rng.random((len(weights), 1))
    born = np.minimum(np.floor(cumulative * count + offsets), count).astype(int)
    return np.repeat(np.arange(weights.size), np.diff(born, axis=1, prepend=0).ravel())


@dataclass(frozen=True)
class Population:
    """Weighted particles; `log_weights` has a row for each batch."""

    particles: Particles
    log_weights: np.ndarray

    def reweighted(self, increase: float) -> "Population":
        """To a temperature that is higher by so much."""
        gain = increase * potential(self.particles).reshape(self.log_weights.shape)
        return Population(self.particles, self.log_weights + gain)

    def resampled(self, rng: np.random.Generator, size: int) -> "Population":
        """Each batch keeps its mean weight, which is its estimate of the evidence so far."""
        parents = resample(rng, scaled(self.log_weights)[0], size)
        level = log_mean(self.log_weights)[:, None].repeat(size, axis=1)
        return Population(take(self.particles, parents), level)

    @property
    def weights(self) -> np.ndarray:
        """Of all batches together, the largest being 1."""
        return scaled(self.log_weights.ravel())[0]

    @property
    def efficiency(self) -> float:
        return effective_size(self.weights) / self.log_weights.size
