"""What a fitted distribution has to offer, a blend of several, and a low-rank Gaussian.

Each one is a map from standard normals, with a uniform to choose among its parts. The map
takes Sobol points, and a kernel that works on the normals inherits the distribution's shape.
"""

from collections.abc import Iterator, Sequence
from dataclasses import dataclass
from typing import Any, Protocol

import numpy as np

from pymc_mismc._smc.particles import log_mean

# Normals, and the uniforms that choose among parts.
Latent = tuple[np.ndarray, np.ndarray]


class Proposal(Protocol):
    @property
    def dimension(self) -> int: ...

    def transform(self, normals: np.ndarray, uniforms: np.ndarray) -> np.ndarray: ...

    def log_density(self, points: np.ndarray) -> np.ndarray: ...

    def invert(self, rng: np.random.Generator, points: np.ndarray) -> Latent:
        """Normals and uniforms from their law, given that they map to these points."""

    def latent_gradient(self, latent: Latent, gradients: np.ndarray) -> np.ndarray:
        """Carry a log density's gradient over to the normals, the Jacobian's term included."""


def draw(rng: np.random.Generator, proposal: Proposal, count: int) -> np.ndarray:
    return proposal.transform(rng.standard_normal((count, proposal.dimension)), rng.random(count))


@dataclass(frozen=True)
class Blend:
    """A proposal whose draws come from some `parts`, by their `shares`."""

    shares: np.ndarray
    parts: tuple[Any, ...]

    @property
    def dimension(self) -> int:
        return self.parts[0].dimension

    def transform(self, normals: np.ndarray, uniforms: np.ndarray) -> np.ndarray:
        points = np.empty_like(normals)
        for part, rows, rest in self._chosen(uniforms):
            points[rows] = part.transform(normals[rows], rest)
        return points

    def log_density(self, points: np.ndarray) -> np.ndarray:
        return log_mean(self.log_terms(points).T) + np.log(len(self.parts))

    def invert(self, rng: np.random.Generator, points: np.ndarray) -> Latent:
        terms = np.nan_to_num(self.log_terms(points), nan=-np.inf)
        chosen = (terms + rng.gumbel(size=terms.shape)).argmax(axis=0)
        normals, uniforms = np.empty_like(points), np.empty(len(points))
        for number in np.unique(chosen):
            rows = chosen == number
            normals[rows], rest = self.parts[number].invert(rng, points[rows])
            uniforms[rows] = self.shares[:number].sum() + rest * self.shares[number]
        return normals, uniforms

    def latent_gradient(self, latent: Latent, gradients: np.ndarray) -> np.ndarray:
        pulled = np.empty_like(gradients)
        for part, rows, rest in self._chosen(latent[1]):
            pulled[rows] = part.latent_gradient((latent[0][rows], rest), gradients[rows])
        return pulled

    def _chosen(self, uniforms: np.ndarray) -> Iterator[tuple[Proposal, np.ndarray, np.ndarray]]:
        """Each part that some uniforms choose, their rows, and the randomness that is left."""
        ends = np.cumsum(self.shares)
        chosen = np.searchsorted(ends[:-1], uniforms)
        for n in np.unique(chosen):
            rows = np.flatnonzero(chosen == n)
            yield self.parts[n], rows, 1 - (ends[n] - uniforms[rows]) / self.shares[n]

    def log_terms(self, points: np.ndarray) -> np.ndarray:
        return np.log(self.shares)[:, None] + [part.log_density(points) for part in self.parts]


def blend(parts: Sequence[Proposal], shares: Any = None) -> Proposal:
    """By default the parts have equal shares. Nested blends would repeat their densities."""
    shares = np.ones(len(parts)) if shares is None else np.asarray(shares)
    inner = [part if isinstance(part, Blend) else Blend(np.ones(1), (part,)) for part in parts]
    flat = np.hstack([share * own.shares for share, own in zip(shares, inner, strict=True)])
    parts = [part for own in inner for part in own.parts]
    return parts[0] if len(parts) == 1 else Blend(flat / flat.sum(), tuple(parts))


@dataclass(frozen=True)
class LowRankGaussian:
    """Has the sd `widths` along the orthonormal rows of `axes`, and 1 elsewhere, times `scale`."""

    mean: np.ndarray
    scale: np.ndarray
    axes: np.ndarray
    widths: np.ndarray

    @property
    def dimension(self) -> int:
        return len(self.mean)

    @property
    def log_volume(self) -> float:
        return float(np.log(self.widths).sum() + np.log(self.scale).sum())

    def transform(self, normals: np.ndarray, uniforms: np.ndarray | None = None) -> np.ndarray:
        return self.mean + self.stretch(normals)

    def standardise(self, points: np.ndarray) -> np.ndarray:
        return self._along_axes((points - self.mean) / self.scale, 1 / self.widths)

    def pull_back(self, gradients: np.ndarray) -> np.ndarray:
        """Gradients with respect to the standard coordinates."""
        return self._along_axes(gradients * self.scale, self.widths)

    def invert(self, rng: np.random.Generator, points: np.ndarray) -> Latent:
        return self.standardise(points), np.full(len(points), 0.5)

    def latent_gradient(self, latent: Latent, gradients: np.ndarray) -> np.ndarray:
        return self.pull_back(gradients)

    def stretch(self, normals: np.ndarray) -> np.ndarray:
        return self.scale * self._along_axes(normals, self.widths)

    def log_density(self, points: np.ndarray) -> np.ndarray:
        centred = (points - self.mean) / self.scale
        squares = np.einsum("ij,ij->i", centred, centred)
        squares += (centred @ self.axes.T) ** 2 @ (self.widths**-2.0 - 1)
        return -0.5 * (squares + self.dimension * np.log(2 * np.pi)) - self.log_volume

    def _along_axes(self, vectors: np.ndarray, factors: np.ndarray) -> np.ndarray:
        return vectors + (vectors @ self.axes.T * (factors - 1)) @ self.axes
