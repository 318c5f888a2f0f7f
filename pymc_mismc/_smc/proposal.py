"""What a fitted distribution has to offer, and a blend of several.

Each one is a map from standard normals, with a uniform to choose among its parts. The map
takes Sobol points, and a kernel that works on the normals inherits the distribution's shape.
"""

from collections.abc import Iterator
from dataclasses import dataclass
from typing import Protocol

import numpy as np

Latent = tuple[np.ndarray, np.ndarray]


class Proposal(Protocol):
    @property
    def dimension(self) -> int: ...

    def transform(self, normals: np.ndarray, uniforms: np.ndarray) -> np.ndarray: ...

    def log_density(self, points: np.ndarray) -> np.ndarray: ...

    def invert(self, rng: np.random.Generator, points: np.ndarray) -> Latent:
        """Normals and uniforms from their law, given that they map to these points."""

    def latent_gradient(
        self, normals: np.ndarray, uniforms: np.ndarray, gradients: np.ndarray
    ) -> np.ndarray:
        """Carry a log density's gradient over to the normals, the Jacobian's term included."""


def draw(rng: np.random.Generator, proposal: Proposal, count: int) -> np.ndarray:
    return proposal.transform(rng.standard_normal((count, proposal.dimension)), rng.random(count))


def parts_chosen(
    shares: np.ndarray, uniforms: np.ndarray
) -> Iterator[tuple[int, np.ndarray, np.ndarray]]:
    """Each part that some uniforms choose, their rows, and what is left of their randomness."""
    ends = np.cumsum(shares)
    chosen = np.searchsorted(ends[:-1], uniforms)
    for number in np.unique(chosen):
        rows = np.flatnonzero(chosen == number)
        yield number, rows, 1 - (ends[number] - uniforms[rows]) / shares[number]


def choose_parts(rng: np.random.Generator, log_terms: np.ndarray) -> np.ndarray:
    """For each column, a row in proportion to the exponentials."""
    return (np.nan_to_num(log_terms, nan=-np.inf) + rng.gumbel(size=log_terms.shape)).argmax(axis=0)


@dataclass(frozen=True)
class Blend:
    """A mixture of proposals of any kinds."""

    shares: np.ndarray
    parts: tuple[Proposal, ...]

    @property
    def dimension(self) -> int:
        return self.parts[0].dimension

    def transform(self, normals: np.ndarray, uniforms: np.ndarray) -> np.ndarray:
        points = np.empty_like(normals)
        for number, rows, rest in parts_chosen(self.shares, uniforms):
            points[rows] = self.parts[number].transform(normals[rows], rest)
        return points

    def log_density(self, points: np.ndarray) -> np.ndarray:
        return np.logaddexp.reduce(self._log_terms(points))

    def invert(self, rng: np.random.Generator, points: np.ndarray) -> Latent:
        chosen = choose_parts(rng, self._log_terms(points))
        normals, uniforms = np.empty_like(points), np.empty(len(points))
        for number in np.unique(chosen):
            rows = chosen == number
            normals[rows], rest = self.parts[number].invert(rng, points[rows])
            uniforms[rows] = self.shares[:number].sum() + rest * self.shares[number]
        return normals, uniforms

    def latent_gradient(
        self, normals: np.ndarray, uniforms: np.ndarray, gradients: np.ndarray
    ) -> np.ndarray:
        pulled = np.empty_like(normals)
        for number, rows, rest in parts_chosen(self.shares, uniforms):
            pulled[rows] = self.parts[number].latent_gradient(normals[rows], rest, gradients[rows])
        return pulled

    def _log_terms(self, points: np.ndarray) -> np.ndarray:
        return np.log(self.shares)[:, None] + [part.log_density(points) for part in self.parts]


def blend(shares: np.ndarray | list[float], parts: list[Proposal]) -> Proposal:
    return parts[0] if len(parts) == 1 else Blend(np.divide(shares, np.sum(shares)), tuple(parts))
