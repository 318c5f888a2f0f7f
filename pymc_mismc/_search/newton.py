"""Curvature that is measured at every step, for each point within the span of its own basis."""

from dataclasses import dataclass

import numpy as np

from pymc_mismc._search.context import SAMPLE_NUMBERS
from pymc_mismc._search.surface import Surface

# In the basis's units, which become sds as the method converges.
STEP = 1e-2
# A flat direction is lengthened by at most this factor in one step.
LARGEST_WIDENING = 30.0
# A point is done once its gain is this near to the promised one, in nats.
_AS_PROMISED = 0.05


@dataclass(frozen=True)
class Quadratics:
    """Slopes, and curvatures that are positive at a peak, in the units of some bases."""

    slopes: np.ndarray
    curvatures: np.ndarray

    def whitened(self, bases: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
        """The bases that whiten them, and the slopes there.

        An upward curvature is flipped, so that a step leads away from a saddle.
        """
        values, vectors = np.linalg.eigh(self.curvatures)
        widths = np.maximum(np.abs(values), LARGEST_WIDENING**-2) ** -0.5
        turn = vectors.swapaxes(1, 2) * widths[..., None]
        return turn @ bases, (turn @ self.slopes[..., None])[..., 0]


def _stencil(basis: np.ndarray) -> np.ndarray:
    """The offsets whose log posteriors give a quadratic: none, forward, backward, and each pair."""
    first, second = np.triu_indices(len(basis), 1)
    return STEP * np.vstack([0 * basis[:1], basis, -basis, basis[first] + basis[second]])


def _from_stencil(log_posteriors: np.ndarray, size: int) -> Quadratics:
    """`log_posteriors` has a row for each point's stencil."""
    with np.errstate(invalid="ignore", over="ignore"):
        rises = log_posteriors[:, 1:] - log_posteriors[:, :1]
        ahead, behind, pairs = np.split(rises, [size, 2 * size], axis=1)
        first, second = np.triu_indices(size, 1)
        curvatures = np.zeros((len(log_posteriors), size, size))
        curvatures[:, first, second] = ahead[:, first] + ahead[:, second] - pairs
        curvatures += curvatures.swapaxes(1, 2)
        curvatures[:, range(size), range(size)] = -ahead - behind
        return _finite((ahead - behind) / (2 * STEP), curvatures / STEP**2)


def quadratics(surface: Surface, points: np.ndarray, bases: np.ndarray) -> Quadratics:
    size, dimension = bases.shape[1:]
    rows = 1 + size if surface.has_gradient else size * (size + 3) // 2 + 1
    each, slopes, curvatures = max(SAMPLE_NUMBERS // (rows * dimension), 1), [], []
    for begin in range(0, len(points), each):
        own, centres = bases[begin : begin + each], points[begin : begin + each, None]
        if surface.has_gradient:
            around = np.concatenate([centres, centres + STEP * own], axis=1)
            along = surface.gradients(around.reshape(-1, dimension)).reshape(around.shape)
            with np.errstate(invalid="ignore", over="ignore"):
                along = along @ own.swapaxes(1, 2)
                bends = (along[:, :1] - along[:, 1:]) / STEP
                found = _finite(along[:, 0], (bends + bends.swapaxes(1, 2)) / 2)
        else:
            around = centres + np.array([_stencil(basis) for basis in own])
            log_posteriors = surface.log_posteriors(around.reshape(-1, dimension))
            found = _from_stencil(log_posteriors.reshape(len(own), -1), size)
        slopes.append(found.slopes)
        curvatures.append(found.curvatures)
    return Quadratics(np.concatenate(slopes), np.concatenate(curvatures))


def _finite(slopes: np.ndarray, curvatures: np.ndarray) -> Quadratics:
    """At the edge of the support there is no quadratic, and the point stays as it is."""
    sound = (np.abs(curvatures) < 1e150).all(axis=(1, 2)) & np.isfinite(slopes).all(axis=1)
    slopes[~sound], curvatures[~sound] = 0.0, np.eye(slopes.shape[1])
    return Quadratics(slopes, curvatures)


class Newton:
    """A `LocalModel` whose `bases` whiten the last curvature. Steps are damped as by Levenberg."""

    def __init__(self, surface: Surface, bases: np.ndarray) -> None:
        self.surface, self.bases = surface, bases.copy()
        self.slopes, self.promised = np.zeros(bases.shape[:2]), np.full(len(bases), -np.inf)

    def log_posteriors(self, rows: np.ndarray, points: np.ndarray) -> np.ndarray:
        return self.surface.log_posteriors(points)

    def arrive(
        self, rows: np.ndarray, points: np.ndarray, log_posteriors: np.ndarray
    ) -> np.ndarray:
        if (going := np.abs(log_posteriors - self.promised[rows]) > _AS_PROMISED).any():
            own = rows[going]
            self.learn(
                own, log_posteriors[going], quadratics(self.surface, points[going], self.bases[own])
            )
        return going

    def learn(self, rows: np.ndarray, log_posteriors: np.ndarray, found: Quadratics) -> None:
        self.bases[rows], self.slopes[rows] = found.whitened(self.bases[rows])
        self.promised[rows] = log_posteriors + np.sum(self.slopes[rows] ** 2, axis=1) / 2

    def propose(self, rows: np.ndarray, limits: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
        bases, slopes, scale = self.bases[rows], self.slopes[rows], self.surface.prior.scale
        steps = np.array([*map(damped, bases / scale, slopes, limits)])
        return (steps[:, None] @ bases)[:, 0], np.sum(steps * slopes, axis=1)


def damped(basis: np.ndarray, slope: np.ndarray, limit: float) -> np.ndarray:
    """Newton's step, with its widest directions shortened first, until it is within the limit."""
    if not np.abs(slope @ basis).max() > limit:
        return slope
    turn, widths, _ = np.linalg.svd(basis, full_matrices=False)
    step, damping = slope, widths[0] ** -2.0
    while np.abs(step @ basis).max() > limit:
        step, damping = turn @ (slope @ turn / (1 + damping * widths**2)), 2 * damping
    return step
