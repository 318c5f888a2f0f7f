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
from pymc_mismc._search.curvature import stretched
from pymc_mismc._search.newton import STEP, Quadratics, from_stencil, stencil
from pymc_mismc._search.surface import Surface
from pymc_mismc._smc.coupling import Tally
from pymc_mismc._smc.gaussian import LowRankGaussian

_MOST_STEPS = 40
# In nats. A peak that is known this well is good enough to train around.
_SETTLED = 0.3
# Damping grows by this factor after a step that loses.
_DAMPING_FACTOR = 5.0
# The share of a budget that climbs may take.
_CLIMBING_SHARE = 0.3


def find_peaks(surface: Surface, starts: np.ndarray) -> list[tuple[LowRankGaussian, float]]:
    """Laplace's Gaussian at each distinct peak, and the log density there."""
    peaks: list[tuple[LowRankGaussian, float]] = []
    for start in starts[np.sort(np.unique(starts, axis=0, return_index=True)[1])]:
        peaks += filter(None, [_climb(surface, start, peaks)])
    return peaks


def _climb(
    surface: Surface, point: np.ndarray, known: Sequence[tuple[LowRankGaussian, float]]
) -> tuple[LowRankGaussian, float] | None:
    search, prior = surface.search, surface.prior
    price = (
        (2 * len(point) + 8) * search.target.lattice.solve_cost(surface.index) / search.budget.work
    )
    if search.used + price > _CLIMBING_SHARE:
        return None
    height, model = _tangent_model(surface, point, basis := np.diag(prior.scale) / 10)
    if not np.isfinite(height):
        return None
    damping, reach = 0.0, 1.0
    for _ in range(_MOST_STEPS):
        (basis,), _, (slope,) = model.steps(basis[None])
        # No direction is taken to be wider than the prior, which also makes damping a diagonal.
        turn, widths, axes = np.linalg.svd(basis / prior.scale)
        pulls, widths = turn.T @ slope / np.maximum(widths, 1e-300), np.clip(widths, 1e-13, 1.5)
        basis = widths[:, None] * axes * prior.scale
        if np.sum((pulls * widths) ** 2) / 2 < _SETTLED:
            break
        gain, reached = 0.0, -np.inf
        for attempt in range(6):
            while np.abs(move := pulls / (widths**-2.0 + damping) @ axes).max() > reach:
                damping = max(2 * damping, widths.max() ** -2.0)
            tried = point + move * prior.scale
            if any(np.sum(peak.standardise(tried) ** 2) < 2 * len(point) for peak, _ in known):
                return None
            # A first attempt mostly gains, so its derivatives are solved for in the same batch.
            if not attempt or surface.heights(tried[None])[0] > height:
                reached, model = _tangent_model(surface, tried, basis)
            if (gain := reached - height) > 0:
                point, height = tried, reached
                damping, reach = damping / _DAMPING_FACTOR**2, max(reach, 2 * np.abs(move).max())
                break
            reach = np.abs(move).max() / _DAMPING_FACTOR**0.5
        behind = max((top for _, top in known), default=-np.inf) - height
        if not gain > max(_SETTLED / 10, behind / 100) or search.used + price > _CLIMBING_SHARE:
            break
    return stretched(replace(prior, mean=point), axes, widths), float(height)


def _tangent_model(
    surface: Surface, point: np.ndarray, basis: np.ndarray
) -> tuple[float, Quadratics]:
    """The log density at the point, and its quadratic with each op replaced by its tangent."""
    target, index = surface.search.target, surface.index
    relay = Linearising(target.dispatcher, SiteNames(target.boxes), len(basis))
    linear = target.through(relay)
    linear.evaluate(index, point + STEP * np.vstack([0 * point, basis]))
    relay.learning = False
    surface.search.tally.add(
        Tally(round(relay.solves), work=relay.solves * target.lattice.solve_cost(index))
    )
    free = Surface(replace(surface.search, target=linear, tally=Tally()), index)
    heights = free.heights(point + stencil(basis))
    return heights[0], from_stencil(heights[None], len(basis))
