"""A cheap posterior at one index, with what all steps of its search share."""

import math
from collections.abc import Sequence
from dataclasses import dataclass, field, replace
from functools import cached_property
from typing import Any

import numpy as np

from pymc_mismc._core.lattice import Index
from pymc_mismc._core.limits import Limits, particles_that_fit
from pymc_mismc._core.target import Target
from pymc_mismc._search.budget import Budget
from pymc_mismc._smc.coupling import Coupling, Tally, at_index
from pymc_mismc._smc.proposal import LowRankGaussian, Proposal
from pymc_mismc._smc.reference import Reference

# Where each point takes a call of the user's solver, samples are this many times smaller.
_THRIFT = 8
# No sample holds more numbers than this, which bounds its time and memory in many dimensions.
SAMPLE_NUMBERS = 2**21
# With fewer particles a sample says nothing.
FEWEST_PARTICLES = 16
# No sample takes more than this share of what is left of a budget.
_SAMPLE_SHARE = 0.03
# A mixture can follow a posterior's shape in up to so many dimensions.
MIXTURES_UP_TO = 16
# A full covariance is worth its time up to here. In more, fits differ from a diagonal in few ways.
LOW_DIMENSION = 48
# Up to here, differences cost little more than a gradient, and spare building its graph.
_DIFFERENCES_UP_TO = 4


@dataclass(frozen=True)
class Search:
    """The `target` passes through the `budget`'s gate.

    `effort` scales the samples that only say where to look. With a lower `anchor`, paths lead to
    the envelope of both posteriors.
    """

    rng: np.random.Generator
    target: Target
    index: Index
    budget: Budget = field(default_factory=Budget)
    limits: Limits = field(default_factory=Limits)
    tally: Tally = field(default_factory=Tally)
    effort: float = 1.0
    anchor: Index | None = None

    @cached_property
    def dimension(self) -> int:
        return self.target.dimension(self.index)

    @cached_property
    def prior(self) -> LowRankGaussian:
        """A diagonal Gaussian about as wide as the prior: the unit of length."""
        others = ~self.target.gaussian(self.index)
        centre, scale = np.zeros(len(others)), np.ones(len(others))
        if others.any():
            draws = self.draw_prior(64)[:, others]
            draws = np.ma.masked_invalid(draws).filled(np.nan_to_num(np.nanmin(draws, initial=0)))
            low, centre[others], high = np.percentile(draws, [16, 50, 84], axis=0)
            scale[others] = np.where(high > low, (high - low) / 2, 1.0)
        return LowRankGaussian(centre, scale, np.empty((0, len(scale))), np.empty(0))

    @cached_property
    def has_gradient(self) -> bool:
        return self.dimension > _DIFFERENCES_UP_TO and self.target.differentiable()

    @property
    def costly(self) -> bool:
        return is_costly(self.target, self.index)

    @property
    def is_real(self) -> bool:
        return self.index != self.target.lattice.emulated

    def coupling(self, proposal: Proposal | None = None) -> Coupling:
        """For a path from the proposal, or else from the prior."""
        reference = Reference(self.anchor or self.index, proposal)
        corners = tuple(dict.fromkeys([self.index, reference.anchor]))
        return Coupling(self.target, self.index, corners, reference, self.tally)

    def size(self, count: float) -> int:
        """A number of particles, cut down to the solver's cost, the memory and the budget."""
        room = min(particles_that_fit(self.limits, 1) / 2, SAMPLE_NUMBERS) / self.dimension
        affordable = _SAMPLE_SHARE * self.budget.affordable(self.index, self.target.lattice)
        most = min(count / (_THRIFT if self.costly else 1), room, affordable)
        return int(max(most, min(count, FEWEST_PARTICLES)))

    def draw_prior(self, count: int) -> np.ndarray:
        return self.target.draw_prior(self.rng, self.index, count)

    def log_posteriors(self, points: np.ndarray) -> np.ndarray:
        """The points may have any leading shape."""
        coupling = at_index(self.target, self.index)
        particles = coupling.evaluate(points.reshape(-1, self.dimension))
        # The search goes where the prior hardly does, so a failure there is no news to the user.
        self.tally.add(replace(coupling.tally, example=""))
        return (particles.log_prior + particles.log_likelihoods[0]).reshape(points.shape[:-1])

    def gradients(self, points: np.ndarray) -> np.ndarray:
        rows = points.reshape(-1, self.dimension)
        return at_index(self.target, self.index, self.tally).gradient(rows).reshape(points.shape)

    def slopes(
        self, points: np.ndarray, metrics: Sequence[LowRankGaussian], step: float, here: Any = None
    ) -> np.ndarray:
        """In the standard coordinates of each point's metric, or of one metric for all.

        Differences take this `step`, from the log posteriors `here` if those are known.
        """
        if self.has_gradient:
            parts = np.split(self.gradients(points), len(metrics))
            return np.vstack([*map(LowRankGaussian.pull_back, metrics, parts)])
        here, ahead = self.log_posteriors(points) if here is None else here, []
        each = math.ceil(SAMPLE_NUMBERS / points.size)
        for first in range(0, self.dimension, each):
            units = step * np.eye(min(each, self.dimension - first), self.dimension, first)
            ahead.append(self.log_posteriors(points[:, None] + [m.stretch(units) for m in metrics]))
        with np.errstate(invalid="ignore"):
            return np.nan_to_num((np.hstack(ahead) - here[:, None]) / step, posinf=0.0, neginf=0.0)


def is_costly(target: Target, index: Index) -> bool:
    """Whether each point takes a call of the user's solver."""
    return target.lattice.solve_cost(index) > 0 and any(box.per_particle for box in target.boxes)
