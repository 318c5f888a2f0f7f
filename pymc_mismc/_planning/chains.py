"""Ends a bridge with a Markov chain, all of whose states count: Dau and Chopin's waste-free SMC.

The evidence needs many particles to cross the bridge. A mean needs many draws, and once a particle
has reached the posterior, a few more moves give a new one for less than a second crossing.
"""

import math
from dataclasses import replace

import numpy as np

from pymc_mismc._planning.context import Pilot
from pymc_mismc._planning.paths import Route
from pymc_mismc._planning.settings import wanted_errors
from pymc_mismc._search.tempering import MAX_SWEEPS, latent_kernels, mutate
from pymc_mismc._smc.density import TemperedDensity
from pymc_mismc._smc.sampler import Stage

# The particles that tune the chain's moves. More measure its correlation better.
_TUNED = 64
# A chain costs at most so many crossings, which are lost where it mixes worse than it seemed to.
_MOST_CROSSINGS = 2
# A longer one would take more memory, and gain little.
_LONGEST = 64
# So few particles cannot show a smaller correlation.
_LEAST_CORRELATION = 0.2
# A budget must leave room for so many particles, or the errors would rest on too few batches.
_FEWEST_IN_BUDGET = 512


def with_chain(pilot: Pilot, route: Route, scales: np.ndarray) -> Route:
    """With the chain that reaches the goal at the least cost, unless none beats the plain path."""
    path, trial, goal, lattice = route.path, route.trial, pilot.goal, pilot.target.lattice
    ours = path.reference.fitted and not (pilot.tuning.by_hand or pilot.scheme.allocation == "iid")
    if not (ours and path.moves) or goal is None or goal.particles or route.warning:
        return route
    wanted = wanted_errors(goal, pilot.target.quantities, scales) / scales
    crossings, draws = trial.roughness / wanted[0] ** 2, np.min(wanted[1:], initial=np.inf) ** -2
    plain = path.passes(path.base, lattice)
    most = min((1 + _MOST_CROSSINGS) * plain, _affordable_passes(pilot, route))
    if draws <= crossings or most <= plain:
        return route

    kernels = latent_kernels(pilot.target, path.reference, trial.last_kernels)
    particles = trial.subsample(pilot.rng, pilot.at_most(_TUNED, trial.coupling.index))
    density = TemperedDensity(trial.coupling, 1.0)
    _, sweeps, left = mutate(pilot.rng, particles, density, kernels, None, MAX_SWEEPS)
    correlation = max(left, _LEAST_CORRELATION) ** (1 / sweeps)

    def cost(each: Route) -> float:
        passes = each.path.passes(path.base, lattice)
        return passes * max(crossings, draws / each.base_efficiency) if passes <= most else math.inf

    chained = (
        replace(
            route,
            path=replace(path, chain=Stage(1.0, tuple(kernels), length)),
            worth=_worth(length, correlation, trial.efficiency),
        )
        for length in range(2, _LONGEST + 1)
    )
    return min([route, *chained], key=cost)


def _worth(length: int, correlation: float, efficiency: float) -> float:
    """In independent draws, of an autoregression from particles that were just resampled."""
    lags = np.arange(1, length + 1)
    along = (1 + 2 * (1 - lags / length) @ correlation**lags) / length
    between = (1 / efficiency - 1) * np.mean(correlation**lags) ** 2
    return float(1 / (along + between))


def _affordable_passes(pilot: Pilot, route: Route) -> float:
    each = _FEWEST_IN_BUDGET * pilot.target.lattice.solve_cost(route.path.base)
    return pilot.tally.work * (1 / pilot.used - 1) / each if each and pilot.used else math.inf
