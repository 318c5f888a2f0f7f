"""What the pilot freezes for a round, with its forecast of the increment at any index.

A forecast's tables have a row for each index. Their first column belongs to the evidence and the
others to the quantities less their centres, all relative to the evidence. So an error in a column
is, to first order, the error of log Z or of that posterior mean.
"""

import math
from collections.abc import Sequence
from dataclasses import dataclass, replace

import numpy as np

from pymc_mismc._core.diagnostic import Diagnostic
from pymc_mismc._core.lattice import Index, Lattice, Rates, extrapolation, step
from pymc_mismc._core.target import Quantity
from pymc_mismc._search.peaks import PeakTable
from pymc_mismc._smc.sampler import Path


@dataclass(frozen=True)
class Forecast:
    """Measured at `indices`, the first of which is the start, and geometric beyond them.

    `variances` are per particle. If it `bounds_errors`, it stands in wherever a round has too few
    batches to judge its own. `rare` is the part of the start's variance that comes from points so
    rare that a round may meet none.
    """

    indices: tuple[Index, ...]
    means: np.ndarray
    variances: np.ndarray
    variance_rate: Rates
    bias_rate: Rates
    bounds_errors: bool = False
    rare: np.ndarray | float = 0.0

    def is_blind(self, lattice: Lattice) -> bool:
        """Whether some direction can be refined and has no measured increment."""
        beside = (step(self.indices[0], direction) for direction in range(lattice.directions))
        return any(lattice.allows(index) and index not in self.indices for index in beside)

    def mean_matrix(self, indices: Sequence[Index]) -> np.ndarray:
        return extrapolation(self.indices, indices, self.indices[0], self.bias_rate)

    def variance_matrix(self, indices: Sequence[Index]) -> np.ndarray:
        return extrapolation(self.indices, indices, self.indices[0], self.variance_rate)

    def updated(self, indices: list[Index], means: np.ndarray, variances: np.ndarray) -> "Forecast":
        """Let what a run measured replace, and extend, what the pilot did."""
        rows = {index: row for row, index in enumerate([*self.indices, *indices])}
        pairs = (self.means, means), (self.variances, variances)
        means, variances = (np.vstack(pair)[list(rows.values())] for pair in pairs)
        return replace(self, indices=tuple(rows), means=means, variances=variances)


def remainder_margin(bias_rates: Rates) -> float:
    """By how much the sum of corrected increments may exceed a geometric one from the first.

    Richardson's rule with a wrong order leaves terms like k * 2 ** (-rate * k).
    """
    return 1 / (1 - 2.0 ** -max(min(bias_rates), 1.0))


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
    peaks: PeakTable | None = None

    @property
    def start(self) -> Index:
        return self.path.start

    @property
    def base(self) -> Index:
        """The index with most particles: the emulated one if there is one, or else the start."""
        return self.path.reference.anchor

    @property
    def highest(self) -> Index | None:
        """Where the sum ends, if it does."""
        finest, deepest = self.lattice.finest, self.deepest
        return tuple(map(min, finest, deepest)) if finest and deepest else finest or deepest
