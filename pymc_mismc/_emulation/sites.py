"""Tells a model's emulated calls apart, and lays their arrays out as rows of numbers."""

import hashlib
from collections.abc import Callable, Sequence
from dataclasses import replace
from typing import Any

import numpy as np

from pymc_mismc._core.dispatch import POSITIONS, BlackBox, Dispatcher, Item, Outcome, Rows
from pymc_mismc._core.layout import as_arrays, as_rows


def is_emulated(box: BlackBox) -> bool:
    return box.emulate and any(box.batched)


class SiteNames:
    """Names that hold in any process. Calls of one op share a site unless their data differ."""

    def __init__(self, boxes: Sequence[BlackBox]) -> None:
        own = [box for box in dict.fromkeys(boxes) if is_emulated(box)]
        solvers = [box.solver_id for box in own]
        self._numbers = {solver: n for n, solver in enumerate(dict.fromkeys(solvers))}
        self._arrays = {box.solver_id: len(box.batched) for box in own}
        self._shared = {solver for solver in solvers if solvers.count(solver) > 1}
        self._chained = {box: n for n, box in enumerate(own) if box.link}

    def of(self, box: BlackBox, arguments: Sequence[Any]) -> str | None:
        """None for a call that is not emulated. A `vjp` has the name of its solve."""
        if box.solver_id not in self._numbers:
            return None
        batched = box.batched[: self._arrays[box.solver_id]]
        if not any(batched):
            return None
        name = f"{self._numbers[box.solver_id]}:{''.join('01'[flag] for flag in batched)}"
        if box.solver_id not in self._shared:
            return name
        return f"{name}:{hashlib.sha256(fixed_arguments(batched, arguments)).hexdigest()[:12]}"

    def with_inputs(self, box: BlackBox, arguments: Sequence[Any]) -> tuple[str, np.ndarray]:
        """An emulated call's site, and the rows on which its outputs are regressed.

        What passes between chained ops may be a whole mesh, and a growing variable has no fixed
        size. So those ops take the particles' positions.
        """
        if box in self._chained and (positions := POSITIONS.get()) is not None:
            return f"{box.link} {self._chained[box]}", positions
        return self.of(box, arguments) or "", input_rows(box.batched, arguments)


class Relay(Dispatcher):
    """Hands on whatever a subclass does not answer."""

    def __init__(self, inner: Dispatcher, names: SiteNames) -> None:
        self.inner, self.names = inner, names

    def each(self, function: Callable[[Item], Outcome], items: Sequence[Item]) -> list[Outcome]:
        return self.inner.each(function, items)


def fixed_arguments(batched: Sequence[bool], arguments: Sequence[Any]) -> bytes:
    """What tells a call's data from other data: all but the index and the particles' values."""
    return b"|".join(
        repr(np.shape(argument)[1:]).encode() if flag else np.asarray(argument, float).tobytes()
        for argument, flag in zip(arguments[1:], batched[1:], strict=False)
    )


def input_rows(batched: Sequence[bool], arguments: Sequence[Any]) -> np.ndarray:
    return as_rows([argument for argument, flag in zip(arguments, batched, strict=False) if flag])


def answer_vjp(
    batched: Sequence[bool],
    arguments: Sequence[Any],
    outputs: int,
    pull_back: Callable[[np.ndarray, np.ndarray], np.ndarray],
) -> list[np.ndarray]:
    """A gradient for each array, from a function of the rows of inputs and of cotangents."""
    inputs = input_rows(batched, arguments[:-outputs])
    own, flags, count = arguments[1:-outputs], batched[1:-outputs], len(inputs)
    cotangents = as_rows([
        value if flag else np.broadcast_to(value, (count, *np.shape(value)))
        for value, flag in zip(arguments[-outputs:], batched[-outputs:], strict=True)
    ])  # fmt: skip
    shapes = [a.shape[1:] for a, flag in zip(own, flags, strict=True) if flag]
    parts = iter(as_arrays(pull_back(inputs, cotangents), shapes))
    return [
        next(parts) if flag else np.zeros((count, *np.shape(a)))
        for a, flag in zip(own, flags, strict=True)
    ]


def with_slopes(rows: Rows, slopes: Sequence[np.ndarray]) -> Rows:
    """A `vjp`'s answers, plus further gradients for all of its rows."""
    pairs = zip(rows.outputs or [], slopes, strict=False)
    return replace(rows, outputs=[own + added[~rows.failed] for own, added in pairs] or None)
