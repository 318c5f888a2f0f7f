"""Short climbs from very many starts, where points are cheap, for modes with small basins.

A narrow mode attracts only the starts near it, and tempering drops it early. The few climbs
that end beyond a valley from every known peak are handed on to be finished.
"""

import numpy as np

from pymc_mismc._search.ascent import ascend
from pymc_mismc._search.context import is_costly
from pymc_mismc._search.peaks import Peaks, beyond_valleys, climb
from pymc_mismc._search.secant import Secant
from pymc_mismc._search.surface import Surface

# Basins shrink with the dimension, so starts grow as this times its square.
_PER_SQUARE = 40
# Up to this many.
_MOST_STARTS = 2000
# And up to this many coordinates in all, for time.
_MOST_NUMBERS = 20_000
# Without gradients, or with a solver, a swarm takes at most so many evaluations.
_MOST_EVALUATIONS = 60_000
_STEPS = 10
# Half the starts are pulled towards the prior's centre by this factor, where modes are likelier.
_PULL = 0.6
# The most waves in which short climbs are finished.
_WAVES = 12
# The climbs of each wave. More find more modes at once, and repeat more.
_FINISHED = 4
_SWARM_SHARE = 0.25


def with_swarm(surface: Surface, peaks: Peaks) -> Peaks:
    search, prior = surface.search, surface.prior
    dimension = prior.dimension
    count = min(_PER_SQUARE * dimension**2, _MOST_STARTS, _MOST_NUMBERS // dimension)
    each = _STEPS * (3 if surface.has_gradient else 1 + dimension)
    if search.target.boxes or not surface.has_gradient:
        count = min(count, _MOST_EVALUATIONS // each)
    count = int(count * search.effort)
    affordable = search.can_pay(surface.index, count * each) and search.used < _SWARM_SHARE
    if (
        count < _PER_SQUARE
        or is_costly(search.target, surface.index)
        or not affordable
        or not peaks.found
    ):
        return peaks
    starts = search.target.draw_prior(search.rng, surface.index, count)
    starts[::2] = prior.mean + _PULL * (starts[::2] - prior.mean)
    points, log_posteriors = ascend(Secant(surface, [prior], count), starts, _STEPS, _SWARM_SHARE)
    rows = np.argsort(-log_posteriors)[: np.isfinite(log_posteriors).sum()]
    for _ in range(_WAVES):
        known, rows = (
            len(peaks.found),
            rows[beyond_valleys(surface, peaks.found, points[rows], log_posteriors[rows])],
        )
        peaks = climb(surface, points[rows[:_FINISHED]], peaks)
        # The highest may all be on one peak, and the next wave then passes over its other climbs.
        rows = rows[_FINISHED:]
        if len(peaks.found) == known or not len(rows):
            break
    return peaks
