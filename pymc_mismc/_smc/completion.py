"""Draws the coordinates that a finer index adds, given the coarser ones and the data.

A result keeps only the coarsest block of a variable that grows. The data inform the rest too,
so the prior alone would be wrong. Each draw therefore runs its own Markov chain on the missing
coordinates, with the proposal

    x' = m + sqrt(1 - s**2) (x - m) + s e,    e ~ N(0, C).

For the first few coordinates, m and C come from a regression across all chains on the known
ones. For the others they are the prior's. The step s is tuned to the share of chains that move.
"""

import math
from collections.abc import Callable

import numpy as np
from pandas import unique

from pymc_mismc._core.lattice import Index
from pymc_mismc._core.target import Target
from pymc_mismc._smc.coupling import at_index, finite
from pymc_mismc._smc.density import TemperedDensity
from pymc_mismc._smc.kernels import adapted_step, energy
from pymc_mismc._smc.particles import potential
from pymc_mismc._smc.reference import columns_of

# Coordinates with a fitted covariance, and known ones that they are regressed on. The fit's noise
# costs acceptance, as their number squared.
_MOST_FITTED = 64
_MOST_STEPS = 400
# Settled chains keep at most this correlation with where they were.
_FORGOTTEN = 0.2
# Their log-likelihood has gained less than this many errors meanwhile.
_RISE_IN_ERRORS = 2.0


def complete_draws(
    rng: np.random.Generator, target: Target, index: Index, given: tuple, tick: Callable[[], None]
) -> tuple[np.ndarray, bool]:
    """The chains' ends, and whether they settled.

    `given` are an index and positions there, whose coarsest coordinates stay as they are.
    """
    count, coarsest = len(given[1]), target.lattice.coarsest
    positions = target.draw_prior(rng, index, count, given)
    if target.dimension(index) == target.dimension(given[0]):
        return positions, True
    known, most = columns_of(target, index, coarsest), min(_MOST_FITTED, math.isqrt(count))
    fitted = _coarse_first(target, index)[len(known) :][:most]
    head, gaussian = (coarsest, positions[:, known]), target.gaussian(index)
    density = TemperedDensity(at_index(target, index), 1.0)
    before = chains = density.evaluate(positions)
    size, memory = 1.0, 1.0
    for _ in range(_MOST_STEPS):
        positions = chains.positions
        kept, fresh = math.sqrt(1 - size**2), target.draw_prior(rng, index, count, head)
        # Redrawing some entries leaves any prior of independent entries invariant.
        redrawn = np.where(rng.random(fresh.shape) < size**2, fresh, positions)
        proposed = np.where(gaussian, kept * positions + size * fresh, redrawn)
        proposed[:, known], proposed[:, fitted] = head[1], positions[:, fitted]
        unfitted = target.log_prior(index, proposed)
        mean, factor = _regression(positions[:, known[:most]], positions[:, fitted])
        old = np.linalg.solve(factor, (positions[:, fitted] - mean).T).T
        new = kept * old + size * rng.standard_normal(old.shape)
        proposed[:, fitted] = mean + new @ factor.T
        with np.errstate(invalid="ignore"):
            correction = chains.log_prior - unfitted + energy(new) - energy(old)
            chains, moved = density.metropolis(rng, chains, proposed, correction)
            rise = finite(potential(chains) - potential(before))
        tick()
        if (memory := memory * (1 - moved.acceptance * (1 - kept))) < _FORGOTTEN:
            if rise.mean() <= _RISE_IN_ERRORS * rise.std() / math.sqrt(count):
                return chains.positions, True
            memory, before = 1.0, chains
        size = min(adapted_step(size, moved), 1.0)
    return chains.positions, False


def _coarse_first(target: Target, index: Index) -> np.ndarray:
    """The columns, in the order in which refinement adds them."""
    coarsest = target.lattice.coarsest
    levels = (np.minimum(np.add(coarsest, n), index) for n in range(max(index) - min(coarsest) + 1))
    return unique(np.hstack([columns_of(target, index, tuple(own.tolist())) for own in levels]))


def _regression(known: np.ndarray, wanted: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    """Each chain's conditional mean, and the Cholesky factor of the residuals' covariance."""
    design = np.column_stack([np.ones(len(known)), known - known.mean(axis=0)])
    mean = design @ np.linalg.lstsq(design, wanted)[0]
    covariance = (wanted - mean).T @ (wanted - mean) / max(len(known) - design.shape[1], 1)
    ridge = np.diag(1e-9 * np.diag(covariance) + 1e-30)
    return mean, np.linalg.cholesky(covariance + ridge)
