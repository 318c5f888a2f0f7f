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


def shapes_of(arrays: Sequence[np.ndarray]) -> tuple[Shape, ...]:
    return tuple(array.shape[1:] for array in arrays)
