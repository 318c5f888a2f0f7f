"""The few combinations of an op's many inputs that its outputs respond to.

They are the leading eigenvectors of the sum of J'J over some Jacobians, in nats, as in Cui, Law and
Marzouk's likelihood-informed subspace and in Zahm and others' bound on what a ridge function omits.
A fit that bends only along them needs far fewer solves than one that may bend anywhere.
"""

import numpy as np

# A direction counts if one sd along it moves the outputs by this many nats.
_NOTICED = 0.05


def informed_first(
    whitening: np.ndarray, rooted: np.ndarray, slopes: np.ndarray, spread: np.ndarray
) -> tuple[np.ndarray, int]:
    """The whitening, turned to begin with the informed directions, and their number.

    `slopes` are inputs by outputs, in nats. The columns of `rooted` are centred inputs, whose
    lengths are their `spread`, and those of ``spread * whitening`` are orthogonal.
    """
    axes = spread[:, None] * whitening
    white_slopes = axes.T @ (spread[:, None] * slopes) / np.sum(axes**2, axis=0)[:, None]
    turn, sizes, _ = np.linalg.svd(white_slopes)
    count, turned = int(np.clip(np.sum(sizes > _NOTICED), 1, len(turn) // 2)), whitening @ turn
    # The data have narrowed the posterior along just these, so they need units of their own.
    turned[:, :count] /= np.linalg.norm(rooted @ turned[:, :count], axis=0) + 1e-100
    return turned, count
