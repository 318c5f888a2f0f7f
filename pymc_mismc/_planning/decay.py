"""Fits the rate at which the variance of the increments falls along one direction."""

from dataclasses import dataclass

import numpy as np

from pymc_mismc._core.lattice import Lattice

FASTEST_RATE = 8.0
# The variance must fall faster than the cost grows by this rate.
LEAST_LEAD = 0.5
# It mostly does by this.
_USUAL_LEAD = 1.5
# A declared rate is believed down to this share of it, or one below it.
_AS_DECLARED = 0.6
# Look further if a rate is below the first, and falls by the second share a step.
_SUSPECT_FALL = (2.5, 0.15)
# Warn at these.
_ENDLESS_FALL = (1.5, 0.05)


@dataclass(frozen=True)
class Decay:
    """A `rate`, in halvings a step, is `regular` if deeper levels need not be seen.

    It is `as_declared` unless it belies a declared one, and `fading` if it seems to tend to zero.
    """

    rate: float
    regular: bool
    as_declared: bool = True
    fading: bool = False


def fit_decay(
    lattice: Lattice, direction: int, squares: np.ndarray, steps: int, rounding: float, noisy: bool
) -> Decay:
    """From the last `steps` of the mean `squares` along an axis. `noisy` ones show no trend."""
    if len(squares) < 2:
        return Decay(expected_rate(lattice, direction), False)
    if squares[-1] <= rounding**2:
        return Decay(FASTEST_RATE, True)
    squares = np.maximum(squares, rounding**2)
    rate, local = min(slope(squares[-steps:]), FASTEST_RATE), -np.diff(np.log2(squares))
    if not noisy:
        # One large early step must not hide that the last ones hardly shrink.
        rate = min(rate, max(local[-1] + 1, LEAST_LEAD))
    least = lattice.cost_rate[direction] + LEAST_LEAD
    if declared := lattice.variance_rate:
        least = min(_AS_DECLARED * declared[direction], declared[direction] - 1)
    return Decay(
        rate,
        regular=rate >= max(least, LEAST_LEAD) and (noisy or not _falls(local, 2, *_SUSPECT_FALL)),
        as_declared=not declared or rate >= least,
        fading=not noisy and _falls(local, 4, *_ENDLESS_FALL),
    )


def expected_rate(lattice: Lattice, direction: int) -> float:
    """Where there are too few levels for a fit."""
    declared = lattice.variance_rate
    return declared[direction] if declared else lattice.cost_rate[direction] + _USUAL_LEAD


def slope(values: np.ndarray) -> float:
    """The rate at which positive values fall, in halvings a step."""
    return float(-np.polyfit(np.arange(len(values)), np.log2(values), 1)[0])


def _falls(rates: np.ndarray, count: int, below: float, by: float) -> bool:
    """Whether the last `count` rates each fall by this share, to a positive one `below`."""
    rates = rates[-count:]
    falling = len(rates) == count and np.all(rates[1:] < (1 - by) * rates[:-1])
    return bool(falling and 0 < rates[-1] < below)
