"""Runs a model's programs on positions, with the data that one call began with."""

import math
from collections.abc import Sequence
from typing import Any

import numpy as np

from pymc_mismc._core.lattice import Index
from pymc_mismc._model.batching.program import Program, Run, spread
from pymc_mismc._model.graphs import Graphs

Shape = tuple[int, ...]

_CACHE_BYTES = 2**27


class Runner:
    """Knows where each block lies in a position, and remembers per-index constants."""

    def __init__(self, graphs: Graphs) -> None:
        self._scalar = graphs.lattice.scalar
        self._data = [shared.get_value() for shared in graphs.data]
        self._growth = [
            None if b.shape is None else graphs.program(("shape", b.name), [b.shape])
            for b in graphs.blocks
        ]
        self.fixed_shapes: list[Shape] = [()] * len(graphs.blocks)
        self.grows = any(self._growth)
        self._shapes: dict[Index, list[Shape]] = {}
        self._prepared: dict[tuple[Program, Index], tuple[int, dict[int, Any]]] = {}

    def __getstate__(self) -> dict[str, Any]:
        return {**self.__dict__, "_prepared": {}}

    def shapes(self, index: Index) -> list[Shape]:
        if not self.grows:
            return self.fixed_shapes
        if index not in self._shapes:
            self._shapes[index] = [
                fixed if growth is None else tuple(growth(Run(1), self._inputs(index))[0].tolist())
                for fixed, growth in zip(self.fixed_shapes, self._growth, strict=True)
            ]
        return self._shapes[index]

    def split(self, index: Index, positions: np.ndarray) -> list[np.ndarray]:
        """Views of each block's coordinates, in the block's shape."""
        pieces, begin = [], 0
        for shape in self.shapes(index):
            end = begin + math.prod(shape)
            pieces.append(positions[:, begin:end].reshape(len(positions), *shape))
            begin = end
        return pieces

    def run(self, program: Program, index: Index, pieces: Sequence[Any], run: Run) -> list[Any]:
        """The program's outputs, each with a particle axis."""
        inputs = [*self._inputs(index), *pieces]
        with np.errstate(all="ignore"):
            cached = self._prepared.get((program, index))
            prepared = cached[1] if cached else self._prepare(program, index, inputs, run)
            return spread(program(run, inputs, prepared), program.batched, run.count)

    def _prepare(self, program: Program, index: Index, inputs: list[Any], run: Run) -> Any:
        prepared = program.prepare(run, inputs)
        size = sum(getattr(value, "nbytes", 0) for value in prepared.values())
        if size + sum(held for held, _ in list(self._prepared.values())) > _CACHE_BYTES:
            self._prepared = {}
        self._prepared[program, index] = size, prepared
        return prepared

    def _inputs(self, index: Index) -> list[Any]:
        return [np.array(index[0] if self._scalar else index, "int64"), *self._data]


def flatten(pieces: Sequence[np.ndarray], count: int) -> np.ndarray:
    """Join arrays with a particle axis into float64 rows."""
    rows = [piece.reshape(count, math.prod(piece.shape[1:])) for piece in pieces]
    if len(rows) == 1:
        return rows[0].astype(float, copy=False)
    return np.concatenate([np.empty((count, 0)), *rows], axis=1, dtype=float)


def leading(piece: np.ndarray, shape: Shape) -> np.ndarray:
    """A view of the block that a coarser index sees."""
    return piece[(slice(None), *map(slice, shape))]
