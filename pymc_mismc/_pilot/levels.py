"""What finer solvers say of a posterior: where the sum should start, and how fast it converges.

The same points are solved up each axis, so the ratios between steps are far more precise than the
steps. Grids that all miss a narrow peak agree by accident, so steps of zero are looked beyond.
"""

import math
from collections.abc import Callable
from dataclasses import replace

import numpy as np

from pymc_mismc._core import errors
from pymc_mismc._core.diagnostic import Diagnostic, diagnostic
from pymc_mismc._core.index_sets import TensorProduct
from pymc_mismc._core.lattice import Index, Lattice, corners, step
from pymc_mismc._emulation.focus import centre_and_scales
from pymc_mismc._pilot.state import Convergence, Pilot
from pymc_mismc._search.context import Search
from pymc_mismc._smc.coupling import Coupling, finite, solved
from pymc_mismc._smc.reference import Reference, mirror_fine_modes

# In nats. A larger step costs more to sample than a higher start does.
GAP = 0.25
# A fitted step may be so many gaps. A larger one moves the posterior too far from the first solves.
_SHRINKING_GAPS = 20.0
# If the next step is at most this share of it. Slower ones leave too much to Richardson's rule.
_SHRINKING = 0.7
# So many steps along an axis give its rate. Irregular ones are followed for three times as many.
STEPS = 3
# The variance is never relied on to fall faster than this.
_FASTEST_RATE = 8.0
# It should fall faster than the cost grows by this rate, and with less than half it does not fall.
_LEAST_LEAD = 0.5
# In nats. Noise up to this size, which is new at each level, ends the sum and does no harm.
_HARMLESS_JITTER = 0.3
# Poor points are solved again at up to this many times the cost, to see if that lifts them.
_PROBE_COST = 16
_FADING = (
    "The increments shrink ever more slowly, so the model may not converge, and the bias cannot be "
    "estimated. Each step of the index must about halve the solver's step size: use `2**index` "
    "cells, and not `index`. Or set `finest`."
)
_SLOW = (
    "The increments do not shrink as they should: their variance falls at the rate {rate:.2f}. "
    "Check that a higher index refines the solver, and correct or omit `variance_rate`."
)
_UNSTABLE = (
    "The posterior vanishes at index {index}, so the solver may be unstable when direction "
    "{direction} alone is refined. Use an implicit scheme, or let one direction refine all steps."
)


class Survey:
    """Solves of some `points` of a search's posterior, from its anchor up.

    A step of `gap` nats is a large one. So many `steps` are taken above the search's index.
    """

    def __init__(
        self,
        pilot: Pilot,
        search: Search,
        points: np.ndarray,
        gap: float = np.inf,
        reference: Reference | None = None,
        steps: int = STEPS,
    ) -> None:
        self.pilot, self.search, self.target, self.gap = pilot, search, search.target, gap
        self.reference, self._steps = reference or search.coupling().reference, steps
        self.start, self.home = self.reference.anchor, search.index
        self.seconds, self._jitter = dict[Index, float](), dict[Index, bool]()
        # Where the start is below the search's index, the points come from the envelope of both.
        both = search.coupling().corners[: 2 - self.target.grows(self.start, self.home)]
        rows = self._solve(both, points)
        alive = np.isfinite(rows[..., 0].max(axis=0))
        self._rows: dict = {index: own[alive] for index, own in zip(both, rows, strict=True)}
        best = rows[rows[..., 0].argmax(axis=0), np.arange(len(points))]
        self.points, self._base = points[alive], best[alive]
        self.centre, self.scales = centre_and_scales(self._base[:, 1:])
        # The size, relative to the posterior's spread, below which a step is rounding.
        offsets = np.abs(self.centre / self.scales[1:])
        size = 1 + np.median(np.abs(self._base[:, 0])) + offsets[offsets < 1e8].sum()
        self.rounding = max(8 * 2.0 ** (-24 if search.tally.single_precision else -53) * size, 1e-6)

    def terms(self, index: Index) -> np.ndarray:
        """By corner and point: the log-likelihood less the search's, and then the quantities."""
        found, base = corners(index, self.start)[0], self._base[:, 0]
        if self.target.grows(self.start, index):
            if found not in self._rows:
                self._rows[found] = self._solve(found, *self._grown(index))
            rows = self._rows[found].copy()
            base = base.repeat(1 + self.reference.antithetic)[: rows.shape[1]]
        else:
            for corner in sorted(set(found) - set(self._rows)):
                self._rows[corner] = self._solve((corner,), self.points)[0]
            rows = np.array([self._rows[corner] for corner in found])
        rows[..., 0] -= base
        return rows

    def works_at(self, index: Index) -> bool:
        return bool(np.isfinite(self.terms(index)[0, :, 0]).any())

    def increments(self, index: Index, power: float | None = None) -> np.ndarray:
        """A sample of the mixed difference for each point or pair, in the columns of a `Forecast`.

        With a `power` of the likelihood it is for a rate, and leaves out points that fail.
        """
        rows = self.terms(index)
        weights = np.exp(np.minimum((power or 1) * rows[..., :1], 30.0))
        weights *= np.isfinite(rows[..., :1]).all(axis=0) | (power is None)
        columns = np.concatenate([weights, weights * finite(rows[..., 1:] - self.centre)], axis=2)
        sample = np.tensordot(corners(index, self.start)[1], columns, 1)
        paired = self.reference.antithetic and self.target.grows(self.start, index)
        return (sample[::2] + sample[1::2]) / 2 if paired else sample

    def change(self, index: Index) -> np.ndarray:
        """In the log-likelihood, by one step along an axis. Zero where either level fails."""
        with np.errstate(invalid="ignore"):
            return finite(np.subtract(*self.terms(index)[..., 0]))

    def size(self, index: Index) -> float:
        """A step's root mean square. A few wild points do not take it far beyond the gap.

        A point that fails at one level counts as a nat, beyond what scattered failures explain.
        """
        sizes, failures = np.abs(self.change(index)), np.isinf(self.terms(index)[..., 0]).sum(1)
        # A large survey can tell that a thin tail moves, which the start's fit would then miss.
        cap = 20 if len(sizes) > 100 and not self.target.grows(self.start) else 4
        squares = np.minimum(sizes, max(cap * self.gap, np.quantile(sizes, 0.75))) ** 2
        lost = max(np.ptp(failures) - 2 * np.sqrt(1 + failures.min()), 0)
        return float(np.sqrt(squares.mean() + lost / len(sizes)))

    def axis(self, direction: int) -> list[Index]:
        """Steps up to where the last is below the gap, and the last few shrink regularly."""
        found, least = list[Index](), self.home[direction] - self.start[direction] + self._steps
        for count in range(1, least + 3 * STEPS + 1):
            room = self.pilot.affordable(index := step(self.start, direction, count))
            if not self.pilot.can_solve(index, self.start) or room < 4 * len(self.points):
                break
            found.append(index)
            seen = count >= least and self.squares(found).max() > self.rounding**2
            small = seen and self.size(index) < self.gap
            if small and (self.decay(found, direction)[1] or self.is_jitter(found)):
                break
        return found

    def squares(self, axis: list[Index]) -> np.ndarray:
        """The steps' mean squares, at so low a power that the exponential does not flatten them."""
        largest = max([0.25, *(np.median(np.abs(self.change(i))) for i in axis[-STEPS - 1 :])])
        samples = [finite(self.increments(i, 0.25 / largest) / self.scales) for i in axis]
        return np.array([np.mean(sample**2, axis=0).sum() for sample in samples])

    def decay(self, axis: list[Index], direction: int) -> tuple[float, bool]:
        """The rate at which the last squares fall, and whether deeper levels need not be seen."""
        squares, cost = self.squares(axis), self.target.lattice.cost_rate[direction]
        declared = (self.target.lattice.variance_rate or [0.0] * len(self.start))[direction]
        if axis and squares[-1] <= self.rounding**2:
            return _FASTEST_RATE, True
        if len(axis) < 2:
            return declared or cost + 3 * _LEAST_LEAD, False
        logs = np.log2(np.maximum(squares, self.rounding**2))[-STEPS - 1 :]
        rate, local = -np.polyfit(np.arange(len(logs)), logs, 1)[0], -np.diff(logs)
        # New modes are noise. Otherwise one large early step must not hide a later stall.
        if not (noisy := self.target.grows(self.start)):
            rate = min(rate, max(local[-1] + 1, _LEAST_LEAD))
        least = min(0.6 * declared, declared - 1) if declared else cost + _LEAST_LEAD
        regular = rate >= max(least, _LEAST_LEAD) and (noisy or not _fades(local[-2:], 2.5))
        # One ratio is good only to about a half, and so gets the benefit of the doubt.
        return float(min(rate + (len(axis) < STEPS and not regular) / 2, _FASTEST_RATE)), regular

    def is_jitter(self, axis: list[Index]) -> bool:
        """Whether the last steps are slight, do not shrink, and differ between nearby points."""
        if len(axis) < STEPS or self.target.grows(self.start):
            return False
        squares, here = self.squares(axis), self.change(index := axis[-1])
        flat = self.rounding**2 < squares[-1] and squares[-STEPS:].max() < 5 * squares[-1]
        if flat and np.mean(here**2) < _HARMLESS_JITTER**2 and index not in self._jitter:
            nearby = self.points + 0.03 * (np.roll(self.points, 1, axis=0) - self.points)
            fine, coarse = finite(self._solve(corners(index, self.start)[0], nearby)[..., 0])
            self._jitter[index] = 3 * np.median(abs(fine - coarse - here)) > np.median(abs(here))
        return self._jitter.get(index, False)

    def _grown(self, index: Index) -> tuple[np.ndarray, Index]:
        """The points with the modes that an index adds, and the index whose columns they have."""
        finest = tuple(map(max, index, self.home))
        points = self.points[: replace(self.search, index=finest).size(len(self.points))]
        points = self.target.draw_prior(self.pilot.rng, finest, len(points), (self.home, points))
        if self.reference.antithetic:
            points = mirror_fine_modes(self.target, self.start, index, points)
        return points, finest

    def _solve(self, found: tuple, points: np.ndarray, at: Index | None = None) -> np.ndarray:
        coupling = Coupling(self.target, at or found[0], found, self.reference)
        rows, tally = coupling.table(points), coupling.tally
        self.seconds.setdefault(found[0], tally.solver_seconds / max(tally.calls, 1))
        self.search.tally.add(tally)
        return rows


def better_start(survey: Survey, allowed: Callable[..., bool], corrected: bool = False) -> Index:
    """In each direction, the level after the last step over the gap, or the nearest `allowed`.

    Starting higher makes every solve dearer and every correction smaller. Steps that are
    `corrected` may be far larger, once they shrink.
    """
    home, gap, index_set, raised = survey.home, survey.gap, survey.pilot.scheme.index_set, []
    for direction in range(len(home)):
        axis = [index for index in survey.axis(direction) if index[direction] > home[direction]]
        sizes = np.array([survey.size(index) for index in axis])
        large = np.flatnonzero(sizes > max(gap, 3 * sizes[-1] if survey.is_jitter(axis) else 0))
        many = len(large) > STEPS or np.sum(np.diff(sizes[-2 * STEPS :]) > 0) == 2 * STEPS - 1
        stalled = many and sizes[-1] > max(gap, sizes[-STEPS - 1 : -1].max() / 2)
        if stalled and survey.target.lattice.finest is None and index_set is None:
            raise _not_converging(survey, axis[-1])
        slow = np.append(sizes[1:], np.inf)[: len(sizes)] > _SHRINKING * sizes
        large = large[(slow | (sizes > _SHRINKING_GAPS * gap))[large]] if corrected else large
        raised.append(max([home, *(axis[n] for n in large if survey.works_at(axis[n]))])[direction])
    highest = np.maximum(index_set.finest, home) if isinstance(index_set, TensorProduct) else raised
    top = np.minimum(raised, highest)
    lower = (tuple(np.maximum(top - fewer, home).tolist()) for fewer in range(max(top - home)))
    return next(filter(allowed, lower), home)


def convergence(survey: Survey, earlier: Convergence | None = None) -> Convergence:
    """The rates that a plan may use. A solver whose steps do not shrink is refused.

    Steps often grow before they shrink, so a look that a budget cut short proves nothing. Then any
    `earlier` finding stands.
    """
    lattice, scheme, rates, doubts = survey.target.lattice, survey.pilot.scheme, [], list[str]()
    ends = list(unbounded := tuple(level + scheme.limits.levels for level in lattice.coarsest))
    for direction, declared in enumerate(lattice.variance_rate or [0.0] * lattice.directions):
        squares, cost = survey.squares(axis := survey.axis(direction)), lattice.cost_rate[direction]
        rate, regular = survey.decay(axis, direction)
        if axis and not survey.works_at(axis[-1]):
            doubts.append(_UNSTABLE.format(index=lattice.label(axis[-1]), direction=direction))
        elif survey.is_jitter(axis):
            # A step as small as the jitter still moves a mean, so the sum ends one level later.
            ends[direction] = axis[int(np.argmax(squares < 5 * squares[-1]))][direction] + 1
            rate = cost + 3 * _LEAST_LEAD
        elif len(axis) > 1 and not regular and lattice.finest is None:
            local = -np.diff(np.log2(squares + 1e-300))[-STEPS - 1 :]
            whole = survey.pilot.affordable(step(axis[-1], direction)) > 8 * len(survey.points)
            if earlier and earlier.variance_rate and not whole:
                return earlier
            if len(local) > STEPS and _fades(local, 1.5):
                doubts.append(_FADING)
            elif rate < _LEAST_LEAD / 2 and len(axis) >= STEPS and whole and not scheme.index_set:
                raise _not_converging(survey, axis[-1])
            elif rate < max(min(0.6 * declared, declared - 1), _LEAST_LEAD / 2):
                doubts.append(_SLOW.format(rate=rate))
        if declared and regular:
            # Pairs and recentring speed the decay up, perhaps only near the start. Shares made for
            # a rate below 2 * declared - cost keep a finite variance even if it falls back.
            cancels = survey.reference.antithetic or survey.reference.recentred
            lead = 0.75 * max(declared - cost, 0) * (scheme.index_probabilities == "pilot")
            rate = float(np.clip(rate, declared, declared + lead * cancels))
        rates.append(max(rate, _LEAST_LEAD / 2))
    found = [diagnostic(errors.ConvergenceWarning, message) for message in doubts[:1]]
    found += check_cost_rate(lattice, survey.start, survey.seconds)
    bias, deepest = lattice.bias_rate or tuple(rate / 2 for rate in rates), tuple(ends)
    return Convergence(tuple(rates), bias, None if deepest == unbounded else deepest, tuple(found))


def lifting_level(pilot: Pilot, search: Search, points: np.ndarray, heights: np.ndarray) -> Index:
    """The lowest level that lifts prior `points` of poor likelihood, or else the search's own.

    Following a posterior up the levels keeps only the modes that it has, so the rest is asked too.
    `heights` are the points' log posteriors.
    """
    lattice, start, target, count = pilot.target.lattice, search.index, search.target, len(points)
    finer = [i for i in dict.fromkeys(lattice.refine(start, n) for n in range(1, 5)) if i != start]
    dearest = _PROBE_COST * lattice.solve_cost(start)
    finer = [i for i in finer if i == finer[0] or lattice.solve_cost(i) <= dearest]
    finer = [i for i in finer if pilot.can_solve(i, start) and pilot.affordable(i) > 10 * count]
    failed, coarse = np.isinf(heights), np.fmax(heights - target.log_prior(start, points), -1e300)
    low, high = np.quantile(coarse, [0.3, 0.7], method="lower")
    bars = np.where(failed, low, np.maximum((coarse + high) / 2 + 3, high))
    rows = np.flatnonzero(coarse <= low)
    rows = rows[np.argsort(~failed[rows], kind="stable")][: math.ceil(count / 5)]

    def lifted(index: Index) -> np.ndarray:
        given = target.draw_prior(pilot.rng, index, len(rows), (start, points[rows]))
        return rows[solved(target, index, given, search.tally)[:, 0] > bars[rows]]

    if not finer or len(rows := lifted(finer[-1])) < 2:
        return start
    level = next((index for index in finer[:-1] if len(lifted(index)) > len(rows) / 2), finer[-1])
    # Failures that the very next level mends are scattered, unless they are many.
    scattered = level == finer[0] and failed[rows].all() and failed.mean() < 0.2
    return start if scattered else level


def _fades(rates: np.ndarray, below: float) -> bool:
    """Whether the rates themselves keep falling, as for a power of the index."""
    return bool(len(rates) > 1 and np.all(rates[1:] < 0.95 * rates[:-1]) and 0 < rates[-1] < below)


def _not_converging(survey: Survey, last: Index) -> errors.ModelError:
    lattice, first = survey.target.lattice, survey.start
    return errors.ModelError(
        f"The model does not converge in {lattice.name!r}: the increments do not shrink from index "
        f"{lattice.label(first)} to {lattice.label(last)}. Check that a higher index refines the "
        "solver, and that a growing variable lists its coarse modes first. If convergence sets in "
        "later, raise `coarsest`. For the posterior at one resolution, set `finest`."
    )


def check_cost_rate(lattice: Lattice, start: Index, seconds: dict) -> list[Diagnostic]:
    """`seconds` are those of one solve. Short ones are timed too poorly to judge a rate."""
    for direction, declared in enumerate(lattice.cost_rate):
        line = (step(start, direction, levels) for levels in range(len(seconds)))
        timed = [seconds[index] for index in line if index in seconds]
        if len(timed) < 3 or timed[-1] < 5e-3 or not timed[-3]:
            continue
        rate = math.log2(timed[-1] / timed[-3]) / 2
        # The cheapest solve may be all start-up, which hides the growth of those near it.
        telling = rate > declared or timed[-3] > max(5e-3, 3 * min(timed))
        if telling and abs(rate - declared) > 0.8:
            message = (
                f"In direction {direction} the solver's time grows at the rate {rate:.1f}, but "
                f"`cost_rate` is {declared:g}. The estimates stay right; correct it on the "
                "Resolution to get them sooner."
            )
            return [diagnostic(errors.CostRateWarning, message)]
    return []
