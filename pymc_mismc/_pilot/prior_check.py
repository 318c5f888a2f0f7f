"""Checks, without solves, that the prior has a density and that it is the one of its draws.

A path mixes prior draws with others by their densities, so any mismatch would bias it.
"""

import numpy as np
from scipy.special import expit

from pymc_mismc._core.diagnostic import Diagnostic, diagnostic
from pymc_mismc._core.errors import ModelError, PrecisionWarning
from pymc_mismc._core.lattice import Index
from pymc_mismc._core.target import Target
from pymc_mismc._search.temper import Tempered
from pymc_mismc._smc.mixture import fit_mixture

# More draws show a smaller point mass, and a smaller error of the density.
_DRAWS = 4000
# So many equal draws are a point mass.
_TIES = 8
# Ties this far out in a transformed coordinate are draws that rounded onto a bound.
_FAR_OUT = 30.0
# Mass is being lost if this share of the posterior lies most of the way to such a tie.
_LOST_SHARE = 0.005
# A prior's log mass is wrong if it is off by this many errors.
_MASS_ERRORS = 6.0


def check_prior(target: Target) -> dict[int, float]:
    """Returns, by column, the values at which rounding piles draws up."""
    index, rng = target.lattice.coarsest, np.random.default_rng(0)
    count = min(_DRAWS, 2**22 // target.dimension(index))
    if count < 10 * _TIES or not len(columns := np.flatnonzero(~target.gaussian(index))):
        return {}
    draws = target.draw_prior(rng, index, count)
    if np.isfinite(draws).all(axis=1).mean() < 0.01:
        name = target.variable_at(index, int(np.isnan(draws).sum(axis=0).argmax()))
        raise ModelError(
            f"Hardly any draw from the prior of {name!r} obeys its `transform`. Build the "
            "constraint from free parts instead, such as a cumulative sum of positive gaps."
        )
    ordered = np.sort(draws[:, columns], axis=0)
    tied, edges = ordered[_TIES:] == ordered[:-_TIES], {}
    for number in np.flatnonzero(tied.any(axis=0)):
        column = int(columns[number])
        for value in np.unique(ordered[_TIES:, number][tied[:, number]]):
            if not _is_rounding(target, index, draws, column, value):
                raise ModelError(
                    f"The prior of {target.variable_at(index, column)!r} has a point mass, and so "
                    "no density. Make it a Deterministic of variables that have one: a clipped "
                    "variable for a censored one, or a Bernoulli times a slab for a hurdle."
                )
            edges[column] = value
    if target.unusual_priors:
        _check_rank(target, draws[np.isfinite(draws).all(axis=1)][:, columns])
        _check_mass(rng, target, index, draws)
    return edges


def _is_rounding(target: Target, index: Index, draws: np.ndarray, column: int, tie: float) -> bool:
    """Draws that round onto a bound are far out, where the density is still considerable."""
    others = draws[np.abs(draws[:, column]) < _FAR_OUT, column]
    if abs(tie) < _FAR_OUT or not len(others):
        return False
    there = draws[draws[:, column] == tie][:_TIES]
    moved = there.copy()
    moved[:, column] = np.median(others)
    at_tie, within = (np.median(target.log_prior(index, points)) for points in (there, moved))
    return bool(at_tie > within - 2 * _FAR_OUT / 3)


def check_prior_edges(target: Target, trial: Tempered) -> list[Diagnostic]:
    index, positions = target.lattice.coarsest, trial.population.particles.positions
    positions = target.restrict(positions, trial.coupling.index, index)
    for column, edge in check_prior(target).items():
        near = positions[:, column] / edge > 0.6
        if np.average(near, weights=trial.weights) > _LOST_SHARE:
            message = (
                f"Both the prior and the posterior of {target.variable_at(index, column)!r} have "
                "mass that float64 rounds onto a bound, and some of it is lost. Give it a prior "
                "that is less concentrated there."
            )
            return [diagnostic(PrecisionWarning, message)]
    return []


def _check_rank(target: Target, points: np.ndarray) -> None:
    if points.shape[1] > min(len(points) / 4, 256):
        return
    centred = points - points.mean(axis=0)
    lengths = np.linalg.svd(centred / np.abs(centred).max(axis=0), compute_uv=False)
    if lengths[-1] < 1e-13 * lengths[0]:
        raise ModelError(
            f"The draws of {', '.join(map(repr, target.unusual_priors))} lie on a plane, and so "
            "have no density. Keep the default transform, which removes the constraint."
        )


def _check_mass(rng: np.random.Generator, target: Target, index: Index, draws: np.ndarray) -> None:
    """Bridge sampling between the prior and a fit to it gives the density's integral."""
    count = len(draws)
    training = target.draw_prior(rng, index, count // 4)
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
    if error < 0.5 and abs(log_mass) > _MASS_ERRORS * error + 0.01:
        raise ModelError(
            f"The prior's density integrates to {np.exp(log_mass):.3g}, not 1. The `logp` of "
            f"{', '.join(map(repr, target.unusual_priors))} must keep its constants and match its "
            "draws, with no point mass. Correct any CustomDist, or define it by `dist` alone."
        )
