"""Tries the ways to cancel an increment's noise, and keeps those that pay on this model."""

from dataclasses import replace

import numpy as np

from pymc_mismc._planning.context import Pilot
from pymc_mismc._planning.paths import Route
from pymc_mismc._planning.survey import Survey
from pymc_mismc._smc.coupling import finite
from pymc_mismc._smc.gaussian import LowRankGaussian

_PARTICLES = 32
# A pair's cost is at most twice a single's, and pairs gain more further out than here.
_PAIR_MARGIN = 1.4
# Recentring costs a gradient at each corner, and so has to gain this much.
_RECENTRING_GAIN = 2.0


def with_cancellation(pilot: Pilot, route: Route, centre: np.ndarray, scales: np.ndarray) -> Route:
    """`scales` has the columns of a `Forecast`."""
    target, reference = pilot.target, route.path.reference
    start, finer = reference.anchor, target.lattice.refine(reference.anchor)
    if route.trial.coupling.index != start or finer == start:
        return route
    can_pair = not route.path.moves and target.gaussian(finer).sum() > target.gaussian(start).sum()
    movable = isinstance(reference.fitted, LowRankGaussian) and target.movable(finer).any()
    can_recentre = bool(movable and target.differentiable())
    if not can_pair and not can_recentre:
        return route
    # Both trials get the same particles, so that luck does not decide between them.
    costs, seed = {}, pilot.rng.integers(2**63)
    for recentred in (False, True)[: 1 + can_recentre]:
        tried = route.with_reference(antithetic=bool(can_pair), recentred=recentred)
        survey = Survey(replace(pilot, rng=np.random.default_rng(seed)), tried, centre, _PARTICLES)
        axes = [survey.axis(direction, 0)[:2] for direction in range(len(start))]
        survey.measure([axis[-1] for axis in axes if axis])
        markup = _RECENTRING_GAIN if recentred else 1.0
        costs[False, recentred] = markup * _variance(survey.unpaired, scales)
        if can_pair:
            costs[True, recentred] = markup * 2 * _variance(survey.samples, scales) / _PAIR_MARGIN
    antithetic, recentred = min(costs, key=costs.__getitem__)
    return route.with_reference(antithetic=antithetic, recentred=recentred)


def _variance(samples: dict, scales: np.ndarray) -> float:
    return sum(float(np.var(finite(s) / scales, axis=0).sum()) for s in samples.values())
