"""Adaptive SMC, for the pilot alone: it picks temperatures, and tunes kernels as it goes."""

from collections.abc import Callable, Sequence
from dataclasses import dataclass

import numpy as np
from scipy.stats import rankdata

from pymc_mismc._core.errors import ModelError
from pymc_mismc._core.lattice import Index
from pymc_mismc._core.target import Target
from pymc_mismc._smc.coupling import Coupling
from pymc_mismc._smc.density import Kernel, MoveInfo, TemperedDensity
from pymc_mismc._smc.gaussian_kernels import CrankNicolson
from pymc_mismc._smc.kernels import FineModeRefresh, Independence, RandomWalk
from pymc_mismc._smc.latent_kernels import Hamiltonian, Rotation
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

# The paper's kernels learn a full covariance from the particles up to this many dimensions.
LOW_DIMENSION = 48

# Each step in temperature keeps this share of the effective sample. More takes more stages.
_KEPT_SHARE = 0.5
# The same on a careful path.
_CAREFUL_SHARE = 0.8
_MAX_STAGES = 2000
MAX_SWEEPS = 20
# Particles have forgotten where they were once they are this correlated with it.
_MIXED = 0.3
_REMEMBERED_STAGES = 64
# At this temperature the likelihood only says where it is zero.
_NEARLY_ZERO = 1e-300
# If fewer draws than this share have weight, more are made.
_FEW_ALIVE = 1 / 8
# Up to this many times more.
_LARGEST_REDRAW = 32
# Or this many, if none has weight.
_BLIND_REDRAW = 4
# And up to this many numbers, for memory.
_REDRAWN_NUMBERS = 2**22
_SURVIVORS_PER_DIMENSION = 4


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
    log_z_error: float
    gave_up: bool

    @property
    def log_z(self) -> float:
        return float(log_mean(self.population.log_weights.ravel()))

    @property
    def last_increase(self) -> float:
        """The step in temperature that the final weights stand for."""
        if self.stages[-1].kernels:
            return 0.0
        return 1 - (self.stages[-2].temperature if len(self.stages) > 1 else 0.0)

    @property
    def last_kernels(self) -> tuple[Kernel, ...]:
        return next((stage.kernels for stage in reversed(self.stages) if stage.kernels), ())

    @property
    def cost_of_moves(self) -> float:
        path = Path(self.coupling.reference, self.stages)
        return path.moves + path.gradient_solves

    @property
    def weights(self) -> np.ndarray:
        return scaled(self.population.log_weights.ravel())[0]

    @property
    def efficiency(self) -> float:
        return effective_size(self.weights) / len(self.weights)

    def subsample(self, rng: np.random.Generator, count: int, shuffle: bool = True) -> Particles:
        rows = systematic_resample(rng, self.weights[None], count)
        return take(self.population.particles, rng.permutation(rows) if shuffle else rows)


def latent_kernels(
    target: Target, reference: Reference, tuned: Sequence[Kernel] = (), gradients: bool = True
) -> list[Kernel]:
    """The search's kernels, which go on from any among `tuned`."""
    main = next((k for k in tuned if isinstance(k, Rotation | Hamiltonian)), None)
    main = main or Rotation(may_use_gradients=gradients)
    return [main, FineModeRefresh()] if _has_other_fine_modes(target, reference) else [main]


def paper_kernels(target: Target, reference: Reference) -> list[Kernel]:
    """For the path from the prior. None uses gradients."""
    gaussian = target.gaussian(reference.anchor)
    kernels: list[Kernel] = [Independence(), RandomWalk()]
    refresh = target.grows(reference.anchor)
    if gaussian.sum() > LOW_DIMENSION:
        kernels = [CrankNicolson(), *([] if gaussian.all() else [RandomWalk(skip_gaussian=True)])]
        refresh = _has_other_fine_modes(target, reference)
    return [*kernels, FineModeRefresh()] if refresh else kernels


def _has_other_fine_modes(target: Target, reference: Reference) -> bool:
    finer = target.gaussian(target.lattice.refine(reference.anchor))
    return bool((~finer).sum() > (~target.gaussian(reference.anchor)).sum())


def temper(
    rng: np.random.Generator,
    coupling: Coupling,
    count: int,
    *,
    kernels: Sequence[Kernel],
    moved: int | None = None,
    temperatures: Sequence[float] | None = None,
    moves: int | None = None,
    most_sweeps: int = MAX_SWEEPS,
    move_at_end: bool = False,
    careful: bool = False,
    direct_share: float = _KEPT_SHARE,
    give_up: Callable[[int], bool] = lambda stages: False,
    power: float = 1.0,
) -> Tempered | None:
    """Move from the coupling's reference to its target, or to a lower `power`.

    None if no particle has weight.

    The path is a single reweighting of `count` draws if that keeps `direct_share` of them.
    Otherwise `moved` particles go on. A `careful` path takes shorter steps, and ends with moves.
    Once `give_up` holds for the number of stages, the next one is the last.
    """
    population, moved = _first_population(rng, coupling, count), moved or count
    if population is None:
        return None
    tuned, kept_share = list(kernels), _CAREFUL_SHARE if careful else _KEPT_SHARE
    temperature, roughness, variance, correlation, gave_up = 0.0, 0.0, 0.0, 0.0, False
    alive_share = _share(population, _NEARLY_ZERO)
    alive = alive_share * population.log_weights.size
    few = min(_SURVIVORS_PER_DIMENSION * len(coupling.head), _FEW_ALIVE * count)
    if alive < few and coupling.reference.fitted is None:
        roughness, variance = 1 / alive_share - 1, 1 / alive
        population = _spread_survivors(rng, coupling, population, moved)
    stages: list[Stage] = []
    snapshots: list[Snapshot] = []
    while temperature < power:
        if temperatures is not None:
            following = temperatures[len(stages)]
        elif not stages and not careful and _share(population, power) >= direct_share:
            following = power
        else:
            following = _next_temperature(population, temperature, kept_share, power)
            if following < power and give_up(len(stages)):
                following, gave_up = power, True
        if len(stages) == _MAX_STAGES and temperatures is None:
            raise _too_far(coupling.target, coupling.index, temperature)
        if len(stages) < _REMEMBERED_STAGES:
            snapshots.append(Snapshot(population.particles, temperature, following))
        added = 1 / _share(population, following - temperature) - 1
        roughness, variance = roughness + added, variance + added / population.log_weights.size
        population, temperature = reweight(population, following - temperature), following
        applied: tuple[Kernel, ...] = ()
        if temperature < power or move_at_end or careful:
            parents = systematic_resample(rng, scaled(population.log_weights)[0], moved)
            density = TemperedDensity(coupling, temperature)
            particles, sweeps, correlation = mutate(
                rng,
                take(population.particles, parents),
                density,
                tuned,
                moves,
                most_sweeps,
                lambda: give_up(0),
            )
            level = np.full((1, moved), log_mean(population.log_weights)[0])
            population, applied = Population(particles, level), tuple(tuned) * sweeps
        stages.append(Stage(temperature, applied))
    return Tempered(
        coupling, population, tuple(stages), roughness, correlation, tuple(snapshots),
        float(np.sqrt(max(variance, 0.0))), gave_up,
    )  # fmt: skip


def _first_population(
    rng: np.random.Generator, coupling: Coupling, count: int
) -> Population | None:
    """Draw more than `count` if most draws have no weight."""
    population = Population(*coupling.draw(rng, 1, count))
    alive = np.isfinite(reweight(population, 1.0).log_weights).sum()
    factor = int(min(count / (2 * alive), _LARGEST_REDRAW) if alive else _BLIND_REDRAW)
    factor = min(factor, _REDRAWN_NUMBERS // population.particles.positions.size)
    if alive < _FEW_ALIVE * count and factor > 1:
        population = Population(*coupling.draw(rng, 1, count * factor))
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
    for sweep in range(2 * MAX_SWEEPS):
        kernel = kernel.tune(drawn if sweep < MAX_SWEEPS else particles, density, last)
        particles, last = kernel.step(rng, particles, density)
    return Population(particles, np.full((1, count), log_mean(log_weights)[0]))


def _share(population: Population, increase: float) -> float:
    weights = scaled(reweight(population, increase).log_weights.ravel())[0]
    return effective_size(weights) / len(weights)


def _next_temperature(
    population: Population, temperature: float, kept_share: float, last: float
) -> float:
    wanted = kept_share * _share(population, _NEARLY_ZERO)
    if _share(population, last - temperature) >= wanted:
        return last
    # The step can be any power of ten, so bisect on its logarithm.
    low, high = np.log(max(1e-300, 1e-14 * temperature)), np.log(last - temperature)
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
    most_sweeps: int,
    hurried: Callable[[], bool] = lambda: False,
) -> tuple[Particles, int, float]:
    """Sweep until the particles forget where they were, or once if `hurried`.

    `kernels` are tuned in place.
    """
    before, sweeps, correlation = particles, 0, 1.0
    last: list[MoveInfo | None] = [None] * len(kernels)
    while sweeps < (moves or most_sweeps) and (moves or correlation > _MIXED):
        for number, kernel in enumerate(kernels):
            kernels[number] = _tuned(kernel, particles, density, last[number])
            particles, last[number] = kernels[number].step(rng, particles, density)
        sweeps += 1
        most_sweeps = 1 if hurried() else most_sweeps
        if moves is None:
            correlation = _correlation(before, particles, density)
        if moves is None and isinstance(kernels[0], Rotation | Hamiltonian):
            correlation = max(correlation, _slowest_coordinate(before, particles, density))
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


def _slowest_coordinate(before: Particles, after: Particles, density: TemperedDensity) -> float:
    """Less the noise of a maximum. One slow hyperparameter would be lost in an average."""
    both = np.concatenate([before.positions, after.positions])[:, density.common_columns]
    # Squashed, so that one particle far out in a tail does not speak for all.
    centred = both - np.median(both[: len(before.positions)], axis=0)
    first, second = np.split(np.tanh(centred / (3 * np.abs(centred).mean(axis=0) + 1e-300)), 2)
    count, dimension = first.shape
    jumps = np.mean((second - first) ** 2, axis=0) / (
        first.var(axis=0) + second.var(axis=0) + 1e-300
    )
    return float(1 - jumps.min() * np.exp(np.sqrt(2 * np.log(dimension) / count)))


def _too_far(target: Target, index: Index, temperature: float) -> ModelError:
    return ModelError(
        f"After {_MAX_STAGES} stages at index {target.lattice.label(index)} the temperature is "
        f"{temperature:.3g}: the data lie very far from the prior, or the likelihood is unbounded. "
        "Check the units of the data, and widen or move the prior."
    )
