"""Kernels for a modest number of dimensions, shaped like the pilot's particles."""

import math
from dataclasses import dataclass, field, replace

import numpy as np

from pymc_mismc._smc.density import MoveInfo, TemperedDensity, coupling_of
from pymc_mismc._smc.mixture import Ellipsoid, Mixture, fit_ellipsoid, fit_mixture, merge_duplicates
from pymc_mismc._smc.particles import Particles

# Below this acceptance a kernel is stalled.
_STALLED = 0.02
# Its step is then cut by this factor.
_CUT = 0.3
# Otherwise the step's log follows the acceptance with this gain. More would oscillate.
_GAIN = 1.5


def adapted_step(size: float, last: MoveInfo | None, wanted: float) -> float:
    """Nudge a step size towards the wanted acceptance rate."""
    if last is None:
        return size
    if last.acceptance < _STALLED:
        return size * _CUT
    return size * math.exp(_GAIN * (last.acceptance - wanted))


def _columns(density: TemperedDensity, skip_gaussian: bool) -> np.ndarray:
    columns = density.common_columns
    return columns[~density.gaussian[columns]] if skip_gaussian else columns


@dataclass(frozen=True)
class RandomWalk:
    """Random-walk Metropolis with the covariance of the pilot's particles.

    Parameters
    ----------
    scale : float, default 1
        The first step size, relative to ``2.38 / sqrt(dimension)``. The pilot adapts it.
    skip_gaussian : bool, default False
        Leave the coordinates with a Gaussian prior to another kernel.
    """

    scale: float = 1.0
    skip_gaussian: bool = False
    _shape: Ellipsoid | None = field(default=None, repr=False)

    def tune(
        self, particles: Particles, density: TemperedDensity, last: MoveInfo | None
    ) -> "RandomWalk":
        """Take the particles' covariance, and a scale that about 3 in 10 steps survive."""
        points = particles.positions[:, _columns(density, self.skip_gaussian)]
        shape = fit_ellipsoid(*merge_duplicates(points, np.ones(len(points))))
        return replace(self, scale=adapted_step(self.scale, last, 0.3), _shape=shape)

    def step(
        self, rng: np.random.Generator, particles: Particles, density: TemperedDensity
    ) -> tuple[Particles, MoveInfo]:
        """Move the particles once."""
        columns = _columns(density, self.skip_gaussian)
        noise = rng.standard_normal((len(particles.positions), len(columns)))
        jump = noise if self._shape is None else self._shape.stretch(noise)
        proposed = particles.positions.copy()
        proposed[:, columns] += self.scale * 2.38 / math.sqrt(max(len(columns), 1)) * jump
        return density.metropolis(rng, particles, proposed)


@dataclass(frozen=True)
class Independence:
    """Proposes fresh points from a heavy-tailed mixture fitted to the pilot's particles.

    It jumps between modes, and is the best choice in a few dimensions.
    """

    _proposal: Mixture | None = field(default=None, repr=False)

    def tune(
        self, particles: Particles, density: TemperedDensity, last: MoveInfo | None
    ) -> "Independence":
        """Fit the mixture, once at each temperature."""
        if last is not None:
            return self
        points = particles.positions[:, density.common_columns]
        return Independence(fit_mixture(points, np.ones(len(points))))

    def step(
        self, rng: np.random.Generator, particles: Particles, density: TemperedDensity
    ) -> tuple[Particles, MoveInfo]:
        """Move the particles once."""
        if self._proposal is None:
            raise RuntimeError("This kernel has no proposal yet. Use the one that `tune` returns.")
        current = particles.positions[:, density.common_columns]
        fresh = self._proposal.transform(
            rng.standard_normal(current.shape), rng.random(len(current))
        )
        proposed = particles.positions.copy()
        proposed[:, density.common_columns] = fresh
        with np.errstate(invalid="ignore"):
            correction = self._proposal.log_density(current) - self._proposal.log_density(fresh)
        return density.metropolis(rng, particles, proposed, correction)


@dataclass(frozen=True)
class FineModeRefresh:
    """Proposes the coordinates that the anchor index lacks afresh from their prior."""

    def step(
        self, rng: np.random.Generator, particles: Particles, density: TemperedDensity
    ) -> tuple[Particles, MoveInfo]:
        coupling = coupling_of(density)
        target, index = coupling.target, coupling.index
        if len(coupling.head) == particles.positions.shape[1]:
            return particles, MoveInfo(math.nan)
        head = particles.positions[:, coupling.head]
        proposed = target.draw_prior(rng, index, len(head), (coupling.reference.anchor, head))
        with np.errstate(invalid="ignore"):
            correction = particles.log_prior - target.log_prior(index, proposed)
        return density.metropolis(rng, particles, proposed, correction)
