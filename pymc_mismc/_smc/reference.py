"""Where a path starts: the prior, or a distribution fitted in the pilot.

A fitted distribution covers the coordinates of the anchor index; those that finer indices
add come from the prior. One draw in nine comes wholly from the prior, so that no region is
out of reach. The two kinds of draw are combined by Veach's power heuristic, which leaves
the prior's draws almost no weight where the fit is good. Their noise would otherwise spoil
the Sobol points.
"""

from dataclasses import dataclass

import numpy as np
from scipy.special import ndtri
from scipy.stats import qmc

from pymc_mismc._core.lattice import Index, step
from pymc_mismc._core.layout import Shape
from pymc_mismc._core.target import Target
from pymc_mismc._smc.proposal import Proposal

SOBOL_UNIT = 9
_DEFENSIVE_SHARE = 1 / SOBOL_UNIT
# Muting the prior further in the heuristic at most multiplies a fitted draw's weight by 2.6.
_PRIOR_MIXTURE_WEIGHT = 1 / 16


@dataclass(frozen=True)
class Reference:
    anchor: Index
    fitted: Proposal | None = None
    sobol: bool = False
    antithetic: bool = False
    recentred: bool = False


def draw_reference(
    rng: np.random.Generator, target: Target, reference: Reference, index: Index, shape: Shape
) -> tuple[np.ndarray, np.ndarray]:
    """Independent batches of positions, and a mask of those that came from the prior."""
    batches, size = shape
    grown = target.grows(reference.anchor, index)
    paired = reference.antithetic and grown and size % 2 == 0
    draws = size // 2 if paired else size
    if reference.fitted is None:
        defensive = np.ones(batches * draws, bool)
        positions = target.draw_prior(rng, index, batches * draws)
    else:
        # A net is a power of two of Sobol points, and an eighth as many prior draws.
        net = size % SOBOL_UNIT == 0 and (size // SOBOL_UNIT).bit_count() == 1
        sample = _sobol if reference.sobol and net and not grown else _random
        defensive, normals, uniforms = sample(rng, batches, draws, reference.fitted.dimension)
        positions = np.empty((batches * draws, reference.fitted.dimension))
        positions[~defensive] = reference.fitted.transform(normals, uniforms)
        if defensive.any():
            positions[defensive] = target.draw_prior(rng, reference.anchor, int(defensive.sum()))
        if grown:
            positions = target.draw_prior(rng, index, len(positions), (reference.anchor, positions))
    if paired:
        return mirror_fine_modes(target, reference.anchor, index, positions), defensive.repeat(2)
    return positions, defensive


def mirror_fine_modes(
    target: Target, anchor: Index, index: Index, positions: np.ndarray
) -> np.ndarray:
    """Follow each position by a twin whose finest Gaussian coordinates have the other sign.

    A mixed difference is nearly linear in the modes that its finest corner adds, so most of
    it cancels within a pair. What is left couples the flipped modes with each other, or is
    the grid's error in the unflipped ones; flipping from nearly halfway up makes both shrink.
    Only the deepest direction is flipped, since a product of two flipped terms would not cancel.
    """
    depths = np.subtract(index, anchor).tolist()
    depths = [n * target.grows(step(index, d, -n), index) for d, n in enumerate(depths)]
    depth = max(depths)
    halfway = step(index, depths.index(depth), max(depth - 3, 0) // 2 - depth)
    signs = np.where(target.gaussian(index), -1.0, 1.0)
    signs[columns_of(target, index, halfway)] = 1.0
    pairs = positions.repeat(2, axis=0)
    pairs[1::2] *= signs
    return pairs


def columns_of(target: Target, index: Index, coarser: Index) -> np.ndarray:
    numbers = np.arange(target.dimension(index), dtype=float)[None]
    return target.restrict(numbers, index, coarser)[0].astype(int)


def log_ratio_to_prior(log_ratio_of_fit: np.ndarray) -> np.ndarray:
    """Of the path's start, which has the prior's draws beside the fit's."""
    return np.logaddexp(np.log(_DEFENSIVE_SHARE), np.log1p(-_DEFENSIVE_SHARE) + log_ratio_of_fit)


def first_log_weights(log_ratio: np.ndarray, defensive: np.ndarray) -> np.ndarray:
    """Weights of mean one that turn the balance heuristic into the power heuristic."""
    prior = np.minimum(_DEFENSIVE_SHARE * np.exp(-log_ratio), 1.0)
    with np.errstate(divide="ignore"):
        muted = _PRIOR_MIXTURE_WEIGHT * prior
        return np.log(np.where(defensive, muted, 1 - prior) / (muted * prior + (1 - prior) ** 2))


def _random(rng: np.random.Generator, batches: int, size: int, dimension: int) -> tuple:
    strata = (np.arange(size) + rng.random((batches, 1))).ravel() / size
    defensive = strata >= 1 - _DEFENSIVE_SHARE
    uniforms = strata[~defensive] / (1 - _DEFENSIVE_SHARE)
    return defensive, rng.standard_normal((len(uniforms), dimension)), uniforms


def _sobol(rng: np.random.Generator, batches: int, size: int, dimension: int) -> tuple:
    fitted = size - size // SOBOL_UNIT
    scramblings = [qmc.Sobol(dimension + 1, rng=rng) for _ in range(batches)]
    points = np.concatenate([engine.random(fitted) for engine in scramblings])
    points += 0.5 ** (scramblings[0].bits + 1)
    return np.tile(np.arange(size) >= fitted, batches), ndtri(points[:, :-1]), points[:, -1]
