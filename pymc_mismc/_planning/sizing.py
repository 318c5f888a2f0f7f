"""Whether a goal needs more particles, and the round that gives them within the budget."""

import math
from dataclasses import dataclass, replace
from typing import Any

import numpy as np

from pymc_mismc._core.diagnostic import Diagnostic, diagnostic
from pymc_mismc._core.errors import LimitError, SearchWarning, ToleranceWarning
from pymc_mismc._core.lattice import Index
from pymc_mismc._core.limits import Limits
from pymc_mismc._core.target import Target
from pymc_mismc._planning import allocation
from pymc_mismc._planning.allocation import Allocator, Demand, biases_left, indices_within
from pymc_mismc._planning.findings import Findings
from pymc_mismc._planning.rounds import Quotas, Round, draw_tasks, planned_cost, planned_work
from pymc_mismc._planning.settings import SETTLED, SETTLING_CALLS, Goal, Scheme, wanted_errors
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
# A first round takes this share of a budget, since later ones are better informed. After a pilot
# that took more, what is left is too small to divide.
_FIRST_SHARE = 0.4
# One batch at every index may take this share of a budget. Finer indices are left out.
_RESERVED_SHARE = 0.15
# The run's own check costs at most this share of its work, and a budget keeps that.
CHECK_SHARE = 0.1
# This share of a count is as good as all of it.
_NEARLY = 0.95
# A default run without an emulator grows to at most so many times its first round.
_DEFAULT_GROWTH = 30


@dataclass(frozen=True)
class Measured:
    """What the round `entry` gives, in the columns of a `Forecast`.

    `findings` are its own, with the forecast and the pace that it measured.
    """

    entry: Round
    errors: np.ndarray
    bias: np.ndarray  # NaN if unknown
    scales: np.ndarray
    findings: Findings

    @property
    def particles(self) -> float:
        return sum(quotas.particles.sum() for quotas in self.entry.quotas)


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

    def is_met(self, measured: Measured) -> bool:
        """Or past meeting."""
        goal, doubts = self.goal, measured.findings.diagnostics
        own = measured.entry.goals.count(self.label)
        if own >= _MOST_ROUNDS or measured.particles >= self.scheme.limits.particles:
            return True
        if goal.particles:
            return (own and not goal.max_seconds) or measured.particles >= _NEARLY * goal.particles
        # More particles mend neither a search that has failed, nor a bias that no index may remove.
        lost = goal == Goal() and any(found.category == SearchWarning.__name__ for found in doubts)
        biased = own > 1 and self._shortfall(measured) < 1 / 3
        allowed = SETTLED if solves_to_settling(goal, self.budget, _NEARLY) <= 0 else 1
        reached = self._shortfall(measured, self.scheme.grows_set) <= allowed
        return goal.has_accuracy and (lost or biased or reached)

    def next_round(
        self, findings: Findings, measured: Measured | None, number: int, whole: bool = False
    ) -> Round | None:
        """What is to be added, or None if nothing fits. A `whole` one is meant to be the last."""
        goal, sized = self.goal, measured.findings if measured else findings
        demand = self._demand(sized, measured, whole)
        scheme = replace(self.scheme, limits=self._limits(sized))
        quotas, promised = self._allocate(sized, scheme, demand, measured)
        if not measured and goal.tolerance is not None and not goal.has_budget:
            # Sobol points may lower the error as fast as their number grows.
            growth = np.max(promised / self._wanted(sized)) ** (2 - sized.path.reference.sobol)
            scheme.check_size(growth * quotas.particles.sum())
        tasks = draw_tasks(self.target, findings, quotas, self.entropy, number)
        counts = [sum(task.batches for task in tasks if task.index == i) for i in quotas.indices]
        over = self._share(sized, replace(quotas, batches=np.array(counts))) > 1
        spent = not demand.fits(quotas) or (not demand.aimed and self.budget.used > 2 * _NEARLY - 1)
        if over or self.budget.seconds_left < 0 or (measured and spent):
            return None
        return Round(findings, (quotas,), tasks, scheme.limits, (self.label,))

    def diagnostics(self, measured: Measured) -> list[Diagnostic]:
        goal, message, asked = self.goal, "", self.goal.tolerance is not None
        budget = "max_seconds" if goal.max_work is None else "max_work"
        # The bias of a set that the user chose counts only against a tolerance that they gave.
        shortfall = self._shortfall(measured, asked or self.scheme.grows_set)
        aimed = goal.has_accuracy or (goal.max_work and not goal.particles)
        if aimed and shortfall > (1 if asked else SETTLED):
            remedy = f"Raise `{budget}`" if goal.has_budget else "Call again with `particles`"
            if solves_to_settling(goal, self.budget) < math.inf:
                more = f"`max_work={4 * self.budget.work:.0g}`"
                remedy = f"To go on, call again with {more}, and with any `checkpoint` as it was"
            if self._shortfall(measured) <= 1:
                remedy = "The rest is bias: use a larger index set, or raise `limits`"
            wanted = "the tolerance" if asked else "the default tolerance"
            message = f"The largest error is {shortfall:.3g} times {wanted}. {remedy}."
        elif goal.particles and goal.has_budget and measured.particles < _NEARLY * goal.particles:
            message = f"`{budget}` ran out before `particles` were done. Raise it to get them all."
        return [diagnostic(ToleranceWarning, message)] if message else []

    def _shortfall(self, past: Measured, with_bias: bool = False) -> float:
        """The largest ratio of an error to its tolerance."""
        errors = np.hypot(past.errors, np.nan_to_num(past.bias) * with_bias)
        return np.max(np.nan_to_num(errors, posinf=1e200) / self._wanted(past.findings, past))

    def _wanted(self, findings: Findings, measured: Measured | None = None) -> np.ndarray:
        """A default tolerance follows the sds. An emulator's chains understate a long tail's."""
        seen = finite(measured.scales) if measured and findings.path.emulator else 0.0
        return wanted_errors(self.goal, findings.quantities, np.maximum(findings.scales, seen))

    def _demand(self, findings: Findings, past: Measured | None, whole: bool) -> Demand:
        goal, path, start, lattice = self.goal, findings.path, findings.start, findings.lattice
        last = whole or past or goal.particles or self.budget.used > _FIRST_SHARE
        share = 1.0 if last and not goal.max_seconds else _FIRST_SHARE * (1 + bool(past))
        # A trial's forecast may rest on one outlier, and the first round soon knows better.
        hasty = path.emulator and goal.has_accuracy and not (past or whole)
        work = max(self.budget.work, 1000 * lattice.solve_cost(start)) if hasty else math.inf
        most = self._particles_left(findings, past)

        def fits(quotas: Quotas) -> bool:
            """Even if every coin falls the dear way."""
            each = planned_work(findings, quotas)
            if quotas.particles[0] > most or each[1:].sum() > work:
                return False
            worst = quotas if quotas.draws else replace(quotas, batches=np.ceil(quotas.batches))
            in_time = each.sum() * findings.seconds_per_work <= share * self.budget.seconds_left
            return in_time and self._share(findings, worst) <= share

        errors, settled = (self._aim(findings, past, whole, slack) for slack in (1, SETTLED))
        accuracy = errors, goal.has_accuracy, settled, solves_to_settling(goal, self.budget)
        particles = (goal.particles or math.inf) - (past.particles if past else 0)
        plenty = 0.0 if past else self._plenty(findings)
        done = {index: row[0] for index, row in past.entry.expected.items()} if past else {}
        return Demand(*accuracy, particles, plenty, fits, self.smallest(findings), done)

    def _plenty(self, findings: Findings) -> float:
        """At the base. Where particles are cheap, a default run has enough for quantiles."""
        path, row = findings.path, findings.forecast.indices.index(findings.base)
        cheap = path.emulator or not (path.moves or is_costly(self.target, path.start))
        if self.goal == Goal() and cheap:
            return _PLENTIFUL * min(1 + findings.forecast.variances[row, 0], 4)
        return allocation.BASE_BATCHES * SOBOL_UNIT * (not self.goal.has_budget)

    def _particles_left(self, findings: Findings, past: Measured | None) -> float:
        """At the base. A default run's own work is bounded too."""
        done = [own.particles[0] for own in past.entry.quotas] if past else []
        spare = 2 * findings.effort * allocation.SPARE_EVALUATIONS / findings.path.passes
        most = spare if findings.path.emulator else _DEFAULT_GROWTH * done[0] if done else math.inf
        return most - sum(done) if self.goal == Goal() else math.inf

    def _aim(self, findings: Findings, past: Measured | None, whole: bool, slack: float) -> Any:
        """Precisions add, so a round grows by what it lacks."""
        aim = slack * (wanted := self._wanted(findings, past)) * _AIM ** (1 + self.scheme.grows_set)
        reached = 2 * wanted_errors(Goal(), findings.quantities, findings.scales)
        reached = np.nan_to_num(past.errors, nan=1e100) + 1e-100 if past else reached
        if not whole:
            aim = aim * max(np.max(np.nan_to_num(reached, posinf=0.0) / aim) / _LARGEST_STEP, 1)
        lacking = np.maximum(1 - (aim / reached) ** 2, 1 / _LARGEST_STEP) if past else 1.0
        return aim / np.sqrt(lacking) if self.goal.has_accuracy else wanted

    def _allocate(
        self, findings: Findings, scheme: Scheme, demand: Demand, measured: Measured | None
    ) -> tuple[Quotas, np.ndarray]:
        """And its errors. An index set that may grow does so until its bias is half of them."""
        indices = indices_within(self.target, findings, demand.smallest, scheme)
        wanted, sets = self._wanted(findings, measured), [(len(indices), 0.0)]
        if scheme.grows_set:
            done = 1 + max((n for n, i in enumerate(indices) if i in demand.done), default=0)
            seen = measured.bias if measured else 0.0
            biases = np.max(biases_left(findings, indices, done, seen) / wanted, axis=1)
            sets = list(enumerate(biases, 1))[done - 1 :]
        for count, bias in sets:
            own = dict.fromkeys([findings.base, *indices[:count]])
            allocator = Allocator(self.target, findings, scheme, demand, list(own))
            errors = allocator.errors((quotas := allocator.quotas()).particles)
            # The gain of Sobol points is forecast with caution.
            bought = np.max(errors / wanted) / (3 if findings.path.reference.sobol else 1)
            if 2 * bias <= (max(bought * self.goal.has_budget, 1) if demand.aimed else bought):
                break
        return quotas, errors

    def _limits(self, findings: Findings) -> Limits:
        """Rule out the indices whose batches would take a good part of a budget.

        And in a run that may settle, those where one solve would be over a quarter of it.
        """
        scheme, smallest, cost = self.scheme, self.smallest(findings), findings.lattice.solve_cost
        if scheme.index_set is not None or np.isinf(self.budget.limits).all():
            return scheme.limits
        indices = sorted(indices_within(self.target, findings, smallest, scheme), key=cost)
        shares = np.cumsum([self._share(findings, Quotas.at(i, smallest, 1)) for i in indices])
        dear = [cost(indices[n]) for n in np.flatnonzero(shares > _RESERVED_SHARE)[:1]]
        dear += [self.budget.work / 3] * (solves_to_settling(self.goal, self.budget) < math.inf)
        # One step above the start is always allowed.
        work = min(dear, default=math.inf) / cost(findings.start) / 1.001
        work = max(work, 2 ** max(findings.lattice.cost_rate))
        return replace(scheme.limits, work=min(scheme.limits.work, work))

    def _share(self, findings: Findings, quotas: Quotas) -> float:
        """Of what is left of the budget, with any retries, and the check if that takes solves."""
        if np.isinf(self.budget.limits).all():
            return 0.0

        def price(index: Index) -> float:
            found = findings.lattice.corners(index, findings.start)[0]
            return sum(1 / max(self.budget.affordable(c, findings.lattice), 1e-9) for c in found)

        share = planned_cost(findings, quotas, price, self.probed).sum()
        retries = levels.retries if (levels := findings.path.fitted_levels) else 0
        return float(share) * (1 + retries + CHECK_SHARE * (not findings.path.emulator))


def solves_to_settling(goal: Goal, budget: Budget, share: float = (1 + _NEARLY) / 2) -> float:
    """Only a default run with a costly solver settles. It alone has a budget without asking.

    A round aims a little short, since its counts are rounded.
    """
    settles = goal == Goal() and np.isfinite(budget.limits).any()
    return share * SETTLING_CALLS / budget.subjects - budget.solves if settles else math.inf


def too_small(goal: Goal) -> LimitError:
    budget = "`max_seconds`" if goal.max_seconds else "`max_work`"
    return LimitError(
        f"{budget if goal.has_budget else 'The default budget'} is too small for this run. Give a "
        "larger `max_work` or `max_seconds`, or leave `path` and `allocation` at their defaults. "
        "With `checkpoint`, the work so far is kept."
    )
