"""The optimiser: it climbs from many starts at once, each within a step length that it trusts.

SciPy's optimisers take one start at a time. Here a step of all starts is one call to the
model, which a vectorised graph does at the cost of one, and which keeps many workers busy.
"""

from typing import Protocol

import numpy as np

from pymc_mismc._search.surface import Surface

# A step that gains nothing is cut by this factor. A deeper cut takes fewer, shorter steps.
_BACKTRACK = 0.2
# In nats. A start is done after two steps in a row that gain less.
FLAT_GAIN = 2e-3


class LocalModel(Protocol):
    """What each start knows of the curvature around it. `rows` say which starts are meant."""

    surface: Surface

    def log_posteriors(self, rows: np.ndarray, points: np.ndarray) -> np.ndarray:
        """The log density at trial points."""

    def arrive(
        self, rows: np.ndarray, points: np.ndarray, log_posteriors: np.ndarray
    ) -> np.ndarray:
        """Learn from accepted points. Returns a mask of those that may still gain."""

    def propose(self, rows: np.ndarray, limits: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
        """Steps of at most so many of the prior's widths, and what their slopes promise."""


def ascend(
    model: LocalModel, starts: np.ndarray, steps: int, first_reach: float = 1.0
) -> tuple[np.ndarray, np.ndarray]:
    """The points reached, and their log posteriors, within half of what is left of a budget.

    A first step is short, to keep solvers from absurd arguments.
    """
    surface, points, count = model.surface, starts.copy(), len(starts)
    heights = model.log_posteriors(np.arange(count), points)
    reach, flat = np.full(count, first_reach), np.zeros(count, int)
    active, limits = np.flatnonzero(np.isfinite(heights)), reach.copy()
    with surface.search.budget.optional(0.5):
        if len(active):
            active = active[model.arrive(active, points[active], heights[active])]
        for _ in range(steps):
            if not len(active):
                break
            with np.errstate(all="ignore"):
                jumps, promised = model.propose(active, limits[active])
                tried, lengths = points[active] + jumps, in_prior_widths(surface, jumps)
                reached = model.log_posteriors(active, tried)
                gains = reached - heights[active]
                good = gains > 1e-4 * np.abs(promised)
            rows = active[good]
            points[rows], heights[rows] = tried[good], reached[good]
            reach[rows] = np.maximum(reach[rows], 2 * lengths[good])
            limits[active] = np.where(good, reach[active], _BACKTRACK * lengths)
            flat[active] = np.where(np.maximum(gains, promised) > FLAT_GAIN, 0, flat[active] + 1)
            going = flat[active] < 2
            if len(rows):
                going[good] &= model.arrive(rows, points[rows], heights[rows])
            active = active[going]
    return points, heights


def in_prior_widths(surface: Surface, jumps: np.ndarray) -> np.ndarray:
    """The length of each step, along the coordinate that it moves most."""
    return np.abs(jumps / surface.prior.scale).max(axis=-1)
