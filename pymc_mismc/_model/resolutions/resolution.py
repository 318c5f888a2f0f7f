"""Declaring a model's resolution, and finding it again."""

import weakref
from collections.abc import Sequence
from typing import Any

import numpy as np
import pymc as pm
from pytensor.graph.basic import Constant
from pytensor.tensor import TensorVariable

from pymc_mismc._core.errors import ModelError
from pymc_mismc._core.lattice import MAX_DIRECTIONS, Lattice, as_index, as_rates, at_most
from pymc_mismc._model.resolutions.resolution_tensor import resolution_tensor

_MEMBERS: "weakref.WeakKeyDictionary[pm.Model, Any]" = weakref.WeakKeyDictionary()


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
    lattice = declare_lattice(
        model.name_for(name), coarsest, finest, variance_rate, bias_rate, cost_rate
    )
    if existing := _resolutions(model.root):
        raise _second_resolution(existing[0].name, name)
    tensor = resolution_tensor(lattice.name, coarsest)
    tensor.tag.mismc_lattice = lattice
    model.register_data_var(tensor)
    return tensor


def declare_lattice(
    name: str, coarsest: Any, finest: Any, variance_rate: Any, bias_rate: Any, cost_rate: Any
) -> Lattice:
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

    def optional_rates(value: Any, argument: str) -> tuple[float, ...] | None:
        return None if value is None else as_rates(value, argument, directions)

    return Lattice(
        name=name,
        scalar=np.ndim(coarsest) == 0,
        coarsest=lowest,
        finest=highest,
        variance_rate=optional_rates(variance_rate, "variance_rate"),
        bias_rate=optional_rates(bias_rate, "bias_rate"),
        cost_rate=as_rates(cost_rate, "cost_rate", directions),
    )


def is_model(value: Any) -> bool:
    """PyMC 6 has frozen models, which are not of the class `pm.Model`."""
    return isinstance(value, getattr(pm.model.core, "BaseModel", pm.Model))


def adopt_member(model: pm.Model, lattice: Lattice, may_grow: frozenset[str]) -> None:
    """Give a family's member a resolution that nothing uses, without changing the model."""
    if found := _resolutions(model):
        raise ModelError(
            f"A member of a ModelFamily has the Resolution {found[0].name!r}. Use the index that "
            "`build` is given, or sample that one model without a family."
        )
    if model not in _MEMBERS:
        _MEMBERS[model] = resolution_tensor(lattice.name, lattice.label(lattice.coarsest))
    _MEMBERS[model].tag.mismc_lattice, _MEMBERS[model].tag.mismc_growing = lattice, may_grow


def find_resolution(model: pm.Model) -> tuple[TensorVariable, Lattice]:
    found = [_MEMBERS[model]] if model in _MEMBERS else _resolutions(model)
    if not found:
        _refuse_frozen(model)
        raise ModelError(
            "The model has no Resolution. Declare one with `alpha = Resolution('alpha', coarsest)` "
            "and pass it to the solver. Use a `ModelFamily` if the resolution must be a Python "
            "number, and `pm.sample` if there is none."
        )
    if len(found) > 1:
        raise _second_resolution(found[0].name, found[1].name)
    return found[0], found[0].tag.mismc_lattice


def _refuse_frozen(model: pm.Model) -> None:
    frozen = [
        data.name
        for data in model.data_vars
        if isinstance(data, Constant) and data.dtype == "int64" and data.ndim <= 1
    ]
    if frozen:
        raise ModelError(
            f"The model has no Resolution that can change: freezing has made {frozen} constant. "
            "Sample the model from before `freeze_dims_and_data`, or freeze only the rest with "
            "its argument `data=[...]`. If none of these was a Resolution, declare one."
        )


def _resolutions(model: pm.Model) -> list[Any]:
    return [data for data in model.data_vars if hasattr(data.tag, "mismc_lattice")]


def _second_resolution(first: str, second: str) -> ModelError:
    return ModelError(
        f"A model has one Resolution, but this one has two: {first!r} and {second!r}. For several "
        "directions give one Resolution a tuple, such as coarsest=(2, 2), and index it."
    )
