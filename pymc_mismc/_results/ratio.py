"""The ratio estimator: pool all batches' unnormalised integrals, then divide once."""

from dataclasses import dataclass

import numpy as np

from pymc_mismc._results.replicates import Replicates, Totals, totals


@dataclass(frozen=True)
class Ratio:
    """`totals` has the evidence's column and then each quantity's, relative to the evidence."""

    mean: np.ndarray
    sd: np.ndarray
    totals: Totals
    log_z: float
    sign: int
    floored: bool

    @property
    def errors(self) -> np.ndarray:
        """The standard errors of log Z and of the means."""
        return np.sqrt(self.totals.variance)


def ratio_estimate(
    replicates: Replicates, sums: np.ndarray, centre: np.ndarray, log_scale: float, log_z_min: float
) -> Ratio:
    """`sums` has each batch's integrals of 1, of the centred quantities and of their squares."""
    with np.errstate(all="ignore"):
        ones, firsts, seconds = np.split(sums, [1, 1 + len(centre)], axis=1)
        weights = replicates.weights
        evidence = weights @ ones[:, 0]
        shift = weights @ firsts / evidence
        sd = np.sqrt(np.maximum(weights @ seconds / evidence - shift**2, 0))
        floor = np.exp(min(log_z_min - log_scale, 700.0))
        floored = bool(evidence < floor) and log_z_min > -np.inf
        divisor = max(floor, 1e-300) if floored else evidence
        mean = (centre * evidence + weights @ firsts) / divisor
        residuals = np.hstack([ones / evidence, (firsts - shift * ones) / divisor])
        log_z = float(np.log(abs(evidence)) + log_scale)
        return Ratio(
            mean, sd, totals(replicates, residuals), log_z, int(np.sign(evidence)), floored
        )
