"""Tries a proposal: a small run from it, and Markov moves that cross-examine the result."""

from collections.abc import Sequence
from dataclasses import dataclass
from enum import Enum, auto

import numpy as np

from pymc_mismc._search.candidates import MARKOV_NATS
from pymc_mismc._search.context import Search
from pymc_mismc._search.fitting import Sample, weighted_sample
from pymc_mismc._search.tempering import MAX_SWEEPS, Tempered, latent_kernels, mutate, temper
from pymc_mismc._smc.coupling import Coupling
from pymc_mismc._smc.density import Kernel, TemperedDensity
from pymc_mismc._smc.drift import LARGEST_DRIFT, drift
from pymc_mismc._smc.latent_kernels import Hamiltonian, Rotation
from pymc_mismc._smc.particles import Particles, log_mean, potential
from pymc_mismc._smc.tails import weight_tail

# A trial's particles for each dimension. More give a better refit.
_PER_DIMENSION = 48
# With fewer, its weights would show nothing.
_FEWEST = 256
# More take long, and add little.
_MOST = 4096
# Only this many take a bridge, whose moves are dear.
_BRIDGED = 256
_LEAST = 32  # whatever the budget
# A reweighting beats several stages of moves. To learn from, it must keep this share.
_LEARNING_SHARE = 0.05
# To be believed, this share.
_BELIEVED_SHARE = 0.1
# And this where it is a plain Gaussian that no refit will mend.
_STEADY_SHARE = 0.25
# While a fit is being learnt, a better fit does more than further moves would.
_HASTY_SWEEPS = 5
# From this many dimensions on, a move without gradients is too slow to learn from.
_GRADIENTS_FROM = 32
# The chains that check a trial. More see a smaller drift.
_CHAINS = 64
# Their most where points are cheap.
_MOST_CHAINS = 256
# A refit to a bridge's particles takes this many points for each dimension.
_TRAINING_PER_DIMENSION = 100
# And at most this many, since each takes moves.
_MOST_TRAINING = 3000
# The slowest coordinate understates what a move tells of the others.
_LEAST_WORTH = 0.3
# Particles this correlated with their past have not moved, and so prove nothing.
_STUCK = 0.9
# A bridge asks for this, or its batches would differ wildly.
_MIXED_ENOUGH = 0.6
# How many times rougher than it looked the last reweighting may prove from the posterior's side.
_LOG_ROUGHER = np.log(8.0)
# Log Z may lie this many of its errors below a bound or an earlier estimate.
_ERRORS = 4.0
# And this many nats more.
_NATS = 0.1
# A bridge's log Z is skewed, and proves this many nats less than its errors say.
_BRIDGE_LUCK = 0.5


class Pace(Enum):
    """How much trouble a trial takes."""

    ROUGH = auto()  # few particles and few moves, to compare levels by
    LEARNING = auto()  # many particles and few moves, to refit to
    STEADY = auto()  # as many moves as it takes, where no refit will follow
    CAREFUL = auto()  # that and short steps, where no fit will do

    @property
    def hasty(self) -> bool:
        return self in (Pace.ROUGH, Pace.LEARNING)


@dataclass(frozen=True)
class Trial:
    """`warning` says what is wrong with the run, and is empty if nothing is."""

    run: Tempered
    samples: tuple[Sample, ...]
    warning: str

    @property
    def cost(self) -> float:
        """Solves for each effective particle."""
        return (1 + self.run.roughness) * (1 + self.run.cost_of_moves)

    @property
    def slack(self) -> float:
        # A bridge's noise is larger than its weights show, as its moves are not perfect.
        return _ERRORS * self.run.log_z_error * (1 + (len(self.run.stages) > 1)) + _NATS

    @property
    def bound(self) -> float:
        luck = MARKOV_NATS if self.warning else _BRIDGE_LUCK * (len(self.run.stages) > 1)
        return -np.inf if self.run.gave_up else self.run.log_z - self.slack - luck

    def warning_given(self, bound: float) -> str:
        if self.run.log_z + self.slack < bound:
            return f"its log Z of {self.run.log_z:.5g} lies below a proven bound of {bound:.5g}"
        return self.warning


def try_proposal(search: Search, coupling: Coupling, pace: Pace, until: float) -> Tempered | None:
    """A run from the coupling's reference, which gives up once `until` of the budget is used."""
    count = max(_PER_DIMENSION * len(coupling.head) * (pace is Pace.LEARNING), _FEWEST)
    return temper(
        search.rng,
        coupling,
        max(min(search.plenty(count, coupling.index), int(_MOST * search.effort)), _LEAST),
        kernels=_kernels(coupling, pace),
        moved=max(
            search.at_most(_BRIDGED // (1 if pace.hasty else 2), coupling.index), _LEAST // 2
        ),
        most_sweeps=_HASTY_SWEEPS if pace.hasty else MAX_SWEEPS,
        direct_share=_LEARNING_SHARE if pace.hasty else _STEADY_SHARE,
        careful=pace is Pace.CAREFUL,
        give_up=lambda stages: search.used > until,
    )


def _kernels(coupling: Coupling, pace: Pace, tuned: Sequence[Kernel] = ()) -> list[Kernel]:
    gradients = not pace.hasty or len(coupling.head) >= _GRADIENTS_FROM
    if gradients and pace is not Pace.ROUGH and not tuned and coupling.target.differentiable():
        tuned = [Hamiltonian()]
    return latent_kernels(coupling.target, coupling.reference, tuned, gradients)


def examine(search: Search, run: Tempered, pace: Pace, until: float = 1.0) -> Trial:
    """To learn from, a bridge's few particles go on moving, until `until` of the budget."""
    coupling, population = run.coupling, run.population
    count = (
        search.at_most(_CHAINS, coupling.index)
        if not pace.hasty
        else min(search.plenty(_CHAINS, coupling.index), _MOST_CHAINS)
    )
    density, before = (
        TemperedDensity(coupling, 1.0),
        run.subsample(search.rng, count, shuffle=False),
    )
    kernels = _kernels(coupling, pace, run.last_kernels or [Rotation(may_use_gradients=False)])
    wanted = min(_TRAINING_PER_DIMENSION * len(coupling.head), _MOST_TRAINING) * search.effort
    wanted *= pace is Pace.LEARNING and len(run.stages) > 1
    # A check of a good reweighting needs few moves at any pace.
    sweeps = _HASTY_SWEEPS if pace.hasty or len(run.stages) == 1 else MAX_SWEEPS
    visited, size, particles, memory = list[Particles](), 0.0, before, 1.0
    while not visited or (len(visited) * count < wanted and search.used < until):
        particles, _, correlation = mutate(
            search.rng, particles, density, kernels, None, sweeps, lambda: search.used > 0.8
        )
        visited.append(particles)
        memory = min(memory, correlation)
        size += count * max((1 - correlation) / (1 + correlation), _LEAST_WORTH)

    warning, gains = "", run.last_increase * potential(population.particles)
    log_weights = population.log_weights.ravel()
    seen = log_mean(log_weights + gains) - log_mean(log_weights)
    met = log_mean(run.last_increase * np.concatenate([potential(each) for each in visited]))
    if run.gave_up:
        warning = "tempering did not reach the posterior"
    elif drift(density, before, particles) > LARGEST_DRIFT:
        warning = "Markov moves carry its particles elsewhere"
    elif met > seen + _LOG_ROUGHER:
        warning = "Markov moves reach mass that its particles miss"
    elif weight_tail(run.weights).heavy or run.efficiency < _BELIEVED_SHARE:
        warning = "its weights are heavy-tailed"
    elif memory > _STUCK or run.correlation > _MIXED_ENOUGH:
        warning = "Markov moves hardly move its particles"

    head = coupling.head
    points = np.concatenate([each.positions[:, head] for each in visited])
    # Neighbours are copies of one particle, and stay alike while the moves are slow.
    families = np.tile(np.arange(count) * _CHAINS // count, len(visited))
    samples = [Sample(points, np.ones(len(points)), families, size)]
    if len(run.stages) == 1:
        samples.append(weighted_sample(population.particles.positions[:, head], run.weights))
    return Trial(run, tuple(samples), warning)
