"""What all steps of one pilot share."""

import time
from collections.abc import Callable
from dataclasses import dataclass, field

import numpy as np

from pymc_mismc._core.lattice import Index
from pymc_mismc._core.limits import particles_that_fit
from pymc_mismc._core.target import Target
from pymc_mismc._planning.settings import Scheme, Tuning
from pymc_mismc._planning.tempering import LOW_DIMENSION
from pymc_mismc._smc.coupling import Coupling, Tally
from pymc_mismc._smc.reference import Reference

# About what a whole pilot costs, in solves at the coarsest index.
_TYPICAL_SOLVES = 10_000


@dataclass(frozen=True)
class Pilot:
    """`announce` takes a few words for the progress bar. `effort` scales the populations."""

    rng: np.random.Generator
    target: Target
    tuning: Tuning
    scheme: Scheme
    announce: Callable[[str], None]
    effort: float = 1.0
    tally: Tally = field(default_factory=Tally)

    def coupling(self, reference: Reference, *corners: Index) -> Coupling:
        index = tuple(map(max, zip(reference.anchor, *corners, strict=True)))
        return Coupling(self.target, index, corners, reference, self.tally)

    def population(self, index: Index) -> int:
        dimension = self.target.dimension(index)
        if dimension <= LOW_DIMENSION:
            return max(int(max(256, 64 * dimension) * self.effort), 48)
        return self.at_most(192, index)

    def at_most(self, count: int, index: Index) -> int:
        """A number of particles, cut down to the effort and to the memory."""
        fitting = particles_that_fit(self.scheme.limits, self.target.dimension(index))
        return max(min(int(count * self.effort), fitting // 2), min(count, 16))

    def can_afford(self, index: Index) -> bool:
        lattice, limits = self.target.lattice, self.scheme.limits
        height = max(a - b for a, b in zip(index, lattice.coarsest, strict=True))
        return (
            lattice.allows(index)
            and height <= limits.levels
            and particles_that_fit(limits, self.target.dimension(index)) >= 16
        )


def effort_within(target: Target, max_seconds: float | None) -> float:
    """Shrink the pilot if, by the time of a few solves, it would eat much of a time budget."""
    if max_seconds is None:
        return 1.0
    index = target.lattice.coarsest
    coupling, rng = Coupling(target, index, (index,), Reference(index)), np.random.default_rng(0)
    coupling.draw(rng, 1, 1)  # a solver's first call may compile it
    began = time.perf_counter()
    coupling.draw(rng, 1, 16)
    pilot_seconds = _TYPICAL_SOLVES * (time.perf_counter() - began) / 16
    return float(np.clip(0.4 * max_seconds / pilot_seconds, 0.2, 1.0))
