"""The check inside a run: Markov moves from the very particles that make the estimate.

It owes the pilot nothing but a step's shape, and so also catches a plan made for other data.
"""

import math
from collections.abc import Sequence
from dataclasses import dataclass
from typing import Any

import numpy as np

from pymc_mismc._core.target import Target
from pymc_mismc._smc.coupling import Coupling, Tally
from pymc_mismc._smc.density import MoveInfo, TemperedDensity
from pymc_mismc._smc.drift import drift
from pymc_mismc._smc.increment import Increment
from pymc_mismc._smc.kernels import RandomWalk
from pymc_mismc._smc.latent_kernels import Rotation
from pymc_mismc._smc.particles import log_mean, scaled, systematic_resample, take
from pymc_mismc._smc.sampler import Path

# A walk takes its shape from the chains, and with fewer for each dimension would favour them.
_CHAINS_PER_DIMENSION = 2
# Fewer chains than this cannot tell a drift from luck.
_FEWEST_CHAINS = 24


@dataclass(frozen=True)
class RunCheck:
    """`drift` is in standard errors, and NaN if the run was too small to be checked."""

    drift: float
    tally: Tally


def check_run(
    rng: np.random.Generator,
    target: Target,
    path: Path,
    increments: Sequence[Increment],
    chains: int,
    moves: int,
) -> RunCheck:
    index, points, log_weights = path.base, [], []
    for increment in increments:
        if increment.check_points is not None and np.isfinite(increment.log_scales).any():
            with np.errstate(divide="ignore"):
                log_mass = log_mean(increment.log_scales + np.log(increment.sums[:, 0]))
            share = increment.size * len(increment.sums) / len(increment.check_points)
            points.append(increment.check_points)
            log_weights.append(np.full(len(increment.check_points), log_mass + np.log(share)))
    if not points or chains < _FEWEST_CHAINS:
        return RunCheck(math.nan, Tally())
    weights = scaled(np.concatenate(log_weights))[0]
    rows = systematic_resample(rng, weights[None], min(chains, len(weights)))
    distinct, copies = np.unique(rows, return_inverse=True)
    coupling = Coupling(path.wrap(target), index, (index,), path.reference)
    before = particles = take(coupling.evaluate(np.concatenate(points)[distinct]), copies)
    density = TemperedDensity(coupling, 1.0)
    frozen = next((stage.kernels for stage in reversed(path.stages) if stage.kernels), ())
    # A walk can leave a fit that is too narrow, where turns within it cannot.
    own: list[Any] = [Rotation(may_use_gradients=False)] * bool(path.reference.fitted)
    own += [RandomWalk()] * (not own or len(distinct) > _CHAINS_PER_DIMENSION * len(coupling.head))
    last: list[MoveInfo | None] = [None] * len(own)
    for move in range(moves):
        if frozen:
            particles, _ = frozen[move % len(frozen)].step(rng, particles, density)
        else:
            turn = move % len(own)
            own[turn] = own[turn].tune(particles, density, last[turn])
            particles, last[turn] = own[turn].step(rng, particles, density)
    return RunCheck(drift(density, before, particles), coupling.tally)
