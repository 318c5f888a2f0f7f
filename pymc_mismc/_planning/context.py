"""What all steps of one pilot share: the search's context, and the user's settings."""

import math
import time
from collections.abc import Callable
from dataclasses import dataclass, field

import numpy as np

from pymc_mismc._archive.holdings import Holdings
from pymc_mismc._planning.draft import Draft
from pymc_mismc._planning.settings import Goal, Scheme, Tuning
from pymc_mismc._search.context import Search
from pymc_mismc._smc.coupling import Coupling
from pymc_mismc._smc.reference import Reference

# About what a whole pilot costs, in solves at the coarsest index.
_TYPICAL_SOLVES = 10_000
# The pilot aims at this share of a budget.
_PILOT_SHARE = 0.4
# With a smaller share of its usual particles it learns nothing.
_LEAST_EFFORT = 0.1
_TIMED_SOLVES = 16


@dataclass(frozen=True)
class Pilot(Search):
    tuning: Tuning = field(default_factory=Tuning)
    scheme: Scheme = field(default_factory=Scheme)
    goal: Goal | None = None  # None where only the solver's own levels are of interest
    holdings: Holdings = field(default_factory=Holdings)
    keep_draft: Callable[[Draft], None] = field(default=lambda draft: None)


def effort_within(pilot: Pilot) -> float:
    """Shrink the pilot if it would eat much of a time budget, as judged by a few solves."""
    target, budget, solves = pilot.target, pilot.budget, math.inf
    if budget.seconds < math.inf:
        index, rng = target.lattice.coarsest, np.random.default_rng(0)
        coupling = Coupling(target, index, (index,), Reference(index), pilot.tally)
        seconds = []
        # A solver's first call may compile it, and a call of any size has a cost of its own.
        for count in (1, 1, 1 + _TIMED_SOLVES):
            began = time.perf_counter()
            coupling.draw(rng, 1, count)
            seconds.append(time.perf_counter() - began)
        each = max(seconds[2] - seconds[1], 1e-9) / _TIMED_SOLVES
        solves = budget.seconds / each
    return float(np.clip(_PILOT_SHARE * solves / _TYPICAL_SOLVES, _LEAST_EFFORT, 1.0))
