"""A fit's misses at points that it is not told of, without fitting again for each.

An op that is broadcast over conditions, such as times or doses, has several rows for one point in
parameter space. They are left out together. Otherwise each would be predicted from the others, and
a fit that swings wildly between the points would seem exact.

`inverse` is the matrix that takes the values to the weights of a fit's bumps.
"""

import numpy as np

# A condition takes its values up more than so many times each, on average. With fewer, a parameter
# that finite differences step away from and back to would pass for one.
_VISITS = 2


def points_of(inputs: np.ndarray) -> np.ndarray:
    """A label for each row. Rows that differ only in conditions share one.

    The rows must be in the order of solving: an input is a condition if it keeps returning to
    values that it had before.
    """
    stretches = 1 + np.sum(inputs[1:] != inputs[:-1], axis=0)
    conditions = stretches > [_VISITS * len(np.unique(column)) for column in inputs.T]
    varies = stretches > 1
    if not conditions.any() or conditions[varies].all():
        return np.arange(len(inputs))
    return np.unique(inputs[:, ~conditions], axis=0, return_inverse=True)[1].ravel()


def left_out(inverse: np.ndarray, values: np.ndarray, points: np.ndarray) -> np.ndarray:
    """Each row's miss when its point is left out."""
    if (together := _together(points)) is None:
        return inverse @ values / (np.diag(inverse)[:, None] + 1e-300)
    return np.linalg.solve(_blocks(inverse, together), inverse @ values)


def left_out_slopes(
    inverse: np.ndarray, misses: np.ndarray, weights: np.ndarray, points: np.ndarray
) -> np.ndarray:
    """The derivative of the weighted sum of the misses' lengths, by each entry of the kernel."""
    sizes = np.linalg.norm(misses, axis=1) + 1e-150
    if (together := _together(points)) is None:
        diagonal = np.diag(inverse) + 1e-300
        shares = weights / diagonal
        pulls = inverse @ (misses * (shares / sizes)[:, None])
        return (inverse * (shares * sizes)) @ inverse - pulls @ (misses.T * diagonal)
    blocks = _blocks(inverse, together)
    pulls = np.linalg.solve(blocks, misses * (weights / sizes)[:, None]) @ misses.T
    return inverse @ ((together * pulls) @ inverse - pulls @ blocks)


def _together(points: np.ndarray) -> np.ndarray | None:
    """Which rows share a point. None if none do, or if the other points could not give a fit."""
    return points[:, None] == points if 2 < len(np.unique(points)) < len(points) else None


def _blocks(inverse: np.ndarray, together: np.ndarray) -> np.ndarray:
    # The diagonal gains its own rounding error, so that no block is exactly singular.
    return inverse * together + np.diag(1e-15 * np.diag(inverse) + 1e-300)
