"""One step of learning a costly solver, and whether more of them would pay."""

from dataclasses import replace

import numpy as np

from pymc_mismc._core.lattice import step
from pymc_mismc._emulation.fitting import MOST_KNOTS, most_knots
from pymc_mismc._pilot.begin import begun_at
from pymc_mismc._pilot.chains import accept, propose, with_search
from pymc_mismc._pilot.fit import SURVEYED, refitted, surveyed
from pymc_mismc._pilot.freezing import emulated_findings, flaw_in, search_emulator
from pymc_mismc._pilot.searched import searched_findings
from pymc_mismc._pilot.state import LEARNING_SHARE, Pilot, Training
from pymc_mismc._pilot.trial import run_trial
from pymc_mismc._planning.findings import Findings
from pymc_mismc._planning.rounds import CHAINS
from pymc_mismc._planning.settings import SETTLED
from pymc_mismc._planning.sizing import solves_to_settling

# Learning pays while a round would cost more than this share of what it has cost so far. That is
# the best trade if the variance of the emulator's miss falls as the power 1 / 0.7 of its solves.
ROUND_SHARE = 0.7
# A fit to fewer solves for each input gains little from more, and that is no stall.
# It counts up to half of a full fit, or a model with many inputs would never be seen to stall.
_FIRST_PER_INPUT = 20


def learn(pilot: Pilot, training: Training) -> tuple[Training, Findings | None]:
    """Move the chains, solve a batch of their proposals, and fit again.

    An emulator that did well is first searched in full, and frozen if it does well on that too.
    """
    posterior = None
    if training.ready or is_exhausted(pilot, training):
        starts = [chains.positions[0] for chains in training.chains]
        posterior = search_emulator(pilot, training.emulator, starts, training.best_peaks)
        if not posterior:
            # It fails everywhere, as when each index has ops of its own.
            return training, searched_findings(pilot)
        # A search that finds a new tail sets the learning back, and that is no stall.
        training = replace(with_search(pilot, training, posterior.run), history=())
    pilot.announce("training the emulator")
    proposals = [propose(pilot, training, chains) for chains in training.chains]
    training = _judged(pilot, run_trial(pilot, training, proposals))
    points, final = proposals[0].after.positions, posterior and is_exhausted(pilot, training)
    training = training if final else _with_better_levels(pilot, training, points)
    if not training.trial:  # it has begun again, at a higher start
        return training, None
    if posterior and (training.ready or final):
        return training, emulated_findings(pilot, training, posterior)
    training = refitted(pilot, training, points)
    return replace(training, chains=tuple(accept(pilot, training, own) for own in proposals)), None


def is_exhausted(pilot: Pilot, training: Training) -> bool:
    """Whether the budget, or the size of a fit, leaves no room to learn."""
    room = 3 * most_knots(training.ops.inputs + 1) * len(training.emulator.sites)
    # In a large hierarchy, the first few points would take all of that.
    room = max(room, CHAINS * training.ops.calls)
    return training.taught(pilot.budget) > room or pilot.budget.used > LEARNING_SHARE


def _judged(pilot: Pilot, training: Training) -> Training:
    """It is ready if a round would be cheap. A second trial in a row is allowed its noise."""
    # The best allocation, where the emulated level takes a third of the variance.
    budget, needed = pilot.budget, 1.5 * _root_work(pilot, training).sum() ** 2
    unsettled = solves_to_settling(pilot.goal, budget) * budget.work / budget.solves
    needed = min(needed, max(needed / SETTLED**2, unsettled))
    # An archive does not count, as what it lacks is soon learnt.
    cheap = needed < ROUND_SHARE * training.invested_work(budget) * 2**training.ready
    ready = not flaw_in(training.tried) and bool(cheap)
    # The warmer chains need some solves to find a tail that the first fits lack.
    ready &= training.ready or training.taught(budget) > CHAINS
    entry = training.taught(budget), needed
    return replace(training, ready=ready, history=(*training.history, entry))


def _root_work(pilot: Pilot, training: Training) -> np.ndarray:
    """Each index's part in the root of a round's work."""
    cost, trial = pilot.target.lattice.increment_cost, training.tried
    costs = [cost(index, training.start) for index in trial.forecast.indices]
    return np.sqrt(trial.worst_squares(pilot) * costs)


def _with_better_levels(pilot: Pilot, training: Training, points: np.ndarray) -> Training:
    """Look again if finer levels cost most, and the unfitted one gains or learning has stalled."""
    roots, start, lattice = _root_work(pilot, training), training.start, pilot.target.lattice
    if not pilot.corrects or roots[0] > roots[1:].sum():
        return training
    part, deeper = dict(zip(training.tried.forecast.indices, roots, strict=True)).get, False
    for d, depth in enumerate(training.depths):
        fitted, last, beyond = (step(start, d, depth + more) for more in range(3))
        # That level is a good part of all, and would have more particles than a look beyond takes.
        least = max(roots.sum() / 3, SURVEYED * lattice.increment_cost(last, start) / roots.sum())
        deeper |= part(last, 0) > max(least, part(fitted, 0)) and pilot.can_solve(beyond, start)
    first, history = min(_FIRST_PER_INPUT * training.ops.inputs, MOST_KNOTS / 2), training.history
    earlier = [work for then, work in history if first < then < history[-1][0] / 2]
    stalled = len(earlier) > 1 and min(work for _, work in history[-2:]) > min(earlier) / 2
    # No start mends a miss of the emulator's own, and beside a large one the roots are only noise.
    stalled &= not training.ready and training.tried.miss <= max(1, training.tried.step_miss)
    if stalled or deeper:
        points, depth = points[: SURVEYED * (1 + stalled)], max(training.depths) + int(deeper)
        with pilot.budget.optional(LEARNING_SHARE / 3):
            training = replace(training, ready=False)
            if (found := surveyed(pilot, training, points, depth, stalled)).start == start:
                return replace(found, history=found.history * (not stalled))
            # A rough level's peak may lie far from a finer one's, to which chains would only crawl.
            if again := begun_at(pilot, found.start, list(found.table), found):
                return replace(again, archived=found.archived, doubts=found.doubts)
    return training
