"""Stationary Gaussian fields whose modes and grid grow with the resolution.

The field is periodic on twice its domain, so that opposite edges are not tied together:

    x(z) = mean + sum over k of sqrt(v_k) * xi_k * (cos(w_k . z) + sin(w_k . z)),

with w_k = pi * k / extent, v_k the spectral density times the volume of a frequency cell,
and xi_k standard normal. Along each axis the coefficients are stored in the order
k = 0, 1, -1, 2, -2, ..., so a coarser index sees a leading block. The sum on a grid is a
Hartley transform, which is its own adjoint.
"""

import itertools
import math
from collections.abc import Callable, Sequence
from dataclasses import dataclass
from functools import lru_cache, reduce
from operator import mul
from typing import Any

import numpy as np
import pymc as pm
import pytensor.tensor as pt
import scipy.fft
from pytensor.tensor import TensorVariable

from pymc_mismc._core.lattice import as_rates
from pymc_mismc._model.solvers.ops import ResolutionOp

Spectrum = Callable[[Sequence[TensorVariable]], TensorVariable]


@dataclass(frozen=True)
class MaternSpectrum:
    """The spectral density of the Matérn covariance. Any parameter may be a random variable.

    Parameters
    ----------
    sigma : float or tensor
        The field's standard deviation at infinite resolution.
    length : float or tensor
        The length scale, as in `pm.gp.cov.Matern32`. Keep it below half the domain: the
        covariance wraps around at twice the domain.
    smoothness : float or tensor, default 1.5
    """

    sigma: Any
    length: Any
    smoothness: Any = 1.5

    def __call__(self, frequencies: Sequence[TensorVariable]) -> TensorVariable:
        """The density at angular frequencies, given as one broadcastable array per axis."""
        half, nu = len(frequencies) / 2, pt.as_tensor(self.smoothness).astype("float64")
        reach = self.length**2 / (2 * nu)
        constant = pt.exp(pt.gammaln(nu + half) - pt.gammaln(nu)) * (reach / np.pi) ** half
        squared = sum(frequency**2 for frequency in frequencies)
        return self.sigma**2 * (constant * (1 + reach * squared) ** -(nu + half))


@dataclass(frozen=True)
class ProductSpectrum:
    """The paper's spectrum. Any parameter may be a random variable.

    On the unit cube, mode k has the variance
    ``amplitude * prod(offset + k_i**2) ** -((smoothness + 1) / 2)``, and mode 0 has none.

    Parameters
    ----------
    amplitude, offset : float or tensor
        The paper's θ₂ and θ₃.
    smoothness : float or tensor, default 1.6
        The paper's r, which is also the variance rate of the increments.
    """

    amplitude: Any
    offset: Any
    smoothness: Any = 1.6

    def __call__(self, frequencies: Sequence[TensorVariable]) -> TensorVariable:
        """The density at angular frequencies, given as one broadcastable array per axis."""
        power = -(pt.as_tensor(self.smoothness).astype("float64") + 1) / 2
        factors = [(self.offset + (w / np.pi) ** 2) ** power / np.pi for w in frequencies]
        return self.amplitude * (reduce(mul, factors) * (sum(w**2 for w in frequencies) > 0))


class SpectralField:
    """A stationary Gaussian field on a box, with ``2 ** index`` cells along each axis.

    It adds one free variable, the standard normal coefficients, to the model in context.

    Parameters
    ----------
    name : str
        The name of the coefficients.
    resolution : tensor
        The model's Resolution, or an integer function of it. A vector refines each of one to
        three axes by itself, and a scalar refines them all together.
    spectrum : callable
        `MaternSpectrum`, `ProductSpectrum`, or any function from a list of angular
        frequencies, one broadcastable tensor per axis, to a spectral density S with
        ``S(w) = S(-w)``. The covariance at a lag d is the integral of ``S(w) cos(w . d)``.
    mean : float or tensor, default 0
    extent : float or tuple of float, default 1
        The box runs from 0 to `extent`. A tuple gives a scalar resolution several axes.

    Attributes
    ----------
    coefficients : tensor
        The free variable, with ``2 ** (index + 1)`` entries along each axis.
    grid : tensor
        The field at the ``2 ** index + 1`` nodes of each axis.
    """

    def __init__(
        self,
        name: str,
        resolution: Any,
        spectrum: Spectrum,
        *,
        mean: Any = 0.0,
        extent: float | Sequence[float] = 1.0,
    ) -> None:
        resolution = pt.as_tensor(resolution)
        self._extent = as_rates(
            extent, "extent", pt.get_vector_length(resolution) if resolution.ndim else None
        )
        self._axes = axes = range(len(self._extent))
        if len(axes) > 3:
            raise ValueError(f"A SpectralField has one to three axes, not {len(axes)}.")
        self._cells = [2 ** (resolution[axis] if resolution.ndim else resolution) for axis in axes]
        self.coefficients = pm.Normal(name, shape=tuple(2 * cells for cells in self._cells))
        frequencies = []
        for axis, cells in enumerate(self._cells):
            order = pt.arange(2 * cells)
            wavenumbers = (order + 1) // 2 * (2 * (order % 2) - 1)
            frequencies.append(
                self._along(axis, wavenumbers * np.float64(np.pi / self._extent[axis]))
            )
        cell_volume = math.prod(np.pi / length for length in self._extent)
        amplitudes = pt.sqrt(pt.maximum(spectrum(frequencies) * cell_volume, 1e-300))
        self.grid = mean + _SYNTHESES[len(axes)](resolution, amplitudes * self.coefficients)

    def at(self, points: Any) -> TensorVariable:
        """The field at fixed points, interpolated multilinearly from the grid.

        Parameters
        ----------
        points : array of shape (n, axes), or (n,) in one dimension

        Returns
        -------
        tensor of shape (n,)
        """
        points, axes = np.asarray(points, float), len(self._axes)
        points = points[:, None] if points.ndim == 1 and axes == 1 else points
        if points.ndim != 2 or points.shape[1] != axes:
            raise ValueError(f"`points` must have shape (n, {axes}), not {points.shape}.")
        inside = ((points >= 0) & (points <= self._extent)).all(axis=1)
        if not inside.all():
            raise ValueError(
                f"The point {points[inside.argmin()]} lies outside the field's box, from 0 to "
                f"{self._extent}. Shift and scale the points, or set `extent`."
            )
        sides = []
        for axis, cells in enumerate(self._cells):
            scaled = points[:, axis] / self._extent[axis] * cells
            left = pt.minimum(pt.floor(scaled).astype("int64"), cells - 1)
            sides.append([(left, left + 1 - scaled), (left + 1, scaled - left)])
        corners = [zip(*corner, strict=True) for corner in itertools.product(*sides)]
        nodes, weights = zip(*corners, strict=True)
        gathered = self.grid[tuple(pt.stack(along) for along in zip(*nodes, strict=True))]
        return (gathered * pt.stack([reduce(mul, factors) for factors in weights])).sum(axis=0)

    def integral(self, function: Callable[[TensorVariable], Any] | None = None) -> TensorVariable:
        """The integral over the box of the field, or of a function of it, by the trapezoid rule.

        Parameters
        ----------
        function : callable, optional
            Applied to the grid, entry by entry: ``field.integral(pm.math.exp)``.

        Returns
        -------
        scalar tensor
        """
        weights = []
        for axis, cells in enumerate(self._cells):
            edge = pt.eq(pt.arange(cells + 1) % cells, 0).astype("float64")
            weights.append(self._along(axis, (1 - edge / 2) * self._extent[axis] / cells))
        return pt.sum(
            (self.grid if function is None else function(self.grid)) * reduce(mul, weights)
        )

    def _along(self, axis: int, vector: TensorVariable) -> TensorVariable:
        return vector.dimshuffle([0 if other == axis else "x" for other in self._axes])


@lru_cache(maxsize=64)
def _stored_position(size: int) -> np.ndarray:
    """Where the coefficient of each FFT bin is stored."""
    bins = np.arange(size)
    return np.where(bins <= size // 2, np.maximum(2 * bins - 1, 0), 2 * (size - bins))


def _field_on_grid(index: Any, coefficients: np.ndarray) -> np.ndarray:
    values = coefficients
    for axis in range(1, values.ndim):
        values = values.take(_stored_position(values.shape[axis]), axis)
    values = scipy.fft.rfft(values)
    for axis in range(1, values.ndim - 1):
        half = slice(values.shape[axis] // 2 + 1)
        values = scipy.fft.fft(values, axis=axis, overwrite_x=True)[(slice(None),) * axis + (half,)]
    return values.real - values.imag


def _adjoint(index: Any, coefficients: np.ndarray, cotangent: np.ndarray) -> np.ndarray:
    values = scipy.fft.fftn(cotangent, coefficients.shape[1:], range(1, cotangent.ndim))
    values = values.real - values.imag
    for axis in range(1, values.ndim):
        values = values.take(np.argsort(_stored_position(values.shape[axis])), axis)
    return values


_SYNTHESES = {
    axes: ResolutionOp(_field_on_grid, signature=signature, vectorized=True, vjp=_adjoint)
    for axes, signature in [(1, "(a)->(i)"), (2, "(a,b)->(i,j)"), (3, "(a,b,c)->(i,j,k)")]
}
