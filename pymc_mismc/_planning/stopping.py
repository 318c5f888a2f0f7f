"""Decides, after each round, whether another is needed and how large it may be."""

import math
import time
from collections.abc import Sequence

import numpy as np

from pymc_mismc._core.diagnostic import Diagnostic, diagnostic
from pymc_mismc._core.errors import LimitError, SearchWarning, ToleranceWarning
from pymc_mismc._planning.findings import Findings
from pymc_mismc._planning.rounds import CHAINS, Quotas, Round, planned_work
from pymc_mismc._planning.settings import Goal
from pymc_mismc._planning.sizing import Measured, Sizer
from pymc_mismc._search.context import Budget
from pymc_mismc._smc.increment import Increment, Task

_MAX_ROUNDS = 12
# A run with a tolerance may grow to this many times its first round.
_GROWTH_ASKED = 3000.0
# One without has only an aim, and stops sooner.
_GROWTH_DEFAULT = 30.0
# The first round's share of the time left. It is small, as the pilot times poorly.
_FIRST_SHARE = 0.25
# A later round's share.
_LATER_SHARE = 0.75
# The share that is kept for building the result.
_RESERVE = 0.12
# A round of reweighted particles adds at most this share. Its error is often one outlier's, which
# falls as 1/N, so a step that is sized for 1/sqrt(N) would waste most of its solves.
_SCREENED_ADDITION = 1.0

# The run's own check costs at most this share of its work, and a budget keeps that.
_CHECK_SHARE = 0.1
# With fewer moves it would show nothing.
_FEWEST_MOVES = 5
# More would add little.
_MOST_MOVES = 20
# A default run adds no round after this many evaluations of its emulator, which take minutes.
_MOST_EVALUATIONS = 4e6
# A first round takes this share of a budget of work, since later ones are better informed.
_FIRST_WORK_SHARE = 0.4
# But a budget for fewer particles than this is one round.
_SMALL_BUDGET = 500
# Within a budget, a round that adds less than this share of the work is not run.
_LEAST_IN_BUDGET = 0.05
# The same without a budget.
_LEAST_ADDITION = 0.1
# The default tolerance is an aim, and only this many times it is worth a warning.
_DEFAULT_SLACK = 2.0
# Overrunning `max_seconds` by less than this share gives no warning.
_OVERRUN_SHARE = 0.5
# Nor does this many seconds more.
_OVERRUN_SECONDS = 1.0


def size_of_check(findings: Findings, work: float) -> tuple[int, int]:
    """The chains of the run's check, and their moves."""
    cost = findings.lattice.solve_cost(findings.base)
    path = findings.path
    cost *= 1 + path.gradient_solves / max(path.moves, 1)
    solves = _CHECK_SHARE * work / cost if cost else math.inf
    chains = int(min(CHAINS, solves / (1 + _FEWEST_MOVES)))
    return chains, int(np.clip(solves / CHAINS - 1, _FEWEST_MOVES, _MOST_MOVES))


class Stopping:
    """`budget` holds the work that the pilot left. Only `max_seconds` reads the clock."""

    def __init__(self, sizer: Sizer, findings: Findings, goal: Goal, budget: Budget) -> None:
        self._sizer, self._findings, self._goal, self._budget = sizer, findings, goal, budget
        self._seconds_per_work = findings.seconds_per_work
        self._seconds_per_emulated = 0.0

    @property
    def label(self) -> str:
        goal = self._goal
        budget = "" if goal.max_work is None else f", max_work={goal.max_work}"
        return f"particles={goal.particles}, tolerance={goal.tolerance}{budget}"

    def first(self) -> Quotas:
        """Moves on a mesh are dear, and their forecast rests on few solves. So it only begins."""
        quotas, path = self.planned(), self._findings.path
        if path.screen and not path.emulator and self._goal == Goal():
            return self._sizer.first(max(self._work(quotas) / 4, self._findings.tally.work))
        return quotas

    def planned(self) -> Quotas:
        # With `particles` there is one round, which keeps the evidence unbiased.
        findings, left = self._findings, self._work_left(0.0)
        small = left < _SMALL_BUDGET * findings.passes(
            findings.start
        ) * findings.lattice.solve_cost(findings.start)
        share = 1.0 if self._goal.particles or small else _FIRST_WORK_SHARE
        work = min(self._in_time(_FIRST_SHARE), share * left)
        if findings.path.emulator is not None and self._goal == Goal():
            # The forecast of a fine level rests on two solves, and the run soon knows better.
            work = findings.tally.work + findings.archived
        quotas = self._sizer.first(work)
        if left < math.inf and (
            self._sizer.most_work(quotas) > left
            or quotas.batches[quotas.indices.index(findings.start)] < 2
        ):
            raise self._too_small()
        return quotas

    def check_drawn(self, tasks: Sequence[Task], spent: float) -> None:
        """Independent indices have no worst case, so the drawn ones must fit the budget."""
        findings = self._findings
        work = sum(
            task.batches
            * task.size
            * findings.passes(task.index)
            * findings.lattice.increment_cost(task.index, findings.start)
            for task in tasks
            if task.index != findings.lattice.emulated
        )
        if work > self._budget.work - spent:
            raise self._too_small()

    def _too_small(self) -> LimitError:
        return LimitError(
            f"`max_work` is too small for this run: the pilot left {self._budget.work:,.0f}, which "
            "its batches would exceed. Raise it, or leave `path` and `allocation` at their "
            "defaults. With `checkpoint`, the pilot is kept."
        )

    def timed(self, quotas: Quotas, increments: Sequence[Increment], seconds: float) -> None:
        self._seconds_per_work = seconds / self._work(quotas)
        emulated = self._findings.lattice.emulated
        if spent := sum(each.seconds for each in increments if each.index == emulated):
            share = spent / sum(each.seconds for each in increments)
            self._seconds_per_emulated = share * seconds / quotas.particles[0]

    def following(self, rounds: Sequence[Round], measured: Measured) -> Quotas | None:
        goal, work = self._goal, min(self._in_time(_LATER_SHARE), self._work_left(measured.work))
        own = [self._work(entry.quotas) for entry in rounds if entry.goal == self.label]
        if self._reached(rounds, measured) or len(own) >= _MAX_ROUNDS:
            return None
        if goal.has_budget:
            late = self._seconds_left() < _RESERVE * (goal.max_seconds or 0)
            if late or work <= _LEAST_IN_BUDGET * max(sum(own), measured.work):
                return None
        elif goal.has_accuracy and own:
            growth = _GROWTH_DEFAULT if goal.tolerance is None else _GROWTH_ASKED
            if goal.tolerance is None and self._is_futile(measured):
                return None
            work = growth * own[0] - sum(own)
            # More particles cannot help once the error is mostly a bias that no index may remove.
            if work < _LEAST_ADDITION * sum(own) or self._sizer.only_bias_is_left(measured):
                return None
            if self._findings.path.screen is not None:
                work = min(work, _SCREENED_ADDITION * sum(own))
        try:
            quotas = self._sizer.following(measured, work)
            if (overrun := self._emulated_overrun(quotas)) > 1:
                quotas = self._sizer.following(measured, self._work(quotas) / overrun)
        except LimitError:
            if not own:
                raise
            return None
        fits = self._sizer.most_work(quotas) <= self._work_left(measured.work)
        return quotas if fits and quotas.batches.any() else None

    def diagnostics(self, rounds: Sequence[Round], measured: Measured) -> list[Diagnostic]:
        goal, message = self._goal, None
        budget = "max_seconds" if goal.max_work is None else "max_work"
        # The bias of a set that the user chose counts only against a tolerance that they gave.
        shortfall = self._sizer.shortfall(measured, with_bias=goal.tolerance is not None or None)
        aimed = goal.has_accuracy or (goal.max_work is not None and goal.particles is None)
        if aimed and shortfall > (1 if goal.tolerance is not None else _DEFAULT_SLACK):
            wanted = "the tolerance" if goal.tolerance is not None else "the default tolerance"
            remedy = f"Raise `{budget}`" if goal.has_budget else "Call again with `particles`"
            if self._sizer.shortfall(measured, with_bias=False) <= 1:
                remedy = "The rest is bias: use a larger index set, or raise `limits`"
            message = f"The largest error is {shortfall:.3g} times {wanted}. {remedy}."
        elif goal.particles and goal.has_budget and not self._has_particles(measured):
            message = f"`{budget}` ran out before `particles` were done. Raise it to get them all."
        elif -self._seconds_left() > _OVERRUN_SHARE * self._budget.seconds + _OVERRUN_SECONDS:
            message = (
                f"The run overran `max_seconds` by {-self._seconds_left():.0f} s, since neither a "
                "step of the pilot nor a drawn index can be cut short. Pass a `plan`, or lower "
                "Limits(work=...)."
            )
        return [diagnostic(ToleranceWarning, message)] if message else []

    def _reached(self, rounds: Sequence[Round], measured: Measured) -> bool:
        goal = self._goal
        if goal.particles is None:
            return goal.has_accuracy and self._sizer.shortfall(measured) <= 1
        if goal.max_seconds is None and any(entry.goal == self.label for entry in rounds):
            return True
        return self._has_particles(measured)

    def _is_futile(self, measured: Measured) -> bool:
        """Whether it is the search of an emulator that falls short, which no solves would mend."""
        findings = self._findings
        if findings.path.emulator is None:
            return False
        evaluations = measured.expected.particles[findings.base] * findings.passes(findings.base)
        warned = any(found.category == SearchWarning.__name__ for found in findings.diagnostics)
        return warned or evaluations > _MOST_EVALUATIONS

    def _emulated_overrun(self, quotas: Quotas) -> float:
        """The emulated particles' time, over what a round may take.

        Their share of the work grows with the round, and beside a quick solver they take far more
        time than that work says.
        """
        seconds = self._seconds_per_emulated * quotas.particles[0]
        return seconds / (_LATER_SHARE * self._seconds_left()) if seconds else 0.0

    def _has_particles(self, measured: Measured) -> bool:
        share = 1 - _LEAST_IN_BUDGET * self._goal.has_budget
        return sum(measured.expected.particles.values()) >= share * (self._goal.particles or 0)

    def _work(self, quotas: Quotas) -> float:
        return float(planned_work(self._findings, quotas).sum())

    def _seconds_left(self) -> float:
        return self._budget.seconds - (time.perf_counter() - self._budget.began)

    def _in_time(self, share: float) -> float:
        return max(share * self._seconds_left() / self._seconds_per_work, 0.0)

    def _work_left(self, spent: float) -> float:
        # The check runs on the base level, where an emulator makes it free.
        check = _CHECK_SHARE * (self._findings.path.emulator is None)
        return max(self._budget.work / (1 + check) - spent, 0.0)
