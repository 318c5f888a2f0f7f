"""Replaces each op by its tangent plane at a point, for as few solves as it offers."""

from collections.abc import Sequence
from dataclasses import dataclass
from functools import partial
from typing import Any

import numpy as np
from scipy.linalg import qr

from pymc_mismc._core.dispatch import POSITIONS, BlackBox, Dispatcher, Rows, at_positions, take_rows
from pymc_mismc._core.errors import ModelError
from pymc_mismc._core.layout import Shape, as_arrays, with_failures
from pymc_mismc._emulation.sites import Relay, SiteNames, answer_vjp, input_rows

# A change of the inputs that the others span to within this share needs no solve of its own.
_RANK_TOLERANCE = 1e-4


@dataclass(frozen=True)
class _Tangent:
    inputs: np.ndarray
    units: np.ndarray
    outputs: np.ndarray
    jacobian: np.ndarray  # inputs by outputs


class Linearising(Relay):
    """While `learning`, each batch is a point followed by a step along each of `steps` axes.

    Afterwards every row is answered by the nearest tangent. `solves` is in calls for a particle.
    """

    def __init__(self, inner: Dispatcher, names: SiteNames, steps: int) -> None:
        super().__init__(inner, names)
        self.learning, self.solves, self.undivided = True, 0.0, 1 + steps
        self._tangents: dict[str, list[_Tangent]] = {}
        self._shapes: dict[str, list[Shape]] = {}

    def solve(self, box: BlackBox, arguments: Sequence[Any], count: int) -> Rows:
        if (name := self.names.of(box, arguments)) is None:
            return self.inner.solve(box, arguments, count)
        if self.learning and not count % self.undivided:
            self._learn(name, box, arguments, input_rows(box.batched, arguments))
        if not (tangents := self._tangents.get(name)):
            return Rows(None, np.ones(count, bool), 0.0)
        if box.role == "vjp":
            pull_back = partial(_pull_back, tangents)
            outputs = answer_vjp(box.batched, arguments, len(self._shapes[name]), pull_back)
        else:
            table = _predict(tangents, input_rows(box.batched, arguments))
            outputs = as_arrays(table, self._shapes[name])
        return Rows(outputs, np.zeros(count, bool), 0.0)

    def jacobians(self) -> dict[str, np.ndarray]:
        """By site, inputs by outputs, for its first call."""
        return {name: tangents[0].jacobian for name, tangents in self._tangents.items()}

    def _learn(
        self, name: str, box: BlackBox, arguments: Sequence[Any], inputs: np.ndarray
    ) -> None:
        subjects = len(inputs) // self.undivided
        changes = inputs[subjects:].reshape(-1, subjects, inputs.shape[1]) - inputs[:subjects]
        changes = np.nan_to_num(changes, posinf=0.0, neginf=0.0)
        units = np.abs(changes).max(axis=(0, 1)) + 1e-300
        needed = [_independent(changes[:, subject] / units) for subject in range(subjects)]
        rows = np.concatenate([(1 + own) * subjects + s for s, own in enumerate(needed)])
        # Differences that are certain to be needed share the batch of their point.
        along = rows if box.jacobian is None and box.vjp is None else rows[:0]
        first = np.append(np.arange(subjects), along)
        solved = self._solve_rows(box, arguments, first)
        self.solves = max(self.solves, len(first) / subjects)
        if solved.outputs is None or solved.failed[:subjects].any():
            return
        self._shapes[name] = [output.shape[1:] for output in solved.outputs]
        table = with_failures(solved.outputs, solved.failed, 0)
        bases, outputs = take_rows(box.batched, arguments, slice(subjects)), table[:subjects]
        by_vjp = outputs.size if box.vjp is not None else np.inf
        by_jacobian = subjects * (sum(_sizes(box, bases)) if box.by_columns else 1)
        if box.jacobian is not None and by_jacobian <= max(min(len(rows), by_vjp), subjects):
            calls, jacobians = by_jacobian, self._by_jacobian(box, bases, outputs)
        elif by_vjp < len(rows):
            calls, jacobians = outputs.size, self._by_vjp(box, bases, outputs, self._shapes[name])
        else:
            calls, jacobians, stepped = len(rows), [], table[subjects:]
            if len(along) < calls:
                later = self._solve_rows(box, arguments, rows)
                stepped = with_failures(later.outputs, later.failed, table.shape[1])
            for subject, own in enumerate(needed):
                rises = stepped[rows % subjects == subject] - outputs[subject]
                # A step into a failure says nothing of the slope.
                rises = np.nan_to_num(rises, posinf=0.0, neginf=0.0)
                jacobians.append(
                    np.linalg.pinv(changes[own, subject] / units) @ rises / units[:, None]
                )
        self.solves = max(self.solves, 1 + calls / subjects)
        self._tangents.setdefault(name, []).extend(
            _Tangent(inputs[s], units, outputs[s], np.nan_to_num(jacobians[s]))
            for s in range(subjects)
        )

    def _solve_rows(self, box: BlackBox, arguments: Sequence[Any], rows: np.ndarray) -> Rows:
        positions = POSITIONS.get()
        with at_positions(None if positions is None else positions[rows]):
            return self.inner.solve(box, take_rows(box.batched, arguments, rows), len(rows))

    def _by_jacobian(self, box: BlackBox, bases: list[Any], outputs: np.ndarray) -> Any:
        assert box.jacobian is not None
        rows, flags = self.inner.solve(box.jacobian, bases, len(outputs)), box.batched[1:]
        sizes = _sizes(box, bases)
        jacobians = np.zeros((len(outputs), outputs.shape[1], sum(sizes)))
        if rows.outputs is not None:
            blocks = [
                block.reshape(len(block), -1, sizes[number % len(sizes)])
                for number, block in enumerate(rows.outputs)
            ]
            whole = np.block(
                [blocks[n : n + len(sizes)] for n in range(0, len(blocks), len(sizes))]
            )
            if whole.shape[1] != outputs.shape[1]:
                raise ModelError(
                    f"The jacobian of {box.name} has {whole.shape[1]} row(s), but the function has "
                    f"{outputs.shape[1]} output(s). Give it the shape output.shape + input.shape."
                )
            jacobians[~rows.failed] = whole
        return jacobians[..., np.repeat(flags, sizes)].swapaxes(1, 2)

    def _by_vjp(
        self, box: BlackBox, bases: list[Any], outputs: np.ndarray, shapes: list[Shape]
    ) -> Any:
        assert box.vjp is not None
        (subjects, width), flags = outputs.shape, box.batched[1:]
        sizes = _sizes(box, bases)
        repeated = take_rows(box.batched, bases, np.arange(subjects).repeat(width))
        cotangents = as_arrays(np.tile(np.eye(width), (subjects, 1)), shapes)
        rows = self.inner.solve(box.vjp, [*repeated, *cotangents], outputs.size)
        table = with_failures(rows.outputs, rows.failed, sum(sizes))
        return table[:, np.repeat(flags, sizes)].reshape(subjects, width, -1).swapaxes(1, 2)


def _nearest(tangents: list[_Tangent], inputs: np.ndarray) -> list[tuple[_Tangent, np.ndarray]]:
    """Each tangent, with a mask of the rows that it answers."""
    distances = [np.sum(((inputs - t.inputs) / t.units) ** 2, axis=1) for t in tangents]
    nearest = np.argmin(distances, axis=0)
    return [(tangent, nearest == number) for number, tangent in enumerate(tangents)]


def _predict(tangents: list[_Tangent], inputs: np.ndarray) -> np.ndarray:
    outputs = np.empty((len(inputs), len(tangents[0].outputs)))
    for tangent, rows in _nearest(tangents, inputs):
        outputs[rows] = tangent.outputs + (inputs[rows] - tangent.inputs) @ tangent.jacobian
    return outputs


def _pull_back(tangents: list[_Tangent], inputs: np.ndarray, cotangents: np.ndarray) -> np.ndarray:
    gradients = np.empty(inputs.shape)
    for tangent, rows in _nearest(tangents, inputs):
        gradients[rows] = cotangents[rows] @ tangent.jacobian.T
    return gradients


def _sizes(box: BlackBox, bases: list[Any]) -> list[int]:
    return [
        np.size(a[0] if flag else a) for a, flag in zip(bases[1:], box.batched[1:], strict=True)
    ]


def _independent(changes: np.ndarray) -> np.ndarray:
    """Rows that span all of them."""
    lengths = np.linalg.norm(changes, axis=1)
    triangle, order = qr((changes / (lengths[:, None] + 1e-300)).T, mode="r", pivoting=True)
    return order[: np.sum(np.abs(np.diag(triangle)) > _RANK_TOLERANCE)]
