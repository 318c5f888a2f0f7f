"""The fit of one op: its outputs at the start, and their changes from level to level.

With D_j the fitted change at the j-th step along a direction, the correction at a level is
the sum of the steps still to come. Beyond the last fitted one they shrink by a fixed ratio, as
in Richardson's rule. The first mixed steps of several directions are fitted too. So corrections
vanish at the target, and the telescoping sum stays exact whatever the fits are worth. The
emulated level is the start's fit plus the start's correction.
"""

from dataclasses import dataclass

import numpy as np

from pymc_mismc._core.lattice import Index, at_most
from pymc_mismc._core.layout import Shape
from pymc_mismc._emulation.basis import Basis
from pymc_mismc._emulation.boundary import Boundary


@dataclass(frozen=True)
class Site:
    """The coefficients of `features`. Outputs with a positive `floor` are fitted in logs."""

    name: str
    shapes: tuple[Shape, ...]
    features: Basis
    floors: np.ndarray
    base: np.ndarray
    steps: tuple[tuple[np.ndarray, ...], ...]  # by direction
    ratios: tuple[float, ...]
    crossed: tuple[tuple[Index, np.ndarray], ...] = ()  # first mixed steps, by their index
    boundary: Boundary | None = None

    def correction(self, index: Index, start: Index, top: Index | None) -> np.ndarray | None:
        """The coefficients of the steps from this index to `top`, or if that is None the limit."""
        terms = []
        for direction, (steps, ratio) in enumerate(zip(self.steps, self.ratios, strict=True)):
            done = index[direction] - start[direction]
            last = np.inf if top is None else top[direction] - start[direction]
            terms += [change for number, change in enumerate(steps, 1) if done < number <= last]
            first = max(done - len(steps), 0) + 1
            if steps and ratio and first <= last - len(steps):
                tail = (ratio**first - ratio ** (last - len(steps) + 1)) / (1 - ratio)
                terms.append(tail * steps[-1])
        terms += [
            change
            for corner, change in self.crossed
            if not at_most(corner, index) and at_most(corner, top or corner)
        ]
        return sum(terms[1:], terms[0]) if terms else None

    def unlogged(self, values: np.ndarray) -> np.ndarray:
        if (logs := self.floors > 0).any():
            values[:, logs] = np.exp(np.minimum(values[:, logs], 300.0))
        return values
