"""Whether two answers of a solver are the same but for rounding."""

from typing import Any

import numpy as np

from pymc_mismc._core.dispatch import Rows

# What two machines, or two iterative solves, may differ by, as a share of an output's size.
_ROUNDING, _SINGLE_ROUNDING = 1e-5, 1e-3
# A solver has changed if it differs by so many times its own scatter in so many repeats. More of
# either refuses a noisy solver less often, and hides larger changes.
NOISE_MARGIN, NOISE_REPEATS = 30, 5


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
