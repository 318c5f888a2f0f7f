"""Where a solver fails, by a support-vector classifier with the squared hinge loss.

Its margin is soft enough to ignore scattered failures if that predicts them better.
"""

from dataclasses import dataclass

import numpy as np
from scipy.linalg import solve_triangular
from scipy.optimize import nnls
from scipy.spatial import KDTree

from pymc_mismc._emulation.basis import Basis, bumps

# At most so many solves are classified: those nearest to the other kind, and some of all.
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
    white, labels = basis.whiten(inputs), np.where(failed, -1.0, 1.0)
    if len(white) > _MOST_POINTS and failed.any():
        gaps, white = np.empty(len(white)), np.nan_to_num(white)
        for side in (failed, ~failed):
            gaps[side] = KDTree(white[~side]).query(white[side])[0]
        spread = np.linspace(0, len(white) - 1, _MOST_POINTS // 2).astype(int)
        rows = np.union1d(np.argsort(gaps)[: _MOST_POINTS // 2], spread)
        white, labels = white[rows], labels[rows]
    # Far points are drawn in, which keeps their side and spares the arithmetic.
    radius = 10 * float(np.sqrt(white.shape[1]))
    best, fewest = None, float(np.sum(labels < 0))
    for height, width, ridge in _SETTINGS if fewest else ():
        metric = np.eye(white.shape[1]) / width
        placed = white @ metric / np.maximum(np.linalg.norm(white, axis=1)[:, None] / radius, 1)
        shrink = 1 / np.maximum(np.linalg.norm(white, axis=1) / radius, 1)
        plane = np.column_stack([np.ones(len(white)), white])
        kernel = plane @ plane.T + height * bumps(placed, placed)
        kernel = kernel * np.outer(labels * shrink, labels * shrink) + ridge * np.eye(len(white))
        factor = np.linalg.cholesky(kernel)
        duals = nnls(
            factor.T, solve_triangular(factor, np.ones(len(white)), lower=True), maxiter=10**5
        )[0]
        support = np.flatnonzero(duals)
        # Each support vector's margin if it were left out, were the others to stay.
        margins = 1 - duals[support] / np.diag(np.linalg.inv(kernel[np.ix_(support, support)]))
        if (errors := np.clip(0.5 - margins / 2, 0, 1).sum()) < fewest or (
            best is None and not height and (kernel @ duals > ridge * duals).all()
        ):
            signed = (duals * labels * shrink)[support]
            own = Basis(
                basis.floors, basis.centre, basis.whitening, radius, metric, placed[support]
            )
            coefficients = np.append(signed @ plane[support], height * signed)[:, None]
            # A soft margin is small everywhere, among solves that worked too.
            worked = (kernel @ duals - ridge * duals)[labels > 0]
            sure = (
                float(np.clip(np.quantile(worked, _STRAYS), -_DOUBT, _DOUBT))
                if len(worked)
                else _DOUBT
            )
            best, fewest = Boundary(own, coefficients, sure=sure), min(errors, fewest)
    return best
