"""Whether a goal needs more particles, and the round that gives them within the budget."""

import math
from collections.abc import Sequence
from dataclasses import dataclass, replace

import numpy as np

from pymc_mismc._core.diagnostic import Diagnostic, diagnostic
from pymc_mismc._core.errors import LimitError, SearchWarning, ToleranceWarning
from pymc_mismc._core.lattice import Index
from pymc_mismc._core.limits import Limits
from pymc_mismc._core.target import Target
from pymc_mismc._planning.allocation import BASE_BATCHES, SPARE_EVALUATIONS, Allocator, Demand
from pymc_mismc._planning.findings import Findings
from pymc_mismc._planning.forecast import Forecast
from pymc_mismc._planning.rounds import Quotas, Round, draw_tasks, planned_passes, planned_solves, planned_work
from pymc_mismc._planning.settings import SETTLED, SETTLING_CALLS, Goal, Scheme, check_size, wanted_errors
from pymc_mismc._planning.support import grow_by_profit, indices_within
from pymc_mismc._search.budget import Budget
from pymc_mismc._search.context import is_costly
from pymc_mismc._smc.coupling import finite
from pymc_mismc._smc.reference import SOBOL_UNIT

# Aiming a little below the tolerance saves most runs a second round.
_AIM = 0.9
# A round cuts the error by at most this factor, since what it measures sizes the next one better.
_LARGEST_STEP = 5.0
# The most rounds for one goal.
_MOST_ROUNDS = 12
# The effective particles of a cheap default run, which quantiles and draws need.
_PLENTIFUL = 8000
# A first round takes this share of a budget, since later ones are better informed.
_FIRST_SHARE = 0.4
# One batch at every index may take this share of a budget. Finer indices are left out.
_RESERVED_SHARE = 0.15
# The run's own check costs at most this share of its work, and a budget keeps that.
CHECK_SHARE = 0.1
# Within a budget, a round that adds less than this share is not run.
_LEAST_ADDITION = 0.05


@dataclass(frozen=True)
class Measured:
    """What some rounds give together, in the columns of a `Forecast`.

    `forecast` is the last one's, with what it measured. It ran at so many `seconds_per_work`.
    """

    estimates: np.ndarray
    errors: np.ndarray
    bias: np.ndarray  # NaN if unknown
    scales: np.ndarray
    forecast: Forecast
    seconds_per_work: float


@dataclass(frozen=True)
class Sizer:
    """Sizes the rounds of one call. If it is `probed`, its checkpoint takes a solve at each index."""

    target: Target
    goal: Goal
    scheme: Scheme
    min_particles: int | None
    budget: Budget
    entropy: int
    probed: bool = False

    @property
    def label(self) -> str:
        budget = "" if self.goal.max_work is None else f", max_work={self.goal.max_work}"
        return f"particles={self.goal.particles}, tolerance={self.goal.tolerance}{budget}"

    def smallest(self, findings: Findings) -> int:
        """The paper's N_min. The pilot's choice gives way when a run would have too few batches."""
        if self.min_particles or (particles := self.goal.particles) is None:
            return int(self.min_particles or findings.min_particles)
        unit = 2 if findings.path.moves or findings.path.reference.antithetic else 1
        return int(min(findings.min_particles, max(particles // (16 * unit) * unit, unit), particles))

    def shortfall(self, findings: Findings, measured: Measured, with_bias: bool = False) -> float:
        """The largest ratio of an error to its tolerance. Bias counts if the set can grow."""
        errors = np.hypot(measured.errors, np.nan_to_num(measured.bias) * (with_bias or self.scheme.grows_set))
        return float(np.max(np.nan_to_num(errors, posinf=1e200) / self._wanted(findings, measured)))

    def is_met(self, rounds: Sequence[Round], measured: Measured) -> bool:
        """Or past meeting. `rounds` are those that the estimate combines."""
        goal, findings = self.goal, rounds[-1].findings
        own = sum(entry.goals.count(self.label) for entry in rounds)
        if own >= _MOST_ROUNDS or _particles(rounds) >= self.scheme.limits.particles:
            return True
        # More particles do not mend a search that has failed.
        if goal == Goal() and any(found.category == SearchWarning.__name__ for found in findings.diagnostics):
            return True
        if goal.particles:
            return bool(own and not goal.max_seconds) or _particles(rounds) >= (1 - _LEAST_ADDITION) * goal.particles
        settled = self._settles(findings) and self.budget.solves * self.budget.subjects >= (1 - _LEAST_ADDITION) * SETTLING_CALLS
        # More particles cannot help once the error is mostly a bias that no index may remove.
        negligible = self.shortfall(findings, replace(measured, bias=0 * measured.bias)) < 1 / 3 and own > 1
        return goal.has_accuracy and (negligible or self.shortfall(findings, measured) <= (SETTLED if settled else 1))

    def next_round(
        self, findings: Findings, rounds: Sequence[Round], measured: Measured | None, number: int, whole: bool = False
    ) -> Round | None:
        """The part that is to be added, or None if none fits. A `whole` one is meant to be the last."""
        goal, smallest, wanted = self.goal, self.smallest(findings), self._wanted(findings, measured)
        grown = rounds[-1] if rounds and rounds[-1].findings is findings else None
        sized = replace(findings, forecast=measured.forecast, seconds_per_work=measured.seconds_per_work) if grown and measured else findings
        small = self.budget.affordable(findings.start, findings.lattice) < 500 * findings.passes(findings.start)
        share = 1.0 if not goal.max_seconds and (whole or rounds or small or goal.particles) else _FIRST_SHARE * (1 + bool(rounds))
        cheap = findings.path.emulator or not (findings.path.moves or is_costly(self.target, findings.start))
        roughness = min(findings.forecast.variances[findings.forecast.indices.index(findings.base), 0], 3.0)
        plenty = _PLENTIFUL * (1 + roughness) if cheap and goal == Goal() else BASE_BATCHES * SOBOL_UNIT * (not goal.has_budget)
        # A trial's forecast may rest on one outlier, and the first round soon knows better.
        hasty = findings.path.emulator and goal.has_accuracy and not (rounds or whole or findings.archived)
        most = max(self.budget.work, 1000 * findings.lattice.solve_cost(findings.start)) if hasty else math.inf
        demand = Demand(
            wanted,
            goal.has_accuracy,
            (goal.particles or math.inf) - _particles(rounds),
            0.0 if grown or goal.particles else plenty,
            lambda quotas: self._fits(sized, quotas, share, rounds) and planned_work(findings, quotas)[1:].sum() <= most,
        )
        limits = self._limits(sized, smallest)
        allocator, quotas = self._allocate(sized, limits, grown, measured, self._aimed(demand, findings, measured, whole))
        if self._settles(findings):
            calls = SETTLING_CALLS / self.budget.subjects - self.budget.solves
            if (solves := planned_solves(findings, quotas).sum()) > calls:
                looser = replace(demand, errors=wanted * min(math.sqrt(solves / max(calls, 1)), SETTLED))
                allocator, quotas = self._allocate(sized, limits, grown, measured, self._aimed(looser, findings, measured, whole))
            # No solve is over a quarter of the run.
            work = (self.budget.work + planned_work(findings, quotas)[bool(findings.path.emulator) :].sum()) / 3
            limits = self._with_work(limits, findings, work / findings.lattice.solve_cost(findings.start))
            kept = np.array([self._cost(findings, i) <= limits.work for i in quotas.indices])
            quotas = replace(quotas, batches=quotas.batches * kept)
        if not rounds and goal.tolerance is not None and not goal.has_budget:
            needed = np.max(allocator.errors(quotas.particles) / wanted) ** (1 if findings.path.reference.sobol else 2)
            check_size(needed * quotas.particles.sum(), limits)
        promised = allocator.errors(np.where(quotas.batches > 0, quotas.particles, np.inf))
        tasks = draw_tasks(self.target, findings, quotas, self.entropy, number)
        drawn = replace(quotas, batches=np.array([sum(t.batches for t in tasks if t.index == i) for i in quotas.indices]))
        if self._share(sized, drawn) > 1 or self.budget.seconds_left < 0 or (rounds and not demand.fits(quotas)):
            if rounds:
                return None
            raise too_small(self.goal)
        if rounds and goal.has_budget and self.budget.used > 1 - 2 * _LEAST_ADDITION and not goal.has_accuracy:
            return None
        return Round(findings, (quotas,), tasks, promised, limits, (self.label,))

    def diagnostics(self, rounds: Sequence[Round], measured: Measured) -> list[Diagnostic]:
        goal, findings, message = self.goal, rounds[-1].findings, ""
        budget = "max_seconds" if goal.max_work is None else "max_work"
        # The bias of a set that the user chose counts only against a tolerance that they gave.
        shortfall, asked = self.shortfall(findings, measured, goal.tolerance is not None), goal.tolerance is not None
        if (goal.has_accuracy or (goal.max_work and not goal.particles)) and shortfall > (1 if asked else SETTLED):
            remedy = f"Raise `{budget}`" if goal.has_budget else "Call again with `particles`"
            if self._settles(findings):
                remedy = f"To go on, call again with `max_work={4 * self.budget.work:.0g}`, and the same `checkpoint` if there is one"
            if self.shortfall(findings, replace(measured, bias=0 * measured.bias)) <= 1:
                remedy = "The rest is bias: use a larger index set, or raise `limits`"
            message = f"The largest error is {shortfall:.3g} times the {'default ' * (not asked)}tolerance. {remedy}."
        elif goal.particles and goal.has_budget and _particles(rounds) < (1 - _LEAST_ADDITION) * goal.particles:
            message = f"`{budget}` ran out before `particles` were done. Raise it to get them all."
        return [diagnostic(ToleranceWarning, message)] if message else []

    def _wanted(self, findings: Findings, measured: Measured | None) -> np.ndarray:
        """A default tolerance follows the sds. An emulator's chains understate a long tail's."""
        scales = np.maximum(findings.scales, finite(measured.scales)) if measured and findings.path.emulator else findings.scales
        return wanted_errors(self.goal, findings.quantities, scales)

    def _settles(self, findings: Findings) -> bool:
        return self.goal == Goal() and is_costly(self.target, findings.start)

    def _aimed(self, demand: Demand, findings: Findings, measured: Measured | None, whole: bool) -> Demand:
        """Precisions add, so a round needs what the earlier ones lack."""
        if not demand.aimed:
            return demand
        aim = _AIM * demand.errors * (0.9 if self.scheme.grows_set else 1)
        reached = np.nan_to_num(measured.errors, nan=1e100) + 1e-100 if measured else 2 * wanted_errors(Goal(), findings.quantities, findings.scales)
        if not whole:
            aim = aim * max(np.max(np.where(np.isfinite(reached), reached, 0) / aim) / _LARGEST_STEP, 1)
        lacking = np.maximum(1 - (aim / reached) ** 2, 1 / _LARGEST_STEP) if measured else 1.0
        return replace(demand, errors=aim / np.sqrt(lacking))

    def _allocate(
        self, findings: Findings, limits: Limits, grown: Round | None, measured: Measured | None, demand: Demand
    ) -> tuple[Allocator, Quotas]:
        """An index set that may grow does so until its bias is half of the error."""
        scheme, smallest, first = replace(self.scheme, limits=limits), self.smallest(findings), [findings.base, findings.start]
        candidates = indices_within(self.target, findings, smallest, limits, scheme.index_set)
        chosen = [index for index in (grown.expected if grown else ()) if index != findings.lattice.emulated]
        indices, errors = chosen if scheme.grows_set else candidates, self._wanted(findings, measured)
        for _ in range(3 if scheme.grows_set else 1):
            allocator = Allocator(self.target, findings, scheme, list(dict.fromkeys([*first, *indices])), smallest, grown.expected if grown else {})
            quotas = allocator.quotas(demand)
            if scheme.grows_set:
                bought = np.max(allocator.errors(quotas.particles) / errors)
                bought = max(bought * (self.goal.has_budget and not measured), 1) if demand.aimed else bought
                bias = measured.bias if grown and measured else 0.0
                indices = grow_by_profit(findings, candidates, chosen, errors * max(bought, 1e-12) / 2, bias)
        return allocator, quotas

    def _limits(self, findings: Findings, smallest: int) -> Limits:
        """Rule out the indices whose batches would take a good part of a budget."""
        limits = self.scheme.limits
        if self.scheme.index_set is not None or np.isinf(self.budget.limits).all():
            return limits
        indices = indices_within(self.target, findings, smallest, limits, None)
        indices.sort(key=findings.lattice.solve_cost)
        ones = [Quotas((index,), np.array([smallest]), np.ones(1)) for index in indices]
        within = np.cumsum([self._share(findings, one) for one in ones]) <= _RESERVED_SHARE
        return limits if within.all() else self._with_work(limits, findings, self._cost(findings, indices[within.argmin()]) / 1.001)

    def _with_work(self, limits: Limits, findings: Findings, work: float) -> Limits:
        return replace(limits, work=min(limits.work, max(work, 2 ** max(findings.lattice.cost_rate))))

    def _cost(self, findings: Findings, index: Index) -> float:
        return findings.lattice.solve_cost(index) / findings.lattice.solve_cost(findings.start)

    def _fits(self, findings: Findings, quotas: Quotas, share: float, rounds: Sequence[Round]) -> bool:
        """Even if every coin falls the dear way. A default run's own work is bounded too."""
        if self.goal == Goal():
            done = sum(planned_passes(entry.findings, own)[0] for entry in rounds for own in entry.quotas)
            most = 4 * findings.effort * SPARE_EVALUATIONS if findings.path.emulator else 30 * planned_passes(rounds[0].findings, rounds[0].quotas[0])[0] if rounds else math.inf
            if done + planned_passes(findings, quotas)[0] > most:
                return False
        if np.isinf(self.budget.limits).all():
            return True
        worst = quotas if quotas.draws else replace(quotas, batches=np.ceil(quotas.batches))
        seconds = planned_work(findings, quotas).sum() * findings.seconds_per_work
        return self._share(findings, worst) <= share and seconds <= share * self.budget.seconds_left

    def _share(self, findings: Findings, quotas: Quotas) -> float:
        """Of what is left of the budget. The check runs on the base, where an emulator makes it free."""
        lattice, passes = findings.lattice, planned_passes(findings, quotas) + self.probed * (quotas.batches > 0)
        prices = [
            sum(1 / max(self.budget.affordable(corner, lattice), 1e-9) for corner in lattice.corners(index, findings.start)[0])
            for index in quotas.indices
        ]
        return float(passes @ prices) * (1 + CHECK_SHARE * (findings.path.emulator is None))


def too_small(goal: Goal) -> LimitError:
    budget = "`max_seconds`" if goal.max_seconds else "`max_work`" if goal.max_work else "The limit of a default run"
    return LimitError(
        f"{budget} is too small for this run. Give a larger `max_work` or `max_seconds`, or leave "
        "`path` and `allocation` at their defaults. With `checkpoint`, the work so far is kept."
    )


def _particles(rounds: Sequence[Round]) -> float:
    return float(sum(quotas.particles.sum() for entry in rounds for quotas in entry.quotas))
