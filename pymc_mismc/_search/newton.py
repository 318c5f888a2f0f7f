"""Newton's method for many points at once, each within the span of its own basis."""

from dataclasses import dataclass

import numpy as np

from pymc_mismc._search.surface import Surface

# In the basis's units, which become sds as the method converges.
STEP = 1e-2
_FRACTIONS = np.array([1.0, 0.3, 0.05])
# A flat direction is lengthened by at most this factor in one step.
_LARGEST_WIDENING = 30.0
# A point is done once its gain is this near to the promised one, in nats.
_AS_PROMISED = 0.05
_STENCIL_NUMBERS = 2**21


@dataclass(frozen=True)
class Quadratics:
    """Slopes, and curvatures that are positive at a peak, in the units of some bases."""

    slopes: np.ndarray
    curvatures: np.ndarray

    def steps(self, bases: np.ndarray) -> tuple[np.ndarray, np.ndarray, np.ndarray]:
        """The bases that whiten them, the log of that change of volume, and the slopes there.

        An upward curvature is flipped, so that a step leads away from a saddle.
        """
        values, vectors = np.linalg.eigh(self.curvatures)
        widths = np.maximum(np.abs(values), _LARGEST_WIDENING**-2) ** -0.5
        turn = vectors.swapaxes(1, 2) * widths[..., None]
        return turn @ bases, np.log(widths).sum(axis=1), (turn @ self.slopes[..., None])[..., 0]


def stencil(basis: np.ndarray) -> np.ndarray:
    """The offsets whose heights give a quadratic: none, forward, backward, and each pair."""
    first, second = np.triu_indices(len(basis), 1)
    return STEP * np.vstack([0 * basis[:1], basis, -basis, basis[first] + basis[second]])


def from_stencil(heights: np.ndarray, size: int) -> Quadratics:
    """`heights` has a row for each point's stencil."""
    with np.errstate(invalid="ignore"):
        rises = heights[:, 1:] - heights[:, :1]
        ahead, behind, pairs = np.split(rises, [size, 2 * size], axis=1)
        first, second = np.triu_indices(size, 1)
        curvatures = np.zeros((len(heights), size, size))
        curvatures[:, first, second] = ahead[:, first] + ahead[:, second] - pairs
        curvatures += curvatures.swapaxes(1, 2)
        curvatures[:, range(size), range(size)] = -ahead - behind
        return _finite((ahead - behind) / (2 * STEP), curvatures / STEP**2)


def quadratics(surface: Surface, points: np.ndarray, bases: np.ndarray) -> Quadratics:
    size, dimension = bases.shape[1:]
    rows = 1 + size if surface.has_gradient else size * (size + 3) // 2 + 1
    each, slopes, curvatures = max(_STENCIL_NUMBERS // (rows * dimension), 1), [], []
    for begin in range(0, len(points), each):
        own, centres = bases[begin : begin + each], points[begin : begin + each, None]
        if surface.has_gradient:
            around = np.concatenate([centres, centres + STEP * own], axis=1)
            along = surface.gradients(around.reshape(-1, dimension)).reshape(around.shape)
            along = along @ own.swapaxes(1, 2)
            bends = (along[:, :1] - along[:, 1:]) / STEP
            found = _finite(along[:, 0], (bends + bends.swapaxes(1, 2)) / 2)
        else:
            around = centres + np.array([stencil(basis) for basis in own])
            heights = surface.heights(around.reshape(-1, dimension))
            found = from_stencil(heights.reshape(len(own), -1), size)
        slopes.append(found.slopes)
        curvatures.append(found.curvatures)
    return Quadratics(np.concatenate(slopes), np.concatenate(curvatures))


def _finite(slopes: np.ndarray, curvatures: np.ndarray) -> Quadratics:
    """At the edge of the support there is no quadratic, and the point stays as it is."""
    sound = (np.abs(curvatures) < 1e150).all(axis=(1, 2)) & np.isfinite(slopes).all(axis=1)
    slopes[~sound], curvatures[~sound] = 0.0, np.eye(slopes.shape[1])
    return Quadratics(slopes, curvatures)


def maximise(
    surface: Surface, points: np.ndarray, bases: np.ndarray, steps: int, until: float
) -> tuple[np.ndarray, np.ndarray, np.ndarray, np.ndarray]:
    """The tops, their heights, the bases that whiten them, and the log change of their volume."""
    points, bases, heights = points.copy(), bases.copy(), surface.heights(points)
    log_volumes, active = np.zeros(len(points)), np.flatnonzero(np.isfinite(heights))
    for step in range(steps):
        if not len(active) or (step and surface.search.used > until):
            break
        bases[active], change, slopes = quadratics(surface, points[active], bases[active]).steps(
            bases[active]
        )
        log_volumes[active] += change
        tried = points[active, None] + _FRACTIONS[:, None] * (slopes[:, None] @ bases[active])
        reached = surface.heights(tried.reshape(-1, points.shape[1])).reshape(len(active), -1)
        gains, promised = reached - heights[active, None], np.sum(slopes**2, axis=1) / 2
        better = gains.max(axis=1) > 0
        points[active[better]] = tried[better, gains[better].argmax(axis=1)]
        heights[active[better]] = reached[better].max(axis=1)
        active = active[better & (np.abs(gains[:, 0] - promised) > _AS_PROMISED)]
    return points, heights, bases, log_volumes
