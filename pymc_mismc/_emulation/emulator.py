"""The frozen emulator, and its model: corrected at every level, with one more level below."""

from dataclasses import dataclass, replace
from typing import Any

import numpy as np

from pymc_mismc._core.dispatch import Dispatcher
from pymc_mismc._core.lattice import Index, at_most, step
from pymc_mismc._core.target import Evaluation, Target
from pymc_mismc._emulation.alignment import Aligning, Alignment
from pymc_mismc._emulation.answers import Correcting, Emulating
from pymc_mismc._emulation.site_fit import Site
from pymc_mismc._emulation.sites import Relay, SiteNames


@dataclass(frozen=True)
class Emulator:
    """Corrections vanish at `last_index`, or if that is None in the limit.

    With `retries`, the next finer index stands in wherever a solve fails. The limit stays the
    same, and failures that move about from index to index no longer add noise to each increment.
    """

    sites: tuple[Site, ...]
    start: Index
    last_index: Index | None
    data_digest: str = ""
    retries: bool = False
    free: bool = True  # whether it adds its level, or only corrects the others
    alignments: tuple[Alignment, ...] = ()  # of the start, if the sum begins above that

    @property
    def index(self) -> Index:
        """The label of the emulated level."""
        return step(self.start, 0, -1)

    def wrap(self, target: Target) -> Target:
        wrapped: Any = _EmulatedTarget(target, self)
        return wrapped

    def strict(self) -> "Emulator":
        """The same, but failing wherever it is in doubt whether the solver works."""
        sites = [
            replace(site, boundary=site.boundary and replace(site.boundary, strict=True))
            for site in self.sites
        ]
        return replace(self, sites=tuple(sites))

    def relay(self, inner: Dispatcher, names: SiteNames, index: Index) -> Correcting:
        """What answers the emulated ops at one index."""
        free, fits = index == self.index, {}
        for site in self.sites:
            change = site.correction(self.start if free else index, self.start, self.last_index)
            if free:
                change = site.base if change is None else site.base + change
            if change is not None:
                fits[site.name] = site, change
        return (Emulating if free else Correcting)(inner, names, fits)

    def view(self, target: Target, index: Index) -> Target:
        """The target as it is at one index. The emulated level is to be evaluated at the start."""
        relay: Relay = self.relay(target.dispatcher, names := SiteNames(target.boxes), index)
        if index == self.start and self.alignments:
            relay = Aligning(relay, names, self.alignments)
        return target.through(relay, self.start)


class _EmulatedTarget:
    """A `Target`. All that does not solve is the wrapped one's."""

    def __init__(self, inner: Target, emulator: Emulator) -> None:
        self._inner, self._emulator = inner, emulator
        self.lattice = replace(inner.lattice, emulated=emulator.index if emulator.free else None)
        self._levels: dict[Index, Target] = {}

    def __getattr__(self, name: str) -> Any:
        return getattr(self._inner, name)

    def log_prior(self, index: Index, positions: np.ndarray) -> np.ndarray:
        return self._inner.log_prior(self._real(index), positions)

    def draw_prior(
        self, rng: np.random.Generator, index: Index, count: int, given: Any = None
    ) -> np.ndarray:
        given = given and (self._real(given[0]), given[1])
        return self._inner.draw_prior(rng, self._real(index), count, given)

    def values(self, index: Index, positions: np.ndarray) -> dict[str, np.ndarray]:
        return self._inner.values(self._real(index), positions)

    def place(self, index: Index, positions: np.ndarray, values: Any) -> np.ndarray:
        return self._inner.place(self._real(index), positions, values)

    def dimension(self, index: Index) -> int:
        return self._inner.dimension(self._real(index))

    def grows(self, coarser: Index | None = None, finer: Index | None = None) -> bool:
        return self._inner.grows(coarser and self._real(coarser), finer and self._real(finer))

    def restrict(self, positions: np.ndarray, index: Index, coarser: Index) -> np.ndarray:
        return self._inner.restrict(positions, self._real(index), self._real(coarser))

    def gaussian(self, index: Index) -> np.ndarray:
        return self._inner.gaussian(self._real(index))

    def movable(self, index: Index) -> np.ndarray:
        return self._inner.movable(self._real(index))

    def describe(self, index: Index, position: np.ndarray) -> str:
        return self._inner.describe(self._real(index), position)

    def variable_at(self, index: Index, column: int) -> str:
        return self._inner.variable_at(self._real(index), column)

    def evaluate(self, index: Index, positions: np.ndarray) -> Evaluation:
        found = self._level(index).evaluate(self._real(index), positions)
        failed, finer = np.isinf(found.log_likelihood), self.lattice.refine(index)
        allowed = finer != index and at_most(finer, self._emulator.last_index or finer)
        if index == self._emulator.index or not (
            self._emulator.retries and allowed and failed.any()
        ):
            return found
        again = self._level(finer).evaluate(finer, positions[failed])
        found.log_likelihood[failed], found.carried[failed] = again.log_likelihood, again.carried
        seconds = found.solver_seconds + again.solver_seconds
        return replace(found, solver_seconds=seconds, retried=int(failed.sum()))

    def complete(
        self, index: Index, positions: np.ndarray, carried: np.ndarray
    ) -> tuple[np.ndarray, np.ndarray]:
        values, failed = self._level(index).complete(self._real(index), positions, carried)
        if index == self._emulator.index:
            # The fit also reaches points where the solver fails, and a NaN there would not cancel.
            values = np.where(np.isfinite(values), values, 0.0)
        return values, failed

    def differentiable(self) -> bool:
        """At the lowest level, which is the only one that is asked."""
        emulator = self._emulator
        by_positions = any(site.by_positions for site in emulator.sites)
        possible = not by_positions if emulator.free else self._inner.differentiable()
        return possible and self._level(emulator.index).differentiable()

    def gradient(
        self, index: Index, positions: np.ndarray, temperature: float = 1.0
    ) -> tuple[np.ndarray, np.ndarray]:
        return self._level(index).gradient(self._real(index), positions, temperature)

    def _real(self, index: Index) -> Index:
        return self._emulator.start if index == self._emulator.index else index

    def _level(self, index: Index) -> Target:
        if index not in self._levels:
            self._levels[index] = self._emulator.view(self._inner, index)
        return self._levels[index]
