"""A distribution that is nearly Gaussian once a few *driver* coordinates are known.

That is the shape of a funnel, where a scale sets the others' spread, and of a curved ridge,
where hyperparameters set their means and correlations. The drivers come from a mixture. Each
other coordinate, after a fixed linear whitening, is

    y_j = a_j(drivers) + sum over i < j of b_ij(drivers) y_i + exp(c_j(drivers)) * noise,

where a, b and c are short Chebyshev series, and the noise has the mixture's heavy tails.
"""

import itertools
import math
from dataclasses import dataclass
from functools import cache

import numpy as np
from numpy.polynomial.chebyshev import chebvander

from pymc_mismc._smc.mixture import Ellipsoid, tail_log_density
from pymc_mismc._smc.proposal import Latent, Proposal

# In the drivers' sds. A longer reach spends the series on the tails, a shorter on the core.
_REACH = 2.0
# Far outside the training data a spread must still be a number.
_LARGEST_LOG_SPREAD = 40.0
_DRIVER_STEP = 1e-5


@cache
def term_degrees(drivers: int, degree: int) -> np.ndarray:
    """The powers of each product of polynomials, by rising total degree."""
    powers = itertools.product(range(degree + 1), repeat=drivers)
    return np.array(sorted((p for p in powers if 0 < sum(p) <= degree), key=sum))


@dataclass(frozen=True)
class Series:
    """The terms: 1, the drivers, then polynomials that level off in the tails."""

    centre: np.ndarray
    spread: np.ndarray
    degree: int

    def terms(self, drivers: np.ndarray) -> np.ndarray:
        standard = (drivers - self.centre) / self.spread
        table = chebvander(np.tanh(standard / _REACH), self.degree)
        degrees = term_degrees(len(self.centre), self.degree)
        products = math.prod(table[:, n, powers] for n, powers in enumerate(degrees.T))
        return np.column_stack([np.ones(len(drivers)), standard, products])


@dataclass(frozen=True)
class Conditional:
    """`links[j, :, i]` holds the first terms of b_ij. It has no terms if the y are independent."""

    drivers: np.ndarray
    others: np.ndarray
    head: Proposal
    series: Series
    whitening: Ellipsoid
    means: np.ndarray
    links: np.ndarray
    log_spreads: np.ndarray
    tail: float

    @property
    def dimension(self) -> int:
        return len(self.drivers) + len(self.others)

    def transform(self, normals: np.ndarray, uniforms: np.ndarray) -> np.ndarray:
        count, points = len(self.drivers), np.empty_like(normals)
        points[:, self.drivers] = drivers = self.head.transform(normals[:, :count], uniforms)
        white = self._white(self.series.terms(drivers), normals[:, count:])
        points[:, self.others] = self.whitening.mean + self.whitening.stretch(white)
        return points

    def log_density(self, points: np.ndarray) -> np.ndarray:
        noise, log_spreads = self._noise(points)
        volume = log_spreads.sum(axis=1) + self.whitening.log_volume
        head = self.head.log_density(points[:, self.drivers])
        return head + tail_log_density(noise, self.tail) - volume

    def invert(self, rng: np.random.Generator, points: np.ndarray) -> Latent:
        head, uniforms = self.head.invert(rng, points[:, self.drivers])
        rest = np.arcsinh(self.tail * self._noise(points)[0]) / self.tail
        return np.hstack([head, rest]), uniforms

    def latent_gradient(self, latent: Latent, gradients: np.ndarray) -> np.ndarray:
        """By differences for the few drivers, and for the others by the recursion's adjoint."""
        first, rest = np.split(latent[0], [len(self.drivers)], axis=1)
        terms = self.series.terms(drivers := self.head.transform(first, latent[1]))
        pulls = self.whitening.pull_back(gradients[:, self.others])
        steps = _DRIVER_STEP * self.series.spread
        around = [terms, *(self.series.terms(drivers + step) for step in np.diag(steps))]
        scores = np.sum([pulls * self._white(t, rest) + self._log_spreads(t) for t in around], 2)
        by_drivers = gradients[:, self.drivers] + (scores[1:] - scores[0]).T / steps
        for j in reversed(range(len(self.links))):
            pulls[:, :j] += pulls[:, [j]] * (terms[:, : self.links.shape[1]] @ self.links[j, :, :j])
        pulls *= np.exp(self._log_spreads(terms)) * np.cosh(self.tail * rest)
        head = self.head.latent_gradient((first, latent[1]), by_drivers)
        return np.hstack([head, pulls + self.tail * np.tanh(self.tail * rest)])

    def _white(self, terms: np.ndarray, normals: np.ndarray) -> np.ndarray:
        noise = np.sinh(self.tail * normals) / self.tail
        white = terms @ self.means + np.exp(self._log_spreads(terms)) * noise
        # A row for each coordinate keeps the loop's arrays contiguous.
        white, linked = white.T.copy(), terms[:, : self.links.shape[1]].T.copy()
        for j in range(1, len(self.links)):
            white[j] += np.einsum("tn,tn->n", linked, self.links[j, :, :j] @ white[:j])
        return white.T

    def _noise(self, points: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
        terms = self.series.terms(points[:, self.drivers])
        white = self.whitening.standardise(points[:, self.others])
        means, log_spreads = terms @ self.means, self._log_spreads(terms)
        for term in range(self.links.shape[1]):
            means += terms[:, term, None] * (white @ self.links[:, term].T)
        return (white - means) * np.exp(-log_spreads), log_spreads

    def _log_spreads(self, terms: np.ndarray) -> np.ndarray:
        return np.clip(terms @ self.log_spreads, -_LARGEST_LOG_SPREAD, _LARGEST_LOG_SPREAD)
