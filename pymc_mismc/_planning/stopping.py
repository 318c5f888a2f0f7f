"""Decides, after each round, whether another is needed and how large it may be."""

import math
import time
from collections.abc import Sequence

from pymc_mismc._core.diagnostic import Diagnostic, diagnostic
from pymc_mismc._core.errors import LimitError, ToleranceWarning
from pymc_mismc._planning.pilot import Findings
from pymc_mismc._planning.rounds import Quotas, Round
from pymc_mismc._planning.settings import Goal
from pymc_mismc._planning.sizing import Measured, Sizer

_MAX_ROUNDS = 12
# How many times its first round a run may grow, with a tolerance and without.
_GROWTH_ASKED, _GROWTH_DEFAULT = 3000.0, 30.0
# The pilot times small batches poorly, so the first round takes little of a time budget.
_FIRST_SHARE, _LATER_SHARE, _RESERVE = 0.25, 0.75, 0.12


def planned_work(findings: Findings, quotas: Quotas) -> float:
    costs = [findings.lattice.increment_cost(index, findings.start) for index in quotas.indices]
    return float(quotas.particles @ costs) * (1 + findings.path.moves)


class Stopping:
    """`began` is when the call did, by `time.perf_counter`. Only `max_seconds` reads the clock."""

    def __init__(self, sizer: Sizer, findings: Findings, goal: Goal, began: float) -> None:
        self._sizer, self._findings, self._goal, self._began = sizer, findings, goal, began
        self._seconds_per_work = findings.seconds_per_work

    @property
    def label(self) -> str:
        return f"particles={self._goal.particles}, tolerance={self._goal.tolerance}"

    def first(self) -> Quotas:
        return self._sizer.first(self._affordable(_FIRST_SHARE))

    def timed(self, quotas: Quotas, seconds: float) -> None:
        self._seconds_per_work = seconds / planned_work(self._findings, quotas)

    def following(self, rounds: Sequence[Round], measured: Measured) -> Quotas | None:
        goal, work = self._goal, self._affordable(_LATER_SHARE)
        own = [planned_work(self._findings, r.quotas) for r in rounds if r.goal == self.label]
        if self._reached(rounds, measured) or len(own) >= _MAX_ROUNDS:
            return None
        if goal.max_seconds is not None:
            if self._left() < _RESERVE * goal.max_seconds or work < 0.05 * sum(own):
                return None
        elif goal.has_accuracy and own:
            growth = _GROWTH_DEFAULT if goal.tolerance is None else _GROWTH_ASKED
            work = growth * own[0] - sum(own)
            # More particles cannot help once the error is mostly a bias that no index may remove.
            if work < 0.1 * sum(own) or self._sizer.only_bias_is_left(measured):
                return None
        try:
            return self._sizer.following(measured, work)
        except LimitError:
            if not own:
                raise
            return None

    def diagnostics(self, rounds: Sequence[Round], measured: Measured) -> list[Diagnostic]:
        # The bias of a set that the user chose counts only against a tolerance that they gave.
        goal, message = self._goal, None
        shortfall = self._sizer.shortfall(measured, with_bias=goal.tolerance is not None or None)
        if goal.has_accuracy and shortfall > (1 if goal.tolerance is not None else 2):
            wanted = "the tolerance" if goal.tolerance is not None else "the default tolerance"
            remedy = "Raise `max_seconds`" if goal.max_seconds else "Call again with `particles`"
            if self._sizer.shortfall(measured, with_bias=False) <= 1:
                remedy = "The rest is bias: use a larger index set, or raise `limits`"
            message = f"The largest error is {shortfall:.3g} times {wanted}. {remedy}."
        elif goal.particles and not self._reached(rounds, measured):
            message = (
                "`max_seconds` ran out before `particles` were done. Raise it to get them all."
            )
        elif goal.max_seconds and -self._left() > 0.5 * goal.max_seconds + 1:
            message = (
                f"The run overran `max_seconds` by {-self._left():.0f} s, since neither the pilot "
                "nor a drawn index can be cut short. Pass a `plan`, or lower Limits(work=...)."
            )
        return [diagnostic(ToleranceWarning, message)] if message else []

    def _reached(self, rounds: Sequence[Round], measured: Measured) -> bool:
        goal = self._goal
        if goal.particles is None:
            return goal.has_accuracy and self._sizer.shortfall(measured) <= 1
        if goal.max_seconds is None and any(entry.goal == self.label for entry in rounds):
            return True
        share = 1.0 if goal.max_seconds is None else 0.95
        return sum(measured.expected.particles.values()) >= share * goal.particles

    def _left(self) -> float:
        return (self._goal.max_seconds or math.inf) - (time.perf_counter() - self._began)

    def _affordable(self, share: float) -> float:
        return max(share * self._left() / self._seconds_per_work, 0.0)
