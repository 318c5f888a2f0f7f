"""A finite-element solver that knows nothing of PyMC, and data for two noise levels.

-div(a grad u) = 100 on the unit square, with u = 0 on its edge and
a = 3 + x[0] cos(3 z1) sin(3 z2) + x[1] cos(z1) sin(z2), on 2**index[0] by 2**index[1] cells.
"""

from functools import lru_cache

import numpy as np
from scipy.linalg.lapack import dpbsv

DATA = {0.5: [1.564, 1.9829, 1.6091, 1.722], 0.05: [1.502, 1.5789, 1.5991, 1.6556]}
# Each term of the diffusivity is a function of z1 times a function of z2.
TERMS = [
    (lambda z: 3 + 0 * z, lambda z: 1 + 0 * z),
    (lambda z: np.cos(3 * z), lambda z: np.sin(3 * z)),
    (np.cos, np.sin),
]


def line_matrices(cells, weight):
    """The weighted 1D stiffness and mass matrices, as {offset: entries below each node}."""
    nodes, gauss = np.polynomial.legendre.leggauss(6)
    t = (nodes + 1) / 2
    values = weight((np.arange(cells)[:, None] + t) / cells) * gauss / (2 * cells)
    slope = values.sum(axis=1) * cells**2
    mass = values[:-1] @ t**2 + values[1:] @ (1 - t) ** 2, values[1:-1] @ (t * (1 - t))
    return [
        {0: diagonal, 1: np.append(beside, 0), -1: np.append(0, beside)}
        for diagonal, beside in [(slope[:-1] + slope[1:], -slope[1:-1]), mass]
    ]


@lru_cache(maxsize=32)
def diagonals(slow, fast, swapped):
    """The offsets of the matrix's lower diagonals, and each term's entries on them."""
    steps = [(0, 0), (0, 1), (1, -1), (1, 0), (1, 1)]
    entries = []
    for term in TERMS:
        weights = term[::-1] if swapped else term
        (k1, m1), (k2, m2) = line_matrices(slow, weights[0]), line_matrices(fast, weights[1])
        entries.append(
            [(np.outer(k1[i], m2[j]) + np.outer(m1[i], k2[j])).ravel() for i, j in steps]
        )
    return [i * (fast - 1) + j for i, j in steps], np.stack(entries, axis=-1)


def solve_elliptic(index, x):
    """Bilinear elements and a banded Cholesky solve, numbered for the narrowest band."""
    slow, fast, swapped = 2 ** max(index), 2 ** min(index), index[1] > index[0]
    offsets, entries = diagonals(slow, fast, swapped)
    band = np.zeros((fast + 1, entries.shape[1]), order="F")
    band[offsets] = entries @ (1, x[0], x[1])
    load = np.full(entries.shape[1], 100 / (slow * fast))
    u = dpbsv(band, load, lower=True, overwrite_ab=True)[1].reshape(slow - 1, fast - 1)
    sensors = u[slow // 4 - 1 :: slow // 2, fast // 4 - 1 :: fast // 2]
    return (sensors.T if swapped else sensors).ravel()
