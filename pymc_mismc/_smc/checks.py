"""Two checks of a run that owe nothing to any fit: Markov moves, and the tail of its weights.

Markov moves leave draws from the posterior in it. Particles that lie beside it climb, those that
miss its tails sink, and those from a proposal with a hole move to where their weight would have
been large. So the moves must not shift the mean log density, or the mean log weight.

The shape k of a generalised Pareto law is fitted to the largest weights, as in Vehtari, Simpson,
Gelman, Yao and Gabry, "Pareto smoothed importance sampling". A variance needs k < 1/2. Nothing is
smoothed, which would bias Z.
"""

import math
from collections.abc import Sequence
from dataclasses import dataclass
from typing import Any

import numpy as np
from scipy.stats import genpareto, rankdata

from pymc_mismc._smc.coupling import Coupling, Tally
from pymc_mismc._smc.density import MoveInfo, TemperedDensity
from pymc_mismc._smc.increment import Increment
from pymc_mismc._smc.kernels import RandomWalk
from pymc_mismc._smc.latent_kernels import Rotation
from pymc_mismc._smc.particles import Particles, log_mean, potential, resample, scaled, take
from pymc_mismc._smc.sampler import Path

# In standard errors. A healthy run passes this about one time in a few hundred.
BEYOND_CHANCE = 4.0
# A shift in mean rank below this is harmless, however many particles show it.
_NEGLIGIBLE_SHIFT = 0.02
# A walk takes its shape from the chains, and with fewer for each dimension would favour them.
_CHAINS_PER_DIMENSION = 2
# Fewer chains or weights than this cannot tell a flaw from luck.
_FEWEST = 24
# Above this shape, no practical number of draws gives a reliable mean.
_UNRELIABLE_SHAPE = 0.7
# The shape ignores the tail's size, and tiny bumps on even weights can have any shape. So the
# largest weight must also hold this share of the sum of squares, and so of the variance.
_DOMINANT_SHARE = 0.1
_OUTSTANDING = 12.0  # and be this many times the weight of a typical effective draw
# The shape is shrunk towards 0.5 as by this many points.
_PRIOR_POINTS = 10


@dataclass(frozen=True)
class RunCheck:
    """`drift` is in standard errors, and NaN if the run was too small to be checked."""

    drift: float
    tally: Tally


def check_points(
    rng: np.random.Generator, coupling: Coupling, increments: Sequence[Increment], chains: int
) -> Particles | None:
    """Equally weighted, from the very particles that make the estimate. None if too few."""
    points, log_weights = [], []
    for increment in increments:
        if increment.check_points is not None and np.isfinite(increment.log_scales).any():
            with np.errstate(divide="ignore"):
                log_mass = log_mean(increment.log_scales + np.log(increment.sums[:, 0]))
            share = increment.size * len(increment.sums) / len(increment.check_points)
            points.append(increment.check_points)
            log_weights.append(np.full(len(increment.check_points), log_mass + np.log(share)))
    if not points or chains < _FEWEST:
        return None
    weights = scaled(np.concatenate(log_weights))[0]
    rows = resample(rng, weights[None], min(chains, len(weights)))
    distinct, copies = np.unique(rows, return_inverse=True)
    return take(coupling.evaluate(np.concatenate(points)[distinct]), copies)


def drift(
    rng: np.random.Generator, coupling: Coupling, path: Path, before: Particles, moves: int
) -> tuple[float, Particles]:
    """The larger of the two shifts, in standard errors, and the moved particles."""
    density, after = TemperedDensity(coupling, 1.0), before
    # Copies of a particle share its luck, so they count as one.
    family = np.unique(before.positions.sum(axis=1), return_inverse=True)[1]
    frozen = next((stage.kernels for stage in reversed(path.stages) if stage.kernels), ())
    # A walk can leave a fit that is too narrow, where turns within it cannot.
    own: list[Any] = [Rotation()] * bool(path.reference.fitted)
    if not own or family.max() >= _CHAINS_PER_DIMENSION * len(coupling.head):
        own.append(RandomWalk())
    kernels, last = list[Any](frozen or own), dict[int, MoveInfo]()
    for turn in (move % len(kernels) for move in range(moves)):
        if not frozen:
            kernels[turn] = kernels[turn].tune(after, density, last.get(turn))
        after, last[turn] = kernels[turn].step(rng, after, density)
    found = 0.0
    for statistic in (density.log_density, potential):
        # Ranks make it safe for any tails.
        first, second = np.split(rankdata(np.append(statistic(before), statistic(after))), 2)
        changes = (second - first) / (2 * len(first))
        noise = np.linalg.norm(np.bincount(family, changes - changes.mean())) / len(changes)
        found = max(found, abs(changes.mean()) / max(noise, _NEGLIGIBLE_SHIFT / BEYOND_CHANCE))
    return float(found), after


@dataclass(frozen=True)
class Tail:
    """`shape` is NaN if there are too few weights to tell."""

    shape: float
    heavy: bool


def weight_tail(weights: np.ndarray) -> Tail:
    weights = np.sort(weights[weights > 0])
    if len(weights) < _FEWEST:
        return Tail(math.nan, False)
    weights = weights / weights[-1]
    count = math.ceil(min(len(weights) / 5, 3 * math.sqrt(len(weights))))
    shape = _pareto_shape(weights[-count:] - weights[-count - 1])
    rest = weights[: -max(count // 4, 1)]
    outstanding = rest.sum() > _OUTSTANDING * (rest @ rest)
    dominant = 1 / (weights @ weights) > _DOMINANT_SHARE
    return Tail(shape, bool(shape > _UNRELIABLE_SHAPE and dominant and outstanding))


def _pareto_shape(excesses: np.ndarray) -> float:
    if not len(excesses := excesses[excesses > 0]):
        return -math.inf
    shape = genpareto.fit(excesses / np.median(excesses), 0.5, floc=0, scale=1)[0]
    return float(np.average([shape, 0.5], weights=[len(excesses), _PRIOR_POINTS]))
