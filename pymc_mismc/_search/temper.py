"""Adaptive SMC, for the pilot alone: it picks temperatures, and tunes kernels as it goes."""

from collections.abc import Sequence
from dataclasses import dataclass, replace

import numpy as np
from scipy.stats import rankdata

from pymc_mismc._core.target import Target
from pymc_mismc._search.budget import Spent
from pymc_mismc._search.context import SAMPLE_NUMBERS
from pymc_mismc._smc.coupling import Coupling
from pymc_mismc._smc.density import Kernel, MoveInfo, TemperedDensity
from pymc_mismc._smc.gaussian_kernels import CrankNicolson
from pymc_mismc._smc.kernels import FineModeRefresh, Independence, RandomWalk
from pymc_mismc._smc.latent_kernels import Rotation
from pymc_mismc._smc.mixture import fit_ellipsoid
from pymc_mismc._smc.particles import (
    Particles,
    effective_size,
    log_mean,
    potential,
    scaled,
    systematic_resample,
    take,
)
from pymc_mismc._smc.reference import Reference
from pymc_mismc._smc.sampler import Path, Population, Stage, reweight

# A full covariance can be learnt from the particles up to this many dimensions.
LOW_DIMENSION = 48
# Particles have forgotten where they were once they are this correlated with it.
_MIXED = 0.3
# If most draws have no weight, up to this many times more are made.
_LARGEST_REDRAW = 32


@dataclass(frozen=True)
class Pace:
    """Each step in temperature keeps a share of the effective sample, and ends with some moves.

    The path is one reweighting if that keeps the `direct` share. It gives up after its `stages`.
    """

    kept: float = 0.5
    direct: float = 0.5
    sweeps: int = 20
    stages: int = 2000
    final_moves: bool = True
    top: float = 1.0  # the last temperature


@dataclass(frozen=True)
class Tempered:
    """`roughness` sums the relative variances of the stages' weights.

    `correlation` is what the last moves left, and `wider` are the particles of the stage before.
    """

    coupling: Coupling
    population: Population
    stages: tuple[Stage, ...]
    roughness: float
    correlation: float
    log_z_error: float
    wider: np.ndarray
    gave_up: bool

    @property
    def log_z(self) -> float:
        return float(log_mean(self.population.log_weights.ravel()))

    @property
    def path(self) -> Path:
        return Path(self.coupling.reference, self.stages)

    @property
    def weights(self) -> np.ndarray:
        return scaled(self.population.log_weights.ravel())[0]

    @property
    def efficiency(self) -> float:
        return effective_size(self.weights) / len(self.weights)

    @property
    def cost(self) -> float:
        """Evaluations for each effective particle."""
        return (1 + self.roughness) * (1 + self.path.moves + self.path.gradient_solves)

    def subsample(self, rng: np.random.Generator, count: int) -> Particles:
        rows = systematic_resample(rng, self.weights[None], count)
        return take(self.population.particles, rng.permutation(rows))


def latent_kernels(target: Target, reference: Reference, gradients: bool) -> list[Kernel]:
    """For a path from a fit."""
    return _with_refresh(target, reference, [Rotation(may_use_gradients=gradients)])


def paper_kernels(target: Target, reference: Reference) -> list[Kernel]:
    """For the path from the prior. None uses gradients."""
    gaussian = target.gaussian(reference.anchor)
    if gaussian.sum() <= LOW_DIMENSION:
        return [Independence(), RandomWalk(), *[FineModeRefresh()] * target.grows(reference.anchor)]
    others = [] if gaussian.all() else [RandomWalk(skip_gaussian=True)]
    return _with_refresh(target, reference, [CrankNicolson(), *others])


def _with_refresh(target: Target, reference: Reference, kernels: list[Kernel]) -> list[Kernel]:
    """These kernels move a finer index's Gaussian coordinates, and none of its others."""
    indices = reference.anchor, target.lattice.refine(reference.anchor)
    coarse, fine = (np.sum(~target.gaussian(index)) for index in indices)
    return [*kernels, FineModeRefresh()] if fine > coarse else kernels


def temper(
    rng: np.random.Generator,
    coupling: Coupling,
    counts: tuple[int, int],
    kernels: Sequence[Kernel],
    pace: Pace,
    temperatures: Sequence[float] | None = None,
    moves: int | None = None,
) -> Tempered | None:
    """Move from the coupling's reference to its target. None if no particle has weight.

    `counts` are the first draws, and the particles that go on from them to further stages.
    Where the budget or the pace ends the moves, the next stage is the last.
    """
    if (population := _first_population(rng, coupling, counts[0])) is None:
        return None
    tuned, stages, wider = list(kernels), list[Stage](), [population.particles.positions] * 2
    temperature, roughness, variance, correlation, gave_up = 0.0, 0.0, 0.0, 0.0, False
    while temperature < pace.top:
        direct = temperatures is None and not stages and _share(population, 1.0) >= pace.direct
        if direct or (gave_up := gave_up or len(stages) == pace.stages):
            following = pace.top
        elif temperatures is not None:
            following = temperatures[len(stages)]
        else:
            following = min(_next_temperature(population, temperature, pace.kept), pace.top)
        added = 1 / _share(population, following - temperature) - 1
        roughness, variance = roughness + added, variance + added / population.log_weights.size
        population, temperature = reweight(population, following - temperature), following
        stages.append(Stage(temperature))
        if direct or gave_up or (temperature == 1 and not pace.final_moves):
            break
        parents = systematic_resample(rng, scaled(population.log_weights)[0], counts[1])
        particles, density = (
            take(population.particles, parents),
            TemperedDensity(coupling, following),
        )
        try:
            particles, sweeps, correlation = mutate(rng, particles, density, tuned, pace, moves)
        except Spent:
            gave_up = True
            continue
        population = Population(
            particles, np.full((1, counts[1]), log_mean(population.log_weights))
        )
        stages[-1], wider = replace(stages[-1], kernels=tuple(tuned) * sweeps), wider[-2:]
        wider.append(particles.positions)
    error = float(np.sqrt(max(variance, 0.0)))
    return Tempered(
        coupling, population, tuple(stages), roughness, correlation, error, wider[0], gave_up
    )


def _first_population(
    rng: np.random.Generator, coupling: Coupling, count: int
) -> Population | None:
    population = Population(*coupling.draw(rng, 1, count))
    alive = np.isfinite(reweight(population, 1.0).log_weights).sum()
    most = min(_LARGEST_REDRAW, 2 * SAMPLE_NUMBERS // population.particles.positions.size)
    if (factor := int(min(count / (4 * alive) if alive else 4, most))) > 1:
        population = Population(*coupling.draw(rng, 1, count * factor))
    return population if np.isfinite(reweight(population, 1.0).log_weights).any() else None


def _share(population: Population, increase: float) -> float:
    weights = scaled(reweight(population, increase).log_weights.ravel())[0]
    return effective_size(weights) / len(weights)


def _next_temperature(population: Population, temperature: float, kept: float) -> float:
    # At a temperature of nearly zero the likelihood only says where it is zero.
    wanted = kept * _share(population, 1e-300)
    if _share(population, 1 - temperature) >= wanted:
        return 1.0
    # The step can be any power of ten, so bisect on its logarithm.
    low, high = np.log(max(1e-300, 1e-14 * temperature)), np.log(1 - temperature)
    while high - low > 0.01:
        middle = (low + high) / 2
        low, high = (
            (middle, high) if _share(population, np.exp(middle)) >= wanted else (low, middle)
        )
    return float(temperature + np.exp(low))


def mutate(
    rng: np.random.Generator,
    particles: Particles,
    density: TemperedDensity,
    kernels: list[Kernel],
    pace: Pace,
    moves: int | None = None,
) -> tuple[Particles, int, float]:
    """Sweep `moves` times, or until the particles forget where they were.

    Returns them, the sweeps, and their correlation with before. `kernels` are tuned in place.
    """
    before, sweeps, correlation = particles, 0, 1.0
    last: list[MoveInfo | None] = [None] * len(kernels)

    def tuned(kernel: Kernel, info: MoveInfo | None) -> Kernel:
        return kernel.tune(particles, density, info) if hasattr(kernel, "tune") else kernel

    while sweeps < (moves or pace.sweeps) and (moves or correlation > _MIXED):
        for number, kernel in enumerate(kernels):
            kernels[number] = tuned(kernel, last[number])
            particles, last[number] = kernels[number].step(rng, particles, density)
        sweeps, correlation = sweeps + 1, _correlation(before, particles, density)
    kernels[:] = map(tuned, kernels, last)
    return particles, sweeps, correlation


def _correlation(before: Particles, after: Particles, density: TemperedDensity) -> float:
    """The slowest to mix of the likelihood, the whitened coordinates and any single one."""
    both = np.concatenate([before.positions, after.positions])[:, density.common_columns]
    ranks = rankdata(np.concatenate([potential(before), potential(after)]))[:, None]
    # Squashed, so that one particle far out in a tail does not speak for all.
    centred = both - np.median(both, axis=0)
    squashed = np.tanh(centred / (3 * np.abs(centred).mean(axis=0) + 1e-300))

    def jumps(values: np.ndarray) -> np.ndarray:
        first, second = np.split(values, 2)
        variances = 2 * values.var(axis=0)
        return np.mean((first - second) ** 2, axis=0)[variances > 0] / variances[variances > 0]

    white = jumps(fit_ellipsoid(both, np.ones(len(both))).standardise(both))
    luck = np.exp(np.sqrt(4 * np.log(both.shape[1]) / len(both)))  # of the least of many
    slowest = [*jumps(ranks), white.sum() / max(len(white), 1), *(luck * jumps(squashed))]
    return float(1 - min(slowest))
