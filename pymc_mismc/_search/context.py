"""What all steps of one search share: the model, the generator, and what may be spent."""

from collections.abc import Mapping
from dataclasses import dataclass, field

import numpy as np

from pymc_mismc._core.lattice import Index
from pymc_mismc._core.limits import Limits, particles_that_fit
from pymc_mismc._core.target import Target
from pymc_mismc._search.budget import Budget
from pymc_mismc._smc.coupling import Coupling, Tally
from pymc_mismc._smc.reference import Reference

# Where each point takes a call of the user's solver, samples are this many times smaller.
_THRIFT = 8
# No sample holds more numbers than this, which bounds its time and memory in many dimensions.
SAMPLE_NUMBERS = 2**21
# With fewer particles a sample says nothing.
FEWEST_PARTICLES = 16
# No sample takes more than this share of what is left of a budget.
_SAMPLE_SHARE = 0.03


@dataclass(frozen=True)
class Search:
    """The `target` passes through the `budget`'s gate. `starts` are more points to climb from.

    `effort` scales the samples that only say where to look.
    """

    rng: np.random.Generator
    target: Target
    budget: Budget
    limits: Limits = field(default_factory=Limits)
    initvals: tuple[Mapping[str, np.ndarray], ...] = ()
    tally: Tally = field(default_factory=Tally)
    starts: np.ndarray | None = None
    effort: float = 1.0

    def coupling(self, reference: Reference, *corners: Index) -> Coupling:
        index = tuple(map(max, zip(reference.anchor, *corners, strict=True)))
        return Coupling(self.target, index, corners, reference, self.tally)

    def size(self, count: int, index: Index) -> int:
        """A number of particles, cut down to the solver's cost, the memory and the budget."""
        dimension = self.target.dimension(index)
        most = min(
            count / (_THRIFT if is_costly(self.target, index) else 1),
            particles_that_fit(self.limits, dimension) / 2,
            SAMPLE_NUMBERS / dimension,
            _SAMPLE_SHARE * self.budget.affordable(index, self.target.lattice),
        )
        return int(max(most, min(count, FEWEST_PARTICLES)))


def is_costly(target: Target, index: Index) -> bool:
    """Whether each point takes a call of the user's solver."""
    return target.lattice.solve_cost(index) > 0 and any(box.per_particle for box in target.boxes)
