"""The SMC sampler along a frozen path: Algorithm 1 of the paper.

Each stage reweights to a higher temperature, resamples and moves. The mean weight of a
batch, times any function of its particles, is unbiased for that function's unnormalised
integral. Batches are independent, and only share their calls to the model.
"""

from dataclasses import dataclass
from typing import Protocol

import numpy as np

from pymc_mismc._core.lattice import Index, Lattice
from pymc_mismc._core.target import Target
from pymc_mismc._smc.coupling import GRADIENT_COST, Coupling
from pymc_mismc._smc.density import Kernel, TemperedDensity
from pymc_mismc._smc.latent_kernels import Hamiltonian
from pymc_mismc._smc.particles import (
    Particles,
    log_mean,
    potential,
    scaled,
    systematic_resample,
    take,
)
from pymc_mismc._smc.reference import Reference


@dataclass(frozen=True)
class Stage:
    """A stage without kernels only reweights."""

    temperature: float
    kernels: tuple[Kernel, ...] = ()


class FreeLevel(Protocol):
    """Adds to a model a level that takes no solves, below `start`."""

    @property
    def start(self) -> Index: ...

    @property
    def retries(self) -> bool: ...

    def wrap(self, target: Target) -> Target: ...


@dataclass(frozen=True)
class Screen:
    """The path runs at its anchor alone, whose evidence is about `log_z`. Finer levels reweight.

    The anchor is the free `level` if there is one, and otherwise a mesh. A batch of finer particles
    is chosen from `factor` times as many, and from at `least` so many. The `unscreened` share comes
    straight from the path's start.
    """

    level: FreeLevel | None
    log_z: float
    factor: int
    least: int
    unscreened: float = 0.25


@dataclass(frozen=True)
class Path:
    reference: Reference
    stages: tuple[Stage, ...]
    screen: Screen | None = None
    corrections: FreeLevel | None = None  # for a path on a mesh; they add no level

    @property
    def emulator(self) -> FreeLevel | None:
        return self.screen.level if self.screen else None

    @property
    def fitted_levels(self) -> FreeLevel | None:
        return self.emulator or self.corrections

    @property
    def start(self) -> Index:
        """The lowest index that takes solves."""
        return self.emulator.start if self.emulator else self.reference.anchor

    @property
    def base(self) -> Index:
        """The index with most particles: the emulated one if there is one, or else the start."""
        return self.reference.anchor

    def wrap(self, target: Target) -> Target:
        return self.fitted_levels.wrap(target) if self.fitted_levels else target

    def passes(self, index: Index, lattice: Lattice) -> float:
        """What a particle of this index costs, in solves at each of its corners."""
        anchor, cost = self.reference.anchor, lattice.increment_cost
        if self.emulator and index != anchor:
            return 1.0
        # Gradients are taken at the anchor alone.
        share = cost(anchor, self.start) / cost(index, self.start)
        if self.screen and index != anchor:
            moved = self.screen.factor * self.passes(anchor, lattice)
            return 1 + share + share * moved
        return 1 + self.moves + share * self.gradient_solves

    @property
    def gradient_solves(self) -> float:
        kernels = (kernel for stage in self.stages for kernel in stage.kernels)
        return GRADIENT_COST * sum(k.leaps for k in kernels if isinstance(k, Hamiltonian))

    @property
    def moves(self) -> int:
        return sum(len(stage.kernels) for stage in self.stages)

    @property
    def needs_gradients(self) -> bool:
        return self.reference.recentred or self.gradient_solves > 0


@dataclass(frozen=True)
class Population:
    """Weighted particles; `log_weights` has a row for each batch."""

    particles: Particles
    log_weights: np.ndarray


def reweight(population: Population, increase: float) -> Population:
    gain = increase * potential(population.particles).reshape(population.log_weights.shape)
    return Population(population.particles, population.log_weights + gain)


def resample(rng: np.random.Generator, population: Population) -> Population:
    """Each batch keeps its mean weight, which is its estimate of the evidence so far."""
    log_weights = population.log_weights
    parents = systematic_resample(rng, scaled(log_weights)[0], log_weights.shape[1])
    level = np.broadcast_to(log_mean(log_weights)[:, None], log_weights.shape)
    return Population(take(population.particles, parents), level)


def run_path(
    rng: np.random.Generator, coupling: Coupling, path: Path, batches: int, size: int
) -> tuple[Population, float]:
    """The final population, and the mean acceptance rate (NaN without moves)."""
    population = Population(*coupling.draw(rng, batches, size))
    temperature, rates = 0.0, []
    for stage in path.stages:
        population = reweight(population, stage.temperature - temperature)
        temperature = stage.temperature
        if stage.kernels:
            population = resample(rng, population)
            particles, density = population.particles, TemperedDensity(coupling, temperature)
            for kernel in stage.kernels:
                particles, info = kernel.step(rng, particles, density)
                rates.append(info.acceptance)
            population = Population(particles, population.log_weights)
    rates = [rate for rate in rates if not np.isnan(rate)]
    return population, float(np.mean(rates)) if rates else np.nan
