"""Whether particles are where the posterior is, by a test that owes nothing to any fit.

Markov moves leave draws from the posterior in it. Particles that lie beside it climb, those
that miss its tails sink, and those from a proposal with a hole move to where their weight
would have been large. So the moves must not shift the mean log density, or the mean log weight.
"""

import numpy as np
from scipy.stats import rankdata

from pymc_mismc._smc.density import TemperedDensity
from pymc_mismc._smc.particles import Particles, potential

# In standard errors. A healthy run passes this about one time in a few hundred.
LARGEST_DRIFT = 4.0
# A shift in mean rank below this is harmless, however many particles show it.
_NEGLIGIBLE_SHIFT = 0.02


def drift(density: TemperedDensity, before: Particles, after: Particles) -> float:
    """The larger of the two shifts, in standard errors. Ranks make it safe for any tails."""
    # Copies of a particle share its luck, so they count as one.
    family = np.unique(before.positions.sum(axis=1), return_inverse=True)[1]
    found = 0.0
    for statistic in (density.log_density, potential):
        values = np.concatenate([statistic(before), statistic(after)])
        first, second = np.split(rankdata(values) / len(values), 2)
        changes = second - first
        shift = changes.mean()
        noise = np.linalg.norm(np.bincount(family, changes - shift)) / len(changes)
        found = max(found, abs(shift) / max(noise, _NEGLIGIBLE_SHIFT / LARGEST_DRIFT))
    return float(found)
