"""Kernels that preserve a Gaussian exactly, and so do not slow down as the dimension grows."""

import math
from dataclasses import dataclass

import numpy as np

from pymc_mismc._smc.density import MoveInfo, TemperedDensity, coupling_of
from pymc_mismc._smc.gaussian import LowRankGaussian, fit_to_particles
from pymc_mismc._smc.kernels import adapted_step
from pymc_mismc._smc.particles import Particles

_MAX_LEAPS = 12


def _energy(vectors: np.ndarray) -> np.ndarray:
    return 0.5 * np.einsum("ij,ij->i", vectors, vectors)


def _rotate(
    rng: np.random.Generator, standard: np.ndarray, step_size: float
) -> tuple[np.ndarray, np.ndarray]:
    """A pCN proposal for standard normal coordinates, and its log correction."""
    moved = rng.standard_normal(standard.shape)
    moved *= step_size
    moved += math.sqrt(1 - step_size**2) * standard
    return moved, _energy(moved) - _energy(standard)


def _rotate_prior_columns(
    rng: np.random.Generator, positions: np.ndarray, mask: np.ndarray, step_size: float
) -> tuple[np.ndarray, np.ndarray]:
    if mask.all():
        return _rotate(rng, positions, step_size)
    proposed = positions.copy()
    proposed[:, mask], correction = _rotate(rng, positions[:, mask], step_size)
    return proposed, correction


def _fine_modes(density: TemperedDensity) -> np.ndarray:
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
        return CrankNicolson(float(np.clip(adapted_step(self.step_size, last, 0.3), 1e-12, 1)))

    def step(
        self, rng: np.random.Generator, particles: Particles, density: TemperedDensity
    ) -> tuple[Particles, MoveInfo]:
        """Move the particles once."""
        fitted, positions = coupling_of(density).reference.fitted, particles.positions
        mask = _fine_modes(density) if isinstance(fitted, LowRankGaussian) else density.gaussian
        proposed, correction = _rotate_prior_columns(rng, positions, mask, self.step_size)
        if isinstance(fitted, LowRankGaussian):
            head = density.common_columns
            moved, gain = _rotate(rng, fitted.standardise(positions[:, head]), self.step_size)
            proposed[:, head], correction = fitted.transform(moved), correction + gain
        return density.metropolis(rng, particles, proposed, correction)


@dataclass(frozen=True)
class Hamiltonian:
    """Hamiltonian Monte Carlo, split around a Gaussian: the path's start, or else `shape`.

    The Gaussian's flow is an exact rotation, and the rest of the density gives kicks. Any
    force keeps the move reversible, so it is taken at the anchor index, and the costlier
    corners are solved once, at the end of the trajectory.
    """

    step_size: float = 0.6
    shape: LowRankGaussian | None = None

    def tune(
        self, particles: Particles, density: TemperedDensity, last: MoveInfo | None
    ) -> "Hamiltonian":
        coupling, shape = coupling_of(density), self.shape
        if last is None and not isinstance(coupling.reference.fitted, LowRankGaussian):
            anchor, points = coupling.reference.anchor, particles.positions[:, coupling.head]
            _, gradients = coupling.target.gradient(anchor, points, density.temperature)
            coupling.tally.add_gradients(coupling.target.lattice, anchor, len(points))
            shape = fit_to_particles(points, gradients, density.gaussian[coupling.head])
        return Hamiltonian(min(adapted_step(self.step_size, last, 0.75), math.pi / 2), shape)

    def step(
        self, rng: np.random.Generator, particles: Particles, density: TemperedDensity
    ) -> tuple[Particles, MoveInfo]:
        coupling = coupling_of(density)
        fitted, anchor = self.shape or coupling.reference.fitted, coupling.reference.anchor
        assert isinstance(fitted, LowRankGaussian)
        # From the prior the likelihood is tempered, and from a fit all that differs from the fit.
        heat, strength = (density.temperature, 1.0) if self.shape else (1.0, density.temperature)
        leaps = min(math.ceil(1.3 / self.step_size), _MAX_LEAPS)
        # Unequal steps keep stiff particles from being stuck for good.
        size = self.step_size * rng.uniform(0.6, 1.2, (len(particles.positions), 1))
        size = np.minimum(size, 1.8 / leaps)
        head = particles.positions[:, coupling.head]
        standard, momentum = fitted.standardise(head), rng.standard_normal(head.shape)
        energy = _energy(momentum)
        for leap in range(leaps):
            # Half a turn, a kick and half a turn need one gradient a leap.
            angle = size if leap else size / 2
            standard, momentum = _turn(standard, momentum, angle)
            _, gradient = coupling.target.gradient(anchor, fitted.transform(standard), heat)
            force = np.clip(fitted.pull_back(gradient) + standard, -1e6, 1e6)
            momentum += size * strength * force
        standard, momentum = _turn(standard, momentum, size / 2)
        coupling.tally.add_gradients(coupling.target.lattice, anchor, leaps * len(head))

        fine_step = math.sin(min(leaps * self.step_size, 1.0))
        proposed, correction = _rotate_prior_columns(
            rng, particles.positions, _fine_modes(density), fine_step
        )
        # A trajectory that diverged would be rejected anyway; do not hand it to the solver.
        gained = _energy(momentum) - energy
        diverged = ~(np.abs(gained) < 1e3 + head.shape[1])
        proposed[:, coupling.head] = np.where(diverged[:, None], np.nan, fitted.transform(standard))
        return density.metropolis(rng, particles, proposed, correction - gained)


def _turn(
    standard: np.ndarray, momentum: np.ndarray, angle: np.ndarray
) -> tuple[np.ndarray, np.ndarray]:
    cos, sin = np.cos(angle), np.sin(angle)
    return cos * standard + sin * momentum, cos * momentum - sin * standard
