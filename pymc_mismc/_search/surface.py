"""The log posterior as a surface to climb, with slopes from the graph or by differences."""

from collections.abc import Sequence
from dataclasses import dataclass, replace
from functools import cached_property

import numpy as np

from pymc_mismc._core.lattice import Index
from pymc_mismc._search.context import SAMPLE_NUMBERS, Search
from pymc_mismc._smc.coupling import Coupling
from pymc_mismc._smc.gaussian import LowRankGaussian
from pymc_mismc._smc.reference import Reference

# Up to here, differences cost little more than a gradient, and spare building its graph.
_DIFFERENCES_UP_TO = 4


@dataclass(frozen=True)
class Surface:
    search: Search
    index: Index

    @cached_property
    def prior(self) -> LowRankGaussian:
        """A diagonal Gaussian about as wide as the prior: the unit of length."""
        target = self.search.target
        gaussian = target.gaussian(self.index)
        centre, scale = np.zeros(len(gaussian)), np.ones(len(gaussian))
        if not gaussian.all():
            draws = target.draw_prior(self.search.rng, self.index, 64)[:, ~gaussian]
            draws = np.ma.masked_invalid(draws).filled(np.nan_to_num(np.nanmin(draws, initial=0)))
            low, centre[~gaussian], high = np.percentile(draws, [16, 50, 84], axis=0)
            scale[~gaussian] = np.where(high > low, (high - low) / 2, 1.0)
        return LowRankGaussian(centre, scale, np.empty((0, len(scale))), np.empty(0))

    @cached_property
    def has_gradient(self) -> bool:
        target = self.search.target
        return target.dimension(self.index) > _DIFFERENCES_UP_TO and target.differentiable()

    def log_posteriors(self, points: np.ndarray) -> np.ndarray:
        coupling = Coupling(self.search.target, self.index, (self.index,), Reference(self.index))
        particles = coupling.evaluate(points)
        # The search goes where the prior hardly does, so a failure there is no news to the user.
        self.search.tally.add(replace(coupling.tally, example=""))
        return particles.log_prior + particles.log_likelihoods[0]

    def gradients(self, points: np.ndarray) -> np.ndarray:
        self.search.tally.add_gradients(self.search.target.lattice, self.index, len(points))
        return self.search.target.gradient(self.index, points)[1]

    def slopes(
        self,
        points: np.ndarray,
        metrics: Sequence[LowRankGaussian],
        step: float,
        log_posteriors: np.ndarray | None = None,
    ) -> np.ndarray:
        """In the standard coordinates of each point's metric, or of one metric for all."""
        count, dimension = points.shape
        if self.has_gradient:
            gradients = self.gradients(points)
            if len(metrics) == 1:
                return metrics[0].pull_back(gradients)
            return np.array([m.pull_back(g) for m, g in zip(metrics, gradients, strict=True)])
        log_posteriors = self.log_posteriors(points) if log_posteriors is None else log_posteriors
        ahead, rows = np.empty(points.shape), max(SAMPLE_NUMBERS // dimension**2, 1)
        columns = max(SAMPLE_NUMBERS // dimension, 1)
        for first in range(0, dimension, columns):
            units = step * np.eye(min(columns, dimension - first), dimension, first)
            shared = metrics[0].stretch(units) if len(metrics) == 1 else None
            for begin in range(0, count, rows):
                part = slice(begin, begin + rows)
                moves = [m.stretch(units) for m in metrics[part]] if shared is None else shared
                stencil = (points[part, None] + moves).reshape(-1, dimension)
                ahead[part, first : first + columns] = self.log_posteriors(stencil).reshape(
                    -1, len(units)
                )
        with np.errstate(invalid="ignore"):
            return np.nan_to_num((ahead - log_posteriors[:, None]) / step, posinf=0.0, neginf=0.0)
