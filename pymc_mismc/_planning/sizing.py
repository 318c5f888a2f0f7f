"""Turns a goal into quotas: for a new run, and for one that has to go on."""

from collections.abc import Sequence
from dataclasses import dataclass, replace

import numpy as np

from pymc_mismc._core.lattice import Index, ranked_indices
from pymc_mismc._core.target import Target
from pymc_mismc._planning.allocation import START_BATCHES, Allocator, Batching, make_batching
from pymc_mismc._planning.findings import Findings
from pymc_mismc._planning.forecast import Forecast, with_measurements
from pymc_mismc._planning.rounds import Expected, Quotas, make_quotas, most_work
from pymc_mismc._planning.settings import Goal, Scheme, check_size, wanted_errors
from pymc_mismc._planning.support import grow_by_profit, indices_within
from pymc_mismc._search.context import Budget, is_costly
from pymc_mismc._smc.coupling import finite
from pymc_mismc._smc.reference import SOBOL_UNIT

# Aiming a little below the tolerance saves most runs a second round.
_AIM = 0.85
_BIAS_SHARE = 0.5
_LARGEST_STEP = 16.0
_FEWEST_AT_START = START_BATCHES * SOBOL_UNIT
# However loose the tolerance, the corrections get work in proportion to the start's.
_LEAST_MARKUP = 1.6
# Corrected increments are mostly tiny and now and then not, so it takes more to judge them.
_FEWEST_CORRECTED = 16
# Particles at the last tested index, which tell of all beyond, and are the dearest.
_FRONTIER = 3
# But at most one in this many of `particles`.
_FRONTIER_SHARE = 100
# Neither of these takes more than this share of a budget.
_LEAST_SHARE = 0.15
# In tolerances: an error that no longer matters.
_NEGLIGIBLE_ERROR = 0.3
# One that batches of the same size can mend.
_SMALL_ADDITION = 2.5
# The effective particles of a cheap default run, which quantiles and draws need.
_PLENTIFUL = 8000
# Rougher weights than this get no more of them.
_ROUGHEST = 3.0
# Tails differ most between levels, so such a run's corrections get this much more work.
_PLENTIFUL_MARKUP = 3.0
# The emulated level's share of the tolerance. Less saves solves, and costs time.
_EMULATED_SHARE = 0.5
# It gets at most this many evaluations for that.
_MOST_EMULATED = 10**6
# A round multiplies the emulated particles by at most this, as an outlier's error falls as 1/N.
_EMULATED_GROWTH = 2.5
# One batch at the deepest index takes at most this share of a budget of time.
_BATCH_TIME_SHARE = 0.25
# One batch at every index may take this share of a budget of work.
_RESERVED_SHARE = 0.15
# And this many solves more, for the smallest budgets.
_RESERVED_SOLVES = 8


@dataclass(frozen=True)
class Measured:
    """What the rounds so far have measured, in the columns of a `Forecast`."""

    expected: Expected
    errors: np.ndarray
    bias: np.ndarray  # NaN if unknown
    indices: tuple[Index, ...]  # those with enough batches to judge
    means: np.ndarray
    variances: np.ndarray  # of each index's whole contribution
    work: float
    scales: np.ndarray  # 1 for log Z, and then the run's own sds


class Sizer:
    """Sizes the rounds of one run. `smallest` is the paper's N_min.

    If the run is `probed`, its checkpoint takes a solve at each index.
    """

    def __init__(
        self,
        target: Target,
        findings: Findings,
        scheme: Scheme,
        goal: Goal,
        smallest: int,
        probed: bool,
    ) -> None:
        self._target, self._findings, self._scheme, self._goal = target, findings, scheme, goal
        self._smallest, self._probed = smallest, probed
        self._candidates = indices_within(
            target, findings, smallest, scheme.limits, scheme.index_set
        )
        self._below = [findings.base] * (findings.base != findings.start)
        self.wanted = wanted_errors(goal, findings.quantities, findings.scales)
        # What has no tolerance of its own still gets a say in the shares.
        relative = np.min(self.wanted / findings.scales)
        self._weights = np.minimum(self.wanted, 4 * relative * findings.scales) ** -2.0

    def first(self, work: float = np.inf) -> Quotas:
        """The first round, within a budget of work."""
        forecast, indices = self._findings.forecast, self._candidates
        if not self._scheme.grows_set:
            return self._round(forecast, indices, None, work)[0]
        indices = self._grown(forecast, [], self.wanted) if self._goal.has_accuracy else indices[:1]
        if not self._goal.has_accuracy or work < np.inf:
            indices = self._balanced(forecast, indices, None, work)
        return self._round(forecast, indices, None, work)[0]

    def following(self, measured: Measured, work: float = np.inf) -> Quotas:
        """What to add to the rounds so far, within a budget of work."""
        expected, forecast = measured.expected, self._findings.forecast
        if self._goal.particles is None and measured.indices:
            batching = self._batching(measured.indices)
            sizes = np.array([expected.sizes[index] for index in measured.indices])
            worth = [expected.particles[index] for index in measured.indices]
            worth = worth * batching.gain(sizes, forecast.sobol_exponent)
            variances = measured.variances * np.reshape(worth, (-1, 1))
            forecast = with_measurements(forecast, measured.indices, measured.means, variances)
        indices = list(dict.fromkeys([*expected.particles, *self._candidates]))
        if self._scheme.grows_set and self._goal.has_accuracy:
            indices = self._grown(forecast, list(expected.particles), self.wanted, measured.bias)
        elif self._scheme.grows_set:
            indices = self._balanced(forecast, list(expected.particles), measured, work)
        return self._round(forecast, indices, measured, work)[0]

    def most_work(self, quotas: Quotas) -> float:
        return most_work(self._findings, quotas, self._probed)

    def shortfall(self, measured: Measured, with_bias: bool | None = None) -> float:
        """The largest ratio of an error to its tolerance. Bias counts if the set can grow."""
        with_bias = self._scheme.grows_set if with_bias is None else with_bias
        # No further round would make an unknown bias known. It has a warning of its own.
        counted = with_bias & ~np.isnan(measured.bias)
        errors = np.hypot(measured.errors, np.where(counted, measured.bias, 0.0))
        return float(
            np.max(np.nan_to_num(errors, nan=0.0, posinf=1e200) / self._wanted_of(measured))
        )

    def only_bias_is_left(self, measured: Measured) -> bool:
        return self.shortfall(measured, with_bias=False) < _NEGLIGIBLE_ERROR

    def _wanted_of(self, measured: Measured | None) -> np.ndarray:
        """A default tolerance follows the sds. An emulator's search understates a long tail's."""
        if measured is None or not self._below:
            return self.wanted
        scales = np.maximum(self._findings.scales, finite(measured.scales))
        return wanted_errors(self._goal, self._findings.quantities, scales)

    def _balanced(
        self, forecast: Forecast, indices: list[Index], measured: Measured | None, work: float
    ) -> list[Index]:
        """The set whose bias is about the error that the budget buys."""
        kept = list(measured.expected.particles) if measured else []
        for _ in range(3):
            errors = self._round(forecast, indices, measured, work)[1]
            indices = self._grown(forecast, kept, self._in_proportion(errors))
        return indices

    def _in_proportion(self, errors: np.ndarray) -> np.ndarray:
        """Tolerances in the proportions of the wanted ones, that these errors just meet."""
        return self.wanted * max(np.nanmax(errors / self.wanted), 1e-12)

    def _grown(
        self,
        forecast: Forecast,
        chosen: list[Index],
        errors: np.ndarray,
        bias: np.ndarray | float = 0.0,
    ) -> list[Index]:
        chosen = [index for index in chosen if index not in self._below]
        return grow_by_profit(
            self._findings, forecast, self._candidates, chosen, _BIAS_SHARE * errors, bias
        )

    def _batching(self, indices: Sequence[Index]) -> Batching:
        iid = self._scheme.allocation == "iid"
        batching = make_batching(self._target, self._findings, indices, self._smallest, iid)
        if self._goal.particles and not self._goal.has_budget and indices[0] in self._below:
            # Where particles are what is counted, an emulated one takes a real one's place.
            batching.cost[0] = self._findings.lattice.solve_cost(self._findings.start)
        return batching

    def _round(
        self, forecast: Forecast, indices: list[Index], measured: Measured | None, work: float
    ) -> tuple[Quotas, np.ndarray]:
        indices = list(dict.fromkeys([*self._below, self._findings.start, *indices]))
        scheme, goal, batching = self._scheme, self._goal, self._batching(indices)
        done, sizes = np.zeros(len(indices)), np.ones(len(indices), int)
        gains, aim = None, _AIM * self._wanted_of(measured) * (0.9 if scheme.grows_set else 1)
        if measured is not None:
            done = np.array([measured.expected.particles.get(index, 0.0) for index in indices])
            sizes = np.array([measured.expected.sizes.get(index, 1) for index in indices])
            if self.shortfall(measured) < _SMALL_ADDITION:
                gains = batching.gain(sizes, forecast.sobol_exponent)
        least, geometric = (
            self._least(indices, work / batching.cost),
            scheme.index_probabilities == "rates",
        )
        allocator = Allocator(
            batching,
            forecast,
            self._weights,
            least=np.maximum(done, least),
            allocation=scheme.allocation,
            cost_rate=self._findings.lattice.cost_rate if geometric else None,
            gains=gains,
            work=work + (measured.work if measured else 0) if goal.max_work else np.inf,
            aimed=goal.has_accuracy,
        )
        if measured is not None and goal.has_accuracy:
            # Trust the forecast for ratios only: the run knows its own error better.
            now = allocator.errors(np.where(done > 0, done, np.inf))
            step = aim / np.maximum(np.nan_to_num(measured.errors), 1e-300)
            aim = np.where(now > 0, now * np.clip(step, 1 / _LARGEST_STEP, 1e100), np.inf)

        padded = goal == Goal() and self._is_cheap() and not self._below
        markup = _PLENTIFUL_MARKUP if padded else _LEAST_MARKUP

        real = np.array([index not in self._below or bool(goal.max_seconds) for index in indices])

        limited = self._below and measured is not None and goal == Goal()
        most = _EMULATED_GROWTH * done[0] if limited else np.inf

        def enough(particles: np.ndarray) -> bool:
            if (particles - done) @ (batching.cost * real) >= work or particles[0] >= most:
                return True
            if goal.particles is not None:
                return particles.sum() >= goal.particles
            if not self._below and particles @ batching.cost < markup * least[0] * batching.cost[0]:
                return False
            return goal.has_accuracy and bool(np.all(allocator.errors(particles) <= aim))

        totals = allocator.smallest_with(enough)
        if not goal.has_budget and goal.particles is None:
            check_size(totals.sum(), scheme.limits)
        totals *= min(scheme.limits.particles / totals.sum(), 1.0)
        added = np.maximum(totals - done, 0.0)
        neediest = (added / sizes).argmax()
        added[neediest] = max(added[neediest], sizes[neediest], batching.smallest)
        quotas = make_quotas(batching, added, scheme.allocation, sizes)
        if goal.particles is not None and not quotas.draws:
            # The start takes up what rounding the other counts gained or lost.
            added[0] = max(added.sum() - quotas.particles[1:].sum(), batching.smallest)
            quotas = make_quotas(batching, added, scheme.allocation, sizes)
        if goal.max_work is not None:
            quotas = self._within(work, quotas, batching, added, measured is None)
        return quotas, allocator.errors(np.maximum(done + quotas.particles, 1e-100))

    def _within(
        self, work: float, quotas: Quotas, batching: Batching, added: np.ndarray, first: bool
    ) -> Quotas:
        """The largest share of the real particles that no luck can take beyond the work."""
        real = np.array([index not in self._below for index in batching.indices])
        # Only a later round may leave an index out.
        fewest = np.minimum(added, batching.smallest) * first
        while self.most_work(quotas) > work:
            if not (real & (added > np.maximum(fewest, 1e-3))).any():
                break
            added = np.where(real, np.maximum(0.97 * added, fewest), added)
            quotas = make_quotas(
                batching, added * (first | (added >= batching.smallest)), self._scheme.allocation
            )
        return quotas

    def _least(self, indices: list[Index], affordable: np.ndarray) -> np.ndarray:
        """Enough for an error bar: at the start, next to it, and at each index of a fixed set."""
        smallest, goal, scheme = self._smallest, self._goal, self._scheme
        fixed = 0 if scheme.randomized else max(2 * smallest, 4)
        least = np.full(len(indices), float(fixed))
        if scheme.randomized and scheme.index_probabilities == "pilot":
            # A run that drew no correction could not tell how large they are.
            beside = np.sum(indices, axis=1) == sum(self._findings.start) + 1
            share = (goal.particles or np.inf) / 16 / max(beside.sum(), 1)
            corrected = _FEWEST_CORRECTED // self._findings.subjects if self._below else 0
            least[beside] = min(max(2 * smallest, corrected, 4), share)
        if self._below and scheme.randomized:
            least = np.maximum(least, self._at_the_frontier(indices))
            least = np.minimum(least, np.maximum(_LEAST_SHARE * affordable, 1.0))
        plenty = max(0 if goal.has_budget else _FEWEST_AT_START, 16 * smallest)
        if goal == Goal() and self._is_cheap():
            forecast = self._findings.forecast
            roughness = min(
                forecast.variances[forecast.indices.index(self._findings.base), 0], _ROUGHEST
            )
            plenty = max(plenty, int(min(_PLENTIFUL * (1 + roughness), self._most_spare())))
        if self._below:
            in_time = affordable[0] / 2 if goal.max_seconds else np.inf
            plenty = max(plenty, int(min(self._emulated_particles(), in_time)))
        if scheme.allocation != "iid":
            least[0] = max(fixed, smallest if goal.particles is not None else plenty)
        elif goal.particles is None:
            least[0] = plenty
        return least

    def _emulated_particles(self) -> int:
        """They take no solves, so their noise should leave room for that of the real ones."""
        findings, forecast = self._findings, self._findings.forecast
        wanted, usual = self.wanted, wanted_errors(Goal(), findings.quantities, findings.scales)
        # A tighter tolerance gets its particles by the usual rule, unless a budget binds that.
        wanted = wanted if self._goal.max_work else np.maximum(wanted, usual)
        variances = forecast.variances[forecast.indices.index(findings.base)]
        needed = np.max(variances / (_EMULATED_SHARE * wanted) ** 2)
        return int(min(needed, self._most_spare()))

    def _most_spare(self) -> float:
        """The base level's particles that are had for nothing. The tolerance may ask for more."""
        findings = self._findings
        return _MOST_EMULATED / findings.passes(findings.base) / findings.subjects

    def _at_the_frontier(self, indices: list[Index]) -> np.ndarray:
        """Particles for each set of directions' last tested index, which tells of all beyond."""
        forecast = self._findings.forecast
        tested = sorted((i for i in forecast.indices if i not in self._below), key=sum)
        ends = {tuple(np.greater(i, self._findings.start)): i for i in tested}.values()
        share = (self._goal.particles or np.inf) / _FRONTIER_SHARE
        return np.array([min(_FRONTIER, share) * (index in ends) for index in indices])

    def _is_cheap(self) -> bool:
        return bool(self._below) or not (
            self._findings.path.moves or is_costly(self._target, self._findings.start)
        )


def choose_min_particles(findings: Findings, goal: Goal, given: int | None) -> int:
    """The pilot's choice gives way when a small run would have too few batches."""
    if given is not None:
        return int(given)
    if goal.particles is None:
        return findings.min_particles
    unit = 2 if findings.path.moves or findings.path.reference.antithetic else 1
    fitting = max(goal.particles // (16 * unit) * unit, unit)
    return int(min(findings.min_particles, fitting, goal.particles))


def within_budget(scheme: Scheme, findings: Findings, smallest: int, budget: Budget) -> Scheme:
    """Rule out the indices whose batches would take a good part of a budget."""
    if scheme.index_set is not None or min(budget.seconds, budget.work) == np.inf:
        return scheme
    lattice, start = findings.lattice, findings.start
    unit = lattice.solve_cost(start)
    indices = ranked_indices(
        start,
        lattice.cost_rate,
        lambda i: lattice.allows(i) and lattice.solve_cost(i) <= scheme.limits.work * unit,
    )
    batches = np.array(
        [smallest * findings.passes(i) * lattice.increment_cost(i, start) for i in indices]
    )
    in_time = batches <= _BATCH_TIME_SHARE * budget.seconds / findings.seconds_per_work
    in_work = np.cumsum(batches) <= _RESERVED_SHARE * budget.work + _RESERVED_SOLVES * unit
    if (in_time & in_work).all():
        return scheme
    dearest = lattice.solve_cost(indices[int(np.argmin(in_time & in_work))]) / unit / 1.001
    work = max(dearest, 2 ** max(lattice.cost_rate))
    return replace(scheme, limits=replace(scheme.limits, work=min(scheme.limits.work, work)))
