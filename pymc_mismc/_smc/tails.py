"""Whether importance weights are too heavy-tailed for their errors to be believed.

The shape k of a generalised Pareto law is fitted to the largest weights, by Zhang and
Stephens's posterior mean, as in Vehtari, Simpson, Gelman, Yao and Gabry, "Pareto smoothed
importance sampling". A variance needs k < 1/2. Nothing is smoothed, which would bias Z.
"""

import math
from dataclasses import dataclass

import numpy as np
from scipy.special import softmax

# Above this shape, no practical number of draws gives a reliable mean.
_UNRELIABLE_SHAPE = 0.7
# The shape ignores the tail's size, and tiny bumps on even weights can have any shape. So the
# largest weight must also hold this share of the sum of squares, and so of the variance.
_DOMINANT_SHARE = 0.1
_OUTSTANDING = 12.0  # and be this many times the weight of a typical effective draw
_FEWEST_WEIGHTS = 25
# The least number of shapes that the profile likelihood is averaged over.
_GRID = 30
# The shape is shrunk towards 0.5 as by this many points.
_PRIOR_POINTS = 10


@dataclass(frozen=True)
class Tail:
    """`shape` is NaN if there are too few weights to tell."""

    shape: float
    heavy: bool


def weight_tail(weights: np.ndarray) -> Tail:
    weights = np.sort(weights[weights > 0])
    if len(weights) < _FEWEST_WEIGHTS:
        return Tail(math.nan, False)
    weights = weights / weights[-1]
    count = math.ceil(min(len(weights) / 5, 3 * math.sqrt(len(weights))))
    shape = _pareto_shape(weights[-count:] - weights[-count - 1])
    rest = weights[: -max(count // 4, 1)]
    outstanding = rest.sum() > _OUTSTANDING * (rest @ rest)
    dominant = 1 / (weights @ weights) > _DOMINANT_SHARE
    return Tail(shape, bool(shape > _UNRELIABLE_SHAPE and dominant and outstanding))


def _pareto_shape(excesses: np.ndarray) -> float:
    """`excesses` over a threshold, in rising order."""
    excesses = excesses[excesses > 0]
    if not (count := len(excesses)):
        return -math.inf
    size, quartile = _GRID + int(math.sqrt(count)), max(excesses[count // 4], 1e-100)
    grid = 1 / excesses[-1] + (1 - np.sqrt(size / (np.arange(size) + 0.5))) / (3 * quartile)
    with np.errstate(all="ignore"):
        shapes = np.log1p(-grid[:, None] * excesses).mean(axis=1)
        profile = np.nan_to_num(count * (np.log(-grid / shapes) - shapes - 1), nan=-np.inf)
    shape = np.log1p(-(softmax(profile) @ grid) * excesses).mean()
    return float((count * shape + _PRIOR_POINTS / 2) / (count + _PRIOR_POINTS))
