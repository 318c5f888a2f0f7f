"""A Gaussian in many dimensions that differs from a diagonal one in few directions."""

from dataclasses import dataclass

import numpy as np

from pymc_mismc._smc.proposal import Latent

# Noise alone spreads the eigenvalues of a sample up to about six times their median.
_OUTSTANDING = 8.0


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

    def latent_gradient(
        self, normals: np.ndarray, uniforms: np.ndarray, gradients: np.ndarray
    ) -> np.ndarray:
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


def fit_to_particles(
    points: np.ndarray, gradients: np.ndarray | None, gaussian: np.ndarray
) -> LowRankGaussian:
    """A diagonal fit, corrected along the few directions that stand out as long or stiff.

    A coordinate marked `gaussian` stays standard unless the points clearly say otherwise: over
    thousands of coordinates, the noise of a plain fit would add up to a poor one.
    """
    count, dimension = points.shape
    mean, log_scale = points.mean(axis=0), np.log(points.std(axis=0) + 1e-150)
    noise = 4 / np.sqrt(count) * (dimension > 2 * count)
    changed = ~gaussian | (np.abs(mean) > noise) | (np.abs(log_scale) > noise)
    scale = np.exp(log_scale * changed)
    standard = (points - mean) / scale
    views = [standard] if gradients is None else [standard, gradients * scale]
    directions = np.vstack([_outstanding(view) for view in views])
    basis = np.linalg.qr(directions.T)[0].T
    variances, vectors = np.linalg.eigh(basis @ standard.T @ standard @ basis.T / count)
    widths = np.sqrt(np.maximum(variances, 1e-12))
    return LowRankGaussian(mean * changed, scale, vectors.T @ basis, widths)


def _outstanding(rows: np.ndarray) -> np.ndarray:
    """The few principal directions that noise alone would not give, in no particular scale."""
    count, dimension = rows.shape
    # Many rows give way to as few as there are columns, with the same principal directions.
    rows = np.linalg.qr(rows, "r") if count > dimension else rows
    values, vectors = np.linalg.eigh(rows @ rows.T)
    most = min(count // 16, int(np.sum(values > _OUTSTANDING * np.median(values))))
    return vectors[:, len(rows) - most :].T @ rows
