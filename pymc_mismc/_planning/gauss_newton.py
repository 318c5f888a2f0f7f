"""Climbs to the posterior's peak by Gauss–Newton steps, for ops with many inputs.

Each op is replaced by its tangent, and the rest of the model, which costs nothing, gives the
slope and the curvature under any likelihood. A step takes one solve for each input that the
parameters move, or fewer with a `jacobian` or `vjp`.
"""

from collections.abc import Sequence
from dataclasses import replace

import numpy as np

from pymc_mismc._emulation.linearising import Linearising
from pymc_mismc._emulation.sites import SiteNames
from pymc_mismc._search.ascent import ascend
from pymc_mismc._search.curvature import stretched
from pymc_mismc._search.newton import STEP, Newton, Quadratics, quadratics
from pymc_mismc._search.surface import Surface
from pymc_mismc._smc.coupling import Tally
from pymc_mismc._smc.gaussian import LowRankGaussian

_MOST_STEPS = 60
# In nats. A peak that is known this well is good enough to train around.
_SETTLED = 0.3
# The share of a budget that climbs may take.
_CLIMBING_SHARE = 0.3

Peak = tuple[LowRankGaussian, float]


def find_peaks(
    surface: Surface, starts: np.ndarray, jacobians: dict[str, list[np.ndarray]]
) -> list[Peak]:
    """Laplace's Gaussian at each distinct peak, and the log density there.

    Each op's Jacobian there is added to its `jacobians`.
    """
    search, peaks = surface.search, list[Peak]()
    cost = (2 * starts.shape[1] + 8) * search.target.lattice.solve_cost(surface.index)
    until = _CLIMBING_SHARE - cost / search.budget.work
    for start in starts[np.sort(np.unique(starts, axis=0, return_index=True)[1])]:
        if search.used > until:
            break
        model = _Tangents(surface, peaks)
        (point,), (log_posterior,) = ascend(model, start[None], _MOST_STEPS, until)
        if np.isfinite(log_posterior) and not model.merged:
            _, widths, axes = np.linalg.svd(model.bases[0] / surface.prior.scale)
            peaks.append(
                (stretched(replace(surface.prior, mean=point), axes, widths), log_posterior)
            )
            for name, jacobian in model.jacobians.items():
                jacobians.setdefault(name, []).append(jacobian)
    return peaks


class _Tangents(Newton):
    """For one start, which has `merged` once it aims at a `known` peak."""

    def __init__(self, surface: Surface, known: Sequence[Peak]) -> None:
        super().__init__(surface, np.diag(surface.prior.scale)[None] / 10)
        self._known, self._log_posterior, self.merged, self._rejected = known, -np.inf, False, False

    def log_posteriors(self, rows: np.ndarray, points: np.ndarray) -> np.ndarray:
        distances = (np.sum(peak.standardise(points) ** 2) for peak, _ in self._known)
        self.merged |= any(distance < 2 * points.size for distance in distances)
        if self.merged:
            return np.full(1, np.nan)
        # A first attempt mostly gains, so its derivatives are solved for in the same batch.
        if (
            self._rejected
            and (log_posteriors := self.surface.log_posteriors(points))[0] <= self._log_posterior
        ):
            return log_posteriors
        log_posterior, self._found, self.jacobians = _tangent_model(
            self.surface, points[0], self.bases[0]
        )
        self._rejected = log_posterior <= self._log_posterior
        return np.array([log_posterior])

    def arrive(
        self, rows: np.ndarray, points: np.ndarray, log_posteriors: np.ndarray
    ) -> np.ndarray:
        self.learn(rows, log_posteriors, self._found)
        # No direction is taken to be wider than the prior.
        scale = self.surface.prior.scale
        turn, widths, axes = np.linalg.svd(self.bases[0] / scale)
        kept = np.clip(widths, 1e-13, 1.5)
        self.bases[0] = kept[:, None] * axes * scale
        self.slopes[0] = self.slopes[0] @ turn * kept / np.maximum(widths, 1e-300)
        gain, self._log_posterior = log_posteriors - self._log_posterior, log_posteriors[0]
        behind = max((highest for _, highest in self._known), default=-np.inf) - log_posteriors[0]
        unsettled = np.sum(self.slopes**2) / 2 > _SETTLED
        return unsettled & (gain > max(_SETTLED / 10, behind / 100))


def _tangent_model(
    surface: Surface, point: np.ndarray, basis: np.ndarray
) -> tuple[float, Quadratics, dict[str, np.ndarray]]:
    """The log density at the point, its quadratic with ops replaced by tangents, and those."""
    target, index = surface.search.target, surface.index
    relay = Linearising(target.dispatcher, SiteNames(target.boxes), len(basis))
    linear = target.through(relay)
    linear.evaluate(index, point + STEP * np.vstack([0 * point, basis]))
    relay.learning = False
    surface.search.tally.add(
        Tally(round(relay.solves), work=relay.solves * target.lattice.solve_cost(index))
    )
    free = Surface(replace(surface.search, target=linear, tally=Tally()), index)
    return (
        free.log_posteriors(point[None])[0],
        quadratics(free, point[None], basis[None]),
        relay.jacobians(),
    )
