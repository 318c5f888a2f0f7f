"""The posteriors that a search on a mesh has reached, and the reasons to go a level higher.

Starting higher makes every solve dearer and every correction smaller. The ladder climbs in
all directions at once, until one more level would cost more than it saves.
"""

from dataclasses import dataclass, field

import numpy as np

from pymc_mismc._core.errors import LimitError, ModelError
from pymc_mismc._core.lattice import Index, Lattice, at_most
from pymc_mismc._planning.context import Pilot
from pymc_mismc._planning.raising import DEAREST_MOVE, highest_start, next_start
from pymc_mismc._search.agreement import Posterior
from pymc_mismc._search.other_levels import Gap, level_with_unseen_mode, measure_gap
from pymc_mismc._search.posterior import find_posterior, follow, nothing_found
from pymc_mismc._search.tempering import LOW_DIMENSION

# No sign of trouble moves a search to a level that is so many higher.
_FURTHEST_MOVE = 6
# A correction as large as this share of the evidence is too noisy to leave to the sum.
_LARGEST_GAP = 0.7
# Raise the start while over this share of draws change their log-likelihood by more than 2.
_NEGLIGIBLE_CHANGED = 0.002
# After this share of a budget, the start is raised only where it must be.
_CLIMBING_SHARE = 0.3
# Other modes are sought at up to this many times the cost of the first search's solves.
_MODE_CHECK_COST = 16
# And only if a budget affords this many solves there.
_MODE_CHECK_SOLVES = 16
# Unless declared, the variance is taken to fall at this rate.
_USUAL_RATE = 3.5
# And at least this much faster than the cost grows.
_LEAST_LEAD = 1.5
# Levels do not converge if they still differ by this share of the most in the last few.
_STALLED_SHARE = 0.5
# Fewer steps than this cannot show that.
_FEWEST_STEPS = 4


@dataclass
class Ladder:
    """The `fits` since the search last began afresh, at `first`, and the `earlier` ones.

    `distances` are those from each fit's likelihood to the next level's.
    """

    pilot: Pilot
    first: Index
    fits: list[Posterior] = field(default_factory=list)
    earlier: list[Posterior] = field(default_factory=list)
    distances: list[float] = field(default_factory=list)

    @property
    def start(self) -> Index:
        highest = tuple(map(min, self.fits[-1].index, highest_start(self.pilot)))
        return self.pilot.tuning.start or highest

    @property
    def used(self) -> list[Posterior]:
        """Those that the run's path has to cover. The last is close to the limit."""
        if self.pilot.tuning.start is None:
            return self.fits[-1:]
        return [fit for fit in self.earlier + self.fits if at_most(self.start, fit.index)]

    def climb_to(self, index: Index) -> bool:
        """False if the likelihood is zero wherever it was tried."""
        pilot, below = self.pilot, self.fits
        found = follow(pilot, below[-1], index) if below else find_posterior(pilot, index)
        self.fits += [found] if found else []
        return found is not None

    def afresh(self, index: Index) -> "Ladder":
        return Ladder(self.pilot, index, earlier=self.earlier + self.fits)


def first_ladder(pilot: Pilot, lowest: Index) -> Ladder:
    """An empty one, to begin at `lowest` or above."""
    target, fixed = pilot.target, pilot.tuning.start
    first = target.lattice.coarsest
    first = tuple(map(max, fixed if fixed and target.grows(first, fixed) else first, lowest))
    if not pilot.can_afford(first):
        raise LimitError(
            f"A particle has {target.dimension(first)} coordinates at index "
            f"{target.lattice.label(first)}, too many for the memory limit. Start lower, or raise "
            "Limits(memory=...)."
        )
    return Ladder(pilot, first)


def past_failure(ladder: Ladder, index: Index) -> Index:
    """The next level to try, where the solver fails everywhere at this one."""
    pilot, lattice = ladder.pilot, ladder.pilot.target.lattice
    first, finer = ladder.fits[-1].index if ladder.fits else ladder.first, lattice.refine(index)
    near = at_most(finer, lattice.refine(first, _FURTHEST_MOVE))
    cheap = lattice.solve_cost(finer) <= DEAREST_MOVE * lattice.solve_cost(first)
    if finer == index or not (near and cheap and pilot.can_afford(finer)):
        raise nothing_found(pilot, first, index)
    return finer


def past_gap(ladder: Ladder) -> Index | None:
    """The next level, if it differs so much that it is the better start, or the user's is above."""
    pilot, index = ladder.pilot, ladder.fits[-1].index
    target, lattice, fixed = pilot.target, pilot.target.lattice, pilot.tuning.start
    finer, below_start = next_start(pilot, index), fixed and not at_most(fixed, index)
    # A large growing model is dear to search again, above a start that is settled anyway.
    settled = fixed and target.grows(index, finer) and target.dimension(finer) > LOW_DIMENSION
    if not below_start and (finer == index or settled):
        return None
    gap = measure_gap(pilot, ladder.fits[-1].run, finer) if pilot.can_afford(finer) else Gap()
    ladder.distances.append(gap.distance)
    if fixed and below_start:
        raised = tuple(map(max, index, fixed))
        return raised if gap.size < _LARGEST_GAP else tuple(map(min, lattice.refine(index), raised))
    may_choose = not fixed and pilot.used <= _CLIMBING_SHARE
    if gap.size < _LARGEST_GAP and not (may_choose and _pays_to_climb(lattice, gap.size)):
        return None
    if not _stalled(lattice, ladder.distances, ladder.fits[0].index, finer):
        return finer
    if pilot.scheme.index_set is None:
        raise not_converging(lattice, lattice.coarsest, finer)
    return None


def past_unseen_mode(ladder: Ladder) -> Index | None:
    """A level that favours a region which the first search dropped."""
    pilot, first = ladder.pilot, ladder.fits[0].index
    lattice, ceiling = pilot.target.lattice, highest_start(pilot)
    cost = lattice.solve_cost
    dearest = max(_MODE_CHECK_COST * cost(first), cost(lattice.refine(ladder.fits[-1].index)))
    levels = dict.fromkeys(
        tuple(map(min, lattice.refine(first, n), ceiling)) for n in range(pilot.limits.levels + 1)
    )
    finer = [i for i in levels if i != first and cost(i) <= dearest and at_most(first, i)]
    finer = [i for i in finer if pilot.can_afford(i) and pilot.can_pay(i, _MODE_CHECK_SOLVES)]
    if not finer or pilot.target.grows(first, finer[-1]):
        return None
    return level_with_unseen_mode(pilot, ladder.fits[0].exploration, finer)


def past_changed_tail(pilot: Pilot, polished: Posterior) -> Index | None:
    """The next level, if it changes the likelihood of part of the posterior, mostly a tail."""
    index, finer = polished.index, next_start(pilot, polished.index)
    if pilot.tuning.start or index != polished.run.coupling.reference.anchor or finer == index:
        return None
    if not pilot.can_afford(finer) or pilot.target.grows(index, finer):
        return None
    return finer if measure_gap(pilot, polished.run, finer).changed >= _NEGLIGIBLE_CHANGED else None


def not_converging(lattice: Lattice, first: Index, last: Index) -> ModelError:
    return ModelError(
        f"The model does not converge in {lattice.name!r}: the increments do not shrink from index "
        f"{lattice.label(first)} to {lattice.label(last)}. Check that a higher index refines the "
        "solver, and that a growing variable lists its coarse modes first. If convergence sets in "
        "later, raise `coarsest`. For the posterior at one resolution, set `finest`."
    )


def _pays_to_climb(lattice: Lattice, size: float) -> bool:
    """Compare the sums of sqrt(variance * cost) over all increments, here and a level up."""
    cost = np.array(lattice.cost_rate)
    variance = np.maximum(lattice.variance_rate or _USUAL_RATE, cost + _LEAST_LEAD)
    # The gap is that of all directions together, whose parts add up to between the two norms.
    share = size / lattice.directions**0.75
    tails = share * np.sqrt(1 + 2**cost) / (1 - 2 ** ((cost - variance) / 2))
    higher = np.prod(2 ** (cost / 2) * (1 + tails * 2 ** (-variance / 2)))
    return bool(higher < np.prod(1 + tails))


def _stalled(lattice: Lattice, distances: list[float], first: Index, index: Index) -> bool:
    if lattice.finest is not None or len(distances) < _FEWEST_STEPS:
        return False
    dear = lattice.solve_cost(index) >= DEAREST_MOVE * lattice.solve_cost(first)
    recent = max(distances[-_FURTHEST_MOVE:-1])
    return (dear or len(distances) > _FURTHEST_MOVE) and distances[-1] > _STALLED_SHARE * recent
