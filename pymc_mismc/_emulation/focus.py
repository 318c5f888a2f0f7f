"""Which outputs a fit has to get right, and near which values.

Both come from the model itself, under any likelihood: an op's outputs are nudged at some
posterior points, and the log-likelihood and the estimated quantities are seen to respond.
"""

from collections.abc import Callable, Mapping, Sequence
from dataclasses import dataclass, replace
from typing import Any

import numpy as np

from pymc_mismc._core.dispatch import BlackBox, Dispatcher, Rows
from pymc_mismc._core.lattice import Index
from pymc_mismc._core.layout import as_arrays, as_rows, shapes_of
from pymc_mismc._core.target import Target
from pymc_mismc._emulation.sites import Relay, SiteNames, input_rows
from pymc_mismc._smc.coupling import Coupling, finite
from pymc_mismc._smc.reference import Reference

# An op with more outputs has them nudged in so many groups, each of which takes a pass.
_MOST_GROUPS = 64
# In each output's sd.
_NUDGE = 1e-2
# Larger batches would be cut by the model, and their calls could not be told apart.
_PIECE = 256


@dataclass(frozen=True)
class Focus:
    """`units` are the nats that a unit of each output is worth, and `radius` is in nats."""

    centre: np.ndarray
    units: np.ndarray
    radius: float

    def remoteness(self, outputs: np.ndarray) -> np.ndarray:
        """The squared distance in radii, which is NaN if an output that matters is."""
        used = self.units > 0
        with np.errstate(all="ignore"):
            gaps = (outputs[:, used] - self.centre[used]) * self.units[used] / self.radius
            return np.sum(gaps**2, axis=1)


class _Watching(Relay):
    """Notes each site's inputs and outputs, and adds any offsets to the latter."""

    def __init__(self, inner: Dispatcher, names: SiteNames, offsets: Mapping[str, Any]) -> None:
        super().__init__(inner, names)
        self.inputs: dict[str, list[np.ndarray]] = {}
        self.outputs: dict[str, list[np.ndarray]] = {}
        self._offsets = offsets

    def solve(self, box: BlackBox, arguments: Sequence[Any], count: int) -> Rows:
        rows = self.inner.solve(box, arguments, count)
        if self.names.of(box, arguments) is None or rows.outputs is None:
            return rows
        (name, inputs), outputs = self.names.with_inputs(box, arguments), as_rows(rows.outputs)
        self.inputs.setdefault(name, []).append(inputs)
        self.outputs.setdefault(name, []).append(outputs)
        if name not in self._offsets:
            return rows
        return replace(
            rows, outputs=as_arrays(outputs + self._offsets[name], shapes_of(rows.outputs))
        )


class _Counting(Relay):
    shape = (1, 1)

    def solve(self, box: BlackBox, arguments: Sequence[Any], count: int) -> Rows:
        if self.names.of(box, arguments) is not None:
            self.shape = count, input_rows(box.batched, arguments).shape[1]
        elif not box.costly:
            return self.inner.solve(box, arguments, count)
        return Rows(None, np.ones(count, bool), 0.0)


def log_likelihood_and_values(target: Target, index: Index, points: np.ndarray) -> np.ndarray:
    """A row for each point. Nothing is counted, so the target should take no solves."""
    coupling = Coupling(target, index, (index,), Reference(index))
    return np.column_stack(coupling.quantities(coupling.evaluate(points), 0))


def focus_on(target: Target, index: Index, points: np.ndarray) -> dict[str, Focus]:
    """`target` takes no solves, and has a finite likelihood at the points."""
    watching, before = _watched(target, index, points, {})
    estimated = np.repeat(
        [q.estimated for q in target.quantities], [q.size for q in target.quantities]
    )
    columns = np.append(True, estimated).astype(bool)
    scales = np.append(1.0, finite(before[:, 1:]).std(axis=0) + 1e-100)[columns]
    found = {}
    for name, parts in watching.outputs.items():
        outputs = np.concatenate(parts)
        sound = np.isfinite(outputs).all(axis=0)
        outputs = finite(outputs)
        centre, width = np.median(outputs, axis=0), outputs.shape[1]
        sds = np.maximum(outputs.std(axis=0), 1e-7 * np.abs(outputs).max()) + 1e-12 * (
            not outputs.any()
        )
        nudges, units = _NUDGE * sds * (-1.0) ** np.arange(width), np.zeros(width)
        for group in np.array_split(np.arange(width), min(width, _MOST_GROUPS)):
            offsets = np.zeros(width)
            offsets[group] = nudges[group]
            with np.errstate(invalid="ignore"):
                changes = finite(_watched(target, index, points, {name: offsets})[1] - before)
            response = np.sqrt(np.mean((changes[:, columns] / scales) ** 2, axis=0)).max()
            units[group] = sound[group] * response / np.linalg.norm(offsets)
        radius = np.sqrt(np.mean(np.sum(((outputs - centre) * units) ** 2, axis=1)))
        found[name] = Focus(centre, units, max(float(radius), 1.0))
    return found


def inputs_of(target: Target, index: Index, points: np.ndarray) -> dict[str, np.ndarray]:
    """What each site gets, by point, call and input. One that only some points reach is absent."""
    return _by_point(target, index, points, lambda watching: watching.inputs)


def outputs_of(target: Target, index: Index, points: np.ndarray) -> dict[str, np.ndarray]:
    """What each site gives, likewise."""
    return _by_point(target, index, points, lambda watching: watching.outputs)


def _by_point(
    target: Target,
    index: Index,
    points: np.ndarray,
    calls_of: Callable[[_Watching], dict[str, list[np.ndarray]]],
) -> dict[str, np.ndarray]:
    pieces = []
    for piece in np.split(points, range(_PIECE, len(points), _PIECE)):
        calls = calls_of(_watched(target, index, piece, {})[0])
        pieces.append({
            name: np.hstack([part.reshape(len(piece), -1, part.shape[1]) for part in parts])
            for name, parts in calls.items()
            if not any(len(part) % len(piece) for part in parts)
        })  # fmt: skip
    names = [n for n in pieces[0] if len({p[n].shape[1:] if n in p else () for p in pieces}) == 1]
    return {name: np.concatenate([piece[name] for piece in pieces]) for name in names}


def first_call(target: Target, index: Index, point: np.ndarray) -> tuple[int, int]:
    """How many subjects the first emulated op has, and how many inputs each. Nothing is solved."""
    counting = _Counting(target.dispatcher, SiteNames(target.boxes))
    target.through(counting).evaluate(index, point[None])
    return counting.shape


def _watched(
    target: Target, index: Index, points: np.ndarray, offsets: Mapping[str, np.ndarray]
) -> tuple[_Watching, np.ndarray]:
    watching = _Watching(target.dispatcher, SiteNames(target.boxes), offsets)
    return watching, log_likelihood_and_values(target.through(watching), index, points)
