"""A Gaussian in many dimensions that differs from a diagonal one in few directions."""

from dataclasses import dataclass

import numpy as np

from pymc_mismc._smc.proposal import Latent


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
        if not len(factors):
            return vectors
        return vectors + (vectors @ self.axes.T * (factors - 1)) @ self.axes
