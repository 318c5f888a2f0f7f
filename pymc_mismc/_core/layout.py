"""Lays batches of arrays out as rows of numbers, and back."""

import math
from collections.abc import Sequence

import numpy as np

Shape = tuple[int, ...]


def as_rows(arrays: Sequence[np.ndarray]) -> np.ndarray:
    rows = [array.reshape(len(array), math.prod(array.shape[1:])) for array in arrays]
    return np.hstack(rows, dtype=float)


def as_arrays(rows: np.ndarray, shapes: Sequence[Shape]) -> list[np.ndarray]:
    ends = np.cumsum([math.prod(shape) for shape in shapes])[:-1]
    parts = np.split(rows, ends, axis=1)
    return [part.reshape(len(rows), *shape) for part, shape in zip(parts, shapes, strict=True)]


def with_failures(
    outputs: Sequence[np.ndarray] | None, failed: np.ndarray, columns: int = 0
) -> np.ndarray:
    """A row for each call, which is NaN if it failed. If all did, it has so many `columns`."""
    table = np.full((len(failed), width(shapes_of(outputs)) if outputs else columns), np.nan)
    if outputs:
        table[~failed] = as_rows(outputs)
    return table


def width(shapes: Sequence[Shape]) -> int:
    return sum(map(math.prod, shapes))


def shapes_of(arrays: Sequence[np.ndarray]) -> tuple[Shape, ...]:
    return tuple(array.shape[1:] for array in arrays)
