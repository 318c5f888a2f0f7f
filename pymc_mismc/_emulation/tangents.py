"""Replaces each op by its tangent plane at a point, for as few solves as it offers."""

from collections.abc import Collection, Sequence
from dataclasses import dataclass, replace
from functools import partial

import numpy as np
from scipy.linalg import qr

from pymc_mismc._core.dispatch import BlackBox, Rows, take_rows
from pymc_mismc._core.errors import ModelError
from pymc_mismc._core.lattice import Index
from pymc_mismc._core.layout import Shape, as_arrays, as_rows, shapes_of, with_failures
from pymc_mismc._core.target import Target
from pymc_mismc._emulation.basis import LARGEST_LOG
from pymc_mismc._emulation.sites import Call, answered
from pymc_mismc._emulation.table import Solves, nearest, replaying, solves_of
from pymc_mismc._smc.coupling import finite

# A change of the inputs that the others span to within this share needs no solve of its own.
_RANK_TOLERANCE = 1e-4


@dataclass(frozen=True)
class _Planes:
    """One for each subject. `slopes` are by subject, input and output, and in logs at `logs`."""

    inputs: np.ndarray
    outputs: np.ndarray
    logs: np.ndarray
    slopes: np.ndarray
    shapes: tuple[Shape, ...]

    def at(self, inputs: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
        """The outputs, by repeat and subject, and the factor that logs give to their slopes."""
        changes = inputs.reshape(-1, *self.inputs.shape) - self.inputs
        rises = (changes.swapaxes(0, 1) @ self.slopes).swapaxes(0, 1)
        grown = self.outputs * np.exp(np.minimum(rises, LARGEST_LOG))
        return np.where(self.logs, grown, self.outputs + rises), np.where(self.logs, grown, 1.0)


class Tangents:
    """An answer for the seam, from the `known` solve at a point and solves along some `steps`.

    `solves` are the new ones, and `calls` counts them and any derivatives, for each subject.
    """

    def __init__(self, index: Index, known: Sequence[Solves], positive: Collection[str]) -> None:
        self.solves, self.calls = list[Solves](), 0.0
        self._index, self._positive = index, positive
        self._recall, self._planes = replaying(known, index), dict[tuple, list[_Planes]]()

    def measure(self, target: Target, point: np.ndarray, steps: np.ndarray) -> None:
        view = answered(target, partial(self._learn, 1 + len(steps)), self._index)
        view.dispatcher.undivided = 1 + len(steps)
        view.evaluate(self._index, point + np.vstack([0 * point, steps]))

    def __call__(self, call: Call) -> Rows:
        inputs, found = call.own_inputs, self._planes.get((call.box.solver_id, call.data), [])
        if not (found := [own for own in found if len(inputs) % len(own.inputs) == 0]):
            return call.fail()
        planes = found[nearest(np.array([own.inputs[0] for own in found]), inputs[:1])[0]]
        outputs, factors = planes.at(inputs)

        def pulled_back(cotangents: np.ndarray) -> np.ndarray:
            pulls = (cotangents.reshape(factors.shape) * factors).swapaxes(0, 1)
            return (pulls @ planes.slopes.mT).swapaxes(0, 1).reshape(inputs.shape)

        if call.box.role == "vjp":
            return call.pull_back(pulled_back)
        arrays = as_arrays(outputs.reshape(len(inputs), -1), planes.shapes)
        return Rows(arrays, np.zeros(len(inputs), bool), 0.0)

    @property
    def slopes(self) -> np.ndarray | None:
        """Inputs by outputs, for the first call of a model with one op."""
        found = list(self._planes.values())
        return found[0][0].slopes[0] if len(found) == 1 else None

    def _learn(self, count: int, call: Call) -> Rows:
        subjects, odd = divmod(len(call.inputs), count)
        base = None if odd else self._recall(replace(call, inputs=call.inputs[:subjects]))
        if base is None or base.outputs is None or base.failed.any():
            return self(call)
        outputs, shapes = as_rows(base.outputs), shapes_of(base.outputs)
        slopes = finite(self._slopes(call, outputs, shapes))
        logs = (outputs > 1e-200) & (call.op in self._positive)
        slopes /= np.where(logs, outputs, 1.0)[:, None]
        planes = _Planes(call.own_inputs[:subjects], outputs, logs, slopes, shapes)
        self._planes.setdefault((call.box.solver_id, call.data), []).append(planes)
        return self(call)

    def _slopes(self, call: Call, outputs: np.ndarray, shapes: tuple[Shape, ...]) -> np.ndarray:
        """By the op's Jacobian, its vjp or differences, whichever takes the fewest calls."""
        box, inputs, (subjects, width) = call.box, call.own_inputs, outputs.shape
        changes = finite(inputs.reshape(-1, subjects, inputs.shape[1])[1:] - inputs[:subjects])
        units = np.abs(changes).max(axis=(0, 1)) + 1e-300
        needed = [_independent(changes[:, subject] / units) for subject in range(subjects)]
        rows = np.concatenate([(1 + own) * subjects + s for s, own in enumerate(needed)])
        bases = take_rows(box.batched, call.arguments, slice(subjects))
        _, *sizes = (np.size(a[0] if own else a) for a, own in zip(bases, box.batched, strict=True))
        varying, each = np.repeat(box.batched[1:], sizes), len(rows) / subjects
        by_jacobian, by_vjp = sum(sizes) if box.by_columns else 1, width if box.vjp else np.inf
        if box.jacobian and by_jacobian <= max(min(each, by_vjp), 1):
            self.calls = max(self.calls, by_jacobian)
            found = call.inner.solve(box.jacobian, bases, subjects)
            return _joined_blocks(box, found, sizes, width)[..., varying].mT
        if box.vjp and by_vjp < each:
            self.calls = max(self.calls, by_vjp)
            repeated = take_rows(box.batched, bases, np.arange(subjects).repeat(width))
            cotangents = as_arrays(np.tile(np.eye(width), (subjects, 1)), shapes)
            found = call.inner.solve(box.vjp, [*repeated, *cotangents], outputs.size)
            table = with_failures(found.outputs, found.failed, sum(sizes))
            return table[:, varying].reshape(subjects, width, -1).mT
        slopes, self.calls = np.zeros((subjects, len(units), width)), max(self.calls, each)
        if len(rows):
            found = call.inner.solve(box, take_rows(box.batched, call.arguments, rows), len(rows))
            self.solves.append(solves_of(call.op, self._index, call.inputs[rows], found))
            # A step into a failure says nothing of the slope.
            rises = with_failures(found.outputs, found.failed, width) - outputs[rows % subjects]
            for subject, own in enumerate(needed):
                inverse = np.linalg.pinv(changes[own, subject] / units) / units[:, None]
                slopes[subject] = inverse @ finite(rises[rows % subjects == subject])
        return slopes


def _joined_blocks(box: BlackBox, found: Rows, sizes: list[int], width: int) -> np.ndarray:
    """By call, output and input."""
    jacobians = np.zeros((len(found.failed), width, sum(sizes)))
    if found.outputs is not None:
        blocks = [b.reshape(len(b), -1, sizes[n % len(sizes)]) for n, b in enumerate(found.outputs)]
        whole = np.block([blocks[n : n + len(sizes)] for n in range(0, len(blocks), len(sizes))])
        if whole.shape[1] != width:
            raise ModelError(
                f"The jacobian of {box.name} has {whole.shape[1]} row(s), but the function has "
                f"{width} output(s). Give it the shape output.shape + input.shape."
            )
        jacobians[~found.failed] = whole
    return jacobians


def _independent(changes: np.ndarray) -> np.ndarray:
    """Rows that span all of them."""
    lengths = np.linalg.norm(changes, axis=1)
    triangle, order = qr((changes / (lengths[:, None] + 1e-300)).T, mode="r", pivoting=True)
    return order[: np.sum(np.abs(np.diag(triangle)) > _RANK_TOLERANCE)]
