"""The SMC sampler along a frozen path: Algorithm 1 of the paper.

Each stage reweights to a higher temperature, resamples and moves. The mean weight of a
batch, times any function of its particles, is unbiased for that function's unnormalised
integral. Batches are independent, and only share their calls to the model.
"""

from collections.abc import Callable
from dataclasses import dataclass, replace
from typing import Protocol

import numpy as np

from pymc_mismc._core.lattice import Index
from pymc_mismc._core.target import Target
from pymc_mismc._smc.coupling import GRADIENT_COST, Coupling
from pymc_mismc._smc.density import Kernel, TemperedDensity
from pymc_mismc._smc.latent_kernels import Hamiltonian
from pymc_mismc._smc.particles import Population
from pymc_mismc._smc.reference import Reference, draw_reference

# The cheaper level runs on at most about so many particles at once.
_MOST_ROWS = 2**14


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
    def retries(self) -> int: ...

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

    def wrap(self, target: Target) -> Target:
        return self.fitted_levels.wrap(target) if self.fitted_levels else target

    def particle_cost(self, index: Index, cost: Callable[[Index], float]) -> float:
        """Given the `cost` of one solve at all of an index's corners, in any unit."""
        anchor = self.reference.anchor
        if self.emulator and index != anchor:
            return cost(index)
        if self.screen and index != anchor:
            return cost(index) + cost(anchor) * (1 + self.screen.factor * self.passes)
        # Gradients are taken at the anchor alone.
        return cost(index) * (1 + self.moves) + cost(anchor) * self.gradient_solves

    @property
    def passes(self) -> float:
        """The solves that a particle of the anchor takes."""
        return 1 + self.moves + self.gradient_solves

    @property
    def setup_passes(self) -> float:
        """What it costs to visit an index at all, in solves at each of its corners."""
        return GRADIENT_COST * self.reference.recentred

    @property
    def gradient_solves(self) -> float:
        kernels = (kernel for stage in self.stages for kernel in stage.kernels)
        return GRADIENT_COST * sum(k.leaps for k in kernels if isinstance(k, Hamiltonian))

    @property
    def moves(self) -> int:
        return sum(len(stage.kernels) for stage in self.stages)


def run_path(
    rng: np.random.Generator, coupling: Coupling, path: Path, batches: int, size: int
) -> tuple[Population, float]:
    """The final population, and the mean acceptance rate (NaN without moves)."""
    population, temperature, rates = coupling.draw(rng, batches, size), 0.0, []
    for stage in path.stages:
        population = population.reweighted(stage.temperature - temperature)
        population = population.resampled(rng, size) if stage.kernels else population
        density = TemperedDensity(coupling, temperature := stage.temperature)
        for kernel in stage.kernels:
            particles, info = kernel.step(rng, population.particles, density)
            population = Population(particles, population.log_weights)
            rates += [] if np.isnan(info.acceptance) else [info.acceptance]
    return population, float(np.mean(rates)) if rates else np.nan


def run_screened(
    rng: np.random.Generator, coupling: Coupling, path: Path, batches: int, size: int
) -> Population:
    """Spends dear solves only on particles that a cheaper level has brought to the posterior.

    The path runs on that level, and a few of its particles are kept. They are properly weighted
    draws from its posterior, whose density is known but for the pilot's log Z. A share is replaced
    by draws from the path's start, the prior's among them, so that the cheaper level is trusted
    nowhere. The balance heuristic joins the two, and is unbiased for any value of log Z.
    """
    screen, anchor, target = path.screen, path.reference.anchor, coupling.target
    assert screen is not None
    reference = replace(path.reference, sobol=False)
    cheap = Coupling(target, anchor, (anchor,), reference, coupling.tally)
    drawn = max(screen.least, min(screen.factor * size, max(2 * size, _MOST_ROWS)))
    each = max(_MOST_ROWS // max(drawn, size), 1)
    counts = np.diff([*range(0, batches, each), batches]).tolist()
    parts = [run_path(rng, cheap, path, count, drawn)[0].resampled(rng, size) for count in counts]
    points = np.concatenate([part.particles.positions for part in parts])
    log_weight = np.concatenate([part.log_weights.ravel() for part in parts]) - screen.log_z
    share = screen.unscreened
    unscreened = (share * np.arange(size) + rng.random((batches, 1))).ravel() % 1 < share
    if count := int(unscreened.sum()):
        # Each is a batch of its own: one sample is in order, with the prior's draws last.
        points[unscreened] = draw_reference(rng, target, reference, anchor, (count, 1))[0]
        log_weight[unscreened] = 0.0
    guess = cheap.evaluate(points)
    if target.grows(anchor, coupling.index):
        # The modes that the anchor lacks come from their prior, which cancels in the weight.
        points = target.draw_prior(rng, coupling.index, len(points), (anchor, points))
    particles = coupling.evaluate(points)
    screened = np.log1p(-share) + guess.log_likelihoods[0] - screen.log_z
    density = np.logaddexp(screened, np.log(share) + guess.log_reference)
    log_weight += particles.log_likelihoods.max(axis=0) - density
    return Population(particles, log_weight.reshape(batches, size))
