"""The pilot's loop for a costly solver: fit, temper, solve where the fit knows least, and repeat.

The power of the likelihood rises as fast as the emulator can bear. At power 1 the loop goes on
while a further batch would save more in the run than it costs. Its last round searches the
emulator thoroughly, and tests exactly the emulator and the posterior that are then frozen.
"""

import math
from dataclasses import dataclass, replace

import numpy as np

from pymc_mismc._core.lattice import Index
from pymc_mismc._emulation.emulator import Emulator
from pymc_mismc._emulation.focus import focus_on
from pymc_mismc._planning import levels
from pymc_mismc._planning.assessment import Assessment, assess, count_overlooked
from pymc_mismc._planning.batches import Batch, choose_batch
from pymc_mismc._planning.context import Pilot
from pymc_mismc._planning.convergence import Convergence, judge_convergence, with_unfitted_steps
from pymc_mismc._planning.draft import Draft
from pymc_mismc._planning.finer_levels import look_finer, raise_start
from pymc_mismc._planning.first_batch import Beginning, first_batch
from pymc_mismc._planning.knowledge import Knowledge, Solved
from pymc_mismc._planning.modes import begun_again, start_with_modes
from pymc_mismc._planning.populations import (
    Population,
    on_emulator,
    populations_of,
    search_emulator,
    temper_emulator,
)
from pymc_mismc._planning.reuse import begin_from_archive, is_covered
from pymc_mismc._planning.schedule import Schedule, first_size
from pymc_mismc._planning.settings import wanted_errors
from pymc_mismc._search.agreement import Posterior
from pymc_mismc._search.exploration import Exploration
from pymc_mismc._smc.particles import take
from pymc_mismc._smc.sampler import Path, run_path

# More draws say better which outputs matter, and each takes a pass for every output.
_FOCUS_POINTS = 32
# More draws judge corrections better, and each takes a solve on two meshes.
_TEST_DRAWS = 32


@dataclass(frozen=True)
class Trained:
    """`overlooked` counts the solves that show mass where the emulator has none."""

    known: Knowledge
    emulator: Emulator
    posterior: Posterior | None
    test: Assessment
    convergence: tuple[Convergence, ...]
    overlooked: int


def train(pilot: Pilot) -> Trained | None:
    """None if the solver hardly ever works, or no emulator could hold the posterior."""
    known, first = _begin(pilot)
    if first is None:
        return None
    pilot, schedule, posterior = known.pilot, Schedule(first.power), None
    earlier: Exploration | Posterior | None = first.peaks
    while True:
        counts = schedule.next_counts(known)
        pilot.announce(f"training the emulator, at power {schedule.power:.2g}")
        emulator = known.fit()
        free = replace(on_emulator(pilot, emulator), starts=known.best_points())
        tempered = None if first.peaks else temper_emulator(free, schedule.power, known.subjects)
        if schedule.ending or earlier:
            earlier = posterior = search_emulator(free, earlier, tempered, not schedule.ending)
        if not (populations := populations_of(free, tempered, posterior)):
            return None
        if schedule.may_skip and is_covered(known, emulator, populations[-1]):
            schedule.skip()
            # No fresh solve is near yet, and a far one would make every output seem to matter.
            _refocus(known, emulator, populations[-1].positions[:_FOCUS_POINTS])
            continue
        batch = choose_batch(known, emulator, populations, counts[known.start])
        solved = _solve(known, emulator, batch, counts)
        test = assess(known, emulator, populations[-1], batch, solved)
        schedule.note(known, counts, test)
        pilot.keep_draft(_draft(free, emulator, populations[-1], test))
        if populations[-1].power == 1:
            trained = _reviewed(known, emulator, populations[-1], posterior, test)
            if schedule.ending & (done := _is_done(trained, schedule)) or schedule.final:
                return trained
            schedule.ending = done
        near = np.vstack([populations[-1].positions[:_FOCUS_POINTS], known.best_points()])
        _refocus(known, emulator, near)
        _review_start(known, emulator, schedule)


def retrained_at(trained: Trained, start: Index) -> Trained | None:
    """With corrections for another start, from the newer points. None if a budget forbids it."""
    assert trained.posterior is not None
    known, run = replace(trained.known, start=start, additive=True), trained.posterior.run
    known.depths, pilot = levels.first_depths(known), known.pilot

    def counts(indices: list[Index], first: int) -> dict[Index, int]:
        return {i: max(first // 4 ** max(sum(i) - sum(start) - 1, 0), 2) for i in indices}

    points = np.concatenate(known.batches)[::-1]
    fitted = counts(levels.fitted_indices(known), len(points) // 2)
    tested = counts(levels.tested_indices(known), _TEST_DRAWS)
    if pilot.used + (known.work_of(fitted) + known.work_of(tested)) / pilot.budget.work > 0.6:
        return None
    known.solve(
        {i: points[:n][np.isinf(known.recall(i, points[:n])[:, 0])] for i, n in fitted.items()}
    )
    # The search's own particles were the last batch's source, and so would test nothing.
    path = Path(run.coupling.reference, run.stages)
    drawn = run_path(pilot.rng, run.coupling, path, 1, 2 * _TEST_DRAWS)[0]
    particles = take(drawn.particles, np.argsort(drawn.log_weights[0])[_TEST_DRAWS:])
    population = Population(1.0, particles.positions, particles.log_likelihoods[0])
    batch = Batch(particles.positions, np.ones(_TEST_DRAWS, bool), np.zeros(_TEST_DRAWS))
    emulator = known.fit()
    test = assess(known, emulator, population, batch, _solve(known, emulator, batch, tested))
    return _reviewed(known, emulator, population, trained.posterior, test)


def _begin(pilot: Pilot) -> tuple[Knowledge, Beginning | None]:
    """The first solves. They are made again if the emulator needs a finer index's modes."""

    def solve_first() -> Beginning | None:
        known.depths = levels.first_depths(known)
        return first_batch(known, first_size(known))

    known = Knowledge(pilot, pilot.tuning.start or pilot.target.lattice.coarsest, [])
    begin_from_archive(known)
    if (first := solve_first()) is None or (start := start_with_modes(known)) is None:
        return known, None
    if start != known.start:
        known = begun_again(known, start)
        first = solve_first()
    return known, first


def _solve(known: Knowledge, emulator: Emulator, batch: Batch, counts: dict[Index, int]) -> Solved:
    lattice = known.pilot.target.lattice
    known.batches.append(batch.points)
    solved = known.solve({index: batch.points[:count] for index, count in counts.items()}, emulator)
    if not known.retries and known.pilot.budget.work == math.inf:
        look_finer(known, batch.points, only_failures=True)
    for index, rows in solved.items() if known.retries else ():
        failed, finer = np.flatnonzero(np.isinf(rows[:, 0])), lattice.refine(index)
        if len(failed) and finer != index:
            rows[failed] = known.solve({finer: batch.points[failed]}, emulator)[finer]
    return solved


def _draft(free: Pilot, emulator: Emulator, population: Population, test: Assessment) -> Draft:
    assert free.starts is not None
    miss = math.hypot(*test.misses.values())
    return Draft(emulator, free.target.quantities, population.power, miss, free.starts, free.tally)


def _reviewed(
    known: Knowledge,
    emulator: Emulator,
    population: Population,
    posterior: Posterior | None,
    test: Assessment,
) -> Trained:
    convergence = tuple(judge_convergence(known, d, test) for d in range(len(known.start)))
    known.jitter = max(found.jitter for found in convergence)
    test = with_unfitted_steps(test, known, emulator, convergence)
    frozen = replace(emulator, retries=known.retries and known.corrects)
    overlooked = count_overlooked(known, emulator, population)
    return Trained(known, frozen, posterior, test, convergence, overlooked)


def _is_done(trained: Trained, schedule: Schedule) -> bool:
    """Whether nothing is left to gain. If a further step should be fitted, it is from now on."""
    known, test, pilot = trained.known, trained.test, trained.known.pilot
    assert pilot.goal is not None
    wanted = wanted_errors(pilot.goal, pilot.target.quantities, test.scales)
    if pilot.goal.particles is not None:
        wanted = test.scales / math.sqrt(pilot.goal.particles)
    if schedule.final or known.start != trained.emulator.start:
        return False
    # At the best shares, a run's work is the squared sum of sqrt(variance * cost).
    fitted = [i for i in levels.fitted_indices(known) if i in test.misses and not known.grows(i)]
    roots = [
        math.sqrt(
            test.variance(index, wanted) * pilot.target.lattice.increment_cost(index, known.start)
        )
        for index in (fitted if known.corrects else fitted[:1])
    ]
    deeper = [
        levels.goes_deeper(known, d, c, test, wanted) for d, c in enumerate(trained.convergence)
    ]
    known.depths = [depth + more for depth, more in zip(known.depths, deeper, strict=True)]
    learnable = any(levels.beyond_jitter(known, test.misses, index) for index in fitted)
    unsure = trained.overlooked or any(c.jitter and not c.ended for c in trained.convergence)
    schedule.foresee(sum(roots) ** 2)
    good = (schedule.is_cheap() or bool(known.jitter and not learnable)) and not unsure
    return not any(deeper) and (good or schedule.has_stalled())


def _refocus(known: Knowledge, emulator: Emulator, points: np.ndarray) -> None:
    """Focus the next fit on the emulator's outputs at these points."""
    free = emulator.view(known.pilot.target, emulator.index)
    alive = np.isfinite(free.evaluate(emulator.start, points).log_likelihood)
    known.foci |= focus_on(free, emulator.start, points[alive])


def _review_start(known: Knowledge, emulator: Emulator, schedule: Schedule) -> None:
    if known.start == emulator.start and not schedule.ending:
        raise_start(known, levels.higher_start(known, schedule.misses), known.batches[-1])
    if known.start != emulator.start:
        schedule.restart()
