"""Moves each corner's posterior onto the anchor's, so that their difference has little noise.

For standard normal coordinates z and any fixed shift d, the likelihood

    L(z + d) * exp(-d . z - d . d / 2)

has the same integrals against the prior as L(z), with the quantities taken at z + d. One
Newton step from the anchor's mean gives the d that cancels the linear part of the change
in the log-likelihood. What is left of an increment is then about as small as its mean.
"""

import numpy as np

from pymc_mismc._core.lattice import Index
from pymc_mismc._core.target import Target
from pymc_mismc._smc.gaussian import LowRankGaussian
from pymc_mismc._smc.reference import columns_of

# A longer Newton step, in posterior sds, is more likely to overshoot than to help.
_LONGEST_STEP = 2.0


def corner_shifts(
    target: Target, anchor: Index, fitted: LowRankGaussian, corners: list[Index]
) -> dict[Index, np.ndarray]:
    """It takes one gradient at the anchor and at each corner, and no particle has a say."""
    base = target.gradient(anchor, fitted.mean[None])[1]
    shifts = {}
    for corner in corners:
        head, centre = columns_of(target, corner, anchor), np.zeros((1, target.dimension(corner)))
        centre[:, head] = fitted.mean
        (density,), step = target.gradient(corner, centre)
        step[:, head] = fitted.pull_back(step[:, head] - base)
        step *= np.isfinite(density) / max(np.linalg.norm(step) / _LONGEST_STEP, 1.0)
        step[:, head] = fitted.transform(step[:, head]) - fitted.mean
        shifts[corner] = step[0] * target.movable(corner)
    return shifts


def log_prior_gain(points: np.ndarray, shift: np.ndarray) -> np.ndarray:
    """The log prior at shifted `points`, less that at where they came from."""
    return shift @ shift / 2 - points @ shift
