"""Finds the peaks by Gauss–Newton steps on real solves, from several starts side by side.

Wide priors are mostly plateau, where a fit has nothing to say. So each op is replaced by its
tangent, and the rest of the model, which costs nothing, gives the slope and the curvature under any
likelihood. Coordinates that reach no op, such as noise scales, are climbed without solves.
"""

import math
from dataclasses import dataclass, replace
from typing import Any

import numpy as np

from pymc_mismc._core.lattice import Index
from pymc_mismc._emulation.emulator import recorded
from pymc_mismc._emulation.sites import Answer, Ops, answered
from pymc_mismc._emulation.table import Solves, replaying
from pymc_mismc._emulation.tangents import Tangents
from pymc_mismc._pilot.state import Pilot
from pymc_mismc._search.ascent import ascend
from pymc_mismc._search.climb import shrunk_draws
from pymc_mismc._search.context import Search
from pymc_mismc._search.curvature import quadratics, stretched, whitened
from pymc_mismc._search.peaks import CLEAR_GAIN, Peak, is_relevant
from pymc_mismc._smc.coupling import Tally, solved

# A climb that has not ended after so many steps is left where it is.
_MOST_STEPS = 40
# In nats. A peak that is known this well is good enough to train around.
_SETTLED = 0.3
# A difference spans this many local sds, which drowns a solver's jitter, but a tenth of that in the
# prior's widths at most.
_DIFFERENCE = 0.2
# In the prior's widths. The data say something of a narrower direction.
_NARROW = 0.5
# The first batch. More points start the climbs in more basins.
FIRST_BATCH = 64
# In the prior's widths. Warm chains go so far by themselves, so nearer points are not solved.
_FAR_OUT = 4.0


@dataclass
class _Climber:
    """`basis` whitens the curvature, `slope` is in its units, and steps are within `reach`."""

    point: np.ndarray
    height: float
    basis: np.ndarray
    solves: list[Solves]
    climbs: int  # that it stands for, if it goes on from a lower level's peak
    slope: np.ndarray | None = None
    reach: float = 1.0
    gain: float = np.inf
    jacobian: np.ndarray | None = None
    secant: tuple[np.ndarray, ...] = ()  # the last point, its gradient, and the op's curvature


class Climbs:
    """The `peaks` that climbs have reached, and the heights of their `ends` off any plateau.

    Every solve joins the `table`. `slopes` are the first op's at the highest peak.
    """

    def __init__(self, pilot: Pilot, start: Index, ops: Ops, table: list[Solves]) -> None:
        self.pilot, self.start, self.ops, self.table = pilot, start, ops, table
        self.search = pilot.search(start, recorded(pilot.target, start, table))
        self.peaks, self.ends = list[Peak](), list[float]()
        self.slopes: np.ndarray | None = None

    @property
    def best(self) -> float:
        return max((peak.height for peak in self.peaks), default=-np.inf)

    @property
    def confirmations(self) -> int:
        """The climbs that have reached the best peak, or one as good."""
        return sum(end > self.best - CLEAR_GAIN for end in self.ends)

    def solve(self, points: np.ndarray) -> list[Solves]:
        """Ops that only a Deterministic calls are emulated too."""
        known = len(self.table)
        solved(self.search.target, self.start, points, self.pilot.tally)
        return self.table[known:]

    def profile(self, points: np.ndarray, solves: list[Solves], tries: int = 0) -> tuple:
        """Solved points with their idle coordinates climbed, and their log posteriors.

        Those coordinates first take the best of so many `tries` from the prior.
        """
        search, idle = self.free(replaying(solves, self.start)), self.ops.idle
        points, heights = points.copy(), search.log_posteriors(points)
        if not idle.any():
            return points, heights
        for drawn in search.draw_prior(tries) if tries else ():
            better = (other := search.log_posteriors(np.where(idle, drawn, points))) > heights
            points[np.ix_(better, idle)], heights[better] = drawn[idle], other[better]
        return ascend(search, points, [replace(search.prior, scale=search.prior.scale * idle)], 12)

    def climb(
        self, points: np.ndarray, heights: np.ndarray, solves: list[Solves], counts: Any = 1
    ) -> None:
        """From those of some solved and profiled points that work."""
        budget, target, known = self.pilot.budget, self.pilot.target, len(self.peaks)
        basis = np.diag(self.search.prior.scale) / 10
        starts = zip(points, heights, np.broadcast_to(counts, len(points)).tolist(), strict=True)
        going = [_Climber(at, own, basis, solves, n) for at, own, n in starts if own > -np.inf]
        with budget.optional(0.4):
            for _ in range(math.ceil(_MOST_STEPS / self.ops.calls**0.5)):
                moved = [climber for climber in going if climber.slope is None]
                budget.check(self.start, target.lattice, len(moved) * self.ops.inputs)
                for tangents in target.dispatcher.each(self._measure, moved):
                    self.table += tangents.solves
                    calls = math.ceil(tangents.calls)
                    budget.add(work := calls * target.lattice.solve_cost(self.start), calls)
                    self.pilot.tally.add(Tally(calls, work=work))
                going.sort(key=lambda climber: -climber.height)
                best = max([self.best, *(climber.height for climber in going)])
                if not (going := [climber for climber in going if not self._ends(climber, best)]):
                    break
                self._step(going)
        for climber in going:
            self._ends(replace(climber, gain=0.0), self.best)
        with budget.optional(0.1):
            for peak in self.peaks[known:]:
                # A lower plateau's way down can still confirm the best peak.
                if peak.height in (self.best, *self.ends) or self.confirmations < 2:
                    self._leave_plateau(peak)

    def free(self, answer: Answer) -> Search:
        """A surface that takes no solves, and on which no budget lies."""
        search = Search(self.pilot.rng, answered(self.pilot.target, answer, self.start), self.start)
        vars(search)["prior"] = self.search.prior
        return search

    def _leave_plateau(self, peak: Peak) -> None:
        """Shrink what the peak leaves to a vague prior, and climb on from any better fit.

        The data cannot see a rate that is far too fast, and nearly all of such a prior lies there.
        """
        mode, count = peak.mode, len(self.ends)
        free = ~self.ops.idle & (mode.widths**2 @ mode.axes**2 > (_NARROW / 2) ** 2)
        copies = np.tile(mode.mean, (math.ceil(FIRST_BATCH / 2 / self.ops.calls), 1))
        points = np.where(free, shrunk_draws(self.search, copies), copies)
        if len(points := points[np.abs((points - copies) / mode.scale).max(axis=1) > _FAR_OUT]):
            points, heights = self.profile(points, solves := self.solve(points))
            priors = self.pilot.target.log_prior(self.start, np.vstack([mode.mean, points]))
            gains = heights - peak.height - priors[1:] + priors[0]
            rows = np.argsort(-gains)[: min(np.sum(gains > CLEAR_GAIN), 2)]
            self.climb(points[rows], heights[rows], solves)
            # The climbs that ended on the plateau count for the peak that it leads to.
            reached = max([peak.height, *self.ends[count:]])
            self.ends = [reached if end == peak.height else end for end in self.ends]

    def _measure(self, climber: _Climber) -> Tangents:
        """Give the climber its slope and curvature."""
        scale, point, basis = self.search.prior.scale, climber.point, climber.basis
        sizes = np.abs(basis / scale).max(axis=1, keepdims=True)
        tangents = Tangents(self.start, climber.solves, self.ops.positive)
        tangents.measure(self.pilot.target, point, _DIFFERENCE * basis / np.maximum(10 * sizes, 1))
        slopes, bends = quadratics(self.free(tangents), point[None], basis[None])
        if tangents.slopes is not None and tangents.slopes.shape[1] == 1:
            bends += _own_curvature(climber, slopes[0], bends[0])
        (basis,), (slope,) = whitened(slopes, bends, basis[None])
        # No direction is taken to be much wider than the prior.
        turn, widths, axes = np.linalg.svd(basis / scale)
        kept = np.clip(widths, 1e-13, 1.5)
        climber.basis, climber.jacobian = kept[:, None] * axes * scale, tangents.slopes
        climber.slope = slope @ turn * kept / np.maximum(widths, 1e-300)
        return tangents

    def _step(self, going: list[_Climber]) -> None:
        """Each climber tries two lengths of step, or in a hierarchy one, and takes a gain."""
        scale, tries, jumps = self.search.prior.scale, 1 + (self.ops.calls == 1), []
        for climber in going:
            jumps.append(_damped(climber, scale, climber.reach))
            jumps += [_damped(climber, scale, np.abs(jumps[-1]).max() / 3)] * (tries - 1)
        tried = np.repeat([climber.point for climber in going], tries, axis=0) + scale * jumps
        solves, lengths = self.solve(tried), np.abs(jumps).max(axis=1)
        points, heights = self.profile(tried, solves)
        for climber, rows in zip(going, np.arange(len(tried)).reshape(-1, tries), strict=True):
            if heights[row := rows[heights[rows].argmax()]] > climber.height:
                climber.gain, climber.reach = heights[row] - climber.height, 2.5 * lengths[row]
                climber.point, climber.height = points[row], heights[row]
                climber.solves, climber.slope = solves, None
            else:
                climber.reach, climber.gain = lengths[rows[-1]] / 3, min(climber.gain, 1e3) / 3

    def _ends(self, climber: _Climber, best: float) -> bool:
        """Whether it has reached a peak, aims at a known one, or has fallen hopelessly behind."""
        slope = 0 * climber.point if climber.slope is None else climber.slope
        aim, promised, size = climber.point + slope @ climber.basis, slope @ slope / 2, len(slope)
        for peak in self.peaks:
            near = np.sum(peak.mode.standardise(aim) ** 2) < 2 * size + 4
            if near and peak.height > climber.height + 0.9 * promised - _SETTLED:
                self.ends += [peak.height] * self._is_basin(peak)
                peak.climbs += climber.climbs
                return True
        hopeless = not is_relevant(climber.height + _MOST_STEPS / 4 * climber.gain, best, size)
        if min(promised, 3 * climber.gain) > _SETTLED and not hopeless:
            return False
        _, widths, axes = np.linalg.svd(climber.basis / self.search.prior.scale)
        self.slopes = climber.jacobian if climber.height > self.best else self.slopes
        mode = stretched(replace(self.search.prior, mean=climber.point), axes, widths)
        self.peaks.append(Peak(mode, climber.height, climber.climbs))
        self.ends += [climber.height] * (self._is_basin(self.peaks[-1]) and not hopeless)
        return True

    def _is_basin(self, peak: Peak) -> bool:
        """On a plateau, only coordinates that reach no op are narrower than their prior."""
        return bool(np.sum(peak.mode.widths < _NARROW) > self.ops.idle.sum())


def _damped(climber: _Climber, scale: np.ndarray, limit: float) -> np.ndarray:
    """Newton's step in the prior's widths. As by Levenberg, its widest directions shrink first."""
    turn, widths, axes = np.linalg.svd(climber.basis / scale)
    step, damping = climber.slope @ turn * widths, 0.0
    while np.abs(jump := step / (1 + damping * widths**2) @ axes).max() > limit:
        damping = max(2 * damping, widths[0] ** -2.0)
    return jump


def _own_curvature(climber: _Climber, slope: np.ndarray, bend: np.ndarray) -> np.ndarray:
    """Tangents lack the op's own curvature, which is all there is if it returns a log-likelihood.

    BFGS updates learn that part from the slopes' changes, as in Dennis, Gay and Welsch's NL2SOL.
    """
    gradient = (inverse := np.linalg.inv(climber.basis)) @ slope
    point, before, own = climber.secant or (climber.point, gradient, 0 * bend)
    moved = climber.point - point
    if moved @ (fall := before - gradient - inverse @ bend @ (moved @ inverse)) > 0:
        own = own * min(moved @ fall / (moved @ own @ moved + 1e-300), 1)
        own -= np.outer(own @ moved, own @ moved) / (moved @ own @ moved + 1e-300)
        own += np.outer(fall, fall) / (moved @ fall)
    climber.secant = climber.point, gradient, own
    return climber.basis @ own @ climber.basis.T
