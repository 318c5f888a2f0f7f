"""Runs a model's programs on positions, with the data that one call began with."""

import math
import warnings
from collections.abc import Sequence
from contextlib import suppress
from typing import Any

import numpy as np

from pymc_mismc._core.errors import GraphWarning
from pymc_mismc._core.lattice import Index
from pymc_mismc._core.layout import Shape
from pymc_mismc._model.batching.program import Program, Run, Step, spread
from pymc_mismc._model.batching.referee import Comparison, Referee
from pymc_mismc._model.extraction.graphs import Graphs

_CACHE_BYTES = 2**27
# The number of sizes that a rehearsal tries for a solver's output.
_GUESSES = 3
# The size that it always tries last.
_ANY_SIZE = 3


class Runner:
    """Knows where each block lies in a position, and remembers per-index constants.

    The first real batch of each program is compared with PyTensor, unless a rehearsal has
    covered all of it. The verdicts belong to this call's data, so programs do not keep them.
    """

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
        self._referee = Referee()
        self._compared: set[Program] = set()
        self._guesses = [*graphs.observed_sizes()[:_GUESSES], _ANY_SIZE]

    def __getstate__(self) -> dict[str, Any]:
        return {**self.__dict__, "_prepared": {}}

    def shapes(self, index: Index) -> list[Shape]:
        if not self.grows:
            return self.fixed_shapes
        if index not in self._shapes:
            self._shapes[index] = [
                fixed if growth is None else tuple(self._shape(growth, index))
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
        if program in self._compared:
            run.supervisor = self._referee if self._referee.overruled else None
            return self._outputs(program, index, pieces, run)
        known, run.supervisor = set(self._referee.overruled), Comparison(self._referee)
        outputs = self._outputs(program, index, pieces, run)
        # A single row would hide a rule that mixes the particles up.
        if run.count > 1:
            self._compared.add(program)
        self._report(known)
        return outputs

    def rehearse(self, program: Program, index: Index, pieces: Sequence[Any], count: int) -> None:
        """Compare a program with PyTensor at these points, with stand-ins for its solvers."""
        known = set(self._referee.overruled)
        for size in self._guesses:
            comparison, finished = Comparison(self._referee, size), False
            # What fails on made-up values need not fail in the run, which reports its own errors.
            with warnings.catch_warnings(action="ignore"), suppress(Exception):
                self._outputs(program, index, pieces, Run(count, supervisor=comparison))
                finished = True
            if finished and not comparison.stood_in:
                self._compared.add(program)
            if finished or not comparison.stood_in:
                break
        self._report(known)

    def _report(self, known: set[Step]) -> None:
        if names := sorted({str(step.node.op) for step in self._referee.overruled - known}):
            self._prepared = {}
            warnings.warn(
                f"For this model, the batched form of {', '.join(names)} differs from PyTensor's. "
                "PyTensor's own code runs in its place, one particle at a time, so the result is "
                "right but slower. Please report the model to the developers of pymc_mismc.",
                GraphWarning,
                stacklevel=2,
            )

    def _shape(self, growth: Program, index: Index) -> list[int]:
        run = Run(1, supervisor=Comparison(self._referee))
        return growth(run, self._inputs(index))[0].tolist()

    def _outputs(
        self, program: Program, index: Index, pieces: Sequence[Any], run: Run
    ) -> list[Any]:
        inputs = [*self._inputs(index), *pieces]
        with np.errstate(all="ignore"):
            if cached := self._prepared.get((program, index)):
                prepared = cached[1]
            else:
                prepared = program.prepare(run, inputs)
                if not getattr(run.supervisor, "stood_in", False):
                    self._remember(program, index, prepared)
            return spread(program(run, inputs, prepared), program.batched, run.count)

    def _remember(self, program: Program, index: Index, prepared: dict[int, Any]) -> None:
        size = sum(getattr(value, "nbytes", 0) for value in prepared.values())
        if size + sum(held for held, _ in list(self._prepared.values())) > _CACHE_BYTES:
            self._prepared = {}
        self._prepared[program, index] = size, prepared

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
