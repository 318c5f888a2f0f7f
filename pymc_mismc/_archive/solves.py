"""Solves as an archive holds them: rows of numbers, grouped by op, index and shapes."""

from collections.abc import Sequence
from dataclasses import dataclass, replace
from typing import Any

import numpy as np

from pymc_mismc._core.dispatch import BlackBox, Role, Rows
from pymc_mismc._core.lattice import Index
from pymc_mismc._core.layout import Shape, as_arrays, as_rows, shapes_of, width, with_failures


@dataclass(frozen=True)
class Kind:
    """`index` is what the function got. `op` is empty for runs that were added without a name."""

    op: str
    role: Role
    index: Index
    added: bool
    input_shapes: tuple[Shape, ...]
    input_types: tuple[str, ...]
    output_shapes: tuple[Shape, ...]  # empty until a solve has worked


@dataclass(frozen=True)
class Series:
    """Solves of one kind. A failure's outputs are NaN."""

    kind: Kind
    inputs: np.ndarray
    outputs: np.ndarray
    failed: np.ndarray

    def take(self, rows: Any) -> "Series":
        return Series(self.kind, self.inputs[rows], self.outputs[rows], self.failed[rows])

    def input_arrays(self) -> list[np.ndarray]:
        arrays = as_arrays(self.inputs, self.kind.input_shapes)
        return [a.astype(dtype) for a, dtype in zip(arrays, self.kind.input_types, strict=True)]


def series_of(op: str, box: BlackBox, arguments: Sequence[Any], rows: Rows) -> Series:
    """One call of a box. Arrays that all its rows share are repeated in each."""
    count, results = len(rows.failed), rows.outputs or []
    arrays = [
        argument if batched else np.broadcast_to(argument, (count, *np.shape(argument)))
        for argument, batched in zip(arguments[1:], box.batched[1:], strict=True)
    ]
    types = tuple(array.dtype.name for array in arrays)
    kind = Kind(op, box.role, op_index(arguments), False, shapes_of(arrays), types, ())
    outputs = with_failures(results, rows.failed)
    inputs = as_rows(arrays) if arrays else np.empty((count, 0))
    return Series(replace(kind, output_shapes=shapes_of(results)), inputs, outputs, rows.failed)


def joined(parts: Sequence[Series]) -> Series:
    """Series of one op, index and shapes, of which some may hold only failures."""
    if len(parts) == 1:
        return parts[0]
    kind = next((part.kind for part in parts if part.kind.output_shapes), parts[0].kind)
    absent = np.full(width(kind.output_shapes), np.nan)
    outputs = [
        part.outputs if part.kind.output_shapes else np.tile(absent, (len(part.failed), 1))
        for part in parts
    ]
    return Series(
        kind,
        np.concatenate([part.inputs for part in parts]),
        np.concatenate(outputs),
        np.concatenate([part.failed for part in parts]),
    )


def op_index(arguments: Sequence[Any]) -> Index:
    return tuple(np.ravel(arguments[0]).tolist())
