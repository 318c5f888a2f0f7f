"""Which levels the pilot's batches are solved at, how far up its fits go, and where they start."""

from collections.abc import Mapping, Sequence

import numpy as np

from pymc_mismc._core.lattice import Index, at_most, box, crossings, step
from pymc_mismc._planning.assessment import Assessment
from pymc_mismc._planning.convergence import Convergence
from pymc_mismc._planning.knowledge import Knowledge
from pymc_mismc._planning.raising import DEAREST_MOVE, is_within_reach

# The steps that are fitted at first. Two give a rate.
_FIRST_DEPTH = 2
# The most that ever are. Each further one is dearer.
_DEEPEST = 8
# The share of a batch that is solved one level up, unless that level's fit needs more.
_FIRST_STEP_SHARE = 0.25
# Shares are of at least so many points. A small budget's batches would leave a step's fit so few
# solves that it errs more than the start's, in tails that the run's few particles miss.
_SHARED_OF = 16
# In nats. While the start misses by more, it has more need of those solves.
_FAIR_MISS = 0.5
# In nats. A miss below this asks for no solves.
_NEGLIGIBLE_MISS = 0.05
# A batch's miss is noisy, and up to so many times the jitter is put down to that.
_JITTER_SDS = 2.0
# The start is raised on the evidence of this many batches, since one is noisy.
_EVIDENCE = 3
# With fewer solves for each term of a plane, a step may miss for want of them.
_SOLVES_PER_TERM = 6
# In nats. A smaller step is left to the run's weights, which is cheaper than a higher start.
_LARGEST_MIXED_STEP = 0.4


def can_solve(known: Knowledge, index: Index) -> bool:
    pilot, cost = known.pilot, known.pilot.target.lattice.solve_cost
    within = cost(index) <= pilot.limits.work * cost(known.start)
    return within and pilot.can_afford(index) and pilot.can_pay(index, 2)


def first_depths(known: Knowledge) -> list[int]:
    axes = [
        [step(known.start, direction, n + 1) for n in range(_FIRST_DEPTH)]
        for direction in range(len(known.start))
    ]
    return [sum(can_solve(known, index) for index in axis) for axis in axes]


def fitted_indices(known: Knowledge) -> list[Index]:
    """The start, and those whose steps from it are fitted."""
    start = known.start
    axes = [step(start, d, n + 1) for d, depth in enumerate(known.depths) for n in range(depth)]
    return [start, *(index for index in axes + crossings(start) if can_solve(known, index))]


def tested_indices(known: Knowledge) -> list[Index]:
    """A fitted step's increment is small, and says nothing of the next one, so that is tested."""
    start, near = known.start, box(known.start, known.pilot.target.lattice.refine(known.start))
    axes = [step(start, d, depth + 1) for d, depth in enumerate(known.depths)]
    # The next mixed step along the diagonal can far exceed those beside it.
    ends = [(c, tuple(2 * a - b for a, b in zip(c, start, strict=True))) for c in crossings(start)]
    beyond = near + axes + [index for corner, end in ends for index in box(corner, end)]
    return list(dict.fromkeys(fitted_indices(known) + [i for i in beyond if can_solve(known, i)]))


def beyond_jitter(known: Knowledge, misses: Mapping[Index, float], index: Index) -> float:
    """The part of a miss that more solves, or another start, could remove."""
    return max(misses.get(index, 0.0) - _JITTER_SDS * known.jitter, 0.0) * (not known.grows(index))


def needed_share(known: Knowledge, misses: Mapping[Index, float], index: Index) -> float:
    """Multilevel Monte Carlo's rule, with the fits' misses for sds."""
    cost, start = known.pilot.target.lattice.solve_cost, known.start
    ratio = beyond_jitter(known, misses, index) / (misses.get(start, np.inf) + _NEGLIGIBLE_MISS)
    return ratio * np.sqrt(cost(start) / cost(index))


def counts_for(
    known: Knowledge, indices: list[Index], misses: Mapping[Index, float], least: int, size: int
) -> dict[Index, int]:
    """How many of a batch's first points each index gets. A step needs those below it too."""
    cost, start, counts = known.pilot.target.lattice.solve_cost, known.start, {}
    fitted = fitted_indices(known) * known.corrects
    shared_of = _SHARED_OF // known.subjects if least and misses.get(start, 0) < _FAIR_MISS else 0
    for index in indices:
        dearer = max(cost(index) / cost(start), 2.0 ** (sum(index) - sum(start)))
        share = _FIRST_STEP_SHARE * (dearer / 2) ** -1.5
        needed = min(needed_share(known, misses, index), 0.6 ** (sum(index) - sum(start)))
        usual = share * max(size, shared_of)
        count = round(max(usual, needed * size * (index in fitted), least))
        counts[index] = size if index == start else min(count, size)
    return {i: max(n for j, n in counts.items() if at_most(i, j)) for i in indices}


def higher_start(known: Knowledge, recent: Sequence[Mapping[Index, float]]) -> Index:
    """One level up in each direction whose first steps have kept missing as much as the start.

    Such a level is rough or far off, and its solves and those above cost more than the next
    level's alone would. But jitter that every level has is no reason to move.
    """
    start, lattice = known.start, known.pilot.target.lattice
    if len(recent) < _EVIDENCE:
        return start
    raised = list(_beside_mixed_steps(known, recent[-1]))
    for direction, rate in enumerate(lattice.cost_rate):
        axis = [step(start, direction, n) for n in range(known.depths[direction] + 2)]
        if known.solves_at(axis[1]) < _SOLVES_PER_TERM * (known.dimension + 1):
            continue
        own, *steps = np.median(
            [[beyond_jitter(known, m, i) for i in axis] for m in recent[-_EVIDENCE:]], axis=0
        )
        worst = max(steps[:2])
        dear = worst * 2 ** (-rate / 2) > own * (1 - 2.0 ** -max(rate, 1)) + _NEGLIGIBLE_MISS / 2
        if dear and (len(steps) < 2 or steps[-1] < worst / 3):
            raised[direction] = start[direction] + 1
    return tuple(raised) if may_start_at(known, tuple(raised)) else start


def _beside_mixed_steps(known: Knowledge, misses: Mapping[Index, float]) -> Index:
    """No fit reaches a far mixed step. If one is large, the start that puts it nearer an axis."""
    start, fitted = known.start, fitted_indices(known)
    mixed = [i for i in misses if i not in fitted and np.count_nonzero(np.subtract(i, start)) > 1]
    worst = max(mixed, key=misses.__getitem__, default=start)
    if misses.get(worst, 0.0) < _LARGEST_MIXED_STEP + 2 * max(misses.get(i, 0.0) for i in fitted):
        return start
    offsets = np.subtract(worst, start)
    return step(start, int(np.where(offsets > 0, offsets, np.inf).argmin()))


def may_start_at(known: Knowledge, index: Index) -> bool:
    """Within the loop, whose points keep their coordinates."""
    return may_choose(known, index) and not known.grows(index)


def may_choose(known: Knowledge, index: Index) -> bool:
    pilot = known.pilot
    return pilot.tuning.start is None and is_within_reach(pilot, index) and pilot.can_pay(index, 16)


def goes_deeper(
    known: Knowledge, direction: int, found: Convergence, test: Assessment, wanted: np.ndarray
) -> bool:
    """Whether the steps beyond the fitted ones are in doubt, or too large to leave to the run."""
    pilot, start, depth = known.pilot, known.start, known.depths[direction]
    last, cost = step(start, direction, depth + 1), pilot.target.lattice.solve_cost
    if last not in test.misses or found.jitter:
        return False
    if depth >= _DEEPEST or cost(last) > DEAREST_MOVE * cost(start):
        return False
    if found.flat or not found.regular:
        return can_solve(known, step(last, direction))
    # What Richardson's rule leaves is sampled rarely, and its error is known poorly.
    remainder = np.sqrt(test.variance(last, wanted)) / (1 - 2.0 ** -max(found.rate / 2, 1)) ** 2
    further = can_solve(known, step(last, direction)) or not pilot.target.lattice.allows(
        step(last, direction)
    )
    # While the fitted step below misses by far more, a fit of this one would gain nothing.
    stands_out = test.variance(last, wanted) > test.variance(step(last, direction, -1), wanted) / 4
    return bool(known.corrects and further and stands_out and remainder > 2)
