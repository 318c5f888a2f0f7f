"""What the pilot freezes for a round."""

import math
from dataclasses import dataclass

import numpy as np

from pymc_mismc._core.diagnostic import Diagnostic
from pymc_mismc._core.lattice import Index, Lattice
from pymc_mismc._core.target import Quantity
from pymc_mismc._planning.forecast import Forecast
from pymc_mismc._smc.sampler import Path


@dataclass(frozen=True)
class Findings:
    """`scales` has the columns of the forecast: 1 for log Z, then about each posterior sd."""

    lattice: Lattice
    quantities: tuple[Quantity, ...]
    dimension: int
    path: Path
    min_particles: int
    centre: np.ndarray
    scales: np.ndarray
    log_z: float
    forecast: Forecast
    diagnostics: tuple[Diagnostic, ...]
    seconds_per_work: float
    probes: np.ndarray  # a few posterior positions, at the start index
    log_z_bound: float = -math.inf  # proven for the start index, on the pilot's data
    emulation: str = ""  # how good the emulator is, or why there is none
    deepest: Index | None = None  # beyond which the solver's levels differ only by jitter
    archived: int = 0  # the archive's solves that the emulator was trained on
    seed_offset: int = 0  # keeps the run's draws apart from those of the runs behind an archive
    subjects: int = 1  # the solves, or evaluations of the emulator, in one particle's pass
    effort: float = 1.0  # below 1 if the emulator is so slow that fewer evaluations are to spare

    @property
    def start(self) -> Index:
        return self.path.start

    @property
    def base(self) -> Index:
        return self.path.base

    @property
    def highest(self) -> Index | None:
        """Where the sum ends, if it does."""
        finest, deepest = self.lattice.finest, self.deepest
        return tuple(map(min, finest, deepest)) if finest and deepest else finest or deepest

    def passes(self, index: Index) -> float:
        return self.path.passes(index, self.lattice)
