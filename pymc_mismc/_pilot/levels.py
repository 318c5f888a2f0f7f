"""What finer solvers say of a posterior: where the sum should start, and how fast it converges.

The same points are solved up each axis, so the ratios between steps are far more precise than the
steps. Grids that all miss a narrow peak agree by accident, so steps of zero are looked beyond.
"""

import math

import numpy as np

from pymc_mismc._core import errors
from pymc_mismc._core.diagnostic import Diagnostic, diagnostic
from pymc_mismc._core.index_sets import TensorProduct
from pymc_mismc._core.lattice import Index, Lattice, corners, step
from pymc_mismc._emulation.focus import centre_and_scales
from pymc_mismc._pilot.state import Convergence, Pilot
from pymc_mismc._search.context import Search
from pymc_mismc._smc.coupling import Coupling, finite
from pymc_mismc._smc.reference import Reference, mirror_fine_modes

# In nats. A larger step costs more to sample than a higher start does.
GAP = 0.25
# A fitted step may be so many gaps. A larger one moves the posterior too far from the first solves.
_SHRINKING_GAPS = 20.0
# If the next step is at most this share of it. Slower ones leave too much to Richardson's rule.
_SHRINKING = 0.7
# So many steps along an axis give its rate. Irregular ones are followed for three times as many.
_STEPS = 3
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


class Survey:
    """Solves of some posterior `points` near a start, which have the coordinates of `home`."""

    def __init__(
        self,
        pilot: Pilot,
        search: Search,
        reference: Reference,
        home: Index,
        points: np.ndarray,
        steps: int = _STEPS,
    ) -> None:
        self._steps, self._jitter = steps, dict[Index, bool]()
        self._pilot, self._search, self._reference, self._home = pilot, search, reference, home
        self.start = reference.anchor
        self.cancels = reference.antithetic or reference.recentred
        self.seconds: dict[Index, float] = {}  # of one solve
        # Where the start is below `home`, the points come from the envelope of both.
        both = dict.fromkeys([home, home if search.target.grows(self.start, home) else self.start])
        rows = self._solve(tuple(both), points)
        alive = np.isfinite(rows[..., 0].max(axis=0))
        self._rows: dict[tuple[Index, ...], np.ndarray] = {
            (index,): own[None, alive] for index, own in zip(both, rows, strict=True)
        }
        best = rows[rows[..., 0].argmax(axis=0), np.arange(len(points))]
        self.points, self._base = points[alive], best[alive]
        self.centre, self.scales = centre_and_scales(self._base[:, 1:])
        # The size, relative to the posterior's spread, below which a step is rounding.
        offsets = np.abs(self.centre / self.scales[1:])
        size = 1 + np.median(np.abs(self._base[:, 0])) + offsets[offsets < 1e8].sum()
        self.rounding = max(8 * 2.0 ** (-24 if search.tally.single_precision else -53) * size, 1e-6)

    def terms(self, index: Index) -> np.ndarray:
        """By corner and point: the log-likelihood less that at `home`, and then the quantities."""
        found, target, base = corners(index, self.start)[0], self._search.target, self._base
        if target.grows(self.start, index):
            if found not in self._rows:
                finest, given = tuple(map(max, index, self._home)), (self._home, self.points)
                count = self._search.size(len(base), finest)
                points = target.draw_prior(
                    self._search.rng, finest, count, (given[0], given[1][:count])
                )
                if self._reference.antithetic:
                    points = mirror_fine_modes(target, self.start, index, points)
                self._rows[found] = self._solve(found, points, finest)
            rows = self._rows[found].copy()
            base = base.repeat(1 + self._reference.antithetic, axis=0)[: rows.shape[1]]
        else:
            self._rows |= {
                (c,): self._solve((c,), self.points) for c in found if (c,) not in self._rows
            }
            rows = np.concatenate([self._rows[corner,] for corner in found])
        rows[..., 0] -= base[:, 0]
        return rows

    def increments(self, index: Index, power: float | None = None) -> np.ndarray:
        """A sample of the mixed difference for each point or pair, in the columns of a `Forecast`.

        With a `power` of the likelihood it is for a rate, and leaves out points that fail.
        """
        rows = self.terms(index)
        weights = np.exp(np.minimum((power or 1) * rows[..., :1], 30.0))
        weights *= np.isfinite(rows[..., :1]).all(axis=0) | (power is None)
        columns = np.concatenate([weights, weights * finite(rows[..., 1:] - self.centre)], axis=2)
        sample = np.tensordot(corners(index, self.start)[1], columns, 1)
        paired = self._reference.antithetic and self._search.target.grows(self.start, index)
        return (sample[::2] + sample[1::2]) / 2 if paired else sample

    def change(self, index: Index) -> np.ndarray:
        """In the log-likelihood, by one step along an axis. Zero where either level fails."""
        with np.errstate(invalid="ignore"):
            return finite(np.subtract(*self.terms(index)[..., 0]))

    def size(self, index: Index, gap: float) -> float:
        """A step's root mean square. A few wild points do not take it far beyond the `gap`.

        A point that fails at one level counts as a nat, beyond what scattered failures explain.
        """
        sizes, failures = (
            np.abs(self.change(index)),
            np.isinf(self.terms(index)[..., 0]).sum(axis=1),
        )
        # A large survey can tell that a thin tail moves, which the start's fit would then miss.
        cap = 20 if len(sizes) > 100 and not self._search.target.grows(self.start) else 4
        squares = np.minimum(sizes, max(cap * gap, np.quantile(sizes, 0.75))) ** 2
        return float(
            np.sqrt(
                squares.mean()
                + max(np.ptp(failures) - 2 * np.sqrt(1 + failures.min()), 0) / len(sizes)
            )
        )

    def axis(self, direction: int, gap: float) -> list[Index]:
        """Steps up to where the last is below `gap` nats and the last few shrink regularly."""
        found: list[Index] = []
        least = self._home[direction] - self.start[direction] + self._steps
        while self._pilot.can_solve(
            index := step(self.start, direction, len(found) + 1), self.start
        ):
            if len(found) >= least + 3 * _STEPS or self._pilot.affordable(index) < 4 * len(
                self._base
            ):
                break
            found.append(index)
            squares = self.squares(found) if len(found) >= least else None
            if squares is not None and squares.max() > self.rounding**2:
                small = self.size(index, gap) < gap
                if small and (self.decay(direction, squares)[1] or self.is_jitter(found, squares)):
                    break
        return found

    def squares(self, axis: list[Index]) -> np.ndarray:
        """The steps' mean squares, at so low a power that the exponential does not flatten them."""
        largest = max(np.median(np.abs(self.change(index))) for index in axis[-_STEPS - 1 :])
        samples = [finite(self.increments(i, 1 / max(4 * largest, 1)) / self.scales) for i in axis]
        return np.array([np.mean(sample**2, axis=0).sum() for sample in samples])

    def decay(self, direction: int, squares: np.ndarray) -> tuple[float, bool]:
        """The rate at which the last squares fall, and whether deeper levels need not be seen."""
        lattice = self._search.target.lattice
        declared, cost = lattice.variance_rate, lattice.cost_rate[direction]
        if len(squares) and squares[-1] <= self.rounding**2:
            return _FASTEST_RATE, True
        if len(squares) < 2:
            return declared[direction] if declared else cost + 3 * _LEAST_LEAD, False
        logs = np.log2(np.maximum(squares, self.rounding**2))
        last = logs[-_STEPS - (len(logs) > _STEPS) :]
        rate, local = -np.polyfit(np.arange(len(last)), last, 1)[0], -np.diff(logs)
        # New modes are noise. Otherwise one large early step must not hide a later stall.
        if not (noisy := self._search.target.grows(self.start)):
            rate = min(rate, max(local[-1] + 1, _LEAST_LEAD))
        least = (
            min(0.6 * declared[direction], declared[direction] - 1)
            if declared
            else cost + _LEAST_LEAD
        )
        regular = rate >= max(least, _LEAST_LEAD) and (noisy or not _fades(local[-2:], 2.5))
        return float(min(rate, _FASTEST_RATE)), regular

    def is_jitter(self, axis: list[Index], squares: np.ndarray) -> bool:
        """Whether the last steps are slight, do not shrink, and differ between nearby points."""
        index, flat = axis[-1], len(axis) >= _STEPS and squares[-_STEPS:].max() < 5 * squares[-1]
        if (
            not flat
            or squares[-1] <= self.rounding**2
            or self.size(index, np.inf) > _HARMLESS_JITTER
            or self._search.target.grows(self.start)
        ):
            return False
        if index not in self._jitter:
            here, nearby = (
                self.change(index),
                self.points + 0.03 * (np.roll(self.points, 1, axis=0) - self.points),
            )
            fine, coarse = finite(self._solve(corners(index, self.start)[0], nearby)[..., 0])
            self._jitter[index] = bool(
                np.median(np.abs(fine - coarse - here)) > np.median(np.abs(here)) / 3
            )
        return self._jitter[index]

    def _solve(
        self, found: tuple[Index, ...], points: np.ndarray, at: Index | None = None
    ) -> np.ndarray:
        search = self._search
        coupling = Coupling(search.target, at or found[0], found, self._reference)
        particles = coupling.evaluate(points)
        rows = [np.column_stack(coupling.quantities(particles, n)) for n in range(len(found))]
        self.seconds.setdefault(
            found[0], coupling.tally.solver_seconds / max(coupling.tally.calls, 1)
        )
        search.tally.add(coupling.tally)
        return np.array(rows)


def better_start(
    pilot: Pilot, survey: Survey, home: Index, gap: float, corrected: bool = False
) -> Index:
    """In each direction, the level after the last step that is over `gap` nats.

    Starting higher makes every solve dearer and every correction smaller. Steps that are
    `corrected` may be far larger, once they shrink.
    """
    raised = list(home)
    for direction in range(len(home)):
        axis = [i for i in survey.axis(direction, gap) if i[direction] > home[direction]]
        sizes = np.array([survey.size(index, gap) for index in axis])
        jitter = sizes[-1] if axis and survey.is_jitter(axis, survey.squares(axis)) else 0.0
        large = np.flatnonzero(sizes > max(gap, 3 * jitter))
        stalled = len(large) > _STEPS and sizes[-1] > max(gap, sizes[-_STEPS - 1 : -1].max() / 2)
        if stalled and pilot.target.lattice.finest is None and pilot.scheme.index_set is None:
            raise _not_converging(pilot, survey.start, axis[-1])
        slow = np.append(sizes[1:], np.inf)[: len(sizes)] > _SHRINKING * sizes
        if corrected:
            large = large[(slow | (sizes > _SHRINKING_GAPS * gap))[large]]
        works = [n for n in large if np.isfinite(survey.terms(axis[n])[0, :, 0]).any()]
        raised[direction] = axis[works[-1]][direction] if works else home[direction]
    if isinstance(index_set := pilot.scheme.index_set, TensorProduct):
        return tuple(np.clip(raised, home, np.maximum(index_set.finest, home)).tolist())
    return tuple(raised)


def convergence(pilot: Pilot, survey: Survey, gap: float) -> Convergence:
    """The rates that a plan may use. A solver whose steps do not shrink is refused."""
    lattice, rates, ends, doubts = pilot.target.lattice, [], [], list[str]()
    for direction, declared in enumerate(lattice.variance_rate or [0.0] * lattice.directions):
        axis = survey.axis(direction, gap)
        squares = survey.squares(axis) if axis else np.empty(0)
        rate, regular = survey.decay(direction, squares)
        ends.append(lattice.coarsest[direction] + pilot.scheme.limits.levels)
        if axis and not np.isfinite(survey.terms(axis[-1])[0, :, 0]).any():
            doubts.append(
                f"The posterior vanishes at index {lattice.label(axis[-1])}, so the solver may be "
                f"unstable when direction {direction} alone is refined. Use an implicit scheme, or "
                "let one direction refine all steps together."
            )
        elif axis and survey.is_jitter(axis, squares):
            # The sum ends where the steps have fallen to the jitter.
            ends[-1] = axis[int(np.argmax(squares < 5 * squares[-1]))][direction]
            rate = lattice.cost_rate[direction] + 3 * _LEAST_LEAD
        elif len(axis) > 1 and not regular and lattice.finest is None:
            local = -np.diff(np.log2(squares + 1e-300))[-_STEPS - 1 :]
            if len(local) > _STEPS and _fades(local, 1.5):
                doubts.append(_FADING)
            elif rate < _LEAST_LEAD / 2 and pilot.scheme.index_set is None:
                raise _not_converging(pilot, survey.start, axis[-1])
            elif rate < max(min(0.6 * declared, declared - 1), _LEAST_LEAD / 2):
                doubts.append(
                    "The increments do not shrink as they should: their variance falls at the "
                    f"rate {rate:.2f}. Check that a higher index refines the solver, and correct "
                    "or omit `variance_rate`."
                )
        rates.append(max(rate, declared * regular, _LEAST_LEAD / 2))
        if declared and regular:
            # Pairs and recentring speed the decay up, perhaps only near the start. Shares made for
            # a rate below 2 * declared - cost keep a finite variance even if it falls back.
            lead = max(declared - lattice.cost_rate[direction], 0) * 0.75 * survey.cancels
            rates[-1] = min(
                rates[-1], declared + lead * (pilot.scheme.index_probabilities == "pilot")
            )
    unbounded = tuple(level + pilot.scheme.limits.levels for level in lattice.coarsest)
    bias = lattice.bias_rate or tuple(rate / 2 for rate in rates)
    found = tuple(diagnostic(errors.ConvergenceWarning, message) for message in doubts[:1])
    return Convergence(tuple(rates), bias, None if tuple(ends) == unbounded else tuple(ends), found)


def lifting_level(
    pilot: Pilot, search: Search, start: Index, points: np.ndarray, coarse: np.ndarray
) -> Index:
    """The lowest level that lifts prior `points` of poor `coarse` log-likelihood, or the start.

    Following a posterior up the levels keeps only the modes that it has, so the rest is asked too.
    """
    lattice = pilot.target.lattice
    finer = [i for i in dict.fromkeys(lattice.refine(start, n) for n in range(1, 5)) if i != start]
    finer = finer[:1] + [
        i for i in finer[1:] if lattice.solve_cost(i) <= _PROBE_COST * lattice.solve_cost(start)
    ]
    finer = [
        i for i in finer if pilot.can_solve(i, start) and pilot.affordable(i) > 10 * len(points)
    ]
    failed, coarse = np.isinf(coarse), np.maximum(coarse, -1e300)
    low, high = np.quantile(coarse, [0.3, 0.7], method="lower")
    bars = np.where(failed, low, np.maximum((coarse + high) / 2 + 3, high))
    rows = np.flatnonzero(coarse <= low)
    rows = rows[np.argsort(~failed[rows], kind="stable")][: math.ceil(len(points) / 5)]

    def lifted(index: Index) -> np.ndarray:
        given = search.target.draw_prior(pilot.rng, index, len(rows), (start, points[rows]))
        fine = search.coupling(Reference(index), index).evaluate(given).log_likelihoods[0]
        return rows[fine > bars[rows]]

    if not finer or len(rows := lifted(finer[-1])) < 2:
        return start
    level = next((index for index in finer[:-1] if len(lifted(index)) > len(rows) / 2), finer[-1])
    # Failures that the very next level mends are scattered, unless they are many.
    scattered = level == finer[0] and failed[rows].all() and failed.mean() < 0.2
    return start if scattered else level


def _fades(rates: np.ndarray, below: float) -> bool:
    """Whether the rates themselves keep falling, as for a power of the index."""
    return bool(len(rates) > 1 and np.all(rates[1:] < 0.95 * rates[:-1]) and 0 < rates[-1] < below)


def _not_converging(pilot: Pilot, first: Index, last: Index) -> errors.ModelError:
    lattice = pilot.target.lattice
    return errors.ModelError(
        f"The model does not converge in {lattice.name!r}: the increments do not shrink from index "
        f"{lattice.label(first)} to {lattice.label(last)}. Check that a higher index refines the "
        "solver, and that a growing variable lists its coarse modes first. If convergence sets in "
        "later, raise `coarsest`. For the posterior at one resolution, set `finest`."
    )


def check_cost_rate(
    lattice: Lattice, start: Index, seconds: dict[Index, float]
) -> list[Diagnostic]:
    """`seconds` are those of one solve. Short ones are timed too poorly to judge a rate."""
    for direction, declared in enumerate(lattice.cost_rate):
        line = (step(start, direction, levels) for levels in range(len(seconds)))
        timed = [seconds[index] for index in line if index in seconds]
        if len(timed) < 3 or timed[-1] < 5e-3 or not timed[-3]:
            continue
        rate = math.log2(timed[-1] / timed[-3]) / 2
        # The cheapest solve may be all start-up, which hides the growth of those near it.
        if rate > declared + 0.8 or (
            rate < declared - 0.8 and timed[-3] > max(5e-3, 3 * min(timed))
        ):
            message = (
                f"In direction {direction} the solver's time grows at the rate {rate:.1f}, but "
                f"`cost_rate` is {declared:g}. The estimates stay right; correct it on the "
                "Resolution to get them sooner."
            )
            return [diagnostic(errors.CostRateWarning, message)]
    return []
