"""Adaptive SMC, for the pilot alone: it picks temperatures, and tunes kernels as it goes."""

from collections.abc import Sequence
from dataclasses import dataclass

import numpy as np
from scipy.optimize import bisect
from scipy.stats import rankdata

from pymc_mismc._search.budget import Spent
from pymc_mismc._search.context import LOW_DIMENSION, SAMPLE_NUMBERS
from pymc_mismc._smc.coupling import Coupling
from pymc_mismc._smc.density import Kernel, MoveInfo, TemperedDensity
from pymc_mismc._smc.kernels import CrankNicolson, FineModeRefresh, Independence, RandomWalk
from pymc_mismc._smc.latent_kernels import Rotation
from pymc_mismc._smc.mixture import fit_ellipsoid
from pymc_mismc._smc.particles import Particles, Population, log_mean, potential, resample, take
from pymc_mismc._smc.sampler import Path, Stage

# Particles have forgotten where they were once they are this correlated with it.
_MIXED = 0.3
# If most draws have no weight, up to this many times more are made.
_LARGEST_REDRAW = 32


@dataclass(frozen=True)
class Pace:
    """Each step in temperature keeps a share of the effective sample, and ends with some moves.

    The path is one reweighting if that keeps the `direct` share. It gives up after its `stages`.
    The user may have fixed the `temperatures`, and the number of `moves`.
    """

    kept: float = 0.5
    direct: float = 0.5
    sweeps: int = 20
    lengthening: int = 1  # of the last stage, which decides how alike an estimate's particles are
    stages: int = 2000
    final_moves: bool = True
    top: float = 1.0  # the last temperature
    temperatures: Sequence[float] | None = None
    moves: int | None = None


@dataclass(frozen=True)
class Tempered:
    """`roughness` sums the relative variances of the stages' weights.

    `correlation` is what the last moves left, and `wider` are the particles of the stage before.
    """

    coupling: Coupling
    population: Population
    path: Path
    roughness: float
    correlation: float
    wider: np.ndarray
    gave_up: bool

    @property
    def log_z(self) -> float:
        return float(log_mean(self.population.log_weights.ravel()))

    @property
    def cost(self) -> float:
        """Evaluations for each effective particle."""
        return (1 + self.roughness) * self.path.passes

    def subsample(self, rng: np.random.Generator, count: int) -> Particles:
        rows = resample(rng, self.population.weights[None], count)
        return take(self.population.particles, rng.permutation(rows))


def latent_kernels(coupling: Coupling) -> list[Kernel]:
    """In the frame of a fit. None uses gradients."""
    return [Rotation(), *refreshing(coupling)]


def paper_kernels(coupling: Coupling) -> list[Kernel]:
    """For the path from the prior. None uses gradients."""
    target, anchor = coupling.target, coupling.reference.anchor
    if (gaussian := target.gaussian(anchor)).sum() <= LOW_DIMENSION:
        return [Independence(), RandomWalk(), *[FineModeRefresh()] * target.grows(anchor)]
    others = [] if gaussian.all() else [RandomWalk(skip_gaussian=True)]
    return [CrankNicolson(), *others, *refreshing(coupling)]


def refreshing(coupling: Coupling) -> list[Kernel]:
    """The other kernels move a finer index's Gaussian coordinates, and none of its others."""
    target, anchor = coupling.target, coupling.reference.anchor
    coarse, fine = (np.sum(~target.gaussian(i)) for i in (anchor, target.lattice.refine(anchor)))
    return [FineModeRefresh()] if fine > coarse else []


def temper(
    rng: np.random.Generator, coupling: Coupling, counts: tuple, kernels: list[Kernel], pace: Pace
) -> Tempered | None:
    """Move from the coupling's reference to its target. None if no particle has weight.

    `counts` are the first draws, and the particles that go on from them to further stages.
    Where the budget or the pace ends the moves, the next stage is the last.
    """
    if (population := _first_population(rng, coupling, counts[0])) is None:
        return None
    tuned, stages, wider = list(kernels), list[Stage](), [population.particles.positions] * 2
    temperature, roughness, correlation, gave_up = 0.0, 0.0, 0.0, False
    direct = not pace.temperatures and population.reweighted(1.0).efficiency >= pace.direct
    while temperature < pace.top:
        if direct or (gave_up := gave_up or len(stages) == pace.stages):
            following = pace.top
        elif pace.temperatures:
            following = pace.temperatures[len(stages)]
        else:
            following = min(_next_temperature(population, temperature, pace.kept), pace.top)
        population, temperature = population.reweighted(following - temperature), following
        roughness += max(1 / population.efficiency - 1, 0.0)
        stages.append(Stage(temperature))
        if direct or gave_up or (temperature == 1 and not pace.final_moves):
            break
        parents = population.resampled(rng, counts[1])
        density = TemperedDensity(coupling, temperature)
        try:
            particles, sweeps, correlation = _mutate(rng, parents.particles, density, tuned, pace)
        except Spent:
            gave_up = True
            continue
        population = Population(particles, parents.log_weights)
        stages[-1] = Stage(temperature, tuple(tuned) * sweeps)
        wider = [*wider[-2:], particles.positions]
    path = Path(coupling.reference, tuple(stages))
    return Tempered(coupling, population, path, roughness, correlation, wider[0], gave_up)


def _first_population(rng: np.random.Generator, start: Coupling, count: int) -> Population | None:
    population = start.draw(rng, 1, count)
    alive = np.isfinite(population.reweighted(1.0).log_weights).sum()
    most = min(_LARGEST_REDRAW, 2 * SAMPLE_NUMBERS // population.particles.positions.size)
    if (factor := int(min(count / (4 * alive) if alive else 4, most))) > 1:
        population = start.draw(rng, 1, count * factor)
    return population if population.reweighted(1.0).efficiency else None


def _next_temperature(population: Population, temperature: float, kept: float) -> float:
    # At a temperature of nearly zero the likelihood only says where it is zero.
    wanted = kept * population.reweighted(1e-300).efficiency

    def excess(log_step: float) -> float:
        """The step can be any power of ten."""
        return population.reweighted(np.exp(log_step)).efficiency - wanted

    low, high = np.log(max(1e-300, 1e-14 * temperature)), np.log(1 - temperature)
    if excess(high) >= 0:
        return 1.0
    return temperature + np.exp(bisect(excess, low, high, xtol=0.01) if excess(low) > 0 else low)


def _mutate(
    rng: np.random.Generator, before: Particles, at: TemperedDensity, kernels: list, pace: Pace
) -> tuple[Particles, int, float]:
    """Sweep until the particles forget where they were. `kernels` are tuned in place.

    Returns the particles, the sweeps, and their correlation with before.
    """
    after, sweeps, correlation = before, 0, 1.0
    last: list[MoveInfo | None] = [None] * len(kernels)

    def tuned(kernel: Kernel, info: MoveInfo | None) -> Kernel:
        return kernel.tune(after, at, info) if hasattr(kernel, "tune") else kernel

    most = pace.moves or pace.sweeps * (pace.lengthening if at.temperature == 1 else 1)
    while sweeps < most and (pace.moves or correlation > _MIXED):
        for number, kernel in enumerate(kernels):
            kernels[number] = tuned(kernel, last[number])
            after, last[number] = kernels[number].step(rng, after, at)
        sweeps, correlation = sweeps + 1, _correlation(before, after, at)
    kernels[:] = map(tuned, kernels, last)
    return after, sweeps, correlation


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

    white = jumps(fit_ellipsoid(both).standardise(both))
    luck = np.exp(np.sqrt(4 * np.log(both.shape[1]) / len(both)))  # of the least of many
    slowest = [*jumps(ranks), white.sum() / max(len(white), 1), *(luck * jumps(squashed))]
    return float(1 - min(slowest))
