"""Nested fits for a posterior in several pieces, such as the two branches of a hyperbola.

A nested fit follows the piece that it began on. Laplace's Gaussian at another piece's peak would
cover only a short stretch of it, so each such piece gets a nested fit of its own.
"""

import numpy as np

from pymc_mismc._search.candidates import is_lost, weigh
from pymc_mismc._search.exploration import Exploration
from pymc_mismc._search.fitting import Hints, Sample, weighted_sample
from pymc_mismc._search.nesting import nested_proposal
from pymc_mismc._search.surface import Surface
from pymc_mismc._smc.mixture import SHARE_POWER
from pymc_mismc._smc.proposal import Proposal, blend, draw

_MOST_BRANCHES = 3  # beside the first
# A branch's mass is known only roughly, and a far one moves a mean by much more than its share.
_SMALLEST_SHARE = 0.15
_SEEDS = 64


def nested_branches(
    surface: Surface, found: Exploration, sample: Sample, until: float
) -> tuple[Proposal, Hints] | None:
    """None if no coordinates drive."""
    search = surface.search
    if (main := nested_proposal(surface, sample, until)) is None:
        return None
    parts, shares, log_z, tried = [main[0]], [1.0], found.log_mass, 0
    for peak in sorted(found.peaks.found, key=lambda peak: -peak.log_mass):
        if tried == _MOST_BRANCHES or search.used > until:
            break
        if peak.mode is None or not is_lost(peak, blend(shares, parts), log_z):
            continue
        seeds, tried = draw(search.rng, peak.mode, _SEEDS), tried + 1
        near = weighted_sample(seeds, np.ones(_SEEDS))
        if branch := nested_proposal(surface, near, until, blend(shares, parts), log_z):
            log_share = min(weigh(surface, branch[0]).log_mass - log_z, 0.0)
            shares.append(max(np.exp(SHARE_POWER * log_share), _SMALLEST_SHARE))
            parts.append(branch[0])
    return blend(shares, parts), main[1]
