"""The frozen emulator, and its model: corrected at every level, with one more level below."""

import hashlib
from collections.abc import Sequence
from dataclasses import dataclass, field, replace
from functools import cache, cached_property, partial
from typing import Any, cast

import numpy as np

from pymc_mismc._core.dispatch import BlackBox, Dispatcher, Rows
from pymc_mismc._core.errors import ModelError
from pymc_mismc._core.lattice import Index, at_most, step
from pymc_mismc._core.layout import Shape, as_arrays, as_rows, shapes_of, width
from pymc_mismc._core.target import Evaluation, Target
from pymc_mismc._emulation.basis import LARGEST_LOG, Basis
from pymc_mismc._emulation.boundary import Boundary
from pymc_mismc._emulation.sites import Answer, Call, Seam, answered, by_site
from pymc_mismc._emulation.table import Solves, recording, replaying
from pymc_mismc._smc.coupling import solved
from pymc_mismc._smc.reference import columns_of

# An emulator with more coefficients than this is slow, and is searched with less effort.
_QUICK_TERMS = 30_000

# A site, the coefficients that apply, and its rows of a call with their inputs.
Part = tuple["Site", np.ndarray, np.ndarray, np.ndarray]


@dataclass(frozen=True)
class Site:
    """One fit, as coefficients of `features`. Outputs with a positive `floor` are in logs.

    The correction at a level is the sum of the fitted `steps` that are still to come. Beyond the
    last they shrink by fixed `ratios`, as in Richardson's rule. The first mixed step of several
    directions is fitted too, and the later ones are multiples of it: the next as measured, and the
    rest shrinking as that axis does. So corrections vanish at the target, and the telescoping sum
    stays exact whatever the fits are worth. The emulated level is the `base` plus its correction.
    """

    name: str
    shapes: tuple[Shape, ...]
    features: Basis
    floors: np.ndarray
    base: np.ndarray
    steps: tuple[tuple[np.ndarray, ...], ...]  # by direction
    ratios: tuple[float, ...]
    crossed: tuple[tuple[Index, np.ndarray], ...] = ()  # first mixed steps, by their index
    boundary: Boundary | None = None
    # For each of `crossed` and each direction, the later steps' sizes over that one's.
    sizes: tuple[tuple[tuple[float, ...], ...], ...] = ()

    def correction(self, index: Index, start: Index, last_index: Index | None) -> np.ndarray | None:
        """The coefficients of the steps from this index to the last one, or else to the limit."""
        ends = np.subtract(last_index or np.inf, start)
        counts, terms = np.array([np.minimum(np.subtract(index, start), ends), ends]), []
        for d, steps in enumerate(self.steps):
            for number, change in enumerate(steps, 1):
                ratio = self.ratios[d] * (number == len(steps))
                terms.append((_sums(counts[:, d] - number + 1, (), ratio), change))
        for number, (corner, change) in enumerate(self.crossed):
            sizes = self.sizes[number] if self.sizes else [(0.0,)] * len(start)
            directions = np.flatnonzero(np.subtract(corner, start))
            sums = [_sums(counts[:, d], sizes[d], self.ratios[d]) for d in directions]
            terms.append((np.prod(sums, axis=0), change))
        left = [(whole - taken) * change for (taken, whole), change in terms if whole != taken]
        return sum(left[1:], left[0]) if left else None

    def unlogged(self, values: np.ndarray) -> np.ndarray:
        if (logs := self.floors > 0).any():
            values[:, logs] = np.exp(np.minimum(values[:, logs], LARGEST_LOG))
        return values


def _sums(counts: np.ndarray, later: tuple[float, ...], ratio: float) -> np.ndarray:
    """Of so many steps, over the first. Past the `later` ones, they shrink by the ratio."""
    sizes = (1.0, *later)
    tail = sizes[-1] * ratio * (1 - ratio ** np.maximum(counts - len(sizes), 0)) / (1 - ratio)
    return np.interp(counts, range(len(sizes) + 1), np.cumsum([0, *sizes])) + tail


@dataclass(frozen=True)
class Emulator:
    """Corrections vanish at `last_index`, or if that is None in the limit.

    Wherever a solve fails, up to `retries` finer indices stand in. The limit stays the same, and
    failures that differ from index to index no longer hide mass or add noise to each increment.
    `conditions` has, by op, a mask of the inputs that tell its sites apart.
    """

    sites: tuple[Site, ...]
    start: Index
    last_index: Index | None
    data_digest: str = ""
    retries: int = 0
    free: bool = True  # whether it adds its level, or only corrects the others
    conditions: dict[str, np.ndarray] = field(default_factory=dict)

    @property
    def index(self) -> Index:
        """The label of the emulated level."""
        return step(self.start, 0, -1)

    @property
    def effort(self) -> float:
        return float(np.clip(_QUICK_TERMS / (1 + sum(s.base.size for s in self.sites)), 1 / 8, 1))

    def wrap(self, target: Target, table: list[Solves] | None = None) -> Target:
        """Real solves join any `table`. A target that is wrapped already stays as it is."""
        wrapped = isinstance(cast(Any, target), _EmulatedTarget)
        return target if wrapped else cast(Target, _EmulatedTarget(target, self, table))

    def stand_in(self, boxes: Sequence[BlackBox], inner: Dispatcher) -> Dispatcher:
        """Answers with the fit of the limit where it has one, and solves elsewhere."""
        return Seam(inner, boxes, self.predicting(Call.solve))

    def digest(self, target: Target, point: np.ndarray) -> str:
        """A checksum of the data that the emulated ops get. Empty if the fits do not apply."""
        digest, predict = hashlib.sha256(), self.predicting()

        def answer(call: Call) -> Rows:
            digest.update(call.data)
            return predict(call)

        try:
            (row,) = solved(answered(target, answer, self.start), self.start, point[None])
        except (ModelError, IndexError):
            return ""
        return digest.hexdigest() if np.isfinite(row[0]) else ""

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
            real, parts = call.solve(), self._parts(fits, call)
            if not parts or parts[0][0].shapes != shapes_of(real.outputs or []):
                return real
            outputs, places = as_rows(real.outputs or []), np.cumsum(~real.failed) - 1
            for site, coefficients, rows, inputs in parts:
                own, logs = places[rows[worked := ~real.failed[rows]]], site.floors > 0
                change = site.unlogged(site.features.predict(inputs[worked], coefficients))
                outputs[own] = np.where(logs, outputs[own] * change, outputs[own] + change)
            return replace(real, outputs=as_arrays(outputs, parts[0][0].shapes))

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
            given = inputs, coefficients, cotangents[rows], site.floors > 0
            gradients[np.ix_(rows, columns)] = site.features.pull_back(*given)
        return gradients


def recorded(target: Target, start: Index, table: list[Solves]) -> Target:
    """A view whose solves join the table, at whatever index."""
    return Emulator((), start, None, free=False).wrap(target, table)


class _EmulatedTarget:
    """A `Target`. All that does not solve is the wrapped one's, at the start for the new level."""

    def __init__(self, inner: Target, emulator: Emulator, table: list[Solves] | None) -> None:
        self._inner, self._emulator, self._table = inner, emulator, table
        self.lattice = replace(inner.lattice, emulated=emulator.index if emulator.free else None)
        self._predicted = answered(inner, emulator.predicting(), emulator.start)
        self._correcting = cache(emulator.correcting)

    def __getattr__(self, name: str) -> Any:
        found = getattr(self._inner, name)
        return (lambda *given: found(*map(self._real, given))) if callable(found) else found

    @cached_property
    def surrogate(self) -> Target:
        """The same model with the emulated level, for a kernel that screens its moves."""
        return replace(self._emulator, free=True).wrap(self._inner)

    def draw_prior(self, rng: Any, index: Index, count: int, given: Any = None) -> np.ndarray:
        given = given and (self._real(given[0]), given[1])
        return self._inner.draw_prior(rng, self._real(index), count, given)

    def evaluate(self, index: Index, positions: np.ndarray) -> Evaluation:
        emulator = self._emulator
        if index == emulator.index:
            return self._predicted.evaluate(emulator.start, positions)
        found, level = self._corrected(index, positions), index
        for _ in range(emulator.retries):
            failed, finer = np.isinf(found.log_likelihood), self.lattice.refine(level)
            if finer != level and at_most(finer, emulator.last_index or finer) and failed.any():
                # Any modes that the finer index adds stay at zero.
                wider = np.zeros((failed.sum(), self._inner.dimension(level := finer)))
                wider[:, columns_of(self._inner, finer, index)] = positions[failed]
                found = _patched(found, failed, self._corrected(finer, wider))
                found = replace(found, retried=found.retried + int(failed.sum()))
        return found

    def complete(self, index: Index, positions: np.ndarray, carried: np.ndarray) -> tuple:
        if index != self._emulator.index:
            table = [] if self._table is None else self._table
            return self._view(index, table).complete(index, positions, carried)
        values, failed = self._predicted.complete(self._emulator.start, positions, carried)
        # The fit also reaches points where the solver fails, and a NaN there would not cancel.
        return np.where(np.isfinite(values), values, 0.0), failed

    def differentiable(self) -> bool:
        """At the emulated level, unless that is fitted to positions."""
        by_positions = any(box.link for box in self._inner.boxes)
        return self._emulator.free and not by_positions and self._predicted.differentiable()

    def gradient(self, index: Index, positions: np.ndarray, temperature: float = 1.0) -> tuple:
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
        return answered(solving, self._correcting(index), self._emulator.start)

    def _real(self, argument: Any) -> Any:
        emulated = isinstance(argument, tuple) and argument == self._emulator.index
        return self._emulator.start if emulated else argument


def _patched(found: Evaluation, rows: np.ndarray, other: Evaluation) -> Evaluation:
    found.log_likelihood[rows], found.carried[rows] = other.log_likelihood, other.carried
    return replace(found, solver_seconds=found.solver_seconds + other.solver_seconds)
