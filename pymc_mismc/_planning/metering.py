"""Holds a search on a mesh to a budget of work, which it otherwise only aims at."""

import threading
from dataclasses import replace
from typing import Any

import numpy as np

from pymc_mismc._core.errors import LimitError
from pymc_mismc._core.lattice import Index
from pymc_mismc._core.target import Evaluation, Target
from pymc_mismc._planning.context import Pilot, effort_within
from pymc_mismc._smc.coupling import GRADIENT_COST

# The search aims to stay within this share of a budget.
_AIM = 0.7
# It is stopped at this, which leaves the run something.
_LIMIT = 0.9
# In solves at the start. With less, no search ends.
_LEAST_WORK = 300


def for_mesh(pilot: Pilot) -> Pilot:
    """A pilot whose populations suit its budget, and which raises rather than exceed it."""
    target, budget, lattice = pilot.target, pilot.budget, pilot.target.lattice
    if budget.work < (
        least := _LEAST_WORK * lattice.solve_cost(pilot.tuning.start or lattice.coarsest)
    ):
        raise LimitError(
            f"`max_work` is too small for any answer: without an emulator this model needs "
            f"more than {least:,.0f}. Raise it."
        )
    if budget.work < np.inf:
        metered: Any = _Metered(target, _LIMIT * budget.work - pilot.tally.work)
        pilot = replace(pilot, target=metered, budget=replace(budget, work=_AIM * budget.work))
    return replace(pilot, effort=effort_within(pilot))


class _Metered:
    """A `Target` that counts its own work."""

    def __init__(self, inner: Target, work: float) -> None:
        self._inner, self._left, self._lock = inner, work, threading.Lock()

    def __getattr__(self, name: str) -> Any:
        return getattr(self._inner, name)

    def evaluate(self, index: Index, positions: np.ndarray) -> Evaluation:
        self._spend(index, len(positions))
        return self._inner.evaluate(index, positions)

    def gradient(self, index: Index, positions: np.ndarray, temperature: float = 1.0) -> Any:
        self._spend(index, GRADIENT_COST * len(positions))
        return self._inner.gradient(index, positions, temperature)

    def _spend(self, index: Index, solves: float) -> None:
        with self._lock:
            self._left -= solves * self._inner.lattice.solve_cost(index)
            if self._left < 0:
                raise too_little_work()


def too_little_work() -> LimitError:
    return LimitError(
        "`max_work` is too small for any answer: the pilot has not found the posterior, and going "
        "on would leave nothing for the run. Raise `max_work`, or leave `path` at its default."
    )
