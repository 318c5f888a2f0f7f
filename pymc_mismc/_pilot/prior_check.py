"""Checks, without solves, that the prior has a density and that it is the one of its draws.

A path mixes prior draws with others by their densities, so any mismatch would bias it.
"""

import numpy as np
from scipy.special import expit

from pymc_mismc._core.diagnostic import Diagnostic, diagnostic
from pymc_mismc._core.errors import ModelError, PrecisionWarning
from pymc_mismc._core.target import Target
from pymc_mismc._search.temper import Tempered
from pymc_mismc._smc.checks import BEYOND_CHANCE
from pymc_mismc._smc.mixture import fit_mixture
from pymc_mismc._smc.proposal import draw

# More draws show a smaller point mass, and a smaller error of the density.
_DRAWS = 4000
# So many equal draws are a point mass.
_TIES = 8
# Ties this far out in a transformed coordinate are draws that rounded onto a bound.
_FAR_OUT = 30.0
# Mass is being lost if this share of the posterior lies most of the way to such a tie.
_LOST_SHARE = 0.005


def check_prior(target: Target, with_mass: bool = True) -> list[tuple[int, float]]:
    """Returns the columns and values at which rounding piles draws up."""
    index, rng = target.lattice.coarsest, np.random.default_rng(0)
    count = min(_DRAWS, 2**22 // target.dimension(index))
    if count < 10 * _TIES or not len(columns := np.flatnonzero(~target.gaussian(index))):
        return []
    draws = target.draw_prior(rng, index, count)
    if np.isfinite(draws).all(axis=1).mean() < 0.01:
        name = target.variable_at(index, int(np.isnan(draws).sum(axis=0).argmax()))
        raise ModelError(
            f"Hardly any draw from the prior of {name!r} obeys its `transform`. Build the "
            "constraint from free parts instead, such as a cumulative sum of positive gaps."
        )
    ordered = np.sort(draws[:, columns], axis=0)
    rows, numbers = np.nonzero(ordered[_TIES:] == ordered[:-_TIES])
    ties = dict.fromkeys(zip(columns[numbers].tolist(), ordered[rows, numbers], strict=True))
    for column, value in ties:
        if not _is_rounding(target, draws, column, value):
            raise ModelError(
                f"The prior of {target.variable_at(index, column)!r} has a point mass, and so no "
                "density. Make it a Deterministic of variables that have one: a clipped variable "
                "for a censored one, or a Bernoulli times a slab for a hurdle."
            )
    if with_mass and target.unusual_priors:
        _check_mass(rng, target, draws)
    return list(ties)


def _is_rounding(target: Target, draws: np.ndarray, column: int, tie: float) -> bool:
    """Draws that round onto a bound are far out, where the density is still considerable."""
    others = draws[np.abs(draws[:, column]) < _FAR_OUT, column]
    if abs(tie) < _FAR_OUT or not len(others):
        return False
    there = draws[draws[:, column] == tie][:_TIES]
    moved = np.where(np.arange(draws.shape[1]) == column, np.median(others), there)
    at_tie, within = (target.log_prior(target.lattice.coarsest, x) for x in (there, moved))
    return bool(np.median(at_tie) > np.median(within) - 2 * _FAR_OUT / 3)


def check_prior_edges(target: Target, trial: Tempered) -> list[Diagnostic]:
    index, positions = target.lattice.coarsest, trial.population.particles.positions
    positions = target.restrict(positions, trial.coupling.index, index)
    for column, edge in check_prior(target, with_mass=False):
        near = positions[:, column] / edge > 0.6
        if np.average(near, weights=trial.population.weights) > _LOST_SHARE:
            message = (
                f"Both the prior and the posterior of {target.variable_at(index, column)!r} have "
                "mass that float64 rounds onto a bound, and some of it is lost. Give it a prior "
                "that is less concentrated there."
            )
            return [diagnostic(PrecisionWarning, message)]
    return []


def _check_mass(rng: np.random.Generator, target: Target, draws: np.ndarray) -> None:
    """Bridge sampling between the prior and a fit to it gives the density's integral."""
    count, index = len(draws), target.lattice.coarsest
    training = target.draw_prior(rng, index, count // 4)
    fitted = fit_mixture(training[np.isfinite(training).all(axis=1)])

    def log_ratio(points: np.ndarray) -> np.ndarray:
        return target.log_prior(index, points) - fitted.log_density(points)

    with np.errstate(all="ignore"):
        forward = np.nan_to_num(expit(log_ratio(draw(rng, fitted, count))))
        backward = np.nan_to_num(expit(-log_ratio(draws)))
        log_mass = np.log(forward.mean() / backward.mean())
        error = np.sqrt(sum(side.var() / side.mean() ** 2 for side in (forward, backward)) / count)
    if error < 0.5 and abs(log_mass) > BEYOND_CHANCE * error + 0.01:
        raise ModelError(
            f"The prior's density integrates to {np.exp(log_mass):.3g}, not 1. The `logp` of "
            f"{', '.join(map(repr, target.unusual_priors))} must keep its constants and match its "
            "draws, which may not lie on a plane or a point. Keep the default transform, and "
            "correct any CustomDist or define it by `dist` alone."
        )
