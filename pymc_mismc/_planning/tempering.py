"""Adaptive SMC, for the pilot alone: it picks temperatures, and tunes kernels as it goes."""

from collections.abc import Sequence
from dataclasses import dataclass

import numpy as np
from scipy.stats import rankdata

from pymc_mismc._core.errors import ModelError
from pymc_mismc._core.lattice import Index
from pymc_mismc._core.target import Target
from pymc_mismc._smc.coupling import Coupling
from pymc_mismc._smc.density import Kernel, MoveInfo, TemperedDensity
from pymc_mismc._smc.gaussian_kernels import CrankNicolson, Hamiltonian
from pymc_mismc._smc.kernels import FineModeRefresh, Independence, RandomWalk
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
from pymc_mismc._smc.sampler import Population, Stage, reweight

# Up to this many dimensions, a full covariance can be learnt from the pilot's particles.
LOW_DIMENSION = 48

_KEPT_SHARE = 0.5
_MAX_STAGES = 2000
_MAX_SWEEPS = 20
_MIXED = 0.3
_REMEMBERED_STAGES = 4
# At this temperature the likelihood only says where it is zero.
_NEARLY_ZERO = 1e-300


@dataclass(frozen=True)
class Snapshot:
    """Equally weighted particles at `temperature`, about to be weighted for `following`."""

    particles: Particles
    temperature: float
    following: float


@dataclass(frozen=True)
class Tempered:
    """`roughness` sums the relative variances of the stages' weights."""

    coupling: Coupling
    population: Population
    stages: tuple[Stage, ...]
    roughness: float
    correlation: float
    snapshots: tuple[Snapshot, ...]

    @property
    def weights(self) -> np.ndarray:
        return scaled(self.population.log_weights.ravel())[0]

    @property
    def efficiency(self) -> float:
        return effective_size(self.weights) / len(self.weights)

    def subsample(self, rng: np.random.Generator, count: int) -> Particles:
        rows = systematic_resample(rng, self.weights[None], count)
        return take(self.population.particles, rng.permutation(rows))


def default_kernels(
    target: Target, reference: Reference, gradients: bool = True
) -> tuple[Kernel, ...]:
    gaussian = target.gaussian(reference.anchor)
    finer = target.gaussian(target.lattice.refine(reference.anchor))
    other_fine_modes = (~finer).sum() > (~gaussian).sum()
    kernels: list[Kernel]
    if len(gaussian) > LOW_DIMENSION and gradients and target.differentiable():
        kernels = [Hamiltonian()]
    elif gaussian.sum() > LOW_DIMENSION:
        kernels = [CrankNicolson(), *([] if gaussian.all() else [RandomWalk(skip_gaussian=True)])]
    else:
        kernels, other_fine_modes = [Independence(), RandomWalk()], len(finer) > len(gaussian)
    return (*kernels, FineModeRefresh()) if other_fine_modes else tuple(kernels)


def temper(
    rng: np.random.Generator,
    coupling: Coupling,
    count: int,
    *,
    kernels: Sequence[Kernel] | None = None,
    temperatures: Sequence[float] | None = None,
    moves: int | None = None,
    move_at_end: bool = False,
    direct_share: float = _KEPT_SHARE,
) -> Tempered | None:
    """Move from the coupling's reference to its target. None if no particle has weight.

    The path is a single reweighting if that keeps `direct_share` of the sample.
    """
    population = _first_population(rng, coupling, count)
    if population is None:
        return None
    tuned = list(kernels or default_kernels(coupling.target, coupling.reference))
    temperature, roughness, correlation = 0.0, 0.0, 0.0
    alive_share = _share(population, _NEARLY_ZERO)
    alive = alive_share * population.log_weights.size
    if len(coupling.head) <= LOW_DIMENSION and alive < min(4 * len(coupling.head), count / 8):
        roughness = 1 / alive_share - 1
        population = _spread_survivors(rng, coupling, population, count)
    stages: list[Stage] = []
    snapshots: list[Snapshot] = []
    while temperature < 1:
        if temperatures is not None:
            following = temperatures[len(stages)]
        elif not stages and _share(population, 1.0) >= direct_share:
            following = 1.0
        else:
            following = _next_temperature(population, temperature)
        if len(stages) == _MAX_STAGES and temperatures is None:
            raise _too_far(coupling.target, coupling.index, temperature)
        if len(stages) < _REMEMBERED_STAGES and len(coupling.head) <= LOW_DIMENSION:
            snapshots.append(Snapshot(population.particles, temperature, following))
        roughness += 1 / _share(population, following - temperature) - 1
        population, temperature = reweight(population, following - temperature), following
        applied: tuple[Kernel, ...] = ()
        if temperature < 1 or move_at_end:
            parents = systematic_resample(rng, scaled(population.log_weights)[0], count)
            density = TemperedDensity(coupling, temperature)
            particles, sweeps, correlation = mutate(
                rng, take(population.particles, parents), density, tuned, moves
            )
            level = np.full((1, count), log_mean(population.log_weights)[0])
            population, applied = Population(particles, level), tuple(tuned) * sweeps
        stages.append(Stage(temperature, applied))
    return Tempered(coupling, population, tuple(stages), roughness, correlation, tuple(snapshots))


def _first_population(
    rng: np.random.Generator, coupling: Coupling, count: int
) -> Population | None:
    """Draw more than `count` if most draws have no weight."""
    population = Population(*coupling.draw(rng, 1, count))
    alive = np.isfinite(reweight(population, 1.0).log_weights).sum()
    if alive < count / 8 and len(coupling.gaussian) <= 10 * LOW_DIMENSION:
        larger = count * int(min(count / (2 * alive), 32) if alive else 4)
        population = Population(*coupling.draw(rng, 1, larger))
        alive = np.isfinite(reweight(population, 1.0).log_weights).sum()
    return population if alive else None


def _spread_survivors(
    rng: np.random.Generator, coupling: Coupling, population: Population, count: int
) -> Population:
    """Kernels take their shape from the particles, and a few survivors have none to give.

    So their copies first walk with the shape of all the draws, until they fill their region.
    """
    density, drawn = TemperedDensity(coupling, _NEARLY_ZERO), population.particles
    log_weights = reweight(population, _NEARLY_ZERO).log_weights
    particles = take(drawn, systematic_resample(rng, scaled(log_weights)[0], count))
    drawn = take(drawn, np.flatnonzero(np.isfinite(drawn.log_prior))[: 4 * count])
    kernel, last = RandomWalk(), None
    for sweep in range(2 * _MAX_SWEEPS):
        kernel = kernel.tune(drawn if sweep < _MAX_SWEEPS else particles, density, last)
        particles, last = kernel.step(rng, particles, density)
    return Population(particles, np.full((1, count), log_mean(log_weights)[0]))


def _share(population: Population, increase: float) -> float:
    weights = scaled(reweight(population, increase).log_weights.ravel())[0]
    return effective_size(weights) / len(weights)


def _next_temperature(population: Population, temperature: float) -> float:
    wanted = _KEPT_SHARE * _share(population, _NEARLY_ZERO)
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
    moves: int | None,
) -> tuple[Particles, int, float]:
    """Sweep until the particles forget where they were. `kernels` are tuned in place."""
    before, sweeps, correlation, slowest = particles, 0, 1.0, 0.0
    last: list[MoveInfo | None] = [None] * len(kernels)
    while sweeps < (moves or _MAX_SWEEPS) and (moves or max(correlation, 2 * slowest) > _MIXED):
        for number, kernel in enumerate(kernels):
            kernels[number] = _tuned(kernel, particles, density, last[number])
            particles, last[number] = kernels[number].step(rng, particles, density)
        sweeps, correlation = sweeps + 1, _correlation(before, particles, density)
        if isinstance(kernels[0], Hamiltonian) and kernels[0].shape is not None:
            slowest = _slowest_coordinate(before, particles)
    kernels[:] = [
        _tuned(k, particles, density, info) for k, info in zip(kernels, last, strict=True)
    ]
    return particles, sweeps, correlation


def _tuned(
    kernel: Kernel, particles: Particles, density: TemperedDensity, last: MoveInfo | None
) -> Kernel:
    return kernel.tune(particles, density, last) if hasattr(kernel, "tune") else kernel


def _correlation(before: Particles, after: Particles, density: TemperedDensity) -> float:
    """The slowest to mix of the likelihood, the Gaussian coordinates and the others."""
    columns = density.common_columns
    both = np.concatenate([before.positions[:, columns], after.positions[:, columns]])
    standard = fit_ellipsoid(both, np.ones(len(both))).standardise(both)
    ranks = rankdata(np.concatenate([potential(before), potential(after)]))[:, None]
    gaussian = density.gaussian[columns]
    found = [0.0]
    for values in (ranks, standard[:, gaussian], standard[:, ~gaussian]):
        if values.size and (variance := values.var(axis=0).mean()) > 0:
            first, second = np.split(values, 2)
            found.append(1 - np.mean((first - second) ** 2) / (2 * variance))
    return float(max(found))


def _slowest_coordinate(before: Particles, after: Particles) -> float:
    """Less the noise of a maximum. One slow hyperparameter would be lost in an average."""
    count, dimension = before.positions.shape
    jumps = np.mean((after.positions - before.positions) ** 2, axis=0)
    shortest = np.min(jumps / (2 * after.positions.var(axis=0) + 1e-300))
    return float(1 - shortest * np.exp(np.sqrt(2 * np.log(dimension) / count)))


def _too_far(target: Target, index: Index, temperature: float) -> ModelError:
    return ModelError(
        f"After {_MAX_STAGES} stages at index {target.lattice.label(index)} the temperature is "
        f"{temperature:.3g}: the data lie very far from the prior, or the likelihood is unbounded. "
        "Check the units of the data, and widen or move the prior."
    )
