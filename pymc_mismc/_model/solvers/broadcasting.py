"""Broadcasting a solver over leading axes, as NumPy does with a gufunc.

An entry of those axes is called a subject. A solver never sees them: each subject of each
particle becomes one row of a batch, particle-major.
"""

import math
from collections.abc import Sequence
from itertools import zip_longest
from typing import Any, cast

import numpy as np

from pymc_mismc._core.errors import ModelError
from pymc_mismc._model.solvers.black_boxes import SolverBox

StaticShape = tuple[int | None, ...]


class Subjects:
    """The leading axes of one call's values, of which `batched` ones have a particle axis too."""

    def __init__(self, box: SolverBox, batched: Sequence[bool], values: Sequence[Any]) -> None:
        self._box, self._values = box, values
        self._arrays = [
            value if flag else np.asarray(value)[None]
            for value, flag in zip(values[1:], batched[1:], strict=True)
        ]
        self._leading = [
            array.shape[1 : array.ndim - len(core)]
            for array, core in zip(self._arrays, box.signature.inputs, strict=True)
        ]
        self.shape = cast(tuple[int, ...], static_leading_shape(box.name, self._leading))
        self.size = math.prod(self.shape)
        if not self.size:
            raise ModelError(f"{box.name} got leading axes {self.shape}, which hold nothing.")

    def rows(self, particles: int) -> list[Any]:
        """The box's arguments."""
        arguments = list(self._values)
        for number, (array, leading) in enumerate(zip(self._arrays, self._leading, strict=True), 1):
            if self._box.batched[number]:
                core = array.shape[1 + len(leading) :]
                aligned = array.reshape(len(array), *self._padded(leading), *core)
                whole = np.broadcast_to(aligned, (particles, *self.shape, *core))
                arguments[number] = whole.reshape(particles * self.size, *core)
        return arguments

    def restored(self, outputs: Sequence[np.ndarray]) -> list[np.ndarray]:
        """The box's outputs, with a particle axis and the leading axes in place of the rows."""
        shaped = [o.reshape(len(o) // self.size, *self.shape, *o.shape[1:]) for o in outputs]
        if self._box.role != "vjp":
            return shaped
        return [self._summed(*pair) for pair in zip(shaped, self._leading, strict=False)]

    def _summed(self, gradient: np.ndarray, leading: tuple[int, ...]) -> np.ndarray:
        """An array that several subjects share gets the sum of their gradients."""
        shared = tuple(axis for axis, size in enumerate(self._padded(leading), 1) if size == 1)
        core = gradient.shape[1 + len(self.shape) :]
        return gradient.sum(axis=shared).reshape(len(gradient), *leading, *core)

    def _padded(self, leading: tuple[int, ...]) -> tuple[int, ...]:
        return (1,) * (len(self.shape) - len(leading)) + leading


def static_leading_shape(name: str, shapes: Sequence[StaticShape]) -> StaticShape:
    """Broadcast shapes in which None stands for a size that is not known yet."""
    result: list[int | None] = []
    for sizes in zip_longest(*map(reversed, shapes), fillvalue=1):
        known = set(sizes) - {1, None}
        if len(known) > 1:
            raise ModelError(
                f"The arrays of {name} have the leading axes {', '.join(map(str, shapes))}, which "
                "do not broadcast. Fix the arrays or the signature."
            )
        result.append(known.pop() if known else None if None in sizes else 1)
    return tuple(reversed(result))
