"""The table of solves: what each emulated op gave, by index and input, whatever it was for."""

from collections.abc import Sequence
from dataclasses import dataclass, field
from itertools import compress
from typing import Any

import numpy as np

from pymc_mismc._core.dispatch import BlackBox, Dispatcher, Rows
from pymc_mismc._core.lattice import Index
from pymc_mismc._core.layout import Shape, as_arrays, as_rows, shapes_of, width
from pymc_mismc._core.target import Target
from pymc_mismc._emulation.sites import Relay, SiteNames

# Inputs that differ only in so many last bits are one point. BLAS rounds by the batch's size.
_IGNORED_BITS = 10


@dataclass
class Solves:
    """One site's solves at one index. A failure has no outputs."""

    inputs: dict[bytes, np.ndarray] = field(default_factory=dict)
    outputs: dict[bytes, np.ndarray] = field(default_factory=dict)
    shapes: tuple[Shape, ...] = ()

    def add(
        self, inputs: np.ndarray, outputs: np.ndarray, failed: np.ndarray, shapes: tuple[Shape, ...]
    ) -> None:
        """`outputs` leave out the rows that failed."""
        keys = keys_of(inputs)
        self.inputs.update(zip(keys, inputs.copy(), strict=True))
        if len(outputs) and self.shapes in ((), shapes):
            self.shapes = shapes
            self.outputs.update(zip(compress(keys, ~failed), outputs, strict=True))

    def outputs_at(self, keys: Sequence[bytes]) -> np.ndarray:
        """NaN where it failed or was not solved."""
        absent = np.full(width(self.shapes), np.nan)
        return np.reshape([self.outputs.get(key, absent) for key in keys], (len(keys), len(absent)))


Table = dict[str, dict[Index, Solves]]


def recording(target: Target, table: Table, index: Index, start: Index) -> Target:
    """A view of the target, for this index, whose solves join the table."""
    relay = _Recording(target.dispatcher, SiteNames(target.boxes), table, index)
    return target.through(relay, start)


def replaying(target: Target, table: Table, index: Index, start: Index) -> Target:
    """A view that calls no emulated solver. A point that the table lacks fails."""
    relay = _Replaying(target.dispatcher, SiteNames(target.boxes), table, index)
    return target.through(relay, start)


class _Recording(Relay):
    def __init__(self, inner: Dispatcher, names: SiteNames, table: Table, index: Index) -> None:
        super().__init__(inner, names)
        self.table, self.index = table, index

    def solve(self, box: BlackBox, arguments: Sequence[Any], count: int) -> Rows:
        rows = self.inner.solve(box, arguments, count)
        if box.role != "solve" or self.names.of(box, arguments) is None:
            return rows
        name, inputs = self.names.with_inputs(box, arguments)
        outputs = as_rows(rows.outputs) if rows.outputs else np.empty(0)
        solves = self.table.setdefault(name, {}).setdefault(self.index, Solves())
        solves.add(inputs, outputs, rows.failed, shapes_of(rows.outputs or []))
        return rows


class _Replaying(_Recording):
    def solve(self, box: BlackBox, arguments: Sequence[Any], count: int) -> Rows:
        if self.names.of(box, arguments) is None:
            return self.inner.solve(box, arguments, count)
        name, inputs = self.names.with_inputs(box, arguments)
        solves, keys = self.table.get(name, {}).get(self.index, Solves()), keys_of(inputs)
        failed = np.array([key not in solves.outputs for key in keys])
        if failed.all():
            return Rows(None, failed, 0.0)
        return Rows(as_arrays(solves.outputs_at(keys)[~failed], solves.shapes), failed, 0.0)


def keys_of(inputs: np.ndarray) -> list[bytes]:
    bits = np.ascontiguousarray(inputs).view(np.int64)
    return [row.tobytes() for row in (bits + 2 ** (_IGNORED_BITS - 1)) >> _IGNORED_BITS]
