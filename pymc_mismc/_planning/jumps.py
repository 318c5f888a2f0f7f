"""Looks past a false calm: levels that agree by accident, before one that changes the model.

Grids that all miss a narrow peak, or all sample a season at its zeros, give small increments.
Taken for convergence, these would leave the finer indices undrawn.
"""

import numpy as np

from pymc_mismc._core.lattice import Index, at_most, step
from pymc_mismc._planning.context import Pilot
from pymc_mismc._planning.paths import Route
from pymc_mismc._planning.raising import DEAREST_MOVE, highest_start
from pymc_mismc._planning.survey import Survey
from pymc_mismc._smc.coupling import finite

# A jump changes the evidence by at least this share.
_LARGE = 0.7
# And by this many times any earlier step.
_OUTGROWN = 2.0
# An iterative solver's own noise, up to so many times rounding, is no jump.
_NOISE = 100
# Beyond the survey only this many particles are solved, as each is dear.
_FAR_PARTICLES = 2
# At up to this many further levels.
_FURTHEST_LEVELS = 12


def late_jump(
    pilot: Pilot, route: Route, survey: Survey, scales: np.ndarray, rounding: float
) -> tuple[Index, int] | None:
    """An index on an axis whose increment dwarfs those before it, and that direction."""
    home, ceiling = route.trial.coupling.index, highest_start(pilot)
    for direction in range(len(home)):
        axis = [index for index in survey.axis(direction, 0) if at_most(index, ceiling)]
        beyond = [index for index in axis if index[direction] > home[direction]]
        sizes = [_size(survey.samples[index][:, 0]) for index in beyond]
        for number in reversed(range(1, len(beyond))):
            if sizes[number] > max(_LARGE, _OUTGROWN * max(sizes[:number])):
                return beyond[number], direction
        flat = axis and all(_size(survey.samples[index] / scales) <= rounding for index in axis)
        if flat and (found := _probe_beyond(pilot, route, survey, direction, scales, rounding)):
            return found, direction
    return None


def _probe_beyond(
    pilot: Pilot, route: Route, survey: Survey, direction: int, scales: np.ndarray, rounding: float
) -> Index | None:
    cost, ceiling = pilot.target.lattice.solve_cost, highest_start(pilot)
    rough_draws = Survey(pilot, route, survey.centre, _FAR_PARTICLES)
    index = survey.axis(direction, 0)[-1]
    for _ in range(_FURTHEST_LEVELS):
        index = step(index, direction)
        if cost(index) > DEAREST_MOVE * cost(survey.start) or not at_most(index, ceiling):
            break
        rough_draws.measure([index])
        if (
            index in rough_draws.samples
            and _size(rough_draws.samples[index] / scales) > _NOISE * rounding
        ):
            return index
    return None


def _size(sample: np.ndarray) -> float:
    return float(np.sqrt(np.mean(finite(sample) ** 2, axis=0)).max())
