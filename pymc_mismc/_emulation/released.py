"""What only emulators stored in checkpoint format 2 need: their bumps are Gaussian."""

from dataclasses import dataclass

import numpy as np

from pymc_mismc._emulation.basis import Basis


@dataclass(frozen=True)
class Features(Basis):
    def _bumps(self, placed: np.ndarray) -> np.ndarray:
        return np.exp((1 - 1 / super()._bumps(placed)) / 2)

    def _steepness(self, heights: np.ndarray) -> np.ndarray:
        return heights
