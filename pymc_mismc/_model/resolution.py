"""Declaring a model's resolution, and finding it again."""

from collections.abc import Sequence
from typing import Any

import numpy as np
import pymc as pm
import pytensor
from pytensor.tensor import TensorVariable

from pymc_mismc._core.errors import ModelError
from pymc_mismc._core.lattice import MAX_DIRECTIONS, Lattice, as_index, as_rates, at_most


def Resolution(
    name: str,
    coarsest: int | Sequence[int],
    *,
    finest: int | Sequence[int] | None = None,
    variance_rate: float | Sequence[float] | None = None,
    bias_rate: float | Sequence[float] | None = None,
    cost_rate: float | Sequence[float] = 1,
) -> TensorVariable:
    """Declare the resolution of the model in context.

    The result works like `pm.Data`: use it anywhere in the graph, and fix it with
    `pm.set_data` to run PyMC's own samplers. Each step up should about halve the mesh
    width or time step, as in ``2 ** alpha`` cells.

    Parameters
    ----------
    name : str
        The name in the model.
    coarsest : int or tuple of int
        The lowest index at which the model runs, and the tensor's first value. An int gives
        a scalar; a tuple gives one entry per direction of refinement.
    finest : int or tuple of int, optional
        The index whose posterior is wanted. By default refinement never ends.
    variance_rate, bias_rate : float or tuple of float, optional
        One step divides the variance of a correction by ``2 ** variance_rate`` and its mean
        by ``2 ** bias_rate``. A scheme of order p usually has 2p and p. Estimated if missing.
    cost_rate : float or tuple of float, default 1
        One step multiplies the cost of a solve by ``2 ** cost_rate``.

    Returns
    -------
    TensorVariable
        An int64 scalar or vector.
    """
    model = pm.modelcontext(None)
    lowest = as_index(coarsest, "coarsest")
    directions = len(lowest)
    if directions > MAX_DIRECTIONS:
        raise ModelError(
            f"A Resolution has at most {MAX_DIRECTIONS} directions, not {directions}: each one "
            "doubles the solves per particle. Let one direction refine several things."
        )
    highest = None if finest is None else as_index(finest, "finest", directions)
    if highest is not None and not at_most(lowest, highest):
        raise ModelError(f"`finest` {finest} is below `coarsest` {coarsest}. Raise it or omit it.")
    if existing := _resolutions(model.root):
        raise _second_resolution(existing[0].name, name)

    def optional_rates(value: Any, argument: str) -> tuple[float, ...] | None:
        return None if value is None else as_rates(value, argument, directions)

    lattice = Lattice(
        name=model.name_for(name),
        scalar=np.ndim(coarsest) == 0,
        coarsest=lowest,
        finest=highest,
        variance_rate=optional_rates(variance_rate, "variance_rate"),
        bias_rate=optional_rates(bias_rate, "bias_rate"),
        cost_rate=as_rates(cost_rate, "cost_rate", directions),
    )
    value = np.array(coarsest, dtype="int64")
    # `pm.set_data` turns a tuple of ints into floats, which must be cast back.
    tensor = pytensor.shared(value, name=lattice.name, shape=value.shape, allow_downcast=True)
    tensor.tag.mismc_lattice = lattice
    model.register_data_var(tensor)
    return tensor


def find_resolution(model: pm.Model) -> tuple[TensorVariable, Lattice]:
    found = _resolutions(model)
    if not found:
        raise ModelError(
            "The model has no Resolution. Declare one with `alpha = Resolution('alpha', coarsest)` "
            "and pass it to the solver, or use `pm.sample` for a model without one."
        )
    if len(found) > 1:
        raise _second_resolution(found[0].name, found[1].name)
    return found[0], found[0].tag.mismc_lattice


def _resolutions(model: pm.Model) -> list[Any]:
    return [data for data in model.data_vars if hasattr(data.tag, "mismc_lattice")]


def _second_resolution(first: str, second: str) -> ModelError:
    return ModelError(
        f"A model has one Resolution, but this one has two: {first!r} and {second!r}. For several "
        "directions give one Resolution a tuple, such as coarsest=(2, 2), and index it."
    )
