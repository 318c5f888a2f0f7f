"""Chooses how many of a growing variable's modes the emulator has, and so the start.

No fit at the start knows the modes that finer indices add, so their effect stays in the
increments. More modes take more solves to learn, and leave less for the run to sample.
"""

from dataclasses import replace
from functools import partial

import numpy as np

from pymc_mismc._core.lattice import Index, step
from pymc_mismc._planning.convergence import output_steps
from pymc_mismc._planning.knowledge import Knowledge
from pymc_mismc._planning.levels import can_solve, may_choose
from pymc_mismc._planning.raising import Higher, raise_level

# A fit needs many times as many solves as it has modes, and all at the finer start.
_MOST_MODES = 250
# In nats. Modes that move the outputs by less are cheaper to sample than to learn.
_SLIGHT_MODES = 0.3
# With more left beyond the highest start, reweighting could not add those modes.
_BEARABLE_MODES = 0.8
# More points measure their effect better, and each takes a solve at every level.
_POINTS = 8
# A point lies in the posterior within so many nats of the best, and one more for each coordinate.
_NEAR_NATS = 4.0


def start_with_modes(known: Knowledge) -> Index | None:
    """The lowest start beyond which new modes matter little. None if there is none."""
    target, start, points = known.pilot.target, known.start, known.batches[-1]
    if not target.grows(start):
        return start
    # The best points alone would make the outputs seem to matter more than they do.
    log_likelihoods = known.recall(start, points)[:, 0]
    points = points[log_likelihoods > log_likelihoods.max() - _NEAR_NATS - points.shape[1]]
    known.refocus(points)
    return raise_level(start, partial(_with_more_modes, known, points[:_POINTS]))


def _with_more_modes(known: Knowledge, points: np.ndarray, start: Index) -> Index | Higher | None:
    target = known.pilot.target
    for direction in range(len(start)):
        if not (target.grows(start, finer := step(start, direction)) and can_solve(known, finer)):
            continue
        known.solve({i: points[np.isinf(known.recall(i, points)[:, 0])] for i in (start, finer)})
        steps = [own[0] for own in output_steps(known, [start, finer]) if own[0, 1:].size]
        spread = np.sqrt(sum(own.var(axis=0, ddof=1).sum() for own in steps))
        possible = target.dimension(finer) <= _MOST_MODES and may_choose(known, finer)
        if spread > _BEARABLE_MODES and not possible:
            return None
        if spread >= _SLIGHT_MODES and possible:
            return Higher(finer)
    return start


def begun_again(known: Knowledge, start: Index) -> Knowledge:
    """At a start with more coordinates, from the best point so far."""
    best = known.with_modes(start, known.best_points()[:1])
    return Knowledge(replace(known.pilot, starts=best), start, [])
