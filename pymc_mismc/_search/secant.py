"""Curvature as L-BFGS infers it from the last few slopes, where measuring it would be dear."""

from collections.abc import Sequence

import numpy as np

from pymc_mismc._search.ascent import in_prior_widths
from pymc_mismc._search.surface import Surface
from pymc_mismc._smc.gaussian import LowRankGaussian

_MEMORY = 12
_DIFFERENCE_STEP = 1e-6
# Where the surface curves upwards there is no Newton step, and one so many times longer is due.
_LENGTHENING = 5.0


class Secant:
    """A `LocalModel` for `count` starts. There is a metric for each, or one for all."""

    def __init__(self, surface: Surface, metrics: Sequence[LowRankGaussian], count: int) -> None:
        self.surface, self._metrics = surface, metrics
        self._slopes, self._steps = np.zeros((2, count, metrics[0].dimension))
        self._moves, self._changes = np.zeros((2, _MEMORY, *self._slopes.shape))
        self._scaling = np.ones(count)

    def log_posteriors(self, rows: np.ndarray, points: np.ndarray) -> np.ndarray:
        return self.surface.log_posteriors(points)

    def arrive(
        self, rows: np.ndarray, points: np.ndarray, log_posteriors: np.ndarray
    ) -> np.ndarray:
        slopes = self.surface.slopes(points, self._own(rows), _DIFFERENCE_STEP, log_posteriors)
        steps, changes = self._steps[rows], self._slopes[rows] - slopes
        self._slopes[rows], bends = slopes, np.einsum("ij,ij->i", steps, changes)
        convex = bends > 0
        self._scaling[rows[~convex & steps.any(axis=1)]] *= _LENGTHENING
        kept, changes = rows[convex], changes[convex]
        self._scaling[kept] = bends[convex] / np.einsum("ij,ij->i", changes, changes)
        for history, entry in ((self._moves, steps[convex]), (self._changes, changes)):
            history[:-1, kept], history[-1, kept] = history[1:, kept], entry
        return np.ones(len(rows), bool)

    def propose(self, rows: np.ndarray, limits: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
        steps, own = self._direction(rows), self._own(rows)
        if len(own) == 1:
            jumps = own[0].stretch(steps)
        else:
            jumps = np.array([m.stretch(step) for m, step in zip(own, steps, strict=True)])
        cuts = np.fmin(limits / in_prior_widths(self.surface, jumps), 1.0)[:, None]
        self._steps[rows] = steps * cuts
        return jumps * cuts, np.einsum("ij,ij->i", steps * cuts, self._slopes[rows])

    def _own(self, rows: np.ndarray) -> Sequence[LowRankGaussian]:
        return self._metrics if len(self._metrics) == 1 else [self._metrics[row] for row in rows]

    def _direction(self, rows: np.ndarray) -> np.ndarray:
        """The two-loop recursion. Empty slots of the memory are zero."""
        moves, changes = self._moves[:, rows], self._changes[:, rows]
        bends = np.einsum("mij,mij->mi", moves, changes)
        used = np.flatnonzero(bends.any(axis=1))
        inverse = np.where(bends > 0, 1 / bends, 0.0)
        direction, weights = self._slopes[rows], {}
        for slot in used[::-1]:
            weights[slot] = inverse[slot] * np.einsum("ij,ij->i", moves[slot], direction)
            direction -= weights[slot][:, None] * changes[slot]
        direction *= self._scaling[rows, None]
        for slot in used:
            back = inverse[slot] * np.einsum("ij,ij->i", changes[slot], direction)
            direction += (weights[slot] - back)[:, None] * moves[slot]
        return direction
