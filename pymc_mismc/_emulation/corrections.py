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
        terms = []
        for direction, (steps, ratio) in enumerate(zip(self.steps, self.ratios, strict=True)):
            done = index[direction] - start[direction]
            last = np.inf if last_index is None else last_index[direction] - start[direction]
            terms += [change for number, change in enumerate(steps, 1) if done < number <= last]
            first = max(done - len(steps), 0) + 1
            if steps and ratio and first <= last - len(steps):
                tail = (ratio**first - ratio ** (last - len(steps) + 1)) / (1 - ratio)
                terms.append(tail * steps[-1])
        ends = np.subtract(last_index or np.inf, start)
        for number, (corner, change) in enumerate(self.crossed):
            directions = np.flatnonzero(np.subtract(corner, start)).tolist()
            whole, taken = (
                np.prod([self._multiple(number, d, counts[d]) for d in directions])
                for counts in (ends, np.minimum(np.subtract(index, start), ends))
            )
            terms += [(whole - taken) * change] * bool(whole != taken)
        return sum(terms[1:], terms[0]) if terms else None

    def _multiple(self, number: int, direction: int, count: float) -> float:
        """The sum of so many mixed steps along a direction, over the first."""
        sizes = (1.0, *(self.sizes[number][direction] if self.sizes else (0.0,)))
        ratio = self.ratios[direction]
        beyond = max(count - len(sizes), 0)
        fitted = sum(sizes[: int(np.clip(count, 0, len(sizes)))])
        return fitted + sizes[-1] * ratio * (1 - ratio**beyond) / (1 - ratio)

    def unlogged(self, values: np.ndarray) -> np.ndarray:
        if (logs := self.floors > 0).any():
            values[:, logs] = np.exp(np.minimum(values[:, logs], LARGEST_LOG))
        return values
