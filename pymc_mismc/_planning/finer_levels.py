"""Looks at finer levels for what the start hides, and raises the start."""

import math

import numpy as np

from pymc_mismc._core.lattice import Index
from pymc_mismc._planning.knowledge import Knowledge
from pymc_mismc._planning.levels import can_solve, may_start_at

# Poor points are solved again up to this many levels higher.
_PROBE_LEVELS = 4
# And at up to this many times the cost.
_PROBE_COST = 16
# More probes find smaller regions that only finer levels have.
_FIRST_PROBES = 12
# A later batch has this many.
_LATER_PROBES = 2
# In nats, beside half the way to the better points: the gain that lifts a point.
_LIFT = 3.0


def look_finer(known: Knowledge, points: np.ndarray, only_failures: bool = False) -> None:
    """Solve the worst points again a few levels up, and raise the start if that lifts them.

    Failures that the very next level mends are left to retries, unless they are many.
    """
    pilot, lattice, start = known.pilot, known.pilot.target.lattice, known.start
    finer = list(dict.fromkeys(lattice.refine(start, n) for n in range(_PROBE_LEVELS + 1)))[1:]
    dearest = _PROBE_COST * lattice.solve_cost(start)
    finer = finer[:1] + [index for index in finer[1:] if lattice.solve_cost(index) <= dearest]
    finer = [index for index in finer if can_solve(known, index) and pilot.can_pay(index, 8)]
    if not finer or not len(points):
        return
    coarse = known.recall(start, points)[:, 0]
    failed, coarse = np.isinf(coarse), np.maximum(coarse, -1e300)
    low, middle, high = np.quantile(coarse, [0.25, 0.5, 0.65], method="lower")
    poor = np.flatnonzero(failed | (coarse <= middle) * (not only_failures))
    rows = poor[np.argsort(~failed[poor], kind="stable")]
    first = max(_FIRST_PROBES // known.subjects, _LATER_PROBES)
    rows = rows[: _LATER_PROBES if only_failures else first]
    while not pilot.can_pay(finer[-1], 2 * len(rows)):
        rows = rows[:-1]

    def lifted(index: Index, rows: np.ndarray) -> np.ndarray:
        fine = known.solve({index: points[rows]})[index][:, 0] if len(rows) else np.empty(0)
        bars = np.maximum((coarse[rows] + high) / 2 + _LIFT, high)
        return rows[fine > np.where(failed[rows], low, bars)]

    if not len(rows := lifted(finer[-1], rows)):
        return
    enough = next((i for i in finer[:-1] if len(lifted(i, rows)) > len(rows) / 2), finer[-1])
    # Retries are work that no plan counts, so a budget rules them out.
    retried = enough == finer[0] and failed[rows].any() and pilot.budget.work == math.inf
    known.retries |= bool(retried)
    if len(rows) >= (_FIRST_PROBES // 2 if retried else 2):
        raise_start(known, enough, points)


def raise_start(known: Knowledge, index: Index, points: np.ndarray) -> None:
    """If that is allowed. The points are solved there, and all earlier solves stay in the fit."""
    if (
        index != known.start
        and may_start_at(known, index)
        and known.pilot.can_pay(index, len(points))
    ):
        known.start = index
        known.solve({index: points[np.isinf(known.recall(index, points)[:, 0])]})
