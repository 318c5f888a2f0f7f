"""Predicts the mean and variance of the increment at any index.

Tables have a row for each index. Their first column belongs to the evidence and the others
to the quantities less their centres, all relative to the evidence. So an error in a column
is, to first order, the error of log Z or of that posterior mean.
"""

from collections.abc import Sequence
from dataclasses import dataclass, replace

import numpy as np

from pymc_mismc._core.lattice import Index, Lattice, Rates, extrapolation, step
from pymc_mismc._smc.coupling import finite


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


def with_measurements(
    forecast: Forecast, indices: Sequence[Index], means: np.ndarray, variances: np.ndarray
) -> Forecast:
    """Let what a run measured replace, and extend, what the pilot did."""
    rows = dict(
        zip(forecast.indices, zip(forecast.means, forecast.variances, strict=True), strict=True)
    )
    rows.update(zip(indices, zip(finite(means), finite(variances), strict=True), strict=True))
    new_means, new_variances = map(np.array, zip(*rows.values(), strict=True))
    return replace(forecast, indices=tuple(rows), means=new_means, variances=new_variances)


def remainder_margin(bias_rates: Rates) -> float:
    """By how much the sum of corrected increments may exceed a geometric one from the first.

    Richardson's rule with a wrong order leaves terms like k * 2 ** (-rate * k).
    """
    return 1 / (1 - 2.0 ** -max(min(bias_rates), 1.0))
