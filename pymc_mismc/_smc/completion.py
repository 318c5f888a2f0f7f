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
from dataclasses import dataclass

import numpy as np

from pymc_mismc._core.lattice import Index
from pymc_mismc._core.target import Target
from pymc_mismc._smc.reference import columns_of

# Coordinates with a fitted covariance. Its noise costs acceptance, as their number squared.
_MOST_FITTED = 64
# Known coordinates that they are regressed on, at the same cost.
_MOST_REGRESSORS = 64
_MOST_STEPS = 400
# Settled chains keep at most this correlation with where they were.
_FORGOTTEN = 0.2
# Their log-likelihood has gained less than this many errors meanwhile.
_RISE_IN_ERRORS = 2.0
# Or less than this share of its sd.
_RISE_IN_SDS = 0.03
# The acceptance that the step is tuned to.
_ACCEPTANCE = 0.3
# The gain of that tuning. More would oscillate.
_TUNING_GAIN = 0.7


@dataclass(frozen=True)
class Completed:
    positions: np.ndarray
    settled: bool


def complete_draws(
    rng: np.random.Generator,
    target: Target,
    index: Index,
    given: tuple[Index, np.ndarray],
    tick: Callable[[], None],
) -> Completed:
    """The chains start from `given` positions, whose coarsest coordinates stay as they are."""
    count, coarsest = len(given[1]), target.lattice.coarsest
    positions = target.draw_prior(rng, index, count, given)
    if target.dimension(index) == target.dimension(given[0]):
        return Completed(positions, True)
    known = columns_of(target, index, coarsest)
    fitted = _coarse_first(target, index)[len(known) :][: min(_MOST_FITTED, math.isqrt(count))]
    regressors = known[: min(_MOST_REGRESSORS, math.isqrt(count))]
    head, gaussian = (coarsest, positions[:, known]), target.gaussian(index)
    log_likelihood = target.evaluate(index, positions).log_likelihood
    size, memory, before = 1.0, np.ones(count), log_likelihood.copy()
    for _ in range(_MOST_STEPS):
        kept, fresh = math.sqrt(1 - size**2), target.draw_prior(rng, index, count, head)
        # Redrawing some entries leaves any prior of independent entries invariant.
        redrawn = np.where(rng.random(fresh.shape) < size**2, fresh, positions)
        proposed = np.where(gaussian, kept * positions + size * fresh, redrawn)
        proposed[:, known], proposed[:, fitted] = head[1], positions[:, fitted]
        gain = -target.log_prior(index, proposed)
        mean, factor = _regression(positions[:, regressors], positions[:, fitted])
        old = np.linalg.solve(factor, (positions[:, fitted] - mean).T).T
        new = kept * old + size * rng.standard_normal(old.shape)
        proposed[:, fitted] = mean + new @ factor.T
        with np.errstate(invalid="ignore"):
            gain += target.log_prior(index, proposed) + (new**2 - old**2).sum(axis=1) / 2
            candidate, possible = np.full(count, -np.inf), np.isfinite(gain)
            if possible.any():
                candidate[possible] = target.evaluate(index, proposed[possible]).log_likelihood
            accepted = gain + candidate - log_likelihood > -rng.standard_exponential(count)
        positions[accepted], log_likelihood[accepted] = proposed[accepted], candidate[accepted]
        memory[accepted] *= kept
        tick()
        if memory.mean() < _FORGOTTEN:
            if _is_level(before, log_likelihood):
                return Completed(positions, True)
            memory, before = np.ones(count), log_likelihood.copy()
        size = min(size * math.exp(_TUNING_GAIN * (accepted.mean() - _ACCEPTANCE)), 1.0)
    return Completed(positions, False)


def _coarse_first(target: Target, index: Index) -> np.ndarray:
    """The columns, in the order in which refinement adds them."""
    level, columns = target.lattice.coarsest, []
    while True:
        columns += columns_of(target, index, level).tolist()
        if level == index:
            return np.array(list(dict.fromkeys(columns)))
        level = tuple(map(min, target.lattice.refine(level), index))


def _regression(known: np.ndarray, wanted: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    """Each chain's conditional mean, and the Cholesky factor of the residuals' covariance."""
    design = np.column_stack([np.ones(len(known)), known - known.mean(axis=0)])
    mean = design @ np.linalg.lstsq(design, wanted)[0]
    covariance = (wanted - mean).T @ (wanted - mean) / max(len(known) - design.shape[1], 1)
    ridge = np.diag(1e-9 * np.diag(covariance) + 1e-30)
    return mean, np.linalg.cholesky(covariance + ridge)


def _is_level(before: np.ndarray, after: np.ndarray) -> bool:
    both = np.isfinite(before) & np.isfinite(after)
    if not both.any():
        return False
    rise = after[both] - before[both]
    error = rise.std() / math.sqrt(len(rise))
    return bool(rise.mean() <= max(_RISE_IN_ERRORS * error, _RISE_IN_SDS * after[both].std()))
