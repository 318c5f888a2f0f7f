"""A user's `jacobian` as a flat tuple of blocks, and as a vector-Jacobian product."""

from collections.abc import Callable, Sequence
from dataclasses import dataclass
from typing import Any

import numpy as np

from pymc_mismc._core.errors import ModelError
from pymc_mismc._model.solvers.signature import Signature


@dataclass(frozen=True, eq=False)
class JacobianBlocks:
    """Returns a block for each output and array of the solver `name`, output-major."""

    jacobian: Callable[..., Any]
    name: str
    signature: Signature
    vectorized: bool

    def __call__(self, index: Any, *arrays: np.ndarray) -> Any:
        blocks = self.blocks(index, arrays)
        return tuple(blocks) if len(blocks) > 1 else blocks[0]

    def blocks(
        self, index: Any, arrays: Sequence[Any], cotangents: Sequence[Any] = ()
    ) -> list[np.ndarray]:
        """The cotangents, if there are any, tell the outputs' sizes."""
        inputs, outputs = self.signature.inputs, self.signature.outputs
        sizes: dict[str, int] = {}
        for core, array in zip(inputs + outputs, (*arrays, *cotangents), strict=False):
            sizes.update(zip(core, np.shape(array)[self.vectorized :], strict=True))
        particles = np.shape(arrays[0])[: self.vectorized]
        blocks = []
        for output, entries in enumerate(self._nested(self.jacobian(index, *arrays))):
            for number, entry in enumerate(entries):
                core = outputs[output] + inputs[number]
                while _has_length(entry, 1) and np.ndim(entry) > len(particles) + len(core):
                    entry = entry[0]
                block = np.asarray(entry)
                wanted = (*particles, *(int(n) if n.isdigit() else sizes.get(n, n) for n in core))
                if len(wanted) != block.ndim or any(
                    isinstance(w, int) and w != n for w, n in zip(wanted, block.shape, strict=True)
                ):
                    expected = str(wanted).replace("'", "")
                    raise ModelError(
                        f"The jacobian of {self.name} has shape {block.shape} for output {output} "
                        f"and array {number}, where {self.signature.text} needs {expected}: "
                        f"{'the particle axis, ' * self.vectorized}the output's shape, then the "
                        "array's."
                    )
                sizes.update(zip(core, block.shape[self.vectorized :], strict=True))
                blocks.append(block)
        return blocks

    def _nested(self, result: Any) -> Sequence[Sequence[Any]]:
        """Put back the levels of one entry that the user left out."""
        outputs, inputs = len(self.signature.outputs), len(self.signature.inputs)
        if outputs == 1 and (inputs == 1 or not _has_length(result, 1)):
            result = (result,)
        if _has_length(result, outputs):
            if inputs == 1:
                return [(entry,) for entry in result]
            if all(_has_length(entries, inputs) for entries in result):
                return result
        raise ModelError(
            f"The jacobian of {self.name} must return tuples that are indexed as [output][array], "
            f"for {outputs} output(s) and {inputs} array(s), as {self.signature.text} says."
        )


@dataclass(frozen=True, eq=False)
class ContractedJacobian:
    """The `vjp` of a solver that has only a `jacobian`."""

    jacobian: JacobianBlocks

    def __call__(self, index: Any, *arguments: np.ndarray) -> Any:
        count, vectorized = len(self.jacobian.signature.inputs), self.jacobian.vectorized
        arrays, cotangents = arguments[:count], arguments[count:]
        gradients = [np.zeros(np.shape(array)) for array in arrays]
        for position, block in enumerate(self.jacobian.blocks(index, arrays, cotangents)):
            cotangent, gradient = cotangents[position // count], gradients[position % count]
            particles = len(cotangent) if vectorized else 1
            row = np.reshape(cotangent, (particles, 1, -1))
            with np.errstate(invalid="ignore"):  # a failed solve has infinite cotangents
                product = row @ block.reshape(particles, row.shape[2], -1)
                gradient += product.reshape(gradient.shape)
        return tuple(gradients) if count > 1 else gradients[0]


def missing_vjp(index: Any, *arguments: np.ndarray) -> Any:
    raise ModelError("The solver has no gradient. Give `resolution_op` a `vjp` or a `jacobian`.")


def _has_length(value: Any, length: int) -> bool:
    return isinstance(value, tuple | list) and len(value) == length
