"""Compares a program's steps with PyTensor, and hands those that differ over to PyTensor.

The comparison goes node by node: a rule and the op's own code get the same inputs. So it
repeats no solve, rounding errors do not pile up, and only the node at fault turns slow.
"""

import math
from collections import Counter
from collections.abc import Sequence
from dataclasses import dataclass, field
from functools import partial
from typing import Any

import numpy as np
from pytensor.tensor.elemwise import Elemwise

from pymc_mismc._model.batching.program import Run, Step
from pymc_mismc._model.batching.ragged import particle
from pymc_mismc._model.batching.reference import each_particle, reference

COMPARED_PARTICLES = 4
# A step inside a loop is compared this often in one pass.
_COMPARED_VISITS = 3
# Some elementwise ops are Python loops in PyTensor, so a large array is thinned to about this.
_COMPARED_ENTRIES = 512
# An op's conditioning is measured by this many perturbations of its inputs.
_JOLTS = 6
# Their size, in units in the last place.
_JOLT_IN_ULPS = 64
# A result may differ by this many times their effect.
_SLACK = 16


@dataclass
class Referee:
    """Supervises a run: the steps that it has `overruled` go to PyTensor."""

    overruled: set[Step] = field(default_factory=set)

    def __call__(self, step: Step, run: Run, values: Sequence[Any]) -> Sequence[Any]:
        if step in self.overruled:
            return _by_pytensor(step, run, values)
        return step.call.function(run, *values)


@dataclass
class Comparison:
    """Supervises one pass, and tells the referee of each step that is wrong.

    With a `stand_in_size`, no solver runs. Its outputs are made up, with that size wherever
    the graph does not know theirs.
    """

    referee: Referee
    stand_in_size: int | None = None
    stood_in: bool = False
    unanswered: set[Step] = field(default_factory=set)  # PyTensor's Python code raised
    _visits: Counter[Step] = field(default_factory=Counter)

    def __call__(self, step: Step, run: Run, values: Sequence[Any]) -> Sequence[Any]:
        if step.call.solves and self.stand_in_size is not None:
            self.stood_in = True
            return _stand_ins(step, run.count, self.stand_in_size)
        self._visits[step] += 1
        settled = step in self.referee.overruled or self._visits[step] > _COMPARED_VISITS
        if settled or not step.call.ruled:
            return self.referee(step, run, values)
        try:
            outputs = step.call.function(run, *values)
        except Exception as error:
            try:
                outputs = _by_pytensor(step, run, values)
            except Exception:
                raise error from None
        else:
            rows = min(run.count, COMPARED_PARTICLES) if any(step.batched) else 1
            verdicts = (_agrees(step, values, outputs, row) for row in range(rows))
            found = set(verdicts) if _has_rows(step, outputs, run.count) else {False}
            if found == {None}:
                self.unanswered.add(step)
            if False not in found:
                return outputs
            outputs = _by_pytensor(step, run, values)
        self.referee.overruled.add(step)
        return outputs


def _by_pytensor(step: Step, run: Run, values: Sequence[Any]) -> list[Any]:
    once = partial(reference, step.node)
    return each_particle(once, step.batched, step.call.batched, run, *values)


def _stand_ins(step: Step, count: int, size: int) -> list[Any]:
    """Numbers between 0 and 1, which suit a mean, a scale and a probability alike."""
    rng, outputs = np.random.default_rng(0), []
    for output, batched in zip(step.node.outputs, step.call.batched, strict=True):
        shape = [count] * batched + [size if n is None else n for n in output.type.shape]
        outputs.append(rng.uniform(0.1, 0.9, shape).astype(output.type.dtype))
    return outputs


def _has_rows(step: Step, outputs: Sequence[Any], count: int) -> bool:
    pairs = zip(outputs, step.call.batched, strict=True)
    return all(np.shape(output)[:1] == (count,) for output, batched in pairs if batched)


def _agrees(step: Step, values: Sequence[Any], outputs: Sequence[Any], row: int) -> bool | None:
    point = [particle(v, flag, row) for v, flag in zip(values, step.batched, strict=True)]
    found = [particle(v, flag, row) for v, flag in zip(outputs, step.call.batched, strict=True)]
    if isinstance(step.node.op, Elemwise) and np.size(found[0]) > _COMPARED_ENTRIES:
        point, found = _thinned(point, found[0].shape), _thinned(found, found[0].shape)
    try:
        expected = reference(step.node, point)
    except Exception:
        # Python raises where compiled code and the rules give NaN or infinity.
        return None
    for number, (ours, theirs) in enumerate(zip(found, expected, strict=True)):
        ours, theirs = np.asarray(ours), np.asarray(theirs)
        if ours.shape != theirs.shape:
            return False
        if (ours == theirs).all():
            continue
        if theirs.dtype.kind not in "fc" or not _within_rounding(step, point, number, ours, theirs):
            return False
    return True


def _thinned(arrays: Sequence[np.ndarray], shape: tuple[int, ...]) -> list[np.ndarray]:
    side = _COMPARED_ENTRIES ** (1 / sum(size > 1 for size in shape))
    key = tuple(slice(None, None, math.ceil(size / side)) for size in shape)
    return [array[key] for array in arrays]


def _within_rounding(
    step: Step, point: Sequence[Any], number: int, ours: np.ndarray, theirs: np.ndarray
) -> bool:
    floats = [a.dtype for a in (*point, ours, theirs) if _is_float(a)]
    precision = max(map(np.finfo, floats), key=lambda info: info.eps)
    gap = np.where((ours == theirs) | (np.isnan(ours) & np.isnan(theirs)), 0, abs(ours - theirs))
    size = np.where(np.isfinite(theirs), abs(theirs), 0)
    allowed = precision.eps**0.5 * size + _JOLT_IN_ULPS * precision.eps * size.max()
    close = gap <= allowed + precision.tiny
    if close.all():
        return True
    # Once an input has overflowed, the order of a sum decides between NaN and infinity.
    if not isinstance(step.node.op, Elemwise):
        close |= ~np.isfinite(ours) & ~np.isfinite(theirs)
        if any(_is_float(a) and np.isnan(a).any() for a in point):
            return True
    rng = np.random.default_rng(0)
    for _ in range(_JOLTS):
        jolted = [
            (a * (1 + _JOLT_IN_ULPS * precision.eps * rng.normal(size=a.shape))).astype(a.dtype)
            if _is_float(a)
            else a
            for a in point
        ]
        try:
            other = reference(step.node, jolted)[number]
        except Exception:
            return True
        close |= (gap <= _SLACK * abs(other - theirs)) | (np.isfinite(other) != np.isfinite(theirs))
    return bool(close.all())


def _is_float(value: Any) -> bool:
    return isinstance(value, np.ndarray | np.generic) and value.dtype.kind in "fc"
