"""The fit of one site: its outputs at the start, and their changes from level to level.

With D_j the fitted change at the j-th step along a direction, the correction at a level is
the sum of the steps still to come. Beyond the last fitted one they shrink by a fixed ratio, as
in Richardson's rule. The first mixed step of several directions is fitted too, and the later ones
are multiples of it: the next as measured, and the rest shrinking as that axis does. So
corrections vanish at the target, and the telescoping sum stays exact whatever the fits are worth.
The emulated level is the start's fit plus the start's correction.
"""

from dataclasses import dataclass

import numpy as np

from pymc_mismc._core.lattice import Index
from pymc_mismc._core.layout import Shape
from pymc_mismc._emulation.basis import LARGEST_LOG, Basis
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
    # For each of `crossed` and each direction, the later steps' sizes over that one's.
    sizes: tuple[tuple[tuple[float, ...], ...], ...] = ()

    def correction(self, index: Index, start: Index, last_index: Index | None) -> np.ndarray | None:
        """The coefficients of the steps from this index to the last one, or else to the limit."""
        ends = np.subtract(last_index or np.inf, start)
        counts, terms = np.array([np.minimum(np.subtract(index, start), ends), ends]), []
        for d, steps in enumerate(self.steps):
            for number, change in enumerate(steps, 1):
                ratio = self.ratios[d] * (number == len(steps))
                terms.append((_sums(counts[:, d] - number + 1, (), ratio), change))
        for number, (corner, change) in enumerate(self.crossed):
            sizes = self.sizes[number] if self.sizes else [(0.0,)] * len(start)
            directions = np.flatnonzero(np.subtract(corner, start))
            sums = [_sums(counts[:, d], sizes[d], self.ratios[d]) for d in directions]
            terms.append((np.prod(sums, axis=0), change))
        left = [(whole - taken) * change for (taken, whole), change in terms if whole != taken]
        return sum(left[1:], left[0]) if left else None

    def unlogged(self, values: np.ndarray) -> np.ndarray:
        if (logs := self.floors > 0).any():
            values[:, logs] = np.exp(np.minimum(values[:, logs], LARGEST_LOG))
        return values


def _sums(counts: np.ndarray, later: tuple[float, ...], ratio: float) -> np.ndarray:
    """Of so many steps, over the first. Past the `later` ones, they shrink by the ratio."""
    sizes = (1.0, *later)
    tail = sizes[-1] * ratio * (1 - ratio ** np.maximum(counts - len(sizes), 0)) / (1 - ratio)
    return np.interp(counts, range(len(sizes) + 1), np.cumsum([0, *sizes])) + tail
