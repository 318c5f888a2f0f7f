"""Chooses the next solves: plain draws that test the emulator, and points where it knows least.

The latter come from lower powers of the likelihood too. Draws from the emulator's own posterior
could never show that it cuts off a tail, or hides a mode.
"""

from collections.abc import Sequence
from dataclasses import dataclass
from itertools import cycle, islice

import numpy as np

from pymc_mismc._emulation.emulator import Emulator
from pymc_mismc._emulation.focus import inputs_of
from pymc_mismc._emulation.kriging import Variance
from pymc_mismc._emulation.site_fit import Site
from pymc_mismc._planning.knowledge import Knowledge
from pymc_mismc._planning.populations import Population
from pymc_mismc._smc.particles import log_mean

# A batch repeats this pattern, so that any first part of it, as finer levels get, is a fair one.
_PATTERN = ("draw", "last", "draw", "wider", "draw", "last", "wider", "any")
# The "wider" populations are so many stages of tempering before the last.
_WIDER_STAGES = 3
_CANDIDATES = 512
# Failures are no knots of a fit, but up to so many count as known too.
_FAILURES = 500


@dataclass(frozen=True)
class Batch:
    """`log_weights` take each point from its own population to the last."""

    points: np.ndarray
    drawn: np.ndarray
    log_weights: np.ndarray


def choose_batch(
    known: Knowledge, emulator: Emulator, populations: Sequence[Population], size: int
) -> Batch:
    last, rng = populations[-1], known.pilot.rng
    sources = {"last": [last], "wider": populations[-1 - _WIDER_STAGES : -1], "any": populations}
    parts = [
        (kind, population, slice(-(-max(_CANDIDATES, size) * (1 + (kind == "last")) // len(own))))
        for kind, own in sources.items()
        for population in own
    ]
    points = np.concatenate([p.positions[rows] for _, p, rows in parts])
    kinds = np.concatenate([[kind] * len(p.positions[rows]) for kind, p, rows in parts])
    log_weights = np.concatenate([_log_weights(p, last.power)[rows] for _, p, rows in parts])
    free = emulator.view(known.pilot.target, emulator.index)
    inputs = inputs_of(free, emulator.start, points)
    sites = [_Ignorance(known, s, inputs[s.name]) for s in emulator.sites if s.name in inputs]
    copies, wanted = (
        np.unique(points.sum(axis=1), return_inverse=True)[1],
        islice(cycle(_PATTERN), size),
    )
    open_rows, chosen, drawn = np.ones(len(points), bool), [], []
    for kind in wanted:
        allowed = open_rows & (kinds == kind.replace("draw", "last"))
        if not (allowed := allowed if allowed.any() else open_rows).any():
            break
        scores = rng.random(len(points))
        if kind != "draw" and sites:
            scores = sites[rng.integers(len(sites))].scores(at_edge=kind == "last")
        row = int(np.where(allowed, scores, -np.inf).argmax())
        for site in sites:
            site.choose(row)
        open_rows &= copies != copies[row]
        chosen.append(row)
        drawn.append(kind == "draw")
    return Batch(points[chosen], np.array(drawn), log_weights[chosen])


def _log_weights(population: Population, power: float) -> np.ndarray:
    gains = (power - population.power) * population.log_likelihoods
    return gains - log_mean(gains)


class _Ignorance:
    """How little one op's fit knows at each candidate, which may call it several times."""

    def __init__(self, known: Knowledge, site: Site, inputs: np.ndarray) -> None:
        newest = len(site.features.knots) + _FAILURES
        solved = np.array(list(known.table[site.name][known.start].inputs.values())[-newest:])
        # A candidate's most outlying calls stand for all. In a hierarchy they decide its miss.
        white = site.features.whiten(inputs.reshape(-1, inputs.shape[2]))
        order = np.argsort(-np.linalg.norm(white, axis=1).reshape(inputs.shape[:2]), axis=1)
        inputs = np.take_along_axis(inputs, order[:, :2, None], axis=1)
        self._calls, rows = inputs.shape[1], inputs.reshape(-1, inputs.shape[2])
        self._variance = Variance(site.features, solved[np.isfinite(solved).all(axis=1)], rows)
        self._margins = site.boundary.margins(rows) if site.boundary else None

    def scores(self, at_edge: bool) -> np.ndarray:
        scores = self._variance.left
        if at_edge and self._margins is not None and (self._margins < 1).any():
            scores = np.maximum(scores, 1e-300) ** 0.25 * (1 - self._margins)
        return scores.reshape(-1, self._calls).max(axis=1)

    def choose(self, candidate: int) -> None:
        for row in range(candidate * self._calls, (candidate + 1) * self._calls):
            self._variance.choose(row)
