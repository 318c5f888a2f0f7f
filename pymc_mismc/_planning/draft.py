"""What an unfinished pilot can tell."""

from dataclasses import dataclass

import numpy as np

from pymc_mismc._core.target import Quantity
from pymc_mismc._emulation.emulator import Emulator
from pymc_mismc._smc.coupling import Tally


@dataclass(frozen=True)
class Draft:
    """The loop's last emulator, which missed by so many nats where it was tested at this `power`.

    `starts` are the best solved positions.
    """

    emulator: Emulator
    quantities: tuple[Quantity, ...]
    power: float
    miss: float
    starts: np.ndarray
    tally: Tally
