"""What only the emulator in a result of 0.2.0 needs to predict: its bumps are Gaussian."""

from dataclasses import dataclass

import numpy as np

from pymc_mismc._emulation.basis import Basis


@dataclass(frozen=True)
class Features(Basis):
    def _bumps(self, placed: np.ndarray) -> np.ndarray:
        return np.exp((1 - 1 / super()._bumps(placed)) / 2)
