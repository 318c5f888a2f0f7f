"""The functions of a solver's inputs in which all fits are linear.

They are 1, the standardised inputs, and a bump 1 / (1 + r**2) at each training point. That bump is
a mixture of Gaussians of all widths, so it suits points that are dense in the posterior and sparse
in the prior, and it takes no exponential. Beyond the training data the bumps stay as they are at
its edge, so a fit goes on as a plane, and cannot bend back to the observations.
"""

from dataclasses import dataclass

import numpy as np

# Bumps are made for this many numbers at a time, which stay in the processor's cache.
_CHUNK_NUMBERS = 2**17
# An output that is fitted in logs stays a number.
LARGEST_LOG = 300.0


@dataclass(frozen=True)
class Basis:
    """Inputs with a positive `floor` are taken in logs. `metric` has the bumps' widths."""

    floors: np.ndarray
    centre: np.ndarray
    whitening: np.ndarray
    radius: float
    metric: np.ndarray
    knots: np.ndarray

    @property
    def plane_terms(self) -> int:
        return 1 + self.whitening.shape[1]

    def whiten(self, inputs: np.ndarray) -> np.ndarray:
        return (in_logs(inputs, self.floors) - self.centre) @ self.whitening

    def place(self, white: np.ndarray) -> np.ndarray:
        """Where the bumps see these points."""
        excess = np.sqrt(np.einsum("ij,ij->i", white, white))[:, None] / self.radius
        return white / np.maximum(excess, 1.0) @ self.metric

    def predict(self, inputs: np.ndarray, coefficients: np.ndarray) -> np.ndarray:
        white, terms = self.whiten(inputs), self.plane_terms
        values, placed = coefficients[0] + white @ coefficients[1:terms], self.place(white)
        for rows in self._chunks(len(inputs)):
            values[rows] += self._bumps(placed[rows]) @ coefficients[terms:]
        return values

    def pull_back(
        self, inputs: np.ndarray, coefficients: np.ndarray, cotangents: np.ndarray, logs: np.ndarray
    ) -> np.ndarray:
        """The gradient of the outputs times the cotangents, exact within the radius.

        The outputs are the predictions, or where `logs` holds their exponentials.
        """
        white, terms, cotangents = self.whiten(inputs), self.plane_terms, cotangents.copy()
        placed, planes = self.place(white), coefficients[0] + white @ coefficients[1:terms]
        towards = np.empty_like(placed)
        for rows in self._chunks(len(inputs)):
            heights = self._bumps(placed[rows])
            if logs.any():
                values = planes[rows] + heights @ coefficients[terms:]
                cotangents[rows] *= np.exp(np.minimum(values, LARGEST_LOG) * logs)
            pulls = cotangents[rows] @ coefficients[terms:].T
            pulls *= 2 * heights * heights
            towards[rows] = pulls @ self.knots - pulls.sum(axis=1, keepdims=True) * placed[rows]
        inside = np.linalg.norm(white, axis=1, keepdims=True) <= self.radius
        slopes = cotangents @ coefficients[1:terms].T + inside * (towards @ self.metric.T)
        gradient = slopes @ self.whitening.T
        return gradient / np.where(self.floors > 0, np.maximum(inputs, self.floors), 1.0)

    def _bumps(self, placed: np.ndarray) -> np.ndarray:
        return bumps(placed, self.knots)

    def _chunks(self, count: int) -> list[slice]:
        size = max(_CHUNK_NUMBERS // max(len(self.knots), 1), 128)
        return [slice(begin, begin + size) for begin in range(0, count, size)]


@dataclass(frozen=True)
class Features(Basis):
    """The basis of the emulator in a result of 0.2.0, whose bumps are Gaussian."""

    def _bumps(self, placed: np.ndarray) -> np.ndarray:
        return np.exp((1 - 1 / super()._bumps(placed)) / 2)


def in_logs(values: np.ndarray, floors: np.ndarray) -> np.ndarray:
    if not (logs := floors > 0).any():
        return values
    values = values.copy()
    values[:, logs] = np.log(np.maximum(values[:, logs], floors[logs]))
    return values


def bumps(points: np.ndarray, knots: np.ndarray) -> np.ndarray:
    """One product gives 1 + r**2."""
    left, right = (np.einsum("ij,ij->i", own, own) for own in (points, knots))
    table = np.column_stack([points, left, np.ones(len(points))])
    table = table @ np.vstack([-2 * knots.T, np.ones(len(knots)), 1 + right])
    return np.reciprocal(np.maximum(table, 1.0, out=table), out=table)
