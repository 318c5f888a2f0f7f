"""What the loop decides from round to round: the power, the batch's size, and when to end."""

import math
import time
from bisect import bisect_left
from collections.abc import Callable
from dataclasses import dataclass, field
from functools import partial

import numpy as np

from pymc_mismc._core.errors import LimitError
from pymc_mismc._core.lattice import Index
from pymc_mismc._emulation.fitting import MOST_KNOTS
from pymc_mismc._emulation.kriging import POINTS_PER_TERM
from pymc_mismc._planning import levels
from pymc_mismc._planning.assessment import Assessment
from pymc_mismc._planning.knowledge import Knowledge

# Smaller batches waste fewer solves, and take more rounds of the library's own time.
_BATCH = 32
# At power 1 a batch is at least this share of all so far, so that rounds grow as the solves' log.
_BATCH_GROWTH = 0.15
# In nats. A fit that misses by more gets two solves a batch for each of its coordinates.
_GOOD_MISS = 0.1
# The power rises until it times the miss is this many nats.
_BEARABLE_MISS = 1.0
# The power rises by this factor however poor the fit is.
_LEAST_RISE = 1.25
# And by this if the miss is nearly bearable.
_USUAL_RISE = 1.6
# Where an archive covers the population, by this. A larger one could leap past its gaps.
_RISE_WITHOUT_SOLVES = 5.0
# The loop may end once the run would cost less than this share of what the loop has.
_RUN_SHARE = 0.35
# A test that foretells a run so many times dearer than the last did has met something new, such as
# a mode, which one more batch will mostly teach.
_SURPRISE = 10.0
# The loop ends once its solves have grown by this factor, and its miss has hardly fallen.
_PATIENCE = 2.5
# A start that had to be raised at power 1 is rough, and each further batch costs more.
_LATE_PATIENCE = 1.25
# The loop's share of a budget. The rest corrects the emulator, and gives the errors.
_BUDGET_SHARE = 0.7
# A budget is spread over about so many rounds, of which the last three lie in the posterior.
_BUDGET_ROUNDS = 9
# New modes are noise, whose rate takes so many times more solves at each level to judge.
_FOR_NEW_MODES = 4
# The first batch leaves room for so many solves that check the workers.
_REPEATS = 4
# In solves at the start. A smaller batch is not worth a fit.
_SMALLEST_BATCH = 4
# A smaller one could not test the finer levels too.
_SMALLEST_TEST = 12


@dataclass
class Schedule:
    """An `ending` round may be the last, and a `final` one must be.

    `misses` has those of each batch since the start last moved, and `history` the number of
    solves and the total miss of each batch at power 1. `work` is that of all batches, `batch_work`
    that of the last, and `run_work` what the last test foretold of the run.
    """

    power: float
    ending: bool = False
    final: bool = False
    misses: list[dict[Index, float]] = field(default_factory=list)
    history: list[tuple[int, float]] = field(default_factory=list)
    work: float = 0.0
    batch_work: float = 0.0
    run_work: float = math.inf
    surprised: bool = False
    raised_late: bool = False

    def next_counts(self, known: Knowledge) -> dict[Index, int]:
        """Each index's part of the next batch. A budget may hurry the power, or end the loop."""
        pilot, cost = known.pilot, known.pilot.target.lattice.solve_cost
        budget, spent, unit = pilot.budget, pilot.tally.work, cost(known.start)
        # The search of the last round and the run take time too.
        in_time = spent * budget.seconds / (time.perf_counter() - budget.began) / 2
        whole = _BUDGET_SHARE * min(budget.work, in_time)
        each, left = whole / _BUDGET_ROUNDS, whole - spent
        last = max(each, _SMALLEST_TEST * unit)
        if left < math.inf:
            self.power **= 1 - 1 / max((left - 3 * last) / each + 1, 1)
        testing, room = self.power == 1, each / (_SMALLEST_TEST * unit)
        indices = levels.tested_indices(known) if testing else levels.fitted_indices(known)
        # A small budget keeps its finer solves for the posterior, and has one at each level.
        indices, least = indices[: None if testing or room > 2 else 1], testing + (room > 10)
        least *= _FOR_NEW_MODES if room > 10 and pilot.target.grows(known.start) else 1
        counts_of = partial(levels.counts_for, known, indices, (self.misses or [{}])[-1], least)
        self.final = left < 1.6 * max(last, known.work_of(counts_of(_SMALLEST_BATCH)))
        self.ending |= self.final
        while indices[1:] and known.work_of(counts_of(_SMALLEST_BATCH)) > left:
            indices.remove(max(indices[1:], key=cost))
        allowed = left if self.final else last if testing else each
        grown = int(_BATCH_GROWTH * known.size * testing)
        poor = bool(self.misses) and math.hypot(*self.misses[-1].values()) > _GOOD_MISS
        return _filled(known, counts_of, max(_usual_size(known, poor), grown), allowed)

    @property
    def may_skip(self) -> bool:
        """The last round is never skipped, since it tests the fit on fresh solves."""
        return not self.ending and not self.history

    def skip(self) -> None:
        """Go on without a batch."""
        self.ending = self.power == 1
        self.power = min(self.power * _RISE_WITHOUT_SOLVES, 1.0)

    def note(self, known: Knowledge, counts: dict[Index, int], test: Assessment) -> None:
        """Record a batch and its test, and raise the power as far as that allows."""
        self.batch_work = known.work_of(counts)
        self.work += self.batch_work
        # At a low power, a miss counts for as much less.
        self.misses.append({index: self.power * miss for index, miss in test.misses.items()})
        miss = math.hypot(*self.misses[-1].values())
        # A fit with too few solves for a plane shows nothing of what more would do.
        if self.power == 1 and known.size - counts[known.start] > POINTS_PER_TERM * known.dimension:
            self.history.append((known.size, miss))
        bearable = _BEARABLE_MISS / (miss + 1e-300)
        rise = max(bearable, min(1 + 2 * bearable, _USUAL_RISE), _LEAST_RISE)
        self.power = min(self.power * rise, 1.0)

    def restart(self) -> None:
        """Forget the misses of a start that has been raised."""
        self.raised_late |= bool(self.history)
        self.misses, self.history, self.ending = [], [], False

    def foresee(self, run_work: float) -> None:
        """Record what the last test foretells of the run."""
        self.surprised = run_work > max(_SURPRISE * self.run_work, self.batch_work)
        self.run_work = run_work

    def is_cheap(self) -> bool:
        """Whether a further batch would save less than it costs. A last test is allowed noise."""
        return not self.surprised and self.run_work < _RUN_SHARE * self.work * (1 + self.ending)

    def has_stalled(self) -> bool:
        """Whether further batches would hardly lower the miss."""
        if not self.history:
            return False
        size, patience = self.history[-1][0], _LATE_PATIENCE if self.raised_late else _PATIENCE
        earlier = [miss for then, miss in self.history if then <= size / patience]
        recent = min(miss for _, miss in self.history[-2:])
        # Not even a miss that fell as the square of the solves would come within reach.
        hopeless = len(self.history) > 1 and recent * (size / MOST_KNOTS) ** 2 > _BEARABLE_MISS
        flat = bool(earlier and recent > 0.75 * earlier[-1])
        # With many inputs a miss falls so slowly that its noise can hide it. So a usable emulator
        # is trained until it has cost as much as its run would, which at worst doubles the cost.
        usable = recent < _BEARABLE_MISS and not self.raised_late
        worth_trying = usable and self.work < self.run_work
        return size >= MOST_KNOTS or hopeless or (flat and not worth_trying)


def first_size(known: Knowledge) -> int:
    """The size of the first batch. A budget that is too small is refused before any solve."""
    pilot, cost = known.pilot, known.pilot.target.lattice.solve_cost(known.start)
    dimension = known.dimension
    if pilot.budget.work < (least := (4 * dimension + 50) * cost):
        raise LimitError(
            f"`max_work` is too small for any answer: this model needs about {1.25 * least:,.0f} "
            "or more. Raise it, or fix some variables."
        )
    affordable = _BUDGET_SHARE * pilot.budget.work / _BUDGET_ROUNDS / cost
    usual = _whole_batches(known, _usual_size(known) * (1 if known.stock >= _BATCH else 2))
    usual = max(usual - _REPEATS, _SMALLEST_TEST)
    return int(np.clip(1.2 * affordable, min(1.8 * (dimension + 3) + 1, usual), usual))


def _filled(
    known: Knowledge, counts_of: Callable[[int], dict[Index, int]], size: int, work: float
) -> dict[Index, int]:
    """Counts for about so many points at the start, that fill whole batches within the work."""
    solves = _whole_batches(known, sum(counts_of(size).values()))
    # Finer levels can take all of a batch, and then the start gets a further one.
    fewest = max(_SMALLEST_TEST // known.subjects, _SMALLEST_BATCH)
    solves += _whole_batches(known, 1) * (sum(counts_of(fewest).values()) > solves)

    def too_many(points: int) -> bool:
        counts = counts_of(points)
        return known.work_of(counts) > work or sum(counts.values()) > solves

    return counts_of(bisect_left(range(solves + 1), True, _SMALLEST_BATCH + 1, key=too_many) - 1)


def _whole_batches(known: Knowledge, points: int) -> int:
    """The nearest number that leaves no worker idle."""
    size = -(-int(known.pilot.tuning.batch_size) // known.subjects)
    return size * max(math.floor(points / size + 0.5), 1)


def _usual_size(known: Knowledge, poor: bool = False) -> int:
    """A few informed directions may be all that matters. A `poor` fit has to learn the others."""
    dimension = known.dimension if poor else min(known.dimension, _BATCH)
    return max(max(_BATCH, 2 * dimension) // known.subjects, _SMALLEST_BATCH)
