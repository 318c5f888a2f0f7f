"""The pCN kernel, which preserves a Gaussian and so does not slow down as the dimension grows."""

import math
from dataclasses import dataclass

import numpy as np

from pymc_mismc._smc.density import MoveInfo, TemperedDensity, coupling_of
from pymc_mismc._smc.gaussian import LowRankGaussian
from pymc_mismc._smc.kernels import adapted_step
from pymc_mismc._smc.particles import Particles

_WANTED_ACCEPTANCE = 0.3


def energy(vectors: np.ndarray) -> np.ndarray:
    return 0.5 * np.einsum("ij,ij->i", vectors, vectors)


def _rotate(
    rng: np.random.Generator, standard: np.ndarray, step_size: float
) -> tuple[np.ndarray, np.ndarray]:
    """A pCN proposal for standard normal coordinates, and its log correction."""
    moved = rng.standard_normal(standard.shape)
    moved *= step_size
    moved += math.sqrt(1 - step_size**2) * standard
    return moved, energy(moved) - energy(standard)


def rotate_prior_columns(
    rng: np.random.Generator, positions: np.ndarray, mask: np.ndarray, step_size: float
) -> tuple[np.ndarray, np.ndarray]:
    if mask.all():
        return _rotate(rng, positions, step_size)
    proposed = positions.copy()
    proposed[:, mask], correction = _rotate(rng, positions[:, mask], step_size)
    return proposed, correction


def fine_modes(density: TemperedDensity) -> np.ndarray:
    mask = density.gaussian.copy()
    mask[density.common_columns] = False
    return mask


@dataclass(frozen=True)
class CrankNicolson:
    """The preconditioned Crank–Nicolson (pCN) kernel, for large Gaussian blocks.

    It proposes ``sqrt(1 - step_size**2) * x + step_size * noise`` for the coordinates with a
    Gaussian prior, and leaves the others to another kernel. On a path that starts from a
    fitted Gaussian, it moves all coordinates around that Gaussian instead.

    Parameters
    ----------
    step_size : float, default 0.7
        The first step size, above 0 and at most 1. The pilot adapts it.
    """

    step_size: float = 0.7

    def __post_init__(self) -> None:
        if not 0 < self.step_size <= 1:
            raise ValueError(f"`step_size` must be above 0 and at most 1, not {self.step_size}.")

    def tune(
        self, particles: Particles, density: TemperedDensity, last: MoveInfo | None
    ) -> "CrankNicolson":
        """Take a step size that about 3 in 10 steps survive."""
        return CrankNicolson(
            float(np.clip(adapted_step(self.step_size, last, _WANTED_ACCEPTANCE), 1e-12, 1))
        )

    def step(
        self, rng: np.random.Generator, particles: Particles, density: TemperedDensity
    ) -> tuple[Particles, MoveInfo]:
        """Move the particles once."""
        fitted, positions = coupling_of(density).reference.fitted, particles.positions
        mask = fine_modes(density) if isinstance(fitted, LowRankGaussian) else density.gaussian
        proposed, correction = rotate_prior_columns(rng, positions, mask, self.step_size)
        if isinstance(fitted, LowRankGaussian):
            head = density.common_columns
            moved, gain = _rotate(rng, fitted.standardise(positions[:, head]), self.step_size)
            proposed[:, head], correction = fitted.transform(moved), correction + gain
        return density.metropolis(rng, particles, proposed, correction)
