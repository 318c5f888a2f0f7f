"""Checks that a prior written by the user has the density of its own draws."""

import numpy as np
from scipy.special import expit

from pymc_mismc._core.errors import ModelError
from pymc_mismc._core.target import Target
from pymc_mismc._smc.mixture import fit_mixture

_DRAWS = 4000


def check_custom_priors(target: Target) -> None:
    """A fitted path mixes prior draws with others by their densities, so a lost constant biases it.

    Bridge sampling between the prior and a fit to it gives the density's integral, without solves.
    """
    if not target.custom_priors:
        return
    index, rng = target.lattice.coarsest, np.random.default_rng(0)
    count = min(_DRAWS, 2**23 // target.dimension(index))
    training, draws = (target.draw_prior(rng, index, size) for size in (count // 4, count))
    training = training[np.isfinite(training).all(axis=1)]
    fitted = fit_mixture(training, np.ones(len(training)))
    others = fitted.transform(rng.standard_normal(draws.shape), rng.random(count))
    with np.errstate(all="ignore"):
        forward, backward = (
            np.nan_to_num(expit(sign * (target.log_prior(index, x) - fitted.log_density(x))))
            for sign, x in [(1, others), (-1, draws)]
        )
        log_mass = np.log(forward.mean() / backward.mean())
        error = np.sqrt(sum(side.var() / side.mean() ** 2 for side in (forward, backward)) / count)
    if abs(log_mass) > 6 * error + 0.01:
        raise ModelError(
            f"The prior's density integrates to {np.exp(log_mass):.3g}, not 1. The `logp` of "
            f"{', '.join(map(repr, target.custom_priors))} must keep its constants and match its "
            "`random`. Correct it, or define the CustomDist by `dist` alone."
        )
