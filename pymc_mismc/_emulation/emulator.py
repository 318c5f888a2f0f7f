"""The frozen emulator, and its model: corrected at every level, with one more level below."""

from dataclasses import dataclass, field, replace
from functools import cached_property, partial
from typing import Any, cast

import numpy as np

from pymc_mismc._core.dispatch import Rows
from pymc_mismc._core.lattice import Index, at_most, step
from pymc_mismc._core.layout import as_arrays, as_rows, shapes_of, width
from pymc_mismc._core.target import Evaluation, Target
from pymc_mismc._emulation.corrections import Site
from pymc_mismc._emulation.sites import Answer, Call, answered, by_site
from pymc_mismc._emulation.table import Solves, recording, replaying
from pymc_mismc._smc.reference import columns_of

# A site, the coefficients that apply, and its rows of a call with their inputs.
Part = tuple[Site, np.ndarray, np.ndarray, np.ndarray]


@dataclass(frozen=True)
class Emulator:
    """Corrections vanish at `last_index`, or if that is None in the limit.

    With `retries`, the next finer index stands in wherever a solve fails. The limit stays the
    same, and failures that move about from index to index no longer add noise to each increment.
    `conditions` has, by op, a mask of the inputs that tell its sites apart.
    """

    sites: tuple[Site, ...]
    start: Index
    last_index: Index | None
    data_digest: str = ""
    retries: bool = False
    free: bool = True  # whether it adds its level, or only corrects the others
    conditions: dict[str, np.ndarray] = field(default_factory=dict)

    @property
    def index(self) -> Index:
        """The label of the emulated level."""
        return step(self.start, 0, -1)

    def wrap(self, target: Target, table: list[Solves] | None = None) -> Target:
        """Real solves join any `table`. A target that is wrapped already stays as it is."""
        wrapped: Any = target
        return (
            wrapped
            if isinstance(wrapped, _EmulatedTarget)
            else cast(Target, _EmulatedTarget(target, self, table))
        )

    def predicting(self, otherwise: Answer = Call.fail) -> Answer:
        """Answers with the fit of the limit where there is one."""
        fits = {}
        for site in self.sites:
            change = site.correction(self.start, self.start, self.last_index)
            fits[site.name] = site, site.base if change is None else site.base + change

        def answer(call: Call) -> Rows:
            if not (parts := self._parts(fits, call)):
                return otherwise(call)
            if call.box.role == "vjp":
                return call.pull_back(partial(self._pulled_back, call, parts))
            shapes, failed = parts[0][0].shapes, np.ones(len(call.inputs), bool)
            outputs = np.empty((len(failed), width(shapes)))
            for site, coefficients, rows, inputs in parts:
                outputs[rows] = site.unlogged(site.features.predict(inputs, coefficients))
                failed[rows] = site.boundary.fails(inputs) if site.boundary else False
            if failed.all():
                return call.fail()
            return Rows(as_arrays(outputs[~failed] if failed.any() else outputs, shapes), failed, 0)

        return answer

    def correcting(self, index: Index) -> Answer:
        """Solves, and adds the fitted steps that are still to come."""
        changes = [(s, s.correction(index, self.start, self.last_index)) for s in self.sites]
        fits = {site.name: (site, change) for site, change in changes if change is not None}

        def answer(call: Call) -> Rows:
            solved, parts = call.solve(), self._parts(fits, call)
            if not parts or parts[0][0].shapes != shapes_of(solved.outputs or []):
                return solved
            outputs, places = as_rows(solved.outputs or []), np.cumsum(~solved.failed) - 1
            for site, coefficients, rows, inputs in parts:
                own = places[rows[worked := ~solved.failed[rows]]]
                change = site.unlogged(site.features.predict(inputs[worked], coefficients))
                outputs[own] = np.where(
                    site.floors > 0, outputs[own] * change, outputs[own] + change
                )
            return replace(solved, outputs=as_arrays(outputs, parts[0][0].shapes))

        return answer

    def _parts(self, fits: dict[str, tuple[Site, np.ndarray]], call: Call) -> list[Part]:
        return [
            (*fits[name], rows, inputs)
            for name, rows, inputs in by_site(call.op, call.inputs, self.conditions.get(call.op))
            if name in fits and inputs.shape[1] == len(fits[name][0].features.centre)
        ]

    def _pulled_back(self, call: Call, parts: list[Part], cotangents: np.ndarray) -> np.ndarray:
        gradients = np.zeros(call.inputs.shape)
        columns = np.flatnonzero(~self.conditions.get(call.op, np.zeros(gradients.shape[1], bool)))
        for site, coefficients, rows, inputs in parts:
            gradients[np.ix_(rows, columns)] = site.features.pull_back(
                inputs, coefficients, cotangents[rows], site.floors > 0
            )
        return gradients


class _EmulatedTarget:
    """A `Target`. All that does not solve is the wrapped one's, at the start for the new level."""

    def __init__(self, inner: Target, emulator: Emulator, table: list[Solves] | None) -> None:
        self._inner, self._emulator, self._table = inner, emulator, table
        self.lattice = replace(inner.lattice, emulated=emulator.index if emulator.free else None)
        self._predicted = answered(inner, emulator.predicting(), emulator.start)
        self._corrections: dict[Index, Answer] = {}

    def __getattr__(self, name: str) -> Any:
        found = getattr(self._inner, name)
        return (lambda *given: found(*map(self._real, given))) if callable(found) else found

    @cached_property
    def surrogate(self) -> Target:
        """The same model with the emulated level, for a kernel that screens its moves."""
        return replace(self._emulator, free=True).wrap(self._inner)

    def draw_prior(
        self, rng: np.random.Generator, index: Index, count: int, given: Any = None
    ) -> np.ndarray:
        given = given and (self._real(given[0]), given[1])
        return self._inner.draw_prior(rng, self._real(index), count, given)

    def evaluate(self, index: Index, positions: np.ndarray) -> Evaluation:
        emulator = self._emulator
        if index == emulator.index:
            return self._predicted.evaluate(emulator.start, positions)
        found, finer = self._corrected(index, positions), self.lattice.refine(index)
        failed = np.isinf(found.log_likelihood)
        allowed = finer != index and at_most(finer, emulator.last_index or finer)
        if emulator.retries and allowed and failed.any():
            # Any modes that the finer index adds stay at zero.
            wider = np.zeros((failed.sum(), self._inner.dimension(finer)))
            wider[:, columns_of(self._inner, finer, index)] = positions[failed]
            found = _patched(found, failed, self._corrected(finer, wider))
            return replace(found, retried=int(failed.sum()))
        return found

    def complete(
        self, index: Index, positions: np.ndarray, carried: np.ndarray
    ) -> tuple[np.ndarray, np.ndarray]:
        if index != self._emulator.index:
            return self._view(index, [] if self._table is None else self._table).complete(
                index, positions, carried
            )
        values, failed = self._predicted.complete(self._emulator.start, positions, carried)
        # The fit also reaches points where the solver fails, and a NaN there would not cancel.
        return np.where(np.isfinite(values), values, 0.0), failed

    def differentiable(self) -> bool:
        """At the emulated level, unless that is fitted to positions."""
        by_positions = any(box.link for box in self._inner.boxes)
        return self._emulator.free and not by_positions and self._predicted.differentiable()

    def gradient(
        self, index: Index, positions: np.ndarray, temperature: float = 1.0
    ) -> tuple[np.ndarray, np.ndarray]:
        return self._predicted.gradient(self._emulator.start, positions, temperature)

    def _corrected(self, index: Index, positions: np.ndarray) -> Evaluation:
        """Where a correction would leave the likelihood's domain, the solve counts as it is."""
        start, table = self._emulator.start, list[Solves]()
        found = self._view(index, table).evaluate(index, positions)
        if self._table is not None:
            self._table.extend(table)
        if (lost := np.isinf(found.log_likelihood)).any():
            plain = answered(self._inner, replaying(table, index), start)
            found = _patched(found, lost, plain.evaluate(index, positions[lost]))
        return found

    def _view(self, index: Index, table: list[Solves]) -> Target:
        solving = answered(self._inner, recording(table, index), self._emulator.start)
        if index not in self._corrections:
            self._corrections[index] = self._emulator.correcting(index)
        return answered(solving, self._corrections[index], self._emulator.start)

    def _real(self, argument: Any) -> Any:
        emulated = isinstance(argument, tuple) and argument == self._emulator.index
        return self._emulator.start if emulated else argument


def _patched(found: Evaluation, rows: np.ndarray, other: Evaluation) -> Evaluation:
    found.log_likelihood[rows], found.carried[rows] = other.log_likelihood, other.carried
    return replace(found, solver_seconds=found.solver_seconds + other.solver_seconds)
