"""Finds the peaks by Gauss–Newton steps on real solves, from several starts side by side.

Wide priors are mostly plateau, where a fit has nothing to say. So each op is replaced by its
tangent, and the rest of the model, which costs nothing, gives the slope and the curvature under any
likelihood. Coordinates that reach no op, such as noise scales, are climbed without solves.
"""

import math
from collections.abc import Sequence
from dataclasses import dataclass, replace

import numpy as np

from pymc_mismc._core.lattice import Index
from pymc_mismc._emulation.sites import Answer, answered
from pymc_mismc._emulation.table import Recorded, Solves, replaying
from pymc_mismc._emulation.tangents import Tangents
from pymc_mismc._pilot.state import Ops, Peak, Pilot
from pymc_mismc._search.ascent import ascend
from pymc_mismc._search.budget import Budget
from pymc_mismc._search.context import Search
from pymc_mismc._search.curvature import stretched
from pymc_mismc._search.newton import Quadratics, damped, quadratics
from pymc_mismc._search.secant import Secant
from pymc_mismc._search.surface import Surface
from pymc_mismc._smc.reference import Reference

# A climb that has not ended after so many steps is left where it is.
_MOST_STEPS = 40
# In nats. A peak that is known this well is good enough to train around.
_SETTLED = 0.3
# A difference spans this many local sds, which drowns a solver's jitter, but a tenth of that in the
# prior's widths at most.
_DIFFERENCE = 0.2
# In nats, and one more for each coordinate. A lower peak holds no mass that matters.
_RELEVANT = 15.0
# In the prior's widths. The data say something of a narrower direction.
_NARROW = 0.5


@dataclass
class _Climber:
    """`basis` whitens the curvature, `slope` is in its units, and steps are within `reach`."""

    point: np.ndarray
    height: float
    basis: np.ndarray
    solves: list[Solves]
    slope: np.ndarray | None = None
    reach: float = 1.0
    gain: float = np.inf
    jacobian: np.ndarray | None = None
    secant: tuple[np.ndarray, np.ndarray, np.ndarray] | None = (
        None  # last point, gradient, curvature
    )


def is_relevant(heights: np.ndarray | float, best: float, dimension: int) -> np.ndarray:
    return np.greater(heights, best - _RELEVANT - dimension)


def _with_secant(climber: _Climber, found: Quadratics) -> Quadratics:
    """Tangents lack the op's own curvature, which is all there is if it returns a log-likelihood.

    BFGS updates learn that part from the slopes' changes, as in Dennis, Gay and Welsch's NL2SOL.
    """
    basis, inverse = climber.basis, np.linalg.inv(climber.basis)
    gradient, own = inverse @ found.slopes[0], np.zeros(basis.shape)
    if climber.secant:
        moved, own = climber.point - climber.secant[0], climber.secant[2]
        fall = climber.secant[1] - gradient - inverse @ found.curvatures[0] @ (moved @ inverse)
        if moved @ fall > 0:
            own = own * min(moved @ fall / (moved @ own @ moved + 1e-300), 1)
            pulled = own @ moved
            own += np.outer(fall, fall) / (moved @ fall) - np.outer(pulled, pulled) / (
                moved @ pulled + 1e-300
            )
    climber.secant = climber.point, gradient, own
    return Quadratics(found.slopes, found.curvatures + basis @ own @ basis.T)


class Climbs:
    """The `peaks` that climbs have reached, and the heights of their `ends` off any plateau.

    Every solve joins the `table`. `slopes` are the first op's at the highest peak.
    """

    def __init__(self, pilot: Pilot, start: Index, ops: Ops, table: list[Solves]) -> None:
        self._pilot, self._start, self._ops, self.table = pilot, start, ops, table
        self._prior = Surface(pilot.search(pilot.target), start).prior
        self.peaks, self.ends = list[Peak](), list[float]()
        self.slopes: np.ndarray | None = None

    @property
    def best(self) -> float:
        return max((peak.height for peak in self.peaks), default=-np.inf)

    def solve(self, points: np.ndarray) -> list[Solves]:
        solves: list[Solves] = []
        search = self._pilot.search(Recorded(self._pilot.target, solves, self._start))
        coupling = search.coupling(Reference(self._start), self._start)
        # Ops that only a Deterministic calls are emulated too.
        coupling.quantities(coupling.evaluate(points), 0)
        self.table += solves
        return solves

    def profile(
        self, points: np.ndarray, solves: Sequence[Solves], tries: int = 0
    ) -> tuple[np.ndarray, np.ndarray]:
        """Solved points with their idle coordinates climbed, and their log posteriors.

        Those coordinates first take the best of so many `tries` from the prior.
        """
        surface, idle = self.free(replaying(solves, self._start)), self._ops.idle
        points, heights = points.copy(), surface.log_posteriors(points)
        if not idle.any():
            return points, heights
        for drawn in (
            self._pilot.target.draw_prior(self._pilot.rng, self._start, tries) if tries else ()
        ):
            better = (other := surface.log_posteriors(np.where(idle, drawn, points))) > heights
            points[np.ix_(better, idle)], heights[better] = drawn[idle], other[better]
        metric = replace(self._prior, scale=self._prior.scale * idle)
        return ascend(Secant(surface, [metric], len(points)), points, 12)

    def climb(self, points: np.ndarray, heights: np.ndarray, solves: list[Solves]) -> None:
        """From solved and profiled points."""
        basis = np.diag(self._prior.scale) / 10
        going = [
            _Climber(p, h, basis, solves)
            for p, h in zip(points, heights, strict=True)
            if h > -np.inf
        ]
        each = self._pilot.target.dispatcher.each
        with self._pilot.budget.optional(0.4):
            for _ in range(_MOST_STEPS):
                if not going:
                    break
                moved = [climber for climber in going if climber.slope is None]
                self._pilot.budget.check(
                    self._start, self._pilot.target.lattice, len(moved) * self._ops.inputs
                )
                for tangents in each(self._measure, moved):
                    self.table += tangents.solves
                    self._pilot.count(self._start, math.ceil(tangents.calls))
                best = max(self.best, *(climber.height for climber in going))
                going = [
                    c for c in sorted(going, key=lambda c: -c.height) if not self._ends(c, best)
                ]
                self._step(going)
        for climber in going:
            self._ends(replace(climber, gain=0.0), self.best)

    def _measure(self, climber: _Climber) -> Tangents:
        """Give the climber its slope and curvature."""
        scale, target = self._prior.scale, self._pilot.target
        sizes = np.abs(climber.basis / scale).max(axis=1, keepdims=True)
        steps = _DIFFERENCE * climber.basis / np.maximum(10 * sizes, 1)
        tangents = Tangents(
            target, self._start, climber.point, steps, climber.solves, self._ops.positive
        )
        found = quadratics(self.free(tangents), climber.point[None], climber.basis[None])
        if tangents.slopes is not None and tangents.slopes.shape[1] == 1:
            found = _with_secant(climber, found)
        (basis,), (slope,) = found.whitened(climber.basis[None])
        # No direction is taken to be much wider than the prior.
        turn, widths, axes = np.linalg.svd(basis / scale)
        kept = np.clip(widths, 1e-13, 1.5)
        climber.basis, climber.jacobian = kept[:, None] * axes * scale, tangents.slopes
        climber.slope = slope @ turn * kept / np.maximum(widths, 1e-300)
        return tangents

    def _step(self, going: list[_Climber]) -> None:
        """Each climber tries two lengths of step, and takes the better if that gains."""
        scale, tried, owners = self._prior.scale, list[np.ndarray](), list[int]()
        for number, climber in enumerate(going):
            assert climber.slope is not None
            jump = damped(climber.basis / scale, climber.slope, climber.reach) @ climber.basis
            limit = np.abs(jump / scale).max() / 3
            shorter = damped(climber.basis / scale, climber.slope, limit) @ climber.basis
            jumps = [jump, shorter][: 1 if self._ops.calls > 1 else 2]
            tried, owners = (
                tried + [climber.point + own for own in jumps],
                owners + [number] * len(jumps),
            )
        if not tried:
            return
        solves = self.solve(np.array(tried))
        points, heights = self.profile(np.array(tried), solves)
        for number, climber in enumerate(going):
            rows = np.flatnonzero(np.equal(owners, number))
            lengths = [np.abs((tried[row] - climber.point) / scale).max() for row in rows]
            if heights[row := rows[best := heights[rows].argmax()]] > climber.height:
                climber.gain, climber.reach = heights[row] - climber.height, 2.5 * lengths[best]
                climber.point, climber.height = points[row], heights[row]
                climber.solves, climber.slope = solves, None
            else:
                climber.reach, climber.gain = lengths[-1] / 3, min(climber.gain, 1e3) / 3

    def _ends(self, climber: _Climber, best: float) -> bool:
        """Whether it has reached a peak, aims at a known one, or has fallen hopelessly behind."""
        slope, size = (
            climber.slope if climber.slope is not None else 0 * climber.point,
            len(climber.point),
        )
        aim, promised = climber.point + slope @ climber.basis, np.sum(slope**2) / 2
        for peak in self.peaks:
            if (
                peak.height > climber.height + 0.9 * promised - _SETTLED
                and np.sum(peak.mode.standardise(aim) ** 2) < 2 * size + 4
            ):
                self.ends += [peak.height] * self._is_basin(peak)
                return True
        hopeless = not is_relevant(climber.height + _MOST_STEPS / 4 * climber.gain, best, size)
        if min(promised, 3 * climber.gain) > _SETTLED and not hopeless:
            return False
        _, widths, axes = np.linalg.svd(climber.basis / self._prior.scale)
        self.slopes = climber.jacobian if climber.height > self.best else self.slopes
        self.peaks.append(
            Peak(stretched(replace(self._prior, mean=climber.point), axes, widths), climber.height)
        )
        self.ends += [climber.height] * (self._is_basin(self.peaks[-1]) and not hopeless)
        return True

    def _is_basin(self, peak: Peak) -> bool:
        """On a plateau, only coordinates that reach no op are narrower than their prior."""
        return bool(np.sum(peak.mode.widths < _NARROW) > self._ops.idle.sum())

    def free(self, answer: Answer) -> Surface:
        """A surface that takes no solves, and on which no budget lies."""
        target = answered(self._pilot.target, answer, self._start)
        surface = Surface(Search(self._pilot.rng, target, Budget()), self._start)
        vars(surface)["prior"] = self._prior
        return surface
