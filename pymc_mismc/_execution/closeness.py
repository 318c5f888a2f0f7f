"""Whether two answers of a solver are the same but for rounding."""

from typing import Any

import numpy as np

from pymc_mismc._core.dispatch import Rows

# Of an output's size: what two machines, or two iterative solves, may differ by.
_ROUNDING = 1e-5
# The same in single precision.
_SINGLE_ROUNDING = 1e-3
# A solver has changed by this many times its scatter. More would hide larger changes.
NOISE_MARGIN = 30
# The repeats that measure that scatter. Fewer would refuse more noisy solvers.
NOISE_REPEATS = 5


def magnitudes(rows: Rows) -> list[float]:
    outputs = (np.asarray(output, float) for output in rows.outputs or [])
    return [np.abs(output[np.isfinite(output)]).max(initial=0) for output in outputs]


def agree(rows: Rows, first: Rows, scale: Any = 0.0) -> bool:
    """Whether `rows` begin with `first`. `scale` is each output's usual size, if that is known."""
    if not np.array_equal(rows.failed[: len(first.failed)], first.failed):
        return False
    if rows.outputs is None or first.outputs is None:
        return True
    share = _SINGLE_ROUNDING if rows.single_precision and first.single_precision else _ROUNDING
    sizes = np.maximum(magnitudes(rows), scale)
    return all(
        whole.shape[1:] == part.shape[1:]
        and np.allclose(whole[: len(part)], part, 0, share * size, equal_nan=True)
        for whole, part, size in zip(rows.outputs, first.outputs, sizes, strict=True)
    )
