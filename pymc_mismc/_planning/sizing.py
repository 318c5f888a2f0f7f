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
from pymc_mismc._planning.rounds import (
    Quotas,
    Round,
    draw_tasks,
    planned_passes,
    planned_solves,
    planned_work,
)
from pymc_mismc._planning.settings import (
    SETTLED,
    SETTLING_CALLS,
    Goal,
    Scheme,
    check_size,
    wanted_errors,
)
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
# This share of a count is as good as all of it.
_NEARLY = 0.95
# A budget for fewer particles than this is one round.
_SMALL_BUDGET = 500
# A default run without an emulator grows to at most so many times its first round.
_DEFAULT_GROWTH = 30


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
    """Sizes the rounds of one call. If `probed`, its checkpoint takes a solve at each index."""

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
        fitting = max(particles // (16 * unit) * unit, unit)
        return int(min(findings.min_particles, fitting, particles))

    def is_met(self, rounds: Sequence[Round], measured: Measured) -> bool:
        """Or past meeting. `rounds` are those that the estimate combines."""
        goal, findings, particles = self.goal, rounds[-1].findings, _particles(rounds)
        own = sum(entry.goals.count(self.label) for entry in rounds)
        # More particles mend neither a search that has failed, nor a bias that no index may remove.
        lost = any(found.category == SearchWarning.__name__ for found in findings.diagnostics)
        biased = goal.has_accuracy and own > 1 and self._shortfall(findings, measured) < 1 / 3
        if own >= _MOST_ROUNDS or particles >= self.scheme.limits.particles:
            return True
        if goal.particles:
            return bool(own and not goal.max_seconds) or particles >= _NEARLY * goal.particles
        calls = self.budget.solves * self.budget.subjects
        allowed = SETTLED if self._settles(findings) and calls >= _NEARLY * SETTLING_CALLS else 1
        reached = self._shortfall(findings, measured, self.scheme.grows_set) <= allowed
        return (lost and goal == Goal()) or biased or (goal.has_accuracy and reached)

    def next_round(
        self,
        findings: Findings,
        rounds: Sequence[Round],
        measured: Measured | None,
        number: int,
        whole: bool = False,
    ) -> Round | None:
        """What is to be added, or None if nothing fits. A `whole` one is meant to be the last."""
        goal, sized, done = self.goal, findings, dict[Index, np.ndarray]()
        if measured and rounds[-1].findings is findings:
            done, pace = rounds[-1].expected, measured.seconds_per_work
            sized = replace(findings, forecast=measured.forecast, seconds_per_work=pace)
        demand, limits = self._demand(sized, rounds, measured, whole), self._limits(sized)
        allocator, quotas = self._allocate(sized, limits, done, measured, demand, whole)
        if self._settles(findings):
            left = (1 + _NEARLY) / 2 * SETTLING_CALLS / self.budget.subjects - self.budget.solves
            if (solves := planned_solves(findings, quotas).sum()) > left:
                errors = demand.errors * min(math.sqrt(solves / max(left, 1)), SETTLED)
                looser = replace(demand, errors=errors)
                allocator, quotas = self._allocate(sized, limits, done, measured, looser, whole)
            limits, quotas = self._without_dear_solves(findings, limits, quotas)
        promised = allocator.errors(np.where(quotas.batches > 0, quotas.particles, np.inf))
        if not rounds and goal.tolerance is not None and not goal.has_budget:
            # Sobol points may lower the error as fast as their number grows.
            growth = np.max(promised / demand.errors) ** (2 - findings.path.reference.sobol)
            check_size(growth * quotas.particles.sum(), limits)
        tasks = draw_tasks(self.target, findings, quotas, self.entropy, number)
        counts = [sum(task.batches for task in tasks if task.index == i) for i in quotas.indices]
        over = self._share(sized, replace(quotas, batches=np.array(counts))) > 1
        spent = not goal.has_accuracy and self.budget.used > 2 * _NEARLY - 1
        if over or self.budget.seconds_left < 0 or (rounds and (spent or not demand.fits(quotas))):
            return None
        return Round(findings, (quotas,), tasks, promised, limits, (self.label,))

    def diagnostics(self, rounds: Sequence[Round], measured: Measured) -> list[Diagnostic]:
        goal, findings, message = self.goal, rounds[-1].findings, ""
        budget = "max_seconds" if goal.max_work is None else "max_work"
        # The bias of a set that the user chose counts only against a tolerance that they gave.
        asked = goal.tolerance is not None
        shortfall = self._shortfall(findings, measured, asked or self.scheme.grows_set)
        aimed = goal.has_accuracy or (goal.max_work and not goal.particles)
        if aimed and shortfall > (1 if asked else SETTLED):
            remedy = f"Raise `{budget}`" if goal.has_budget else "Call again with `particles`"
            if self._settles(findings):
                more = f"`max_work={4 * self.budget.work:.0g}`"
                remedy = f"To go on, call again with {more}, and with any `checkpoint` as it was"
            if self._shortfall(findings, measured) <= 1:
                remedy = "The rest is bias: use a larger index set, or raise `limits`"
            wanted = "the tolerance" if asked else "the default tolerance"
            message = f"The largest error is {shortfall:.3g} times {wanted}. {remedy}."
        elif goal.particles and goal.has_budget and _particles(rounds) < _NEARLY * goal.particles:
            message = f"`{budget}` ran out before `particles` were done. Raise it to get them all."
        return [diagnostic(ToleranceWarning, message)] if message else []

    def _shortfall(self, findings: Findings, measured: Measured, with_bias: bool = False) -> float:
        """The largest ratio of an error to its tolerance."""
        errors = np.hypot(measured.errors, np.nan_to_num(measured.bias) * with_bias)
        return float(np.max(np.nan_to_num(errors, posinf=1e200) / self._wanted(findings, measured)))

    def _wanted(self, findings: Findings, measured: Measured | None) -> np.ndarray:
        """A default tolerance follows the sds. An emulator's chains understate a long tail's."""
        seen = finite(measured.scales) if measured and findings.path.emulator else 0.0
        return wanted_errors(self.goal, findings.quantities, np.maximum(findings.scales, seen))

    def _settles(self, findings: Findings) -> bool:
        return self.goal == Goal() and is_costly(self.target, findings.start)

    def _demand(
        self, findings: Findings, rounds: Sequence[Round], measured: Measured | None, whole: bool
    ) -> Demand:
        goal, path, start, lattice = self.goal, findings.path, findings.start, findings.lattice
        small = self.budget.affordable(start, lattice) < _SMALL_BUDGET * findings.passes(start)
        last = not goal.max_seconds and (whole or rounds or small or goal.particles)
        share, plenty = 1.0 if last else _FIRST_SHARE * (1 + bool(rounds)), 0.0
        if not goal.particles and not (rounds and rounds[-1].findings.centre is findings.centre):
            plenty = BASE_BATCHES * SOBOL_UNIT * (not goal.has_budget)
            if goal == Goal() and (
                path.emulator or not (path.moves or is_costly(self.target, start))
            ):
                roughness = findings.forecast.variances[
                    findings.forecast.indices.index(path.base), 0
                ]
                plenty = _PLENTIFUL * (1 + min(roughness, 3.0))
        # A trial's forecast may rest on one outlier, and the first round soon knows better.
        hasty = path.emulator and goal.has_accuracy and not (rounds or whole or findings.archived)
        work = max(self.budget.work, 1000 * lattice.solve_cost(start)) if hasty else math.inf
        evaluations = self._evaluations_left(findings, rounds)

        def fits(quotas: Quotas) -> bool:
            """Even if every coin falls the dear way."""
            each = planned_work(findings, quotas)
            if planned_passes(findings, quotas)[0] > evaluations or each[1:].sum() > work:
                return False
            worst = quotas if quotas.draws else replace(quotas, batches=np.ceil(quotas.batches))
            in_time = each.sum() * findings.seconds_per_work <= share * self.budget.seconds_left
            return in_time and self._share(findings, worst) <= share

        particles = (goal.particles or math.inf) - _particles(rounds)
        return Demand(self._wanted(findings, measured), goal.has_accuracy, particles, plenty, fits)

    def _evaluations_left(self, findings: Findings, rounds: Sequence[Round]) -> float:
        """At the base. A default run's own work is bounded too."""
        done = [planned_passes(e.findings, own)[0] for e in rounds for own in e.quotas]
        if self.goal != Goal() or not (done or findings.path.emulator):
            return math.inf
        if findings.path.emulator:
            return 4 * findings.effort * SPARE_EVALUATIONS - sum(done)
        return _DEFAULT_GROWTH * done[0] - sum(done)

    def _aimed(
        self, demand: Demand, findings: Findings, measured: Measured | None, whole: bool
    ) -> Demand:
        """Precisions add, so a round needs what the earlier ones lack."""
        aim = _AIM * demand.errors * (_AIM if self.scheme.grows_set else 1)
        reached = 2 * wanted_errors(Goal(), findings.quantities, findings.scales)
        reached = np.nan_to_num(measured.errors, nan=1e100) + 1e-100 if measured else reached
        if not whole:
            aim = aim * max(np.max(np.nan_to_num(reached, posinf=0.0) / aim) / _LARGEST_STEP, 1)
        lacking = np.maximum(1 - (aim / reached) ** 2, 1 / _LARGEST_STEP) if measured else 1.0
        return replace(demand, errors=aim / np.sqrt(lacking))

    def _allocate(
        self,
        findings: Findings,
        limits: Limits,
        done: dict[Index, np.ndarray],
        measured: Measured | None,
        demand: Demand,
        whole: bool,
    ) -> tuple[Allocator, Quotas]:
        """An index set that may grow does so until its bias is half of the error."""
        scheme, smallest = replace(self.scheme, limits=limits), self.smallest(findings)
        candidates = indices_within(self.target, findings, smallest, limits, scheme.index_set)
        chosen = [index for index in done if index != findings.lattice.emulated]
        indices = chosen if scheme.grows_set else candidates
        errors, bias = self._wanted(findings, measured), measured.bias if done and measured else 0.0
        demand = self._aimed(demand, findings, measured, whole) if demand.aimed else demand
        for _ in range(3 if scheme.grows_set else 1):
            indices = list(dict.fromkeys([findings.base, findings.start, *indices]))
            allocator = Allocator(self.target, findings, scheme, indices, smallest, done)
            quotas = allocator.quotas(demand)
            if scheme.grows_set:
                bought = max(np.max(allocator.errors(quotas.particles) / errors), 1e-12)
                if demand.aimed:
                    bought = max(bought, 1) if self.goal.has_budget and not measured else 1
                elif findings.path.reference.sobol:
                    bought /= 3  # their gain is forecast with caution
                indices = grow_by_profit(findings, candidates, chosen, bought * errors / 2, bias)
        return allocator, quotas

    def _limits(self, findings: Findings) -> Limits:
        """Rule out the indices whose batches would take a good part of a budget."""
        limits, smallest = self.scheme.limits, self.smallest(findings)
        if self.scheme.index_set is not None or np.isinf(self.budget.limits).all():
            return limits
        indices = indices_within(self.target, findings, smallest, limits, None)
        indices.sort(key=(cost := findings.lattice.solve_cost))
        ones = [Quotas((index,), np.array([smallest]), np.ones(1)) for index in indices]
        within = np.cumsum([self._share(findings, one) for one in ones]) <= _RESERVED_SHARE
        return limits if within.all() else _up_to(limits, findings, cost(indices[within.argmin()]))

    def _without_dear_solves(
        self, findings: Findings, limits: Limits, quotas: Quotas
    ) -> tuple[Limits, Quotas]:
        """None is over a quarter of the run."""
        real = planned_work(findings, quotas)[bool(findings.path.emulator) :].sum()
        limits, cost = (
            _up_to(limits, findings, (self.budget.work + real) / 3),
            findings.lattice.solve_cost,
        )
        kept = [cost(index) <= limits.work * cost(findings.start) for index in quotas.indices]
        return limits, replace(quotas, batches=quotas.batches * kept)

    def _share(self, findings: Findings, quotas: Quotas) -> float:
        """Of what is left of the budget, with the check, which an emulator makes free."""
        if np.isinf(self.budget.limits).all():
            return 0.0
        lattice, prices = findings.lattice, []
        for index in quotas.indices:
            found = lattice.corners(index, findings.start)[0]
            prices.append(sum(1 / max(self.budget.affordable(c, lattice), 1e-9) for c in found))
        passes = planned_passes(findings, quotas) + self.probed * (quotas.batches > 0)
        return float(passes @ prices) * (1 + CHECK_SHARE * (findings.path.emulator is None))


def too_small(goal: Goal) -> LimitError:
    budget = "`max_seconds`" if goal.max_seconds else "`max_work`"
    return LimitError(
        f"{budget if goal.has_budget else 'The default budget'} is too small for this run. Give a "
        "larger `max_work` or `max_seconds`, or leave `path` and `allocation` at their defaults. "
        "With `checkpoint`, the work so far is kept."
    )


def _up_to(limits: Limits, findings: Findings, cost: float) -> Limits:
    """Solves must cost less than this, but one step above the start is always allowed."""
    work = cost / findings.lattice.solve_cost(findings.start) / 1.001
    return replace(limits, work=min(limits.work, max(work, 2 ** max(findings.lattice.cost_rate))))


def _particles(rounds: Sequence[Round]) -> float:
    return float(sum(quotas.particles.sum() for entry in rounds for quotas in entry.quotas))
