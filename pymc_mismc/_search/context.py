"""What all steps of one search share: the model, the generator, and what may be spent."""

import math
import time
from collections.abc import Callable, Mapping
from dataclasses import dataclass, field

import numpy as np

from pymc_mismc._core.lattice import Index
from pymc_mismc._core.limits import Limits, particles_that_fit
from pymc_mismc._core.target import Target
from pymc_mismc._smc.coupling import Coupling, Tally
from pymc_mismc._smc.reference import Reference

# A model without a per-particle solver evaluates many points for little more than a few.
_PLENTY = 4
# No sample of the search holds more numbers than this, which bounds its time in many dimensions.
_SAMPLE_NUMBERS = 2**21
_FEWEST_PARTICLES = 16
# A pilot's batch takes this share of a budget of work.
_BATCH_SHARE = 0.02
# But never fewer solves than this.
_FEWEST_PAID = 4
# No step of the pilot takes more than this share.
_STEP_SHARE = 0.1


@dataclass(frozen=True)
class Budget:
    """The whole call's time, from `began` by `time.perf_counter`, and its work."""

    began: float = 0.0
    seconds: float = math.inf
    work: float = math.inf


@dataclass(frozen=True)
class Search:
    """`announce` takes a few words for the progress bar. `effort` scales the populations."""

    rng: np.random.Generator
    target: Target
    limits: Limits = field(default_factory=Limits)
    announce: Callable[[str], None] = field(default=lambda text: None)
    budget: Budget = field(default_factory=Budget)
    effort: float = 1.0
    initvals: tuple[Mapping[str, np.ndarray], ...] = ()
    tally: Tally = field(default_factory=Tally)
    starts: np.ndarray | None = None  # further positions to climb from
    smooth: bool = True  # whether the curvature at a point says much of its surroundings

    @property
    def used(self) -> float:
        """The share of the call's budget that is gone."""
        budget = self.budget
        elapsed = time.perf_counter() - budget.began
        return max(elapsed / budget.seconds, self.tally.work / budget.work)

    def coupling(self, reference: Reference, *corners: Index) -> Coupling:
        index = tuple(map(max, zip(reference.anchor, *corners, strict=True)))
        return Coupling(self.target, index, corners, reference, self.tally)

    def plenty(self, count: int, index: Index) -> int:
        """At least `count` where the effort allows, and more where points are cheap."""
        return self.at_most(count if is_costly(self.target, index) else _PLENTY * count, index)

    def at_most(self, count: int, index: Index) -> int:
        """A number of particles, cut down to the effort, the memory and the budget."""
        dimension = self.target.dimension(index)
        fitting = min(particles_that_fit(self.limits, dimension) // 2, _SAMPLE_NUMBERS // dimension)
        count = max(min(int(count * self.effort), fitting), min(count, _FEWEST_PARTICLES))
        cost = self.target.lattice.solve_cost(index)
        return (
            int(min(count, max(_BATCH_SHARE * self.budget.work / cost, _FEWEST_PAID)))
            if cost
            else count
        )

    def can_pay(self, index: Index, count: int) -> bool:
        """Whether so many solves are a small part of any budget of work."""
        return count * self.target.lattice.solve_cost(index) <= _STEP_SHARE * self.budget.work

    def can_afford(self, index: Index) -> bool:
        lattice = self.target.lattice
        levels = max(a - b for a, b in zip(index, lattice.coarsest, strict=True))
        return (
            lattice.allows(index)
            and levels <= self.limits.levels
            and particles_that_fit(self.limits, self.target.dimension(index)) >= _FEWEST_PARTICLES
        )


def is_costly(target: Target, index: Index) -> bool:
    """Whether each point takes a call of the user's solver."""
    return target.lattice.solve_cost(index) > 0 and any(box.per_particle for box in target.boxes)
