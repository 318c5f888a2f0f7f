"""The kernels of a path from the prior, which the user may also choose."""

import math
from dataclasses import dataclass, field, replace
from typing import Self

import numpy as np
from numpy.random import Generator

from pymc_mismc._smc.density import Moved, MoveInfo, TemperedDensity, coupling_of
from pymc_mismc._smc.mixture import Ellipsoid, fit_ellipsoid, fit_mixture, merge_duplicates
from pymc_mismc._smc.particles import Particles
from pymc_mismc._smc.proposal import Blend, LowRankGaussian, draw

# Steps are tuned to this acceptance. A higher one makes them shorter.
_ACCEPTANCE = 0.3
# A step that nothing survives is cut by this factor. A smaller one adapts faster, and oscillates.
_CUT = 0.3


def adapted_step(size: float, last: MoveInfo | None, wanted: float = _ACCEPTANCE) -> float:
    """Nudge a step size towards the wanted acceptance rate."""
    return size * (_CUT + (1 - _CUT) * last.acceptance / wanted) if last else size


@dataclass(frozen=True)
class RandomWalk:
    """Random-walk Metropolis with the covariance of the pilot's particles.

    Parameters
    ----------
    scale : float, default 1
        The first step size, relative to ``2.38 / sqrt(dimension)``. The pilot adapts it.
    skip_gaussian : bool, default False
        Leave the coordinates with a Gaussian prior to another kernel.
    """

    scale: float = 1.0
    skip_gaussian: bool = False
    _shape: Ellipsoid | None = field(default=None, repr=False)

    def tune(self, particles: Particles, density: TemperedDensity, last: MoveInfo | None) -> Self:
        """Take the particles' covariance, and a scale that about 3 in 10 steps survive."""
        points = particles.positions[:, self._columns(density)]
        shape = fit_ellipsoid(*merge_duplicates(points))
        return replace(self, scale=adapted_step(self.scale, last), _shape=shape)

    def step(self, rng: Generator, particles: Particles, density: TemperedDensity) -> Moved:
        """Move the particles once."""
        columns = self._columns(density)
        noise = rng.standard_normal((len(particles.positions), len(columns)))
        jump = noise if self._shape is None else self._shape.stretch(noise)
        proposed = particles.positions.copy()
        proposed[:, columns] += self.scale * 2.38 / math.sqrt(max(len(columns), 1)) * jump
        return density.metropolis(rng, particles, proposed)

    def _columns(self, density: TemperedDensity) -> np.ndarray:
        columns = density.common_columns
        return columns[~density.gaussian[columns]] if self.skip_gaussian else columns


@dataclass(frozen=True)
class Independence:
    """Proposes fresh points from a heavy-tailed mixture fitted to the pilot's particles.

    It jumps between modes, and is the best choice in a few dimensions.
    """

    _proposal: Blend | None = field(default=None, repr=False)

    def tune(self, particles: Particles, density: TemperedDensity, last: MoveInfo | None) -> Self:
        """Fit the mixture, once at each temperature."""
        points = particles.positions[:, density.common_columns]
        return self if last else replace(self, _proposal=fit_mixture(points))

    def step(self, rng: Generator, particles: Particles, density: TemperedDensity) -> Moved:
        """Move the particles once."""
        if self._proposal is None:
            raise RuntimeError("This kernel has no proposal yet. Use the one that `tune` returns.")
        current = particles.positions[:, density.common_columns]
        fresh = draw(rng, self._proposal, len(current))
        proposed = particles.positions.copy()
        proposed[:, density.common_columns] = fresh
        with np.errstate(invalid="ignore"):
            correction = self._proposal.log_density(current) - self._proposal.log_density(fresh)
        return density.metropolis(rng, particles, proposed, correction)


@dataclass(frozen=True)
class FineModeRefresh:
    """Proposes the coordinates that the anchor index lacks afresh from their prior."""

    def step(self, rng: Generator, particles: Particles, density: TemperedDensity) -> Moved:
        coupling = coupling_of(density)
        target, index = coupling.target, coupling.index
        if len(coupling.head) == particles.positions.shape[1]:
            return particles, MoveInfo(math.nan)
        head = particles.positions[:, coupling.head]
        proposed = target.draw_prior(rng, index, len(head), (coupling.reference.anchor, head))
        with np.errstate(invalid="ignore"):
            correction = particles.log_prior - target.log_prior(index, proposed)
        return density.metropolis(rng, particles, proposed, correction)


def energy(vectors: np.ndarray) -> np.ndarray:
    return 0.5 * np.einsum("ij,ij->i", vectors, vectors)


def rotate_columns(rng: Generator, points: np.ndarray, mask: np.ndarray, step: float) -> tuple:
    """By pCN, for standard normal coordinates. Returns the proposals and their log corrections."""
    proposed, old = points.copy(), points[:, mask]
    proposed[:, mask] = new = step * rng.standard_normal(old.shape) + math.sqrt(1 - step**2) * old
    return proposed, energy(new) - energy(old)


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

    def tune(self, particles: Particles, density: TemperedDensity, last: MoveInfo | None) -> Self:
        """Take a step size that about 3 in 10 steps survive."""
        return replace(self, step_size=float(np.clip(adapted_step(self.step_size, last), 1e-12, 1)))

    def step(self, rng: Generator, particles: Particles, density: TemperedDensity) -> Moved:
        """Move the particles once."""
        fitted, head = coupling_of(density).reference.fitted, density.common_columns
        standard, mask = particles.positions.copy(), density.gaussian.copy()
        if isinstance(fitted, LowRankGaussian):
            standard[:, head], mask[head] = fitted.standardise(standard[:, head]), True
        proposed, correction = rotate_columns(rng, standard, mask, self.step_size)
        if isinstance(fitted, LowRankGaussian):
            proposed[:, head] = fitted.transform(proposed[:, head])
        return density.metropolis(rng, particles, proposed, correction)
