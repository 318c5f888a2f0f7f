"""The few combinations of an op's many inputs that its outputs respond to.

They are the leading eigenvectors of the sum of J'J over some Jacobians, in nats, as in Cui, Law and
Marzouk's likelihood-informed subspace and in Zahm and others' bound on what a ridge function omits.
A fit that bends only along them needs far fewer solves than one that may bend anywhere.
"""

import numpy as np

# A direction counts if one sd along it moves the outputs by this many nats.
_NOTICED = 0.05


def informed_first(
    whitening: np.ndarray, white: np.ndarray, slopes: np.ndarray
) -> tuple[np.ndarray, int]:
    """The whitening, turned to begin with the informed directions, and their number.

    `slopes` are inputs by outputs, in nats, and `white` has points whose squares sum to variances.
    """
    turn, sizes, _ = np.linalg.svd(np.linalg.lstsq(whitening, slopes)[0])
    count = int(np.clip(np.sum(sizes > _NOTICED), 1, len(turn) // 2))
    # The data have narrowed the posterior along just these, so they need units of their own.
    turn[:, :count] /= np.linalg.norm(white @ turn[:, :count], axis=0) + 1e-100
    return whitening @ turn, count


def plane_slopes(inputs: np.ndarray, outputs: np.ndarray, weights: np.ndarray) -> np.ndarray:
    """Where no climb has left a Jacobian, those of the best plane through the solves."""
    centred = (inputs - np.average(inputs, axis=0, weights=weights)) * np.sqrt(weights)[:, None]
    scale = np.linalg.norm(centred, axis=0) + 1e-100
    return np.linalg.lstsq(centred / scale, outputs * np.sqrt(weights)[:, None])[0] / scale[:, None]
