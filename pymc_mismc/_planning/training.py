"""The pilot's loop for a costly solver: fit, temper, solve where the fit knows least, and repeat.

The power of the likelihood rises as fast as the emulator can bear. At power 1 the loop goes on
while a further batch would save more in the run than it costs. Its last round searches the
emulator thoroughly, and tests exactly the emulator and the posterior that are then frozen.
"""

import math
import time
from dataclasses import dataclass, field, replace

import numpy as np

from pymc_mismc._core.errors import LimitError
from pymc_mismc._core.lattice import Index
from pymc_mismc._emulation.emulator import Emulator
from pymc_mismc._emulation.fitting import MOST_KNOTS
from pymc_mismc._emulation.focus import focus_on
from pymc_mismc._planning import levels
from pymc_mismc._planning.assessment import Assessment, assess, overlooked
from pymc_mismc._planning.batches import Batch, choose_batch
from pymc_mismc._planning.context import Pilot
from pymc_mismc._planning.convergence import Convergence, judge_convergence
from pymc_mismc._planning.first_batch import first_batch, look_finer, raise_start
from pymc_mismc._planning.knowledge import Knowledge, Solved
from pymc_mismc._planning.populations import (
    Population,
    on_emulator,
    populations_of,
    search_emulator,
    temper_emulator,
)
from pymc_mismc._planning.settings import wanted_errors
from pymc_mismc._search.agreement import Posterior
from pymc_mismc._search.exploration import Exploration

# Smaller batches waste fewer solves, and take more rounds of the library's own time.
_BATCH = 32
# Later batches are this share of all solves so far, so that the rounds grow as their log.
_BATCH_GROWTH = 0.15
# The power times the miss, in nats, that an emulator can bear.
_BEARABLE_MISS = 1.0
# However poor the fit, the power rises by this factor a round.
_LEAST_RISE = 1.25
# The loop ends once the run would cost less than this share of what the loop has.
_RUN_SHARE = 0.35
# Or once its solves have grown by this factor, and its miss has not fallen by a quarter.
_PATIENCE = 2.5
# The loop's share of a budget, which it spreads over about so many rounds.
_BUDGET_SHARE, _BUDGET_ROUNDS = 0.7, 9
# In solves at the start: the least that tests the finer levels, and a budget that affords pairs there.
_SMALLEST_TEST, _RICH = 12, 1000


@dataclass(frozen=True)
class Trained:
    """`overlooked` counts the solves that show mass where the emulator has none."""

    known: Knowledge
    emulator: Emulator
    posterior: Posterior
    test: Assessment
    convergence: tuple[Convergence, ...]
    overlooked: int


@dataclass
class _Schedule:
    """What the loop decides from round to round. `ending` is set for what may be the last."""

    power: float
    ending: bool = False
    misses: dict[Index, float] = field(default_factory=dict)
    history: list[tuple[int, float]] = field(default_factory=list)
    recent: list[dict[Index, float]] = field(default_factory=list)
    work: float = 0.0


def train(pilot: Pilot) -> Trained | None:
    """None if the solver hardly ever works, or the emulated likelihood is zero everywhere."""
    known = Knowledge(pilot, pilot.tuning.start or pilot.target.lattice.coarsest, [])
    known.depths = levels.first_depths(known)
    if (first := first_batch(known, _first_size(known))) is None:
        return None
    schedule, posterior = _Schedule(first[0]), None
    earlier: Exploration | Posterior | None = first[1]
    while True:
        pilot.announce(f"training the emulator, at power {schedule.power:.2g}")
        counts, final = _next_counts(known, schedule)
        emulator = known.fit()
        free = replace(on_emulator(pilot, emulator), starts=_best_solved(known, 3))
        scout = None if first[1] else temper_emulator(free, schedule.power)
        if schedule.ending or earlier:
            earlier = posterior = search_emulator(free, earlier, scout, not schedule.ending)
        if not (populations := populations_of(free, scout, posterior)):
            return None
        batch = choose_batch(known, emulator, populations, counts[known.start])
        test = assess(known, emulator, populations[-1], batch, _solve(known, emulator, batch, counts))
        trained = _review(known, schedule, emulator, populations[-1], posterior, test, final)
        if trained or final:
            return trained


def _review(
    known: Knowledge,
    schedule: _Schedule,
    emulator: Emulator,
    population: Population,
    posterior: Posterior | None,
    test: Assessment,
    final: bool,
) -> Trained | None:
    """The result, if the loop is over. Otherwise the next round's power, levels and focus."""
    done, miss = False, math.hypot(*test.misses.values())
    if schedule.power == 1:
        wanted, missed = _wanted(known.pilot, test.scales), len(overlooked(known, emulator, population))
        directions = range(len(known.start))
        convergence = tuple(judge_convergence(known, d, test) for d in directions)
        deeper = [levels.goes_deeper(known, d, convergence[d], test, wanted) for d in directions]
        schedule.history.append((known.size, miss))
        cheap = _run_work(known, emulator, test, wanted) < _RUN_SHARE * schedule.work * (1 + schedule.ending)
        done = not any(deeper) and ((cheap and not missed) or _has_stalled(known, schedule))
        done &= known.start == emulator.start
        if posterior and schedule.ending and (done or final):
            frozen = replace(emulator, retries=known.retries and known.corrects)
            import os
            if os.environ.get("DBG"): print("  final", known.size, known.pilot.tally.work, test.misses, convergence, emulator.sites[0].ratios)
            return Trained(known, frozen, posterior, test, convergence, missed)
        known.depths = [depth + more for depth, more in zip(known.depths, deeper, strict=True)]
    _refocus(known, emulator, population)
    # At a low power, a miss counts for as much less.
    schedule.recent.append({index: schedule.power * own for index, own in test.misses.items()})
    if known.start == emulator.start and not done:
        if (higher := levels.higher_start(known, schedule.recent)) != known.start:
            raise_start(known, higher, known.batches[-1], np.empty(0))
    if known.start != emulator.start:
        schedule.recent, schedule.history, done = [], [], False
    schedule.ending, schedule.misses = done, test.misses if schedule.recent else {}
    rise = _BEARABLE_MISS / (schedule.power * miss + 1e-300)
    schedule.power = min(schedule.power * max(rise, 1 + min(2 * rise, 0.6), _LEAST_RISE), 1.0)
    import os
    if os.environ.get("DBG"): print(f"  {time.perf_counter()-known.pilot.budget.began:.1f}s n {known.size} calls {known.pilot.tally.calls} work {known.pilot.tally.work:.0f} p {population.power:.2g} start {known.start} {known.depths} miss", np.round(list(test.misses.values()),3), "V", np.round([test.variance(i,test.scales)**.5 for i in test.misses],3), (missed, round(_run_work(known, emulator, test, wanted)), [(round(c.rate,1),c.regular,c.ended) for c in convergence]) if population.power==1 else "", done, [(s.log_inputs*1, s.log_outputs, s.log_nuggets.round()) for s in known.settings.values()][0] if os.environ["DBG"]=="2" else "", flush=True)
    return None


def _first_size(known: Knowledge) -> int:
    pilot, cost = known.pilot, known.pilot.target.lattice.solve_cost(known.start)
    dimension = pilot.target.dimension(known.start)
    if pilot.budget.work < (least := (4 * dimension + 50) * cost):
        raise LimitError(
            f"`max_work` is too small for any answer: this model needs about {1.25 * least:,.0f}. "
            "Raise it, or fix some variables."
        )
    affordable = _BUDGET_SHARE * pilot.budget.work / _BUDGET_ROUNDS / cost / 1.5
    return int(np.clip(affordable, dimension + 3, max(_BATCH, 2 * dimension)))


def _next_counts(known: Knowledge, schedule: _Schedule) -> tuple[dict[Index, int], bool]:
    """Each index's part of the next batch, and whether a budget makes it the last.

    A budget also hurries the power, so that the last three batches lie in the posterior.
    """
    pilot, cost = known.pilot, known.pilot.target.lattice.solve_cost
    budget, spent, unit = pilot.budget, pilot.tally.work, cost(known.start)
    in_time = spent * budget.seconds / (time.perf_counter() - budget.began)
    whole = _BUDGET_SHARE * min(budget.work, in_time / 2)
    each, left = whole / _BUDGET_ROUNDS, whole - spent
    last = max(each, _SMALLEST_TEST * unit)
    if left < np.inf:
        schedule.power **= 1 - 1 / max((left - 3 * last) / each + 1, 1)
    schedule.ending |= (final := left < 1.6 * last)
    testing, rich = schedule.power == 1, whole > _RICH * unit
    indices = (levels.tested_indices if testing else levels.fitted_indices)(known)
    indices = indices if testing or whole > 2 * _BUDGET_ROUNDS * _SMALLEST_TEST * unit else indices[:1]
    size = max(_BATCH, 2 * pilot.target.dimension(known.start), int(_BATCH_GROWTH * known.size * testing))
    for count in range(size, 3, -1):
        counts = levels.counts_for(known, indices, count, schedule.misses, testing + rich)
        work = sum(n * cost(index) for index, n in counts.items())
        if work <= (left if final else last if testing else each):
            break
    schedule.work += work
    return counts, final


def _solve(known: Knowledge, emulator: Emulator, batch: Batch, counts: dict[Index, int]) -> Solved:
    lattice = known.pilot.target.lattice
    known.batches.append(batch.points)
    solved = known.solve({index: batch.points[:count] for index, count in counts.items()}, emulator)
    if not known.retries and known.pilot.budget.work == np.inf:
        look_finer(known, batch.points, known.recall(known.start, batch.points)[:, 0], 2)
    for index, rows in solved.items() if known.retries else ():
        failed, finer = np.flatnonzero(np.isinf(rows[:, 0])), lattice.refine(index)
        if len(failed) and finer != index:
            rows[failed] = known.solve({finer: batch.points[failed]}, emulator)[finer]
    return solved


def _best_solved(known: Knowledge, count: int) -> np.ndarray:
    points = np.concatenate(known.batches)
    densities = known.recall(known.start, points)[:, 0]
    densities += known.pilot.target.log_prior(known.start, points)
    return points[np.argsort(-densities)[: min(count, np.isfinite(densities).sum())]]


def _refocus(known: Knowledge, emulator: Emulator, population: Population) -> None:
    """On the population, and on the best solves in case it has lost them."""
    points = np.vstack([population.positions[:_BATCH], _best_solved(known, 3)])
    free = emulator.view(known.pilot.target, emulator.index)
    alive = np.isfinite(free.evaluate(emulator.start, points).log_likelihood)
    known.foci |= focus_on(free, emulator.start, points[alive])


def _wanted(pilot: Pilot, scales: np.ndarray) -> np.ndarray:
    assert pilot.goal is not None
    if pilot.goal.particles is not None:
        return scales / math.sqrt(pilot.goal.particles)
    return wanted_errors(pilot.goal, pilot.target.quantities, scales)


def _run_work(known: Knowledge, emulator: Emulator, test: Assessment, wanted: np.ndarray) -> float:
    """Of the fitted levels. At the best shares it is the squared sum of sqrt(variance * cost)."""
    cost = known.pilot.target.lattice.increment_cost
    indices = levels.fitted_indices(known) if known.corrects else [emulator.start]
    roots = [test.variance(i, wanted) * cost(i, emulator.start) for i in indices if i in test.misses]
    return float(np.sum(np.sqrt(roots)) ** 2)


def _has_stalled(known: Knowledge, schedule: _Schedule) -> bool:
    earlier = [miss for size, miss in schedule.history if size <= known.size / _PATIENCE]
    recent = min(miss for _, miss in schedule.history[-2:])
    return known.size >= MOST_KNOTS or bool(earlier and recent > 0.75 * earlier[-1])
