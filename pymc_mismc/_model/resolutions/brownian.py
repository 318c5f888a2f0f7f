"""Brownian increments that refine one and the same path as the resolution grows.

Independent increments in time order would give every index a different path. Here the first
coefficient is the path's end, and each later block splits every step in two (Lévy's
construction), which is an orthogonal Haar transform.
"""

from typing import Any

import numpy as np
import pymc as pm
import pytensor.tensor as pt
from pytensor.tensor import TensorVariable

from pymc_mismc._model.solvers.ops import ResolutionOp


def brownian_increments(name: str, resolution: Any, *, duration: Any = 1.0) -> TensorVariable:
    """The increments of a standard Brownian motion over ``2 ** resolution`` equal steps.

    It adds one free variable, of standard normal coefficients, to the model in context.

    Parameters
    ----------
    name : str
        The name of the coefficients.
    resolution : scalar tensor
        The model's Resolution, or one entry of it.
    duration : float or tensor, default 1
        The length of the whole time interval.

    Returns
    -------
    tensor of shape (2 ** resolution,)
    """
    resolution = pt.as_tensor(resolution)
    if resolution.ndim:
        raise ValueError("Time has one direction: pass one entry of the Resolution, as alpha[0].")
    steps = 2**resolution
    return pt.sqrt(duration / steps.astype("float64")) * _HAAR(
        resolution, pm.Normal(name, shape=steps)
    )


def _split_steps(index: int, coefficients: np.ndarray) -> np.ndarray:
    if coefficients.shape[1] != 2**index:
        raise ValueError(
            f"A path at index {index} has {2**index} coefficients, not {coefficients.shape[1]}. A "
            "result holds those of `coarsest`, so use PyMC's functions on it at that resolution."
        )
    steps = coefficients[:, :1]
    for level in range(index):
        detail = coefficients[:, 2**level : 2 ** (level + 1)]
        steps = np.stack([steps + detail, steps - detail], axis=2).reshape(len(steps), -1) / 2**0.5
    return steps


def _adjoint(index: int, coefficients: np.ndarray, steps: np.ndarray) -> np.ndarray:
    details: list[np.ndarray] = []
    for _ in range(index):
        first, second = steps[:, ::2] / 2**0.5, steps[:, 1::2] / 2**0.5
        steps, details = first + second, [first - second, *details]
    return np.hstack([steps, *details])


_HAAR = ResolutionOp(_split_steps, signature="(n)->(n)", vectorized=True, vjp=_adjoint)
