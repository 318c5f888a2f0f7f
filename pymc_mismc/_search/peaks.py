"""Optimisation from many starts: evidence that tempering's blind spots do not share."""

from collections.abc import Sequence
from dataclasses import dataclass, replace

import numpy as np

from pymc_mismc._search.ascent import ascend
from pymc_mismc._search.candidates import Candidate, weigh, with_tails
from pymc_mismc._search.curvature import centred_on_mass, laplace
from pymc_mismc._search.secant import Secant
from pymc_mismc._search.surface import Surface
from pymc_mismc._smc.gaussian import LowRankGaussian

# After each leg the metric is measured anew, which undoes any scales and correlations.
_LEGS = 6
# That costs about a step for each dimension, so a leg has as many, and at least this.
_SHORTEST_LEG = 30
# And at most this.
_LONGEST_LEG = 300
_SETTLED_GAIN = 0.05
# A point within this squared distance of a peak, in its sds, is on that peak.
_SAME_PEAK = 2.0
# In nats. A shallower dip does not part two peaks.
_VALLEY = 0.5
# The shares of the way between them at which it is sought.
_BETWEEN = np.array([0.03, 0.11, 0.29, 0.53, 0.83])
# In the prior's widths. A narrower peak is float64's rounding at the end of a funnel's neck.
_NARROWEST = 1e-13
# The share of a budget after which no more climbing is done.
_CLIMBING_SHARE = 0.2
# A start that is this many nats behind the best, for each dimension, stops.
_FAR_BEHIND = 10.0
# Unless this many legs like its last would make up the excess.
_CATCHING_UP = 10.0


@dataclass(frozen=True)
class Peaks:
    """`passed` holds the best fit on the way, which may beat all peaks."""

    found: tuple[Candidate, ...] = ()
    passed: tuple[Candidate, ...] = ()


def climb(surface: Surface, starts: np.ndarray | Sequence[LowRankGaussian], known: Peaks) -> Peaks:
    """Add the peaks that these points, or Gaussians, lead to."""
    found, passed = list(known.found), list(known.passed)
    metrics = [
        start if isinstance(start, LowRankGaussian) else replace(surface.prior, mean=start)
        for start in starts
    ]
    steps = int(np.clip(surface.prior.dimension, _SHORTEST_LEG, _LONGEST_LEG))
    before = np.full(len(metrics), -np.inf)
    for leg in range(_LEGS):
        if not metrics:
            break
        model, means = Secant(surface, metrics, len(metrics)), np.array([m.mean for m in metrics])
        points, log_posteriors = ascend(model, means, steps, _CLIMBING_SHARE)
        last = leg == _LEGS - 1 or surface.search.used > _CLIMBING_SHARE
        going: list[LowRankGaussian] = []
        reached: list[float] = []
        for row in np.argsort(-log_posteriors)[: np.isfinite(log_posteriors).sum()]:
            point, log_posterior, gain = (
                points[row],
                log_posteriors[row],
                log_posteriors[row] - before[row],
            )
            if _is_on([*(peak.mode for peak in found), *going], point):
                continue
            behind = (
                max([log_posteriors.max(), *(peak.log_posterior for peak in found)]) - log_posterior
            )
            hopeless = behind > _FAR_BEHIND * len(point) + _CATCHING_UP * gain
            if hopeless or (last and found and gain > _SETTLED_GAIN):
                continue
            mode = laplace(surface, replace(metrics[row], mean=point))
            if mode.widths.min(initial=1) < _NARROWEST:
                continue
            if gain < _SETTLED_GAIN or _is_mode(surface, mode, log_posterior):
                higher = [peak for peak in found if peak.log_posterior > log_posterior - _VALLEY]
                (separate,) = beyond_valleys(surface, higher, point[None], log_posteriors[[row]])
                (found if separate else passed).append(_weighed(surface, mode, log_posterior))
            else:
                going.append(mode)
                reached.append(log_posterior)
        # A climb into a funnel's neck never ends, and has its best fit somewhere on the way.
        passed += [weigh(surface, with_tails(mode)) for mode in going[-1:] + going[:-1][:1]]
        metrics, before = [] if last else going, np.array(reached)
    passed = sorted(passed, key=lambda candidate: -candidate.log_mass)[:1]
    return Peaks(tuple(found), tuple(passed))


def _is_on(modes: Sequence[LowRankGaussian | None], point: np.ndarray) -> bool:
    return any(np.sum(mode.standardise(point) ** 2) < _SAME_PEAK for mode in modes if mode)


def beyond_valleys(
    surface: Surface, peaks: Sequence[Candidate], points: np.ndarray, log_posteriors: np.ndarray
) -> np.ndarray:
    """A mask of the points that a valley parts from the nearest peak."""
    modes = [peak.mode for peak in peaks if peak.mode]
    if not modes or not len(points):
        return np.ones(len(points), bool)
    distances = np.array([np.sum(mode.standardise(points) ** 2, axis=1) for mode in modes])
    nearest, beyond = distances.argmin(axis=0), distances.min(axis=0) > _SAME_PEAK
    if beyond.any():
        own, ends = points[beyond], np.array([mode.mean for mode in modes])[nearest[beyond]]
        between = own + _BETWEEN[:, None, None] * (ends - own)
        lowest = (
            surface.log_posteriors(between.reshape(-1, points.shape[1]))
            .reshape(len(_BETWEEN), -1)
            .min(axis=0)
        )
        beyond[beyond] = lowest < log_posteriors[beyond] - _VALLEY
    return beyond


def _is_mode(surface: Surface, mode: LowRankGaussian, log_posterior: float) -> bool:
    slope = surface.slopes(
        mode.mean[None], [mode], _SETTLED_GAIN / mode.dimension, np.array([log_posterior])
    )
    return bool(np.sum(slope**2) / 2 < _SETTLED_GAIN)


def _weighed(surface: Surface, mode: LowRankGaussian, log_posterior: float) -> Candidate:
    proposal = with_tails(mode)
    if proposal is mode and surface.has_gradient:
        proposal = centred_on_mass(surface, mode)
    return weigh(surface, proposal, mode, log_posterior)
