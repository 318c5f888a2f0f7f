"""Moves that are made on the emulator, and accepted or refused by one real solve.

A stretch of moves that is reversible for the emulator's density proposes its end, and the real
density over the emulator's decides: Liu's surrogate transitions. A good emulator gives independent
draws, and a poor one short steps.
"""

import math
from dataclasses import dataclass, replace
from typing import Any, Self

import numpy as np
from numpy.random import Generator

from pymc_mismc._smc.coupling import Coupling
from pymc_mismc._smc.density import Moved, MoveInfo, TemperedDensity, coupling_of
from pymc_mismc._smc.kernels import adapted_step
from pymc_mismc._smc.latent_kernels import Rotation
from pymc_mismc._smc.particles import Particles

# The most moves for one solve. More reach further, and take the library's own time.
_LONGEST = 24.0


@dataclass(frozen=True)
class DelayedAcceptance:
    """A stretch has `length` moves. Below 1 it is one move with so much shorter a step."""

    length: float = 4.0
    step_size: float = 1.0

    def walk(self, rng: Generator, chains: Particles, cheap: TemperedDensity, shape: Any) -> Moved:
        """A stretch, in the frame of the proposal `shape`, or else of the path's start."""
        kernel, rates = Rotation(self.step_size * min(self.length, 1), shape), []
        for _ in range(math.ceil(self.length)):
            chains, info = kernel.step(rng, chains, cheap)
            rates.append(info.acceptance)
        return chains, MoveInfo(float(np.mean(rates)))

    def adapted(self, real: MoveInfo | None, emulated: MoveInfo) -> Self:
        # A random walk's reach grows as the root of its length.
        length = self.length * adapted_step(1.0, real) ** 2
        size = min(adapted_step(self.step_size, emulated if self.length >= 1 else None), 2.0)
        # Steps of over a radian are nearly fresh draws, of which fewer will do.
        return type(self)(float(np.clip(length, 1 / _LONGEST, _LONGEST / max(size, 1))), size)

    def tune(self, particles: Particles, density: TemperedDensity, last: MoveInfo | None) -> Self:
        cheap, rng = _on_emulator(density), np.random.default_rng(0)
        moved = Rotation(self.step_size).step(rng, cheap.evaluate(particles.positions), cheap)
        return self.adapted(last, moved[1])

    def step(self, rng: Generator, particles: Particles, density: TemperedDensity) -> Moved:
        cheap = _on_emulator(density)
        after = self.walk(rng, before := cheap.evaluate(particles.positions), cheap, None)[0]
        with np.errstate(invalid="ignore"):
            correction = cheap.log_density(before) - cheap.log_density(after)
        return density.metropolis(rng, particles, after.positions, correction)


def _on_emulator(density: TemperedDensity) -> TemperedDensity:
    coupling = coupling_of(density)
    surrogate = coupling.target.surrogate  # type: ignore[attr-defined]
    index = surrogate.lattice.emulated
    cheap = Coupling(surrogate, index, (index,), replace(coupling.reference, anchor=index))
    return TemperedDensity(cheap, density.temperature)
