"""The one place that reads a run's budget: the gate through which every solve passes.

A step that would overspend is stopped before it does, by `Spent`. Steps that only improve on what
there is run within `Budget.optional`, and are dropped if their share is not enough.
"""

import math
import threading
import time
from collections.abc import Iterator
from contextlib import contextmanager, suppress
from typing import Any, cast

import numpy as np

from pymc_mismc._core.lattice import Index, Lattice
from pymc_mismc._core.target import Evaluation, Target
from pymc_mismc._smc.coupling import GRADIENT_COST


class Spent(Exception):
    """The next solves would pass the budget, or the share of it that this step has."""


class Budget:
    """`limits` on the work, on the solver's calls, and on the seconds since `began`.

    `subjects` is the number of calls in one particle's solve.
    """

    def __init__(self, limits: tuple[float, ...] = (math.inf,) * 3, began: float = 0.0) -> None:
        self.limits, self.began, self.subjects = np.array(limits), began, 1
        self.work, self.solves = 0.0, 0.0
        self.seconds_each: dict[Index, float] = {}
        self._ceiling, self._lock = self.limits, threading.Lock()

    @property
    def used(self) -> float:
        """The share that is gone, of whichever limit is nearest."""
        return float(np.max(self._spent() / self.limits))

    def affordable(self, index: Index, lattice: Lattice) -> float:
        """How many more solves at this index fit. Those of an emulated level take only time."""
        cost = lattice.solve_cost(index)
        price = np.array([cost, self.subjects * (cost > 0), self._seconds(index, lattice)])
        left = self._ceiling - self._spent()
        if left[2] <= 0:
            return 0.0
        return float(max(np.min(left[price > 0] / price[price > 0], initial=math.inf), 0))

    def check(self, index: Index, lattice: Lattice, count: float) -> None:
        if count > self.affordable(index, lattice):
            raise Spent

    def charge(self, index: Index, lattice: Lattice, count: float) -> None:
        with self._lock:
            self.check(index, lattice, count)
            self.add(count * lattice.solve_cost(index), count * (index != lattice.emulated))

    def add(self, work: float, solves: float) -> None:
        self.work, self.solves = self.work + work, self.solves + solves

    @property
    def seconds_left(self) -> float:
        return float(self.limits[2] - self._spent()[2])

    @contextmanager
    def optional(self, share: float) -> Iterator[None]:
        """The block may take this share of what is left, and ends early rather than take more."""
        ceiling, spent = self._ceiling, self._spent()
        self._ceiling = spent + share * (ceiling - spent)
        try:
            with suppress(Spent):
                yield
        finally:
            self._ceiling = ceiling

    def gate(self, target: Target) -> Target:
        return cast(Target, _Gated(target, self))

    def _spent(self) -> np.ndarray:
        return np.array([self.work, self.solves * self.subjects, time.perf_counter() - self.began])

    def _seconds(self, index: Index, lattice: Lattice) -> float:
        """As timed, or else from the timed solves below, growing at least as they did."""
        if index in self.seconds_each or index == lattice.emulated:
            return self.seconds_each.get(index, 0.0)
        cost, known = lattice.solve_cost, list(self.seconds_each.items())
        timed = sorted((cost(i), seconds) for i, seconds in known if 0 < cost(i) <= cost(index))
        if not timed:
            return 0.0
        (low, quick), (high, slow) = timed[-2:][0], timed[-1]
        power = math.log(slow / quick) / math.log(high / low) if high > low else 1.0
        return slow * (cost(index) / high) ** min(max(power, 1.0), 4.0)


class _Gated:
    """A `Target` whose solves are paid for before they are made, and timed."""

    def __init__(self, inner: Target, budget: Budget) -> None:
        self._inner, self._budget = inner, budget

    def __getattr__(self, name: str) -> Any:
        return getattr(self._inner, name)

    def evaluate(self, index: Index, positions: np.ndarray) -> Evaluation:
        budget, timed, lattice = self._budget, self._budget.seconds_each, self._inner.lattice
        if budget.limits[2] < math.inf and index not in timed and len(positions) > 1:
            # A level may cost more than it declares, so one solve is timed before a batch is begun.
            self.evaluate(index, positions[:1])
        budget.charge(index, lattice, len(positions))
        began, found = time.perf_counter(), self._inner.evaluate(index, positions)
        budget.add(found.retried * lattice.solve_cost(lattice.refine(index)), found.retried)
        seconds = max(time.perf_counter() - began, 1e-9) / len(positions)
        # A call has a cost of its own, and a first one may compile, so the quickest counts most.
        timed[index] = min(seconds, 1.2 * timed.get(index, seconds))
        return found

    def gradient(self, index: Index, positions: np.ndarray, temperature: float = 1.0) -> Any:
        self._budget.charge(index, self._inner.lattice, GRADIENT_COST * len(positions))
        return self._inner.gradient(index, positions, temperature)
