"""What a mutation kernel sees: one tempered density, and the `Kernel` protocol."""

from dataclasses import dataclass
from typing import Protocol, runtime_checkable

import numpy as np
from numpy.random import Generator

from pymc_mismc._smc.coupling import Coupling
from pymc_mismc._smc.particles import Particles, choose, potential


@dataclass(frozen=True)
class MoveInfo:
    """What happened in one step of a kernel.

    Attributes
    ----------
    acceptance : float
        The share of particles that moved.
    """

    acceptance: float


Moved = tuple[Particles, MoveInfo]


@dataclass(frozen=True)
class TemperedDensity:
    """The density that a kernel must leave invariant; the sampler makes it.

    It is ``start ** (1 - temperature) * (prior * max_k L_k) ** temperature``, where the
    path's start is the prior or a distribution fitted in the pilot.
    """

    _coupling: Coupling
    temperature: float

    @property
    def common_columns(self) -> np.ndarray:
        """The columns that every index has. Any others belong to growing variables."""
        return self._coupling.head

    @property
    def gaussian(self) -> np.ndarray:
        """A mask of the columns that are independent standard normals a priori."""
        return self._coupling.target.gaussian(self._coupling.index)

    def evaluate(self, positions: np.ndarray) -> Particles:
        """Make particles at these positions. This calls the solver at every corner."""
        return self._coupling.evaluate(positions)

    def log_density(self, particles: Particles) -> np.ndarray:
        """The unnormalised log density at particles, without solving."""
        start = particles.log_prior + particles.log_reference
        return start + self.temperature * potential(particles)

    def metropolis(
        self,
        rng: Generator,
        particles: Particles,
        proposed: np.ndarray,
        log_correction: np.ndarray | float = 0.0,
    ) -> Moved:
        """Accept or reject one proposed position for each particle.

        Parameters
        ----------
        rng : numpy.random.Generator
        particles : Particles
        proposed : ndarray
            Shaped like ``particles.positions``.
        log_correction : ndarray or float, default 0
            ``log q(current | proposed) - log q(proposed | current)``; 0 if symmetric.

        Returns
        -------
        particles : Particles
        info : MoveInfo
        """
        candidates = self.evaluate(proposed)
        with np.errstate(invalid="ignore"):
            gain = self.log_density(candidates) - self.log_density(particles) + log_correction
        accepted = gain > -rng.standard_exponential(len(gain))
        return choose(accepted, candidates, particles), MoveInfo(float(accepted.mean()))


@runtime_checkable
class Kernel(Protocol):
    """An immutable Markov kernel that moves every particle by itself.

    A kernel may also have ``tune(particles, density, last)``, which returns a new kernel.
    Only the pilot calls it, before each step; `last` is the `MoveInfo` of the step before,
    or None at a new temperature. `step` must not adapt to the particles that it moves,
    since that biases the evidence.
    """

    def step(self, rng: Generator, particles: Particles, density: TemperedDensity) -> Moved:
        """Move the particles once, leaving `density` invariant."""


def coupling_of(density: TemperedDensity) -> Coupling:
    return density._coupling
