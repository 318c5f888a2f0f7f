"""L-BFGS from many starts at once, each within a step length that it trusts.

SciPy's optimisers take one start at a time. Here a step of all starts is one call to the
model, which a vectorised graph does at the cost of one, and which keeps many workers busy.
"""

from collections.abc import Sequence

import numpy as np

from pymc_mismc._search.context import Search
from pymc_mismc._smc.proposal import LowRankGaussian

# A step that gains nothing is cut by this factor. Where the surface curves upwards there is no
# Newton step, and one that is so many times longer is due.
_BACKTRACK = 5.0
# In nats. A start is done after two steps in a row that gain less.
FLAT_GAIN = 2e-3
# The steps whose curvature is remembered.
_MEMORY = 12


def ascend(
    search: Search, starts: np.ndarray, metrics: Sequence[LowRankGaussian], steps: int
) -> tuple[np.ndarray, np.ndarray]:
    """The points reached, and their log posteriors, within half of what is left of a budget.

    There is a metric for each start, or one for all. A first step is within the prior's width, to
    keep solvers from absurd arguments.
    """
    points, heights, secant = starts.copy(), search.log_posteriors(starts), _Secant(starts.shape)
    reach, limits, flat = np.ones(len(starts)), np.ones(len(starts)), np.zeros(len(starts))
    active = moved = np.flatnonzero(np.isfinite(heights))

    def own(rows: np.ndarray) -> Sequence[LowRankGaussian]:
        return metrics if len(metrics) == 1 else [metrics[row] for row in rows]

    with search.budget.optional(0.5), np.errstate(all="ignore"):
        for _ in range(steps):
            if not len(active):
                break
            if len(moved):
                secant.learn(moved, search.slopes(points[moved], own(moved), 1e-6, heights[moved]))
            directions = secant.directions(active)
            parts = np.split(directions, len(own(active)))
            jumps = np.vstack([*map(LowRankGaussian.stretch, own(active), parts)])
            lengths = np.abs(jumps / search.prior.scale).max(axis=1)
            cuts = np.fmin(limits[active] / lengths, 1.0)[:, None]
            secant.steps[active], tried = cuts * directions, points[active] + cuts * jumps
            promised = np.sum(secant.steps[active] * secant.slopes[active], axis=1)
            reached, lengths = search.log_posteriors(tried), lengths * cuts[:, 0]
            good = (gains := reached - heights[active]) > 1e-4 * np.abs(promised)
            moved = active[good]
            points[moved], heights[moved] = tried[good], reached[good]
            reach[moved] = np.maximum(reach[moved], 2 * lengths[good])
            limits[active] = np.where(good, reach[active], lengths / _BACKTRACK)
            flat[active] = np.where(np.maximum(gains, promised) > FLAT_GAIN, 0, flat[active] + 1)
            active = active[flat[active] < 2]
    return points, heights


class _Secant:
    """What each start knows of its curvature, from its last `steps` and the change in `slopes`."""

    def __init__(self, shape: tuple[int, ...]) -> None:
        self.slopes, self.steps = np.zeros((2, *shape))
        self._moves, self._changes = np.zeros((2, _MEMORY, *shape))
        self._scaling = np.ones(shape[0])

    def learn(self, rows: np.ndarray, slopes: np.ndarray) -> None:
        steps, changes = self.steps[rows], self.slopes[rows] - slopes
        self.slopes[rows], bends = slopes, np.einsum("ij,ij->i", steps, changes)
        convex = bends > 0
        self._scaling[rows[~convex & steps.any(axis=1)]] *= _BACKTRACK
        kept, changes = rows[convex], changes[convex]
        self._scaling[kept] = bends[convex] / np.einsum("ij,ij->i", changes, changes)
        for history, entry in ((self._moves, steps[convex]), (self._changes, changes)):
            history[:-1, kept], history[-1, kept] = history[1:, kept], entry

    def directions(self, rows: np.ndarray) -> np.ndarray:
        """The two-loop recursion. Empty slots of the memory are zero."""
        moves, changes = self._moves[:, rows], self._changes[:, rows]
        bends = np.einsum("mij,mij->mi", moves, changes)
        used, inverse = np.flatnonzero(bends.any(axis=1)), np.where(bends > 0, 1 / bends, 0.0)
        direction, weights = self.slopes[rows], {}
        for slot in used[::-1]:
            weights[slot] = inverse[slot] * np.einsum("ij,ij->i", moves[slot], direction)
            direction -= weights[slot][:, None] * changes[slot]
        direction *= self._scaling[rows, None]
        for slot in used:
            back = inverse[slot] * np.einsum("ij,ij->i", changes[slot], direction)
            direction += (weights[slot] - back)[:, None] * moves[slot]
        return direction
