"""Where a solver fails, by a support-vector classifier with the squared hinge loss.

Its margin is soft enough to ignore scattered failures if that predicts them better.
"""

from dataclasses import dataclass, replace

import numpy as np
from scipy.linalg import solve_triangular
from scipy.optimize import nnls

from pymc_mismc._emulation.basis import Basis, bumps

# So many solves are classified: the newest, which straddle any edge, and some of all.
_MOST_POINTS = 600
# Tried in turn, the plainest first: the bumps' height and width beside the plane, and the ridge.
_SETTINGS = ((0, 1, 1e2), (0, 1, 1e-4), (0, 1, 1e-7), (0.1, 2, 1e-5), (1, 2, 1e-2), (1, 0.5, 1e-3))
# Doubtful points count as working. Real solves correct that cheaply, and the reverse dearly.
_DOUBT = 0.5
# This share of the solves that worked may lie among doubtful points.
_STRAYS = 0.05


@dataclass(frozen=True)
class Boundary:
    basis: Basis
    coefficients: np.ndarray
    sure: float = _DOUBT  # the margin from which a point is not doubtful

    def margins(self, inputs: np.ndarray) -> np.ndarray:
        """From 1 up where the solver is known to work, and from -1 down where it fails."""
        return self.basis.predict(inputs, self.coefficients)[:, 0]

    def fails(self, inputs: np.ndarray) -> np.ndarray:
        return self.margins(inputs) < -_DOUBT


def fit_boundary(basis: Basis, inputs: np.ndarray, failed: np.ndarray) -> Boundary | None:
    """`basis` gives the coordinates. None if a guess that all points work is as good."""
    white, labels = np.nan_to_num(basis.whiten(inputs)), np.where(failed, -1.0, 1.0)
    rows = np.linspace(0, len(white) - 1, _MOST_POINTS // 2).astype(int)
    rows = np.union1d(rows, np.arange(len(white))[-_MOST_POINTS // 2 :])
    white, labels = white[rows], labels[rows]
    # Far points are drawn in, which keeps their side and spares the arithmetic.
    radius, ones = 10 * float(np.sqrt(white.shape[1])), np.ones(len(white))
    shrink = 1 / np.maximum(np.linalg.norm(white, axis=1) / radius, 1)
    plane, best, fewest = np.column_stack([ones, white]), None, float(np.sum(labels < 0))
    for height, width, ridge in _SETTINGS if fewest else ():
        placed, signs = white * shrink[:, None] / width, labels * shrink
        kernel = (plane @ plane.T + height * bumps(placed, placed)) * np.outer(signs, signs)
        factor = np.linalg.cholesky(ridged := kernel + np.diag(ridge * ones))
        duals = nnls(factor.T, solve_triangular(factor, ones, lower=True), maxiter=10**5)[0]
        margins, support = kernel @ duals, np.flatnonzero(duals)
        # How far each support vector's margin would fall if it alone were left out.
        falls = duals[support] / np.diag(np.linalg.inv(ridged[np.ix_(support, support)]))
        separated = best is None and not height and (margins > 0).all()
        if (errors := np.clip(falls / 2, 0, 1).sum()) < fewest or separated:
            metric, signed = np.eye(white.shape[1]) / width, (duals * signs)[support]
            own = replace(basis, radius=radius, metric=metric, knots=placed[support])
            coefficients = np.append(signed @ plane[support], height * signed)[:, None]
            # A soft margin is small everywhere, among solves that worked too.
            sure = np.quantile(np.append(margins[labels > 0], 1), _STRAYS).clip(-_DOUBT, _DOUBT)
            best, fewest = Boundary(own, coefficients, float(sure)), min(errors, fewest)
    return best
